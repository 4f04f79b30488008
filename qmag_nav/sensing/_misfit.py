"""Whether a sensor's counts fit its model, and what that does to an estimate."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from qmag_nav.arrays import Array
from qmag_nav.sensing import ramsey
from qmag_nav.sensing.bounds import fringe_nt
from qmag_nav.sensing.motion import MOST_DISPERSION, surprising_misfit
from qmag_nav.sensing.ramsey import SensorSettings

_HUM_FRINGES = np.array([0.0, 0.2, 0.35, 0.55, 0.9])  # amplitudes, after none
_HUM_COSINES = np.cos(np.pi * (np.arange(8) + 0.5) / 8)
# In log odds. A step of the field looks like hum too, so no one filter can prove it.
_HUM_EVEN_ODDS, _HUM_TO_FOLLOW, _MOST_HUM_AT_ONCE = 4.0, 9.0, 3.9
_NEW_HUM_TO_WIDEN, _LASTING_HUM_TO_WIDEN = 5.0, 2.0
_LEAST_SETTINGS_FOR_HUM = 12  # fewer are all in quadrature, where hum does not show
LEAST_SETTINGS = 4  # fewer leave next to nothing to test once the field is fitted
_READINGS_THAT_SHOW_HUM = 4  # in their scatter, which the window's fit takes in
_GRID = np.sinh(np.linspace(-3, 3, 21)) / math.sinh(3) / 2  # in fringes, and dense at the peak
_GRID_WIDTHS = np.gradient(_GRID)
_SCATTER_MEMORY, _OFFSET_MEMORY = 0.8, 0.999  # kept from window to window
_OFFSET_SIGMAS = {False: 4.0, True: 2.0}  # for an offset to be believed, and to stay so


class Record(NamedTuple):
    """A filter's settings, with `angles_rad` on the fringe of its peak.

    `log_prior` is the filter's prior at distances from the peak in nT.
    """

    per_nt: Array
    angles_rad: Array
    amplitudes: Array
    repetitions: Array
    counts: Array
    is_paired: bool
    log_prior: Callable[[Array], Array]


class Misfit:
    """Watches for three faults: counts that scatter, a phase that is off at every tau, and
    fringes that fade at long tau, as in mains hum."""

    def __init__(self, sensor: SensorSettings) -> None:
        self._sensor, self._fringe_nt = sensor, fringe_nt(sensor)
        self._scatter = np.zeros(2)  # chi-squared, and its degrees of freedom
        self._offset = np.zeros(2)  # the score for a phase offset, and its information
        self._is_offset = False
        self.forget_hum()

    def forget_hum(self) -> None:
        self._hum_odds = np.zeros(len(_HUM_FRINGES) - 1)  # the most since any one moment
        self._lasting_hum_odds = np.zeros_like(self._hum_odds)  # since the first shot

    @property
    def hums(self) -> bool:
        return bool(self._hum_odds.max() > _HUM_TO_FOLLOW)

    def add(self, record: Record, *, is_locked: bool) -> None:
        if len(record.counts) >= _LEAST_SETTINGS_FOR_HUM:
            self._weigh_hum(record)
        if is_locked:
            self._weigh_residuals(record)

    def finish_window(self, variance_nt2: float, readings: int) -> tuple[float, bool]:
        """The variance to report, and whether the counts fit well enough for an answer."""
        (misfit, freedom), (score, information) = self._scatter, self._offset
        excess = misfit / freedom if freedom > 0.5 and misfit > surprising_misfit(freedom) else 1.0
        variance_nt2 *= excess
        self._is_offset = bool(score**2 > _OFFSET_SIGMAS[self._is_offset] ** 2 * information)
        if self._is_offset:
            variance_nt2 += (score / information / math.tau * self._fringe_nt) ** 2
        odds = self._hum_odds.max()
        may_hum = odds > _NEW_HUM_TO_WIDEN or self._lasting_hum_odds.max() > _LASTING_HUM_TO_WIDEN
        if may_hum and readings < _READINGS_THAT_SHOW_HUM:
            hum_nt = self._fringe_nt * _HUM_FRINGES[1 + self._hum_odds.argmax()]
            variance_nt2 += hum_nt**2 / 2 / (1 + math.exp(_HUM_EVEN_ODDS - odds))
        self._scatter *= _SCATTER_MEMORY
        self._offset *= _OFFSET_MEMORY
        return float(variance_nt2), excess < MOST_DISPERSION and not self.hums

    def _weigh_hum(self, record: Record) -> None:
        """Hum of unknown phase scales a fringe by a Bessel function of its swing."""
        per_fringe = (record.per_nt * self._fringe_nt).astype(np.float32)
        swings_rad = np.multiply.outer(np.outer(_HUM_FRINGES, per_fringe), _HUM_COSINES)
        sizes = record.amplitudes * np.cos(swings_rad, dtype=np.float32).mean(axis=2)
        cosines = np.cos(record.angles_rad + np.outer(_GRID, per_fringe), dtype=np.float32)
        mean = self._sensor.mean_signal + sizes[:, None, :] * cosines
        logs = ramsey.log_likelihood(self._sensor, mean, record.repetitions, record.counts)
        logs += np.log(_GRID_WIDTHS) + record.log_prior(_GRID * self._fringe_nt)
        logs = np.logaddexp.reduce(logs, axis=1)
        evidence = np.minimum(logs[1:] - logs[0], _MOST_HUM_AT_ONCE)
        self._hum_odds = np.clip(self._hum_odds + evidence, 0.0, 2 * _HUM_TO_FOLLOW)
        self._lasting_hum_odds += evidence

    def _weigh_residuals(self, record: Record) -> None:
        sensor, sines = self._sensor, np.sin(record.angles_rad)
        mean = sensor.mean_signal + record.amplitudes * np.cos(record.angles_rad)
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
        if (freedom := used.sum() / (1 + record.is_paired) - 1) > 0:
            self._scatter += misses[used] @ misses[used], freedom
