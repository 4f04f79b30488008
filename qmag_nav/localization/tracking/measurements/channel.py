"""One number that a lane reads, and its errors: the shared bias, the lane's own, and the map's."""

from typing import NamedTuple

import numpy as np

from qmag_nav.arrays import Array
from qmag_nav.localization.mixture import GaussianSum, ScaledNoise
from qmag_nav.localization.models import StateBlock
from qmag_nav.localization.tracking import constants
from qmag_nav.localization.tracking.blocks.bias import DISTURBED, Bias, OwnBias
from qmag_nav.localization.tracking.blocks.map_error import MapError
from qmag_nav.localization.tracking.terrain import Terrain


class Channel(NamedTuple):
    """The field's magnitude, or one of its components. The first lane has no bias of its `own`."""

    terrain: Terrain
    bias: Bias
    error: MapError
    axis: complex  # east or north as 1 or i; 0 for what does not turn with the vehicle
    own: OwnBias | None = None

    @property
    def loose(self) -> Bias | OwnBias:
        """The block that takes up what lasts in this lane."""
        return self.own or self.bias

    @property
    def blocks(self) -> tuple[StateBlock, ...]:
        return self.bias, self.error, self.loose

    def offset_nt(self, gaussians: GaussianSum) -> Array:
        return self.bias.of(gaussians) + self.error.of(gaussians)

    def jacobian(self) -> dict[str, Array]:
        return {self.bias.name: self.bias.H, self.error.name: self.error.H}

    def is_fresh(self, gaussians: GaussianSum) -> Array:
        """Where its bias has just begun, or may have jumped."""
        return gaussians[self.loose.is_fresh] > 0

    def renew(self, gaussians: GaussianSum) -> None:
        """Its bias has changed, by any amount."""
        self.loose.widen(gaussians, self.loose.sigma_nt**2)
        gaussians[self.loose.is_fresh] = 1

    def noise(
        self,
        gaussians: GaussianSum,
        distance: float,
        error_nt2: Array,
        white_nt2: Array,
        levelling_nt2: Array,
    ) -> ScaledNoise:
        """What is new over a distance in resolutions. The levelling error lasts, in the bias."""
        Q = {
            self.error.name: self.error.noise(gaussians, distance, error_nt2),
            self.loose.name: self.loose.spread(
                constants.LEVELLING_SHARE * distance * levelling_nt2
            ),
        }
        return self.error.of_unknown_size(gaussians, Q, white_nt2)

    def mixed_nt2(self, mixed: Array | float) -> Array | float:
        """The sensors' own noise in a contrast, in which the others' squared weights sum so."""
        return 2 * mixed * constants.OWN_SHARE * self.terrain.typical_error_nt**2

    def map_noise(
        self,
        gaussians: GaussianSum,
        distance: float,
        expected_nt2: Array,
        curved_nt2: Array | float,
        mixed: float = 0.0,
    ) -> ScaledNoise:
        """On a map whose error is expected to have this variance, and which a plane misses."""
        levelling = 1 + constants.DISTURBED_LEVELLING * (gaussians["mode"] >= DISTURBED)
        levelling *= 2 if self.own else 1  # it counts from the first lane's
        error_nt2 = expected_nt2 + curved_nt2 * np.exp(-gaussians[self.error.log_size])
        white_nt2 = constants.WHITE_SHARE * expected_nt2 + self.mixed_nt2(mixed)
        return self.noise(gaussians, distance, error_nt2, white_nt2, levelling * expected_nt2)

    def update(
        self,
        gaussians: GaussianSum,
        innovation: Array,
        H: dict[str, Array],
        R: Array | float,
        noise: ScaledNoise,
        distance: float,
        is_fresh: Array,
        news: float = 1.0,
        least_rate: float = 0.0,
    ) -> Array:
        """Correct, and learn the error's size and length. Gives the log densities."""
        excess = np.zeros(len(gaussians))
        fresh = np.flatnonzero(is_fresh & np.isfinite(innovation))
        if len(fresh):  # a bias that has just begun is Cauchy: it takes whatever is far too large
            own = {name: part[fresh] if part.ndim > 1 else part for name, part in H.items()}
            usual_nt2 = np.add(R + noise.R, sum(part[:, 0, 0] for part in noise.Q.values()))
            usual_nt2[fresh] += gaussians.take(fresh).variance(own)
            excess[fresh] = np.maximum(innovation[fresh] ** 2 / usual_nt2[fresh] - 1, 0) / 2
            self.loose.widen(gaussians, excess * np.nan_to_num(usual_nt2))
        by_length_nt = self.error.by_length_nt(gaussians, distance)
        fit = gaussians.update(innovation, H, R, noise, news, (self.loose.name, self.error.name))
        self.error.learn(gaussians, innovation, fit, by_length_nt, news, least_rate)
        fit.log_density[fresh] -= 0.5 * np.log1p(excess[fresh]) + 0.2
        return fit.log_density

    def update_standing(
        self,
        gaussians: GaussianSum,
        innovation: Array,
        H: dict[str, Array],
        R: Array | float = 0.0,
    ) -> Array:
        """A Student-t update where the map's error is as it was. Gives the log densities."""
        predicted = gaussians.variance(H)
        variance = predicted + R + constants.STANDING_SHARE * self.terrain.typical_error_nt**2
        excess = 1 + innovation * innovation / variance / 4
        gaussians.update(innovation, H, variance * excess**2 - predicted)
        return -0.5 * np.log(variance) - 2.5 * np.log(excess)
