"""A simulated platform over a map: where it truly is, what it measures, and how it drifts."""

import copy
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from qmag_nav.arrays import Array
from qmag_nav.errors import InputError
from qmag_nav.fieldmap.core_lattice import CoreField
from qmag_nav.fieldmap.field_map import FieldMap
from qmag_nav.fieldmap.gap_filling import fill_gaps
from qmag_nav.fieldmap.grid import Grid, bilinear
from qmag_nav.geo.frames import displace, wrap_longitude
from qmag_nav.geo.rotations import LEVEL
from qmag_nav.localization.inputs import OdometrySample
from qmag_nav.localization.snapshot.aliases import distinctive_cell
from qmag_nav.pipeline.events import Link
from qmag_nav.pipeline.formation.settings import RELATIVE_POSE
from qmag_nav.planning.waypoints import Waypoints
from qmag_nav.simulation.disturbances import Variation, map_error_nt
from qmag_nav.simulation.drift import InsOdometry, WheelOdometry
from qmag_nav.simulation.route import Route, between, wander
from qmag_nav.simulation.settings import FORMATION, STATIONS, SimulationSettings

__all__ = ["CORNERS", "SimulationSettings", "TruePose", "World", "corner_offsets"]

Offset = tuple[float, float, float]

CORNERS = ("lower_left", "lower_right", "upper_left", "upper_right")
_CELLS_A_SECOND = 1.2
_FLYING_MPS, _ROLLING_MPS = (1.0, 250.0), (0.5, 10.0)
_WING_TIPS_M = {"left": (0.0, 3.0, 0.0), "right": (0.0, -3.0, 0.0)}
_DAILY_NT = 30.0
_STEP_S = 0.02
_LEAST_VARIANCE = 1e-4
_MARGIN_CELLS = 24  # of true field about the route, for the sensors' offsets
_MOST_SHARED_CELLS = 16_000_000  # of a map over which all routes meet the same error
_TURN_S = 8.0
_RANGING_CELLS = 0.02  # the 1σ of a relative position
_RELATIVE_YAW_RAD = 0.01


class TruePose(NamedTuple):
    latitude: float
    longitude: float
    altitude_m: float
    yaw_rad: float


class OdometryReport(NamedTuple):
    """Forward and left in m/s and the turn in rad/s; then the diagonals of the two covariances."""

    velocity: list[float]
    pose_variances: list[float]
    twist_variances: list[float]


class World:
    """Deterministic in the seed, and valid for any time from `start_s` on: the path is a long loop.

    The true field is the map's, bilinear between its nodes, plus map error, core field and
    variation. A sensor's height over `base_link` changes the core field alone.

    With `waypoints` the path is that route. The map's error is then the same whatever the route,
    and the field goes on smoothly through gaps and past the map's edge.
    """

    def __init__(
        self,
        field_map: FieldMap,
        settings: SimulationSettings,
        start_s: float,
        waypoints: Waypoints | None = None,
    ) -> None:
        self.field_map, self.settings, self.start_s = field_map, settings, start_s
        self.name, self.station_m = "", 0j  # of a follower; forward + i left of its leader
        self.is_array = settings.scenario == "array"
        self._map_altitude_m = field_map.altitude_m or 0.0
        self._has_waypoints, usual_m = waypoints is not None, self._map_altitude_m
        if waypoints:
            if self.is_array:
                raise InputError("An array stands still; choose another scenario for a route.")
            waypoints.require_on(field_map)
            along_m = np.linspace(0, waypoints.length_m, 101)
            usual_m = float(np.median(waypoints.altitudes_over(field_map, along_m)))
        self.altitude_m = _given(settings.altitude_m, usual_m)
        self.speed_mps = 0.0
        if self.is_array:
            self.route = Route.standing(field_map.grid, *self._array_pixel())
        else:
            usual_mps = _CELLS_A_SECOND * field_map.grid.cell_size_m
            usual_mps = np.clip(usual_mps, *(_FLYING_MPS if settings.flies else _ROLLING_MPS))
            self.speed_mps = _given(settings.speed_mps, round(float(usual_mps), 1))
            if waypoints:
                self.route = Route.through(field_map.grid, waypoints, _TURN_S * self.speed_mps)
            else:
                self.route = wander(field_map, self.rng("route"), self._given_pixel())
        kind = WheelOdometry if settings.scenario == "robot" else InsOdometry
        self._odometry = kind(self.route, self.speed_mps, settings, self.rng("drift"))
        self._variation = Variation(
            _given(settings.variation_nt, 0.0 if self.is_array else _DAILY_NT),
            settings.storm_nt,
            float(self.route.longitude[0]),
            start_s,
            self.rng("variation"),
        )
        self._lay_out_field()

    def rng(self, purpose: str) -> np.random.Generator:
        """A generator of its own for each purpose, so that one setting changes one thing."""
        return np.random.default_rng([self.settings.seed, *(self.name + purpose).encode()])

    def followers(self) -> dict[str, "World"]:
        """The world of each follower in a formation. It has an INS of its own, and no magnets."""
        found = {name: copy.copy(self) for name in STATIONS if self.settings.scenario == FORMATION}
        for name, one in found.items():
            one.name, one.station_m = name, STATIONS[name] * self.field_map.grid.cell_size_m
            one.settings = replace(self.settings, interference_nt=0.0, load_nt=0.0, payload_nt=0.0)
            one._odometry = InsOdometry(self.route, self.speed_mps, one.settings, one.rng("drift"))
        return found

    def relative_pose(self, time_s: float) -> Link | None:
        """A follower in its leader's frame, as ranged by radio; None while the link is lost."""
        since_s = time_s - self.start_s - self.settings.link_loss_start_s
        if self.name == "four" and 0 <= since_s < self.settings.link_loss_length_s:
            return None
        sigma_m = _RANGING_CELLS * self.field_map.grid.cell_size_m
        at_m = self.station_m + complex(*self.rng(f"range {time_s}").normal(0, sigma_m, 2))
        frames = "base_link", f"{self.name}/{RELATIVE_POSE}"
        return Link(time_s, *frames, (at_m.real, at_m.imag, 0.0), LEVEL, sigma_m, _RELATIVE_YAW_RAD)

    def pose(self, time_s: float) -> TruePose:
        latitude, longitude = self.place(time_s)
        return TruePose(
            float(latitude), float(longitude), self.altitude_m, float(self.yaw_rad(time_s))
        )

    def place(self, time_s: ArrayLike) -> tuple[Array, Array]:
        """The true latitude and longitude of `base_link`."""
        point = self._point(time_s)
        longitude = wrap_longitude(between(self.route.longitude, *point))
        place = between(self.route.latitude, *point), longitude
        if not self.station_m:
            return place
        lever_m = self.station_m * np.exp(1j * self.yaw_rad(time_s))
        return displace(*place, lever_m.real, lever_m.imag)

    def yaw_rad(self, time_s: ArrayLike) -> Array:
        """The true heading, anticlockwise from east, from -π to π."""
        return (between(self.route.yaw_rad, *self._point(time_s)) + math.pi) % math.tau - math.pi

    def odometry(self, time_s: float) -> OdometrySample:
        place_m, yaw_rad = self._odometry.at(time_s - self.start_s)
        if self.station_m:
            place_m += self.station_m * complex(np.exp(1j * self.yaw_rad(time_s)))
        z_m = self.altitude_m - self._map_altitude_m
        return OdometrySample(
            time_s, place_m.real, place_m.imag, z_m, math.remainder(yaw_rad, math.tau)
        )

    def odometry_report(self, time_s: float) -> OdometryReport:
        """The rest of an `Odometry` message."""
        now, soon = self.odometry(time_s), self.odometry(time_s + _STEP_S)
        step_m = complex(soon.x_m - now.x_m, soon.y_m - now.y_m) * np.exp(-1j * now.yaw_rad)
        turn_rad = math.remainder(soon.yaw_rad - now.yaw_rad, math.tau)
        velocity = np.array([step_m.real, step_m.imag, turn_rad]) / _STEP_S
        variances = (
            np.array([1, 1, 0, 0, 0, 0]) * (self.settings.drift_fraction * self.speed_mps) ** 2
        )
        drifted = variances * (time_s - self.start_s) ** 2
        return OdometryReport(
            velocity.tolist(),
            (drifted + _LEAST_VARIANCE).tolist(),
            (variances + _LEAST_VARIANCE).tolist(),
        )

    def travel_m(self, time_s: ArrayLike) -> Array:
        """The summed true travel since the start, as east + i north."""
        return self.route.travelled_m(self.speed_mps * np.subtract(time_s, self.start_s))

    def field_nt(self, time_s: ArrayLike, offset_m: Sequence[float] = (0.0, 0.0, 0.0)) -> Array:
        """The Earth's total field at a sensor that is forward, left and up of `base_link`."""
        time_s = np.asarray(time_s, dtype=float)
        route, (index, share) = self.route, self._point(time_s)
        arm_m = self.station_m + complex(*offset_m[:2])
        lever_m = arm_m * np.exp(1j * between(route.yaw_rad, index, share))
        jacobian = route.pixels_per_metre[index]
        shift = jacobian[..., 0] * lever_m.real[..., None]
        shift += jacobian[..., 1] * lever_m.imag[..., None]
        row = between(route.row, index, share) + shift[..., 0] - self._corner[0]
        col = between(route.col, index, share) + shift[..., 1] - self._corner[1]
        if self._has_waypoints:
            height, width = self._total_nt.shape
            row, col = np.clip(row, 0, height - 1), np.clip(col, 0, width - 1)
        core_change_nt = self._per_second_nt * (time_s - self.start_s)
        core_change_nt += self._per_metre_up_nt * offset_m[2]
        return bilinear(self._total_nt, row, col) + core_change_nt + self._variation.at(time_s)

    def variation_nt(self, time_s: ArrayLike) -> Array:
        """The daily variation and the storm, which `field_nt` includes."""
        return self._variation.at(np.asarray(time_s, dtype=float))

    def is_in_outage(self, time_s: float) -> bool:
        """Whether the magnetometers are silent."""
        since_s = time_s - self.start_s - self.settings.outage_start_s
        return 0 <= since_s < self.settings.outage_length_s

    def sensor_offsets(self) -> dict[str, Offset]:
        """The scenario's sensors, by name. A magnetic vehicle has one: the calibrated one."""
        if self.is_array:
            offsets = corner_offsets(self.field_map.grid, self.route.row[0], self.route.col[0])
            return dict(zip(CORNERS, offsets, strict=True))
        if self.settings.has_head:
            return {"head": (0.0, 0.0, 0.0)}
        if self.settings.scenario in ("robot", FORMATION) or self.settings.interference_nt:
            return {"sensor": (0.0, 0.0, 0.0)}
        return dict(_WING_TIPS_M)

    def _point(self, time_s: ArrayLike) -> tuple[Array, Array]:
        return self.route.locate(self.speed_mps * np.subtract(time_s, self.start_s))[1:]

    def _given_pixel(self) -> tuple[float, float] | None:
        if not self.settings.place:
            return None
        if np.isnan(self.field_map.anomaly_at(*self.settings.place)):
            raise InputError(
                f"simulation.place {list(self.settings.place)} is off the map or in a gap; "
                "`qmag-nav map info` gives the map's extent."
            )
        row, col = self.field_map.grid.to_pixel(*self.settings.place)
        return float(row), float(col)

    def _array_pixel(self) -> tuple[float, float]:
        """The middle of a cell. Unless it is given, one that no other cell resembles."""
        pixel = self._given_pixel() or distinctive_cell(self.field_map, self.start_s)
        row, col = np.clip(np.floor(pixel), 0, np.subtract(self.field_map.grid.shape, 2)) + 0.5
        return row, col

    def _lay_out_field(self) -> None:
        """The true field at the start, on the nodes about the route."""
        grid = self.field_map.grid
        rows, cols = (
            slice(max(int(at.min()) - _MARGIN_CELLS, 0), min(int(at.max()) + _MARGIN_CELLS, size))
            for at, size in zip((self.route.row, self.route.col), grid.shape, strict=True)
        )
        self._corner = rows.start, cols.start
        whole_nt = self.field_map.at_altitude(self.altitude_m).anomaly_nt
        anomaly_nt = whole_nt[rows, cols].copy()
        rms_nt = _given(self.settings.map_error_nt, 0.0 if self.is_array else math.nan)
        if self._has_waypoints and whole_nt.size <= _MOST_SHARED_CELLS:
            error_nt = map_error_nt(whole_nt, rms_nt, self.rng("map error"))[rows, cols]
        else:
            error_nt = map_error_nt(anomaly_nt, rms_nt, self.rng("map error"))
        self.map_error_rms_nt = float(np.sqrt(np.mean(error_nt[np.isfinite(anomaly_nt)] ** 2)))
        if self._has_waypoints:
            fill_gaps(anomaly_nt)
        window = grid.window(rows, cols)
        core = CoreField(window, self.start_s, self.altitude_m)
        self._total_nt = core.at_pixel(*np.indices(window.shape)) + anomaly_nt + error_nt
        self._per_second_nt = float(core.per_second_nt(*window.centre_pixel))
        self._per_metre_up_nt = float(core.per_metre_up_nt(*window.centre_pixel))


def corner_offsets(grid: Grid, row: float, col: float) -> list[Offset]:
    """Offsets, in the order of `CORNERS`, to the nodes about the middle of a cell, at yaw 0."""
    corners = np.array([(0.5, -0.5), (0.5, 0.5), (-0.5, -0.5), (-0.5, 0.5)])
    east_north_m = np.linalg.solve(grid.pixels_per_metre(row, col), corners.T).T
    return [(float(east_m), float(north_m), 0.0) for east_m, north_m in east_north_m]


def _given(value: float, otherwise: float) -> float:
    return otherwise if math.isnan(value) else value
