"""A steady field as a sensor sees it while it turns, sways or tumbles on the spot."""

from collections.abc import Callable

import numpy as np

from qmag_nav.arrays import Array
from qmag_nav.geo.rotations import attitude_matrices, rotated

Field = Callable[[Array], Array]
"""From times in s to rows of nT, in the sensor's axes."""

EARTH_ENU_NT = np.array([0.0, 20_000.0, -45_825.757])  # 50,000 nT at a dip of 66°


def in_body(field_nt: Array, roll_rad: Array, pitch_rad: Array, yaw_rad: Array) -> Array:
    """A vector of the world in the axes of a body that has yawed, then pitched, then rolled."""
    matrices = attitude_matrices(np.column_stack(np.broadcast_arrays(roll_rad, pitch_rad, yaw_rad)))
    return rotated(matrices.swapaxes(1, 2), np.broadcast_to(field_nt, (len(matrices), 3)))


def turning(deg_per_s: float, *, tilt_deg: float = 0.0, field_nt: Array = EARTH_ENU_NT) -> Field:
    """A steady turn about the vertical, with rolls and pitches of this amplitude every 5 to 8 s."""

    def field(times_s: Array) -> Array:
        roll, pitch = np.radians(tilt_deg) * np.sin(np.outer([1.21, 0.83], times_s))
        return in_body(field_nt, roll, pitch, np.radians(deg_per_s) * times_s)

    return field


def tumbling(field_nt: Array = EARTH_ENU_NT) -> Field:
    """Turns about all three axes at about 30°/s, which soon show the field from every side."""
    return lambda times_s: in_body(field_nt, *np.outer([0.45, 0.28, 0.12], times_s))
