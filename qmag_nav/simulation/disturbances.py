"""What makes the true field differ from the map: the map's own error, and variation in time."""

import math

import numpy as np
from scipy import ndimage

from qmag_nav.arrays import Array

_DAY_S = 86400.0
_ERROR_PER_STEP = 0.4
ERROR_WIDTH_CELLS = 1.5
_PATCH_WIDTH_CELLS = 3.0
_PATCH_LOG_SIGMA = 0.55  # with the roughness, a kurtosis near 10
_WAVES = 12


def map_error_nt(anomaly_nt: Array, rms_nt: float, rng: np.random.Generator) -> Array:
    """An error at each node: correlated, heavy-tailed, and larger where the field is rough.

    A NaN `rms_nt` takes the size from the map's steps between nodes.
    """
    return np.multiply(*map_error_parts(anomaly_nt, rms_nt, rng))


def map_error_parts(
    anomaly_nt: Array, rms_nt: float, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Its size in nT at each node, and the smooth Gaussian noise that multiplies that."""
    known = np.isfinite(anomaly_nt)
    steps_nt2 = sum(np.square(step) for step in np.gradient(anomaly_nt.astype(float))) / 2
    mean_nt2 = float(np.nanmean(steps_nt2))
    if math.isnan(rms_nt):
        rms_nt = _ERROR_PER_STEP * math.sqrt(mean_nt2)
    local_nt2 = ndimage.gaussian_filter(np.nan_to_num(steps_nt2, nan=mean_nt2), _PATCH_WIDTH_CELLS)
    roughness = np.sqrt(local_nt2 + 0.05 * mean_nt2) if mean_nt2 else 1.0
    patches = np.exp(_PATCH_LOG_SIGMA * _smooth_noise(known.shape, _PATCH_WIDTH_CELLS, rng))
    size, noise = roughness * patches, _smooth_noise(known.shape, ERROR_WIDTH_CELLS, rng)
    return size * rms_nt / math.sqrt(np.mean((size * noise)[known] ** 2)), noise


def _smooth_noise(shape: tuple[int, ...], width_cells: float, rng: np.random.Generator) -> Array:
    noise = ndimage.gaussian_filter(rng.standard_normal(shape), width_cells, mode="wrap")
    return noise / math.sqrt(np.mean(noise**2))


class Variation:
    """A dip about local noon, small pulsations, and a storm's swings of minutes to an hour."""

    def __init__(
        self,
        daily_nt: float,
        storm_nt: float,
        longitude: float,
        start_s: float,
        rng: np.random.Generator,
    ) -> None:
        self._daily_nt, self._start_s = daily_nt, start_s
        self._noon_s = _DAY_S * (0.5 - longitude / 360)
        periods_s = np.geomspace(90, 3600, _WAVES) * rng.uniform(0.85, 1.15, _WAVES)
        self._rates, self._phases = math.tau / periods_s, rng.uniform(0, math.tau, _WAVES)
        self._sizes_nt = np.sqrt(periods_s)
        hour_nt = self._swings_nt(np.arange(0.0, 3600, 5))
        self._sizes_nt *= (storm_nt + 0.1 * daily_nt) / np.ptp(hour_nt)

    def at(self, time_s: Array) -> Array:
        """In nT, with a mean near 0 over a day."""
        dip = np.exp(3 * (np.cos(math.tau * (time_s - self._noon_s) / _DAY_S) - 1))
        return self._daily_nt * (0.243 - dip) + self._swings_nt(time_s - self._start_s)

    def _swings_nt(self, elapsed_s: Array) -> Array:
        return np.sin(np.multiply.outer(elapsed_s, self._rates) + self._phases) @ self._sizes_nt
