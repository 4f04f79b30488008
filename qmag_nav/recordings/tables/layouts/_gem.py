"""The dumps of GEM Systems' GSM-19, whose date and time zone stand in comments."""

import math
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

from qmag_nav.errors import InputError
from qmag_nav.recordings.tables.clocks.texts import zone_in_s
from qmag_nav.recordings.tables.header import SPACES, Header, starts_as_number
from qmag_nav.recordings.tables.layouts._delimited import read_delimited
from qmag_nav.recordings.tables.layouts.sheet import Sheet

_MONTHS = ("I", "II", "III", "IV", "V", "VI", "VII", "VIII", "IX", "X", "XI", "XII")
_FILE_LINE = re.compile(r"/?ID .*?(\d\d) *([IVX]+) *(\d\d)\s*")
_UTM_ZONE = re.compile(r"/(\d\d)([C-X])\s*")
_DEGREES = re.compile(r"[-+]?\d{1,3}\.\d{6,}")
_BASE_HEADINGS = ["time", "nT", "sq"]


def is_gem(top: Sequence[str]) -> bool:
    first = next((line for line in top if line.strip()), "")
    return first.lstrip("/ ").casefold().startswith("gem systems gsm-19")


def read_gem(path: str | Path, top: Sequence[str], rest: Iterable[str], zone_s: float) -> Sheet:
    """`zone_s` serves if the file names no zone, as a base station with no receiver does not."""
    first = next((number for number, line in enumerate(top) if starts_as_number(line)), 0)
    cells, above = top[first].split(), top[:first]
    named = (line.lstrip("/").split() for line in reversed(above))
    headings = next((n for n in named if "time" in n and len(n) == len(cells)), _BASE_HEADINGS)
    if not first or len(headings) != len(cells):
        raise InputError(
            f"{path} is from a GEM GSM-19, but has no rows, or no line that names their columns; "
            "add one above them, such as /X Y nT sq time."
        )
    if headings[:2] == ["X", "Y"] and _DEGREES.fullmatch(cells[0]):
        headings = ["latitude", "longitude", *headings[2:]]  # in this order
    headings = ["time (hhmmss)" if heading == "time" else heading for heading in headings]
    rows = [*above, *map(_as_comment, top[first:])]
    header = Header(first - 1, SPACES, headings, set())
    sheet = read_delimited(path, rows, map(_as_comment, rest), header, _date_in)
    sheet.layout, sheet.zone_s = "GEM GSM-19", zone_s
    for line in above:
        if line.startswith("/UTC") and math.isfinite(zone_in_s(line)):
            sheet.zone_s = zone_in_s(line)
        elif (utm := _UTM_ZONE.fullmatch(line)) and _is_utm(cells):
            sheet.crs = f"EPSG:{(32600 if utm[2] >= 'N' else 32700) + int(utm[1])}"
    return sheet


def _is_utm(cells: list[str]) -> bool:
    """A survey on a local grid may name its zone too."""
    return bool(re.fullmatch(r"0?[1-9]\d{5}\.\d+", cells[0]))


def _as_comment(line: str) -> str:
    """Older firmware writes its remarks without a slash, also between the files of a dump."""
    return f"/{line}" if line.startswith(("Gem ", "ID ", "datum")) else line


def _date_in(line: str) -> str:
    match = _FILE_LINE.fullmatch(line)
    if not match or match[2] not in _MONTHS:
        return ""
    century = 19 if int(match[3]) >= 80 else 20
    return f"{century}{match[3]}-{_MONTHS.index(match[2]) + 1:02}-{match[1]}"
