"""A robot's view, on the real `ros2 launch` and tf2: the pose through TF, and a restart.

It needs a full ROS 2 Jazzy with robot_localization, and runs in wall time.
"""

import os
import re
import signal
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import tf2_ros
from geometry_msgs.msg import PoseWithCovarianceStamped
from nav_msgs.msg import Odometry
from rclpy.time import Time
from sensor_msgs.msg import MagneticField, NavSatFix

sys.path.append(str(Path(__file__).resolve().parents[1] / "test"))
from replayed_bags import rms  # noqa: E402
from ros_harness import Ros  # noqa: E402
from ros_journey import Journey  # noqa: E402

SPEED_MPS, STEP_S, GNSS_S, FLIGHT_S = 150, 0.5, 10, 50


class Robot:
    """Odometry and a magnetometer at 2 Hz, and GNSS for the first ten seconds."""

    def __init__(self, ros, file, **arguments):
        topics = {"odom_topic": "/odom", "mag_topic": "/mag", "gnss_topic": "/gps/fix"}
        self.launch = ros.launch(file, driver="none", **topics, **arguments)
        self.poses = ros.collect(PoseWithCovarianceStamped, "pose")
        self.tree = tf2_ros.Buffer()
        self._listener = tf2_ros.TransformListener(self.tree, ros.node)
        self._odometry, self._mag = (
            ros.publisher(Odometry, "/odom"),
            ros.publisher(MagneticField, "/mag"),
        )
        self._gnss = ros.publisher(NavSatFix, "/gps/fix")
        ros.wait_for_report("localizer")
        self.journey = Journey(float(int(time.time()) + 2), speed_mps=SPEED_MPS)
        self.time_s = -STEP_S

    def step(self):
        self.time_s += STEP_S
        time.sleep(max(self.journey.start_s + self.time_s - time.time(), 0))
        if self.time_s < GNSS_S:
            self._gnss.publish(self.journey.gnss(self.time_s))
        self._odometry.publish(self.journey.odometry(self.time_s))
        self._mag.publish(self.journey.mag(self.time_s))

    def miss_through_tf_m(self):
        """Of the newest transform, against the truth at its stamp."""
        found = self.tree.lookup_transform("map", "base_link", Time())
        x, y = self.journey.plane.to_map(*self.journey.place(self.journey.time_of(found)))
        return np.hypot(found.transform.translation.x - x, found.transform.translation.y - y)


def through_tf(ros, file, **arguments):
    robot, misses_m = Robot(ros, file, **arguments), []
    while robot.time_s < FLIGHT_S:
        robot.step()
        time.sleep(STEP_S / 2)
        if robot.time_s >= GNSS_S:
            misses_m.append(robot.miss_through_tf_m())
    journey = robot.journey
    own_m = [journey.error_m(pose) for pose in robot.poses if journey.time_of(pose) >= GNSS_S]
    print(
        f"{file}: first pose at {journey.time_of(robot.poses[0]):.1f} s; after GNSS, "
        f"{len(own_m)} poses of {len(misses_m)}, rms {rms(own_m):.1f} m on the topic and "
        f"{rms(misses_m):.1f} m through TF"
    )
    return robot


def restart(robot):
    os.kill(int(re.search(r"localizer.*with pid \[(\d+)", robot.launch.output)[1]), signal.SIGKILL)
    killed_s, before = time.monotonic(), len(robot.poses)
    while len(robot.poses) == before and time.monotonic() - killed_s < 120:
        robot.step()
        time.sleep(0.1)
    print(
        f"Killed: a pose again after {time.monotonic() - killed_s:.1f} s (target: 5 s), "
        f"{robot.journey.error_m(robot.poses[-1]):.0f} m off"
    )


def main():
    with tempfile.TemporaryDirectory() as folder, Ros(folder) as ros:
        restart(through_tf(ros, "localize.launch.py", publish_tf=True, publish_odom_tf=True))
    with tempfile.TemporaryDirectory() as folder, Ros(folder) as ros:
        through_tf(ros, "fusion.launch.py")
    print(f"Load average: {os.getloadavg()[0]:.1f} on {os.cpu_count()} cores")


if __name__ == "__main__":
    main()
