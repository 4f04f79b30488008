"""Ground that a map repeats, as the aisles of a warehouse do, and what tells its twins apart."""

from collections.abc import Sequence

import numpy as np

from qmag_nav.arrays import Array
from qmag_nav.localization.tracking.scales import blurred
from qmag_nav.localization.tracking.terrain import Terrain, framed, sampled

_MOST_OFFSETS = 8  # each way
_NEAREST, _PATCH, _DETAIL = 2.5, 3.0, 2.0  # resolutions
_LEAST_CORRELATION = 0.05  # over the whole map, of which a part may repeat
_ALIKE = 0.3  # the variance of the twins' difference, over that of unrelated ground
_LEAST_OVERLAP = 0.25  # of a patch's known cells


class Twins:
    """A twin is the same patch of field, one of `offsets` away.

    `distinct_nt` is the map less the mean of its twins. In an aisle that the map lacks, or whose
    stock has changed, the field is that mean, and none of the distinct part is there.
    """

    def __init__(self, terrains: Sequence[Terrain]) -> None:
        cells = terrains[0].resolution_cells
        fields = np.array([one.map.anomaly_nt for one in terrains])
        detail = np.array([one - blurred(one, _DETAIL * cells) for one in fields])
        power = blurred(np.sum(detail**2, axis=0), _PATCH * cells)
        is_known, pixels = np.isfinite(fields[0]), np.indices(fields[0].shape)
        known = blurred(is_known.astype(np.float32), _PATCH * cells)
        sums, (total, most), found = np.zeros_like(fields), np.zeros((2, *power.shape)), []
        for offset in _repeats(detail, _NEAREST * cells):
            twin = [sampled(framed(one), pixels + offset[:, None, None]).real for one in fields]
            apart = (fields - twin).astype(np.float32)
            apart -= [blurred(one, _DETAIL * cells) for one in apart]
            unlike = np.sum(apart**2, axis=0)
            overlap = blurred(np.isfinite(unlike).astype(np.float32), _PATCH * cells)
            is_twin = np.isfinite(unlike) & (overlap > _LEAST_OVERLAP * known)
            unlike = blurred(unlike, _PATCH * cells) / (2 * power + 1e-6)
            is_twin &= unlike < _ALIKE
            if is_twin.sum() > (2 * _PATCH * cells) ** 2:
                weight = is_twin / (unlike + 1e-3) ** 2  # true twins outweigh those by chance
                sums += weight * np.nan_to_num(apart)
                total, most = total + weight, np.maximum(most, weight)
                found.append((offset, is_twin))
        self.offsets = np.array([offset for offset, _ in found]).reshape(-1, 2)
        self._is_twin = np.array([one for _, one in found]).reshape(len(found), *is_known.shape)
        sums /= total + most + 1e-6
        self._distinct = dict(zip(terrains, map(framed, sums), strict=True)) if found else {}

    def distinct_nt(self, terrain: Terrain, pixel: Array) -> Array:
        return np.nan_to_num(sampled(self._distinct[terrain], pixel).real)

    def of(self, pixels: Array) -> Array:
        """Which offsets lead from each of the pixels (n, 2) to a twin, shaped (n, offsets)."""
        rows, cols = np.rint(pixels).astype(int).clip(0, np.subtract(self._is_twin.shape[1:], 1)).T
        return self._is_twin[:, rows, cols].T


def _repeats(detail: Array, nearest_cells: float) -> list[Array]:
    """The offsets at the peaks of the autocorrelation, to a fraction of a cell."""
    # Levelled, so that a few strong anomalies do not speak for the whole map.
    levelled = np.nan_to_num(detail / np.sqrt(blurred(np.sum(detail**2, axis=0), 10.0) + 1e-6))
    shape = np.multiply(levelled.shape[1:], 2)
    spectrum = sum(np.abs(np.fft.rfft2(one, shape)) ** 2 for one in levelled)
    alike = np.fft.fftshift(np.fft.irfft2(spectrum, shape))
    peaks = np.argwhere(alike[1:-1, 1:-1] > _LEAST_CORRELATION * alike.max()) + 1
    offsets: list[Array] = [np.zeros(2)]
    for row, col in sorted(peaks.tolist(), key=lambda peak: -alike[peak[0], peak[1]]):
        around = alike[row - 1 : row + 2, col - 1 : col + 2]
        if len(offsets) > 2 * _MOST_OFFSETS or around.argmax() != 4:
            continue
        before, here, after = np.array([around[:, 1], around[1]]).T
        offset = (row, col) - shape // 2 + (after - before) / (4 * here - 2 * (before + after))
        if np.hypot(*(offsets - offset).T).min() > nearest_cells:
            offsets.append(offset)
    return offsets[1:]
