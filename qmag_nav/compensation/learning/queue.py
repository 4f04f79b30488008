"""The `CompensationQueue` of a vehicle that is still being learnt."""

import dataclasses
import math
from collections import deque
from collections.abc import Sequence

from qmag_nav.compensation._causes import CauseHistory, Causes, Reading, WaitingReadings
from qmag_nav.compensation.learning.learner import Learner

_FIELD_RANGE_NT = (5_000.0, 500_000.0)


class LearningQueue(WaitingReadings[Reading]):
    """Readings come out with regressors and lessons, and with the vehicle's field still in them.

    One sensor is learnt: the one that an earlier file names, or else the first that is heard.
    """

    def __init__(self, learner: Learner) -> None:
        self._history = CauseHistory(learner.extra_names)
        super().__init__([self._history])
        self.learner = learner
        self._sensor_id = (learner.earlier and learner.earlier.sensor_id) or None
        self._has_others = False
        self._with_learner: deque[Reading] = deque()
        self._vector: tuple[float, ...] = ()
        self._latest_s = -math.inf

    @property
    def sensor_id(self) -> str:
        """What a file should name: nothing, if the vehicle has one sensor."""
        earlier = self.learner.earlier
        return (self._has_others and self._sensor_id) or (earlier.sensor_id if earlier else "")

    def reset(self) -> None:
        super().reset()
        self.learner.reset()
        self._with_learner.clear()
        self._latest_s = -math.inf

    def add_vector(self, time_s: float, vector_nt: Sequence[float]) -> None:
        """A repeated vector is an old one: of a slower sensor, or of a frozen one."""
        if tuple(vector_nt) != self._vector:
            self._vector = tuple(vector_nt)
            super().add_vector(time_s, vector_nt)

    def pop(self, *, finish: bool = False) -> list[Reading]:
        prepared = []
        for reading in self._due(lambda _: self._history, finish):
            self._with_learner.append(reading)
            if causes := self._causes(reading):
                prepared += self.learner.add(reading.time_s, reading.field_nt, causes)
            else:
                prepared += self.learner.skip(reading.time_s)
        if finish:
            prepared += self.learner.release()
        done = []
        for field_nt, regressors, lesson, fault in prepared:
            if fault:
                self.counts[fault] += 1
            reading = self._with_learner.popleft()
            done.append(
                dataclasses.replace(
                    reading, field_nt=field_nt, regressors=regressors, lesson=lesson
                )
            )
        return done

    def _causes(self, reading: Reading) -> Causes | None:
        if not math.isfinite(reading.field_nt + reading.time_s):
            return None
        if self._sensor_id is None:
            self._sensor_id = reading.sensor_id
        if reading.sensor_id and reading.sensor_id != self._sensor_id:  # a table names no sensor
            self._has_others = True
            fault = "readings of other sensors than the one that is learnt"
        elif not _FIELD_RANGE_NT[0] <= reading.field_nt <= _FIELD_RANGE_NT[1]:
            fault = "invalid readings"
        elif 0 <= self._latest_s - reading.time_s < 10:
            fault = "late readings"
        elif causes := self._history.at(reading.time_s):
            self._latest_s = reading.time_s
            return causes
        else:
            fault = self._history.lack()
        self.counts[fault] += 1
        return None
