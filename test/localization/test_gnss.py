"""Taking over from satellites, refusing false fixes, trusted starts and restarts."""

import json
import math
from dataclasses import replace

import numpy as np
import pytest
from journeys import START_S, Journey, survey_map

from qmag_nav.geo.frames import displace, offset_m
from qmag_nav.localization.inputs import FieldReading, GnssFix, OdometrySample
from qmag_nav.localization.tracker import Tracker
from qmag_nav.simulation.world import SimulationSettings, World

MAP = survey_map()


@pytest.fixture(scope="module")
def journey():
    return Journey.simulate(MAP, 200, rate_hz=1)


def with_fixes(journey, rows, east_m=lambda row: 0.0):
    rng, fixes = np.random.default_rng(0), {}
    for row in rows:
        error_m = rng.normal(0, 3, 2) + (east_m(row), 0)
        place = map(float, displace(*journey.truth[row][:2], *error_m))
        fixes[row] = GnssFix(journey.odometry[row].time_s, *place, 3.0)
    return replace(journey, fixes=fixes)


def states(score):
    return np.array([estimate.gnss for estimate in score.estimates])


def test_fixes_lock_at_once_and_the_lock_outlasts_them(journey):
    score = with_fixes(journey, range(40)).track(MAP)
    assert score.locked[:60].all() and score.locked.mean() > 0.97
    assert score.error_m[:40].max() < 12 and score.sigma_m[:40].max() < 15
    assert set(states(score)[:40]) == {"used"} and set(states(score)[45:]) == {""}
    assert not score.misled.any()


def test_fixes_lock_a_vehicle_that_stands_still():
    tracker, place = Tracker(MAP), MAP.grid.centre
    for time_s in START_S + np.arange(10):
        tracker.add_odometry(OdometrySample(time_s, 0, 0))
        if time_s < START_S + 3:
            tracker.add_fix(GnssFix(time_s, *place, 2.0))
        tracker.add_reading(FieldReading(time_s, float(MAP.total_at(*place, START_S))))
    assert {estimate.status for estimate in tracker.update()} == {"locked"}


@pytest.mark.parametrize("jump_m", [100, 3000])
def test_a_jump_is_refused_until_the_fixes_come_back(journey, jump_m):
    spoofed = with_fixes(journey, range(170), lambda row: jump_m * (40 <= row < 150))
    tracker = Tracker(MAP)
    score = spoofed.score(spoofed.feed(tracker))
    assert set(states(score)[40:150]) == {"refused"} and set(states(score)[153:170]) == {"used"}
    assert tracker.diagnosis().gnss_alarms_s == (START_S + 40,)
    assert not score.misled.any() and score.error_m[155:170].max() < 12


def test_the_field_catches_a_drag_that_passes_for_a_drift(journey):
    score = with_fixes(journey, range(200), lambda row: 0.05 * max(row - 20, 0) ** 2).track(MAP)
    caught = (states(score) == "refused").argmax()
    assert caught > 20 and set(states(score)[caught:]) == {"refused"}
    assert score.error_m.max() < 600 and score.error_m[-20:].max() < 100


@pytest.mark.parametrize(("seed", "ramp_nt"), [(0, 60), (1, -60)])
def test_a_disturbed_start_does_not_overrule_true_fixes(seed, ramp_nt):
    """The odom frame is turned, so the first steps of the field could suggest any heading."""
    journey, odometry = Journey.simulate(MAP, 45, rate_hz=1, seed=seed), []
    for sample in journey.odometry:
        place_m = np.exp(2j) * complex(sample.x_m, sample.y_m)
        odometry += [OdometrySample(sample.time_s, place_m.real, place_m.imag)]
    journey = replace(journey, odometry=odometry).with_fields(
        lambda row, reading: reading.field_nt + ramp_nt * min(row / 6, 1)
    )
    assert set(states(with_fixes(journey, range(45)).track(MAP))) == {"used"}


def test_fixes_teach_the_sensors_delay():
    world, times_s = World(MAP, SimulationSettings(), START_S), START_S + np.arange(1.0, 240)
    late, true = (Journey.through(world, times_s - delay_s) for delay_s in (0.6, 0))
    journey = true.with_fields(lambda row, _: late.readings[row][0].field_nt)
    tracker = Tracker(MAP)
    with_fixes(journey, range(len(times_s))).feed(tracker)
    assert tracker.diagnosis().sensor_delay_s == pytest.approx(0.6, abs=0.15)


def test_a_trusted_start_is_a_lock(journey):
    score = journey.track(MAP, start=replace(journey.guess(3), trusted=True))
    assert score.locked[0] and score.locked.mean() > 0.9
    assert not score.misled.any()


@pytest.mark.parametrize(("wrong_m", "status"), [(30, "locked"), (2000, "searching")])
def test_a_guess_that_agrees_with_a_lock_keeps_it(journey, wrong_m, status):
    tracker = Tracker(MAP, start=journey.guess(100))
    assert journey.part(0, 80).feed(tracker)[-1].status == "locked"
    rest = journey.part(80, 82)
    tracker.set_start(rest.guess(1, wrong_m))
    assert rest.feed(tracker)[0].status == status


def test_the_latest_estimate_follows_the_odometry_through_an_outage(journey):
    tracker = Tracker(MAP, start=journey.guess(100))
    journey.part(0, 80).feed(tracker)
    latest = []
    for sample in journey.odometry[80:]:
        tracker.add_odometry(sample)
        latest.append(tracker.latest())
    score = journey.part(80, 200).score(latest)
    assert score.locked[0] and not score.locked[-1]
    assert score.nees.max() < 12 and score.sigma_m[-1] > 2 * score.sigma_m[0]


@pytest.fixture(scope="module")
def saved(journey):
    tracker = Tracker(MAP, start=journey.guess(100))
    journey.part(0, 80).feed(tracker)
    return json.loads(json.dumps(tracker.saved_state(), allow_nan=False))


def test_a_saved_state_is_resumed_as_a_lock(journey, saved):
    tracker, rest = Tracker(MAP), journey.part(84, 140)
    tracker.resume(saved)
    score = rest.score(rest.feed(tracker))
    assert score.locked.all() and not score.misled.any()
    last = score.estimates[-1]
    assert math.hypot(*offset_m(*rest.truth[-1][:2], last.latitude, last.longitude)) < 100


@pytest.mark.parametrize("fault", ["reset", "map", "version", "damage"])
def test_a_saved_state_that_does_not_fit_is_counted_and_not_used(journey, saved, fault):
    tracker, rest = Tracker(survey_map(1) if fault == "map" else MAP), journey.part(110, 112)
    changes = {"version": {"version": 99}, "damage": {"hypotheses": [[1.0]]}}
    if fault == "reset":
        rest = replace(rest, odometry=[replace(s, x_m=1.0, y_m=0.0) for s in rest.odometry])
    tracker.resume(saved | changes.get(fault, {}))
    assert {estimate.status for estimate in rest.feed(tracker)} == {"searching"}
    assert sum(count for name, count in tracker.counts.items() if "saved states" in name) == 1


def test_a_state_saved_under_fixes_is_resumed_and_smoothing_keeps_them(journey):
    aided = with_fixes(journey, range(200))
    tracker = Tracker(MAP, keep_history=True)
    first = replace(aided.part(0, 60), fixes=aided.fixes)
    first.feed(tracker)
    assert first.score(tracker.smoothed()).error_m.max() < 12
    resumed, rest = Tracker(MAP), journey.part(61, 90)
    resumed.resume(json.loads(json.dumps(tracker.saved_state(), allow_nan=False)))
    score = with_fixes(rest, range(10, 29)).score(with_fixes(rest, range(10, 29)).feed(resumed))
    assert score.locked.all() and not score.misled.any() and set(states(score)[10:]) == {"used"}
