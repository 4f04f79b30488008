"""Least squares in which the noise is the Earth's own field, of a spectrum learnt on the way.

Along a path, geology and the daily variation are strong in slow changes and weak in fast ones.
A band-pass filter keeps them out, but also drops the turns, which say most about the heading
error. Here each frequency is instead weighted by the inverse of the power left unexplained there.
"""

from dataclasses import dataclass

import numpy as np
from scipy.fft import dct

from qmag_nav.arrays import Array

_ROUNDS = 12
_NEIGHBOURS = 6  # the least number of frequencies, on each side, that share a power
_NEIGHBOURHOOD = 0.15
_LEAST_POWER_NT2 = 1e-8
_MODEL_ERROR = 0.01  # at the manoeuvres' frequency, as a share of the reading's changes
_LEAST_MANOEUVRE_HZ = 0.2
_FOURTH_STEP_GAIN = 70  # on the power of white noise


@dataclass(frozen=True, eq=False)
class Solution:
    coefficients: Array
    covariance: Array


def even_stretches(table: Array, step_s: float, longest_gap_s: float, least: int) -> list[Array]:
    """Split rows at gaps in their time (column 0), and interpolate each stretch to even steps.

    Stretches of fewer than `least` rows are left out.
    """
    stretches = []
    for rows in np.split(table, np.flatnonzero(np.diff(table[:, 0]) > longest_gap_s) + 1):
        time_s = rows[:, 0]
        if (count := round((time_s[-1] - time_s[0]) / step_s) + 1) >= least:
            even_s = np.linspace(time_s[0], time_s[-1], count)
            stretches.append(np.column_stack([np.interp(even_s, time_s, one) for one in rows.T]))
    return stretches


def spectrum(stretches: list[Array], step_s: float, highest_hz: float) -> tuple[Array, Array]:
    """The rising frequencies of all stretches, and the cosine transform of each column's steps.

    Steps, not values, so that a stretch's level and its steep slow changes leak nowhere.
    """
    frequencies_hz, amplitudes = [], []
    for rows in stretches:
        hz = np.arange(len(rows) - 1) / (2 * (len(rows) - 1) * step_s)
        frequencies_hz.append(hz[hz <= highest_hz])
        amplitudes.append(dct(np.diff(rows, axis=0), norm="ortho", axis=0)[hz <= highest_hz])
    order = np.argsort(np.concatenate(frequencies_hz), kind="stable")
    return np.concatenate(frequencies_hz)[order], np.concatenate(amplitudes)[order]


def middle_hz(frequencies_hz: Array, power: Array) -> float:
    """The frequency below which half of the power lies."""
    total = np.cumsum(power)
    return float(frequencies_hz[np.searchsorted(total, total[-1] / 2)])


def _model_error(frequencies_hz: Array, target: Array) -> Array:
    """Errors of the rates and of the eddy model grow with frequency, and follow the motion.

    They do not average out as noise does, so a quiet band above the manoeuvres would be trusted
    far too much.
    """
    manoeuvre_hz = max(middle_hz(frequencies_hz, target**2), _LEAST_MANOEUVRE_HZ)
    return _MODEL_ERROR * np.sqrt(np.mean(target**2)) * (frequencies_hz / manoeuvre_hz) ** 2


def solve(stretches: list[Array], step_s: float, highest_hz: float, prior: Array) -> Solution:
    """Fit the last column of the stretches by the others, whose coefficients have 1σ `prior`.

    The first three columns are the vector sensor's.
    """
    frequencies_hz, amplitudes = spectrum(stretches, step_s, highest_hz)
    design, target = amplitudes[:, :-1] * prior, amplitudes[:, -1]
    index = np.arange(len(target))
    low = np.searchsorted(frequencies_hz, frequencies_hz * (1 - _NEIGHBOURHOOD))
    high = np.searchsorted(frequencies_hz, frequencies_hz * (1 + _NEIGHBOURHOOD), side="right")
    low = np.maximum(np.minimum(low, index - _NEIGHBOURS), 0)
    high = np.minimum(np.maximum(high, index + _NEIGHBOURS + 1), len(index))

    def local_mean(power: Array) -> Array:
        above = np.append(np.cumsum(power[::-1])[::-1], 0.0)  # the small ones first
        return (above[low] - above[high]) / (high - low)

    # Where the vector is mostly its own noise, a quiet reading would shrink the fit to nothing.
    roughness = np.concatenate([np.diff(rows[:, :3], 4, axis=0) for rows in stretches])
    vector_noise = (
        np.median(np.sum(roughness**2, axis=1)) / _FOURTH_STEP_GAIN if len(roughness) else 0.0
    )
    vector_noise *= (2 * np.sin(np.pi * frequencies_hz * step_s)) ** 2
    vector_power = local_mean(np.sum(amplitudes[:, :3] ** 2, axis=1))
    noise_share = vector_noise / np.maximum(vector_power, vector_noise + 1e-300)
    least_power = _model_error(frequencies_hz, target) ** 2 + np.mean(target**2) * noise_share**2
    unexplained = target**2 + least_power
    for _ in range(_ROUNDS):
        noise = np.sqrt(np.maximum(local_mean(unexplained), _LEAST_POWER_NT2))
        left, strengths, right = np.linalg.svd(
            np.vstack([design / noise[:, None], np.eye(len(prior))]), full_matrices=False
        )
        root = right.T / strengths
        scaled = root @ (left[: len(target)].T @ (target / noise))
        # With the fit's own doubt added, it cannot explain a band away and then trust it.
        unexplained = (target - design @ scaled) ** 2 + np.sum((design @ root) ** 2, axis=1)
        unexplained += least_power
    return Solution(scaled * prior, root @ root.T * np.outer(prior, prior))
