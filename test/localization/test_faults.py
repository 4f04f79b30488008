"""A quick, seeded part of the benchmark of faults, and the operator's word."""

import math
from dataclasses import replace

import faults
import numpy as np
import pytest
from journeys import START_S, Journey, survey_map

from qmag_nav import (
    FieldMap,
    FieldReading,
    GnssFix,
    OdometrySample,
    StartGuess,
    Tracker,
    TrackerSettings,
)
from qmag_nav.fieldmap.grid import Grid
from qmag_nav.geo.frames import offset_m
from qmag_nav.localization.tracking.terrain import component_terrains
from qmag_nav.localization.tracking.twins import Twins


def tracked(where, fault, seed=0, rate_hz=None, **how):
    rate_hz = rate_hz or (5 if where in ("hall", "aisles") else 1)
    return faults.tracked(*faults.trip_with(where, fault, seed, rate_hz), **how)


def alarms(outcome):
    return outcome.tracker.diagnosis().gnss_alarms_s


def at(outcome, time_s):
    return int(np.searchsorted(outcome.trip.time_s, time_s))


def test_one_outlier_is_dropped_with_no_alarm():
    one = tracked("fixes", faults.outlier)
    assert one.tracker.counts["outlying fixes"] == 1 and one.refused.sum() == 1
    assert not alarms(one) and not any(row.gnss_alarm for row in one.estimates)
    assert one.locked.all() and one.error_m.max() < 12


@pytest.mark.parametrize("seed", [0, 1, 2])
def test_a_bad_first_fix_is_outvoted(seed):
    one = tracked("fixes", faults.first_fix, seed)
    assert one.error_m[0] > 30 and one.error_m[5] < 12 and np.mean(one.error_m[5:] ** 2) < 8**2
    assert one.unbounded_m == 0 and not one.refused[5:].any()


@pytest.mark.parametrize("seed", [0, 1, 3])
@pytest.mark.parametrize("fault", [faults.multipath, faults.reflections, faults.jump])
def test_fixes_that_come_back_are_followed_again(fault, seed):
    one = tracked("fixes", fault, seed)
    after = at(one, one.trip.end_s + 5)
    assert not one.refused[after:].any() and one.error_m[after:].max() < 15
    assert one.misled_m == one.unbounded_m == 0


def test_a_steady_jump_stays_refused_and_is_named():
    def lasting_jump(trip, rng):
        trip.fixes += 150 * trip.lasting(math.inf)

    one = tracked("fixes", lasting_jump)
    assert one.refused[one.trip.first :].all() and one.misled_m == one.unbounded_m == 0
    assert one.tracker.diagnosis().suspects == ("gnss",) and len(alarms(one)) == 1


def test_a_held_fix_is_an_outage():
    one = tracked("fixes", faults.held_fix)
    held = one.estimates[one.trip.first + 4 : at(one, one.trip.end_s)]
    assert {row.gnss for row in held} == {""} and not alarms(one)
    assert one.nees.max() < 16 and one.recovery_s < 2


def test_the_fixes_delay_is_learnt_in_turns_or_can_be_set():
    def late_by(delay_s):
        def late(trip, rng):
            trip.fixes -= delay_s * np.gradient(trip.place, trip.time_s)

        return late

    learnt = tracked("fixes", late_by(0.3), seed=1)
    assert learnt.tracker.state("fix error")[0][-1] == pytest.approx(0.3, abs=0.1)
    assert np.mean(learnt.nees < 5.991) > 0.9
    told = tracked("fixes", late_by(1.0), 1, 5, settings=TrackerSettings(gnss_delay_s=1.0))
    assert np.sqrt(np.mean(told.error_m[50:] ** 2)) < 10 and not alarms(told)


@pytest.mark.parametrize("seed", [0, 1, 2])
def test_the_protection_level_covers_a_drag(seed):
    one = tracked("fixes", faults.drag, seed)
    assert one.error_m[one.locked].max() > 30 and one.unbounded_m == 0


def test_fixes_with_latitude_and_longitude_swapped_are_named():
    field_map = survey_map()
    tracker, (latitude, longitude) = Tracker(field_map), field_map.grid.centre
    tracker.add_fix(GnssFix(START_S, longitude, latitude, 3.0))
    tracker.add_fix(GnssFix(START_S, latitude + 1, longitude, 3.0))  # merely off the map
    assert [("swapped" in name, count) for name, count in tracker.counts.items()] == [(True, 1)]


@pytest.mark.parametrize("fault", [faults.frozen, faults.reset, faults.sudden_stop])
@pytest.mark.parametrize("where", ["fixes", "air", "hall"])
def test_odometry_that_stops_or_starts_again(where, fault):
    one = tracked(where, fault, seed=1)
    assert one.misled_m == 0 and one.locked[-5:].all()
    assert one.error_m[-5:].max() < (15 if where == "fixes" else one.far_m)
    if fault is faults.sudden_stop:
        assert one.locked[at(one, one.trip.end_s) :].mean() > 0.9 and not one.tracker.counts


def test_frozen_odometry_is_named_while_it_lasts():
    trip, rng = faults.trip_with("air", faults.frozen, 1, 1)
    seen = []
    faults.tracked(trip, rng, {trip.end_s - 1: lambda tracker: seen.append(tracker.diagnosis())})
    assert seen[0].suspects == ("odometry",) and "frozen" in seen[0].reasons[0]


@pytest.mark.parametrize("away_m", [30, 80, 300])
def test_a_reset_close_to_the_origin_does_not_refuse_true_fixes(away_m):
    def reset(trip, rng):
        trip.steps[0] += away_m - trip.steps[: trip.first].sum()
        trip.steps[trip.first] -= away_m

    one = tracked("fixes", reset, rate_hz=10)
    assert one.tracker.counts["odometry jumps"] == 1 and not alarms(one)
    assert one.error_m.max() < 12


def test_a_vehicle_that_is_carried_under_true_fixes_goes_with_them():
    one = tracked("fixes", faults.carried, rate_hz=2)
    assert one.misled_m == one.unbounded_m == 0 and one.error_m[-50:].max() < 12


@pytest.mark.parametrize("use_vector", [False, True])
def test_mirrored_odometry_is_not_followed_round_a_corner(use_vector):
    settings = TrackerSettings(use_vector=use_vector)
    one = tracked("hall", faults.mirrored, seed=1, settings=settings)
    assert one.locked.any() and one.misled_m < 1


@pytest.mark.parametrize("rate_hz", [1, 10, 50, 200])
def test_a_noisy_sensor_keeps_its_lock_at_any_rate(rate_hz):
    field_map = survey_map()
    journey = Journey.simulate(field_map, 40, rate_hz=rate_hz, noise_nt=15.0, speed_mps=10)
    rows = [[replace(group[0], variance_nt2=0.0)] for group in journey.readings]
    start = replace(journey.guess(3), trusted=True)
    score = replace(journey, readings=rows).track(field_map, start=start)
    assert score.locked.mean() > 0.99 and not score.misled.any()


def test_times_from_numpy_and_a_gap_in_the_odometry():
    field_map = survey_map()
    journey = Journey.simulate(field_map, 40, rate_hz=10)
    odometry = [
        OdometrySample(np.float64(one.time_s), math.nan if 200 < row < 280 else one.x_m, one.y_m)
        for row, one in enumerate(journey.odometry)
    ]
    tracker = Tracker(field_map, start=journey.guess(50))
    assert len(replace(journey, odometry=odometry).feed(tracker)) == 400
    assert tracker.counts["readings without odometry"] > 0


def test_twins_are_found_at_the_pitch_of_the_aisles_and_nowhere_else():
    site = faults.building(0, True)
    pitch = site.pitch_m / 0.25 * np.array([site.along.real, site.along.imag])
    offsets = Twins(component_terrains(site.map, START_S)).offsets
    aisles = offsets @ pitch / (pitch @ pitch)
    assert {-1, 1} <= set(np.rint(aisles)) and np.abs(aisles - np.rint(aisles)).max() < 0.05
    assert not len(Twins(component_terrains(faults.building(0, False).map, START_S)).offsets)


def test_a_map_of_one_value_has_no_twins():
    site = faults.building(0, False)
    flat = FieldMap(0 * site.map.anomaly_nt, site.grid, vector_nt=0 * site.map.vector_nt + 4e4)
    assert not len(Twins(component_terrains(flat, START_S)).offsets)


def test_like_aisles_lock_as_mapped_and_a_lift_is_followed():
    one = tracked("aisles", faults.lifted, seed=1)
    assert one.locked[one.trip.first - 1] and one.misled_m < 6
    assert one.locked[-20:].all() and one.error_m[-20:].max() < 0.5


@pytest.mark.parametrize("fault", [faults.restocked, faults.unmapped])
def test_an_aisle_that_only_resembles_the_map_is_not_locked(fault):
    one = tracked("aisles", fault, seed=1)
    assert not one.locked.any()
    if fault is faults.restocked:
        assert np.median(one.error_m) < 0.5


def test_the_operator_distrusts_a_drag_and_accepts_a_jump():
    def drag(trip, rng):
        trip.fixes += 2.0 * trip.since_s

    one = tracked("fixes", drag, seed=1, events={200: lambda tracker: tracker.trust_gnss(False)})
    assert one.refused[200:].all() and one.estimates[-1].gnss_alarm and one.nees[200:].max() < 16

    def jump(trip, rng):
        trip.fixes += 150 * trip.lasting(math.inf)

    one = tracked("fixes", jump, events={150: lambda tracker: tracker.trust_gnss(True)})
    assert one.refused[149] and not one.refused[150:153].any()
    assert one.error_m[150:153] == pytest.approx(150, abs=12)


def test_a_pose_from_the_operator_overrules_false_fixes():
    def false_from_the_start(trip, rng):
        trip.fixes += 100

    trip, rng = faults.trip_with("fixes", false_from_the_start, 0, 1)
    pose = StartGuess(*trip.site.geodetic(trip.place[30]), 0.5)
    one = faults.tracked(trip, rng, {30: lambda tracker: tracker.set_start(pose)})
    assert one.error_m[29] > 90 and one.error_m[30:34].max() < 15 and one.refused[30:60].all()


@pytest.mark.parametrize("is_locked", [False, True])
def test_a_pose_from_the_operator_has_the_covariance_that_it_states(is_locked):
    field_map = survey_map()
    journey = Journey.simulate(field_map, 82, rate_hz=1)
    tracker = Tracker(field_map, start=journey.guess(100))
    row = 79 if is_locked else 2  # within a step, whose end may speak for the old position
    before, rest = journey.part(0, row).feed(tracker)[-1], journey.part(row, row + 1)
    tracker.set_start(rest.guess(0.5))
    (after,) = rest.feed(tracker)
    assert (after.status == "locked") == is_locked
    assert math.hypot(*offset_m(*rest.truth[0][:2], after.latitude, after.longitude)) < 1
    assert np.sqrt(after.covariance_en_m2.trace() / 2) < 2 < np.sqrt(before.covariance_en_m2[0, 0])


def test_a_flight_past_the_pole_is_not_misled():
    """The odometry sums east and north, which turn right round within 500 m."""
    anomaly_nt = survey_map().anomaly_nt
    grid = Grid("EPSG:3413", (50, 0, -4000, 0, -50, 4000), anomaly_nt.shape)
    field_map, time_s = FieldMap(anomaly_nt, grid), np.arange(0, 110, 0.5)
    latitude, longitude = grid.to_geodetic(82.3 + 0 * time_s, 10 + 1.2 * time_s)
    fine = np.array(grid.to_geodetic(np.full(2191, 82.3), 10 + 1.2 * np.arange(2191) / 20))
    east_m, north_m = np.cumsum(np.c_[[0, 0], offset_m(*fine[:, :-1], *fine[:, 1:])], axis=1)
    fields_nt = field_map.total_at(latitude, longitude, START_S)
    journey = Journey(
        [[FieldReading(START_S + t, b)] for t, b in zip(time_s, fields_nt, strict=True)],
        [
            OdometrySample(START_S + t, *place)
            for t, *place in zip(time_s, east_m[::10], north_m[::10], strict=True)
        ],
        [(*place, 0.0, 0.0) for place in zip(latitude, longitude, strict=True)],
    )
    score = journey.track(field_map, TrackerSettings(odometry="ins"), journey.guess(50))
    assert score.locked.any() and not score.misled.any()
