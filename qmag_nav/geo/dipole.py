"""The field of a point dipole."""

import numpy as np

from qmag_nav.arrays import Array


def dipole_tensor(offset_m: Array) -> Array:
    """(..., 3, 3): the field in nT of a moment of 1 A·m², at this offset from it."""
    distance_m = np.linalg.norm(offset_m, axis=-1)[..., None, None]
    outer = offset_m[..., :, None] * offset_m[..., None, :] / distance_m**2
    return 100.0 * (3 * outer - np.eye(3)) / distance_m**3
