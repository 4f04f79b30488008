"""Smooth stand-ins for missing values, for filters that need every node, and their error."""

import numpy as np

from qmag_nav.arrays import Array

_SWEEPS = 4
_PLANE_SAMPLES = 256


def fill_gaps(values: Array) -> None:
    """Replace each NaN, in place, by a nearly harmonic surface that meets the known values."""
    missing = np.isnan(values)
    if not missing.any():
        return
    if missing.all():
        values[:] = 0
        return
    coarse = halved(values, missing)
    fill_gaps(coarse)
    for row, col in np.ndindex(2, 2):
        part = values[row::2, col::2]
        np.copyto(part, coarse[: part.shape[0], : part.shape[1]], where=missing[row::2, col::2])
    for _ in range(_SWEEPS):
        edged = np.pad(values, 1, mode="edge")
        mean = edged[:-2, 1:-1] + edged[2:, 1:-1]
        mean += edged[1:-1, :-2]
        mean += edged[1:-1, 2:]
        mean += values  # without its own weight, a chequered pattern would never die out
        mean /= 5
        np.copyto(values, mean, where=missing)


def halved(values: Array, missing: Array) -> Array:
    """The mean of the known values in each block of 2 by 2."""
    shape = ((values.shape[0] + 1) // 2, (values.shape[1] + 1) // 2)
    total, count = np.zeros(shape, values.dtype), np.zeros(shape, np.uint8)
    for row, col in np.ndindex(2, 2):
        known = ~missing[row::2, col::2]
        part = np.s_[: known.shape[0], : known.shape[1]]
        total[part] += np.where(known, values[row::2, col::2], 0)
        count[part] += known
    with np.errstate(invalid="ignore"):
        return total / count


def best_plane(values: Array) -> tuple[Array, Array]:
    """The least-squares plane through the known values, as a column and a row to add up."""
    strides = [-(-size // _PLANE_SAMPLES) for size in values.shape]
    sample = values[:: strides[0], :: strides[1]]
    known = np.isfinite(sample)
    if not known.any():
        return np.zeros((values.shape[0], 1), values.dtype), np.zeros(values.shape[1], values.dtype)
    pixels = np.argwhere(known) * strides
    middle, level = pixels.mean(0), sample[known].mean(dtype=float)
    slope = np.linalg.lstsq(pixels - middle, sample[known] - level, rcond=None)[0]
    down, across = (slope[i] * (np.arange(values.shape[i]) - middle[i]) for i in (0, 1))
    return (level + down[:, None]).astype(values.dtype), across.astype(values.dtype)


def fill_error_nt(values: Array, rise_cells: float) -> Array:
    """The 1σ in each gap and 0 elsewhere, as far as it can be felt `rise_cells` higher.

    The map is halved again and again. A gap that has survived to some size of block hides the
    detail of that size, which is taken to be as strong as it is on the known ground nearby.
    """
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
