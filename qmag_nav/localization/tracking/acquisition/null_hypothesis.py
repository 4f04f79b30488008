"""The null hypothesis, which every place on the map must beat: the vehicle is somewhere else.

It is the same error model on a blank map. A place earns belief only by predicting better, so a
stretch that anyone could extrapolate earns none.
"""

import math

import numpy as np

from qmag_nav.arrays import Array
from qmag_nav.localization.inputs import VehicleTerms
from qmag_nav.localization.models import Leg, Waypoint
from qmag_nav.localization.tracking import constants
from qmag_nav.localization.tracking.blocks import map_error
from qmag_nav.localization.tracking.blocks.bias import Bias
from qmag_nav.localization.tracking.blocks.terms import TERMS, Priors
from qmag_nav.localization.tracking.measurements.field import Channel, update_standing
from qmag_nav.localization.tracking.model import Model
from qmag_nav.localization.tracking.state_space import StateSpace
from qmag_nav.localization.tracking.steps import Step

# Kinds of ground, from noise to a smooth swell: the length, and the white share of what is new.
_GROUNDS = np.array(
    [(0.7, 3), (0.7, 0.04), (1.5, 0.04), (4, 0.02), (4, 0.6), (15, 0.02), (15, 0.6), (40, 10)]
)
_CHANGE = 0.01  # of the kind of ground, in each step
_EARTH_RANGE_NT = 40_000.0


class NullHypothesis:
    """It has a Gaussian for each kind of ground, with each prior of the vehicle's terms."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self._channels = [
            one._replace(bias=Bias(one.bias.name, _EARTH_RANGE_NT, 0.0)) for one in model.channels
        ]
        blocks = [block for one in self._channels for block in (one.bias, one.error)]
        self._space = StateSpace([*blocks, model.terms])
        kinds = self._space.prior(len(_GROUNDS), Waypoint(0, 0, 0, 0), is_fresh=1, log_size=0)
        kinds.set_total(0.0)
        self._kinds = model.terms.begin(kinds)
        self._lengths, self._whites = np.resize(_GROUNDS, (len(self._kinds), 2)).T

    def terms(self) -> Priors:
        """What the readings have shown of the vehicle's own field, with no map."""
        if not self._model.terms.count:
            return ()
        rows = np.arange(len(self._kinds)).reshape(-1, len(_GROUNDS))
        parts = map(self._kinds.take, rows)
        return [(math.exp(one.log_total()), self._model.terms.of(one)) for one in parts]

    def absorb(self, step: Step, leg: Leg) -> float:
        """The log density of the step's field, per nT."""
        kinds, is_first = self._kinds, not self._kinds["age"][0]
        terms = self._model.terms.of(kinds) if is_first and not self._model.has_vector else None
        kinds["log_length"] = np.log(self._lengths)
        self._space.predict(kinds, leg)
        map_error.change_size(kinds)
        density = self._model.terms.update(kinds, step)
        for number, channel in enumerate(self._channels):
            density = density + self._update(number, channel, step, leg.step_distance)
        kinds["is_fresh"] = 0
        if is_first:
            return log_level_density(self._model, step, terms)
        kinds.log_weight += density
        total = kinds.log_total()
        shares = np.exp(kinds.log_weight - total).reshape(-1, len(_GROUNDS))
        shares += _CHANGE * (shares.mean(axis=1, keepdims=True) - shares)
        kinds.log_weight[:] = np.log(shares.ravel() + 1e-30)
        return total

    def steer(self, step: Step) -> None:
        """Learn the compass's offset from a turn on the spot."""
        for number, channel in enumerate(self._channels[1:], 1):
            innovation, H = self._innovation(number, channel, step)
            self._kinds.reweigh(update_standing(self._kinds, channel, innovation, H))

    def _update(self, number: int, channel: Channel, step: Step, distance: float) -> Array:
        kinds, terrain = self._kinds, channel.terrain
        new_nt2 = constants.NULL_SURPRISE * terrain.typical_change_nt**2
        new_nt2 = (new_nt2 + constants.NULL_ERROR * terrain.typical_error_nt**2) / (
            1 + self._whites
        )
        kinds["log_length"] = np.log(self._lengths)
        error_nt2 = new_nt2 * (1 + self._lengths**3)
        noise = channel.noise(kinds, distance, error_nt2, new_nt2 * self._whites, new_nt2)
        innovation, H = self._innovation(number, channel, step)
        rate = constants.NULL_LEARNING / len(self._channels)
        return channel.update(
            kinds, innovation, H, step.variance_nt2, noise, distance, least_rate=rate
        )

    def _innovation(
        self, number: int, channel: Channel, step: Step
    ) -> tuple[Array, dict[str, Array]]:
        """With no map there is no north, so the level field stays in the odom frame."""
        H, predicted_nt = channel.jacobian(), channel.offset_nt(self._kinds)
        if self._model.terms.count:
            H[TERMS] = step.regressors[number]
            predicted_nt += self._kinds.mean_of(TERMS) @ H[TERMS]
        read_nt = step.field_nt - channel.terrain.level_nt
        return ((step.level_nt / channel.axis).real if channel.axis else read_nt) - predicted_nt, H


def log_level_density(model: Model, step: Step, terms: VehicleTerms | None = None) -> float:
    """The log density of a first reading: one like the map's, or from anywhere on Earth."""

    def like(value_nt: float, spread_nt: float) -> float:
        return 0.375 / spread_nt * (1 + (value_nt / spread_nt) ** 2 / 4) ** -2.5

    terrain, *level = (channel.terrain for channel in model.channels)
    spread_nt = terrain.spread_nt + terrain.typical_error_nt
    if terms and len(terms.mean):
        step, row = step.without(terms.mean), step.regressors[0]
        spread_nt = math.sqrt(spread_nt**2 + row @ terms.covariance @ row * (not level))
    apart_nt = step.field_nt - terrain.level_nt - terrain.mean_nt
    density = like(apart_nt, spread_nt) + 1 / _EARTH_RANGE_NT
    if level:  # it may point any way
        usual_nt = math.hypot(*(one.level_nt + one.mean_nt for one in level))
        spread_nt = sum(one.spread_nt + one.typical_error_nt for one in level) / 2
        ring_nt = math.tau * max(abs(step.level_nt), spread_nt)
        density *= (
            like(abs(step.level_nt) - usual_nt, spread_nt) / ring_nt + _EARTH_RANGE_NT**-2 / 4
        )
    return math.log(density)
