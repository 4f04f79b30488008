import numpy as np
import pytest
import rasterio
from affine import Affine
from map_files import DEGREES, assert_is_the_field, transform_about, values_on, write

from qmag_nav.errors import InputError, InputWarning
from qmag_nav.fieldmap.field_map import FieldMap
from qmag_nav.fieldmap.grid import Grid
from qmag_nav.fieldmap.opening import MapSettings, open_map
from qmag_nav.fieldmap.prepared import PreparedMap, write_prepared
from qmag_nav.fieldmap.writing import write_geotiff
from qmag_nav.geo.frames import displace

pytestmark = pytest.mark.filterwarnings("error::qmag_nav.errors.InputWarning")


@pytest.mark.parametrize(
    ("crs", "place", "col_step", "row_step"),
    [
        ("EPSG:4326", (40, -100), (0.01, 0), (0, 0.01)),
        ("EPSG:4326", (40, -100), (-0.01, 0), (0, -0.01)),
        ("EPSG:4326", (40, -100), (0, 0.01), (0.01, 0)),
        ("EPSG:4326", (40, 260), (0.01, 0), (0, -0.01)),
        ("EPSG:4326", (-17, 180), (0.01, 0), (0, -0.01)),
        ("EPSG:4326", (-17, -180), (0.01, 0), (0, -0.01)),
        ("EPSG:3857", (-17, 179.99), (900, 0), (0, -900)),
        ("EPSG:32614", (40, -100), (800, 600), (600, -800)),
        ("EPSG:32614", (40, -100), (-500, 800), (800, 500)),
        ("EPSG:3419", (39.5, -100), (3000, 0), (0, -3000)),
        ("EPSG:4267", (40, -100), (0.01, 0), (0, -0.01)),
        ("EPSG:2053", (-26, 29), (900, 0), (0, -900)),
        ("EPSG:3031", (-80, 170), (900, 0), (0, -900)),
        ("EPSG:3413", (90, 0), (900, 0), (0, 900)),
        ("EPSG:7405", (53, -1), (900, 0), (0, -900)),
    ],
)
def test_one_field_gives_one_answer_in_any_crs_and_orientation(
    tmp_path, crs, place, col_step, row_step
):
    transform = transform_about(crs, place, col_step, row_step)
    field_map = open_map(write(tmp_path / "map.tif", None, crs, transform))
    assert_is_the_field(field_map, displace(*place, [0, 7e3, -9e3], [0, 4e3, -6e3]))
    assert field_map.anomaly_nt.flags.c_contiguous and field_map.anomaly_nt.dtype == np.float32
    assert FieldMap(field_map.anomaly_nt, field_map.grid).grid is field_map.grid
    if place[0] != 90:
        (_, row_north), (col_east, _) = field_map.grid.pixels_per_metre(20, 20)
        assert row_north < 0 < col_east


def test_off_the_map_and_in_gaps_there_is_no_value(tmp_path):
    values = values_on()
    values[15:25, 25:35] = -5
    field_map = open_map(write(tmp_path / "map.tif", values, nodata=-5))
    assert np.isnan(field_map.anomaly_at([40, 50, 40, -40], [-100, -100, 100, 80])).all()
    assert np.isnan(field_map.total_at(40, -100, 1.7e9))
    distance = field_map.distance_to_edge_m([40.185, 40.205], -100)
    np.testing.assert_allclose(distance, [1110, -1110], rtol=0.01)


def test_a_mask_band_marks_gaps(tmp_path):
    with rasterio.open(write(tmp_path / "map.tif"), "r+") as file:
        file.write_mask(np.indices(file.shape)[0] >= 5)
    assert np.isnan(open_map(tmp_path / "map.tif").anomaly_nt).sum() == 5 * 60


def test_scale_and_offset_apply_after_nodata(tmp_path):
    stored = np.rint((values_on() - 30) / 0.02)
    stored[0] = -32768
    attributes = {"scales": [0.02], "offsets": [30]}
    path = write(tmp_path / "map.tif", stored, dtype="int16", nodata=-32768, attributes=attributes)
    assert_is_the_field(open_map(path))
    assert np.isnan(open_map(path).anomaly_nt[0]).all()


def test_a_written_map_comes_back_whole(tmp_path):
    values = values_on()
    values[3, 4] = np.nan
    grid = Grid(4326, DEGREES, values.shape)
    made = FieldMap(
        values, grid, altitude_m=12.5, altitude_span_m=(9, 20), uncertainty_nt=values**2
    )
    write_geotiff(made, tmp_path / "map.tif")
    read = open_map(tmp_path / "map.tif")
    np.testing.assert_array_equal(read.anomaly_nt, made.anomaly_nt)
    np.testing.assert_array_equal(read.uncertainty_nt, made.uncertainty_nt)
    assert (read.altitude_m, read.altitude_span_m, read.grid.transform) == (12.5, (9, 20), DEGREES)
    stated = open_map(tmp_path / "map.tif", MapSettings(altitude_m=0))
    assert (stated.altitude_m, stated.altitude_span_m) == (0, None)


def test_a_map_with_no_crs_names_the_option_that_settles_it(tmp_path):
    path = write(tmp_path / "map.tif", crs=None)
    with pytest.raises(InputError, match=r"no coordinate reference system.*--map-crs"):
        open_map(path)
    assert_is_the_field(open_map(path, MapSettings(crs="EPSG:4326")))
    with pytest.raises(InputError, match="not a coordinate reference system"):
        open_map(path, MapSettings(crs="EPSG:nonsense"))


def test_metres_are_not_taken_for_degrees(tmp_path):
    path = write(tmp_path / "map.tif", values_on(), None, Affine(50, 0, 5e5, 0, -50, 4e6))
    with pytest.raises(InputError, match=r"not places in WGS 84.*--map-crs"):
        open_map(path, MapSettings(crs="EPSG:4326"))


def test_a_datum_with_no_known_shift_is_warned_of(tmp_path):
    with pytest.warns(InputWarning, match="no known shift"):
        open_map(write(tmp_path / "map.tif", crs="+proj=longlat +ellps=intl"))


@pytest.mark.parametrize("bands", [1, 3, 4])
def test_a_picture_of_a_map_is_refused(tmp_path, bands):
    path = write(tmp_path / "map.tif", [values_on() % 255] * bands, dtype="uint8")
    with pytest.raises(InputError, match=r"picture.*--map-"):
        open_map(path)


def test_one_of_several_bands_must_be_named(tmp_path):
    path = write(tmp_path / "map.tif", [-values_on(), values_on()])
    with pytest.raises(InputError, match=r"more than one band.*--map-layer"):
        open_map(path)
    assert_is_the_field(open_map(path, MapSettings(layer="2")))


def test_a_huge_raster_is_refused_unread_and_a_region_of_it_opens(tmp_path):
    profile = {"count": 1, "dtype": "float32", "crs": "EPSG:4326", "tiled": True, "sparse_ok": True}
    with rasterio.open(
        tmp_path / "huge.tif", "w", "GTiff", 30_000, 12_000, transform=DEGREES, **profile
    ) as file:
        file.write(values_on().astype("float32"), 1, window=((0, 40), (0, 60)))
    with pytest.raises(InputError, match=r"360,000,000 cells.*clip it with --box"):
        open_map(tmp_path / "huge.tif")
    assert_is_the_field(
        open_map(tmp_path / "huge.tif", MapSettings(box=(39.9, -100.2, 40.1, -99.8)))
    )


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda data: b"", "empty"),
        (lambda data: data[: len(data) // 2], "damaged"),
        (lambda data: data[:20], "damaged"),
        (lambda data: data[::-1], "known format"),
        (lambda data: b"<!DOCTYPE html><p>404", "web page"),
        (lambda data: b"PK\x03\x04" + data, "unfinished zip"),
    ],
)
def test_a_damaged_file_is_named(tmp_path, damage, message):
    path = write(tmp_path / "map.tif")
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(InputError, match=rf"map\.tif.*{message}"):
        open_map(path)


def test_a_missing_map_and_a_folder_are_refused(tmp_path):
    with pytest.raises(InputError, match="does not exist"):
        open_map(tmp_path / "none.tif")
    with pytest.raises(InputError, match="folder"):
        open_map(tmp_path)


def test_a_map_reduced_to_the_pole_is_warned_of(tmp_path):
    with pytest.warns(InputWarning, match="reduced to the pole"):
        open_map(write(tmp_path / "Mag_RTP.tif"))


def test_a_prepared_map_keeps_its_index_unless_a_setting_changes_it(tmp_path):
    write_prepared(open_map(write(tmp_path / "map.tif")), {}, tmp_path / "ready")
    assert isinstance(open_map(tmp_path / "ready", MapSettings(max_cells=4)), PreparedMap)
    changed = open_map(tmp_path / "ready", MapSettings(altitude_m=7, box=(40, -100, 41, -99)))
    assert (type(changed), changed.altitude_m, changed.grid.shape) == (FieldMap, 7, (21, 31))
    with pytest.warns(InputWarning, match="is prepared"):
        open_map(tmp_path / "ready", MapSettings(units="T"))
