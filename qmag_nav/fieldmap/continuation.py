"""The anomaly at other heights: continued upward, and the error of using it lower down."""

import math
from collections.abc import Callable

import numpy as np
from scipy import fft

from qmag_nav.arrays import Array
from qmag_nav.fieldmap.gap_filling import best_plane, fill_error_nt, fill_gaps
from qmag_nav.fieldmap.grid import Grid
from qmag_nav.fieldmap.interpolation import Lattice, refine_cubic

_MARGIN_HEIGHTS = 20
_MARGIN_CELLS = (32, 256)
_SHAPE_NODES = (65, 65)
# Blending filters whose cells differ by this share is good to 0.04% of the anomaly.
_SHAPE_STEP = 0.1
_SAME_SHAPE = 0.002
_MOST_FILTERS = 24
_NARROWEST_CELL = 1 / 30
_ROWS_AT_ONCE = 64

_PATCH_CELLS = 128
_PATCHES_A_SIDE = 8
_WAVENUMBER_BINS = 128
# Downward growth is capped at e², past which a map's short wavelengths are mostly its noise.
_MOST_GROWTH = 2.0


def continue_upward(anomaly_nt: Array, grid: Grid, rise_m: float) -> Array:
    """The anomaly `rise_m` higher, by the filter exp(-|k| rise). Gaps stay gaps.

    Gaps and a margin are filled smoothly first. Cells change size across a wide map (in degrees,
    they narrow towards the pole), so it is filtered for several cell shapes and blended.
    """

    def filled(padded: Array) -> Array:
        fill_gaps(padded)
        return padded

    return _continued(anomaly_nt, grid, rise_m, filled)


def continuation_error_nt(anomaly_nt: Array, grid: Grid, rise_m: float) -> Array:
    """The 1σ that `continue_upward` owes to the unknown field in gaps and beyond the edges.

    The error of the filling rises through the same filter as the field does, as if it had one
    sign everywhere, so the result errs on the large side.
    """
    rise_cells = rise_m / grid.cell_size_m
    error_nt = _continued(anomaly_nt, grid, rise_m, lambda part: fill_error_nt(part, rise_cells))
    return np.abs(error_nt, out=error_nt)  # the filter rings where the rise is under a cell


def _continued(
    anomaly_nt: Array, grid: Grid, rise_m: float, source: Callable[[Array], Array]
) -> Array:
    """Filter what `source` makes of the map with a margin of gaps round it."""
    rows, cols = anomaly_nt.shape
    margin = int(np.clip(_MARGIN_HEIGHTS * rise_m / min(grid.spacing_m), *_MARGIN_CELLS))
    padded_shape = [fft.next_fast_len(size + 2 * margin, real=True) for size in (rows, cols)]
    inner = np.s_[margin : margin + rows, margin : margin + cols]
    padded = np.full(padded_shape, np.nan, np.float32)
    padded[inner] = anomaly_nt
    padded = source(padded)
    mean = np.float32(padded.mean(dtype=float))  # kept out of the float32 transform's rounding
    padded -= mean
    spectrum = fft.rfft2(padded, overwrite_x=True)
    del padded

    cell_shapes, level = _cell_shapes(grid)
    result = np.full(grid.shape, mean)
    for index, cell_shape in enumerate(cell_shapes):
        filtered = np.empty_like(spectrum)
        k_row, k_col = fft.fftfreq(padded_shape[0]), fft.rfftfreq(padded_shape[1])
        for block in _blocks(len(spectrum)):
            wavenumber = _wavenumber(k_row[block], k_col, cell_shape)
            # The floor keeps float32 clear of subnormal numbers, which are slow.
            gain = np.exp(np.maximum(np.float32(-rise_m) * wavenumber, -30))
            filtered[block] = spectrum[block] * gain
        filtered = fft.ifft(filtered, axis=0, overwrite_x=True)[inner[0]]
        for block in _blocks(rows):
            weight = np.maximum(1 - np.abs(level[block] - index), 0)
            if weight.any():
                result[block] += weight * fft.irfft(filtered[block], padded_shape[1])[:, inner[1]]
    result[np.isnan(anomaly_nt)] = np.nan
    return result


def _blocks(rows: int) -> list[slice]:
    return [slice(start, start + _ROWS_AT_ONCE) for start in range(0, rows, _ROWS_AT_ONCE)]


def _cell_shape(steps_m: Array) -> Array:
    """The logarithms of the row and column spacings in metres, and the cosine between them."""
    length = np.linalg.norm(steps_m, axis=-2)
    length = np.maximum(length, _NARROWEST_CELL * np.nanmedian(length))
    cosine = np.sum(steps_m[..., 0] * steps_m[..., 1], -1) / length.prod(-1)
    return np.concatenate([np.log(length), cosine[..., None]], -1)


def _cell_shapes(grid: Grid) -> tuple[Array, Array]:
    """Evenly spaced cell shapes that span the map's, and each node's fractional index among them.

    In the usual projections the shape varies along one line: its first principal component.
    """
    shapes = _cell_shape(grid.metres_per_pixel(*Lattice.nodes(_SHAPE_NODES, grid.shape)))
    mean = np.nanmean(shapes, axis=(0, 1))
    spread = np.nan_to_num(shapes - mean).reshape(-1, 3)
    direction = np.linalg.eigh(spread.T @ spread)[1][:, -1]
    along = (spread @ direction).reshape(_SHAPE_NODES)
    span = np.ptp(along)
    if span < _SAME_SHAPE:
        return mean[None], np.zeros((grid.shape[0], 1), np.float32)
    count = min(math.ceil(span / _SHAPE_STEP) + 1, _MOST_FILTERS)
    level = refine_cubic(((along - along.min()) / span * (count - 1)).astype("f4"), grid.shape)
    places = np.linspace(along.min(), along.max(), count)
    return mean + places[:, None] * direction, np.clip(level, 0, count - 1, out=level)


def _wavenumber(cycles_a_row: Array, cycles_a_col: Array, cell_shape: Array) -> Array:
    """|k| in rad/m, as float32, for each pair of frequencies."""
    cosine = float(np.clip(cell_shape[2], -0.99, 0.99))
    scale = 2 * np.pi / np.exp(cell_shape[:2]) / math.sqrt(1 - cosine**2)
    down = (scale[0] * cycles_a_row[:, None]).astype(np.float32)
    across = (scale[1] * cycles_a_col).astype(np.float32)
    return np.sqrt(down**2 + across * (across - 2 * cosine * down))


class DownwardError:
    """How far the field below a map is from the map, judged from the map's own spectrum."""

    def __init__(self, anomaly_nt: Array, grid: Grid) -> None:
        rows, cols = (min(size, _PATCH_CELLS) for size in grid.shape)
        cell_shape = _cell_shape(grid.metres_per_pixel(*grid.centre_pixel))
        wavenumber = _wavenumber(fft.fftfreq(rows), fft.fftfreq(cols), cell_shape).ravel()
        taper = np.outer(np.hanning(rows + 2)[1:-1], np.hanning(cols + 2)[1:-1])
        power, weight = np.zeros(rows * cols), 0.0
        for top in self._starts(grid.shape[0], rows):
            for left in self._starts(grid.shape[1], cols):
                patch = anomaly_nt[top : top + rows, left : left + cols]
                down, across = best_plane(patch)
                patch = patch - down - across
                weight += np.sum(taper[np.isfinite(patch)] ** 2) * patch.size
                fill_gaps(patch)
                power += np.abs(fft.fft2(patch * taper)).ravel() ** 2
        variance, edges = np.histogram(wavenumber, _WAVENUMBER_BINS, weights=power)
        self._variance_nt2 = variance / max(weight, 1e-12)
        self._wavenumber = (edges[1:] + edges[:-1]) / 2

    @staticmethod
    def _starts(size: int, patch: int) -> Array:
        return np.linspace(0, size - patch, min(-(-size // patch), _PATCHES_A_SIDE)).astype(int)

    def rms_nt(self, depth_m: float) -> float:
        growth = np.expm1(np.minimum(self._wavenumber * depth_m, _MOST_GROWTH))
        return math.sqrt(self._variance_nt2 @ growth**2)
