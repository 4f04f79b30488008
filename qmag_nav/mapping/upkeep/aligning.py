"""A map moved into another frame, by pairs of places: a similarity, and any bend that they show."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from qmag_nav.arrays import Array
from qmag_nav.errors import InputError
from qmag_nav.fieldmap import local
from qmag_nav.fieldmap.field_map import FieldMap
from qmag_nav.fieldmap.grid import Grid
from qmag_nav.mapping.survey.coverage import check_extent
from qmag_nav.mapping.upkeep._pieces import points_of
from qmag_nav.mapping.upkeep.layers import Layers, sampled
from qmag_nav.mapping.upkeep.placing import Placed

PAIR_M = 0.25  # between the pairs along a drive
_LEAST_PATH_M = 8.0
_SCALES = (0.8, 1.25)  # no wheels are further off
_WILD = 4.0  # times the median misfit
_BEND_M = 2.5  # the 1σ width of the way over which a local similarity is fitted
_NEAR_M, _FADE_M = 0.7, 6.0  # within which local ones are averaged, and past which they give way
_STEEPEST, _JUMP_M = 0.5, 1.5  # the most that a bend grows in a metre, and across any gap
_REACH_M = 4.0  # from the pairs, within which a bend is taken out
_PLAINLY_BENT = 2.0  # the misfit without the bend, over that with it
_NEIGHBOURS = 48


@dataclass(frozen=True, eq=False)
class Alignment:
    """A new place is `turn` times the old, plus `shift_m`, and then bent if there are `bends`.

    Those are new places, the old ones that belong there, and the inverse of the turn about each.
    `misfits_m` are those of the pairs, and `rigid_misfits_m` what they would be with no bend.
    """

    turn: complex
    shift_m: complex
    rigid_misfits_m: Array
    misfits_m: Array
    bends: tuple[Array, Array, Array] | None = None

    def old_of(self, new_m: Array) -> tuple[Array, Array]:
        """The old places of these, and the turn that leads back there."""
        old_m, back = (new_m - self.shift_m) / self.turn, np.full(len(new_m), 1 / self.turn)
        if self.bends is None:
            return old_m, back
        at_m, from_m, backs = self.bends
        tree, bends_m = KDTree(points_of(at_m)), np.abs(self.turn * from_m + self.shift_m - at_m)
        for some in np.array_split(np.arange(len(new_m)), len(new_m) // 20_000 + 1):
            apart_m, near = tree.query(points_of(new_m[some]), min(_NEIGHBOURS, tree.n))
            weights = (_NEAR_M**2 + apart_m**2) ** -3.0
            weights /= weights.sum(axis=1, keepdims=True)
            fade_m = _FADE_M + 2 * bends_m[near[:, :1]]  # or ground would also stay where it was
            weights *= np.exp(-((apart_m[:, :1] / fade_m) ** 4))
            local_m = from_m[near] + backs[near] * (new_m[some, None] - at_m[near])
            old_m[some] += np.sum(weights * (local_m - old_m[some, None]), axis=1)
            back[some] += np.sum(weights * (backs[near] - back[some, None]), axis=1)
        return old_m, back


def pairs_along(drives: Sequence[Placed], time_s: Array, place_m: Array) -> tuple[Array, Array]:
    """The old places and the new, wherever a drive is proven and the other system has poses."""
    time_s, rows = np.unique(np.where(np.isfinite(place_m), time_s, np.nan), return_index=True)
    time_s, place_m = time_s[np.isfinite(time_s)], place_m[rows][np.isfinite(time_s)]
    pairs_m = [np.zeros((2, 0), complex)]
    for one in drives if len(time_s) else ():
        drive, along_m = one.path.drive, one.pieces.along_m
        at_s = np.interp(np.arange(0, along_m[-1], PAIR_M), along_m, one.pieces.time_s)
        is_kept = np.interp(at_s, one.pieces.time_s, one.is_proven) > 0.5
        is_kept &= (time_s[0] <= at_s) & (at_s <= time_s[-1])
        after = np.searchsorted(time_s, at_s[is_kept]).clip(1, len(time_s) - 1)
        ends_m = np.interp(time_s[[after - 1, after]], one.pieces.time_s, along_m)
        at_s = at_s[is_kept][np.ptp(ends_m, axis=0) < _BEND_M]
        # Sparse poses cut the corners, and so must the places that they are paired with.
        old_m = np.interp(time_s, drive.time_s, drive.place_m)
        pairs_m.append(np.array([np.interp(at_s, time_s, ends) for ends in (old_m, place_m)]))
    old_m, new_m = np.hstack(pairs_m)
    if len(old_m) * PAIR_M < _LEAST_PATH_M:
        raise InputError(
            f"The poses cover {len(old_m) * PAIR_M:.0f} m of the locked way, and "
            f"{_LEAST_PATH_M:g} m are needed; they must be on the drive's clock, and under "
            f"{_BEND_M:g} m apart."
        )
    return old_m, new_m


def fit_alignment(
    old_m: Array, new_m: Array, *, is_path: bool = False, bends: bool = True
) -> Alignment:
    """Pairs that are a path, `PAIR_M` apart, may have wild ones among them and may bend the map."""
    is_kept = np.ones(len(old_m), bool)
    for _ in range(5 if is_path else 1):
        turn, shift_m = _similarity(old_m[is_kept], new_m[is_kept])
        misfits_m = np.abs(turn * old_m + shift_m - new_m)
        is_kept = misfits_m <= _WILD * np.median(misfits_m) + PAIR_M
    mirror_turn, mirror_m = _similarity(old_m.conj(), new_m)
    if _rms(mirror_turn * old_m.conj() + mirror_m - new_m) + PAIR_M < _rms(misfits_m) / 2:
        raise InputError(
            "The new frame is a mirror image of the map's; swap its x and y, or negate y."
        )
    if not _SCALES[0] < abs(turn) < _SCALES[1]:
        raise InputError(
            f"The new places are {abs(turn):.3g} times as far apart as the map's, which no error "
            "of the wheels explains; check that they are in metres, and belong together."
        )
    rigid = Alignment(turn, shift_m, misfits_m, misfits_m)
    if not (is_path and bends):
        return rigid
    # What runs on from a tame pair is a bend, however far it leads. A wrong pose or lock jumps.
    step_m, slip_m = np.abs(np.diff([old_m, new_m - turn * old_m]))
    part = np.cumsum(np.r_[0, slip_m > np.minimum(_STEEPEST * (step_m + PAIR_M), _JUMP_M)])
    is_kept = np.isin(part, part[is_kept])
    local_ones = _local_similarities(old_m[is_kept], new_m[is_kept], 1 / turn)
    bent_m = np.abs(
        Alignment(turn, shift_m, misfits_m, misfits_m, local_ones).old_of(new_m)[0] - old_m
    )
    if _rms(misfits_m[is_kept]) < max(_PLAINLY_BENT * _rms(bent_m[is_kept]), PAIR_M / 2):
        return rigid
    return Alignment(turn, shift_m, misfits_m, bent_m, local_ones)


def _similarity(old_m: Array, new_m: Array) -> tuple[complex, complex]:
    arms_m = old_m - old_m.mean()
    turn = complex(np.vdot(arms_m, new_m) / (np.vdot(arms_m, arms_m) + 1e-12))
    return turn, complex(new_m.mean() - turn * old_m.mean())


def _local_similarities(old_m: Array, new_m: Array, usual: complex) -> tuple[Array, Array, Array]:
    """Each unbroken part of the path is smoothed on its own."""
    parts = []
    for part in np.split(
        np.arange(len(new_m)), np.flatnonzero(np.abs(np.diff(old_m)) > _BEND_M) + 1
    ):
        old, new = old_m[part], new_m[part]
        moments = np.array([np.ones(len(part)), old, new, old * new.conj(), np.abs(new) ** 2])
        moments = ndimage.gaussian_filter1d(moments, _BEND_M / PAIR_M, mode="constant")
        old_mean, new_mean, both, square = moments[1:] / moments[0]
        cross, spread = both - old_mean * new_mean.conj(), square - np.abs(new_mean) ** 2
        back = (cross + usual * _NEAR_M**2) / (spread + _NEAR_M**2)
        parts.append((new, old_mean + back * (new - new_mean), back))
    new, old, back = map(np.concatenate, zip(*parts, strict=True))
    return new, old, back


def _rms(values: Array) -> float:
    return float(np.sqrt(np.mean(np.abs(values) ** 2)))


def covered_share(layers: Layers, old_m: Array) -> float:
    """Of the mapped ground, what lies near these places."""
    apart_m = KDTree(points_of(old_m)).query(points_of(layers.mapped_m))[0]
    return float(np.mean(apart_m < _REACH_M))


def aligned(layers: Layers, alignment: Alignment, level_nt: float = local.LEVEL_NT) -> FieldMap:
    """A local map with the same size of cell. `level_nt` lies under the old map's anomalies."""
    cell_m = float(f"{layers.cell_m:.4g}")
    ends_m = points_of(alignment.turn * layers.mapped_m + alignment.shift_m)
    for end_m in (ends_m.min(axis=0), ends_m.max(axis=0)):
        local.place_of(end_m[0], end_m[1], "A place of the aligned map")
    margin_m = cell_m + np.quantile(alignment.rigid_misfits_m, 0.99) * bool(alignment.bends)
    check_extent(ends_m, cell_m, margin_m)
    west, south = np.floor((ends_m.min(axis=0) - margin_m) / cell_m)
    east, north = np.ceil((ends_m.max(axis=0) + margin_m) / cell_m)
    nodes_m = cell_m * (np.arange(west, east + 1) + 1j * np.arange(north, south - 1, -1)[:, None])
    old_m, back = alignment.old_of(nodes_m.ravel())
    pixels = layers.pixels_of(old_m)
    sigmas_nt, values_nt = sampled(layers.sigmas_nt, pixels).T, layers.splined(pixels)
    values_nt[0] += level_nt - local.LEVEL_NT
    if layers.has_vector:
        turn = np.abs(back) / back
        level = (values_nt[1] + 1j * values_nt[2]) * turn
        values_nt[1:3] = level.real, level.imag
        sigmas_nt[1:3] = np.hypot(turn.real * sigmas_nt[1:3], turn.imag * sigmas_nt[2:0:-1])
    transform = cell_m, 0, (west - 0.5) * cell_m, 0, -cell_m, (north + 0.5) * cell_m
    shape = -1, *nodes_m.shape
    grid = Grid(local.PLANE, transform, nodes_m.shape)
    return layers.as_map(grid, values_nt.reshape(shape), sigmas_nt.reshape(shape))
