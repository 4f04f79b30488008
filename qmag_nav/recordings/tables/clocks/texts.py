"""Times that are written out: a date, a time of day, or both."""

import math
import re
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from qmag_nav.arrays import Array
from qmag_nav.recordings.tables.cells import is_empty, parse_number
from qmag_nav.recordings.tables.clocks._days import DAY_PATTERNS, DAY_S, DayParser, readings_of

_ZONE = r"(?P<sign>[-+])(?P<zone_hour>\d\d?):?(?P<zone_minute>\d\d)?"
_CLOCK = (
    r"(?P<hour>\d\d?):?(?P<minute>\d\d)(?::?(?P<second>\d\d(?:[.,]\d+)?))?\s*(?P<half>[ap]m)?"
    rf"\s*(?P<utc>z|utc|gmt)?\s*(?:{_ZONE})?"
)
_MOMENT = re.compile(rf"(?P<day>{'|'.join(DAY_PATTERNS)})(?:(?:t|_|,?\s+|(?<=\d{{8}})){_CLOCK})?")
_CLOCK_ALONE = re.compile(rf"(?=\d\d?:\d\d){_CLOCK}")
_PLAIN = [
    re.compile(rf"(?:[12]\d{{3}}-\d\d-\d\d[T ]\d\d:\d\d:\d\d(?:\.\d{{1,6}})?{zone}\n)+")
    for zone in ("", "Z")
]
_NOT_A_TIME = "is not a time; write Unix seconds, or a time like 2024-05-10T14:30:00Z"


def _tidy(cell: str) -> str:
    return cell.strip().strip("'").casefold()


def moment_in(cell: str) -> re.Match[str] | None:
    """A match with the group `day`, and `hour` if a time of day follows."""
    return _MOMENT.fullmatch(_tidy(cell))


def day_in(cell: str) -> str:
    """A date column's cell, without the time of day that a spreadsheet may add."""
    return match["day"] if (match := moment_in(cell)) else _tidy(cell)


def days_in(cells: Iterable[str]) -> Iterator[str]:
    return (match["day"] for match in map(moment_in, cells) if match)


def has_hour(cell: str) -> bool:
    return bool((match := moment_in(cell)) and match["hour"])


def are_compact_dates(cells: list[str]) -> bool:
    """Such as 20240521 or 20240521105800, which are numbers too."""
    return bool(cells) and all(
        re.fullmatch(r"(19|20)\d{6}(\d{6}(\.\d+)?)?", cell) and readings_of(cell[:8])
        for cell in cells
    )


def zone_in_s(text: str) -> float:
    """Of a text such as "Time (UTC+05:30)"; NaN if it names no zone."""
    match = re.search(rf"(?:UTC|GMT) *{_ZONE}", text, re.IGNORECASE)
    return _zone_s(match) if match else math.nan


def _zone_s(match: re.Match[str]) -> float:
    size_s = 3600.0 * int(match["zone_hour"] or 0) + 60 * int(match["zone_minute"] or 0)
    return -size_s if match["sign"] == "-" else size_s


def is_time_of_day(cell: str) -> bool:
    return bool(_CLOCK_ALONE.fullmatch(_tidy(cell)))


def time_of_day_s(cell: str, zone_s: float = 0.0) -> float:
    """Seconds from midnight, less the cell's own zone or else `zone_s`. NaN if it is empty."""
    if match := _CLOCK_ALONE.fullmatch(_tidy(cell)):
        return _clock_s(match, zone_s)
    if is_empty(cell):
        return math.nan
    raise ValueError("is not a time of day; write it like 14:30:00")


def plain_moments_s(cells: Sequence[str], zone_s: float) -> Array | None:
    """Many times faster, if every cell is ISO 8601 with no zone or every one in UTC; else None."""
    text = "\n".join(cells) + "\n"
    is_utc = text.endswith("Z\n")
    if not _PLAIN[is_utc].fullmatch(text):
        return None
    try:
        microseconds = np.array(text.replace("Z", "").splitlines(), "datetime64[us]").astype(int)
    except ValueError:
        return None
    days, since = np.divmod(microseconds, round(DAY_S * 1e6))
    return days * DAY_S + (since / 1e6 - (0.0 if is_utc else zone_s))


def per_second(number: float) -> float:
    """The ticks in a second of a Unix time of this size."""
    return float(1000 ** sum(abs(number) > limit for limit in (1e11, 1e14, 1e17)))


class TimeParser:
    """Turns one column's cells, in order, into seconds: Unix seconds where they hold a date.

    Numbers may be Unix seconds, milliseconds, microseconds or nanoseconds, or seconds from any
    start. A time without a zone is `zone_s` ahead of UTC. `days` reads the dates; without it,
    `sample` holds cells that show whether days come first.
    """

    def __init__(
        self,
        sample: Iterable[str] = (),
        decimal: str = ".",
        days: DayParser | None = None,
        zone_s: float = 0.0,
    ) -> None:
        self.reads_dates = False
        self._decimal, self._zone_s = decimal, zone_s
        self._days = days or DayParser(days_in(sample))
        self._per_second = self._clock_s = 0.0

    def __call__(self, cell: str) -> float:
        if ":" not in cell:
            try:
                number = parse_number(cell, self._decimal)
            except ValueError:
                pass
            else:
                if not self._per_second and abs(number) > 0:
                    self._per_second = per_second(number)
                return number / (self._per_second or 1.0)
        if cell.count(":") > 1 and is_time_of_day(cell):
            time_s = time_of_day_s(cell)  # a clock alone starts again at midnight
            self._clock_s = time_s + DAY_S * max(round((self._clock_s - time_s) / DAY_S), 0)
            return self._clock_s
        return self.moment_s(cell)

    def moment_s(self, cell: str) -> float:
        """Of a cell that must hold a date, even if it is all digits."""
        if not (match := moment_in(cell)):
            if is_empty(cell):
                return math.nan
            raise ValueError(_NOT_A_TIME)
        self.reads_dates = True
        return self._days(match["day"], _NOT_A_TIME) + _clock_s(match, self._zone_s)


def _clock_s(match: re.Match[str], zone_s: float) -> float:
    if match["hour"] is None:
        return 0.0
    hour, minute = int(match["hour"]), int(match["minute"])
    second = float((match["second"] or "0").replace(",", "."))
    if hour > 24 or minute > 59 or second >= 61:
        raise ValueError(_NOT_A_TIME)
    if match["half"]:
        hour = hour % 12 + 12 * (match["half"] == "pm")
    if match["utc"] or match["sign"]:
        zone_s = _zone_s(match)
    return 3600 * hour + 60 * minute + second - zone_s
