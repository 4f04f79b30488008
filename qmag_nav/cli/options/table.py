"""The flags of every command that reads a recording, and the lines that say what it understood."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Annotated, Any

from qmag_nav.cli.options import in_panel, parse_numbers, with_flags
from qmag_nav.errors import InputError
from qmag_nav.geo.dates import format_date, parse_date
from qmag_nav.recordings.tables.columns import parse_overrides
from qmag_nav.recordings.tables.format import TIME_FORMATS, TableFormat
from qmag_nav.recordings.tables.understood import Understood

_MOST_IN_FULL = 3

_option = partial(in_panel, "Reading a recording")

ColumnOption = Annotated[
    list[str] | None,
    _option(
        "NAME=HEADING",
        "The heading of a column that has another name, as in field_nt=MAG1. HEADING*1000 also "
        "scales it, and NAME=none leaves it out. "
        "Repeat it for more columns, and field_nt for more sensors.",
        "--column",
    ),
]
SensorOffsetOption = Annotated[
    list[str] | None,
    _option(
        "[SENSOR=]FORWARD,LEFT,UP",
        "A lever arm in metres, where the recording has none. ,ROLL,PITCH,YAW in radians may "
        "follow. Repeat it for more sensors.",
        "--sensor-offset",
    ),
]
_OPTIONS = {
    "column": ColumnOption,
    "field_units": Annotated[
        str | None,
        _option(
            "nT|uT|T|G|...", "The readings' unit. Default: the file's, or nT.", "--field-units"
        ),
    ],
    "time_format": Annotated[
        str | None,
        _option(
            "FORM",
            f"What times that are numbers count: {', '.join(TIME_FORMATS)}.",
            "--time-format",
        ),
    ],
    "utc_offset_h": Annotated[
        float | None,
        _option("H", "How far times without a zone are ahead of UTC.", "--utc-offset-h"),
    ],
    "null_value": Annotated[
        list[float] | None,
        _option("NUMBER", "A mark for a missing value, besides the usual ones.", "--null-value"),
    ],
    "line": Annotated[
        list[str] | None, _option("LINE", "Read only this line. Repeat it for more.", "--line")
    ],
    "from_time": Annotated[
        str | None,
        _option("TIME", "Read from 14:30:00, from a date and time, or from +60 s in.", "--from"),
    ],
    "to_time": Annotated[str | None, _option("TIME", "Read up to such a time.", "--to")],
    "clock_offset": Annotated[
        list[str] | None,
        _option(
            "TOPIC=SECONDS",
            "How far the stamps on a bag's topic are ahead. 0 vouches for them.",
            "--clock-offset",
        ),
    ],
}


def with_table_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Replace a command's keyword `table_format: TableFormat` with the flags that fill it."""

    def fill(given: dict[str, Any], _: object) -> TableFormat:
        return TableFormat(
            parse_overrides(given["column"]),
            field_units=given["field_units"] or "",
            time_format=given["time_format"] or "",
            utc_offset_h=math.nan if given["utc_offset_h"] is None else given["utc_offset_h"],
            null_values=tuple(given["null_value"] or ()),
            lines=tuple(one for text in given["line"] or () for one in text.split(",")),
            span=(given["from_time"] or "", given["to_time"] or ""),
            clock_offsets_s=_parse_clock_offsets(given["clock_offset"]),
        )

    return with_flags(command, "table_format", _OPTIONS, fill)


def parse_sensor_offset(text: str, *, needs_up: bool = True) -> tuple[float, ...]:
    """Where a sensor sits, and with three more numbers how it is turned."""
    commas = text.count(",")
    form = "FORWARD,LEFT" + ",UP" * (needs_up or commas > 1) + ",ROLL,PITCH,YAW" * (commas > 2)
    return parse_numbers(text, "--sensor-offset", form)


def parse_sensor_offsets(texts: Sequence[str] | str | None) -> dict[str, tuple[float, ...]]:
    """By the names of the sensors. One with no SENSOR= before it is for all the rest."""
    parts = [text.rpartition("=") for text in ([texts] if isinstance(texts, str) else texts or ())]
    offsets_m = {name.strip(): parse_sensor_offset(numbers) for name, _, numbers in parts}
    if len(offsets_m) < len(parts):
        raise InputError("Name the sensor of each --sensor-offset, as in mag_2=-1.5,0,0.")
    return offsets_m


def _parse_clock_offsets(texts: list[str] | None) -> dict[str, float]:
    parts = [text.rpartition("=") for text in texts or ()]
    if not all(topic.strip() for topic, _, _ in parts):
        raise InputError("--clock-offset takes TOPIC=SECONDS, as in /odom=37.")
    return {
        topic.strip(): parse_numbers(seconds, "--clock-offset", "TOPIC=SECONDS")[0]
        for topic, _, seconds in parts
    }


def described(files: list[Understood], label: str = "Read") -> list[tuple[str, str]]:
    """Labels and values. Of many files that were read alike, the later ones get one line."""
    lines = files[0].lines(label) if files else []
    for one in files[1:]:
        is_alike = len(files) > _MOST_IN_FULL and one.sources == files[0].sources
        own = one.lines(label)
        lines += [(label, f"{own[0][1]}, alike: {one.span}")] if is_alike else own
    return lines


def igrf_words(date: str, files: list[Understood], *, is_local: bool = False) -> str:
    """The day or days for which the core field was taken. `date` is the setting."""
    if is_local:
        return "not used: a local map holds the total field"
    dated = [one for one in files if one.clock.is_dated and math.isfinite(one.first_s)]
    days = sorted({format_date(t) for one in dated for t in (one.first_s, one.last_s)})
    own = " to ".join(dict.fromkeys(days[:1] + days[-1:]))
    if not date:
        return f"for {own}"
    day = format_date(parse_date(date))
    return f"for {day}" + f", as given, though the times say {own}" * (
        bool(own) and day not in days
    )
