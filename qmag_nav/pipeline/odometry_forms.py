"""`nav_msgs/Odometry` in the forms that robots send, as one: a pose in east-north-up axes."""

import math
from collections import deque
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

from qmag_nav.geo import rotations
from qmag_nav.geo.rotations import FRD_FROM_FLU, LEVEL, Quaternion, Vector
from qmag_nav.localization.inputs import OdometrySample
from qmag_nav.pipeline.messages import stamp_s, velocity_sigma_mps
from qmag_nav.settings import Settings, setting

_ENU_FROM_NED = Quaternion(0.0, math.sqrt(0.5), math.sqrt(0.5), 0.0)
_REMEMBERED = 8  # so that a late or stray message leaves the sum of the twist unharmed


@dataclass(frozen=True)
class OdometrySettings(Settings):
    section: ClassVar[str] = "odometry"

    use: str = setting(
        "auto",
        "pose: take the position as it comes. twist: sum the velocity. auto: sum it for as long "
        "as x and y have been only 0 or NaN.",
        choices=("auto", "pose", "twist"),
    )
    axes: str = setting(
        "auto",
        "enu: z is up, and the vehicle is forward-left-up. ned: north-east-down, and "
        "forward-right-down. auto: ned if the frame_id ends in _ned.",
        choices=("auto", "enu", "ned"),
    )
    twist_frame: str = setting(
        "body",
        "body: the velocity is in the vehicle's axes, as the message defines it. world: it is in "
        "those of the pose.",
        choices=("body", "world"),
    )


class OdometryState(NamedTuple):
    """The velocities are forward, left and up. `turn` is level where nothing tells it."""

    sample: OdometrySample
    turn: Quaternion
    linear_mps: Vector
    angular_rad_per_s: Vector


class OdometryReader:
    """Reads one topic's messages in order, be they rclpy's or those of `rosbags`."""

    def __init__(self, settings: OdometrySettings | None = None) -> None:
        self._settings = settings or OdometrySettings()
        self.takes_place = self._settings.use == "pose"
        self._has_height = self._has_turn = False
        self._past: deque[OdometryState] = deque(maxlen=_REMEMBERED)
        self.is_ned = False
        self.is_summed = False
        """Whether the place has come from the twist, and so depends on when the reading began."""

    def sample(self, message: Any) -> OdometrySample:
        return self.read(message).sample

    def pose_of(self, message: Any) -> tuple[Vector, Quaternion | None]:
        """In east, north and up, of any stamped message that has a pose."""
        axes, pose = self._settings.axes, getattr(message.pose, "pose", message.pose)
        self.is_ned = axes == "ned" or (axes == "auto" and message.header.frame_id.endswith("_ned"))
        place, turn = rotations.vector_of(pose.position), rotations.quaternion_of(pose.orientation)
        if not self.is_ned:
            return place, turn
        return _from_ned(place), turn and _ENU_FROM_NED.times(turn).times(FRD_FROM_FLU)

    def read(self, message: Any) -> OdometryState:
        (place, turn), twist = self.pose_of(message), message.twist.twist
        linear, angular = rotations.vector_of(twist.linear), rotations.vector_of(twist.angular)
        if self._settings.use == "auto":
            self.takes_place |= _is_given(place[0]) or _is_given(place[1])
        self._has_height |= _is_given(place[2])
        if not self._has_turn:
            given = rotations.quaternion_of(message.pose.pose.orientation)
            self._has_turn = given not in (None, LEVEL)
        is_world = self._settings.twist_frame == "world"
        if self.is_ned:
            angular = _from_frd(angular)
            linear = _from_ned(linear) if is_world else _from_frd(linear)
        if is_world:
            linear = (turn or LEVEL).inverse().apply(linear)
        yaw_rad = turn.yaw_rad if turn else math.nan
        time_s, tilt_rad = stamp_s(message.header.stamp), (turn or LEVEL).tilt_rad
        sample = OdometrySample(time_s, *place, yaw_rad, velocity_sigma_mps(message), *tilt_rad)
        state = OdometryState(sample, turn or LEVEL, linear, angular)
        if self.takes_place:
            self.is_summed = False
            return state
        return self._summed(state, keeps_turn=is_world or (self._has_turn and turn is not None))

    def _summed(self, given: OdometryState, *, keeps_turn: bool) -> OdometryState:
        time_s, turn, place = given.sample.time_s, given.turn, (0.0, 0.0, 0.0)
        rates = (*given.linear_mps, *(() if keeps_turn else given.angular_rad_per_s))
        if not all(abs(rate) < 1e6 for rate in rates):
            return given._replace(sample=OdometrySample(time_s, math.nan, math.nan))
        earlier = [state for state in self._past if state.sample.time_s < time_s]
        if earlier:
            last = max(earlier, key=lambda state: state.sample.time_s)
            step_s = time_s - last.sample.time_s
            if not keeps_turn:
                angles = _area(last.angular_rad_per_s, given.angular_rad_per_s, step_s)
                turn = last.turn.times(rotations.from_rotation_vector(angles))
            x, y, z = _area(last.turn.apply(last.linear_mps), turn.apply(given.linear_mps), step_s)
            place = last.sample.x_m + x, last.sample.y_m + y, last.sample.z_m + z
            self.is_summed |= bool(x or y)
        z_m = given.sample.z_m if self._has_height else place[2]
        yaw_rad = turn.yaw_rad if self._has_turn or not keeps_turn else math.nan
        # The tilt stays the message's own: one that is summed from rates would drift.
        sample = replace(given.sample, x_m=place[0], y_m=place[1], z_m=z_m, yaw_rad=yaw_rad)
        self._past.append(given._replace(sample=sample, turn=turn))
        return self._past[-1]


def _is_given(value: float) -> bool:
    return value != 0 and math.isfinite(value)


def _area(before: Vector, after: Vector, step_s: float) -> Vector:
    x, y, z = ((a + b) / 2 * step_s for a, b in zip(before, after, strict=True))
    return x, y, z


def _from_ned(vector: Vector) -> Vector:
    return vector[1], vector[0], -vector[2]


def _from_frd(vector: Vector) -> Vector:
    return vector[0], -vector[1], -vector[2]
