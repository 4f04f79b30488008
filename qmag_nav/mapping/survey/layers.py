"""The field in one window, as a Gaussian process of two layers of random sources.

Sources spread over a plane give the covariance 1 / sqrt(r² + (d₁ + d₂)²) between points r apart
and d₁ and d₂ above it. That is harmonic in each point, so it ties readings at differing heights
together: equivalent sources, with infinitely many sources and a variance for each prediction.
Two things bend it towards real geology: each layer is stretched along a strike, and the shallow
one is stronger where the readings are rough. The parameters maximise the marginal likelihood.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import linalg

from qmag_nav.arrays import Array
from qmag_nav.mapping.survey.points import Points

# Lengths are in fifths of the window's radius, and fields in the spread of its readings. For each
# layer: log variance, log of twice the depth, and two terms of stretch. Then the log variances of
# the noise and of a line's offset.
_PRIOR = np.array([-2, math.log(0.8), 0, 0, 0, math.log(6), 0, 0, -6, -5])
_PRIOR_SIGMA = np.array([2.5, 0.7, 0.6, 0.6, 2.5, 0.7, 0.6, 0.6, 2.5, 2.5])
_STRETCH_DIFFERENCE = 0.3  # 1σ between the layers, whose strikes tend to agree
_NOISE, _LINE = 8, 9
_MEAN_VARIANCE = 3.0
_ROUNDING = 1e-5  # of the variance, to cover the float32 in which the layers are summed
_ROUGHNESS_WIDTH = 2.3
_ROUGHNESS_POWER = 0.9
_ROUGHNESS_COST = 4.0  # the log likelihood that a pattern of roughness gains by chance
_LEAST_SPREAD_NT = 1e-3
_PLACES_AT_ONCE = 200  # keeps the work inside the processor's cache
_SETTLED_GAIN = 4.0  # after a step that gains less log likelihood, the next gains next to none


class Style(NamedTuple):
    """What the model allows for. `harmonic` drops strike and roughness, to continue exactly."""

    line_offsets: bool = False
    harmonic: bool = False

    def fit(self, points: Points) -> "LayerModel":
        return LayerModel(points, self)


class _Pairs(NamedTuple):
    """Between two sets of places: dx² + dy², dx² - dy², 2 dx dy, and the sum of their heights."""

    square: Array
    plus: Array
    cross: Array
    height: Array


class _Solution(NamedTuple):
    cost: float
    parameters: Array
    roughness: Array
    factor: Array
    weights: Array


class LayerModel:
    """Fitted on construction to a few hundred points, whose heights count from the map's surface.

    `cost` is the negative log posterior, comparable between models of the same readings.
    """

    def __init__(self, points: Points, style: Style) -> None:
        self._style = style
        self._centre_m = points.xy_m.mean(axis=0)
        radius_m = math.sqrt(2 * points.xy_m.var(axis=0).sum())
        self._unit_m = max(radius_m, 1e-3) / 5
        self._floor_m = min(float(np.quantile(points.height_m, 0.02)), 0.0)
        self._mean_nt = float(points.anomaly_nt.mean())
        self.spread_nt = max(float(points.anomaly_nt.std()), _LEAST_SPREAD_NT)
        self._values = (points.anomaly_nt - self._mean_nt) / self.spread_nt
        self._places = self._scaled(points.xy_m, points.height_m)
        self._pairs = _pairs(self._places, self._places)
        self._same_line = np.float32(style.line_offsets) * (points.line[:, None] == points.line)
        self._precision = _prior_precision(style)
        self._misfit: Array | None = None

        best = self._fit(_PRIOR, np.ones(len(self._values), dtype=np.float32), steps=2)
        if not style.harmonic:
            # How far each reading is from what the others predict, in units of its own 1σ.
            misfit = np.abs(best.weights) / np.linalg.norm(_inverted(best.factor), axis=0)
            self._misfit = (misfit / (misfit.mean() + 1e-30)).astype(np.float32)
            uneven = self._fit(best.parameters, self._roughness(self._pairs), steps=6)
            if uneven.cost + _ROUGHNESS_COST < best.cost:
                best = uneven
            else:
                self._misfit = None
        if self._misfit is None:
            best = self._fit(best.parameters, best.roughness, steps=6)
        self._best, self.cost = best, best.cost

    @property
    def line_variance_nt2(self) -> float:
        """The variance of one line's offset, which `predict` leaves out."""
        variance = math.exp(self._best.parameters[_LINE]) * self.spread_nt**2
        return variance * self._style.line_offsets

    def predict(self, xy_m: Array, height_m: Array) -> tuple[Array, Array]:
        """The anomaly in nT, and the variance of a new reading about it."""
        places, root = self._scaled(xy_m, height_m), _inverted(self._best.factor)
        chunks = np.array_split(places, len(places) // _PLACES_AT_ONCE + 1)
        mean, variance = np.concatenate([self._predict(c, root) for c in chunks], axis=1)
        return self._mean_nt + self.spread_nt * mean, self.spread_nt**2 * variance

    def _predict(self, places: Array, root: Array) -> Array:
        _, parameters, roughness, _, weights = self._best
        pairs = _pairs(places, self._places)
        zero = np.zeros(len(places), dtype=np.float32)
        own, own_roughness = _Pairs(zero, zero, zero, 2 * places[:, 2]), self._roughness(pairs)
        shallow, deep = parameters[:4], parameters[4:8]
        link = _layer(pairs, shallow)[0] * np.outer(own_roughness, roughness)
        link = (link + _layer(pairs, deep)[0]).astype(float) + _MEAN_VARIANCE
        prior = (_layer(own, shallow)[0] * own_roughness**2 + _layer(own, deep)[0]).astype(float)
        whitened = linalg.blas.dtrmm(1.0, root, link.T, lower=True)
        unexplained = prior + _MEAN_VARIANCE - np.einsum("ij,ij->j", whitened, whitened)
        noise = math.exp(parameters[_NOISE]) * own_roughness**2 + _ROUNDING * prior
        return np.array([link @ weights, np.maximum(unexplained, 0) + noise])

    def _scaled(self, xy_m: Array, height_m: Array) -> Array:
        places_m = np.column_stack([xy_m - self._centre_m, np.maximum(height_m - self._floor_m, 0)])
        return (places_m / self._unit_m).astype(np.float32)

    def _roughness(self, pairs: _Pairs) -> Array:
        """The shallow layer's strength at the first places of `pairs`; 1 far from any reading."""
        if self._misfit is None:
            return np.ones(len(pairs.square), dtype=np.float32)
        near = 1 / (1 + pairs.square / _ROUGHNESS_WIDTH**2)
        near *= near * near
        return ((near @ self._misfit + 0.05) / (near.sum(axis=1) + 0.05) + 0.1) ** _ROUGHNESS_POWER

    def _fit(self, parameters: Array, roughness: Array, *, steps: int) -> _Solution:
        """Newton steps with the average information matrix, which needs one inverse for each."""
        best, slopes = self._solve(parameters, roughness)
        while not math.isfinite(best.cost):
            parameters = parameters + 2 * (np.arange(len(parameters)) == _NOISE)
            best, slopes = self._solve(parameters, roughness)
        step, gain = None, math.inf
        for _ in range(steps):
            if step is None:
                if gain < _SETTLED_GAIN:
                    break
                step, gain = self._newton_step(best, slopes)
                if gain < 0.5:
                    break
            trial, trial_slopes = self._solve(best.parameters + step, roughness)
            if trial.cost < best.cost:
                best, slopes, step = trial, trial_slopes, None
            else:
                step = step / 3
        return best

    def _solve(self, parameters: Array, roughness: Array) -> tuple[_Solution, list[Array]]:
        """The solution for these parameters, and the covariance's slope by each of them."""
        shallow = _layer(self._pairs, parameters[:4], np.outer(roughness, roughness))
        deep = _layer(self._pairs, parameters[4:8], 1.0)
        noise = math.exp(parameters[_NOISE]) * roughness**2
        lines = math.exp(parameters[_LINE]) * self._same_line
        covariance = (shallow[0] + deep[0] + lines).astype(float)
        diagonal = np.einsum("ii->i", covariance)
        diagonal += _ROUNDING * diagonal + noise
        covariance += _MEAN_VARIANCE
        factor, failed = linalg.lapack.dpotrf(covariance.T, lower=True, overwrite_a=True)
        weights, cost = self._values, math.inf
        if not failed:
            weights = linalg.cho_solve((factor, True), self._values, check_finite=False)
            change = parameters - _PRIOR
            cost = (self._values @ weights + change @ self._precision @ change) / 2
            cost += np.log(np.diag(factor)).sum()
        solution = _Solution(cost, parameters, roughness, factor, weights)
        return solution, [*shallow, *deep, np.diag(noise), lines]

    def _newton_step(self, at: _Solution, slopes: list[Array]) -> tuple[Array, float]:
        """The step, and the log likelihood that it should gain."""
        root = _inverted(at.factor)
        weights = at.weights.astype(np.float32)
        pulls = np.array([slope @ weights for slope in slopes], dtype=float)
        inverse = (root.T @ root).astype(np.float32)
        traces = np.array([np.vdot(inverse, slope) for slope in slopes])
        gradient = (pulls @ at.weights - traces) / 2 - self._precision @ (at.parameters - _PRIOR)
        whitened = root @ pulls.T
        step = np.linalg.solve(whitened.T @ whitened / 2 + self._precision, gradient)
        return step / max(1, np.abs(step).max() / 2), float(gradient @ step / 2)


def _prior_precision(style: Style) -> Array:
    precision = np.diag(_PRIOR_SIGMA**-2.0)
    for stretch in ([2, 6], [3, 7]):
        precision[np.ix_(stretch, stretch)] += np.array([[1, -1], [-1, 1]]) / _STRETCH_DIFFERENCE**2
        precision[stretch, stretch] += 1e6 * style.harmonic
    return precision


def _pairs(first: Array, second: Array) -> _Pairs:
    dx, dy = first[:, 0, None] - second[:, 0], first[:, 1, None] - second[:, 1]
    dx2, dy2 = dx * dx, dy * dy
    return _Pairs(dx2 + dy2, dx2 - dy2, 2 * dx * dy, first[:, 2, None] + second[:, 2])


def _layer(pairs: _Pairs, parameters: Array, strength: Array | float | None = None) -> list[Array]:
    """One layer's covariance. With a `strength`, its slopes by the other parameters follow."""
    log_variance, log_depth, plus, cross = parameters.tolist()
    depth, round_part = math.exp(log_depth), math.sqrt(1 + plus**2 + cross**2)  # keeps areas
    rise = pairs.height + depth
    reciprocal = 1 / (
        round_part * pairs.square + plus * pairs.plus + cross * pairs.cross + rise * rise
    )
    covariance = np.sqrt(reciprocal) * (math.exp(log_variance) * depth)
    if strength is None:
        return [covariance]
    covariance *= strength
    by_square = covariance * reciprocal * -0.5
    return [
        covariance,
        covariance + by_square * rise * (2 * depth),
        by_square * (pairs.plus + plus / round_part * pairs.square),
        by_square * (pairs.cross + cross / round_part * pairs.square),
    ]


def _inverted(factor: Array) -> Array:
    return linalg.lapack.dtrtri(factor, lower=True)[0]
