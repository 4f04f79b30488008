"""A map brought up to date by drives that were found on it. Its frame and its cells stay."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qmag_nav.arrays import Array
from qmag_nav.fieldmap.field_map import FieldMap
from qmag_nav.mapping.upkeep._changes import LASTING_M, in_a_row, judge
from qmag_nav.mapping.upkeep._redrawing import Readings, redrawn
from qmag_nav.mapping.upkeep.layers import Layers
from qmag_nav.mapping.upkeep.placing import Placed

ADDED, CHANGED, UNCONFIRMED, UNSURE = KINDS = "added", "changed", "unconfirmed", "unsure"
_SURE_M = 0.6  # the rms error of a place whose field is replaced
_SURE_OF_NEW_M = 1.0, 2.0  # of one that is added: beside mapped ground, and far from it


class Finding(NamedTuple):
    """A stretch of a drive. `rms_nt` is of its residual, and `sigma_m` of its least sure place."""

    kind: str
    path_m: Array
    length_m: float
    rms_nt: float
    sigma_m: float


@dataclass(frozen=True, eq=False)
class Update:
    field_map: FieldMap
    findings: list[Finding]


def update(layers: Layers, drives: Sequence[Placed]) -> Update:
    """The drives come oldest first."""
    seen = in_a_row([one.differences for one in drives])
    readings_nt = np.concatenate([one.readings_nt for one in drives])
    is_new = np.concatenate([one.is_new for one in drives])
    sureness = (_sureness(one, layers) for one in drives)
    sigma_m, is_sure, may_add = map(np.concatenate, zip(*sureness, strict=True))
    is_changed, is_outdated = judge(seen, is_sure)
    is_added = is_new & may_add & ~is_changed & ~is_outdated
    is_odd = (seen.stretch >= 0) & ~is_outdated
    is_added &= ~is_odd
    kind = np.select(
        [is_changed, is_added, is_odd & is_sure, is_odd | is_new],
        [CHANGED, ADDED, UNCONFIRMED, UNSURE],
        "",
    )
    findings = []
    is_cut = (kind[1:] != kind[:-1]) | (np.diff(seen.along_m) < 0)
    for part in np.split(np.arange(len(kind)), np.flatnonzero(is_cut) + 1):
        if kind[part[0]] and (length_m := np.ptp(seen.along_m[part])) > 2 * layers.cell_m:
            rms_nt = np.sqrt(np.mean(np.nan_to_num(seen.residual_nt[part]) ** 2))
            figures = map(float, (length_m, rms_nt, sigma_m[part].max()))
            findings.append(Finding(str(kind[part[0]]), seen.place_m[part], *figures))
    if not (is_changed | is_added).any():
        return Update(layers.map, findings)
    used = is_changed | is_added | is_sure & ~is_new & ~is_outdated & (seen.stretch < 0)
    scale_m = float(np.median([one.path.scale_m for one in drives]))
    noise_nt, lane_nt = np.median([(one.usual_nt, one.lane_nt) for one in drives], axis=0)
    kinds = is_changed[used], is_added[used]
    readings = Readings(seen.place_m[used], readings_nt[used], noise_nt, lane_nt, *kinds)
    return Update(redrawn(layers, readings, scale_m), findings)


def _sureness(placed: Placed, layers: Layers) -> tuple[Array, Array, Array]:
    """The pieces' σ, which are sure of their place, and which sure enough for new ground.

    A robot that was moved or has slipped disagrees with the map too. So a change counts only
    between two locks, and nothing is added past the last lock if a long disagreement follows.
    New ground must be surer where its drift could put it in another aisle's place.
    """
    pieces, seen = placed.pieces, placed.differences
    sigma_m = pieces.means(placed.path.sigma_m)
    is_between = pieces.means(placed.path.is_between) > 0.5
    limit_m = np.clip(layers.off_map_m(pieces.place_m) / 2, *_SURE_OF_NEW_M)
    may_add = sigma_m < (_SURE_M if placed.has_like_aisles else limit_m)
    first = is_between.argmax()
    for stretch in seen.stretches():
        if not is_between[stretch].any() and seen.effective_m(stretch) > LASTING_M / 2:
            end = slice(first) if stretch[0] < first else slice(first, None)
            may_add[end] &= is_between[end]
    return sigma_m, is_between & (sigma_m < _SURE_M), may_add
