"""The readings of joined drives, as one compass would have taken them in the building of today."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from qmag_nav.arrays import Array
from qmag_nav.compensation.compass import is_own_size
from qmag_nav.mapping.slam.drive import Drive
from qmag_nav.mapping.upkeep._changes import Differences, in_a_row, judge
from qmag_nav.mapping.upkeep._pieces import (
    OFFSET_SIGMA_NT,
    Pieces,
    fit_terms,
    pieces_of,
    points_of,
    stretch_numbers,
)

_PIECE_M, _SAME_LANE_M, _SCALE_M = 0.25, 0.75, 1.0
_MISPLACED_M = 0.15  # one pass against another, once their loops are closed
_OUTDATED_M = 1.5  # from a change: the lanes beside it have changed too


def merged(drives: Sequence[Drive]) -> tuple[list[Drive], list[Array]]:
    """Of drives in one frame, oldest first. Second come the paths along which the field changed.

    Each gets the compass offset of the first. Readings that a change has outdated become NaN.
    """
    drives, changes_m = list(drives), []
    pieces = [pieces_of(one, _PIECE_M) for one in drives]
    waiting, done = list(range(1, len(drives))), [0]
    while waiting:  # a drive may touch the first only by way of a later one
        known = _together([pieces[k] for k in done])
        number = max(waiting, key=lambda k: np.isfinite(_nearest(known, pieces[k])[0]).sum())
        drives[number] = _with_offset_of(known, drives[number], pieces[number])
        pieces[number] = pieces_of(drives[number], _PIECE_M)
        waiting.remove(number)
        done.append(number)

    for number, own in enumerate(pieces[1:], 1):
        miss_nt, sigma_nt, _ = _misses(_together(pieces[:number]), own)
        stretch = stretch_numbers(own.along_m, miss_nt / sigma_nt, _SCALE_M)
        seen = in_a_row([Differences(*own[:3], miss_nt, sigma_nt, stretch)])
        is_changed, _ = judge(seen, np.ones(len(stretch), bool))
        changes_m += [own.place_m[one] for one in seen.stretches() if is_changed[one].any()]
        changed = KDTree(points_of(own.place_m[is_changed]))
        for k, old in enumerate(pieces[:number]):
            is_kept = changed.query(points_of(old.place_m))[0] > _OUTDATED_M
            drives[k] = _without(drives[k], old.rows[~is_kept[old.piece]])
            pieces[k] = old._replace(body_nt=np.where(is_kept[:, None], old.body_nt, np.nan))
    return drives, changes_m


def _together(parts: list[Pieces]) -> Pieces:
    whole = Pieces(*map(np.concatenate, zip(*parts, strict=True)))
    is_kept = np.isfinite(whole.body_nt[:, 0])
    return whole._replace(
        **{k: v[is_kept] for k, v in zip(whole._fields[:-2], whole, strict=False)}
    )


def _nearest(known: Pieces, own: Pieces) -> tuple[Array, Array]:
    """How far each piece is from the nearest known one, or NaN if that is in another lane."""
    apart_m, near = KDTree(points_of(known.place_m)).query(points_of(own.place_m))
    return np.where(apart_m < _SAME_LANE_M, apart_m, np.nan), near


def _misses(known: Pieces, own: Pieces) -> tuple[Array, Array, Array]:
    """The pieces less the known ones, the 1σ, and by how much this compass's offset differs.

    The offset of the known ones' compass is still in them, and shows where the headings differ.
    """
    apart_m, near = _nearest(known, own)
    world_nt, old_nt = own.world_nt, known.world_nt
    slopes = [
        ndimage.uniform_filter1d(np.mean(np.diff(one, axis=0, append=one[-1:]) ** 2, axis=1), 9)
        for one in (world_nt, old_nt)
    ]
    sigma_nt = np.sqrt(np.abs(np.minimum(slopes[0], slopes[1][near]) + np.median(slopes[0])) + 1)
    sigma_nt = np.outer(
        sigma_nt * np.hypot(apart_m, _MISPLACED_M) / _PIECE_M, np.ones(world_nt.shape[1])
    )
    design = np.concatenate([own.offsets(), -known.offsets()[near]], axis=2)
    miss_nt = world_nt - old_nt[near]
    terms = fit_terms(design, np.full(6, OFFSET_SIGMA_NT), miss_nt, sigma_nt)
    miss_nt = np.where(np.isnan(sigma_nt), np.nan, miss_nt - design @ terms)
    if np.isfinite(sigma_nt).any():
        sigma_nt *= max(np.sqrt(np.nanmedian(np.mean((miss_nt / sigma_nt) ** 2, axis=1))), 0.5)
    return miss_nt, sigma_nt, terms[:3] - terms[3:]


def _with_offset_of(known: Pieces, drive: Drive, own: Pieces) -> Drive:
    offset_nt = _misses(known, own)[2]
    if drive.vector_nt is None:
        level_nt = (complex(*offset_nt[:2]) * np.exp(-1j * drive.yaw_rad)).real
        return replace(drive, field_nt=drive.field_nt - level_nt - offset_nt[2])
    vector_nt, field_nt = drive.vector_nt - offset_nt, drive.field_nt
    if is_own_size(field_nt, drive.vector_nt):
        field_nt = np.linalg.norm(vector_nt, axis=1)
    return replace(drive, field_nt=field_nt, vector_nt=vector_nt)


def _without(drive: Drive, rows: Array) -> Drive:
    field_nt = drive.field_nt.copy()
    field_nt[rows] = np.nan
    return replace(drive, field_nt=field_nt)
