"""Arrays of any shape, between the nodes."""

from dataclasses import replace

import numpy as np
import pytest
from snapshot_cases import TIME_S, altered, in_degrees, miss_m, readings_at, rough_map

from qmag_nav.geo.frames import displace
from qmag_nav.localization.estimate import Status
from qmag_nav.localization.snapshot.array_search import ArraySearch, Effort
from qmag_nav.localization.snapshot.layers import MapLayers
from qmag_nav.localization.snapshot.matcher import MatchingSettings, SnapshotMatcher
from qmag_nav.localization.snapshot.misfit import Misfit
from qmag_nav.localization.snapshot.sensor_array import SensorArray

MAP = rough_map(shape=(30, 36))
CROSS_M = np.array([(900, 0), (-700, 100), (50, 800), (0, -600), (130, 170)], float)


def place_at(field_map, row, col):
    return tuple(map(float, field_map.grid.to_geodetic(row, col)))


def squared_error(estimate, place):
    miss = miss_m(estimate, place)
    return miss @ np.linalg.solve(estimate.covariance_en_m2, miss)


@pytest.mark.parametrize("sensors, gaps", [(1, False), (2, True), (3, False), (3, True)])
def test_posterior_matches_a_dense_grid(sensors, gaps):
    field_map, rng = rough_map(shape=(12, 12)), np.random.default_rng(sensors)
    offsets_m = 0.4 * CROSS_M[:sensors]
    readings = readings_at(field_map, place_at(field_map, 5.3, 6.6), offsets_m, rng, sigma_nt=8)
    if gaps:
        anomaly_nt = field_map.anomaly_nt.copy()
        anomaly_nt[:5, 5:8] = np.nan
        field_map = altered(field_map, anomaly_nt)
    field_nt = np.array([reading.field_nt for reading in readings])
    pixel = (np.mgrid[:330, :330].reshape(2, -1) + 0.5) / 30
    latitude, longitude = field_map.grid.to_geodetic(*pixel)
    search = MapLayers(field_map).search(TIME_S)
    predicted_nt = [
        search.field.at(*field_map.grid.to_pixel(*displace(latitude, longitude, *offset)))
        for offset in offsets_m
    ]
    dense = np.nan_to_num(np.exp(-((predicted_nt - field_nt[:, None]) ** 2).sum(0) / 128)) / 900

    array = SensorArray(field_map.grid, offsets_m, 0.0)
    misfit = Misfit(field_nt, 64 * np.eye(sensors))
    places = ArraySearch(search, array, np.arange(sensors), misfit).places(
        search.whole, 30, Effort()
    )
    weights = np.exp(places.log_weight)
    assert weights.sum() == pytest.approx(dense.sum(), rel=0.05)
    assert places.pixel @ weights / weights.sum() == pytest.approx(
        pixel @ dense / dense.sum(), abs=0.1
    )


def test_position_is_refined_with_an_honest_covariance():
    rng, matcher = np.random.default_rng(0), SnapshotMatcher(MAP)
    errors, misses_m, levels_m = [], [], []
    for _ in range(40):
        place, yaw_rad = place_at(MAP, *rng.uniform(3, 26, 2)), rng.uniform(-np.pi, np.pi)
        readings = readings_at(MAP, place, CROSS_M, rng, yaw_rad=yaw_rad)
        estimate = matcher.match(readings, yaw_rad=yaw_rad)
        assert estimate.status is Status.LOCKED
        errors.append(squared_error(estimate, place))
        misses_m.append(np.hypot(*miss_m(estimate, place)))
        levels_m.append(estimate.protection_m)
    assert 1.3 < np.mean(errors) < 2.8
    assert np.median(misses_m) < 5
    assert np.less(misses_m, levels_m).all() and np.median(levels_m) < 15


def test_wide_array_far_north():
    field_map, rng = in_degrees(rough_map(shape=(60, 60)), 20, 71, 0.02), np.random.default_rng(1)
    place = place_at(field_map, 20.4, 33.8)
    readings = readings_at(field_map, place, 18 * CROSS_M, rng, yaw_rad=2.0)
    estimate = SnapshotMatcher(field_map).match(readings, yaw_rad=2.0)
    assert estimate.status is Status.LOCKED
    assert squared_error(estimate, place) < 14


@pytest.mark.parametrize("settings", [{"offset_sigma_nt": 30}, {"metric": "gradient"}])
def test_common_offset(settings):
    rng, place = np.random.default_rng(2), place_at(MAP, 11.2, 17.7)
    readings = readings_at(MAP, place, CROSS_M, rng, added_nt=40)
    assert SnapshotMatcher(MAP).match(readings).status is Status.LOST
    estimate = SnapshotMatcher(MAP, MatchingSettings(**settings)).match(readings)
    assert estimate.status is Status.LOCKED
    assert squared_error(estimate, place) < 14


def test_band_widens_the_ellipse_as_stated_map_error_does():
    place = place_at(MAP, 11.2, 17.7)
    readings = readings_at(MAP, place, CROSS_M, np.random.default_rng(3))
    plain, stated, banded = (
        np.trace(SnapshotMatcher(*arguments).match(readings).covariance_en_m2)
        for arguments in (
            (MAP,),
            (MAP, MatchingSettings(map_error_nt=0.9)),
            (altered(MAP, uncertainty_nt=np.full(MAP.grid.shape, 0.9)),),
        )
    )
    assert stated == pytest.approx(10 * plain, rel=0.2)
    assert banded == pytest.approx(stated, rel=0.05)


@pytest.mark.parametrize("offsets_m", [[(0, 0)], [(1, 0), (0, 1), (-1, 0), (0, -1)]])
def test_arrays_that_see_only_a_contour_are_ambiguous(offsets_m):
    place = place_at(MAP, 11.2, 17.7)
    estimate = SnapshotMatcher(MAP).match(
        readings_at(MAP, place, offsets_m, np.random.default_rng(4))
    )
    assert estimate.status is Status.AMBIGUOUS
    assert squared_error(estimate, place) < 14
    probabilities = [candidate.probability for candidate in estimate.candidates]
    assert probabilities == sorted(probabilities, reverse=True)
    assert sum(probabilities) <= 1 + 1e-9


@pytest.mark.parametrize("on_nodes", [0.9, 0])
def test_cell_sized_array_off_the_nodes(on_nodes):
    place, square_m = (
        place_at(MAP, 11.2, 17.7),
        250 * np.array([(-1, -1), (1, -1), (-1, 1), (1, 1)]),
    )
    readings = readings_at(MAP, place, square_m, np.random.default_rng(5), sigma_nt=0.05)
    estimate = SnapshotMatcher(MAP, MatchingSettings(on_nodes=on_nodes)).match(readings)
    assert estimate.status is Status.LOCKED
    assert np.hypot(*miss_m(estimate, place)) < 5


def test_sensors_at_different_heights():
    place, rng = place_at(MAP, 11.2, 17.7), np.random.default_rng(6)
    readings = []
    for offset_m, up_m in zip(CROSS_M, [0, 10, 0, 10, 5], strict=True):
        [reading] = readings_at(MAP.at_altitude(400 + up_m), place, [offset_m], rng, sigma_nt=0.1)
        readings.append(replace(reading, offset_m=(*offset_m, up_m), altitude_m=400))
    estimate = SnapshotMatcher(MAP).match(readings)
    assert estimate.status is Status.LOCKED
    assert squared_error(estimate, place) < 14
    assert estimate.altitude_m == pytest.approx(400)
