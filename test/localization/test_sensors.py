"""Several sensors: each must help, and none may mislead."""

import json
import math
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from journeys import START_S, Journey, survey_map
from scipy import ndimage

from qmag_nav import FieldMap, InputError, Tracker
from qmag_nav.geo.rotations import from_euler
from qmag_nav.localization.inputs import VehicleTerms
from qmag_nav.localization.snapshot.matcher import SnapshotMatcher
from qmag_nav.simulation.world import SimulationSettings, World

MAP = survey_map()
ONE = {"leader": (0, 0, 0)}
THREE = ONE | {"left": (0, 400, 0), "right": (0, -400, 0)}
WINGTIPS = {"left": (0, 4, 0), "right": (0, -4, 0), "tail": (-5, 0, 0)}


def abreast(count, spacing_m):
    return {f"s{k}": (0, spacing_m * (k - (count - 1) / 2), 0) for k in range(count)}


@cache
def world(seed=0, **settings):
    return World(MAP, SimulationSettings(seed=seed, **settings), START_S)


def flown(sensors, seconds=90, seed=0, noise_nt=0.3, rate_hz=2, bias_nt=10.0, **settings):
    times_s = START_S + np.arange(0, seconds, 1 / rate_hz)
    journey = Journey.through(world(seed, **settings), times_s, noise_nt, sensors)
    biases = dict(zip(sensors, np.random.default_rng(seed).normal(0, bias_nt, 99), strict=False))
    return journey.with_fields(lambda _, one: one.field_nt + biases[one.sensor_id])


def changed(journey, change):
    """`change(row, reading)` gives each new reading, or None to drop it."""
    rows = [[change(row, one) for one in group] for row, group in enumerate(journey.readings)]
    return replace(journey, readings=[[one for one in group if one] for group in rows])


def tracked(journey, *, cold=False, field_map=MAP):
    tracker = Tracker(field_map, start=None if cold else journey.guess(100, 60, -40))
    return journey.score(journey.feed(tracker)), tracker


def late_rms_m(score):
    return math.sqrt(np.mean(score.error_m[len(score.error_m) // 2 :] ** 2))


def assert_honest(score):
    assert score.locked[len(score.locked) // 2 :].mean() > 0.9
    assert not score.misled.any()
    assert np.mean(score.nees[score.locked] < 5.99) > 0.85


def test_a_formation_is_more_accurate_and_locks_sooner():
    errors_m, firsts = [], []
    for sensors in ONE, THREE:
        journeys = [flown(sensors, seed=seed) for seed in range(3)]
        guessed, cold = ([tracked(one, cold=how)[0] for one in journeys] for how in (False, True))
        assert all(one.locked[-1] and not one.misled.any() for one in guessed + cold)
        errors_m.append(np.mean([late_rms_m(one) for one in guessed]))
        firsts.append(np.mean([one.locked.argmax() for one in cold]))
    assert errors_m[1] < 0.75 * errors_m[0] and firsts[1] < 0.6 * firsts[0]


def test_sensors_in_line_astern_count_their_ground_once():
    astern = {f"s{k}": (-150 * k, 0, 0) for k in range(4)}
    (one, _), (four, _) = tracked(flown(ONE)), tracked(flown(astern))
    assert_honest(four)
    assert np.median(four.sigma_m) > 0.75 * np.median(one.sigma_m)


def test_the_difference_of_near_sensors_outlasts_a_storm():
    one, three = (
        [tracked(flown(sensors, seed=k, storm_nt=300.0, noise_nt=0.02))[0] for k in range(4)]
        for sensors in (ONE, WINGTIPS)
    )
    assert not any(score.misled.any() for score in three)
    assert sum(map(late_rms_m, three)) < 0.75 * sum(map(late_rms_m, one))


@pytest.mark.parametrize("sensor", ["leader", "left"])
def test_a_large_bias_of_one_sensor_is_its_own(sensor):
    journey = flown(THREE, 60)
    off = journey.with_fields(lambda _, one: one.field_nt + 800 * (one.sensor_id == sensor))
    score, tracker = tracked(off, cold=True)
    assert_honest(score)
    assert late_rms_m(score) < 1.3 * late_rms_m(tracked(journey, cold=True)[0])
    assert not tracker.diagnosis().faulty_sensors


def test_each_sensor_is_matched_at_its_own_height():
    flat, heights_m = MAP, {"leader": 0, "left": 150, "right": 60}
    field_map = FieldMap(flat.anomaly_nt, flat.grid, altitude_m=0.0)
    times_s, parts = START_S + np.arange(0, 60, 0.5), []
    for name, up_m in heights_m.items():
        above = World(field_map, SimulationSettings(altitude_m=up_m, map_error_nt=1), START_S)
        parts.append(Journey.through(above, times_s, 0.3, {name: THREE[name]}))
    rows = [sum(groups, []) for groups in zip(*(one.readings for one in parts), strict=True)]
    level = replace(parts[0], readings=rows)
    told = changed(
        level, lambda _, one: replace(one, offset_m=(*one.offset_m[:2], heights_m[one.sensor_id]))
    )
    score, _ = tracked(told, field_map=field_map)
    assert_honest(score)
    assert late_rms_m(score) < late_rms_m(tracked(level, field_map=field_map)[0])


def test_sensors_come_and_go_at_their_own_rates():
    def comes(row, one):
        spans = {"leader": row < 70 or row > 130, "left": row > 30 and row % 3 == 0}
        return one if spans.get(one.sensor_id, row > 10) else None

    score, tracker = tracked(changed(flown(THREE), comes))
    assert_honest(score)
    assert score.locked[60:].all() and not tracker.diagnosis().faulty_sensors
    assert late_rms_m(score) < late_rms_m(tracked(flown(ONE))[0])


def test_a_sensor_that_is_seconds_late_still_counts():
    journey = flown(THREE)
    rows = [
        [now[0], *(journey.readings[row - 6][1:] if row >= 6 else [])]
        for row, now in enumerate(journey.readings)
    ]
    score, tracker = tracked(replace(journey, readings=rows))
    assert_honest(score)
    assert "late readings" not in tracker.counts
    assert late_rms_m(score) < 1.3 * late_rms_m(tracked(journey)[0])


def test_a_sensor_beyond_the_edge_does_not_take_its_neighbour_along():
    journey = flown({"first": (0, 0, 0), "second": (0, -250, 0)}, 150)
    rows, cols = np.rint(MAP.grid.to_pixel(*np.array(journey.truth)[150:, :2].T)).astype(int)
    is_cut = np.zeros(MAP.grid.shape, bool)
    is_cut[rows, cols] = True
    cut = FieldMap(np.where(ndimage.binary_dilation(is_cut), np.nan, MAP.anomaly_nt), MAP.grid)
    score, _ = tracked(journey, field_map=cut)
    assert score.locked[150:].all() and not score.misled.any()


def test_offsets_may_change():
    journey, flight = flown(THREE, bias_nt=0), world()

    def weaving(row, one):
        offset_m = (80 * math.sin(row / 20), one.offset_m[1] * (1 - row / 300), 0)
        field_nt = float(flight.field_nt(one.time_s, offset_m))
        return replace(one, offset_m=offset_m, field_nt=field_nt) if any(one.offset_m) else one

    score, _ = tracked(changed(journey, weaving))
    assert_honest(score)
    assert late_rms_m(score) < late_rms_m(tracked(flown(ONE))[0])


def test_offsets_bank_with_the_vehicle():
    journey, roll_rad = flown(THREE, 40), 0.4
    turn = from_euler(roll_rad, 0, 0).inverse()
    banked = changed(journey, lambda _, one: replace(one, offset_m=turn.apply(one.offset_m)))
    banked = replace(banked, odometry=[replace(one, roll_rad=roll_rad) for one in journey.odometry])
    assert tracked(banked)[0].error_m == pytest.approx(tracked(journey)[0].error_m, abs=1)


def test_a_lasting_error_of_the_offset_is_in_the_covariance():
    towed = flown({"bird": (-400, 0, 0)})
    wrong = changed(towed, lambda _, one: replace(one, offset_m=(-200, 200, 0)))
    assert np.median(tracked(wrong)[0].nees[-60:]) > 5.99
    told, _ = tracked(changed(wrong, lambda _, one: replace(one, offset_sigma_m=200.0)))
    assert told.nees.max() < 5.99


FAULTS = {
    "noise": lambda row, first_nt, field_nt: field_nt + np.random.default_rng(row).normal(0, 1000),
    "drift": lambda row, first_nt, field_nt: field_nt + 8.0 * row,
    "frozen": lambda row, first_nt, field_nt: first_nt,
}


@pytest.mark.parametrize(
    "sensors, name, fault",
    [
        (THREE, "leader", "drift"),
        (THREE, "right", "noise"),
        (THREE, "left", "frozen"),
        (WINGTIPS, "left", "noise"),
        (abreast(2, 6), "s0", "drift"),
    ],
)
def test_a_faulty_sensor_is_named_and_left_out_until_it_recovers(sensors, name, fault):
    journey = flown(sensors, 170)
    first_nt = next(one.field_nt for one in journey.readings[100] if one.sensor_id == name)

    def failing(row, one):
        is_faulty = one.sensor_id == name and 100 <= row < 160
        return FAULTS[fault](row - 100, first_nt, one.field_nt) if is_faulty else one.field_nt

    journey = journey.with_fields(failing)
    tracker, estimates, named = Tracker(MAP, start=journey.guess(100)), [], []
    for part in (0, 100), (100, 155), (155, 340):
        estimates += journey.part(*part).feed(tracker)
        named.append((tracker.diagnosis().faulty_sensors, tracker.diagnosis().suspects))
    assert named == [((), ()), ((name,), ("sensor",)), ((), ())]
    score = journey.score(estimates)
    assert_honest(score)
    assert score.locked[150:160].all()


def test_many_sensors_share_a_filter_of_limited_size():
    (few, _), (many, tracker) = (tracked(flown(abreast(n, 40), 40)) for n in (2, 32))
    assert_honest(many)
    assert late_rms_m(many) < late_rms_m(few)
    assert tracker.state("sensor 7")[0].shape == (1,)
    with pytest.raises(InputError, match="no block 'sensor 8'"):
        tracker.state("sensor 8")


@pytest.mark.parametrize("spacing_m", [30, 120])
def test_an_array_never_locks_on_other_ground(spacing_m):
    for seed in (1, 2):
        other = FieldMap(survey_map(seed).anomaly_nt, MAP.grid)
        assert not tracked(flown(abreast(4, spacing_m), 60), cold=True, field_map=other)[
            0
        ].locked.any()


def test_a_formation_is_smoothed_and_resumed():
    journey = flown(THREE, 60)
    tracker = Tracker(MAP, start=journey.guess(100), keep_history=True)
    forward = journey.part(0, 90).score(journey.part(0, 90).feed(tracker))
    smoothed = journey.part(0, 90).score(tracker.smoothed())
    assert smoothed.error_m.mean() < forward.error_m.mean() and not smoothed.misled.any()
    again = Tracker(MAP)
    again.resume(json.loads(json.dumps(tracker.saved_state())))
    rest = journey.part(90, 120).score(journey.part(90, 120).feed(again))
    assert rest.locked.all() and not rest.misled.any()


EXACT = {"map_error_nt": 0.0, "variation_nt": 0.0, "bias_nt": 0.0}


def test_eight_abreast_on_an_exact_map_lock_at_the_first_instant():
    score, _ = tracked(flown(abreast(8, 100), 20, **EXACT), cold=True)
    assert score.locked.all() and score.error_m[0] < 10 and not score.misled.any()


def test_eight_abreast_on_a_flawed_map_lock_within_a_few_steps():
    eight, one = (tracked(flown(each), cold=True)[0] for each in (abreast(8, 100), ONE))
    assert_honest(eight)
    assert eight.locked.argmax() < 0.3 * one.locked.argmax()


def standing(row, col, seconds=4.5):
    place = tuple(map(float, MAP.grid.to_geodetic(row, col)))
    return Journey.through(
        world(scenario="array", place=place), START_S + np.arange(0, seconds, 1.5), 0.29
    )


def test_four_corners_lock_within_three_windows_wherever_the_snapshot_matcher_does():
    matcher, locks = SnapshotMatcher(MAP), 0
    for row, col in np.random.default_rng(0).integers(5, 155, (60, 2)) + 0.5:
        journey = standing(row, col)
        score, _ = tracked(journey, cold=True)
        assert np.all(score.error_m[score.locked] < 1)
        if matcher.match(journey.readings[0]).status == "locked":
            assert score.locked[-1]
            locks += 1
    assert locks >= 5


def test_a_lock_by_shape_ends_when_the_field_proves_inexact():
    journey = Journey.through(world(scenario="array"), START_S + np.arange(0, 60, 1.5), 0.29)
    score, _ = tracked(journey.with_fields(lambda row, one: one.field_nt + row / 8), cold=True)
    assert score.locked[2] and not score.locked[-1]
    assert tracked(journey, cold=True)[0].locked[2:].all()


def with_left(journey, **changes):
    return changed(
        journey, lambda _, one: replace(one, **changes) if one.sensor_id == "left" else one
    )


@pytest.mark.parametrize("sigma_m", [150.0, 1e4])
def test_a_wingman_whose_place_is_unsure_does_not_widen_the_leader(sigma_m):
    unsure = with_left(flown(THREE, 70), offset_m=(100, 500, 0), offset_sigma_m=sigma_m)
    (score, _), (one, _) = tracked(unsure), tracked(flown(ONE, 70))
    assert_honest(score)
    assert score.sigma_m[-1] < 1.1 * one.sigma_m[-1]


@pytest.mark.parametrize(
    "changes",
    [{"offset_sigma_m": 1e200}, {"offset_sigma_m": math.nan}, {"offset_m": (0, 1e200, 0)}],
)
def test_absurd_offsets_are_invalid(changes):
    assert tracked(with_left(flown(THREE, 5), **changes))[1].counts == {"invalid readings": 10}


def test_a_slow_sensor_does_not_unsettle_the_lane_that_it_shares():
    def slowed(row, one):
        return None if one.sensor_id == "tail" and row % 13 else replace(one, regressors=(1.0,))

    journey, terms = changed(flown(WINGTIPS), slowed), VehicleTerms(np.zeros(1), 100 * np.eye(1))
    assert_honest(journey.score(journey.feed(Tracker(MAP, start=journey.guess(100), terms=terms))))


def test_a_sensor_that_was_left_out_is_let_back_when_no_other_is_left():
    def outliving(row, one):
        if one.sensor_id != "leader":
            return one if row < 80 else None
        return replace(one, field_nt=one.field_nt + 20.0 * min(max(row - 40, 0), 40))

    score, tracker = tracked(changed(flown(THREE, 150), outliving))
    assert not tracker.diagnosis().faulty_sensors
    assert score.locked[-1] and score.sigma_m[-1] < 100


def test_a_higher_sensor_with_its_own_stamps_does_not_suspend_the_lock():
    field_map, times_s = FieldMap(MAP.anomaly_nt, MAP.grid, altitude_m=0.0), np.arange(0, 100, 0.5)
    low, high = (
        Journey.through(
            World(field_map, SimulationSettings(altitude_m=up_m, map_error_nt=1), START_S),
            START_S + times_s,
            0.3,
            {name: THREE[name]},
        )
        for name, up_m in (("leader", 0), ("left", 200))
    )
    low.readings[1::2] = with_left(high, offset_m=(0, 400, 200)).readings[1::2]
    assert tracked(low, field_map=field_map)[0].locked[100:].all()


def test_the_diagnosis_outlasts_the_first_sensor():
    journey = changed(flown(ONE, 30), lambda row, one: replace(one, sensor_id=str(row > 5)))
    assert math.isfinite(tracked(journey)[1].diagnosis().map_error_nt)


def test_smoothing_reaches_back_to_before_a_sensor_joined():
    journey = changed(
        flown(THREE, 70), lambda row, one: one if row > 30 or one.sensor_id == "leader" else None
    )
    tracker = Tracker(MAP, keep_history=True)
    journey.feed(tracker)
    score = journey.score(tracker.smoothed())
    assert score.locked.all() and not score.misled.any()
