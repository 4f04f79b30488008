"""Times of day on their days."""

import math
from collections.abc import Callable, Sequence

from qmag_nav.arrays import Array
from qmag_nav.tables.clocks.days import DAY_S

_ACROSS_MIDNIGHT_S = DAY_S - 3600


class Days:
    """A clock starts again at midnight, and a column of dates may or may not follow it.

    `first_day_s` gives the midnight before a first time of day that has no date.
    """

    def __init__(self, first_day_s: Callable[[float], float]) -> None:
        self._first_day_s = first_day_s
        self._day_s = self._latest_s = math.nan
        self._passed_s = 0.0

    def add_to(self, seconds: Array, days_s: Sequence[float] | None) -> Array:
        """The next rows' times. Rows that have dates need not be in order."""
        least_drop_s = DAY_S / 2 if days_s is None else _ACROSS_MIDNIGHT_S
        own_days_s = [math.nan] * len(seconds) if days_s is None else days_s
        for row, (second, day_s) in enumerate(zip(seconds.tolist(), own_days_s, strict=True)):
            if math.isnan(second):
                continue
            if math.isnan(self._day_s):
                self._day_s = self._first_day_s(second)
            if day_s != self._day_s and not math.isnan(day_s):
                self._day_s, self._passed_s = day_s, 0.0
            elif self._latest_s - second > least_drop_s:
                self._passed_s += DAY_S
            elif second - self._latest_s > _ACROSS_MIDNIGHT_S and self._passed_s:  # a straggler
                self._passed_s -= DAY_S
            self._latest_s = second
            seconds[row] = self._day_s + self._passed_s + second
        return seconds
