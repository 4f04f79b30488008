"""What a column of bare numbers counts, judged by its heading, their size and their steps."""

import itertools
import math
import re
import time
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qmag_nav.arrays import Array
from qmag_nav.recordings.tables._nulls import NullMarks
from qmag_nav.recordings.tables.cells import Cells, is_number
from qmag_nav.recordings.tables.clocks._days import DAY_S
from qmag_nav.recordings.tables.clocks.texts import per_second
from qmag_nav.recordings.tables.format import TableFormat
from qmag_nav.recordings.tables.units import heading_key, size_of

GPS_EPOCH_S = 315_964_800.0
SPREADSHEET_EPOCH_DAYS = 25_569.0  # the day number of 1 January 1970
WEEK_S = 7 * DAY_S
EARLIEST_HOUR_S = 3600.0  # smaller numbers more often count from the start than from midnight

_LEAP_MONTHS = (
    "1981-07 1982-07 1983-07 1985-07 1988-01 1990-01 1991-01 1992-07 1993-07 1994-07 1996-01 "
    "1997-07 1999-01 2006-01 2009-01 2012-07 2015-07 2017-01"
)
_LEAPS_S = np.array(_LEAP_MONTHS.split(), "datetime64[s]").astype(float) + np.arange(1, 19)
_EPOCH_TIMES_S = (365 * DAY_S, 4.1e9)  # 1971 to 2100
_SLOWEST_STEP_S = 900.0  # a counter of microseconds takes longer steps, up to 1 kHz
_SLOWEST_WHOLE_STEP_S = 50.0  # and one of milliseconds does, up to 20 Hz
_MOST_WRONG_SHARE = 0.02
_NEAR_S = 30 * DAY_S
_FURTHER_SECONDS = 130
_FURTHER_ROWS = 300_000


class Form(NamedTuple):
    """A key of `TIME_FORMATS`, or another unit of a counter; and what is unsure about it."""

    time_format: str
    unit_doubt: str = ""
    hour_doubt: str = ""
    caution: str = ""


def from_gps_s(gps_s: Array | float) -> Array:
    """GPS time knows no leap seconds."""
    time_s = np.add(gps_s, GPS_EPOCH_S)
    return time_s - np.searchsorted(_LEAPS_S, time_s, side="right")


def from_hhmmss_s(values: Array) -> Array:
    """NaN where a number is no time of day. Loggers round 59.96 seconds to 60.0."""
    hours, minutes, seconds = values // 10_000, values // 100 % 100, values % 100
    is_valid = (values >= 0) & (values <= 240_000) & (minutes < 60) & (seconds < 61)
    return np.where(is_valid, 3600 * hours + 60 * minutes + seconds, np.nan)


def _usual_step(values: Array) -> float:
    steps = np.abs(np.diff(values))
    return float(np.median(steps[steps > 0])) if steps.any() else 0.0


def _has_stray_zeros(values: Array) -> bool:
    """Whether zeros stand between or before the times, and not for midnight or for the start."""
    least = max(1000.0, 20 * _usual_step(values[values != 0]))
    return bool(np.any((values[1:-1] == 0) & (values[2:] > least)))


def looks_like_hhmmss(values: Array) -> bool | None:
    """None if they would do as hhmmss and as seconds alike."""
    whole = np.floor(values)
    whole = whole[np.diff(whole, prepend=np.nan) != 0]
    clock_s = from_hhmmss_s(whole)
    is_wrong = np.isnan(clock_s)
    is_varied = len(set(whole // 100)) > 2 and len(set(whole % 100)) >= 10
    if is_varied and is_wrong.mean() < _MOST_WRONG_SHARE:
        return True  # as seconds, many would have ended in 61 to 99
    if is_wrong.any():
        return False
    if len(whole) < 3:
        return None
    plain, clock = (
        np.minimum(np.abs(steps / max(np.median(steps), 1) - 1), 1).sum()
        for steps in (np.abs(np.diff(whole)), np.diff(clock_s) % DAY_S)
    )
    return bool(clock < plain) if abs(clock - plain) > 0.3 else None


class Numbers:
    """`values` holds a column's first numbers, less any stray zeros, and `first` the very first.

    `has_day` says that each row has a date.
    """

    def __init__(self, times: Cells, has_day: bool, form: TableFormat, near_s: float) -> None:
        self._times, self.unit = times, times.unit
        self.has_day, self.form, self.near_s = has_day, form, near_s
        known = self._known(times.filled)
        self.first = float(known[0]) if len(known) else 0.0
        self.has_stray_zeros = _has_stray_zeros(known)
        self.values = known[known != 0] if self.has_stray_zeros else known
        self.usual = float(np.median(self.values)) if len(self.values) else math.nan
        self.step = _usual_step(self.values)
        self._is_whole = bool((self.values % 1 == 0).all())

    def judge(self) -> Form:
        if self.form.time_format:
            return Form(self.form.time_format)
        if not len(self.values):
            return Form("s")
        return self._by_heading() or self._epoch() or self._time_of_day() or self._counter()

    def _known(self, cells: Sequence[str]) -> Array:
        """A cell that is no number is reported when its row is read."""
        times = self._times
        cells = [cell for cell in cells if is_number(cell, times.decimal)]
        values = NullMarks(times.parse, times.nulls).read(cells) * times.factor
        return values[np.isfinite(values)]

    def _further(self) -> Array:
        """The column's first few minutes, a second apart."""
        cells = itertools.islice(self._times.again(), _FURTHER_ROWS)
        seconds = itertools.groupby(cells, lambda cell: re.split("[.,]", cell)[0])
        return self._known([whole for whole, _ in itertools.islice(seconds, _FURTHER_SECONDS)])

    def _says(self, pattern: str) -> bool:
        return bool(re.search(pattern, heading_key(self._times.heading)))

    def _by_heading(self) -> Form | None:
        if self.unit == "hhmmss":
            return Form("hhmmss")
        if self.unit == "days" and self.usual > 10_000:
            return Form("spreadsheet")
        if self.unit == "h" and self.has_day:
            return Form("day-hours")
        if self._says("tow|ofweek") and self.unit in ("", "s"):
            return Form("gps-week")
        if self._says("ofday|^sod|^tt$") and self.unit in ("", "s"):
            return Form("day-seconds")
        return None

    def _epoch(self) -> Form | None:
        ticks = per_second(self.usual)
        if self.unit not in ("", "s") and not math.isclose(ticks * size_of(self.unit, "time"), 1):
            return None
        time_s, step_s = self.usual / ticks, self.step / ticks
        if not _EPOCH_TIMES_S[0] <= abs(time_s) < _EPOCH_TIMES_S[1]:
            return None
        as_gps_s = float(from_gps_s(time_s))
        if abs(time_s - self.near_s) < _NEAR_S:
            return Form("unix")
        if abs(as_gps_s - self.near_s) < _NEAR_S:
            return Form("gps")
        is_early = time_s < GPS_EPOCH_S and step_s >= 2 and self._is_whole
        is_stated = self.unit or self.form.is_slow or self._says("unix|epoch|utc")
        if not is_stated and (step_s >= _SLOWEST_STEP_S or is_early):
            return None
        # Receivers give Unix time too; as GPS seconds, a recent one would lie in the future.
        return Form("gps" if self._says("gps|gnss") and as_gps_s < time.time() else "unix")

    def _time_of_day(self) -> Form | None:
        if self.unit not in ("", "s"):
            return None
        lead, first = self.form.lead.time_format, self.values[0]
        day_number_s = (self.usual - SPREADSHEET_EPOCH_DAYS) * DAY_S
        is_near = self.step < 0.05 and abs(day_number_s - self.near_s) < 2 * DAY_S
        is_dense = 0 < self.step < 30 / DAY_S  # as seconds, 3 kHz or more
        if not (self.has_day or self.unit) and 3e4 < self.usual < 6e4 and (is_near or is_dense):
            caution = "are read as a spreadsheet's day numbers; if not, give --time-format s"
            return Form("spreadsheet", caution=caution)
        if self.has_day and is_dense and not self.unit and self.values.max() <= 1:
            return Form("days")
        is_clock = False if self.unit else looks_like_hhmmss(self.values)
        values = self.values if is_clock is not None else self._further()
        if is_clock is None:
            is_clock = looks_like_hhmmss(values)
        has_day = self.has_day or math.isfinite(self.form.lead.first_s)
        is_padded = any(re.match(r"0\d{5}(\.|$)", cell) for cell in self._times.filled)
        if is_clock is None and (is_padded or lead == "hhmmss" or has_day and first > DAY_S):
            is_clock = True
        if is_clock:
            return Form("hhmmss")
        if lead in ("day-seconds", "day-hours", "gps-week"):
            return Form(lead)
        if self.has_day and not self.unit and first > 0.5 and values.max() < 24 > self.step * 1e3:
            return Form("s", "could be hours or seconds; give --time-format day-hours or s")
        if has_day and EARLIEST_HOUR_S <= first <= DAY_S and values.max() < 2 * DAY_S:
            if is_clock is None:
                doubt = "could be hhmmss or seconds; give --time-format hhmmss or day-seconds"
                return Form("day-seconds", hour_doubt=doubt)
            if self.step < _SLOWEST_WHOLE_STEP_S or self.unit or self.form.is_slow:
                return Form("day-seconds")
        return None

    def _counter(self) -> Form:
        is_unsure = not self.unit and self.step >= (5 if self._is_whole else _SLOWEST_STEP_S)
        if not is_unsure:
            return Form(self.unit or "s")
        if (lead := self.form.lead.time_format) in ("s", "ms", "us", "ns"):
            return Form(lead)
        flag = "--time-format s, ms, us or ns"
        if self.step < _SLOWEST_WHOLE_STEP_S:
            return Form("s", caution=f"are read as seconds, {self.step:g} apart; see {flag}")
        return Form(
            "s",
            f"begin at {self.values[0]:.0f} and step by {self.step:.0f}, so they look like a "
            f"counter in an unknown unit; give the unit with {flag} (or unix, if they are Unix "
            "seconds)" + ", and the day with --date" * (not self.form.date and not self.has_day),
        )
