"""Keeps one sensor's spikes and frozen values out of the evidence."""

import math
from collections import Counter, deque
from typing import NamedTuple

from qmag_nav.arrays import Array

_SUDDEN = 7.0  # times the usual miss of a straight line through the last two readings
_DOUBTS = 3.0  # σ
_LONGEST_SPIKE = 3  # readings
# Times the usual miss of a change, by those before and after it: of a fast sensor, and a slow one.
_FAST_JUMP, _SLOW_JUMP = 6.5, 5.0
_FIRST_MISSES = 3  # that the first guess of the usual one is worth
_MISS_PER_SIGMA = 1.78  # of white noise
_LEAST_INTERVAL_S = 0.095  # a faster sensor must not have more chances of a false alarm


class Sample(NamedTuple):
    """A reading, placed where its sensor was in the odom frame.

    `linear` has a row for each channel: the reading, then its regressors. It is None for the
    field's size with no terms. `field_nt` is what the screens watch: the first channel, less the
    changes that a learnt vehicle explains. `doubt_nt` is the 1σ of the latest of those.
    `noise_nt2` is the stated variance, or the one that the sensor has shown if that is larger.
    """

    time_s: float
    place_m: complex
    moving_s: float
    altitude_m: float
    field_nt: float
    variance_nt2: float
    linear: Array | None = None
    doubt_nt: float = 0.0
    sensor_id: str = ""
    noise_nt2: float = 0.0
    arm_m: complex = 0j  # from the vehicle to the sensor
    arm_variance_m2: float = 0.0


class SensorScreen:
    """Holds back a sudden change until later readings show whether it lasts."""

    def __init__(self, resolution_m: float, least_spike_nt: float, counts: Counter[str]) -> None:
        self._resolution_m = resolution_m
        self._least_spike_nt = least_spike_nt
        self._counts = counts
        self._last: Sample | None = None
        self._held: list[Sample] = []
        self._change_nt = 0.0  # from one reading to the next
        self._usual_miss_nt = 2 * least_spike_nt
        self.frozen_for = 0.0  # resolutions

    @property
    def is_frozen(self) -> bool:
        return self.frozen_for > 0.25

    @property
    def suspects_jump(self) -> bool:
        return bool(self._last and self._held and self._are_near(self._last, self._held[0]))

    def passed(self, sample: Sample) -> list[Sample]:
        """The samples that may be used now: this one, those held with it, or none."""
        last, held = self._last, self._held
        if last is None:
            self._last = sample
            return [sample]
        if sample.field_nt == last.field_nt:
            return self._unless_frozen(sample, last)
        self.frozen_for = 0.0

        miss_nt = abs(sample.field_nt - last.field_nt - (len(held) + 1) * self._change_nt)
        if not held:
            doubt_nt = _DOUBTS * (sample.doubt_nt + last.doubt_nt)
            if miss_nt > _SUDDEN * self._usual_miss_nt + self._least_spike_nt + doubt_nt:
                held.append(sample)
                return []
        elif miss_nt < 0.3 * abs(held[0].field_nt - last.field_nt - self._change_nt):
            self._counts["spikes"] += len(held)
            self._change_nt = (sample.field_nt - last.field_nt) / (len(held) + 1)
            self._held, self._last = [], sample
            return [sample]
        elif len(held) < _LONGEST_SPIKE and self._are_near(held[0], sample):
            held.append(sample)
            return []
        gain = min(0.2, 2 * (sample.time_s - last.time_s))
        self._usual_miss_nt += gain * (miss_nt / (len(held) + 1) - self._usual_miss_nt)
        self._change_nt = sample.field_nt - (held[-1] if held else last).field_nt
        self._held, self._last = [], sample
        return [*held, sample]

    def _are_near(self, one: Sample, other: Sample) -> bool:
        return abs(one.place_m - other.place_m) < self._resolution_m / 2

    def _unless_frozen(self, sample: Sample, first: Sample) -> list[Sample]:
        self._counts["spikes"] += len(self._held)
        self._held = []
        self.frozen_for = abs(sample.place_m - first.place_m) / self._resolution_m
        if self.is_frozen:
            self._counts["frozen readings"] += 1
            return []
        return [sample]


class JumpFinder:
    """Finds a break in one sensor's readings, with the same slope on both sides.

    No ground does that between close readings: the vehicle was carried, or a load has switched.
    """

    def __init__(self, resolution_m: float, least_nt: float) -> None:
        self._resolution_m = resolution_m
        self._least_nt = least_nt
        self._last: Sample | None = None
        self._rates: deque[tuple[float, float]] = deque(maxlen=4)  # nT/s, and over how long
        self._usual_nt = 3 * least_nt
        self._latest_nt, self._count = 0.0, 0

    @property
    def noise_nt(self) -> float:
        return self._usual_nt / _MISS_PER_SIGMA

    def shows_jump(self, sample: Sample) -> bool:
        """Whether the change before this sample's was one."""
        last = self._last = self._last or sample
        elapsed_s, gone_m = sample.time_s - last.time_s, abs(sample.place_m - last.place_m)
        if elapsed_s <= _LEAST_INTERVAL_S * (gone_m < self._resolution_m / 8):
            return False
        self._last = sample
        if gone_m > self._resolution_m / 3:
            self._rates.clear()
            return False
        self._rates.append(((sample.field_nt - last.field_nt) / elapsed_s, elapsed_s))
        spans_s = [span_s for _, span_s in self._rates]
        if len(spans_s) < 4 or max(spans_s) > 1.5 * min(spans_s):  # uneven readings prove nothing
            return False
        (first, _), (before, _), (middle, span_s), (after, _) = self._rates
        break_nt = abs(middle - (before + after) / 2) * span_s
        bend_nt = max(abs(after - before), abs(before - first)) * span_s
        least_nt = self._least_nt + _DOUBTS * last.doubt_nt
        usual_nt = self._usual_nt * (1 + _FIRST_MISSES / (self._count + 1))  # still unsure at first
        limit_nt = usual_nt * (_SLOW_JUMP if span_s > 0.5 else _FAST_JUMP)
        is_jump = break_nt > max(limit_nt + least_nt, 2 * bend_nt)
        if self._count:  # a jump shows one sample early
            gain = max(1 / (self._count + _FIRST_MISSES), 0.04, gone_m / self._resolution_m / 2)
            self._usual_nt += gain * (self._latest_nt - self._usual_nt)
        self._latest_nt, self._count = min(break_nt, limit_nt + least_nt), self._count + 1
        return is_jump


def is_plausible(field_nt: float) -> bool:
    """Whether a number could be the Earth's field in nT, even beside steel."""
    return math.isfinite(field_nt) and 5_000 <= field_nt <= 500_000
