"""The terms as the lessons alone know them, watched for signs that the vehicle has changed."""

import dataclasses
import math
from collections import deque

import numpy as np

from qmag_nav.arrays import Array
from qmag_nav.compensation.learning import prior
from qmag_nav.compensation.learning.lesson import Lesson

_SPANS = (1, 3, 9, 20)  # lessons ago that a change may have come
_SIZES_NT = np.array([20.0, 80.0, 320.0, 1200.0])
_LOG_ODDS = 5.0
_LOUD = 4.0
_UPSETTING_NT = 50.0


def explaining_change(misses: Array, rows: Array, covariance: Array) -> Array:
    """The covariance of the change that explains these misses far better than louder noise does.

    They are in units of the usual noise. It is zero if there is none.
    """
    shape, size_nt = prior.change(len(covariance)), 0.0
    if np.mean(misses**2) > _LOUD:
        sizes_nt = np.append(0, _SIZES_NT[1:])
        spreads, axes = np.linalg.eigh(
            rows @ covariance @ rows.T + sizes_nt[:, None, None] ** 2 * (rows @ shape @ rows.T)
        )
        variances = np.maximum(spreads, 0) + 2.0 ** np.arange(24)[:, None, None]
        fits = -np.sum((misses @ axes) ** 2 / variances + np.log(variances), axis=2).min(axis=0) / 2
        size_nt = sizes_nt[fits.argmax()] * (fits.max() - fits[0] > 2 * _LOG_ODDS)
    return (2 * size_nt) ** 2 * shape


class Watch:
    """`mean` and `covariance` are the terms'. Each method gives the lesson to pass on."""

    def __init__(self, mean: Array, covariance: Array) -> None:
        self.mean, self.covariance = mean, covariance
        self._shape = prior.change(len(mean))
        self._past: deque[tuple[Array, Array, Lesson]] = deque(maxlen=_SPANS[-1])

    def take(self, lesson: Lesson) -> Lesson:
        self.mean, self.covariance = lesson.taught(self.mean, self.covariance)
        return lesson

    def jumped(self, lesson: Lesson) -> Lesson:
        self._past.clear()
        return self.take(lesson)

    def measured(self, lesson: Lesson, drift: Array) -> Lesson:
        """If the latest lessons agree with each other far better than with the past, start anew.

        `drift` is the covariance of the terms' usual change since the last.
        """
        if lesson.opened.any():
            return self.jumped(lesson)
        lesson = dataclasses.replace(lesson, opened=drift)
        self._past.appendleft((self.mean, self.covariance, lesson))
        means, covariances, lessons = zip(*self._past, strict=True)
        last = [span - 1 for span in _SPANS if span < len(lessons)] + [len(lessons) - 1]
        information = np.cumsum([one.information for one in lessons], axis=0)[last]
        pull = np.cumsum([one.pull for one in lessons], axis=0)[last]
        mean, covariance = np.array(means)[last], np.array(covariances)[last]
        opened = np.append(0, _SIZES_NT)[:, None, None] ** 2 * self._shape
        wider = covariance[:, None] + opened
        surprise = (pull[:, :, None] - information @ mean[:, :, None])[:, None]
        growth = np.eye(len(self.mean)) + wider @ information[:, None]
        fit = np.sum(surprise * np.linalg.solve(growth, wider @ surprise), axis=(2, 3))
        evidence = (fit - np.linalg.slogdet(growth)[1]) / 2
        log_odds = evidence[:, 1:] - evidence[:, :1]
        if not _LOG_ODDS < log_odds.max() < math.inf:
            return self.take(lesson)
        span, size = np.unravel_index(log_odds.argmax(), log_odds.shape)
        self._past.clear()
        is_upset = bool(_SIZES_NT[size] > _UPSETTING_NT)
        return self.take(Lesson(4 * opened[size + 1], information[span], pull[span], is_upset))
