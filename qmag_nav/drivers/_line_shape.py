"""Measure a Ramsey sensor's hyperfine lines, and what its pulses add to tau and to the phase."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import least_squares

from qmag_nav.arrays import Array
from qmag_nav.drivers.base import RamseyDriver
from qmag_nav.errors import InputError
from qmag_nav.sensing.batches import ShotBatch, check_counts
from qmag_nav.sensing.ramsey import SensorSettings, shot_variance

# Times are in µs and frequencies in MHz here, which keeps the fits well scaled.
_SCAN_US = 0.06 + 0.07 * np.arange(24)
_SPLITTINGS_MHZ = (2.16, 1.515)  # ¹⁴N; ¹⁵N, whose two lines are a triplet with no middle
_ORDERS = np.array([-1.0, 0.0, 1.0])
_QUARTERS = np.array([0, 2, 1, 3]) * math.pi / 2
_LONGEST_BATCH_S = 0.25
_SCAN_SHARE = 0.45
_RUNGS, _RUNG_TAUS, _RUNG_SIGMA_RAD, _FADED = 8, 6, 0.42, 0.45
_CLEAR_MISFIT = 30.0  # what a line must explain, in chi-squared
_CLEAR_SIGMAS = 2.5
_LEAST_CHANGE_MHZ = 0.1
# The fitted numbers; the strengths of the lines follow.
_PHASE, _FREQUENCY, _FADE, _SPLITTING, _BEAT = range(5)


class NoLineError(InputError):
    """The scan shows no fringe."""


@dataclass(frozen=True)
class LineShape:
    """`extra_tau_s` is the precession beyond `sensor.tau_offset_s`. Its σ is infinite where nothing
    told it from the phase, which then holds both. `hyperfine_hz` is 0 for a single line."""

    frequency_hz: float
    hyperfine_hz: float
    hyperfine_sigma_hz: float
    shares: tuple[float, ...]
    extra_tau_s: float
    extra_tau_sigma_s: float
    phase_offset_rad: float
    phase_sigma_rad: float


class _Phasors(NamedTuple):
    times_us: Array
    values: Array
    sigma: float


class _Fit(NamedTuple):
    numbers: Array
    covariance: Array
    misfit: float

    @property
    def is_triplet(self) -> bool:
        return len(self.numbers) > 4


def least_budget_s(sensor: SensorSettings) -> float:
    return 8 * len(_SCAN_US) * len(_QUARTERS) * (sensor.overhead_s + 2e-6) / _SCAN_SHARE


def measure_line_shape(
    driver: RamseyDriver,
    sensor: SensorSettings,
    budget_s: float,
    *,
    range_hz: tuple[float, float] | None = None,
    move_line: Callable[[float], object] | None = None,
    progress: Callable[[float], object] = lambda share: None,
) -> LineShape:
    """`range_hz` is where the line's middle can be: by default, the sensor's range.

    In one field, a single line cannot tell an offset of tau from one of the phase. `move_line` is
    called once, with the line's frequency, to change the field or the drive. An offset that noise
    could explain is reported as the one in `sensor`.
    """
    if not least_budget_s(sensor) <= budget_s < math.inf:
        raise InputError(f"The budget must be at least {1.05 * least_budget_s(sensor):.2g} s.")
    per_nt = sensor.gyromagnetic_hz_per_nt
    range_hz = range_hz or (sensor.min_field_nt * per_nt, sensor.max_field_nt * per_nt)
    range_mhz = np.array(range_hz) / 1e6

    def phasors(times_us: Array, share: float) -> _Phasors:
        measured = _measure_phasors(driver, sensor, times_us, share * budget_s)
        progress(share)
        return measured

    share, rest = _SCAN_SHARE / (2 if move_line else 1), 1 - _SCAN_SHARE
    fits = [_fit_scan(phasors(_SCAN_US, share), range_mhz)]
    if fits[0].is_triplet:
        fits[0] = _climb(fits[0], lambda times_us: phasors(times_us, rest / _RUNGS))
    else:
        fits.append(_fit_scan(phasors(_SCAN_US, rest / (2 if move_line else 1)), range_mhz))
        share += rest / 2
    if move_line:
        move_line(1e6 * fits[0].numbers[_FREQUENCY])
        fits.append(_fit_scan(phasors(_SCAN_US, share), range_mhz))
    return _conclude(fits, sensor)


def _measure_phasors(
    driver: RamseyDriver, sensor: SensorSettings, times_us: Array, budget_s: float
) -> _Phasors:
    """The fringe as a complex number at each time of precession, from four phases."""
    steps = np.maximum(np.rint((times_us * 1e-6 - sensor.tau_offset_s) / sensor.tau_step_s), 1)
    tau_s = (steps * sensor.tau_step_s).repeat(len(_QUARTERS))
    shots = max(round(budget_s / (tau_s + sensor.overhead_s).sum()), 1)
    batches = min(math.ceil(budget_s / _LONGEST_BATCH_S), shots, 16)
    each, signals = round(shots / batches), np.zeros(len(tau_s))
    batch = ShotBatch(tau_s, np.tile(_QUARTERS, len(times_us)), np.full(len(tau_s), each))
    for _ in range(batches):
        result = driver.run(batch)
        check_counts(result, sensor.counts_photons)
        signals += result.counts / (each * batches)
    played, shots = result.batch, each * batches * len(_QUARTERS)
    values = 2 * (signals * np.exp(-1j * played.phase_rad)).reshape(-1, len(_QUARTERS)).mean(axis=1)
    variance = max(float(shot_variance(sensor, signals.mean())), 1 / shots)
    played_us = 1e6 * (played.tau_s[:: len(_QUARTERS)] + sensor.tau_offset_s)
    return _Phasors(played_us, values, math.sqrt(2 * variance / shots))


def _model(numbers: Array, times_us: Array) -> Array:
    angles = numbers[_PHASE] + math.tau * numbers[_FREQUENCY] * times_us
    carrier = np.exp(1j * angles - abs(numbers[_FADE]) * times_us**2)
    if len(numbers) == 4:
        return numbers[-1] * carrier
    beats = math.tau * numbers[_SPLITTING] * times_us + numbers[_BEAT]
    return carrier * (np.exp(1j * np.outer(beats, _ORDERS)) @ numbers[-3:])


def _refine(scan: _Phasors, start: list[Any]) -> _Fit:
    """Strengths are in units of the noise. Weak priors hold what a faint line leaves open."""
    weights = np.zeros(len(start))
    weights[_FADE], weights[3:-3] = 0.05, 1.0
    if len(start) > 4:
        weights[_SPLITTING] = 1 / 0.05

    def misses(numbers: Array) -> Array:
        miss = _model(numbers, scan.times_us) - scan.values / scan.sigma
        return np.concatenate([miss.real, miss.imag, weights * (numbers - start)])

    found = least_squares(misses, start, method="lm")
    return _Fit(found.x, np.linalg.pinv(found.jac.T @ found.jac), 2 * found.cost)


def _fit_scan(scan: _Phasors, range_mhz: Array) -> _Fit:
    """One line, or a triplet if that explains clearly more."""
    middle, reach = range_mhz.mean(), 0.55 * np.ptp(range_mhz)

    def spectrum(frequencies_mhz: Array) -> Array:
        turns = np.exp(-1j * math.tau * np.multiply.outer(frequencies_mhz, scan.times_us))
        return turns @ scan.values / (scan.sigma * len(scan.values))

    anywhere = middle + np.arange(-reach - 2.2, reach + 2.2, 0.02)
    peak = anywhere[np.abs(spectrum(anywhere)).argmax()]
    best = _refine(scan, [np.angle(spectrum(peak)), peak, 0.01, abs(spectrum(peak))])
    triplets, inside = [], middle + np.arange(-reach, reach, 0.02)
    for splitting in _SPLITTINGS_MHZ:
        lines = spectrum(inside[:, None] + splitting * _ORDERS)
        # Of two middles that explain the same lines, the likelier is the nearer.
        powers = len(scan.values) * (np.abs(lines) ** 2).sum(axis=1)
        index = (powers - 4 * ((inside - middle) / reach) ** 2).argmax()
        for beat in (0.0, 1.0):
            phase = np.angle(lines[index] @ np.exp(-1j * beat * _ORDERS))
            start = [phase, inside[index], 0.01, splitting, beat, *np.abs(lines[index])]
            triplets.append(_refine(scan, start))
    triplets = [fit for fit in triplets if fit.numbers[-3:].min() > -0.1 * fit.numbers[-3:].sum()]
    triplet = min(triplets, key=lambda fit: fit.misfit, default=best)
    best = triplet if triplet.misfit < best.misfit - _CLEAR_MISFIT else best
    if np.sum(np.abs(scan.values / scan.sigma) ** 2) - best.misfit < _CLEAR_MISFIT:
        raise NoLineError(
            "No Ramsey fringe shows at short tau; check the laser, the microwaves and "
            "sensor.readout, or give a longer budget."
        )
    numbers = best.numbers.copy()
    strengths = slice(-3 if best.is_triplet else -1, None)
    numbers[strengths] *= scan.sigma
    return best._replace(numbers=numbers)


def _climb(fit: _Fit, phasors: Callable[[Array], _Phasors]) -> _Fit:
    """Sharpen the splitting at ever longer tau, for as long as the fringe lasts.

    Only the shape of one beat is used at each, so the field may drift meanwhile.
    """
    numbers, covariance = fit.numbers.copy(), fit.covariance.copy()
    numbers[_FADE], longest_us = 0.0, 1e5
    shifts = np.linspace(-math.pi / 2, math.pi / 2, 629)
    for _ in range(_RUNGS):
        sigma_mhz = math.sqrt(covariance[_SPLITTING, _SPLITTING])
        time_us = min(_RUNG_SIGMA_RAD / (math.tau * sigma_mhz), longest_us)
        rung = phasors(time_us + np.arange(_RUNG_TAUS) / _RUNG_TAUS / numbers[_SPLITTING])
        beats = math.tau * numbers[_SPLITTING] * rung.times_us + numbers[_BEAT] + shifts[:, None]
        shapes = np.exp(1j * beats[..., None] * _ORDERS) @ numbers[-3:]
        shapes *= np.exp(1j * math.tau * numbers[_FREQUENCY] * rung.times_us)
        sizes = np.linalg.norm(shapes, axis=1)
        overlaps = np.abs(shapes.conj() @ rung.values) / sizes
        logs = (overlaps / rung.sigma) ** 2 / 2
        if overlaps.max() < _FADED * sizes.mean():
            longest_us = time_us / 2
        if logs.max() < _CLEAR_MISFIT / 2:
            continue
        chances = np.exp(logs - logs.max())
        shift = float(np.average(shifts, weights=chances))
        variance = float(np.average((shifts - shift) ** 2, weights=chances)) + 0.01**2
        row = np.zeros(len(numbers))
        row[_SPLITTING], row[_BEAT] = math.tau * rung.times_us.mean(), 1.0
        gain = covariance @ row / (row @ covariance @ row + variance)
        numbers[:-3] += (gain * shift)[:-3]
        covariance -= np.outer(gain, row @ covariance)
    return _Fit(numbers, covariance, fit.misfit)


def _conclude(fits: list[_Fit], sensor: SensorSettings) -> LineShape:
    """A scan's phase at no precession is the phase offset plus 2π · frequency · extra tau."""
    first = fits[0]
    per_us = np.array([math.tau * fit.numbers[_FREQUENCY] for fit in fits])
    phases = np.unwrap([fit.numbers[_PHASE] for fit in fits])
    weights = np.array([1 / fit.covariance[_PHASE, _PHASE] for fit in fits])
    levers = per_us - np.average(per_us, weights=weights)
    score = information = 0.0
    if np.ptp(per_us) > math.tau * _LEAST_CHANGE_MHZ:
        score, information = weights @ (levers * phases), weights @ levers**2
    for fit in fits:
        if fit.is_triplet:  # the beat, too, is ahead by the extra tau
            beat_per_us, variance = math.tau * fit.numbers[_SPLITTING], fit.covariance[_BEAT, _BEAT]
            score += beat_per_us * math.remainder(fit.numbers[_BEAT], math.tau) / variance
            information += beat_per_us**2 / variance
    extra_us = score / information if score**2 > _CLEAR_SIGMAS**2 * information else 0.0
    phase = math.remainder(np.average(phases - per_us * extra_us, weights=weights), math.tau)
    phase_sigma = float(weights.sum() ** -0.5)
    if abs(math.remainder(phase - sensor.phase_offset_rad, math.tau)) < _CLEAR_SIGMAS * phase_sigma:
        phase = sensor.phase_offset_rad
    hyperfine_hz, sigma_hz, strengths = 0.0, 0.0, np.array([0.0, 1.0, 0.0])
    if first.is_triplet:
        hyperfine_hz, strengths = 1e6 * first.numbers[_SPLITTING], np.maximum(first.numbers[-3:], 0)
        sigma_hz = 1e6 * math.sqrt(first.covariance[_SPLITTING, _SPLITTING])
    return LineShape(
        1e6 * float(first.numbers[_FREQUENCY]),
        float(hyperfine_hz),
        sigma_hz,
        tuple((strengths / strengths.sum()).tolist()),
        1e-6 * float(extra_us),
        1e-6 / math.sqrt(information) if information else math.inf,
        phase,
        phase_sigma,
    )
