"""A particle filter over the field that draws no random numbers.

Particles stand on a lattice. Instead of being resampled, they split when the shots can tell their
neighbours apart, and are weighed again on the whole record, so a faint fringe keeps its true weight
for as long as it is kept. The weight of those dropped joins one hypothesis, "elsewhere", under
which every setting sees a random phase. It wins when the true fringe has been lost.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from qmag_nav.arrays import Array
from qmag_nav.sensing import ramsey
from qmag_nav.sensing._misfit import Record
from qmag_nav.sensing.batches import BatchResult
from qmag_nav.sensing.bounds import fringe_nt
from qmag_nav.sensing.priors import Prior
from qmag_nav.sensing.ramsey import SensorSettings

MOST_PARTICLES = 2**19
_FIRST_PARTICLES = 32
_SPACING_SIGMAS = 0.9  # a lattice this fine sums a Gaussian to 1 part in 1e10
_SPACING_RAD = 0.6
_NEGLIGIBLE_WEIGHT = 1e-11
_CORE_SIGMAS = 6.0
_MOST_TERMS = 2**20  # particles times settings, weighed at once


@dataclass(frozen=True)
class Peak:
    """The most likely fringe at `time_s`. `doubt` is the chance that the field is not on it."""

    time_s: float
    field_nt: float
    variance_nt2: float
    doubt: float


class ParticleFilter:
    """`fields_nt` are the particles at the prior's time, and `weights` add up to 1."""

    def __init__(self, sensor: SensorSettings, prior: Prior, *, capacity: int) -> None:
        self.sensor = sensor
        self.prior = prior
        self.capacity = capacity
        self._spacing_nt = (prior.high_nt - prior.low_nt) / _FIRST_PARTICLES
        self.fields_nt = prior.low_nt + self._spacing_nt * (np.arange(_FIRST_PARTICLES) + 0.5)
        self._centre_nt = (prior.low_nt + prior.high_nt) / 2
        # A column for each setting: phase per nT, phase, amplitude, repetitions, counts, time.
        self._record = np.empty((6, 0))
        self._is_paired = False
        self._most_information = prior.sigma_nt**-2
        self._log_density = prior.log_density(self.fields_nt)
        self._log_elsewhere = math.log(prior.elsewhere / (1 - prior.elsewhere))
        self._peak: Peak | None = None
        self._weigh()

    @property
    def is_carried(self) -> bool:
        return math.isfinite(self.prior.sigma_nt)

    @property
    def least_sigma_nt(self) -> float:
        """The σ if every shot had been in quadrature: a quick lower limit on the peak's."""
        return self._most_information**-0.5 if self._most_information else math.inf

    def update(self, result: BatchResult) -> bool:
        """Apply Bayes' rule. False, with nothing changed, if that needs too many particles."""
        self._is_paired = self.sensor.counts_photons and result.batch.is_paired
        columns = self._columns(result)
        per_nt, _, amplitudes, repetitions = columns[:4]
        mean_variance = float(ramsey.shot_variance(self.sensor, self.sensor.mean_signal))
        phase_information = repetitions * amplitudes**2 / mean_variance
        information = self._most_information + float(phase_information @ per_nt**2)
        per_spacing = max(math.sqrt(information) / _SPACING_SIGMAS, per_nt.max() / _SPACING_RAD)
        children = math.ceil(self._spacing_nt * per_spacing)
        if children * len(self.fields_nt) > MOST_PARTICLES:
            return False
        self._most_information = information
        self._record = np.concatenate([self._record, columns], axis=1)
        if children > 1:
            self._split(children)
        else:
            self._log_density += self._log_likelihood(self.fields_nt, columns)
        self._log_elsewhere += self._random_phase_log_likelihood(columns, phase_information.max())
        self._weigh()
        return True

    def peak(self) -> Peak:
        if self._peak is None:
            self._peak = self._find_peak()
        return self._peak

    def own_reading(self) -> tuple[float, float]:
        """Field and variance at the peak's time from these shots alone, on the peak's fringe.

        A carried prior only picks the fringe, so that the errors of readings are independent.
        """
        peak = self.peak()
        if not self.is_carried:
            return peak.field_nt, peak.variance_nt2
        scores, informations = self._scores(peak.field_nt - self.moved_nt(peak.time_s))
        variance_nt2 = 1 / max(float(informations.sum()), self.sensor.range_nt**-2)
        return peak.field_nt + float(scores.sum()) * variance_nt2, variance_nt2

    def record(self) -> Record:
        """All the settings so far."""
        per_nt, phases, amplitudes, repetitions, counts, times_s = self._record
        phases = phases - per_nt * self.prior.rate_nt_per_s * times_s
        return Record(per_nt, phases, amplitudes, repetitions, counts, self.prior.time_s + times_s)

    def moved_nt(self, time_s: float) -> float:
        """What to add to `fields_nt` to have the particles at `time_s`."""
        return self.prior.rate_nt_per_s * (time_s - self.prior.time_s)

    def _columns(self, result: BatchResult) -> Array:
        batch = result.batch
        times_s = (result.start_s - self.prior.time_s) + result.offsets_s(self.sensor.overhead_s)
        per_nt = ramsey.phase_per_nt(self.sensor, batch.tau_s)
        amplitudes, shifts_rad = ramsey.fringe(self.sensor, batch.tau_s)
        phases = batch.phase_rad + shifts_rad + per_nt * self.prior.rate_nt_per_s * times_s
        repetitions = batch.repetitions
        if self._is_paired:
            repetitions = ramsey.shots_at_usual_brightness(self.sensor, result.counts)
            pairs_s = (times_s[::2] + times_s[1::2]).repeat(2) / 2
            phases += per_nt * self.prior.rate_nt_per_s * (pairs_s - times_s)
        return np.array([per_nt, phases, amplitudes, repetitions, result.counts, times_s])

    def _log_likelihood(self, fields_nt: Array, columns: Array) -> Array:
        per_nt, phases, amplitudes, repetitions, counts, _ = columns
        pieces = math.ceil(len(fields_nt) * len(per_nt) / _MOST_TERMS)
        if pieces > 1 and len(fields_nt) > 1:
            parts = np.array_split(fields_nt, min(pieces + 1, len(fields_nt)))
            return np.concatenate([self._log_likelihood(part, columns) for part in parts])
        # Angles are small near the peak, so a float32 cosine, many times faster, loses nothing.
        at_centre = (phases + per_nt * self._centre_nt) % math.tau
        angles = per_nt[:, None] * (fields_nt - self._centre_nt) + at_centre[:, None]
        mean = self.sensor.mean_signal + amplitudes[:, None] * np.cos(angles, dtype=np.float32)
        return ramsey.log_likelihood(self.sensor, mean.T, repetitions, counts)

    def _random_phase_log_likelihood(self, columns: Array, phase_information: float) -> float:
        _, _, amplitudes, repetitions, counts, _ = columns
        cosines = _half_turn_cosines(min(8 + int(3 * math.sqrt(phase_information)), 4096))
        if self._is_paired:  # a pair shares one phase
            amplitudes = amplitudes * (-1) ** np.arange(len(counts))
        mean = self.sensor.mean_signal + cosines * amplitudes
        terms = ramsey.log_likelihood_terms(self.sensor, mean, repetitions, counts)
        if self._is_paired:
            terms = terms[:, ::2] + terms[:, 1::2]
        return float(np.logaddexp.reduce(terms).sum()) - terms.shape[1] * math.log(len(cosines))

    def _split(self, children: int) -> None:
        self._spacing_nt /= children
        offsets_nt = (np.arange(children) - (children - 1) / 2) * self._spacing_nt
        self.fields_nt = (self.fields_nt[:, None] + offsets_nt).ravel()
        self._log_density = self.prior.log_density(self.fields_nt)
        self._log_density += self._log_likelihood(self.fields_nt, self._record)

    def _weigh(self) -> None:
        """Normalise, and move the weight of the faintest particles to "elsewhere"."""
        best = self._log_density.argmax()
        self._centre_nt = float(self.fields_nt[best])
        log_unit = float(self._log_density[best]) + math.log(self._spacing_nt)
        weights = np.exp(self._log_density - self._log_density[best])
        least = _NEGLIGIBLE_WEIGHT
        if len(weights) > self.capacity:
            least = max(least, np.partition(weights, -self.capacity)[-self.capacity])
        keep = weights >= least
        if not keep.all():
            dropped = float(weights[~keep].sum())
            if dropped > 0:
                log_dropped = log_unit + math.log(dropped)
                self._log_elsewhere = float(np.logaddexp(self._log_elsewhere, log_dropped))
            self.fields_nt, self._log_density = self.fields_nt[keep], self._log_density[keep]
            weights = weights[keep]
        total = float(weights.sum())
        self.weights = weights / total
        log_odds = log_unit + math.log(total) - self._log_elsewhere
        self.elsewhere = 1 / (1 + math.exp(min(log_odds, 700)))
        self._peak = None

    def _scores(self, field_nt: float) -> tuple[Array, Array]:
        """For each setting, the slope of the log likelihood and the Fisher information."""
        per_nt, phases, amplitudes, repetitions, counts, _ = self._record
        angles = per_nt * field_nt + phases
        mean = self.sensor.mean_signal + amplitudes * np.cos(angles)
        slopes = -amplitudes * per_nt * np.sin(angles)
        gains = slopes / ramsey.shot_variance(self.sensor, mean)
        return gains * (counts - repetitions * mean), gains * slopes * repetitions

    def _find_peak(self) -> Peak:
        informations = self._scores(self._centre_nt)[1]
        total = float(informations.sum())
        # At the centre of the information in time, an error in the rate does not move the field.
        time_s = self.prior.time_s + (float(informations @ self._record[5]) / total if total else 0)
        width_nt = (total + self.prior.sigma_nt**-2 + self.sensor.range_nt**-2) ** -0.5
        offsets_nt = self.fields_nt - self._centre_nt
        reach_nt = max(_CORE_SIGMAS * width_nt, fringe_nt(self.sensor) / 4)
        weights = self.weights * (np.abs(offsets_nt) <= reach_nt)
        share = float(weights.sum())
        mean_nt = float(weights @ offsets_nt) / share
        variance_nt2 = float(weights @ (offsets_nt - mean_nt) ** 2) / share
        return Peak(
            time_s,
            self._centre_nt + mean_nt + self.moved_nt(time_s),
            max(variance_nt2, self._spacing_nt**2 / 12),
            max(1 - share * (1 - self.elsewhere), self.elsewhere),
        )


@lru_cache(maxsize=256)
def _half_turn_cosines(count: int) -> Array:
    return np.cos(np.pi * (np.arange(count)[:, None] + 0.5) / count)
