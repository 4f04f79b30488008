"""The steps that a switched load or a payload puts in the readings, and what they teach.

A jump shows a new field along the Earth's alone. The rest of it shows at other attitudes, and for
a load that switches again and again, earlier jumps have seen it there.
"""

import itertools
import math
from collections import deque
from statistics import median
from typing import NamedTuple

import numpy as np

from qmag_nav.arrays import Array
from qmag_nav.compensation.learning import prior
from qmag_nav.compensation.learning.lesson import Lesson
from qmag_nav.compensation.terms import LONGEST_GAP_S

_FOLLOWING_S = 0.15  # over which the line that foretells a reading follows them
_SUDDEN = 4.0  # times the usual miss of that line
_LEAST_NT = 2.0
_SWITCHING_S = 0.15  # a switch, and the sensor's own filter, take a moment
_BEFORE_S, _BEFORE = 1.0, 5  # the least time, and the least readings, that measure a step
_AFTER_S, _AFTER = 0.65, 3
_MOST_KEPT = 1000
_CLEAR = 3.0  # σ
_KEPT = 7
_FAMILIAR = 2.5  # times the usual jump; a larger one may be a new payload
_ALIKE = 4.0  # ratio of the sizes that one load may show
_ACROSS = 1.5  # 1σ of a new payload's field on each axis, over its jump
_SURE = 5.0  # σ
_UNSTEADY = 0.05  # of a load's field, from one time to the next
_SAME_LOAD = 0.8  # the chance that a familiar jump is that of the load before
_IN_TURN = 0.85  # and that no switch was missed since


class Point(NamedTuple):
    time_s: float
    field_nt: float
    regressors: Array


class Jump(NamedTuple):
    size_nt: float
    variance_nt2: float


class JumpMeter:
    """After a sudden change `is_waiting`, until enough readings show what it was."""

    def __init__(self) -> None:
        self._before: deque[Point] = deque(maxlen=_MOST_KEPT)
        self._after: list[Point] = []
        self._ahead_nt = self._slope = 0.0  # of the line, against the last reading
        self._usual_nt, self._seen = 0.0, 0

    @property
    def is_waiting(self) -> bool:
        return bool(self._after)

    @property
    def least_nt(self) -> float:
        """The smallest jump that is noticed."""
        return _SUDDEN * self._usual_nt + _LEAST_NT

    def forget(self) -> None:
        self._before.clear()
        self._after, self._ahead_nt, self._slope = [], 0.0, 0.0

    def add(self, point: Point, mean: Array, covariance: Array) -> Jump | None:
        """A jump that began with the wait that this point ends. The Gaussian is the terms'."""
        last = (self._after or self._before or [point])[-1]
        elapsed_s = point.time_s - last.time_s
        if not 0 < elapsed_s <= LONGEST_GAP_S:
            self.forget()
        elif self._after or self._is_sudden(point, last, mean):
            self._after.append(point)
            waited_s = point.time_s - self._after[0].time_s
            is_enough = len(self._after) >= _AFTER and waited_s >= _AFTER_S
            return self._decided(mean, covariance) if is_enough else None
        self._before.append(point)
        while len(self._before) > _BEFORE and point.time_s - self._before[0].time_s > _BEFORE_S:
            self._before.popleft()
        return None

    def _is_sudden(self, point: Point, last: Point, mean: Array) -> bool:
        elapsed_s = point.time_s - last.time_s
        change_nt = point.field_nt - last.field_nt - (point.regressors - last.regressors) @ mean
        miss_nt = float(change_nt) - self._ahead_nt - self._slope * elapsed_s
        limit_nt = self.least_nt
        is_ready = self._seen >= 2 * _BEFORE and len(self._before) >= _BEFORE
        self._seen += 1
        rate = max(1 / self._seen, min(elapsed_s / 3, 0.1))
        counted_nt = min(abs(miss_nt), limit_nt) if is_ready else abs(miss_nt)
        self._usual_nt += rate * (counted_nt - self._usual_nt)
        if is_ready and abs(miss_nt) > limit_nt:
            return True
        kept = math.exp(-elapsed_s / _FOLLOWING_S)
        self._ahead_nt = -(kept**2) * miss_nt
        self._slope += (1 - kept) ** 2 * miss_nt / elapsed_s
        return False

    def _decided(self, mean: Array, covariance: Array) -> Jump | None:
        """Fit a parabola with a step in it."""
        start_s, after, self._after = self._after[0].time_s, self._after, []
        switched_s = self._before[-1].time_s + _SWITCHING_S
        points = [*self._before, *(point for point in after if point.time_s > switched_s)]
        time_s, field_nt, rows = map(np.array, zip(*points, strict=True))
        since_s = time_s - start_s
        design = np.column_stack([since_s >= 0, since_s**0, since_s, since_s**2])
        solving = np.linalg.pinv(design)
        left_nt = field_nt - rows @ mean
        fitted = solving @ left_nt
        noise_nt2 = np.sum((left_nt - design @ fitted) ** 2) / max(len(points) - len(fitted), 1)
        doubt = solving[0] @ rows
        variance_nt2 = max(noise_nt2, self._usual_nt**2 / 4) * solving[0] @ solving[0]
        variance_nt2 += doubt @ covariance @ doubt
        is_jump = fitted[0] ** 2 > _CLEAR**2 * variance_nt2 + _LEAST_NT**2
        size_nt = float(fitted[0]) * is_jump
        moved = [point._replace(field_nt=point.field_nt + size_nt) for point in self._before]
        self._before = deque([*moved, *after], maxlen=_MOST_KEPT)
        self._ahead_nt, self._slope = 0.0, float(fitted[2] + 2 * fitted[3] * since_s[-1])
        return Jump(size_nt, float(variance_nt2)) if is_jump else None


class Loads:
    def __init__(self) -> None:
        self._past: deque[tuple[Jump, Array]] = deque(maxlen=_KEPT)
        self._ages_s: deque[float] = deque(maxlen=_KEPT)
        self._load: tuple[Array, Array] | None = None  # the mean and covariance of its field

    def unseen(self, regressors: Array, least_nt: float, elapsed_s: float) -> Array:
        """Let time pass. Gives the covariance of the switches too small to show at this attitude.

        A load that lies across the Earth's field makes no jump, but shows after the next turn.
        """
        self._ages_s = deque((age_s + elapsed_s for age_s in self._ages_s), maxlen=_KEPT)
        opened = np.zeros((len(regressors),) * 2)
        if self._load is not None:
            (field_nt, covariance), way = self._load, regressors[:3]
            # The chance of a miss is taken as a Gaussian in the jump's size, as wide as the limit.
            link, size_nt, width_nt2 = covariance @ way, field_nt @ way, 2 / math.pi * least_nt**2
            spread_nt2 = way @ link + width_nt2
            missed = math.sqrt(width_nt2 / spread_nt2) * math.exp(-(size_nt**2) / spread_nt2 / 2)
            field_nt = field_nt - link * size_nt / spread_nt2
            moment = np.outer(field_nt, field_nt) + covariance - np.outer(link, link) / spread_nt2
            opened[:3, :3] = moment * missed * len(self._ages_s) * elapsed_s / self._ages_s[0]
        return opened

    def explain(self, jump: Jump, regressors: Array) -> tuple[Array, Lesson]:
        """The likeliest change of the terms, and the lesson that says how doubtful it is."""
        size_nt, count = abs(jump.size_nt), len(regressors)
        usual_nt = median([abs(one.size_nt) for one, _ in self._past] or [0.0])
        self._past.append((jump, regressors[:3]))
        self._ages_s.append(0.0)
        change, opened = np.zeros(count), np.zeros((count, count))
        if size_nt <= _FAMILIAR * usual_nt:
            alike = [one for one in self._past if 1 / _ALIKE < abs(one[0][0]) / size_nt < _ALIKE]
            change[:3], opened[:3, :3] = self._load = _switched(alike)
            return change, Lesson.of_change(opened)
        opened = (_ACROSS * size_nt) ** 2 * prior.change(count)
        link = opened @ regressors
        opened -= np.outer(link, link) / (regressors @ link)
        change[-1], opened[-1, -1] = jump.size_nt, opened[-1, -1] + jump.variance_nt2
        # A vehicle that is carried elsewhere gives such a jump too.
        return change, Lesson.of_change(opened, is_upset=size_nt**2 > _SURE**2 * jump.variance_nt2)


def _switched(jumps: list[tuple[Jump, Array]]) -> tuple[Array, Array]:
    """The mean and covariance of the field that came with the last of these jumps."""
    sigma_nt = 1.2 * math.sqrt(np.mean([jump.size_nt**2 for jump, _ in jumps]))
    alone, *other = _one_load(jumps[-1:], sigma_nt)
    if len(jumps) == 1:
        return other[0], other[1]
    together, *same = _one_load(jumps, sigma_nt)
    log_odds = together - _one_load(jumps[:-1], sigma_nt)[0] - alone
    share = 1 / (1 + (1 / _SAME_LOAD - 1) * math.exp(min(-log_odds, 50)))
    apart = same[0] - other[0]
    covariance = share * same[1] + (1 - share) * (other[1] + share * np.outer(apart, apart))
    return other[0] + share * apart, covariance


def _one_load(jumps: list[tuple[Jump, Array]], sigma_nt: float) -> tuple[float, Array, Array]:
    """The same, after their log evidence, if one load made them all by going on or off."""
    sizes_nt, variances_nt2 = np.array([jump for jump, _ in jumps]).T
    ways = np.array([way for _, way in jumps])
    signs = np.array([(*one, 1) for one in itertools.product((1, -1), repeat=len(jumps) - 1)])
    joint = sigma_nt**2 * ways @ ways.T + np.diag(variances_nt2 + (_UNSTEADY * sigma_nt) ** 2)
    pulls = np.linalg.solve(joint, (signs * sizes_nt).T).T
    fits = np.log(np.where(np.diff(signs), _IN_TURN, 1 - _IN_TURN)).sum(axis=1)
    fits -= (np.sum(pulls * signs * sizes_nt, axis=1) + np.linalg.slogdet(joint)[1]) / 2
    evidence = float(np.logaddexp.reduce(fits))
    weights, fields_nt = np.exp(fits - evidence), sigma_nt**2 * pulls @ ways
    apart = fields_nt - weights @ fields_nt
    within = sigma_nt**2 * np.eye(3) - sigma_nt**4 * ways.T @ np.linalg.solve(joint, ways)
    return evidence, weights @ fields_nt, within + (apart.T * weights) @ apart
