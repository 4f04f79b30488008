"""Bilinear sampling of arrays, and lattices that stand in for smooth functions of a pixel."""

import numpy as np
from numpy.typing import ArrayLike

from qmag_nav.arrays import CHUNK, Array, in_chunks

# A place given in degrees never lands exactly on a node; this near, it counts as on it.
NODE_TOLERANCE = 1e-4


def bilinear(values: Array, row: ArrayLike, col: ArrayLike) -> Array:
    """`values` at fractional indices, as float64. NaN off the array and in cells that touch a NaN.

    A point on a node or on a cell's side needs only the nodes that it lies on or between.
    """
    values = np.ascontiguousarray(values)
    return in_chunks(lambda r, c: _bilinear_chunk(values, r, c), row, col)


def cell_of(index: Array, count: int) -> tuple[Array, Array]:
    """The nearest cell along an axis of `count` nodes, and the fraction of the way across it."""
    first = np.fmin(np.fmax(index, 0.0), max(count - 2, 0)).astype(np.intp)  # fmax drops NaN
    return first, index - first


def _bilinear_chunk(values: Array, row: Array, col: Array) -> Array:
    rows, cols = values.shape
    top, down = cell_of(row, rows)
    left, across = cell_of(col, cols)
    reach = 0.5 + NODE_TOLERANCE
    inside = (np.abs(down - 0.5) <= reach) & (np.abs(across - 0.5) <= reach)
    if rows == 1 or cols == 1:
        inside &= (row <= rows - 1 + NODE_TOLERANCE) & (col <= cols - 1 + NODE_TOLERANCE)
    across = np.where(inside, across, np.nan)
    flat, first = values.reshape(-1), top * cols + left
    right, below = min(1, cols - 1), cols * min(1, rows - 1)
    corners = [flat.take(first + step).astype(float) for step in (0, right, below, below + right)]
    upper = corners[0] + (corners[1] - corners[0]) * across
    lower = corners[2] + (corners[3] - corners[2]) * across
    result = upper + (lower - upper) * down
    missing = np.isnan(result) & inside
    if missing.any():
        off_centre = np.maximum(np.abs(down - 0.5), np.abs(across - 0.5))
        again = np.flatnonzero(missing & (off_centre >= 0.5 - NODE_TOLERANCE))
        if again.size:
            upper = _blend(corners[0][again], corners[1][again], across[again])
            lower = _blend(corners[2][again], corners[3][again], across[again])
            result[again] = _blend(upper, lower, down[again])
    return result


def _blend(first: Array, second: Array, fraction: Array) -> Array:
    mixed = np.where(fraction >= 1 - NODE_TOLERANCE, second, first + (second - first) * fraction)
    return np.where(fraction <= NODE_TOLERANCE, first, mixed)


class Lattice:
    """Values at evenly spaced pixels that span a grid of `shape`; extended linearly beyond it."""

    def __init__(self, values: Array, shape: tuple[int, int]) -> None:
        self._rows, self._cols = values.shape[:2]
        self._flat = np.ascontiguousarray(values).reshape(-1, *values.shape[2:])
        self._per_row = (self._rows - 1) / max(shape[0] - 1, 1)
        self._per_col = (self._cols - 1) / max(shape[1] - 1, 1)

    @staticmethod
    def nodes(counts: tuple[int, int], shape: tuple[int, int]) -> tuple[Array, Array]:
        """The rows (a column vector) and the columns of a lattice of `counts` nodes."""
        row, col = (
            np.linspace(0, max(size - 1, 1), count)
            for size, count in zip(shape, counts, strict=True)
        )
        return row[:, None], col[None, :]

    def __call__(self, row: ArrayLike, col: ArrayLike) -> Array:
        return in_chunks(self._chunk, row, col, size=CHUNK // self._flat[0].size)

    def _chunk(self, row: Array, col: Array) -> Array:
        top, down = cell_of(row * self._per_row, self._rows)
        left, across = cell_of(col * self._per_col, self._cols)
        trailing = (-1,) + (1,) * (self._flat.ndim - 1)
        down, across = down.reshape(trailing), across.reshape(trailing)
        first = top * self._cols + left
        upper_left, upper_right, lower_left, lower_right = (
            self._flat.take(first + step, axis=0) for step in (0, 1, self._cols, self._cols + 1)
        )
        upper = upper_left + (upper_right - upper_left) * across
        lower = lower_left + (lower_right - lower_left) * across
        return upper + (lower - upper) * down


def refine_cubic(values: Array, counts: tuple[int, int]) -> Array:
    """Resample a table of at least 4 by 4 values to `counts` nodes over the same span."""
    for axis, count in enumerate(counts):
        place = np.linspace(0, values.shape[axis] - 1, count)
        first = np.clip(place.astype(np.intp) - 1, 0, values.shape[axis] - 4)
        t = np.expand_dims(place - first, 1 - axis).astype(values.dtype)
        weights = (
            -(t - 1) * (t - 2) * (t - 3) / 6,
            t * (t - 2) * (t - 3) / 2,
            -t * (t - 1) * (t - 3) / 2,
            t * (t - 1) * (t - 2) / 6,
        )
        refined = values.take(first, axis) * weights[0]
        for step in (1, 2, 3):
            refined += values.take(first + step, axis) * weights[step]
        values = refined
    return values
