"""The slow offset of the readings from the map: the variation in time, and the sensor's bias."""

import math

import numpy as np

from qmag_nav.arrays import Array
from qmag_nav.localization.mixture import GaussianSum
from qmag_nav.localization.models import Leg, StateBlock, Transition, Waypoint
from qmag_nav.localization.tracking import constants
from qmag_nav.localization.tracking.state_space import diagonal

# The modes of the readings. In the last, the map is wrong here and only the odometry counts.
CALM, DRIFTING, DISTURBED, OUTLIER = range(4)
_TRENDS_NT2 = np.square(constants.TRENDS_NT)


class Bias(StateBlock):
    """A random walk of `walk_nt` in an hour. `is_fresh` is 1 where it may just have jumped."""

    states: tuple[str, ...] = ("bias_nt",)
    labels, is_fresh = ("mode", "is_fresh"), "is_fresh"

    def __init__(self, name: str, sigma_nt: float, walk_nt: float) -> None:
        self.name, self.sigma_nt = name, sigma_nt
        self._hourly_nt2 = walk_nt**2 + constants.DISTURBED_WALK_NT**2 * (np.arange(4) >= DISTURBED)
        self.H = np.eye(len(self.states))[0]

    def prior(self, start: Waypoint, gaussians: GaussianSum) -> tuple[float, Array]:
        return 0.0, diagonal(self.sigma_nt**2)

    def transition(self, leg: Leg, gaussians: GaussianSum) -> Transition:
        return Transition(Q=self.spread(self.walked_nt2(gaussians, leg.duration_s)))

    def of(self, gaussians: GaussianSum) -> Array:
        return gaussians.mean_of(self.name)[:, 0]

    def walked_nt2(self, gaussians: GaussianSum, time_s: float) -> Array:
        return self._hourly_nt2[gaussians.label("mode")] * (abs(time_s) / 3600)

    def spread(self, variance_nt2: Array) -> Array:
        """The Q that gives a reading this much more variance."""
        return variance_nt2[:, None, None]

    def widen(self, gaussians: GaussianSum, variance_nt2: Array | float) -> None:
        gaussians.covariance_of(self.name)[:, 0, 0] += variance_nt2


class TrendingBias(Bias):
    """It also goes on at a rate, which fades and is renewed."""

    states = ("bias_nt", "trend_nt_per_h")

    def prior(self, start: Waypoint, gaussians: GaussianSum) -> tuple[float, Array]:
        return 0.0, diagonal(self.sigma_nt**2, _TRENDS_NT2)[gaussians.label("mode")]

    def transition(self, leg: Leg, gaussians: GaussianSum) -> Transition:
        kept = math.exp(-leg.duration_s / constants.TREND_S)
        hours = math.copysign(
            (1 - kept) * constants.TREND_S / 3600, leg.end.time_s - leg.start.time_s
        )
        F = np.array([[1, hours], [0, kept]])
        Q = F @ diagonal(0.0, _TRENDS_NT2 * (1 - kept * kept)) @ F.T
        Q[:, 0, 0] += self._hourly_nt2 * (leg.duration_s / 3600)
        return Transition(F, Q[gaussians.label("mode")])


class OwnBias(StateBlock):
    """How a lane's sensor differs from the first lane's: by an offset, or by a compass's terms.

    It starts with the 1σ `sigmas`, and walks by `walks` in an hour. The first `offsets` are in nT.
    """

    def __init__(self, name: str, sigmas: Array, walks: Array, offsets: int = 1) -> None:
        self.name, self.sigma_nt = name, float(sigmas[0])
        self.states = tuple(f"coefficient_{k}" for k in range(len(sigmas)))
        self.is_fresh = f"{name} is fresh"
        self.parameters = {self.is_fresh: 1.0}
        self._first, self._hourly = np.diag(sigmas**2), np.diag(walks**2)
        self._offsets = np.diag(np.arange(len(sigmas)) < offsets)

    def prior(self, start: Waypoint, gaussians: GaussianSum) -> tuple[float, Array]:
        return 0.0, self._first

    def transition(self, leg: Leg, gaussians: GaussianSum) -> Transition:
        return Transition(Q=self._hourly * (leg.duration_s / 3600))

    def first_nt2(self, regressors: Array) -> float:
        """What it adds to a reading's variance at the start. An offset alone has no regressors."""
        return float(regressors @ self._first @ regressors) if regressors.size else self.sigma_nt**2

    def spread(self, variance_nt2: Array | float) -> Array:
        return np.multiply.outer(variance_nt2, self._offsets)

    def widen(self, gaussians: GaussianSum, variance_nt2: Array | float) -> None:
        gaussians.covariance_of(self.name)[:] += self.spread(variance_nt2)


def sighted_log_odds(gaussians: GaussianSum) -> float:
    """Of those for which the map holds here."""
    return gaussians.log_total(gaussians["mode"] != OUTLIER)


def outlier_share(gaussians: GaussianSum) -> float:
    return float(gaussians.weights() @ (gaussians["mode"] == OUTLIER)) if len(gaussians) else 1.0
