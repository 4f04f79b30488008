"""The Cramér-Rao bound on position: the best that any estimator can do near the right place.

A reading of variance σ² where the gradient is g holds the Fisher information g gᵀ / σ². The bound
is local, so it says nothing of distant places that look the same.
"""

import numpy as np

from qmag_nav.arrays import Array
from qmag_nav.fieldmap.field_map import FieldMap


def gradient_nt_per_m(field_map: FieldMap, row: Array, col: Array) -> Array:
    """The anomaly's slope to true (east, north), (..., 2), at whole rows and columns."""
    values, (rows, cols) = field_map.anomaly_nt, field_map.grid.shape
    up, down = np.maximum(row - 1, 0), np.minimum(row + 1, rows - 1)
    left, right = np.maximum(col - 1, 0), np.minimum(col + 1, cols - 1)
    per_row = (values[down, col] - values[up, col]) / (down - up)
    per_col = (values[row, right] - values[row, left]) / (right - left)
    jacobian = field_map.grid.pixels_per_metre(row, col)
    slope = per_row[..., None] * jacobian[..., 0, :] + per_col[..., None] * jacobian[..., 1, :]
    return np.where(np.isnan(values[row, col])[..., None], np.nan, slope)


def one_reading_bound_m(field_map: FieldMap, row: Array, col: Array, sigma_nt: float) -> Array:
    """The least 1σ across the contour. One reading says nothing along it."""
    with np.errstate(divide="ignore"):
        return 1 / np.linalg.norm(_slope_in_sigmas(field_map, row, col, sigma_nt), axis=-1)


def four_corner_bound_m(field_map: FieldMap, row: Array, col: Array, sigma_nt: float) -> Array:
    """The least rms position error from readings at the corners of the cell below and right."""
    rows, cols = field_map.grid.shape
    row, col = np.minimum(row, rows - 2), np.minimum(col, cols - 2)
    ee = en = nn = np.zeros(())
    for down, across in np.ndindex(2, 2):
        slope = _slope_in_sigmas(field_map, row + down, col + across, sigma_nt)
        east, north = slope[..., 0], slope[..., 1]
        ee, en, nn = ee + east * east, en + east * north, nn + north * north
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(ee + nn == 0, np.inf, np.sqrt((ee + nn) / np.maximum(ee * nn - en * en, 0)))


def _slope_in_sigmas(field_map: FieldMap, row: Array, col: Array, sigma_nt: float) -> Array:
    """The map's own uncertainty, where it has one, adds to the reading's."""
    stated = field_map.stated_error_nt
    sigma = np.hypot(sigma_nt, 0.0 if stated is None else np.nan_to_num(stated[row, col]))
    return gradient_nt_per_m(field_map, row, col) / np.expand_dims(sigma, -1)
