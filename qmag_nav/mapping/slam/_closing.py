"""Which matches are loops. The field must prove one, and the odometry must allow it."""

import copy
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from qmag_nav.arrays import Array
from qmag_nav.mapping.slam._graph import PoseGraph
from qmag_nav.mapping.slam._least_squares import Normal
from qmag_nav.mapping.slam._matching import PIECE, Match, only_zigzags, steps_aside
from qmag_nav.mapping.slam._ties import Ties, ties_of

_GATE, _REFUTED = 14.0, 30.0  # χ² of three degrees of freedom
_NEAR_ODDS, _FAR_ODDS = 4.0, 8.0  # logs; for a match that adjusts the path, and one that moves it
_TRIAL_ODDS, _JOINT_ODDS = 1.0, 10.0  # for one that falls short, and for it with those it explains
_MOST_TRIALS = 12
_NEAR_SCALES = 1.0
_TWIN_EVIDENCE = 16.0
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
    apart_m: Array
    aside_m: Array
    reach_m: Array
    surest: Array  # of its ties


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
        self._steps_aside = steps_aside(graph.trace, matches)
        self._spans = [
            (np.minimum.reduceat(steps, self._firsts), np.maximum.reduceat(steps, self._firsts))
            for steps in (self._ties.later, self._ties.earlier)
        ]
        self._rng = np.random.default_rng(0)
        self.twin_m = np.full(len(matches), np.inf)
        """Finite for matches that are no chance, yet join two places so far apart."""
        self.is_closed = np.zeros(len(matches), bool)

    def close(self, progress: Callable[[float], None]) -> None:
        """A twin may come to light after it has been trusted. All is then done again."""
        count = len(self._matches)
        for _ in range(_MOST_STARTS):
            self.graph.reset()
            self.is_closed[:] = False
            needed, reach_m = np.full(count, -np.inf), np.zeros(count)
            for first in range(0, count, _STAGE):
                if self.is_closed.any():
                    self.graph.fix_known(self.ties(), self._draws()[0])
                progress(first / count)
                self._grow(np.arange(count) < first + _STAGE, needed, reach_m)
            if np.all(self._unrivalled(self.twin_m, reach_m) >= needed):
                self._prune()
                return
        self.is_closed[:] = False

    def _prune(self) -> None:
        """Drop the ties that the settled path contradicts, and the matches that are mostly such."""
        misses, _ = self.graph.tie_rows(self._ties)
        is_met = np.sum(misses**2, axis=1) < _REFUTED
        self._fits &= is_met
        self.is_closed &= np.add.reduceat(np.where(is_met, 1, -1), self._firsts) > 0

    def _grow(self, is_due: Array, needed: Array, reach_m: Array) -> None:
        """Close what can be, noting the evidence that each far closure rests on, and its reach."""
        is_tried = np.zeros(len(self._matches), bool)
        while True:
            verdicts, normal = self._settled()
            is_elsewhere = (verdicts.apart_m > 2 * self.graph.trace.scale_m) | self._steps_aside
            is_left = is_due & ~self.is_closed
            may_be_twin = is_elsewhere & is_left & (self._evidence > _TWIN_EVIDENCE)
            apart_m = np.where(may_be_twin, verdicts.apart_m, np.inf)
            is_refuted = (verdicts.chi2 > _REFUTED) | self._steps_aside
            twin_m = np.minimum(self.twin_m, np.where(is_refuted, apart_m, np.inf))
            reach_m[~self.is_closed] = verdicts.reach_m[~self.is_closed]
            is_beside = self._only_zigzags & (verdicts.aside_m > _LANE_M) | self._steps_aside
            is_open = is_left & (verdicts.chi2 < _GATE) & ~is_beside
            near = is_open & verdicts.is_near & (self._evidence > verdicts.cost + _NEAR_ODDS)
            evidence = self._unrivalled(twin_m, reach_m)
            odds = np.where(is_open & ~near, evidence - verdicts.cost, -np.inf)

            far = np.flatnonzero(odds > _FAR_ODDS)
            far = far[np.argsort(verdicts.cost[far], kind="stable")[:_MOST_AT_ONCE]]
            far = far[np.argsort(-odds[far], kind="stable")]
            far = far[self._agreeing(verdicts.surest[far], normal)]
            self.is_closed |= near
            self.is_closed[far], needed[far] = True, verdicts.cost[far] + _FAR_ODDS
            if near.any() or len(far):
                continue
            hopeful = np.flatnonzero((odds > _TRIAL_ODDS) & ~is_tried)
            for number in hopeful[np.argsort(-odds[hopeful])][: _MOST_TRIALS - is_tried.sum()]:
                is_tried[number] = True
                support = self._support(number, evidence, verdicts.cost, is_open)
                if odds[number] + support > _JOINT_ODDS:
                    self.is_closed[number], needed[number] = True, evidence[number] - 1
                    break
            else:
                self.twin_m = np.minimum(twin_m, np.where(is_beside, apart_m, np.inf))
                return

    def _draws(self) -> tuple[Array, Normal]:
        ties = self.ties()
        normal = self.graph.settle(ties)
        return self.graph.draw(ties, normal, self._rng), normal

    def _settled(self) -> tuple[_Verdicts, Normal]:
        draws, normal = self._draws()
        return self._judge(draws), normal

    def _support(self, number: int, evidence: Array, costs: Array, is_open: Array) -> float:
        """The odds of the matches elsewhere that would fall into place if this one were closed."""
        trial = copy.copy(self)
        trial.graph, trial.is_closed = self.graph.copy(), self.is_closed.copy()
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

    def loops(self) -> int:
        """Closed matches that overlap are one return to one earlier pass."""
        chosen, is_repeat = self._closed_ties()
        repeats, count = np.flatnonzero(is_repeat), len(self._matches)
        pairs = self._owner[chosen[repeats]], self._owner[chosen[repeats - 1]]
        links = sparse.coo_matrix((np.ones(len(repeats)), pairs), shape=(count, count))
        return len(np.unique(connected_components(links, directed=False)[1][self.is_closed]))

    def _judge(self, draws: Array) -> _Verdicts:
        """By three ties of each match, all of which must pass."""
        probes = self._ties.take(self._probes.ravel())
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
        return _Verdicts(
            chi2.max(axis=1),
            cost.mean(axis=1),
            (place_m2.max(axis=1) < near_m**2) & (apart_m.max(axis=1) < near_m),
            apart_m[:, 1],
            np.abs(misses * probes.sigmas)[:, 1].reshape(-1, 3)[surest],
            apart_m[surest] + _REACH_SIGMAS * np.sqrt(place_m2[surest]),
            self._probes[surest],
        )

    def _unrivalled(self, twin_m: Array, reach_m: Array) -> Array:
        """Each match's evidence, of which none is left where a twin scores half as well.

        A twin counts if it is within `reach_m`, where the odometry could mix the two up.
        """
        of_twin = np.isfinite(twin_m[self._owner]) & (self._scores > 0)
        pieces = np.array([self._ties.later, self._ties.earlier]) // PIECE
        rival, nearest_m = np.zeros(pieces.max() + 1), np.full(pieces.max() + 1, np.inf)
        for end in pieces:
            np.maximum.at(rival, end[of_twin], self._scores[of_twin])
            np.minimum.at(nearest_m, end[of_twin], twin_m[self._owner[of_twin]])
        lost = 2 * np.max(rival[pieces] * (nearest_m[pieces] < reach_m[self._owner]), axis=0)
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
