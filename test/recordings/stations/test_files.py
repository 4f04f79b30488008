import gzip
import zipfile

import numpy as np
import pytest

from qmag_nav.errors import InputError, InputWarning
from qmag_nav.recordings.stations.files import read_base_station

MAY_10_S = 1715299200.0


def iaga(path, rows, *, code="ABC", elements="XYZF", day="2024-05-10", first_minute=0):
    """A row of four values for each minute."""
    names = "".join(f"{code + element:<10}" for element in elements)
    lines = [
        f"{' Format                 IAGA-2002':<69}|",
        f"DATE       TIME         DOY     {names}|",
    ]
    for minute, row in enumerate(rows, first_minute):
        cells = "".join(f"{value:10.2f}" for value in row)
        lines.append(f"{day} {minute // 60:02}:{minute % 60:02}:00.000 131   {cells}")
    data = "\r\n".join(lines).encode() + b"\r\n"
    path.write_bytes(gzip.compress(data) if path.suffix == ".gz" else data)
    return path


def scalar_rows(fields_nt):
    return [(88888, 88888, 88888, field_nt) for field_nt in fields_nt]


def at_minutes(station, *minutes):
    return station.variation_nt(MAY_10_S + 60 * np.array(minutes))


@pytest.mark.parametrize("name", ["abc.min", "abc.min.gz"])
def test_iaga_gap_marks_are_gaps(tmp_path, name):
    fields_nt = 48_000.0 + np.arange(60)
    fields_nt[[5, 6]], fields_nt[20:45] = (99999, 88888), 99999
    station = read_base_station(iaga(tmp_path / name, scalar_rows(fields_nt)), level_nt=48_000)
    np.testing.assert_allclose(at_minutes(station, 1.5, 5, 6, 30), [1.5, 5, 6, np.nan])


@pytest.mark.parametrize(
    ("elements", "row"), [("XYZG", (18_000, 24_000, 40_000, 0.3)), ("HDZF", (3e4, 250, 4e4, 88888))]
)
def test_without_f_the_components_give_the_total(tmp_path, elements, row):
    assert read_base_station(iaga(tmp_path / "a", [row] * 9, elements=elements)).level_nt == 50_000


def test_the_vector_fills_a_gap_in_f_without_a_step(tmp_path):
    rows = [(0, 0, 47_400 + k, 99999 if 20 < k < 50 else 48_000 + k) for k in range(60)]
    station = read_base_station(iaga(tmp_path / "a.min", rows), level_nt=48_000)
    np.testing.assert_allclose(at_minutes(station, 10, 35, 55), [10, 35, 55])


def test_days_of_one_station_share_a_level_in_any_order_or_from_a_folder(tmp_path):
    first = iaga(tmp_path / "b.min", scalar_rows([48_000] * 30))
    second = iaga(tmp_path / "a.min", scalar_rows([48_100] * 10), day="2024-05-11")
    for paths in ([second, first, first], tmp_path):
        np.testing.assert_allclose(at_minutes(read_base_station(paths), 5, 1445), [0, 100])


def test_a_second_station_with_another_level_fills_in_for_the_first(tmp_path):
    near = iaga(tmp_path / "a.min", scalar_rows(48_000 + np.arange(30)))
    far = iaga(tmp_path / "b.min", scalar_rows(31_000 + np.arange(30)), code="FAR", first_minute=20)
    station = read_base_station([near, far], level_nt=48_000)
    np.testing.assert_allclose(at_minutes(station, 10, 25, 45), [10, 25, 45], atol=0.2)


@pytest.mark.parametrize(
    ("headings", "row"),
    [
        ("time,field_nt", lambda k: f"{MAY_10_S + k},{48_000 + k / 2}"),
        ("Date;Time;F (nT)", lambda k: f"10.05.2024;00:00:{k:02};{48_000 + k // 2},{k % 2 * 5}"),
        ("timestamp,variation", lambda k: f"2024-05-10T02:00:{k:02}+02:00,{k / 2}"),
        ("seconds_since_2024-05-09T00Z,F_nT", lambda k: f"{86_400 + k},{48_000 + k / 2}"),
        ("time,field", lambda k: f"{MAY_10_S + k},{(48_000 + k / 2) * 1e-9}"),
        (
            "time,mag",
            lambda k: f"{MAY_10_S + k},{ {10: 0, 12: 99999, 14: ''}.get(k, 48e3 + k / 2) }",
        ),
    ],
)
def test_a_csv_reads_however_it_was_saved(tmp_path, headings, row):
    (path := tmp_path / "base.csv").write_text("\n".join([headings, *map(row, range(41))]) + "\n")
    variation_nt = read_base_station(path).variation_nt(MAY_10_S + np.arange(41))
    np.testing.assert_allclose(np.diff(variation_nt), 0.5, atol=1e-6)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time,volts\n1,2\n", "Name them time and field_nt.$"),
        ("time,field\n1,48.9371\n2,48.9377\n3,48.9385\n", "µT"),
        ("time,field\n1,99999\n", "only gaps"),
        (" Format   IAGA-2002  |\n", "DATE TIME DOY"),
        ("", "empty"),
    ],
)
def test_an_unusable_file_is_refused(tmp_path, text, message):
    (path := tmp_path / "base.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        read_base_station(path)


def test_a_download_that_was_cut_short_is_noticed(tmp_path):
    rows = scalar_rows(48_000 + np.arange(1400) / 7)
    plain, packed = iaga(tmp_path / "a.min", rows), iaga(tmp_path / "a.min.gz", rows)
    for path in (plain, packed):
        path.write_bytes(path.read_bytes()[:-9])
    with pytest.warns(InputWarning, match="line 1402"):
        assert len(read_base_station(plain)) == 1399
    with pytest.raises(InputError, match="cut short"):
        read_base_station(packed)


def test_the_real_storm_keeps_its_full_swing(real_data):
    station = read_base_station(real_data / "observatory" / "wic_storm_F_1s.csv.gz")
    variation_nt = station.variation_nt(MAY_10_S + np.arange(-86_400, 3 * 86_400))
    assert np.ptp(variation_nt) == pytest.approx(422.2, abs=0.1)
    assert abs(np.median(variation_nt[:86_400])) < 5


def test_zipped_days_in_a_folder_are_joined(tmp_path):
    (folder := tmp_path / "days").mkdir()
    with zipfile.ZipFile(folder / "first.zip", "w") as archive:
        archive.write(iaga(tmp_path / "a.min", scalar_rows([50_000, 50_001, 50_002])), "a.min")
    with zipfile.ZipFile(folder / "second.ZIP", "w") as archive:
        archive.writestr("b.csv", "time,F\n2024-05-10T00:30Z,50003\n2024-05-10T00:31Z,50004\n")
    time_s, field_nt = read_base_station(folder / "first.zip").record()
    assert (list(time_s - MAY_10_S), list(field_nt)) == ([0, 60, 120], [50_000, 50_001, 50_002])
    assert list(read_base_station(folder).record()[0] - MAY_10_S) == [0, 60, 120, 1800, 1860]
