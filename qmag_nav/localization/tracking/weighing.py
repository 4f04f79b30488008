"""What a step does to the odds of the Gaussians, against the null hypothesis."""

import math

import numpy as np

from qmag_nav.arrays import Array
from qmag_nav.localization.mixture import GaussianSum, log_sum
from qmag_nav.localization.tracking import constants
from qmag_nav.localization.tracking.acquisition.evidence import Evidence
from qmag_nav.localization.tracking.blocks.bias import OUTLIER
from qmag_nav.localization.tracking.blocks.odometry import heading_rad
from qmag_nav.localization.tracking.measurements.compass import north_in_odom
from qmag_nav.localization.tracking.model import Model
from qmag_nav.localization.tracking.steps import Step


def weigh(model: Model, gaussians: GaussianSum, evidence: Evidence, *, is_proven: bool) -> float:
    """Correct and weigh them. Gives the share outside the outlier mode that the map has tested."""
    step, distance = evidence.step, evidence.distance
    told = model.terms.update(gaussians, step)
    density, is_off = model.field.update(gaussians, step, distance, evidence.news)
    is_seen = np.isfinite(density).sum(axis=0) > 0
    gain = _gain(gaussians, step, density + told - evidence.null_log_densities[:, None], is_seen)
    if model.has_vector:  # along a path, a potential field's components are akin
        gain *= constants.TEMPERING
    gain -= constants.OFF_MAP_COST * min(distance, 2) * is_off
    if is_proven:
        # Old ground says no more of the position, but it still shows a fault.
        gain *= constants.TEMPERING
        by_fault = _by_fault(model, gaussians, gain)
        gaussians.log_weight += by_fault + evidence.news * (gain - by_fault)
    else:  # only new ground can prove a place, and that counts in full against the null hypothesis
        gaussians.log_weight += evidence.new_ground * gain
        power = evidence.news * (1 if model.has_vector else constants.TEMPERING)
        is_followed = is_seen & (gaussians["is_anchored"] > 0)
        gaussians.reweigh(np.where(is_followed, (power - evidence.new_ground) * gain, np.nan))
    weights = gaussians.weights()
    return weights @ is_seen / max(weights @ (gaussians["mode"] != OUTLIER), 1e-300)


def orient(model: Model, gaussians: GaussianSum, evidence: Evidence) -> None:
    """Where the map is wrong, a compass still tells roughly which way is north."""
    north_rad, variance = north_in_odom(model, evidence.step.first.linear, evidence.terms)
    likeness = np.cos(heading_rad(gaussians) - north_rad) / variance
    gaussians.reweigh(np.where(gaussians["mode"] == OUTLIER, likeness, np.nan))


def _gain(gaussians: GaussianSum, step: Step, gains: Array, is_seen: Array) -> Array:
    """From each trace's log likelihood ratios.

    New ground counts against the null hypothesis, and news decides among the Gaussians.
    """
    gains = np.where(np.isfinite(gains), gains, 0.0)
    gains[[one.is_new for one in step.traces]] = 0
    new_ground, news = np.array([(c.new_ground, c.news) for *_, c in step.traces]).T
    if gaussians.log_total() < math.log(constants.LAPSED_ODDS):  # no place fits, to choose among
        news = np.minimum(news, new_ground)
    proof, choice = new_ground @ gains, (news - new_ground) @ gains
    if choice.any():
        log_weight = (gaussians.log_weight + proof)[is_seen]
        choice[is_seen] -= log_sum(log_weight + choice[is_seen]) - log_sum(log_weight)
    return proof + choice


def _by_fault(model: Model, gaussians: GaussianSum, gain: Array) -> Array:
    """For each, the joint gain of all that share its mode, and are as poor or as good."""
    kind = 2 * gaussians.label("mode") + model.grades.is_poor[gaussians.label("grade")]
    weights = gaussians.weights() + 1e-200
    after = np.bincount(kind, weights * np.exp(np.maximum(gain - gain.max(), -100)))
    return np.log(after[kind] / np.bincount(kind, weights)[kind]) + gain.max()
