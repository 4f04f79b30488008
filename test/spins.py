"""A compass that is spun off its axis in a synthetic building, with its true iron."""

from typing import NamedTuple

import numpy as np
from buildings import steel

from qmag_nav.compensation.turns.fit import Turns


class Log(NamedTuple):
    turns: Turns
    offset_nt: np.ndarray
    gains: np.ndarray
    lever_m: complex


def spun(seed, lever_m, *, is_stated=False, has_yaw=True, spots=1, anomaly_nt=None, field=None):
    """Two turns each way at each spot, 3 m apart. The steel, the iron and the noise vary by seed.

    The lever arm points forward for even seeds, and any way for odd ones.
    """
    rng = np.random.default_rng([seed, 1])
    depth_m, usual_nt, noise_nt = np.exp(rng.uniform(*np.log([[0.6, 1e3, 50], [2, 6e3, 300]])))
    spin_rad = 4 * np.pi * (1 - np.abs(np.linspace(-1, 1, 300)))
    place_m, yaw_rad = np.zeros(300, complex), rng.uniform(0, 7) + spin_rad
    for _ in range(spots - 1):
        turned_rad = np.linspace(yaw_rad[-1], yaw_rad[-1] + rng.uniform(-2, 2), 20)
        leg_m = place_m[-1] + np.linspace(0, 3, 50) * np.exp(1j * turned_rad[-1])
        place_m = np.r_[place_m, np.full(20, place_m[-1]), leg_m, np.full(300, leg_m[-1])]
        yaw_rad = np.r_[yaw_rad, turned_rad, np.full(50, turned_rad[-1]), turned_rad[-1] + spin_rad]
    arm_m = lever_m * np.exp(1j * rng.uniform(0, 7) * (seed % 2))
    anomaly_nt = usual_nt if anomaly_nt is None else anomaly_nt
    field = field or steel(place_m, seed, depth_m=depth_m, anomaly_nt=anomaly_nt)
    world_nt = field(place_m + arm_m * np.exp(1j * yaw_rad))
    level_nt = (world_nt[:, :2] @ [1, 1j]) * np.exp(-1j * yaw_rad)
    stretch, shear, *leak = rng.normal(0, 0.04, 4)
    gains = np.array([[1 + stretch, shear, 0], [shear, 1 - stretch, 0], [*leak, 1]])
    offset_nt = np.r_[rng.normal(0, 15_000, 2), 0]
    vector_nt = np.column_stack([level_nt.real, level_nt.imag, world_nt[:, 2]]) @ gains.T
    vector_nt += offset_nt + rng.normal(0, noise_nt, vector_nt.shape)
    attitude_rad = np.outer(yaw_rad * (rng.normal(1, 0.02) if has_yaw else np.nan), (0, 0, 1))
    xy_m = np.column_stack([place_m.real, place_m.imag])
    stated_m = (arm_m.real, arm_m.imag, 0.0) if is_stated else (0.0, 0.0, 0.0)
    time_s = 0.1 * np.arange(len(xy_m))
    turns = Turns(time_s, vector_nt, attitude_rad, xy_m, "", stated_m)
    return Log(turns, offset_nt, gains, arm_m)


def errors_and_sigmas(fit, log):
    """Rows of an error and its σ: the offset on the axis nearer the lever arm, the offset on the
    other, and the rms of the two gains into up, which the gradient upsets most."""
    axes = np.argsort([-abs(log.lever_m.real), -abs(log.lever_m.imag)])
    errors_nt = np.abs(fit.calibration.offset_nt - log.offset_nt)
    wrong = np.linalg.inv(fit.calibration.matrix) - log.gains
    return [
        *zip(errors_nt[axes], fit.offset_sigma_nt[axes], strict=True),
        (np.sqrt(np.mean(wrong[2, :2] ** 2)), fit.gain_error_sigma),
    ]
