"""Services that convert between WGS84 and the map frame."""

import math
from typing import Any

from rclpy.node import Node

from qmag_nav.geo.frames import offset_m
from qmag_nav.ros.messages.poses import FARTHEST_M, PoseMessages
from qmag_nav.srv import FromMap, ToMap

_LOCAL = "The map is a local one, which has no latitude and longitude."


class Conversions:
    def __init__(self, node: Node, poses: PoseMessages) -> None:
        self._poses, self._plane = poses, poses.plane
        node.create_service(ToMap, "to_map", self._to_map)
        node.create_service(FromMap, "from_map", self._from_map)

    def _to_map(self, request: Any, answer: Any) -> Any:
        place, plane = (request.latitude, request.longitude), self._plane
        if self._poses.field_map.grid.is_local:
            answer.message = _LOCAL
        elif not (abs(place[0]) <= 90 and abs(place[1]) <= 360):
            answer.message = f"{place} is not a place; give latitude and longitude in degrees."
        elif math.hypot(*offset_m(plane.latitude, plane.longitude, *place)) > FARTHEST_M:
            answer.message = f"{place} is too far from the datum; check the order of the two."
        else:
            answer.success, answer.point = True, self._poses.point(*place, request.altitude)
        return answer

    def _from_map(self, request: Any, answer: Any) -> Any:
        point = request.point
        if self._poses.field_map.grid.is_local:
            answer.message = _LOCAL
        elif not math.hypot(point.x, point.y) <= FARTHEST_M:
            answer.message = f"{point.x}, {point.y} is too far from the datum; give metres."
        else:
            answer.latitude, answer.longitude = map(
                float, self._plane.to_geodetic(point.x, point.y)
            )
            answer.success, answer.altitude = True, point.z + self._plane.altitude_m
        return answer
