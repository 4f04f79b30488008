"""The error of satellite fixes, which lasts and may stray, and the delay of their stamps."""

import math

import numpy as np

from qmag_nav.arrays import Array
from qmag_nav.localization.mixture import GaussianSum
from qmag_nav.localization.models import Leg, StateBlock, Transition, Waypoint
from qmag_nav.localization.tracking import constants
from qmag_nav.localization.tracking.state_space import POSITION, diagonal

FIX_ERROR, FIX_MODE = "fix error", "fix_mode"
# The fixes are false and say nothing; or true; or in a spell of multipath, and stray at some rate.
FALSE, TRUE, STRAYING = range(3)
_RATES = (np.arange(3) == STRAYING) * constants.STRAYING_SIGMAS_PER_S**2


class FixError(StateBlock):
    """A Gauss-Markov error in units of the stated σ, its rate, and the delay beyond the one set."""

    name, labels = FIX_ERROR, (FIX_MODE,)
    states = ("east", "north", "east_per_s", "north_per_s", "delay_s")

    def prior(self, start: Waypoint, gaussians: GaussianSum) -> tuple[float, Array]:
        steady = diagonal(1.0, 1.0, _RATES, _RATES, constants.FIX_DELAY_SIGMA_S**2)
        return 0.0, steady[gaussians.label(FIX_MODE)]

    def transition(self, leg: Leg, gaussians: GaussianSum) -> Transition:
        kept, steady = (
            math.exp(-leg.duration_s / lasts_s)
            for lasts_s in (constants.FIX_CORRELATION_S, constants.STRAYING_S)
        )
        F = diagonal(kept, kept, steady, steady, 1.0)
        F[0, 2] = F[1, 3] = (1 - steady) * constants.STRAYING_S
        rates = _RATES * (1 - steady**2)
        Q = diagonal(1 - kept**2, 1 - kept**2, rates, rates, 0.0)
        return Transition(F, Q[gaussians.label(FIX_MODE)])


def owed_to_delay(one: GaussianSum) -> Array:
    """The part of a Gaussian's covariance of position that knowing the delay would remove."""
    cross = one.covariance_of(POSITION, FIX_ERROR)[0, :, -1]
    return np.outer(cross, cross) / one.covariance_of(FIX_ERROR)[0, -1, -1]


def follows_fixes(gaussians: GaussianSum) -> Array:
    """This divides the Gaussians into two accounts. With no fixes there is only one."""
    if FIX_MODE not in gaussians.layout.labels:
        return np.zeros(len(gaussians), bool)
    return gaussians[FIX_MODE] == TRUE


def leading_account(gaussians: GaussianSum) -> Array:
    follows = follows_fixes(gaussians)
    return follows if follows.any() and gaussians.weights() @ follows > 0.5 else ~follows
