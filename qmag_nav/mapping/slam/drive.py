"""One drive and its odometry, as arrays. In this package a level vector is the number x + iy."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage

from qmag_nav.arrays import Array
from qmag_nav.geo.rotations import to_world

_JUMP_M, _SPURT_MPS = 1.0, 2.0
_GAP_INTERVALS, _GAP_M = 2.5, 1.0
_SILENCE_S, _PAUSE_S = 5.0, 30.0  # the longest that a log may stop, on the move and standing
_ORIGIN_M, _SWERVE_RAD = 0.3, 0.5
HELD_S = 0.5  # the first and last poses serve this long beyond their times


@dataclass(frozen=True, eq=False)
class Drive:
    """The odometry's pose of `base_link` in order of time, and one sensor's readings.

    The field is NaN at a time with no reading. `vector_nt` is (n, 3), along forward, left and up,
    and `tilt_rad` is (n, 2), roll and pitch. `lever_m` leads from `base_link` to the sensor, along
    forward and left. At `breaks_s` the odometry jumped or fell silent, and was joined up.
    """

    time_s: Array
    place_m: Array
    yaw_rad: Array
    field_nt: Array
    vector_nt: Array | None = None
    tilt_rad: Array | None = None
    lever_m: complex = 0j
    breaks_s: tuple[float, ...] = ()
    name: str = "the drive"

    @cached_property
    def length_m(self) -> float:
        return float(travelled_m(self.place_m)[-1])

    def sensor_m(self) -> Array:
        return self.place_m + self.lever_m * np.exp(1j * self.yaw_rad)

    def levelled_nt(self) -> Array | None:
        if self.vector_nt is None or self.tilt_rad is None:
            return self.vector_nt
        attitude_rad = np.column_stack([self.tilt_rad, np.zeros(len(self.tilt_rad))])
        return to_world(attitude_rad, self.vector_nt)


def travelled_m(place_m: Array, stride_m: float = 0.1) -> Array:
    """The length of the path so far, measured in strides, so that jitter at a stop adds nothing."""
    lengths_m = np.empty(len(place_m))
    corner, so_far_m = complex(place_m[0]), 0.0
    for index, place in enumerate(place_m.tolist()):
        beyond_m = abs(place - corner)
        lengths_m[index] = so_far_m + beyond_m
        if beyond_m > stride_m:
            corner, so_far_m = place, so_far_m + beyond_m
    return np.maximum.accumulate(lengths_m)


def _is_jump(time_s: Array, place_m: Array) -> tuple[Array, Array]:
    """For each stride, and the usual speed about it."""
    strides_m, intervals_s = np.abs(np.diff(place_m)), np.diff(time_s)
    usual_mps = ndimage.median_filter(strides_m / intervals_s, 7, mode="mirror")
    return strides_m > _JUMP_M + (2 * usual_mps + _SPURT_MPS) * intervals_s, usual_mps


def unbroken_runs(time_s: Array, place_m: Array, yaw_rad: Array, read_s: Array) -> list[Array]:
    """The numbers of the poses of each drive. A reset, or a gap in the whole log, begins one.

    While the readings at `read_s` go on, a silent odometry is taken to keep its frame.
    """
    is_jump, _ = _is_jump(time_s, place_m)
    is_stray = is_jump[1:] & is_jump[:-1] & (np.abs(place_m[2:] - place_m[:-2]) < _JUMP_M)
    poses = np.flatnonzero(~np.r_[False, is_stray, False])
    time_s, place_m, yaw_rad = time_s[poses], place_m[poses], np.nan_to_num(yaw_rad[poses])
    (is_jump, usual_mps), intervals_s = _is_jump(time_s, place_m), np.diff(time_s)
    strides_m, is_late = (
        np.abs(np.diff(place_m)),
        intervals_s > _GAP_INTERVALS * np.median(intervals_s),
    )
    has_swerved = np.cos(np.diff(yaw_rad)) < np.cos(_SWERVE_RAD)
    is_abrupt = has_swerved | (strides_m > _ORIGIN_M + 2 * usual_mps * np.median(intervals_s))
    is_reset = is_abrupt & (np.diff(1.0 * (np.abs(place_m) < _ORIGIN_M / 10)) > 0)
    both_s = np.unique(np.r_[time_s, read_s])
    silent_s = np.maximum.reduceat(np.diff(both_s, append=0), np.searchsorted(both_s, time_s))[:-1]
    is_gap = is_late & (silent_s > np.where(is_abrupt, _SILENCE_S, _PAUSE_S))
    return np.split(poses, np.flatnonzero(is_jump | is_reset | is_gap) + 1)


class Odometry:
    """`tilt_rad` is (n, 2): roll and pitch. With no yaw, the robot faces the way it goes.

    A reset of the odom frame is stepped over. `breaks_s` has those, and the long gaps.
    """

    def __init__(self, time_s: Array, place_m: Array, yaw_rad: Array, tilt_rad: Array) -> None:
        self.time_s, self._tilt_rad = time_s, np.nan_to_num(tilt_rad, posinf=0.0, neginf=0.0)
        strides_m, intervals_s = np.diff(place_m), np.diff(time_s)
        is_jump, usual_mps = _is_jump(time_s, place_m)
        has_yaw = np.isfinite(yaw_rad)
        if has_yaw.any():
            yaw_rad = np.interp(time_s, time_s[has_yaw], np.unwrap(yaw_rad[has_yaw]))
        self.jumps = int(is_jump.sum())
        if self.jumps:
            reset_rad = np.cumsum(np.where(is_jump & has_yaw.any(), np.diff(yaw_rad), 0.0))
            strides_m = np.where(is_jump, 0.0, strides_m * np.exp(-1j * reset_rad))
            place_m = place_m[0] + np.r_[0, np.cumsum(strides_m)]
            yaw_rad = yaw_rad - np.r_[0, reset_rad]
        self._place_m = place_m
        self._yaw_rad = yaw_rad if has_yaw.any() else _course_rad(place_m)
        self._is_gap = intervals_s > _GAP_INTERVALS * np.median(intervals_s)
        self._is_gap &= np.maximum(np.abs(strides_m), usual_mps * intervals_s) > _GAP_M
        self.breaks_s = tuple((time_s[:-1] + intervals_s / 2)[is_jump | self._is_gap].tolist())

    def knows(self, time_s: Array) -> Array:
        """Whether the place is known well enough at these times to map a reading."""
        before = (np.searchsorted(self.time_s, time_s) - 1).clip(0, len(self._is_gap) - 1)
        is_inside = (self.time_s[0] - HELD_S <= time_s) & (time_s <= self.time_s[-1] + HELD_S)
        return is_inside & (~self._is_gap[before] | (time_s == self.time_s[before + 1]))

    def at(self, time_s: Array) -> tuple[Array, Array, Array]:
        """Places, yaws and tilts."""
        place_m, yaw_rad, *tilt_rad = (
            np.interp(time_s, self.time_s, values)
            for values in (self._place_m, self._yaw_rad, *np.unwrap(self._tilt_rad.T))
        )
        return place_m, yaw_rad, np.column_stack(tilt_rad)


def _course_rad(place_m: Array) -> Array:
    along_m = travelled_m(place_m)
    ahead_m, behind_m = (
        np.interp(along_m + reach_m, along_m, place_m) for reach_m in (0.15, -0.15)
    )
    return np.unwrap(np.angle(ahead_m - behind_m))
