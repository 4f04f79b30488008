"""Measures the terms by the vehicle's quick changes of attitude, which the ground cannot follow.

A filter is chosen that whitens what the terms leave of the latest readings: the Earth's field, the
noise and all that the model lacks. Through it, readings and regressors are a plain regression,
with each frequency weighted by how quiet it is.
"""

import itertools
import math
from collections import deque
from functools import cache
from typing import Literal

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from qmag_nav.arrays import Array
from qmag_nav.compensation import terms as model
from qmag_nav.compensation.learning._changes import explaining_change
from qmag_nav.compensation.learning.lesson import Lesson
from qmag_nav.compensation.learning.prior import EXTRAS, MOVING, change

_BIN_S = 0.19  # faster readings are averaged: an airframe does not sway at more than 2 Hz
_LONGEST_GAP_S = 2.2
_KEPT_BINS, _LEAST_BINS = 150, 28
_LESSON_S, _LESSON_BINS = 2.9, 4
_LAGS = 12
_NEIGHBOURS = 7  # bins, or frequencies, that share a level of noise
_CAUTION = 2.0  # on the noise's variance: neither the filter nor the model is exact
_MODEL_ERROR = 0.03  # of the wobble that the terms explain
_LOOSE_NT = 50.0  # 1σ of a change that may have gone unseen
_LEAST_NOISE_NT = 0.01
_ABOVE_NOISE = 30.0  # power by which a regressor must exceed its own noise
_FOURTH_STEP_SPREAD = 1.28 * math.sqrt(70)  # 80% of white noise's fourth differences lie within
_SUSPECT_LESSONS, _SUSPECT_BINS = 3, 16  # the latest, in which a change of the vehicle is sought
_REACH = 2  # of the centred difference, in bins


class Wobble:
    def __init__(self) -> None:
        self._open: list[Array] = []
        self._opened_s = self._taught_s = -math.inf
        self._bins: deque[Array] = deque(maxlen=_KEPT_BINS)
        self._unused = 0
        self._used: deque[tuple[Array, float, int]] = deque(maxlen=_SUSPECT_LESSONS)

    def add(self, time_s: float, field_nt: float, length: float, regressors: Array) -> bool:
        """Whether a lesson is due. `length` is the vector's, in any unit."""
        if self._open and time_s - self._opened_s >= _BIN_S:
            self._bins.append(sum(self._open[1:], self._open[0]) / len(self._open))
            self._unused += 1
            if time_s - self._open[-1][0] > _LONGEST_GAP_S:
                self._bins.clear()
                self._used.clear()
                self._unused = 0
            self._open = []
        if not self._open:
            self._opened_s = time_s
        self._open.append(np.concatenate([(time_s, field_nt, length), regressors]))
        return (
            len(self._bins) >= _LEAST_BINS
            and self._unused >= _LESSON_BINS
            and time_s - self._taught_s >= _LESSON_S
        )

    def lesson(self, mean: Array, covariance: Array) -> Lesson:
        """What the bins since the last lesson say, to one who has this Gaussian over the terms."""
        table, step_s = _evenly(np.array(self._bins))
        rows, noise_rows = _regressors(table[:, 3:], table[:, 2], step_s)
        rows, noise_rows, field_nt = (
            sliding_window_view(np.diff(part, axis=0), _LAGS + 1, axis=0)
            for part in (rows, noise_rows, table[_REACH:-_REACH, 1])
        )
        left_nt = field_nt - mean @ rows
        opened = self._change(left_nt, rows, covariance)
        taps, weights, excess = self._filter(left_nt, rows, covariance + opened)
        self._used.append((taps, float(weights.max()), self._unused))
        rows, noise_rows = weights[:, None] * (rows @ taps), noise_rows @ taps
        noise_rows *= math.sqrt(weights @ weights / len(noise_rows))
        explained = np.mean((rows @ mean) ** 2)
        trust = 1 / math.sqrt(_CAUTION * excess + _MODEL_ERROR**2 * explained)

        new = slice(-self._unused, None)
        self._unused, self._taught_s = 0, self._opened_s
        clean = trust * rows[new] @ _above_noise(rows, noise_rows)
        found = Lesson.of_rows(clean, trust * (weights * (left_nt @ taps))[new] + clean @ mean)
        return Lesson(opened, found.information, found.pull, bool(opened.any()))

    def _filter(self, left_nt: Array, rows: Array, covariance: Array) -> tuple[Array, Array, float]:
        """`_whitening` and its `_excess`, for what a fit to these bins leaves.

        With no such fit, poor terms would pass for noise and never be put right.
        """
        covariance = covariance + _LOOSE_NT**2 * change(len(covariance))
        taps = self._used[-1][0] if self._used else _whitening(left_nt, rows, covariance)[0]
        misses_nt, whitened = left_nt @ taps, rows @ taps
        weights = _variances(misses_nt[:, None] ** 2)[:, 0] ** -0.5
        fit = Lesson.of_rows(weights[:, None] * whitened, weights * misses_nt)
        shift, doubt = fit.taught(np.zeros(len(covariance)), covariance)
        left_nt = left_nt - shift @ rows
        taps, weights = _whitening(left_nt, rows, doubt)
        excess = _excess(weights * (left_nt @ taps), weights[:, None] * (rows[:, :3] @ taps))
        return taps, weights, excess

    def _change(self, left_nt: Array, rows: Array, covariance: Array) -> Array:
        """A large change must be seen through an old filter: a new one would take it for noise."""
        if len(self._used) < _SUSPECT_LESSONS:
            return 0 * covariance
        (taps, weight, _), *later = self._used
        recent = slice(-max(self._unused + sum(one[2] for one in later), _SUSPECT_BINS), None)
        misses, whitened = (weight * part[recent] @ taps for part in (left_nt, rows))
        if (opened := explaining_change(misses, whitened, covariance)).any():
            self._used.clear()
        return opened


def _evenly(table: Array) -> tuple[Array, float]:
    """The rows at even times, which are in column 0, and their step."""
    count, time_s = len(table), table[:, 0] - table[0, 0]
    place = np.interp(np.linspace(0, time_s[-1], count), time_s, np.arange(count))
    before = np.minimum(place.astype(int), count - 2)
    even = table[before] + (place - before)[:, None] * (table[before + 1] - table[before])
    return even, time_s[-1] / (count - 1)


def _regressors(rows: Array, length: Array, step_s: float) -> tuple[Array, Array]:
    """The rows with centred rates, and a sample of the noise that their sensors put in them.

    A live rate comes late, and in a slow log would pass the eddy field to the other terms.
    The sample is always long: one with fewer rows than terms would leave some mixes free of noise.
    """
    inputs = np.column_stack([rows[:, :3], rows[:, EXTRAS][:, 3 :: model.TERMS_PER_EXTRA]])
    gauges = np.column_stack([length / length.mean(), inputs[:, 3:]])
    steps = np.sort(np.abs(np.diff(gauges, 4, axis=0)), axis=0)
    sigmas = steps[int(0.8 * len(steps))] / _FOURTH_STEP_SPREAD
    inputs = np.pad(inputs, ((0, _KEPT_BINS - len(rows)), (0, 0)), "reflect")
    noise = _white(inputs.shape[1]) * np.append(sigmas[[0, 0]], sigmas)
    direction = inputs[:, :3]
    noise[:, :3] -= direction * np.sum(noise[:, :3] * direction, axis=1, keepdims=True)

    def terms(values: Array) -> Array:
        way, middle = values[:, :3], values[_REACH:-_REACH]
        rate = (8 * (way[3:-1] - way[1:-3]) - (way[4:] - way[:-4])) / (12 * step_s)
        return model.terms(middle[:, :3], rate, middle[:, 3:])

    centred, rows = terms(inputs), rows[_REACH:-_REACH]
    rows[:, MOVING] = centred[: len(rows), MOVING]
    noise_rows = np.zeros((len(centred), rows.shape[1]))
    noise_rows[:, :-1] = terms(inputs + noise) - centred
    return rows, noise_rows


@cache
def _white(columns: int) -> Array:
    return np.random.default_rng(0).normal(size=(_KEPT_BINS, columns))


def _whitening(left_nt: Array, rows: Array, covariance: Array) -> tuple[Array, Array]:
    """The filter's taps, and 1/σ of each of its outputs. The last axis holds the lags.

    The terms' doubt counts as left over, or the filter would trust a band that a fit has emptied.
    """
    count = len(left_nt)
    products = left_nt[:, :, None] * left_nt[:, None, :]
    products += rows.transpose(0, 2, 1) @ (covariance @ rows)
    products = products.reshape(count, -1)
    filters = _filters()
    squares = products @ (filters[:, :, None] * filters[:, None, :]).reshape(len(filters), -1).T
    variances = _variances(np.maximum(squares, 0))
    best = np.log(variances).sum(axis=0).argmin()
    return filters[best], variances[:, best] ** -0.5


def _excess(misses: Array, motion: Array) -> float:
    """How much louder than 1 the filtered misses are at the frequencies of the motion."""
    noise, signal = (np.abs(np.fft.rfft(part, axis=0)) ** 2 for part in (misses, motion))
    noise = _local_mean(noise, "reflect") / len(misses)
    return max(float(noise @ signal.sum(axis=1) / (signal.sum() + 1e-300)), 1.0)


def _local_mean(values: Array, ends: Literal["reflect", "symmetric"]) -> Array:
    rows = np.pad(np.arange(len(values)), _NEIGHBOURS // 2, ends)
    return values[sliding_window_view(rows, _NEIGHBOURS)].mean(axis=1)


def _variances(squares: Array) -> Array:
    """Rough ground, a spike or a jump make a stretch count for less; none counts for more."""
    local = _local_mean(squares, "symmetric")
    return np.maximum(local, np.sort(local, axis=0)[len(local) // 2]) + _LEAST_NOISE_NT**2


@cache
def _filters() -> Array:
    """Those that best foretell the steps of white noise on a field of each steepness and size.

    A filter fitted freely would notch out a regular sway, and learn nothing from it.
    """
    angle = (np.arange(256) + 0.5) * math.pi / 256
    gain, waves = 2 * np.sin(angle / 2), np.exp(1j * np.outer(angle, np.arange(_LAGS + 1)))
    found = []
    for power, corner in itertools.product((1, 2, 3, 5), np.geomspace(0.1, 3, 9)):
        rows = (gain * np.hypot(1, (corner / np.hypot(gain, 0.02)) ** power))[:, None] * waves
        rows = np.vstack([rows.real, rows.imag])
        found.append([*np.linalg.lstsq(rows[:, :-1], -rows[:, -1], rcond=None)[0], 1.0])
    return np.array(found)


def _above_noise(rows: Array, noise_rows: Array) -> Array:
    """The projection that drops the mixes of regressors that are mostly their sensors' noise.

    No reading follows that noise, which in still air would seem to prove that the terms are 0.
    """
    seen, noise = rows.T @ rows, noise_rows.T @ noise_rows
    seen += np.diag(1e-9 * seen.diagonal() + 1e-12 * noise.diagonal() + 1e-30)
    root = np.linalg.cholesky(seen)
    inverse = np.linalg.inv(root)
    shares, mixes = np.linalg.eigh(inverse @ noise @ inverse.T)
    kept = mixes[:, shares < 1 / _ABOVE_NOISE]
    return inverse.T @ kept @ kept.T @ root.T
