import pickle

import numpy as np
import pytest

from qmag_nav.fieldmap.grid import Grid
from qmag_nav.geo.frames import displace, offset_m

BRITAIN = Grid(27700, (500, 0, 3750, 0, -500, 1231750), (2465, 1316))
POLE = Grid(3413, (5e3, 0, -5e5, 0, -5e3, 5e5), (200, 200))
ANTIMERIDIAN = Grid(4326, (0.1, 0, 175, 0, -0.1, -10), (50, 100))
GRIDS = [
    BRITAIN,
    POLE,
    ANTIMERIDIAN,
    Grid(4326, (0.01, 0.004, 10, 0.003, -0.01, 70), (300, 300)),
    Grid(2263, (80, 60, 1e6, 60, -80, 2e5), (100, 100)),
    Grid(32755, (0.5, 0, 3e5, 0, -0.5, 6e6), (40, 40)),
    Grid(3857, (1e3, 0, 1.99e7, 0, -1e3, 7e6), (300, 300)),
    Grid(4807, (0.01, 0, 0, 0, -0.01, 52), (100, 100)),
]


def random_pixels(grid):
    return np.random.default_rng(0).uniform(0, np.subtract(grid.shape, 1), (500, 2)).T


@pytest.mark.parametrize("grid", GRIDS, ids=lambda grid: grid.crs.name)
def test_pixels_come_back_from_places_in_any_longitude_convention(grid):
    pixels = random_pixels(grid)
    latitude, longitude = pickle.loads(pickle.dumps(grid)).to_geodetic(*pixels)
    assert np.abs(longitude).max() <= 180
    for written in (longitude, longitude % 360):
        np.testing.assert_allclose(grid.to_pixel(latitude, written), pixels, atol=1e-4)


@pytest.mark.parametrize("grid", GRIDS, ids=lambda grid: grid.crs.name)
def test_pixels_per_metre_follows_true_east_and_north(grid):
    pixels = random_pixels(grid)
    place = grid.to_geodetic(*pixels)
    moved = np.subtract(*(grid.to_pixel(*displace(*place, 3 * s, -4 * s)) for s in (0.5, -0.5)))
    predicted = grid.pixels_per_metre(*pixels) @ [3, -4]
    np.testing.assert_allclose(predicted, moved.T, atol=1e-3 / grid.cell_size_m)


def test_the_datum_shift_does_not_tear_a_map_at_the_coast():
    latitude, longitude = BRITAIN.to_geodetic(np.arange(2465), 3)
    steps = np.hypot(*offset_m(latitude[:-1], longitude[:-1], latitude[1:], longitude[1:]))
    assert np.ptp(steps) < 1


def test_cell_size_is_in_true_metres():
    assert GRIDS[4].cell_size_m == pytest.approx(30.48, rel=1e-3)
    assert GRIDS[6].cell_size_m == pytest.approx(1e3 * np.cos(np.radians(52.3)), rel=1e-2)


def test_boxes_across_the_antimeridian_and_round_a_pole():
    assert ANTIMERIDIAN.box == pytest.approx((-14.95, 175.05, -10.05, -175.05))
    assert POLE.box[1:] == (-180, 90, 180)
