"""The horizontal protection level: the radius that holds the truth at the integrity risk."""

import math

import numpy as np

from qmag_nav.arrays import Array
from qmag_nav.localization.estimate import INTEGRITY_RISK, PROTECTION_SIGMAS
from qmag_nav.localization.mixture import GaussianSum, major_variance
from qmag_nav.localization.models import Waypoint
from qmag_nav.localization.tracking import constants
from qmag_nav.localization.tracking.blocks.fix_error import (
    follows_fixes,
    leading_account,
    owed_to_delay,
)
from qmag_nav.localization.tracking.blocks.odometry import mirrored_share
from qmag_nav.localization.tracking.integrity.places import near, reaching
from qmag_nav.localization.tracking.model import Model
from qmag_nav.localization.tracking.state_space import POSITION
from qmag_nav.localization.tracking.summary import PIXEL, Summary

_COVER_SIGMAS = 4.0
_TRIED = np.linspace(0, 1, 9)


def protected(model: Model, gaussians: GaussianSum, waypoint: Waypoint) -> Summary:
    """The moments of the best place, with a protection level over all places and modes."""
    follows = follows_fixes(gaussians)
    if follows.any() and gaussians.weights() @ ~follows < constants.FAINT_DOUBT:
        gaussians = gaussians.take(follows)  # the subfilter's bound covers the rest
    pixel, leads = gaussians.mean_of(POSITION), leading_account(gaussians)
    leads = leads & (gaussians["is_mirrored"] == (mirrored_share(gaussians) > 0.5))
    best = pixel[np.where(leads, gaussians.log_weight, -np.inf).argmax()]
    is_near = near(model, pixel, best, 3)
    chosen = is_near & leads
    if model.twins:
        chosen &= ~model.twins.holding(pixel, best)[1].any(axis=0)
    place = Summary.of(model, gaussians if chosen.all() else gaussians.take(chosen), waypoint)
    if follows.any():
        place = place.widened(constants.FIX_DELAY_CAUTION * owed_to_delay(place.gaussian))
    # Moments alone would rule out another account that the protection level has to cover.
    if (share := gaussians.weights() @ (others := is_near & ~chosen | ~leads)) > INTEGRITY_RISK:
        place = reaching(place, gaussians, others, max(1, _COVER_SIGMAS**-2 / share))
    place = with_tails(model, gaussians, place)
    to_metres = model.terrain.metres_per_pixel(place.mean[PIXEL])
    sigma_m = math.sqrt(major_variance(to_metres @ place.covariance[PIXEL, PIXEL] @ to_metres.T))
    radius_m = _radius(model, gaussians, place, to_metres)
    return place._replace(
        protection_sigmas=max(radius_m / sigma_m, PROTECTION_SIGMAS),
        probability=math.exp(gaussians.log_total(is_near) - np.logaddexp(0, gaussians.log_total())),
    )


def with_tails(model: Model, gaussians: GaussianSum, place: Summary) -> Summary:
    """Widened, since moments hide a faint second mode, and whoever fuses them would rule it out."""
    covariance = place.covariance[PIXEL, PIXEL]
    sigmas = _radius(model, gaussians, place, np.linalg.inv(np.linalg.cholesky(covariance)))
    return place.widened(max((sigmas / constants.REACH) ** 2 - 1, 0) * covariance)


def _radius(model: Model, gaussians: GaussianSum, place: Summary, axes: Array) -> float:
    """About a place, after a change of axes."""
    both = (axes[:, None, :, None] * axes[:, None]).reshape(4, 4)
    own = gaussians.covariance_of(POSITION).reshape(-1, 4) @ both.T
    sigmas = np.sqrt(major_variance(own.reshape(-1, 2, 2)))
    distances = np.hypot(*axes @ (gaussians.mean_of(POSITION) - place.mean[PIXEL]).T)
    overbound = np.interp(place.grades @ model.grades.is_poor, *constants.OVERBOUND)
    return float(overbound) * radius_at_risk(gaussians.weights(), distances, sigmas)


def radius_at_risk(
    weights: Array, distances: Array, sigmas: Array, risk: float = INTEGRITY_RISK
) -> float:
    """A radius outside which Gaussians at these distances, of these longest σ, have `risk` at most.

    Each has at most exp(-z²/2) beyond z of its σ.
    """
    # No less than any one of them needs alone, and no more than if each had an equal share.
    excess = np.log(weights / risk + 1e-300) + [[0], [math.log(len(weights))]]
    low, high = np.where(excess > 0, distances + sigmas * np.sqrt(2 * np.abs(excess)), 0).max(
        axis=1
    )
    for _ in range(3):
        radii = low + (high - low) * _TRIED
        beyond = np.maximum(radii[:, None] - distances, 0) / sigmas
        enough = int(
            np.count_nonzero(np.exp(-0.5 * np.minimum(beyond * beyond, 100))[:-1] @ weights > risk)
        )
        low, high = radii[max(enough - 1, 0)], radii[enough]
        if high < 1.03 * low:
            break
    return float(high)
