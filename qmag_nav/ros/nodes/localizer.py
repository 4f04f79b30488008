"""The localizer node: readings and odometry in, poses out. A worker does all the slow work."""

import math
import sys
import threading
import time
from collections import OrderedDict, deque
from collections.abc import Hashable
from functools import partial
from typing import Any

from builtin_interfaces.msg import Time
from geometry_msgs.msg import PoseWithCovarianceStamped
from nav_msgs.msg import Odometry
from sensor_msgs.msg import MagneticField, NavSatFix
from std_msgs.msg import Float64

from qmag_nav.errors import InputError
from qmag_nav.fieldmap.base_station import BaseStation
from qmag_nav.fieldmap.field_map import FieldMap
from qmag_nav.fieldmap.map_settings import MapSettings
from qmag_nav.fieldmap.opening import open_map
from qmag_nav.localization.estimate import Estimate, Status
from qmag_nav.localization.inputs import FieldReading
from qmag_nav.localization.snapshot.matcher import MatchingSettings, SnapshotMatcher
from qmag_nav.localization.tracker import Tracker
from qmag_nav.localization.tracker_settings import TrackerSettings
from qmag_nav.localization.tracking.screening import is_plausible
from qmag_nav.msg import FieldEstimateArray, MatchStatus
from qmag_nav.pipeline import messages
from qmag_nav.pipeline.corrections import Corrections
from qmag_nav.pipeline.events import BaseSample, ExtraSample, VectorSample
from qmag_nav.pipeline.merger import ReadingMerger
from qmag_nav.pipeline.snapshots import Snapshots
from qmag_nav.pipeline.stages import Pipeline, PipelineInput
from qmag_nav.pipeline.timeline import REWIND, Timeline
from qmag_nav.ros.messages.poses import PoseMessages
from qmag_nav.ros.messages.ramsey import to_stamp
from qmag_nav.ros.nodes.base import QmagNode, run
from qmag_nav.ros.nodes.display import Display
from qmag_nav.ros.nodes.health import WARN, Report
from qmag_nav.ros.settings.nodes import FrameSettings, LocalizerSettings, PlaceSettings

_DEPTH = 5000
_MOST_QUEUED = 50_000
_MOST_STAMPS = 5000
_EDGE_CELLS = 5


class LocalizerNode(QmagNode):
    def __init__(self) -> None:
        super().__init__("localizer")
        load = self.parameters.load
        place, self._settings = load(PlaceSettings), load(LocalizerSettings)
        frames, self._offsets = load(FrameSettings), self.parameters.offsets()
        tracking, matching = load(TrackerSettings), load(MatchingSettings)
        station = BaseStation(level_nt=self._settings.base_level_nt)
        corrections = Corrections(self._settings.load_calibrations(), station)
        field_map = open_map(place.map_path, load(MapSettings))
        self._cell_m = field_map.grid.cell_size_m
        self._pipeline = Pipeline(
            self._locator(field_map, tracking, matching),
            ReadingMerger(self._settings.reorder_s),
            corrections,
        )
        self._poses = PoseMessages(field_map, place.datum, frames)
        self._display = Display(self, self._poses)
        self._timeline = Timeline(self.faults.totals)
        self._queue: deque[tuple[Any, float]] = deque(maxlen=_MOST_QUEUED)
        self._wake = threading.Event()
        self._stamps: OrderedDict[float, Time] = OrderedDict()
        self._latest = Estimate(math.nan, Status.SEARCHING)
        self._base_station_is_silent = False

        self._pose = self.create_publisher(PoseWithCovarianceStamped, "pose", _DEPTH)
        self._fix = self.create_publisher(NavSatFix, "fix", _DEPTH)
        self._status = self.create_publisher(MatchStatus, "match_status", _DEPTH)
        self.listen(FieldEstimateArray, "field_estimates", self._on_estimates, _DEPTH)
        self.listen(MagneticField, "mag", self._on_mag, _DEPTH)
        self.listen(Odometry, "odom", self._on_odometry, _DEPTH)
        self.listen(PoseWithCovarianceStamped, "initialpose", self._on_initial_pose, 1)
        self.listen(MagneticField, "base_station", self._on_base_station, _DEPTH)
        if corrections.compensates:
            self.listen(MagneticField, "mag_vector", self._on_vector, _DEPTH)
            for name in corrections.extra_names:
                self.listen(Float64, f"compensation/{name}", partial(self._on_extra, name), _DEPTH)

        # Each message takes the interpreter from a searching worker several times over.
        sys.setswitchinterval(5e-4)
        self._worker = threading.Thread(target=self._work, name="pipeline", daemon=True)
        self._worker.start()
        plane = self._poses.plane
        self.get_logger().info(
            f"Searching {place.map_path}; the datum is {plane.latitude:.7f}, {plane.longitude:.7f}."
        )

    def _locator(
        self, field_map: FieldMap, tracking: TrackerSettings, matching: MatchingSettings
    ) -> Tracker | Snapshots:
        settings, yaw_rad = self._settings, self._settings.start_yaw_rad
        if settings.method == "snapshot":
            matcher = SnapshotMatcher(field_map, matching)
            yaw_rad = yaw_rad if math.isfinite(yaw_rad) else 0.0
            return Snapshots(matcher, tracking, yaw_rad, settings.reorder_s)
        return Tracker(field_map, tracking, start=settings.start_guess(self._cell_m))

    def _on_estimates(self, message: FieldEstimateArray) -> None:
        self._on_readings(message, messages.field_estimate_readings(message))

    def _on_mag(self, message: MagneticField) -> None:
        offset_m = self._offsets.get(message.header.frame_id, (0.0, 0.0, 0.0))
        self._on_readings(message, [messages.magnetic_field_reading(message, offset_m)])

    def _on_readings(self, message: Any, readings: list[FieldReading]) -> None:
        if not readings:
            raise InputError("The message holds no estimate; check its publisher.")
        self.traffic.add("readings")
        for one in readings:
            if math.isnan(one.field_nt):
                self.log_once(WARN, f"Skipping a reading of {one.sensor_id!r}: NaN, or not valid.")
            elif not is_plausible(one.field_nt):
                tesla = one.field_nt / messages.NT_PER_TESLA
                self.refuse(
                    f"The sensor {one.sensor_id!r} reads {tesla:g} T, which is not the Earth's "
                    "field; publish the total field in tesla, about 5e-05."
                )
        self._stamps[readings[0].time_s] = message.header.stamp
        if len(self._stamps) > _MOST_STAMPS:
            self._stamps.popitem(last=False)
        self._offer(("readings", readings[0].sensor_id), readings[0].time_s, readings)

    def _on_odometry(self, message: Odometry) -> None:
        sample = messages.odometry_sample(message)
        self._offer("odom", sample.time_s, sample)

    def _on_vector(self, message: MagneticField) -> None:
        time_s = messages.stamp_s(message.header.stamp)
        self._offer("mag_vector", time_s, VectorSample(time_s, messages.vector_nt(message)))

    def _on_extra(self, name: str, message: Float64) -> None:
        self._enqueue(ExtraSample(name, self.now_s(), message.data))

    def _on_base_station(self, message: MagneticField) -> None:
        reading = messages.magnetic_field_reading(message)
        self._enqueue(BaseSample(reading.time_s, reading.field_nt))

    def _on_initial_pose(self, message: PoseWithCovarianceStamped) -> None:
        guess = self._poses.guess(message, self._settings.start_sigma(self._cell_m))
        self.get_logger().info(f"Starting again from {guess.latitude:.6f}, {guess.longitude:.6f}.")
        self._enqueue(guess)

    def _offer(self, stream: Hashable, stamp_s: float, item: PipelineInput) -> None:
        if stamp_s <= 0:
            raise InputError(
                "The stamp is zero, which means 1970; fill in header.stamp, and on a clock that "
                "starts at zero set tracker.date."
            )
        for due in self._timeline.offer(stream, stamp_s, item, time.monotonic()):
            self._enqueue(due)

    def _enqueue(self, item: object) -> None:
        if len(self._queue) == _MOST_QUEUED:
            self.faults.add("inputs dropped from a full queue")
        self._queue.append((item, time.monotonic()))
        self._wake.set()

    def _work(self) -> None:
        checked_s = 0.0
        while not self.stopping.is_set():
            self._wake.wait(0.05)
            self._wake.clear()
            now_s = time.monotonic()
            for _ in range(len(self._queue)):
                item, came_s = self._queue.popleft()
                if item is REWIND:
                    self._start_again()
                else:
                    self._pipeline.add(item, came_s)
            self._update(now_s)
            if now_s - checked_s > 0.5:
                checked_s = now_s
                self._base_station_is_silent = self._pipeline.base_station_is_silent
                for name, total in self._pipeline.counts.items():
                    self.faults.totals[name] = total

    def _start_again(self) -> None:
        self._update(math.inf)
        self._pipeline.reset()
        self.get_logger().info("The clock has jumped back; starting again.")
        self.traffic.add("resets")
        self._latest = Estimate(math.nan, Status.SEARCHING)
        self._display.clear()

    def _update(self, now_s: float) -> None:
        try:
            estimates = self._pipeline.update(now_s)
        except InputError as error:
            self.refuse(str(error))
            return
        for estimate in estimates:
            self._publish(estimate)

    def _publish(self, estimate: Estimate) -> None:
        stamp = self._stamps.get(estimate.time_s) or to_stamp(estimate.time_s)
        pose = None
        if estimate.status is Status.LOCKED:
            pose = self._poses.pose(estimate, stamp)
            self._pose.publish(pose)
            self.traffic.add("pose")
            if self._fix.get_subscription_count():
                self._fix.publish(self._poses.fix(estimate, stamp))
        if self._status.get_subscription_count():
            self._status.publish(self._poses.status(estimate, stamp))
        if estimate.status is not self._latest.status:
            self.get_logger().info(f"Status: {estimate.status}.")
        self.traffic.add("answers")
        self._latest = estimate
        self._display.show(estimate, pose)

    def tick(self) -> None:
        self._display.tick()

    def diagnose(self, report: Report) -> None:
        estimate, traffic = self._latest, self.traffic
        edge_m = self._poses.distance_to_edge_m(estimate)
        report.summary = str(estimate.status)
        report.values |= {
            "status": estimate.status,
            "reading_rate_hz": traffic.rate("readings"),
            "odometry_rate_hz": traffic.rate("odom"),
            "pose_rate_hz": traffic.rate("pose"),
            "distance_to_edge_m": edge_m,
            "bias_nt": estimate.bias_nt,
            "base_samples": traffic.totals["base_station"],
            "queued_inputs": len(self._queue),
            "clock_resets": traffic.totals["resets"],
        }
        if traffic.is_silent("readings"):
            report.error("no readings on field_estimates or mag")
        if self._settings.method == "tracker" and traffic.is_silent("odom"):
            report.error("no odometry on odom")
        elif traffic.is_silent("answers") and not traffic.is_silent("readings"):
            report.warn("readings wait, for a search or for odometry with stamps as late as theirs")
        if estimate.status is not Status.LOCKED:
            report.warn(f"not locked: {estimate.status}")
        elif edge_m < _EDGE_CELLS * self._cell_m:
            report.warn(f"{edge_m:.0f} m from the edge of the map")
        if self._base_station_is_silent:
            report.warn("the base station is silent")

    def close(self) -> None:
        self._wake.set()
        self._worker.join(1.0)  # a search may take longer, and is not worth waiting for


def main() -> int:
    return run(LocalizerNode, "localizer")
