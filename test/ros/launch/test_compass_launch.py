"""A cheap compass, upside down on a tilting robot, under the real `ros2 launch`."""

import numpy as np
import pytest
from compasses import CHEAP, ROUTE, START_S, Drive, circles, surveyed_hall, write_drive_bag
from geometry_msgs.msg import PoseWithCovarianceStamped
from nav_msgs.msg import Odometry
from sensor_msgs.msg import MagneticField

from qmag_nav.fieldmap.writing import write_geotiff
from qmag_nav.msg import MatchStatus
from qmag_nav.pipeline.messages import stamp_s, yaw_rad
from qmag_nav.recordings.bags import reader as bags
from qmag_nav.ros.nodes.base import LATCHED


def recorded(path):
    """Each message's topic and bytes."""
    with bags.open_bag(path) as bag:
        return [
            (one.topic, bytes(bags.typestore().serialize_cdr(one.content, bag.types[one.topic])))
            for one in bag.messages(list(bag.types))
        ]


def test_the_node_asks_for_the_mount_and_then_locks_on_the_vector(ros, ros2_launch, cli, tmp_path):
    tf2 = pytest.importorskip("tf2_msgs.msg", reason="tf2_msgs is absent; source a full Jazzy")
    write_geotiff(surveyed_hall().field_map, tmp_path / "hall.tif")
    spin = write_drive_bag(tmp_path / "spin", Drive(circles(0), **CHEAP))
    assert cli("calibrate", spin, "--out", tmp_path / "compass.json").code == 0
    messages = recorded(write_drive_bag(tmp_path / "drive", Drive(ROUTE, tilt_rad=0.12, **CHEAP)))
    mount = dict(messages)["/tf_static"]
    messages = [message for message in messages if message[0] != "/tf_static"]

    poses = ros.collect(PoseWithCovarianceStamped, "pose")
    statuses = ros.collect(MatchStatus, "match_status")
    files = {"map": tmp_path / "hall.tif", "calibration": tmp_path / "compass.json"}
    ros.launch(
        "localize.launch.py", driver="none", mag_topic="/imu/mag", odom_topic="/odom", **files
    )
    kinds = {"/odom": Odometry, "/imu/mag": MagneticField}
    publishers = {topic: ros.publisher(kind, topic) for topic, kind in kinds.items()}
    for topic, data in messages[:4]:
        publishers[topic].publish(data)
    ros.wait_for_report("localizer", "nothing says how 'imu_link' is turned")
    ros.publisher(tf2.TFMessage, "/tf_static", LATCHED).publish(mount)
    ros.wait_until(lambda: "nothing says" not in ros.wait_for_report("localizer").message)
    for number, (topic, data) in enumerate(messages[4:], 4):
        publishers[topic].publish(data)
        ros.wait_until(lambda sent=number // 2: len(statuses) > sent - 50, "the node to keep up")

    def row(pose):
        return round((stamp_s(pose.header.stamp) - START_S) * 10)

    ros.wait_until(lambda: poses and row(poses[-1]) >= len(ROUTE) - 2, "the last pose")
    assert len(poses) > len(ROUTE) / 2
    for one in poses:
        (x_m, y_m, true_rad), pose = ROUTE[row(one)], one.pose.pose
        assert np.hypot(pose.position.x - x_m, pose.position.y - y_m) < 0.4
        assert np.cos(yaw_rad(pose.orientation) - true_rad) > 0.98
