import numpy as np
import pytest
import rasterio
from scipy.io import loadmat

from qmag_nav.fieldmap.grid import Grid
from qmag_nav.fieldmap.opening import open_map
from qmag_nav.geo.frames import offset_m

pytestmark = pytest.mark.filterwarnings("error::qmag_nav.errors.InputWarning")


@pytest.mark.parametrize(
    ("name", "centre", "gaps", "cell_m"),
    [
        ("australia_409.nc", (-35.67, 148.36), 0.22, 401),
        ("blanca.gxf", (37.37, -105.49), 0.43, 50),
        ("britain_30arcsec.tif", (55.375, -3.375), 0.44, 700),
        ("britain_500m.tif", (55.43, -3.06), 0.41, 500),
    ],
)
def test_gdals_maps_keep_their_values_places_and_gaps(real_data, name, centre, gaps, cell_m):
    field_map = open_map(real_data / "maps" / name)
    with rasterio.open(real_data / "maps" / name) as file:
        np.testing.assert_array_equal(
            field_map.anomaly_nt, file.read(1, masked=True).filled(np.nan)
        )
        assert field_map.grid.transform.almost_equals(file.transform)
    assert field_map.grid.centre == pytest.approx(centre, abs=0.01)
    assert np.isnan(field_map.anomaly_nt).mean() == pytest.approx(gaps, abs=0.01)
    assert field_map.grid.cell_size_m == pytest.approx(cell_m, rel=0.01)


def test_blanca_gets_the_datum_shift_that_its_header_states(real_data):
    grid = open_map(real_data / "maps/blanca.gxf").grid
    stated = Grid(
        "+proj=utm +zone=13 +ellps=clrk66 +towgs84=-8,160,176", grid.transform, grid.shape
    )
    assert np.hypot(*offset_m(*grid.centre, *stated.centre)) < 10


@pytest.mark.parametrize("name", ["kansas_magnav.h5", "kansas_continued.mat"])
def test_kansas_is_the_same_in_every_format(real_data, name):
    tiff, other = (open_map(real_data / "maps" / each) for each in ("kansas.tif", name))
    places = np.random.default_rng(0).uniform([38.6, -95.8], [39.5, -94.9], (300, 2)).T
    np.testing.assert_allclose(other.anomaly_at(*places), tiff.anomaly_at(*places), atol=1e-3)
    assert other.altitude_m == tiff.altitude_m == 305


def test_kansas_continued_matches_magnav(real_data):
    stored = loadmat(real_data / "maps/kansas_continued.mat", simplify_cells=True)["map_data"]
    continued = open_map(real_data / "maps/kansas.tif").at_altitude(405)
    assert np.abs(continued.anomaly_nt - stored["map_out"][::-1])[15:-15, 15:-15].max() < 0.5


def test_the_two_britain_maps_agree_across_their_crss(real_data):
    projected, degrees = (
        open_map(real_data / f"maps/britain_{n}.tif") for n in ("500m", "30arcsec")
    )
    places = np.random.default_rng(0).uniform([51, -5], [58, 0], (5000, 2)).T
    assert np.nanmedian(np.abs(projected.anomaly_at(*places) - degrees.anomaly_at(*places))) < 2


def test_the_geosoft_grid_matches_its_metadata(real_data):
    grid = open_map(real_data / "maps/wittichica_rtf.grd").grid
    assert grid.crs.to_epsg() == 26910
    assert grid.to_xy(0, 0) == (405800, 6098700)
    assert grid.to_xy(222, 223) == (416950, 6087600)


def test_the_geosoft_grid_matches_harmonica(real_data):
    path = real_data / "maps/wittichica_rtf.grd"
    expected = pytest.importorskip("harmonica").load_oasis_montaj_grid(path)
    np.testing.assert_allclose(open_map(path).anomaly_nt, expected.values[::-1], atol=1e-3)
