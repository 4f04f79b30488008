"""The tracker's error model as one Kalman filter's covariance, which needs no readings.

It has the tracker's states, but with the true place and the warp in metres east and north. It is
laid out for thousands of paths at once; test_covariance.py holds it to the tracker's own steps.
"""

import math
from typing import NamedTuple

import numpy as np

from qmag_nav.arrays import Array
from qmag_nav.localization.tracking import constants, residual
from qmag_nav.localization.tracking.hypotheses import (
    BIAS,
    DETAIL,
    DRIFT,
    ERROR,
    ERROR_SLOPE,
    HEADING,
    MOTION,
    RESTLESS,
    SCALE,
    STATES,
    SWING,
    TREND,
    WARP,
    major_variance,
)
from qmag_nav.localization.tracking.model import Model
from qmag_nav.localization.tracking.odometry import USUAL_DRIFT_FRACTION, Waypoint
from qmag_nav.localization.tracking.seeding import seeds
from qmag_nav.localization.tracking.terrain import Terrain
from qmag_nav.planning.vehicle import Vehicle

# The tracker's belief is about twice as wide as its error, and it gains only by the slope across
# that width. Chosen on the flights over Britain: the slope at the true place promises too much.
BELIEF_PER_ERROR = 2.0
_WIDEST = 2.0  # resolutions
_SPOTS = np.array([0.25, 0.75])[:, None]  # of the way along a step
_CORNERS = 2 * np.exp(1j * math.tau / 6 * np.arange(6))
_PROBES = np.array([[0, *_CORNERS.real], [0, *_CORNERS.imag]])  # in σ: a centre and a hexagon
_PLACE, _ERRORS = slice(0, 2), slice(ERROR, ERROR_SLOPE + 1)
_DIAGONAL, _PENDULUM = np.arange(STATES), np.r_[DRIFT, SWING]
_ANY_HEADING_RAD = math.sqrt(2)  # a heading that is unknown misplaces by √2 times the distance, rms


class Ground(NamedTuple):
    """The last axis counts paths. Off the map, `field_nt` is NaN and the rest is still finite."""

    field_nt: Array
    slope_nt_per_m: Array  # east and north
    detail_nt: Array
    error_nt2: Array


def ground_between(
    terrain: Terrain, start: Array, end: Array, altitude_m: float, error_m2: Array
) -> Ground:
    """For steps between pixels shaped (2, n), of vehicles whose squared errors are these."""
    width = BELIEF_PER_ERROR * np.sqrt(error_m2 / 2) / terrain.resolution_m
    width = np.clip(width, constants.NARROWEST, _WIDEST) * terrain.resolution_cells
    spots = start[:, None] + _SPOTS * (end - start)[:, None]
    probes = spots[:, :, None] + (_PROBES[:, :, None] * width)[:, None]
    both = terrain.field_and_detail_nt(probes, altitude_m).sum(axis=0) / len(_SPOTS)
    around_nt = both.real - both.real[0]
    around_nt[np.isnan(around_nt)] = 0  # level beside a gap, as for the tracker
    by_row, by_col = _PROBES @ around_nt / (12 * width)
    per_metre = terrain.pixels_per_metre(end.T).transpose(1, 2, 0)
    return Ground(
        both.real[0],
        by_row * per_metre[0] + by_col * per_metre[1],
        np.where(np.isnan(both[0]), 0, both.imag[0]),
        terrain.error_variance_nt2(end, altitude_m),
    )


class ErrorModel:
    """For steps of one length. Covariances are shaped (states, states, n), for n paths at once."""

    def __init__(self, model: Model, vehicle: Vehicle, step_m: float) -> None:
        terrain, settings, motion = model.terrain, model.settings, model.motion
        self._step_s = step_s = step_m / vehicle.speed_mps
        distance, is_restless = step_m / terrain.resolution_m, vehicle.mode == RESTLESS
        self._size = settings.map_error_scale**2
        self._levelling = constants.LEVELLING_SHARE * distance
        self._levelling *= 1 + constants.RESTLESS_LEVELLING * is_restless
        self._sensor_nt2 = vehicle.noise_nt2(step_m)
        warp_m2 = float(motion.warp_variance(self._size)) * terrain.grid.cell_size_m**2
        self._lasting_m2 = constants.LASTING_WARP[0] ** 2 * warp_m2

        grade = vehicle.grade
        told_mps = settings.velocity_error_mps or settings.drift_fraction * vehicle.speed_mps
        usual_mps = USUAL_DRIFT_FRACTION * vehicle.speed_mps
        cruising = Waypoint(0, 0, 0, 0, told_mps=told_mps, usual_mps=usual_mps)
        heading = 0.0, _ANY_HEADING_RAD * (not motion.has_north[grade])
        seed = seeds(model, np.zeros((1, 2)), grade, cruising, heading)
        self._first = first = seed.covariance[0].diagonal().copy()
        first[WARP], first[_ERRORS] = warp_m2, self._size * terrain.typical_error_nt**2
        first[TREND] = residual.trend_variance(np.array(vehicle.mode))

        kept, self._swings = np.ones(STATES), motion.swings[grade]
        transition, kept[MOTION] = (one[grade] for one in motion.transitions(step_s))
        self._pendulum = (transition / kept[MOTION, None])[:, _PENDULUM]
        kept[WARP] = math.exp(-distance / constants.WARP_LENGTH)
        kept[DETAIL] = math.exp(-distance / constants.MEMORY / 2)
        kept[TREND] = math.exp(-step_s / constants.TREND_S)
        self._kept = np.outer(kept, kept)[:, :, None]
        self._trend_hours = (1 - kept[TREND]) * constants.TREND_S / 3600

        new = first * (1 - kept**2)
        new[_PLACE] = motion.slip_m2_per_m[grade] * step_m
        new[HEADING] = motion.turning_rad2_per_s[grade] * step_s
        hourly_nt2 = settings.bias_walk_nt**2 + constants.RESTLESS_WALK_NT**2 * is_restless
        new[BIAS] = hourly_nt2 * step_s / 3600
        early = np.zeros(STATES)  # the share of it that enters before the move
        early[MOTION], early[WARP], early[TREND] = 0.5, 0, 1
        self._new_before, self._new_after = (new * early)[:, None], (new * (1 - early))[:, None]

        lengths = distance / constants.ERROR_LENGTH
        matern = math.exp(-lengths) * np.array([[1 + lengths, lengths], [-lengths, 1 - lengths]])
        self._matern, self._new_error = matern, (np.eye(2) - matern @ matern.T)[:, :, None]

    def start(self, sigma_m: Array) -> Array:
        """For each σ of the first place."""
        variances = np.repeat(self._first[:, None], len(sigma_m), axis=1)
        variances[_PLACE] = sigma_m**2
        return variances * np.eye(STATES)[:, :, None]

    def step(self, covariance: Array, chord_m: Array, ground: Ground) -> Array:
        """Move and read, in place. Gives the variance of the reading."""
        self._move(covariance, *chord_m)
        error_nt2 = self._size * ground.error_nt2
        covariance[_ERRORS, _ERRORS] += self._new_error * error_nt2
        covariance[BIAS, BIAS] += self._levelling * error_nt2

        def read(rows: Array) -> Array:
            east, north = rows[_PLACE] + rows[WARP]
            sloped = ground.slope_nt_per_m[0] * east + ground.slope_nt_per_m[1] * north
            return sloped + rows[BIAS] + rows[ERROR] + ground.detail_nt * rows[DETAIL]

        link = read(covariance)
        reading_nt2 = read(link) + constants.WHITE_SHARE * error_nt2 + self._sensor_nt2
        link *= np.isfinite(ground.field_nt) / np.sqrt(reading_nt2)
        covariance -= link[:, None] * link
        return reading_nt2

    def error_m2(self, covariance: Array) -> Array:
        """The mean squared distance from the truth."""
        return covariance[0, 0] + covariance[1, 1] + 2 * self._lasting_m2

    def long_sigma_m(self, covariance: Array) -> Array:
        return np.sqrt(major_variance(covariance.T) + self._lasting_m2)

    def _move(self, covariance: Array, east_m: Array, north_m: Array) -> None:
        covariance[_DIAGONAL, _DIAGONAL] += self._new_before
        for side in (covariance, covariance.swapaxes(0, 1)):
            if self._swings:
                swung = np.tensordot(self._pendulum, side[_PENDULUM], 1)
                side[_PLACE] += swung[_PLACE]
                side[_PENDULUM] = swung[_PENDULUM]
            else:  # the same with no swing, at a fraction of the cost
                side[_PLACE] += self._step_s * side[DRIFT]
            side[0] += east_m * side[SCALE] - north_m * side[HEADING]
            side[1] += north_m * side[SCALE] + east_m * side[HEADING]
            side[BIAS] += self._trend_hours * side[TREND]
            side[_ERRORS] = np.einsum("ij,j...->i...", self._matern, side[_ERRORS])
        covariance *= self._kept
        covariance[_DIAGONAL, _DIAGONAL] += self._new_after
