"""The grades of odometry, as the map and the user's settings leave them."""

from typing import Any, NamedTuple

import numpy as np

from qmag_nav.arrays import Array
from qmag_nav.localization.models import Waypoint
from qmag_nav.localization.tracker_settings import TrackerSettings
from qmag_nav.localization.tracking import constants
from qmag_nav.localization.tracking.terrain import Terrain

_USUAL = TrackerSettings()


class CoastingNoise(NamedTuple):
    """The blocks' Q in plain floats, for the short way from a step to each reading."""

    velocity_variances: list[float]  # each is a factor on one of `_units`
    renewals_per_s: list[float]  # of those
    turning_rad2_per_s: float
    slip_m2_per_m: float
    walk_m2_per_s3: float  # of the velocity that a user's blocks add

    def over(self, start: Waypoint, end: Waypoint) -> tuple[float, float, float]:
        """The variance added to the position, the velocity and the heading."""
        moving_s, path_m = abs(end.moving_s - start.moving_s), abs(end.path_m - start.path_m)
        risen, drifting = 0.0, self.walk_m2_per_s3 * moving_s
        units = zip(_units(start), _units(end), strict=True)
        for variance, renewal, (before, now) in zip(*self[:2], units, strict=True):
            risen += variance * max(now - before, 0)
            drifting += now * min(renewal * moving_s, 3 * variance)
        turning = self.turning_rad2_per_s * moving_s
        spread_m2 = (risen + drifting / 3) * moving_s**2 + turning * path_m**2 / 3
        spread_m2 += abs(end.guessed_m2 - start.guessed_m2)
        return spread_m2 + self.slip_m2_per_m * path_m, risen + drifting, turning


class Grades:
    """Its arrays have an entry for each grade. A grade that the user names is the only prior."""

    def __init__(self, terrain: Terrain, settings: TrackerSettings) -> None:
        table: Any = constants.Grade(*map(np.array, zip(*constants.GRADES.values(), strict=True)))  # type: ignore[arg-type]
        self.has_north, self.is_poor = table.has_north, table.is_poor
        self.swings = table.inertial_mps > 0
        self.flow_mps, self.flow_s = table.flow_mps, table.flow_s
        self.slip_m2_per_m = table.slip**2 * terrain.resolution_m
        self.aided_slip_m2_per_m = table.slip**2 * min(terrain.resolution_m, constants.SLIP_M)
        self.is_close = bool(terrain.resolution_m < constants.CLOSE_MAP_M)
        self._fastest_mps = table.fastest_mps
        self._absolute_mps = np.hypot(table.inertial_mps, table.flow_mps)
        is_named = np.array([*constants.GRADES]) == settings.odometry_grade
        self.flows, self.is_adrift = table.medium != "", settings.odometry in constants.MEDIA
        usual = table.priors[:, int(self.is_close)]
        if self.is_adrift:
            usual = table.priors[:, 0] * (table.medium == settings.odometry)
            usual /= usual.sum()
        self._set_chances(usual, is_named, settings.odometry)
        self._set_errors(table, is_named, settings)

    def _set_chances(self, usual: Array, is_named: Array, kind: str) -> None:
        share = constants.WHEEL_PRIORS[self.is_close] if kind == "auto" else float(kind == "wheel")
        self.wheel_share = float(is_named @ ~self.has_north) if is_named.any() else share
        family = np.where(self.has_north, 1 - self.wheel_share, self.wheel_share)
        self.prior = 1.0 * is_named if is_named.any() else usual * family
        rates = np.where(self.is_poor, *constants.GRADE_CHANGES[::-1])
        self._changes = rates * usual * (family > 0) * (1 - np.eye(len(usual)))

    def _set_errors(self, table: Any, is_named: Array, settings: TrackerSettings) -> None:
        is_told = is_named | ~self.is_poor  # a setting cannot narrow the others

        def told(name: str) -> Array:
            value = getattr(settings, name)
            return np.where(is_told, value, max(value, getattr(_USUAL, name)))

        self.heading_rad2 = np.radians(table.heading_deg) ** 2
        self.scale_variance = (table.scale * told("drift_fraction")) ** 2
        self.turning_rad2_per_s = np.radians(table.turning * told("heading_drift_deg")) ** 2 / 60
        self.memory_s = table.memory * settings.drift_time_s
        self.scale_memory_s = table.scale_memory * settings.drift_time_s
        self.is_aligned = self.swings & ~is_told  # at the start: other grades cover an error then
        inertial_mps, drift = table.inertial_mps, table.drift
        if stated_mps := settings.velocity_error_mps:
            # It is a named grade's own figure, and the most for any other that is not poor.
            capped_mps = np.where(is_named, stated_mps, np.minimum(inertial_mps, stated_mps))
            inertial_mps = np.where(is_told & self.swings, capped_mps, inertial_mps)
            drift = np.where(is_named, ~self.swings, drift)
        self._squares = np.array([inertial_mps, drift * is_told, drift * ~is_told]) ** 2

    def changes(self, waypoint: Waypoint) -> Array:
        """From each grade, the chance of changing to each other in a resolution."""
        other = np.where(self.has_north, constants.WHEEL_PRIORS[0], 1.0)
        is_akin = self.has_north[:, None] == self.has_north
        return self._changes * np.where(is_akin, 1, other) * self.plausible(waypoint.speed_mps)

    def plausible(self, speed_mps: float) -> Array:
        """How well each suits a speed. Few vehicles are slower than three times their error."""
        if self.is_adrift:  # the user's word holds at any speed
            return np.ones(len(self.prior))
        too_slow = 3 * self._absolute_mps / max(speed_mps, 1e-3)
        return 1 / (1 + (speed_mps / self._fastest_mps) ** 3 + too_slow**4)

    def velocity_variance(self, waypoint: Waypoint) -> Array:
        return _units(waypoint) @ self._squares

    def noise(self, chances: Array, walk_m2_per_s3: float) -> CoastingNoise:
        """Of the grades together, each with its chance."""
        renewal = self._squares @ (2 * chances / self.memory_s)
        renewal[0] += self.flow_mps**2 @ (2 * chances / self.flow_s)
        variances = self._squares @ chances + (self.flow_mps**2 @ chances, 0, 0)
        turning, slip = (
            float(chances @ self.turning_rad2_per_s),
            float(chances @ self.slip_m2_per_m),
        )
        return CoastingNoise(variances.tolist(), renewal.tolist(), turning, slip, walk_m2_per_s3)


def _units(waypoint: Waypoint) -> tuple[float, float, float]:
    """The squares of a velocity error's units: 1 m/s, the one told, and no less than the usual."""
    poor_mps = max(waypoint.told_mps, _USUAL.drift_fraction * waypoint.speed_mps)
    return 1.0, waypoint.told_mps**2, poor_mps**2
