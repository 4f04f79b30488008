"""Weighted places, which every search gives, and from them a best guess and its candidates."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qmag_nav.arrays import Array

_PLACE_RADIUS_CELLS = 1.5
_LEAST_VARIANCE_CELLS2 = 1e-10


@dataclass(frozen=True, eq=False)
class Places:
    """Samples of the posterior at `pixel` (row or col, n).

    A weight is the likelihood times the area, in cells, that the sample stands for. `are_cells`
    says that each stands for one whole cell. Where `is_complete` is false, some places that fit
    were left out, so neither a lock nor a loss is proven.
    """

    pixel: Array
    log_weight: Array
    distance2: Array
    are_cells: bool = False
    is_complete: bool = True

    def __len__(self) -> int:
        return len(self.log_weight)

    @cached_property
    def log_total(self) -> float:
        return float(np.logaddexp.reduce(self.log_weight, initial=-np.inf))


@dataclass(frozen=True, eq=False)
class Ranking:
    """Distinct places, most probable first, at `pixel` (row or col, n).

    `own_covariance` is the spread of the first, and `full_covariance` that of all the samples
    about it, in cells². `distance2` is the least squared distance within the first.
    """

    pixel: Array
    probability: Array
    own_covariance: Array
    full_covariance: Array
    distance2: float


def rank(places: Places, count: int) -> Ranking:
    """Up to `count` places. A place is one cell, or the samples within 1.5 cells of a peak."""
    weights = np.exp(places.log_weight - places.log_total)
    groups = _best_cells(weights, count) if places.are_cells else _peaks(places, weights, count)
    pixel = np.array([np.average(places.pixel[:, g], axis=1, weights=weights[g]) for g in groups]).T
    away = places.pixel - pixel[:, :1]
    first = groups[0]
    floor = np.eye(2) * (1 / 12 if places.are_cells else _LEAST_VARIANCE_CELLS2)
    return Ranking(
        pixel,
        np.minimum([weights[group].sum() for group in groups], 1.0),
        (away[:, first] * weights[first]) @ away[:, first].T / weights[first].sum() + floor,
        (away * weights) @ away.T + floor,
        float(places.distance2[first].min()),
    )


def weight_elsewhere(places: Places, pixel: Array) -> float:
    """The log of the weight that does not belong to the place at `pixel`."""
    radius = 0.5 if places.are_cells else _PLACE_RADIUS_CELLS
    elsewhere = np.hypot(*(places.pixel - pixel[:, None])) > radius
    return float(np.logaddexp.reduce(places.log_weight[elsewhere], initial=-np.inf))


def _best_cells(weights: Array, count: int) -> list[Array]:
    best = np.argpartition(-weights, min(count, len(weights)) - 1)[:count]
    best = best[weights[best] > 0]
    return list(best[np.argsort(-weights[best], kind="stable"), None])


def _peaks(places: Places, weights: Array, count: int) -> list[Array]:
    """Gather the samples around the heaviest cell, take them away, and repeat."""
    row, col = np.floor(places.pixel).astype(np.int64)
    _, cell = np.unique(row << 32 | col, return_inverse=True)
    left = weights.copy()
    groups: list[Array] = []
    while len(groups) < count and left.max() > 0:
        heaviest = cell == np.bincount(cell, left).argmax()
        peak = np.average(places.pixel[:, heaviest], axis=1, weights=left[heaviest])
        near = np.hypot(*(places.pixel - peak[:, None])) <= _PLACE_RADIUS_CELLS
        groups.append(np.flatnonzero(near & (left > 0)))
        left[near] = 0
    return sorted(groups, key=lambda group: -weights[group].sum())
