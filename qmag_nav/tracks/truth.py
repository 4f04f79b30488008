"""A reference track, and how far the estimates are from it. Both stream."""

import cmath
import math
from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

from qmag_nav.geo.frames import metres_per_degree, offset_m
from qmag_nav.localization.estimate import UNKNOWN, Estimate, Motion, Status
from qmag_nav.tracks.figures import CHI2_95, Figures, Lengths, Row

__all__ = ["CHI2_95", "Score", "TruePlace", "Truth"]

SAME_TIME_S = 1e-3
_BRIDGED_S = 10.0
_BRIDGED_INTERVALS = 3.0


class TruePlace(NamedTuple):
    time_s: float
    latitude: float
    longitude: float
    altitude_m: float = math.nan


class Truth:
    """The reference between its samples, asked for at rising times. It bridges no long gap."""

    def __init__(self, places: Iterable[TruePlace]) -> None:
        self._places = (place for place in places if math.isfinite(sum(place[:3])))
        self._before = self._after = next(self._places, None)
        self._interval_s = math.inf

    def at(self, time_s: float) -> TruePlace | None:
        while self._after and self._after.time_s < time_s - SAME_TIME_S:
            assert self._before is not None
            self._interval_s = self._after.time_s - self._before.time_s or self._interval_s
            self._before, self._after = self._after, next(self._places, None)
        before, after = self._before, self._after
        if before is None or after is None:
            return None
        if abs(after.time_s - time_s) <= SAME_TIME_S:
            return after
        gap_s = after.time_s - before.time_s
        if not before.time_s < time_s < after.time_s or gap_s > max(
            _BRIDGED_S, _BRIDGED_INTERVALS * self._interval_s
        ):
            return None
        share = (time_s - before.time_s) / gap_s
        return TruePlace(
            time_s,
            before.latitude + share * (after.latitude - before.latitude),
            before.longitude + share * math.remainder(after.longitude - before.longitude, 360),
            before.altitude_m + share * (after.altitude_m - before.altitude_m),
        )


class Score(Figures):
    """A whole track's figures. `without_gnss` has those of its outages, and `row` the latest."""

    def __init__(self) -> None:
        super().__init__()
        self.gnss: Counter[str] = Counter()
        self.without_gnss = Figures()
        self.start_s = self.first_lock_s = self.last_error_m = math.nan
        self.last: Estimate | None = None
        self.row, self.is_out = Row(Estimate(math.nan, Status.SEARCHING)), False
        self.rows_with_truth = 0
        self._given = math.nan, math.nan  # the last position
        self._reckoning: _Reckoning | None = None

    def add(self, estimate: Estimate, truth: TruePlace | None, is_out: bool | None = None) -> float:
        """Returns the distance from the truth in metres: NaN where either is unknown.

        By default a row `is_out` unless a fix is being used.
        """
        self.is_out = estimate.gnss != "used" if is_out is None else is_out
        self.gnss[estimate.gnss] += 1
        self.last = estimate
        self.rows_with_truth += truth is not None
        if math.isnan(self.start_s):
            self.start_s = estimate.time_s
        if estimate.status is Status.LOCKED and math.isnan(self.first_lock_s):
            self.first_lock_s = estimate.time_s - self.start_s
            if estimate.motion.odom_heading_rad:  # which was not known until now
                self._reckoning, self.without_gnss.reckoned = None, Lengths()
        if is_placed := math.isfinite(estimate.latitude):
            self._given = estimate.latitude, estimate.longitude
        error_m = -complex(*offset_m(*self._given, *truth[1:3])) if truth else UNKNOWN
        self.row = Row(estimate, error_m, self._reckoned_m(estimate.motion, truth))
        self.count(self.row)
        if self.is_out:
            self.without_gnss.count(self.row)
        self.last_error_m = abs(error_m) if is_placed else math.nan
        return self.last_error_m

    def _reckoned_m(self, motion: Motion, truth: TruePlace | None) -> complex:
        if not self.is_out:
            self._reckoning = None
        if not (self.is_out and truth and cmath.isfinite(motion.odometry_m)):
            return UNKNOWN
        turn = cmath.rect(1, motion.odom_heading_rad)
        last = self._reckoning or _Reckoning(turn, motion.odometry_m, truth, 0j)
        error_m = last.error_m + last.turn * (motion.odometry_m - last.odometry_m)
        error_m -= _step_m(last.truth, truth)
        self._reckoning = _Reckoning(last.turn, motion.odometry_m, truth, error_m)
        return error_m


class _Reckoning(NamedTuple):
    turn: complex  # of the odom frame, as it was known when the outage began
    odometry_m: complex
    truth: TruePlace
    error_m: complex


def _step_m(start: TruePlace, end: TruePlace) -> complex:
    """As an INS sums it: along a line of one heading."""
    east_m, north_m = metres_per_degree((start.latitude + end.latitude) / 2)
    across_deg = math.remainder(end.longitude - start.longitude, 360)
    return complex(east_m * across_deg, north_m * (end.latitude - start.latitude))
