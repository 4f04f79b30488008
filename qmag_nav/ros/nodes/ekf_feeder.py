"""The feeder node: odometry and poses in, the map-frame EKF's inputs out. It resets both EKFs."""

import math
import time
from typing import Any

from geometry_msgs.msg import PoseWithCovarianceStamped
from nav_msgs.msg import Odometry
from std_msgs.msg import Header
from std_srvs.srv import Empty

from qmag_nav.errors import InputError
from qmag_nav.localization.tracker_settings import TrackerSettings
from qmag_nav.msg import MatchStatus
from qmag_nav.pipeline.messages import stamp_s
from qmag_nav.pipeline.odometry_forms import OdometryReader, OdometrySettings, OdometryState
from qmag_nav.pipeline.timeline import REWIND, Timeline
from qmag_nav.ros.fusion.ekf_inputs import Feed, Step
from qmag_nav.ros.fusion.settings import FusionSettings
from qmag_nav.ros.messages import fusion as messages
from qmag_nav.ros.messages.ramsey import to_stamp
from qmag_nav.ros.nodes.base import QmagNode, run
from qmag_nav.ros.nodes.health import Report
from qmag_nav.ros.settings.nodes import FrameSettings

_DEPTH = 1000
_SILENT_S = 3.0
_STALE_FIX_S = 5.0
_STUCK_STEPS = 30


class Filter:
    """An `ekf_node` as seen from outside. Its output is only counted, never read."""

    def __init__(self, node: QmagNode, name: str, output: str) -> None:
        self.name, self.output = name, output
        self._client = node.create_client(Empty, f"{name}/reset")
        self._answer: Any = None
        self._asked_s = self._heard_s = time.monotonic()
        self._unanswered_steps = 0
        node.listen(Odometry, output, self._on_output, 1, is_raw=True)

    @property
    def is_present(self) -> bool:
        return bool(self._client.service_is_ready())

    @property
    def is_resetting(self) -> bool:
        return self._answer is not None and not self._answer.done()

    @property
    def is_stuck(self) -> bool:
        """Fed, yet silent: one message from before a jump of the clock is enough for that."""
        silence_s = time.monotonic() - max(self._heard_s, self._asked_s)
        return silence_s > _SILENT_S and (
            self._unanswered_steps > _STUCK_STEPS or self.is_resetting
        )

    def count_step(self) -> None:
        if not self._unanswered_steps:
            self._heard_s = time.monotonic()
        self._unanswered_steps += 1

    def reset(self) -> None:
        if self._answer is not None:
            self._client.remove_pending_request(self._answer)
        self._answer = self._client.call_async(Empty.Request()) if self.is_present else None
        self._asked_s, self._unanswered_steps = time.monotonic(), 0

    def _on_output(self, _: bytes) -> None:
        self._unanswered_steps = 0


class FeederNode(QmagNode):
    has_fast_inputs = True

    def __init__(self) -> None:
        super().__init__("feeder")
        load = self.parameters.load
        self._frames = load(FrameSettings)
        fusion = load(FusionSettings)
        self._feed = Feed(fusion, load(TrackerSettings), self.faults.totals)
        self._reader = OdometryReader(load(OdometrySettings))
        self._is_converted = load(OdometrySettings).twist_frame != "body"
        self._has_had_a_fix = False
        self._timeline = Timeline(self.faults.totals)
        self._local = Filter(self, "ekf_odom", "odometry/local")
        self._global = Filter(self, "ekf_map", "odometry/global")
        self._is_empty = False  # a filter may have outlived an earlier feeder
        self._listeners = 0
        self._odometry_frames = self._frames.odom_frame, self._frames.base_frame
        self._fixes = self.create_publisher(PoseWithCovarianceStamped, "fusion/pose", _DEPTH)
        self._motions = self.create_publisher(Odometry, "fusion/motion", _DEPTH)
        self._plain = self.create_publisher(Odometry, "fusion/odometry", _DEPTH)
        self.listen(Odometry, "odom", self._on_odometry, _DEPTH)
        every_s = fusion.fix_interval_s / 5
        self.listen(PoseWithCovarianceStamped, "pose", self._on_pose, _DEPTH, every_s=every_s)
        self.listen(MatchStatus, "match_status", self._on_status, _DEPTH, every_s=every_s)
        self.listen(PoseWithCovarianceStamped, "fusion/last_known", self._on_last_known, 1)

    def _on_last_known(self, message: PoseWithCovarianceStamped) -> None:
        """Lets a feeder that was started during an outage begin."""
        if not self._has_had_a_fix:
            self._on_pose(message)

    def _on_pose(self, message: PoseWithCovarianceStamped) -> None:
        frame, expected = message.header.frame_id, self._frames.map_frame
        if frame != expected:
            raise InputError(f"The pose is in {frame!r}; give all nodes map_frame {expected!r}.")
        self._feed.add_fix(messages.fix_of(message))

    def _on_status(self, message: MatchStatus) -> None:
        if message.state == MatchStatus.LOST:
            self._feed.lose(stamp_s(message.header.stamp))

    def _on_odometry(self, message: Odometry) -> None:
        time_s = stamp_s(message.header.stamp)
        if time_s <= 0:
            raise InputError("The stamp is zero; fill in header.stamp.")
        self._odometry_frames = message.header.frame_id, message.child_frame_id
        for due in self._timeline.offer("odom", time_s, message, time.monotonic()):
            if due is REWIND:
                self.get_logger().info("The clock has jumped back; resetting the filters.")
                self._feed.reset()
                self._local.reset()
                self._empty_the_filter()
                continue
            state = self._reader.read(due)
            if self._plain.get_subscription_count():
                self._copy_for_local_filter(due, state)
            if step := self._feed.add_odometry(state.sample, state.turn.tilt_rad):
                self._has_had_a_fix = True
                self._pass_on(step)

    def _copy_for_local_filter(self, message: Odometry, state: OdometryState) -> None:
        reader, sample = self._reader, state.sample
        if not math.isfinite(sample.x_m + sample.y_m + sample.z_m):
            return
        is_converted = self._is_converted or reader.is_ned or not reader.takes_place
        if is_converted or not messages.is_fit_for_a_filter(message):
            message = messages.plain_odometry(message, state, reader)
        names = self._frames.plain_names(message.header.frame_id, message.child_frame_id)
        message.header.frame_id, message.child_frame_id = names
        self._plain.publish(message)
        self._local.count_step()

    def _pass_on(self, step: Step) -> None:
        if step.is_start and not self._is_empty:
            self._empty_the_filter()
        if self._global.is_resetting:
            self._feed.restart()
            return
        self._is_empty = False
        header = Header(stamp=to_stamp(step.motion.start.time_s), frame_id=self._frames.map_frame)
        if step.fix:
            self._fixes.publish(messages.fix_message(step.fix, header))
            self.traffic.add("fusion/pose")
        self._motions.publish(messages.motion_message(step.motion, header, self._frames.base_frame))
        self._global.count_step()

    def _empty_the_filter(self) -> None:
        self._global.reset()
        self._is_empty = True
        self.traffic.add("starts")

    def tick(self) -> None:
        listeners = self.get_subscriptions_info_by_topic(self._fixes.topic_name)
        before = self._listeners
        self._listeners = sum(one.node_name == self._global.name for one in listeners)
        if self._listeners > before or self._global.is_stuck:  # it is new, or has been restarted
            self._empty_the_filter()
            self._feed.restart()
        if self._local.is_stuck:
            self._local.reset()

    def diagnose(self, report: Report) -> None:
        traffic, age_s = self.traffic, self._feed.fix_age_s
        report.summary = "fusing"
        report.values |= {
            "fix_age_s": age_s,
            "fix_rate_hz": traffic.rate("fusion/pose"),
            "fused_rate_hz": traffic.rate(self._global.output),
            "filter_starts": traffic.totals["starts"],
        }
        if not self._global.is_present:
            report.error(f"{self._global.name} is not running")
        has_odometry = traffic.silence_s("odom") <= _SILENT_S
        if has_odometry and self._local.is_present and traffic.is_silent(self._local.output):
            report.warn(f"{self._local.name} gives nothing on {self._local.output}")
        if not has_odometry:
            report.error("no odometry on odom")
        elif math.isnan(age_s):
            report.warn("no fix to start from, so no fused pose")
        elif self._feed.is_lost:
            report.error("the localizer is lost, so the fused pose may be anywhere")
        elif self._global.is_present and traffic.silence_s(self._global.output) > _SILENT_S:
            report.warn("no fused pose; the odometry's stamps may be ahead of the filters' clock")
        elif age_s > _STALE_FIX_S:
            report.warn(f"dead reckoning: no fix for {age_s:.0f} s")
        for mismatch in self._frames.mismatches(*self._odometry_frames):
            report.error(mismatch)


def main() -> int:
    return run(FeederNode, "feeder")
