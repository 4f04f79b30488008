"""The feed's inputs and steps, from and to the messages that robot_localization reads."""

import math

import numpy as np
from geometry_msgs.msg import Point, PoseWithCovarianceStamped, Quaternion, Vector3
from nav_msgs.msg import Odometry
from std_msgs.msg import Header

from qmag_nav.pipeline.messages import stamp_s, yaw_rad
from qmag_nav.ros.fusion.ekf_inputs import Fix, Motion
from qmag_nav.ros.messages.poses import UNKNOWN_VARIANCE, yaw_quaternion

_PLANAR = np.ix_((0, 1, 5), (0, 1, 5))  # x, y and yaw in a 6×6 covariance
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
    turn = message.pose.pose.orientation
    w, x, y, z = turn.w, turn.x, turn.y, turn.z
    if not 0 < w * w + x * x + y * y + z * z < math.inf:
        return 0.0, 0.0
    left, up = 2 * (w * x + y * z), w * w - x * x - y * y + z * z
    return math.atan2(left, up), math.atan2(2 * (w * y - x * z), math.hypot(left, up))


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
    (cos_roll, sin_roll), (cos_pitch, sin_pitch), (cos_yaw, sin_yaw) = (
        (math.cos(angle / 2), math.sin(angle / 2))
        for angle in (*motion.tilt_rad, motion.start.yaw_rad)
    )
    message.pose.pose.position = _point(motion.start)
    message.pose.pose.orientation = Quaternion(
        w=cos_roll * cos_pitch * cos_yaw + sin_roll * sin_pitch * sin_yaw,
        x=sin_roll * cos_pitch * cos_yaw - cos_roll * sin_pitch * sin_yaw,
        y=cos_roll * sin_pitch * cos_yaw + sin_roll * cos_pitch * sin_yaw,
        z=cos_roll * cos_pitch * sin_yaw - sin_roll * sin_pitch * cos_yaw,
    )
    message.pose.covariance[::7] = _MOTION_POSE_VARIANCES
    message.twist.twist.linear = _vector(*motion.linear_mps)
    message.twist.twist.angular = _vector(*motion.angular_rad_per_s)
    message.twist.covariance[::7] = [motion.linear_variance] * 3 + [motion.angular_variance] * 3
    return message


def _vector(x: float, y: float, z: float) -> Vector3:
    return Vector3(x=x, y=y, z=z)


def _point(fix: Fix) -> Point:
    return Point(x=fix.place_m.real, y=fix.place_m.imag, z=fix.z_m)
