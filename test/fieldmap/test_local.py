import numpy as np
import pytest
import rasterio

from qmag_nav.fieldmap import local
from qmag_nav.fieldmap.core_lattice import CoreField
from qmag_nav.fieldmap.field_map import FieldMap
from qmag_nav.fieldmap.grid import Grid
from qmag_nav.fieldmap.opening import open_map
from qmag_nav.fieldmap.prepared import write_prepared
from qmag_nav.fieldmap.writing import write_geotiff

GRID = Grid("local", (0.5, 0, 99.75, 0, -0.5, -19.75), (20, 30))


def total_nt(x_m, y_m):
    return 31_000 + 40 * x_m - 25 * y_m


def sloping_map():
    return FieldMap(total_nt(*GRID.to_xy(*np.indices(GRID.shape))) - local.LEVEL_NT, GRID)


def test_the_frame_and_the_grid_agree_far_from_the_origin():
    row, col = GRID.to_pixel(*local.place_of(9e4, -7e4, "It"))
    assert GRID.to_xy(row, col) == pytest.approx((9e4, -7e4), abs=1e-3)


def test_no_core_field_and_no_date_enter():
    core = CoreField(GRID, 0.0, 300.0)
    assert core.at_pixel(3, 4) == pytest.approx(local.LEVEL_NT)
    assert core.per_metre_up_nt(3, 4) == core.per_second_nt(3, 4) == 0


def test_its_file_holds_the_total_field_and_claims_no_place_on_the_earth(tmp_path):
    write_geotiff(sloping_map(), tmp_path / "hall.tif")
    with rasterio.open(tmp_path / "hall.tif") as file:
        assert not (file.crs.is_projected or file.crs.is_geographic)
        assert next(file.sample([(103, -22)]))[0] == total_nt(103, -22)
    write_prepared(open_map(tmp_path / "hall.tif"), {}, tmp_path / "hall.qmap")
    for name in ("hall.tif", "hall.qmap"):
        opened = open_map(tmp_path / name)
        assert opened.grid.is_local and opened.grid.origin == (0, 0)
        found_nt = opened.total_at(*local.place_of(103.2, -22.1, "It"), 0.0)
        assert found_nt == pytest.approx(total_nt(103.2, -22.1), abs=0.01)
