"""Running figures of any set of a track's rows. They stay small, however many those are."""

import math
from collections import Counter
from typing import NamedTuple

from qmag_nav.localization.estimate import UNKNOWN, Estimate, Status

CHI2_95 = 5.991  # the squared Mahalanobis distance of the 95% ellipse


class Row(NamedTuple):
    """Errors are from the truth, east + i north, and NaN where they are not known.

    In an outage, a row with no position has the error of the last one given. `reckoned_m` is that
    of the odometry alone, from the true place at which the outage began.
    """

    estimate: Estimate
    error_m: complex = UNKNOWN
    reckoned_m: complex = UNKNOWN


class Lengths:
    """In metres. Percentiles are to three figures, and all is NaN while there are none."""

    def __init__(self) -> None:
        self.count, self.worst_m, self._squares_m2 = 0, math.nan, 0.0
        self._counts: Counter[float] = Counter()

    def add(self, length_m: float) -> None:
        if math.isfinite(length_m):
            self.count, self.worst_m = self.count + 1, max(length_m, self.worst_m)
            self._squares_m2 += length_m**2
            self._counts[float(f"{length_m:.3g}")] += 1

    @property
    def rms_m(self) -> float:
        return math.sqrt(self._squares_m2 / self.count) if self.count else math.nan

    def percentile_m(self, percent: float) -> float:
        """The least that holds this share."""
        below = 0
        for length_m, count in sorted(self._counts.items()):
            if 100 * (below := below + count) >= percent * self.count:
                return min(length_m, self.worst_m)
        return math.nan


class Figures:
    """`errors` and `reckoned` are over all rows. The rest is of the locked ones, the promise."""

    def __init__(self) -> None:
        self.statuses: Counter[Status] = Counter()
        self.errors, self.reckoned, self.locked, self.levels = (Lengths() for _ in range(4))
        self.inside = self.exceeded = self.withdrawn = self.unplaced = self.held = 0

    def count(self, row: Row) -> None:
        estimate, error_m = row.estimate, abs(row.error_m)
        self.statuses[estimate.status] += 1
        self.unplaced += math.isnan(estimate.latitude)
        self.held += math.isnan(estimate.latitude) and math.isfinite(error_m)
        self.errors.add(error_m)
        self.reckoned.add(abs(row.reckoned_m))
        if estimate.status is not Status.LOCKED:
            self.withdrawn += math.isfinite(estimate.protection_m)
            return
        self.locked.add(error_m)
        self.levels.add(estimate.protection_m)
        (ee, en), (_, nn) = estimate.covariance_en_m2.tolist()
        east, north = row.error_m.real, row.error_m.imag
        spread = nn * east**2 - 2 * en * east * north + ee * north**2
        self.inside += spread <= CHI2_95 * (ee * nn - en**2)
        self.exceeded += bool(error_m > estimate.protection_m)

    @property
    def rows(self) -> int:
        return sum(self.statuses.values())

    @property
    def available(self) -> float:
        return self.statuses[Status.LOCKED] / self.rows if self.rows else math.nan

    @property
    def compared(self) -> int:
        return self.locked.count

    @property
    def rms_m(self) -> float:
        return self.locked.rms_m

    @property
    def worst_m(self) -> float:
        return self.locked.worst_m if self.compared else 0.0

    @property
    def median_protection_m(self) -> float:
        return self.levels.percentile_m(50)
