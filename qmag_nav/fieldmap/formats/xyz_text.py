"""Columns of numbers from XYZ text, as GMT, GDAL, Geosoft and spreadsheets save it."""

import csv
import itertools
import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from qmag_nav.arrays import Array
from qmag_nav.errors import InputError
from qmag_nav.fieldmap.formats.raster import choose_layer
from qmag_nav.text import DAMAGE, open_text

_MOST_HEAD_LINES = 500
_LINES_AT_ONCE = 50_000
_COMMENT_MARKS = "#/%!"
# Comments, Geosoft's line headings, and rows with nothing in them.
_SKIPPED = re.compile(r"[\s\"]*[#/%!]|\s*(line|tie)\s+\S+\s*$|[\s,;|\"\x1a]*$", re.IGNORECASE)
_MISSING = {"", "*", "-", "na", "n/a", "#n/a", "null", "none"}
_X_NAME = re.compile(
    r"(utm_?|point_|grid_?)?(x|e|east(ing)?|(?P<deg>lon|lng|long(itude)?))(?![a-z])"
)
_Y_NAME = re.compile(r"(utm_?|point_|grid_?)?(y|n|north(ing)?|lat|latitude)(?![a-z])")
_UNIT = re.compile(r"[ _(\[]+([npmuµμ]?T|nt|tesla|gamma)[)\]]?$")


@dataclass
class Points:
    x: Array
    y: Array
    values: Array
    in_degrees: bool
    units: str


def read_points(path: Path, name: str, layer: str, most: int) -> Points:
    """`layer` names the column of values, or those of x, y and the values as "3,4,6"."""
    try:
        with open_text(path) as file:
            head = list(itertools.islice(iter(lambda: file.readline(65536), ""), _MOST_HEAD_LINES))
            start, delimiter = _first_row(head, name)
            width = len(_trimmed(_split(head[start], delimiter)))
            names = _header(head[:start], delimiter, width)
            columns = _choose_columns(names, width, layer, name)
            # The longest line, and more, so that only a file past the limit is refused unread.
            if path.stat().st_size > most * 1.5 * max(map(len, head[start:])):
                raise _too_long(name, most)
            parts, rows = [], 0
            for part in _parse(
                itertools.chain(head[start:], file), start, delimiter, columns, name
            ):
                parts.append(part)
                if (rows := rows + len(part)) > most:
                    raise _too_long(name, most)
    except (csv.Error, *DAMAGE) as error:
        raise InputError(f"{name} is damaged or cut short; copy it again.") from error
    x, y, values = (np.concatenate([part[:, i] for part in parts]) for i in range(3))
    x_name = _X_NAME.match(names[columns[0]].lower()) if names else None
    unit = _UNIT.search(names[columns[2]]) if names else None
    return Points(x, y, values, bool(x_name and x_name["deg"]), unit[1] if unit else "")


def _too_long(name: str, most: int) -> InputError:
    return InputError(
        f"{name} has more than {most:,} rows; clip it to your region first (text cannot be read "
        "in part), or raise --map-max-cells (map.max_cells)."
    )


def _split(line: str, delimiter: str | None) -> list[str]:
    if delimiter is None:
        return [cell.strip('"') for cell in line.split()]
    if '"' not in line:
        return [cell.strip() for cell in line.split(delimiter)]
    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    return [cell.strip() for cell in cells]


def _trimmed(cells: list[str]) -> list[str]:
    """Without the empty cells of trailing delimiters, though a third may be a missing value."""
    while len(cells) > 3 and not cells[-1]:
        cells = cells[:-1]
    return cells


def _number(cell: str) -> float | None:
    """A comma that is left inside a cell is a decimal one."""
    try:
        return float(cell.replace(",", ".").replace("−", "-").lstrip("'"))
    except ValueError:
        return np.nan if cell.lower() in _MISSING else None


def _first_row(head: list[str], name: str) -> tuple[int, str | None]:
    """The index of the first row of numbers, and its delimiter (None for spaces)."""
    for index, line in enumerate(head):
        if _SKIPPED.match(line):
            continue
        for delimiter in (";", "|", "\t", None, ","):
            cells = _split(line, delimiter)
            if len(cells) < 3 or (delimiter is None and any(c.endswith(",") for c in cells)):
                continue
            # A row with one spoilt cell counts, so that it is reported and not taken for a title.
            numbers = [_number(cell) for cell in cells]
            known = [number is not None and np.isfinite(number) for number in numbers]
            if sum(known) >= 2 and (numbers.count(None) <= 1 or all(known[:2])):
                return index, delimiter
    raise InputError(
        f"{name} is not a map in a known format: as text, it has no rows of x, y and a value "
        "as plain numbers, with no thousands separators. "
        "Give a GeoTIFF, netCDF, GXF, ESRI ASCII, ZMap, Geosoft, MagNav.jl or XYZ file."
    )


def _header(lines: list[str], delimiter: str | None, width: int) -> list[str]:
    """The column names in the last line above the numbers that has them; else none."""
    fallback: list[str] = []
    for line in reversed(lines):
        text = line.strip(" \r\n").lstrip(_COMMENT_MARKS)
        if delimiter is None:  # keep "anomaly (nT)" in one piece
            text = re.sub(r"\s+(?=[(\[])", "", text).replace(",", " ")
        names = _trimmed(_split(text, delimiter))
        if len(names) < width:
            continue
        if all(any(axis.match(n.lower()) for n in names) for axis in (_X_NAME, _Y_NAME)):
            return names
        if len(names) == width and not _SKIPPED.match(line):
            fallback = fallback or names
    return fallback


def _choose_columns(names: list[str], width: int, layer: str, name: str) -> list[int]:
    labels = names or [str(number) for number in range(1, width + 1)]
    if layer.count(",") == 2:
        return [choose_layer(labels, part.strip(), name, "column") for part in layer.split(",")]
    found = [[i for i, n in enumerate(labels) if a.match(n.lower())] for a in (_X_NAME, _Y_NAME)]
    if all(len(each) == 1 for each in found):
        axes = [found[0][0], found[1][0]]
    elif len(labels) == 3:
        axes = [0, 1]
    else:
        raise InputError(
            f"{name} does not say which of its columns ({', '.join(labels)}) are x, y and the "
            "anomaly; name those three with --map-layer (map.layer), as in --map-layer 1,2,4."
        )
    if layer:
        return [*axes, choose_layer(labels, layer, name, "column")]
    others = [i for i, label in enumerate(labels) if i not in axes and label]
    if not others:
        raise InputError(f"{name} has no named column of values; give it a name in the header.")
    return [*axes, others[choose_layer([labels[i] for i in others], "", name, "column")]]


def _parse(
    lines: Iterator[str], done: int, delimiter: str | None, columns: list[int], name: str
) -> Iterator[Array]:
    while block := list(itertools.islice(lines, _LINES_AT_ONCE)):
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # of a block that holds only comments
                rows = np.loadtxt(block, delimiter=delimiter, usecols=columns, ndmin=2)
            is_clean = bool(np.isfinite(rows[:, :2]).all())
        except ValueError:
            is_clean = False
        if not is_clean:
            rows = np.array(
                [
                    _parse_line(line, number, delimiter, columns, name)
                    for number, line in enumerate(block, done + 1)
                    if not _SKIPPED.match(line)
                ]
            )
        done += len(block)
        yield rows.reshape(-1, 3)


def _parse_line(
    line: str, number: int, delimiter: str | None, columns: list[int], name: str
) -> list[float]:
    cells = _split(line, delimiter)
    x, y, value = (_number(cells[i]) if i < len(cells) else None for i in columns)
    used = "".join(cells[i] for i in columns if i < len(cells))
    has_thousands = "," in used and "." in used
    if x is None or y is None or value is None or has_thousands or not np.isfinite(x + y):
        raise InputError(
            f"Line {number} of {name} ({line.strip()[:60]!r}) is not x, y and a value as plain "
            "numbers; correct it, or start it with #."
        )
    return [x, y, value]
