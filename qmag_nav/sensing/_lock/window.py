"""The quantities over a stretch of shots, from those shots alone.

The filter aims the shots and lends its rates, but not its values, so the errors of successive
stretches are independent.
"""

import math
from typing import NamedTuple

import numpy as np

from qmag_nav.arrays import Array
from qmag_nav.sensing._lock.kalman import MotionFilter, basis

STRETCH_S = 0.1  # a cubic follows any vehicle for this long


class Record(NamedTuple):
    """Working settings. `misses` = `slopes` · (truth − `values`) + noise of unit variance.

    `values` leave out the hum, which the shots' aim has already cancelled.
    """

    times_s: Array
    slopes: Array
    misses: Array
    values: Array


class Stretch(NamedTuple):
    """`middle` holds the quantities at `time_s`, and `ends` at two times either side of it.

    The mean of anything smooth over `ends` is its mean over the stretch, which is known better
    than its value at the middle: `mean_covariance` against `middle_covariance`.
    """

    time_s: float
    middle: Array
    ends: Array
    middle_covariance: Array
    mean_covariance: Array
    misfit: float
    freedom: float


def fit_stretch(record: Record, motion: MotionFilter, width: int) -> Stretch:
    """Fit a cubic and what is left of the hum. `width` settings share one degree of freedom."""
    weights = (record.slopes**2).sum(axis=1) + 1e-300
    weights = weights / weights.sum()
    offsets_s = record.times_s - motion.time_s
    centre_s = float(weights @ offsets_s)
    sigma_s = max(math.sqrt(weights @ (offsets_s - centre_s) ** 2), 1e-6)
    terms = basis(offsets_s)
    shapes = np.hstack([_cubics((offsets_s - centre_s) / sigma_s), terms[:, 3:]])
    course = motion.state[:, :3].T
    misses = record.misses + (record.slopes * (record.values - terms[:, :3] @ course)).sum(axis=1)
    sigmas = _prior_sigmas(motion, sigma_s, 2 * sigma_s + abs(centre_s))
    rows = (record.slopes[:, :, None] * shapes[:, None, :] * sigmas).reshape(len(misses), -1)
    live, covariance = np.flatnonzero(sigmas), np.eye(sigmas.size)
    block = np.ix_(live, live)
    covariance[block] = np.linalg.inv(rows[:, live].T @ rows[:, live] + np.eye(len(live)))
    solution = covariance @ (rows.T @ misses)
    misfit = float(np.sum((misses - rows @ solution) ** 2))
    freedom = len(misses) / width - (len(covariance) - covariance.trace())

    places = np.array([0.0, -1.0, 1.0])
    at_places = _cubics(places)
    values = basis(centre_s + sigma_s * places)[:, :3] @ course
    values += at_places @ (solution.reshape(sigmas.shape) * sigmas)[:, :4].T
    blocks = (covariance * np.outer(sigmas, sigmas)).reshape(*sigmas.shape, *sigmas.shape)
    middle_covariance = np.einsum("i,aibj,j->ab", at_places[0], blocks[:, :4, :, :4], at_places[0])
    time_s = motion.time_s + centre_s
    return Stretch(
        time_s, values[0], values[1:], middle_covariance, blocks[:, 0, :, 0], misfit, freedom
    )


def _cubics(places: Array) -> Array:
    """Four shapes, of which only the first adds to the mean over places -1 and 1."""
    return np.column_stack([np.ones(len(places)), places, places**2 - 1, places**3 - 1.8 * places])


def _prior_sigmas(motion: MotionFilter, sigma_s: float, age_s: float) -> Array:
    """How far each shape may differ from the filter's present course, `age_s` ago."""
    variances, jerk = motion.variances, motion.jerk
    acceleration = variances[:, 2] + jerk * age_s
    rate = variances[:, 1] + acceleration * age_s**2
    level = 1e4 * (variances[:, 0] + rate * age_s**2)  # as good as unknown
    shapes = [level, 4 * rate * sigma_s**2, acceleration * sigma_s**4, jerk * sigma_s**5]
    return np.sqrt(np.column_stack([*shapes, 2 * variances[:, 3:]]))
