from datetime import datetime

import numpy as np
import ppigrf
import pytest

from qmag_nav.errors import InputError
from qmag_nav.fieldmap.core_lattice import CoreField
from qmag_nav.fieldmap.grid import Grid
from qmag_nav.geo.core_field import core_field_nt, core_vector_enu_nt
from qmag_nav.geo.dates import parse_date

NOW = parse_date("2025-06-01")


@pytest.mark.parametrize("date", ["1900-01-01", "1958-07-03", "2014-04-07T12:00", "2029-12-31"])
def test_the_vector_matches_ppigrf(date):
    rng = np.random.default_rng(0)
    latitude, longitude, altitude = rng.uniform([-89.9, -180, -5e3], [89.9, 360, 3e4], (200, 3)).T
    expected = ppigrf.igrf(longitude, latitude, altitude / 1e3, datetime.fromisoformat(date))
    vector = core_vector_enu_nt(latitude, longitude, altitude, parse_date(date))
    np.testing.assert_allclose(vector, np.stack(expected, -1)[0], atol=0.002)


@pytest.mark.parametrize("pole", [-90, 90])
def test_the_field_is_continuous_at_the_poles(pole):
    at_pole, beside = core_field_nt([pole, pole * (1 - 1e-7)], 30, 0, NOW)
    assert at_pole == pytest.approx(beside, abs=0.02)


def test_times_broadcast_across_an_epoch():
    times = [parse_date(date) for date in ("2024-03-01", "2025-01-01", "2026-08-01")]
    expected = [core_field_nt(50, 3, 100, time_s) for time_s in times]
    np.testing.assert_allclose(core_field_nt(50, 3, 100, times), expected, atol=1e-6)


@pytest.mark.parametrize(
    ("crs", "transform", "shape"),
    [
        (32633, (0.5, 0, 5e5, 0, -0.5, 5e6), (2, 200)),
        (4326, (1 / 120, 0, -170, 0, -1 / 120, 75), (6000, 14000)),
        (4326, (0.1, 0, 170, 0, -0.1, -30), (200, 200)),
        (3031, (1e3, 0, -1.5e6, 0, -1e3, 1.5e6), (3000, 3000)),
    ],
)
def test_the_lattice_is_within_a_twentieth_of_a_nanotesla(crs, transform, shape):
    grid = Grid(crs, transform, shape)
    pixels = np.random.default_rng(0).uniform(0, np.subtract(shape, 1), (2000, 2)).T
    core, place = CoreField(grid, NOW, 300), grid.to_geodetic(*pixels)
    at_pixel = core.at_pixel(*pixels)
    np.testing.assert_allclose(at_pixel, core_field_nt(*place, 300, NOW), atol=0.05, rtol=0)
    moved = at_pixel + 500 * core.per_metre_up_nt(*pixels) + 3e6 * core.per_second_nt(*pixels)
    np.testing.assert_allclose(moved, core_field_nt(*place, 800, NOW + 3e6), atol=0.05, rtol=0)


def test_an_unset_clock_gives_no_field():
    with pytest.raises(InputError, match="1970"):
        core_field_nt(50, 3, 0, 5.0)
    with pytest.raises(InputError, match="1970"):
        CoreField(Grid(4326, (1, 0, 0, 0, -1, 50), (3, 3)), 5.0, 0)
