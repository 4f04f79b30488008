"""Survey readings on a plane, and their geometry: lines, spacing and averages along the lines."""

import math
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.spatial import Delaunay

from qmag_nav.arrays import Array
from qmag_nav.errors import warn

_MOST_TRIANGULATED = 300_000
MOST_SPACING_CELLS = 30
_LEAST_TURN_COSINE = math.cos(math.radians(40))


class Points(NamedTuple):
    """Places (n, 2) and heights in metres, the anomaly in nT, and each point's line number.

    `along_m` is the distance along the path, where a model needs it.
    """

    xy_m: Array
    height_m: Array
    anomaly_nt: Array
    line: Array
    along_m: Array | None = None

    def take(self, chosen: Array) -> "Points":
        return Points(*(column[chosen] for column in self if column is not None))


def line_spacing_m(xy_m: Array, cell_m: float) -> float:
    """The usual width of the unsurveyed strips, from the triangles that span them.

    It needs no labels, and a second pass over a line does not count as a neighbouring line.
    """
    spacing_m, thin_m = cell_m, cell_m / 2
    for _ in range(4):
        while len(first := _one_per_square(xy_m, thin_m)) > _MOST_TRIANGULATED:
            thin_m *= 1.5
        if len(first) < 4:
            break
        places = xy_m[first] - xy_m[0]
        corners = places[Delaunay(places, qhull_options="QJ").simplices]
        sides_m = np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2)
        widths_m = np.sort(np.median(sides_m, axis=1))
        # Weighted between the many slivers inside a wobbly line and the few spans of a bay.
        weight = np.cumsum(np.sqrt(widths_m))
        spacing_m = float(widths_m[np.searchsorted(weight, 0.55 * weight[-1])])
        if spacing_m < 5 * thin_m:
            break
        thin_m = min(spacing_m / 4, 4 * thin_m)
    # One path round a yard makes triangles that span the yard, which is no line spacing.
    if spacing_m > (most_m := MOST_SPACING_CELLS * cell_m):
        warn(
            f"The survey's paths lie about {spacing_m:.3g} m apart, over {MOST_SPACING_CELLS} "
            "cells, so the ground between them may stay a gap; to fill it, give a larger --cell-m."
        )
    return min(spacing_m, most_m)


def straight_lines(xy_m: Array, labels: Array | None, spacing_m: float) -> Array | None:
    """Number the straight runs of a track. None if the rows are neither labelled nor in order."""
    steps_m = np.linalg.norm(np.diff(xy_m, axis=0), axis=1)
    if labels is None:
        if np.median(steps_m) > 2 * spacing_m:
            return None
        usual_m = ndimage.median_filter(steps_m, 9, mode="nearest")
        breaks = steps_m > np.maximum(8 * usual_m, spacing_m / 2)
    else:
        breaks = labels[1:] != labels[:-1]
        if breaks.mean() > 1 / 3 or np.median(steps_m) > 2 * spacing_m:
            return np.unique(labels, return_inverse=True)[1]
    starts = np.r_[False, breaks]
    _mark_turns((xy_m[:, 0] + 1j * xy_m[:, 1]).tolist(), starts, spacing_m / 2)
    return np.cumsum(starts)


def _mark_turns(track: list[complex], starts: Array, stride_m: float) -> None:
    """Start a line wherever a stride leaves the direction that its line has had so far."""
    first = last = 0
    for index, (place, is_start) in enumerate(zip(track, starts.tolist(), strict=True)):
        if is_start:
            first = last = index
        elif abs(stride := place - track[last]) >= stride_m:
            so_far = track[last] - track[first]
            if (stride * so_far.conjugate()).real < _LEAST_TURN_COSINE * abs(stride * so_far):
                first = last + 1
                starts[first] = True
            last = index


def average_along_lines(points: Points, length_m: float) -> Points:
    """Means over pieces of each line, in order along it."""
    line = np.unique(points.line, return_inverse=True)[1]
    place = points.xy_m[:, 0] + 1j * points.xy_m[:, 1]
    place -= _means(line, place.real)[line] + 1j * _means(line, place.imag)[line]
    square = place * place  # the mean square points along the line, whichever way it was flown
    heading = np.arctan2(_means(line, square.imag), _means(line, square.real)) / 2
    place *= np.exp(-1j * heading[line]) / length_m
    return _averaged(points, line, np.floor(place.real), np.rint(place.imag / 2))


def average_crowded(points: Points, side_m: float) -> Points:
    """Means over squares if many passes cover the same ground; otherwise the points themselves."""
    merged = _averaged(points, *np.floor(points.xy_m / side_m).T)
    return merged if 2.5 * len(merged.line) < len(points.line) else points


def square_numbers(xy_m: Array, side_m: float) -> Array:
    """The number of the square that each place lies in."""
    return _groups(*np.floor(xy_m / side_m).T)


def _one_per_square(xy_m: Array, side_m: float) -> Array:
    return np.unique(square_numbers(xy_m, side_m), return_index=True)[1]


def _groups(*keys: Array) -> Array:
    order = np.lexsort(keys[::-1])
    changes = np.any([np.diff(key[order]) != 0 for key in keys], axis=0)
    group = np.empty(len(order), dtype=np.intp)
    group[order] = np.r_[0, np.cumsum(changes)]
    return group


def _means(group: Array, values: Array) -> Array:
    return np.bincount(group, values) / np.bincount(group)


def _averaged(points: Points, *keys: Array) -> Points:
    group = _groups(*keys)
    x, y, height, anomaly = (
        _means(group, column) for column in (*points.xy_m.T, points.height_m, points.anomaly_nt)
    )
    line = points.line[np.unique(group, return_index=True)[1]]
    return Points(np.column_stack([x, y]), height, anomaly, line)
