"""The topics for RViz: the map, the candidates and the path. None costs time without a viewer."""

import copy
import math
from array import array
from collections import deque

import numpy as np
from geometry_msgs.msg import PoseStamped, PoseWithCovarianceStamped, Vector3
from nav_msgs.msg import OccupancyGrid, Path
from rclpy.node import Node
from std_msgs.msg import ColorRGBA
from visualization_msgs.msg import Marker, MarkerArray

from qmag_nav.localization.estimate import Estimate, Status
from qmag_nav.ros.messages.poses import PoseMessages
from qmag_nav.ros.nodes.base import LATCHED

_MOST_PIXELS_A_SIDE = 400
_FARTHEST_M = 1e6  # beyond this the tangent plane no longer pictures the Earth
_MOST_PATH_POSES = 1000
_TICKS_IN_PATH = 5


def map_picture(poses: PoseMessages) -> OccupancyGrid:
    """The anomaly in the map frame: 0 to 100 from its 1st to its 99th percentile, -1 in gaps."""
    field_map, plane = poses.field_map, poses.plane
    rows, cols = np.meshgrid(*(np.linspace(0, size - 1, 33) for size in field_map.grid.shape))
    spread = np.clip(
        plane.to_map(*field_map.grid.to_geodetic(rows, cols)), -_FARTHEST_M, _FARTHEST_M
    )
    low, high = np.nanmin(spread, axis=(1, 2)), np.nanmax(spread, axis=(1, 2))
    step_m = max(field_map.grid.cell_size_m, float((high - low).max()) / _MOST_PIXELS_A_SIDE)
    x, y = (np.arange(low[axis], high[axis] + step_m / 2, step_m) for axis in (0, 1))
    anomaly_nt = field_map.anomaly_at(*plane.to_geodetic(*np.meshgrid(x, y)))
    known = np.isfinite(anomaly_nt)
    shades = np.full(anomaly_nt.shape, -1, dtype=np.int8)
    if known.any():
        limits_nt = np.percentile(anomaly_nt[known], [1, 99])
        shades[known] = np.rint(np.interp(anomaly_nt[known], limits_nt, [0, 100]))
    picture = OccupancyGrid(data=array("b", shades.tobytes()))
    picture.header.frame_id = poses.frames.map_frame
    picture.info.resolution, picture.info.width, picture.info.height = step_m, len(x), len(y)
    corner = picture.info.origin.position
    corner.x, corner.y = float(x[0] - step_m / 2), float(y[0] - step_m / 2)
    return picture


class Display:
    """`show` and `clear` may be called from the worker while `tick` runs."""

    def __init__(self, node: Node, poses: PoseMessages) -> None:
        self._node, self._poses = node, poses
        self._map = node.create_publisher(OccupancyGrid, "map", LATCHED)
        self._candidates = node.create_publisher(MarkerArray, "candidates", 1)
        self._path = node.create_publisher(Path, "path", 1)
        self._ticks = 0
        self.draw_map()
        self.clear()

    def draw_map(self) -> None:
        self._cell_m = self._poses.field_map.grid.cell_size_m
        self._map.publish(map_picture(self._poses))

    def clear(self) -> None:
        self._estimate = Estimate(math.nan, Status.SEARCHING)
        self._trail: deque[PoseStamped] = deque(maxlen=_MOST_PATH_POSES)

    def show(self, estimate: Estimate, pose: PoseWithCovarianceStamped | None) -> None:
        self._estimate = estimate
        if pose is None:
            return
        here = pose.pose.pose.position
        last = self._trail[-1].pose.position if self._trail else None
        if last is None or math.hypot(here.x - last.x, here.y - last.y) >= self._cell_m / 2:
            kept = PoseStamped(header=pose.header, pose=pose.pose.pose)
            self._trail.append(copy.deepcopy(kept))  # the caller fills `pose` again

    def tick(self) -> None:
        self._ticks += 1
        header = self._poses.header(self._node.get_clock().now().to_msg())
        if self._candidates.get_subscription_count():
            markers = [Marker(action=Marker.DELETEALL), *self._markers(self._estimate)]
            for marker in markers:
                marker.header = header
            self._candidates.publish(MarkerArray(markers=markers))
        if self._ticks % _TICKS_IN_PATH == 0 and self._path.get_subscription_count():
            self._path.publish(Path(header=header, poses=list(self._trail)))

    def _markers(self, estimate: Estimate) -> list[Marker]:
        """A ball for each candidate, larger the more probable it is; green for a lock."""
        markers = []
        for number, candidate in enumerate(self._poses.candidates(estimate)):
            size_m = self._cell_m * (1 + 3 * math.sqrt(candidate.probability))
            is_lock = estimate.status is Status.LOCKED and number == 0
            red, green = (0.1, 0.8) if is_lock else (1.0, 0.5)
            marker = Marker(ns="candidates", id=number, type=Marker.SPHERE)
            marker.pose.position = candidate.position
            marker.scale = Vector3(x=size_m, y=size_m, z=size_m)
            marker.color = ColorRGBA(r=red, g=green, b=0.1, a=0.7)
            markers.append(marker)
        return markers
