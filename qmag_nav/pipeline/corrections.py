"""The step between a sensor and the tracker, the same offline and in ROS."""

import dataclasses
import math
from collections import Counter
from collections.abc import Iterable, Sequence

from qmag_nav.compensation.base_station import BaseStation
from qmag_nav.compensation.compass import AnyCalibration, CompassCalibration
from qmag_nav.compensation.compensator import Calibration, CompensationQueue
from qmag_nav.compensation.learning.learner import Learner
from qmag_nav.compensation.learning.prior import change
from qmag_nav.compensation.learning.queue import LearningQueue
from qmag_nav.errors import InputError
from qmag_nav.localization.inputs import FieldReading, VehicleTerms


class Compasses:
    """A calibration fits the sensor that it names, or else the first that none names.

    A reading that cannot be corrected comes out with a NaN field, never raw; `counts` says why.
    """

    def __init__(self, calibrations: Iterable[CompassCalibration]) -> None:
        calibrations = list(calibrations)
        self._by_sensor = {calibration.sensor_id: calibration for calibration in calibrations}
        if len(self._by_sensor) < len(calibrations):
            raise InputError(
                "Two calibrations are for the same compass; give one for each sensor, made with "
                "`qmag-nav calibrate --sensor ID`."
            )
        self._unnamed: str | None = None
        self._heard: set[str] = set()
        self.counts: Counter[str] = Counter()

    def corrected(self, reading: FieldReading) -> FieldReading:
        if not self._by_sensor or math.isnan(reading.field_nt):
            return reading
        if reading.vector_nt is None:
            if self._heard and reading.sensor_id not in self._heard:
                return reading  # a scalar sensor beside the compass
            return self._lost(reading, "no vector of known axes for the compass's calibration")
        if (calibration := self._calibration_of(reading.sensor_id)) is None:
            return self._lost(reading, f"no calibration made with --sensor {reading.sensor_id}")
        self._heard.add(reading.sensor_id)
        field_nt, vector_nt = calibration.corrected(reading.field_nt, reading.vector_nt)
        x, y, z = vector_nt.tolist()
        return dataclasses.replace(reading, field_nt=float(field_nt), vector_nt=(x, y, z))

    def _calibration_of(self, sensor_id: str) -> CompassCalibration | None:
        if sensor_id and sensor_id in self._by_sensor:
            return self._by_sensor[sensor_id]
        if self._unnamed is None:
            self._unnamed = sensor_id
        if sensor_id != self._unnamed:
            return None
        if not sensor_id and len(self._by_sensor) == 1:  # a table names no sensor
            return next(iter(self._by_sensor.values()))
        return self._by_sensor.get("")

    def _lost(self, reading: FieldReading, why: str) -> FieldReading:
        self.counts[why] += 1
        return dataclasses.replace(reading, field_nt=math.nan, vector_nt=None)


def is_unfinished(calibrations: Sequence[AnyCalibration]) -> bool:
    """Whether they are one that was learnt on the way, whose doubt a tracker must carry on."""
    scalar = [one for one in calibrations if isinstance(one, Calibration)]
    return len(scalar) == 1 and scalar[0].covariance is not None


class Corrections:
    """Takes the vehicle's own field, then the base station's variation, out of readings.

    Call `pop` after each input, and give what it returns to the tracker. `station` may be a whole
    record; without one, `add_base` feeds a live one. With neither, readings pass unchanged.

    With `learn`, the vehicle's field is left to a tracker that was given `terms`. It starts from
    the one calibration, or from nothing, and `extras` are further regressors.
    """

    def __init__(
        self,
        calibrations: Iterable[AnyCalibration] = (),
        station: BaseStation | None = None,
        *,
        learn: bool = False,
        extras: Sequence[str] = (),
    ) -> None:
        given = list(calibrations)
        self._compasses = Compasses(one for one in given if isinstance(one, CompassCalibration))
        calibrations = [one for one in given if isinstance(one, Calibration)]
        self.has_compass = len(calibrations) < len(given)
        self.station = BaseStation() if station is None else station
        self._is_live = not len(self.station)
        self.learning: LearningQueue[FieldReading] | None = None
        self.terms: VehicleTerms | None = None
        if learn:
            if len(calibrations) > 1:
                raise InputError("One sensor is learnt at a time; give one calibration, or none.")
            learner = Learner(next(iter(calibrations), None), extras)
            self.learning = LearningQueue(learner)
            mean, covariance = learner.first_terms
            self.terms = VehicleTerms(mean, covariance, change(len(mean)), constant=len(mean) - 1)
        self._queue = self.learning or CompensationQueue[FieldReading](calibrations)
        self.compensates = learn or bool(calibrations)
        self._ready: list[FieldReading] = []

    @property
    def extra_names(self) -> list[str]:
        """The extra regressors that the calibrations need."""
        return self._queue.extra_names

    @property
    def counts(self) -> Counter[str]:
        """The readings that could not be compensated, by reason. They come out as NaN."""
        return self._queue.counts + self._compasses.counts

    def reset(self) -> None:
        """For a clock that has jumped back. A whole record is kept."""
        self._queue.reset()
        self._ready.clear()
        if self._is_live:
            self.station.reset()

    def add_base(self, time_s: float, field_nt: float) -> None:
        if self._is_live:
            self.station.add(time_s, field_nt)

    def add_vector(self, time_s: float, vector_nt: Sequence[float]) -> None:
        self._queue.add_vector(time_s, vector_nt)

    def add_extra(self, name: str, time_s: float, value: float) -> None:
        self._queue.add_extra(name, time_s, value)

    def add_reading(self, reading: FieldReading, *, is_aboard: bool = True) -> None:
        """The calibrations are this vehicle's, so they leave another's readings alone."""
        reading = self._compasses.corrected(reading) if is_aboard else reading
        if self.compensates and is_aboard:
            self._queue.add_reading(reading)
        else:
            self._ready.append(reading)

    def pop(self, *, finish: bool = False) -> list[FieldReading]:
        """The corrected readings that need wait no longer, in order; with `finish`, all."""
        ready, self._ready = self._ready + self._queue.pop(finish=finish), []
        return [self._less_variation(one) for one in ready] if len(self.station) else ready

    def _less_variation(self, reading: FieldReading) -> FieldReading:
        variation_nt = float(self.station.bridged_variation_nt(reading.time_s))
        return dataclasses.replace(reading, field_nt=reading.field_nt - variation_nt)


def corrections_for(
    method: str,
    calibrations: Sequence[AnyCalibration],
    station: BaseStation,
    learn: bool,
    extras: tuple[str, ...],
) -> Corrections:
    """Those that a localizer's method takes. `extras` count only if it is asked to `learn`."""
    if learn and method != "tracker":
        raise InputError("A calibration is learnt along a path, so not by the method snapshot.")
    goes_on = method == "tracker" and is_unfinished(calibrations)
    return Corrections(calibrations, station, learn=learn or goes_on, extras=extras * learn)
