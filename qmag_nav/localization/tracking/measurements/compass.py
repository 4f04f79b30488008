"""A three-axis sensor on a vector map: its reading in the odom frame, and its own errors."""

import cmath
import math

import numpy as np

from qmag_nav.arrays import Array
from qmag_nav.geo.rotations import from_euler
from qmag_nav.localization.inputs import VehicleTerms
from qmag_nav.localization.tracking import constants
from qmag_nav.localization.tracking.blocks.terms import Priors, Terms
from qmag_nav.localization.tracking.model import Model
from qmag_nav.localization.tracking.odometry import OdometryPose

_TURN_RAD = 0.5


class Standstill:
    """Says when to read the compass again on one spot: as the heading drifts, or in a turn."""

    def __init__(self, step_m: float, pose: OdometryPose) -> None:
        self._reach_m = constants.SAME_SPOT * step_m
        self._arrival = self._last = pose
        self.readings = 0  # on this spot

    def is_due(self, pose: OdometryPose) -> bool:
        if pose.waypoint.distance_m(self._arrival.waypoint) > self._reach_m:
            self._arrival = self._last = pose
            self.readings = 0
        turn_rad = math.remainder(pose.yaw_rad - self._last.yaw_rad, math.tau)
        moving_s = pose.waypoint.moving_s - self._last.waypoint.moving_s
        if abs(turn_rad) < _TURN_RAD and moving_s < constants.STANDING_S:
            return False
        self._last, self.readings = pose, self.readings + 1
        return True


def compass_terms() -> Terms:
    """The offset along forward, left and up, and two stretches of the level plane."""
    return Terms(
        [
            (share, VehicleTerms(np.zeros(5), np.diag([level, level, up, stretch, stretch]) ** 2))
            for share, level, up, stretch in constants.COMPASSES
        ]
    )


def in_odom_frame(vector_nt: tuple[float, float, float], pose: OdometryPose) -> Array:
    """Rows for up, x and y: the reading, then what each of the compass's terms adds to it."""
    x, y, z = vector_nt
    body = np.array([[x, 1, 0, 0, x, y], [y, 0, 1, 0, -y, x], [z, 0, 0, 1, 0, 0]])
    axes = np.array(from_euler(pose.roll_rad, pose.pitch_rad, pose.yaw_rad).axes)
    return (axes.T @ body)[[2, 0, 1]]


def north_in_odom(model: Model, linear: Array, terms: Priors) -> tuple[float, float]:
    """The odom frame's heading and its variance with no place: by the map's usual direction."""
    east, north = (channel.terrain for channel in model.channels[1:])
    usual_nt = complex(east.level_nt + east.mean_nt, north.level_nt + north.mean_nt)
    read_nt, regressors = linear[1:, 0], linear[1:, 1:]
    mean = sum(share * one.mean for share, one in terms)
    spread_nt2 = east.spread_nt**2 + north.spread_nt**2
    for share, one in terms:
        spread_nt2 += share * np.trace(regressors @ one.covariance @ regressors.T)
    heading_rad = cmath.phase(usual_nt) - cmath.phase(complex(*(read_nt - regressors @ mean)))
    return heading_rad, min(spread_nt2 / 2 / (abs(usual_nt) ** 2 + 1), math.pi**2)
