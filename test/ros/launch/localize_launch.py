"""For launch_testing: localize.launch.py publishes poses on the truth, and ends with code 0."""

import math
import time
import unittest

import launch_testing
import rclpy
from geometry_msgs.msg import PoseStamped, PoseWithCovarianceStamped
from launch.actions import IncludeLaunchDescription
from launch.launch_description_sources import PythonLaunchDescriptionSource

from launch import LaunchDescription
from qmag_nav.pipeline.messages import stamp_s
from qmag_nav.resources import shipped_file


def generate_test_description():
    source = PythonLaunchDescriptionSource(str(shipped_file("launch/localize.launch.py")))
    return LaunchDescription(
        [IncludeLaunchDescription(source), launch_testing.actions.ReadyToTest()]
    )


class TestRunning(unittest.TestCase):
    def test_poses_follow_the_truth(self):
        rclpy.init()
        self.addCleanup(rclpy.shutdown)
        node, poses, truths = rclpy.create_node("watcher"), [], []
        node.create_subscription(PoseWithCovarianceStamped, "/qmag/pose", poses.append, 100)
        node.create_subscription(PoseStamped, "/qmag/ground_truth", truths.append, 100)
        deadline_s = time.monotonic() + 200
        while len(poses) < 10 and time.monotonic() < deadline_s:
            rclpy.spin_once(node, timeout_sec=0.2)
        self.assertEqual(len(poses), 10)
        for pose in poses:
            time_s = stamp_s(pose.header.stamp)
            truth = min(truths, key=lambda one: abs(stamp_s(one.header.stamp) - time_s))
            found, true = pose.pose.pose.position, truth.pose.position
            self.assertLess(math.hypot(found.x - true.x, found.y - true.y), 150)


@launch_testing.post_shutdown_test()
class TestEnd(unittest.TestCase):
    def test_every_node_ends_with_code_0(self, proc_info):
        self.assertEqual(len(proc_info.process_names()), 4)
        launch_testing.asserts.assertExitCodes(proc_info)
