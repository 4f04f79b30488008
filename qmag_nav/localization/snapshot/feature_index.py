"""Cells sorted by the shape of the field across them, for queries with all four corners.

A cell's features are an orthonormal turn of its corners: two slopes, the twist and the level.
Each axis is cut into bins that hold equal numbers of cells, and cells are stored bin by bin.
A query reads the bins under a box that holds its ellipsoid, so it misses nothing, whatever the
covariance. On another date the box grows by the most that the core field has moved anywhere.
"""

from bisect import bisect_right
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qmag_nav.arrays import Array
from qmag_nav.errors import InputError
from qmag_nav.fieldmap.grid import bilinear
from qmag_nav.localization.snapshot.total_field import STRIP_CELLS, TotalField, bend_nt

# Rows: slope east, slope north, twist, level. Columns: LL, LR, UL, UR.
TO_FEATURES = 0.5 * np.array([[-1, 1, -1, 1], [-1, -1, 1, 1], [1, -1, -1, 1], [1, 1, 1, 1]])
_BIN_PROPORTIONS = np.array([3.0, 3.0, 1.0, 1.0])
_CELLS_PER_BIN = 6
_EDGE_SAMPLE = 200_000


@dataclass(frozen=True, eq=False)
class FeatureIndex:
    """`cells` and their `features_nt` (cells, 4) in bin order; bin b is `starts[b]:starts[b + 1]`.

    `edges_nt` holds each axis's inner bin edges, padded with infinity. The features include the
    core field interpolated from `core_lattice_nt`.
    """

    cells: Array
    features_nt: Array
    starts: Array
    edges_nt: Array
    core_lattice_nt: Array

    @classmethod
    def build(cls, field: TotalField) -> "FeatureIndex":
        cells, features_nt = _all_features(field)
        if not len(cells):
            raise InputError("No cell of the map has values at all four corners; check its nodata.")
        scale = (len(cells) / _CELLS_PER_BIN / _BIN_PROPORTIONS.prod()) ** 0.25
        counts = np.maximum(_BIN_PROPORTIONS * scale, 1).astype(int)
        edges_nt = np.full((4, counts.max() - 1), np.inf)
        bins = np.zeros(len(cells), np.uint32)
        for values_nt, edges, count in zip(features_nt.T, edges_nt, counts, strict=True):
            if count > 1:
                sample_nt = values_nt[:: len(cells) // _EDGE_SAMPLE + 1]
                edges[: count - 1] = np.quantile(sample_nt, np.arange(1, count) / count)
                bins *= np.uint32(count)
                bins += np.searchsorted(edges, values_nt, side="right").astype(np.uint32)
        starts = np.zeros(counts.prod() + 1, np.uint32)
        starts[1:] = np.cumsum(np.bincount(bins, minlength=counts.prod()))
        order = _sorting_order(bins)
        return cls(
            cells[order], features_nt.take(order, axis=0), starts, edges_nt, field.core_lattice_nt
        )

    def drift_nt(self, field: TotalField) -> tuple[Array, Array]:
        """The middle and half width of the range of a cell's true features less its stored ones."""
        now_nt = field.core_on_lattice(self.core_lattice_nt.shape)
        change_nt = now_nt - self.core_lattice_nt
        down, across = (np.array(field.shape) - 1) / (np.array(now_nt.shape) - 1)
        east_nt = np.diff(change_nt, axis=1) / across
        north_nt = -np.diff(change_nt, axis=0) / down
        twist_nt = -np.diff(east_nt, axis=0) / down / 2
        parts_nt = (east_nt, north_nt, twist_nt, 2 * change_nt)
        low_nt = np.array([part.min() for part in parts_nt])
        high_nt = np.array([part.max() for part in parts_nt])
        # The core field bends between lattice points, and features are stored in single precision.
        bent_nt = bend_nt(now_nt) * np.array([*[2 / min(down, across)] * 3, 1])
        rounding_nt = np.array([0.004, 0.004, 0.004, 0.03])
        return (low_nt + high_nt) / 2, (high_nt - low_nt) / 2 + bent_nt + rounding_nt

    def within(self, middle_nt: Array, reach_nt: Array, at_most: float) -> Array | None:
        """The cells whose stored features lie in a box; None if more would have to be read."""
        lows = (middle_nt - reach_nt).tolist()
        highs = (middle_nt + reach_nt).tolist()
        west, south, least_twist, lowest = map(bisect_right, self._edges, lows)
        east, north, most_twist, highest = map(bisect_right, self._edges, highs)
        shapes = slice(west, east + 1), slice(south, north + 1), slice(least_twist, most_twist + 1)
        # Bins that differ only in level lie together, so each slope and twist is one run of cells.
        lasts = self._bin_bounds[highest + 1][shapes].ravel()
        lengths = lasts - self._bin_bounds[lowest][shapes].ravel()
        ends = lengths.cumsum()
        count = ends.item(-1)
        if count > at_most:
            return None
        places = (lasts - ends).repeat(lengths) + np.arange(count)
        away_nt = np.subtract(
            self.features_nt.take(places, axis=0).T, middle_nt[:, None], order="C"
        )
        inside = np.logical_and.reduce(np.abs(away_nt, out=away_nt) <= reach_nt[:, None])
        return self.cells.take(places[inside]).astype(np.intp)

    @cached_property
    def _edges(self) -> list[list[float]]:
        return [edges[np.isfinite(edges)].tolist() for edges in self.edges_nt]

    @cached_property
    def _bin_bounds(self) -> list[Array]:
        """For each level, and one past the last, where its bins start by slope and twist."""
        *shape, levels = (len(edges) + 1 for edges in self._edges)
        starts = self.starts.astype(np.intp)
        firsts = [starts[level:-1:levels].reshape(shape) for level in range(levels)]
        return [*firsts, starts[levels::levels].reshape(shape)]


def _all_features(field: TotalField) -> tuple[Array, Array]:
    """Every cell with four valid corners, and its features."""
    anomaly_nt, lattice_nt = field.field_map.anomaly_nt, field.core_lattice_nt
    rows, cols = field.shape
    known = np.isfinite(anomaly_nt)
    valid = np.zeros(field.shape, bool)
    valid[:-1, :-1] = known[:-1, :-1] & known[:-1, 1:] & known[1:, :-1] & known[1:, 1:]
    cells = np.flatnonzero(valid).astype(np.uint32)
    features_nt = np.empty((len(cells), 4), np.float32)
    lattice_row = np.linspace(0, lattice_nt.shape[0] - 1, rows)
    lattice_col = np.linspace(0, lattice_nt.shape[1] - 1, cols)
    step, done = max(2 * STRIP_CELLS // cols, 8), 0
    for top in range(0, rows - 1, step):
        strip = slice(top, top + step + 1)
        core_nt = bilinear(lattice_nt, *np.meshgrid(lattice_row[strip], lattice_col, indexing="ij"))
        nodes = anomaly_nt[strip] + core_nt
        corners_nt = np.array([nodes[1:, :-1], nodes[1:, 1:], nodes[:-1, :-1], nodes[:-1, 1:]])
        corners_nt = corners_nt[:, valid[top : top + len(nodes) - 1, :-1]]
        features_nt[done : done + corners_nt.shape[1]] = corners_nt.T @ TO_FEATURES.T
        done += corners_nt.shape[1]
    return cells, features_nt


def _sorting_order(bins: Array) -> Array:
    """A stable argsort in linear time: NumPy sorts 16-bit keys by radix."""
    order = np.argsort(bins.astype(np.uint16), kind="stable")
    return order[np.argsort((bins[order] >> 16).astype(np.uint16), kind="stable")]
