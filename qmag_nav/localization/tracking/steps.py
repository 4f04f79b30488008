"""Gathers readings into steps of a set length, so that evidence grows with distance alone."""

import math
import operator
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from qmag_nav.arrays import Array
from qmag_nav.localization.models import Waypoint
from qmag_nav.localization.tracking.screening import Sample

_SPOTS_PER_STEP = 2
_MOST_SPOTS = 64


class News(NamedTuple):
    """The terms have changed by `opened`, and then `rows` · terms has read `values`, ± 1."""

    opened: Array
    rows: Array
    values: Array
    usual_log_density: float


class Contrast(NamedTuple):
    """A trace plus the step's earlier ones by `weights`, which cancels the error that they share.

    `error_share` of the map's error is left. Of what it shows, the share `new_ground` can prove a
    place, and the share `news` can correct one. Its `registration` error is a sum of the blocks'.
    """

    weights: Mapping[int, float] = {}
    registration: Sequence[float] = (1.0,)
    error_share: float = 1.0
    new_ground: float = 1.0
    news: float = 1.0


class Trace(NamedTuple):
    """The mean of one sensor's or one lane's readings over some spots, by their `shares`.

    At each spot the vehicle was `offsets_m` (x + iy) and `offsets_s` of motion from the step's end,
    and the sensor `arms_m` from the vehicle. `linear` has a row for each channel, in the odom
    frame: the reading, then its regressors. It `is_new` if its bias may have changed.
    """

    offsets_m: Array
    offsets_s: Array
    arms_m: Array
    shares: Array
    altitude_m: float
    linear: Array
    variance_nt2: float = 0.0
    arm_variance_m2: float = 0.0
    sensor_id: str = ""
    lane: int = 0
    is_new: bool = False
    contrast: Contrast = Contrast()

    @classmethod
    def on_the_spot(cls, altitude_m: float, linear: Array, variance_nt2: float = 0.0) -> "Trace":
        here = np.zeros(1, complex)
        return cls(here, np.zeros(1), here, np.ones(1), altitude_m, linear, variance_nt2)

    @property
    def field_nt(self) -> float:
        """The field's size, or a vector's upward part."""
        return float(self.linear[0, 0])

    @property
    def level_nt(self) -> complex:
        return complex(*self.linear[1:, 0])

    @property
    def centre_m(self) -> complex:
        """Of the sensor, from the step's end."""
        return complex(self.shares @ (self.offsets_m + self.arms_m))

    def without(self, terms: Array) -> "Trace":
        """Less the field of a vehicle with these terms, if it has regressors."""
        linear = self.linear.copy()
        linear[:, 0] -= linear[:, 1:] @ terms[: linear.shape[1] - 1]
        return self._replace(linear=linear)


@dataclass(frozen=True, eq=False)
class Step:
    """What was read on the way to `waypoint`. With no reading, its one trace is NaN.

    A step `is_standing` if it covers no new ground.
    """

    waypoint: Waypoint
    traces: tuple[Trace, ...]
    is_standing: bool = False
    news: News | None = None

    @property
    def first(self) -> Trace:
        return self.traces[0]

    @property
    def is_read(self) -> bool:
        return not math.isnan(self.first.field_nt)

    @property
    def centre_m(self) -> complex:
        """Of the vehicle's way."""
        return self.waypoint.place_m + complex(self.first.shares @ self.first.offsets_m)

    @property
    def width(self) -> float:
        """How many sensors over separate ground it is worth."""
        return sum(one.contrast.new_ground for one in self.traces)

    def met_after(self, later: "Step | None") -> "Step":
        """For a pass backward, in which terms and biases change on leaving the later step."""
        news, renewed = self.news, {one.lane for one in (later or self).traces if one.is_new}
        if news:
            news = news._replace(
                opened=later.news.opened if later and later.news else 0 * news.opened
            )
        traces = (one._replace(is_new=one.is_new or one.lane in renewed) for one in self.traces)
        return replace(self, traces=tuple(traces), news=news)


class StepGatherer:
    """Each spot counts once, however long a sensor stayed there or however fast it reads.

    Spots are laid along the vehicle's way, so that all sensors weigh the same times alike.
    The first step ends as soon as all `sensors` have read.
    """

    def __init__(self, step_m: float, linear_shape: tuple[int, int], sensors: Collection[str]):
        self._unread = np.full(linear_shape, np.nan)
        self._unread[:, 1:] = 0
        self._step_m, self._sensors = step_m, sensors
        self._spots: dict[str, dict[tuple[int, ...], tuple[Any, ...]]] = {}
        self._first_arms_m: dict[str, complex] = {}
        self._last_end: Waypoint | None = None
        self._latest: Waypoint | None = None
        self._has_closed = False

    def add(self, samples: list[Sample], vehicle: Waypoint, altitude_m: float) -> list[Step]:
        """Take the samples passed with the vehicle here, and return the steps now complete."""
        steps = []
        if self._spots and self._latest and vehicle.distance_m(self._latest) > self._step_m:
            steps.append(self._close(self._latest))
        if samples:
            self.deposit(samples)
            self._latest = vehicle
        is_first, self._last_end = not self._last_end, self._last_end or vehicle
        gone_m = vehicle.distance_m(self._last_end)
        is_full = any(len(self._spots[one.sensor_id]) >= _MOST_SPOTS for one in samples)
        is_full |= not self._has_closed and len(self._spots) >= len(self._sensors)
        if self._spots and (gone_m >= self._step_m or is_full):
            steps.append(self._close(vehicle))
        elif gone_m >= 2 * self._step_m or (is_first and not self._spots):
            self._last_end, self._has_closed = vehicle, True
            steps.append(Step(vehicle, (Trace.on_the_spot(altitude_m, self._unread),)))
        return steps

    def pause(self, samples: list[Sample], vehicle: Waypoint, *, again: bool) -> list[Step]:
        """The steps of a vehicle that has stopped: the way here, and this spot alone."""
        steps = [self._close(vehicle)] if self._spots and not again else []
        self._spots = {}
        self.deposit(samples)
        return [*steps, replace(self._close(vehicle), is_standing=again)]

    def deposit(self, samples: list[Sample]) -> None:
        size_m = self._step_m / _SPOTS_PER_STEP
        for one in samples:
            way_m = one.place_m - one.arm_m
            swing_m = one.arm_m - self._first_arms_m.setdefault(one.sensor_id, one.arm_m)
            parts_m = way_m.real, way_m.imag, swing_m.real, swing_m.imag
            key = tuple([round(part_m / size_m) for part_m in parts_m])
            linear = one.field_nt if one.linear is None else one.linear
            variances = one.variance_nt2, one.arm_variance_m2
            values = way_m, one.arm_m, one.moving_s, one.altitude_m, *variances, 1.0, linear
            spots = self._spots.setdefault(one.sensor_id, {})
            spots[key] = tuple(map(operator.add, spots[key], values)) if key in spots else values

    def _close(self, end: Waypoint) -> Step:
        traces = [_trace(name, [*spots.values()], end) for name, spots in self._spots.items()]
        self._spots, self._first_arms_m, self._last_end, self._has_closed = {}, {}, end, True
        return Step(end, tuple(traces))


def _trace(sensor_id: str, spots: list[tuple[Any, ...]], end: Waypoint) -> Trace:
    sums, count = np.array([spot[:-1] for spot in spots]).T, len(spots)
    readings = sums[-1].real
    moving_s, altitude_m, variance_nt2, arm_variance_m2 = sums[2:-1].real / readings
    return Trace(
        sums[0] / readings - end.place_m,
        moving_s - end.moving_s,
        sums[1] / readings,
        np.full(count, 1 / count),
        float(altitude_m.sum()) / count,
        np.atleast_2d(sum(spot[-1] / spot[-2] for spot in spots) / count),
        float((variance_nt2 / readings).sum()) / count**2,
        float(arm_variance_m2.sum()) / count,
        sensor_id,
    )
