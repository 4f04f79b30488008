"""Whether a stretch of a drive fits another place on the map nearly as well as its own.

A lock in one of several like aisles serves a robot for a while, but must never be written down.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from qmag_nav.arrays import Array
from qmag_nav.mapping.upkeep.layers import Layers

CLEAR_M = 14.0  # a corner that is mapped once has no rival, though its aisles have
_WINDOW_SCALES = {3: 8.0, 1: 16.0}  # by the components that are matched; short, as maps are bent
_SAMPLES, _FIRST_EVERY, _SHORTLIST = 32, 4, 1000
_LEAST_COVERED = 0.6
_APART_SCALES = 1.5
_RIVAL_RATIO, _CLEAR_RATIO = 2.0, 5.0  # of the variances of the residuals
_ALIKE, _REPETITIVE = 0.35, 0.1  # a twin leaves this share of the field, along this of the way
_UNBROKEN_M = 2.0


class Rivals(NamedTuple):
    """For each locked piece, of its window: the best other place's residual over its own.

    That place `is_twin` if it fits the next window too, which chance does not.
    """

    ratio: Array
    is_twin: Array

    @property
    def are_usual(self) -> bool:
        """Whether the building repeats itself."""
        return bool(self.is_twin.mean() > _REPETITIVE)

    def leave_distinct(self, way_m: Array, chain: Array) -> Array:
        """Whether each piece's chain of locks holds a long stretch that has no rival."""
        gains = np.log(np.clip(self.ratio, 1e-3, _CLEAR_RATIO) / _RIVAL_RATIO)
        gains_m, clear_m = way_m * gains / np.log(_CLEAR_RATIO / _RIVAL_RATIO), np.zeros(len(chain))
        for part in np.split(np.arange(len(chain)), np.flatnonzero(np.diff(chain)) + 1):
            sums_m = np.cumsum(np.r_[0, gains_m[part]])
            clear_m[part] = np.max(sums_m - np.minimum.accumulate(sums_m))
        is_easy = (clear_m > CLEAR_M).any() and not self.are_usual
        return clear_m > CLEAR_M / (2 if is_easy else 1)


def find_rivals(
    layers: Layers, place_m: Array, along_m: Array, readings_nt: Array, scale_m: float
) -> Rivals:
    values_nt, readings_nt = layers.values_nt[layers.matched], readings_nt[:, layers.matched]
    residual_nt = readings_nt - layers.at(place_m)[0][:, layers.matched]
    pixels = np.rint(layers.pixels_of(place_m)).astype(int).T
    nodes = np.argwhere(np.isfinite(values_nt[0]))
    rivals = Rivals(np.full(len(along_m), _RIVAL_RATIO), np.zeros(len(along_m), bool))

    def variances_nt2(shifts: Array, some: Array) -> Array:
        """Of the residual, with these pieces moved by each shift."""
        moved = np.moveaxis(shifts[:, None] + pixels[some], 2, 0)
        found_nt = np.array(
            [ndimage.map_coordinates(one, moved, order=0, cval=np.nan) for one in values_nt]
        )
        is_covered, result = (
            np.isfinite(found_nt).mean(axis=(0, 2)) > _LEAST_COVERED,
            np.full(len(shifts), np.inf),
        )
        left_nt = found_nt[:, is_covered] - readings_nt[some].T[:, None]
        result[is_covered] = np.nanvar(left_nt, axis=2).mean(axis=0)
        return result

    breaks = np.flatnonzero(np.diff(along_m) > _UNBROKEN_M) + 1
    for lock in filter(len, np.split(np.arange(len(along_m)), breaks)):
        count = round(np.ptp(along_m[lock]) / scale_m / _WINDOW_SCALES[len(values_nt)])
        best = nodes[:0]
        for window in np.array_split(lock, count) if count else ():
            some = window[np.linspace(0, len(window) - 1, _SAMPLES).astype(int)]
            own_nt2, field_nt2 = np.var([residual_nt[some], readings_nt[some]], axis=1).mean(axis=1)
            rivals.is_twin[window] = np.any(variances_nt2(best, some) < _ALIKE * field_nt2)
            shifts = nodes - pixels[some[_SAMPLES // 2]]
            shifts = shifts[np.hypot(*shifts.T) * layers.cell_m > _APART_SCALES * scale_m]
            shifts = shifts[np.argsort(variances_nt2(shifts, some[::_FIRST_EVERY]))[:_SHORTLIST]]
            others_nt2 = variances_nt2(shifts, some)
            rivals.ratio[window] = others_nt2.min(initial=np.inf) / (own_nt2 + 1e-9)
            best = shifts[np.argsort(others_nt2)[:3]]
    return rivals
