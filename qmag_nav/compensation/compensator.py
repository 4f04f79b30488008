"""Take the vehicle's own field out of a stream of readings, the same offline and in ROS."""

import dataclasses
import math
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from qmag_nav.arrays import Array
from qmag_nav.compensation._causes import CauseHistory, Reading, WaitingReadings
from qmag_nav.compensation.file import Calibration, load_calibration
from qmag_nav.compensation.terms import SAME_TIME_S
from qmag_nav.errors import InputError

__all__ = ["Calibration", "CompensationQueue", "Compensator", "load_calibration"]


def held_values(time_s: Array, known_s: Array, known: Array) -> Array:
    """The latest of the values at each time: NaN before the first."""
    index = np.searchsorted(known_s, time_s + SAME_TIME_S) - 1
    return np.where(index < 0, np.nan, known[index]) if len(known) else np.full(len(time_s), np.nan)


class Compensator(CauseHistory):
    """Corrects one scalar sensor. Vectors may be in nT, µT, T or gauss."""

    def __init__(self, calibration: Calibration) -> None:
        super().__init__(calibration.extras)
        self.calibration = calibration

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
        causes = self.at(time_s)
        return self.calibration.one_earth_nt(float(scalar_nt), *causes) if causes else math.nan


class CompensationQueue(WaitingReadings[Reading]):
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
        super().__init__(list(self._compensators.values()))
        self._unnamed: set[str] = set()

    def reset(self) -> None:
        super().reset()
        self._unnamed.clear()

    def add_reading(self, reading: Reading) -> None:
        super().add_reading(reading)
        is_new = not (reading.sensor_id and reading.sensor_id in self._compensators)
        if is_new and len(self._unnamed) < 2:
            self._unnamed.add(reading.sensor_id)

    def pop(self, *, finish: bool = False) -> list[Reading]:
        """The readings that need wait no longer; with `finish`, all. Call it after each input."""
        due = self._due(self._compensator_of, finish)
        return [self._corrected(one, self._compensator_of(one.sensor_id)) for one in due]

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
                self.counts[compensator.lack()] += 1
        return dataclasses.replace(reading, field_nt=field_nt)
