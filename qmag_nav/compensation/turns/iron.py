"""A compass's hard and soft iron, from its turns in a field that is not uniform.

What turns with the vehicle is the compass's; what stays with the place is the field's. The field
is a Gaussian process, so turns on the spot and passes in both directions count the most.

A compass off the axis of a spin is at one place for each heading, so the field's gradient turns
with the vehicle too: the sweep. Part of it is exactly like iron. The rest, which no iron can make,
shows how large that part may be.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse, special

from qmag_nav.arrays import Array
from qmag_nav.compensation.turns import kernel as kernels
from qmag_nav.compensation.turns.passes import Passes
from qmag_nav.geo.rotations import attitude_matrices, rotated

# The unknowns after the mean field. The sweep is the gradient times the lever arm: how east, north
# and up change with the cosine and the sine of the yaw.
_OFFSET, _SOFT, _YAW = slice(3, 6), slice(6, 14), slice(14, 16)
_SWEEP, _WALKS = slice(16, 22), slice(22, None)
_SWEEP_SIZES_NT = np.geomspace(3, 3e4, 25)  # from open ground to beside steel
_SWEEP_LOG_PRIOR = np.log(_SWEEP_SIZES_NT) / 2  # leans to the large, the safer mistake
# In the proportions of a potential field. The first two are like an offset, which lies along the
# lever arm and so may be all on either axis. The last two are like soft iron.
_SWEEPS = np.array(
    [
        [[1, 0], [0, 1], [0, 0]],
        [[0, -1], [1, 0], [0, 0]],
        [[0.7, 0], [0, -0.7], [0, 0]],
        [[0, 0.7], [0.7, 0], [0, 0]],
        [[0, 0], [0, 0], [1.4, 0]],
        [[0, 0], [0, 0], [0, 1.4]],
    ]
)
_LEVEL_SHAPES = 4  # level turns show the first four; no turns show the overall gain
_SHAPES = np.array(
    [
        [[1, 0, 0], [0, -1, 0], [0, 0, 0]],
        [[0, 1, 0], [1, 0, 0], [0, 0, 0]],
        [[0, 0, 0], [0, 0, 0], [1, 0, 0]],
        [[0, 0, 0], [0, 0, 0], [0, 1, 0]],
        [[0, 0, 1], [0, 0, 0], [0, 0, 0]],
        [[0, 0, 0], [0, 0, 1], [0, 0, 0]],
        [[0, -1, 0], [1, 0, 0], [0, 0, 0]],
        [[-0.5, 0, 0], [0, -0.5, 0], [0, 0, 1]],
    ]
)
_MEAN_SIGMA_NT, _OFFSET_SIGMA_NT, _SOFT_SIGMA, _WALK_SIGMA_NT = 1e5, 3e4, 0.06, 3e3
# With less of a turn than this, the noise of the angles would pass the Earth's field off as iron.
_LEAST_TURN_RAD, _LEAST_TILT_RAD, _LEAST_TUMBLE_RAD = 0.25, 0.1, 0.3
_CONVINCING = 10.0  # log evidence; the model is too simple for less to count
_MOST_POINTS = 10_000
_TAIL_DEGREES = 4
_ROUGH_FITS, _FITS = 2, 4  # the field is modelled only once the gross errors are out of it
_ROUNDS = 6


class Iron(NamedTuple):
    """A reading is `gains` times the field, plus `offset_nt`, plus its walk's own offset.

    `offset_sigma_nt` is infinite along an axis that the turns could not show.
    """

    offset_nt: Array
    gains: Array
    walk_offsets_nt: Array
    offset_sigma_nt: Array

    def removed_from(self, vector_nt: Array, walk: Array) -> Array:
        less_nt = vector_nt - self.offset_nt - self.walk_offsets_nt[walk]
        return less_nt @ np.linalg.inv(self.gains).T


def fit_iron(passes: Passes, yaw_errors_rad: Array | None = None) -> Iron:
    """Each part stays zero unless the data prove it.

    With `yaw_errors_rad` it is a calibration, whose offset needs no proof. They are two columns:
    ways in which the odometry's yaw may be off at each piece, by 1σ.
    """
    count, walks = len(passes.walk), passes.walk[-1] + 1
    few, many = kernels.neighbourhoods(passes, 400), kernels.neighbourhoods(passes, _MOST_POINTS)
    body_nt, prior = rotated(np.linalg.inv(passes.turns), passes.world_nt), _prior_variances(passes)
    if yaw_errors_rad is not None:  # or the mean field and the sweep would stand in for large iron
        prior[: _OFFSET.stop] *= max(np.abs(body_nt.mean(axis=0)).max() / _OFFSET_SIGMA_NT, 1) ** 2
    ways_rad = np.zeros((count, 2)) if yaw_errors_rad is None else yaw_errors_rad
    iron = Iron(np.zeros(3), np.eye(3), np.zeros((walks, 3)), np.full(3, np.inf))
    slip_rad = np.zeros(count)
    for number in range(_FITS):
        turns = attitude_matrices(np.outer(-slip_rad, (0, 0, 1))) @ passes.turns
        field_nt = iron.removed_from(body_nt, passes.walk)
        world_nt = rotated(turns, field_nt)
        usual_nt = world_nt.mean(axis=0)
        mean_nt, sideways_nt = np.linalg.inv(turns) @ usual_nt, np.cross((0, 0, 1), usual_nt)
        # Only the mean field is a regressor, or the fit would gain by flattening the anomalies.
        values_nt = rotated(turns, body_nt - (field_nt - mean_nt) @ (iron.gains.T - np.eye(3)))
        values_nt += np.outer(slip_rad, sideways_nt)
        models = kernels.usual_kernels(world_nt, passes.piece_m)
        if is_fine := number >= _ROUGH_FITS:
            models = [kernels.fit_kernel(world_nt[:, axis], few, models[axis]) for axis in range(3)]
        designs, misses = [], []
        for axis, model in enumerate(models):
            whiten = kernels.whitener(model, many, count)
            common = [
                np.tile(np.eye(3)[axis], (count, 1)),
                turns[:, axis],
                np.einsum("ni,sij,nj->ns", turns[:, axis], _SHAPES, mean_nt),
                ways_rad * sideways_nt[axis],
                turns[:, :2, 0] @ _SWEEPS[:, axis].T,
            ]
            parts = sparse.csr_array(np.hstack(common)), _by_walk(turns[:, axis], passes.walk)
            designs.append(whiten @ sparse.hstack(parts, format="csr"))
            misses.append(whiten @ values_nt[:, axis])
        is_free = np.arange(len(prior)) < (len(prior) if number else _WALKS.start)
        fit = _Fit(sparse.vstack(designs, format="csr"), np.concatenate(misses), prior * is_free)
        if is_fine:
            fit.drop_unproven(_WALKS)
        if is_fine and yaw_errors_rad is not None:
            fit.allow_for_sweep()
        sigma_nt = np.where(prior[_OFFSET], np.sqrt(fit.variances[_OFFSET]), np.inf)
        if number == _FITS - 1:
            fit.drop_unproven(_SOFT)
            if yaw_errors_rad is None:
                fit.drop_unproven(_OFFSET)
        gains = np.eye(3) + np.tensordot(fit.means[_SOFT], _SHAPES, 1)
        iron = Iron(fit.means[_OFFSET], gains, fit.means[_WALKS].reshape(walks, 3), sigma_nt)
        slip_rad = ways_rad @ fit.means[_YAW]
    return iron


def _prior_variances(passes: Passes) -> Array:
    """Zero for what these turns cannot show."""
    spreads_rad = np.sqrt(passes.turns.var(axis=0).sum(axis=0))  # of each of the vehicle's axes
    turns = spreads_rad[0] > _LEAST_TURN_RAD
    walks = passes.walk[-1] + 1
    shapes = len(_SHAPES) if spreads_rad[2] > _LEAST_TUMBLE_RAD else _LEVEL_SHAPES
    return np.concatenate(
        [
            np.full(3, _MEAN_SIGMA_NT**2),
            _OFFSET_SIGMA_NT**2 * np.array([turns, turns, spreads_rad[2] > _LEAST_TILT_RAD]),
            _SOFT_SIGMA**2 * turns * (np.arange(len(_SHAPES)) < shapes),
            np.ones(2),
            np.zeros(len(_SWEEPS)),
            np.full(3 * walks, _WALK_SIGMA_NT**2 * (walks > 1)),
        ]
    )


def _by_walk(rows: Array, walk: Array) -> sparse.csr_array:
    """Each row of three, in the columns of its own walk."""
    columns = 3 * walk[:, None] + np.arange(3)
    return sparse.csr_array((rows.ravel(), columns.ravel(), 3 * np.arange(len(walk) + 1)))


class _Fit:
    """Robust Bayesian least squares, which also finds how much the walks differ."""

    def __init__(self, design: sparse.csr_array, misses: Array, prior: Array) -> None:
        self._prior, trust = prior, np.ones(len(misses))
        self._sweeps_nt, self._sweep_log_prior = np.zeros((2, 1))
        for _ in range(_ROUNDS):
            weighted = design.multiply(trust[:, None]).T.tocsr()
            self._information, self._pull = (weighted @ design).toarray(), weighted @ misses
            self._solve()
            trust = (_TAIL_DEGREES + 1) / (_TAIL_DEGREES + (misses - design @ self.means) ** 2)
            if (own := self._prior[_WALKS].reshape(-1, 3)).any():  # MacKay's update, by axis
                seen = (1 - self.variances[_WALKS].reshape(-1, 3) / own).sum(axis=0)
                squares = (self.means[_WALKS].reshape(-1, 3) ** 2).sum(axis=0)
                own[:] = np.clip(squares / np.maximum(seen, 1e-6), 1e-2, _OFFSET_SIGMA_NT**2)
        self._solve()

    def drop_unproven(self, part: slice) -> None:
        kept, with_part = self._prior.copy(), self._evidence
        self._prior[part] = 0
        self._solve()
        if with_part - self._evidence > _CONVINCING:
            self._prior = kept
            self._solve()

    def allow_for_sweep(self) -> None:
        self._sweeps_nt, self._sweep_log_prior = _SWEEP_SIZES_NT, _SWEEP_LOG_PRIOR
        self._solve()

    def _solve(self) -> None:
        """Averaged over the sweep's sizes: so few numbers show it that its best is often small."""
        fits = [self._given(sweep_nt) for sweep_nt in self._sweeps_nt]
        means, variances, evidence = map(np.array, zip(*fits, strict=True))
        self._evidence = evidence[0]  # a part that the sweep may explain is shrunk, not dropped
        weights = special.softmax(evidence + self._sweep_log_prior)
        self.means = weights @ means
        self.variances = weights @ (variances + (means - self.means) ** 2)

    def _given(self, sweep_nt: float) -> tuple[Array, Array, float]:
        """The means, the variances and the log evidence."""
        prior = self._prior.copy()
        prior[_SWEEP] = sweep_nt**2
        sigmas = np.sqrt(prior[free := prior > 0])
        scaled = self._information[np.ix_(free, free)] * np.outer(sigmas, sigmas)
        factor = linalg.cholesky(scaled + np.eye(len(sigmas)) * (1 + 1e-13 * scaled), lower=True)
        root = linalg.lapack.dtrtri(factor, lower=True)[0] * sigmas
        white = root @ self._pull[free]
        means, variances = np.zeros((2, len(free)))
        means[free], variances[free] = white @ root, (root * root).sum(axis=0)
        return means, variances, white @ white / 2 - np.log(np.diag(factor)).sum()
