"""The protection level, the alert limit, named grades, and ground that is passed again."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from journeys import START_S, Journey, survey_map
from scipy import ndimage
from scipy.stats import ncx2

from qmag_nav import (
    FieldMap,
    FieldReading,
    InputError,
    OdometrySample,
    StartGuess,
    Tracker,
    TrackerSettings,
)
from qmag_nav.geo.frames import displace
from qmag_nav.localization.estimate import INTEGRITY_RISK
from qmag_nav.localization.tracking import constants
from qmag_nav.localization.tracking.acquisition.evidence import Ground
from qmag_nav.localization.tracking.integrity.monitor import Monitor
from qmag_nav.localization.tracking.integrity.protection import radius_at_risk

MAP = survey_map()


def levels_m(score):
    return np.array([one.protection_m for one in score.estimates])


def test_the_radius_of_one_gaussian_is_rayleighs():
    radius = radius_at_risk(np.ones(1), np.zeros(1), np.full(1, 3.0))
    assert np.exp(-0.5 * (radius / 3) ** 2) == pytest.approx(INTEGRITY_RISK)


@given(seed=st.integers(0, 1000), count=st.integers(1, 200))
def test_the_radius_holds_all_but_the_risk_of_any_mixture(seed, count):
    rng = np.random.default_rng(seed)
    weights = np.exp(rng.normal(0, 4, count))
    weights, distances, sigmas = weights / weights.sum(), *np.exp(rng.normal(0, 1, (2, count)))
    radius = radius_at_risk(weights, distances, sigmas)

    def outside(radius):
        return weights @ ncx2.sf((radius / sigmas) ** 2, 2, (distances / sigmas) ** 2)

    assert outside(radius) <= INTEGRITY_RISK < outside(radius / 1.5)


@pytest.fixture(scope="module")
def journey():
    return Journey.simulate(MAP, 200, rate_hz=1, seed=2)


def test_a_lock_has_a_level_that_holds_and_the_alert_limit_only_withdraws_it(journey):
    start = journey.guess(100, 60, -40)
    free = journey.track(MAP, start=start)
    level_m = levels_m(free)
    assert (np.isfinite(level_m) == free.locked).all() and free.locked[100:].all()
    assert (free.error_m < level_m)[free.locked].all()

    limit_m = float(np.nanmedian(level_m))
    limited = journey.track(MAP, TrackerSettings(alert_limit_m=limit_m), start)
    assert (limited.locked == (level_m <= limit_m)).all()
    assert (limited.status[free.locked & ~limited.locked] == "ambiguous").all()
    np.testing.assert_array_equal(limited.error_m, free.error_m)
    np.testing.assert_array_equal(levels_m(limited), level_m)


def test_the_smoothed_track_has_its_level_too(journey):
    tracker = Tracker(MAP, keep_history=True)
    journey.feed(tracker)
    score = journey.score(tracker.smoothed())
    assert score.locked.mean() > 0.9 and (score.error_m < levels_m(score))[score.locked].all()


def test_the_monitor_leaves_the_posterior_as_it_is(journey, monkeypatch):
    calls = []
    for name in ("lock", "doubt"):

        def watched(self, gaussians, *arguments, method=getattr(Monitor, name), **options):  # noqa: B008
            before = gaussians.table.copy()
            found = method(self, gaussians, *arguments, **options)
            calls.append((method.__name__, np.array_equal(before, gaussians.table)))
            return found

        monkeypatch.setattr(Monitor, name, watched)
    journey.part(0, 100).track(MAP)
    assert set(calls) == {("lock", True), ("doubt", True)}


def coasting_sigma_m(speed_mps, seconds=60, **settings):
    """From a trusted start, with no readings."""
    start = StartGuess(*MAP.grid.centre, 0.1, trusted=True)
    tracker = Tracker(MAP, TrackerSettings(**settings), start=start)
    for second in range(seconds + 1):
        tracker.add_odometry(OdometrySample(START_S + second, 0.0, speed_mps * second))
        tracker.add_reading(FieldReading(START_S + second, np.nan))
        (estimate,) = tracker.update()
    return np.sqrt(estimate.covariance_en_m2[0, 0])


@pytest.mark.parametrize(("grade", "error_mps"), [("navigation", 0.4), ("tactical", 9.5)])
def test_an_ins_drifts_by_its_grade_at_any_speed(grade, error_mps, monkeypatch):
    monkeypatch.setattr(constants, "GRADE_CHANGES", (0.0, 0.0))  # one that never fails
    for speed_mps in (2, 50):
        sigma_m = coasting_sigma_m(speed_mps, odometry_grade=grade)
        assert sigma_m == pytest.approx(60 * error_mps, rel=0.05)
    stated_m = coasting_sigma_m(2, odometry_grade=grade, velocity_error_mps=1.5)
    assert stated_m == pytest.approx(90, rel=0.05)


def test_a_grade_that_is_named_wrongly_gives_way():
    poor = Journey.simulate(MAP, 220, rate_hz=1, seed=0, drift_fraction=0.1)
    score = poor.track(MAP, TrackerSettings(odometry_grade="navigation"), poor.guess(100))
    assert score.locked[-30:].all() and not score.misled.any()


def test_a_grade_that_contradicts_the_kind_of_odometry_is_refused():
    with pytest.raises(InputError, match="contradicts"):
        TrackerSettings(odometry="wheel", odometry_grade="tactical")


def path_over(world, path_m, odometry_m, step_s):
    latitude, longitude = displace(*MAP.grid.centre, path_m.real, path_m.imag)
    times_s = START_S + step_s * np.arange(len(path_m))
    fields_nt = world.total_at(latitude, longitude, START_S)
    return Journey(
        [[FieldReading(*one)] for one in zip(times_s, fields_nt, strict=True)],
        [OdometrySample(t, z.real, z.imag) for t, z in zip(times_s, odometry_m, strict=True)],
        list(zip(latitude, longitude, strict=True)),
    )


def flawed(seed, size_nt):
    error = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=MAP.grid.shape), 2)
    return FieldMap(
        MAP.anomaly_nt + size_nt * error / error.std(), MAP.grid, altitude_m=MAP.altitude_m
    )


@pytest.mark.parametrize("seed", [0, 1])
def test_more_laps_over_one_flaw_do_not_narrow_the_ellipse(seed):
    """With exact odometry that is named as such, nothing is forgotten."""
    path_m = 400 * np.exp(2j * np.pi * np.arange(50 * 12) / 50)
    journey = path_over(flawed(seed, 10), path_m, path_m, 1.0)
    settings = TrackerSettings(odometry_grade="navigation", velocity_error_mps=0.001)
    score = journey.track(MAP, settings, replace(journey.guess(60), trusted=True))
    assert score.sigma_m[-1] > 0.8 * score.sigma_m[50:100].min() and score.nees.max() < 14


def test_ground_is_new_once_and_news_again_as_it_is_forgotten():
    lap_m = 10 * np.exp(2j * np.pi * np.arange(60) / 60)
    for growth, news in ((1.0, 0.0), (1.2, 1.0)):
        ground = Ground(1.0)
        first, second = (
            [ground.read(z, z, growth) for z in lap] for lap in (lap_m, lap_m * np.exp(0.05j))
        )
        assert np.array(first[:-2]) == pytest.approx(1.0, abs=1e-3)
        assert np.mean(second, axis=0) == pytest.approx((0.0, news), abs=0.02)


def test_a_slow_boat_finds_the_current():
    seconds, current_mps = 20 * np.arange(130), 0.8j
    journey = path_over(MAP, -2500 - 1000j + (2 + current_mps) * seconds, 2.0 * seconds + 0j, 20.0)
    tracker = Tracker(MAP, TrackerSettings(odometry_grade="water-log"), start=journey.guess(50))
    score = journey.score(journey.feed(tracker))
    assert score.locked[-40:].all() and not score.misled.any()
    assert tracker.state("wind or current")[0] == pytest.approx((0, 0.8), abs=0.2)


def test_the_ellipse_does_not_shrink_as_a_lock_is_lost(journey):
    blind = [[replace(one, field_nt=np.nan) for one in row] for row in journey.readings[120:]]
    journey = replace(journey, readings=journey.readings[:120] + blind)
    score = journey.track(MAP, start=journey.guess(100))
    last = np.flatnonzero(score.locked)[-1]
    assert 120 < last < 190 and (np.diff(score.sigma_m[last:]) > 0).all()
