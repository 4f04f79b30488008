"""Places, to and from their messages in the map frame."""

import cmath
import copy
import math
from dataclasses import replace

import numpy as np
from builtin_interfaces.msg import Time
from geometry_msgs.msg import Point, Pose, PoseWithCovarianceStamped, Quaternion
from nav_msgs.msg import Odometry
from sensor_msgs.msg import NavSatFix, NavSatStatus
from std_msgs.msg import Header

from qmag_nav.errors import InputError
from qmag_nav.fieldmap.field_map import FieldMap
from qmag_nav.geo.frames import EQUATOR_RADIUS_M, MapFrame, enu_axes, to_ecef
from qmag_nav.localization.estimate import INTEGRITY_RISK, Estimate, Status
from qmag_nav.localization.inputs import StartGuess
from qmag_nav.msg import Integrity, MatchCandidate, MatchStatus
from qmag_nav.pipeline.messages import NT_PER_TESLA, start_guess
from qmag_nav.ros.settings.nodes import FrameSettings

# robot_localization takes 0 as certain, and rotates the whole matrix, so NaN or inf would spread.
UNKNOWN_VARIANCE = 1e6
FARTHEST_M = 5e6  # the plane shows one side of the Earth, and folds near its limb
_LEAST_VARIANCE = 1e-8
_ECCENTRICITY2 = 0.0066943799901413165  # WGS84
_STATES = {status: getattr(MatchStatus, status.name) for status in Status}


def yaw_quaternion(yaw_rad: float) -> Quaternion:
    return Quaternion(z=math.sin(yaw_rad / 2), w=math.cos(yaw_rad / 2))


def _turned_rad(yaw_rad: float, east: complex, north: complex) -> float:
    return cmath.phase(math.cos(yaw_rad) * east + math.sin(yaw_rad) * north)


class PoseMessages:
    def __init__(
        self, field_map: FieldMap, datum: tuple[float, ...], frames: FrameSettings
    ) -> None:
        if datum and field_map.grid.is_local:
            raise InputError("A local map has its own origin and no place on Earth; drop datum.")
        self.use(field_map)
        self.frames = frames
        self.plane = plane = MapFrame(*(datum or field_map.grid.origin))
        self._origin = to_ecef(plane.latitude, plane.longitude, plane.altitude_m).tolist()
        east, north, _ = enu_axes(plane.latitude, plane.longitude)
        self._axes = (east + 1j * north).tolist()

    def check_fit(self, other: FieldMap) -> None:
        """Refuse a map that this map frame cannot hold."""
        if other.grid.is_local != self.field_map.grid.is_local:
            raise InputError("One map is local and the other is not; restart to change the kind.")
        if not other.distance_to_edge_m(self.plane.latitude, self.plane.longitude) > -FARTHEST_M:
            raise InputError("The new one is too far from the datum; restart with a datum near it.")

    def use(self, field_map: FieldMap) -> None:
        """The plane stays, so the map frame is the same on every map."""
        self.field_map, self._edge_m = field_map, (complex(math.nan), math.nan)

    def of(self, base_frame: str) -> "PoseMessages":
        """For another vehicle in the same map frame."""
        other = copy.copy(self)
        other.frames = replace(self.frames, base_frame=base_frame)
        return other

    def header(self, stamp: Time) -> Header:
        return Header(stamp=stamp, frame_id=self.frames.map_frame)

    def point(self, latitude: float, longitude: float, altitude_m: float = math.nan) -> Point:
        """z is the height over the datum's altitude; the Earth's curve is left out of it."""
        place_m, _, _ = self._on_plane(latitude, longitude)
        return Point(x=place_m.real, y=place_m.imag, z=self._height_m(altitude_m))

    def place(self, latitude: float, longitude: float, altitude_m: float, yaw_rad: float) -> Pose:
        pose = Pose(position=self.point(latitude, longitude, altitude_m))
        if math.isfinite(yaw_rad):
            _, east, north = self._on_plane(latitude, longitude)
            pose.orientation = yaw_quaternion(_turned_rad(yaw_rad, east, north))
        return pose

    def pose(
        self, estimate: Estimate, stamp: Time, into: PoseWithCovarianceStamped | None = None
    ) -> PoseWithCovarianceStamped:
        """`into` is a message to use again, since making one costs more than filling it."""
        message = into or PoseWithCovarianceStamped()
        message.header.stamp, message.header.frame_id = stamp, self.frames.map_frame
        place_m, east, north = self._on_plane(estimate.latitude, estimate.longitude)
        point, turn = message.pose.pose.position, message.pose.pose.orientation
        point.x, point.y, point.z = place_m.real, place_m.imag, self._height_m(estimate.altitude_m)
        has_yaw = math.isfinite(estimate.yaw_rad)
        half_rad = _turned_rad(estimate.yaw_rad, east, north) / 2 if has_yaw else 0.0
        turn.z, turn.w = math.sin(half_rad), math.cos(half_rad)

        (ee, en), (ne, nn) = estimate.covariance_en_m2.tolist()
        of_east, of_north = ee * east + (en + ne) / 2 * north, (en + ne) / 2 * east + nn * north
        from_x = east.real * of_east + north.real * of_north
        yy = (east.imag * of_east + north.imag * of_north).imag
        covariance = message.pose.covariance
        covariance[::7] = UNKNOWN_VARIANCE
        covariance[0], covariance[7] = from_x.real + _LEAST_VARIANCE, yy + _LEAST_VARIANCE
        covariance[1] = covariance[6] = from_x.imag
        if has_yaw and math.isfinite(estimate.yaw_variance_rad2):
            covariance[35] = max(estimate.yaw_variance_rad2, _LEAST_VARIANCE)
        return message

    def odometry(self, estimate: Estimate, pose: PoseWithCovarianceStamped) -> Odometry:
        """That pose, with the level velocity over the ground along its own axes."""
        message = Odometry(
            header=pose.header, child_frame_id=self.frames.base_frame, pose=pose.pose
        )
        message.twist.covariance[::7] = UNKNOWN_VARIANCE
        velocity_mps = estimate.motion.velocity_mps * cmath.rect(1, -estimate.yaw_rad)
        if cmath.isfinite(velocity_mps):
            linear, variance = message.twist.twist.linear, estimate.motion.velocity_variance
            linear.x, linear.y = velocity_mps.real, velocity_mps.imag
            message.twist.covariance[[0, 7]] = max(variance, _LEAST_VARIANCE)
        return message

    def fix(self, estimate: Estimate, stamp: Time) -> NavSatFix:
        covariance = np.diag([0.0, 0.0, UNKNOWN_VARIANCE])
        covariance[:2, :2] = estimate.covariance_en_m2
        return NavSatFix(
            header=Header(stamp=stamp, frame_id=self.frames.base_frame),
            status=NavSatStatus(status=NavSatStatus.STATUS_FIX),
            latitude=float(estimate.latitude),
            longitude=float(estimate.longitude),
            altitude=self._altitude_m(estimate.altitude_m),
            position_covariance=covariance.ravel(),
            position_covariance_type=NavSatFix.COVARIANCE_TYPE_KNOWN,
        )

    def status(
        self, estimate: Estimate, stamp: Time, into: MatchStatus | None = None
    ) -> MatchStatus:
        message = into or MatchStatus()
        message.header.stamp, message.header.frame_id = stamp, self.frames.map_frame
        message.state, message.candidates = _STATES[estimate.status], self.candidates(estimate)
        message.latitude, message.longitude = float(estimate.latitude), float(estimate.longitude)
        message.covariance[:] = estimate.covariance_en_m2.ravel()
        message.residual = float(estimate.measured_nt - estimate.predicted_nt) / NT_PER_TESLA
        message.bias = float(estimate.bias_nt) / NT_PER_TESLA
        message.distance_to_edge = self.distance_to_edge_m(estimate)
        return message

    def integrity(self, estimate: Estimate, stamp: Time, alert_limit_m: float) -> Integrity:
        return Integrity(
            header=self.header(stamp),
            child_frame_id=self.frames.base_frame,
            state=_STATES[estimate.status],
            protection_level=float(estimate.protection_m),
            alert_limit=alert_limit_m or math.inf,
            integrity_risk=INTEGRITY_RISK,
        )

    def candidates(self, estimate: Estimate) -> list[MatchCandidate]:
        return [
            MatchCandidate(
                latitude=float(one.latitude),
                longitude=float(one.longitude),
                position=self.point(one.latitude, one.longitude, estimate.altitude_m),
                probability=float(one.probability),
            )
            for one in estimate.candidates
        ]

    def distance_to_edge_m(self, estimate: Estimate) -> float:
        """To within a tenth of a cell: it is costly, so it is kept while the vehicle is near."""
        if not math.isfinite(estimate.latitude):
            return math.nan
        where = estimate.latitude, estimate.longitude
        place_m, (last_m, edge_m) = self._on_plane(*where)[0], self._edge_m
        if not abs(place_m - last_m) < self.field_map.grid.cell_size_m / 10:
            edge_m = float(self.field_map.distance_to_edge_m(*where))
            self._edge_m = place_m, edge_m
        return edge_m

    def guess(self, message: PoseWithCovarianceStamped, default_sigma_m: float) -> StartGuess:
        """An `initialpose`, with the covariance that it states."""
        frame, expected = message.header.frame_id.lstrip("/"), self.frames.map_frame
        if frame not in ("", expected):
            raise InputError(f"The pose is in the frame {frame!r}; give it in {expected!r}.")
        return start_guess(message, self.plane, default_sigma_m)

    def _on_plane(self, latitude: float, longitude: float) -> tuple[complex, complex, complex]:
        """The place, and true east and north there, as x + iy: `MapFrame` in plain floats."""
        phi, lam = math.radians(latitude), math.radians(longitude)
        sin_phi, cos_phi = math.sin(phi), math.cos(phi)
        sin_lam, cos_lam = math.sin(lam), math.cos(lam)
        normal_m = EQUATOR_RADIUS_M / math.sqrt(1 - _ECCENTRICITY2 * sin_phi**2)
        from_axis_m = (normal_m + self.plane.altitude_m) * cos_phi
        z_m = (normal_m * (1 - _ECCENTRICITY2) + self.plane.altitude_m) * sin_phi
        (x, y, z), (x_m, y_m, origin_z_m) = self._axes, self._origin
        return (
            x * (from_axis_m * cos_lam - x_m)
            + y * (from_axis_m * sin_lam - y_m)
            + z * (z_m - origin_z_m),
            y * cos_lam - x * sin_lam,
            z * cos_phi - sin_phi * (x * cos_lam + y * sin_lam),
        )

    def _height_m(self, altitude_m: float) -> float:
        return self._altitude_m(altitude_m) - self.plane.altitude_m

    def _altitude_m(self, altitude_m: float) -> float:
        return float(altitude_m if math.isfinite(altitude_m) else self.field_map.altitude_m or 0.0)
