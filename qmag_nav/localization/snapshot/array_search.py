"""The posterior over the position of any array, with the map sampled between its nodes.

Square patches of positions are dropped when no position in them can fit, and quartered until
the misfit is nearly linear across them. The rest are integrated by importance sampling.
"""

import math
from dataclasses import dataclass

import numpy as np

from qmag_nav.arrays import Array
from qmag_nav.fieldmap.grid import bilinear
from qmag_nav.localization.snapshot.blocks import BLOCK, block_window, cells_of
from qmag_nav.localization.snapshot.cell_search import CellSearch
from qmag_nav.localization.snapshot.misfit import Misfit
from qmag_nav.localization.snapshot.ranking import Places
from qmag_nav.localization.snapshot.region import Region
from qmag_nav.localization.snapshot.sensor_array import SensorArray

_PROBES = np.mgrid[-1:2, -1:2].reshape(2, -1) / 2  # corners, edge middles and centre of a patch
_QUARTERS = np.array([[-1, -1, 1, 1], [-1, 1, -1, 1]]) / 4
_BEND_BOUND = 3.0  # between the probes, a bilinear map leaves a plane by less than this × at them
_LINEAR_SIGMAS = 1.5
_DEEPEST = 14
_PART = 4096
_SAMPLES = 40_000
_PROPOSAL_WIDTH = 1.25
_GOLDEN_TURN = math.pi * (3 - math.sqrt(5))


@dataclass(frozen=True)
class Effort:
    """The most cells to start from, and patches to keep at a depth. More are thinned at random."""

    cells: int = 2_000_000
    patches: int = 100_000
    linear_patches: int = 4_000


class ArraySearch:
    """One snapshot of an array against a map. `used` picks the sensors that `misfit` holds."""

    def __init__(self, search: CellSearch, array: SensorArray, used: Array, misfit: Misfit) -> None:
        self._search = search
        self._array = array
        self._used = used
        self._misfit = misfit

    def places(self, region: Region, limit: float, effort: Effort) -> Places:
        """Sample the region's positions whose squared distance is at most `limit`."""
        rng = np.random.default_rng(0)  # thinning must not differ from run to run
        centres, log_share = _thinned(self._cells(region, limit), effort.cells, rng)
        is_complete, found = not log_share, []
        for depth in range(_DEEPEST + 1):
            if not centres.size:
                break
            side = 0.5**depth
            parts = np.array_split(centres, centres.shape[1] // _PART + 1, axis=1)
            kept = np.hstack([self._surviving(part, side, limit) for part in parts])
            is_linear = (kept[2] < _LINEAR_SIGMAS) | (depth == _DEEPEST)
            linear, log_linear = _thinned(kept[:, is_linear], effort.linear_patches, rng)
            if linear.size:
                found.append((linear, side, log_share + log_linear))
            # Once any are left out there can be no lock, and a sketch of the rest will do.
            most = effort.patches // 4 if is_complete and not log_linear else effort.linear_patches
            rough, log_rough = _thinned(kept[:2, ~is_linear], most, rng)
            log_share += log_rough
            is_complete &= not (log_linear or log_rough)
            centres = (rough[:, :, None] + side * _QUARTERS[:, None]).reshape(2, -1)
        each = int(np.clip(_SAMPLES / max(sum(part[0].shape[1] for part in found), 1), 4, 256))
        samples = np.hstack([np.zeros((4, 0)), *(self._samples(*part, each) for part in found)])
        samples = samples[:, samples[3] <= limit]
        return Places(samples[:2], samples[2], samples[3], is_complete=is_complete)

    def _cells(self, region: Region, limit: float) -> Array:
        """The centres of the cells in blocks from which every sensor can reach its reading."""
        blocks = self._search.blocks
        block = np.mgrid[block_window(region)].reshape(2, -1)
        shifts = self._shifts((block + 0.5) * BLOCK)
        last = np.array(blocks.low_nt.shape)[:, None] - 1
        slack = 0.05 + 0.01 * np.abs(shifts)  # shifts change a little across a block
        firsts = np.clip(block + np.floor((shifts - slack) / BLOCK).astype(int), 0, last)
        lasts = np.clip(block + np.ceil((shifts + slack) / BLOCK).astype(int), 0, last)
        alive = np.arange(block.shape[1])
        for reading, field_nt in enumerate(self._misfit.field_nt):
            first, final = firsts[reading][:, alive], lasts[reading][:, alive]
            fits = np.zeros(len(alive), bool)
            for step in np.ndindex(*np.max(final - first, axis=1, initial=0).clip(max=4) + 1):
                under = tuple(np.minimum(first + np.array(step)[:, None], final))
                reach_nt = self._misfit.reach_nt(reading, limit, blocks.band_nt.max())
                fits |= (blocks.low_nt[under] - reach_nt <= field_nt) & (
                    field_nt <= blocks.high_nt[under] + reach_nt
                )
            alive = alive[fits]
        row, col = cells_of(*block[:, alive])
        return np.array([row, col])[:, region.contains(row, col)] + 0.5

    def _shifts(self, pixel: Array) -> Array:
        return self._array.shifts(*pixel)[self._used]

    def _predicted(self, centres: Array, steps: Array) -> tuple[Array, Array | None]:
        """Readings (sensor, k, n) at `steps` (2, k, n) from centres (2, n), and the band."""
        field = self._search.field
        sensors = centres + self._shifts(centres)
        row, col = np.moveaxis(sensors[:, :, None] + steps, 1, 0)
        if field.band_nt is None:
            return field.at(row, col), None
        band_nt = np.fmax.reduce(bilinear(field.band_nt, row, col), axis=(0, 1))
        return field.at(row, col), np.tile(np.nan_to_num(band_nt), steps.shape[1])

    def _surviving(self, centres: Array, side: float, limit: float) -> Array:
        """The patches that may hold a fit, one a column.

        Rows: centre (2), bend in σ, then the mean (2) and the covariance (3) of the position in
        the patch, in units of its side.
        """
        predicted_nt, band_nt = self._predicted(centres, side * _PROBES[:, :, None])
        unknown_nt = self._fill_gaps(predicted_nt, centres, side)
        sensors, probes, count = predicted_nt.shape
        residuals = self._misfit.residuals(predicted_nt.reshape(sensors, -1), band_nt)
        residuals = residuals.reshape(-1, probes, count)
        level, slopes = residuals.mean(axis=1), np.moveaxis(_PROBES @ residuals, 1, 0) / 1.5
        residuals -= level[:, None] + _PROBES.T @ np.moveaxis(slopes, 0, 1)
        bend = _BEND_BOUND * np.sqrt(np.einsum("dkn,dkn->kn", residuals, residuals).max(axis=0))
        bend += unknown_nt * self._misfit.sigmas_per_nt

        # The best position under a Gaussian as wide as the patch. Its residual is the direction
        # in which the plane stays farthest from zero, which gives a lower bound on the distance.
        (rr, rc), (_, cc) = np.einsum("adn,bdn->abn", slopes, slopes) + 4 * np.eye(2)[..., None]
        covariance = np.array([[cc, -rc], [-rc, rr]]) / (rr * cc - rc**2)
        mean = -np.einsum("abn,bn->an", covariance, np.einsum("adn,dn->an", slopes, level))
        away = level + np.einsum("adn,an->dn", slopes, mean)
        away /= np.sqrt(np.einsum("dn,dn->n", away, away)) + 1e-30
        nearest = np.einsum("dn,dn->n", away, level)
        nearest -= np.abs(np.einsum("adn,dn->an", slopes, away)).sum(axis=0) / 2
        columns = np.vstack([centres, bend, mean, covariance[0], covariance[1, 1]])
        return columns[:, nearest - bend <= math.sqrt(limit)]

    def _fill_gaps(self, predicted_nt: Array, centres: Array, side: float) -> Array:
        """Fill probes that fall in a gap, and return how wrong that could be for each patch."""
        missing = np.isnan(predicted_nt)
        unknown_nt = np.zeros(centres.shape[1])
        partial = missing.any(axis=(0, 1)) & ~missing.all(axis=1).any(axis=0)
        if partial.any():
            values_nt = predicted_nt[..., partial]
            filler_nt = np.nanmean(values_nt, axis=1, keepdims=True)
            predicted_nt[..., partial] = np.where(missing[..., partial], filler_nt, values_nt)
            blocks = self._search.blocks
            sensors = centres[:, partial] + self._shifts(centres[:, partial])
            last = np.array(blocks.low_nt.shape)[:, None] - 1
            under = tuple(np.moveaxis(np.clip(sensors // BLOCK, 0, last).astype(int), 1, 0))
            span_nt = np.fmax.reduce(blocks.high_nt[under] - blocks.low_nt[under])
            unknown_nt[partial] = np.nan_to_num(span_nt) * side / 2
        return unknown_nt

    def _samples(self, patches: Array, side: float, log_share: float, count: int) -> Array:
        """Row, col, log weight and squared distance of `count` points in each patch."""
        centres, mean, (rr, rc, cc) = patches[:2], patches[3:5], patches[5:] * _PROPOSAL_WIDTH**2
        # A sunflower spiral covers a Gaussian far more evenly than random points do.
        rank = np.arange(count)[:, None]
        radius = np.sqrt(-2 * np.log(1 - (rank + 0.5) / count))
        angle = _GOLDEN_TURN * (rank + np.arange(patches.shape[1]))
        first, second = radius * np.cos(angle), radius * np.sin(angle)
        down, across = np.sqrt(rr), np.sqrt(cc - rc**2 / rr)
        steps = mean[:, None] + np.array([down * first, rc / down * first + across * second])
        predicted_nt, band_nt = self._predicted(centres, side * steps)
        distance2, cost = self._misfit.score(predicted_nt.reshape(len(predicted_nt), -1), band_nt)
        log_area = np.log(2 * np.pi * down * across * side**2 / count) + radius**2 / 2 + log_share
        pixel = (centres[:, None] + side * steps).reshape(2, -1)
        samples = np.vstack([pixel, log_area.ravel() - cost / 2, distance2])
        return samples[:, (np.abs(steps) <= 0.5).all(axis=0).ravel()]


def _thinned(columns: Array, most: int, rng: np.random.Generator) -> tuple[Array, float]:
    """At most `most` of the columns, and the log of how many each now stands for."""
    count = columns.shape[1]
    if count <= most:
        return columns, 0.0
    return columns[:, np.sort(rng.choice(count, most, replace=False))], math.log(count / most)
