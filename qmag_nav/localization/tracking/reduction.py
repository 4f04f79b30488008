"""Keeps the sum of Gaussians open to change, fine where it matters, and small."""

import math

import numpy as np

from qmag_nav.arrays import Array
from qmag_nav.localization.mixture import GaussianSum, major_variance
from qmag_nav.localization.models import Waypoint
from qmag_nav.localization.tracking import constants
from qmag_nav.localization.tracking.blocks.bias import DISTURBED, OUTLIER
from qmag_nav.localization.tracking.blocks.fix_error import follows_fixes
from qmag_nav.localization.tracking.blocks.map_error import (
    REGISTRATION,
    matched_covariance,
    matched_pixel,
)
from qmag_nav.localization.tracking.blocks.odometry import heading_rad
from qmag_nav.localization.tracking.blocks.terms import TERMS
from qmag_nav.localization.tracking.model import Model
from qmag_nav.localization.tracking.state_space import POSITION

_GROWTH = 1.5
_COARSEST = 4
_SPLITS = 3  # rounds in one step
_LONGEST_WAIT = 4.0  # resolutions; beyond that, chances of a change no longer add up
_MOST_PARENTS = 400
_LEAST_LOG_ODDS = -30.0
_HEADING_BINS = 16


class Reduction:
    """An unlikely Gaussian is kept wide rather than dropped, and is split again if it gains."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self._resolution = model.terrain.resolution_cells
        self._budget = self._most = constants.GAUSSIANS[model.grades.is_close]
        self._coarseness = 1.0  # rises while the belief is too broad for the budget

    def switched(self, before: GaussianSum, waypoint: Waypoint, distance: float) -> GaussianSum:
        """Add faint children for which the mode or the odometry has changed over a distance."""
        model, best, distance = self._model, before.log_weight.max(), min(distance, _LONGEST_WAIT)
        least = max(np.sort(before.log_weight)[-_MOST_PARENTS:][0], best - 7)
        parents = by_place(
            model, before, (before.log_weight >= least) | (before["mode"] == OUTLIER)
        )
        grade, mode = parents.label("grade"), parents.label("mode")
        modes = model.mode_changes[mode]
        modes[:, OUTLIER] *= parents["is_anchored"]  # a place merely found is not worth keeping
        grades = model.grades.changes(waypoint)[grade] * (mode != OUTLIER)[:, None]
        children, parent, change = parents.switched(
            np.hstack([modes, grades]) * distance,
            np.where(mode == OUTLIER, parents.log_weight, best) - 12,
        )
        if not len(children):
            return before
        model.space.relabel(
            children,
            waypoint,
            mode=np.where(change <= OUTLIER, change, mode[parent]),
            grade=np.where(change > OUTLIER, change - OUTLIER - 1, grade[parent]),
            is_fresh=change == DISTURBED,
        )
        model.open_biases(children, children["is_fresh"])
        after = before + by_place(model, children)
        leaving = model.mode_changes.sum(axis=1) * distance
        after.log_weight[: len(before)] += np.log1p(-leaving)[before.label("mode")]
        return after

    def split(self, gaussians: GaussianSum) -> GaussianSum:
        """Cut those that are too wide to see the map as a plane, along their long axes."""
        states = gaussians.layout.states
        for _ in range(_SPLITS):
            (widest, level), covariance = self._widths(gaussians), matched_covariance(gaussians)
            variance = major_variance(covariance)
            rows = np.flatnonzero((variance > widest**2) & (level < _COARSEST))
            if not len(rows):
                break
            (a, b), (_, d) = covariance[rows].T
            angle = 0.5 * np.arctan2(2 * b, a - d)[:, None]
            wide = np.add(
                *(gaussians.covariance[rows, states[one]] for one in (POSITION, REGISTRATION))
            )
            axes = wide[:, 0] * np.cos(angle) + wide[:, 1] * np.sin(angle)
            gaussians = gaussians.split(rows, axes / np.sqrt(variance[rows, None]))
            if len(gaussians) > 2 * self._budget:
                break
        return gaussians

    def merged(
        self, gaussians: GaussianSum, *, is_proven: bool, seeds: int = constants.SEEDS[0]
    ) -> GaussianSum:
        """Thin them, and make the next ones coarser or finer by how many are left."""
        gaussians = self.thinned(gaussians, is_proven=is_proven, seeds=seeds)
        self._budget = constants.LOCKED_GAUSSIANS if is_proven else self._most
        if anchored := gaussians["is_anchored"].sum():
            self._coarseness = max(1.0, self._coarseness * (anchored / self._budget) ** 0.25)
        return gaussians

    def thinned(
        self, gaussians: GaussianSum, *, is_proven: bool, seeds: int = constants.SEEDS[0]
    ) -> GaussianSum:
        """Drop the negligible, and join the close.

        Short of a proof, dead reckoning is kept at any odds.
        """
        log_odds, is_anchored = gaussians.log_weight, gaussians["is_anchored"] > 0
        kept = log_odds >= max(log_odds.max() - constants.NEGLIGIBLE, _LEAST_LOG_ODDS)
        if np.count_nonzero(kept & ~is_anchored) > seeds:
            kept &= is_anchored | (log_odds >= np.sort(log_odds[~is_anchored])[-seeds])
        if not is_proven and is_anchored.any():
            kept |= is_anchored & (log_odds >= log_odds[is_anchored].max() - 10)
        if (follows := follows_fixes(gaussians)).any():  # they show when false fixes jump back
            kept |= follows & (log_odds >= log_odds[follows].max() - constants.COARSER_EVERY)
        widest, level = self._widths(gaussians, kept)
        return _merged(gaussians, kept, constants.MERGE_BIN * widest, level)

    def _widths(self, gaussians: GaussianSum, kept: Array | bool = True) -> tuple[Array, Array]:
        """The widest σ in cells that each may have, and its level of coarseness."""
        is_outlier, is_anchored = gaussians["mode"] == OUTLIER, gaussians["is_anchored"] > 0
        best = gaussians.log_weight.max(initial=-1e3, where=kept & ~is_outlier)
        level = np.floor((best - gaussians.log_weight) / constants.COARSER_EVERY).clip(0, _COARSEST)
        level = np.where(is_anchored, level, _COARSEST * (level > 0))
        level[is_outlier] = 2 * _COARSEST
        anchored = constants.NARROWEST * self._coarseness * _GROWTH**level
        return self._resolution * np.where(is_anchored, anchored, constants.SEED_WIDTH), level


def by_place(model: Model, gaussians: GaussianSum, chosen: Array | None = None) -> GaussianSum:
    """A few Gaussians for each place."""
    return _merged(gaussians, chosen, constants.PLACE_RADIUS * model.terrain.resolution_cells)


def _merged(
    gaussians: GaussianSum, chosen: Array | None, bin_cells: Array | float, level: Array | int = 0
) -> GaussianSum:
    """Join those alike in level, and in their bin of position and heading."""
    row, col = np.floor(matched_pixel(gaussians).T / bin_cells).astype(np.int64)
    kind = np.rint(heading_rad(gaussians) * (_HEADING_BINS / math.tau)) + _HEADING_BINS + 32 * level
    if (terms := gaussians.covariance_of(TERMS)).size:  # a known vehicle stays apart from others
        kind += 512 * (np.log(terms[:, 0, 0] + 1e-30) // 3 % 4)
    keys = (row << 41) + (col << 19) + kind.astype(np.int64)
    return gaussians.merged(keys, None if chosen is None else np.flatnonzero(chosen))
