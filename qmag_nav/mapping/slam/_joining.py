"""Whether one drive lies on another. No odometry limits where, so the field alone must prove it."""

import math

import numpy as np
from scipy import ndimage

from qmag_nav.arrays import Array
from qmag_nav.mapping.slam._matching import PIECE
from qmag_nav.mapping.slam._ties import Ties
from qmag_nav.mapping.slam._trace import Trace

_JOIN_ODDS = 16.0  # a log, over the number of ways in which two drives may lie on each other
_CORNER_RAD = 0.5  # from piece to piece
_PAST_CORNERS = 3  # pieces


def near_twins(trace: Trace, ties: Ties, is_twin: Array, is_strong: Array) -> Array:
    """Which ties touch ground that has a twin, or resembles such ground.

    A likeness runs on past the stretch that showed it, along its aisle and round the corners.
    """
    pieces, tangent = np.array(ties[:2]) // PIECE, trace.tangent[::PIECE]
    is_twinned = np.zeros(len(tangent), bool)
    is_twinned[pieces[:, is_twin]] = True
    is_twinned[pieces[:, is_strong & is_twinned[pieces].any(axis=0)]] = True
    is_corner = np.abs(np.angle(tangent / np.roll(tangent, 1))) > _CORNER_RAD
    aisle = np.cumsum(is_corner | trace.is_seam[::PIECE])
    is_twinned = np.isin(aisle, aisle[is_twinned])
    return ndimage.maximum_filter1d(is_twinned, 2 * _PAST_CORNERS + 1)[pieces].any(axis=0)


def proves_join(trace: Trace, ties: Ties, scores: Array) -> bool:
    """By the ties that agree on one join. Ground that either drive repeats counts once."""
    order = np.argsort(-scores, kind="stable")
    pieces, is_used = np.array(ties[:2]).T[order] // PIECE, np.zeros(len(trace) // PIECE + 1, bool)
    evidence = 0.0
    for ends, score in zip(pieces, scores[order], strict=True):
        evidence += score * (not is_used[ends].any())
        is_used[ends] = True
    return evidence > _JOIN_ODDS + 2 * math.log(len(trace) / PIECE)
