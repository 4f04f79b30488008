"""`map` → `odom`, which carries the odometry onto the best pose, and `odom` → `base_link`."""

import cmath
import math
from typing import Any

from builtin_interfaces.msg import Time
from geometry_msgs.msg import Pose, TransformStamped
from rclpy.node import Node

from qmag_nav.errors import InputError
from qmag_nav.localization.inputs import OdometrySample
from qmag_nav.pipeline.messages import yaw_rad
from qmag_nav.pipeline.odometry_forms import OdometryState
from qmag_nav.pipeline.rotations import Turn, Vector, turn_by
from qmag_nav.ros.messages.ramsey import to_stamp
from qmag_nav.ros.settings.nodes import FrameSettings, TransformSettings

CORRECTION_EVERY_S = 0.04  # it changes slowly, and all listeners of /tf pay for each message


def tf_message_class() -> Any:
    """None where tf2_msgs is absent, as it is from the wheels that the demo runs on."""
    try:
        from tf2_msgs.msg import TFMessage
    except ImportError:
        return None
    return TFMessage


def correction(pose: Pose, has_yaw: bool, odometry: OdometrySample) -> tuple[Vector, Turn]:
    """The odom frame in the map frame. It stays level, and is not turned without both headings."""
    turn_rad = yaw_rad(pose.orientation) - odometry.yaw_rad
    turn_rad = turn_rad if has_yaw and math.isfinite(turn_rad) else 0.0
    place = pose.position
    shift_m = complex(place.x, place.y) - cmath.rect(1, turn_rad) * complex(
        odometry.x_m, odometry.y_m
    )
    return (shift_m.real, shift_m.imag, place.z - odometry.z_m), turn_by((0.0, 0.0, turn_rad))


class Transforms:
    """The worker sets `correction`. Both threads may send it, so a search does not interrupt it."""

    def __init__(self, node: Node, settings: TransformSettings, frames: FrameSettings) -> None:
        self.settings, self._frames = settings, frames
        self.correction: tuple[Vector, Turn] | None = None
        self._sent_s = -math.inf
        if not (settings.publish_tf or settings.publish_odom_tf):
            return
        frames.check_tree()
        self._kind = tf_message_class()
        if self._kind is None:
            raise InputError("To publish transforms, install ros-jazzy-tf2-msgs.")
        self._publisher = node.create_publisher(self._kind, "/tf", 100)

    def clear(self) -> None:
        self.correction, self._sent_s = None, -math.inf

    def send_correction(self, time_s: float) -> None:
        known = self.correction
        if known and time_s - self._sent_s >= CORRECTION_EVERY_S:
            self._sent_s = time_s
            stamp = to_stamp(time_s + self.settings.transform_tolerance)
            self._send(stamp, self._frames.map_frame, self._frames.odom_frame, *known)

    def send_odometry(self, state: OdometryState, stamp: Time) -> None:
        place_m = state.sample.x_m, state.sample.y_m, state.sample.z_m
        if self.settings.publish_odom_tf and math.isfinite(sum(place_m)):
            self._send(stamp, self._frames.odom_frame, self._frames.base_frame, place_m, state.turn)

    def _send(self, stamp: Time, parent: str, child: str, shift_m: Vector, turn: Turn) -> None:
        link = TransformStamped(child_frame_id=child)
        link.header.stamp, link.header.frame_id = stamp, parent
        shift, rotation = link.transform.translation, link.transform.rotation
        shift.x, shift.y, shift.z = shift_m
        rotation.w, rotation.x, rotation.y, rotation.z = turn
        self._publisher.publish(self._kind(transforms=[link]))
