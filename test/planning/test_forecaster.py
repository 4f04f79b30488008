import math

import numpy as np
import pytest
from journeys import START_S, Journey
from route_maps import ground, line

from qmag_nav import FieldMap, InputError, InputWarning, Tracker, TrackerSettings
from qmag_nav.fieldmap.grid import Grid
from qmag_nav.geo.frames import offset_m
from qmag_nav.localization.tracking import constants
from qmag_nav.planning.forecaster import Forecaster
from qmag_nav.planning.vehicle import Vehicle
from qmag_nav.planning.waypoints import Waypoints
from qmag_nav.simulation.world import SimulationSettings, World

ACROSS = line((-4.5, 0), (4.5, 0))
ZIGZAG = line((-4.5, -4), (4.5, -2), (-4.5, 1), (4.5, 4))
MAP = ground()


def foretell(route=ACROSS, field_map=MAP, settings=None, **vehicle):
    return Forecaster(field_map, Vehicle(60, **vehicle), settings).along(route)


def test_an_ins_alone_drifts_as_the_integral_of_a_gauss_markov_error():
    settings = TrackerSettings(velocity_error_mps=3, drift_time_s=100)
    forecast = foretell(ZIGZAG, settings=settings, start_sigma_m=40)
    ratio = forecast.along_m / 60 / 100
    axis_m2 = 40**2 + 2 * (3 * 100) ** 2 * (ratio - 1 + np.exp(-ratio))
    assert forecast.unaided_error_m == pytest.approx(np.sqrt(2 * axis_m2), rel=0.02)


def test_wheels_of_unknown_heading_end_anywhere_on_a_circle():
    forecast = foretell(odometry="gyro-wheel", start_sigma_m=0)
    assert forecast.unaided_error_m[-1] == pytest.approx(math.sqrt(2) * 9000, rel=0.01)


def test_ridges_fix_the_position_across_them_alone():
    profile_nt = np.broadcast_to(MAP.anomaly_nt[100], MAP.grid.shape)
    level = Grid("local", MAP.grid.transform, MAP.grid.shape)  # with no slope from the core field
    route = line((-4.5, 0), (4.5, 0), centre=(0, 0))
    forecast = foretell(route, FieldMap(profile_nt, level), odometry="ins")
    assert forecast.error_m[-1] == pytest.approx(forecast.unaided_error_m[-1] / 2**0.5, rel=0.05)
    assert math.isinf(forecast.cold_start_m)


def test_a_blank_map_gives_dead_reckoning_and_no_lock():
    forecast = foretell(field_map=ground(lambda east, north: 0))
    assert forecast.error_m == pytest.approx(forecast.unaided_error_m, rel=0.01)
    assert math.isinf(forecast.first_lock_m) and math.isinf(forecast.cold_start_m)
    assert forecast.locked_share == 0 and forecast.lapses == []


@pytest.mark.parametrize(
    "worse",
    [
        {"odometry": "poor-ins"},
        {"noise_nt": 60},
        {"bias": "restless"},
        {"rate_hz": 0.1},
        {"altitude_m": 900},
        {"settings": TrackerSettings(map_error_scale=3)},
    ],
    ids=lambda worse: next(iter(worse)),
)
def test_what_is_worse_for_the_tracker_is_foretold_worse(worse):
    assert foretell(**worse).rms_error_m > 1.1 * foretell().rms_error_m


def test_the_less_is_known_of_the_start_the_later_the_lock():
    sure, vague = (foretell(ZIGZAG, start_sigma_m=sigma_m) for sigma_m in (10, 1000))
    assert sure.first_lock_m < vague.first_lock_m < vague.cold_start_m == sure.cold_start_m
    assert vague.cold_start_m < ZIGZAG.length_m
    assert vague.rms_error_m == pytest.approx(sure.rms_error_m, rel=0.1)


def test_a_lock_outlasts_a_short_gap_and_lapses_in_a_long_one():
    def gap(width_km):
        return foretell(
            field_map=ground(lambda x, y: np.where(abs(x - 1) < width_km / 2, np.nan, 1))
        )

    short, long = gap(0.4), gap(3)
    assert short.lapses == [] and len(short.gaps) == 1
    assert long.gaps[0][:2] == pytest.approx((4000, 7000), abs=200)
    (lapse,) = long.lapses
    assert lapse.cause == "gap" and 4200 < lapse.start_m < 6000 and lapse.end_m > 7000
    assert long.along_m[long.error_m[20:].argmax() + 20] == pytest.approx(7000, abs=400)


def test_a_lock_lapses_over_flat_ground():
    flat = ground(lambda east, north: np.clip(1 - 2 * north, 0, 1))
    lapse = foretell(ZIGZAG, flat, odometry="poor-ins", noise_nt=5).lapses[-1]
    assert lapse.cause == "flat ground" and lapse.start_m > 17_000
    assert lapse.end_m == pytest.approx(ZIGZAG.length_m)


def test_a_survey_that_may_be_out_of_place_locks_as_soon(monkeypatch):
    usual = foretell()
    monkeypatch.setattr(constants, "LASTING_REGISTRATION", ((0, 1), (1.6, 1.6)))
    doubted = foretell()
    assert doubted.first_lock_m == usual.first_lock_m < ACROSS.length_m
    assert doubted.rms_error_m > 2 * usual.rms_error_m


def test_laps_of_the_same_ground_prove_nothing():
    assert math.isinf(foretell(line(*[(0, 0), (0.3, 0), (0.3, 0.3), (0, 0.3)] * 20)).cold_start_m)


def test_a_files_heights_count_only_above_the_map():
    forecaster = Forecaster(MAP, Vehicle(60))

    def at(altitude_m):
        return forecaster.along(
            Waypoints(ACROSS.latitude, ACROSS.longitude, altitude_m)
        ).rms_error_m

    assert at(0) == at(math.nan) < at([300, 500]) < at(600)
    assert at(600) == foretell(altitude_m=600).rms_error_m


def test_an_altitude_that_cannot_count_is_warned_of():
    with pytest.warns(InputWarning, match="--map-altitude-m"):
        foretell(field_map=FieldMap(MAP.anomaly_nt, MAP.grid), altitude_m=3000)


@pytest.mark.parametrize("centre", [(-17, 180), (80, -100)])
def test_the_same_ground_elsewhere_gives_the_same_forecast(centre):
    moved = foretell(line((-4.5, 0), (4.5, 0), centre=centre), ground(centre=centre))
    assert moved.rms_error_m == pytest.approx(foretell().rms_error_m, rel=0.03)


def test_the_same_ground_on_a_grid_in_degrees_gives_much_the_same():
    grid = Grid("EPSG:4326", (8e-4, 0, 7.94, 0, -4e-4, 47.04), (200, 150))
    other = FieldMap(MAP.anomaly_at(*grid.to_geodetic(*np.indices(grid.shape))), grid)
    route = line((-4, -3), (4, 0), (-4, 3))
    assert foretell(route, other).rms_error_m == pytest.approx(foretell(route).rms_error_m, rel=0.2)


def test_the_tracker_does_about_as_foretold():
    errors_m, locks_m = [], []
    for seed in range(2):
        world = World(MAP, SimulationSettings(seed=seed), START_S, ZIGZAG)
        journey = Journey.through(world, START_S + np.arange(0, ZIGZAG.length_m / 60, 1.5))
        track = journey.feed(Tracker(MAP, start=journey.guess(100, 70, -70)))
        found = np.array([(one.latitude, one.longitude) for one in track])
        error_m = np.hypot(*offset_m(*np.transpose(journey.truth)[:2], *found.T))
        errors_m.append(error_m[len(error_m) // 2 :])
        locks_m.append(90 * [one.status for one in track].index("locked"))
    map_error_nt = world.map_error_rms_nt
    forecast = Forecaster(MAP, Vehicle(60), map_error_nt=map_error_nt).along(ZIGZAG)
    assert 0.7 < forecast.rms_error_m / np.sqrt(np.mean(np.square(errors_m))) < 2.5
    assert 0.5 < forecast.first_lock_m / np.median(locks_m) < 3


@pytest.mark.parametrize(
    ("route", "words"),
    [
        (line((20, 0), (30, 0)), "off the map, which covers 46.9"),
        (Waypoints(ACROSS.longitude, ACROSS.latitude), "swapped"),
        (line((0, 0), (9000, 0)), "too long"),
    ],
)
def test_a_route_that_cannot_be_judged_is_refused(route, words):
    with pytest.raises(InputError, match=words):
        foretell(route)


def test_a_route_shorter_than_a_step_keeps_the_starts_error():
    forecast = foretell(line((0, 0), (0.001, 0)), start_sigma_m=100)
    assert forecast.rms_error_m == pytest.approx(100 * math.sqrt(2), rel=0.1)
