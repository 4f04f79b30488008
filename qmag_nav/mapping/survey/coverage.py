"""Where a survey's map lies: its nodes, its gaps and the height of its surface."""

import math

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from qmag_nav.arrays import Array
from qmag_nav.errors import InputError
from qmag_nav.mapping.survey.points import MOST_SPACING_CELLS, Points
from qmag_nav.mapping.survey.tiles import Nodes

MOST_NODES = 30_000_000
_HOLE_SPACINGS = 2.5  # the radius of the largest hole that is filled
_SURFACE_NEIGHBOURS = 40
_POINTS_AT_ONCE = 50_000


def check_extent(xy_m: Array, cell_m: float, margin_m: float = 0.0) -> None:
    """Refuse a grid of too many nodes, or of too few."""
    width_m, height_m = extent_m = np.ptp(xy_m, axis=0)
    size = f"The survey spans {width_m:,.6g} by {height_m:,.6g} m"
    if extent_m.max() < 2 * cell_m:
        raise InputError(f"{size}, under two cells of {cell_m:g} m; give a smaller --cell-m.")
    if (count := np.prod((extent_m + 2 * margin_m) / cell_m + 1)) > MOST_NODES:
        raise InputError(
            f"{size}, which makes {count:.3g} cells of {cell_m:g} m, and the limit is "
            f"{MOST_NODES:,}; give a larger --cell-m, or take out any stray places."
        )


def make_nodes(xy_m: Array, cell_m: float, spacing_m: float, gap_m: float) -> tuple[Nodes, Array]:
    """Nodes on whole multiples of the cell, and the distance from each to the nearest reading.

    With `gap_m`, the nodes within it are wanted. With 0, those within a line spacing are, and
    those in holes a few spacings across, since the survey surrounds them.
    """
    reach_m = max(gap_m or spacing_m, 1.5 * cell_m)
    check_extent(xy_m, cell_m, reach_m)
    low = np.floor((xy_m.min(axis=0) - reach_m) / cell_m)
    high = np.ceil((xy_m.max(axis=0) + reach_m) / cell_m)
    x_m, y_m = (cell_m * np.arange(start, end + 1) for start, end in zip(low, high, strict=True))
    hole_cells = _HOLE_SPACINGS * spacing_m / cell_m
    pad = math.ceil(hole_cells) + 1
    empty = np.ones((len(y_m) + 2 * pad, len(x_m) + 2 * pad), dtype=bool)
    cols, rows = (np.rint(xy_m / cell_m) - low + pad).astype(int).T
    empty[rows, cols] = False
    cells = ndimage.distance_transform_edt(empty).astype(np.float32)
    wanted = cells <= reach_m / cell_m
    if not gap_m and spacing_m < MOST_SPACING_CELLS * cell_m:  # at that limit there are no lines
        wanted |= ndimage.distance_transform_edt(cells <= hole_cells) > hole_cells - 1
    inner = np.s_[pad:-pad, pad:-pad]
    return Nodes(x_m, y_m, wanted[inner]), cells[inner] * np.float32(cell_m)


def surface_heights_m(points: Points) -> Array:
    """The smooth surface that the survey follows, at each point: a local mean over a few lines."""
    if not np.ptp(points.height_m):
        return points.height_m
    tree = KDTree(points.xy_m)
    heights = []
    for places in np.array_split(points.xy_m, tree.n // _POINTS_AT_ONCE + 1):
        distance_m, near = tree.query(places, min(_SURFACE_NEIGHBOURS, tree.n))
        weight = 1 - (distance_m / (1.01 * distance_m[:, -1:] + 1e-9)) ** 2
        heights.append((weight * points.height_m[near]).sum(axis=1) / weight.sum(axis=1))
    return np.concatenate(heights)
