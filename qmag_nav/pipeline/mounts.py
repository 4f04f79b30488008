"""Where the sensors sit on the vehicle: from parameters, or else from `/tf_static`."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any

from qmag_nav.geo import rotations
from qmag_nav.geo.rotations import FRD_FROM_FLU, LEVEL, Quaternion, Vector
from qmag_nav.localization.inputs import FieldReading, GnssFix
from qmag_nav.pipeline import messages
from qmag_nav.pipeline._frame_tree import FrameTree
from qmag_nav.pipeline.formation.messages import transform_links

_ORIGIN = (0.0, 0.0, 0.0)
_MOST_FRAMES = 10_000
_VEHICLE_FRAMES = ("base_link", "base_footprint")  # forward, left and up, by REP-103


class Mounts:
    """`given` holds offsets by sensor, which beat TF's. That of "" beats TF's for all the rest.

    Three more numbers after an offset are the sensor's roll, pitch and yaw, in radians.
    """

    def __init__(
        self, given: Mapping[str, Sequence[float]] | None = None, base_frame: str = "base_link"
    ):
        given = given or {}
        self._given = {name: (one[0], one[1], one[2]) for name, one in given.items()}
        self._given_turns = {
            name: rotations.from_euler(*one[3:]) for name, one in given.items() if len(one) > 3
        }
        self._base_frame = base_frame.lstrip("/")
        self._odometry_body = "", False
        self._turns: dict[str, Quaternion | None] = {}
        self._unoriented: set[str] = set()
        self._tree = FrameTree()
        self._offsets_m: dict[str, Vector] = {}
        self._heard: set[str] = set()
        self._antennas: set[str] = set()

    def add_transforms(self, message: Any) -> None:
        """Take in a `tf2_msgs/TFMessage` of fixed transforms."""
        for link in transform_links(message, is_fixed=True):
            self._tree.add(link)
        self._offsets_m, self._turns = {}, {}

    def see_odometry(self, message: Any, is_ned: bool) -> None:
        """A sensor in the odometry's own child frame has the axes that the odometry gives it."""
        if (body := (message.child_frame_id.lstrip("/"), is_ned)) != self._odometry_body:
            self._odometry_body, self._turns = body, {}

    def turn(self, frame: str) -> Quaternion | None:
        """From a sensor's axes to forward, left and up; None if nothing tells it."""
        if frame not in self._turns:
            if len(self._turns) >= _MOST_FRAMES:
                self._turns = {}
            self._turns[frame] = self._find_turn(frame)
        return self._turns[frame]

    def published_turn(self, frame: str) -> Quaternion | None:
        """As `turn`, by `/tf_static` alone, and of any frame but the base."""
        link = self._tree.between(self._base_frame, frame := frame.lstrip("/"), math.nan)
        return link.turn if link and frame != self._base_frame else None

    def reading(self, message: Any) -> FieldReading:
        """A `MagneticField`, with its vector if it has three axes and their mount is known."""
        reading, parts = messages.magnetic_field_reading(message), messages.vector_nt(message)
        if not messages.is_vector(parts):
            return reading
        if (turn := self.turn(reading.sensor_id)) is None:
            if len(self._unoriented) < _MOST_FRAMES:
                self._unoriented.add(reading.sensor_id)
            return reading
        return dataclasses.replace(reading, vector_nt=parts if turn == LEVEL else turn.apply(parts))

    def unoriented(self) -> list[str]:
        """A warning for each sensor of three axes that gives only a size, for want of a mount."""
        return [
            f"nothing says how {frame!r} is turned against {self._base_frame}, so only the size "
            "of its field is used; publish its frame on /tf_static, or set "
            f"offsets.{frame or 'FRAME_ID'} to [forward, left, up, roll, pitch, yaw]"
            for frame in sorted(self._unoriented)[:8]
            if self.turn(frame) is None
        ]

    def offset_m(self, frame: str) -> Vector:
        """Forward, left and up of the base frame; zero if nothing tells it."""
        if frame not in self._offsets_m:
            if len(self._heard) >= _MOST_FRAMES:
                return self._look_up(frame)
            self._heard.add(frame)
            self._offsets_m[frame] = self._look_up(frame)
        return self._offsets_m[frame]

    def placed(self, reading: FieldReading, antenna: str = "") -> FieldReading:
        """With its sensor's offset, unless it states one itself. TF's counts from any `antenna`."""
        sensor, offset_m = reading.sensor_id, self.offset_m(reading.sensor_id)
        if antenna and not {sensor, ""} & self._given.keys() and self._is_in_tree(sensor):
            x, y, z = (a - b for a, b in zip(offset_m, self._from_tree(antenna), strict=True))
            offset_m = x, y, z
        if offset_m == _ORIGIN or any(reading.offset_m):
            return reading
        return dataclasses.replace(reading, offset_m=offset_m)

    def fix(self, message: Any) -> GnssFix | None:
        """A `NavSatFix`. The antenna's distance from the base frame is added to its error."""
        fix, frame = messages.gnss_fix(message), message.header.frame_id
        if frame in self._given:
            self._antennas.add(frame)
        if fix is None or not frame:
            return fix
        forward_m, left_m, _ = self._given.get(frame) or self._from_tree(frame)
        return dataclasses.replace(fix, sigma_m=math.hypot(fix.sigma_m, forward_m, left_m))

    def unmatched(self) -> list[str]:
        """A warning for each given offset that matches none of the sensors heard so far."""
        heard = ", ".join(map(repr, sorted(self._heard)[:8]))
        return [
            f"offsets.{name} matches no sensor; those heard are {heard}"
            for name in self._given
            if name and self._heard and name not in self._heard | self._antennas
        ]

    def _look_up(self, frame: str) -> Vector:
        return self._given.get(frame) or self._given.get("") or self._from_tree(frame)

    def _find_turn(self, frame: str) -> Quaternion | None:
        if given := self._given_turns.get(frame) or self._given_turns.get(""):
            return given
        root, turn = self._in_root(frame := frame.lstrip("/"))
        body, is_ned = self._odometry_body
        vehicle = [self._base_frame, *filter(None, [body])]
        vehicle += [root] * (root.rpartition("/")[2] in _VEHICLE_FRAMES)
        for name in vehicle:
            own_root, own_turn = self._in_root(name)
            if own_root == root:
                turn = own_turn.inverse().times(turn)
                # The base frame of a tree is forward, left and up, whatever the odometry calls it.
                is_down = is_ned and name == body and (name != self._base_frame or name == frame)
                return FRD_FROM_FLU.times(turn) if is_down else turn
        return None

    def _is_in_tree(self, frame: str) -> bool:
        return self._in_root(frame.lstrip("/"))[0] == self._in_root(self._base_frame)[0]

    def _from_tree(self, frame: str) -> Vector:
        link = self._tree.between(self._base_frame, frame.lstrip("/"), math.nan)
        return link.shift_m if link else _ORIGIN

    def _in_root(self, frame: str) -> tuple[str, Quaternion]:
        link = self._tree.in_root(frame)
        return link.parent, link.turn
