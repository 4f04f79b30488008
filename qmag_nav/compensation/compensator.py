"""Take the vehicle's own field out of a stream of readings, the same offline and in ROS."""

import dataclasses
import math
from collections import Counter, deque
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, ClassVar, Generic, Protocol, TypeVar

import numpy as np

from qmag_nav.arrays import Array
from qmag_nav.compensation.file import Calibration, load_calibration
from qmag_nav.compensation.terms import (
    LONGEST_GAP_S,
    SAME_TIME_S,
    vector_and_rate,
)
from qmag_nav.errors import InputError

__all__ = ["Calibration", "CompensationQueue", "Compensator", "load_calibration"]

_KEPT_SAMPLES = 8192
_MOST_WAITING = 8192


class _History:
    """The latest samples of one stream, at rising times."""

    def __init__(self, width: int) -> None:
        self._times_s = np.empty(2 * _KEPT_SAMPLES)
        self._values = np.empty((2 * _KEPT_SAMPLES, width))
        self.size = 0

    @property
    def latest_s(self) -> float:
        return float(self._times_s[self.size - 1]) if self.size else -math.inf

    def add(self, time_s: float, value: Sequence[float]) -> None:
        if not math.isfinite(time_s):
            return
        if time_s < self.latest_s - 10 * LONGEST_GAP_S:  # one wild stamp must not block the rest
            self.size = int(np.searchsorted(self._times_s[: self.size], time_s - SAME_TIME_S))
        if time_s <= self.latest_s + SAME_TIME_S:
            return
        if self.size == len(self._times_s):
            self._times_s[:_KEPT_SAMPLES] = self._times_s[_KEPT_SAMPLES:]
            self._values[:_KEPT_SAMPLES] = self._values[_KEPT_SAMPLES:]
            self.size = _KEPT_SAMPLES
        self._times_s[self.size], self._values[self.size] = time_s, value
        self.size += 1

    def samples(self) -> tuple[Array, Array]:
        return self._times_s[: self.size], self._values[: self.size]


def held_values(time_s: Array, known_s: Array, known: Array) -> Array:
    """The latest of the values at each time: NaN before the first."""
    index = np.searchsorted(known_s, time_s + SAME_TIME_S) - 1
    return np.where(index < 0, np.nan, known[index]) if len(known) else np.full(len(time_s), np.nan)


class Compensator:
    """Corrects one scalar sensor. Vectors may be in nT, µT, T or gauss."""

    def __init__(self, calibration: Calibration) -> None:
        self.calibration = calibration
        self.reset()

    def reset(self) -> None:
        self._vectors = _History(3)
        self._extras = {name: _History(1) for name in self.calibration.extras}

    def add_vector(self, time_s: float, vector_nt: Sequence[float]) -> None:
        """A late, zero or non-finite vector is ignored."""
        if 0 < math.hypot(*vector_nt) < math.inf:
            self._vectors.add(time_s, vector_nt)

    def add_extra(self, name: str, time_s: float, value: float) -> None:
        """A value holds until the next. Names that the calibration lacks are ignored."""
        if name in self._extras and math.isfinite(value):
            self._extras[name].add(time_s, (value,))

    def has_reached(self, time_s: float) -> bool:
        """Whether the vectors that `correct` needs for this time have come."""
        return self._vectors.latest_s >= time_s - SAME_TIME_S

    def correct(
        self,
        time_s: float,
        scalar_nt: float,
        vector_nt: Sequence[float] | None = None,
        extras: Mapping[str, float] | None = None,
    ) -> float:
        """The Earth's field in nT, or NaN where a vector or an extra regressor is missing.

        Give the vector and the extras of the same instant here, or add them beforehand.
        """
        if vector_nt is not None:
            self.add_vector(time_s, vector_nt)
        for name, value in (extras or {}).items():
            self.add_extra(name, time_s, value)
        if not (self._vectors.size and math.isfinite(time_s + scalar_nt)):
            return math.nan
        now_s = np.array([time_s])
        vector, rate = vector_and_rate(now_s, *self._vectors.samples())
        held = np.empty((1, len(self._extras)))
        for column, history in enumerate(self._extras.values()):
            known_s, known = history.samples()
            held[:, column] = held_values(now_s, known_s, known[:, 0])
        return float(self.calibration.earth_nt(np.array([scalar_nt]), vector, rate, held)[0])

    def missing_extras(self) -> list[str]:
        return [name for name, history in self._extras.items() if not history.size]


class _Reading(Protocol):
    __dataclass_fields__: ClassVar[dict[str, Any]]

    @property
    def time_s(self) -> float: ...
    @property
    def field_nt(self) -> float: ...
    @property
    def sensor_id(self) -> str: ...


Reading = TypeVar("Reading", bound=_Reading)


class CompensationQueue(Generic[Reading]):
    """Holds `FieldReading`s until the vector sensor has reached them, then corrects them.

    Readings keep their order. One that cannot be corrected comes out with a NaN field, never
    raw, and `counts` says why. A calibration fits one sensor: the one it names, or else the only
    one that no calibration names.
    """

    def __init__(self, calibrations: Iterable[Calibration]) -> None:
        self._compensators: dict[str, Compensator] = {}
        for calibration in calibrations:
            if calibration.sensor_id in self._compensators:
                raise InputError(
                    "Two calibrations are for the same sensor; give one for each sensor, made "
                    "with `qmag-nav calibrate --sensor ID`."
                )
            self._compensators[calibration.sensor_id] = Compensator(calibration)
        self._waiting: deque[Reading] = deque()
        self._unnamed: set[str] = set()
        self.counts: Counter[str] = Counter()

    @property
    def extra_names(self) -> list[str]:
        """The extra regressors that `add_extra` must be given."""
        each = self._compensators.values()
        return sorted({name for compensator in each for name in compensator.calibration.extras})

    def reset(self) -> None:
        self._waiting.clear()
        self._unnamed.clear()
        for compensator in self._compensators.values():
            compensator.reset()

    def add_vector(self, time_s: float, vector_nt: Sequence[float]) -> None:
        for compensator in self._compensators.values():
            compensator.add_vector(time_s, vector_nt)

    def add_extra(self, name: str, time_s: float, value: float) -> None:
        for compensator in self._compensators.values():
            compensator.add_extra(name, time_s, value)

    def add_reading(self, reading: Reading) -> None:
        self._waiting.append(reading)
        is_new = not (reading.sensor_id and reading.sensor_id in self._compensators)
        if is_new and len(self._unnamed) < 2:
            self._unnamed.add(reading.sensor_id)

    def pop(self, *, finish: bool = False) -> list[Reading]:
        """The readings that need wait no longer; with `finish`, all. Call it after each input."""
        done = []
        while self._waiting:
            reading = self._waiting[0]
            compensator = self._compensator_of(reading.sensor_id)
            is_overdue = (
                not abs(self._waiting[-1].time_s - reading.time_s) <= 2 * LONGEST_GAP_S
                or len(self._waiting) > _MOST_WAITING
            )
            if compensator and not (
                finish or is_overdue or compensator.has_reached(reading.time_s)
            ):
                break
            done.append(self._corrected(self._waiting.popleft(), compensator))
        return done

    def _compensator_of(self, sensor_id: str) -> Compensator | None:
        if sensor_id and sensor_id in self._compensators:
            return self._compensators[sensor_id]
        if len(self._unnamed) > 1:
            return None
        if not sensor_id and len(self._compensators) == 1:  # a table names no sensor
            return next(iter(self._compensators.values()))
        return self._compensators.get("")

    def _corrected(self, reading: Reading, compensator: Compensator | None) -> Reading:
        field_nt = math.nan
        if compensator is None:
            self.counts[f"no calibration made with --sensor {reading.sensor_id or 'ID'}"] += 1
        elif math.isfinite(reading.field_nt):
            field_nt = compensator.correct(reading.time_s, reading.field_nt)
            if math.isnan(field_nt):
                missing = ", ".join(compensator.missing_extras()) or "vector field"
                self.counts[f"no {missing} to compensate with"] += 1
        return dataclasses.replace(reading, field_nt=field_nt)
