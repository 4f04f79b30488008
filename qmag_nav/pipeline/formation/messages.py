"""A formation's ROS messages as events, alike for rclpy's classes and for those of `rosbags`."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from qmag_nav.errors import InputError
from qmag_nav.geo.frames import offset_m
from qmag_nav.geo.rotations import LEVEL, quaternion_of, vector_of
from qmag_nav.localization.estimate import Candidate, Estimate, Status
from qmag_nav.localization.inputs import StartGuess
from qmag_nav.pipeline.events import Link
from qmag_nav.pipeline.formation.settings import RELATIVE_POSE
from qmag_nav.pipeline.messages import stamp_s

_FARTHEST_M = 1e6
_MOST_STAMPS = 100
_STATUSES = dict(enumerate(Status))


def transform_links(message: Any, *, is_fixed: bool = False) -> list[Link]:
    """The sound transforms of a `TFMessage`."""
    return [
        Link(
            math.nan if is_fixed else stamp_s(one.header.stamp),
            *(one.header.frame_id.lstrip("/"), one.child_frame_id.lstrip("/"), shift_m, turn),
        )
        for one in message.transforms
        if (turn := quaternion_of(one.transform.rotation))
        and math.hypot(*(shift_m := vector_of(one.transform.translation))) < _FARTHEST_M
    ]


def relative_link(follower: str, message: Any) -> Link:
    """A `PoseWithCovarianceStamped` of a follower. Its heading counts only with a variance."""
    pose, header = message.pose.pose, message.header
    xx, xy, yy, yaw_rad2 = (float(message.pose.covariance[index]) for index in (0, 1, 7, 35))
    sigma_m = math.sqrt(abs((xx + yy) / 2 + math.hypot((xx - yy) / 2, xy)))
    shift_m, turn = vector_of(pose.position), quaternion_of(pose.orientation)
    if not (math.hypot(*shift_m, sigma_m) < _FARTHEST_M and min(xx, yy) >= 0):
        raise InputError("The position must be finite, with finite variances of 0 or more.")
    yaw_sigma_rad = math.sqrt(yaw_rad2) if turn and yaw_rad2 > 0 else math.inf
    frames = header.frame_id.lstrip("/"), f"{follower}/{RELATIVE_POSE}"
    return Link(stamp_s(header.stamp), *frames, shift_m, turn or LEVEL, sigma_m, yaw_sigma_rad)


class SharedPoses:
    """Joins the leader's messages of one stamp. `read_pose` converts from the map frame."""

    TOPICS = ("match_status", "integrity", "pose")

    def __init__(self, read_pose: Callable[[Any], StartGuess]) -> None:
        self._read_pose = read_pose
        self._parts: dict[float, dict[str, Any]] = {}

    def add(self, topic: str, message: Any) -> Estimate | None:
        """The estimate that this message completes."""
        time_s = stamp_s(message.header.stamp)
        parts = self._parts[time_s] = self._parts.get(time_s, {}) | {topic: message}
        if len(self._parts) > _MOST_STAMPS:
            del self._parts[next(iter(self._parts))]
        match, integrity, pose = map(parts.get, self.TOPICS)
        status = match and _STATUSES.get(match.state)
        if not (match and status and integrity and (pose or status is not Status.LOCKED)):
            return None
        del self._parts[time_s]
        if status is not Status.LOCKED:
            return Estimate(time_s, status, protection_m=integrity.protection_level)
        place, covariance = (match.latitude, match.longitude), np.reshape(match.covariance, (2, 2))
        if not (np.isfinite(covariance).all() and 0 < integrity.protection_level < math.inf):
            raise InputError("A locked pose needs a covariance and a protection level.")
        read = self._read_pose(pose)
        if not math.hypot(*offset_m(*place, read.latitude, read.longitude)) < 1:
            raise InputError("The leader's map frame is another; give both the same datum and map.")
        has_yaw = read.yaw_sigma_rad < math.pi
        return Estimate(
            *(time_s, status, *place, covariance),
            yaw_rad=read.yaw_rad if has_yaw else math.nan,
            yaw_variance_rad2=read.yaw_sigma_rad**2 if has_yaw else math.nan,
            candidates=tuple(Candidate(*place, one.probability) for one in match.candidates[:1]),
            protection_m=integrity.protection_level,
        )
