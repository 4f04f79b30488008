"""Satellite fixes: followed while the odometry and the field bear them out, and else refused.

A jump shows against the odometry at once. A slow drag passes for a drift, so a solution-separation
subfilter goes by the field alone, and takes over if the two part.
"""

import math
from collections import Counter
from typing import NamedTuple

import numpy as np

from qmag_nav.arrays import Array
from qmag_nav.localization.estimate import Status
from qmag_nav.localization.inputs import GnssFix, StartGuess
from qmag_nav.localization.mixture import GaussianSum
from qmag_nav.localization.models import Waypoint
from qmag_nav.localization.tracking import constants
from qmag_nav.localization.tracking.acquisition.seeding import from_guess
from qmag_nav.localization.tracking.belief import Belief
from qmag_nav.localization.tracking.odometry import OdometryPose
from qmag_nav.localization.tracking.state_space import POSITION
from qmag_nav.localization.tracking.steps import Step
from qmag_nav.localization.tracking.summary import PIXEL, Summary
from qmag_nav.localization.tracking.terrain import Terrain

USED, REFUSED = "used", "refused"

_LEAST_INTERVAL_S = 0.45  # faster fixes add nothing but work
_LEAST_SILENCE_S = 3.0
_FRESH_START_S = 30.0  # of silence, after which fixes are judged anew
_CHANGE_PER_S = 0.5  # the odometry may change in a second as in this many resolutions


class Place(NamedTuple):
    pixel: Array
    covariance: Array

    @classmethod
    def of(cls, terrain: Terrain, latitude: float, longitude: float, sigma_m: float) -> "Place":
        pixel = np.array(terrain.grid.to_pixel(latitude, longitude), dtype=float)
        jacobian = terrain.pixels_per_metre(np.nan_to_num(pixel))
        return cls(pixel, sigma_m**2 * jacobian @ jacobian.T)

    def sigmas_from(self, summary: Summary) -> float:
        apart = self.pixel - summary.mean[PIXEL]
        joint = self.covariance + summary.covariance[PIXEL, PIXEL]
        return math.sqrt(apart @ np.linalg.solve(joint, apart))


class Aiding:
    """`alarms` holds the time at which each began."""

    def __init__(self, counts: Counter[str]) -> None:
        self._counts = counts
        self._subfilter: Belief | None = None
        self._last: tuple[Place, Waypoint] | None = None
        self._interval_s = 0.0
        self._rests_on: tuple[float, Waypoint] | None = None  # the last fix used: its σ, and where
        self._refused_offset: Array | None = None  # of the fixes when the alarm began, in cells
        self._may_return = False
        self.alarms: list[float] = []

    def state(self, time_s: float) -> str:
        silence_s = max(3 * self._interval_s, _LEAST_SILENCE_S)
        if not self._last or time_s - self._last[1].time_s > silence_s:
            return ""
        return USED if self._refused_offset is None else REFUSED

    def rest_on(self, sigma_m: float, waypoint: Waypoint) -> None:
        self._rests_on = sigma_m, waypoint

    def reliance(self, waypoint: Waypoint, resolution_m: float) -> tuple[float, float]:
        """The share of the position that rests on the map, and the variance of the last fix."""
        if not self._rests_on:
            return 1.0, 0.0
        sigma_m, where = self._rests_on
        gone = abs(waypoint.path_m - where.path_m) / (constants.LAPSE * resolution_m)
        return -math.expm1(-gone * gone), sigma_m**2

    def forget_subfilter(self) -> None:
        self._subfilter = None

    def take(self, belief: Belief, fix: GnssFix, pose: OdometryPose) -> None:
        waypoint, last = pose.waypoint, self._last
        interval_s = waypoint.time_s - last[1].time_s if last else math.inf
        place = Place.of(belief.model.terrain, fix.latitude, fix.longitude, fix.sigma_m)
        if interval_s < _LEAST_INTERVAL_S:
            return
        if not np.isfinite(place.pixel).all():
            self._counts["invalid fixes"] += 1
            return
        self._last = place, waypoint
        self._interval_s = min(interval_s, 2 * self._interval_s or _FRESH_START_S) if last else 0.0
        guess = StartGuess(fix.latitude, fix.longitude, fix.sigma_m, trusted=True)
        proves = (
            constants.GATE_SIGMAS * fix.sigma_m
            <= constants.WIDEST_LOCK[False] * belief.model.terrain.resolution_m
        )

        if last and self._refused_offset is not None and not self._returns(belief, place, last):
            self._refuse(belief, guess, pose)
            return
        self._refused_offset = None
        if belief.summary:
            belief.predict(waypoint, _CHANGE_PER_S * min(interval_s, 4))
        if belief.summary and _chance(belief.gaussians, place) > constants.FIX_FALSE_ALARM:
            shared = max(1.0, constants.FIX_CORRELATION_S / interval_s)
            innovation = place.pixel - belief.gaussians.mean_of(POSITION)
            H, R = {POSITION: np.eye(2)}, place.covariance * shared
            density = belief.gaussians.update_vector(innovation, H, R)
            belief.confirm(density, proves=proves)
        elif belief.summary and belief.monitor.last_lock:
            belief.judge()
            self._raise_alarm(place.pixel - belief.summary.mean[PIXEL], waypoint)
            self._refuse(belief, guess, pose)
            return
        else:  # nothing proven speaks against it
            belief.start_from(from_guess(belief.model, guess, pose), waypoint, proven=proves)
        self.rest_on(fix.sigma_m, waypoint)
        if proves and self._subfilter is None:
            self._subfilter = Belief(belief.model, belief.acquisition.search, waypoint)
            self._subfilter.start_from(belief.gaussians, waypoint, proven=True)

    def cross_check(self, belief: Belief, step: Step) -> Belief:
        """Let the subfilter see a step too. Gives the belief to go on with."""
        subfilter, terrain = self._subfilter, belief.model.terrain
        if subfilter is None:
            return belief
        subfilter.absorb(step)
        by_field, _ = self.reliance(step.waypoint, 2 * terrain.resolution_m)
        if by_field > 0.9 or subfilter.unchecked > 2 * constants.LAPSE:  # it has nothing to add
            self._subfilter = None
        elif _is_borne_out(subfilter) and subfilter.summary and belief.summary:
            followed, found = belief.summary, subfilter.summary
            floor = (constants.DRAG_FLOOR * terrain.resolution_cells) ** 2
            covariance = followed.covariance[PIXEL, PIXEL] + floor * np.eye(2)
            if Place(followed.mean[PIXEL], covariance).sigmas_from(found) > constants.APART_SIGMAS:
                self._raise_alarm(followed.mean[PIXEL] - found.mean[PIXEL], step.waypoint)
                self._subfilter = self._rests_on = None
                return subfilter
        return belief

    def _raise_alarm(self, offset: Array, waypoint: Waypoint) -> None:
        self._refused_offset, self._may_return = offset, False
        self.alarms.append(waypoint.time_s)

    def _returns(self, belief: Belief, place: Place, last: tuple[Place, Waypoint]) -> bool:
        """Whether fixes may be followed again. That our own σ has grown to hide them is no reason.

        They must agree, and must have paused, jumped again or clearly lost their offset.
        """
        assert self._last and self._refused_offset is not None
        if belief.summary is None:
            return False
        before, now = (belief.summary.at(belief.model, at) for at in (last[1], self._last[1]))
        jump = (place.pixel - now.mean[PIXEL]) - (last[0].pixel - before.mean[PIXEL])
        self._may_return |= bool(np.hypot(*jump) > np.hypot(*self._refused_offset) / 2)
        self._may_return |= self._last[1].time_s - last[1].time_s > max(
            _FRESH_START_S, 3 * self._interval_s
        )
        still_off = place._replace(pixel=place.pixel - self._refused_offset)
        has_lost_offset = still_off.sigmas_from(now) > constants.APART_SIGMAS
        return place.sigmas_from(now) < 3 and (self._may_return or has_lost_offset)

    def _refuse(self, belief: Belief, guess: StartGuess, pose: OdometryPose) -> None:
        """The fix may be right after all, as after a slip, but then the field must prove it."""
        self._counts["refused fixes"] += 1
        if belief.status is Status.LOST and belief.gaussians["is_anchored"].all():
            belief.predict(pose.waypoint, 0.0)
            suggested = from_guess(belief.model, guess, pose)
            suggested["is_anchored"] = 0
            belief.gaussians += suggested


def _is_borne_out(subfilter: Belief) -> bool:
    """Its lock came from a fix. To overrule later ones, it needs as much again from the field."""
    lock_odds = subfilter.model.settings.lock_odds
    return subfilter.status is Status.LOCKED and subfilter.support >= math.log(lock_odds)


def _chance(gaussians: GaussianSum, place: Place) -> float:
    """Of a true fix being at least this far off."""
    (a, b), (_, d) = (gaussians.covariance_of(POSITION) + place.covariance).T
    x, y = (place.pixel - gaussians.mean_of(POSITION)).T
    squared = (d * x * x - 2 * b * x * y + a * y * y) / (a * d - b * b)
    return float(gaussians.weights() @ np.exp(-0.5 * squared))
