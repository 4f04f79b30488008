import tracemalloc

import h5py
import numpy as np
import pytest

from qmag_nav.errors import InputError
from qmag_nav.recordings.tables.layouts.detection import open_sheet


def saved(path, **datasets):
    with h5py.File(path, "w") as file:
        file.update(datasets)
    return path


def test_each_vector_of_the_tables_length_is_a_column(tmp_path):
    count = 4100
    vectors = {"tt": np.arange(count) / 10, "line": np.full(count, 1002.02, "f4")}
    vectors |= {"mag_1_c": np.r_[np.nan, np.full(count - 1, -181.85107813293186)]}
    vectors |= {"year": np.full(count, 2020), "doy": np.full(count, 60.0), "pilot": ["Zoë"] * count}
    others = {"N": count, "dt": [0.1], "terms": np.ones(18), "ins_Cnb": np.ones((count, 3, 3))}
    with open_sheet(saved(tmp_path / "any.name", **vectors, **others), None) as sheet:
        rows = list(sheet.rows)
        assert sheet.fraction_read() > 0.9
    assert sheet.headings == ["doy", "line", "mag_1_c", "pilot", "tt", "year", "date"]
    assert [number for number, _ in rows] == list(range(1, count + 1))
    assert rows[0][1][2] == "nan"
    assert " ".join(rows[-1][1]) == "60.0 1002.02 -181.85107813293186 Zoë 409.9 2020 2020-02-29"
    assert sheet.notes[0] == "not read, being no vectors of 4,100: ins_Cnb, terms"


def test_a_long_log_is_read_in_slices(tmp_path):
    path = saved(tmp_path / "log.h5", tt=np.arange(2e6), mag_1_c=np.ones(2_000_000))
    tracemalloc.start()
    with open_sheet(path, None) as sheet:
        assert next(sheet.rows) == (1, ["1.0", "0.0"])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2e6


@pytest.mark.parametrize("shape", [(5, 5), (5, 7), (3, 5, 7)])
def test_a_map_is_no_log(tmp_path, shape):
    axes = {"xx": np.arange(shape[-2]), "yy": np.arange(shape[-1])}
    path = saved(tmp_path / "map.h5", map=np.ones(shape), alt=300.0, **axes)
    with pytest.raises(InputError, match="is a map, not a log"), open_sheet(path, None):
        pass


def test_a_file_with_no_table_or_cut_short_is_refused(tmp_path):
    path = saved(tmp_path / "log.h5", N=3, **{"flight/tt": np.arange(3000)})
    with pytest.raises(InputError, match="no vectors at its top level"), open_sheet(path, None):
        pass
    path.write_bytes(path.read_bytes()[:-9000])
    with pytest.raises(InputError, match="cut short"), open_sheet(path, None):
        pass
