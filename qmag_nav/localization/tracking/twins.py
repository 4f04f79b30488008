"""Ground that a map repeats, as the aisles of a warehouse do, and what tells its twins apart."""

from collections.abc import Sequence

import numpy as np

from qmag_nav.arrays import Array
from qmag_nav.localization.tracking.scales import blurred
from qmag_nav.localization.tracking.terrain import Terrain, framed, sampled

_MOST_OFFSETS = 8  # each way
_NEAREST, _PATCH, _DETAIL, _LEVEL = 2.5, 8.0, 2.0, 15.0  # resolutions
_LEAST_CORRELATION = 0.05  # over the whole map, of which a part may repeat
_ALIKE = 0.3  # the variance of the twins' difference, over that of unrelated ground
_LEAST_ALIKE = 0.25  # of the ground about: less may be chance
_LEAST_OVERLAP = 0.25  # of a patch's known cells


class Twins:
    """A twin is the same patch of field, one of `offsets` away.

    `distinct_nt` is the map less the mean of its twins. In an aisle that the map lacks, or whose
    stock has changed, the field is that mean, and none of the distinct part is there.
    """

    def __init__(self, terrains: Sequence[Terrain]) -> None:
        self._cells = cells = terrains[0].resolution_cells
        fields = np.array([one.map.anomaly_nt for one in terrains])
        detail = _finer(fields, _DETAIL * cells)
        power = blurred(np.sum(detail**2, axis=0), _PATCH * cells)
        is_known, pixels = np.isfinite(fields[0]), np.indices(fields[0].shape)
        known = blurred(is_known.astype(np.float32), _PATCH * cells)
        sums, (total, most), found = np.zeros_like(fields), np.zeros((2, *power.shape)), []
        self._is_near = np.zeros_like(is_known)
        rasters = [framed(one) for one in fields]
        for offset in _repeats(detail, _NEAREST * cells):
            twin = [sampled(one, pixels + offset[:, None, None]).real for one in rasters]
            apart = (fields - twin).astype(np.float32)
            unlike = np.sum(_finer(apart, _DETAIL * cells) ** 2, axis=0)
            is_both = np.isfinite(unlike)
            overlap = blurred(is_both.astype(np.float32), _PATCH * cells)
            unlike = blurred(unlike, _PATCH * cells) / (2 * power + 1e-6)
            is_alike = is_both & (overlap > _LEAST_OVERLAP * known) & (unlike < _ALIKE)
            # The repetition goes on where it is faint beside what differs.
            is_near = blurred(is_alike.astype(np.float32), _LEVEL * cells) > 0
            is_twin = is_near & is_both
            if is_alike.sum() > max((_PATCH * cells) ** 2, _LEAST_ALIKE * is_twin.sum()):
                weight = is_twin / (unlike + 1e-3) ** 2  # true twins outweigh those by chance
                sums += weight * np.nan_to_num(_finer(apart, _LEVEL * cells))
                total, most = total + weight, np.maximum(most, weight)
                self._is_near |= is_near
                found.append((offset, is_twin))
        self.offsets = np.array([offset for offset, _ in found]).reshape(-1, 2)
        self._is_twin = np.array([one for _, one in found]).reshape(len(found), *is_known.shape)
        sums /= total + most + 1e-6
        self._distinct = dict(zip(terrains, map(framed, sums), strict=True)) if found else {}

    def distinct_nt(self, terrain: Terrain, pixel: Array) -> Array:
        if terrain not in self._distinct:  # the size, beside a vector
            return np.zeros(pixel.shape[1:])
        return np.nan_to_num(sampled(self._distinct[terrain], pixel).real)

    def holding(self, pixels: Array, place: Array) -> tuple[Array, Array]:
        """The offsets to a place's twins on the map, and which of the pixels are on each."""
        offsets = self.offsets[self._is_twin[(..., *self._node(place))]]
        apart = np.linalg.norm(pixels - (place + offsets)[:, None], axis=2)
        return offsets, apart < _NEAREST * self._cells / 2

    def are_about(self, pixel: Array) -> bool:
        return bool(self._is_near[self._node(pixel)])

    def _node(self, pixel: Array) -> tuple[int, int]:
        return tuple(np.rint(pixel).astype(int).clip(0, np.subtract(self._is_near.shape, 1)))


def _finer(fields: Array, sigma_cells: float) -> Array:
    return fields - [blurred(one, sigma_cells) for one in fields]


def _repeats(detail: Array, nearest_cells: float) -> list[Array]:
    """The offsets at the peaks of the autocorrelation, to a fraction of a cell."""
    # Levelled, so that a few strong anomalies do not speak for the whole map.
    levelled = np.nan_to_num(detail / np.sqrt(blurred(np.sum(detail**2, axis=0), 10.0) + 1e-6))
    shape = [2 * size for size in levelled.shape[1:]]
    spectrum = np.sum(np.abs(np.fft.rfft2(levelled, shape)) ** 2, axis=0)
    alike = np.fft.fftshift(np.fft.irfft2(spectrum, shape))
    peaks = np.argwhere(alike[1:-1, 1:-1] > _LEAST_CORRELATION * alike.max()) + 1
    offsets: list[Array] = [np.zeros(2)]
    for row, col in sorted(peaks.tolist(), key=lambda peak: -alike[peak[0], peak[1]]):
        around = alike[row - 1 : row + 2, col - 1 : col + 2]
        if len(offsets) > 2 * _MOST_OFFSETS or around.argmax() != 4:
            continue
        before, here, after = np.array([around[:, 1], around[1]]).T
        offset = np.subtract((row, col), levelled.shape[1:]) + (after - before) / (
            4 * here - 2 * (before + after)
        )
        if np.hypot(*(offsets - offset).T).min() > nearest_cells:
            offsets.append(offset)
    return offsets[1:]
