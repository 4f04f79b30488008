"""The sweep: how the field changes round the circle that a compass off the axis describes.

It is a series in the harmonics of the yaw. Each order has three pairs of terms: level and turning
with the yaw, level and turning against it, and up. Three pairs are exactly like iron: the first
order's first (the offset) and third (the gains into up), and the second order's first (the level
gains). The six others are seen. A potential field that favours no direction has the same power in
both level pairs, and twice their sum along up, so the seen tell the size of the unseen.
"""

import numpy as np

from qmag_nav.arrays import Array

_ORDERS, _SIGMAS = np.arange(1, 4), np.sqrt([0.5, 0.5, 0.5, 0.5, 2, 2])
TERMS = len(_ORDERS) * len(_SIGMAS)
_ANOMALIES_NT = np.geomspace(10, 3e4, 22)  # from open ground to beside steel
_DEPTHS_M = np.geomspace(0.3, 3, 5)  # from the compass to the steel
_DECAY, _SLOWEST_DECAY, _LONGEST_LEVER_M = 0.8, 0.7, 0.5
_AXIS_SIGMA_M = 0.05  # wheels slip, so the true axis is not quite the odometry's


def sweep_design(turns: Array, lever_m: complex) -> Array:
    """By axis, piece and term. The first two terms are along the lever arm and across it."""
    around = (turns[:, :2, 0] @ [1, 1j])[:, None] ** _ORDERS
    around = around[..., None] * np.exp(1j * np.angle(lever_m)) * [1, 1j]
    level = np.concatenate([around, around.conj(), 0 * around], axis=-1)
    up = np.concatenate([0 * around, 0 * around, around], axis=-1).real
    return np.array([level.real, level.imag, up]).reshape(3, -1, TERMS)


def sweep_priors(lever_m: complex) -> tuple[Array, Array]:
    """Rows of the terms' variances, and each row's log probability. A lever arm of 0 is unknown."""
    length_m = max(abs(lever_m), _AXIS_SIGMA_M)
    levers_m = length_m if lever_m else np.geomspace(_AXIS_SIGMA_M, _LONGEST_LEVER_M, 3)
    # Over dipoles, each order is smaller than the last by about the lever arm over their depth.
    decays = np.minimum(_DECAY * np.outer(levers_m, 1 / _DEPTHS_M).ravel(), _SLOWEST_DECAY)
    shapes = np.kron(decays[:, None] ** _ORDERS, _SIGMAS)
    # With no curl, the false offset lies along the lever arm. If unknown, that may be either axis.
    shapes[:, :2] = np.outer(decays, [1, _AXIS_SIGMA_M / length_m])
    variances = np.kron(_ANOMALIES_NT[:, None], shapes) ** 2
    return variances, np.log(variances[:, 0]) / 2  # any size of false offset is as likely
