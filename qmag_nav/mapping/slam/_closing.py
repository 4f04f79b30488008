"""Which matches are loops. The field must prove one, and the odometry must allow it."""

import copy
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from qmag_nav.arrays import Array
from qmag_nav.mapping.slam._graph import PoseGraph
from qmag_nav.mapping.slam._joining import near_twins, proves_join
from qmag_nav.mapping.slam._least_squares import Normal
from qmag_nav.mapping.slam._matching import (
    PIECE,
    Match,
    find_matches,
    may_be_lanes,
    only_zigzags,
    steps_aside,
)
from qmag_nav.mapping.slam._ties import Ties, ties_of

_GATE, _REFUTED = 14.0, 30.0  # χ² of three degrees of freedom
_NEAR_ODDS, _FAR_ODDS = 4.0, 8.0  # logs; for a match that adjusts the path, and one that moves it
_TRIAL_ODDS, _JOINT_ODDS = 1.0, 10.0  # for one that falls short, and for it with those it explains
_MOST_TRIALS = 12
_NEAR_SCALES = 1.0
_TWIN_EVIDENCE = 16.0
_RESEMBLANCE = 10.0  # the least evidence that is tried as a join, or that casts doubt on one
_RIVAL_SHARE, _SURE_TWIN = 0.4, 25.0  # a twin with this share of a join's, or so much, does
_LANE_M = 1.2
_REACH_SIGMAS = 2.5
_SUSPICION = 1.25  # over 1, since a likeness may run on past the twin that showed it
_WORST_SCORE = -2.0
_MOST_AT_ONCE = 64
_MOST_TIES_A_PIECE = 3
_MOST_STARTS = 4
_STAGE = 2500  # matches, in the order of the drive


@dataclass(frozen=True)
class _Verdicts:
    """For each match. `cost` is the log of the odds against the path lying just so.

    The path now puts its two stretches `apart_m` from each other, `aside_m` of that sideways, and
    could be wrong about them by `reach_m`.
    """

    chi2: Array
    cost: Array
    is_near: Array
    is_refuted: Array
    apart_m: Array
    aside_m: Array
    reach_m: Array
    surest: Array  # of its ties


def closed(graph: PoseGraph, progress: Callable[[float], None]) -> "Closer | None":
    """Close the loops of a graph. None if no stretch is even like another."""
    if not (matches := find_matches(graph.trace, lambda done: progress(done / 2))):
        return None
    closer = Closer(graph, matches)
    closer.close(lambda done: progress(0.5 + 0.4 * done))
    return closer


class Closer:
    """Takes first the matches that the path is surest of: each narrows the next one's gate."""

    def __init__(self, graph: PoseGraph, matches: list[Match]) -> None:
        self.graph, self._matches = graph, matches
        self._ties = ties_of(graph.trace, matches)
        sizes = np.array([len(match.later) for match in matches])
        self._firsts = np.cumsum(sizes) - sizes
        self._owner = np.repeat(np.arange(len(matches)), sizes)
        self._probes = self._firsts[:, None] + (sizes[:, None] * [0.15, 0.5, 0.85]).astype(int)
        self._scores = np.concatenate([match.scores for match in matches])
        self._fits = self._scores > _WORST_SCORE
        self._evidence = np.add.reduceat(self._scores, self._firsts)
        self._only_zigzags = only_zigzags(graph.trace, matches)
        self._steps_aside = steps_aside(graph.trace, matches, self._only_zigzags)
        self._may_be_lane = may_be_lanes(graph.trace, matches, self._only_zigzags)
        self._spans = [
            (np.minimum.reduceat(steps, self._firsts), np.maximum.reduceat(steps, self._firsts))
            for steps in (self._ties.later, self._ties.earlier)
        ]
        self._rng = np.random.default_rng(0)
        self.twin_m = np.full(len(matches), np.inf)
        """Finite for matches that are no chance, yet join two places so far apart."""
        self._drives = graph.trace.drive[np.array(self._ties[:2])[:, self._firsts]]
        self.is_closed, self._is_due, self._is_astray = np.zeros((3, len(matches)), bool)
        self._needed, self._reach_m = np.zeros((2, len(matches)))

    def close(self, progress: Callable[[float], None]) -> None:
        """A twin may come to light after it has been trusted. All is then done again."""
        count = len(self._matches)
        for _ in range(_MOST_STARTS):
            self.graph.reset()
            self.is_closed[:] = False
            self._needed, self._reach_m = np.full(count, -np.inf), np.zeros(count)
            for first in range(0, count, _STAGE):
                if self.is_closed.any():
                    self.graph.fix_known(self.ties(), self._draws()[0])
                progress(first / count)
                self._begin_stage(first, first + _STAGE)
                self._grow()
                self._join()
            self.graph.until = None
            if np.all(self._unrivalled(self.twin_m) >= self._needed):
                self._prune()
                return
        self.graph.reset()
        self.is_closed[:] = False

    def _begin_stage(self, first: int, end: int) -> None:
        """Of earlier matches, only the strong ones that may yet fall into place stay due."""
        number = np.arange(len(self._matches))
        self.graph.until = (
            int(self._spans[0][1][:end].max()) if end < len(number) or first else None
        )
        may_move = self.graph.can_move(*(middle[self._probes[:, 1]] for middle in self._ties[:2]))
        is_kept = (self._evidence > _TWIN_EVIDENCE) & (may_move | ~self._is_in_one_group())
        self._is_due = (number < end) & ((number >= first) | is_kept & ~self.is_closed)

    def _is_in_one_group(self) -> Array:
        return np.equal(*self.graph.group[self._drives])

    def _join(self) -> None:
        """Join groups of drives for as long as the field proves where one lies on another."""
        is_tried = np.zeros(len(self._matches), bool)
        for _ in range(_MOST_TRIALS + 2 * len(self.graph.group)):
            is_open = self._is_due & ~is_tried & ~self._is_in_one_group()
            if not (is_open := is_open & (self._evidence > _RESEMBLANCE)).any():
                return
            is_suspect = self._is_suspect(self._evidence[is_open].max())
            gains = self._scores * np.where(is_suspect, 0.1, 1)
            number = int(np.argmax(np.where(is_open, np.bincount(self._owner, gains), -np.inf)))
            trial = self._copy()
            trial.graph.join(self._ties.take(self._probes[number, 1:2]))
            trial.is_closed[number] = True
            trial._grow()
            is_link = trial.is_closed & ~self._is_in_one_group()
            is_tried |= is_link
            chosen = is_link[self._owner] & ~trial._is_suspect(self._evidence[is_link].max())
            if proves_join(self.graph.trace, self._ties.take(chosen), self._scores[chosen]):
                vars(self).update(vars(trial))

    def _is_suspect(self, join_evidence: float) -> Array:
        """For each tie, whether its ground may be one of several that look alike."""
        least = np.clip(_RIVAL_SHARE * join_evidence, _RESEMBLANCE, _SURE_TWIN)
        is_strong = (self._evidence > least)[self._owner] & (self._scores > 0)
        is_twin = is_strong & self._is_astray[self._owner]
        return near_twins(self.graph.trace, self._ties, is_twin, is_strong)

    def _copy(self) -> "Closer":
        twin = copy.copy(self)
        twin.graph = self.graph.copy()
        for name in ("is_closed", "_is_astray", "_needed", "_reach_m"):
            setattr(twin, name, getattr(self, name).copy())
        return twin

    def _prune(self) -> None:
        """Drop the ties that the settled path contradicts, and the matches that are mostly such."""
        misses, _ = self.graph.tie_rows(self._ties)
        is_met = np.sum(misses**2, axis=1) < _REFUTED
        self._fits &= is_met
        self.is_closed &= np.add.reduceat(np.where(is_met, 1, -1), self._firsts) > 0

    def _grow(self) -> None:
        """Close what can be, noting the evidence that each far closure rests on, and its reach."""
        is_tried = np.zeros(len(self._matches), bool)
        while True:
            is_left = self._is_left()
            verdicts, normal = self._settled()
            is_elsewhere = (verdicts.apart_m > 2 * self.graph.trace.scale_m) | self._steps_aside
            is_astray = is_elsewhere & is_left & (verdicts.apart_m > _LANE_M)
            is_left &= ~self._may_be_lane
            may_be_twin = is_elsewhere & is_left & (self._evidence > _TWIN_EVIDENCE)
            apart_m = np.where(may_be_twin, verdicts.apart_m, np.inf)
            is_refuted = verdicts.is_refuted | self._steps_aside
            twin_m = np.minimum(self.twin_m, np.where(is_refuted, apart_m, np.inf))
            self._reach_m[is_left] = verdicts.reach_m[is_left]
            is_beside = self._only_zigzags & (verdicts.aside_m > _LANE_M) | self._steps_aside
            is_open = is_left & (verdicts.chi2 < _GATE) & ~is_beside
            near = is_open & verdicts.is_near & (self._evidence > verdicts.cost + _NEAR_ODDS)
            evidence = self._unrivalled(twin_m)
            odds = np.where(is_open & ~near, evidence - verdicts.cost, -np.inf)

            far = np.flatnonzero(odds > _FAR_ODDS)
            far = far[np.argsort(verdicts.cost[far], kind="stable")[:_MOST_AT_ONCE]]
            far = far[np.argsort(-odds[far], kind="stable")]
            far = far[self._agreeing(verdicts.surest[far], normal)]
            self.is_closed |= near
            self.is_closed[far], self._needed[far] = True, verdicts.cost[far] + _FAR_ODDS
            if near.any() or len(far):
                continue
            hopeful = np.flatnonzero((odds > _TRIAL_ODDS) & ~is_tried)
            for number in hopeful[np.argsort(-odds[hopeful])][: _MOST_TRIALS - is_tried.sum()]:
                is_tried[number] = True
                support = self._support(number, evidence, verdicts.cost, is_open)
                if odds[number] + support > _JOINT_ODDS:
                    self.is_closed[number], self._needed[number] = True, evidence[number] - 1
                    break
            else:
                self.twin_m = np.minimum(twin_m, np.where(is_beside, apart_m, np.inf))
                self._is_astray[self._is_due] = is_astray[self._is_due]
                return

    def _is_left(self) -> Array:
        return self._is_due & ~self.is_closed & self._is_in_one_group()

    def _draws(self) -> tuple[Array, Normal]:
        ties = self.ties()
        normal = self.graph.settle(ties)
        return self.graph.draw(ties, normal, self._rng), normal

    def _settled(self) -> tuple[_Verdicts, Normal]:
        draws, normal = self._draws()
        return self._judge(draws), normal

    def _support(self, number: int, evidence: Array, costs: Array, is_open: Array) -> float:
        """The odds of the matches elsewhere that would fall into place if this one were closed."""
        trial = self._copy()
        trial.is_closed[number] = True
        verdicts, _ = trial._settled()
        is_free = is_open & (verdicts.chi2 < _GATE)
        is_free &= verdicts.cost < costs - 1
        gains, total = evidence - verdicts.cost - _NEAR_ODDS / 2, 0.0
        while True:
            for first, last in self._spans:  # a stretch gives its evidence once
                is_free &= (first > last[number]) | (last < first[number])
            number = int(np.argmax(gains * is_free))
            if not (is_free[number] and gains[number] > 0):
                return total
            total += gains[number]

    def _closed_ties(self) -> tuple[Array, Array]:
        """In order, and whether each repeats the one before, as where two blocks overlap."""
        ties = self._ties
        chosen = np.flatnonzero(self.is_closed[self._owner])
        chosen = chosen[np.lexsort((ties.earlier[chosen], ties.later[chosen]))]
        is_same_piece = np.diff(ties.later[chosen], prepend=-1) == 0
        return chosen, is_same_piece & (np.diff(ties.earlier[chosen], prepend=0) <= PIECE // 2)

    def ties(self) -> Ties:
        """Those of the closed matches: for each piece, the earliest few that fit."""
        chosen, is_repeat = self._closed_ties()
        chosen = chosen[~is_repeat & self._fits[chosen]]
        later = self._ties.later[chosen]
        rank = np.arange(len(chosen)) - np.searchsorted(later, later)
        return self._ties.take(chosen[rank < _MOST_TIES_A_PIECE])

    def look_alikes(self, drive: int) -> int:
        return int(np.sum(np.isfinite(self.twin_m) & (self._drives[0] == drive)))

    def loops(self, drive: int) -> int:
        """Closed matches that overlap are one return of this drive to one earlier pass."""
        chosen, is_repeat = self._closed_ties()
        repeats, count = np.flatnonzero(is_repeat), len(self._matches)
        pairs = self._owner[chosen[repeats]], self._owner[chosen[repeats - 1]]
        links = sparse.coo_matrix((np.ones(len(repeats)), pairs), shape=(count, count))
        loop = connected_components(links, directed=False)[1]
        return len(np.unique(loop[self.is_closed & (self._drives[0] == drive)]))

    def _judge(self, draws: Array) -> _Verdicts:
        """By three ties of each match that is left, all of which must pass. The rest get 0."""
        is_left = self._is_left()
        probes = self._ties.take(self._probes[is_left].ravel())
        misses, rows = self.graph.tie_rows(probes)
        spread = np.empty((len(misses), 3, 3))
        for at in range(0, len(misses), 10_000):
            errors = (rows[3 * at : 3 * (at + 10_000)] @ draws).reshape(-1, 3, draws.shape[1])
            spread[at : at + 10_000] = errors @ errors.transpose(0, 2, 1) / draws.shape[1]
        variances = np.diagonal(spread, axis1=1, axis2=2) * probes.sigmas**2
        place_m2 = variances[:, :2].sum(axis=1)
        spread += np.eye(3)
        for axis in (0, 1):  # a heading's error swings a place along an arc, not a line
            spread[:, axis, axis] += place_m2 * variances[:, 2] / 4 / probes.sigmas[:, axis] ** 2
        chi2 = np.sum(misses * np.linalg.solve(spread, misses[..., None])[..., 0], axis=1)
        cost = (np.linalg.slogdet(spread)[1] + chi2) / 2
        apart_m = np.linalg.norm((misses * probes.sigmas)[:, :2], axis=1)
        chi2, cost, place_m2, apart_m = (
            values.reshape(-1, 3) for values in (chi2, cost, place_m2, apart_m)
        )
        near_m = _NEAR_SCALES * self.graph.trace.scale_m
        surest = np.arange(len(cost)), place_m2.argmin(axis=1)
        columns = (
            chi2.max(axis=1),
            cost.mean(axis=1),
            (place_m2.max(axis=1) < near_m**2) & (apart_m.max(axis=1) < near_m),
            np.median(chi2, axis=1) > _REFUTED,  # one stray end makes no twin
            apart_m[:, 1],
            np.abs(misses * probes.sigmas)[:, 1].reshape(-1, 3)[surest],
            apart_m[surest] + _REACH_SIGMAS * np.sqrt(place_m2[surest]),
            self._probes[is_left][surest],
        )
        whole = [np.zeros(len(is_left), one.dtype) for one in columns]
        for column, values in zip(whole, columns, strict=True):
            column[is_left] = values
        return _Verdicts(*whole)

    def _unrivalled(self, twin_m: Array) -> Array:
        """Each match's evidence, of which none is left where a twin scores half as well.

        A twin counts if it is within its reach, where the odometry could mix the two up.
        """
        of_twin = np.isfinite(twin_m[self._owner]) & (self._scores > 0)
        pieces = np.array([self._ties.later, self._ties.earlier]) // PIECE
        rival, nearest_m = np.zeros(pieces.max() + 1), np.full(pieces.max() + 1, np.inf)
        for end in pieces:
            np.maximum.at(rival, end[of_twin], self._scores[of_twin])
            np.minimum.at(nearest_m, end[of_twin], twin_m[self._owner[of_twin]])
        lost = 2 * np.max(rival[pieces] * (nearest_m[pieces] < self._reach_m[self._owner]), axis=0)
        left = self._scores - _SUSPICION * np.clip(self._scores, 0, lost)
        return np.add.reduceat(left, self._firsts)

    def _agreeing(self, probes: Array, normal: Normal) -> Array:
        """Which of these ties pass the gate, each given those that passed before it."""
        passes = np.zeros(len(probes), bool)
        if not len(probes):
            return passes
        misses, rows = self.graph.tie_rows(self._ties.take(probes))
        misses, spread = misses.ravel(), normal.covariance(rows) + np.eye(rows.shape[0])
        for number in range(len(probes)):
            own = slice(3 * number, 3 * number + 3)
            inverse = np.linalg.inv(spread[own, own])
            passes[number] = number == 0 or misses[own] @ inverse @ misses[own] < _GATE
            if passes[number]:
                gain = spread[:, own] @ inverse
                misses, spread = misses - gain @ misses[own], spread - gain @ spread[own]
        return passes
