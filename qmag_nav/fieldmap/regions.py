"""Boxes and polygons as users give them, and which nodes of a grid they cover."""

import math
from collections.abc import Sequence

import numpy as np

from qmag_nav.arrays import Array
from qmag_nav.errors import InputError
from qmag_nav.fieldmap import local
from qmag_nav.fieldmap.grid import Box, Grid
from qmag_nav.fieldmap.interpolation import NODE_TOLERANCE
from qmag_nav.geo.frames import wrap_longitude

Polygon = Sequence[Array]
"""An outer ring, then any holes: closed (n, 2) arrays of (latitude, longitude), whose longitudes
run on past 180 instead of jumping."""

_POINTS_A_SIDE = 2049
_EDGE_STEP_DEGREES = 0.02


def check_box(box: Sequence[float]) -> Box:
    """The box with its west from -180 to 180, and its east above that by up to 360."""
    shown = ",".join(f"{side:g}" for side in box)
    if len(box) != 4 or not (-90 <= box[0] < box[2] <= 90 and abs(box[1]) <= 540 >= abs(box[3])):
        raise InputError(
            f"{shown} is not a box; give SOUTH,WEST,NORTH,EAST in degrees, with south below north."
        )
    south, west, north, east = box
    width = 360.0 if abs(east - west) >= 360 else (east - west) % 360
    if width == 0:
        raise InputError(f"The box {shown} has no width; give SOUTH,WEST,NORTH,EAST in degrees.")
    west = float(wrap_longitude(west))
    return south, west, north, west + width


def format_box(box: Sequence[float]) -> str:
    """As `--box` takes it."""
    return ",".join(f"{round(side, 5) + 0.0:.9g}" for side in box)


def columns_a_turn(grid: Grid) -> int:
    """The number of columns after which a grid round the whole Earth repeats; else 0."""
    t = grid.transform
    if not grid.turn or t.b or t.d:
        return 0
    count = grid.turn / abs(t.a)
    return round(count) if abs(count - round(count)) < 0.1 and round(count) <= grid.shape[1] else 0


def window_of(grid: Grid, box: Sequence[float]) -> tuple[slice, slice]:
    """The rows and columns of the cells that cover a box.

    Round the whole Earth, the columns may run past the grid's last; see `column_runs`.
    """
    south, west, north, east = check_box(box)
    along = np.linspace(0, 4, 4 * (_POINTS_A_SIDE - 1) + 1)
    latitude = np.interp(along, range(5), [south, north, north, south, south])
    longitude = np.interp(along, range(5), [west, west, east, east, west])
    row, col = grid.to_pixel(latitude, longitude)
    if period := columns_a_turn(grid):
        col = np.unwrap(col, period=period)
        col -= period * math.floor(col.min() / period + NODE_TOLERANCE / period)
        overlaps = row.max() >= 0 and row.min() <= grid.shape[0] - 1
    else:
        # Far from its centre a projection can fold other places onto the grid.
        real = _in_box((south, west, north, east), *grid.to_geodetic(row, col), slack=1e-3)
        on_grid = real & grid.contains(row, col)
        rim_row, rim_col = grid.rim(min(max(grid.shape), 8 * _POINTS_A_SIDE))
        in_box = _in_box((south, west, north, east), *grid.to_geodetic(rim_row, rim_col))
        row, col = np.r_[row[on_grid], rim_row[in_box]], np.r_[col[on_grid], rim_col[in_box]]
        overlaps = row.size > 0
    if not overlaps:
        raise InputError(
            f"The region {format_box(box)} is off the map, which covers {format_box(grid.box)} "
            "(south, west, north, east); give one that overlaps it."
        )
    cols = _span(col, math.floor(col.min()) + period + 1 if period else grid.shape[1])
    return _span(row, grid.shape[0]), cols


def _in_box(box: Box, latitude: Array, longitude: Array, slack: float = 1e-9) -> Array:
    south, west, north, east = box
    in_band = (south - slack <= latitude) & (latitude <= north + slack)
    return in_band & ((longitude - west + slack) % 360 <= east - west + 2 * slack)


def _span(index: Array, size: int) -> slice:
    start = max(min(math.floor(index.min() + NODE_TOLERANCE), size - 2), 0)
    return slice(start, min(max(math.ceil(index.max() - NODE_TOLERANCE) + 1, start + 2), size))


def column_runs(grid: Grid, cols: slice) -> list[slice]:
    """The runs of stored columns that make up a window's: two where it crosses the grid's seam."""
    size, period = grid.shape[1], columns_a_turn(grid)
    if cols.stop <= size:
        return [cols]
    return [slice(cols.start, size), slice(size - period, cols.stop - period)]


def polygons_box(polygons: Sequence[Polygon]) -> Box:
    """The smallest box that holds the polygons, across the antimeridian if that is smaller."""
    low = np.array([polygon[0].min(0) for polygon in polygons])
    high = np.array([polygon[0].max(0) for polygon in polygons])
    widths = [np.max((low[:, 1] - west) % 360 + high[:, 1] - low[:, 1]) for west in low[:, 1]]
    west = float(wrap_longitude(low[np.argmin(widths), 1]))
    return float(low[:, 0].min()), west, float(high[:, 0].max()), west + min(*widths, 360.0)


def polygon_mask(grid: Grid, polygons: Sequence[Polygon]) -> Array:
    """True at the corners of every cell that a polygon touches."""
    from rasterio.features import rasterize

    # Rings are pressed into a box just outside the grid, where its projection still behaves.
    south, west, north, east = check_box(grid.box)
    slack = 0.05 + 0.02 * max(north - south, east - west)
    middle, reach = (west + east) / 2, min((east - west) / 2 + slack, 180 - 1e-7)
    low = np.array([max(south - slack, -90), middle - reach])
    high = np.array([min(north + slack, 90), middle + reach])
    shapes = []
    for polygon in polygons:
        for shift in np.array([[0, turns * 360] for turns in range(-2, 3)]):
            outer = polygon[0] + shift
            if np.all(outer.max(0) > low) and np.all(outer.min(0) < high):
                rings = [np.clip(densified(ring) + shift, low, high) for ring in polygon]
                pixels = [np.column_stack(grid.to_pixel(*ring.T)[::-1]).tolist() for ring in rings]
                shapes.append({"type": "Polygon", "coordinates": pixels})
    mask = np.zeros(grid.shape, bool)
    if shapes:
        cell_shape = (grid.shape[0] - 1, grid.shape[1] - 1)
        cells = rasterize(shapes, cell_shape, all_touched=True, dtype="uint8").astype(bool)
        for row, col in np.ndindex(2, 2):
            mask[row : row + cell_shape[0], col : col + cell_shape[1]] |= cells
    return mask


def densified(ring: Array) -> Array:
    """More vertices, since an edge that is straight in degrees curves on a projected grid."""
    pieces = np.maximum(np.ceil(np.abs(np.diff(ring, axis=0)).max(1) / _EDGE_STEP_DEGREES), 1)
    vertex = np.r_[0, np.cumsum(pieces)]
    return np.column_stack([np.interp(np.arange(vertex[-1] + 1), vertex, part) for part in ring.T])


def box_in_degrees(grid: Grid, box: Sequence[float]) -> Sequence[float]:
    """South, west, north and east. On a local map, `box` is XMIN,YMIN,XMAX,YMAX in metres."""
    if not grid.is_local:
        return box
    left, bottom, right, top = _extent_m(grid)
    low, high = (max(box[0], left), max(box[1], bottom)), (min(box[2], right), min(box[3], top))
    if not (low[0] < high[0] and low[1] < high[1]):
        raise InputError(
            f"The region {format_box(box)} is off the local map, which covers {extent_text(grid)}; "
            "give XMIN,YMIN,XMAX,YMAX in metres."
        )
    return (*local.place_of(*low, "The region"), *local.place_of(*high, "The region"))


def extent_text(grid: Grid) -> str:
    """The whole grid, as `--box` takes it."""
    return format_box(_extent_m(grid) if grid.is_local else grid.box)


def _extent_m(grid: Grid) -> tuple[float, ...]:
    x_m, y_m = grid.to_xy(*grid.rim(2))
    return float(x_m.min()), float(y_m.min()), float(x_m.max()), float(y_m.max())
