"""What a user can say about a recording that it does not say itself."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

from qmag_nav.errors import InputError
from qmag_nav.geo.dates import parse_date
from qmag_nav.recordings.tables.clocks.clock import Clock
from qmag_nav.recordings.tables.clocks.texts import TimeParser, is_time_of_day, time_of_day_s
from qmag_nav.recordings.tables.units import NT_PER_UNIT, unit_named

TIME_FORMATS = {
    "unix": "Unix time",
    "gps": "GPS seconds",
    "gps-week": "GPS seconds of the week",
    "hhmmss": "hhmmss",
    "day-seconds": "seconds of the day",
    "day-hours": "hours of the day",
    "spreadsheet": "a spreadsheet's day numbers",
    "s": "a counter in s",
    "ms": "a counter in ms",
    "us": "a counter in µs",
    "ns": "a counter in ns",
}
_DAY_S = 86400.0


@dataclass(frozen=True)
class Lead:
    """The log that a truth or a base station goes with. It settles only what they leave open."""

    columns: Mapping[str, str] = field(default_factory=dict)
    field_units: str = ""
    time_format: str = ""
    first_s: float = math.nan
    zone_s: float = 0.0


@dataclass(frozen=True)
class TableFormat:
    """`columns` maps a column's name to its heading, and `option` is the flag that gives them.

    `date` is the day of the first row, and with a time of day, its moment. `is_slow` allows hours
    between rows. Only the rows of any `lines` are read, and those from the first time of `span` to
    its second. `clock_offsets_s` says by how much the stamps on a bag's topics are ahead.
    A `medium`, air or water, prefers the speed through it to any other odometry.
    """

    columns: Mapping[str, str] = field(default_factory=dict)
    field_units: str = ""
    time_format: str = ""
    date: str = ""
    utc_offset_h: float = math.nan
    null_values: tuple[float, ...] = ()
    option: str = "--column"
    is_slow: bool = False
    lead: Lead = field(default_factory=Lead)
    lines: tuple[str, ...] = ()
    span: tuple[str, str] = ("", "")
    clock_offsets_s: Mapping[str, float] = field(default_factory=dict)
    is_anomaly: bool = False
    medium: str = ""

    def __post_init__(self) -> None:
        unit = unit_named(self.field_units, "field")
        if self.field_units and not unit:
            raise InputError(
                f"The readings' unit (--field-units, or --units in `map grid`) must be one of "
                f"{', '.join(NT_PER_UNIT)}, not {self.field_units!r}."
            )
        object.__setattr__(self, "field_units", unit)
        name = self.time_format.strip().lower()
        name = name if name in TIME_FORMATS else unit_named(name, "time")
        if self.time_format and name not in TIME_FORMATS:
            raise InputError(
                f"--time-format must be one of {', '.join(TIME_FORMATS)}, not {self.time_format!r}."
            )
        object.__setattr__(self, "time_format", name)
        if abs(self.utc_offset_h) > 14:
            raise InputError(f"--utc-offset-h must be from -14 to 14, not {self.utc_offset_h:g}.")

    @property
    def date_s(self) -> float:
        return parse_date(self.date) if self.date else math.nan

    def refuse_for_bag(self, bag: str) -> None:
        if self.columns or self.lines:
            raise InputError(f"{bag} is a bag, so it has no columns or lines; see --mag-topic.")
        if self.time_format or math.isfinite(self.utc_offset_h):
            raise InputError(
                f"{bag} is a bag, whose stamps are Unix time; leave out --time-format and "
                "--utc-offset-h, or see --clock-offset."
            )

    def span_s(self, clock: Clock, first_s: float) -> tuple[float, float]:
        """On the clock of a recording that begins at `first_s`."""
        start, end = (_moment_s(text, clock, first_s) if text else None for text in self.span)
        return -math.inf if start is None else start, math.inf if end is None else end

    def for_companion(
        self, clock: Clock, first_s: float, option: str, columns: Mapping[str, str]
    ) -> "TableFormat":
        """How to read a file that goes with a log of this format, clock and first time."""
        known_s = first_s if clock.is_dated else math.nan
        lead = Lead(self.columns, self.field_units, clock.time_format, known_s, clock.zone_s)
        return TableFormat(columns, null_values=self.null_values, option=option, lead=lead)


def _moment_s(text: str, clock: Clock, first_s: float) -> float:
    midnight_s = (first_s + clock.zone_s) // _DAY_S * _DAY_S * clock.is_dated
    try:
        if text.startswith("+"):
            time_s = first_s + float(text)
        elif is_time_of_day(text):
            time_s = midnight_s + time_of_day_s(text, clock.zone_s)
            time_s += _DAY_S * (time_s < first_s - _DAY_S / 2)
        elif (time_s := TimeParser(zone_s=clock.zone_s)(text)) < 2 * _DAY_S and clock.is_dated:
            is_of_day = clock.time_format == "day-seconds"
            time_s = midnight_s + time_s - clock.zone_s if is_of_day else math.nan
    except ValueError:
        time_s = math.nan
    if not math.isfinite(time_s):
        raise InputError(
            f"--from and --to take a time like 14:30:00 or 2024-05-10T14:30:00Z, or the seconds "
            f"since the start like +60, not {text!r}."
        )
    return time_s
