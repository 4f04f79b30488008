"""The vector and the tilt of a table, where its headings say along which axes they lie."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from qmag_nav.arrays import Array
from qmag_nav.compensation.compass import SIZE_RATIO
from qmag_nav.geo.rotations import Vector
from qmag_nav.pipeline.messages import is_vector
from qmag_nav.pipeline.mounts import Mounts
from qmag_nav.recordings.tables.recording import VECTOR_NAMES, Recording
from qmag_nav.recordings.tables.units import heading_key

TILT_NAMES = ("roll_rad", "pitch_rad")
ATTITUDE_NAMES = (*TILT_NAMES, "yaw_rad", "heading_deg")
_LONGEST_GAP_S = 1.0
_ODD_SIZE = (
    "components whose size is not field_nt are not used; if their unit differs, put it in their "
    "headings, as in mag_x_uT"
)


def has_vehicle_vector(recording: Recording) -> bool:
    """Whether the table has components along the vehicle's forward, left and up.

    `flux_x_nt` is in a sensor's own axes, and with no yaw beside it `bx` may as well be north.
    """
    if not set(VECTOR_NAMES) <= set(recording.table.places):
        return False
    is_own_heading = heading_key(recording.table.found["mag_x"]).startswith("magx")
    is_turned = recording.has("yaw_rad") or recording.has("heading_deg")
    return is_own_heading or is_turned or recording.is_named("mag_x")


def vector_of_row(row: Mapping[str, Any], mounts: Mounts, notes: list[str]) -> Vector | None:
    """Turned by any mount that was given. `notes` is told once of a size that does not fit."""
    parts = row["mag_x"], row["mag_y"], row["mag_z"]
    if not is_vector(parts):
        return None
    if not 1 / SIZE_RATIO < row["field_nt"] / math.hypot(*parts) < SIZE_RATIO:
        if row["field_nt"] > 0 and _ODD_SIZE not in notes:
            notes.append(_ODD_SIZE)
        return None
    turn = mounts.turn(row.get("sensor", ""))
    return turn.apply(parts) if turn else parts


def vectors_of(column: Mapping[str, Array]) -> Array:
    """(n, 3), NaN in rows where a scalar sensor fills one axis."""
    vector_nt = np.column_stack([column[name] for name in VECTOR_NAMES])
    vector_nt[(vector_nt == 0).sum(axis=1) > 1] = np.nan
    return vector_nt


def attitudes_of(column: Mapping[str, Array]) -> Array:
    """Rows of roll, pitch and yaw. An angle logged on rows of its own is filled in between them."""
    unknown = np.full(len(column["mag_x"]), np.nan)
    yaw_rad = column.get("yaw_rad", np.radians(90 - column.get("heading_deg", unknown)))
    angles = [*(column.get(name, unknown) for name in TILT_NAMES), yaw_rad]
    return np.column_stack([_bridged(angle, column.get("time")) for angle in angles])


def _bridged(angle_rad: Array, time_s: Array | None) -> Array:
    known = np.flatnonzero(np.isfinite(angle_rad))
    if time_s is None or not 1 < len(known) < len(angle_rad):
        return angle_rad
    rows = np.arange(len(angle_rad))
    before = known[np.clip(np.searchsorted(known, rows) - 1, 0, len(known) - 2)]
    after = known[np.searchsorted(known, before) + 1]
    span_s = time_s[after] - time_s[before]
    share = (time_s - time_s[before]) / np.where(span_s > 0, span_s, np.nan)
    turn_rad = (angle_rad[after] - angle_rad[before] + np.pi) % (2 * np.pi) - np.pi
    is_near = (span_s <= _LONGEST_GAP_S) & (share >= 0) & (share <= 1)
    between_rad = np.where(is_near, angle_rad[before] + share * turn_rad, np.nan)
    return np.where(np.isfinite(angle_rad), angle_rad, between_rad)
