"""What the localizer publishes for each reading."""

import math
from collections import OrderedDict

from builtin_interfaces.msg import Time
from geometry_msgs.msg import PoseWithCovarianceStamped
from sensor_msgs.msg import NavSatFix

from qmag_nav.localization.estimate import Estimate, Status
from qmag_nav.msg import MatchStatus
from qmag_nav.ros.messages.poses import PoseMessages
from qmag_nav.ros.messages.ramsey import to_stamp
from qmag_nav.ros.nodes.base import QmagNode
from qmag_nav.ros.nodes.display import Display

DEPTH = 5000


class Stamps:
    """Gives a time back the very stamp that it came with, which a float does not hold."""

    def __init__(self) -> None:
        self._known: OrderedDict[float, Time] = OrderedDict()

    def keep(self, time_s: float, stamp: Time) -> None:
        self._known[time_s] = stamp
        if len(self._known) > DEPTH:
            self._known.popitem(last=False)

    def of(self, time_s: float) -> Time:
        return self._known.get(time_s) or to_stamp(time_s)


class ReadingOutputs:
    """The worker calls `publish` and `clear`. `latest` is the last estimate published."""

    def __init__(self, node: QmagNode, poses: PoseMessages) -> None:
        self._node, self._poses = node, poses
        self.stamps, self.display = Stamps(), Display(node, poses)
        self._message = PoseWithCovarianceStamped()
        self._pose = node.create_publisher(PoseWithCovarianceStamped, "pose", DEPTH)
        self._fix = node.create_publisher(NavSatFix, "fix", DEPTH)
        self._status = node.create_publisher(MatchStatus, "match_status", DEPTH)
        self.clear()

    def clear(self) -> None:
        self.latest = Estimate(math.nan, Status.SEARCHING)
        self.display.clear()

    def publish(self, estimate: Estimate) -> None:
        stamp, traffic, pose = self.stamps.of(estimate.time_s), self._node.traffic, None
        if estimate.status is Status.LOCKED:
            pose = self._poses.pose(estimate, stamp, self._message)
            self._pose.publish(pose)
            traffic.add("pose")
            if self._fix.get_subscription_count() and not self._poses.field_map.grid.is_local:
                self._fix.publish(self._poses.fix(estimate, stamp))
        if self._status.get_subscription_count():
            self._status.publish(self._poses.status(estimate, stamp))
        if estimate.status is not self.latest.status:
            self._node.get_logger().info(f"Status: {estimate.status}.")
        traffic.add("answers")
        self.latest = estimate
        self.display.show(estimate, pose)
