"""The tracker with a vehicle's terms among its states."""

import json
from dataclasses import replace

import numpy as np
import pytest
from journeys import START_S, Journey, survey_map
from scipy.stats import multivariate_normal

from qmag_nav.compensation.learning.lesson import Lesson
from qmag_nav.geo.frames import displace, offset_m
from qmag_nav.localization.inputs import (
    FieldReading,
    GnssFix,
    OdometrySample,
    StartGuess,
    VehicleTerms,
)
from qmag_nav.localization.mixture import GaussianSum, Layout
from qmag_nav.localization.tracker import Tracker
from qmag_nav.localization.tracking.blocks.learning import LearntTerms
from qmag_nav.localization.tracking.blocks.terms import TERMS
from qmag_nav.localization.tracking.steps import Step, Trace

MAP = survey_map()
TERMS_NT = np.array([230.0, -170.0])
TURN_S = 100
STATES = 15  # before the terms


def test_a_lesson_reaches_a_gaussian_as_a_kalman_update():
    rng = np.random.default_rng(0)
    root, rows, values = rng.normal(size=(STATES + 3,) * 2), rng.normal(size=(3, 3)), np.ones(3)
    before, one = 30 * root @ root.T, GaussianSum.zeros(Layout({"others": STATES, TERMS: 3}), 2)
    one.covariance[:], one.mean[:] = before, np.outer([0, 1], np.ones(STATES + 3))
    terms = LearntTerms(VehicleTerms(np.zeros(3), before[STATES:, STATES:]))
    terms.hear([FieldReading(0, 0, lesson=Lesson.of_rows(rows, values))])
    density = terms.update(
        one, terms.with_news(Step(None, (Trace.on_the_spot(0, np.zeros((1, 1))),)))
    )

    slope = np.hstack([np.zeros((3, STATES)), rows])
    joint = slope @ before @ slope.T + np.eye(3)
    gain = before @ slope.T @ np.linalg.inv(joint)
    assert one.mean[0] == pytest.approx(gain @ values)
    assert one.covariance[1] == pytest.approx(before - gain @ slope @ before)
    usual, other = multivariate_normal(values, joint).logpdf([np.zeros(3), rows.sum(axis=1)])
    assert density == pytest.approx([0, other - usual], abs=1e-9)


def corner(doubt_nt=300.0, *, has_gnss=False, seconds=170, **options):
    """East, then north, with a field that follows the heading and no wobble to show it.

    Gives the tracker, and the errors, σ and locks of each second.
    """
    time_s = np.arange(seconds)
    way = np.exp(1j * np.interp(time_s, (TURN_S, TURN_S + 6), (0, np.pi / 2)))
    path_m = np.cumsum(60 * way) - (3300 + 2500j)
    latitude, longitude = displace(*MAP.grid.centre, path_m.real, path_m.imag)
    rows = np.column_stack([way.real, way.imag])
    field_nt = MAP.total_at(latitude, longitude, START_S) + rows @ TERMS_NT
    field_nt += np.random.default_rng(0).normal(0, 1, seconds)
    terms = VehicleTerms(TERMS_NT * (doubt_nt < 10), doubt_nt**2 * np.eye(2))
    start = StartGuess(latitude[0], longitude[0], 30.0, trusted=True)
    tracker, estimates = Tracker(MAP, start=start, terms=terms, **options), []
    for at, now_s in enumerate(START_S + time_s):
        tracker.add_odometry(OdometrySample(now_s, path_m[at].real + at, path_m[at].imag - at))
        if has_gnss:
            tracker.add_fix(GnssFix(now_s, latitude[at], longitude[at], 3.0))
        tracker.add_reading(FieldReading(now_s, field_nt[at], 1.0, regressors=tuple(rows[at])))
        estimates += tracker.update()
    if options:
        estimates = tracker.smoothed()
    places = np.array([(one.latitude, one.longitude) for one in estimates]).T
    sigma_m = np.sqrt([np.trace(one.covariance_en_m2) for one in estimates])
    locked = np.array([one.status == "locked" for one in estimates])
    return tracker, np.hypot(*offset_m(latitude, longitude, *places)), sigma_m, locked


def test_the_first_turn_widens_the_covariance_and_does_not_move_the_lock():
    (tracker, error_m, sigma_m, locked), known = corner(), corner(1.0)
    after = slice(TURN_S, TURN_S + 25)
    assert locked[TURN_S - 10 :].all() and np.all(error_m < 2.5 * sigma_m)
    assert error_m[after].max() < error_m[TURN_S - 1] + 25
    assert (sigma_m / known[2])[after].max() > 1.1 * (sigma_m / known[2])[TURN_S - 1]
    terms, turned = tracker.terms(), np.array([-1, 1])
    assert turned @ terms.mean == pytest.approx(turned @ TERMS_NT, abs=10)


def test_a_heading_never_flown_stays_unknown_and_gnss_teaches_the_others_sooner():
    assert corner(seconds=60)[0].terms().covariance[1, 1] > 290**2
    turned = np.array([-1, 1])
    alone, aided = (corner(has_gnss=one, seconds=TURN_S + 15)[0].terms() for one in (False, True))
    assert turned @ aided.covariance @ turned < 0.8 * turned @ alone.covariance @ turned


def test_the_backward_pass_and_a_restart_carry_the_terms():
    tracker, error_m, sigma_m, locked = corner(keep_history=True)
    assert locked.all() and np.all(error_m < 2.5 * sigma_m) and error_m.mean() < 25
    again = Tracker(MAP, terms=tracker.terms())
    state = json.loads(json.dumps(tracker.saved_state()))
    again.resume(state)
    again.add_odometry(OdometrySample(*state["odometry"][:3]))
    assert again.latest().latitude == pytest.approx(tracker.latest().latitude, abs=2e-4)
    before = tracker.terms()
    tracker.reset()
    assert tracker.terms().mean == pytest.approx(before.mean)


def test_odds_won_before_the_terms_proved_wrong_do_not_count():
    journey = Journey.simulate(MAP, 120, rate_hz=1)

    def first_lock(upset_row):
        upset = Lesson.of_change(np.full((1, 1), 1000.0**2))
        readings = [
            [replace(one[0], regressors=(1.0,), lesson=upset if row == upset_row else None)]
            for row, one in enumerate(journey.readings)
        ]
        tracker = Tracker(MAP, start=journey.guess(100), terms=VehicleTerms(np.zeros(1), np.eye(1)))
        locked = journey.score(replace(journey, readings=readings).feed(tracker)).locked
        assert locked[-1]
        return locked.argmax()

    usual = first_lock(None)
    assert first_lock(usual - 1) > usual + 40  # a new search needs 14 steps
