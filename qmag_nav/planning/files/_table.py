"""A route from a table: a row for each waypoint, or a line as WKT in a cell."""

import re
from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from qmag_nav.arrays import Array
from qmag_nav.errors import InputError, warn
from qmag_nav.fieldmap.geojson import Shape, rows_of
from qmag_nav.recordings.tables.format import TableFormat
from qmag_nav.recordings.tables.reader import LINE, joined
from qmag_nav.recordings.tables.recording import open_recording

_DEGREES, _XY = ("latitude", "longitude"), ("x_m", "y_m")
_NUMBER = re.compile(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?")
_WKT_LINE = re.compile(r"LINESTRING\s*(Z?)M?\s*(\([-+\d\s.,()eE]*\))", re.IGNORECASE)
_WKT_PART = re.compile(r"\(([^()]+)\)")


def read_table_shapes(
    text: str, path: Path, columns: Mapping[str, str], *, is_planar: bool
) -> tuple[list[Shape], bool]:
    """The shapes, and whether they hold longitudes and latitudes by name, rather than x and y.

    `is_planar`: whether x and y are expected, as on a local map or with a CRS.
    """
    if lines := _WKT_LINE.findall(text):
        return [_wkt_line(has_z, body, path) for has_z, body in lines], False
    rows = _cells_of(text, path)
    if rows and all(2 <= len(row) <= 3 and all(map(_NUMBER.fullmatch, row)) for row in rows):
        points = rows_of(rows)
        if min(map(len, rows)) == 3 and _counts_rows(points[:, 0], is_planar):
            headings = "x_m,y_m" if is_planar else "latitude,longitude"
            raise InputError(
                f"{path} has no headings, and its first column may number the rows; add a line "
                f"such as n,{headings} or {headings},altitude_m."
            )
        return [Shape("line", "", [points if is_planar else points[:, [1, 0, 2]]])], not is_planar
    points, is_geodetic = _under_headings(path, columns, is_planar)
    return [Shape("line", "", [points])], is_geodetic


def _cells_of(text: str, path: Path) -> list[list[str]]:
    """Where something else parts the numbers of every row, a comma among digits is decimal."""
    lines = [line.replace("−", "-").strip() for line in text.splitlines() if line.strip(" \t,;")]
    rows = [line for line in lines if re.search(r"\d[,;\s]+[-+]?\d", line)]
    widths = {len(re.findall(r",|\d\s+\d", row)) for row in rows}
    if all(re.search(r";|\d,?\s+[-+]?\d", row) for row in rows):
        lines = [re.sub(r"(?<![\d.])(\d+),(\d+)(?![\d.])", r"\1.\2", line) for line in lines]
    elif len(widths) > 1 and not re.search(r'\.\d|[";|\t]', text):
        raise InputError(
            f"{path} has rows of different lengths, so a comma may be a decimal mark; write "
            "decimal points, or separate cells with semicolons."
        )
    return [re.split(r"\s*[,;]\s*|\s+", line.rstrip(",; \t")) for line in lines]


def _counts_rows(first: Array, is_planar: bool) -> bool:
    steps = np.diff(first)
    may_start = first[0] in (0, 1) or (is_planar and len(first) > 2 and first[0] % 1 == 0)
    return bool(may_start and len(steps) and steps.min() == 1 and not np.any(steps % 1))


def _wkt_line(has_z: str, body: str, path: Path) -> Shape:
    try:
        parts = [
            rows_of(point.split()[: 3 if has_z else 2] for point in part.split(","))
            for part in _WKT_PART.findall(body)
        ]
    except (IndexError, ValueError):
        raise InputError(f"{path} has a LINESTRING that is not pairs of x and y.") from None
    return Shape("line", "", parts)


def _under_headings(path: Path, columns: Mapping[str, str], is_planar: bool) -> tuple[Array, bool]:
    form = TableFormat(columns, option="--route-column")
    # With nothing required, a table with no known heading would be told of every column there is.
    usual = _XY if is_planar else _DEGREES
    with ExitStack() as stack:
        try:
            recording = stack.enter_context(open_recording(path, form, []))
        except InputError:
            recording = stack.enter_context(open_recording(path, form, usual))
        has_degrees, has_xy = recording.has(*_DEGREES), recording.has(*_XY)
        is_geodetic = not is_planar if has_degrees == has_xy else has_degrees
        recording.require(*(_DEGREES if is_geodetic else _XY))
        names = _DEGREES[::-1] if is_geodetic else _XY
        height = "altitude_m" if recording.has("altitude_m") else "z_m"
        table = joined(recording.chunks(*names, height))
    lines = table[LINE]
    points = np.column_stack([table.get(name, np.nan * lines) for name in (*names, height)])
    is_empty = np.isnan(points[:, :2]).any(axis=1)
    if is_empty.any() and not is_empty.all():
        warn(
            f"{path} has no place on line {lines[is_empty][0]}; the route leaves out "
            f"{is_empty.sum():,} such of its {len(lines):,} rows."
        )
    is_wrong = is_geodetic & np.any(np.abs(points[:, :2]) > (360, 90), axis=1)
    if is_wrong.any():
        longitude, latitude, _ = points[is_wrong][0]
        raise InputError(
            f"{path}, line {lines[is_wrong][0]}: {latitude:g}, {longitude:g} is not a place; give "
            "latitude and longitude in decimal degrees, and check that they are not swapped."
        )
    return points[~is_empty], is_geodetic
