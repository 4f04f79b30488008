"""The tracker's own blocks along planned paths, a Gaussian for each. That needs no readings."""

import math
from typing import Any

import numpy as np

from qmag_nav.arrays import Array
from qmag_nav.localization.mixture import GaussianSum, major_variance
from qmag_nav.localization.models import Leg, Waypoint
from qmag_nav.localization.tracking import constants
from qmag_nav.localization.tracking.acquisition.seeding import seeds
from qmag_nav.localization.tracking.blocks.map_error import DETAIL, REGISTRATION
from qmag_nav.localization.tracking.measurements.field import SIGMA_POINTS
from qmag_nav.localization.tracking.model import Model
from qmag_nav.localization.tracking.state_space import POSITION
from qmag_nav.planning.vehicle import Vehicle

# The tracker's belief is about twice as wide as its error, and it gains only by the slope across
# that width. Chosen on the flights over Britain: the slope at the true place promises too much.
_BELIEF_PER_ERROR = 2.0
_WIDEST = 2.0  # resolutions
_SPOTS = np.array([0.25, 0.75])[:, None]  # of the way along a step
_ANY_HEADING_RAD = math.sqrt(2)  # a heading that is unknown misplaces by √2 times the distance, rms


class ErrorModel:
    """For steps of one length. Pixels and chords are shaped (2, n), for n paths at once."""

    def __init__(self, model: Model, vehicle: Vehicle, step_m: float) -> None:
        self._model, self._vehicle, self._step_m = model, vehicle, step_m
        settings, speed_mps = model.settings, vehicle.speed_mps
        told_mps = settings.velocity_error_mps or settings.drift_fraction * speed_mps
        self._start = Waypoint(0, 0, 0, 0, told_mps=told_mps, speed_mps=speed_mps)
        self._distance = step_m / model.terrain.resolution_m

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
        """Read the way between two pixels. Gives the field, NaN off the map, and its variance."""
        model, (channel,), distance = self._model, self._model.channels, self._distance
        paths.mean_of(POSITION)[:] = end.T
        field_nt, H = self._ground(paths, start, end, altitude_m)
        noise = channel.map_noise(
            paths, distance, model.terrain.error_variance_nt2(end, altitude_m), 0
        )
        noise = noise._replace(scales=np.ones(1), chances=np.ones((len(paths), 1)))
        innovation, R = np.where(reads, 0 * field_nt, np.nan), self._vehicle.noise_nt2(self._step_m)
        fit = paths.update(
            innovation, H | channel.jacobian(), R, noise, news, list(channel.jacobian())
        )
        return field_nt, fit.fixed + fit.scaled

    def error_m2(self, paths: GaussianSum) -> Array:
        """The mean squared distance from the true place on the map."""
        covariance_m2 = self._model.covariance_m2(paths)
        return covariance_m2[:, 0, 0] + covariance_m2[:, 1, 1]

    def long_sigma_m(self, paths: GaussianSum) -> Array:
        return np.sqrt(major_variance(self._model.covariance_m2(paths)))

    def _ground(
        self, paths: GaussianSum, start: Array, end: Array, altitude_m: float
    ) -> tuple[Array, dict[str, Array]]:
        """The field along the step, and its Jacobian."""
        terrain = self._model.terrain
        width = _BELIEF_PER_ERROR * np.sqrt(self.error_m2(paths) / 2) / terrain.resolution_m
        width = np.clip(width, constants.NARROWEST, _WIDEST) * terrain.resolution_cells
        spots = start[:, None] + _SPOTS * (end - start)[:, None]
        probes = spots[:, :, None] + (SIGMA_POINTS[:, :, None] * width)[:, None]
        both = terrain.field_and_detail_nt(probes, altitude_m).sum(axis=0) / len(_SPOTS)
        around_nt = both.real - both.real[0]
        around_nt[np.isnan(around_nt)] = 0  # level beside a gap, as for the tracker
        slope = (SIGMA_POINTS @ around_nt / (12 * width)).T
        return both.real[0], {POSITION: slope, REGISTRATION: slope, DETAIL: both.imag[0, :, None]}
