"""Every fault ends in an honest status or a wider covariance, and then in recovery."""

import math
from dataclasses import replace

import numpy as np
import pytest
from journeys import START_S, Journey, survey_map

from qmag_nav.fieldmap.field_map import FieldMap
from qmag_nav.geo.frames import displace
from qmag_nav.localization.inputs import FieldReading, OdometrySample
from qmag_nav.localization.tracker import Tracker
from qmag_nav.localization.tracker_settings import TrackerSettings
from qmag_nav.simulation.world import TruePose

MAP = survey_map()
INS = TrackerSettings(odometry="ins")


@pytest.fixture(scope="module")
def journey():
    return Journey.simulate(MAP, 360, rate_hz=1)


def assert_honest_and_recovered(score):
    assert not score.misled.any()
    assert score.locked[-30:].mean() > 0.9
    assert score.error_m[-30:].mean() < 2 * MAP.grid.cell_size_m


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_a_vehicle_on_another_map_never_locks(seed):
    elsewhere = Journey.simulate(survey_map(seed), 250, rate_hz=1, seed=seed)
    for start in (None, elsewhere.guess(100)):
        score = elsewhere.track(MAP, INS, start)
        assert not score.locked.any()
        assert (score.status[100:] == "lost").mean() > 0.5


def test_two_places_that_look_alike_stay_ambiguous():
    half = MAP.anomaly_nt[:, :80]
    grid = MAP.grid.window(slice(0, len(half)), slice(0, 80))
    journey = Journey.simulate(FieldMap(half, grid, altitude_m=MAP.altitude_m), 200, rate_hz=1)
    twins = FieldMap(np.hstack([half, half]), MAP.grid, altitude_m=MAP.altitude_m)
    score = journey.track(twins, INS)
    assert not score.locked.any()
    last = score.estimates[-1]
    assert last.status == "ambiguous"
    assert sum(candidate.probability for candidate in last.candidates[:2]) > 0.95
    assert score.sigma_m[-1] > 500


@pytest.mark.parametrize("wrong_m", [400, 1000, 4000])
def test_a_wrong_guess(journey, wrong_m):
    assert_honest_and_recovered(journey.track(MAP, INS, journey.guess(50, wrong_m)))


@pytest.mark.parametrize("carried_s", [10, 70, 140])
def test_a_kidnapping(journey, carried_s):
    """The vehicle is carried along its route in an instant, and its odometry does not notice."""
    cut, later = 100, slice(100 + carried_s, None)
    here, there = journey.odometry[cut], journey.odometry[cut + carried_s]
    odometry = [
        replace(
            s,
            time_s=s.time_s - carried_s,
            x_m=s.x_m + here.x_m - there.x_m,
            y_m=s.y_m + here.y_m - there.y_m,
        )
        for s in journey.odometry[later]
    ]
    readings = [
        [replace(r, time_s=r.time_s - carried_s) for r in g] for g in journey.readings[later]
    ]
    score = Journey(
        journey.readings[:cut] + readings,
        journey.odometry[:cut] + odometry,
        journey.truth[:cut] + journey.truth[later],
    ).track(MAP, INS)
    assert score.locked[cut - 1]
    assert score.misled.sum() <= 3
    assert not score.misled[cut + 10 :].any()
    assert score.locked[-10:].all()


def test_a_gap_in_the_map(journey):
    rows, cols = MAP.grid.to_pixel(*np.array(journey.truth)[150:185, :2].T)
    anomaly_nt = MAP.anomaly_nt.copy()
    for row, col in zip(rows.astype(int), cols.astype(int), strict=True):
        anomaly_nt[max(row - 6, 0) : row + 7, max(col - 6, 0) : col + 7] = np.nan
    score = journey.track(FieldMap(anomaly_nt, MAP.grid, altitude_m=MAP.altitude_m), INS)
    assert score.sigma_m[185] > 1.3 * score.sigma_m[140]
    assert_honest_and_recovered(score)


def test_leaving_over_the_edge_and_coming_back():
    seconds = np.arange(1000.0)
    east_m = 50 * np.minimum(seconds, 1000 - seconds) - 3500
    north_m = 1500 * np.tanh((seconds - 500) / 100)
    latitude, longitude = displace(*MAP.grid.centre, east_m, north_m)
    fields_nt = MAP.total_at(latitude, longitude, START_S)
    outside = np.isnan(fields_nt)
    fields_nt[outside] = np.nanmean(fields_nt) + 100 * np.sin(seconds[outside] / 5)
    times_s = START_S + seconds
    score = Journey(
        [[FieldReading(t, b)] for t, b in zip(times_s, fields_nt, strict=True)],
        [
            OdometrySample(*row)
            for row in zip(times_s, east_m + seconds, north_m - seconds, strict=True)
        ],
        [TruePose(*place, 0, 0) for place in zip(latitude, longitude, strict=True)],
    ).track(MAP, INS)
    assert score.locked[outside.argmax() - 1]
    assert not score.locked[outside][-100:].any()
    assert_honest_and_recovered(score)


@pytest.mark.parametrize("size_nt", [100, 5000])
def test_spikes(journey, size_nt):
    rng = np.random.default_rng(0)
    spiky = journey.with_fields(
        lambda _, reading: reading.field_nt + size_nt * rng.normal() * (rng.random() < 0.03)
    )
    score = spiky.track(MAP, INS)
    assert not score.misled.any()
    assert score.locked[180:].mean() > 0.85
    assert score.error_m[180:].mean() < 1.5 * journey.track(MAP, INS).error_m[180:].mean()


@pytest.mark.parametrize("death", ["silent", "zero", "frozen", "noise"])
@pytest.mark.parametrize("sensors", [("left",), ("left", "right")])
def test_a_dead_sensor(journey, death, sensors):
    rng, last_nt = np.random.default_rng(0), journey.readings[119][0].field_nt

    def dying(row, reading):
        if reading.sensor_id not in sensors or not 120 <= row < 220:
            return reading.field_nt
        noise_nt = last_nt + rng.normal(0, 300)
        return {"silent": math.nan, "zero": 0.0, "frozen": last_nt, "noise": noise_nt}[death]

    score = journey.with_fields(dying).track(MAP, INS)
    if len(sensors) == 2:
        assert not score.locked[219] or score.sigma_m[219] > 2 * score.sigma_m[119]
    elif death != "noise":
        assert score.locked[130:220].mean() > 0.95
    assert_honest_and_recovered(score)


def test_a_reset_of_the_odometry(journey):
    cut = journey.odometry[150]
    restarted = [
        replace(s, x_m=s.x_m - cut.x_m, y_m=s.y_m - cut.y_m) for s in journey.odometry[150:]
    ]
    tracker = Tracker(MAP, INS)
    broken = replace(journey, odometry=journey.odometry[:150] + restarted)
    score = broken.score(broken.feed(tracker))
    assert tracker.counts["odometry jumps"] == 1
    assert not score.locked[150]
    assert_honest_and_recovered(score)


def test_a_gap_in_the_odometry(journey):
    invalid = [replace(sample, x_m=math.nan) for sample in journey.odometry[150:190]]
    odometry = journey.odometry[:150] + invalid + journey.odometry[190:]
    score = replace(journey, odometry=odometry).track(MAP, INS)
    assert not score.locked[150:190].any()
    assert_honest_and_recovered(score)


def test_the_may_2024_storm(real_data):
    record = np.genfromtxt(
        real_data / "observatory/wic_storm_F_1s.csv.gz", delimiter=",", skip_header=1
    )
    record = record[np.isfinite(record[:, 1])]
    storm_nt = record[:, 1] - np.median(record[:86_400, 1])
    wildest = np.abs(storm_nt[300:] - storm_nt[:-300]).argmax() - 300
    assert np.ptp(storm_nt[wildest : wildest + 900]) > 100
    journey = Journey.simulate(MAP, 900, rate_hz=1)
    score = journey.with_fields(lambda row, r: r.field_nt + storm_nt[wildest + row]).track(MAP, INS)
    assert_honest_and_recovered(score)
