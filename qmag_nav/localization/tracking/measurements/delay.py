"""The magnetometer's delay, learnt while satellite fixes give the true place."""

import numpy as np

from qmag_nav.arrays import Array
from qmag_nav.localization.tracking import constants
from qmag_nav.localization.tracking.model import Model
from qmag_nav.localization.tracking.steps import Step
from qmag_nav.localization.tracking.summary import PIXEL, TURN, Summary

_SHARED_STEPS = 4.0  # neighbouring steps share the map's error
_NUDGE = 0.25  # resolutions ahead and behind, over which the field's rate is taken


class DelayLearner:
    """A late reading misses the map by the delay times the field's rate of change.

    Changes from step to step are regressed, which leaves the bias out.
    """

    def __init__(self, model: Model) -> None:
        self._model = model
        self.delay_s = model.settings.sensor_delay_s
        self._last: tuple[Step, float, float] | None = None
        self._sums = np.zeros(4)  # of 1, rate², rate × miss and miss², all in units of the error

    def learn(self, step: Step, place: Summary, terms: Array | None = None) -> None:
        last, terrain = self._last, self._model.terrain
        self._last = step, np.nan, np.nan
        if last is None or (elapsed_s := step.waypoint.time_s - last[0].waypoint.time_s) <= 0:
            return
        turn, trace, pixel = complex(*place.mean[TURN]), step.first, place.mean[PIXEL]
        velocity_mps = turn * (step.waypoint.place_m - last[0].waypoint.place_m) / elapsed_s
        if not velocity_mps or trace.lane != last[0].first.lane:
            return
        trace = trace if terms is None else trace.without(terms)
        nudge_s = _NUDGE * terrain.resolution_m / abs(velocity_mps)
        pixels = place.pixels_of(
            terrain, trace, velocity_mps * nudge_s * np.array([[-1], [0], [1]])
        )
        field_nt = terrain.field_and_detail_nt(pixels, trace.altitude_m).real
        behind_nt, here_nt, ahead_nt = field_nt @ trace.shares
        here_nt += terrain.core_shift_nt(pixel, trace.altitude_m, step.waypoint.time_s)
        rate = (ahead_nt - behind_nt) / (2 * nudge_s)
        learnt_s = self.delay_s - self._model.settings.sensor_delay_s
        miss_nt = trace.field_nt - here_nt - learnt_s * rate
        self._last = step, rate, miss_nt

        error_nt = np.sqrt(terrain.error_variance_nt2(pixel, trace.altitude_m) + trace.variance_nt2)
        x, y = (last[1] - rate) / error_nt, (miss_nt - last[2]) / error_nt
        if np.isfinite(x + y):
            trust = 1 / (1 + (y - learnt_s * x) ** 2 / 9)
            self._sums += trust * np.array([1, x * x, x * y, y * y])
            count, xx, xy, yy = self._sums
            noise = (1 + yy - xy * xy / (xx + 1e-12)) / count * _SHARED_STEPS
            learnt_s = float(xy / (xx + noise / constants.DELAY_SIGMA_S**2))
            self.delay_s = self._model.settings.sensor_delay_s + learnt_s
