"""Gathers readings into steps of a set length, so that evidence grows with distance alone."""

import math
import operator
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from qmag_nav.arrays import Array
from qmag_nav.localization.models import Waypoint
from qmag_nav.localization.tracking.screening import Sample

_SPOTS_PER_STEP = 2
_MOST_SPOTS = 64
_NO_TERMS = np.zeros((1, 0))


class News(NamedTuple):
    """The terms have changed by `opened`, and then `rows` · terms has read `values`, ± 1."""

    opened: Array
    rows: Array
    values: Array
    usual_log_density: float


@dataclass(frozen=True, eq=False)
class Step:
    """The mean of the field over some spots; NaN if there was no reading.

    The spots lie `offsets_m` (x + iy) and `offsets_s` of motion from `waypoint`, the step's end.
    Of a vector, `field_nt` is the upward part and `level_nt` the rest, in the odom frame.
    `regressors` has a row for each channel. A step `is_standing` if it covers no new ground.
    """

    waypoint: Waypoint
    offsets_m: Array
    offsets_s: Array
    altitude_m: float
    field_nt: float
    variance_nt2: float
    level_nt: complex = complex(math.nan)
    regressors: Array = field(default_factory=lambda: _NO_TERMS)
    is_standing: bool = False
    news: News | None = None

    @property
    def centre_m(self) -> complex:
        return self.waypoint.place_m + complex(self.offsets_m.sum()) / len(self.offsets_m)

    def met_after(self, later: "Step | None") -> "Step":
        """For a pass backward, in which the terms change on leaving the later step."""
        if self.news is None:
            return self
        opened = later.news.opened if later and later.news else 0 * self.news.opened
        return replace(self, news=self.news._replace(opened=opened))

    def without(self, terms: Array) -> "Step":
        """Less the field of a vehicle with these terms."""
        first, *level = (self.regressors @ terms).tolist()
        return replace(
            self, field_nt=self.field_nt - first, level_nt=self.level_nt - complex(*level)
        )


class StepGatherer:
    """Each spot counts once, however long a sensor stayed there or however fast it reads."""

    def __init__(self, step_m: float, linear_shape: tuple[int, int]) -> None:
        self._empty: Array = np.zeros(linear_shape)
        self._step_m = step_m
        self._spots: dict[tuple[int, int], tuple[Any, ...]] = {}
        self._last_end: Waypoint | None = None
        self._latest: Waypoint | None = None

    def add(self, samples: list[Sample], vehicle: Waypoint, altitude_m: float) -> list[Step]:
        """Take the samples passed with the vehicle here, and return the steps now complete."""
        steps = []
        if self._spots and self._latest and vehicle.distance_m(self._latest) > self._step_m:
            steps.append(self._close(self._latest))
        for sample in samples:
            self._deposit(sample)
            self._latest = vehicle
        gone_m = vehicle.distance_m(self._last_end) if self._last_end else math.inf
        if self._spots and (gone_m >= self._step_m or len(self._spots) >= _MOST_SPOTS):
            steps.append(self._close(vehicle))
        elif gone_m >= 2 * self._step_m:
            self._last_end = vehicle
            here, unread = (np.zeros(1, complex), np.zeros(1)), self._empty[:, 1:]
            steps.append(Step(vehicle, *here, altitude_m, math.nan, 0, regressors=unread))
        return steps

    def pause(self, samples: list[Sample], vehicle: Waypoint, *, again: bool) -> list[Step]:
        """The steps of a vehicle that has stopped: the way here, and this spot alone."""
        steps = [self._close(vehicle)] if self._spots and not again else []
        self._spots = {}
        for sample in samples:
            self._deposit(sample)
        return [*steps, replace(self._close(vehicle), is_standing=again)]

    def _deposit(self, sample: Sample) -> None:
        place_m, size_m = sample.place_m, self._step_m / _SPOTS_PER_STEP
        key = (round(place_m.real / size_m), round(place_m.imag / size_m))
        values: tuple[Any, ...] = (place_m.real, place_m.imag, *sample[2:6], 1.0)
        values += () if sample.linear is None else (sample.linear,)
        sums = self._spots.get(key)
        self._spots[key] = tuple(map(operator.add, sums, values)) if sums else values

    def _close(self, end: Waypoint) -> Step:
        spots = list(self._spots.values())
        sums, count = np.array([spot[:7] for spot in spots]), len(spots)
        x_m, y_m, moving_s, altitude_m, field_nt, variance_nt2, _ = sums.T / sums[:, -1]
        linear, mean_nt = self._empty, float(field_nt.sum()) / count
        if len(spots[0]) > 7:
            linear = np.add.reduce([spot[7] / spot[6] for spot in spots]) / count
            mean_nt = float(linear[0, 0])
        self._spots, self._last_end = {}, end
        return Step(
            end,
            x_m + 1j * y_m - end.place_m,
            moving_s - end.moving_s,
            float(altitude_m.sum()) / count,
            mean_nt,
            float((variance_nt2 / sums[:, -1]).sum()) / count**2,
            complex(*linear[1:, 0]),
            linear[:, 1:],
        )
