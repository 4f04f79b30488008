"""Dates for the core field: parsing, and the refusal of clocks that were never set."""

import math
import re
from datetime import datetime, timedelta, timezone

from qmag_nav.errors import InputError, warn
from qmag_nav.geo.igrf import span_s, year_start_s

_YEAR_S = 365.25 * 86400
# Carried further than this past the model's end, the core field can be off by hundreds of nT.
_EXTRAPOLATION_S = 5 * _YEAR_S
# A clock that starts at zero shows local midnight or the time since boot.
_UNSET_CLOCK_S = (-86400.0, 365 * 86400.0)
_EPOCH = datetime(1970, 1, 1, tzinfo=timezone.utc)


class StatedTime(float):
    """Unix seconds that a user wrote as a date, so that 1970 is no sign of an unset clock."""


def parse_date(text: str, *, historic: bool = False) -> float:
    """Unix seconds of an ISO date or time (UTC unless it says), a decimal year, or "now"."""
    text = str(text).strip()
    if text.lower() in ("now", "today"):
        return check_time(datetime.now(timezone.utc).timestamp())
    try:
        time_s = _parse(text)
    except (ValueError, OverflowError):
        raise InputError(
            f"{text!r} is not a date; write it as 2024-05-10 or 2024-05-10T14:30:00Z."
        ) from None
    return check_time(StatedTime(time_s), historic=historic)


def _parse(text: str) -> float:
    if re.fullmatch(r"\d{4}(\.\d+)?", text):
        year, fraction = int(text[:4]), float(text) % 1
        return year_start_s(year) + fraction * (year_start_s(year + 1) - year_start_s(year))
    if re.fullmatch(r"\d{9,10}(\.\d*)?", text):
        return float(text)
    text = re.sub(r"^(\d{4})[-/]?(\d\d)[-/]?(\d\d)", r"\1-\2-\3", text)
    text = re.sub(r"\s*(Z|UTC)$", "+00:00", text, flags=re.IGNORECASE)
    # Python 3.10 reads only three or six decimals.
    text = re.sub(r"\.(\d+)", lambda match: "." + match[1][:6].ljust(6, "0"), text)
    moment = datetime.fromisoformat(text)
    return (moment if moment.tzinfo else moment.replace(tzinfo=timezone.utc)).timestamp()


def format_date(time_s: float) -> str:
    """The UTC day, as 2024-05-10."""
    return (_EPOCH + timedelta(seconds=time_s)).date().isoformat()


def check_time(time_s: float, *, historic: bool = False) -> float:
    """Return the time if the core field can be had for it; warn shortly past the model's end.

    1970 is refused unless the time is `historic` or a `StatedTime`, and so not a clock's.
    """
    is_stated = historic or isinstance(time_s, StatedTime)
    if _UNSET_CLOCK_S[0] <= time_s < _UNSET_CLOCK_S[1] and not is_stated:
        raise InputError(
            f"The clock says {format_date(time_s)}, as one that was never set does, and the core "
            "field of 1970 is thousands of nT off; set the clock, or give the true date "
            "(--date, or the parameter tracker.date)."
        )
    first_s, last_s = span_s()
    if first_s <= time_s <= last_s:
        return time_s
    first, last = format_date(first_s)[:4], format_date(last_s)[:4]
    if not first_s <= time_s <= last_s + _EXTRAPOLATION_S:
        is_day = math.isfinite(time_s) and abs(time_s) < 1900 * _YEAR_S
        shown = f"date {format_date(time_s)}" if is_day else f"time {time_s:g} (Unix seconds)"
        raise InputError(
            f"The {shown} is outside the IGRF core field model, which covers {first} to {last}; "
            "give the true date (--date, or the parameter tracker.date), or upgrade ppigrf for "
            "a newer model."
        )
    warn(
        f"The IGRF core field model ends in {last}, so its trend is carried on and may be tens of "
        "nT off; upgrade ppigrf for a newer model.",
        stacklevel=1,
    )
    return time_s
