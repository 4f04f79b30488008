"""The null hypothesis, which every place on the map must beat: the vehicle is somewhere else.

It is the same error model on a blank map. A place earns belief only by predicting better, so a
stretch that anyone could extrapolate earns none, and nor does a sensor that its neighbours predict.
"""

import math

import numpy as np

from qmag_nav.arrays import Array
from qmag_nav.localization.inputs import VehicleTerms
from qmag_nav.localization.models import Leg, Waypoint
from qmag_nav.localization.tracking import constants
from qmag_nav.localization.tracking.blocks.bias import Bias
from qmag_nav.localization.tracking.blocks.map_error import MapError
from qmag_nav.localization.tracking.blocks.terms import TERMS, Priors, Terms
from qmag_nav.localization.tracking.measurements.channel import Channel
from qmag_nav.localization.tracking.model import Model
from qmag_nav.localization.tracking.sensors import contrasts
from qmag_nav.localization.tracking.state_space import StateSpace
from qmag_nav.localization.tracking.steps import Step, Trace
from qmag_nav.localization.tracking.terrain import Terrain

# Kinds of ground, from noise to a smooth swell: the length, and the white share of what is new.
_GROUNDS = np.array(
    [(0.7, 3), (0.7, 0.04), (1.5, 0.04), (4, 0.02), (4, 0.6), (15, 0.02), (15, 0.6), (40, 10)]
)
_ROUGH = 0.3  # resolutions over which sensors abreast share what is white along the path
_CHANGE = 0.01  # of the kind of ground, in each step
_EARTH_RANGE_NT = 40_000.0


class NullHypothesis:
    def __init__(self, model: Model) -> None:
        self._model = model
        self._lanes = [BlankMap(lane, model.terms) for lane in model.lanes]

    def terms(self) -> Priors:
        """What the readings have shown of the vehicle's own field, with no map."""
        return self._lanes[0].terms()

    def absorb(self, step: Step, leg: Leg) -> Array:
        """The log density of each trace, per nT, given those before it."""
        traces, lanes = step.traces, [self._lanes[one.lane] for one in step.traces]
        is_first = np.array([lane.is_blank for lane in lanes])
        terms = lanes[0].vehicle() if is_first[0] and not self._model.has_vector else None
        left = self._follow_neighbours(traces)
        for lane in self._lanes:
            lane.unread += leg.step_distance
        density = [lane.absorb(step, k, leg, left[..., k]) for k, lane in enumerate(lanes)]
        if is_first.any():
            return np.where(is_first, log_level_densities(self._model, step, terms), density)
        return np.array(density)

    def steer(self, step: Step) -> None:
        """Learn the compass's offset from a turn on the spot."""
        self._lanes[step.first.lane].steer(step.first)

    def _follow_neighbours(self, traces: tuple[Trace, ...]) -> Array:
        """Tell each lane what the earlier ones' changes mean for it, on each kind of ground.

        Gives the shares left of the ground's smooth and rough parts, and the squared weights
        of the other sensors; shaped (3, kinds, traces).
        """
        now_nt = {one.lane: one.linear[:, 0] for one in traces}
        lasts_nt = [self._lanes[lane].last_nt for lane in now_nt]
        for lane in now_nt:
            self._lanes[lane].last_nt = now_nt
        if len(traces) == 1:
            return np.multiply.outer([1, 1, 0], np.ones((len(_GROUNDS), 1)))
        terrain, places_m = self._model.terrain, contrasts.places_m(traces)
        (lengths, whites), alike = _GROUNDS.T[:, :, None, None], contrasts.are_alike(traces)
        smooth = alike * contrasts.correlation(places_m, _GROUNDS[:, 0] * terrain.resolution_m)
        rough = alike * contrasts.correlation(places_m, _ROUGH * terrain.resolution_m)
        own = contrasts.own_nt2(traces, terrain) / _new_nt2(terrain)[:, None]
        weights, _ = contrasts.whitened((1 + lengths**3) * smooth + whites * rough, own)
        for number, (lane, last_nt) in enumerate(zip(now_nt, lasts_nt, strict=True)):
            for weight, (other, read_nt) in zip(
                weights[:, number, :number].T, now_nt.items(), strict=False
            ):
                change_nt = read_nt - last_nt.get(other, read_nt)
                self._lanes[lane].followed_nt[:, : len(read_nt)] -= np.outer(weight, change_nt)
        lefts = [contrasts.left_of(one, weights) for one in (smooth, rough)]
        return np.array([*lefts, np.sum(weights**2, axis=-1) - 1])


class BlankMap:
    """One lane's. It has a Gaussian for each kind of ground, with each prior of the terms."""

    def __init__(self, channels: list[Channel], terms: Terms) -> None:
        self._terms = terms if len(channels) > 1 or not channels[0].own else Terms()
        self._channels = [
            Channel(terrain, Bias(bias.name, _EARTH_RANGE_NT, 0.0), MapError(error.name), axis)
            for terrain, bias, error, axis, _ in channels
        ]
        blocks = [block for one in self._channels for block in (one.bias, one.error)]
        self._space = StateSpace([*blocks, self._terms])
        kinds = self._space.prior(len(_GROUNDS), Waypoint(0, 0, 0, 0), is_fresh=1, log_size=0)
        kinds.set_total(0.0)
        self._kinds = self._terms.begin(kinds)
        self._grounds = np.arange(len(self._kinds)) % len(_GROUNDS)
        self.followed_nt = np.zeros((len(_GROUNDS), 3))  # by channel, what other lanes explain
        self.last_nt: dict[int, Array] = {}  # each lane's readings when this one last read
        self.unread = 0.0  # resolutions since then

    @property
    def is_blank(self) -> bool:
        return not self._kinds["age"][0]

    def vehicle(self) -> VehicleTerms:
        return self._terms.of(self._kinds)

    def terms(self) -> Priors:
        if not self._terms.count:
            return ()
        parts = map(self._kinds.take, np.arange(len(self._kinds)).reshape(-1, len(_GROUNDS)))
        return [(math.exp(one.log_total()), self._terms.of(one)) for one in parts]

    def absorb(self, step: Step, number: int, leg: Leg, left: Array) -> float:
        """The log density of one of the step's traces."""
        kinds, trace, is_first = self._kinds, step.traces[number], self.is_blank
        kinds["log_length"] = np.log(_GROUNDS[self._grounds, 0])
        leg, self.unread = leg._replace(step_distance=self.unread), 0.0
        self._space.predict(kinds, leg)
        self._channels[0].error.change_size(kinds)
        density = self._terms.update(kinds, step)
        for row, channel in enumerate(self._channels):
            if trace.is_new:
                channel.renew(kinds)
            density = density + self._update(row, trace, leg.step_distance, left[:, self._grounds])
        kinds["is_fresh"] = 0
        kinds.log_weight += 0 if is_first else density
        total = kinds.log_total()
        chances = np.exp(kinds.log_weight - total).reshape(-1, len(_GROUNDS))
        chances += _CHANGE * (chances.mean(axis=1, keepdims=True) - chances)
        kinds.log_weight[:] = np.log(chances.ravel() + 1e-30)
        return total

    def steer(self, trace: Trace) -> None:
        for row, channel in enumerate(self._channels[1:], 1):
            self._kinds.reweigh(channel.update_standing(self._kinds, *self._innovation(row, trace)))

    def _update(self, row: int, trace: Trace, distance: float, left: Array) -> Array:
        kinds, channel, (smooth, rough, mixed) = self._kinds, self._channels[row], left
        lengths, whites = _GROUNDS[self._grounds].T
        new_nt2, kinds["log_length"] = _new_nt2(channel.terrain)[self._grounds], np.log(lengths)
        error_nt2, white_nt2 = smooth * new_nt2 * (1 + lengths**3), rough * new_nt2 * whites
        white_nt2 += channel.mixed_nt2(mixed)
        noise = channel.noise(kinds, distance, error_nt2, white_nt2, smooth * new_nt2)
        return channel.update(
            kinds,
            *self._innovation(row, trace),
            trace.variance_nt2 * (1 + mixed),
            noise,
            distance,
            channel.is_fresh(kinds),
            least_rate=constants.NULL_LEARNING / len(self._channels),
        )

    def _innovation(self, row: int, trace: Trace) -> tuple[Array, dict[str, Array]]:
        """With no map there is no north, so the level field stays in the odom frame."""
        channel, (read_nt, *regressors) = self._channels[row], trace.linear[row]
        H, predicted_nt = channel.jacobian(), channel.offset_nt(self._kinds)
        if self._terms.count:
            H[TERMS] = np.array(regressors)
            predicted_nt += self._kinds.mean_of(TERMS) @ H[TERMS]
        read_nt -= channel.terrain.level_nt * (not row)
        return read_nt - self.followed_nt[self._grounds, row] - predicted_nt, H


def log_level_densities(model: Model, step: Step, terms: VehicleTerms | None = None) -> Array:
    """Of first readings. Each is like the nearest one before it, or else like the map's."""
    places_m, densities = contrasts.places_m(step.traces), []
    for number, trace in enumerate(step.traces):
        channels = model.lanes[trace.lane]
        alike = np.flatnonzero(contrasts.are_alike(step.traces)[number, :number])
        if not len(alike):
            densities.append(_like_the_map(channels, trace, terms))
            continue
        apart_m = np.linalg.norm(places_m[alike] - places_m[number], axis=1)
        other, density = step.traces[alike[apart_m.argmin()]], 1.0
        for row, (terrain, *_, own) in enumerate(channels):
            change_nt = terrain.typical_change_nt * apart_m.min() / terrain.resolution_m
            own_nt2 = own.first_nt2(trace.linear[row, 1:]) if own else 0
            spread_nt = math.sqrt(min(change_nt, terrain.spread_nt) ** 2 + own_nt2)
            apart_nt = trace.linear[row, 0] - other.linear[row, 0]
            density *= _like(apart_nt, spread_nt) + 0.1 / _EARTH_RANGE_NT
        densities.append(density)
    return np.log(densities)


def _new_nt2(terrain: Terrain) -> Array:
    """Of the smooth part in a step, for each kind of ground."""
    new_nt2 = constants.NULL_SURPRISE * terrain.typical_change_nt**2
    return (new_nt2 + constants.NULL_ERROR * terrain.typical_error_nt**2) / (1 + _GROUNDS[:, 1])


def _like_the_map(channels: list[Channel], trace: Trace, terms: VehicleTerms | None) -> float:
    """Or from anywhere on Earth."""
    terrain, *level = (channel.terrain for channel in channels)
    spread_nt = terrain.spread_nt + terrain.typical_error_nt
    if terms and len(row := trace.linear[0, 1:]):
        trace = trace.without(terms.mean)
        spread_nt = math.sqrt(spread_nt**2 + row @ terms.covariance @ row * (not level))
    apart_nt = trace.field_nt - terrain.level_nt - terrain.mean_nt
    density = _like(apart_nt, spread_nt) + 1 / _EARTH_RANGE_NT
    if level:  # it may point any way
        usual_nt = math.hypot(*(one.level_nt + one.mean_nt for one in level))
        spread_nt = sum(one.spread_nt + one.typical_error_nt for one in level) / 2
        ring_nt = math.tau * max(abs(trace.level_nt), spread_nt)
        density *= (
            _like(abs(trace.level_nt) - usual_nt, spread_nt) / ring_nt + _EARTH_RANGE_NT**-2 / 4
        )
    return density


def _like(value_nt: float, spread_nt: float) -> float:
    return 0.375 / spread_nt * (1 + (value_nt / spread_nt) ** 2 / 4) ** -2.5
