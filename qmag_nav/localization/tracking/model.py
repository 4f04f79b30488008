"""How a step of readings weighs and corrects the hypotheses."""

import math

import numpy as np

from qmag_nav.arrays import Array
from qmag_nav.localization.tracker_settings import TrackerSettings
from qmag_nav.localization.tracking import constants, residual
from qmag_nav.localization.tracking.hypotheses import (
    BIAS,
    BLIND,
    CALM,
    DETAIL,
    DRIFT,
    ERROR,
    HEADING,
    PIXEL,
    SCALE,
    STATES,
    Hypotheses,
)
from qmag_nav.localization.tracking.motion import Motion
from qmag_nav.localization.tracking.steps import Step
from qmag_nav.localization.tracking.terrain import Terrain

# A centre and a hexagon integrate a Gaussian exactly to the fifth degree.
_CORNERS = 2 * np.exp(1j * math.tau / 6 * np.arange(6))
_POINTS = np.array([[0, *_CORNERS.real], [0, *_CORNERS.imag]])
_WEIGHTS = np.array([1 / 2, *[1 / 12] * 6])
_MOMENTS = (_WEIGHTS * np.vstack([np.ones(7), _POINTS])).T  # give the mean and two slopes
_WHITE_LEFTOVER = 0.2


class Model:
    def __init__(self, terrain: Terrain, settings: TrackerSettings) -> None:
        self.terrain = terrain
        self.settings = settings
        self.motion = Motion(terrain, settings)
        self.bias_sigma_nt = max(settings.bias_sigma_nt, terrain.anomaly_spread_nt / 4)

    def weigh(
        self, hypotheses: Hypotheses, step: Step, distance: float, elapsed_s: float
    ) -> tuple[Array, Array]:
        """Correct hypotheses that stand at the step's end. Gives its log density under each.

        That is NaN for the blind and for those off the map, which come second. `distance` is in
        resolutions, and both it and the time are since the step before.
        """
        mean, covariance = hypotheses.mean, hypotheses.covariance
        is_restless = hypotheses.mode != CALM
        error_nt2 = self.terrain.error_variance_nt2(mean[:, PIXEL].T, step.altitude_m)
        walk = constants.LEVELLING_SHARE * (1 + constants.RESTLESS_LEVELLING * is_restless)
        white_nt2, walk_nt2 = constants.WHITE_SHARE * error_nt2, walk * distance * error_nt2
        map_nt, slope, leftover_nt2 = self._linearise(hypotheses, step)
        is_off = np.isnan(map_nt)
        leftover_nt2[is_off | (hypotheses.mode == BLIND)] = 0
        # What a plane leaves over lasts along the path, as the map's own error does.
        error_nt2 = error_nt2 + (1 - _WHITE_LEFTOVER) * leftover_nt2 * np.exp(-hypotheses.log_size)
        noise = residual.carry(hypotheses, distance, error_nt2, white_nt2, walk_nt2)
        hourly_nt2 = self.settings.bias_walk_nt**2 + constants.RESTLESS_WALK_NT**2 * is_restless
        covariance[:, BIAS, BIAS] += hourly_nt2 * (elapsed_s / 3600)
        forgotten = -math.expm1(-distance / constants.MEMORY)
        detail = covariance[:, DETAIL, DETAIL]
        detail += forgotten * np.maximum(constants.DETAIL_SIGMA**2 - detail, 0)

        miss_nt = (step.field_nt - self.terrain.level_nt) - map_nt - mean[:, BIAS] - mean[:, ERROR]
        is_seen = np.isfinite(miss_nt) & (hypotheses.mode != BLIND)
        unseen = np.flatnonzero(~is_seen)
        miss_nt[unseen] = slope[unseen] = 0
        other_nt2 = _WHITE_LEFTOVER * leftover_nt2 + step.variance_nt2
        density = residual.correct(hypotheses, slope, miss_nt, noise, other_nt2, is_seen)
        density[unseen] = np.nan
        return density, is_off

    def _linearise(self, hypotheses: Hypotheses, step: Step) -> tuple[Array, Array, Array]:
        """The map's mean over each hypothesis, its slope by state, and what a plane leaves over."""
        terrain, mean, covariance = self.terrain, hypotheses.mean, hypotheses.covariance
        pixel = mean[:, PIXEL]
        first = np.sqrt(covariance[:, 0, 0])  # the lower Cholesky factor
        cross = covariance[:, 0, 1] / first
        second = np.sqrt(np.maximum(covariance[:, 1, 1] - cross * cross, 1e-12))
        around = np.stack(
            [
                first[:, None] * _POINTS[0],
                cross[:, None] * _POINTS[0] + second[:, None] * _POINTS[1],
            ]
        )

        turn = (1 + mean[:, SCALE]) * np.exp(1j * mean[:, HEADING])
        drift_mps = mean[:, DRIFT.start] + 1j * mean[:, DRIFT.start + 1]
        spots_m = step.offsets_m[:, None] * turn + step.offsets_s[:, None] * drift_mps
        jacobian = terrain.pixels_per_metre(pixel).T[:, :, None]
        spots = jacobian[0] * spots_m.real + jacobian[1] * spots_m.imag + pixel.T[:, None]
        both = terrain.field_and_detail_nt(spots[..., None] + around[:, None], step.altitude_m)
        both = both.sum(axis=0) / len(spots_m)
        gaps = np.isnan(both)
        if gaps.any():  # beside a gap, take the field there to be level, and as wrong as it may be
            both = np.where(gaps, both[:, :1], both)
        field, detail = both.real + mean[:, DETAIL, None] * both.imag, both.imag
        centre, along_first, along_second = (field @ _MOMENTS).T

        slope = np.zeros((len(mean), STATES))
        slope[:, 1] = by_col = along_second / second
        slope[:, 0] = (along_first - cross * by_col) / first
        slope[:, BIAS] = slope[:, ERROR] = 1
        slope[:, DETAIL] = detail @ _WEIGHTS
        curved_nt2 = (field - centre[:, None]) ** 2 @ _WEIGHTS - along_first**2 - along_second**2
        detail_nt2 = (detail * detail @ _WEIGHTS - slope[:, DETAIL] ** 2) * covariance[:, -1, -1]
        curved_nt2 += terrain.anomaly_spread_nt**2 * np.maximum(gaps @ _WEIGHTS - 0.1, 0) ** 2
        shift_nt = terrain.core_shift_nt(pixel, step.altitude_m, step.waypoint.time_s)
        return centre + shift_nt, slope, np.maximum(curved_nt2 + detail_nt2, 0)
