"""The stream of satellite fixes: which are news, what history they have, and the verdict."""

import math
from collections import Counter

import numpy as np

from qmag_nav.localization.inputs import GnssFix
from qmag_nav.localization.mixture import GaussianSum
from qmag_nav.localization.models import Waypoint
from qmag_nav.localization.tracking import constants
from qmag_nav.localization.tracking.belief import Belief
from qmag_nav.localization.tracking.blocks.fix_error import (
    FALSE,
    FIX_MODE,
    TRUE,
    follows_fixes,
    leading_account,
)
from qmag_nav.localization.tracking.gnss.accounts import LOG_RANGE, FixUpdate, Outcome, all_true
from qmag_nav.localization.tracking.gnss.subfilter import Subfilter
from qmag_nav.localization.tracking.measurements.stop import Stop
from qmag_nav.localization.tracking.odometry import OdometryPose
from qmag_nav.localization.tracking.steps import Step
from qmag_nav.localization.tracking.summary import Summary

USED, REFUSED = "used", "refused"

_LEAST_INTERVAL_S = 0.45  # faster fixes add nothing but work
_LEAST_SILENCE_S = 3.0
_FRESH_START_S = 30.0  # of silence, after which fixes are judged anew
_CHANGE_PER_S = 0.5  # the odometry may change in a second as in this many resolutions
_WHITE_GAIN, _USUAL_SURPRISE = 0.08, 1 - math.exp(-2)  # the mean of a χ²/2 that is cut at 2
_CERTAIN = 1e9  # odds


class Aiding:
    """`alarms` holds the time at which each began. It outlasts a new start of the tracker."""

    def __init__(self, counts: Counter[str]) -> None:
        self._counts = counts
        self.subfilter: Subfilter | None = None
        self.alarms: list[float] = []
        self._verdict, self._is_outlier = "", False
        self._heard_s, self._interval_s = -math.inf, 0.0
        self._newest: tuple[GnssFix, Waypoint] | None = None  # as it was first heard
        self._far_since_s: float | None = None
        self._history_s = math.inf  # for which the position has been borne out
        self._rests_on: Waypoint | None = None
        self._white = 1.0
        self._had_velocity = True  # at the last fix
        self._is_told = False  # of the position, by the operator
        self.is_trusted: bool | None = None  # by the operator

    @property
    def _silent_s(self) -> float:
        return self._heard_s + max(3 * self._interval_s, _LEAST_SILENCE_S)

    def state(self, time_s: float) -> str:
        """Of the latest fix, while they come."""
        if time_s > self._silent_s:
            return ""
        return REFUSED if self._is_outlier else self._verdict

    def is_alarmed(self, time_s: float) -> bool:
        return self.state(time_s) == self._verdict == REFUSED

    def hidden_m(self, followed: Summary, waypoint: Waypoint) -> float:
        """How far false fixes may have led the position unnoticed. One fix alone may be far off."""
        if not self.subfilter:
            return 0.0
        if self._newest and not self._history_s and self.state(waypoint.time_s):
            return 5 * self._newest[0].sigma_m * math.exp(LOG_RANGE)
        return self.subfilter.hidden_drag_m(followed, waypoint)

    def rest_on(self, waypoint: Waypoint) -> None:
        self._rests_on = waypoint

    def reliance(self, waypoint: Waypoint, resolution_m: float) -> float:
        """The share of the position that rests on the map, and not on a fix or a trusted start."""
        if not self._rests_on:
            return 1.0
        gone = abs(waypoint.path_m - self._rests_on.path_m) / (constants.LAPSE * resolution_m)
        return -math.expm1(-gone * gone)

    def start_again(self, *, is_told: bool) -> None:
        """The position is another now. One that the operator has told outweighs current fixes."""
        self.subfilter = self._rests_on = self._far_since_s = None
        self._is_told, self._history_s = is_told and self._verdict != "", math.inf
        self._verdict = self._verdict if is_told else ""

    def without_fixes(self, belief: Belief) -> Belief:
        """The belief to go on with, when the operator distrusts them."""
        if self.subfilter:
            belief = self.subfilter.belief
        elif follows_fixes(belief.gaussians).any():
            belief.gaussians = _leading(belief.gaussians)
            belief.gaussians[FIX_MODE] = FALSE
            belief.judge()
        self.subfilter = self._rests_on = None
        return belief

    def take(self, belief: Belief, fix: GnssFix, pose: OdometryPose, stop: Stop) -> None:
        waypoint, interval_s = pose.waypoint, pose.waypoint.time_s - self._heard_s
        if self._is_held(fix, waypoint) or interval_s < _LEAST_INTERVAL_S:
            return
        update = FixUpdate(belief.model, fix, pose, interval_s, self._white)
        if not np.isfinite(update.pixel).all():
            self._counts["invalid fixes"] += 1
            return
        is_fresh = interval_s > max(_FRESH_START_S, 3 * self._interval_s)
        if math.isfinite(interval_s):
            self._interval_s = min(interval_s, 2 * self._interval_s or _FRESH_START_S)
        self._heard_s = waypoint.time_s
        if self.is_trusted is False:
            self._refuse(waypoint.time_s)
            return

        has_case = belief.is_proven or self._is_told or self._verdict == REFUSED
        begins_anew = self.is_trusted or not (has_case and belief.summary)
        if not belief.summary:
            belief.start_from(update.begun(), waypoint)
            outcome = Outcome(belief.gaussians, is_far=False, is_outlier=False)
        else:
            belief.predict(waypoint, _CHANGE_PER_S * min(interval_s, 4))
            if not self._had_velocity:
                update.allow_delay(belief.gaussians)
            outcome = self._weighed(belief, update, stop, begins_anew or stop.has_moved, is_fresh)
        self._had_velocity = pose.velocity_mps is not None
        white = self._white * math.exp(_WHITE_GAIN * (min(outcome.surprise, 2) - _USUAL_SURPRISE))
        self._white = min(max(white, constants.FIX_WHITE[0]), constants.FIX_WHITE[1])
        far_since_s = (self._far_since_s or waypoint.time_s) if outcome.is_far else None
        if outcome.is_outlier:
            self._counts["outlying fixes"] += 1
            belief.judge()
        elif outcome.gaussians.weights() @ follows_fixes(outcome.gaussians) > 0.5:
            stop.locate(waypoint.time_s)
            has_left = outcome.is_far and (
                stop.has_moved or self._history_s < constants.FIX_HISTORY_S
            )
            self._follow(belief, outcome.gaussians, fix, begins_anew or has_left)
        else:
            belief.confirm(outcome.gaussians, is_followed=False, proves=False)
            self._refuse(waypoint.time_s)
        self._far_since_s, self._is_outlier = far_since_s, outcome.is_outlier

    def _weighed(
        self, belief: Belief, update: FixUpdate, stop: Stop, yields: bool, is_fresh: bool
    ) -> Outcome:
        """A position that `yields` has no case against the fix."""
        if yields:
            belief.gaussians = all_true(belief.gaussians)
        elif is_fresh or TRUE not in belief.gaussians[FIX_MODE]:
            belief.gaussians = all_true(_leading(belief.gaussians))
        update.loosen(belief.gaussians, stop.reach_m(belief.waypoint.time_s))
        history = (self._history_s / constants.FIX_HISTORY_S) ** 4 if not yields else 0.0
        moved_odds = constants.MOVED_ODDS + 1 / (history + 1 / _CERTAIN)
        outliers = constants.FAR_FIXES * (self._far_since_s is None and not yields)
        return update.applied(belief.gaussians, moved_odds, outliers)

    def _follow(self, belief: Belief, gaussians: GaussianSum, fix: GnssFix, is_new: bool) -> None:
        widest_m = constants.WIDEST_LOCK[False] * belief.model.terrain.resolution_m
        proves = constants.GATE_SIGMAS * fix.sigma_m <= widest_m
        belief.confirm(gaussians, is_followed=True, proves=proves)
        belief.aided_until_s = self._silent_s
        self._history_s += self._interval_s
        if is_new:
            self.subfilter, self._history_s = None, math.inf if self.is_trusted else 0.0
        if belief.is_proven and not self.subfilter:
            self.subfilter = Subfilter(belief)
        self._verdict, self._rests_on = USED, belief.waypoint
        self._is_told, self.is_trusted = False, None

    def cross_check(self, belief: Belief, step: Step) -> Belief:
        """Let the subfilter see a step too. Gives the belief to go on with."""
        if not (subfilter := self.subfilter):
            return belief
        subfilter.absorb(step)
        is_past = self.reliance(step.waypoint, 2 * belief.model.terrain.resolution_m) > 0.9
        if is_past and not self.state(step.waypoint.time_s):  # it has nothing to add
            self.subfilter = None
        elif belief.summary and subfilter.overrules(belief.summary):
            followers = belief.gaussians.take(follows_fixes(belief.gaussians))
            belief, self._rests_on, self._history_s = subfilter.belief, None, math.inf
            self.subfilter = Subfilter(belief)  # in case that the fixes are believed again
            self.subfilter.belief.support = belief.support
            if len(followers):
                followers.set_total(belief.gaussians.log_total() + math.log(constants.FAINT_DOUBT))
                belief.gaussians += followers
            self._refuse(step.waypoint.time_s)
        return belief

    def _is_held(self, fix: GnssFix, waypoint: Waypoint) -> bool:
        """A logger may repeat the last fix through an outage. No receiver does so on the move."""
        first, where = self._newest or (None, waypoint)
        if not first or (first.latitude, first.longitude) != (fix.latitude, fix.longitude):
            self._newest = fix, waypoint
            return False
        is_held = waypoint.path_m - where.path_m > fix.sigma_m / 2
        self._counts["repeated fixes"] += is_held
        return is_held

    def _refuse(self, time_s: float) -> None:
        self._counts["refused fixes"] += 1
        if self._verdict != REFUSED:
            self.alarms.append(self._far_since_s or time_s)
        self._verdict = REFUSED


def _leading(gaussians: GaussianSum) -> GaussianSum:
    found = gaussians.take(leading_account(gaussians))
    found.set_total(gaussians.log_total())
    return found
