"""The places that an unproven belief holds: the one to report, and the candidates."""

import math

import numpy as np

from qmag_nav.arrays import Array
from qmag_nav.localization.estimate import Candidate
from qmag_nav.localization.mixture import GaussianSum, log_sum
from qmag_nav.localization.models import Waypoint
from qmag_nav.localization.tracking import constants
from qmag_nav.localization.tracking.blocks.fix_error import leading_account
from qmag_nav.localization.tracking.blocks.odometry import heading_rad
from qmag_nav.localization.tracking.model import Model
from qmag_nav.localization.tracking.state_space import POSITION
from qmag_nav.localization.tracking.summary import PIXEL, Summary

_MOST_CANDIDATES = 5
_MOST_RANKED = 500
_SECTORS = 10  # of the odom frame's heading, the first about north-up


def best_place(model: Model, gaussians: GaussianSum, waypoint: Waypoint) -> Summary | None:
    """What descends from the guess or the last lock, unless a found place is far likelier.

    Its covariance reaches the other places.
    """
    is_anchored, log_odds = gaussians["is_anchored"] > 0, gaussians.log_weight
    pixel = gaussians.mean_of(POSITION)
    anchored, chosen = log_sum(log_odds[is_anchored]), is_anchored
    if (leads := is_anchored & leading_account(gaussians)).any():
        chosen = leads
    if not is_anchored.all():
        best = int(np.where(is_anchored, -np.inf, log_odds).argmax())
        found = ~is_anchored & near(model, pixel, pixel[best])
        if log_sum(log_odds[found]) > anchored + math.log(constants.LAPSED_ODDS**2):
            chosen = found
    if gaussians.log_total() < 0 and not is_anchored.any():
        return None
    return reaching(Summary.of(model, gaussians.take(chosen), waypoint), gaussians, ~chosen)


def reaching(place: Summary, gaussians: GaussianSum, others: Array, factor: float = 1.0) -> Summary:
    """With a covariance that reaches these others, by their weights."""
    apart = gaussians.mean_of(POSITION)[others] - place.mean[PIXEL]
    return place.widened(factor * (apart.T * gaussians.weights()[others]) @ apart)


def north_up(model: Model, guess: GaussianSum, waypoint: Waypoint) -> Summary | None:
    """A guess with the odom axes as east and north, if they most likely are."""
    has_north = model.grades.has_north[guess.label("grade")]
    return (
        Summary.of(model, guess.take(has_north), waypoint)
        if guess.weights() @ has_north > 0.5
        else None
    )


def cautious_mean(model: Model, gaussians: GaussianSum, reckoned: Summary) -> Array | None:
    """What to give while the evidence is weak, unless it shows that the odom axes are turned.

    A path that may turn fits somewhere by chance. By the size alone, even a north-up one does.
    """
    guessed = gaussians.take(gaussians["is_anchored"] > 0)
    sector = np.rint(heading_rad(guessed) * _SECTORS / math.tau).astype(int) % _SECTORS
    shares = np.bincount(sector, guessed.weights()) if len(guessed) else np.zeros(1)
    if shares[0] <= constants.LEAST_NORTH[model.has_vector] * shares[1:].max(initial=0):
        return None
    if model.has_vector:
        return Summary.of(model, guessed.take(sector == 0), reckoned.waypoint).mean
    return reckoned.mean


def ranked(model: Model, gaussians: GaussianSum) -> tuple[Candidate, ...]:
    log_odds, pixel = gaussians.log_weight, gaussians.mean_of(POSITION)
    chances = np.exp(log_odds - np.logaddexp(0, gaussians.log_total()))
    rest = np.argsort(-log_odds)[:_MOST_RANKED]
    rest = rest[log_odds[rest] > log_odds[rest[0]] - 9]
    places: list[Array] = []
    probabilities = []
    while len(rest) and len(places) < _MOST_CANDIDATES:
        is_near = near(model, pixel[rest], pixel[rest[0]])
        place, rest = rest[is_near], rest[~is_near]
        probabilities.append(float(chances[place].sum()))
        places.append(chances[place] @ pixel[place] / probabilities[-1])
    latitudes, longitudes = model.terrain.grid.to_geodetic(*np.transpose(places))
    found = map(Candidate, latitudes.tolist(), longitudes.tolist(), probabilities)
    return tuple(sorted(found, key=lambda candidate: -candidate.probability))


def near(model: Model, pixels: Array, centre: Array, radii: float = 1.0) -> Array:
    """Which of them belong to the place at `centre`."""
    return (
        np.hypot(*(pixels - centre).T)
        < radii * constants.PLACE_RADIUS * model.terrain.resolution_cells
    )
