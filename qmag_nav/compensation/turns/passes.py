"""A compass's readings as short pieces of its path, each with its mean place, turn and field."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from qmag_nav.arrays import Array
from qmag_nav.geo.rotations import attitude_matrices, rotated

_PIECE_RAD = 0.35
_PAUSE_STEPS, _LEAST_PAUSE_S = 10, 1.0
_JUMP_STEPS, _LEAST_JUMP_PIECES = 8, 4
_MOST_WALKS = 300
_APART_PIECES = 1e4  # along the path from one walk to the next: beyond any memory of errors


class Passes(NamedTuple):
    """For each piece: its place, its distance along the path, and the number of its walk.

    A walk is an unbroken recording. `turns` lead from the vehicle's axes to east, north and up,
    along which `world_nt` lies. `piece` gives each reading's piece.
    """

    xy_m: Array
    along_m: Array
    walk: Array
    turns: Array
    world_nt: Array
    piece: Array
    piece_m: float

    def means(self, values: Array) -> Array:
        """Of a value, or a row of them, for each reading."""
        return means_by_piece(self.piece, values)


def cut_into_pieces(
    xy_m: Array, time_s: Array | None, attitude_rad: Array, vector_nt: Array, piece_m: float
) -> Passes:
    """A piece ends after `piece_m`, or sooner in a turn, so that turns on the spot count too."""
    starts_walk = _breaks(xy_m, time_s, piece_m)
    walk = np.cumsum(starts_walk)
    angles_rad = np.unwrap(np.nan_to_num(attitude_rad), axis=0)
    poses = np.column_stack([xy_m / piece_m, angles_rad / _PIECE_RAD, 2.0 * walk])
    piece = piece_numbers(poses)
    matrices = attitude_matrices(attitude_rad)
    turns = np.stack([means_by_piece(piece, matrices[..., axis]) for axis in range(3)], axis=-1)
    places_m, walk = means_by_piece(piece, xy_m), np.rint(means_by_piece(piece, walk)).astype(int)
    steps_m = np.maximum(np.linalg.norm(np.diff(places_m, axis=0), axis=1), piece_m)
    along_m = np.r_[0, np.cumsum(steps_m)] + _APART_PIECES * piece_m * walk
    if walk[-1] >= _MOST_WALKS:
        walk = walk * _MOST_WALKS // (walk[-1] + 1)
    world_nt = means_by_piece(piece, rotated(matrices, vector_nt))
    return Passes(places_m, along_m, walk, turns, world_nt, piece, piece_m)


def _breaks(xy_m: Array, time_s: Array | None, piece_m: float) -> Array:
    """Where the recording pauses, or the place jumps."""
    steps_m = np.linalg.norm(np.diff(xy_m, axis=0), axis=1)
    usual_m = ndimage.median_filter(steps_m, 9, mode="mirror")
    breaks = steps_m > np.maximum(_JUMP_STEPS * usual_m, _LEAST_JUMP_PIECES * piece_m)
    if time_s is not None and np.isfinite(time_s).all():
        steps_s = np.abs(np.diff(time_s))
        breaks |= steps_s > max(_PAUSE_STEPS * np.median(steps_s), _LEAST_PAUSE_S)
    return np.r_[False, breaks]


def piece_numbers(poses: Array) -> Array:
    """A new piece begins at a distance of 1 from where the last began, so jitter makes none."""
    starts, first, reach = np.zeros(len(poses), dtype=bool), 0, 16
    while first < len(poses) - 1:
        away = ((poses[first : first + reach] - poses[first]) ** 2).sum(axis=1) >= 1
        if steps := int(away.argmax()):
            first, reach = first + steps, 2 * steps + 4
            starts[first] = True
        elif first + reach >= len(poses):
            break
        else:
            reach *= 4
    return np.cumsum(starts)


def means_by_piece(piece: Array, values: Array) -> Array:
    starts = np.flatnonzero(np.diff(piece, prepend=-1))
    return (np.add.reduceat(values, starts).T / np.bincount(piece)).T
