"""Places, to and from their messages in the map frame."""

import math

import numpy as np
from builtin_interfaces.msg import Time
from geometry_msgs.msg import Point, Pose, PoseWithCovarianceStamped, Quaternion
from sensor_msgs.msg import NavSatFix, NavSatStatus
from std_msgs.msg import Header

from qmag_nav.errors import InputError
from qmag_nav.fieldmap.field_map import FieldMap
from qmag_nav.fieldmap.frames import MapFrame
from qmag_nav.localization.estimate import Estimate, Status
from qmag_nav.localization.inputs import StartGuess
from qmag_nav.msg import MatchCandidate, MatchStatus
from qmag_nav.pipeline.messages import NT_PER_TESLA, start_guess
from qmag_nav.ros.settings.nodes import FrameSettings

# robot_localization takes 0 as certain, and rotates the whole matrix, so NaN or inf would spread.
UNKNOWN_VARIANCE = 1e6
_LEAST_VARIANCE = 1e-8
_STATES = {status: getattr(MatchStatus, status.name) for status in Status}


def yaw_quaternion(yaw_rad: float) -> Quaternion:
    return Quaternion(z=math.sin(yaw_rad / 2), w=math.cos(yaw_rad / 2))


class PoseMessages:
    def __init__(
        self, field_map: FieldMap, datum: tuple[float, ...], frames: FrameSettings
    ) -> None:
        self.field_map = field_map
        self.frames = frames
        self.plane = MapFrame(*(datum or field_map.grid.centre))

    def header(self, stamp: Time) -> Header:
        return Header(stamp=stamp, frame_id=self.frames.map_frame)

    def point(self, latitude: float, longitude: float, altitude_m: float = math.nan) -> Point:
        """z is the height over the datum's altitude; the Earth's curve is left out of it."""
        x, y = self.plane.to_map(latitude, longitude)
        return Point(x=float(x), y=float(y), z=self._altitude_m(altitude_m) - self.plane.altitude_m)

    def place(self, latitude: float, longitude: float, altitude_m: float, yaw_rad: float) -> Pose:
        pose = Pose(position=self.point(latitude, longitude, altitude_m))
        if math.isfinite(yaw_rad):
            heading = np.array([math.cos(yaw_rad), math.sin(yaw_rad)])
            x, y = self.plane.from_true(latitude, longitude) @ heading
            pose.orientation = yaw_quaternion(math.atan2(y, x))
        return pose

    def pose(self, estimate: Estimate, stamp: Time) -> PoseWithCovarianceStamped:
        where = estimate.latitude, estimate.longitude
        message = PoseWithCovarianceStamped(header=self.header(stamp))
        message.pose.pose = self.place(*where, estimate.altitude_m, estimate.yaw_rad)
        turn = self.plane.from_true(*where)
        level = turn @ estimate.covariance_en_m2 @ turn.T
        covariance = np.diag(np.full(6, UNKNOWN_VARIANCE))
        covariance[:2, :2] = (level + level.T) / 2 + _LEAST_VARIANCE * np.eye(2)
        if math.isfinite(estimate.yaw_rad + estimate.yaw_variance_rad2):
            covariance[5, 5] = max(estimate.yaw_variance_rad2, _LEAST_VARIANCE)
        message.pose.covariance = covariance.ravel()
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

    def status(self, estimate: Estimate, stamp: Time) -> MatchStatus:
        return MatchStatus(
            header=self.header(stamp),
            state=_STATES[estimate.status],
            latitude=float(estimate.latitude),
            longitude=float(estimate.longitude),
            covariance=np.array(estimate.covariance_en_m2, dtype=float).ravel(),
            candidates=self.candidates(estimate),
            residual=float(estimate.measured_nt - estimate.predicted_nt) / NT_PER_TESLA,
            bias=float(estimate.bias_nt) / NT_PER_TESLA,
            distance_to_edge=self.distance_to_edge_m(estimate),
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
        if not math.isfinite(estimate.latitude):
            return math.nan
        return float(self.field_map.distance_to_edge_m(estimate.latitude, estimate.longitude))

    def guess(self, message: PoseWithCovarianceStamped, default_sigma_m: float) -> StartGuess:
        """An `initialpose`. RViz claims half a metre for a click, so σ is at least a map cell."""
        frame, expected = message.header.frame_id.lstrip("/"), self.frames.map_frame
        if frame not in ("", expected):
            raise InputError(f"The pose is in the frame {frame!r}; give it in {expected!r}.")
        return start_guess(message, self.plane, default_sigma_m, self.field_map.grid.cell_size_m)

    def _altitude_m(self, altitude_m: float) -> float:
        return float(altitude_m if math.isfinite(altitude_m) else self.field_map.altitude_m or 0.0)
