"""A slow drag of the fixes passes for a drift, so a subfilter goes by the field alone."""

import math

import numpy as np

from qmag_nav.localization.estimate import Status
from qmag_nav.localization.mixture import major_variance
from qmag_nav.localization.models import Waypoint
from qmag_nav.localization.tracking import constants
from qmag_nav.localization.tracking.belief import Belief
from qmag_nav.localization.tracking.blocks.fix_error import (
    FALSE,
    FIX_MODE,
    leading_account,
)
from qmag_nav.localization.tracking.integrity.protection import protected
from qmag_nav.localization.tracking.state_space import POSITION
from qmag_nav.localization.tracking.steps import Step
from qmag_nav.localization.tracking.summary import PIXEL, Summary


class Subfilter:
    """Solution separation: it begins where a belief is, and sees no fix from then on."""

    def __init__(self, belief: Belief) -> None:
        gaussians = belief.gaussians.take(leading_account(belief.gaussians))
        gaussians[FIX_MODE] = FALSE
        self.belief = Belief(belief.model, belief.acquisition.search, belief.waypoint)
        self.belief.start_from(gaussians, belief.waypoint, proven=belief.is_proven)
        self._place = self._protected()

    def absorb(self, step: Step) -> None:
        self.belief.absorb(step)
        self._place = self._protected()

    def _protected(self) -> Summary:
        belief = self.belief
        if belief.summary and belief.status is Status.LOCKED:
            return belief.summary
        return protected(belief.model, belief.gaussians, belief.waypoint)

    def overrules(self, followed: Summary) -> bool:
        """Its lock came from a fix. To overrule later ones, it needs as much from the field."""
        belief, model = self.belief, self.belief.model
        is_borne_out = belief.support >= math.log(model.settings.lock_odds)
        floor = (constants.DRAG_FLOOR * model.terrain.resolution_cells) ** 2 * np.eye(2)
        own = followed.gaussian.covariance_of(POSITION)[0]  # not widened to cover other accounts
        sigmas = self._place.sigmas_from(followed.mean[PIXEL], own + floor)
        return belief.status is Status.LOCKED and is_borne_out and sigmas > constants.APART_SIGMAS

    def hidden_drag_m(self, followed: Summary, waypoint: Waypoint) -> float:
        """The way to its own position, and its own protection level beyond that."""
        model = self.belief.model
        own, cell_m = self._place.at(model, waypoint), model.terrain.grid.cell_size_m
        variance_m2 = major_variance(own.covariance) * cell_m**2
        apart_m = cell_m * math.dist(own.mean[PIXEL], followed.mean[PIXEL])
        return apart_m + own.protection_sigmas * math.sqrt(
            variance_m2 + model.registration.lasting_m2
        )
