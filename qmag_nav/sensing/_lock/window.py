"""The quantities over a stretch of shots, from those shots alone.

The filter aims the shots and lends its rates, but not its values, so the errors of successive
stretches are independent.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from qmag_nav.arrays import Array
from qmag_nav.sensing._lock.kalman import MotionFilter, basis
from qmag_nav.sensing.motion import CHANCE_OF_STEP

STRETCH_S = 0.1  # a cubic follows any vehicle for this long
_STEP_SIGMAS = 10.0  # the likely size of a step, in σ of the stretch; larger ones are plain anyway


class Record(NamedTuple):
    """Working settings. `misses` = `slopes` · (truth − `values`) + noise of unit variance."""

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
    step_chance: float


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
    misses = record.misses + (record.slopes * (record.values - terms @ motion.state.T)).sum(axis=1)
    sigmas = _prior_sigmas(motion, sigma_s, 2 * sigma_s + abs(centre_s))
    rows = (record.slopes[:, :, None] * shapes[:, None, :] * sigmas).reshape(len(misses), -1)
    live, covariance = np.flatnonzero(sigmas), np.eye(sigmas.size)
    block = np.ix_(live, live)
    covariance[block] = np.linalg.inv(rows[:, live].T @ rows[:, live] + np.eye(len(live)))
    solution = covariance @ (rows.T @ misses)
    residuals = misses - rows @ solution
    misfit = float(residuals @ residuals)
    freedom = len(misses) / width - (len(covariance) - covariance.trace())

    places = np.array([0.0, -1.0, 1.0])
    at_places = _cubics(places)
    values = basis(centre_s + sigma_s * places)[:, :3] @ course
    values += at_places @ (solution.reshape(sigmas.shape) * sigmas)[:, :4].T
    blocks = (covariance * np.outer(sigmas, sigmas)).reshape(*sigmas.shape, *sigmas.shape)
    middle_covariance = np.einsum("i,aibj,j->ab", at_places[0], blocks[:, :4, :, :4], at_places[0])
    step_nt = _STEP_SIGMAS * math.sqrt(blocks[0, 0, 0, 0]) * motion.is_field
    by_step = (record.slopes * step_nt)[:, motion.is_field]
    step_chance, error2 = _weigh_step(by_step, rows[:, live], covariance[block], residuals)
    middle, mean = np.array([middle_covariance, blocks[:, 0, :, 0]]) + np.diag(error2 * step_nt**2)
    time_s = motion.time_s + centre_s
    return Stretch(time_s, values[0], values[1:], middle, mean, misfit, freedom, step_chance)


def _weigh_step(slopes: Array, rows: Array, covariance: Array, misses: Array) -> list[float]:
    """The chance that a fit's `misses` hold a step of unit prior, and the square error it adds."""
    scores = (slopes * misses[:, None]).cumsum(axis=0)
    crosses = (slopes[:, :, None] * rows[:, None, :]).cumsum(axis=0)
    informations = (slopes[:, :, None] * slopes[:, None, :]).cumsum(axis=0)
    informations += np.eye(slopes.shape[1]) - crosses @ covariance @ crosses.transpose(0, 2, 1)
    steps = np.linalg.solve(informations, scores[..., None])[..., 0]
    logs = ((scores * steps).sum(axis=1) - np.linalg.slogdet(informations)[1]) / 2
    chances = softmax(np.append(logs + math.log(CHANCE_OF_STEP / len(logs)), 0.0))[:-1]
    shares = 0.5 - abs(np.linspace(-0.5, 0.5, len(logs)))  # of the mean, on the step's shorter side
    return [float(chances.sum()), float(chances @ ((steps**2).sum(axis=1) * shares**2))]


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
