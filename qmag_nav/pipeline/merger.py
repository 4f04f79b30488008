"""One stream of readings, in time order, from several publishers."""

import heapq
import itertools
import math

from qmag_nav.localization.inputs import FieldReading

_SENSOR_LINGERS_S = 5.0


class ReadingMerger:
    """Puts several publishers' readings in time order. With one publisher nothing waits."""

    def __init__(self, wait_s: float) -> None:
        self._wait_s = wait_s
        self._arrivals = itertools.count()
        self.reset()

    def reset(self) -> None:
        self._waiting: list[tuple[float, int, float, FieldReading]] = []
        self._sensors: dict[str, tuple[float, float]] = {}  # newest stamp, and when it came

    def add(self, reading: FieldReading, now_s: float) -> None:
        newest_s, _ = self._sensors.get(reading.sensor_id, (-math.inf, now_s))
        self._sensors[reading.sensor_id] = max(newest_s, reading.time_s), now_s
        heapq.heappush(self._waiting, (reading.time_s, next(self._arrivals), now_s, reading))

    def pop(self, now_s: float) -> list[FieldReading]:
        """The readings that every live sensor has reached, or that have waited long enough."""
        if not self._waiting:
            return []
        self._sensors = {
            name: heard
            for name, heard in self._sensors.items()
            if now_s - heard[1] < _SENSOR_LINGERS_S
        }
        reached_s = min((newest_s for newest_s, _ in self._sensors.values()), default=math.inf)
        due = []
        while self._waiting:
            time_s, _, came_s, reading = self._waiting[0]
            if time_s > reached_s and now_s - came_s < self._wait_s:
                break
            reached_s = max(reached_s, time_s)
            heapq.heappop(self._waiting)
            due.append(reading)
        return due
