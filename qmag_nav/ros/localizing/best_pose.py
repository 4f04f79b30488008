"""What the localizer publishes at the odometry's pace: the best pose, its transform, the alarm."""

import math
import time
from collections import deque

from geometry_msgs.msg import PoseWithCovarianceStamped
from rclpy.node import Node
from std_msgs.msg import Bool

from qmag_nav.localization.estimate import Estimate, Status
from qmag_nav.localization.inputs import OdometrySample
from qmag_nav.localization.tracker import Tracker
from qmag_nav.ros.localizing.outputs import DEPTH, Stamps
from qmag_nav.ros.localizing.transforms import CORRECTION_EVERY_S, Transforms, correction
from qmag_nav.ros.messages.poses import PoseMessages
from qmag_nav.ros.nodes.base import LATCHED

_OUTAGE_S = 1.0
_IDLE_EVERY_S = 0.2  # with no listener, for the alarm and the feeder


class BestPose:
    """The worker calls all of it. `gnss` is the tracker's verdict on the satellite fixes."""

    def __init__(self, node: Node, poses: PoseMessages, transforms: Transforms) -> None:
        self._node, self._poses, self._transforms = node, poses, transforms
        self.stamps = Stamps()
        self._message = PoseWithCovarianceStamped()
        self._best = node.create_publisher(PoseWithCovarianceStamped, "best_pose", DEPTH)
        self._last_known = node.create_publisher(PoseWithCovarianceStamped, "fusion/last_known", 1)
        self._alarm = node.create_publisher(Bool, "gnss_alarm", LATCHED)
        self._alarm.publish(Bool(data=False))
        self.gnss = ""
        self.clear()

    @property
    def has_listeners(self) -> bool:
        return bool(self._best.get_subscription_count())

    def clear(self) -> None:
        self._odometry: deque[OdometrySample] = deque(maxlen=16)
        self._sent_s = self._asked_s = -math.inf
        self._transforms.clear()
        self._judge("")
        self.forget_lock()

    def forget_lock(self) -> None:
        self._has_locked = False

    def see_odometry(self, sample: OdometrySample) -> None:
        self._odometry.append(sample)

    def publish(self, tracker: Tracker, of_reading: Estimate) -> None:
        """`of_reading` is the estimate of the newest reading."""
        now_s, has_listeners = time.monotonic(), self.has_listeners
        wants_tf = self._transforms.settings.publish_tf
        every_s = 0.0 if has_listeners else CORRECTION_EVERY_S if wants_tf else _IDLE_EVERY_S
        newest_s = self._odometry[-1].time_s if self._odometry else -math.inf
        if abs(newest_s - self._sent_s) <= every_s and now_s - self._asked_s < _IDLE_EVERY_S:
            return
        self._asked_s, estimate = now_s, tracker.latest()
        self._judge((estimate or of_reading).gnss)
        if estimate is None:
            self._transforms.correction = None
            return
        if estimate.status in (Status.LOCKED, Status.LOST):
            self._has_locked = estimate.status is Status.LOCKED
        time_s = estimate.time_s
        if time_s <= self._sent_s:
            return
        self._sent_s = time_s
        message = self._poses.pose(estimate, self.stamps.of(time_s), self._message)
        if has_listeners:
            self._best.publish(message)
        if self._has_locked and not time_s - of_reading.time_s < _OUTAGE_S:
            self._last_known.publish(message)
        odometry = next((one for one in self._odometry if one.time_s == time_s), None)
        if wants_tf and odometry:
            has_yaw = math.isfinite(estimate.yaw_rad)
            self._transforms.correction = correction(message.pose.pose, has_yaw, odometry)
            self._transforms.send_correction(time_s)

    def _judge(self, gnss: str) -> None:
        if (gnss == "refused") != (self.gnss == "refused"):
            self._alarm.publish(Bool(data=gnss == "refused"))
        if self.gnss == "used" and not gnss:
            self._node.get_logger().info("The satellite fixes have stopped; going on without them.")
        self.gnss = gnss
