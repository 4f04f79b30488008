"""A map's total field at one date and altitude, in the forms that the searches read."""

from functools import cached_property

import numpy as np
from scipy.ndimage import map_coordinates

from qmag_nav.arrays import Array
from qmag_nav.fieldmap.core_lattice import CoreField
from qmag_nav.fieldmap.field_map import FieldMap
from qmag_nav.fieldmap.grid import bilinear

CORNER_NAMES = ("LL", "LR", "UL", "UR")
CORNER_SHIFTS = np.array([[1, 0], [1, 1], [0, 0], [0, 1]])  # (row, col) from the upper left node
STRIP_CELLS = 1 << 15  # work on this many at a time stays in the processor's cache
LATTICE_STEP = 16
_FEW_CELLS = 150


class TotalField:
    """Anomaly plus core field. A cell is named by the flat index of its upper left node."""

    def __init__(self, field_map: FieldMap, time_s: float, altitude_m: float) -> None:
        self.field_map = field_map
        self.time_s = time_s
        self.altitude_m = altitude_m
        self.shape = field_map.anomaly_nt.shape
        self.core = CoreField(field_map.grid, time_s, altitude_m)
        self.band_nt = field_map.stated_error_nt
        self._anomaly_nt = np.asarray(field_map.anomaly_nt).reshape(-1)
        spans = np.array([self.core.lattice_nt.shape, self.shape]) - 1
        self._to_lattice = (spans[0] / spans[1])[:, None, None]
        self._corner_steps = (CORNER_SHIFTS @ (self.shape[1], 1))[:, None]

    def at(self, row: Array, col: Array) -> Array:
        """The total field in nT between the nodes; NaN off the map and in gaps."""
        return bilinear(self.field_map.anomaly_nt, row, col) + self.core.at_pixel(row, col)

    def corner_nodes(self, cells: Array, corners: Array) -> Array:
        return cells + self._corner_steps.take(corners, axis=0)

    def corners_nt(self, cells: Array, corners: Array) -> Array:
        """The total field at those corners of each cell, (corners, cells)."""
        nodes = self.corner_nodes(cells, corners)
        pixel = np.divmod(nodes, self.shape[1])
        if len(cells) > _FEW_CELLS:
            return self._anomaly_nt.take(nodes) + self.core.at_pixel(*pixel)
        # The same interpolation in one call, as a few cells cost little but the calls.
        core_nt = map_coordinates(
            self.core.lattice_nt,
            pixel * self._to_lattice,
            np.empty(nodes.shape),
            order=1,
            mode="nearest",
        )
        return self._anomaly_nt.take(nodes) + core_nt

    def cell_band_nt(self, cells: Array) -> Array | None:
        """The greatest uncertainty among each cell's corners, if the map states any."""
        if self.band_nt is None:
            return None
        return np.nan_to_num(np.fmax.reduce(self.band_nt.reshape(-1)[cells + self._corner_steps]))

    @cached_property
    def raster_nt(self) -> Array:
        """The total field at every node, for the searches that read them all."""
        rows, cols = self.shape
        total_nt = self.field_map.anomaly_nt.astype(float)
        step = max(STRIP_CELLS // cols, 1)
        for top in range(0, rows, step):
            row, col = np.mgrid[top : min(top + step, rows), :cols]
            total_nt[top : top + step] += self.core.at_pixel(row, col)
        return total_nt

    @cached_property
    def core_lattice_nt(self) -> Array:
        """The core field on an even lattice that spans the map."""
        return self.core_on_lattice(tuple(max(3, size // LATTICE_STEP + 2) for size in self.shape))

    def core_on_lattice(self, shape: tuple[int, ...]) -> Array:
        axes = (np.linspace(0, size - 1, n) for size, n in zip(self.shape, shape, strict=True))
        return self.core.at_pixel(*np.meshgrid(*axes, indexing="ij"))


def bend_nt(lattice_nt: Array) -> float:
    """The greatest second differences of a smooth field's lattice, summed over both axes.

    Between lattice points the field leaves their interpolation by an eighth of this.
    """
    return sum(float(np.abs(np.diff(lattice_nt, 2, axis=axis)).max()) for axis in (0, 1))
