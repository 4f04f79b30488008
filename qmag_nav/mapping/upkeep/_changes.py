"""Which disagreements are changes of the building, and which readings they outdate."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from qmag_nav.arrays import Array
from qmag_nav.geo.dipole import dipole_tensor
from qmag_nav.mapping.upkeep._pieces import points_of

LASTING_M = 8.0  # a vehicle that passes within 2 m disturbs a shorter way than this
_SKIRT = 1 / 8  # of a dipole's peak, at twice its least distance
_SOURCES_M = np.mgrid[-4:4.1:0.5, -4:4.1:0.5, -1.25:2.3:0.5].reshape(3, -1).T  # about the peak
_ONE_SOURCE = 0.9  # the share of the squared residual that one dipole explains
_SAME_SPOT_M, _ANOTHER_PASS_S = 0.6, 30.0
_ALIKE = 0.35  # the misfit of two residuals: 0 if they are equal, and 1 if they are unrelated


class Differences(NamedTuple):
    """Pieces in the order of their time: their residuals and σ, and their stretches or -1."""

    place_m: Array
    along_m: Array
    time_s: Array
    residual_nt: Array
    sigma_nt: Array
    stretch: Array

    def effective_m(self, stretch: Array) -> float:
        """The length of these pieces, less the faint skirts of a strong peak."""
        size_nt = np.linalg.norm(np.nan_to_num(self.residual_nt[stretch]), axis=1)
        way_m = np.gradient(self.along_m[stretch]) if len(size_nt) > 1 else np.zeros(1)
        return float(way_m[size_nt > _SKIRT * size_nt.max()].sum())

    def is_one_source(self, stretch: Array) -> bool:
        """Whether one dipole explains the vector here. Far from the path, its field is long."""
        stretch = stretch[np.isfinite(self.residual_nt[stretch]).all(axis=1)]
        stretch = stretch[:: len(stretch) // 32 + 1]
        if (residual_nt := self.residual_nt[stretch]).shape[1] < 3:
            return False
        place_m = self.place_m[stretch]
        place_m = points_of(place_m - place_m[np.linalg.norm(residual_nt, axis=1).argmax()])
        fields = dipole_tensor(np.pad(place_m, [(0, 0), (0, 1)]) - _SOURCES_M[:, None])
        bases = np.linalg.qr(fields.reshape(len(_SOURCES_M), -1, 3))[0]
        explained_nt2 = np.sum((residual_nt.ravel() @ bases) ** 2, axis=1).max()
        return bool(explained_nt2 > _ONE_SOURCE * np.sum(residual_nt**2))

    def stretches(self) -> list[Array]:
        """The numbers of the pieces of each."""
        numbers = np.flatnonzero(self.stretch >= 0)
        parts = np.split(numbers, np.flatnonzero(np.diff(self.stretch[numbers])) + 1)
        return [part for part in parts if len(part)]


def in_a_row(drives: Sequence[Differences]) -> Differences:
    """As one, in the order given, whatever their clocks say."""
    time_s, count, moved = 0.0, 0, []
    for one in drives:
        stretch = np.where(one.stretch < 0, -1, one.stretch + count)
        moved.append(one._replace(time_s=one.time_s - one.time_s[0] + time_s, stretch=stretch))
        time_s, count = moved[-1].time_s[-1] + 2 * _ANOTHER_PASS_S, count + one.stretch.max() + 1
    return Differences(*map(np.concatenate, zip(*moved, strict=True)))


def judge(seen: Differences, is_sure: Array) -> tuple[Array, Array]:
    """Which pieces show a lasting change, and which a newer pass contradicts.

    A change lasts if another pass reads it too, or if no one vehicle could make it.
    """
    is_known = is_sure & np.isfinite(seen.residual_nt).all(axis=1)
    known, odd = np.flatnonzero(is_known), np.flatnonzero(is_known & (seen.stretch >= 0))
    trees = (KDTree(points_of(seen.place_m[some])) for some in (odd, known))
    pairs = KDTree.sparse_distance_matrix(*trees, _SAME_SPOT_M, output_type="ndarray")
    own, other = odd[pairs["i"]], known[pairs["j"]]
    is_another = np.abs(seen.time_s[own] - seen.time_s[other]) > _ANOTHER_PASS_S
    own, other = own[is_another], other[is_another]
    apart_nt2 = np.sum((seen.residual_nt[own] - seen.residual_nt[other]) ** 2, axis=1)
    both_nt2 = np.sum(seen.residual_nt[[own, other]] ** 2, axis=(0, 2))
    is_alike = (apart_nt2 < _ALIKE * both_nt2) & (seen.stretch[other] >= 0)

    is_repeated, is_lasting = np.zeros((2, len(is_known)), bool)
    is_repeated[own[is_alike]] = True
    for stretch in seen.stretches():
        is_long = seen.effective_m(stretch) >= LASTING_M and not seen.is_one_source(stretch)
        is_lasting[stretch] = is_long or is_repeated[stretch].mean() > 0.5
    is_lasting &= is_known

    older, newer = np.minimum(own, other), np.maximum(own, other)
    differ = apart_nt2 > both_nt2 / 2 + 4 * np.sum(seen.sigma_nt[older] ** 2, axis=1)
    is_outdated = np.zeros(len(is_known), bool)
    is_outdated[older[differ & (is_lasting | (seen.stretch < 0))[newer]]] = True
    is_outdated[older[is_alike]] = False
    for stretch in seen.stretches():  # what is gone leaves no scraps
        is_outdated[stretch] |= is_outdated[stretch].mean() > 0.5
    return is_lasting & ~is_outdated, is_outdated
