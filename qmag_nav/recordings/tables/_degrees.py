"""A column of latitudes or longitudes, with those beside it that hold its hemisphere or minutes."""

import re
from collections.abc import Mapping, Sequence

import numpy as np

from qmag_nav.arrays import Array
from qmag_nav.errors import warn
from qmag_nav.recordings.tables._angles import ANGLE, side_of_heading, sides_in
from qmag_nav.recordings.tables.cells import CellError, is_empty, parse_numbers
from qmag_nav.recordings.tables.header import starts_as_number
from qmag_nav.recordings.tables.layouts.sheet import Sheet
from qmag_nav.recordings.tables.units import heading_key

Columns = Sequence[Sequence[str]]

_SIDES = re.compile(r"(?:(?P<NS>[ns])(?:orth|outh)?)?(?:(?P<EW>[ew])(?:ast|est)?)?")
_HEADING = r"(.*{0})?({1})(ind|indicator)?|.*{0}(dir|direction|ref|hem.*)|(dir|hem.*){0}"
_HEADINGS = {
    "NS": _HEADING.format("lat(itude)?", "ns|northsouth"),
    "EW": _HEADING.format("(lon|lng|long|longitude)", "ew|we|eastwest"),
}
_GREATEST = {"NS": 90, "EW": 360}
_PACKED = {"NS": r"\d{4}|[1-9]\d\d", "EW": r"\d{4,5}|[4-9]\d\d"}  # too many digits for degrees


class Degrees:
    """`places` has those of a pair of columns under "NS" and "EW", and `axis` is the one to read.

    `sample` holds the first cells under every heading.
    """

    def __init__(self, sheet: Sheet, sample: Columns, places: Mapping[str, int], axis: str) -> None:
        self._axis, self._place = axis, places[axis]
        heading, cells = sheet.headings[self._place], sample[self._place]
        self._stated = side_of_heading(sheet.units.get(self._place, "")) or side_of_heading(heading)
        self._sides = _find_sides(sheet.headings, sample, places, axis)
        is_whole = not re.search(r"[.,]0*[1-9]", " ".join(cells))
        self._parts = _find_parts(sheet.headings, heading) if is_whole else {}
        self._is_packed = bool(self._sides or any(_own_sides(cells))) and any(
            _are_packed(sample[place], one) for one, place in places.items()
        )
        words = [sheet.headings[place] for place in (*self._parts, *self._sides)]
        if words := words + ["NMEA's ddmm.mm"] * self._is_packed:
            sheet.notes.append(f"{heading} is read with {', '.join(words)}")

    def complete(self, values: Array, columns: Columns, scale: float) -> Array:
        """Signed degrees, from the numbers that the column itself holds, which `scale` converts."""
        size, north, south = np.abs(values * scale), self._axis[0], self._axis[1]
        for place, share in self._parts.items():
            part = np.nan_to_num(parse_numbers([one.replace(",", ".") for one in columns[place]]))
            is_wrong = (values % 1 > 0) | (part < 0) | (part > 60)
            _refuse(is_wrong, "needs whole degrees, and minutes and seconds from 0 to 60")
            size = size + part / share
        if self._is_packed and abs(scale) == 1:
            _refuse(size % 100 > 60, "is neither degrees nor NMEA's ddmm.mm; write decimal degrees")
            size = size // 100 + size % 100 / 60
        sides = self._letters(columns)
        is_north, is_south, is_bare = (np.isin(sides, [one, one * 2]) for one in (north, south, ""))
        _refuse(~is_bare & (size > _GREATEST[self._axis]), "is too large; write decimal degrees")
        is_other = (size > 0) & ~(is_north | is_south | is_bare)
        _refuse(is_other, f"is not {north} or {south}; correct it, or the order of the columns")
        _refuse((values < 0) & is_north, f"is negative, and {north} too; correct one of the two")
        if self._stated == south and scale > 0:  # or the user has turned the sign already
            _refuse((values < 0) & is_bare, f"is negative under {south}; drop one of the two")
            is_south |= is_bare
        elif self._sides and not is_bare.all():
            _refuse((values > 0) & is_bare, f"has no hemisphere; add {north} or {south}")
        return np.where(is_south | np.signbit(values * scale), -size, size)

    def _letters(self, columns: Columns) -> Array:
        cells = columns[self._place]
        if not self._sides:
            return np.array(_own_sides(cells))
        pairs = zip(cells, columns[self._sides[0]], strict=True)
        return np.array([sides_in(cell) + _side(other, self._axis) for cell, other in pairs])


def _own_sides(cells: Sequence[str]) -> list[str]:
    """The letters in each cell. Where none has any, one empty text stands for all."""
    text = "".join(cells).upper()
    return list(map(sides_in, cells)) if any(one in text for one in "NSEW") else [""]


def _find_sides(
    headings: list[str], sample: Columns, places: Mapping[str, int], axis: str
) -> list[int]:
    """Letters alone prove nothing: they may give the direction of travel, or mean no."""

    def letters(place: int, axis: str) -> set[str]:
        """Empty if the column holds anything else."""
        cells = set(sample[place]) if 0 <= place < len(sample) else ()
        if any(_side(cell, axis) == "?" for cell in cells):
            return set()
        return {_side(cell, axis) for cell in cells} - {""}

    own = places[axis]
    named = [
        place
        for place, key in enumerate(map(heading_key, headings))
        if (re.fullmatch(_HEADINGS[axis], key) and not any(map(starts_as_number, sample[place])))
        or (key.startswith("hem") and any(_side(one, axis) in set(axis) for one in sample[place]))
    ]
    if named:
        return [min(named, key=lambda place: (abs(place - own), place < own))]
    for step in (1, -1, 2):
        if len(places) == 2 and all(letters(place + step, one) for one, place in places.items()):
            return [own + step]
    if axis[1] in letters(own + 1, axis):
        message = f"{headings[own + 1]} is not taken for the hemisphere of {headings[own]}"
        warn(f"{message}; if it is that, head it {axis}.", stacklevel=1)
    return []


def _find_parts(headings: list[str], degrees: str) -> dict[int, int]:
    """The places of such as lat_min and lat_sec, and how many of each make a degree."""
    stem = re.sub("(deg|degrees?)$", "", heading_key(degrees))
    return {
        place: share
        for share, ending in ((60, "(min|minutes?)"), (3600, "(sec|seconds?)"))
        for place, heading in enumerate(headings)
        if re.fullmatch(stem + ending, heading_key(heading))
    }


def _side(cell: str, axis: str) -> str:
    """The letter for this axis in a cell such as "W" or "north-west"; "?" for any other word."""
    match = _SIDES.fullmatch("" if is_empty(cell) else heading_key(cell))
    return (match[axis] or "?" * bool(match[0])).upper() if match else "?"


def _are_packed(cells: Sequence[str], axis: str) -> bool:
    """A spreadsheet drops the zeros of 00055.9, and then only the other of the pair can tell."""
    known = (ANGLE.fullmatch(cell.strip()) for cell in cells if re.search("[1-8]", cell))
    wholes = [re.split("[.,]", m["degrees"])[0] if m and not m["minutes"] else "" for m in known]
    return bool(wholes) and all(re.fullmatch(_PACKED[axis], whole) for whole in wholes)


def _refuse(is_wrong: Array, problem: str) -> None:
    if is_wrong.any():
        raise CellError(int(is_wrong.argmax()), problem)
