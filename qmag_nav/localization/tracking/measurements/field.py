"""A step of readings as a measurement: the map at the matched position, a bias and an error."""

import math
from typing import NamedTuple

import numpy as np

from qmag_nav.arrays import Array
from qmag_nav.localization.mixture import GaussianSum, ScaledNoise
from qmag_nav.localization.tracking import constants
from qmag_nav.localization.tracking.blocks import map_error
from qmag_nav.localization.tracking.blocks.bias import DISTURBED, OUTLIER, Bias
from qmag_nav.localization.tracking.blocks.map_error import DETAIL, DISTINCT, REGISTRATION, MapError
from qmag_nav.localization.tracking.blocks.odometry import ODOM_FRAME, unmirrored
from qmag_nav.localization.tracking.blocks.terms import TERMS
from qmag_nav.localization.tracking.state_space import POSITION
from qmag_nav.localization.tracking.steps import Step
from qmag_nav.localization.tracking.terrain import Terrain
from qmag_nav.localization.tracking.twins import Twins

# A centre and a hexagon integrate a Gaussian exactly to the fifth degree.
_CORNERS = 2 * np.exp(1j * math.tau / 6 * np.arange(6))
SIGMA_POINTS = np.array([[0, *_CORNERS.real], [0, *_CORNERS.imag]])
_WEIGHTS = np.array([1 / 2, *[1 / 12] * 6])
_MOMENTS = _WEIGHTS * np.vstack([np.ones(7), SIGMA_POINTS])  # give the mean and two slopes
_WHITE_LEFTOVER = 0.2


class Channel(NamedTuple):
    """One number that is matched: the field's magnitude, or one of its components."""

    terrain: Terrain
    bias: Bias
    error: MapError
    axis: complex  # east or north as 1 or i; 0 for what does not turn with the vehicle

    def offset_nt(self, gaussians: GaussianSum) -> Array:
        return self.bias.of(gaussians) + gaussians.mean_of(self.error.name)[:, 0]

    def jacobian(self) -> dict[str, Array]:
        return {self.bias.name: self.bias.H, self.error.name: self.error.H}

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
            self.bias.name: (constants.LEVELLING_SHARE * distance * levelling_nt2)[:, None, None],
        }
        return map_error.of_unknown_size(gaussians, Q, white_nt2)

    def map_noise(
        self,
        gaussians: GaussianSum,
        distance: float,
        expected_nt2: Array,
        curved_nt2: Array | float,
    ) -> ScaledNoise:
        """On a map whose error is expected to have this variance, and which a plane misses."""
        levelling = 1 + constants.DISTURBED_LEVELLING * (gaussians["mode"] >= DISTURBED)
        error_nt2 = expected_nt2 + curved_nt2 * np.exp(-gaussians["log_size"])
        white_nt2 = constants.WHITE_SHARE * expected_nt2
        return self.noise(gaussians, distance, error_nt2, white_nt2, levelling * expected_nt2)

    def update(
        self,
        gaussians: GaussianSum,
        innovation: Array,
        H: dict[str, Array],
        R: Array | float,
        noise: ScaledNoise,
        distance: float,
        news: float = 1.0,
        least_rate: float = 0.0,
    ) -> Array:
        """Correct, and learn the error's size and length. Gives the log densities."""
        excess = np.zeros(len(gaussians))
        fresh = np.flatnonzero(gaussians["is_fresh"] * np.isfinite(innovation))
        if len(fresh):  # a bias that has just begun is Cauchy: it takes whatever is far too large
            own = {name: part[fresh] if part.ndim > 1 else part for name, part in H.items()}
            usual_nt2 = np.add(R + noise.R, sum(part[:, 0, 0] for part in noise.Q.values()))[fresh]
            usual_nt2 += gaussians.take(fresh).variance(own)
            excess[fresh] = np.maximum(innovation[fresh] ** 2 / usual_nt2 - 1, 0) / 2
            gaussians.covariance_of(self.bias.name)[fresh, 0, 0] += excess[fresh] * usual_nt2
        by_length_nt = self.error.by_length_nt(gaussians, distance)
        fit = gaussians.update(innovation, H, R, noise, news, (self.bias.name, self.error.name))
        map_error.learn(gaussians, innovation, fit, by_length_nt, news, least_rate)
        fit.log_density[fresh] -= 0.5 * np.log1p(excess[fresh]) + 0.2
        return fit.log_density


class Field:
    """`velocity` has the rows that give the velocity beyond the odometry's, from the states."""

    def __init__(self, channels: list[Channel], velocity: Array, twins: Twins | None) -> None:
        self._twins = twins
        self._channels = channels
        self._velocity = velocity

    def update(
        self, gaussians: GaussianSum, step: Step, distance: float, news: float = 1.0
    ) -> tuple[Array, Array]:
        """Correct Gaussians that stand at the step's end. Gives its log density under each.

        That is NaN in the outlier mode and for those off the map, which come second.
        """
        map_error.change_size(gaussians)
        is_outlier, density = gaussians["mode"] == OUTLIER, np.zeros(len(gaussians))
        for channel in self._channels:
            pixel = map_error.matched_pixel(gaussians)
            expected_nt2 = channel.terrain.error_variance_nt2(pixel.T, step.altitude_m)
            innovation, H, leftover_nt2 = self.innovation(gaussians, channel, step)
            if not channel.axis:
                is_off = np.isnan(leftover_nt2)
            leftover_nt2[np.isnan(leftover_nt2) | is_outlier] = 0
            innovation[is_outlier] = np.nan
            # What a plane leaves over lasts along the path, as the map's own error does.
            curved_nt2 = (1 - _WHITE_LEFTOVER) * leftover_nt2
            noise = channel.map_noise(gaussians, distance, expected_nt2, curved_nt2)
            R = _WHITE_LEFTOVER * leftover_nt2 + step.variance_nt2
            density += channel.update(gaussians, innovation, H, R, noise, distance, news)
        gaussians["is_fresh"] *= np.isnan(density)
        return density, is_off

    def steer(self, gaussians: GaussianSum, step: Step) -> Array:
        """Correct by a vector read on the same spot as the last. Gives the log densities."""
        density = np.zeros(len(gaussians))
        for channel in self._channels[1:]:
            innovation, H, leftover_nt2 = self.innovation(gaussians, channel, step)
            innovation[gaussians["mode"] == OUTLIER] = np.nan
            R = np.nan_to_num(leftover_nt2) + step.variance_nt2
            density += update_standing(gaussians, channel, innovation, H, R)
        return density

    def innovation(
        self, gaussians: GaussianSum, channel: Channel, step: Step
    ) -> tuple[Array, dict[str, Array], Array]:
        """With H, and the variance of what is not linear."""
        map_nt, H, leftover_nt2 = self._linearise(gaussians, channel.terrain, step)
        predicted_nt = channel.terrain.level_nt + map_nt + channel.offset_nt(gaussians)
        H, terms = H | channel.jacobian(), gaussians.mean_of(TERMS)
        if not channel.axis:
            if terms.size:
                H[TERMS] = step.regressors[0]
                predicted_nt += terms @ step.regressors[0]
            return step.field_nt - predicted_nt, H, leftover_nt2
        turn = np.exp(1j * gaussians.mean_of(ODOM_FRAME)[:, 0]) / channel.axis
        regressors = turn[:, None] * (step.regressors[1] + 1j * step.regressors[2])
        read_nt = turn * step.level_nt - (regressors * terms).sum(axis=1)
        H[TERMS], H[ODOM_FRAME] = regressors.real, read_nt.imag[:, None] * (1, 0)
        leftover_nt2 += (np.abs(read_nt) * gaussians.covariance_of(ODOM_FRAME)[:, 0, 0]) ** 2 / 2
        return read_nt.real - predicted_nt, H, leftover_nt2

    def _linearise(
        self, gaussians: GaussianSum, terrain: Terrain, step: Step
    ) -> tuple[Array, dict[str, Array], Array]:
        """The map's mean over each Gaussian, its Jacobian, and what a plane leaves over."""
        pixel = map_error.matched_pixel(gaussians)
        covariance = map_error.matched_covariance(gaussians)
        first = np.sqrt(covariance[:, 0, 0])  # the lower Cholesky factor
        cross = covariance[:, 0, 1] / first
        second = np.sqrt(np.maximum(covariance[:, 1, 1] - cross * cross, 1e-12))
        along, across = SIGMA_POINTS[:, :, None]
        around = np.array([first * along, cross * along + second * across])

        heading, scale = gaussians.mean_of(ODOM_FRAME).T
        drift_mps = (gaussians.mean @ self._velocity.T).view(complex)[:, 0]
        spots_m = unmirrored(gaussians, step.offsets_m[:, None]) * (
            (1 + scale) * np.exp(1j * heading)
        )
        spots_m += step.offsets_s[:, None] * drift_mps
        jacobian = terrain.pixels_per_metre(pixel).T[:, :, None]
        spots = jacobian[0] * spots_m.real + jacobian[1] * spots_m.imag + pixel.T[:, None]
        both = terrain.field_and_detail_nt(spots[:, :, None] + around[:, None], step.altitude_m)
        both = both.sum(axis=0) / len(spots_m)
        gaps, curved_nt2 = np.isnan(both), 0.0
        if gaps.any():  # beside a gap, take the field there to be level, and as wrong as it may be
            both = np.where(gaps, both[:1], both)
            curved_nt2 = terrain.anomaly_spread_nt**2 * np.maximum(_WEIGHTS @ gaps - 0.1, 0) ** 2
        field, detail = both.real + gaussians.mean_of(DETAIL)[:, 0] * both.imag, both.imag
        H = {}
        if self._twins:
            distinct = self._twins.distinct_nt(terrain, spots[:, :, None] + around[:, None])
            distinct = distinct.mean(axis=0)
            field += gaussians.mean_of(DISTINCT)[:, 0] * distinct
            H[DISTINCT] = (_WEIGHTS @ distinct)[:, None]
        centre, along_first, along_second = _MOMENTS @ field

        by_col, by_detail = along_second / second, _WEIGHTS @ detail
        slope = np.array([(along_first - cross * by_col) / first, by_col]).T
        H |= {POSITION: slope, REGISTRATION: slope, DETAIL: by_detail[:, None]}
        curved_nt2 += _WEIGHTS @ (field - centre) ** 2 - along_first**2 - along_second**2
        detail_nt2 = _WEIGHTS @ (detail * detail) - by_detail**2
        detail_nt2 *= gaussians.covariance_of(DETAIL)[:, 0, 0]
        shift_nt = terrain.core_shift_nt(pixel, step.altitude_m, step.waypoint.time_s)
        return centre + shift_nt, H, np.maximum(curved_nt2 + detail_nt2, 0)


def update_standing(
    gaussians: GaussianSum,
    channel: Channel,
    innovation: Array,
    H: dict[str, Array],
    R: Array | float = 0.0,
) -> Array:
    """A Student-t update where the map's error is as it was. Gives the log densities."""
    predicted = gaussians.variance(H)
    variance = predicted + R + constants.STANDING_SHARE * channel.terrain.typical_error_nt**2
    excess = 1 + innovation * innovation / variance / 4
    gaussians.update(innovation, H, variance * excess**2 - predicted)
    return -0.5 * np.log(variance) - 2.5 * np.log(excess)
