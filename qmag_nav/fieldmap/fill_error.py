"""How far the smooth filling of a gap is likely to be from the field that is really there.

The map is halved again and again. A gap that has survived to some size of block hides the detail of
that size, which is taken to be as strong as it is on the known ground nearby.
"""

import numpy as np

from qmag_nav.arrays import Array
from qmag_nav.fieldmap.gap_filling import fill_gaps, halved


def fill_error_nt(values: Array, rise_cells: float) -> Array:
    """The 1σ in each gap and 0 elsewhere, as far as it can be felt `rise_cells` higher."""
    variance = _hidden_variance(values, rise_cells)
    return np.sqrt(variance, out=variance)


def _hidden_variance(values: Array, rise_cells: float) -> Array:
    missing = np.isnan(values)
    if not missing.any() or min(values.shape) < 2:
        return np.zeros_like(values)
    coarse = halved(values, missing)
    detail = (values - _doubled(coarse, values.shape)) ** 2
    for _ in range(2):
        detail = halved(detail, np.isnan(detail))
    fill_gaps(detail)
    # Detail much finer than the rise mostly cancels on the way up.
    detail *= np.float32(1 / (1 + rise_cells**2))
    variance = _doubled(detail, coarse.shape) + _hidden_variance(coarse, rise_cells / 2)
    return _doubled(variance, values.shape) * missing


def _doubled(coarse: Array, shape: tuple[int, ...]) -> Array:
    return coarse.repeat(2, axis=0).repeat(2, axis=1)[: shape[0], : shape[1]]
