"""Measure a Ramsey sensor's contrast and T2*, in a field that need not be known."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import i0e, softmax

from qmag_nav.arrays import Array
from qmag_nav.drivers.base import RamseyDriver
from qmag_nav.errors import InputError
from qmag_nav.sensing.batches import ShotBatch
from qmag_nav.sensing.ramsey import SensorSettings, revival_s

_SHORT_TAU_S = 1e-7
_T2_STARS_S = np.geomspace(1e-7, 0.1, 2000)
_TAUS_S = np.geomspace(1e-7, 0.1, 100)
_CYCLES = 4  # the four phases take turns, so that a drifting field or laser treats them alike
_PHASES_RAD = np.tile(np.arange(4) * math.pi / 2, _CYCLES)
_SHORT_BATCHES = 4
_SHORT_SHARE = 0.25
_DECAY_BATCHES = 24
_LEAST_CYCLES = 200
_FRINGE_SIGMAS = 4.0
_CLEAR_SIGMAS = 6.0


@dataclass(frozen=True)
class Fringe:
    """One batch's fringe, in counts a shot. `sigma` is the noise of each of its two quadratures."""

    precession_s: float
    mean: float
    amplitude: float
    sigma: float


@dataclass(frozen=True)
class SensorMeasurement:
    """`mean` and `amplitude` are the fringe's middle and its size before dephasing."""

    mean: float
    amplitude: float
    amplitude_sigma: float
    t2_star_s: float
    t2_star_sigma_s: float
    counts_photons: bool
    fringes: tuple[Fringe, ...]

    @property
    def contrast(self) -> float:
        """The share by which state 1 is dimmer than state 0."""
        return 2 * self.amplitude / (self.mean + self.amplitude)

    @property
    def contrast_sigma(self) -> float:
        return 2 * self.mean * self.amplitude_sigma / (self.mean + self.amplitude) ** 2

    def settings(self) -> dict[str, float]:
        """The values of `SensorSettings` that were measured."""
        bright, dark = self.mean + self.amplitude, self.mean - self.amplitude
        if self.counts_photons:
            readout = {"photons_per_shot": bright, "contrast": min(self.contrast, 1.0)}
        else:
            readout = {"fidelity_0": min(bright, 1.0), "fidelity_1": min(1 - dark, 1.0)}
        return {"t2_star_s": self.t2_star_s, **readout}


def measure_sensor(
    driver: RamseyDriver,
    sensor: SensorSettings,
    budget_s: float,
    progress: Callable[[float], object] = lambda share: None,
) -> SensorMeasurement:
    """Spend about `budget_s`: a quarter on the contrast, the rest near the T2* found so far.

    Of `sensor`, only the readout's kind, the timing and the hyperfine period are used.
    """
    least_s = _LEAST_CYCLES * len(_PHASES_RAD) * (sensor.overhead_s + _SHORT_TAU_S)
    if not least_s <= budget_s < math.inf:
        raise InputError(f"The budget must be at least {1.05 * least_s:.2g} s for this sensor.")
    fringes = []
    for _ in range(_SHORT_BATCHES):
        batch_s = _SHORT_SHARE * budget_s / _SHORT_BATCHES
        fringes.append(_measure_fringe(driver, sensor, _SHORT_TAU_S, batch_s))
        progress(batch_s / budget_s)
    mean = float(np.mean([fringe.mean for fringe in fringes]))
    noise = float(np.mean([fringe.sigma for fringe in fringes]))
    power = float(np.mean([fringe.amplitude**2 for fringe in fringes]))
    amplitude = math.sqrt(max(power - 2 * noise**2, 0.0))
    amplitude_sigma = noise / math.sqrt(_SHORT_BATCHES)
    if amplitude <= _FRINGE_SIGMAS * amplitude_sigma:
        raise InputError(
            f"No Ramsey fringe shows ({mean:.3g} counts a shot, amplitude {amplitude:.2g} ± "
            f"{amplitude_sigma:.2g}); check the laser, the microwaves and sensor.readout, or "
            "give a longer budget."
        )

    left_s = (1 - _SHORT_SHARE) * budget_s
    least_batch_s = left_s / _DECAY_BATCHES
    # The noise of a batch is sqrt(shot_noise × (tau + overhead) / its length).
    shot_noise = noise**2 * _SHORT_SHARE * budget_s / _SHORT_BATCHES / sensor.overhead_s
    while left_s > least_batch_s / 2:
        noise_s = shot_noise * (_TAUS_S + sensor.overhead_s)
        best = _most_telling_tau(fringes, amplitude, np.sqrt(noise_s / least_batch_s))
        # A fringe lost in its noise tells little, so a dim sensor gets fewer, longer batches.
        clear_s = noise_s[best] * (_CLEAR_SIGMAS / amplitude) ** 2
        batch_s = min(max(min(clear_s, 3 * least_batch_s), least_batch_s), left_s)
        fringes.append(_measure_fringe(driver, sensor, float(_TAUS_S[best]), batch_s))
        progress(batch_s / budget_s)
        left_s -= batch_s
    return _joint_fit(fringes, mean, amplitude, amplitude_sigma, sensor.counts_photons)


def _most_telling_tau(fringes: list[Fringe], amplitude: float, sigmas: Array) -> int:
    """The index of the tau whose outcome is least foreseeable, given its noise."""
    t2_stars_s = _T2_STARS_S[::4]
    chances = _posterior(fringes, np.array([amplitude]), t2_stars_s)[0]
    decay = np.exp(-(np.outer(_TAUS_S, 1 / t2_stars_s) ** 2))
    sizes = np.hypot(amplitude * decay / sigmas[:, None], 1.0)
    return int(np.argmax(sizes**2 @ chances - (sizes @ chances) ** 2))


def _measure_fringe(
    driver: RamseyDriver, sensor: SensorSettings, tau_s: float, batch_s: float
) -> Fringe:
    """Four phases a quarter turn apart give the fringe's size whatever the field."""
    if sensor.has_beats:
        tau_s = float(revival_s(sensor, tau_s + sensor.tau_offset_s)) - sensor.tau_offset_s
    tau_s = max(round(tau_s / sensor.tau_step_s), 1) * sensor.tau_step_s
    each = max(int(batch_s / (tau_s + sensor.overhead_s) / len(_PHASES_RAD)), 1)
    size = len(_PHASES_RAD)
    result = driver.run(ShotBatch(np.full(size, tau_s), _PHASES_RAD, np.full(size, each)))
    signals = result.counts / each
    if not sensor.counts_photons and signals.max() > 1:
        raise InputError("There are more counts than shots; set sensor.readout to photon-counts.")
    mean = float(signals.mean())
    amplitude = 2 * float(abs(np.mean(signals * np.exp(1j * result.batch.phase_rad))))
    variance = mean if sensor.counts_photons else mean * (1 - mean) - amplitude**2 / 4
    shots = each * size
    sigma = math.sqrt(2 * max(variance, 1 / shots) / shots)
    return Fringe(float(result.batch.tau_s.mean()) + sensor.tau_offset_s, mean, amplitude, sigma)


def _posterior(fringes: list[Fringe], amplitudes: Array, t2_stars_s: Array) -> Array:
    """On the grid amplitudes × T2*. With its phase unknown, a fringe's size is Rice-distributed."""
    log_chances = np.zeros((len(amplitudes), len(t2_stars_s)))
    for fringe in fringes:
        decay = np.exp(-((fringe.precession_s / t2_stars_s) ** 2))
        expected, seen = np.outer(amplitudes, decay) / fringe.sigma, fringe.amplitude / fringe.sigma
        log_chances += np.log(i0e(expected * seen)) - (expected - seen) ** 2 / 2
    return softmax(log_chances)


def _joint_fit(
    fringes: list[Fringe], mean: float, amplitude: float, sigma: float, counts_photons: bool
) -> SensorMeasurement:
    # If T2* is short, the first batches have already lost some of the amplitude.
    first_s = fringes[0].precession_s
    gain = 1.0
    for _ in range(3):
        chances = _posterior(fringes, np.array([gain * amplitude]), _T2_STARS_S)[0]
        gain = math.exp(min((first_s / _T2_STARS_S[np.argmax(chances)]) ** 2, 1.0))
    amplitudes = gain * np.linspace(max(amplitude - 5 * sigma, 0.0), amplitude + 5 * sigma, 41)
    chances = _posterior(fringes, amplitudes[::10], _T2_STARS_S).sum(axis=0)
    plausible = _T2_STARS_S[chances > 1e-6 * chances.max()]
    t2_stars_s = np.geomspace(plausible[0] / 1.02, plausible[-1] * 1.02, 300)
    chances = _posterior(fringes, amplitudes, t2_stars_s)
    log_t2_star, share = _mean_and_sigma(np.log(t2_stars_s), chances.sum(axis=0))
    t2_star_s = float(np.clip(math.exp(log_t2_star), _T2_STARS_S[0], _T2_STARS_S[-1]))
    return SensorMeasurement(
        mean,
        *_mean_and_sigma(amplitudes, chances.sum(axis=1)),
        t2_star_s,
        share * t2_star_s,
        counts_photons,
        tuple(fringes),
    )


def _mean_and_sigma(values: Array, chances: Array) -> tuple[float, float]:
    mean = float(values @ chances)
    return mean, math.sqrt((values - mean) ** 2 @ chances)


def decay_misfit(measurement: SensorMeasurement) -> float:
    """The mean squared miss of the Gaussian decay, in units of the noise: about 1 if it fits."""
    misses = []
    for fringe in measurement.fringes:
        decay = math.exp(-((fringe.precession_s / measurement.t2_star_s) ** 2))
        expected = math.hypot(measurement.amplitude * decay, fringe.sigma)
        misses.append(((fringe.amplitude - expected) / fringe.sigma) ** 2)
    return float(np.mean(misses))
