"""The localizer's worker thread, which alone touches the pipeline."""

import math
import threading
import time
from collections import Counter, deque
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

from qmag_nav.errors import InputError
from qmag_nav.fieldmap.field_map import FieldMap
from qmag_nav.localization.estimate import Status
from qmag_nav.localization.inputs import OdometrySample, StartGuess, VehicleTerms
from qmag_nav.localization.mixture import major_variance
from qmag_nav.localization.stale import StalePlace, StaleWatch
from qmag_nav.localization.tracker import Tracker
from qmag_nav.pipeline.events import FollowerReadings, Link
from qmag_nav.pipeline.odometry_forms import OdometryReader
from qmag_nav.pipeline.stages import Pipeline
from qmag_nav.pipeline.timeline import REWIND
from qmag_nav.ros.localizing._kept_calibration import KeptCalibration
from qmag_nav.ros.localizing._outputs import BestPose, ReadingOutputs
from qmag_nav.ros.localizing.state_file import StateFile
from qmag_nav.ros.nodes.base import QmagNode

SEARCH_AGAIN = object()

_MOST_QUEUED = 50_000
_STOCK_S = 1.0
_BUSY_S = 0.1
_KEPT_ODOMETRY = 1000  # samples, to place the readings that are under way when the map changes


class GnssTrust(NamedTuple):
    is_trusted: bool


class Tracking(NamedTuple):
    """What a tracker has beyond the snapshot matcher."""

    tracker: Tracker
    start: StartGuess | None
    best_pose: BestPose
    state_file: StateFile
    reader: OdometryReader
    learnt: KeptCalibration | None = None

    @property
    def unsaved(self) -> list[str]:
        """What is wrong with each file that cannot be kept."""
        return [file.problem for file in (self.state_file, self.learnt) if file and file.problem]


Assemble = Callable[[FieldMap, VehicleTerms | None], tuple[Pipeline, Tracking | None]]


class Worker:
    """A search may take seconds, and the node must go on listening meanwhile."""

    def __init__(
        self, node: QmagNode, pipeline: Pipeline, outputs: ReadingOutputs, tracking: Tracking | None
    ) -> None:
        self._node, self.pipeline, self._outputs = node, pipeline, outputs
        self.tracking = tracking
        self.queue: deque[tuple[Any, float]] = deque(maxlen=_MOST_QUEUED)
        self.base_station_is_silent = False
        self.reasons: tuple[str, ...] = ()
        self.suspects: tuple[str, ...] = ()
        self.faulty_sensors: tuple[str, ...] = ()
        self.inferred: dict[str, float] = {}
        self.stale: list[StalePlace] = []
        self._watch = StaleWatch(outputs.poses.field_map)
        self.refuses_gnss = False  # until the operator accepts it
        self._odometry: deque[OdometrySample] = deque(maxlen=_KEPT_ODOMETRY)
        self._has_place = bool(tracking and tracking.start)  # from a guess or a lock, not a search
        self._task: Callable[[], None] | None = None
        self._earlier_counts: Counter[str] = Counter()
        self._saved_s = self._checked_s = -math.inf
        self._put_odometry_s = self._put_reading_s = -math.inf
        self._woke_s = time.monotonic()
        self._wake = threading.Event()
        self._thread = threading.Thread(target=self._work, name="pipeline", daemon=True)
        self._thread.start()

    @property
    def is_busy(self) -> bool:
        return time.monotonic() - self._woke_s > _BUSY_S

    def put(self, item: object) -> bool:
        """Whether the item calls for an answer."""
        if len(self.queue) == _MOST_QUEUED:
            self._node.faults.add("inputs dropped from a full queue")
        self.queue.append((item, time.monotonic()))
        if is_urgent := self._is_urgent(item):
            self._wake.set()
        return is_urgent

    def _is_urgent(self, item: object) -> bool:
        """Waking costs as much as a message. A reading can only wait for its odometry."""
        if self.tracking and isinstance(item, OdometrySample):
            before_s, self._put_odometry_s = self._put_odometry_s, item.time_s
            return self._put_reading_s > before_s or self._wants_each_pose()
        if self.tracking and isinstance(item, list):
            self._put_reading_s = item[0].time_s
            return self._put_reading_s <= self._put_odometry_s
        return not isinstance(item, Link | FollowerReadings)  # the leader's inputs soon follow

    def run(self, task: Callable[[], None]) -> bool:
        """Wait until the worker has done it, or the node stops. A full queue would drop it."""
        self._task = task
        while self._task is task and not self._node.stopping.wait(0.01):
            self._wake.set()
        return self._task is not task

    def close(self) -> None:
        self._wake.set()
        self._thread.join(1.0)  # a search may take longer, and is not worth waiting for

    def _work(self) -> None:
        while not self._node.stopping.is_set():
            self._wake.wait(0.05)
            self._wake.clear()
            self._woke_s = now_s = time.monotonic()
            for left in reversed(range(len(self.queue))):
                item, came_s = self.queue.popleft()
                self._take(item, came_s)
                if left and isinstance(item, OdometrySample) and self._wants_each_pose():
                    self._update(came_s)
            self._update(now_s)
            if self._task:
                self._task()
                self._task = None
            if now_s - self._checked_s > _STOCK_S:
                self._checked_s = now_s
                self._take_stock()
        self._save(is_last=True)
        for problem in self.tracking.unsaved if self.tracking else ():  # no diagnostics follow
            self._node.get_logger().error(problem)

    def _wants_each_pose(self) -> bool:
        return self.tracking is not None and self.tracking.best_pose.has_listeners

    def _take(self, item: Any, came_s: float) -> None:
        if item is REWIND:
            self._start_again()
            return
        if tracking := self.tracking:
            if isinstance(item, OdometrySample):
                self._see_odometry(tracking, item)
            elif item is SEARCH_AGAIN or isinstance(item, StartGuess):
                tracking.state_file.discard()
                tracking.best_pose.forget_lock()
                self._saved_s = self._checked_s = -math.inf
                self._has_place = item is not SEARCH_AGAIN
            if item is SEARCH_AGAIN:
                tracking.tracker.search_again()
            elif isinstance(item, GnssTrust):
                tracking.tracker.trust_gnss(item.is_trusted)
                self.refuses_gnss = not item.is_trusted
        self.pipeline.add(item, came_s)

    def change_map(
        self, field_map: FieldMap, assemble: Assemble, start: StartGuess | None, sigma_m: float
    ) -> None:
        """A task for `run`. A new locator takes over, with nothing that the old map has proven."""
        old, counts, now_s = self.tracking, self.pipeline.counts, time.monotonic()
        if old:
            start = start or self._last_pose(old, sigma_m)
            # With no proven place, the new tracker would believe a spoofer at once.
            self.refuses_gnss |= old.best_pose.is_alarmed or self._outputs.latest.gnss_alarm
            for unplaced in old.tracker.finish():
                self._outputs.publish(unplaced)
            if old.learnt:
                old.learnt.save(is_last=True)
        self.pipeline, self.tracking = assemble(field_map, old.tracker.terms() if old else None)
        self._outputs.change_map(field_map)
        self._watch = StaleWatch(field_map)
        for sample in self._odometry:
            self.pipeline.add(sample, now_s)
        self._earlier_counts = self._earlier_counts + counts - self.pipeline.counts
        self._take(replace(start, trusted=False) if start else SEARCH_AGAIN, now_s)
        if self.refuses_gnss:
            self._take(GnssTrust(False), now_s)

    def _last_pose(self, old: Tracking, least_sigma_m: float) -> StartGuess | None:
        """Never a search's mere favourite, which as a guess would be rid of its look-alikes."""
        if not (self._has_place and (last := old.tracker.latest())):
            return old.start if self._has_place and not self._odometry else None
        sigma_m = max(least_sigma_m, math.sqrt(major_variance(last.covariance_en_m2)))
        yaw_rad = last.yaw_rad, math.sqrt(last.yaw_variance_rad2)
        return StartGuess(last.latitude, last.longitude, sigma_m, *yaw_rad)

    def _see_odometry(self, tracking: Tracking, sample: OdometrySample) -> None:
        if not math.isfinite(sample.x_m + sample.y_m + sample.z_m):
            return
        if not self._odometry and (
            done := tracking.state_file.resume(tracking.tracker, sample, tracking.start)
        ):
            self._node.get_logger().info(done)
        if not self._odometry or sample.time_s > self._odometry[-1].time_s:
            self._odometry.append(sample)

    def _start_again(self) -> None:
        self._update(math.inf)
        self.pipeline.reset()
        self._node.get_logger().info("The clock has jumped back; starting again.")
        self._node.traffic.add("resets")
        self._outputs.clear()
        self._odometry.clear()
        self.refuses_gnss = False
        if self.tracking:
            self._has_place = bool(self.tracking.start)
            self.tracking.best_pose.clear()

    def _update(self, now_s: float) -> None:
        try:
            for estimate in self.pipeline.update(now_s):
                self._outputs.publish(estimate)
                self._watch.add(estimate)
                self._has_place |= estimate.status is Status.LOCKED
                if self.tracking and self.tracking.learnt:
                    self.tracking.learnt.see(estimate)
            if tracking := self.tracking:
                tracking.best_pose.publish(tracking.tracker, self._outputs.latest, self._odometry)
        except InputError as error:
            self._node.refuse(str(error))

    def _take_stock(self) -> None:
        self.base_station_is_silent = self.pipeline.base_station_is_silent
        self.stale = self._watch.places
        for name, total in (self._earlier_counts + self.pipeline.counts).items():
            self._node.faults.totals[name] = total
        if self.tracking:
            diagnosis = self.tracking.tracker.diagnosis()
            self.reasons, self.inferred = diagnosis.reasons, diagnosis.values()
            self.suspects = diagnosis.suspects
            self.faulty_sensors = self.pipeline.formation.doubted = diagnosis.faulty_sensors
        self._save()

    def _save(self, *, is_last: bool = False) -> None:
        tracking, odometry = self.tracking, self._odometry[-1] if self._odometry else None
        if tracking and tracking.learnt:
            tracking.learnt.save(is_last=is_last)
        if tracking and odometry and odometry.time_s != self._saved_s:
            self._saved_s = odometry.time_s
            tracking.state_file.save(tracking.tracker, odometry, tracking.reader.is_summed)
