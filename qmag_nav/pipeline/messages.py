"""ROS messages as the tracker's inputs, alike for rclpy's classes and for those of `rosbags`."""

import math
from typing import Any

from qmag_nav.geo.frames import MapFrame
from qmag_nav.geo.rotations import LEVEL, quaternion_of, vector_of
from qmag_nav.localization.inputs import FieldReading, GnssFix, OdometrySample, StartGuess

NT_PER_TESLA = 1e9
_NO_FIX = -1  # -2 is the default of a publisher that sets no status
UNSTATED_GNSS_SIGMA_M = 10.0
UNUSED_AXIS_VARIANCE = 100.0  # in (m/s)²; drivers mark such an axis with 1e3 to DBL_MAX


def stamp_s(stamp: Any) -> float:
    """A `builtin_interfaces/Time` in seconds."""
    return stamp.sec + stamp.nanosec * 1e-9


def split_time(time_s: float) -> tuple[int, int]:
    """The `sec` and `nanosec` of a stamp."""
    seconds = math.floor(time_s)
    carry, nanoseconds = divmod(round((time_s - seconds) * 1e9), 10**9)
    return seconds + carry, nanoseconds


def vector_nt(message: Any) -> tuple[float, float, float]:
    """The components of a `MagneticField`."""
    field = message.magnetic_field
    return field.x * NT_PER_TESLA, field.y * NT_PER_TESLA, field.z * NT_PER_TESLA


def is_vector(parts: tuple[float, float, float]) -> bool:
    """False for a scalar sensor, which fills one axis."""
    return math.isfinite(sum(parts)) and parts.count(0) < 2


def magnetic_field_reading(
    message: Any, offset_m: tuple[float, float, float] = (0.0, 0.0, 0.0)
) -> FieldReading:
    """The size of a `MagneticField`, with the variance along it. Its frame names the sensor.

    A scalar sensor may fill one axis and leave the others 0 or NaN. `Mounts.reading` adds the
    vector, which needs the sensor's axes.
    """
    vector = vector_nt(message)
    axes = [axis for axis in range(3) if not math.isnan(vector[axis])]
    # Two axes of three are no total field.
    size_nt = math.hypot(*(vector[axis] for axis in axes)) if len(axes) in (1, 3) else math.nan
    covariance = message.magnetic_field_covariance
    variance_nt2 = 0.0
    if 0 < size_nt < math.inf:
        axes = [axis for axis in axes if vector[axis]]
        along = sum(
            vector[i] * float(covariance[3 * i + j]) * vector[j] for i in axes for j in axes
        )
        variance_nt2 = along * (NT_PER_TESLA / size_nt) * (NT_PER_TESLA / size_nt)
    if not 0 < variance_nt2 < math.inf or covariance[0] < 0:  # -1 marks an unknown covariance
        variance_nt2 = 0.0
    header = message.header
    return FieldReading(stamp_s(header.stamp), size_nt, variance_nt2, offset_m, header.frame_id)


def field_estimate_readings(message: Any) -> list[FieldReading]:
    """A reading for each sensor of a `FieldEstimateArray`; NaN where it is not valid."""
    time_s = stamp_s(message.header.stamp)
    return [
        FieldReading(
            time_s,
            one.field * NT_PER_TESLA if one.valid else math.nan,
            one.variance * NT_PER_TESLA**2 if one.valid else 0.0,
            (one.offset.x, one.offset.y, one.offset.z),
            one.sensor_id,
        )
        for one in message.estimates
    ]


def odometry_sample(message: Any) -> OdometrySample:
    """The pose of a `nav_msgs/Odometry`. `OdometryReader` reads its other forms too."""
    pose, time_s = message.pose.pose, stamp_s(message.header.stamp)
    yaw, tilt_rad = yaw_rad(pose.orientation), (quaternion_of(pose.orientation) or LEVEL).tilt_rad
    sigma_mps = velocity_sigma_mps(message)
    return OdometrySample(time_s, *vector_of(pose.position), yaw, sigma_mps, *tilt_rad)


def velocity_sigma_mps(message: Any) -> float:
    """The error that a twist with a covariance states for its level part; NaN if it states none."""
    covariance = message.twist.covariance
    stated = [v for v in (covariance[0], covariance[7]) if 0 < v < UNUSED_AXIS_VARIANCE]
    return math.sqrt(max(stated)) if stated else math.nan


def gnss_fix(message: Any) -> GnssFix | None:
    """A `NavSatFix`, or None if it holds no fix. With no covariance it is taken as good to 10 m."""
    latitude, longitude = float(message.latitude), float(message.longitude)
    is_place = abs(latitude) <= 90 and abs(longitude) <= 360 and (latitude, longitude) != (0, 0)
    if message.status.status == _NO_FIX or not is_place:
        return None
    xx, xy, yy = (float(message.position_covariance[index]) for index in (0, 1, 4))
    widest_m2 = (xx + yy) / 2 + math.hypot((xx - yy) / 2, xy)
    if widest_m2 == math.inf:
        return None
    sigma_m = math.sqrt(widest_m2) if xx > 0 and widest_m2 > 0 else UNSTATED_GNSS_SIGMA_M
    return GnssFix(stamp_s(message.header.stamp), latitude, longitude, sigma_m)


def start_guess(
    message: Any, frame: MapFrame, default_sigma_m: float, least_sigma_m: float = 0.0
) -> StartGuess:
    """An `initialpose` in the map frame. A yaw counts only where it comes with a variance."""
    pose, covariance = message.pose.pose, message.pose.covariance
    latitude, longitude = map(float, frame.to_geodetic(pose.position.x, pose.position.y))
    variance_m2 = float(max(covariance[0], covariance[7]))
    sigma_m = math.sqrt(variance_m2) if 0 < variance_m2 < math.inf else default_sigma_m
    sigma_m = max(sigma_m, least_sigma_m)
    guess = StartGuess(latitude, longitude, sigma_m)
    if not 0 < covariance[35] < math.inf:
        return guess
    east_x, east_y = frame.from_true(latitude, longitude)[:, 0]
    heading_rad = yaw_rad(pose.orientation) - math.atan2(east_y, east_x)
    return StartGuess(latitude, longitude, sigma_m, heading_rad, math.sqrt(covariance[35]))


def yaw_rad(quaternion: Any) -> float:
    """The heading of the forward axis; NaN for a quaternion of zeros."""
    turn = quaternion_of(quaternion)
    return math.nan if turn is None else turn.yaw_rad
