"""Odometry that stands may have frozen, or the vehicle be carried. Then the field changes."""

import math
from collections import Counter
from statistics import fmean

import numpy as np

from qmag_nav.localization.estimate import INTEGRITY_RISK
from qmag_nav.localization.tracking import constants
from qmag_nav.localization.tracking.measurements.field import SIGMA_POINTS
from qmag_nav.localization.tracking.model import Model
from qmag_nav.localization.tracking.odometry import OdometryPose
from qmag_nav.localization.tracking.screening import Sample
from qmag_nav.localization.tracking.summary import PIXEL, Summary

_HEADING_ERRORS = 2.0  # of the map's typical error in a radian: the vehicle's own field turns too
_LEAST_SPEED_MPS, _LONGEST_LOOK_S = 1.0, 120.0
_AT_FIRST = np.array([0.97, 0.03, 0.0])
_CHANGES = np.array([0.15, 1.0, 3.0])  # in a resolution of travel, over the map's about here


class Stop:
    """A hidden Markov model of one stop: the field is calm, disturbed, or that of other ground.

    It looks once in the time that a resolution of travel would take.
    """

    def __init__(self, model: Model, pose: OdometryPose, counts: Counter[str]) -> None:
        self._counts, self._is_counted = counts, False
        self._model, self._arrival, self._yaw_rad = model, pose, pose.yaw_rad
        self._chances = _AT_FIRST
        self._here: dict[str, Sample] = {}  # each sensor's, when the vehicle was last surely here
        self._latest: dict[str, Sample] = {}
        self._looked_s = self._sure_s = pose.waypoint.time_s
        self._apart_nt = self._speed_mps = 0.0
        self._halt: tuple[float, float] | None = None

    @property
    def moved_chance(self) -> float:
        return float(self._chances[-1])

    @property
    def has_moved(self) -> bool:
        return self.moved_chance > 0.5

    def has_ended(self, pose: OdometryPose) -> bool:
        gone_m = pose.waypoint.distance_m(self._arrival.waypoint)
        return gone_m > constants.SAME_SPOT * self._model.terrain.step_m

    def reach_m(self, time_s: float) -> float:
        """How far the vehicle may have gone unseen."""
        return self._speed_mps * (time_s - self._sure_s) * (self.moved_chance > INTEGRITY_RISK)

    def locate(self, time_s: float) -> None:
        """A fix has shown where it is."""
        self._sure_s = time_s

    def follow(self, pose: OdometryPose) -> None:
        if pose.halt and pose.halt != self._halt:
            self._halt = self._sure_s, self._speed_mps = pose.halt
            self._chances = self._chances + constants.FROZEN_SHARE * ((0, 0, 1) - self._chances)

    def see(self, pose: OdometryPose, samples: list[Sample], place: Summary | None) -> None:
        time_s = pose.waypoint.time_s
        self._latest |= {one.sensor_id: one for one in samples}
        self._here = self._here or dict(self._latest)
        speed_mps = self._speed_mps or max(pose.waypoint.speed_mps, _LEAST_SPEED_MPS)
        every_s = min(self._model.terrain.resolution_m / speed_mps, _LONGEST_LOOK_S)
        if time_s - self._looked_s < every_s or not self._latest or not place:
            return
        if pairs := [(self._here[k], one) for k, one in self._latest.items() if k in self._here]:
            turn_rad = math.remainder(pose.yaw_rad - self._yaw_rad, math.tau) * pose.has_yaw
            self._look(pairs, place, turn_rad)
        self._speed_mps = speed_mps
        if self.has_moved and not self._is_counted:
            self._counts["stops in which the field changed as if under way"] += 1
            self._is_counted = True
        if self.moved_chance < INTEGRITY_RISK / 10 or not pairs:
            self._here, self._yaw_rad, self._sure_s = self._latest, pose.yaw_rad, time_s
            self._apart_nt = self._speed_mps = 0.0
        self._looked_s, self._latest = time_s, {}

    def _look(self, pairs: list[tuple[Sample, Sample]], place: Summary, turn_rad: float) -> None:
        terrain, (first, last) = self._model.terrain, pairs[0]
        around = place.mean[PIXEL, None] + SIGMA_POINTS * terrain.resolution_cells / 2
        centre, *ring = terrain.field_and_detail_nt(around, last.altitude_m).real.tolist()
        change_nt2 = fmean((one - centre) ** 2 for one in ring)
        change_nt2 = change_nt2 if math.isfinite(change_nt2) else terrain.typical_change_nt**2
        crept = abs(last.place_m - first.place_m) + abs(last.altitude_m - first.altitude_m)
        noise_nt2 = 2 * fmean(one.noise_nt2 for _, one in pairs)
        errors = constants.STANDING_NOISE + _HEADING_ERRORS * abs(turn_rad)
        noise_nt2 += (errors * terrain.typical_error_nt) ** 2
        noise_nt2 += 4 * change_nt2 * (crept / terrain.resolution_m) ** 2

        changes_nt = sorted((one.field_nt - here.field_nt for here, one in pairs), key=abs)
        apart_nt = changes_nt[len(pairs) // 2]  # one sensor's fault is not a move
        walks_nt = np.array([self._model.settings.bias_walk_nt, constants.DISTURBED_WALK_NT])
        hours = (last.time_s - first.time_s) / 3600
        variances = noise_nt2 + np.r_[walks_nt**2 * hours, _CHANGES**2 * change_nt2]
        misses = np.repeat([apart_nt, apart_nt - self._apart_nt], [2, len(_CHANGES)])
        densities = (1 + misses**2 / variances / 30) ** -15.5 / np.sqrt(variances)
        chances = self._chances @ constants.STOP_CHANGES * [*densities[:2], densities[2:].mean()]
        self._chances, self._apart_nt = chances / chances.sum(), apart_nt
