"""Lets a paused bag play once the nodes named on the command line can hear it, then ends."""

import sys
from collections import Counter

import rclpy
from builtin_interfaces.msg import Time
from diagnostic_msgs.msg import DiagnosticArray
from rclpy.node import Node
from rclpy.qos import qos_profile_sensor_data
from rclpy.signals import SignalHandlerOptions
from rclpy.utilities import remove_ros_args
from rosbag2_interfaces.srv import Resume
from rosgraph_msgs.msg import Clock

# A report stamped with the player's clock shows that its node is up and has found the player.
# By the next, a second later, the player has matched the node's other subscriptions too.
_REPORTS = 2
_ANSWER_S = 5.0


class ReplayStarter(Node):
    def __init__(self, awaited: list[str]) -> None:
        super().__init__("replay_starter")
        self._awaited = awaited
        self._reports: Counter[str] = Counter()
        self._bag_start: Time | None = None
        self._resume = self.create_client(Resume, "/rosbag2_player/resume")
        self.create_subscription(Clock, "/clock", self._on_clock, qos_profile_sensor_data)
        self.create_subscription(DiagnosticArray, "/diagnostics", self._on_diagnostics, 100)

    def start_bag(self) -> None:
        while missing := self._missing():
            text = f"Waiting for {', '.join(missing)}."
            self.get_logger().info(text, throttle_duration_sec=15.0)
            rclpy.spin_once(self, timeout_sec=0.2)
        while True:  # a first answer can be lost while the player is still finding this node
            answer = self._resume.call_async(Resume.Request())
            rclpy.spin_until_future_complete(self, answer, timeout_sec=_ANSWER_S)
            if answer.done() or not self._resume.service_is_ready():
                return

    def _missing(self) -> list[str]:
        if self._bag_start is None or not self._resume.service_is_ready():
            return ["the player"]
        return [name for name in self._awaited if self._reports[name] < _REPORTS]

    def _on_clock(self, message: Clock) -> None:
        self._bag_start = message.clock

    def _on_diagnostics(self, message: DiagnosticArray) -> None:
        if self._bag_start is not None and message.header.stamp.sec >= self._bag_start.sec:
            self._reports.update(status.name for status in message.status)


def main() -> int:
    rclpy.init(signal_handler_options=SignalHandlerOptions.NO)
    node = ReplayStarter(remove_ros_args(sys.argv)[1:])
    node.start_bag()
    node.destroy_node()
    rclpy.shutdown()
    return 0
