"""Rotations as in ROS: forward-left-up to east-north-up, by roll, then pitch, then yaw.

Arrays of them are SciPy's. A single one is a quaternion of plain floats, since there SciPy takes
7 to 16 times as long, which is more than the rest of a message's handling.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from qmag_nav.arrays import Array

Vector = tuple[float, float, float]


class Quaternion(NamedTuple):
    """A unit quaternion."""

    w: float
    x: float
    y: float
    z: float

    @property
    def yaw_rad(self) -> float:
        """The heading of the forward axis."""
        w, x, y, z = self
        return math.atan2(2 * (w * z + x * y), w * w + x * x - y * y - z * z)

    @property
    def tilt_rad(self) -> tuple[float, float]:
        """Roll and pitch."""
        w, x, y, z = self
        left, up = 2 * (w * x + y * z), w * w - x * x - y * y + z * z
        return math.atan2(left, up), math.atan2(2 * (w * y - x * z), math.hypot(left, up))

    def inverse(self) -> "Quaternion":
        return Quaternion(self.w, -self.x, -self.y, -self.z)

    def times(self, other: "Quaternion") -> "Quaternion":
        (w, x, y, z), (a, b, c, d) = self, other
        return Quaternion(
            w * a - x * b - y * c - z * d,
            w * b + x * a + y * d - z * c,
            w * c - x * d + y * a + z * b,
            w * d + x * c - y * b + z * a,
        )

    @property
    def axes(self) -> list[Vector]:
        """Where x, y and z go: rows of vectors times this are turned."""
        return [self.apply(axis) for axis in ((1.0, 0.0, 0.0), (0.0, 1.0, 0.0), (0.0, 0.0, 1.0))]

    def apply(self, vector: Vector) -> Vector:
        return self.times(Quaternion(0.0, *vector)).times(self.inverse())[1:]


LEVEL = Quaternion(1.0, 0.0, 0.0, 0.0)
FRD_FROM_FLU = Quaternion(0.0, 1.0, 0.0, 0.0)


def vector_of(message: Any) -> Vector:
    return message.x, message.y, message.z


def quaternion_of(message: Any) -> Quaternion | None:
    """None for a `geometry_msgs/Quaternion` of zeros or NaN."""
    w, x, y, z = message.w, message.x, message.y, message.z
    size = math.hypot(w, x, y, z)
    return Quaternion(w / size, x / size, y / size, z / size) if 0 < size < math.inf else None


def from_euler(roll_rad: float, pitch_rad: float, yaw_rad: float) -> Quaternion:
    """As a URDF's `rpy`."""
    roll, pitch, yaw = (
        from_rotation_vector(axis)
        for axis in ((roll_rad, 0.0, 0.0), (0.0, pitch_rad, 0.0), (0.0, 0.0, yaw_rad))
    )
    return yaw.times(pitch.times(roll))


def from_rotation_vector(angles_rad: Vector) -> Quaternion:
    angle_rad = math.hypot(*angles_rad)
    scale = math.sin(angle_rad / 2) / angle_rad if angle_rad else 0.0
    return Quaternion(math.cos(angle_rad / 2), *(scale * part for part in angles_rad))


def attitude_matrices(attitude_rad: Array) -> Array:
    """(n, 3, 3) for rows of roll, pitch and yaw.

    An unknown roll or pitch is taken as level. With an unknown yaw, east and north are NaN.
    """
    from scipy.spatial.transform import Rotation  # slow to import, and the nodes seldom need it

    if not len(attitude_rad):  # which the SciPy of Ubuntu 24.04 refuses
        return np.empty((0, 3, 3))
    is_known = np.isfinite(attitude_rad)
    matrices = Rotation.from_euler("xyz", np.where(is_known, attitude_rad, 0.0)).as_matrix()
    matrices[~is_known[:, 2], :2] = np.nan
    return matrices


def to_world(attitude_rad: Array, vectors: Array) -> Array:
    """Each of n vectors from its own body's axes."""
    return rotated(attitude_matrices(attitude_rad), vectors)


def rotated(turns: Array, vectors: Array) -> Array:
    """Each of n vectors by its own matrix."""
    return np.einsum("nij,nj->ni", turns, vectors)
