"""Whether a sensor's counts fit its model, and what that does to an estimate."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import j0, softmax

from qmag_nav.arrays import Array
from qmag_nav.sensing import motion, priors, ramsey
from qmag_nav.sensing._lock.kalman import MAINS_RAD_PER_S
from qmag_nav.sensing.bounds import fringe_nt
from qmag_nav.sensing.motion import Reading
from qmag_nav.sensing.ramsey import SensorSettings

_HUM_FRINGES = np.array([0.0, 0.2, 0.3, 0.45, 0.7, 1.2, 2.2])  # amplitudes, after none
_HUM_PHASES_RAD = math.tau * np.arange(16)[:, None, None] / 16
_HUM_AT_START, _NEW_HUM, _HUM_TO_FOLLOW = 0.1, 1e-3, 0.99  # chances; new hum is for each window
_TIMED_S = 0.005  # a longer setting meets hum at about every phase
_RISK = 0.02  # the variance covers every error that is likelier than this
_GRID = np.linspace(
    -1, 1, 121
)  # for errors of up to 4 fringes, dense within 4σ; hum tries a quarter
_SCATTER_MEMORY, _OFFSET_MEMORY = 0.8, 0.999  # kept from window to window
_OFFSET_SIGMAS = {False: 4.0, True: 2.0}  # for an offset to be believed, and to stay so


class Record(NamedTuple):
    """Settings and their counts. `phases_rad` is where a field of 0 would lie on each fringe."""

    per_nt: Array
    phases_rad: Array
    amplitudes: Array
    repetitions: Array
    counts: Array
    times_s: Array

    def fringes(self, fields_nt: Array) -> Array:
        return self.amplitudes * np.exp(1j * (self.phases_rad + self.per_nt * fields_nt))


class Misfit:
    """Watches for counts that scatter, a phase that is off at every tau, a step, and mains hum."""

    def __init__(self, sensor: SensorSettings) -> None:
        self._sensor, self._fringe_nt = sensor, fringe_nt(sensor)
        self._scatter = np.zeros(2)  # chi-squared, and its degrees of freedom
        self._offset = np.zeros(2)  # the score for a phase offset, and its information
        self._is_offset = self._is_search = False
        self.forget_hum()

    def forget_hum(self) -> None:
        self._hum = np.full_like(_HUM_FRINGES[1:], _HUM_AT_START / len(_HUM_FRINGES[1:]))

    @property
    def hums(self) -> bool:
        return bool(self._hum.sum() > _HUM_TO_FOLLOW)

    def finish_window(self, variance_nt2: float) -> tuple[float, bool]:
        """The variance to report, and whether the counts fit well enough for an answer."""
        (misfit, freedom), (score, information) = self._scatter, self._offset
        is_scattered = freedom > 0.5 and misfit > motion.surprising_misfit(freedom)
        excess = misfit / freedom if is_scattered else 1.0
        variance_nt2 *= excess
        self._is_offset = bool(score**2 > _OFFSET_SIGMAS[self._is_offset] ** 2 * information)
        if self._is_offset:
            variance_nt2 += (score / information / math.tau * self._fringe_nt) ** 2
        self._scatter *= _SCATTER_MEMORY
        self._offset *= _OFFSET_MEMORY
        return float(variance_nt2), excess < motion.MOST_DISPERSION and not self.hums

    def cover(self, record: Record, readings: list[Reading], fit: Reading, rate: float) -> float:
        """A variance for a window's `fit` that covers a step or hum, as far as its shots leave
        them likely by Bayes' rule. `rate` was expected before the window."""
        sensor, fringe, sigma_nt = self._sensor, self._fringe_nt, math.sqrt(fit.variance_nt2)
        errors_nt = 4 * sigma_nt * np.sinh(_GRID * math.asinh(fringe / sigma_nt))
        log_prior = np.log(np.gradient(errors_nt))
        if not self._is_search:  # earlier shots have picked the fringe
            log_prior += priors.carried(sensor, 0, 0, fringe / 8, 0).log_density(errors_nt)

        # A smooth field may bend as the readings do. A step explains them in its place.
        record = record._replace(times_s=record.times_s - fit.time_s)
        levels_nt = fit.field_nt + rate * record.times_s + errors_nt[:, None]
        times_s, fields_nt, variances_nt2 = (np.array(readings) - (*fit[:2], 0)).T
        degree = min(len(readings) - 1, 2)
        bend = np.polyfit(times_s, fields_nt - rate * times_s, degree, w=variances_nt2**-0.5)
        courses_nt = levels_nt[::4] + np.polyval(bend, record.times_s) - bend[-1]
        logs = np.full((1 + len(_HUM_FRINGES), len(_GRID)), -np.inf)
        logs[0] = _step_logs(sensor, record, levels_nt, log_prior)
        logs[1:, ::4] = _hum_logs(sensor, record, courses_nt, self._is_search) + log_prior[::4]

        hum = (1 - 2 * _NEW_HUM) * self._hum + _NEW_HUM / len(self._hum)
        prior = np.array([motion.CHANCE_OF_STEP / 4, 1 - hum.sum(), *hum])  # its grid is finer
        chances = softmax(logs + np.log(prior)[:, None])
        self._hum = chances[2:].sum(axis=1)
        tails = (abs(errors_nt) >= abs(errors_nt)[:, None]) @ chances.sum(axis=0)
        return max(sigma_nt, errors_nt[tails > _RISK].max() / motion.SURPRISE_SIGMAS) ** 2

    def add(self, record: Record, fields_nt: Array, *, is_search: bool) -> None:
        """Weigh one filter's residuals from these fields."""
        sensor, fringes, self._is_search = self._sensor, record.fringes(fields_nt), is_search
        mean, sines = sensor.mean_signal + fringes.real, np.sin(np.angle(fringes))
        sigmas = np.sqrt(record.repetitions * ramsey.shot_variance(sensor, mean)) + 1e-9
        misses = (record.counts - record.repetitions * mean) / sigmas
        by_phase = -record.repetitions * record.amplitudes * sines / sigmas
        by_field = by_phase * record.per_nt
        information = float(by_field @ by_field) + 1e-300
        misses = misses - by_field * (by_field @ misses) / information
        by_phase = by_phase - by_field * (by_field @ by_phase) / information
        self._offset += by_phase @ misses, by_phase @ by_phase
        # Only settings that carry the estimate, with counts enough to be Gaussian.
        used = (by_field**2 > 0.01 * (by_field**2).max()) & (sines**2 > 0.5) & (sigmas > 1.5)
        if (freedom := used.sum() / (1 + sensor.counts_photons) - 1) > 0:
            self._scatter += misses[used] @ misses[used], freedom


def _step_logs(sensor: SensorSettings, record: Record, levels_nt: Array, log_prior: Array) -> Array:
    """The log chance of the counts and of each level at time 0, if the field steps once."""
    mean = sensor.mean_signal + record.fringes(levels_nt).real
    sums = ramsey.log_likelihood_terms(sensor, mean, record.repetitions, record.counts).cumsum(1)
    before, after = sums[:, :-1] + log_prior[:, None], sums[:, -1:] - sums[:, :-1]
    gaps_s = np.maximum(np.diff(record.times_s), 1e-12)
    firsts, lasts = softmax(before, axis=0), softmax(after, axis=0)
    logs = before.max(0) + after.max(0) - np.log(firsts.max(0) * lasts.max(0))  # of their sums
    logs += np.log(gaps_s / gaps_s.sum() / len(levels_nt))  # so its size is about log-uniform
    is_past = np.clip(-record.times_s[:-1] / gaps_s, 0, 1)
    sides = is_past * lasts + (1 - is_past) * firsts
    return np.log(sides @ np.exp(logs - logs.max()) + 1e-300) + logs.max()


def _hum_logs(sensor: SensorSettings, record: Record, courses_nt: Array, is_timed: bool) -> Array:
    """The log chance of the counts for each amplitude of hum, and each course of the field."""
    swings_rad = np.outer(_HUM_FRINGES * fringe_nt(sensor), record.per_nt)[:, None, None]
    factors = j0(swings_rad)  # the mean over the hum's phases
    if is_timed:
        sines = np.sin(np.outer(MAINS_RAD_PER_S, record.times_s) + _HUM_PHASES_RAD)
        timed = np.exp(1j * swings_rad * sines.reshape(-1, 1, len(record.times_s)))
        spans_s = record.repetitions * (record.per_nt / sensor.gamma + sensor.overhead_s)
        factors = np.where(spans_s < _TIMED_S, timed, factors)
    mean = sensor.mean_signal + (factors * record.fringes(courses_nt)).real
    logs = ramsey.log_likelihood(sensor, mean, record.repetitions, record.counts)
    return np.logaddexp.reduce(logs, axis=1) - math.log(logs.shape[1])
