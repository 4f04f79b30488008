"""Gaussians for a vehicle that is not where its odometry says: moved, lifted, or turning the
other way. Each function gives some to add, with their odds."""

import cmath
import math

import numpy as np

from qmag_nav.localization.inputs import StartGuess
from qmag_nav.localization.mixture import GaussianSum, major_variance
from qmag_nav.localization.models import Leg, Waypoint
from qmag_nav.localization.tracking import constants
from qmag_nav.localization.tracking.acquisition.seeding import from_guess
from qmag_nav.localization.tracking.blocks.map_error import DISTINCT
from qmag_nav.localization.tracking.model import Model
from qmag_nav.localization.tracking.odometry import OdometryPose
from qmag_nav.localization.tracking.state_space import POSITION
from qmag_nav.localization.tracking.summary import PIXEL, Summary
from qmag_nav.localization.tracking.twins import Twins

REACH_SIGMAS = 2.0  # at which an ellipse holds the travel that the odometry may have missed


def scattered(model: Model, kept: GaussianSum, reach_m: float, chance: float) -> GaussianSum:
    """The odometry may have missed some travel, in any direction."""
    sigma = reach_m / REACH_SIGMAS / model.terrain.grid.cell_size_m
    kept.covariance_of(POSITION)[:] += sigma**2 * np.eye(2)
    kept.log_weight += math.log(chance / (1.001 - chance))
    return kept


def mirrored(kept: GaussianSum, way_m: complex) -> GaussianSum:
    """A straight way that proves a place does not show which way the odometry turns."""
    kept.log_weight += math.log(constants.MIRRORED)
    kept["is_mirrored"], kept["mirror_rad"] = 1, cmath.phase(way_m)
    return kept


def lifted(model: Model, twins: Twins, gaussians: GaussianSum, distance: float) -> GaussianSum:
    """The vehicle may be put down on a twin at any time, so each is kept at some small odds."""
    best, pixels = gaussians.log_weight.argmax(), gaussians.mean_of(POSITION)
    offsets, is_on = twins.holding(pixels, pixels[best])
    # Or twins that nothing tells apart would gain by chance, and end every lock.
    gaussians.log_weight -= constants.LIFT_FADING * distance * is_on.any(axis=0)
    chances = 1 / np.sum(offsets**2, axis=1)  # the next aisle is the likeliest
    chances = constants.LIFTED * chances / chances.sum(initial=1e-300) - is_on @ gaussians.weights()
    found = gaussians.take(np.full(np.count_nonzero(is_due := chances > 0), best))
    found.log_weight[:] = gaussians.log_total() + np.log(chances[is_due])
    found.mean_of(POSITION)[:] += offsets[is_due]
    found.mean_of(DISTINCT)[:] = 0
    sigma = constants.PUT_DOWN * model.terrain.resolution_cells
    found.covariance_of(POSITION)[:] += sigma**2 * np.eye(2)
    return found


def guessed_again(
    model: Model,
    kept: GaussianSum,
    place: Summary,
    pose: OdometryPose,
    jump_m: complex,
    reach_m: float,
) -> GaussianSum:
    """After a jump of the odometry or a move that it missed: near the place, and maybe turned."""
    terrain, start, end = model.terrain, place.waypoint, pose.waypoint
    place, jumped = place.at(model, end), kept.copy()
    variance = terrain.resolution_cells**2 + major_variance(place.covariance)
    sigma_m = math.hypot(terrain.grid.cell_size_m * math.sqrt(variance), reach_m / REACH_SIGMAS)
    latitude, longitude = map(float, terrain.grid.to_geodetic(*place.mean[PIXEL]))
    guess = StartGuess(latitude, longitude, sigma_m)
    model.predict(kept, Leg(start, end))
    kept.set_total(constants.SAME_FRAME_LOG_ODDS * (not reach_m))
    if 0 < abs(jump_m) < 2 * reach_m:  # frozen odometry has caught up
        model.predict(jumped, Leg(start, _shifted(end, jump_m)))
        jumped.set_total(constants.SAME_FRAME_LOG_ODDS)
        kept += jumped
    kept.covariance_of(POSITION)[:] += terrain.resolution_cells**2 * np.eye(2)
    return kept + from_guess(model, guess, pose)


def _shifted(waypoint: Waypoint, by_m: complex) -> Waypoint:
    return waypoint._replace(x_m=waypoint.x_m + by_m.real, y_m=waypoint.y_m + by_m.imag)
