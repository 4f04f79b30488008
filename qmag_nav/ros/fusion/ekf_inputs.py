"""What the map-frame EKF is told, so that it counts nothing twice. There is no ROS in it.

The EKF takes all errors as independent. Ours are not: a fix holds the odometry and every earlier
fix, and an odometry's error in velocity lasts. So a fix goes in with only the information that
the filter lacks, and the velocity with the variance that makes the position's σ grow like a drift.
"""

import cmath
import math
from collections import Counter
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from qmag_nav.arrays import Array
from qmag_nav.localization.inputs import OdometrySample
from qmag_nav.localization.tracker_settings import TrackerSettings
from qmag_nav.localization.tracking.odometry import OdometryPath, OdometryPose
from qmag_nav.ros.fusion.settings import FusionSettings

_LOST_VARIANCE_M2 = 1e6
_ANY_HEADING_RAD2 = math.pi**2 / 3
_LEAST_STEP_S = 0.015
_LEAST_VARIANCE = 1e-9
_JUMP_M = 10.0
_MOST_INFLATION = 5.0
_MOST_AHEAD_S = 60.0


@dataclass(frozen=True, eq=False)
class Fix:
    """A pose in the map frame. `place_m` is x + iy, and the covariance is of x, y and yaw."""

    time_s: float
    place_m: complex
    z_m: float
    yaw_rad: float
    covariance: Array


class Motion(NamedTuple):
    """From `start` to the next step, in the vehicle's axes, as the EKF integrates it."""

    start: Fix
    tilt_rad: tuple[float, float]
    linear_mps: tuple[float, float, float]
    angular_rad_per_s: tuple[float, float, float]
    linear_variance: float
    angular_variance: float


class Step(NamedTuple):
    """With `is_start`, the filter must be empty, and takes the fix as it is."""

    motion: Motion
    fix: Fix | None
    is_start: bool


class _Anchor(NamedTuple):
    """A fix, and what the odometry said at its time."""

    fix: Fix
    odometry: OdometryPose


class Feed:
    """Give it fixes as they come; each odometry sample then yields the filter's next input."""

    def __init__(
        self, settings: FusionSettings, tracking: TrackerSettings, counts: Counter[str]
    ) -> None:
        self._settings, self._tracking, self._counts = settings, tracking, counts
        self.reset()

    def reset(self) -> None:
        """Forget everything, as when the clock has jumped back."""
        # A path forgets what lies before the time asked for, so late fixes need their own.
        self._present = OdometryPath(self._tracking, _JUMP_M / 2, self._counts)
        self._past = OdometryPath(self._tracking, _JUMP_M / 2, Counter())
        self._last: tuple[OdometryPose, tuple[float, float]] | None = None
        self._waiting: Fix | None = None
        self._newest: _Anchor | None = None
        self._used: _Anchor | None = None
        self._fused: _Anchor | None = None  # `_used`, at the time when the filter took it
        self.is_lost = False

    @property
    def fix_age_s(self) -> float:
        """Of the newest fix, by the odometry's stamps. NaN if there is none to go on from."""
        return self._present.latest_s - self._newest.fix.time_s if self._newest else math.nan

    def restart(self) -> None:
        """Make the next step a start, since the filter is empty."""
        self._fused = None

    def add_fix(self, fix: Fix) -> None:
        numbers = fix.time_s + abs(fix.place_m) + fix.z_m + fix.yaw_rad + fix.covariance.sum()
        if not math.isfinite(numbers) or np.linalg.eigvalsh(fix.covariance)[0] <= 0:
            self._counts["invalid fixes"] += 1
        elif self._newest and fix.time_s <= self._newest.fix.time_s:
            self._counts["doubled or overtaken fixes"] += 1
        elif fix.time_s > self._present.latest_s + _MOST_AHEAD_S:
            self._counts["fixes without odometry"] += 1
        elif not self._waiting or fix.time_s < self._waiting.time_s:
            self._waiting = fix
            self._anchor_waiting_fix()

    def lose(self, time_s: float) -> None:
        """The readings have refuted the place: go on from it, but claim nothing."""
        if self._newest and not self.is_lost and time_s > self._newest.fix.time_s:
            fix, odometry = self._newest
            covariance = fix.covariance + np.diag([_LOST_VARIANCE_M2, _LOST_VARIANCE_M2, 0])
            self._newest = _Anchor(replace(fix, covariance=covariance), odometry)
            self.is_lost = True
            self.restart()

    def add_odometry(self, sample: OdometrySample, tilt_rad: tuple[float, float]) -> Step | None:
        """The step that ends at this sample; None until there is a fix. Tilt is roll and pitch."""
        before_s = self._present.latest_s
        self._present.add(sample)
        self._past.add(sample)
        self._anchor_waiting_fix()
        if self._present.latest_s == before_s:
            return None
        if self._last and sample.time_s - self._last[0].waypoint.time_s < _LEAST_STEP_S:
            return None
        end = self._present.at(sample.time_s)
        assert end is not None
        last, self._last = self._last, (end, tilt_rad)
        if self._newest and self._newest.odometry.breaks != end.breaks:
            self._newest = self._fused = None  # nothing says where a jump has led
        if last is None or self._newest is None or last[0].breaks != end.breaks:
            return None
        start, start_tilt_rad = last
        here = self._carried(self._newest, start)
        fix, is_start = self._fix_to_fuse(here, start)
        elapsed_s = end.waypoint.time_s - start.waypoint.time_s
        growth = (self._growth(end) - self._growth(start)) / elapsed_s**2
        linear, angular = _rates(start, start_tilt_rad, end, tilt_rad)
        variances = np.maximum(growth[1:], _LEAST_VARIANCE).tolist()
        return Step(Motion(here, start_tilt_rad, linear, angular, *variances), fix, is_start)

    def _anchor_waiting_fix(self) -> None:
        fix = self._waiting
        if fix is None or fix.time_s > self._past.latest_s:
            return
        self._waiting = None
        if (odometry := self._past.at(fix.time_s)) is None:
            self._counts["fixes without odometry"] += 1
            return
        covariance = fix.covariance.copy()
        if covariance[2, 2] > math.pi**2:  # no heading, so the odometry's is the best guess
            fix = replace(fix, yaw_rad=odometry.yaw_rad)
            covariance[2, 2] = _ANY_HEADING_RAD2
        covariance[2, 2] += math.radians(self._settings.heading_sigma_deg) ** 2
        self._newest = _Anchor(replace(fix, covariance=covariance), odometry)
        self.is_lost = False

    def _fix_to_fuse(self, fix: Fix, now: OdometryPose) -> tuple[Fix | None, bool]:
        """The newest fix if one is due, and whether the filter must start again from it."""
        if fused := self._fused:
            waited_s = now.waypoint.time_s - fused.fix.time_s + _LEAST_STEP_S / 2
            if self._newest is self._used or waited_s < self._settings.fix_interval_s:
                return None, False
        news = None
        if fused:
            covariance = fused.fix.covariance + np.diag(self._growth(now))
            news = _news(fix, replace(self._carried(fused, now), covariance=covariance))
        self._used, self._fused = self._newest, _Anchor(fix, now)
        return news or fix, news is None

    def _carried(self, anchor: _Anchor, to: OdometryPose) -> Fix:
        """A fix moved on by the odometry, however late it came and however the frames differ."""
        fix, start = anchor
        turn_rad = fix.yaw_rad - start.yaw_rad
        travel_m = _travel_m(start, to) * cmath.exp(1j * turn_rad)
        drift = self._drift(anchor, to)
        sideways = np.array([-travel_m.imag, travel_m.real, 0.0])
        swing = np.outer(sideways, sideways) * (fix.covariance[2, 2] + drift[2] / 3)
        return Fix(
            to.waypoint.time_s,
            fix.place_m + travel_m,
            fix.z_m + to.z_m - start.z_m,
            math.remainder(to.yaw_rad + turn_rad, math.tau),
            fix.covariance + np.diag(drift) + swing,
        )

    def _drift(self, anchor: _Anchor, to: OdometryPose) -> Array:
        """The variance gained in x, y and yaw. σs add, as the fix erred by the same drift."""
        start, end = anchor.odometry.waypoint, to.waypoint
        drift_m = abs(end.drift_m - start.drift_m)
        turn_deg = self._settings.heading_drift_deg_per_min * abs(end.time_s - start.time_s) / 60
        sigmas = np.array([drift_m, drift_m, math.radians(turn_deg)])
        return sigmas * (sigmas + 2 * np.sqrt(_sizes(anchor.fix)))

    def _growth(self, to: OdometryPose) -> Array:
        """The variance that the filter has gained since its last fix.

        Beyond the drift it forgets half of what it knew, which leaves room for the next fix.
        """
        assert self._fused is not None
        share = (to.waypoint.time_s - self._fused.fix.time_s) / self._settings.fix_interval_s
        return self._drift(self._fused, to) + min(share, 1.0) * _sizes(self._fused.fix)


def _sizes(fix: Fix) -> Array:
    """Variances that bound a fix's in x, y and yaw, in any direction."""
    (xx, xy, _), (_, yy, _), (_, _, yaw) = fix.covariance.tolist()
    widest = (xx + yy) / 2 + math.hypot((xx - yy) / 2, xy)
    return np.array([widest, widest, yaw])


def _news(fix: Fix, prior: Fix) -> Fix | None:
    """The measurement that brings a filter at `prior` to the fix's covariance and no lower.

    None if that would leave it over 1σ from the fix, or surer than the fix is.
    """
    information = np.linalg.inv(fix.covariance)
    kept = fix.covariance @ np.linalg.inv(prior.covariance)  # one less the Kalman gain
    shift_m = fix.place_m - prior.place_m
    turn_rad = math.remainder(fix.yaw_rad - prior.yaw_rad, math.tau)
    left = kept @ (shift_m.real, shift_m.imag, turn_rad)
    if (
        left @ information @ left > 1
        or np.linalg.eigvals(kept).real.max() > 1 - 1 / _MOST_INFLATION
    ):
        return None
    covariance = np.linalg.solve(np.eye(3) - kept, fix.covariance)
    return replace(fix, covariance=(covariance + covariance.T) / 2)


def _travel_m(start: OdometryPose, end: OdometryPose) -> complex:
    return complex(end.waypoint.x_m - start.waypoint.x_m, end.waypoint.y_m - start.waypoint.y_m)


def _rates(
    start: OdometryPose,
    start_tilt_rad: tuple[float, float],
    end: OdometryPose,
    end_tilt_rad: tuple[float, float],
) -> tuple[tuple[float, float, float], tuple[float, float, float]]:
    """From poses alone, as the localizer does: many an odometry's twist is empty or misframed."""
    elapsed_s = end.waypoint.time_s - start.waypoint.time_s
    roll, pitch = start_tilt_rad
    level = _travel_m(start, end) * cmath.exp(-1j * start.yaw_rad) / elapsed_s
    forward_up = complex(level.real, (end.z_m - start.z_m) / elapsed_s) * cmath.exp(1j * pitch)
    left_up = complex(level.imag, forward_up.imag) * cmath.exp(-1j * roll)
    rolling, pitching, yawing = (
        math.remainder(after - before, math.tau) / elapsed_s
        for before, after in zip(
            (*start_tilt_rad, start.yaw_rad), (*end_tilt_rad, end.yaw_rad), strict=True
        )
    )
    about_left_up = complex(pitching, yawing * math.cos(pitch)) * cmath.exp(-1j * roll)
    return (
        (forward_up.real, left_up.real, left_up.imag),
        (rolling - yawing * math.sin(pitch), about_left_up.real, about_left_up.imag),
    )
