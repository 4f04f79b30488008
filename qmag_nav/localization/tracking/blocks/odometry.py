"""The position and the odometry's errors. Each Gaussian has its own grade of odometry.

Half of each noise enters before the move, so that a long leg spreads the position too.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from qmag_nav.arrays import Array
from qmag_nav.localization.mixture import GaussianSum
from qmag_nav.localization.models import Leg, StateBlock, Transition, Waypoint
from qmag_nav.localization.tracker_settings import TrackerSettings
from qmag_nav.localization.tracking import constants
from qmag_nav.localization.tracking.state_space import POSITION, diagonal
from qmag_nav.localization.tracking.terrain import Terrain

ODOM_FRAME = "odom frame"
_USUAL = TrackerSettings()


class OdometryNoise(NamedTuple):
    """The blocks' Q in plain floats, for the short way from a step to each reading."""

    velocity_variances: list[float]  # each is a factor on one of `_scales`
    renewals_per_s: list[float]  # of those
    turning_rad2_per_s: float
    slip_m2_per_m: float

    def over(self, start: Waypoint, end: Waypoint) -> tuple[float, float, float]:
        """The variance added to the position, the velocity and the heading."""
        moving_s, path_m = abs(end.moving_s - start.moving_s), abs(end.path_m - start.path_m)
        risen = drifting = 0.0
        units = zip(_scales(start), _scales(end), strict=True)
        for variance, renewal, (before, now) in zip(*self[:2], units, strict=True):
            risen += variance * max(now - before, 0)
            drifting += now * min(renewal * moving_s, 3 * variance)
        turning = self.turning_rad2_per_s * moving_s
        spread_m2 = (risen + drifting / 3) * moving_s**2 + turning * path_m**2 / 3
        return spread_m2 + self.slip_m2_per_m * path_m, risen + drifting, turning


class Grades:
    """Its arrays have an entry for each grade. A grade that the user names is the only prior."""

    def __init__(self, terrain: Terrain, settings: TrackerSettings) -> None:
        table: Any = constants.Grade(*map(np.array, zip(*constants.GRADES.values(), strict=True)))  # type: ignore[arg-type]
        self.has_north, self.is_poor = table.has_north, table.is_poor
        self.swings = table.inertial_mps > 0
        self.is_close = bool(terrain.resolution_m < constants.CLOSE_MAP_M)
        is_named = np.array([*constants.GRADES]) == settings.odometry_grade
        usual = table.priors[:, int(self.is_close)]
        shares = {"ins": 0.0, "auto": constants.WHEEL_PRIORS[self.is_close], "wheel": 1.0}
        named_share = float(is_named @ ~self.has_north)
        self.wheel_share = named_share if is_named.any() else shares[settings.odometry]
        family = np.where(self.has_north, 1 - self.wheel_share, self.wheel_share)
        self.prior = 1.0 * is_named if is_named.any() else usual * family
        rates = np.where(self.is_poor, *constants.GRADE_CHANGES[::-1])
        self._changes = rates * usual * (family > 0) * (1 - np.eye(len(usual)))

        is_told = is_named | ~self.is_poor  # a setting cannot narrow the others

        def told(name: str) -> Array:
            value = getattr(settings, name)
            return np.where(is_told, value, max(value, getattr(_USUAL, name)))

        self.heading_rad2 = np.radians(table.heading_deg) ** 2
        self.scale_variance = (table.scale * told("drift_fraction")) ** 2
        self.turning_rad2_per_s = np.radians(table.turning * told("heading_drift_deg")) ** 2 / 60
        self.memory_s = table.memory * settings.drift_time_s
        self.scale_memory_s = table.scale_memory * settings.drift_time_s
        self.slip_m2_per_m = table.slip**2 * terrain.resolution_m
        self.flow_mps, self.flow_s = table.flow_mps, table.flow_s
        self._fastest_mps = table.fastest_mps
        inertial_mps, drift, stated_mps = (
            table.inertial_mps,
            table.drift,
            settings.velocity_error_mps,
        )
        if stated_mps:  # a named grade's own figure, and the most for one that is not poor
            inertial_mps = np.where(is_named, stated_mps, np.minimum(inertial_mps, stated_mps))
            inertial_mps = np.where(is_told & self.swings, inertial_mps, table.inertial_mps)
            drift = np.where(is_named, ~self.swings, drift)
        self._squares = np.array([inertial_mps, drift * is_told, drift * ~is_told]) ** 2
        self.is_aligned = self.swings & ~is_told  # at the start: other grades cover an error then
        self._absolute_mps = np.hypot(table.inertial_mps, table.flow_mps)

    def changes(self, waypoint: Waypoint) -> Array:
        """From each grade, the chance of changing to each other in a resolution."""
        other = np.where(self.has_north, constants.WHEEL_PRIORS[0], 1.0)
        is_akin = self.has_north[:, None] == self.has_north
        return self._changes * np.where(is_akin, 1, other) * self.plausible(waypoint.speed_mps)

    def plausible(self, speed_mps: float) -> Array:
        """How well each suits a speed. Few vehicles are slower than three times their error."""
        too_slow = 3 * self._absolute_mps / max(speed_mps, 1e-3)
        return 1 / (1 + (speed_mps / self._fastest_mps) ** 3 + too_slow**4)

    def velocity_variance(self, waypoint: Waypoint) -> Array:
        return _scales(waypoint) @ self._squares

    def noise(self, chances: Array) -> OdometryNoise:
        """Of the grades together, each with its chance."""
        renewal = self._squares @ (2 * chances / self.memory_s)
        renewal[0] += self.flow_mps**2 @ (2 * chances / self.flow_s)
        variances = self._squares @ chances + (self.flow_mps**2 @ chances, 0, 0)
        rates = (float(chances @ one) for one in (self.turning_rad2_per_s, self.slip_m2_per_m))
        return OdometryNoise(variances.tolist(), renewal.tolist(), *rates)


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
        slip_m2 = grades.slip_m2_per_m * path_m
        slip_m2 += grades.turning_rad2_per_s * abs(leg.moving_s) * winding_m2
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
    """Its heading from east, and the true distance over the odometry's, less 1."""

    name, states, labels = ODOM_FRAME, ("heading_rad", "scale"), ("grade",)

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
        turned_m = np.exp(1j * heading) * leg.travel_m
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


def _scales(waypoint: Waypoint) -> tuple[float, float, float]:
    """The squares of a velocity error's units: 1 m/s, the one told, and no less than the usual."""
    poor_mps = max(waypoint.told_mps, _USUAL.drift_fraction * waypoint.speed_mps)
    return 1.0, waypoint.told_mps**2, poor_mps**2


def heading_rad(gaussians: GaussianSum) -> Array:
    return gaussians.mean_of(ODOM_FRAME)[:, 0]
