"""The terrain's compiled filters and look-ups, against SciPy and the map's own functions."""

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

from qmag_nav import FieldMap
from qmag_nav.fieldmap.core_lattice import CoreField
from qmag_nav.fieldmap.grid import Grid
from qmag_nav.localization._kernels import rasters
from qmag_nav.localization.tracking import scales
from qmag_nav.localization.tracking.terrain import Terrain

TIME_S = 1.7e9


def ground(shape):
    rng = np.random.default_rng(0)
    values = rng.normal(0, 100, shape).astype(np.float32)
    values[rng.random(shape) < 0.05] = np.nan
    values[20:60, :40] = np.nan
    return values


def blurred(values, sigma):
    known = np.isfinite(values)
    total, weight = (
        gaussian_filter(layer.astype(float), sigma, mode="constant", truncate=2.5)
        for layer in (np.where(known, values, 0), known)
    )
    return total / np.maximum(weight, 1e-6)


@pytest.mark.parametrize("resolution", [1.0, 2.3, 14.0])
@pytest.mark.parametrize("shape", [(2, 2), (3, 97), (90, 2), (70, 32), (130, 61)])
def test_the_signs_of_error_are_scipys_filters_of_the_known_values(shape, resolution):
    values = ground(shape)
    finest = blurred(np.abs(values - blurred(values, 0.55 * resolution)), resolution)
    change = blurred(np.hypot(*np.gradient(values)), resolution) * resolution
    signs = scales.error_signs(values, resolution)
    expected = [finest, change, blurred(finest, 3 * resolution)]
    np.testing.assert_allclose(signs[:3], expected, rtol=1e-4, atol=1e-4)
    band = np.abs(values)
    variance = scales.error_variance_nt2(values, resolution, band)
    np.testing.assert_allclose(variance, scales.blended_nt2(signs, band), rtol=1e-6)


@pytest.fixture(scope="module")
def terrain():
    grid = Grid("EPSG:32633", (900, 0, 400_000, 0, -900, 5_500_000), (330, 170))
    return Terrain(FieldMap(ground(grid.shape), grid), TIME_S)


def test_each_node_holds_the_total_field_and_the_detail(terrain):
    anomaly, pixel = terrain.map.anomaly_nt, np.indices(terrain.grid.shape)[:, :-1, :-1]
    both = terrain.field_and_detail_nt(pixel, 0)
    total = anomaly[:-1, :-1] + CoreField(terrain.grid, TIME_S, 0).at_pixel(*pixel)
    detail = (anomaly - blurred(anomaly, terrain.resolution_cells))[:-1, :-1]
    known = np.isfinite(both)
    assert known.mean() > 0.7
    np.testing.assert_allclose(both.real[known] + terrain.level_nt, total[known], rtol=0, atol=1e-3)
    np.testing.assert_allclose(both.imag[known], detail[known], rtol=0, atol=1e-3)


def test_look_ups_take_the_nearest_node_on_the_map_or_off_it(terrain):
    pixel = np.random.default_rng(1).uniform(-50, 400, (4, 30, 2))
    inside = np.clip(pixel, 0, np.subtract(terrain.grid.shape, 1))
    variance = scales.error_variance_nt2(terrain.map.anomaly_nt, terrain.resolution_cells, None)
    expected = variance[tuple(np.rint(inside).astype(int).T)].T
    np.testing.assert_array_equal(terrain.error_variance_nt2(pixel.T, 0), expected)
    assert terrain.error_variance_nt2(pixel[0, 0], 0) == expected[0, 0]
    exact = terrain.grid.metres_per_pixel(inside[..., 0], inside[..., 1])
    np.testing.assert_allclose(terrain.metres_per_pixel(pixel), exact, rtol=0, atol=0.3)
    assert terrain.pixels_per_metre(np.empty((0, 2))).shape == (0, 2, 2)


def test_the_kernels_refuse_arrays_that_do_not_fit():
    small, large = np.zeros((3, 3), np.float32), np.zeros((4, 3), np.float32)
    for call in (
        lambda: rasters.blur(large, small[:1], small),
        lambda: rasters.squared_slope(large, small),
        lambda: rasters.compose(small, np.zeros((2, 2)), small, np.zeros((5, 6), np.complex64)),
        lambda: rasters.nearest(small, np.zeros((10, 2)), (1, 1), small),
    ):
        with pytest.raises(ValueError, match="do not fit"):
            call()
    with pytest.raises(TypeError):
        rasters.blur(np.zeros((3, 3)), small[:1], small)
