"""Poses against geodesy, and against what robot_localization accepts."""

import math

import numpy as np
import pytest
from builtin_interfaces.msg import Time
from hypothesis import given
from hypothesis import strategies as st
from pyproj import Geod

from qmag_nav.errors import InputError
from qmag_nav.fieldmap.synthetic import synthetic_map
from qmag_nav.localization.estimate import Estimate, Status
from qmag_nav.pipeline.messages import yaw_rad
from qmag_nav.ros.messages.poses import PoseMessages
from qmag_nav.ros.nodes.display import map_picture
from qmag_nav.ros.settings.nodes import FrameSettings

STAMP = Time(sec=1_750_000_000)
MAP = synthetic_map(np.random.default_rng(0), shape=(40, 60), centre=(60.0, 10.0))


def locked(**more):
    return Estimate(1.75e9, Status.LOCKED, 60.0, 10.0, np.diag([400.0, 1.0]), **more)


def test_far_from_the_datum_the_ellipse_and_heading_turn_with_north():
    poses = PoseMessages(MAP, (60.0, 4.0), FrameSettings())
    pose = poses.pose(locked(yaw_rad=0.0, yaw_variance_rad2=0.01), STAMP).pose
    longitude, latitude, _ = Geod(ellps="WGS84").fwd(10.0, 60.0, 90.0, 10.0)
    ahead, here = poses.point(latitude, longitude), pose.pose.position
    east_rad = math.atan2(ahead.y - here.y, ahead.x - here.x)
    assert math.degrees(east_rad) == pytest.approx(6 * math.sin(math.radians(60)), abs=0.05)
    assert yaw_rad(pose.pose.orientation) == pytest.approx(east_rad, abs=1e-4)
    long_axis = np.linalg.eigh(pose.covariance.reshape(6, 6)[:2, :2])[1][:, 1]
    assert long_axis[1] / long_axis[0] == pytest.approx(math.tan(east_rad), abs=1e-3)


def test_what_is_unknown_is_finite_and_never_certain():
    message = PoseMessages(MAP, (), FrameSettings()).pose(locked(), STAMP)
    covariance, turn = message.pose.covariance.reshape(6, 6), message.pose.pose.orientation
    assert message.header.frame_id == "map" and message.header.stamp == STAMP
    assert (covariance == covariance.T).all() and np.linalg.eigvalsh(covariance).min() > 0
    assert (np.diag(covariance)[2:] == 1e6).all()
    assert math.isfinite(message.pose.pose.position.z) and turn.w == 1


def test_a_pose_read_back_as_a_guess_is_the_same_place_and_heading():
    poses = PoseMessages(MAP, (59.0, 7.0, 300.0), FrameSettings())
    message = poses.pose(locked(yaw_rad=1.0, yaw_variance_rad2=0.01), STAMP)
    guess = poses.guess(message, 1000.0)
    assert (guess.latitude, guess.longitude) == pytest.approx((60.0, 10.0), abs=1e-6)
    assert guess.yaw_rad == pytest.approx(1.0, abs=2e-3)
    message.header.frame_id = "odom"
    with pytest.raises(InputError, match="give it in 'map'"):
        poses.guess(message, 1000.0)


def test_the_picture_of_the_map_lies_where_the_map_does():
    poses = PoseMessages(MAP, (60.01, 10.02), FrameSettings())
    picture = map_picture(poses)
    info = picture.info
    shades = np.reshape(picture.data, (info.height, info.width))
    rows, cols = np.nonzero(shades >= 0)
    x = info.origin.position.x + (cols + 0.5) * info.resolution
    y = info.origin.position.y + (rows + 0.5) * info.resolution
    assert len(rows) > 0.9 * MAP.anomaly_nt.size
    anomaly_nt = MAP.anomaly_at(*poses.plane.to_geodetic(x, y))
    assert np.corrcoef(anomaly_nt, shades[rows, cols])[0, 1] > 0.99


@given(st.floats(-89, 89), st.floats(-180, 180), st.floats(-0.9, 0.9), st.floats(-3, 3))
def test_a_pose_agrees_with_the_map_frames_matrices(latitude, longitude, north, east):
    poses, where = (
        PoseMessages(MAP, (latitude, longitude, 300.0), FrameSettings()),
        (latitude + north, longitude + east),
    )
    covariance = np.array([[400.0, -90.0], [-90.0, 50.0]])
    pose = poses.pose(Estimate(1.75e9, Status.LOCKED, *where, covariance), STAMP).pose
    turn, point = poses.plane.from_true(*where), pose.pose.position
    assert (point.x, point.y) == pytest.approx(poses.plane.to_map(*where), abs=1e-6)
    assert pose.covariance.reshape(6, 6)[:2, :2] == pytest.approx(turn @ covariance @ turn.T)
