"""The Earth's core field over a map, through a lattice."""

from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from qmag_nav.arrays import Array
from qmag_nav.fieldmap import local
from qmag_nav.fieldmap.grid import Grid
from qmag_nav.fieldmap.interpolation import Lattice, refine_cubic
from qmag_nav.geo.core_field import unchecked_vector_nt
from qmag_nav.geo.dates import check_time

# The model is summed at the coarse spacing and resampled by cubics to the fine one, at which
# bilinear interpolation is within about 0.02 nT.
_COARSE_SPACING_M = 100e3
_FINE_SPACING_M = 4e3
_MOST_COARSE_NODES = 512
_MOST_FINE_NODES = 3072
_HEIGHT_STEP_M = 1000.0
_TIME_STEP_S = 86400.0


class CoreField:
    """The core field's magnitude over a grid, at one time and altitude, cheap to sample.

    It is finite off the grid too, where it goes on linearly. `at_pixel` is bilinear in
    `lattice_nt`, whose nodes evenly span the grid's. For `historic`, see `check_time`.
    Unless the grid `has_core`, it is a constant, and the time does not count.
    """

    def __init__(
        self, grid: Grid, time_s: float, altitude_m: float, *, historic: bool = False
    ) -> None:
        self.grid, self.altitude_m = grid, altitude_m
        self.time_s = check_time(time_s, historic=historic) if grid.has_core else time_s
        counts = self._node_counts(_COARSE_SPACING_M, _MOST_COARSE_NODES)
        self._places = grid.to_geodetic(*Lattice.nodes(counts, grid.shape))
        fine_counts = self._node_counts(_FINE_SPACING_M, _MOST_FINE_NODES)
        self.lattice_nt = refine_cubic(self._coarse_nt(), fine_counts)
        self._field = Lattice(self.lattice_nt, grid.shape)

    def at_pixel(self, row: ArrayLike, col: ArrayLike) -> Array:
        """The magnitude in nT."""
        return self._field(row, col)

    def per_metre_up_nt(self, row: ArrayLike, col: ArrayLike) -> Array:
        """The change with height, about -0.025 nT/m. Good to 0.01 nT over 1 km, 1 nT over 10."""
        return self._per_metre(row, col)

    def per_second_nt(self, row: ArrayLike, col: ArrayLike) -> Array:
        """The secular change."""
        return self._per_second(row, col)

    @cached_property
    def _per_metre(self) -> Lattice:
        change = self._coarse_nt(up_m=_HEIGHT_STEP_M) - self._coarse_nt(up_m=-_HEIGHT_STEP_M)
        return Lattice(change / (2 * _HEIGHT_STEP_M), self.grid.shape)

    @cached_property
    def _per_second(self) -> Lattice:
        change = self._coarse_nt(later_s=_TIME_STEP_S) - self._coarse_nt()
        return Lattice(change / _TIME_STEP_S, self.grid.shape)

    def _coarse_nt(self, *, up_m: float = 0.0, later_s: float = 0.0) -> Array:
        if not self.grid.has_core:
            return np.full(self._places[0].shape, local.LEVEL_NT)
        vector = unchecked_vector_nt(*self._places, self.altitude_m + up_m, self.time_s + later_s)
        return np.linalg.norm(vector, axis=-1)

    def _node_counts(self, spacing_m: float, most: int) -> tuple[int, int]:
        rows, cols = self.grid.shape
        steps = self.grid.metres_per_pixel(*Lattice.nodes((5, 5), self.grid.shape))
        longest_m = np.nanmax(np.linalg.norm(steps, axis=-2), axis=(0, 1))
        counts = np.clip(np.ceil(longest_m * (rows, cols) / spacing_m) + 1, 5, most)
        return int(counts[0]), int(counts[1])
