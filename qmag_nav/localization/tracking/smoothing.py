"""The backward pass: the same filter run back from the last lock, then joined with the first."""

from typing import NamedTuple

import numpy as np

from qmag_nav.localization.estimate import Estimate, Status
from qmag_nav.localization.mixture import GaussianSum
from qmag_nav.localization.models import Waypoint
from qmag_nav.localization.tracking import constants
from qmag_nav.localization.tracking.belief import Belief
from qmag_nav.localization.tracking.describing import Moment, describe
from qmag_nav.localization.tracking.model import Model
from qmag_nav.localization.tracking.steps import Step
from qmag_nav.localization.tracking.summary import PIXEL, Summary

_RESTART_WIDENING = 9.0  # so that the forward pass's knowledge is hardly counted twice
_AGREEMENT = 18.4  # χ² with two degrees at 99.99%


class ForwardRow(NamedTuple):
    """One estimate, the summary behind it if it was locked, and the steps that ended with it.

    `restart` is the locked belief in brief, where it has just changed and a history is kept.
    """

    estimate: Estimate
    moment: Moment | None = None
    locked_state: Summary | None = None
    steps: tuple[Step, ...] = ()
    restart: tuple[GaussianSum, Waypoint] | None = None
    model: Model | None = None


def smooth(rows: list[ForwardRow]) -> list[Estimate]:
    backward: Belief | None = None
    later: Step | None = None
    breaks = 0
    estimates = []
    for row in reversed(rows):
        estimate = row.estimate
        if row.moment and row.model:
            if backward and len(backward.model.lanes) != len(row.model.lanes):  # a sensor joined
                backward, after = Belief(row.model, None, backward.waypoint), backward
                backward.take_over(after)
            if row.moment.pose.breaks != breaks or (backward and backward.model is not row.model):
                backward, breaks = None, row.moment.pose.breaks
            is_locked = backward is not None and backward.status is Status.LOCKED
            if row.restart and (not is_locked or estimate.gnss == "used"):
                backward = _restarted(row.model, *row.restart)
            elif backward and is_locked and estimate.gnss != "used":
                estimate = _joined(backward, row, row.moment)
        for step in reversed(row.steps if backward else ()):
            assert backward
            backward.absorb(step.met_after(later))
            later = step
        estimates.append(estimate)
    return estimates[::-1]


def _restarted(model: Model, state: GaussianSum, waypoint: Waypoint) -> Belief:
    start = state.copy()
    widest = constants.WIDEST_LOCK[False] / constants.GATE_SIGMAS * model.terrain.resolution_cells
    room = widest**2 / np.trace(Summary.of(model, start, waypoint).covariance[PIXEL, PIXEL])
    start.covariance *= np.clip(room, 2, _RESTART_WIDENING)
    belief = Belief(model, None, waypoint)
    belief.start_from(start, waypoint, proven=True)
    return belief


def _joined(backward: Belief, row: ForwardRow, moment: Moment) -> Estimate:
    assert backward.summary
    state, status = backward.summary.at(backward.model, moment.pose.waypoint), Status.LOCKED
    if forward := row.locked_state:
        apart = forward.mean - state.mean
        joint = forward.covariance + state.covariance + 1e-12 * np.eye(6)
        if apart[PIXEL] @ np.linalg.solve(joint[PIXEL, PIXEL], apart[PIXEL]) > _AGREEMENT:
            state, status = forward, Status.AMBIGUOUS
        else:
            gain = np.linalg.solve(joint, state.covariance).T
            covariance = state.covariance - gain @ state.covariance
            mean = state.mean + gain @ apart
            sigmas = max(state.protection_sigmas, forward.protection_sigmas)
            state = state._replace(mean=mean, covariance=covariance, protection_sigmas=sigmas)
    elif not backward.monitor.may_hold(state):
        return row.estimate
    return describe(backward.model, moment, state, status, ())
