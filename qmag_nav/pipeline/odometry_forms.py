"""Odometry in the forms that robots send, as one: a pose in east-north-up axes."""

import math
import re
from collections import Counter, deque
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

from qmag_nav.errors import InputError
from qmag_nav.geo import rotations
from qmag_nav.geo.rotations import FRD_FROM_FLU, LEVEL, Quaternion, Vector
from qmag_nav.localization.inputs import OdometrySample
from qmag_nav.pipeline._attitudes import Attitudes
from qmag_nav.pipeline.messages import UNUSED_AXIS_VARIANCE, stamp_s, velocity_sigma_mps
from qmag_nav.pipeline.mounts import Mounts
from qmag_nav.settings import Settings, setting

_ENU_FROM_NED = Quaternion(0.0, math.sqrt(0.5), math.sqrt(0.5), 0.0)
_WORLD_FRAME = re.compile(r"(^|/)(map|odom|world|earth|local)(_enu|_ned)?$")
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
        "those of the pose. A stamped twist whose frame is map, odom or world is so too.",
        choices=("body", "world"),
    )
    heading: str = setting(
        "imu",
        "Of a stamped twist. imu: the orientation on that topic. rates: sum its own rates of turn.",
        choices=("imu", "rates"),
    )
    declination_deg: float = setting(
        0.0,
        "Of magnetic north, east of true north, if the Imu's heading is magnetic.",
        unit="deg",
        minimum=-180,
        maximum=180,
    )


class OdometryState(NamedTuple):
    """The velocities are forward, left and up. `turn` is level where nothing tells it."""

    sample: OdometrySample
    turn: Quaternion
    linear_mps: Vector
    angular_rad_per_s: Vector


class OdometryReader:
    """Reads one source's messages in order, be they rclpy's or those of `rosbags`.

    `mounts` says how the sensors of a twist and of an `Imu` are turned.
    """

    def __init__(
        self,
        settings: OdometrySettings | None = None,
        mounts: Mounts | None = None,
        counts: Counter[str] | None = None,
    ) -> None:
        self._settings, self._mounts = settings or OdometrySettings(), mounts or Mounts()
        self._attitudes = Attitudes(Counter() if counts is None else counts)
        self._has_climbed = False
        self.takes_place = self._settings.use == "pose"
        self._has_height = self._has_turn = False
        self._past: deque[OdometryState] = deque(maxlen=_REMEMBERED)
        self.is_ned = False
        self.is_summed = False
        """Whether the place has come from the twist, and so depends on when the reading began."""

    def states(self, message: Any) -> list[OdometryState]:
        """Of an `Odometry`, a stamped twist or an `Imu`. A twist waits for its attitude."""
        time_s, has_rates = stamp_s(message.header.stamp), not self.needs_attitude(message)
        if hasattr(message, "pose"):
            state = self.read(message)
            self._mounts.see_odometry(message, self.is_ned)
            return [state]
        if hasattr(message, "orientation"):
            pairs = self._attitudes.add_attitude(time_s, self._attitude(message))
        elif not 0 <= getattr(message.twist, "covariance", [0])[0] < UNUSED_AXIS_VARIANCE:
            raise InputError("The twist's variance says that its x is not valid.")
        elif has_rates or (self._is_world(message) and self._attitudes.is_stale(time_s)):
            return [self._of_twist(message, None)]
        else:
            pairs = self._attitudes.add_velocity(time_s, message)
        return [self._of_twist(*pair) for pair in pairs]

    def needs_attitude(self, message: Any) -> bool:
        """Whether the `Imu` serves odometry of this kind."""
        return not hasattr(message, "pose") and self._settings.heading == "imu"

    def sample(self, message: Any) -> OdometrySample:
        return self.read(message).sample

    def pose_of(self, message: Any) -> tuple[Vector, Quaternion | None]:
        """In east, north and up, of any stamped message that has a pose."""
        pose, self.is_ned = getattr(message.pose, "pose", message.pose), self._is_ned(message)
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

    def _attitude(self, imu: Any) -> Quaternion:
        turn = rotations.quaternion_of(imu.orientation)
        if turn is None or imu.orientation_covariance[0] < 0:  # -1 marks a bare gyro
            raise InputError("The Imu has no orientation; give the output of an attitude filter.")
        turn = _ENU_FROM_NED.times(turn) if self._is_ned(imu) else turn
        north = rotations.from_euler(0.0, 0.0, -math.radians(self._settings.declination_deg))
        return north.times(turn).times(self._mount(imu).inverse())

    def _of_twist(self, message: Any, turn: Quaternion | None) -> OdometryState:
        twist, mount = getattr(message.twist, "twist", message.twist), self._mount(message)
        linear, angular = rotations.vector_of(twist.linear), rotations.vector_of(twist.angular)
        # A speed alone tells no height: with any angle of attack, its sum would climb for ever.
        self._has_climbed |= _is_given(linear[2])
        self._has_height, self._has_turn = not self._has_climbed, turn is not None
        left_mps, up_mps = (0.0 if math.isnan(one) else one for one in linear[1:])
        is_world = self._is_world(message)  # whose y is never an unused axis
        linear = linear[0], linear[1] if is_world else left_mps, up_mps
        if is_world:
            linear = _from_ned(linear) if self._is_ned(message) else linear
            mount = (turn or LEVEL).inverse()
        sigma_mps = velocity_sigma_mps(message) if twist is not message.twist else math.nan
        yaw_rad, tilt_rad = turn.yaw_rad if turn else math.nan, (turn or LEVEL).tilt_rad
        sample = OdometrySample(
            stamp_s(message.header.stamp), 0, 0, 0, yaw_rad, sigma_mps, *tilt_rad
        )
        state = OdometryState(sample, turn or LEVEL, mount.apply(linear), mount.apply(angular))
        return self._summed(state, keeps_turn=is_world or turn is not None)

    def _mount(self, message: Any) -> Quaternion:
        """From the axes of its frame to forward, left and up."""
        usual = FRD_FROM_FLU if self._is_ned(message) else LEVEL
        return self._mounts.published_turn(message.header.frame_id) or usual

    def _is_ned(self, message: Any) -> bool:
        axes = self._settings.axes
        return axes == "ned" or (axes == "auto" and message.header.frame_id.endswith("_ned"))

    def _is_world(self, twist: Any) -> bool:
        is_named = bool(_WORLD_FRAME.search(twist.header.frame_id))
        return is_named or self._settings.twist_frame == "world"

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
        sample = replace(sample, unseen_mps=math.inf)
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
