import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from qmag_nav.errors import InputError
from qmag_nav.recordings.tables.format import TableFormat
from qmag_nav.recordings.tables.reader import joined
from qmag_nav.recordings.tables.recording import open_recording

CALM = [50.5, 51.2, 50.1, 49.4, 50.3, 51.6, 50.8, 49.9]


def blanked(folder, values, name="anomaly_nt", rows=2000, **flags):
    """The rows that come out empty, of a column in a log."""
    (path := folder / "t.csv").write_text(f"{name},mag\n" + "".join(f"{v},5e4\n" for v in values))
    with open_recording(path, TableFormat(**flags), [name]) as recording:
        read = joined(recording.chunks(name, rows=rows))[name]
    np.testing.assert_array_equal(read[np.isfinite(read)], np.array(values)[np.isfinite(read)])
    return np.flatnonzero(np.isnan(read)).tolist()


@pytest.mark.parametrize("rows", [1, 3, 2000])
@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("anomaly_nt", [-988, -999, -1009]),
        ("anomaly_nt", [-999, -1090, -1170, -1260]),
        ("anomaly_nt", [0, -2, -20, -300, -999, -310, -15, 0]),
        ("anomaly_nt", [12, 99.9, 40]),
        ("altitude_m", [9000, 9500, 9999, 10_500]),
        ("altitude_m", [9000, 9300, 9650, *[9999] * 50, 9700, 9400]),
        ("altitude_m", [9998] * 9 + [9999] + [9998] * 9),
        ("altitude_m", [999] * 9),
        ("x_m", [0, 99.9, 99.9, 0]),
        ("x_m", [0] * 30 + [999] * 30),
        ("x_m", np.repeat([*range(-939, -1000, -10), 0], 20)),
        ("time", np.arange(9990, 10_010)),
    ],
)
def test_a_value_that_fits_its_neighbours_is_kept(tmp_path, name, values, rows):
    assert blanked(tmp_path, values, name, rows) == []


@pytest.mark.parametrize("first", [-101, 997, 9997, -10_001, 32_766])
def test_a_coordinate_may_pass_through_a_mark(tmp_path, first):
    assert blanked(tmp_path, np.repeat(first + np.arange(3.0), 20), "x_m") == []


@pytest.mark.parametrize("rows", [1, 3, 2000])
@pytest.mark.parametrize(
    ("name", "before", "marks", "after"),
    [
        ("anomaly_nt", CALM, [-999], CALM),
        ("anomaly_nt", [], [99.9], CALM),
        ("anomaly_nt", CALM, [99_999, 88_888] * 20, []),
        ("anomaly_nt", [], [-9999] * 3, []),
        ("anomaly_nt", np.subtract(CALM, 1000), [-999], np.subtract(CALM, 1000)),
        ("anomaly_nt", [-2000, *CALM], [-999], CALM),
        ("anomaly_nt", np.add(CALM, 300), [-999], np.subtract(CALM, 300)),
        ("anomaly_nt", np.subtract(CALM, 1040), [-999] * 40, CALM),
        ("altitude_m", [300] * 4, [999], [301] * 4),
        ("x_m", [0, 1], [9999], [2]),
        ("x_m", range(9), [999], range(9, 18)),
        ("time", [10, 11], [-999], [13]),
    ],
)
def test_a_mark_that_does_not_fit_is_blank(tmp_path, name, before, marks, after, rows):
    expected = list(range(len(before), len(before) + len(marks)))
    assert blanked(tmp_path, [*before, *marks, *after], name, rows) == expected


@pytest.mark.parametrize("before", [[], CALM])
@pytest.mark.parametrize("mark", [-99.9, 999, 32_767, -9999])
def test_a_run_of_marks_may_outlast_many_chunks(tmp_path, before, mark):
    assert len(blanked(tmp_path, [*before, *[mark] * 7000, *CALM])) == 7000


def test_a_level_flight_may_outlast_many_chunks(tmp_path):
    assert blanked(tmp_path, [9950, 9970, 9990, *[9999] * 7000], "altitude_m") == []


def test_a_declared_mark_is_blank_even_where_it_fits(tmp_path):
    assert blanked(tmp_path, [-988, -999, -1009], null_values=(-999,)) == [1]


def test_a_bad_cell_ahead_is_refused_by_its_own_line(tmp_path):
    with pytest.raises(InputError, match="line 5: anomaly_nt 'oops'"):
        blanked(tmp_path, [1, -999, -999, "oops"], rows=2)


@given(
    st.lists(st.sampled_from([-999, 99.9, -980, -940, -1040, 0, 90]), min_size=1, max_size=60),
    st.sampled_from(["anomaly_nt", "x_m"]),
    st.integers(1, 9),
)
def test_the_size_of_the_chunks_changes_nothing(tmp_path_factory, values, name, rows):
    folder = tmp_path_factory.mktemp("t")
    assert blanked(folder, values, name, rows) == blanked(folder, values, name)
