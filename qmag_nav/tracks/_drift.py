"""Whether odometry has GNSS in it: its error then does not grow, as any dead reckoning's does."""

import math

import numpy as np

from qmag_nav.arrays import Array
from qmag_nav.geo.frames import MapFrame, offset_m

_STRETCHES = 16
_LEAST_GROWTH = 2.0  # over a stretch eight times as long; even a random walk has 2.8
# Where the fixes' noise could hide a drift as large as these, nothing is evident.
_HIDDEN_MPS, _HIDDEN_SHARE = 0.1, 0.003
_TOO_GOOD = 0.1  # of those, whatever the growth: a receiver's velocity sums to a random walk


def tied_within_m(path: Array) -> float:
    """Its rms error over half the journey, if that shows no drift; else NaN.

    The rows of `path` are the time, the true latitude and longitude, and the odometry's x and y.
    """
    time_s, latitude, longitude, x_m, y_m = path[np.isfinite(path).all(axis=1)].T
    if len(time_s) < 2 * _STRETCHES:
        return math.nan
    steps_m = offset_m(latitude[:-1], longitude[:-1], latitude[1:], longitude[1:])
    summed_m = np.cumsum(np.insert(steps_m, 0, 0, axis=1), axis=1)
    planar_m = MapFrame(latitude[0], longitude[0]).to_map(latitude, longitude)
    long, short = len(time_s) // 2, len(time_s) // _STRETCHES
    for true_m in (east_m + 1j * north_m for east_m, north_m in (summed_m, planar_m)):
        long_m, short_m = (_change(x_m + 1j * y_m - true_m, lag) for lag in (long, short))
        most_m = min(_HIDDEN_MPS * _change(time_s, long), _HIDDEN_SHARE * _change(true_m, long))
        if long_m < min(most_m, max(_LEAST_GROWTH * short_m, _TOO_GOOD * most_m)):
            return long_m
    return math.nan


def _change(values: Array, lag: int) -> float:
    return math.sqrt(np.mean(np.abs(values[lag:] - values[:-lag]) ** 2))
