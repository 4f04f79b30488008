"""A reference track, and how far the estimates are from it. Both stream."""

import math
from collections import Counter
from collections.abc import Iterable
from statistics import median
from typing import NamedTuple

from qmag_nav.geo.frames import offset_m
from qmag_nav.localization.estimate import Estimate, Status

CHI2_95 = 5.991  # the squared Mahalanobis distance of the 95% ellipse
_SAME_TIME_S = 1e-3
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
        while self._after and self._after.time_s < time_s - _SAME_TIME_S:
            assert self._before is not None
            self._interval_s = self._after.time_s - self._before.time_s or self._interval_s
            self._before, self._after = self._after, next(self._places, None)
        before, after = self._before, self._after
        if before is None or after is None:
            return None
        if abs(after.time_s - time_s) <= _SAME_TIME_S:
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


class Score:
    """Running figures of a track. Errors count on locked rows, since only those are a promise."""

    def __init__(self) -> None:
        self.statuses: Counter[Status] = Counter()
        self.gnss: Counter[str] = Counter()
        self.start_s = self.first_lock_s = self.last_error_m = math.nan
        self.last: Estimate | None = None
        self.rows_with_truth = self.compared = self.inside = self.exceeded = self.withdrawn = 0
        self.worst_m = self._squares_m2 = 0.0
        self._levels_m: Counter[float] = Counter()  # to three figures, so that it stays small

    def add(self, estimate: Estimate, truth: TruePlace | None) -> float:
        """Returns the distance from the truth in metres: NaN where either is unknown."""
        self.statuses[estimate.status] += 1
        self.gnss[estimate.gnss] += 1
        self.last = estimate
        self.rows_with_truth += truth is not None
        if math.isnan(self.start_s):
            self.start_s = estimate.time_s
        if estimate.status is Status.LOCKED and math.isnan(self.first_lock_s):
            self.first_lock_s = estimate.time_s - self.start_s
        if estimate.status is Status.LOCKED and math.isfinite(estimate.protection_m):
            self._levels_m[float(f"{estimate.protection_m:.3g}")] += 1
        else:
            self.withdrawn += math.isfinite(estimate.protection_m)
        self.last_error_m = math.nan
        if truth is None or math.isnan(estimate.latitude):
            return math.nan
        east, north = map(float, offset_m(estimate.latitude, estimate.longitude, *truth[1:3]))
        self.last_error_m = error_m = math.hypot(east, north)
        if estimate.status is Status.LOCKED:
            (ee, en), (_, nn) = estimate.covariance_en_m2.tolist()
            spread = nn * east**2 - 2 * en * east * north + ee * north**2
            self.inside += spread <= CHI2_95 * (ee * nn - en**2)
            self.exceeded += bool(error_m > estimate.protection_m)
            self.compared += 1
            self._squares_m2 += error_m**2
            self.worst_m = max(self.worst_m, error_m)
        return error_m

    @property
    def median_protection_m(self) -> float:
        return median(self._levels_m.elements()) if self._levels_m else math.nan

    @property
    def rms_m(self) -> float:
        return math.sqrt(self._squares_m2 / self.compared) if self.compared else math.nan
