"""A table's column of times, with its column of dates, as seconds."""

import math
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from qmag_nav.arrays import Array
from qmag_nav.errors import InputError, warn
from qmag_nav.recordings.tables._nulls import NullMarks
from qmag_nav.recordings.tables.cells import CellError, Cells, is_empty, is_number, parse_each
from qmag_nav.recordings.tables.clocks import _numbers as numbers
from qmag_nav.recordings.tables.clocks import texts
from qmag_nav.recordings.tables.clocks._days import DAY_S, DayParser, Days, readings_of
from qmag_nav.recordings.tables.clocks.clock import Clock
from qmag_nav.recordings.tables.format import TIME_FORMATS, TableFormat
from qmag_nav.recordings.tables.layouts.sheet import Sheet
from qmag_nav.recordings.tables.units import size_of, unit_named

SINCE = re.compile(
    r"(?:time[ _(]+)?(?P<unit>(?:milli)?second|minute|hour|day)s?[ _]since[ _]"
    r"(?P<day>\d{4}-\d\d-\d\d)(?:[T_ ](?P<hour>\d\d)(?P<rest>(?::\d\d){0,2}))?[ _]?(?:Z|UTC)?",
    re.IGNORECASE,
)
_OF_THE_DAY = {"hhmmss": 1.0, "day-seconds": 1.0, "day-hours": 3600.0, "clock": 1.0, "days": DAY_S}
_NEEDING_A_DAY = (*_OF_THE_DAY, "gps-week")


class DateCellError(CellError):
    """The cell at fault is the date's."""


class TimeReader:
    """Settles how the times are written, and then reads them in order, some rows at a time."""

    def __init__(
        self, name: str, times: Cells, dates: Cells | None, form: TableFormat, sheet: Sheet
    ) -> None:
        self._times, self._form = times, form
        self._subject = f"The times under {times.heading} in {name}"
        self._near_s = form.date_s if form.date else form.lead.first_s
        zones_s = (3600 * form.utc_offset_h, texts.zone_in_s(times.heading), sheet.zone_s, 0.0)
        self._zone_s = next(zone_s for zone_s in zones_s if not math.isnan(zone_s))
        self._dates = dates if dates and dates.filled else None
        self._days = DayParser(())
        self._midnights = Days(self._opening_day_s)
        self._scale, self._start_s, self._first_number = 1.0, 0.0, 0.0
        self._zeros_are_blank = self._follows_lead = self._may_wrap = False
        self._column = NullMarks(times.parse, times.nulls, times.again())
        found = self._judge()
        self._kind = found.time_format
        self.uses_dates = bool(self._dates) and self._kind in _NEEDING_A_DAY
        self.clock = self._describe(found, sheet.date)
        self.reads_dates = self.clock.is_dated and self._kind not in ("unix", "since")

    def read(self, cells: Sequence[str], date_cells: Sequence[str]) -> Array:
        if self._kind == "moment":
            seconds = texts.plain_moments_s(cells, self._zone_s)
            return parse_each(cells, self._moments.moment_s) if seconds is None else seconds
        if self._kind == "clock":
            seconds = texts.plain_moments_s([f"1970-01-01 {one}" for one in cells], self._zone_s)
            if seconds is None:
                seconds = parse_each(cells, lambda cell: texts.time_of_day_s(cell, self._zone_s))
            return self._on_its_day(seconds, date_cells)
        values = self._column.read(cells) * self._times.factor
        if self._zeros_are_blank:
            values[values == 0] = np.nan
        if self._kind == "hhmmss":
            is_known, values = np.isfinite(values), numbers.from_hhmmss_s(values)
            if (is_wrong := is_known & np.isnan(values)).any():
                problem = "is no hhmmss, as the times before it are; see --time-format"
                raise CellError(int(is_wrong.argmax()), problem)
        if self._kind in _OF_THE_DAY:
            return self._on_its_day(values * _OF_THE_DAY[self._kind] - self._zone_s, date_cells)
        if self._kind == "gps-week":
            return self._in_its_week(values, date_cells)
        if self._may_wrap:
            return self._midnights.add_to(values, [0.0] * len(values))
        # Dividing keeps a time in milliseconds the same float as that time in seconds.
        seconds = values / round(1 / self._scale) if self._scale < 1 else values * self._scale
        return numbers.from_gps_s(seconds) if self._kind == "gps" else seconds + self._start_s

    def _judge(self) -> numbers.Form:
        times, filled = self._times, self._times.filled
        first = filled[0] if filled else "0"
        if texts.is_time_of_day(first) and (self._dates or first.count(":") > 1 or self._form.date):
            return numbers.Form("clock")
        is_stray = len(filled) > 2 and all(map(is_number, filled[1:3]))  # refused with its row
        if not (is_number(first) or is_stray) or (
            not self._form.time_format and texts.are_compact_dates(filled)
        ):
            self._days = self._day_parser(times, texts.days_in)
            self._moments = texts.TimeParser(days=self._days, zone_s=self._zone_s)
            return numbers.Form("moment")
        if since := SINCE.search(times.heading):
            start = f"{since['day']}T{since['hour'] or '00'}{since['rest'] or ':00'}"
            try:
                self._start_s = texts.TimeParser()(start)
            except ValueError:
                raise InputError(f"{self._subject} count from no real date.") from None
            self._scale = size_of(unit_named(since["unit"] + "s", "time"), "time")
            return numbers.Form("since")
        near_s = self._near_s if math.isfinite(self._near_s) else self._plain_day_s()
        column = numbers.Numbers(times, bool(self._dates), self._form, near_s)
        found, self._first_number = column.judge(), column.first
        is_epoch = found.time_format in ("unix", "gps")
        # A receiver writes 0 until it knows the time.
        self._zeros_are_blank = column.has_stray_zeros or is_epoch
        if is_epoch:
            self._scale = 1 / texts.per_second(np.abs(column.values).max(initial=0))
        elif found.time_format == "spreadsheet":
            self._scale = DAY_S
            self._start_s = -numbers.SPREADSHEET_EPOCH_DAYS * DAY_S - self._zone_s
        else:
            self._scale = size_of(unit_named(found.time_format, "time"), "time")
        return found

    def _plain_day_s(self) -> float:
        """The first of the dates, if it can be read in only one way."""
        first = texts.day_in(self._dates.filled[0]) if self._dates else ""
        days_s = set(readings_of(first).values())
        return days_s.pop() if len(days_s) == 1 else math.nan

    def _day_parser(
        self, cells: Cells, days_in: Callable[[Iterator[str]], Iterator[str]]
    ) -> DayParser:
        every = (cell for cell in cells.again() if not is_empty(cell))
        days = DayParser(days_in(every), f"{cells.heading} {cells.unit}", self._near_s)
        if days.by_custom and days.words:
            warn(
                f"The date {cells.filled[0]} is read {days.words}, with its year last; if its "
                "year comes first, give the day with --date.",
                stacklevel=1,
            )
        return days

    def _describe(self, found: numbers.Form, stated_date: str) -> Clock:
        words = {"moment": "dates", "clock": "a time of day", "days": "fractions of the day"}
        words = TIME_FORMATS | words | {"since": "from the heading's date"}
        said = words.get(self._kind, f"a counter in {self._kind}")
        clock = Clock(self._subject, said, zone_s=self._zone_s, **found._asdict())
        if self._kind in ("moment", "since", "unix", "gps", "spreadsheet"):
            if self._kind == "moment" and not any(map(texts.has_hour, self._times.filled)):
                doubt = "hold no time of day; name its column with --column time=HEADING"
                clock = replace(clock, hour_doubt=doubt, unit_doubt=doubt)
            return self._with_order(clock)
        day_s, source = self._first_day(stated_date)
        if math.isfinite(day_s):
            clock = replace(clock, words=f"{clock.words}, dated by {source}")
        if self._kind not in _NEEDING_A_DAY:
            return self._counter(clock, day_s)
        self._start_s = day_s
        if math.isnan(day_s):
            return replace(clock, is_dated=False, zero_s=math.nan)
        return self._with_order(clock)

    def _with_order(self, clock: Clock) -> Clock:
        zone = f"UTC{self._zone_s / 3600:+g}" if self._zone_s else ""
        return replace(clock, words=", ".join(filter(None, (clock.words, self._days.words, zone))))

    def _first_day(self, stated_date: str) -> tuple[float, str]:
        """The midnight before the first row, and what tells it."""
        form = self._form
        if self._dates:
            self._days = self._day_parser(self._dates, lambda cells: map(texts.day_in, cells))
            try:
                return self._day_s(self._dates.filled[0]), self._dates.heading
            except ValueError:  # it is reported with its line, if the times need it
                if self.uses_dates:
                    return 0.0, self._dates.heading
        if form.date:
            return form.date_s // DAY_S * DAY_S, "--date"
        try:
            day = texts.day_in(stated_date)
            return DayParser([day], near_s=self._near_s)(day), "the date above the headings"
        except ValueError:
            self._follows_lead = math.isfinite(form.lead.first_s)
            return form.lead.first_s // DAY_S * DAY_S, "the log"

    def _day_s(self, cell: str) -> float:
        if is_empty(cell) or cell.strip() == "0":
            return math.nan
        if re.fullmatch(r"[2-5]\d{4}", cell.strip()) and not readings_of(cell):
            return (int(cell) - numbers.SPREADSHEET_EPOCH_DAYS) * DAY_S
        return self._days(texts.day_in(cell))

    def _counter(self, clock: Clock, day_s: float) -> Clock:
        """A counter keeps its numbers, and the date tells only where its zero lies."""
        first_s = self._first_number * self._scale
        clock = replace(clock, is_dated=False, zero_s=day_s - first_s)
        remedy = "give the moment of the first row, as in --date 2024-05-10T14:30:00Z"
        self._may_wrap = self._kind == "s" and numbers.EARLIEST_HOUR_S <= first_s <= DAY_S
        if self._form.date and (":" in self._form.date or self._form.date_s % DAY_S):
            return replace(clock, zero_s=self._form.date_s - first_s)
        if self._may_wrap:
            caution = f"are taken as seconds of the day; if they are not, {remedy}"
            return replace(clock, zero_s=day_s - self._zone_s, hour_caution=caution)
        doubt = f"tell no time of day, and the other file's are dated; {remedy}"
        return replace(clock, hour_doubt=f"{doubt}, or --time-format day-seconds")

    def _row_days_s(self, date_cells: Sequence[str]) -> Array:
        try:
            return parse_each(date_cells, cache(self._day_s))
        except CellError as error:
            raise DateCellError(error.row, str(error)) from None

    def _on_its_day(self, seconds: Array, date_cells: Sequence[str]) -> Array:
        days_s = self._row_days_s(date_cells).tolist() if self.uses_dates else None
        return self._midnights.add_to(seconds, days_s)

    def _opening_day_s(self, second: float) -> float:
        if math.isnan(self._start_s):
            return 0.0
        if not self._follows_lead:
            return self._start_s
        late_s = self._start_s + second - self._form.lead.first_s
        if self._form.is_slow:  # a station may have run since long before the log
            return self._start_s - DAY_S * (late_s > DAY_S / 4)
        return self._start_s - DAY_S * round(late_s / DAY_S)

    def _in_its_week(self, seconds: Array, date_cells: Sequence[str]) -> Array:
        if math.isnan(self._start_s):
            return seconds
        days_s = self._row_days_s(date_cells) if self.uses_dates else self._start_s
        noon_s = days_s + DAY_S / 2 - numbers.GPS_EPOCH_S
        return numbers.from_gps_s(
            seconds + numbers.WEEK_S * np.rint((noon_s - seconds) / numbers.WEEK_S)
        )
