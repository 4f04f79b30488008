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
from qmag_nav.mapping.upkeep._rivals import CLEAR_M, find_rivals
from qmag_nav.mapping.upkeep.layers import Layers

_LEAST_LOCKED_M = 8.0
_LEAST_SHARE = 0.07  # of the field's spread: a residual that is too small to matter
_GUESSED_TIMES, _GUESSED_SHARE = 1.5, 0.4  # of a lane's σ and of that spread: the σ of a guess
_NEWS_SIGMAS, _LEAST_NEW_M = 3.0, 2.5  # ground that the map has guessed well is not new
_CHAINED_M, _SAME_AISLE_M = 20.0, 1.5  # a way in which wheels keep their aisle, and their miss
_CLEAR_SCALES = 1.0  # a change pulls a lock aside before it shows
_PLACE_CELLS, _HEADING_RAD = 0.3, 0.015  # the errors of a good lock
_LEVEL_SIGMA_NT, _GAIN_SIGMA = 300.0, 0.05
_STRETCHES = np.array(  # of the level plane: its soft iron, and a compass that is mounted askew
    [[[1, 0], [0, -1], [0, 0]], [[0, 1], [1, 0], [0, 0]], [[0, -1], [1, 0], [0, 0]]]
    + [[[1, 0], [0, 1], [0, 0]], [[0, 0], [0, 0], [1, 0]], [[0, 0], [0, 0], [0, 1]]]
)


class Placed(NamedTuple):
    """`readings_nt` are the pieces' as the map's layers have them, less the compass's errors.

    They differ from the map by `usual_nt` (1σ) where it fits, and it states `lane_nt` there.
    Pieces that are `is_proven` were locked there, and those that are `is_new` lie on ground that
    it lacks.
    """

    path: PinnedPath
    pieces: Pieces
    readings_nt: Array
    usual_nt: Array
    lane_nt: Array
    differences: Differences
    is_proven: Array
    is_new: Array
    has_like_aisles: bool = False

    @property
    def proven_share(self) -> float:
        return float(np.average(self.is_proven, weights=np.diff(self.pieces.along_m, prepend=0)))


def place(drive: Drive, locks: Locks, layers: Layers) -> Placed | str:
    """Or the reason why its place is not sure. A lock counts only where the map fits it best."""
    if not (path := pinned_path(drive, locks)):
        return "it never locks on the map"
    if isinstance(first := _compared(path, locks, layers), str):
        return first
    pieces, proven = first.pieces, np.flatnonzero(first.is_proven)
    along_m, is_kept = pieces.along_m, first.is_proven.copy()
    rivals = find_rivals(
        layers, pieces.place_m[proven], along_m[proven], first.readings_nt[proven], path.scale_m
    )
    chain = _chain_numbers(drive, path.drive, pieces, proven)
    is_kept[proven] = rivals.leave_distinct(np.diff(along_m, prepend=0)[proven], chain)
    if not is_kept.any():
        return f"it is not locked for {CLEAR_M:g} m on ground that is unlike any other on the map"
    clear = 2 * round(_CLEAR_SCALES * path.scale_m / layers.cell_m) + 1
    is_kept &= ~ndimage.maximum_filter1d(first.differences.stretch >= 0, clear)
    locks = locks.take(is_kept[pieces.of_rows(locks.rows)])
    path = pinned_path(drive, locks, closes_loops=bool(first.is_new.any() and not rivals.are_usual))
    last = _compared(path, locks, layers) if path else "it locks only where the map does not fit"
    return last if isinstance(last, str) else last._replace(has_like_aisles=rivals.are_usual)


def _chain_numbers(logged: Drive, placed: Drive, pieces: Pieces, chosen: Array) -> Array:
    """Pieces share a number, and vouch for each other, where the bare odometry links them."""
    rows = pieces.rows[np.searchsorted(pieces.piece, chosen)]
    turns = np.exp(1j * (placed.yaw_rad - logged.yaw_rad)[rows])
    reckoned_m = np.diff(logged.place_m[rows]) * np.array([turns[:-1], turns[1:]])
    miss_m = np.abs(np.diff(placed.place_m[rows]) - reckoned_m).max(axis=0)
    is_cut = (miss_m > _SAME_AISLE_M) | (np.diff(pieces.along_m[chosen]) > _CHAINED_M)
    return np.cumsum(np.r_[0, is_cut])[: len(chosen)]


def _compared(path: PinnedPath, locks: Locks, layers: Layers) -> Placed | str:
    pieces = pieces_of(path.drive, layers.cell_m)
    expected_nt, stated_nt = layers.at(pieces.place_m)
    is_locked = np.isin(np.arange(len(stated_nt)), pieces.of_rows(locks.rows))
    is_locked = ndimage.binary_closing(is_locked, np.ones(3)) & np.isfinite(stated_nt).all(axis=1)
    if (locked_m := np.diff(pieces.along_m, prepend=0) @ is_locked) < _LEAST_LOCKED_M:
        return f"it is locked for {locked_m:.0f} m, and needs {_LEAST_LOCKED_M:g} m"
    misplaced_nt = layers.change_within(pieces.place_m, _PLACE_CELLS)
    if layers.has_vector:
        misplaced_nt[:, 1:3] = np.hypot(misplaced_nt[:, 1:3], _HEADING_RAD * expected_nt[:, 2:0:-1])
    sigma_nt = np.where(is_locked[:, None], np.hypot(stated_nt, misplaced_nt), np.nan)
    readings_nt = _corrected(path.drive, pieces, expected_nt, sigma_nt)
    residual_nt, matched = readings_nt - expected_nt, layers.matched

    # A map's stated σ may be far too kind or too harsh, so the drive shows its own.
    usual_nt = 1.48 * np.median(np.abs(residual_nt[is_locked]), axis=0)
    usual_nt = np.maximum(usual_nt, _LEAST_SHARE * layers.spread_nt)
    rough = misplaced_nt / (np.median(misplaced_nt[is_locked], axis=0) + 1e-9)
    own_nt = usual_nt * np.sqrt(np.maximum((1 + rough**2) / 2, 1))
    lane_nt = np.median(stated_nt[is_locked], axis=0)
    beside_nt2 = np.maximum(stated_nt**2 - lane_nt**2, 0)
    residual_nt, sigma_nt = residual_nt[:, matched], np.sqrt(own_nt**2 + beside_nt2)[:, matched]
    stretch = stretch_numbers(pieces.along_m, residual_nt / sigma_nt, path.scale_m)
    differences = Differences(*pieces[:3], residual_nt, sigma_nt, stretch)

    known_nt = np.maximum(_GUESSED_TIMES * lane_nt, _GUESSED_SHARE * layers.spread_nt)
    runs, _ = ndimage.label(~(np.mean((stated_nt / known_nt)[:, matched] ** 2, axis=1) < 1))
    way_m = np.diff(pieces.along_m, prepend=0)
    is_news = ~(np.mean((residual_nt / own_nt[:, matched]) ** 2, axis=1) < _NEWS_SIGMAS**2)
    is_news &= stretch < 0  # beyond any guess's error, so a change or a vehicle
    is_new = (runs > 0) & (np.bincount(runs, way_m * is_news)[runs] > _LEAST_NEW_M)
    is_proven = is_locked & (stretch < 0) & ~is_new
    return Placed(path, pieces, readings_nt, usual_nt, lane_nt, differences, is_proven, is_new)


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
