"""New gaussians, and those that stand for a start guess."""

import math

import numpy as np

from qmag_nav.arrays import Array
from qmag_nav.localization.inputs import StartGuess
from qmag_nav.localization.mixture import GaussianSum, Layout
from qmag_nav.localization.models import Waypoint
from qmag_nav.localization.tracking import constants
from qmag_nav.localization.tracking.blocks.bias import CALM, OUTLIER
from qmag_nav.localization.tracking.blocks.map_error import DETAIL
from qmag_nav.localization.tracking.blocks.odometry import ODOM_FRAME
from qmag_nav.localization.tracking.blocks.terms import TERMS
from qmag_nav.localization.tracking.model import Model
from qmag_nav.localization.tracking.odometry import OdometryPose
from qmag_nav.localization.tracking.state_space import POSITION

_GUESS_HEADINGS = 16
HEADING_OVERLAP = 0.6  # σ of each of a ring of headings, over their spacing


def seeds(
    model: Model,
    pixels: Array,
    grade: Array | int,
    waypoint: Waypoint,
    heading_rad: Array | float = 0.0,
    heading_sigma_rad: Array | float = 0.0,
) -> GaussianSum:
    """Gaussians that know only a position, a grade and a heading.

    The covariance of the position is left empty.
    """
    found = model.space.prior(len(pixels), waypoint, grade=grade, is_fresh=1)
    found.mean_of(POSITION)[:] = pixels
    found.mean_of(ODOM_FRAME)[:, 0] = heading_rad - math.tau * np.rint(heading_rad / math.tau)
    found.covariance_of(ODOM_FRAME)[:, 0, 0] += heading_sigma_rad**2
    return found


def from_guess(model: Model, guess: StartGuess, pose: OdometryPose) -> GaussianSum:
    """GaussianSum whose odds sum to 1. A trusted guess is as good as it says."""
    terrain = model.terrain
    centre = np.array(terrain.grid.to_pixel(guess.latitude, guess.longitude), dtype=float)
    jacobian = terrain.pixels_per_metre(centre)
    grades, headings, sigmas, priors = np.array(_headings(model, guess, pose.yaw_rad)).T
    kinds = seeds(model, np.tile(centre, (len(grades), 1)), grades, pose.waypoint, headings, sigmas)
    kinds.log_weight[:], kinds["is_anchored"] = np.log(priors), 1
    parts, most_across = [], 2 if model.has_vector else 5
    for share, factor in ((1.0, 1.0),) if guess.trusted else constants.GUESS_TAILS:
        for mode, mode_share in enumerate(model.first_modes):
            if not mode_share or (guess.trusted and mode == OUTLIER):
                continue
            likely = kinds.copy()
            likely.log_weight += math.log(share * mode_share)
            model.space.relabel(likely, pose.waypoint, mode=mode)
            sigma_m = guess.sigma_m * factor
            for chosen, parts_across in (
                (likely.log_weight > -7, most_across if mode == CALM else most_across // 2),
                (likely.log_weight <= -7, 1),
            ):
                narrowest_m = math.inf if mode == OUTLIER else 0.5 * terrain.resolution_m
                places_m, log_weights, part_m = _tiled(sigma_m, narrowest_m, parts_across)
                part = likely.take(np.repeat(np.flatnonzero(chosen), len(places_m)))
                part.mean_of(POSITION)[:] += np.tile(places_m @ jacobian.T, (chosen.sum(), 1))
                part.covariance_of(POSITION)[:] = part_m**2 * jacobian @ jacobian.T
                part.log_weight += np.tile(log_weights, chosen.sum())
                parts.append(part)
    found = model.terms.begin(GaussianSum.joined(parts))
    found.set_total(0.0)
    return found


def adopted(model: Model, gaussians: GaussianSum, waypoint: Waypoint) -> GaussianSum:
    """Those of another model. What they knew of the readings is kept if they are read alike."""
    theirs, ours = gaussians.layout, model.space.layout
    found = seeds(model, gaussians.mean_of(POSITION), gaussians["grade"], waypoint)
    read = {
        TERMS,
        DETAIL,
        *(block.name for one in model.channels for block in (one.bias, one.error)),
    }
    if all(theirs.blocks.get(name) == ours.blocks[name] for name in read):
        return found.filled_from(gaussians)
    blocks = {name: size for name, size in theirs.blocks.items() if name not in read}
    motion = GaussianSum.zeros(Layout(blocks, ("grade", "mode", "is_anchored")), len(found))
    return model.terms.begin(found.filled_from(motion.filled_from(gaussians)))


def _tiled(sigma_m: float, narrowest_m: float, across: int) -> tuple[Array, Array, float]:
    """A round Gaussian as a lattice of narrower ones: their places, log weights and σ."""
    part_m = max(narrowest_m, sigma_m / across)
    if part_m >= sigma_m / 1.2:
        return np.zeros((1, 2)), np.zeros(1), sigma_m
    spread_m, spacing_m = math.sqrt(sigma_m**2 - part_m**2), 1.8 * part_m
    reach = math.ceil(3.2 * spread_m / spacing_m)
    places_m = spacing_m * (np.indices((2 * reach + 1,) * 2).reshape(2, -1).T - reach)
    log_weights = -0.5 * np.sum(places_m**2, axis=1) / spread_m**2
    near = log_weights > -6
    return places_m[near], log_weights[near] - np.logaddexp.reduce(log_weights[near]), part_m


def _headings(model: Model, guess: StartGuess, odom_yaw_rad: float) -> list[tuple[float, ...]]:
    """Each grade with each heading of the odom frame that it may have, its σ, and their prior."""
    gap = math.tau / _GUESS_HEADINGS
    ring = [((k * gap, HEADING_OVERLAP * gap), 1 / _GUESS_HEADINGS) for k in range(_GUESS_HEADINGS)]
    north = 1.0
    if math.isfinite(guess.yaw_rad):
        # The stated yaw may be as wrong as the place, unless it is trusted.
        heading = math.remainder(guess.yaw_rad - odom_yaw_rad, math.tau)
        sigma = guess.yaw_sigma_rad if guess.yaw_sigma_rad > 0 else gap / 2
        doubt = 0.0 if guess.trusted and sigma < gap else 0.05 if sigma < gap else 0.5
        ring = [(one, doubt * prior) for one, prior in ring] + [
            ((heading, min(sigma, gap)), 1 - doubt)
        ]
        sigma = math.hypot(sigma, gap / 4)
        north = 1e-3 + doubt + math.exp(-0.5 * (heading / sigma) ** 2) * math.sqrt(math.tau) / sigma
    grades = model.grades
    return [
        (grade, *heading, share * prior)
        for grade, prior in enumerate(grades.prior)
        for heading, share in ([((0.0, 0.0), north)] if grades.has_north[grade] else ring)
        if share * prior > 0
    ]
