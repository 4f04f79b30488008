"""Numbers and times, as loggers and spreadsheets spell them.

A parser raises `ValueError` with the end of a sentence that begins with the cell.
"""

import math
import re
from collections.abc import Iterable
from datetime import datetime, timedelta, timezone

_EMPTY = {"", "-", "--", "*", "?", "na", "n/a", "#n/a", "nan", ".nan", "null", "none", "\\n"}
_EMPTY |= {"#div/0!", "#value!", "#num!", "#ref!", "#null!"}  # a spreadsheet's failed formulas
_TIDY = str.maketrans({"−": "-", "–": "-", **dict.fromkeys(" \u00a0\u202f\u2009'’\ufeff\u200b")})
_GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+") for mark in ".,"}
_DIGITS = re.compile(r"[-+]?[\d.,]*\d[\d.,]*([eE][-+]?\d+)?")

_EPOCH = datetime(1970, 1, 1, tzinfo=timezone.utc)
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_CLOCK = (
    r"(?P<hour>\d\d?):?(?P<minute>\d\d)(?::?(?P<second>\d\d(?:[.,]\d+)?))?\s*(?P<half>[ap]m)?"
    r"\s*(?:z|utc|gmt)?\s*(?:(?P<sign>[-+])(?P<zone_hour>\d\d?):?(?P<zone_minute>\d\d)?)?"
)
_DAYS = (
    r"(?P<year>\d{4})(?P<mark>[-/.])(?P<month>\d\d?)(?P=mark)(?P<day>\d\d?)",
    r"(?P<year>\d{4})(?P<month>\d\d)(?P<day>\d\d)",
    r"(?P<first>\d\d?)(?P<mark>[-/.])(?P<other>\d\d?)(?P=mark)(?P<year>\d{4})",
    r"(?:[a-z]+,? )?(?P<day>\d\d?)[- ](?P<month>[a-z]{3,9})[- ](?P<year>\d{4})",
    r"(?:[a-z]+,? )?(?P<month>[a-z]{3,9}) (?P<day>\d\d?),? (?P<year>\d{4})",
)
_MOMENTS = [re.compile(rf"{day}(?:(?:t|_|,?\s+){_CLOCK})?") for day in _DAYS]
_CLOCK_ALONE = re.compile(rf"(?=\d\d?:\d\d:){_CLOCK}")
_DAY_S = 86400.0


def is_empty(cell: str) -> bool:
    return cell.strip().casefold() in _EMPTY


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """The marks that these cells prove to be decimal. 1,234 and 1.234 prove nothing."""
    marks = set()
    for cell in cells:
        text = cell.strip().translate(_TIDY)
        mark = _last_mark(text) if _DIGITS.fullmatch(text) else ""
        if mark and text.count(mark) == 1 and not _GROUPED[mark].fullmatch(text):
            marks.add(mark)
    return marks


def _last_mark(text: str) -> str:
    place = max(text.rfind("."), text.rfind(","))
    return text[place] if place >= 0 else ""


def parse_number(cell: str, decimal: str = ".") -> float:
    """NaN for an empty cell. `decimal` settles what 1,234 and 1.234 are; "" refuses them."""
    if decimal == "." or "." not in cell:
        try:
            value = float(cell)
            return value if math.isfinite(value) else math.nan
        except ValueError:
            pass
    if is_empty(cell):
        return math.nan
    text = cell.strip().translate(_TIDY)
    if not _DIGITS.fullmatch(text):
        raise ValueError("is not a number; correct it or leave the cell empty")
    mark = _last_mark(text)
    if mark and _GROUPED[mark].fullmatch(text):
        if not decimal and text.count(mark) == 1:
            raise ValueError(
                "could have a decimal mark or a thousands mark; save the file with decimal "
                "points and no thousands marks"
            )
        if mark != decimal:
            return float(text.replace(mark, ""))
    whole, _, fraction = text.rpartition(mark) if mark else (text, "", "")
    if (other := _last_mark(whole)) and other != mark and _GROUPED[other].fullmatch(whole):
        whole = whole.replace(other, "")
    try:
        value = float(f"{whole}.{fraction}" if mark else whole)
    except ValueError:
        raise ValueError("is not a number; correct it or leave the cell empty") from None
    return value if math.isfinite(value) else math.nan


class TimeParser:
    """Turns one column's cells, in order, into seconds: Unix seconds where they hold a date.

    Numbers may be Unix seconds, milliseconds, microseconds or nanoseconds, or seconds from any
    start. A time without a zone is UTC. `sample` holds cells that show whether days come first.
    """

    def __init__(self, sample: Iterable[str] = (), decimal: str = ".") -> None:
        self.reads_dates = False
        self._decimal = decimal
        self._per_second = 0.0
        self._clock_s = 0.0
        self._day_first: bool | None = None
        for cell in sample:
            if match := _MOMENTS[2].match(cell.strip()):
                first, other = int(match["first"]), int(match["other"])
                if first > 12 or other > 12 or match["mark"] == ".":
                    self._day_first = other <= 12
                    break

    def __call__(self, cell: str) -> float:
        if ":" not in cell:
            try:
                return self._scaled(parse_number(cell, self._decimal))
            except ValueError:
                pass
        text = cell.strip().casefold()
        try:
            for pattern in _MOMENTS:
                if match := pattern.fullmatch(text):
                    self.reads_dates = True
                    return self._day_s(match.groupdict()) + _clock_s(match)
            if match := _CLOCK_ALONE.fullmatch(text):
                time_s = _clock_s(match)  # a clock alone starts again at midnight
                self._clock_s = time_s + _DAY_S * max(round((self._clock_s - time_s) / _DAY_S), 0)
                return self._clock_s
        except _DayOrMonthError:
            raise
        except ValueError:
            pass
        raise ValueError("is not a time; write Unix seconds, or a time like 2024-05-10T14:30:00Z")

    def _scaled(self, number: float) -> float:
        if not self._per_second and abs(number) > 0:
            self._per_second = 1000.0 ** sum(abs(number) > limit for limit in (1e11, 1e14, 1e17))
        return number / (self._per_second or 1.0)

    def _day_s(self, parts: dict[str, str]) -> float:
        if "first" in parts:
            day, month = int(parts["first"]), int(parts["other"])
            if self._day_first is None and day != month:
                raise _DayOrMonthError(
                    "could have its day or its month first; write dates like 2024-05-10"
                )
            day, month = (day, month) if self._day_first else (month, day)
        else:
            day, name = int(parts["day"]), parts["month"]
            month = int(name) if name.isdigit() else _MONTHS.index(name[:3]) + 1
        return datetime(int(parts["year"]), month, day, tzinfo=timezone.utc).timestamp()


class _DayOrMonthError(ValueError):
    pass


def _clock_s(match: re.Match[str]) -> float:
    if match["hour"] is None:
        return 0.0
    hour, minute = int(match["hour"]), int(match["minute"])
    second = float((match["second"] or "0").replace(",", "."))
    if hour > 24 or minute > 59 or second >= 61:
        raise ValueError
    if match["half"]:
        hour = hour % 12 + 12 * (match["half"] == "pm")
    zone_s = 3600 * int(match["zone_hour"] or 0) + 60 * int(match["zone_minute"] or 0)
    return 3600 * hour + 60 * minute + second - (-zone_s if match["sign"] == "-" else zone_s)


def format_time(time_s: float, *, as_date: bool = True) -> str:
    """ISO 8601 in UTC or plain seconds, to the millisecond, or the microsecond where needed."""
    if not math.isfinite(time_s):
        return ""
    microseconds = round(time_s * 1e6)
    is_fine = bool(microseconds % 1000)
    if not as_date or not 0 <= time_s < 1e11:
        return f"{microseconds / 1e6:.{6 if is_fine else 3}f}"
    moment = (_EPOCH + timedelta(microseconds=microseconds)).replace(tzinfo=None)
    return moment.isoformat(timespec="microseconds" if is_fine else "milliseconds") + "Z"
