"""Where a route between two places may go, and the shortest way there."""

import math

import numpy as np
from pyproj import CRS
from scipy import sparse
from scipy.sparse import csgraph

from qmag_nav.arrays import Array
from qmag_nav.fieldmap.field_map import FieldMap
from qmag_nav.fieldmap.grid import Grid
from qmag_nav.fieldmap.interpolation import bilinear
from qmag_nav.fieldmap.regions import columns_a_turn, polygon_mask
from qmag_nav.geo.frames import displace, offset_m
from qmag_nav.planning.obstacles import Obstacles
from qmag_nav.planning.waypoints import Place, Waypoints

_MOST_CELLS = 250_000
_LEAST_CELLS = 10_000
_MOVES = ((0, 1), (1, 0), (1, 1), (1, -1), (1, 2), (1, -2), (2, 1), (2, -1))
LATTICE_STRETCH = 1.028  # at most, of a way by those moves over the straight one
_GATE_TRIES = 40


class OpenGround:
    """Square cells over the ellipse that a route of `longest_m` cannot leave.

    Points are row + i × column of the cells' corners, on a plane that keeps the distances from
    the middle of the straight line and shortens no others. A cell is open only if all of it is.
    """

    def __init__(
        self, field_map: FieldMap, obstacles: Obstacles, start: Place, end: Place, longest_m: float
    ) -> None:
        self._obstacles = obstacles
        straight = Waypoints.through(start, end)
        latitude, longitude = map(float, straight.at(straight.length_m / 2))
        self._middle = latitude, longitude
        east_m, north_m = offset_m(latitude, longitude, *end)
        # The ellipse's box, but no more of it than the map can fill.
        half_m = np.sqrt(np.maximum(longest_m**2 / 4 - np.array([east_m, north_m]) ** 2, 0))
        if not obstacles.allows_gaps:
            rim_m = np.abs(offset_m(latitude, longitude, *field_map.grid.outline()))[::-1]
            if not columns_a_turn(field_map.grid) and np.isfinite(rim_m).all():
                half_m = np.minimum(half_m, rim_m.max(axis=1))
        half_m = np.maximum(half_m, longest_m / 1000)
        finest_m, coarsest_m = 2 * np.sqrt(half_m.prod() / [_MOST_CELLS, _LEAST_CELLS])
        self.cell_m = cell_m = float(np.clip(field_map.grid.cell_size_m / 2, finest_m, coarsest_m))
        rows, cols = np.ceil(half_m / cell_m).astype(int) + 3
        self._centre = complex(rows, cols)
        plane = Grid(
            CRS(proj="aeqd", lat_0=latitude, lon_0=longitude, datum="WGS84", units="m"),
            (cell_m, 0, -(cols + 0.5) * cell_m, 0, -cell_m, (rows + 0.5) * cell_m),
            (2 * rows + 1, 2 * cols + 1),
        )
        row, col = np.indices(plane.shape)
        self._pixels = np.array(field_map.grid.to_pixel(*self.places(row + 1j * col)))
        self._is_open: Array = _corners(~polygon_mask(plane, obstacles.polygons)).max(axis=0)
        if not obstacles.allows_gaps:
            self._is_open &= _is_mapped(field_map, _corners(self._pixels))
        self._is_open[[0, -1]] = self._is_open[:, [0, -1]] = False

    def places(self, points: Array) -> tuple[Array, Array]:
        """Latitudes and longitudes."""
        from_middle_m = (points - self._centre) * self.cell_m
        return displace(*self._middle, from_middle_m.imag, -from_middle_m.real)

    def pixels(self, points: Array) -> Array:
        """Of the map, (2, n)."""
        pixels = np.array([bilinear(part, points.real, points.imag) for part in self._pixels])
        return np.nan_to_num(pixels, nan=-1.0)

    def gate(self, place: Place) -> complex | None:
        """The place itself if its cell is open, or else the nearest that it has a clear way to."""
        east_m, north_m = offset_m(*self._middle, *place)
        point = complex(-north_m, east_m) / self.cell_m + self._centre
        if self._is_open.flat[self._cell(np.array(point))]:
            return point
        centres = self._centres(np.flatnonzero(self._is_open))
        for centre in centres[np.argsort(np.abs(centres - point))[:_GATE_TRIES]]:
            if self._obstacles.spare(Waypoints(*np.transpose([place, self.places(centre)]))):
                return complex(centre)
        return None

    def is_clear(self, start: Array, end: Array) -> Array:
        """For each straight leg between these points, whether every cell on it is open."""
        count = math.ceil(np.abs(end - start).max(initial=0)) + 2
        points = np.linspace(start, end, count)
        # From one point to the next, a leg stays within the four cells that their axes span.
        before, after = points[:-1], points[1:]
        crossed = before.real + 1j * after.imag, after.real + 1j * before.imag
        cells = self._cell(np.concatenate([points, *crossed]))
        return self._is_open.ravel()[cells].min(axis=0)

    def aim_at(self, goal: complex) -> None:
        """Find the way to this point from every cell, for `remaining` and `shortest_way`."""
        self.goal, is_open = goal, self._is_open
        height, width = is_open.shape
        padded, parts = np.pad(is_open, 2), []
        for down, across in _MOVES:
            free = is_open.copy()
            for row in range(2, down + 3):
                for col in range(2 + min(across, 0), 3 + max(across, 0)):
                    free &= padded[row : row + height, col : col + width]
            first = np.flatnonzero(free).astype(np.int32)
            lengths = np.full(len(first), math.hypot(down, across))
            parts.append((lengths, first, first + down * width + across))
        lengths, first, second = map(np.concatenate, zip(*parts, strict=True))
        graph = sparse.csr_matrix((lengths, (first, second)), (is_open.size,) * 2)
        self._remaining, self._next = csgraph.dijkstra(
            graph, directed=False, indices=int(self._cell(np.array(goal))), return_predecessors=True
        )

    def remaining(self, points: Array) -> Array:
        """In cells, by the lattice's moves. Infinite where there is no way."""
        return self._remaining[self._cell(points)]

    def ahead(self, points: Array, cells: int) -> Array:
        """Some moves further along the shortest way."""
        cell = self._cell(points)
        for _ in range(cells):
            cell = np.where(self._next[cell] < 0, cell, self._next[cell])
        return self._centres(cell)

    def shortest_way(self, start: complex) -> Array:
        """The corners of the lattice's way, pulled tight."""
        cells = [int(self._cell(np.array(start)))]
        while self._next[cells[-1]] >= 0:
            cells.append(self._next[cells[-1]])
        way = np.r_[start, self._centres(np.array(cells)), self.goal]
        corners = [0]
        while (last := corners[-1]) < len(way) - 1:
            further = np.unique(np.geomspace(1, len(way) - 1 - last, 200).round().astype(int))
            is_seen = self.is_clear(np.full(len(further), way[last]), way[last + further])
            corners.append(last + further[is_seen].max(initial=1))
        return way[corners]

    def _cell(self, points: Array) -> Array:
        cell = points.real.astype(np.intp), points.imag.astype(np.intp)
        return np.ravel_multi_index(cell, self._is_open.shape, mode="clip")

    def _centres(self, cells: Array) -> Array:
        row, col = np.divmod(cells, self._is_open.shape[1])
        return row + 0.5 + 1j * (col + 0.5)


def _corners(nodes: Array) -> Array:
    """The values at the four corners of each cell, along a new first axis."""
    ends = slice(None, -1), slice(1, None)
    return np.array([nodes[..., rows, cols] for rows in ends for cols in ends])


def _is_mapped(field_map: FieldMap, corners: Array) -> Array:
    """Whether the map has every node about each cell, from the pixels of the cells' corners."""
    shape = field_map.grid.shape
    corners = np.nan_to_num(corners, nan=-1.0)
    low, high = np.floor(corners.min(axis=0)), np.ceil(corners.max(axis=0)) + 1
    is_inside = np.all((low >= 0) & (high <= np.reshape(shape, (2, 1, 1))), axis=0)
    if period := columns_a_turn(field_map.grid):  # the tracker cannot cross a world map's seam
        is_inside &= high[1] - low[1] < period / 2
    if not is_inside.any():
        return is_inside
    low, high = low[:, is_inside].astype(int), high[:, is_inside].astype(int)
    first, last = low.min(axis=1, keepdims=True), high.max(axis=1, keepdims=True)
    is_gap = np.isnan(field_map.anomaly_nt[first[0, 0] : last[0, 0], first[1, 0] : last[1, 0]])
    gaps = np.pad(is_gap.cumsum(0, np.int32).cumsum(1, np.int32), ((1, 0), (1, 0)))
    (top, left), (bottom, right) = low - first, high - first
    count = gaps[bottom, right] - gaps[top, right] - gaps[bottom, left] + gaps[top, left]
    is_inside[is_inside] = count == 0
    return is_inside
