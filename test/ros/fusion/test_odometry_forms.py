"""Odometry as robots really send it, through the feeder and the real odom-frame EKF."""

import math
import sys
import time

import numpy as np
import pytest
from ament_index_python import get_packages_with_prefixes
from diagnostic_msgs.msg import DiagnosticStatus
from geometry_msgs.msg import Point, PoseWithCovarianceStamped, Quaternion
from nav_msgs.msg import Odometry
from replayed_bags import Track

from qmag_nav.ros.messages.poses import yaw_quaternion
from qmag_nav.ros.messages.ramsey import to_stamp

SPEED_MPS, RATE, START_S = 2.0, 0.2, int(time.time()) - 10_000


def place_m(time_s):
    return -1j * SPEED_MPS / RATE * (np.exp(1j * RATE * time_s) - 1)


def plain(time_s):
    message = Odometry(child_frame_id="base_link")
    message.header.stamp, message.header.frame_id = to_stamp(START_S + time_s), "odom"
    message.pose.pose.position = Point(x=place_m(time_s).real, y=place_m(time_s).imag)
    message.pose.pose.orientation = yaw_quaternion(RATE * time_s)
    message.twist.twist.linear.x, message.twist.twist.angular.z = SPEED_MPS, RATE
    return message


def kobuki(message):
    for part in (message.pose, message.twist):
        part.covariance[::7] = [0.1, 0.1, *[sys.float_info.max] * 3, 0.05]


def mavros(message):
    message.header.frame_id = "map"


def twist_only(message):
    message.pose.pose.position, message.pose.pose.orientation = Point(), Quaternion()
    message.pose.covariance[0] = -1


def north_east_down(message):
    pose = message.pose.pose
    pose.position = Point(x=pose.position.y, y=pose.position.x)
    pose.orientation = yaw_quaternion(
        math.pi / 2 - 2 * math.atan2(pose.orientation.z, pose.orientation.w)
    )
    message.twist.twist.angular.z = -RATE
    message.header.frame_id, message.child_frame_id = "odom_ned", "base_link_frd"


FORMS = [kobuki, mavros, twist_only, north_east_down]


def drive(ros, form, outputs, namespace):
    odometry = ros.publisher(Odometry, f"/{namespace}/odom")
    poses = ros.publisher(PoseWithCovarianceStamped, f"/{namespace}/pose")
    steps = iter(range(100_000))

    def advance():
        time_s = next(steps) / 20
        message = plain(time_s)
        fix = PoseWithCovarianceStamped()
        fix.header.stamp, fix.header.frame_id = message.header.stamp, "map"
        fix.pose.pose = plain(time_s).pose.pose
        fix.pose.covariance[::7] = [1, 1, 1e6, 1e6, 1e6, 1e-4]
        form(message)
        odometry.publish(message)
        poses.publish(fix)

    ros.wait_until(lambda: advance() or all(len(one) > 60 for one in outputs), "the outputs")
    return advance


def assert_on_the_circle(messages, frame):
    assert {(one.header.frame_id, one.child_frame_id) for one in messages} == {(frame, "base_link")}
    track = Track(messages)
    elapsed_s = track.time_s - START_S
    assert abs(track.place_m - place_m(elapsed_s)).max() < 0.3 and abs(track.z_m).max() < 0.01
    assert abs(np.angle(np.exp(1j * (track.yaw_rad - RATE * elapsed_s)))).max() < 0.03
    assert np.isfinite(track.covariance**2).all()


def test_the_feeder_gives_the_local_filter_one_plain_form(ros):
    outputs = [ros.collect(Odometry, f"/{form.__name__}/fusion/odometry") for form in FORMS]
    for form in FORMS:
        ros.start_one("feeder", namespace=form.__name__)
    for form, output in zip(FORMS, outputs, strict=True):
        ros.wait_for_report(f"/{form.__name__}/feeder")
        drive(ros, form, [output], form.__name__)
        assert_on_the_circle(list(output), "odom")


@pytest.mark.skipif(
    "robot_localization" not in get_packages_with_prefixes(),
    reason="robot_localization is absent; install ros-jazzy-robot-localization",
)
@pytest.mark.parametrize("form", FORMS)
def test_both_filters_follow_and_all_diagnostics_read_ok(ros, ros2_launch, form):
    local, fused = (ros.collect(Odometry, f"odometry/{name}") for name in ("local", "global"))
    ros.launch("fusion.launch.py", localize=False)
    ros.wait_for_report("feeder")
    advance = drive(ros, form, [local, fused], "qmag")
    reports = ros.diagnostics["/qmag/feeder"]
    ros.wait_until(lambda: advance() or reports[-1].level == DiagnosticStatus.OK, "health")
    assert_on_the_circle(list(local), "odom")
    assert_on_the_circle(list(fused), "map")
    assert list(ros.diagnostics) == ["/qmag/feeder"]
