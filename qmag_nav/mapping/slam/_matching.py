"""Stretches of a drive whose field repeats that of an earlier stretch, in either direction.

The trace is cut into pieces. Each is scored against earlier steps, by the field's slope, which an
offset does not change. Scores are then chained as in the local alignment of two sequences. Only the
first few passes over a stretch are scored against, so a building bounds the work for each piece.
"""

import copy
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from qmag_nav.arrays import Array
from qmag_nav.mapping.slam._trace import STEPS_A_SCALE, Trace, slope

PIECE = 2 * STEPS_A_SCALE  # steps
LEAST_EVIDENCE = 4.0
_TAPS = np.arange(1, PIECE, 2) - PIECE // 2
_BLOCK = 16  # pieces chained at once; blocks overlap by half
_MOST_A_BLOCK = 8
_AMPLE = 30.0  # past this evidence the earliest pass is preferred, which keeps the graph sparse
_AMPLE_PASSES = 3  # a piece that repeats so many earlier ones is no longer scored against
_THINNED_EVERY = 32 * _BLOCK  # pieces
_SLIP_COSTS = ((0, 0.0), (-1, 0.3), (1, 0.3), (-2, 1.2), (2, 1.2))
_EVEN_MISFIT = 0.45  # as likely between two passes of one place as between two places
_LEAST_MISFIT = 0.03
_WORST_SCORE = -3.0
_BEND_SIGMA_RAD = 0.4
_WOBBLE_RAD2_A_M = 0.12 * np.radians(0.3) ** 2  # what `slope` lets through of 0.3° a root metre
_ZIGZAG_RAD = np.radians(245)  # a half turn, and room for wobble and drift
_STRIDE = PIECE // 4  # steps
_LONGEST_ZIGZAG = 4000  # strides; a path that has gone to and fro for so long is taken to go on
_AISLE_M = 2.0
_TIGHT_TURN_M = 0.25
_SAME_LINE_MISFIT = 0.04


@dataclass(frozen=True, eq=False)
class Match:
    """Steps `later` lie on steps `earlier`, piece by piece. `way` is -1 for a reversed pass.

    `scores` are log odds against chance. `misfits` run from 0 for equal slopes to 1 for unrelated.
    """

    later: Array
    earlier: Array
    way: int
    scores: Array
    misfits: Array

    @property
    def evidence(self) -> float:
        return float(self.scores.sum())


class _Pieces:
    """The piece about each step, as a row of numbers, forwards and backwards."""

    def __init__(self, trace: Trace) -> None:
        up = slope(trace.up_nt)[:, None]
        forwards, backwards = up, -up
        if trace.level_nt is not None:  # a reversal negates both the slope and the tangent
            level = _steady_slope(trace.level_nt, up[:, 0]) * trace.tangent.conj()
            forwards, backwards = (np.column_stack([z, level.real, level.imag]) for z in (up, -up))
        # Independent numbers in a piece, over two. Components along a line are not independent.
        self._weight = np.float32(1.3 if trace.level_nt is None else 3.2)
        rough = np.sum(forwards**2, axis=1)
        unit = np.sqrt(np.median(rough[trace.is_read] if trace.is_read.any() else 0)) or 1.0
        about = (np.arange(len(trace))[:, None] + _TAPS).clip(0, len(trace) - 1)
        self._rows = {
            way: (values / unit).astype(np.float32)[about[:, ::way]].reshape(len(trace), -1)
            for way, values in ((1, forwards), (-1, backwards))
        }
        self._energy = np.sum(self._rows[1] ** 2, axis=1)
        # A quiet piece says little. Nor does a turn, if the robot's own field shows in it.
        turning = slope(trace.yaw_rad) ** 2
        own = _rise(turning, rough / unit**2) * turning
        if trace.level_nt is not None:  # a wobble alone must not pass for a field
            own += _WOBBLE_RAD2_A_M * trace.step_m * np.abs(trace.level_nt / unit) ** 2
        self._floor = (0.03 + own)[about].sum(axis=1).astype(np.float32)
        bend_rad = np.angle(trace.tangent[about[:, -1]] * trace.tangent[about[:, 0]].conj())
        self._bend = (bend_rad / (_BEND_SIGMA_RAD * np.sqrt(2))).astype(np.float32)
        self._is_blind = ~ndimage.minimum_filter1d(trace.is_read, PIECE // 2)
        self._is_barred = trace.is_seam.copy()

    def among(self, steps: Array) -> "_Pieces":
        """The pieces about these steps alone. No chain leads across a hole between them."""
        few = copy.copy(self)
        few._rows = {way: rows[steps] for way, rows in self._rows.items()}
        for name in ("_energy", "_floor", "_bend", "_is_blind", "_is_barred"):
            setattr(few, name, getattr(self, name)[steps])
        few._is_barred |= ndimage.maximum_filter1d(np.diff(steps, prepend=-1) > 1, PIECE + 4)
        return few

    def misfits(self, steps: Array, way: int, others: Array) -> Array:
        both = self._energy[others] + self._energy[steps] + 1e-9
        alike = np.sum(self._rows[way][others] * self._rows[1][steps], axis=1)
        return np.clip(1 - 2 * alike / both, 0, 2)

    def scores(self, step: int, way: int, count: int) -> Array:
        """Of the piece about `step`, against those about the first `count` steps."""
        both = self._energy[:count] + self._energy[step]
        floor = self._floor[:count] + self._floor[step]
        apart = both * np.float32(1 + _LEAST_MISFIT)
        apart -= self._rows[way][:count] @ (2 * self._rows[1][step])
        scores = self._weight * np.log((np.float32(_EVEN_MISFIT) * both + floor) / (apart + floor))
        np.maximum(scores, _WORST_SCORE, out=scores)
        scores[self._is_blind[:count] | self._is_blind[step]] = -0.5
        scores -= (way * self._bend[:count] - self._bend[step]) ** 2
        scores[self._is_barred[:count] | self._is_barred[step]] = -np.inf
        scores[max(step - (3 * PIECE if way > 0 else PIECE), 0) :] = -np.inf
        return scores


def _steady_slope(level_nt: Array, up_slope: Array) -> Array:
    """The odometry's wobble swings the level field. That way counts no more than the others."""
    north = np.exp(1j * np.angle(level_nt))
    level = slope(level_nt) / north
    others, swing = np.median(level.real**2 + up_slope**2), np.median(level.imag**2 * 4) + 1e-12
    return north * (level.real + 1j * level.imag * min(others / swing, 1.0) ** 0.5)


def _rise(turning: Array, rough: Array) -> float:
    """How much rougher the field is in turns, for each unit of `turning`."""
    is_turn = turning > 0.05**2
    if is_turn.all() or not is_turn.any():
        return 0.0
    excess = np.median(rough[is_turn]) - 1.5 * np.median(rough[~is_turn])
    return max(float(excess / np.median(turning[is_turn])), 0.0)


class _Levels:
    """The field's own height, which the slopes leave out."""

    def __init__(self, trace: Trace) -> None:
        parts = [trace.up_nt] + ([] if trace.level_nt is None else [np.abs(trace.level_nt)])
        self._nt = ndimage.uniform_filter1d(np.column_stack(parts), PIECE, axis=0)
        broad_nt = ndimage.uniform_filter1d(self._nt, 4 * PIECE, axis=0)
        self._chance_nt2 = 2 * np.var(broad_nt, axis=0) + 1e-6

    def evidence(self, later: Array, earlier: Array) -> float:
        """Bounded, since the offset of a sensor may drift or turn with the robot."""
        apart_nt = self._nt[later] - self._nt[earlier]
        same_nt2 = np.minimum(np.var(apart_nt, axis=0) + 0.01 * self._chance_nt2, self._chance_nt2)
        exponent = apart_nt.mean(axis=0) ** 2 * (1 / self._chance_nt2 - 1 / same_nt2) / 2
        odds = np.sqrt(self._chance_nt2 / same_nt2) * np.exp(exponent)
        return float(np.sum(np.log(0.2 + 0.8 * odds)))


def find_matches(trace: Trace, progress: Callable[[float], None] = lambda _: None) -> list[Match]:
    """Candidates by the field and the path's bends alone. Most of the weak ones are chance."""
    pieces, levels = _Pieces(trace), _Levels(trace)
    centres = np.arange(PIECE // 2, len(trace) - PIECE // 4, PIECE)
    passes = np.zeros(len(trace) // PIECE + 1)  # the earlier ones that each piece repeats
    matches = []
    for first in range(0, len(centres), _BLOCK // 2):
        steps = centres[max(first - _BLOCK // 2, 0) : first + _BLOCK // 2]
        if first % _THINNED_EVERY == 0:
            is_kept = ndimage.uniform_filter1d(passes, _BLOCK // 2) < _AMPLE_PASSES
            is_kept[max(first - _BLOCK, 0) :] = True
            kept = np.flatnonzero(np.repeat(is_kept, PIECE)[: len(trace)])
            kept = kept[kept < PIECE * (first + _THINNED_EVERY)]
            few, scored = pieces.among(kept), -1
            scores: dict[int, deque[Array]] = {way: deque(maxlen=_BLOCK) for way in (1, -1)}
        found = []
        for way, rows in scores.items():
            rows.extend(few.scores(at, way, at) for at in kept.searchsorted(steps[steps > scored]))
            found += [(way, *chain) for chain in _chains(list(rows)[-len(steps) :], way)]
        found.sort(key=lambda one: (-min(one[3].sum(), _AMPLE), one[2][0]))
        repeats, scored = np.zeros(len(steps), int), steps[-1]
        for way, numbers, columns, gains in found[:_MOST_A_BLOCK]:
            later, earlier = steps[numbers], kept[columns]
            repeats[numbers] += gains.sum() > _AMPLE
            gains = gains + levels.evidence(later, earlier) / len(gains)
            matches.append(Match(later, earlier, way, gains, pieces.misfits(later, way, earlier)))
        passes[steps // PIECE] = np.maximum(passes[steps // PIECE], repeats)
        progress(first / len(centres))
    return matches


def _chains(rows: list[Array], way: int) -> Iterator[tuple[Array, Array, Array]]:
    """The best runs through the rows of scores: row numbers, earlier steps, and their gains."""
    margin = PIECE + 2
    width = len(rows[-1])
    totals = np.zeros((len(rows) + 1, width + 2 * margin), np.float32)
    for number, row in enumerate(rows):
        before = totals[number, margin - way * PIECE - 2 :]
        best = np.zeros(len(row), np.float32)
        for slip, cost in _SLIP_COSTS:
            np.maximum(best, before[2 + slip : 2 + slip + len(row)] - np.float32(cost), out=best)
        totals[number + 1, margin : margin + len(row)] = best + row

    # A run stays near one diagonal, so each diagonal gives its best.
    diagonals = np.zeros((len(rows), totals.shape[1] + len(rows) * PIECE), np.float32)
    starts = PIECE * np.arange(len(rows))[::-way]
    for number, start in enumerate(starts):
        diagonals[number, start : start + totals.shape[1]] = totals[number + 1]
    best = diagonals.max(axis=0)
    peaks = np.flatnonzero(
        (best >= LEAST_EVIDENCE) & (best == ndimage.maximum_filter1d(best, PIECE + 1))
    )
    ranked = peaks[np.argsort(-np.minimum(best[peaks], _AMPLE), kind="stable")]
    for peak in ranked[:_MOST_A_BLOCK]:
        number = int(diagonals[:, peak].argmax())
        column, chain = peak - starts[number], []
        while True:
            origin = column - way * PIECE
            carried, slip = max((totals[number, origin + s] - cost, s) for s, cost in _SLIP_COSTS)
            chain.append((number, column - margin, totals[number + 1, column] - max(carried, 0)))
            if carried <= 0:
                break
            number, column = number - 1, origin + slip
        numbers, earlier, gains = map(np.array, zip(*chain[::-1], strict=True))
        yield numbers, earlier, gains


def only_zigzags(trace: Trace, matches: list[Match]) -> Array:
    """Whether the path between a match's stretches goes to and fro, and never round anything.

    Such a path can come back only along its own line.
    """
    course_rad = np.unwrap(np.angle(trace.tangent[::_STRIDE]))
    return np.array(
        [
            trace.drive[first] == trace.drive[last]
            and np.ptp(course_rad[first // _STRIDE : last // _STRIDE + 1][:_LONGEST_ZIGZAG])
            < _ZIGZAG_RAD
            for first, last in map(_middles, matches)
        ],
        dtype=bool,
    )


def steps_aside(trace: Trace, matches: list[Match], zigzags: Array) -> Array:
    """Whether a zigzag's own turns carry it aside, which no drift of the heading explains."""
    return np.array(
        [
            is_zigzag and _sidestep_m(trace, *_middles(match)) > _AISLE_M
            for match, is_zigzag in zip(matches, zigzags, strict=True)
        ],
        dtype=bool,
    )


def _sidestep_m(trace: Trace, first: int, last: int) -> float:
    tangent = trace.tangent[first : last + 1]
    across = (tangent / np.exp(0.5j * np.angle(np.sum(tangent**2)))).imag
    return abs(float(np.sum(across[np.abs(across) > 0.7]))) * trace.step_m


def may_be_lanes(trace: Trace, matches: list[Match], zigzags: Array) -> Array:
    """A lane alongside matches too. A vector tells how far off it runs, and the size does not."""
    is_unmeasured = zigzags & (trace.level_nt is None)
    pairs = zip(matches, is_unmeasured, strict=True)
    return np.array([unmeasured and not _retraces(trace, match) for match, unmeasured in pairs])


def _middles(match: Match) -> tuple[int, int]:
    middle = len(match.later) // 2
    return match.earlier[middle], match.later[middle]


def _retraces(trace: Trace, match: Match) -> bool:
    if len(match.later) > 4 and match.misfits.mean() < _SAME_LINE_MISFIT:
        return True
    turn = sum(_middles(match)) // 2
    into, out = np.clip([turn - 3 * _STRIDE, turn + 3 * _STRIDE], 0, len(trace) - 1)
    across = (trace.place_m[out] - trace.place_m[into]) * trace.tangent[into].conjugate()
    return bool(match.way < 0 and abs(across.imag) < _TIGHT_TURN_M)
