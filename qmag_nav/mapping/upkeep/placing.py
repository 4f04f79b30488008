"""A drive against a map: where it went, and where its readings differ from the map's."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from qmag_nav.arrays import Array
from qmag_nav.compensation.compass import is_own_size
from qmag_nav.geo.rotations import rotated
from qmag_nav.mapping.slam.drive import Drive
from qmag_nav.mapping.slam.pinning import Locks, PinnedPath, pinned_path
from qmag_nav.mapping.upkeep._changes import Differences
from qmag_nav.mapping.upkeep._pieces import (
    OFFSET_SIGMA_NT,
    Pieces,
    fit_terms,
    pieces_of,
    stretch_numbers,
)
from qmag_nav.mapping.upkeep.layers import Layers

_LEAST_LOCKED_M = 8.0
_WORST_FIT = 2.5  # the median residual, over the map's σ, of a drive that is surely on the map
_CLEAR_SCALES = 1.0  # a change pulls a lock aside before it shows
_PLACE_CELLS, _HEADING_RAD = 0.3, 0.015  # the errors of a good lock
_LEVEL_SIGMA_NT, _GAIN_SIGMA = 300.0, 0.05
_STRETCHES = np.array(  # of the level plane: its soft iron, and a compass that is mounted askew
    [[[1, 0], [0, -1], [0, 0]], [[0, 1], [1, 0], [0, 0]], [[0, -1], [1, 0], [0, 0]]]
    + [[[1, 0], [0, 1], [0, 0]], [[0, 0], [0, 0], [1, 0]], [[0, 0], [0, 0], [0, 1]]]
)


class Placed(NamedTuple):
    """`readings_nt` are the pieces' as the map's layers have them, less the compass's errors.

    Pieces that are `is_proven` were locked, and agree with the map.
    """

    path: PinnedPath
    pieces: Pieces
    readings_nt: Array
    differences: Differences
    is_proven: Array

    @property
    def proven_m(self) -> float:
        return float(np.diff(self.pieces.along_m, prepend=0) @ self.is_proven)


def place(drive: Drive, locks: Locks, layers: Layers) -> Placed | str:
    """Or the reason why its place is not sure. A lock counts only where the map fits."""
    if not (path := pinned_path(drive, locks)):
        return "it never locks on the map"
    first = _compared(path, locks, layers)
    if isinstance(first, str):
        return first
    along_m, pieces = first.pieces.along_m, first.pieces
    odd_m = np.r_[-np.inf, along_m[first.differences.stretch >= 0], np.inf]
    at_m = np.interp(locks.rows, pieces.rows, along_m[pieces.piece])
    after = np.searchsorted(odd_m, at_m)
    clear_m = np.minimum(odd_m[after] - at_m, at_m - odd_m[after - 1])
    locks = locks.take(clear_m > _CLEAR_SCALES * path.scale_m)
    path = pinned_path(drive, locks, closes_loops=not first.is_proven.all())
    return _compared(path, locks, layers) if path else "it locks only where the map does not fit"


def _compared(path: PinnedPath, locks: Locks, layers: Layers) -> Placed | str:
    drive = path.drive
    pieces = pieces_of(drive, layers.cell_m)
    expected_nt, sigma_nt = layers.at(pieces.place_m)
    is_locked = np.zeros(len(pieces.place_m), bool)
    is_locked[pieces.piece[np.searchsorted(pieces.rows[:-1], locks.rows)]] = True
    is_locked = ndimage.binary_closing(is_locked, np.ones(3)) & ~layers.is_unknown(sigma_nt)
    way_m = np.diff(pieces.along_m, prepend=0)
    if way_m @ is_locked < _LEAST_LOCKED_M:
        return f"it is locked for {way_m @ is_locked:.0f} m, and needs {_LEAST_LOCKED_M:g} m"
    sigma_nt = np.hypot(sigma_nt, layers.change_within(pieces.place_m, _PLACE_CELLS))
    if layers.has_vector:
        sigma_nt[:, 1:3] = np.hypot(sigma_nt[:, 1:3], _HEADING_RAD * expected_nt[:, 2:0:-1])
    readings_nt = _corrected(drive, pieces, expected_nt, np.where(is_locked, sigma_nt.T, np.nan).T)
    residual_nt, sigma_nt = (
        one[:, layers.matched] for one in (readings_nt - expected_nt, sigma_nt)
    )
    noise_nt = np.median(np.abs(np.diff(residual_nt[is_locked], 2, axis=0)), axis=0) / 1.65
    sigma_nt = np.hypot(sigma_nt, noise_nt)
    fit = np.sqrt(np.median(np.mean((residual_nt / sigma_nt)[is_locked] ** 2, axis=1)))
    if fit > _WORST_FIT:
        return f"where it locks, it differs from the map by {fit:.1f} times the map's uncertainty"
    sigma_nt *= max(fit, 1)
    stretch = stretch_numbers(pieces.along_m, residual_nt / sigma_nt, path.scale_m)
    differences = Differences(*pieces[:3], residual_nt, sigma_nt, stretch)
    return Placed(path, pieces, readings_nt, differences, is_locked & (stretch < 0))


def _corrected(drive: Drive, pieces: Pieces, expected_nt: Array, sigma_nt: Array) -> Array:
    """The size and any vector, as the compass that made the map would have read them."""
    size_nt, vector_nt = pieces.size_nt, np.zeros((len(pieces.size_nt), 0))
    if drive.vector_nt is not None:
        usual_nt = np.linalg.inv(pieces.turns) @ np.nanmedian(expected_nt[:, 1:], axis=0)
        stretches = np.einsum("nki,sij,nj->nks", pieces.turns, _STRETCHES, usual_nt[:, :2])
        levels = np.broadcast_to(np.eye(3), pieces.turns.shape)
        design = np.concatenate([pieces.turns, levels, stretches], axis=2)
        priors = np.repeat([OFFSET_SIGMA_NT, _LEVEL_SIGMA_NT, _GAIN_SIGMA], [3, 3, len(_STRETCHES)])
        vector_nt = rotated(pieces.turns, pieces.body_nt)
        vector_nt -= design @ fit_terms(
            design, priors, vector_nt - expected_nt[:, 1:], sigma_nt[:, 1:]
        )
        if is_own_size(drive.field_nt, drive.vector_nt):
            size_nt = np.linalg.norm(vector_nt, axis=1)
    design = pieces._replace(body_nt=size_nt[:, None]).offsets()
    size_nt = size_nt - np.nanmedian(size_nt - expected_nt[:, 0])
    miss_nt = size_nt[:, None] - expected_nt[:, :1]
    priors = np.array([0.1, 0.1, 1]) * OFFSET_SIGMA_NT / (100 if vector_nt.size else 1)
    size_nt = size_nt - design[:, 0] @ fit_terms(design, priors, miss_nt, sigma_nt[:, :1])
    return np.column_stack([size_nt, vector_nt])
