"""A drive's readings as short pieces of its path, and how they differ from what was expected."""

from typing import NamedTuple

import numpy as np

from qmag_nav.arrays import Array
from qmag_nav.compensation.spikes import find_spikes
from qmag_nav.compensation.turns.passes import means_by_piece, piece_numbers
from qmag_nav.geo.rotations import attitude_matrices, rotated
from qmag_nav.mapping.slam.drive import Drive, travelled_m
from qmag_nav.mapping.upkeep.stretches import Stretches

OFFSET_SIGMA_NT = 30_000.0
_PIECE_RAD = 0.35
_CAUCHY = 4.0  # the squared σ at which a piece has half its weight
_ROUNDS = 8
_SHARING = 16  # pieces share the error of a place, and counted apart would prove any gain


class Pieces(NamedTuple):
    """Means over each. `turns` lead from the robot's axes to the map's.

    `body_nt` is (n, 3), or (n, 1) with the size alone. `rows` are those of the drive that were
    used, and `piece` has the piece of each.
    """

    place_m: Array
    along_m: Array
    time_s: Array
    turns: Array
    size_nt: Array
    body_nt: Array
    rows: Array
    piece: Array

    @property
    def world_nt(self) -> Array:
        return self.body_nt if self.body_nt.shape[1] == 1 else rotated(self.turns, self.body_nt)

    def means(self, values: Array) -> Array:
        """Of a value for each row of the drive."""
        return means_by_piece(self.piece, values[self.rows])

    def of_rows(self, rows: Array) -> Array:
        return self.piece[np.searchsorted(self.rows[:-1], rows)]

    def offsets(self) -> Array:
        """What each of the compass's three offsets adds to `world_nt`, as (n, components, 3)."""
        if self.body_nt.shape[1] == 3:
            return self.turns
        return np.column_stack([self.turns[:, :2, 0], np.ones(len(self.turns))])[:, None]


def pieces_of(drive: Drive, piece_m: float) -> Pieces:
    """Of a drive whose poses are on the map."""
    body_nt = drive.field_nt[:, None] if drive.vector_nt is None else drive.vector_nt
    rows = np.flatnonzero(np.isfinite(drive.field_nt + body_nt.sum(axis=1)))
    rows = rows[~find_spikes(drive.field_nt[rows], 5, 5.0, 20.0)]
    place_m, yaw_rad = drive.sensor_m()[rows], np.unwrap(drive.yaw_rad[rows])
    piece = piece_numbers(np.column_stack([points_of(place_m) / piece_m, yaw_rad / _PIECE_RAD]))
    tilt_rad = np.zeros((len(rows), 2)) if drive.tilt_rad is None else drive.tilt_rad[rows]
    turns = attitude_matrices(np.column_stack([tilt_rad, yaw_rad])).reshape(-1, 9)
    columns = place_m, drive.time_s[rows], turns, drive.field_nt[rows], body_nt[rows]
    place_m, time_s, turns, size_nt, body_nt = (means_by_piece(piece, one) for one in columns)
    along_m = travelled_m(place_m)
    return Pieces(place_m, along_m, time_s, turns.reshape(-1, 3, 3), size_nt, body_nt, rows, piece)


def points_of(place_m: Array) -> Array:
    return np.stack([place_m.real, place_m.imag], axis=-1)


def fit_terms(design: Array, priors: Array, miss_nt: Array, sigma_nt: Array) -> Array:
    """The terms (n, components, terms) that explain most misses. Those with a NaN are left out."""
    is_known = np.isfinite(miss_nt + sigma_nt).all(axis=1)
    design = design[is_known] * priors / sigma_nt[is_known, :, None]
    misses, trust = (miss_nt / sigma_nt)[is_known], np.ones(is_known.sum())
    for _ in range(_ROUNDS):
        information = np.einsum("n,nki,nkj->ij", trust, design, design)
        information += _SHARING * np.eye(len(priors))
        terms = np.linalg.solve(information, np.einsum("n,nki,nk->i", trust, design, misses))
        squares = np.mean((misses - design @ terms) ** 2, axis=1)
        usual = max(float(np.median(squares)), 1.0) if len(squares) else 1.0
        trust = 1 / (1 + squares / usual / _CAUCHY) ** 2
    return terms * priors


def stretch_numbers(along_m: Array, sigmas: Array, resolution_m: float) -> Array:
    """For each piece, the number of the stretch of disagreement that it is in, or -1.

    `sigmas` are the residuals over their σ, as (n, components).
    """
    stretches, numbers = Stretches(), np.full(len(along_m), -1)
    ways = np.diff(along_m, prepend=along_m[0]) / resolution_m
    ended = [*map(stretches.add, np.mean(sigmas**2, axis=1).tolist(), ways.tolist())]
    for number, stretch in enumerate(filter(None, [*ended, stretches.end()])):
        numbers[stretch] = number
    return numbers
