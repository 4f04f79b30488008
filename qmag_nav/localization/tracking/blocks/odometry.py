"""The position and the odometry's errors. Each Gaussian has its own grade of odometry.

Half of each noise enters before the move, so that a long leg spreads the position too.
"""

import math
from types import MappingProxyType

import numpy as np

from qmag_nav.arrays import Array
from qmag_nav.localization.mixture import GaussianSum
from qmag_nav.localization.models import Leg, StateBlock, Transition, Waypoint
from qmag_nav.localization.tracking import constants
from qmag_nav.localization.tracking.blocks.grades import Grades
from qmag_nav.localization.tracking.state_space import POSITION, diagonal

ODOM_FRAME = "odom frame"


class Position(StateBlock):
    """`is_anchored` is 1 if a Gaussian descends from a guess or a lock, and 0 if from a search."""

    name, states, labels = POSITION, ("row", "column"), ("grade", "is_anchored")

    def __init__(self, grades: Grades, cell_m: float) -> None:
        self._grades, self._cell_m = grades, cell_m

    def prior(self, start: Waypoint, gaussians: GaussianSum) -> tuple[float, float]:
        return 0.0, 0.0  # a guess or a search fills them in

    def transition(self, leg: Leg, gaussians: GaussianSum) -> Transition:
        grades, path_m = self._grades, leg.path_m
        # A path that winds is swung by the heading's drift, though it may end where it began.
        winding_m2 = max(path_m**2 - np.abs(leg.travel_m).max() ** 2, 0) / 12
        slip_m2 = (grades.aided_slip_m2_per_m if leg.is_aided else grades.slip_m2_per_m) * path_m
        slip_m2 += grades.turning_rad2_per_s * abs(leg.moving_s) * winding_m2
        slip_m2 += abs(leg.end.guessed_m2 - leg.start.guessed_m2)
        half = slip_m2 / (2 * self._cell_m**2)
        Q = diagonal(half, half)[gaussians.label("grade")]
        return Transition(Q=Q, Q_before=Q)


class VelocityError(StateBlock):
    """The true velocity less the odometry's. Its swing is what it will be a quarter period on.

    An INS is Schuler's pendulum, whose swing alone is disturbed, so its error is smooth. Any
    other is a Gauss-Markov process.
    """

    name, labels = "velocity error", ("grade",)
    states = ("east_mps", "north_mps", "swing_east_mps", "swing_north_mps")

    def __init__(self, grades: Grades) -> None:
        self._grades = grades

    def prior(self, start: Waypoint, gaussians: GaussianSum) -> tuple[float, Array]:
        prior = self._steady(start)
        if not start.moving_s:  # later on, this is the prior of a fault, which comes at once
            prior[self._grades.is_aligned, :2] = 0
        return 0.0, prior[gaussians.label("grade")]

    def transition(self, leg: Leg, gaussians: GaussianSum) -> Transition:
        swings, grade = self._grades.swings, gaussians.label("grade")
        fading = np.exp(-abs(leg.moving_s) / self._grades.memory_s)
        kept = diagonal(*[np.where(swings, 1, fading)] * 2, fading, fading)
        angle = constants.SCHULER_RAD_PER_S * leg.moving_s
        cos, sin = math.cos(angle), math.sin(angle)
        lag_s, rise_s = np.array([sin, 1 - cos]) / constants.SCHULER_RAD_PER_S
        # By kind, for one axis: the rows of the displacement, the error and its swing.
        axis = np.array(
            [[[leg.moving_s, 0], [1, 0], [0, 1]], [[lag_s, rise_s], [cos, sin], [-sin, cos]]]
        )
        both = np.zeros((2, 6, 4))
        both[:, ::2, ::2] = both[:, 1::2, 1::2] = axis
        both, steady = both[swings.astype(int)], self._steady(leg.end)
        half = steady * (1 - kept * kept) / 2
        before = half + np.maximum(steady - self._steady(leg.start), 0)
        F = kept @ both[:, 2:]
        return Transition(F[grade], half[grade], both[grade, :2], Q_before=before[grade])

    def _steady(self, waypoint: Waypoint) -> Array:
        variance = self._grades.velocity_variance(waypoint)
        return diagonal(variance, variance, *[variance * self._grades.swings] * 2)


class Flow(StateBlock):
    """The wind or the current, which odometry through air or water does not see."""

    name, states, labels = "wind or current", ("east_mps", "north_mps"), ("grade",)

    def __init__(self, grades: Grades) -> None:
        self._steady, self._lasts_s = grades.flow_mps[:, None, None] ** 2 * np.eye(2), grades.flow_s

    def prior(self, start: Waypoint, gaussians: GaussianSum) -> tuple[float, Array]:
        return 0.0, self._steady[gaussians.label("grade")]

    def transition(self, leg: Leg, gaussians: GaussianSum) -> Transition:
        grade, kept = gaussians.label("grade"), np.exp(-abs(leg.moving_s) / self._lasts_s)
        F = diagonal(kept, kept)
        half = (self._steady * (1 - F * F) / 2)[grade]
        return Transition(F[grade], half, leg.moving_s * np.eye(2), Q_before=half)


class OdomFrame(StateBlock):
    """Its heading from east, and the true distance over the odometry's, less 1.

    Odometry that `is_mirrored` turns the wrong way from the direction `mirror_rad`.
    """

    name, states, labels = ODOM_FRAME, ("heading_rad", "scale"), ("grade", "is_mirrored")
    parameters = MappingProxyType({"mirror_rad": 0.0})

    def __init__(self, grades: Grades) -> None:
        self._grades = grades
        self._steady = diagonal(grades.heading_rad2, grades.scale_variance)

    def prior(self, start: Waypoint, gaussians: GaussianSum) -> tuple[float, Array]:
        return 0.0, self._steady[gaussians.label("grade")]

    def transition(self, leg: Leg, gaussians: GaussianSum) -> Transition:
        grades, grade, moving_s = self._grades, gaussians.label("grade"), abs(leg.moving_s)
        heading, scale = gaussians.mean_of(self.name).T
        kept = np.exp(-moving_s / grades.scale_memory_s)
        new = diagonal(grades.turning_rad2_per_s * moving_s, grades.scale_variance * (1 - kept**2))
        half = (new / 2)[grade]
        turned_m = np.exp(1j * heading) * unmirrored(gaussians, leg.travel_m)
        travel_m = turned_m * (1 + scale)
        jacobian = np.array([[-travel_m.imag, turned_m.real], [travel_m.real, turned_m.imag]])
        wrapping = np.rint(heading / math.tau)[:, None] * (-math.tau, 0)
        return Transition(
            diagonal(1.0, kept)[grade],
            half,
            np.ascontiguousarray(jacobian.transpose(2, 0, 1)),
            travel_m.view(float).reshape(-1, 2),
            Q_before=half,
            u=wrapping,
        )


def unmirrored(gaussians: GaussianSum, travel_m: Array | complex) -> Array | complex:
    """Travel in the odom frame, as each Gaussian takes it."""
    if not (is_mirrored := gaussians["is_mirrored"]).any():
        return travel_m
    mirror = np.exp(2j * gaussians["mirror_rad"])
    return np.where(is_mirrored, mirror * np.conj(travel_m), travel_m)


def mirrored_share(gaussians: GaussianSum) -> float:
    return float(gaussians.weights() @ gaussians["is_mirrored"]) if len(gaussians) else 0.0


def heading_rad(gaussians: GaussianSum) -> Array:
    return gaussians.mean_of(ODOM_FRAME)[:, 0]
