"""What the field says of the path: that two of its steps are one place, and where north lies."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from qmag_nav.arrays import Array
from qmag_nav.mapping.slam._matching import PIECE, Match
from qmag_nav.mapping.slam._trace import Trace, slope, smoothed

_NEIGHBOURS = 2
_PATHS_PARALLEL_RAD = 0.15
_BEARING_SCALES = 8
_WORST_BEARING_RAD = 0.7


class Ties(NamedTuple):
    """Pairs of steps abreast of each other, the later one `left_m` to the left of the earlier.

    The odometry's frame has turned by `turn_rad` between them. `sigmas` is (n, 3): metres along
    the later step's path and across it, and radians.
    """

    later: Array
    earlier: Array
    left_m: Array
    turn_rad: Array
    sigmas: Array

    def take(self, chosen: Array) -> "Ties":
        return Ties(*(column[chosen] for column in self))

    def enclose(self, trace: Trace) -> Array:
        """Whether each step lies between the two of a tie, or between two ties to other drives."""
        is_own = trace.drive[self.earlier] == trace.drive[self.later]
        shared = np.sort(np.r_[self.earlier[~is_own], self.later[~is_own]])
        is_span = np.diff(trace.drive[shared]) == 0
        begun, ended = (
            np.searchsorted(np.sort(np.r_[own[is_own], other[is_span]]), np.arange(len(trace)))
            for own, other in ((self.earlier, shared[:-1]), (self.later, shared[1:]))
        )
        return begun > ended


NO_TIES = Ties(np.zeros(0, int), np.zeros(0, int), np.zeros(0), np.zeros(0), np.zeros((0, 3)))


def ties_of(trace: Trace, matches: list[Match]) -> Ties:
    """One for each piece of each match, in order."""
    later, earlier, misfits = (
        np.concatenate([getattr(match, name) for match in matches])
        for name in ("later", "earlier", "misfits")
    )
    owner = np.repeat(np.arange(len(matches)), [len(match.later) for match in matches])
    way = np.array([match.way for match in matches])[owner]
    taps = np.arange(1, PIECE, 2) - PIECE // 2
    here = (later[:, None] + taps).clip(0, len(trace) - 1)
    there = (earlier[:, None] + way[:, None] * taps).clip(0, len(trace) - 1)

    # The field of a lane alongside matches too, if less well, and stays to one side for long.
    usual = _nearby_mean(misfits, owner)
    along_m = 0.6 * trace.scale_m * np.sqrt(0.01 + np.maximum(misfits, usual))
    left_m, across_m = np.zeros(len(later)), trace.scale_m * (0.15 + 8 * usual)
    along_m = np.maximum(along_m, 0.5 * across_m * (trace.level_nt is None))
    turn = way * np.sum(trace.tangent[there] * trace.tangent[here].conj(), axis=1)
    turn_rad, turn_sigma_rad = np.angle(turn), np.full(len(later), _PATHS_PARALLEL_RAD)
    if trace.level_nt is not None:
        left_m, sigma_m = _sideways_m(trace, here, there, way, turn_rad, owner)
        across_m = np.sqrt((0.1 * trace.scale_m) ** 2 + (2.5 * sigma_m) ** 2 + (0.6 * left_m) ** 2)
        along_m = np.hypot(along_m, 0.5 * left_m)
        field_rad, field_sigma_rad = _field_turn(trace, here, there)
        share = turn_sigma_rad**2 / (turn_sigma_rad**2 + field_sigma_rad**2)
        turn_rad += share * np.angle(np.exp(1j * (field_rad - turn_rad)))
        turn_sigma_rad = field_sigma_rad * np.sqrt(share)
    sigmas = np.column_stack([along_m, across_m, turn_sigma_rad])
    return Ties(later, earlier, left_m, turn_rad, sigmas)


def _nearby_mean(values: Array, owner: Array) -> Array:
    """Over each tie and its neighbours in the same match."""
    total, index = np.cumsum(np.insert(values, 0, 0, axis=0), axis=0), np.arange(len(owner))
    first = np.maximum(index - _NEIGHBOURS, np.searchsorted(owner, owner))
    end = np.minimum(index + _NEIGHBOURS + 1, np.searchsorted(owner, owner, "right"))
    return ((total[end] - total[first]).T / (end - first)).T


def _sideways_m(
    trace: Trace, here: Array, there: Array, way: Array, turn_rad: Array, owner: Array
) -> tuple[Array, Array]:
    """How far to the left the later pass runs, and the 1σ.

    The field has no curl, so its forward part changes to the left as its left part changes
    forwards, and likewise upwards. One pass thus tells what a pass beside it must read.
    """
    assert trace.level_nt is not None
    ahead = trace.tangent[here[:, here.shape[1] // 2], None].conj()
    aligned = np.exp(-1j * turn_rad)[:, None]
    level_nt = smoothed(trace.level_nt)
    level_slope, up_slope = (slope(part) / trace.step_m for part in (trace.level_nt, trace.up_nt))
    change = ahead * (level_nt[here] - aligned * level_nt[there])
    level = ahead * (level_slope[here] + way[:, None] * aligned * level_slope[there]) / 2
    up = (up_slope[here] + way[:, None] * up_slope[there]) / 2
    terms = np.stack([level.imag, level.real, up, change.real], axis=2)
    terms -= terms.mean(axis=1, keepdims=True)
    terms /= np.sqrt(np.mean(terms**2, axis=(1, 2), keepdims=True)) + 1e-9
    moments = _nearby_mean(terms.transpose(0, 2, 1) @ terms, owner)
    inverse = np.linalg.inv(moments[:, :3, :3] + 1e-3 * np.eye(3))
    shifts_m = (inverse @ moments[:, :3, 3:])[..., 0]
    left_over = np.abs(moments[:, 3, 3] - np.sum(shifts_m * moments[:, :3, 3], axis=1))
    freedom = 1.5 * np.minimum(np.bincount(owner)[owner], 2 * _NEIGHBOURS + 1)
    sigma_m = np.sqrt(inverse[:, 0, 0] * left_over / freedom)
    # Passes much over a scale apart would not have matched at all.
    kept = trace.scale_m**2 / (trace.scale_m**2 + sigma_m**2)
    return np.clip(kept * shifts_m[:, 0], -trace.scale_m, trace.scale_m), sigma_m * np.sqrt(kept)


def _field_turn(trace: Trace, here: Array, there: Array) -> tuple[Array, Array]:
    """The turn that lays the later pass's level field on the earlier's, and its 1σ."""
    assert trace.level_nt is not None
    later_nt, earlier_nt = trace.level_nt[here], trace.level_nt[there]
    turn = np.mean(earlier_nt * later_nt.conj(), axis=1)
    left_nt = np.abs(earlier_nt - later_nt * np.exp(1j * np.angle(turn))[:, None])
    ends = np.array([here[:, 0], there[:, 0]])
    (yaw_rad, before_rad), (drive, before) = trace.yaw_rad[ends], trace.drive[ends]
    facing = np.where(drive == before, np.sin((yaw_rad - before_rad) / 2), 1.0)
    iron_nt2 = np.mean(trace.iron_sigma_nt[ends] ** 2, axis=0)
    error_nt2 = 2 * np.mean(left_nt**2, axis=1) + 4 * facing**2 * iron_nt2
    error_nt2 += 2 * np.var(trace.up_nt[here] - trace.up_nt[there], axis=1)
    return np.angle(turn), np.sqrt(0.03**2 + error_nt2 / (np.abs(turn) + 1e-9))


class Bearings(NamedTuple):
    """The level field's direction in the odometry's frame, about some steps, with its 1σ."""

    steps: Array
    angle_rad: Array
    sigma_rad: Array

    def within(self, is_looped: Array, place_m: Array, scale_m: float) -> "Bearings":
        """Those inside a loop. A place bends the field alike each time, so visits count as one."""
        steps, angle_rad, sigma_rad = (column[is_looped[self.steps]] for column in self)
        points = np.column_stack([place_m[steps].real, place_m[steps].imag])
        reach_m = _BEARING_SCALES * scale_m / 2
        visits = cKDTree(points).query_ball_point(points, reach_m, return_length=True)
        return Bearings(steps, angle_rad, sigma_rad * np.sqrt(visits))


def bearings_of(trace: Trace) -> Bearings:
    """Empty without a vector, or where the building bends the field too much."""
    steps = np.flatnonzero(~trace.is_seam)
    drives = np.split(steps, np.flatnonzero(np.diff(trace.drive[steps])) + 1)
    return Bearings(*map(np.concatenate, zip(*(_along(trace, one) for one in drives), strict=True)))


def _along(trace: Trace, steps: Array) -> Bearings:
    """The bend is judged by the vertical part and the level part's size: no heading moves those."""
    length = _BEARING_SCALES * PIECE // 2
    steps = steps[: len(steps) // length * length].reshape(-1, length)
    if trace.level_nt is None or len(steps) < 4:
        return Bearings(np.zeros(0, int), np.zeros(0), np.zeros(0))
    level_nt, up_nt, is_read, iron_nt = (
        values[steps].mean(axis=1)
        for values in (trace.level_nt, trace.up_nt, trace.is_read, trace.iron_sigma_nt)
    )
    size_nt = np.abs(level_nt)
    anomalies = np.array([(up_nt - up_nt.mean()) / np.sqrt(2), size_nt - size_nt.mean()])
    power_nt2 = np.mean(anomalies**2, axis=1) + 1e-9
    memory = np.clip(np.mean(anomalies[:, 1:] * anomalies[:, :-1], axis=1) / power_nt2, 0.3, 0.9)
    error_nt2 = np.max(power_nt2 * (1 + memory) / (1 - memory)) + iron_nt**2
    local_nt2 = np.maximum(error_nt2, 2 * np.sum(anomalies**2, axis=0))
    sigma_rad = np.hypot(np.sqrt(local_nt2) / (np.median(size_nt) + 1e-9), 0.05)
    kept = np.flatnonzero((sigma_rad < _WORST_BEARING_RAD) & (is_read > 0.9))
    return Bearings(steps[kept, length // 2], np.angle(level_nt[kept]), sigma_rad[kept])
