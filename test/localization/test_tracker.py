"""The tracker on simulated journeys: accuracy, honest covariance, and any rate or order."""

import math
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from journeys import START_S, Journey, survey_map
from rounding import assert_same_but_for_rounding

from qmag_nav.errors import InputError
from qmag_nav.fieldmap.field_map import FieldMap
from qmag_nav.fieldmap.synthetic import synthetic_map
from qmag_nav.geo.frames import displace
from qmag_nav.localization.inputs import FieldReading, OdometrySample, StartGuess
from qmag_nav.localization.tracker import Tracker
from qmag_nav.localization.tracker_settings import TrackerSettings
from qmag_nav.simulation.world import SimulationSettings, World

MAP = survey_map()
INS = TrackerSettings(odometry="ins")


@pytest.fixture(scope="module")
def journey():
    return Journey.simulate(MAP, 200, rate_hz=1)


def test_cold_starts_lock_and_report_their_error():
    scores = [Journey.simulate(MAP, 250, rate_hz=1, seed=seed).track(MAP) for seed in range(4)]
    for score in scores:
        assert score.status[0] == "searching"
        assert score.locked[125:].mean() > 0.95
        assert not score.misled.any()
    nees = np.concatenate([score.nees[score.locked] for score in scores])
    error_m = np.concatenate([score.error_m[score.locked] for score in scores])
    assert 0.3 < nees.mean() < 2.6  # the map is exact, which a young lock has yet to learn
    assert np.sqrt(np.mean(error_m**2)) < MAP.grid.cell_size_m


def test_a_guess_locks_sooner_but_is_not_taken_on_trust(journey):
    guessed, cold = journey.track(MAP, start=journey.guess(100, 80, -50)), journey.track(MAP)
    assert 5 < guessed.locked.argmax() < cold.locked.argmax()
    assert guessed.error_m[0] < guessed.sigma_m[0] < 500
    assert not guessed.misled.any()


def test_the_bias_is_estimated(journey):
    plain = journey.track(MAP, INS).estimates[-1]
    offset = journey.with_fields(lambda _, r: r.field_nt + 150).track(MAP, INS).estimates[-1]
    assert offset.status == "locked"
    assert offset.bias_nt - plain.bias_nt == pytest.approx(150, abs=3)
    assert offset.predicted_nt == pytest.approx(offset.measured_nt, abs=20)


def test_a_robot_finds_its_place_and_heading_on_a_half_metre_grid():
    hall = synthetic_map(
        np.random.default_rng(1), shape=(60, 60), cell_m=0.5, amplitude_nt=2000, altitude_m=None
    )
    journey = Journey.simulate(hall, 150, rate_hz=2, scenario="robot")
    score = journey.track(hall)
    assert score.locked[-50:].all()
    assert not score.misled.any()
    assert np.sqrt(np.mean(score.error_m[score.locked] ** 2)) < 0.5
    last = score.estimates[-1]
    miss_rad = math.remainder(last.yaw_rad - journey.truth[-1].yaw_rad, math.tau)
    assert abs(miss_rad) < 3 * math.sqrt(last.yaw_variance_rad2) < 0.3


def test_a_vehicle_above_the_map_is_matched_against_the_continued_field():
    journey = Journey.simulate(MAP, 300, rate_hz=1, altitude_m=MAP.altitude_m + 150)
    score = journey.track(MAP, INS)
    assert score.locked[-100:].all()
    assert not score.misled.any()


def test_sensors_far_from_the_base_give_the_place_of_the_base():
    world = World(MAP, SimulationSettings(), START_S)
    sensors = {"towed": (-200.0, 0.0, 0.0), "wing": (-200.0, 120.0, 0.0)}
    score = Journey.through(world, START_S + np.arange(250), sensors=sensors).track(MAP, INS)
    assert score.locked[-50:].all()
    assert score.error_m[-50:].mean() < 50


def test_fast_readings_make_it_no_surer():
    slow, fast = (Journey.simulate(MAP, 40, rate_hz=rate, noise_nt=0.1) for rate in (1, 100))
    fast = Journey([group[:1] for group in fast.readings], fast.odometry, fast.truth)
    slow, fast = (j.track(MAP, INS, j.guess(100)) for j in (slow, fast))
    assert fast.sigma_m[-1500:].mean() == pytest.approx(slow.sigma_m[-15:].mean(), rel=0.25)


@pytest.mark.parametrize("jitter_m", [0.0, 0.05])
def test_an_hour_standing_still_makes_it_no_surer(journey, jitter_m):
    tracker = Tracker(MAP, INS)
    before = journey.feed(tracker)[-1]
    sample, reading, rng = journey.odometry[-1], journey.readings[-1][0], np.random.default_rng(0)
    for second in range(2, 3601, 2):
        time_s, (dx, dy, noise) = sample.time_s + second, rng.normal(size=3)
        x_m, y_m = sample.x_m + jitter_m * dx, sample.y_m + jitter_m * dy
        tracker.add_odometry(replace(sample, time_s=time_s, x_m=x_m, y_m=y_m))
        tracker.add_reading(replace(reading, time_s=time_s, field_nt=reading.field_nt + noise))
    traces = [np.trace(estimate.covariance_en_m2) for estimate in tracker.update()]
    assert min(traces) >= 0.99 * np.trace(before.covariance_en_m2)


def test_circling_on_the_spot_never_locks():
    tracker, (latitude, longitude) = Tracker(MAP, INS), MAP.grid.centre
    angles = np.arange(600) * 0.5
    east_m, north_m = 100 * np.cos(angles), 100 * np.sin(angles)
    fields_nt = MAP.total_at(*displace(latitude, longitude, east_m, north_m), START_S)
    for second, (x_m, y_m, field_nt) in enumerate(zip(east_m, north_m, fields_nt, strict=True)):
        tracker.add_odometry(OdometrySample(START_S + second, x_m, y_m))
        tracker.add_reading(FieldReading(START_S + second, field_nt))
    assert "locked" not in {estimate.status for estimate in tracker.update()}


def test_smoothing_is_better_and_reaches_back_before_the_lock(journey):
    tracker = Tracker(MAP, keep_history=True)
    forward = journey.score(journey.feed(tracker))
    smoothed = journey.score(tracker.smoothed())
    assert smoothed.locked.mean() > 0.97
    assert not smoothed.misled.any()
    for measure in ("error_m", "sigma_m"):
        before, after = (getattr(score, measure)[forward.locked] for score in (forward, smoothed))
        assert after.mean() < 0.85 * before.mean()


@settings(max_examples=5)
@given(seed=st.integers(0, 1000))
def test_the_track_does_not_depend_on_how_the_inputs_interleave(seed):
    journey = Journey.simulate(MAP, 30, rate_hz=2)
    start, rng = journey.guess(100), np.random.default_rng(seed)
    expected = journey.feed(Tracker(MAP, INS, start=start))
    tracker, estimates = Tracker(MAP, INS, start=start), []
    odometry, readings = list(journey.odometry), list(journey.readings)
    while odometry or readings:
        for _ in range(min(rng.integers(8), len(odometry))):
            sample = odometry.pop(0)
            for _ in range(rng.integers(1, 3)):  # some arrive twice
                tracker.add_odometry(sample)
        for _ in range(min(rng.integers(8), len(readings))):
            for reading in readings.pop(0) * rng.integers(1, 3):
                tracker.add_reading(reading)
        estimates += tracker.update()
    places = [[(e.time_s, e.latitude, e.longitude) for e in run] for run in (estimates, expected)]
    assert_same_but_for_rounding(*places)


def test_a_region_confines_the_search(journey):
    south, west, north, east = MAP.grid.box
    whole = replace(INS, region=(south, west, north, east))
    corner = replace(INS, region=(south, west, south + 0.002, west + 0.002))
    assert journey.track(MAP, whole).locked[-1]
    assert not journey.track(MAP, corner).locked.any()
    with pytest.raises(InputError, match="no part of the map"):
        journey.track(MAP, replace(INS, region=(0, 0, 1, 1)))


def test_a_clock_at_zero_is_refused_unless_the_date_is_given(journey):
    unset = Journey(
        [[replace(r, time_s=r.time_s - START_S) for r in group] for group in journey.readings],
        [replace(sample, time_s=sample.time_s - START_S) for sample in journey.odometry],
        journey.truth,
    )
    with pytest.raises(InputError, match=r"1970.*tracker\.date"):
        unset.track(MAP)
    assert unset.track(MAP, replace(INS, date="2024-05-06")).locked[-1]


def test_a_guess_far_off_the_map_is_survived(journey):
    score = journey.track(MAP, INS, StartGuess(-47.0, -172.0, 100))
    assert score.locked[-1]
    assert not score.misled.any()


def test_bad_inputs_are_counted_and_change_nothing(journey):
    clean, tracker = journey.feed(Tracker(MAP, INS)), Tracker(MAP, INS)
    for sample, readings in zip(journey.odometry, journey.readings, strict=True):
        tracker.add_odometry(replace(sample, x_m=math.nan))
        tracker.add_odometry(sample)
        for bad_nt in (math.nan, math.inf, 0.0):
            tracker.add_reading(FieldReading(sample.time_s, bad_nt, sensor_id="broken"))
        for reading in readings:
            tracker.add_reading(reading)
    assert tracker.update()[-1].latitude == pytest.approx(clean[-1].latitude, abs=1e-9)
    tracker.add_reading(journey.readings[0][0])
    rows = len(clean)
    expected = {"empty readings": rows, "invalid readings": 2 * rows, "invalid odometry": rows}
    assert {**expected, "late readings": 1}.items() <= tracker.counts.items()


def test_a_maps_uncertainty_band_sets_the_covariance(journey):
    def first_sigma_m(band_nt):
        banded = FieldMap(MAP.anomaly_nt, MAP.grid, uncertainty_nt=np.full(MAP.grid.shape, band_nt))
        return journey.track(banded, INS, journey.guess(100)).sigma_m[60]

    assert first_sigma_m(30) > 1.5 * first_sigma_m(1)
