"""New readings written into a map, by a Gaussian process of what the map has wrong.

Its σ has two parts: the size of a change nearby, and what the map never knew. Where both are
nothing, so is the correction, and those cells stay as they are to the bit.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from qmag_nav.arrays import Array
from qmag_nav.fieldmap.field_map import FieldMap
from qmag_nav.mapping.survey.coverage import check_extent
from qmag_nav.mapping.survey.points import square_numbers
from qmag_nav.mapping.upkeep._pieces import points_of
from qmag_nav.mapping.upkeep.layers import Layers, filled, sampled

_DEPTH_SCALES = 2.0  # the kernel's length, over the distance for which the field's slope lasts
_NEW_DEPTHS, _CHANGE_DEPTHS = 0.8, 2.5  # how far from the path each is drawn
_ONE_PASS = 1.2  # the σ of one pass, over that of well-mapped ground
_NEIGHBOURS = 24
_NODES_AT_ONCE = 2000


class Readings(NamedTuple):
    """Those that are neither changed nor new agree with the map.

    For each layer, `noise_nt` is their 1σ, and `lane_nt` what the map states on a mapped lane.
    """

    place_m: Array
    values_nt: Array
    noise_nt: Array
    lane_nt: Array
    is_changed: Array
    is_new: Array


def redrawn(layers: Layers, readings: Readings, scale_m: float) -> FieldMap:
    place_m, readings_nt, noise_nt, lane_nt, *kinds = readings
    depth_m, cell_m = _DEPTH_SCALES * scale_m, layers.cell_m
    changed_m, new_m = (place_m[kind] for kind in kinds)
    check_extent(points_of(place_m), cell_m)
    reach = np.ceil(_NEW_DEPTHS * depth_m / cell_m)
    pixels, shape = layers.pixels_of(new_m), np.array(layers.map.grid.shape)
    low = np.min(np.floor(pixels - reach), axis=1, initial=0).astype(int)
    high = np.maximum(np.max(np.ceil(pixels + reach) + 1, axis=1, initial=0), shape).astype(int)
    grid = layers.map.grid.window(*map(slice, low, high))
    margins = [(0, 0), *zip(-low, high - shape, strict=True)]
    values_nt, sigmas_nt = (
        np.pad(one, margins, constant_values=np.nan) for one in (layers.values_nt, layers.sigmas_nt)
    )
    prior_nt = filled(values_nt)
    stated_nt = np.where(np.isnan(sigmas_nt), layers.spread_nt[:, None, None], sigmas_nt)
    kept_nt = np.minimum(stated_nt, _ONE_PASS * lane_nt[:, None, None])
    unknown_nt = np.sqrt((stated_nt - kept_nt) * (stated_nt + kept_nt))

    pixels = np.clip(layers.pixels_of(place_m).T - low, 0, high - low - 1).T
    residual_nt = readings_nt - sampled(prior_nt, pixels)
    to_changed, to_new = (
        _cells_from(pixels[:, kind], grid.shape) * cell_m / depth_m for kind in kinds
    )
    is_drawn = (to_new < _NEW_DEPTHS) | (to_changed < _CHANGE_DEPTHS) & np.isfinite(values_nt[0])
    rows, cols = np.nonzero(is_drawn)
    nodes_m = layers.places_of(grid, rows, cols)

    # Many passes over one cell would leave no room for the cells beside it.
    square = square_numbers(points_of(place_m), cell_m)
    counts = np.bincount(square)

    def means(values: Array) -> Array:
        total = np.zeros((len(counts), *values.shape[1:]), values.dtype)
        np.add.at(total, square, values)
        return (total.T / counts).T

    change_nt = residual_nt[kinds[0], layers.matched]
    data_m, misses_nt = means(place_m), means(residual_nt)
    data_change_nt, nodes_change_nt = (
        _change_nt(one, changed_m, change_nt, depth_m) for one in (data_m, nodes_m)
    )
    data_unknown_nt, tree = means(sampled(unknown_nt, pixels)), KDTree(points_of(data_m))
    for at in np.array_split(np.arange(len(rows)), len(rows) // _NODES_AT_ONCE + 1):
        near = tree.query(points_of(nodes_m[at]), range(1, min(_NEIGHBOURS, tree.n) + 1))[1]
        places_m = np.column_stack([nodes_m[at], data_m[near]])
        alike = _correlation(np.abs(places_m[:, None] - places_m[..., None]) / depth_m)
        changes_nt = np.column_stack([nodes_change_nt[at], data_change_nt[near]])
        for k in range(len(values_nt)):
            node = k, rows[at], cols[at]
            unknowns_nt = np.column_stack([unknown_nt[node], data_unknown_nt[near, k]])
            joint = alike * sum(one[:, None] * one[..., None] for one in (changes_nt, unknowns_nt))
            noise = noise_nt[k] ** 2 * np.eye(near.shape[1])
            weights = np.linalg.solve(joint[:, 1:, 1:] + noise, joint[:, 1:, :1])[..., 0]
            values_nt[node] = prior_nt[node] + np.sum(weights * misses_nt[near, k], axis=1)
            left_nt2 = joint[:, 0, 0] - np.sum(weights * joint[:, 0, 1:], axis=1)
            sigmas_nt[node] = np.sqrt(kept_nt[node] ** 2 + np.maximum(left_nt2, 0))
    return layers.as_map(grid, values_nt, sigmas_nt)


def _correlation(depths: Array) -> Array:
    """Of the field of a layer of random dipoles, and also how one dipole's falls off."""
    return (1 + depths**2) ** -1.5


def _cells_from(pixels: Array, shape: tuple[int, int]) -> Array:
    is_free = np.ones(shape, bool)
    is_free[tuple(np.rint(pixels).astype(int))] = False
    return np.full(shape, np.inf) if is_free.all() else ndimage.distance_transform_edt(is_free)


def _change_nt(places_m: Array, changed_m: Array, change_nt: Array, depth_m: float) -> Array:
    """The 1σ of the change at these places: the rms of the nearest that were read, faded."""
    if not len(changed_m):
        return np.zeros(len(places_m))
    tree = KDTree(points_of(changed_m))
    apart_m, near = tree.query(points_of(places_m), range(1, min(_NEIGHBOURS // 2, tree.n) + 1))
    size_nt = np.sqrt(np.mean(np.mean(change_nt**2, axis=1)[near], axis=1))
    return size_nt * _correlation(apart_m[:, 0] / depth_m)
