"""ZMap+ text grids. GDAL takes their limits for the cells' edges, and only rigid columns."""

import re
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from qmag_nav.arrays import Array
from qmag_nav.errors import InputError, warn
from qmag_nav.fieldmap.formats.raster import Raster, crs_beside, node_transform
from qmag_nav.text import open_text

_START = re.compile(r"(?:\s*!.*\n)*\s*@.*,\s*GRID\s*,", re.IGNORECASE)
_NOT_DATA = re.compile(r"\s*(!|\+\s|[\x1a\s]*$)")
_MOST_HEADER_LINES = 8


class _Header(NamedTuple):
    width: int
    null_number: float
    null_text: str
    decimals: int
    first_column: int
    rows: int
    cols: int
    limits: list[float]
    is_by_gdal: bool


def is_zmap(text: str) -> bool:
    return bool(_START.match(text))


def open_zmap(path: Path, name: str) -> Raster:
    with open_text(path) as file:
        header = _read_header(file, name)

    @cache
    def stored() -> Array:
        with open_text(path) as file:
            _read_header(file, name)
            return _read_values(file, header, name)

    return Raster(
        (header.rows, header.cols),
        _transform(header, name),
        crs_beside(path),
        lambda rows, cols: stored()[rows, cols].copy(),
    )


def _read_header(lines: Iterator[str], name: str) -> _Header:
    """From the line that starts with @ to the next."""
    is_by_gdal, entries = False, []
    for line in lines:
        is_by_gdal |= line.startswith("!") and "Created by GDAL" in line
        if not _NOT_DATA.match(line):
            entries.append([cell.strip() for cell in line.split(",")])
            if entries[1:] and (entries[-1][0][:1] == "@" or entries[_MOST_HEADER_LINES:]):
                break
    try:
        width, null_number, null_text, decimals, first_column = entries[1][:5]
        rows, cols, *limits = map(float, entries[2][:6])
        west, east, south, north = limits
        if not (entries[-1][0][:1] == "@" and west < east and south < north and int(width) > 0):
            raise ValueError
        if not null_number and re.fullmatch(r"[-+]?[\d.]+(e[-+]?\d+)?", null_text, re.IGNORECASE):
            null_number = null_text
        form = int(width), float(null_number or "nan"), null_text, int(decimals or 0)
        return _Header(*form, int(first_column or 1), int(rows), int(cols), limits, is_by_gdal)
    except (ValueError, IndexError, OverflowError):
        raise InputError(f"The ZMap header of {name} is damaged; export it again.") from None


def _transform(header: _Header, name: str) -> tuple[float, ...]:
    """The limits are those of the outer nodes, but GDAL writes those of the cells' edges."""
    west, east, south, north = header.limits
    spans, counts = np.array([east - west, north - south]), np.array([header.cols, header.rows])
    by_edges, by_nodes = spans / np.maximum(counts, 1), spans / np.maximum(counts - 1, 1)
    are_edges = header.is_by_gdal
    if _is_round(by_edges) != _is_round(by_nodes):
        are_edges = _is_round(by_edges)
    if are_edges and not header.is_by_gdal:
        warn(
            f"The limits in {name} are taken as the edges of cells of {by_edges[0]:g}, and not as "
            "nodes, which would be no round distance apart; if they are nodes, the map's rim is "
            "half a cell out, so export it as a GeoTIFF."
        )
    if are_edges:
        return by_edges[0], 0, west, 0, -by_edges[1], north
    return node_transform((west, north), (by_nodes[0], 0), (0, -by_nodes[1]))


def _is_round(steps: Array) -> bool:
    return all(abs(float(f"{step:.3g}") / step - 1) < 1e-7 for step in steps)


def _read_values(lines: Iterator[str], header: _Header, name: str) -> Array:
    """They run down each column, from the north-west."""
    values, count, has_point = np.empty(header.rows * header.cols, np.float32), 0, False
    for line in lines:
        if _NOT_DATA.match(line):
            continue
        # The last value may be torn, if its row neither ends nor fills its columns.
        if (
            line[-1] != "\n"
            and (len(line.rstrip(" \x1a")) - header.first_column + 1) % header.width
        ):
            break
        try:
            numbers = _numbers(line.split(), header)
        except ValueError:  # values that fill their columns touch
            text = line.rstrip()[header.first_column - 1 :]
            cells = [text[i : i + header.width] for i in range(0, len(text), header.width)]
            try:
                numbers = _numbers([cell.strip() for cell in cells], header)
            except ValueError:
                raise InputError(
                    f"{name} has a row ({line.strip()[:60]!r}) that is not numbers; correct it."
                ) from None
        if count + len(numbers) > len(values):
            raise InputError(f"{name} has more values than its header says; export it again.")
        with np.errstate(over="ignore"):
            values[count : count + len(numbers)] = numbers
        count, has_point = count + len(numbers), has_point or "." in line
    if count < len(values):
        raise InputError(f"{name} is cut short; copy or fetch it again.")
    if header.decimals and not has_point:
        raise InputError(
            f"{name} has whole numbers where its header states {header.decimals} decimals, so "
            "their scale is in doubt; export it with decimal points."
        )
    with np.errstate(over="ignore"):
        values[values == np.float32(header.null_number)] = np.nan
    return values.reshape(header.cols, header.rows).T


def _numbers(cells: list[str], header: _Header) -> list[float]:
    return [np.nan if cell == header.null_text else float(cell) for cell in cells]
