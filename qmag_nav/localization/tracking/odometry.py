"""The odometry's recent past, to be read at the times of the readings."""

import itertools
import math
from collections import Counter, deque
from typing import NamedTuple

from qmag_nav.localization.inputs import OdometrySample
from qmag_nav.localization.models import Waypoint
from qmag_nav.localization.tracker_settings import TrackerSettings
from qmag_nav.localization.tracking import constants

_MOST_SAMPLES = 50_000
_MOST_ACCELERATION_MPS2 = 50.0
_SPEED_SMOOTHING_S = 5.0
_MISSED_INTERVALS, _GAP_INTERVALS = 2.5, 10
_JITTER_S, _VELOCITY_S = 10.0, 0.3
_MOST_PAST_SAMPLES, _PAST_INTERVAL_S = 250, 0.045
_MOST_STATED_DRIFTS = 30  # a stated error over the usual one: beyond that it means "unknown"
_USUAL_DRIFT_FRACTION = TrackerSettings().drift_fraction


class OdometryPose(NamedTuple):
    """`breaks` counts the jumps so far, and `skipped_m` sums them. `gap_m` is the travel that a
    missing stretch may hide. `halt` has the time and the speed, while a sudden stop lasts."""

    waypoint: Waypoint
    z_m: float
    yaw_rad: float
    breaks: int = 0
    gap_m: float = 0.0
    roll_rad: float = 0.0
    pitch_rad: float = 0.0
    has_yaw: bool = False
    velocity_mps: complex | None = None
    skipped_m: complex = 0j
    halt: tuple[float, float] | None = None
    is_moving: bool = False


class OdometryPath:
    """Joins samples into a continuous path, stepping over resets of the odom frame."""

    def __init__(self, settings: TrackerSettings, cell_m: float, counts: Counter[str]) -> None:
        self._settings, self._is_adrift = settings, settings.odometry in constants.MEDIA
        self._cell_m = cell_m
        self._jitter_m = cell_m  # the recent peak of what coasting has missed
        self._counts = counts
        self._poses: deque[OdometryPose] = deque(maxlen=_MOST_SAMPLES)
        self._past: deque[OdometryPose] = deque(maxlen=_MOST_PAST_SAMPLES)
        self.last: OdometrySample | None = None
        self._stated_mps = 0.0
        self._stride_m = cell_m / 2
        self._corner_m, self._corner_path_m = 0j, 0.0
        self._velocity_mps = complex(math.nan)
        self._interval_s = math.inf
        self._speed_mps = 0.0
        self.cruise_mps = 0.0

    @property
    def latest_s(self) -> float:
        return self.last.time_s if self.last else -math.inf

    @property
    def newest(self) -> OdometryPose | None:
        return self._poses[-1] if self._poses else None

    def resume(self, sample: OdometrySample, cruise_mps: float) -> None:
        """Begin at a sample of a journey that was already under way."""
        self.add(sample)
        self.cruise_mps = self._speed_mps = cruise_mps
        told_mps = self._settings.velocity_error_mps or self._settings.drift_fraction * cruise_mps
        pose = self._poses.pop()
        waypoint = pose.waypoint._replace(told_mps=told_mps, speed_mps=cruise_mps)
        self._poses.append(pose._replace(waypoint=waypoint))

    def add(self, sample: OdometrySample) -> None:
        if not math.isfinite(sample.time_s + sample.x_m + sample.y_m + sample.z_m):
            self._counts["invalid odometry"] += 1
        elif sample.time_s <= self.latest_s:
            self._counts["late or doubled odometry"] += 1
        elif self.last is None:
            start = Waypoint(sample.time_s, 0.0, 0.0, 0.0)
            yaw_rad = _finite_or(sample.yaw_rad, 0.0)
            self._poses.append(OdometryPose(start, sample.z_m, yaw_rad, 0, 0.0, *_attitude(sample)))
            self.last = sample
        else:
            self._poses.append(self._advance(self.last, sample))
            self.last = sample

    def at(self, time_s: float) -> OdometryPose | None:
        """As `earlier`, but None before the samples about the last time asked for."""
        is_ahead = self._poses and time_s >= self._poses[0].waypoint.time_s
        return self.earlier(time_s) if is_ahead else None

    def earlier(self, time_s: float) -> OdometryPose | None:
        """The pose at a time, or None outside the samples. Only a few earlier ones are kept."""
        poses, past = self._poses, self._past
        while len(poses) > 1 and poses[1].waypoint.time_s <= time_s:
            pose = poses.popleft()
            if not past or pose.waypoint.time_s - past[-1].waypoint.time_s > _PAST_INTERVAL_S:
                past.append(pose)
        if time_s > self.latest_s or not poses:
            return None
        after = poses[1] if len(poses) > 1 else poses[0]
        for before in itertools.chain([poses[0]], reversed(past)):
            if before.waypoint.time_s == time_s:
                return before._replace(gap_m=0.0) if before.gap_m else before
            if before.waypoint.time_s < time_s:
                return _between(before, after, time_s)
            after = before
        return None

    def _advance(self, last: OdometrySample, sample: OdometrySample) -> OdometryPose:
        previous = self._poses[-1]
        interval_s = sample.time_s - last.time_s
        place_m = complex(sample.x_m, sample.y_m)
        step_m = stated_m = place_m - complex(last.x_m, last.y_m)
        halt, speed_mps = previous.halt, min(self._speed_mps, abs(self._velocity_mps))
        if speed_mps > constants.HALT_MPS2 * interval_s:
            halt = last.time_s, speed_mps
        if jumped := self._is_jump(place_m, step_m, interval_s):
            self._counts["odometry jumps"] += 1
            step_m = self._velocity_mps * interval_s
        # After a jump, the next interval is taken as it comes.
        self._velocity_mps = complex(math.nan) if jumped else step_m / interval_s

        dx, dy, distance_m = step_m.real, step_m.imag, abs(step_m)
        kept = math.exp(-interval_s / _VELOCITY_S) * (previous.velocity_mps is not None)
        self._follow_speed(distance_m / interval_s, interval_s)
        usual_mps = _USUAL_DRIFT_FRACTION * self.cruise_mps
        told_mps = self._told_mps(sample.velocity_sigma_mps, usual_mps, interval_s)
        is_gap = interval_s > _GAP_INTERVALS * self._interval_s
        guessed_m2 = previous.waypoint.guessed_m2
        if sample.unseen_mps > 0 and interval_s > _MISSED_INTERVALS * self._interval_s:
            most_mps = min(constants.MANOEUVRE_MPS2 * interval_s / 4, self.cruise_mps)
            guessed_m2 += (min(most_mps, sample.unseen_mps) * interval_s / 2) ** 2
        self._interval_s = min(interval_s, 2 * self._interval_s)
        # Odometry that does not move at all knows that the vehicle stands, unless it can drift.
        is_moving = bool(distance_m or abs(sample.yaw_rad - last.yaw_rad) > 0 or self._is_adrift)
        travel = (dx, dy, told_mps * interval_s * bool(distance_m), interval_s * is_moving)
        sums = (a + b for a, b in zip(previous.waypoint[1:5], travel, strict=True))
        path_m = self._path_m(previous.waypoint.place_m + step_m)
        return OdometryPose(
            Waypoint._make((sample.time_s, *sums, path_m, told_mps, self.cruise_mps, guessed_m2)),
            sample.z_m,
            _finite_or(sample.yaw_rad, math.atan2(dy, dx) if distance_m else previous.yaw_rad),
            previous.breaks + jumped,
            self.cruise_mps * interval_s if is_gap else 0.0,
            *_attitude(sample),
            kept * (previous.velocity_mps or 0) + (1 - kept) * step_m / interval_s,
            previous.skipped_m + stated_m - step_m,
            None if distance_m else halt,
            is_moving,
        )

    def _is_jump(self, place_m: complex, step_m: complex, interval_s: float) -> bool:
        """More than a turn, an acceleration and the usual jitter explain. A reset is at 0."""
        coasted_m = self._velocity_mps * interval_s
        miss_m, slack_m = abs(step_m - coasted_m), min(5 * self._jitter_m, 2 * self._cell_m)
        slack_m += abs(coasted_m) + self._cell_m / 10
        is_reset = abs(place_m) <= slack_m and miss_m > slack_m + abs(coasted_m)
        is_jump = is_reset or miss_m > slack_m + _MOST_ACCELERATION_MPS2 * interval_s**2
        self._jitter_m *= math.exp(-interval_s / _JITTER_S)
        self._jitter_m = max(self._jitter_m, min(miss_m, self._cell_m))
        return is_jump

    def _told_mps(self, stated_mps: float, usual_mps: float, interval_s: float) -> float:
        """The odometry's own word counts where it is news: the bank of grades is coarse."""
        self._stated_mps *= math.exp(-interval_s / self._settings.drift_time_s)
        if 0 < stated_mps < _MOST_STATED_DRIFTS * usual_mps:
            self._stated_mps = max(self._stated_mps, stated_mps)
        is_news = not usual_mps / 1.5 < self._stated_mps < 1.5 * usual_mps
        return (
            self._settings.velocity_error_mps
            or self._stated_mps * is_news
            or self._settings.drift_fraction * self.cruise_mps
        )

    def _path_m(self, place_m: complex) -> float:
        """The length of the path in strides, so that jitter at a stop adds nothing."""
        stride_m = abs(place_m - self._corner_m)
        path_m = self._corner_path_m + stride_m
        if stride_m > self._stride_m:
            self._corner_m, self._corner_path_m = place_m, path_m
        return path_m

    def _follow_speed(self, speed_mps: float, interval_s: float) -> None:
        """The cruising speed is the recent peak, since an INS drifts no less when it slows."""
        weight = -math.expm1(-interval_s / _SPEED_SMOOTHING_S) if self.cruise_mps else 1.0
        self._speed_mps += weight * (speed_mps - self._speed_mps)
        fading = math.exp(-interval_s / self._settings.drift_time_s)
        self.cruise_mps = max(self._speed_mps, self.cruise_mps * fading)


def _between(before: OdometryPose, after: OdometryPose, time_s: float) -> OdometryPose:
    share = (time_s - before.waypoint.time_s) / (after.waypoint.time_s - before.waypoint.time_s)
    _, *rest = (a + share * (b - a) for a, b in zip(before[0], after[0], strict=True))
    return after._replace(
        waypoint=Waypoint(time_s, *rest),
        z_m=before.z_m + share * (after.z_m - before.z_m),
        yaw_rad=_turned(before.yaw_rad, after.yaw_rad, share),
        roll_rad=_turned(before.roll_rad, after.roll_rad, share),
        pitch_rad=_turned(before.pitch_rad, after.pitch_rad, share),
    )


def _turned(before_rad: float, after_rad: float, share: float) -> float:
    return before_rad + share * math.remainder(after_rad - before_rad, math.tau)


def _attitude(sample: OdometrySample) -> tuple[float, float, bool]:
    roll_rad, pitch_rad = _finite_or(sample.roll_rad, 0.0), _finite_or(sample.pitch_rad, 0.0)
    return roll_rad, pitch_rad, math.isfinite(sample.yaw_rad)


def _finite_or(value: float, otherwise: float) -> float:
    return value if math.isfinite(value) else otherwise
