"""Statuses, probabilities and errors of the paper's corner form and of the paper's array."""

import math
from dataclasses import replace

import numpy as np
import pytest
from snapshot_cases import (
    ACROSS,
    DOWN,
    TIME_S,
    altered,
    centre,
    corners_nt,
    in_degrees,
    miss_m,
    readings_at,
    rough_map,
)

from qmag_nav.errors import InputError, InputWarning
from qmag_nav.fieldmap.opening import open_map
from qmag_nav.geo.frames import offset_m
from qmag_nav.localization.estimate import Status
from qmag_nav.localization.inputs import FieldReading
from qmag_nav.localization.snapshot.aliases import distinctive_cell
from qmag_nav.localization.snapshot.matcher import MatchingSettings, SnapshotMatcher
from qmag_nav.resources import shipped_file

MAP = rough_map()
TRUE_NT = corners_nt(MAP, 20, 30)


def match(field_nt, variance=0.09, field_map=MAP, *, region=None, **settings):
    matcher = SnapshotMatcher(field_map, MatchingSettings(**settings))
    return matcher.match_corners(field_nt, variance, TIME_S, region=region)


def assert_locked_on(estimate, field_map, row, col):
    assert estimate.status is Status.LOCKED
    assert (
        np.hypot(*miss_m(estimate, centre(field_map, row, col))) < 0.02 * field_map.grid.cell_size_m
    )


def with_twin(excess_nt=0.0):
    """Cell (5, 5) has the total field of cell (20, 30), plus that much."""
    anomaly_nt = MAP.anomaly_nt.copy()
    anomaly_nt[5 + DOWN, 5 + ACROSS] += TRUE_NT - corners_nt(MAP, 5, 5) + excess_nt
    return altered(MAP, anomaly_nt)


def corner_offsets(field_map, row, col):
    nodes = field_map.grid.to_geodetic(row + DOWN, col + ACROSS)
    return np.transpose(offset_m(*centre(field_map, row, col), *nodes))


@pytest.mark.parametrize("metric", ["corner", "gradient"])
@pytest.mark.parametrize("search", ["exact", "scan"])
def test_unique_cell_locks(metric, search):
    estimate = match(TRUE_NT + [0.2, -0.3, 0.1, 0.0], metric=metric, search=search)
    assert_locked_on(estimate, MAP, 20, 30)
    assert estimate.candidates[0].probability > 0.99
    assert estimate.covariance_en_m2 == pytest.approx(np.eye(2) * 500**2 / 12, abs=30)
    assert estimate.predicted_nt == pytest.approx(TRUE_NT.mean(), abs=0.05)


def test_tiny_sigma_still_locks():
    assert_locked_on(match(TRUE_NT, 1e-8), MAP, 20, 30)


def test_twins_are_ambiguous_with_the_odds_of_their_likelihoods():
    estimate = match(TRUE_NT, 1.0, with_twin([1, -1, -1, 1]))
    first, second = estimate.candidates[:2]
    assert estimate.status is Status.AMBIGUOUS
    assert (second.latitude, second.longitude) == pytest.approx(centre(MAP, 5, 5))
    assert second.probability / first.probability == pytest.approx(math.exp(-2), rel=0.01)
    apart_m = miss_m(estimate, centre(MAP, 5, 5))
    assert np.trace(estimate.covariance_en_m2) > 0.1 * apart_m @ apart_m


def test_region_settles_twins():
    latitude, longitude = centre(MAP, 5, 5)
    box = (latitude - 0.02, longitude - 0.02, latitude + 0.02, longitude + 0.02)
    assert_locked_on(match(TRUE_NT, 0.09, with_twin(), region=box), MAP, 5, 5)
    assert match(TRUE_NT, region=box).status is Status.LOST
    with pytest.raises(InputError, match="off the map"):
        match(TRUE_NT, region=(0, 0, 1, 1))


def test_no_fit_is_lost():
    estimate = match(TRUE_NT + 3000)
    assert (estimate.status, estimate.candidates) == (Status.LOST, ())
    assert math.isnan(estimate.latitude)


def test_common_offset():
    assert match(TRUE_NT + 25).status is Status.LOST
    assert_locked_on(match(TRUE_NT + 25, metric="gradient"), MAP, 20, 30)
    estimate = match(TRUE_NT + 25, offset_sigma_nt=30)
    assert_locked_on(estimate, MAP, 20, 30)
    assert estimate.bias_nt == pytest.approx(25, abs=0.1)


def test_poor_fit_does_not_lock_where_an_offset_explains_more():
    field_map = with_twin(25 + np.array([0.6, -0.6, -0.6, 0.6]))
    assert_locked_on(match(TRUE_NT + 25, 0.09, field_map, doubt=0), MAP, 5, 5)
    assert match(TRUE_NT + 25, 0.09, field_map).status is Status.AMBIGUOUS


def test_map_error_from_the_settings_and_from_the_band():
    field_nt = TRUE_NT + [1.5, -1.5, -1.0, 1.0]
    assert match(field_nt).status is Status.LOST
    stated = match(field_nt, map_error_nt=1.0)
    banded = match(field_nt, field_map=altered(MAP, uncertainty_nt=np.ones(MAP.grid.shape)))
    assert_locked_on(stated, MAP, 20, 30)
    assert_locked_on(banded, MAP, 20, 30)


def test_fewer_sensors():
    assert match([TRUE_NT[0], np.nan, np.nan, np.nan]).status is Status.AMBIGUOUS
    assert_locked_on(match([TRUE_NT[0], np.nan, *TRUE_NT[2:]], 0.01), MAP, 20, 30)
    assert match([np.nan] * 4).status is Status.SEARCHING
    assert match([TRUE_NT[0], *[np.nan] * 3], metric="gradient").status is Status.SEARCHING


@pytest.mark.parametrize("variance", [-1.0, np.nan, [1, 2], np.ones((4, 4)) * 2 - np.eye(4)])
def test_bad_covariance(variance):
    with pytest.raises(InputError, match="variance"):
        match(TRUE_NT, variance)


def test_coarse_to_fine_never_locks_on_what_it_happened_to_see():
    missing = {"search": "coarse-to-fine", "seeds": 1, "window": 0, "stride": 5}
    assert match(TRUE_NT, 0.09, with_twin(), **missing).status is Status.AMBIGUOUS
    missed = match(corners_nt(MAP, 21, 31), **missing)
    assert missed.status is Status.AMBIGUOUS
    assert missed.candidates[0].probability < 0.01
    assert_locked_on(match(TRUE_NT, **missing), MAP, 20, 30)


def test_probabilities_are_calibrated():
    rng, matcher = np.random.default_rng(3), SnapshotMatcher(MAP)
    claimed, right, wrong_locks = [], [], 0
    for row, col in rng.integers(0, 47, (300, 2)):
        field_nt = corners_nt(MAP, row, col) + 12 * rng.standard_normal(4)
        estimate = matcher.match_corners(field_nt, 144.0, TIME_S)
        claimed.append(estimate.candidates[0].probability)
        right.append(np.hypot(*miss_m(estimate, centre(MAP, row, col))) < 1)
        wrong_locks += estimate.status is Status.LOCKED and not right[-1]
    assert 0.3 < np.mean(right) < 0.9
    assert np.mean(claimed) == pytest.approx(np.mean(right), abs=0.06)
    assert wrong_locks <= 1


def test_the_protection_level_reaches_a_twin_that_is_likelier_than_the_risk():
    apart_m = np.hypot(*offset_m(*centre(MAP, 20, 30), *centre(MAP, 5, 5)))
    twins = (with_twin(sigmas * np.array([1, -1, -1, 1]) / 2) for sigmas in (2, 3.8, 4.6))
    likely, unlikely, negligible = (match(TRUE_NT, 1.0, one, doubt=0) for one in twins)
    assert likely.status is Status.AMBIGUOUS and math.isnan(likely.protection_m)
    assert unlikely.status is negligible.status is Status.LOCKED
    assert 500 / math.sqrt(2) < negligible.protection_m < 700
    assert unlikely.protection_m == pytest.approx(apart_m + negligible.protection_m, rel=0.01)


def test_the_protection_level_reaches_a_place_that_fits_a_doubted_error():
    field_map = with_twin(25)
    assert match(TRUE_NT, 4.0, field_map, doubt=0).protection_m < 700
    assert match(TRUE_NT, 4.0, field_map, doubt=0.05).protection_m > 10_000


def test_the_protection_level_holds_the_truth_of_wrong_locks_too():
    rng, misses_m, levels_m = np.random.default_rng(3), [], []
    matcher = SnapshotMatcher(MAP, MatchingSettings(lock_probability=0.6))
    for row, col in rng.integers(0, 47, (400, 2)):
        field_nt = corners_nt(MAP, row, col) + 6 * rng.standard_normal(4)
        estimate = matcher.match_corners(field_nt, 36.0, TIME_S)
        if estimate.status is Status.LOCKED:
            misses_m.append(np.hypot(*miss_m(estimate, centre(MAP, row, col))))
            levels_m.append(estimate.protection_m)
    assert np.sum(np.greater(misses_m, 1000)) >= 5 and np.less(misses_m, levels_m).all()
    assert min(levels_m) < 700


def test_dates_and_altitudes_in_turn():
    matcher = SnapshotMatcher(MAP)
    for time_s, altitude_m in [(TIME_S, 300), (TIME_S - 4e8, 300), (TIME_S, 700), (TIME_S, 300)]:
        field_nt = corners_nt(MAP, 20, 30, time_s, altitude_m)
        estimate = matcher.match_corners(field_nt, 0.01, time_s, altitude_m=altitude_m)
        assert_locked_on(estimate, MAP, 20, 30)
        assert estimate.altitude_m == altitude_m
    with pytest.warns(InputWarning, match="below"):
        below = matcher.match_corners(TRUE_NT, 0.01, TIME_S, altitude_m=0)
    assert below.status is Status.AMBIGUOUS
    with pytest.raises(InputError, match="1970"):
        matcher.match_corners(TRUE_NT, 0.01, 12.0)


def assert_papers_array_locks(field_map, row, col):
    rng, matcher = np.random.default_rng(4), SnapshotMatcher(field_map)
    offsets_m = corner_offsets(field_map, row, col)[[2, 0, 3, 1]]
    for _ in range(20):
        readings = readings_at(field_map, centre(field_map, row, col), offsets_m, rng)
        assert_locked_on(matcher.match(readings), field_map, row, col)


def test_papers_array_on_the_shipped_map():
    field_map = open_map(shipped_file("maps/synthetic.tif"))
    assert_papers_array_locks(field_map, *distinctive_cell(field_map, TIME_S))


def test_papers_array_on_kansas(real_data):
    assert_papers_array_locks(open_map(real_data / "maps/kansas.tif"), 49, 49)


def test_papers_array_across_the_antimeridian():
    assert_papers_array_locks(in_degrees(MAP, 179.7, -60, 0.01), 20, 30)


def test_papers_array_turned_and_off_centre_with_a_dead_sensor():
    offsets_m = [(0, 0), (500, 0), (0, 500), (500, 500)]
    place = tuple(MAP.grid.to_geodetic(21, 31))  # facing north, on the lower right node
    rng = np.random.default_rng(5)
    readings = readings_at(MAP, place, offsets_m, rng, yaw_rad=np.pi / 2, sigma_nt=0.1)
    readings[1] = replace(readings[1], field_nt=math.nan)
    estimate = SnapshotMatcher(MAP).match(readings, yaw_rad=np.pi / 2)
    assert estimate.status is Status.LOCKED
    assert np.hypot(*miss_m(estimate, place)) < 1
    assert (estimate.time_s, estimate.yaw_rad) == (TIME_S, np.pi / 2)


def test_unusable_readings():
    matcher = SnapshotMatcher(MAP)
    assert matcher.match([]).status is Status.SEARCHING
    assert matcher.match([FieldReading(TIME_S, math.nan)]).status is Status.SEARCHING
    assert matcher.match([FieldReading(TIME_S, 1e30, 1.0)]).status is Status.LOST
    with pytest.raises(InputError, match="heading"):
        matcher.match([FieldReading(TIME_S, 48e3, 1.0, (1, 0, 0))], yaw_rad=math.nan)
    with pytest.raises(InputError, match="offset"):
        matcher.match([FieldReading(TIME_S, 48e3, 1.0, (math.nan, 0, 0))])
    with pytest.raises(InputError, match="at most 64"):
        matcher.match([FieldReading(TIME_S, 48e3)] * 65)
