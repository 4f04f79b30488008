"""The stage before a tracker that learns: it gives readings their regressors and their lessons."""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qmag_nav.arrays import Array
from qmag_nav.compensation import terms as model
from qmag_nav.compensation._causes import Causes
from qmag_nav.compensation.file import Calibration
from qmag_nav.compensation.learning import prior
from qmag_nav.compensation.learning._changes import Watch
from qmag_nav.compensation.learning._jumps import JumpMeter, Loads, Point
from qmag_nav.compensation.learning._wobble import Wobble
from qmag_nav.compensation.learning.lesson import Lesson

_KEPT_SAMPLES = 512
_SECOND_ORDER = 0.02  # the most by which a file's terms differ from those learnt, as a share
_FROZEN_S = 2.0
_UNTAUGHT_S = 60.0  # a slow log has no wobble, but its vehicle ages too


class Prepared(NamedTuple):
    """The Earth's field is `field_nt` less `regressors` · terms."""

    field_nt: float
    regressors: tuple[float, ...] = ()
    lesson: Lesson | None = None
    fault: str = ""


class Learner:
    """For one scalar sensor. `first_terms` are the mean and covariance to begin a tracker with.

    The regressors come from the vector's direction alone. With its length, the terms could cancel
    the very anomalies that are navigated by.
    """

    def __init__(self, earlier: Calibration | None = None, extras: Sequence[str] = ()) -> None:
        self.earlier = earlier
        self.extra_names = list(dict.fromkeys([*(earlier.extras if earlier else ()), *extras]))
        self.first_terms = prior.first_terms(earlier, self.extra_names)
        self._watch = Watch(*self.first_terms)
        self._origins = list(earlier.extras.values()) if earlier else []
        self._ranges = [0.0] * len(self.extra_names)
        self._loads = Loads()
        # The changes of the terms that jumps have shown. The readings are given without them.
        self._shift = np.zeros(len(self.first_terms[0]))
        self._samples: list[tuple[float, Causes]] = []
        self._stride = 1
        self.readings = self.jumps = 0
        self.reset()

    def reset(self) -> None:
        """For a clock that has jumped back. The vehicle is the same."""
        self._wobble, self._meter = Wobble(), JumpMeter()
        self._held: list[tuple[Point, float] | Prepared] = []
        self._last = self._taught_s = math.nan
        self._changed_s = -math.inf

    def add(self, time_s: float, scalar_nt: float, causes: Causes) -> list[Prepared]:
        """Each reading comes out once, in order, and NaN if it is of no use.

        After a sudden change they wait until it is measured.
        """
        is_new = scalar_nt != self._last
        if is_new:
            self._last, self._changed_s = scalar_nt, time_s
        elif time_s - self._changed_s > _FROZEN_S:
            return self.skip(time_s, "frozen readings")
        if (point := self._point(time_s, scalar_nt, causes)) is None:
            return self.skip(time_s, "no vector field to compensate with")
        # A repeated value may be an old one, which the vehicle's wobble is not in.
        self._held.append((point, math.hypot(*causes.vector) if is_new else math.nan))
        mean = self._watch.mean + self._shift
        jump = is_new and self._meter.add(point, mean, self._watch.covariance)
        if self._meter.is_waiting:
            return []
        if not jump:
            return self._released(None)
        self.jumps += 1
        change, lesson = self._loads.explain(jump, point.regressors)
        self._shift += change
        return self._released(self._watch.jumped(lesson))

    def skip(self, time_s: float, fault: str = "") -> list[Prepared]:
        """Keep the place of a reading that is of no use."""
        self._held.append(Prepared(math.nan, fault=fault))
        is_soon = abs(time_s - self._changed_s) <= model.LONGEST_GAP_S
        return [] if self._meter.is_waiting and is_soon else self.release()

    def release(self) -> list[Prepared]:
        """The readings that still wait, as they are."""
        if self._meter.is_waiting:
            self._meter.forget()
        return self._released(None)

    def calibration(self, mean: Array, covariance: Array) -> Calibration:
        """What corrects the readings as these terms do. There must have been a reading."""
        scalar_nt = np.array([value for value, _ in self._samples])
        vector, rate, extras = map(np.array, zip(*(one for _, one in self._samples), strict=True))
        points = [self._linear(*sample) for sample in self._samples]
        field_nt, rows = map(np.array, zip(*points, strict=True))
        mean = mean + self._shift
        earth_nt = field_nt - rows @ mean
        gain = float(np.median(np.linalg.norm(vector, axis=1) / scalar_nt))
        found = dataclasses.replace(
            self.earlier or Calibration(mean, float(np.median(earth_nt)), gain),
            extras=dict(zip(self.extra_names, self._origins, strict=True)),
            covariance=covariance,
            quality=self._quality(rows - rows.mean(axis=0), mean, covariance),
        )
        # A file's model is exact in the raw vector, so its terms differ in the second order.
        sigmas = _SECOND_ORDER * prior.sizes(mean)
        gram = (rows * sigmas).T @ (rows * sigmas) / len(rows) + 1e-3 * np.eye(len(mean))
        for _ in range(3):
            found = dataclasses.replace(found, coefficients=mean[:-1], offset_nt=float(mean[-1]))
            left_nt = np.nan_to_num(found.earth_nt(scalar_nt, vector, rate, extras) - earth_nt)
            mean = mean + sigmas * np.linalg.solve(gram, left_nt @ rows * sigmas / len(rows))
        return found

    def _quality(self, changes: Array, mean: Array, covariance: Array) -> dict[str, float]:
        doubts_nt2 = np.sum(changes @ covariance * changes, axis=1)
        return {
            "samples": self.readings,
            "interference_nt": float(f"{np.std(changes @ mean):.4g}"),
            "sigma_nt": float(f"{math.sqrt(max(doubts_nt2.mean(), 0)):.4g}"),
            "jumps": self.jumps,
        }

    def _point(self, time_s: float, scalar_nt: float, causes: Causes) -> Point | None:
        self._origins += causes.extras[len(self._origins) :]
        field_nt, regressors = self._linear(scalar_nt, causes)
        if not math.isfinite(field_nt):
            return None
        if self.readings % self._stride == 0:
            self._samples.append((scalar_nt, causes))
            if len(self._samples) > _KEPT_SAMPLES:
                self._samples, self._stride = self._samples[::2], 2 * self._stride
        self.readings += 1
        return Point(time_s, field_nt, regressors)

    def _linear(self, scalar_nt: float, causes: Causes) -> tuple[float, Array]:
        """The reading, less what an earlier file knows to be not linear, and its regressors."""
        (x, y, z), (dx, dy, dz), extras = causes
        length = math.hypot(x, y, z)
        x, y, z, dx, dy, dz = (part / length for part in (x, y, z, dx, dy, dz))
        along = x * dx + y * dy + z * dz
        turning = dx - along * x, dy - along * y, dz - along * z
        changes = [value - origin for value, origin in zip(extras, self._origins, strict=True)]
        regressors = np.array([*model.columns((x, y, z), turning, changes), 1.0])
        if self.earlier:
            earth_nt = self.earlier.one_earth_nt(scalar_nt, *causes)
            scalar_nt = earth_nt + float(regressors @ self.first_terms[0])
        return scalar_nt, regressors

    def _released(self, lesson: Lesson | None) -> list[Prepared]:
        done = []
        for item in self._held:
            if not isinstance(item, Prepared):
                time_s, field_nt, regressors = item[0]
                field_nt -= float(regressors @ self._shift)
                for news in (self._narrowed(regressors), self._taught(time_s, field_nt, *item)):
                    lesson = lesson.then(news) if lesson else news
                item, lesson = Prepared(field_nt, tuple(regressors.tolist()), lesson), None
            done.append(item)
        self._held = []
        return done

    def _taught(self, time_s: float, field_nt: float, point: Point, length: float) -> Lesson | None:
        if math.isnan(self._taught_s):
            self._taught_s = time_s
        watch, elapsed_s = self._watch, time_s - self._taught_s
        is_due = length > 0 and self._wobble.add(time_s, field_nt, length, point.regressors)
        if not (is_due or elapsed_s > _UNTAUGHT_S):
            return None
        self._taught_s = time_s
        drift = prior.walk(watch.mean, elapsed_s)
        drift += self._loads.unseen(point.regressors, self._meter.least_nt, elapsed_s)
        if is_due:
            return watch.measured(self._wobble.lesson(watch.mean, watch.covariance), drift)
        return watch.take(Lesson.of_change(drift))

    def _narrowed(self, regressors: Array) -> Lesson | None:
        """An extra regressor's unit is unknown, so the prior of its terms follows its range."""
        rows = []
        for number, known in enumerate(self._ranges):
            first = prior.EXTRAS.start + number * model.TERMS_PER_EXTRA
            terms = range(first, first + model.TERMS_PER_EXTRA)
            if (change := abs(float(regressors[terms[-1]]))) > 2 * known:
                self._ranges[number], sigma = change, prior.EXTRA_NT / change
                wide = [k for k in terms if self._watch.covariance[k, k] > 2 * sigma**2]
                rows += list(np.eye(len(regressors))[wide] / sigma)
        if not rows:
            return None
        return self._watch.take(Lesson.of_rows(np.array(rows), np.zeros(len(rows))))
