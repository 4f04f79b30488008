"""The coefficients of the vehicle's own field, as linear states."""

import math
from collections.abc import Sequence

import numpy as np

from qmag_nav.arrays import Array
from qmag_nav.localization.inputs import VehicleTerms
from qmag_nav.localization.mixture import GaussianSum
from qmag_nav.localization.models import Leg, StateBlock, Transition, Waypoint
from qmag_nav.localization.tracking.steps import Step

TERMS = "vehicle's field"
Priors = Sequence[tuple[float, VehicleTerms]]  # each with its share


class Terms(StateBlock):
    """With no priors there are no such states."""

    name = TERMS

    def __init__(self, priors: Priors = ()) -> None:
        self.priors = priors
        self.count = len(priors[0][1].mean) if priors else 0
        self.states = tuple(f"coefficient_{k}" for k in range(self.count))

    def prior(self, start: Waypoint, gaussians: GaussianSum) -> tuple[float, float]:
        return 0.0, 0.0  # `begin` fills them in

    def transition(self, leg: Leg, gaussians: GaussianSum) -> Transition:
        if not self.count:
            return Transition()
        return Transition(Q=self.priors[0][1].covariance * (0.01 * leg.duration_s / 3600))

    def begin(self, gaussians: GaussianSum, priors: Priors = ()) -> GaussianSum:
        """All of them once for each prior, which is by default that of the start."""
        parts = []
        for share, prior in priors or self.priors:
            part = gaussians.copy()
            part.log_weight += math.log(share)
            part.mean_of(TERMS)[:], part.covariance_of(TERMS)[:] = prior.mean, prior.covariance
            parts.append(part)
        return GaussianSum.joined(parts) if parts else gaussians

    def update(self, gaussians: GaussianSum, step: Step) -> Array | float:
        """Correct by what has been measured of them with no map. Gives its log density."""
        return 0.0

    def widen(self, gaussians: GaussianSum, variance_nt2: Array | float) -> None:
        """Where the bias may have jumped by this much, the coefficients may have changed too."""

    def of(self, gaussians: GaussianSum) -> VehicleTerms:
        one = gaussians.collapsed()
        return VehicleTerms(one.mean_of(TERMS)[0], np.array(one.covariance_of(TERMS)[0]))
