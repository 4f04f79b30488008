"""How a map is wrong: by a smooth error of unknown size and length, in its detail, and in place.

Each Gaussian keeps a chance for each size of the error. That one device gives the heavy tails, the
runs of large errors and, with the usual size that it learns, a map's quality.
"""

import math
from functools import cache

import numpy as np

from qmag_nav.arrays import Array
from qmag_nav.localization.mixture import Fit, GaussianSum, ScaledNoise
from qmag_nav.localization.models import Leg, StateBlock, Transition, Waypoint
from qmag_nav.localization.tracking import constants
from qmag_nav.localization.tracking.state_space import POSITION, diagonal
from qmag_nav.localization.tracking.terrain import Terrain

DETAIL, DISTINCT, REGISTRATION = "detail", "distinct share", "registration error"
# Variances of the error over its usual one: from a quiet stretch to a gross outlier.
SIZES = 4.0 ** np.arange(-2, 6)
_LOG_SIZES = np.log(SIZES)
_LOG_LENGTHS = (-1.2, 2.0)
_OLD_PER_NEW = 3.0  # earlier steps' errors, and the registration error, grow with the size as well
_LEAST_LOG_SIZE = -14.0


class MapError(StateBlock):
    """A Matérn 3/2 process along the path. Its Q has an unknown size, so comes with the reading.

    `log_length` is in resolutions, and `log_size` is of the usual variance over the one that the
    map leads one to expect. `age` counts the steps behind them. Each lane has its own of these.
    """

    states = ("error_nt", "change_over_a_length_nt")
    H = np.array([1.0, 0.0])

    def __init__(self, name: str, scale: float = 1.0, lane: int = 0) -> None:
        self.name = of_lane(name, lane)
        self.age, self.log_length, self.log_size, self.sizes = (
            of_lane(one, lane) for one in ("age", "log_length", "log_size", "sizes")
        )
        self.parameters = {
            self.age: 0.0,
            self.log_length: math.log(constants.ERROR_LENGTH),
            self.log_size: 2 * math.log(scale),
            self.sizes: _spread(constants.SIZE_SPREAD)[SIZES == 1],
        }

    def of(self, gaussians: GaussianSum) -> Array:
        return gaussians.mean_of(self.name)[:, 0]

    def prior(self, start: Waypoint, gaussians: GaussianSum) -> tuple[float, float]:
        return 0.0, 0.0  # all of the first error is new

    def transition(self, leg: Leg, gaussians: GaussianSum) -> Transition:
        return Transition(self.fading(gaussians, leg.step_distance) if leg.step_distance else None)

    def fading(self, gaussians: GaussianSum, distance: float) -> Array:
        """F over a distance in resolutions."""
        lengths = distance * np.exp(-gaussians[self.log_length])
        kept = np.exp(-lengths)
        cross = kept * lengths
        return np.array([[kept + cross, -cross], [cross, kept - cross]]).T

    def noise(self, gaussians: GaussianSum, distance: float, variance_nt2: Array) -> Array:
        """Q, for an error of this variance."""
        lengths = distance * np.exp(-gaussians[self.log_length])
        kept = np.exp(-lengths) * (gaussians.covariance_of(self.name)[:, 0, 0] > 0)
        cross = kept * lengths
        left, both = 1 - cross * cross, 2 * cross * cross
        Q = np.array([[left - (kept + cross) ** 2, both], [both, left - (kept - cross) ** 2]])
        return (Q * variance_nt2).T

    def by_length_nt(self, gaussians: GaussianSum, distance: float) -> Array:
        """The change of the predicted error with the logarithm of its length."""
        return -distance * np.exp(-gaussians[self.log_length]) * gaussians.mean_of(self.name)[:, 1]

    def change_size(self, gaussians: GaussianSum) -> None:
        """Let the error's size jump, once for each step."""
        usual = (1 - constants.SIZE_KEPT) * _spread(constants.SIZE_SPREAD)[SIZES == 1]
        gaussians[self.sizes] = (
            gaussians[self.sizes] @ (_spread(constants.SIZE_JUMP) * constants.SIZE_KEPT) + usual
        )

    def of_unknown_size(
        self, gaussians: GaussianSum, Q: dict[str, Array], white_nt2: Array
    ) -> ScaledNoise:
        """Noises that are given for the expected size."""
        size = np.exp(gaussians[self.log_size])
        parts = {(name, name): size[:, None, None] * part for name, part in Q.items()}
        return ScaledNoise(parts, size * white_nt2, SIZES, gaussians[self.sizes])

    def learn(
        self,
        gaussians: GaussianSum,
        innovation: Array,
        fit: Fit,
        by_length_nt: Array,
        news: float,
        least_rate: float,
    ) -> None:
        """A gradient step on the likelihood of the usual size and of the length."""
        is_seen = np.isfinite(innovation)
        innovation = np.where(is_seen, innovation, 0)
        gaussians[self.age] += news * is_seen
        rate = (
            news
            * is_seen
            / np.minimum(gaussians[self.age] + constants.PRIOR_STEPS, constants.MEMORY)
        )
        new = SIZES[:, None] * (fit.scaled + ~is_seen)
        inverse, chances = 1 / (fit.fixed + new), gaussians[self.sizes].T
        share = np.minimum(_OLD_PER_NEW * new * inverse, 1)
        grown = np.minimum((chances * share * (innovation**2 * inverse - 1)).sum(axis=0) / 2, 2)
        log_size = (
            gaussians[self.log_size]
            + np.maximum(constants.SIZE_LEARNING * rate, least_rate) * grown
        )
        gaussians[self.log_size] = np.maximum(log_size, _LEAST_LOG_SIZE)
        score = ((chances * inverse).sum(axis=0) * innovation * by_length_nt).clip(-2, 2)
        log_length = gaussians[self.log_length] + constants.LENGTH_LEARNING * rate * score
        gaussians[self.log_length] = log_length.clip(*_LOG_LENGTHS)


class Detail(StateBlock):
    """The share of the map's finest detail that is real, less 1."""

    name, states = DETAIL, ("share",)

    def prior(self, start: Waypoint, gaussians: GaussianSum) -> tuple[float, float]:
        return 0.0, constants.DETAIL_SIGMA**2

    def transition(self, leg: Leg, gaussians: GaussianSum) -> Transition:
        known = np.maximum(constants.DETAIL_SIGMA**2 - gaussians.covariance_of(self.name), 0)
        return Transition(Q=-math.expm1(-leg.step_distance * leg.news / constants.MEMORY) * known)


class Distinct(StateBlock):
    """The share of what tells a place from its twins that is really there, less 1."""

    name, states = DISTINCT, ("share",)

    def prior(self, start: Waypoint, gaussians: GaussianSum) -> tuple[float, float]:
        return 0.0, constants.DISTINCT_SIGMA**2

    def transition(self, leg: Leg, gaussians: GaussianSum) -> Transition:
        kept = math.exp(-leg.step_distance * leg.news / constants.DISTINCT_LENGTH)
        return Transition(diagonal(kept), diagonal((1 - kept**2) * constants.DISTINCT_SIGMA**2))


class Registration(StateBlock):
    """How far from the true position the map shows the field that the vehicle meets."""

    states = ("rows", "columns")

    def __init__(self, scale: float, *terrains: Terrain, lane: int = 0) -> None:
        self.name, terrain = of_lane(REGISTRATION, lane), terrains[0]
        # The map's typical error over the field's change in a resolution.
        blur = 1 / math.hypot(*(one.typical_change_nt / one.typical_error_nt for one in terrains))
        self._variance = (constants.REGISTRATION * blur * terrain.resolution_cells) ** 2
        # A map whose error hides its features may be out of place all along. No reading shows
        # that, so it needs no state.
        lasting = float(np.interp(scale * blur, *constants.LASTING_REGISTRATION))
        self.lasting_m2 = (lasting * terrain.resolution_m) ** 2

    def prior(self, start: Waypoint, gaussians: GaussianSum) -> tuple[float, Array]:
        variance = self._variance * np.exp(gaussians["log_size"])
        return 0.0, diagonal(variance, variance)

    def transition(self, leg: Leg, gaussians: GaussianSum) -> Transition:
        kept = math.exp(-leg.step_distance * leg.news / constants.REGISTRATION_LENGTH)
        return Transition(diagonal(kept, kept), (1 - kept**2) * self.prior(leg.end, gaussians)[1])


def of_lane(name: str, lane: int) -> str:
    return f"{name} {lane}" if lane else name


def matched_pixel(gaussians: GaussianSum) -> Array:
    """Where the map shows the field that the vehicle meets."""
    return gaussians.mean_of(POSITION) + gaussians.mean_of(REGISTRATION)


def matched_covariance(gaussians: GaussianSum) -> Array:
    both = [
        gaussians.covariance_of(a, b)
        for a in (POSITION, REGISTRATION)
        for b in (POSITION, REGISTRATION)
    ]
    return both[0] + both[1] + both[2] + both[3]


def size_now(gaussian: GaussianSum) -> float:
    """Of one Gaussian: the variance of the error here, over the expected one."""
    return math.exp(gaussian["log_size"][0] + max(gaussian["sizes"][0] @ _LOG_SIZES, 0))


@cache
def _spread(width: float) -> Array:
    """From each size, heavy-tailed chances of each other."""
    chances = (1 + ((_LOG_SIZES[:, None] - _LOG_SIZES) / width) ** 2) ** -2.0
    return chances / chances.sum(axis=1, keepdims=True)
