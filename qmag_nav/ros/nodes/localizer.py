"""The localizer node: readings and odometry in, poses out. A worker does all the slow work."""

import math
import sys
import time
from contextlib import suppress
from functools import partial
from typing import Any

from geometry_msgs.msg import PoseWithCovarianceStamped, TwistStamped, TwistWithCovarianceStamped
from nav_msgs.msg import Odometry
from sensor_msgs.msg import Imu, MagneticField, NavSatFix
from std_msgs.msg import Float64
from std_srvs.srv import Empty, SetBool

from qmag_nav.compensation.base_station import BaseStation
from qmag_nav.compensation.settings import CompensationSettings
from qmag_nav.errors import InputError
from qmag_nav.fieldmap.field_map import FieldMap
from qmag_nav.fieldmap.local import point_text
from qmag_nav.fieldmap.opening import MapSettings, open_map
from qmag_nav.fieldmap.regions import window_of
from qmag_nav.localization.inputs import FieldReading, StartGuess, VehicleTerms
from qmag_nav.localization.snapshot.settings import MatchingSettings
from qmag_nav.localization.tracker import Tracker
from qmag_nav.localization.tracker_settings import TrackerSettings
from qmag_nav.localization.tracking.choice import ModelChoice
from qmag_nav.localization.tracking.constants import MEDIA
from qmag_nav.localization.tracking.screening import is_plausible
from qmag_nav.msg import FieldEstimateArray
from qmag_nav.pipeline import messages
from qmag_nav.pipeline.corrections import Corrections, corrections_for
from qmag_nav.pipeline.events import BaseSample, ExtraSample, VectorSample
from qmag_nav.pipeline.formation.leader import Formation
from qmag_nav.pipeline.formation.settings import FormationSettings
from qmag_nav.pipeline.learnt_file import LearntFile
from qmag_nav.pipeline.mounts import Mounts
from qmag_nav.pipeline.odometry_forms import OdometryReader, OdometrySettings
from qmag_nav.pipeline.snapshots import Snapshots
from qmag_nav.pipeline.stages import Pipeline, PipelineInput, ReadingMerger
from qmag_nav.pipeline.timeline import Timeline
from qmag_nav.ros.localizing._diagnostics import Diagnostics
from qmag_nav.ros.localizing._formation import FormationInputs
from qmag_nav.ros.localizing._kept_calibration import KeptCalibration
from qmag_nav.ros.localizing._outputs import (
    DEPTH,
    BestPose,
    ReadingOutputs,
    Stamps,
    Transforms,
    tf_message_class,
)
from qmag_nav.ros.localizing._services import Conversions
from qmag_nav.ros.localizing._worker import SEARCH_AGAIN, GnssTrust, Tracking, Worker
from qmag_nav.ros.localizing.state_file import StateFile
from qmag_nav.ros.messages.poses import PoseMessages
from qmag_nav.ros.nodes.base import QmagNode, run
from qmag_nav.ros.nodes.health import WARN, Report
from qmag_nav.ros.settings.nodes import (
    FrameSettings,
    LocalizerSettings,
    PlaceSettings,
    ResumeSettings,
    TransformSettings,
)
from qmag_nav.srv import LoadMap
from qmag_nav.storage import refuse_unwritable


class LocalizerNode(QmagNode):
    has_fast_inputs = True

    def __init__(self) -> None:
        super().__init__("localizer")
        load = self.parameters.load
        place, self._settings = load(PlaceSettings), load(LocalizerSettings)
        frames = load(FrameSettings)
        self._mounts = Mounts(self.parameters.offsets(), frames.base_frame)
        forms, tracking = load(OdometrySettings), load(TrackerSettings)
        if forms.heading == "rates" and tracking.odometry in MEDIA:
            raise InputError(
                f"A speed through the {tracking.odometry} needs a true heading on imu."
            )
        self._odometry = OdometryReader(forms, self._mounts, self.faults.totals)
        self._corrections = corrections = self._load_corrections()
        self._map_settings, self._matching = load(MapSettings), load(MatchingSettings)
        field_map = open_map(place.map_path, self._map_settings)
        self._tracking, self._is_local = tracking, field_map.grid.is_local
        own_frames = frames.map_frame, frames.odom_frame
        formation = Formation(load(FormationSettings), frames.base_frame, own_frames)
        self._merger, self._formation = ReadingMerger(self._settings.reorder_s), formation
        self._poses = PoseMessages(field_map, place.datum, frames)
        self._outputs = ReadingOutputs(self, self._poses, tracking.alert_limit_m, formation)
        self._timeline = Timeline(self.faults.totals)
        self._stated_lag_s = self._settings.reorder_s + 2 * abs(tracking.sensor_delay_s)
        self._transforms = Transforms(self, load(TransformSettings), frames)
        self._odometry_stamps = Stamps()
        self._needs_imu: bool | None = None
        # An extra regressor is stamped as it is handled, and a controller may wait for odom's TF.
        self._may_batch = not (corrections.extra_names or self._transforms.settings.publish_odom_tf)
        resuming, start = load(ResumeSettings), None
        if self._settings.method == "tracker":
            start = self._settings.start_guess(field_map.grid.cell_size_m, self._is_local)
            best_pose = BestPose(self, self._poses, self._transforms, self._odometry_stamps)
            self._kept = best_pose, StateFile(resuming, self.get_fully_qualified_name())
        elif self._transforms.settings.publish_tf:
            raise InputError("publish_tf needs odometry, which the method snapshot does not use.")
        pipeline, first = self._assemble(field_map, corrections.terms, start)
        self._subscribe(corrections)
        self._others = FormationInputs(
            self, pipeline, self._poses, self._outputs, lambda item: self._worker.put(item)
        )
        Conversions(self, self._poses)

        # Each message takes the interpreter from a searching worker several times over.
        sys.setswitchinterval(5e-4)
        self._worker = Worker(self, pipeline, self._outputs, first)
        parts = self.traffic, self._worker, self._outputs, self._mounts, self._transforms.settings
        self._health = Diagnostics(*parts, tracking.use_vector, place.map_path)
        self.create_service(Empty, "reinitialize_global_localization", self._search_again)
        self.create_service(SetBool, "trust_gnss", self._trust_gnss)
        self.create_service(LoadMap, "load_map", self._load_map)
        plane = self._poses.plane
        datum = f"the datum is {plane.latitude:.7f}, {plane.longitude:.7f}"
        frame = "the map frame is its own" if self._is_local else datum
        self.get_logger().info(f"Searching {place.map_path}; {frame}.")

    def _load_corrections(self) -> Corrections:
        settings, extras = self._settings, self.parameters.load(CompensationSettings).extras
        if path := settings.learnt_path:
            refuse_unwritable(path)
        calibrations = settings.load_all_calibrations()
        station = BaseStation(level_nt=settings.base_level_nt)
        return corrections_for(settings.method, calibrations, station, bool(path), extras)

    def _subscribe(self, corrections: Corrections) -> None:
        self.listen(FieldEstimateArray, "field_estimates", self._on_estimates, DEPTH)
        self.listen(MagneticField, "mag", self._on_mag, DEPTH, is_plain=True)
        if self.resolve_topic_name("odom") == self.resolve_topic_name("best_odometry"):
            raise InputError("best_odometry must not be fed back; give odom the vehicle's own.")
        twists = TwistStamped, TwistWithCovarianceStamped
        self.listen(Odometry, "odom", self._on_odometry, DEPTH, is_plain=True, other_kinds=twists)
        self.listen(Imu, "imu", self._on_imu, DEPTH, is_plain=True)
        topics = {"/initialpose": "/initialpose"} if self._settings.global_initialpose else {}
        for topic in (topics | {self.resolve_topic_name("initialpose"): "initialpose"}).values():
            self.listen(PoseWithCovarianceStamped, topic, self._on_initial_pose, 1)
        self.listen(MagneticField, "base_station", self._on_base_station, DEPTH)
        if not self._is_local:
            self.listen(NavSatFix, "gnss", self._on_gnss, DEPTH)
        if kind := tf_message_class():
            self.listen(kind, "/tf_static", self._mounts.add_transforms, 100, is_latched=True)
        if corrections.compensates:
            self.listen(MagneticField, "mag_vector", self._on_vector, DEPTH, is_plain=True)
            for name in corrections.extra_names:
                self.listen(Float64, f"compensation/{name}", partial(self._on_extra, name), DEPTH)

    def _assemble(
        self, field_map: FieldMap, terms: VehicleTerms | None, start: StartGuess | None = None
    ) -> tuple[Pipeline, Tracking | None]:
        """All that rests on the map. The stages before the locator outlast it."""
        settings, learning = self._settings, self._corrections.learning
        stages = self._merger, self._corrections, self._formation
        if settings.method == "snapshot":
            from qmag_nav.localization.snapshot.matcher import SnapshotMatcher  # needs SciPy

            matcher = SnapshotMatcher(field_map, self._matching)
            locator = Snapshots(matcher, self._tracking, settings.start_yaw_rad, settings.reorder_s)
            return Pipeline(locator, *stages), None
        # Without learning, the terms are a compass's, which each tracker finds for itself.
        tracker = Tracker(field_map, self._tracking, start=start, terms=terms if learning else None)
        path = settings.learnt_path
        learnt = KeptCalibration(LearntFile(path, learning, tracker)) if path and learning else None
        tracking = Tracking(tracker, start, *self._kept, self._odometry, learnt)
        return Pipeline(tracker, *stages), tracking

    def _load_map(self, request: LoadMap.Request, answer: LoadMap.Response) -> LoadMap.Response:
        """It runs on the services' thread, so the old map is followed while the new one is read."""
        path = request.path or self._health.map_path
        try:
            field_map = open_map(path, self._map_settings)
            self._poses.check_fit(field_map)
            if self._worker.tracking:  # it would refuse the map only at its first reading
                ModelChoice(field_map, self._tracking, None, ()).search(self.now_s() or time.time())
            elif self._tracking.region:
                window_of(field_map.grid, self._tracking.region)
            sigma_m = self._settings.start_sigma(field_map.grid.cell_size_m)
            is_given = request.start != PoseWithCovarianceStamped()
            start = self._poses.guess(request.start, sigma_m) if is_given else None
        except Exception as error:  # whatever a damaged file raises, the vehicle needs its poses
            answer.message = " ".join(f"The old map stays in service. {error}".split())
            self.get_logger().error(answer.message)
            return answer
        change = partial(self._worker.change_map, field_map, self._assemble, start, sigma_m)
        if self._worker.run(change):
            self._health.map_path = path
            answer.success, answer.message = True, f"Loaded {path}, which has yet to prove a lock."
            if self._worker.refuses_gnss:
                answer.message += " The satellite fixes are refused until trust_gnss accepts them."
            self.get_logger().info(answer.message)
        return answer

    def _search_again(self, _: Empty.Request, answer: Empty.Response) -> Empty.Response:
        self.get_logger().info("Searching the whole map again.")
        self._worker.put(SEARCH_AGAIN)
        return answer

    def _trust_gnss(self, request: SetBool.Request, answer: SetBool.Response) -> SetBool.Response:
        answer.success = self._worker.tracking is not None and not self._is_local
        if answer.success:
            self._worker.put(GnssTrust(request.data))
            words = "followed from the next one on" if request.data else "refused until accepted"
            answer.message = f"The satellite fixes are {words}."
        else:
            answer.message = "No satellite fixes are used on a local map or by the method snapshot."
        self.get_logger().info(answer.message)
        return answer

    def _on_estimates(self, message: FieldEstimateArray) -> None:
        self._on_readings("field_estimates", message, messages.field_estimate_readings(message))

    def _on_mag(self, message: MagneticField) -> None:
        self._on_readings("mag", message, [self._mounts.reading(message)])

    def _on_readings(self, topic: str, message: Any, readings: list[FieldReading]) -> None:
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
        self._health.first_reading_s = min(self._health.first_reading_s, time.monotonic())
        self._outputs.stamps.keep(readings[0].time_s, message.header.stamp)
        readings = [self._mounts.placed(one) for one in readings]
        self._offer(topic, readings[0].time_s, readings, readings[0].sensor_id)

    def _on_odometry(self, message: Odometry | TwistStamped | TwistWithCovarianceStamped) -> None:
        stamp = message.header.stamp
        self._odometry_stamps.keep(messages.stamp_s(stamp), stamp)
        self._needs_imu = self._odometry.needs_attitude(message)
        if hasattr(message, "child_frame_id"):
            self._health.odometry_frames = message.header.frame_id, message.child_frame_id
        self._move_on(message)

    def _on_imu(self, message: Imu) -> None:
        if self._needs_imu:
            time_s = messages.stamp_s(message.header.stamp)
            self._health.stamp_offsets.see("imu", time_s, self.now_s())
            self._move_on(message)
        elif self._needs_imu is None:  # the first twist may want it, or it is none of ours
            with suppress(InputError):
                self._move_on(message)

    def _move_on(self, message: Any) -> None:
        for state in self._odometry.states(message):
            self.traffic.add("motions")
            if self._offer("odom", time_s := state.sample.time_s, state.sample):
                self._transforms.send_odometry(state, self._odometry_stamps)
                if self._worker.is_busy:
                    self._transforms.send_correction(time_s)

    def _on_gnss(self, message: NavSatFix) -> None:
        if fix := self._mounts.fix(message):
            self.traffic.add("fixes")
            self._health.stamp_offsets.see("gnss", fix.time_s, self.now_s())
            for due in self._timeline.accompany(fix.time_s, fix, time.monotonic()):
                self._worker.put(due)

    def _on_vector(self, message: MagneticField) -> None:
        time_s = messages.stamp_s(message.header.stamp)
        self._offer("mag_vector", time_s, VectorSample(time_s, messages.vector_nt(message)))

    def _on_extra(self, name: str, message: Float64) -> None:
        self._worker.put(ExtraSample(name, self.now_s(), message.data))

    def _on_base_station(self, message: MagneticField) -> None:
        reading = messages.magnetic_field_reading(message)
        self._worker.put(BaseSample(reading.time_s, reading.field_nt))

    def _on_initial_pose(self, message: PoseWithCovarianceStamped) -> None:
        cell_m = self._poses.field_map.grid.cell_size_m
        guess = self._poses.guess(message, self._settings.start_sigma(cell_m))
        where = guess.latitude, guess.longitude
        text = point_text(*where) if self._is_local else "{:.6f}, {:.6f}".format(*where)
        self.get_logger().info(f"Starting again from {text}, unless a lock agrees with it.")
        self._worker.put(guess)

    def _offer(self, topic: str, stamp_s: float, item: PipelineInput, sensor_id: str = "") -> bool:
        """Whether the item went in at once."""
        if stamp_s <= 0:
            raise InputError(
                "The stamp is zero, which means 1970; fill in header.stamp, and on a clock that "
                "starts at zero set tracker.date."
            )
        source = f"{topic} ({sensor_id})" if sensor_id else topic
        self._health.stamp_offsets.see(source, stamp_s, self.now_s())
        items = self._timeline.offer((topic, sensor_id), stamp_s, item, time.monotonic())
        for due in items:
            if self._worker.put(due) and self._may_batch:
                self.pace.beat()
        return any(due is item for due in items)

    def tick(self) -> None:
        self._outputs.display.tick()
        self._outputs.is_withheld = any(
            one.is_grave and "gnss" not in one[:2] and abs(one.ahead_s) > self._stated_lag_s
            for one in list(self._health.stamp_offsets.present.values())
        )

    def diagnose(self, report: Report) -> None:
        self._health.diagnose(report)
        self._others.diagnose(report, self._worker.pipeline)

    def close(self) -> None:
        self._worker.close()


def main() -> int:
    return run(LocalizerNode, "localizer")
