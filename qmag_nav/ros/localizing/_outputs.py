"""What the localizer publishes: for each reading, and the best pose at the odometry's pace."""

import cmath
import math
import time
from collections import OrderedDict, deque
from dataclasses import replace
from typing import Any

from builtin_interfaces.msg import Time
from geometry_msgs.msg import Pose, PoseWithCovarianceStamped, TransformStamped
from nav_msgs.msg import Odometry
from rclpy.node import Node
from sensor_msgs.msg import NavSatFix
from std_msgs.msg import Bool

from qmag_nav.errors import InputError
from qmag_nav.fieldmap.field_map import FieldMap
from qmag_nav.geo.rotations import Quaternion, Vector, from_euler
from qmag_nav.localization.estimate import Estimate, Status
from qmag_nav.localization.inputs import OdometrySample
from qmag_nav.localization.tracker import Tracker
from qmag_nav.msg import Integrity, MatchStatus
from qmag_nav.pipeline.formation.leader import Formation
from qmag_nav.pipeline.formation.settings import SHARED, frame_of, name_of
from qmag_nav.pipeline.messages import yaw_rad
from qmag_nav.pipeline.odometry_forms import OdometryState
from qmag_nav.ros.messages.poses import PoseMessages
from qmag_nav.ros.messages.ramsey import to_stamp
from qmag_nav.ros.nodes.base import LATCHED, QmagNode
from qmag_nav.ros.nodes.display import Display
from qmag_nav.ros.settings.nodes import FrameSettings, TransformSettings

DEPTH = 5000
CORRECTION_EVERY_S = 0.04  # it changes slowly, and all listeners of /tf pay for each message
_OUTAGE_S = 1.0
_IDLE_EVERY_S = 0.2  # with no listener, for the alarm and the feeder


class Stamps:
    """Gives a time back the very stamp that it came with, which a float does not hold."""

    def __init__(self) -> None:
        self._known: OrderedDict[float, Any] = OrderedDict()

    def keep(self, time_s: float, stamp: Any) -> None:
        self._known[time_s] = stamp
        if len(self._known) > DEPTH:
            self._known.popitem(last=False)

    def of(self, time_s: float) -> Time:
        known = self._known.get(time_s)
        return Time(sec=known.sec, nanosec=known.nanosec) if known else to_stamp(time_s)


class VehicleOutputs:
    """One vehicle's topics, whose names begin with `prefix`."""

    def __init__(
        self, node: Node, poses: PoseMessages, alert_limit_m: float, prefix: str = ""
    ) -> None:
        self.poses, self._alert_limit_m = poses, alert_limit_m
        self.status = Status.SEARCHING
        self._message, self._status_message = PoseWithCovarianceStamped(), MatchStatus()
        self._pose = node.create_publisher(PoseWithCovarianceStamped, f"{prefix}pose", DEPTH)
        self._fix = node.create_publisher(NavSatFix, f"{prefix}fix", DEPTH)
        self._status = node.create_publisher(MatchStatus, f"{prefix}match_status", DEPTH)
        self._integrity = node.create_publisher(Integrity, f"{prefix}integrity", DEPTH)

    def publish(self, estimate: Estimate, stamp: Time) -> PoseWithCovarianceStamped | None:
        """Returns the pose, if there is a lock."""
        self.status, pose = estimate.status, None
        if estimate.status is Status.LOCKED:
            pose = self.poses.pose(estimate, stamp, self._message)
            self._pose.publish(pose)
            if self._fix.get_subscription_count() and not self.poses.field_map.grid.is_local:
                self._fix.publish(self.poses.fix(estimate, stamp))
        if self._status.get_subscription_count():
            self._status.publish(self.poses.status(estimate, stamp, self._status_message))
        if self._integrity.get_subscription_count():
            self._integrity.publish(self.poses.integrity(estimate, stamp, self._alert_limit_m))
        return pose


class ReadingOutputs:
    """The worker calls all its methods. `latest` is the last estimate published."""

    def __init__(
        self, node: QmagNode, poses: PoseMessages, alert_limit_m: float, formation: Formation
    ) -> None:
        self._node, self._formation, self._alert_limit_m = node, formation, alert_limit_m
        self.poses, self.stamps, self.display = poses, Stamps(), Display(node, poses)
        self._own = VehicleOutputs(node, poses, alert_limit_m)
        self.followers = {
            name_of(one): VehicleOutputs(
                node, poses.of(frame_of(one)), alert_limit_m, f"{one}/{SHARED}"
            )
            for one in formation.settings.followers
        }
        self.is_withheld = False  # readings on another clock are matched at the wrong places
        self.clear()

    def clear(self) -> None:
        self.latest = Estimate(math.nan, Status.SEARCHING)
        self.display.clear()

    def change_map(self, field_map: FieldMap) -> None:
        for vehicle in (self._own, *self.followers.values()):
            vehicle.poses.use(field_map)
        self.clear()
        self.display.draw_map()

    def publish(self, estimate: Estimate) -> None:
        traffic = self._node.traffic
        if estimate.status is Status.LOCKED and self.is_withheld:
            estimate = replace(estimate, status=Status.AMBIGUOUS, protection_m=math.nan)
        if pose := self._own.publish(estimate, self.stamps.of(estimate.time_s)):
            traffic.add("pose")
        for name, theirs in self._formation.answers(estimate, self._alert_limit_m):
            self.followers[name].publish(theirs, self.stamps.of(theirs.time_s))
        if estimate.status is not self.latest.status:
            self._node.get_logger().info(f"Status: {estimate.status}.")
        traffic.add("answers")
        self.latest = estimate
        self.display.show(estimate, pose)


def tf_message_class() -> Any:
    """None where tf2_msgs is absent, as it is from the wheels that the demo runs on."""
    try:
        from tf2_msgs.msg import TFMessage
    except ImportError:
        return None
    return TFMessage


def correction(pose: Pose, has_yaw: bool, odometry: OdometrySample) -> tuple[Vector, Quaternion]:
    """The odom frame in the map frame. It stays level, and is not turned without both headings."""
    turn_rad = yaw_rad(pose.orientation) - odometry.yaw_rad
    turn_rad = turn_rad if has_yaw and math.isfinite(turn_rad) else 0.0
    place = pose.position
    turned_m = cmath.rect(1, turn_rad) * complex(odometry.x_m, odometry.y_m)
    shift_m = complex(place.x, place.y) - turned_m
    return (shift_m.real, shift_m.imag, place.z - odometry.z_m), from_euler(0.0, 0.0, turn_rad)


class Transforms:
    """The worker sets `correction`. Both threads may send it, so a search does not interrupt it."""

    def __init__(self, node: Node, settings: TransformSettings, frames: FrameSettings) -> None:
        self.settings, self._frames = settings, frames
        self.correction: tuple[Vector, Quaternion] | None = None
        self._sent_s = -math.inf
        if not (settings.publish_tf or settings.publish_odom_tf):
            return
        frames.check_tree()
        self._kind = tf_message_class()
        if self._kind is None:
            raise InputError("To publish transforms, install ros-jazzy-tf2-msgs.")
        self._publisher = node.create_publisher(self._kind, "/tf", 100)

    def clear(self) -> None:
        self.correction, self._sent_s = None, -math.inf

    def send_correction(self, time_s: float) -> None:
        known = self.correction
        if known and time_s - self._sent_s >= CORRECTION_EVERY_S:
            self._sent_s = time_s
            stamp = to_stamp(time_s + self.settings.transform_tolerance)
            self._send(stamp, self._frames.map_frame, self._frames.odom_frame, *known)

    def send_odometry(self, state: OdometryState, stamps: Stamps) -> None:
        place_m = state.sample.x_m, state.sample.y_m, state.sample.z_m
        if self.settings.publish_odom_tf and math.isfinite(sum(place_m)):
            stamp = stamps.of(state.sample.time_s)
            self._send(stamp, self._frames.odom_frame, self._frames.base_frame, place_m, state.turn)

    def _send(self, stamp: Any, parent: str, child: str, shift_m: Vector, turn: Quaternion) -> None:
        link = TransformStamped(child_frame_id=child)
        link.header.stamp = Time(sec=stamp.sec, nanosec=stamp.nanosec)
        link.header.frame_id = parent
        shift, rotation = link.transform.translation, link.transform.rotation
        shift.x, shift.y, shift.z = shift_m
        rotation.w, rotation.x, rotation.y, rotation.z = turn
        self._publisher.publish(self._kind(transforms=[link]))


class BestPose:
    """The worker calls all of it. `gnss` is the tracker's verdict on the satellite fixes."""

    def __init__(
        self, node: Node, poses: PoseMessages, transforms: Transforms, stamps: Stamps
    ) -> None:
        self._node, self._poses, self._transforms, self._stamps = node, poses, transforms, stamps
        self._message = PoseWithCovarianceStamped()
        self._best = node.create_publisher(PoseWithCovarianceStamped, "best_pose", DEPTH)
        self._moving = node.create_publisher(Odometry, "best_odometry", DEPTH)
        self._last_known = node.create_publisher(PoseWithCovarianceStamped, "fusion/last_known", 1)
        self._alarm = node.create_publisher(Bool, "gnss_alarm", LATCHED)
        self._alarm.publish(Bool(data=False))
        self.gnss, self.is_alarmed = "", False
        self.clear()

    @property
    def has_listeners(self) -> bool:
        return bool(self._best.get_subscription_count() or self._moving.get_subscription_count())

    def clear(self) -> None:
        self._sent_s = self._asked_s = -math.inf
        self._transforms.clear()
        self._judge("", False)
        self.forget_lock()

    def forget_lock(self) -> None:
        self._has_locked = False

    def publish(self, tracker: Tracker, of_reading: Estimate, past: deque[OdometrySample]) -> None:
        """`of_reading` is the estimate of the newest reading, and `past` the recent odometry."""
        now_s, has_listeners = time.monotonic(), self.has_listeners
        wants_tf = self._transforms.settings.publish_tf
        every_s = 0.0 if has_listeners else CORRECTION_EVERY_S if wants_tf else _IDLE_EVERY_S
        newest_s = past[-1].time_s if past else -math.inf
        if abs(newest_s - self._sent_s) <= every_s and now_s - self._asked_s < _IDLE_EVERY_S:
            return
        self._asked_s, estimate = now_s, tracker.latest()
        newest = estimate or of_reading
        self._judge(newest.gnss, newest.gnss_alarm)
        if estimate is None:
            self._transforms.correction = None
            return
        if estimate.status in (Status.LOCKED, Status.LOST):
            self._has_locked = estimate.status is Status.LOCKED
        time_s = estimate.time_s
        if time_s <= self._sent_s:
            return
        self._sent_s = time_s
        message = self._poses.pose(estimate, self._stamps.of(time_s), self._message)
        if has_listeners:
            self._best.publish(message)
            if self._moving.get_subscription_count():
                self._moving.publish(self._poses.odometry(estimate, message))
        if self._has_locked and not time_s - of_reading.time_s < _OUTAGE_S:
            self._last_known.publish(message)
        odometry = next((one for one in reversed(past) if one.time_s == time_s), None)
        if wants_tf and odometry:
            has_yaw = math.isfinite(estimate.yaw_rad)
            self._transforms.correction = correction(message.pose.pose, has_yaw, odometry)
            self._transforms.send_correction(time_s)

    def _judge(self, gnss: str, is_alarmed: bool) -> None:
        if is_alarmed != self.is_alarmed:
            self._alarm.publish(Bool(data=is_alarmed))
        if self.gnss == "used" and not gnss:
            self._node.get_logger().info("The satellite fixes have stopped; going on without them.")
        self.gnss, self.is_alarmed = gnss, is_alarmed
