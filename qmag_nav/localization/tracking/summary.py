"""One Gaussian that stands for a place, and carries it on between steps at little cost."""

import math
from typing import NamedTuple

import numpy as np

from qmag_nav.arrays import Array
from qmag_nav.localization.mixture import GaussianSum
from qmag_nav.localization.models import Waypoint
from qmag_nav.localization.tracking.blocks import map_error
from qmag_nav.localization.tracking.blocks.grades import CoastingNoise
from qmag_nav.localization.tracking.blocks.odometry import ODOM_FRAME
from qmag_nav.localization.tracking.model import LONG_LEG, Model
from qmag_nav.localization.tracking.state_space import POSITION
from qmag_nav.localization.tracking.steps import Trace
from qmag_nav.localization.tracking.terrain import Terrain

PIXEL = slice(0, 2)
DRIFT = slice(2, 4)  # the velocity beyond the odometry's, east and north
TURN = slice(4, 6)  # scale × (cos, sin) of the odom frame's heading, which averages over any spread
_IDENTITY = np.eye(6)


class Summary(NamedTuple):
    """`mean` and `covariance` are of the pixel, the drift and the turn."""

    waypoint: Waypoint
    mean: Array
    covariance: Array
    grades: Array  # the chance of each
    noise: CoastingNoise
    gaussian: GaussianSum  # of all the states, at the last step
    size_now: float  # the variance of the map's error over the expected one
    usual_size: float
    error_length: float  # in resolutions
    # Of a lock: the protection level over the longest σ, which holds as that grows, and its chance.
    protection_sigmas: float = math.nan
    probability: float = math.nan

    @classmethod
    def of(cls, model: Model, gaussians: GaussianSum, waypoint: Waypoint) -> "Summary":
        weights, one, layout = gaussians.weights(), gaussians.collapsed(), gaussians.layout
        picks = np.eye(layout.size)
        rows = np.vstack(
            [picks[layout.states[POSITION]], model.velocity, picks[layout.states[ODOM_FRAME]]]
        )
        means = gaussians.mean @ rows.T
        within = rows @ one.covariance[0] @ rows.T - _spread(weights, means)
        turns = (1 + means[:, 5]) * np.exp(1j * means[:, 4])
        means[:, 4], means[:, 5] = turns.real, turns.imag
        mean, jacobian = weights @ means, _IDENTITY.copy()
        heading = math.atan2(mean[5], mean[4])
        cos, sin, scale = math.cos(heading), math.sin(heading), weights @ np.abs(turns)
        jacobian[TURN, TURN] = [[-scale * sin, cos], [scale * cos, sin]]
        return cls(
            waypoint,
            mean,
            jacobian @ within @ jacobian.T + _spread(weights, means),
            grades := np.bincount(gaussians.label("grade"), weights, len(model.grades.prior)),
            model.grades.noise(grades, model.walk_m2_per_s3),
            one,
            map_error.size_now(one),
            math.exp(one["log_size"][0]),
            math.exp(one["log_length"][0]),
        )

    def sigmas_from(self, pixel: Array, covariance: Array) -> float:
        apart, joint = pixel - self.mean[PIXEL], covariance + self.covariance[PIXEL, PIXEL]
        return math.sqrt(apart @ np.linalg.solve(joint, apart))

    def pixels_of(self, terrain: Terrain, trace: Trace, shifts_m: Array | float = 0.0) -> Array:
        """Where a step that ends here was read, or east + i north of there; shaped (2, ...)."""
        turn, drift_mps = complex(*self.mean[TURN]), complex(*self.mean[DRIFT])
        pixel = self.mean[PIXEL]
        spots_m = turn * trace.offsets_m + drift_mps * trace.offsets_s + shifts_m
        spots_m += trace.arms_m * turn / max(abs(turn), 1e-9)
        shifts = np.tensordot(terrain.pixels_per_metre(pixel), [spots_m.real, spots_m.imag], 1)
        return (shifts.T + pixel).T

    def widened(self, extra: Array) -> "Summary":
        """With more covariance of the pixel."""
        covariance = self.covariance.copy()
        covariance[PIXEL, PIXEL] += extra
        return self._replace(covariance=covariance)

    def about(self, mean: Array) -> "Summary":
        """With another mean, and a covariance that still covers this one."""
        apart = self.mean - mean
        return self._replace(mean=mean, covariance=self.covariance + np.outer(apart, apart))

    def at(self, model: Model, end: Waypoint) -> "Summary":
        """Dead reckoning by the odometry's inferred errors."""
        start, terrain = self.waypoint, model.terrain
        if end[1:] == start[1:]:
            return self
        dx, dy = end.x_m - start.x_m, end.y_m - start.y_m
        moving_s, path_m = end.moving_s - start.moving_s, abs(end.path_m - start.path_m)
        travel = np.array([[moving_s, 0, dx, -dy], [0, moving_s, dy, dx]])
        pixel = self.mean[PIXEL]
        coupling = terrain.local_plane(*pixel.tolist()).pixels_per_metre @ travel
        if path_m > LONG_LEG * terrain.resolution_m:
            coupling = terrain.pixels_per_metre(pixel + coupling @ self.mean[2:] / 2) @ travel
        transition = _IDENTITY.copy()
        transition[PIXEL, 2:] = coupling
        spread_m2, velocity, turning = self.noise.over(start, end)
        if (turn_rad := terrain.north_turn_rad(pixel, path_m)) is not None:
            spread_m2 += float(path_m * turn_rad / 2) ** 2
        spread = spread_m2 / terrain.grid.cell_size_m**2
        noise = (spread, spread, velocity, velocity, turning, turning)
        covariance = transition @ self.covariance @ transition.T + noise * _IDENTITY
        return self._replace(waypoint=end, mean=transition @ self.mean, covariance=covariance)

    @property
    def drift_mps(self) -> float:
        """The rms error of the odometry's velocity on each axis."""
        east, north = self.mean[DRIFT].tolist()
        return math.sqrt((east**2 + north**2 + self.covariance[2, 2] + self.covariance[3, 3]) / 2)


def _spread(weights: Array, means: Array) -> Array:
    apart = means - weights @ means
    return (apart.T * weights) @ apart
