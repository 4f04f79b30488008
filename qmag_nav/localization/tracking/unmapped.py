"""The rival of every place on the map: that the vehicle is somewhere else.

It is the same error model on a blank map. A place earns belief only by predicting better, so a
stretch that anyone could extrapolate earns none.
"""

import math

import numpy as np

from qmag_nav.localization.tracking import constants, residual
from qmag_nav.localization.tracking.hypotheses import BIAS, ERROR, STATES, Hypotheses
from qmag_nav.localization.tracking.steps import Step
from qmag_nav.localization.tracking.terrain import Terrain

# Kinds of ground, from noise to a smooth swell: the length, and the white share of what is new.
_LENGTHS, _WHITES = np.array(
    [(0.7, 3), (0.7, 0.04), (1.5, 0.04), (4, 0.02), (4, 0.6), (15, 0.02), (15, 0.6), (40, 10)]
).T
_CHANGE = 0.01  # of the kind of ground, in each step
_EARTH_RANGE_NT = 40_000.0
_SLOPE = np.zeros((len(_LENGTHS), STATES))
_SLOPE[:, [BIAS, ERROR]] = 1
_ALL = np.ones(len(_LENGTHS), bool)


class Unmapped:
    def __init__(self, terrain: Terrain) -> None:
        self._terrain = terrain
        surprise_nt2 = constants.RIVAL_SURPRISE * terrain.typical_change_nt**2
        self._new_nt2 = max(surprise_nt2, terrain.typical_error_nt**2 / 10) / (1 + _WHITES)
        self._kinds = Hypotheses.zeros(len(_LENGTHS))
        residual.begin(self._kinds, 0.0)
        self._kinds.covariance[:, BIAS, BIAS] = _EARTH_RANGE_NT**2
        self._shares = np.full(len(_LENGTHS), 1 / len(_LENGTHS))

    def absorb(self, step: Step, distance: float) -> float:
        """The log density of the step's field, per nT, after a distance in resolutions."""
        kinds, is_first = self._kinds, not self._kinds.age[0]
        new_nt2 = self._new_nt2
        kinds.log_length = np.log(_LENGTHS)
        noise = residual.carry(
            kinds,
            distance,
            new_nt2 * (1 + _LENGTHS**3),
            new_nt2 * _WHITES,
            new_nt2 * constants.LEVELLING_SHARE * distance,
        )
        miss_nt = step.field_nt - self._terrain.level_nt - (kinds.mean * _SLOPE).sum(axis=1)
        density = residual.correct(
            kinds, _SLOPE, miss_nt, noise, step.variance_nt2, _ALL, constants.RIVAL_LEARNING
        )
        if is_first:
            return log_level_density(self._terrain, step.field_nt)
        joint = self._shares * np.exp(density - density.max())
        self._shares = (1 - _CHANGE) * joint / joint.sum() + _CHANGE / len(joint)
        return float(density.max() + math.log(joint.sum()))


def log_level_density(terrain: Terrain, field_nt: float) -> float:
    """The log density of a first reading: one like the map's, or from anywhere on Earth."""
    spread_nt = terrain.spread_nt + terrain.typical_error_nt
    squared = ((field_nt - terrain.level_nt - terrain.mean_nt) / spread_nt) ** 2
    return math.log(0.375 / spread_nt * (1 + squared / 4) ** -2.5 + 1 / _EARTH_RANGE_NT)
