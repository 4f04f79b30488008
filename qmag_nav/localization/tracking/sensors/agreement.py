"""Finds the sensor that disagrees with the others, by more than the ground between them can."""

import math
from collections.abc import Collection, Sequence
from statistics import median_low

import numpy as np

from qmag_nav.arrays import Array
from qmag_nav.localization.tracking import constants
from qmag_nav.localization.tracking.model import Model
from qmag_nav.localization.tracking.sensors import contrasts
from qmag_nav.localization.tracking.sensors.roster import MOST_SENSORS
from qmag_nav.localization.tracking.steps import Trace
from qmag_nav.localization.tracking.summary import PIXEL, Summary

_BIAS_GAIN, _DISCORD_GAIN = 0.1, 0.3  # in a step
_UNKNOWN_GROUND = 3.0  # times the typical change: ground that no proven place explains
_MOST_SIGMAS = 12.0  # so that the grossest fault is forgotten within some twenty steps
_WITNESS = 3.0  # times the discord of the other with the map
_MOST_UNWITNESSED = 5  # steps with only faulty sensors, after which their case is dropped
_NEAR = 0.7  # correlation above which sensors can be compared over such ground


class Agreement:
    """Each reading, less a slow bias and the map at a proven place, is set against each other one.

    It takes two that agree to convict a third. Of only two sensors, the map is the other witness.
    """

    def __init__(self, model: Model) -> None:
        self._model = model
        self._begin()

    def _begin(self) -> None:
        self.faulty: set[str] = set()
        self._has_map, self._common_nt, self._unwitnessed = False, 0.0, 0
        self._slots: dict[str, int] = {}  # the last slot is the map's
        self._biases_nt = np.full(MOST_SENSORS + 1, np.nan)
        self._discord = np.zeros((MOST_SENSORS + 1,) * 2)  # in variances, of each pair

    def see(self, traces: Sequence[Trace], place: Summary | None) -> None:
        """`place` is the proven one at the step's end, if any."""
        traces = traces[:MOST_SENSORS]
        heard = {one.sensor_id for one in traces}
        self._unwitnessed = (self._unwitnessed + 1) * (heard <= self.faulty)
        if self._unwitnessed > _MOST_UNWITNESSED or len(heard.union(self._slots)) > MOST_SENSORS:
            self._begin()
        if (place is not None) != self._has_map:
            self._has_map, self._biases_nt[:] = place is not None, np.nan
        seen = [(one, *self._miss(one, place)) for one in traces]
        seen = [one for one in seen if math.isfinite(one[1])]
        if len(seen) + self._has_map < 3:
            return
        traces, misses_nt, scales_nt2 = zip(*seen, strict=True)
        names = [one.sensor_id for one in traces]
        slots = [self._slots.setdefault(one, len(self._slots)) for one in names]
        terrain = self._model.terrain
        length_m = constants.ERROR_LENGTH * terrain.resolution_m
        shared = contrasts.correlation(contrasts.places_m(traces), length_m)
        shared *= contrasts.are_alike(traces)
        noises_nt2 = contrasts.own_nt2(traces, terrain).tolist()
        if len(traces) == 2:
            slots, misses_nt, noises_nt2 = [*slots, -1], (*misses_nt, 0), [*noises_nt2, 0]
            shared, scales_nt2 = np.pad(shared, (0, 1)), (*scales_nt2, 0)

        apart_nt, change_nt = self._apart_nt(slots, np.array(misses_nt))
        usual_nt2 = (1 - shared) * np.add(scales_nt2, change_nt**2) + noises_nt2
        usual_nt2 += usual_nt2.T + 1e-12
        most_nt = _MOST_SIGMAS * np.sqrt(np.sort(usual_nt2)[:, len(slots) // 2])
        self._biases_nt[slots] -= (1 - _BIAS_GAIN) * apart_nt.clip(-most_nt, most_nt)
        discord = np.subtract.outer(apart_nt, apart_nt) ** 2 / usual_nt2
        discord = np.minimum(discord, 2 * _MOST_SIGMAS**2) * (self._has_map | (shared > _NEAR))
        pairs = np.ix_(slots, slots)
        self._discord[pairs] += _DISCORD_GAIN * (discord - self._discord[pairs])
        scores = np.sort(self._discord[pairs], axis=1)[:, len(slots) // 2].tolist()
        if len(traces) == 2:  # the map need only say which of them is the farther off
            by_map = self._discord[-1, slots[:2]]
            scores = (
                self._discord[slots[0], slots[1]] * (by_map > _WITNESS * (by_map[::-1] + 1))
            ).tolist()
        usual = max(median_low(scores), 1)
        for name, score in zip(names, scores, strict=False):
            is_faulty = score > constants.DISCORD[name in self.faulty] * usual
            (self.faulty.add if is_faulty else self.faulty.discard)(name)

    def forget_biases(self, sensors: Collection[str]) -> None:
        self._biases_nt[[self._slots[one] for one in sensors if one in self._slots]] = np.nan

    def _apart_nt(self, slots: list[int], misses_nt: Array) -> tuple[Array, float]:
        """From what is common to them all, and how that has changed. The biases take it up."""
        apart_nt, before_nt = misses_nt - self._biases_nt[slots], self._common_nt
        if (is_known := np.isfinite(apart_nt)).any():
            self._common_nt = float(np.median(apart_nt[is_known]))
        apart_nt = np.where(is_known, apart_nt - self._common_nt, 0)
        self._biases_nt[slots] = misses_nt - self._common_nt
        return apart_nt, self._common_nt - before_nt

    def _miss(self, trace: Trace, place: Summary | None) -> tuple[float, float]:
        """Of the first channel, with the variance that the ground alone may give it."""
        terrain = self._model.lanes[trace.lane][0].terrain
        if place is None:
            return trace.field_nt, (_UNKNOWN_GROUND * terrain.typical_change_nt) ** 2
        pixels = place.pixels_of(terrain, trace)
        map_nt = trace.shares @ terrain.field_and_detail_nt(pixels, trace.altitude_m).real
        error_nt2 = terrain.error_variance_nt2(pixels, trace.altitude_m).max()
        spread = place.covariance[PIXEL, PIXEL].trace() / terrain.resolution_cells**2
        scale_nt2 = error_nt2 * place.usual_size + spread * terrain.typical_change_nt**2
        return trace.field_nt - terrain.level_nt - float(map_nt), float(scale_nt2)
