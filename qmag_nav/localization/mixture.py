"""A Gaussian-sum filter (Alspach and Sorenson, 1972). It does not know what a state means.

States, labels and parameters go by name. F, Q, H and R are the Kalman filter's usual matrices;
each may have a first axis that counts the Gaussians.
"""

import itertools
import math
from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from qmag_nav.arrays import Array
from qmag_nav.localization._kernels import gaussians as kernels  # type: ignore[attr-defined]

_SPLIT_SHARE = 0.6  # of the variance, moved from within the parts to between them
_SPLIT_OFFSETS = np.array([-1.0, 0.0, 1.0]) * math.sqrt(3)
_SPLIT_LOG_WEIGHTS = np.log([1 / 6, 2 / 3, 1 / 6])  # these keep a Gaussian's kurtosis
_LABEL_VALUES = 16
MOST_STATES = 160

Parts = Mapping[tuple[str, str], Array]  # of a matrix, by the blocks of their rows and columns


class Layout:
    """The columns of a Gaussian. A merge keeps `labels` apart, and averages `parameters`."""

    def __init__(
        self,
        blocks: Mapping[str, int],
        labels: Sequence[str] = (),
        parameters: Mapping[str, int] | None = None,
    ) -> None:
        self.blocks, self.parameters = dict(blocks), dict(parameters or {})
        self.states = _slices(self.blocks, 0)
        self.size = sum(blocks.values())
        self.labels, self.label_columns = tuple(labels), slice(1, 1 + len(labels))
        widths = dict.fromkeys(labels, 1) | self.parameters
        self.columns = {
            name: part.start if widths[name] == 1 else part
            for name, part in _slices(widths, 1).items()
        }
        self.first_state = 1 + sum(widths.values())


class ScaledNoise(NamedTuple):
    """Noise whose size is one of `scales`. The update renews `chances`, shaped (n, scales)."""

    Q: Parts
    R: Array | float
    scales: Array
    chances: Array


class Fit(NamedTuple):
    """An innovation's log density, and its variance: `fixed` + scale × `scaled`."""

    log_density: Array
    fixed: Array
    scaled: Array


class GaussianSum:
    """A row of one table each. `gaussians["name"]` is a label or a parameter, to read or set."""

    def __init__(self, layout: Layout, table: Array) -> None:
        self.layout, self.table = layout, table
        first, size = layout.first_state, layout.size
        self.log_weight, self.mean = table[:, 0], table[:, first : first + size]
        self.covariance = table[:, first + size :].reshape(len(table), size, size)

    @classmethod
    def zeros(cls, layout: Layout, count: int) -> "GaussianSum":
        return cls(layout, np.zeros((count, layout.first_state + layout.size * (1 + layout.size))))

    @classmethod
    def joined(cls, parts: "Sequence[GaussianSum]") -> "GaussianSum":
        return cls(parts[0].layout, np.concatenate([part.table for part in parts]))

    def __reduce__(self) -> tuple[type, tuple[Layout, Array]]:
        return GaussianSum, (self.layout, self.table)  # or a deep copy would lose the views

    def __len__(self) -> int:
        return len(self.table)

    def __getitem__(self, column: str) -> Array:
        return self.table[:, self.layout.columns[column]]

    def __setitem__(self, column: str, value: Any) -> None:
        self.table[:, self.layout.columns[column]] = value

    def __add__(self, other: "GaussianSum") -> "GaussianSum":
        return self.joined([self, other])

    def take(self, chosen: Array | slice) -> "GaussianSum":
        return GaussianSum(self.layout, self.table[chosen])

    def best(self) -> "GaussianSum":
        return self.take(np.array([self.log_weight.argmax()]))

    def copy(self) -> "GaussianSum":
        return GaussianSum(self.layout, self.table.copy())

    def filled_from(self, other: "GaussianSum") -> "GaussianSum":
        """With the other's weights, and each column and block that both have alike."""
        self.log_weight[:] = other.log_weight
        for name in self.layout.columns.keys() & other.layout.columns.keys():
            self[name] = other[name]
        shared = [name for name, _ in self.layout.blocks.items() & other.layout.blocks.items()]
        for name in shared:
            self.mean_of(name)[:] = other.mean_of(name)
            for second in shared:
                self.covariance_of(name, second)[:] = other.covariance_of(name, second)
        return self

    def label(self, name: str) -> Array:
        return self[name].astype(int)

    def mean_of(self, block: str) -> Array:
        return self.mean[:, self.layout.states[block]]

    def covariance_of(self, block: str, other: str | None = None) -> Array:
        return self.covariance[:, self.layout.states[block], self.layout.states[other or block]]

    def weights(self) -> Array:
        weights = np.exp(self.log_weight - self.log_weight.max())
        return weights / weights.sum()

    def log_total(self, chosen: Array | slice = slice(None)) -> float:
        return log_sum(self.log_weight[chosen])

    def set_total(self, log_total: float, chosen: Array | slice = slice(None)) -> None:
        self.log_weight[chosen] += log_total - self.log_total(chosen)

    def reweigh(self, log_density: Array) -> None:
        """Weigh those whose density is not NaN against each other, and keep their total."""
        if (chosen := np.isfinite(log_density)).any():
            total = self.log_total(chosen)
            self.log_weight[chosen] += log_density[chosen]
            self.set_total(total, chosen)

    def predict(self, F: Parts, Q: Parts, Q_before: Parts | None = None) -> None:
        """x ← F x and P ← F (P + Q_before) Fᵀ + Q. Where F is not given, it is the identity."""
        changes = {
            (row, col): part - _identity(part.shape[-1]) if row == col else part
            for (row, col), part in F.items()
        }
        lists = (self._placed(one) for one in (Q_before or {}, changes, Q))
        kernels.predict(self.table, self.layout.size, *lists)

    def update(
        self,
        innovation: Array,
        H: Mapping[str, Array],
        R: Array | float,
        noise: ScaledNoise | None = None,
        share: float = 1.0,
        whole: Sequence[str] = (),
    ) -> Fit:
        """Correct by one number; where it is NaN, only `noise.Q` is added. Weights stay.

        All blocks but those in `whole` gain only a `share` of the information.
        """
        held = np.full(self.layout.size, math.sqrt(1 - share))
        for name in whole:
            held[self.layout.states[name]] = 0
        Q, scaled_R, scales, chances = noise or ({}, 0.0, np.ones(1), np.ones((len(self), 1)))
        rows = [(0, self.layout.states[name].start, part[..., None, :]) for name, part in H.items()]
        fit = np.empty((3, len(self)))
        kernels.update(
            *(self.table, self.layout.size, innovation, rows, np.asarray(R, float)),
            *(self._placed(Q), np.asarray(scaled_R, float), scales, chances, held, fit),
        )
        return Fit(*fit)

    def update_vector(
        self, innovation: Array, H: Mapping[str, Array], R: Array, outliers: float = 0.0
    ) -> Array:
        """Correct by innovations shaped (n, m), one at a time. Gives the log densities.

        With the chance `outliers`, each is a hundred times as wide as was predicted.
        """
        whitening = np.linalg.inv(np.linalg.cholesky(R))
        innovation = (whitening @ innovation[:, :, None])[:, :, 0]
        H, before = {name: whitening @ part for name, part in H.items()}, self.mean.copy()
        density = np.log(whitening.diagonal(0, -2, -1)).sum(axis=-1)
        for k in range(innovation.shape[1]):
            row, noise = {name: part[..., k, :] for name, part in H.items()}, None
            moved = np.einsum("nj,nj->n", self.dense(row), self.mean - before)
            if outliers:
                chances = np.tile([1 - outliers, outliers], (len(self), 1))
                noise = ScaledNoise({}, 1 + self.variance(row), np.array([0.0, 1e4]), chances)
            density = density + self.update(innovation[:, k] - moved, row, 1.0, noise).log_density
        return density

    def dense(self, H: Mapping[str, Array]) -> Array:
        """One row of H, shaped (n, states)."""
        row = np.zeros(self.mean.shape)
        for name, part in H.items():
            row[:, self.layout.states[name]] = part
        return row

    def variance(self, H: Mapping[str, Array]) -> Array:
        """H P Hᵀ, for one row."""
        row = self.dense(H)
        return np.einsum("ni,ni->n", (self.covariance @ row[:, :, None])[:, :, 0], row)

    def split(self, rows: Array, axes: Array) -> "GaussianSum":
        """Cut each of these in three. Its axis is P u / √(uᵀ P u), for a cut along u."""
        whole = np.flatnonzero(np.bincount(rows, minlength=len(self)) == 0)
        found = self.take(np.concatenate([whole, np.repeat(rows, 3)]))
        axes = np.repeat(math.sqrt(_SPLIT_SHARE) * axes, 3, 0)
        part = np.arange(len(axes)) % 3
        kernels.narrow(found.table[len(whole) :], self.layout.size, axes, _SPLIT_OFFSETS[part])
        found.log_weight[len(whole) :] += _SPLIT_LOG_WEIGHTS[part]
        return found

    def merged(self, keys: Array, rows: Array | None = None) -> "GaussianSum":
        """Join those alike in labels and in an integer key, keeping the moments; of `rows` only."""
        rows, labels = np.arange(len(self)) if rows is None else rows, self.layout.label_columns
        kinds = self.table[rows, labels] @ _LABEL_VALUES ** np.arange(len(self.layout.labels))
        order = np.lexsort((kinds, keys := keys[rows]))
        is_first = np.ones(len(rows), bool)
        is_first[1:] = (np.diff(keys[order]) != 0) | (np.diff(kinds[order]) != 0)
        found = self._moments(rows[order], np.cumsum(is_first) - 1)
        found.table[:, labels] = self.table[rows[order[is_first]], labels]
        return found

    def collapsed(self) -> "GaussianSum":
        """The one Gaussian with the moments of them all."""
        return self._moments(np.arange(len(self)), np.zeros(len(self), np.int64))

    def switched(self, rates: Array, least: Array) -> tuple["GaussianSum", Array, Array]:
        """A copy for each change, of the chances `rates` (n, changes), that keeps `least` weight.

        Gives the copies, and the parent and the change of each.
        """
        log_weights = self.log_weight[:, None] + np.log(rates + 1e-300)
        parent, change = np.nonzero(log_weights > least[:, None])
        children = self.take(parent)
        children.log_weight[:] = log_weights[parent, change]
        return children, parent, change

    def _moments(self, rows: Array, groups: Array) -> "GaussianSum":
        best = self.log_weight[rows].max(initial=-math.inf)
        weights = np.exp(np.maximum(self.log_weight[rows] - best, -200))
        totals = np.bincount(groups, weights)
        found = GaussianSum(self.layout, np.empty((len(totals), self.table.shape[1])))
        if len(rows):
            shares = weights / totals[groups]
            kernels.merge(self.table, self.layout.size, rows, groups, shares, found.table)
            found.log_weight[:] = np.log(totals) + best
        return found

    def _placed(self, parts: Parts) -> list[tuple[int, int, Array]]:
        states = self.layout.states
        return [(states[row].start, states[col].start, part) for (row, col), part in parts.items()]


def log_sum(logarithms: Array) -> float:
    if not len(logarithms):
        return -math.inf
    best = logarithms.max()
    return float(best + math.log(np.exp(logarithms - best).sum()))


def major_variance(covariance: Array) -> Array:
    """The larger eigenvalue of the first two states' covariance (..., n, n)."""
    first, second = covariance[..., 0, 0], covariance[..., 1, 1]
    return (first + second) / 2 + np.hypot((first - second) / 2, covariance[..., 0, 1])


@cache
def _identity(size: int) -> Array:
    return np.eye(size)


def _slices(widths: Mapping[str, int], first: int) -> dict[str, slice]:
    ends = itertools.accumulate(widths.values(), initial=first)
    return {name: slice(*pair) for name, pair in zip(widths, itertools.pairwise(ends), strict=True)}
