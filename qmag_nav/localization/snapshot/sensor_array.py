"""Where an array's sensors fall on a map, in rows and columns from the vehicle."""

import math

import numpy as np

from qmag_nav.arrays import Array
from qmag_nav.fieldmap.grid import Grid, bilinear
from qmag_nav.geo.frames import displace
from qmag_nav.localization.snapshot.total_field import CORNER_SHIFTS

_LATTICE = 49
_ON_NODE_CELLS = 0.02


class SensorArray:
    """Sensors at (forward, left) offsets in metres, on a vehicle with that yaw from true east.

    A cell's size and north change across a map, so the shifts are kept on a lattice.
    """

    def __init__(self, grid: Grid, offsets_m: Array, yaw_rad: float) -> None:
        cos, sin = math.cos(yaw_rad), math.sin(yaw_rad)
        east_north_m = offsets_m @ np.array([[cos, sin], [-sin, cos]])
        last = np.array(grid.shape) - 1
        self._per_cell = (_LATTICE - 1) / last
        pixel = np.array(np.meshgrid(*np.linspace(0, last, _LATTICE).T, indexing="ij"))
        place = grid.to_geodetic(*pixel)
        shifts = (
            np.array([grid.to_pixel(*displace(*place, *each)) for each in east_north_m]) - pixel
        )
        # Across the seam of a global grid, a place's column is a whole turn away.
        linear = np.einsum("rcij,sj->sirc", grid.pixels_per_metre(*pixel), east_north_m)
        shifts = np.where(np.abs(shifts - linear) <= 1 + np.abs(linear) / 2, shifts, linear)
        self._lattice = np.ascontiguousarray(np.nan_to_num(shifts))
        self.central_shifts = self._lattice[..., _LATTICE // 2, _LATTICE // 2]

    def shifts(self, row: Array, col: Array) -> Array:
        """Each sensor's shift from a vehicle at each place, as (sensor, row or col, place)."""
        row = np.clip(row * self._per_cell[0], 0, _LATTICE - 1)
        col = np.clip(col * self._per_cell[1], 0, _LATTICE - 1)
        return np.array([[bilinear(axis, row, col) for axis in each] for each in self._lattice])

    def corners(self) -> Array | None:
        """The corner that each sensor stands on, if the array spans a cell anywhere on the map."""
        shifts = self._lattice.reshape(len(self._lattice), 2, -1)
        nearest = shifts[..., _misplacement(shifts).argmin()]
        steps = np.rint(nearest - nearest.min(axis=0))
        is_distinct = len(np.unique(steps, axis=0)) == len(steps)
        if _misplacement(nearest[..., None])[0] > _ON_NODE_CELLS or not is_distinct:
            return None
        return (steps[:, None] == CORNER_SHIFTS).all(axis=2).argmax(axis=1)

    def spans_cell(self, row: Array, col: Array) -> Array:
        """Whether the array has the size and heading of each of these cells."""
        return _misplacement(self.shifts(row, col)) <= _ON_NODE_CELLS


def _misplacement(shifts: Array) -> Array:
    """How far, in cells, the sensors are from corners of one cell that they span both ways."""
    steps = shifts - shifts.min(axis=0)
    off_node = np.minimum(steps, np.abs(steps - 1)).max(axis=(0, 1))
    return np.maximum(off_node, np.abs(steps.max(axis=0) - 1).max(axis=0))
