"""A result beside its prediction: what it says of the lines, and of a lost fringe."""

import math
from typing import NamedTuple

import numpy as np

from qmag_nav.arrays import Array
from qmag_nav.sensing import ramsey
from qmag_nav.sensing._lock.kalman import Lines, Shots

# The fringe's curve errs alike for all of a line's settings, by a variance of about this times
# the fourth power of the prediction's σ in rad.
_CURVE_ERROR = 0.6
_SLIP_FRINGES = np.array([1.0, -1.0, 0.5, -0.5])  # at each, a shot in quadrature reads no error
_FADING_MEMORY = 0.9  # kept from window to window
_CLEAR_FADING_SIGMAS = 2.5  # the memory makes this 3.4 of the sum's own σ


class Outcomes(NamedTuple):
    """For each setting: `misses` = `slopes` · (the line's error in Hz) + noise of unit variance.

    `rivals` holds the log odds, against the prediction, that the line is off by each of
    `_SLIP_FRINGES`, and last that it is anywhere at all. `steepness` is 1 in quadrature, and 0 for
    a check. `depths` has two rows, whose sums' ratio is the fringe's size over the predicted one;
    the second's sum is that ratio's weight.
    """

    slopes: Array
    misses: Array
    rivals: Array
    steepness: Array
    depths: Array


def compare(
    lines: Lines,
    shots: Shots,
    counts: Array,
    values: Array,
    variances_hz2: Array,
    *,
    fringe_hz: float,
    dispersion: float,
) -> Outcomes:
    """`values` and `variances_hz2` are the predictions at the settings' times.

    `dispersion` is the counts' variance as a multiple of the shot noise.
    """
    sensor, batch = lines.sensor, shots.batch
    detunings_hz = lines.frequencies_hz(shots.line, values) - shots.drive_hz[:, None]
    phasors = lines.phasors(detunings_hz, batch.tau_s) * np.exp(1j * batch.phase_rad)
    per_hz = math.tau * (batch.tau_s + sensor.tau_offset_s)
    spreads_rad2 = per_hz**2 * variances_hz2
    shots_run = batch.repetitions.astype(float)
    if sensor.counts_photons and batch.is_paired:
        shots_run = ramsey.shots_at_usual_brightness(sensor, counts)
    sizes = shots_run * ramsey.amplitude(sensor, batch.tau_s)
    fringes = sizes * np.exp(-spreads_rad2 / 2) * phasors
    above_mean = counts - shots_run * sensor.mean_signal
    shots_run = np.maximum(shots_run, 1e-9)
    signals = sensor.mean_signal + fringes.real / shots_run
    noise = dispersion * shots_run * ramsey.shot_variance(sensor, signals)
    sharing = np.bincount(shots.line)[shots.line]
    sigmas = np.sqrt(noise + _CURVE_ERROR * sharing * (sizes * np.minimum(spreads_rad2, 2)) ** 2)

    # With the widest variance that a random phase can give, each ratio is a fair bet against it.
    widest = dispersion * shots_run * ramsey.shot_variance(sensor, sensor.mean_signal)
    widest += sizes**2 * (1.0 if sensor.counts_photons else (1 - 1 / np.maximum(shots_run, 1)) / 2)
    others = np.zeros((len(_SLIP_FRINGES) + 1, len(batch)))
    others[:-1] = (fringes * np.exp(1j * np.outer(_SLIP_FRINGES, per_hz * fringe_hz))).real
    rivals = ((above_mean - fringes.real) ** 2 - (above_mean - others) ** 2) / (2 * widest)
    return Outcomes(
        -fringes.imag * per_hz / sigmas,
        (above_mean - fringes.real) / sigmas,
        rivals,
        np.sin(np.angle(phasors)) ** 2,
        np.array([above_mean, fringes.real]) * (fringes.real / widest),
    )


class Fading:
    """Whether fringes are shallower than predicted: the settings flatter the sensor, or the field
    shakes faster than the filter follows."""

    def __init__(self) -> None:
        self._sums = np.zeros(2)

    def add(self, depths: Array) -> None:
        self._sums += depths.sum(axis=1)

    def finish_window(self) -> float:
        """The fringes' size as a share of the predicted one, or 1 unless it is clearly less."""
        seen, weight = self._sums
        self._sums *= _FADING_MEMORY
        if weight - seen <= _CLEAR_FADING_SIGMAS * math.sqrt(weight):
            return 1.0
        return max(seen / weight, 0.1)


class Suspicion:
    """For each way of losing the fringe, the most evidence for it since any one moment (CUSUM).

    The last is that every line is lost. `proof` is the evidence against each in the closing shots
    of a window.
    """

    def __init__(self, slips: Array) -> None:
        up, down = (slips > 0).astype(float), (slips < 0).astype(float)
        mirror = np.equal.outer(_SLIP_FRINGES, -_SLIP_FRINGES)
        kinds = len(_SLIP_FRINGES)
        members = np.zeros((kinds + 1, len(up), kinds + 1, up.shape[1]))
        members[:-1, :, :-1] = np.einsum("kr,sl->ksrl", np.eye(kinds), up)
        members[:-1, :, :-1] += np.einsum("kr,sl->ksrl", mirror, down)
        members[-1, :, -1] = up + down
        self._members = members.reshape(-1, *members.shape[2:])
        self.levels = np.zeros(len(self._members))
        self.proof = np.zeros(len(self._members))

    def add(self, line: Array, rivals: Array, is_closing: Array) -> None:
        evidence = np.einsum("wrn,rn->wn", self._members[:, :, line], rivals)
        sums = evidence.cumsum(axis=1)
        self.levels = sums[:, -1] - np.minimum(sums.min(axis=1), -self.levels)
        self.proof = self.proof - evidence @ is_closing

    def lines_of(self, ways: Array) -> Array:
        """The lines that the marked ways of being lost would move."""
        return np.flatnonzero(self._members[ways].any(axis=(0, 1)))
