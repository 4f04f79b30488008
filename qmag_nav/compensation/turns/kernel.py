"""One component of the field along a path, as a Gaussian process with the errors of a pass.

A pass is off in place, height and heading for some metres at a time, so its error is smooth along
itself and is not shared with the pass beside it. A model of white noise takes that for detail.
The likelihood is Vecchia's: each point given its nearest among those before it in a random order.
"""

from typing import NamedTuple

import numpy as np
from scipy import optimize, sparse
from scipy.spatial import KDTree

from qmag_nav.arrays import Array
from qmag_nav.compensation.turns.passes import Passes

_NEIGHBOURS = 16
_FITTED_POINTS = 1000
# Variances as shares of the field's, and lengths in pieces, in the order of `Kernel`.
_PRIOR = np.log([1 / 3, 6, 1 / 3, 30, 1 / 20, 8, 1 / 100])
_STRETCHES = (1.5, 1 / 1.5, 1.0)  # a potential field's component changes fastest along itself
_PRIOR_SIGMA = np.array([2.0] * 7 + [0.3])
_FARTHEST = 7.0
_TAIL_DEGREES = 4
_LEAST_VARIANCE_NT2 = 1e-2
_ROUNDING = 1e-7


class Neighbourhoods(NamedTuple):
    """Rows of points, in which the last is predicted from the others; and their distances.

    `square_m2` has those along east and along north on its first axis.
    """

    members: Array
    square_m2: Array
    along_m: Array


class Kernel(NamedTuple):
    """Near sources, far sources, the error of a pass, and noise.

    The field changes `stretch` times as fast along east as along north.
    """

    near_nt2: float
    near_m: float
    far_nt2: float
    far_m: float
    pass_nt2: float
    pass_m: float
    noise_nt2: float
    stretch: float = 1.0

    def of_field(self, square_m2: Array) -> Array:
        near, far = self._layers(self._stretched(square_m2, 1))
        return near + far

    def of_readings(self, square_m2: Array, along_m: Array) -> Array:
        covariance = self.of_field(square_m2) + self.pass_nt2 * np.exp(-along_m / self.pass_m)
        noise_nt2 = self.noise_nt2 + _ROUNDING * (self.near_nt2 + self.far_nt2)
        return covariance + noise_nt2 * np.eye(square_m2.shape[-1])

    def slopes(self, square_m2: Array, along_m: Array) -> list[Array]:
        """Of `of_readings`, by the logarithm of each parameter."""
        plain, by_stretch = self._stretched(square_m2, 1), self._stretched(square_m2, -1)
        near, far = self._layers(plain)
        by_near, by_far = 3 * near / (plain + self.near_m**2), far / (plain + self.far_m**2)
        passing = self.pass_nt2 * np.exp(-along_m / self.pass_m)
        return [
            *(near, by_near * plain, far, by_far * plain),
            *(passing, passing * along_m / self.pass_m),
            self.noise_nt2 * np.eye(square_m2.shape[-1]),
            -(by_near + by_far) * by_stretch / 2,
        ]

    def _stretched(self, square_m2: Array, sign: int) -> Array:
        return square_m2[0] * self.stretch + square_m2[1] * (sign / self.stretch)

    def _layers(self, square_m2: Array) -> tuple[Array, Array]:
        near = 1 / (1 + square_m2 / self.near_m**2)
        far = 1 / np.sqrt(1 + square_m2 / self.far_m**2)
        return self.near_nt2 * near * np.sqrt(near), self.far_nt2 * far


def neighbourhoods(passes: Passes, most: int = _FITTED_POINTS) -> Neighbourhoods:
    """For at most `most` points, spread over all scales. It is deterministic."""
    count = len(passes.xy_m)
    size = min(_NEIGHBOURS, count // 2)
    order, every = np.random.default_rng(0).permutation(count), -(-count // most)
    # Of the many points at one spot, those close along the path say the most.
    places = np.column_stack([passes.xy_m, np.linspace(0, passes.piece_m / 10, count)])
    rows, known = [], size
    while known < count:
        new = order[known : known + known // 8 + 1]
        nearest = KDTree(places[order[:known]]).query(places[new[::every]], size)[1]
        rows.append(np.column_stack([order[nearest], new[::every]]))
        known += len(new)
    members = np.vstack(rows)
    return Neighbourhoods(members, *distances(passes.xy_m[members], passes.along_m[members]))


def usual_kernels(world_nt: Array, piece_m: float) -> list[Kernel]:
    """A first guess for east, north and up, from the spread of all three components."""
    variance_nt2 = max(float(world_nt.var(axis=0).mean()), _LEAST_VARIANCE_NT2)
    units = np.array([variance_nt2, piece_m] * 3 + [variance_nt2])
    common = Kernel(*(units * np.exp(_PRIOR)).tolist())
    return [common._replace(stretch=stretch) for stretch in _STRETCHES]


def fit_kernel(values_nt: Array, near: Neighbourhoods, usual: Kernel) -> Kernel:
    """The most probable kernel, with heavy tails so that a few wild points do not decide it."""
    last = np.zeros(near.members.shape)
    last[:, -1] = 1
    values = (values_nt - values_nt.mean())[near.members]
    sides = np.stack([last, values], axis=-1)

    def kernel(change: Array) -> Kernel:
        return Kernel(*(np.array(usual) * np.exp(change)).tolist())

    def cost(change: Array) -> tuple[float, Array]:
        trial = kernel(change)
        solved = np.linalg.solve(trial.of_readings(near.square_m2, near.along_m), sides)
        weights, pulls = solved[..., 0], solved[..., 1]
        precision, miss = weights[:, -1:], pulls[:, -1:] / weights[:, -1:]
        squares = precision * miss**2
        trust = (_TAIL_DEGREES + 1) / (_TAIL_DEGREES + squares)
        total = (_TAIL_DEGREES + 1) * np.log1p(squares / _TAIL_DEGREES) - np.log(precision)
        left = (trust * miss**2 + 1 / precision) / 2 * weights - trust * miss * pulls
        by_entry = left[:, :, None] * weights[:, None, :]
        slope = [np.sum(by_entry * one) for one in trial.slopes(near.square_m2, near.along_m)]
        prior = change / _PRIOR_SIGMA**2
        return float(total.sum() + change @ prior) / 2, slope + prior

    bounds = [(-_FARTHEST, _FARTHEST)] * len(usual)
    options = {"maxiter": 25, "ftol": 0, "gtol": 0.5}
    best = optimize.minimize(cost, np.zeros(len(usual)), jac=True, bounds=bounds, options=options)
    return kernel(best.x)


def whitener(kernel: Kernel, near: Neighbourhoods, count: int) -> sparse.csr_array:
    """From the values at all `count` points to independent misses of unit variance."""
    last = np.zeros((*near.members.shape, 1))
    last[:, -1] = 1
    weights = np.linalg.solve(kernel.of_readings(near.square_m2, near.along_m), last)[..., 0]
    weights /= np.sqrt(weights[:, -1:])
    rows, size = weights.shape
    entries = weights.ravel(), near.members.ravel(), size * np.arange(rows + 1)
    return sparse.csr_array(entries, shape=(rows, count))


def distances(xy_m: Array, along_m: Array) -> tuple[Array, Array]:
    """Between all pairs on the last axis: squared along east and north, and along the path."""
    east, north, along = (
        part[..., :, None] - part[..., None, :] for part in (xy_m[..., 0], xy_m[..., 1], along_m)
    )
    return np.array([east * east, north * north]), np.abs(along)
