"""A follower's own localizer, fed the shared poses of a leader that is right."""

import functools
import math
from dataclasses import replace

import numpy as np
import pytest
from recordings.journeys import START_S, journey, small_map

from qmag_nav.geo.frames import displace, offset_m
from qmag_nav.localization.estimate import Estimate, Status
from qmag_nav.localization.inputs import FieldReading, GnssFix
from qmag_nav.localization.tracker import Tracker
from qmag_nav.localization.tracker_settings import TrackerSettings
from qmag_nav.pipeline.corrections import Corrections
from qmag_nav.pipeline.stages import Pipeline, ReadingMerger

STEP_S, DELAY_S = 0.25, 0.5


@functools.cache
def world():
    return journey(scenario="formation").followers["four"].world


def shared(time_s, east_m=0.0):
    *place, _, yaw_rad = world().pose(time_s)
    place = map(float, displace(*place, east_m, 0.0))
    return Estimate(
        time_s, Status.LOCKED, *place, 25 * np.eye(2), 300, yaw_rad, 1e-4, protection_m=60
    )


def fly(duration_s, leader, *, first_reading_s=0.0, more=lambda _: (), **settings):
    """`leader` gives the shared pose of a time, which comes late, or None. Answers are by time."""
    pipeline = Pipeline(
        Tracker(small_map(), TrackerSettings(**settings)), ReadingMerger(0), Corrections()
    )
    answers = []
    for now_s in np.arange(0, duration_s, STEP_S).tolist():
        time_s = START_S + now_s
        items = [world().odometry(time_s), *more(now_s)]
        if now_s >= first_reading_s:
            items.append([FieldReading(time_s, float(world().field_nt(time_s)), 1.0)])
        if now_s >= DELAY_S:
            items += filter(None, [leader(now_s - DELAY_S)])
        for item in items:
            pipeline.add(item, now_s)
            answers += pipeline.update(now_s)
    assert np.all(np.diff([one.time_s for one in answers]) > 0)
    return {one.time_s - START_S: one for one in answers}, pipeline


def until(end_s):
    return lambda now_s: shared(START_S + now_s) if now_s <= end_s else None


def error_m(one):
    return math.hypot(*offset_m(one.latitude, one.longitude, *world().place(one.time_s)))


def test_it_follows_goes_on_alone_with_no_gap_and_follows_again():
    answers, pipeline = fly(30, lambda t: None if 5 < t < 25 else shared(START_S + t))
    assert set(np.arange(1, 29, STEP_S)) <= set(answers) and not +pipeline.counts
    assert all(one.status is Status.LOCKED for t, one in answers.items() if t >= 1)
    assert answers[5].protection_m == answers[28].protection_m == 60
    assert answers[5.25].protection_m >= 60 and error_m(answers[5.25]) < 2
    assert all(error_m(one) < one.protection_m for t, one in answers.items() if t >= 1)
    assert pipeline.handover.state == "followed"


def test_what_it_read_before_the_last_shared_pose_is_not_counted_again():
    with_all, pipeline = fly(20, until(10))
    with_none, _ = fly(20, lambda t: until(10)(t) if t >= 9 else None, first_reading_s=10.25)
    for time_s in (10.25, 19):
        assert error_m(with_all[time_s]) == pytest.approx(error_m(with_none[time_s]))
        assert with_all[time_s].covariance_en_m2 == pytest.approx(
            with_none[time_s].covariance_en_m2
        )
    assert pipeline.handover.state == "lost"


def test_a_shared_pose_replaces_a_lock_of_its_own_at_the_shared_stamp():
    def fixes(now_s):
        return [GnssFix(START_S + now_s + 0.1, *world().place(START_S + now_s + 0.1), 1.0)] * (
            now_s < 4
        )

    answers, _ = fly(9, lambda t: shared(START_S + t, 20) if 3 < t <= 4 else None, more=fixes)
    assert answers[2].status is Status.LOCKED and error_m(answers[2]) < 3
    assert error_m(answers[4.25]) == pytest.approx(20, abs=1) and answers[4.25].protection_m >= 60


@pytest.mark.parametrize(
    ("word", "is_kept"),
    [
        ({"status": Status.LOST}, False),
        ({"status": Status.AMBIGUOUS}, False),
        ({"status": Status.AMBIGUOUS, "protection_m": 99.0}, True),
        ({"status": Status.SEARCHING}, True),
    ],
)
def test_a_lock_that_the_leader_takes_back_is_only_a_guess(word, is_kept):
    answers, _ = fly(5, lambda t: until(2)(t) or Estimate(START_S + t, **word))
    assert (answers[3].status is Status.LOCKED) == is_kept and error_m(answers[3]) < 20


def test_neither_an_unlocked_pose_nor_one_on_another_clock_starts_it():
    unlocked, _ = fly(3, lambda t: replace(shared(START_S + t), status=Status.AMBIGUOUS))
    ahead, pipeline = fly(3, lambda t: shared(START_S + t + 5))
    assert {one.status for one in (*unlocked.values(), *ahead.values())} == {Status.SEARCHING}
    assert "formation.late_s" in [*pipeline.counts][0]


def test_its_own_alert_limit_applies_to_the_shared_pose():
    answers, _ = fly(3, until(3), alert_limit_m=50)
    assert (answers[2].status, answers[2].protection_m) == (Status.AMBIGUOUS, 60)
