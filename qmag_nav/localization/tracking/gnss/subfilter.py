"""A slow drag of the fixes passes for a drift, so a subfilter goes by the field alone."""

import math

import numpy as np

from qmag_nav.localization.estimate import Status
from qmag_nav.localization.mixture import major_variance
from qmag_nav.localization.models import Waypoint
from qmag_nav.localization.tracking import constants
from qmag_nav.localization.tracking.belief import Belief
from qmag_nav.localization.tracking.blocks.fix_error import FALSE, FIX_MODE, leading_account
from qmag_nav.localization.tracking.summary import PIXEL, Summary


class Subfilter:
    """Solution separation: it begins where a belief is, and sees no fix from then on."""

    def __init__(self, belief: Belief) -> None:
        gaussians = belief.gaussians.take(leading_account(belief.gaussians))
        gaussians[FIX_MODE] = FALSE
        self.belief = Belief(belief.model, belief.acquisition.search, belief.waypoint)
        self.belief.start_from(gaussians, belief.waypoint, proven=belief.is_proven)

    def overrules(self, followed: Summary) -> bool:
        """Its lock came from a fix. To overrule later ones, it needs as much from the field."""
        belief, model = self.belief, self.belief.model
        if belief.status is not Status.LOCKED or not belief.summary:
            return False
        floor = (constants.DRAG_FLOOR * model.terrain.resolution_cells) ** 2 * np.eye(2)
        sigmas = belief.summary.sigmas_from(
            followed.mean[PIXEL], followed.covariance[PIXEL, PIXEL] + floor
        )
        is_borne_out = belief.support >= math.log(model.settings.lock_odds)
        return is_borne_out and sigmas > constants.APART_SIGMAS

    def hidden_drag_m(self, followed: Summary, waypoint: Waypoint) -> float:
        """The way to its own position, and its own protection level beyond that."""
        model = self.belief.model
        if not self.belief.summary:
            return math.inf
        own, cell_m = self.belief.summary.at(model, waypoint), model.terrain.grid.cell_size_m
        sigmas = constants.REACH if math.isnan(own.protection_sigmas) else own.protection_sigmas
        variance_m2 = major_variance(own.covariance) * cell_m**2
        apart_m = cell_m * math.dist(own.mean[PIXEL], followed.mean[PIXEL])
        return apart_m + sigmas * math.sqrt(variance_m2 + model.registration.lasting_m2)
