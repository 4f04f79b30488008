"""The scales that a map sets: the finest features that it shows, and how wrong it may be."""

import numpy as np

from qmag_nav.arrays import Array
from qmag_nav.localization._kernels import rasters as kernels  # type: ignore[attr-defined]
from qmag_nav.localization.tracking import constants

_MOST_LINES = 256
_MOST_LAG = 64
_STRIP = 64
_LEAST_ERROR_NT = 0.05


def resolution_cells(anomaly_nt: Array) -> float:
    """Cells over which the gradient loses half its correlation: the map's real resolution."""
    lags = [_half_correlation_lag(lines) for lines in (anomaly_nt, anomaly_nt.T)]
    lag = float(np.mean(lags))
    # A map that is smooth over many cells owes part of that to its sources, not to its survey.
    return max(1.0, min(lag, (constants.SMOOTH_CELLS * lag) ** 0.5))


def _half_correlation_lag(lines: Array) -> float:
    slope = np.diff(np.array(lines[:: len(lines) // _MOST_LINES + 1], dtype=np.float32), axis=1)
    known = np.isfinite(slope)
    if not known.any():
        return 1.0
    slope = np.where(known, slope - np.median(slope[known]), 0)
    # Levelled, so that a few strong anomalies do not speak for the whole map.
    sums = np.pad(slope**2, ((0, 0), (_MOST_LAG // 2 + 1, _MOST_LAG // 2 - 1)), "symmetric")
    sums = sums.cumsum(axis=1, dtype=float)
    slope /= np.sqrt((sums[:, _MOST_LAG:] - sums[:, :-_MOST_LAG]) / _MOST_LAG) + 1e-6
    power, previous = np.sum(slope**2) / known.sum(), 1.0
    most = min(_MOST_LAG, slope.shape[1] // 8)
    for lag in range(1, most + 1):
        pairs = np.count_nonzero(known[:, lag:] & known[:, :-lag])
        if not (pairs and power):
            return 1.0
        correlation = float(np.sum(slope[:, lag:] * slope[:, :-lag]) / pairs / power)
        if correlation < 0.5:
            return lag - (0.5 - correlation) / (previous - correlation)
        previous = correlation
    return max(1.0, float(most))


def error_variance_nt2(anomaly_nt: Array, resolution: float, uncertainty_nt: Array | None) -> Array:
    """The expected square of the map's error at each node, finite in the gaps too.

    A survey misses the detail between its lines, so a map is wrong by about as much as the finest
    detail that it does show. A stated uncertainty knows where the lines ran, but blurs the detail,
    so both count.
    """
    finest, change, around, typical = error_signs(anomaly_nt, resolution)
    for top in range(0, len(finest), _STRIP):  # fresh memory costs more than the sums
        rows = slice(top, top + _STRIP)
        band_nt = None if uncertainty_nt is None else uncertainty_nt[rows]
        finest[rows] = blended_nt2((finest[rows], change[rows], around[rows], typical), band_nt)
    return finest


def error_signs(anomaly_nt: Array, resolution: float) -> tuple[Array, Array, Array, Array]:
    """The finest detail, the change over a resolution, the detail around, and its median; in nT."""
    finest, change = detail_nt(anomaly_nt, 0.55 * resolution), np.empty_like(anomaly_nt)
    blurred(np.abs(finest, out=finest), resolution, out=finest)
    kernels.squared_slope(anomaly_nt, change)
    blurred(np.sqrt(change, out=change), resolution, out=change)
    change *= np.float32(resolution)
    typical = np.median(thinned(finest[np.isfinite(anomaly_nt)]))
    return finest, change, blurred(finest, 3 * resolution), typical


def blended_nt2(signs: tuple[Array, ...], uncertainty_nt: Array | None) -> Array:
    shares = (1, constants.SLOPE_SHARE, constants.NEARBY_SHARE, constants.TYPICAL_SHARE)
    variance = np.zeros_like(signs[0])
    for share, sign in zip(shares, signs, strict=True):
        variance += np.float32(constants.ERROR_PER_DETAIL * share) * sign**2
    if uncertainty_nt is not None:
        power = np.float32(constants.BAND_POWER)
        both = (uncertainty_nt**2) ** power * (variance + _LEAST_ERROR_NT**2) ** (1 - power)
        both = np.maximum(both, np.float32(constants.LEAST_BAND) * uncertainty_nt**2)
        variance = np.where(np.isfinite(both), both, variance)
    return variance + np.float32(_LEAST_ERROR_NT**2)


def detail_nt(anomaly_nt: Array, resolution: float) -> Array:
    """What is finer than about a resolution, and so most in doubt."""
    smooth = blurred(anomaly_nt, resolution)
    return np.subtract(anomaly_nt, smooth, out=smooth)


def typical_slope(anomaly_nt: Array) -> float:
    """The median size of the gradient, in nT a cell."""
    every = max(1, int((anomaly_nt.size / 200_000) ** 0.5))
    here = anomaly_nt[:-1:every, :-1:every]
    slope = np.hypot(anomaly_nt[1::every, :-1:every] - here, anomaly_nt[:-1:every, 1::every] - here)
    slope = slope[np.isfinite(slope)]
    return max(float(np.median(slope)) if len(slope) else 0.0, 1e-6)


def thinned(values: Array, most: int = 200_000) -> Array:
    """An even sample of a flat array, for statistics of large maps."""
    return values[:: len(values) // most + 1]


def blurred(values: Array, sigma_cells: float, out: Array | None = None) -> Array:
    """A Gaussian mean of the known values, or 0 where none is near."""
    weights = np.exp(-0.5 * (np.arange(int(2.5 * sigma_cells + 0.5) + 1) / sigma_cells) ** 2)
    out = np.empty_like(values) if out is None else out
    kernels.blur(values, np.array([weights / (2 * weights.sum() - 1)], np.float32), out)
    return out
