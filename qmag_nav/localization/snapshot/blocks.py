"""The range of the field in each square block of cells, which rules out most of a map at once."""

from dataclasses import dataclass

import numpy as np

from qmag_nav.arrays import Array
from qmag_nav.errors import InputError
from qmag_nav.fieldmap.field_map import FieldMap
from qmag_nav.localization.snapshot.region import Region
from qmag_nav.localization.snapshot.total_field import TotalField, bend_nt

BLOCK = 8  # cells along a side; part of the stored format
_ROUNDING_NT = 1e-3


@dataclass(frozen=True, eq=False)
class BlockRanges:
    """For each block, its least and greatest field (NaN in a gap) and its widest uncertainty."""

    low_nt: Array
    high_nt: Array
    band_nt: Array

    @classmethod
    def of_anomaly(cls, field_map: FieldMap) -> "BlockRanges":
        anomaly_nt, band_nt = field_map.anomaly_nt, field_map.stated_error_nt
        if min(anomaly_nt.shape) < 2:
            raise InputError("The map has no whole cell; it needs at least 2×2 nodes.")
        low_nt = _reduce(np.fmin, anomaly_nt)
        widest_nt = np.zeros_like(low_nt) if band_nt is None else _reduce(np.fmax, band_nt)
        return cls(low_nt, _reduce(np.fmax, anomaly_nt), np.nan_to_num(widest_nt))

    def with_core(self, field: TotalField) -> "BlockRanges":
        """The ranges of the total field, from those of the anomaly."""
        edges = (
            np.minimum(np.arange(count + 1) * BLOCK, size - 1)
            for count, size in zip(self.low_nt.shape, field.shape, strict=True)
        )
        core_nt = field.core.at_pixel(*np.meshgrid(*edges, indexing="ij"))
        corners_nt = [core_nt[:-1, :-1], core_nt[:-1, 1:], core_nt[1:, :-1], core_nt[1:, 1:]]
        slack_nt = bend_nt(field.core_lattice_nt) + _ROUNDING_NT
        return BlockRanges(
            self.low_nt + np.min(corners_nt, axis=0) - slack_nt,
            self.high_nt + np.max(corners_nt, axis=0) + slack_nt,
            self.band_nt,
        )


def block_window(region: Region) -> tuple[slice, slice]:
    """The blocks that a region's window touches."""
    return (
        slice(region.top // BLOCK, (region.bottom - 1) // BLOCK + 1),
        slice(region.left // BLOCK, (region.right - 1) // BLOCK + 1),
    )


def cells_of(block_row: Array, block_col: Array) -> tuple[Array, Array]:
    """Row and column of every cell in those blocks. The last blocks overhang the map."""
    down, across = np.divmod(np.arange(BLOCK * BLOCK), BLOCK)
    return (block_row[:, None] * BLOCK + down).ravel(), (
        block_col[:, None] * BLOCK + across
    ).ravel()


def _reduce(combine: np.ufunc, nodes: Array) -> Array:
    """Combine the nodes of each block, including those it shares with the next."""
    for _ in range(2):
        reduced = nodes[:-1:BLOCK].copy()
        for step in range(1, BLOCK + 1):
            lines = nodes[step::BLOCK]
            combine(reduced[: len(lines)], lines, out=reduced[: len(lines)])
        nodes = reduced.T
    return np.ascontiguousarray(nodes)
