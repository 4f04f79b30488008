"""What the localizer node and `qmag-nav localize` share: order, correct and locate readings."""

import copy
import heapq
import itertools
import math
from collections import Counter

from qmag_nav.errors import InputError
from qmag_nav.localization.estimate import Estimate
from qmag_nav.localization.inputs import FieldReading, GnssFix, OdometrySample, StartGuess
from qmag_nav.localization.tracker import Tracker
from qmag_nav.pipeline.corrections import Corrections
from qmag_nav.pipeline.events import (
    Aiding,
    BaseSample,
    ExtraSample,
    FollowerReadings,
    FormationInput,
    Link,
    VectorSample,
)
from qmag_nav.pipeline.formation._follower import Handover
from qmag_nav.pipeline.formation.leader import Formation
from qmag_nav.pipeline.snapshots import Snapshots

_SENSOR_LINGERS_S = 5.0
_ARRIVALS = itertools.count()
PipelineInput = list[FieldReading] | Aiding | FormationInput

_FARTHEST_M = 1e6  # of a height or an offset; odometry may go a thousand times as far


class ReadingMerger:
    """Puts several publishers' readings in time order. With one publisher nothing waits."""

    def __init__(self, wait_s: float) -> None:
        self.wait_s = wait_s
        self.expects_more = False  # then the first readings wait too, for sensors not yet heard
        self.reset()

    def reset(self) -> None:
        self._waiting: list[tuple[float, int, float, FieldReading]] = []
        self._sensors: dict[str, tuple[float, float]] = {}  # newest stamp, and when it came
        self._first_s = math.inf

    def add(self, reading: FieldReading, now_s: float) -> None:
        self._first_s = min(self._first_s, now_s)
        newest_s, _ = self._sensors.get(reading.sensor_id, (-math.inf, now_s))
        self._sensors[reading.sensor_id] = max(newest_s, reading.time_s), now_s
        heapq.heappush(self._waiting, (reading.time_s, next(_ARRIVALS), now_s, reading))

    def pop(self, now_s: float) -> list[FieldReading]:
        """The readings that every live sensor has reached, or that have waited long enough."""
        if not self._waiting or (self.expects_more and now_s - self._first_s < self.wait_s):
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
            if time_s > reached_s and now_s - came_s < self.wait_s:
                break
            reached_s = max(reached_s, time_s)
            heapq.heappop(self._waiting)
            due.append(reading)
        return due


def _is_absurd(*lengths_m: float) -> bool:
    """A damaged number, which would overflow. The locators see to NaN themselves."""
    return any(abs(length_m) > _FARTHEST_M for length_m in lengths_m)


class Pipeline:
    """Give it every input with `add`, then call `update`. Not thread-safe."""

    def __init__(
        self,
        locator: Tracker | Snapshots,
        merger: ReadingMerger,
        corrections: Corrections,
        formation: Formation | None = None,
    ) -> None:
        self._locator, self._merger, self._corrections = locator, merger, corrections
        self._latest_reading_s: float | None = None
        self.formation = formation = formation or Formation()
        late_s = formation.settings.late_s
        self.handover = Handover(locator, late_s) if isinstance(locator, Tracker) else None
        if formation.names:
            if not self.handover:
                raise InputError("A formation needs odometry, so not the method snapshot.")
            merger.wait_s = max(merger.wait_s, formation.settings.wait_s)
            merger.expects_more = True

    @property
    def counts(self) -> Counter[str]:
        """What was skipped, by reason."""
        return self._locator.counts + self._corrections.counts + self.formation.counts

    @property
    def base_station_is_silent(self) -> bool:
        station, time_s = self._corrections.station, self._latest_reading_s
        return len(station) > 0 and time_s is not None and not station.covers(time_s)

    def add(self, item: PipelineInput, now_s: float) -> None:
        """`now_s` is when the item arrived, on a steady clock."""
        match item:
            case OdometrySample() if _is_absurd(item.x_m / 1e3, item.y_m / 1e3, item.z_m):
                self._locator.counts["invalid odometry"] += 1
            case OdometrySample():
                self._locator.add_odometry(item)
                if self.handover and math.isfinite(item.time_s + item.x_m + item.y_m + item.z_m):
                    self.handover.see_odometry(item.time_s)
                    self.formation.see_odometry(item)
            case list(readings):
                self._merge(readings, now_s)
            case FollowerReadings():
                self.formation.add_readings(item)
            case Link():
                self.formation.add_link(item)
            case Estimate() if self.handover:
                self.handover.add(item)
            case BaseSample():
                self._corrections.add_base(*item)
            case VectorSample():
                self._corrections.add_vector(*item)
            case ExtraSample():
                self._corrections.add_extra(*item)
            case GnssFix():
                self._locator.add_fix(item)
            case StartGuess():
                self._locator.set_start(item)

    def reset(self) -> None:
        for stage in (self._locator, self._merger, self._corrections, self.formation):
            stage.reset()
        if self.handover:
            self.handover.reset()
        self._latest_reading_s = None

    def update(self, now_s: float) -> list[Estimate]:
        """At an infinite time, no reading waits for another vehicle's messages."""
        finish = now_s == math.inf
        self._merge(self.formation.pop(finish=finish), 0.0 if finish else now_s)
        for reading in self._merger.pop(now_s):
            is_aboard = not self.formation.owner(reading.sensor_id)
            self._corrections.add_reading(reading, is_aboard=is_aboard)
        if readings := self._corrections.pop():
            self._latest_reading_s = readings[-1].time_s
        if self.handover:
            return self.handover.update(readings, finish=finish)
        for reading in readings:
            self._locator.add_reading(reading)
        return self._locator.update()

    def finish(self) -> list[Estimate]:
        """The estimates still owed at the end of a log."""
        estimates = self.update(math.inf)
        for reading in self._corrections.pop(finish=True):
            self._locator.add_reading(reading)
        last = self._locator.finish() if isinstance(self._locator, Tracker) else []
        return estimates + last + self._locator.update()

    def fork(self) -> "Pipeline":
        """A tracker's pipeline that goes on by itself from here. The two share the map."""
        assert isinstance(self._locator, Tracker)
        return copy.deepcopy(self, {id(one): one for one in self._locator.map_parts()})

    def _merge(self, readings: list[FieldReading], now_s: float) -> None:
        for reading in readings:
            if _is_absurd(*reading.offset_m):
                self._locator.counts["invalid readings"] += 1
            else:
                self._merger.add(reading, now_s)
