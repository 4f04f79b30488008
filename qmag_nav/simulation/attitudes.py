"""A steady field as a sensor sees it while it turns, sways or tumbles on the spot."""

from collections.abc import Callable

import numpy as np

from qmag_nav.arrays import Array

Field = Callable[[Array], Array]
"""From times in s to rows of nT, in the sensor's axes."""

EARTH_ENU_NT = np.array([0.0, 20_000.0, -45_825.757])  # 50,000 nT at a dip of 66°


def in_body(field_nt: Array, roll_rad: Array, pitch_rad: Array, yaw_rad: Array) -> Array:
    """A vector of the world in the axes of a body that has yawed, then pitched, then rolled."""
    x, y, z = np.moveaxis(field_nt, -1, 0)
    x, y = x * np.cos(yaw_rad) + y * np.sin(yaw_rad), y * np.cos(yaw_rad) - x * np.sin(yaw_rad)
    z, x = (
        z * np.cos(pitch_rad) + x * np.sin(pitch_rad),
        x * np.cos(pitch_rad) - z * np.sin(pitch_rad),
    )
    y, z = y * np.cos(roll_rad) + z * np.sin(roll_rad), z * np.cos(roll_rad) - y * np.sin(roll_rad)
    return np.column_stack([x, y, z])


def turning(deg_per_s: float, *, tilt_deg: float = 0.0, field_nt: Array = EARTH_ENU_NT) -> Field:
    """A steady turn about the vertical, with rolls and pitches of this amplitude every 5 to 8 s."""

    def field(times_s: Array) -> Array:
        roll, pitch = np.radians(tilt_deg) * np.sin(np.outer([1.21, 0.83], times_s))
        return in_body(field_nt, roll, pitch, np.radians(deg_per_s) * times_s)

    return field


def tumbling(field_nt: Array = EARTH_ENU_NT) -> Field:
    """Turns about all three axes at about 30°/s, which soon show the field from every side."""
    return lambda times_s: in_body(field_nt, *np.outer([0.45, 0.28, 0.12], times_s))
