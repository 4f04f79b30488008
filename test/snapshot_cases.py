"""Maps and readings for the tests of snapshot matching."""

import numpy as np

from qmag_nav.fieldmap.field_map import FieldMap
from qmag_nav.fieldmap.grid import Grid
from qmag_nav.fieldmap.synthetic import synthetic_map
from qmag_nav.geo.dates import parse_date
from qmag_nav.geo.frames import displace, offset_m
from qmag_nav.localization.inputs import FieldReading

DATE = "2025-06-01"
TIME_S = parse_date(DATE)
DOWN, ACROSS = np.array([1, 1, 0, 0]), np.array([0, 1, 0, 1])  # LL, LR, UL, UR


def rough_map(seed=0, shape=(48, 60), cell_m=500.0, **options):
    """Rough enough that nearly every cell is unique at 0.3 nT."""
    rng = np.random.default_rng(seed)
    return synthetic_map(
        rng, shape=shape, cell_m=cell_m, amplitude_nt=300, source_depth_m=cell_m, **options
    )


def altered(field_map, anomaly_nt=None, *, uncertainty_nt=None):
    return FieldMap(
        field_map.anomaly_nt if anomaly_nt is None else anomaly_nt,
        field_map.grid,
        altitude_m=field_map.altitude_m,
        uncertainty_nt=uncertainty_nt,
    )


def in_degrees(field_map, west, north, step):
    grid = Grid("EPSG:4326", (step, 0, west, 0, -step, north), field_map.grid.shape)
    return FieldMap(field_map.anomaly_nt, grid)


def corners_nt(field_map, row, col, time_s=TIME_S, altitude_m=None):
    """From the core model itself, not from the matcher's lattice."""
    places = field_map.grid.to_geodetic(row + DOWN, col + ACROSS)
    return field_map.total_at(*places, time_s, altitude_m)


def centre(field_map, row, col):
    return tuple(map(float, field_map.grid.to_geodetic(row + 0.5, col + 0.5)))


def readings_at(field_map, place, offsets_m, rng, *, yaw_rad=0.0, sigma_nt=0.3, added_nt=0.0):
    """Noisy readings of sensors at (forward, left) offsets."""
    forward, left = np.transpose(offsets_m)
    east = forward * np.cos(yaw_rad) - left * np.sin(yaw_rad)
    north = forward * np.sin(yaw_rad) + left * np.cos(yaw_rad)
    fields_nt = field_map.total_at(*displace(*place, east, north), TIME_S) + added_nt
    fields_nt = fields_nt + sigma_nt * rng.standard_normal(len(east))
    return [
        FieldReading(TIME_S, field_nt, sigma_nt**2, (*offset, 0.0))
        for field_nt, offset in zip(fields_nt, offsets_m, strict=True)
    ]


def miss_m(estimate, place):
    """East and north from the truth to the estimate."""
    return np.array(offset_m(*place, estimate.latitude, estimate.longitude))
