"""Each form of one climbing, banked turn, against its closed form."""

import math
import sys

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from qmag_nav.localization.inputs import OdometrySample
from qmag_nav.pipeline.messages import odometry_sample
from qmag_nav.pipeline.odometry_forms import OdometryReader, OdometrySettings
from qmag_nav.recordings.bags import writer

RADIUS_M, RATE, CLIMB_MPS = 200.0, 0.1, 1.5
TIMES_S = np.arange(0, 40, 0.05)
SWAP, FLIP = np.array([[0, 1, 0], [1, 0, 0], [0, 0, -1]]), np.diag([1, -1, -1])


def place(time_s):
    yaw = RATE * time_s
    return np.array([RADIUS_M * math.sin(yaw), RADIUS_M * (1 - math.cos(yaw)), CLIMB_MPS * time_s])


def message(time_s, *, has_place=True, has_turn=True, ned=False, world=False, frame="odom"):
    tilt = [-0.1, -0.3] if has_turn else [0, 0]
    turn = Rotation.from_euler("ZYX", [RATE * time_s, *tilt]).as_matrix()
    position, velocity = place(time_s), (place(time_s + 1e-4) - place(time_s - 1e-4)) / 2e-4
    angular = turn.T @ [0, 0, RATE]
    if ned:
        position, velocity, angular = SWAP @ position, SWAP @ velocity, FLIP @ angular
        turn = SWAP @ turn @ FLIP
    one = writer.odometry(OdometrySample(1000 + time_s, 0, 0, 0, 0))
    one.header.frame_id = frame
    one.twist.twist.linear = writer.vector(velocity if world else turn.T @ velocity)
    one.twist.twist.angular = writer.vector(angular)
    if has_place:
        one.pose.pose.position = writer.vector(position)
    if has_turn:
        parts = Rotation.from_matrix(turn).as_quat()
        one.pose.pose.orientation = writer.make("geometry_msgs/msg/Quaternion", *parts)
    return one


def assert_is_the_turn(state, time_s):
    sample = state.sample
    assert [sample.x_m, sample.y_m, sample.z_m] == pytest.approx(place(time_s), abs=0.01)
    assert math.remainder(sample.yaw_rad - RATE * time_s, math.tau) == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize(
    ("form", "settings"),
    [
        ({}, {}),
        ({"frame": "map"}, {}),
        ({"ned": True, "frame": "odom_ned"}, {}),
        ({"ned": True}, {"axes": "ned"}),
        ({"has_place": False}, {}),
        ({"has_place": False, "has_turn": False}, {}),
        ({"has_place": False, "ned": True}, {"axes": "ned"}),
        ({"has_place": False, "world": True}, {"twist_frame": "world"}),
        ({"has_place": False, "world": True, "ned": True}, {"twist_frame": "world", "axes": "ned"}),
        ({}, {"use": "twist"}),
    ],
)
def test_every_form_gives_the_same_path(form, settings):
    reader = OdometryReader(OdometrySettings(**settings))
    for time_s in TIMES_S:
        state = reader.read(message(time_s, **form))
    assert_is_the_turn(state, TIMES_S[-1])
    assert reader.is_summed == ("has_place" in form or "use" in settings)
    if form.get("has_turn", True):
        assert state.turn.tilt_rad == pytest.approx((-0.3, -0.1))
        assert state.linear_mps == pytest.approx(
            OdometryReader().read(message(TIMES_S[-1])).linear_mps
        )


def test_a_pose_is_taken_as_it_comes_whatever_the_twist_says():
    reader = OdometryReader()
    for time_s in [*TIMES_S[:5], 0.0]:
        one = message(time_s)
        one.twist.twist.linear.x = 1e3
        sample, plain = reader.sample(one), odometry_sample(one)
        assert (sample.x_m, sample.y_m, sample.z_m) == (plain.x_m, plain.y_m, plain.z_m)


def test_stray_late_and_broken_messages_leave_the_sum_unharmed():
    reader, form = OdometryReader(), {"has_place": False, "has_turn": False}
    for number, time_s in enumerate(TIMES_S):
        state = reader.read(message(time_s, **form))
        if number % 100 == 50:
            broken = message(time_s + 0.01, **form)
            broken.twist.twist.angular.z = math.nan
            assert math.isnan(reader.sample(broken).x_m)
            for stray_s in (time_s + 1e6, time_s, time_s - 1.01):
                reader.read(message(stray_s, **form))
    assert_is_the_turn(state, TIMES_S[-1])


@pytest.mark.parametrize(
    ("variances", "sigma"),
    [((0.04, 0.09), 0.3), ((0.04, sys.float_info.max), 0.2), ((0, 0), math.nan)],
)
def test_the_stated_velocity_error_leaves_out_unused_axes(variances, sigma):
    one = message(1.0)
    one.twist.covariance[[0, 7]] = variances
    assert OdometryReader().sample(one).velocity_sigma_mps == pytest.approx(sigma, nan_ok=True)
