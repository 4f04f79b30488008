"""Dates in any order of day, month and year, and times of day on their days."""

import math
import re
from collections.abc import Callable, Iterable, Sequence
from datetime import datetime, timezone
from functools import lru_cache

from qmag_nav.arrays import Array

DAY_S = 86400.0
DAY_PATTERNS = (
    r"\d{4}(?P<mark>[-/.])\d\d?(?P=mark)\d\d?",
    r"\d{8}",
    r"\d\d?(?P<dash>[-/.])\d\d?(?P=dash)(?:\d{4}|\d\d)",
    r"(?:[a-z]+,? )?\d\d?[- /]?[a-z]{3,9}[- /]?(?:\d{4}|\d\d)",
    r"(?:[a-z]+,? )?[a-z]{3,9} \d\d?,? \d{4}",
)
ORDER_WORDS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_EARLIEST_YEAR = 1950  # of a two-digit year; the first airborne surveys
_NEAR_S = 13 * DAY_S  # two readings of one date lie at least 27 days apart
_ACROSS_MIDNIGHT_S = DAY_S - 3600
_NOT_A_DATE = "is not a date like the others; write dates like 2024-05-10"


@lru_cache(maxsize=256)
def readings_of(text: str) -> dict[str, float]:
    """Unix seconds of the day, for each order in which the text is a real date."""
    parts = re.findall(r"\d+|[a-z]+", text := text.strip().casefold())
    if names := [part for part in parts if part[:3] in _MONTHS]:
        month = str(_MONTHS.index(names[0][:3]) + 1)
        numbers = [part for part in parts if part.isdigit()]
        day_s = _day_s(numbers[1], month, numbers[0]) if len(numbers) == 2 else math.nan
        return dict.fromkeys(ORDER_WORDS, day_s) if math.isfinite(day_s) else {}
    if compact := re.fullmatch(r"(\d{3,8})(?:\.0*)?", text):
        digits = compact[1].zfill(6 if len(compact[1]) <= 6 else 8)  # a number loses its zeros
        last = (digits[:2], digits[2:4], digits[4:])
        first = (digits[:-4], digits[-4:-2], digits[-2:])
    elif len(parts) == 3 and all(map(str.isdigit, parts)):
        first = last = (parts[0], parts[1], parts[2])
    else:
        return {}
    found = {
        "ymd": _day_s(*first),
        "dmy": _day_s(last[2], last[1], last[0]),
        "mdy": _day_s(last[2], last[0], last[1]),
    }
    if len(first[0]) == 4 and math.isfinite(found["ymd"]):
        return dict.fromkeys(ORDER_WORDS, found["ymd"])
    return {order: day_s for order, day_s in found.items() if math.isfinite(day_s)}


def _day_s(year: str, month: str, day: str) -> float:
    full = int(year)
    if len(year) == 2:
        full += 2000 if 2000 + full <= datetime.now(timezone.utc).year + 1 else 1900
    if not (_EARLIEST_YEAR if len(year) == 2 else 1900) <= full < 2200 or len(day) > 2:
        return math.nan
    try:
        return datetime(full, int(month), int(day), tzinfo=timezone.utc).timestamp()
    except (ValueError, OverflowError):
        return math.nan


class DayParser:
    """Turns one column's dates into Unix seconds, in the one order that they all allow.

    Where several orders fit, `heading` (such as mm/dd/yyyy) or a time `near_s` chooses. `texts` is
    read only as far as is needed. `by_custom` says that a year could also have come first.
    """

    def __init__(self, texts: Iterable[str], heading: str = "", near_s: float = math.nan) -> None:
        self._orders = set(ORDER_WORDS)
        self.by_custom = False
        stated = re.search("ddmm|mmddy|ymmdd", re.sub(r"\W", "", heading.casefold()))
        if stated:
            self._orders = {{"d": "dmy", "m": "mdy", "y": "ymd"}[stated[0][0]]}
        seen: dict[str, None] = {}
        for text in texts:
            if text not in seen and readings_of(text):  # a receiver writes 0 until it knows the day
                self._narrow(text, math.nan if seen else near_s)
                seen[text] = None
                if len(self._orders) == 1 or re.match(r"\d{4}\D|(19|20)\d{6}|.*[a-z]", text):
                    break
        if len(self._orders) > 1:
            self._follow_custom(next(iter(seen), ""))

    @property
    def words(self) -> str:
        return ORDER_WORDS[next(iter(self._orders))] if len(self._orders) == 1 else ""

    def __call__(self, text: str, refusal: str = _NOT_A_DATE) -> float:
        found = readings_of(text)
        days_s = {found[order] for order in self._orders if order in found}
        if len(days_s) > 1:
            raise ValueError(
                "could have its day or its month first"
                + ", or its year" * ("ymd" in self._orders and "ymd" in found)
                + "; give the first row's date with --date, as in --date 2024-05-10"
            )
        if not days_s:
            raise ValueError(refusal)
        return days_s.pop()

    def _narrow(self, text: str, near_s: float) -> None:
        found = readings_of(text)
        self._orders = self._orders & set(found) or self._orders
        near = {order for order, day_s in found.items() if abs(day_s - near_s) < _NEAR_S}
        self._orders = self._orders & near or self._orders

    def _follow_custom(self, text: str) -> None:
        """Slashes and dots have the year last, and dots have the day first."""
        if re.fullmatch(r"\d\d?([/.])\d\d?\1(\d\d|\d{4})", text):
            found = readings_of(text)
            custom = self._orders & ({"dmy"} if "." in text else {"dmy", "mdy"}) or self._orders
            self.by_custom = "ymd" in self._orders - custom and len(set(found.values())) > 1
            self._orders = custom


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
