"""Whether a stretch of a drive fits another place on the map nearly as well as its own.

A lock in one of several like aisles serves a robot for a while, but must never be written down.
"""

import numpy as np
from scipy import ndimage

from qmag_nav.arrays import Array
from qmag_nav.mapping.upkeep.layers import Layers

_WINDOW_SCALES = {3: 6.0, 1: 12.0}  # by the components that are matched; short, as maps are bent
_SAMPLES, _FIRST_SAMPLES, _SHORTLIST = 24, 6, 1000
_LEAST_COVERED = 0.6
_APART_SCALES = 1.5
_RIVAL_RATIO, _CLEAR_RATIO = 2.0, 5.0  # of the mean squares of the residuals
_CLEAR_M = 14.0  # a corner that is mapped once has no rival, though its aisles have
_UNBROKEN_M = 2.0


def margins(
    layers: Layers, place_m: Array, along_m: Array, readings_nt: Array, scale_m: float
) -> Array:
    """For locked pieces: 1 where no other place comes near, and under 0 where one is a rival."""
    values_nt, readings_nt = layers.values_nt[layers.matched], readings_nt[:, layers.matched]
    own_nt = layers.at(place_m)[0][:, layers.matched]
    pixels = np.rint(layers.pixels_of(place_m)).astype(int).T
    nodes = np.argwhere(np.isfinite(values_nt[0]))
    window_m, ratios = _WINDOW_SCALES[len(values_nt)] * scale_m, np.full(len(along_m), _RIVAL_RATIO)
    for lock in np.split(
        np.arange(len(along_m)), np.flatnonzero(np.diff(along_m) > _UNBROKEN_M) + 1
    ):
        count = round(np.ptp(along_m[lock]) / window_m)
        for window in np.array_split(lock, count) if count else ():
            some = window[np.linspace(0, len(window) - 1, _SAMPLES).astype(int)]
            middle = pixels[some[_SAMPLES // 2]]
            is_far = np.hypot(*(nodes - middle).T) * layers.cell_m > _APART_SCALES * scale_m
            rival_nt2 = _best_nt2(
                values_nt, nodes[is_far], pixels[some] - middle, readings_nt[some]
            )
            ratios[window] = rival_nt2 / np.mean(np.var(readings_nt[some] - own_nt[some], axis=0))
    return np.log(np.minimum(ratios, _CLEAR_RATIO) / _RIVAL_RATIO) / np.log(
        _CLEAR_RATIO / _RIVAL_RATIO
    )


def is_distinct(margin: Array, way_m: Array, chain: Array) -> Array:
    """Whether each piece's chain of locks holds a long stretch that has no rival."""
    result = np.zeros(len(chain), bool)
    for part in np.split(np.arange(len(chain)), np.flatnonzero(np.diff(chain)) + 1):
        sums_m = np.cumsum(np.r_[0, margin[part] * way_m[part]])
        result[part] = np.max(sums_m - np.minimum.accumulate(sums_m)) > _CLEAR_M
    return result


def _best_nt2(values_nt: Array, nodes: Array, arms: Array, readings_nt: Array) -> float:
    """The least variance of the residual, with the stretch moved to each of these nodes."""

    def variances_nt2(nodes: Array, every: int) -> Array:
        pixels = np.moveaxis(nodes[:, None] + arms[::every], 2, 0)
        found_nt = np.array(
            [ndimage.map_coordinates(one, pixels, order=0, cval=np.nan) for one in values_nt]
        )
        residual_nt = np.ma.masked_invalid(found_nt - readings_nt[::every].T[:, None])
        is_covered = np.isfinite(found_nt[0]).mean(axis=1) > _LEAST_COVERED
        return np.where(is_covered, residual_nt.var(axis=2).mean(axis=0).filled(np.inf), np.inf)

    shortlist = np.argsort(variances_nt2(nodes, _SAMPLES // _FIRST_SAMPLES))[:_SHORTLIST]
    return float(variances_nt2(nodes[shortlist], 1).min(initial=np.inf))
