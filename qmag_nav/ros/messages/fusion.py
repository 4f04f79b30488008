"""The feed's inputs and steps, from and to the messages that robot_localization reads."""

import math

import numpy as np
from geometry_msgs.msg import Point, PoseWithCovarianceStamped, Quaternion
from nav_msgs.msg import Odometry
from std_msgs.msg import Header

from qmag_nav.arrays import Array
from qmag_nav.geo.rotations import LEVEL, from_euler, quaternion_of, vector_of
from qmag_nav.pipeline.messages import stamp_s, yaw_rad
from qmag_nav.pipeline.odometry_forms import OdometryReader, OdometryState
from qmag_nav.ros.fusion.ekf_inputs import Fix, Motion
from qmag_nav.ros.messages.poses import UNKNOWN_VARIANCE, yaw_quaternion
from qmag_nav.ros.messages.ramsey import to_vector

_PLANAR = np.ix_((0, 1, 5), (0, 1, 5))  # x, y and yaw in a 6×6 covariance
_MOST_VARIANCE = 1e9
_MOTION_POSE_VARIANCES = (1e14, 1e14, 1e14, 1e-4, 1e-4, 1e6)


def fix_of(message: PoseWithCovarianceStamped) -> Fix:
    pose = message.pose.pose
    return Fix(
        stamp_s(message.header.stamp),
        complex(pose.position.x, pose.position.y),
        pose.position.z,
        yaw_rad(pose.orientation),
        np.reshape(message.pose.covariance, (6, 6))[_PLANAR],
    )


def tilt_of(message: Odometry) -> tuple[float, float]:
    """Roll and pitch in rad. An orientation that is not given counts as level."""
    return (quaternion_of(message.pose.pose.orientation) or LEVEL).tilt_rad


def is_fit_for_a_filter(message: Odometry) -> bool:
    """False if a number would turn a filter to NaN, such as DBL_MAX on an unused axis."""
    twist = message.twist.twist
    return (
        all(
            part.covariance[::7].min() >= 0 and abs(part.covariance).max() <= _MOST_VARIANCE
            for part in (message.pose, message.twist)
        )
        and math.isfinite(sum(vector_of(twist.linear) + vector_of(twist.angular)))
        and quaternion_of(message.pose.pose.orientation) is not None
    )


def plain_odometry(given: Odometry, state: OdometryState, reader: OdometryReader) -> Odometry:
    """As `reader` has read it, with variances that a filter can take."""
    message = Odometry(header=given.header, child_frame_id=given.child_frame_id)
    sample, (w, x, y, z) = state.sample, state.turn
    message.pose.pose.position = Point(x=sample.x_m, y=sample.y_m, z=sample.z_m)
    message.pose.pose.orientation = Quaternion(w=w, x=x, y=y, z=z)
    rates = np.array([*state.linear_mps, *state.angular_rad_per_s])
    known = np.where(np.isfinite(rates), rates, 0.0).tolist()
    message.twist.twist.linear = to_vector(known[:3])
    message.twist.twist.angular = to_vector(known[3:])
    message.twist.covariance[::7] = _usable(
        np.where(np.isfinite(rates), given.twist.covariance[::7], -1)
    )
    if not reader.is_summed:  # or else the given variances speak of a pose that was left empty
        order = [1, 0, 2, 4, 3, 5] if reader.is_ned else range(6)
        message.pose.covariance[::7] = _usable(given.pose.covariance[::7][order])
    return message


def _usable(variances: Array) -> Array:
    return np.where((variances >= 0) & (variances <= _MOST_VARIANCE), variances, UNKNOWN_VARIANCE)


def fix_message(fix: Fix, header: Header) -> PoseWithCovarianceStamped:
    message = PoseWithCovarianceStamped(header=header)
    message.pose.pose.position = _point(fix)
    message.pose.pose.orientation = yaw_quaternion(fix.yaw_rad)
    covariance = np.diag(np.full(6, UNKNOWN_VARIANCE))
    covariance[_PLANAR] = fix.covariance
    message.pose.covariance = covariance.ravel()
    return message


def motion_message(motion: Motion, header: Header, base_frame: str) -> Odometry:
    """Its place and heading carry no weight: they keep an empty filter from saying (0, 0)."""
    message = Odometry(header=header, child_frame_id=base_frame)
    w, x, y, z = from_euler(*motion.tilt_rad, motion.start.yaw_rad)
    message.pose.pose.position = _point(motion.start)
    message.pose.pose.orientation = Quaternion(w=w, x=x, y=y, z=z)
    message.pose.covariance[::7] = _MOTION_POSE_VARIANCES
    message.twist.twist.linear = to_vector(motion.linear_mps)
    message.twist.twist.angular = to_vector(motion.angular_rad_per_s)
    message.twist.covariance[::7] = [motion.linear_variance] * 3 + [motion.angular_variance] * 3
    return message


def _point(fix: Fix) -> Point:
    return Point(x=fix.place_m.real, y=fix.place_m.imag, z=fix.z_m)
