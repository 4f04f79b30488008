"""The tracker's own blocks along planned paths, a Gaussian for each. That needs no readings."""

import math
from collections import Counter
from typing import Any

import numpy as np

from qmag_nav.arrays import Array
from qmag_nav.localization.mixture import GaussianSum, major_variance
from qmag_nav.localization.models import Leg, Waypoint
from qmag_nav.localization.tracking import constants
from qmag_nav.localization.tracking.acquisition.seeding import seeds
from qmag_nav.localization.tracking.blocks.map_error import DETAIL
from qmag_nav.localization.tracking.blocks.odometry import ODOM_FRAME
from qmag_nav.localization.tracking.measurements.channel import Channel
from qmag_nav.localization.tracking.measurements.field import (
    SIGMA_POINTS,
    Field,
    Linearised,
    matched_parts,
)
from qmag_nav.localization.tracking.model import Model
from qmag_nav.localization.tracking.sensors.lanes import Lanes
from qmag_nav.localization.tracking.sensors.roster import Roster
from qmag_nav.localization.tracking.state_space import POSITION
from qmag_nav.localization.tracking.steps import Step, Trace
from qmag_nav.planning.vehicle import Vehicle

# The tracker's belief is about twice as wide as its error, and it gains only by the slope across
# that width. Chosen on the flights over Britain: the slope at the true place promises too much.
_BELIEF_PER_ERROR = 2.0
_WIDEST = 2.0  # resolutions
_SPOTS = np.array([0.25, 0.75])[:, None]  # of the way along a step
_ANY_HEADING_RAD = math.sqrt(2)  # a heading that is unknown misplaces by √2 times the distance, rms
_UNDER_WAY_M = 1e9  # so far that the last sensor has passed where the first began


def roster_of(vehicle: Vehicle) -> Roster:
    """The vehicle's sensors as the tracker takes them: in its lanes, each with its contrast."""
    roster = Roster()
    for name, offset_m in sorted(vehicle.sensors.items(), key=lambda one: math.hypot(*one[1])):
        roster.hear(name, offset_m, 0.0, has_vector=False)
    return roster


def _usual_step(model: Model, vehicle: Vehicle, step_m: float) -> Step:
    """Of a vehicle that heads along x. The traces' altitudes count from the vehicle's."""
    blank = Trace.on_the_spot(0.0, np.zeros((1, 1)), vehicle.noise_nt2(step_m))
    traces = tuple(
        blank._replace(arms_m=np.array([complex(forward, left)]), altitude_m=up, sensor_id=name)
        for name, (forward, left, up) in vehicle.sensors.items()
    )
    lanes = Lanes(model, roster_of(vehicle), Counter())
    lanes.joined(Step(Waypoint(0, 0, 0, 0), traces), None)
    return lanes.joined(Step(Waypoint(0, _UNDER_WAY_M, 0, 0), traces), None)


class _Unsurprised(Channel):
    """Its errors keep their usual size. It gives a reading's variance, in place of its density."""

    def update(self, gaussians: GaussianSum, *given: Any) -> Array:  # type: ignore[override]
        innovation, H, R, noise, _, _, news = given
        noise = noise._replace(scales=np.ones(1), chances=np.ones((len(gaussians), 1)))
        fit = gaussians.update(innovation, H, R, noise, news, (self.loose.name, self.error.name))
        return fit.fixed + fit.scaled


class _GivenField(Field):
    """The tracker's measurement, on `lines` that the forecast draws, one for each trace."""

    lines: list[Linearised]

    def _linearised(self, _: GaussianSum, channel: Channel, step: Step, number: int) -> Linearised:
        own = {channel.own.name: np.ones(1)} if channel.own else {}
        line = self.lines[number]
        return line._replace(H=line.H | {channel.bias.name: channel.bias.H} | own)


class ErrorModel:
    """For steps of one length. Pixels and chords are shaped (2, n), for n paths at once."""

    def __init__(self, model: Model, vehicle: Vehicle, step_m: float) -> None:
        self._model, self._vehicle, self._step_m = model, vehicle, step_m
        settings, speed_mps = model.settings, vehicle.speed_mps
        told_mps = settings.velocity_error_mps or settings.drift_fraction * speed_mps
        self._start = Waypoint(0, 0, 0, 0, told_mps=told_mps, speed_mps=speed_mps)
        self._distance = step_m / model.terrain.resolution_m
        self.step = _usual_step(model, vehicle, step_m)
        lanes: list[list[Channel]] = [[_Unsurprised(*one)] for (one,) in model.lanes]
        self._field = _GivenField(lanes, model.velocity, None)

    def start(self, pixel: Array, sigma_m: Array) -> GaussianSum:
        model, grade = self._model, self._vehicle.grade
        heading_sigma_rad = _ANY_HEADING_RAD * (not model.grades.has_north[grade])
        paths = seeds(model, pixel.T, grade, self._start, 0.0, heading_sigma_rad)
        model.space.relabel(paths, self._start, mode=self._vehicle.mode)
        axes = model.terrain.pixels_per_metre(pixel.T) * sigma_m[:, None, None]
        paths.covariance_of(POSITION)[:] = axes @ axes.transpose(0, 2, 1)
        return paths

    def move(self, paths: GaussianSum, chord_m: Any, news: float = 1.0) -> None:
        step_s, (x_m, y_m) = self._step_m / self._vehicle.speed_mps, chord_m
        end = self._start._replace(
            time_s=step_s, x_m=x_m, y_m=y_m, moving_s=step_s, path_m=self._step_m
        )
        self._model.predict(paths, Leg(self._start, end, self._distance, news))

    def read(
        self,
        paths: GaussianSum,
        start: Array,
        end: Array,
        altitude_m: float,
        reads: Array | bool = True,
        news: float = 1.0,
    ) -> tuple[Array, Array]:
        """Read the way between two pixels. Gives each lane's field and its contrast's variance.

        The field is NaN off the map.
        """
        paths.mean_of(POSITION)[:] = end.T
        terrain = self._model.terrain
        width = _BELIEF_PER_ERROR * np.sqrt(self.error_m2(paths) / 2) / terrain.resolution_m
        width = np.clip(width, constants.NARROWEST, _WIDEST) * terrain.resolution_cells
        lines = [self._ground(one, start, end, altitude_m, width) for one in self.step.traces]
        self._field.lines = [
            one._replace(innovation=np.where(reads, 0 * one.innovation, np.nan)) for one in lines
        ]
        variances_nt2, _ = self._field.update(paths, self.step, self._distance, news)
        return np.array([-one.innovation for one in lines]), variances_nt2

    def error_m2(self, paths: GaussianSum) -> Array:
        """The mean squared distance from the true place on the map."""
        covariance_m2 = self._model.covariance_m2(paths)
        return covariance_m2[:, 0, 0] + covariance_m2[:, 1, 1]

    def long_sigma_m(self, paths: GaussianSum) -> Array:
        return np.sqrt(major_variance(self._model.covariance_m2(paths)))

    def _ground(
        self, trace: Trace, start: Array, end: Array, altitude_m: float, width: Array
    ) -> Linearised:
        """Of a reading of 0 along the step, by the slope across `width` cells."""
        terrain, altitude_m = self._model.terrain, altitude_m + trace.altitude_m
        arms = swing = np.zeros((2, 1, 1))
        if trace.arms_m.any():  # the vehicle points where it goes
            east_m, north_m = np.einsum("nij,jn->in", terrain.metres_per_pixel(end.T), end - start)
            arms_m = trace.arms_m[:, None] * np.exp(1j * np.arctan2(north_m, east_m))
            per_east, per_north = terrain.pixels_per_metre(end.T).T[:, :, None]
            arms = per_east * arms_m.real + per_north * arms_m.imag
            swing = per_north * arms_m.real - per_east * arms_m.imag
        spots = (start[:, None] + _SPOTS * (end - start)[:, None])[:, :, None] + arms[:, None]
        probes = spots.reshape(2, -1, 1, len(width)) + (SIGMA_POINTS[:, :, None] * width)[:, None]
        both = terrain.field_and_detail_nt(probes, altitude_m).mean(axis=0)
        around_nt = both.real - both.real[0]
        around_nt[np.isnan(around_nt)] = 0  # level beside a gap, as for the tracker
        slope = SIGMA_POINTS @ around_nt / (12 * width)
        H = {name: share * slope.T for name, share in matched_parts(trace).items()}
        H[DETAIL] = both.imag[0, :, None]
        H[ODOM_FRAME] = (slope * swing.mean(axis=1)).sum(axis=0)[:, None] * (1, 0)
        expected_nt2 = terrain.error_variance_nt2(end + arms.mean(axis=1), altitude_m)
        return Linearised(-both.real[0], H, np.zeros((1, len(width))), 0.0, expected_nt2)
