"""The simulated path: a given route, or a long, curving loop that keeps to the mapped ground."""

import math

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage

from qmag_nav.arrays import Array
from qmag_nav.errors import InputError
from qmag_nav.fieldmap.field_map import FieldMap
from qmag_nav.fieldmap.grid import Grid
from qmag_nav.geo.frames import offset_m
from qmag_nav.planning.waypoints import Waypoints

_POINTS = 2**15
_MOST_RADIUS_CELLS = 130.0
_LEAST_RADIUS_CELLS = 2.0
_USED_SHARE = 0.87  # of the clear ground's radius; the rest is room for the sensors' offsets
_MOST_BLOCKS = 600
_POINTS_A_CELL = 8
_MOST_POINTS = 2**20
_CLOSED_M = 1e-3


class Route:
    """Tables at even steps of true distance, whose last point is the first again.

    `travel_m` sums true east + i north, and `yaw_rad` is unwrapped. One that `is_open` has no
    laps: it goes straight on past its ends.
    """

    def __init__(self, grid: Grid, row: Array, col: Array, *, is_open: bool = False) -> None:
        self.is_open = is_open
        along_m = np.append(0, np.cumsum(np.abs(_steps_m(*grid.to_geodetic(row, col)))))
        self.length_m = float(along_m[-1])
        even_m = np.linspace(0, self.length_m, len(row))
        self.row, self.col = np.interp(even_m, along_m, row), np.interp(even_m, along_m, col)
        self.latitude, longitude = grid.to_geodetic(self.row, self.col)
        self.longitude = np.unwrap(longitude, period=360)
        steps_m = _steps_m(self.latitude, longitude)
        self.travel_m = np.append(0, np.cumsum(steps_m))
        around_m = np.pad(steps_m, 1, "edge" if is_open else "wrap")
        self.yaw_rad = np.unwrap(np.angle(around_m[:-1] + around_m[1:]))
        self.pixels_per_metre = grid.pixels_per_metre(self.row, self.col)

    @classmethod
    def standing(cls, grid: Grid, row: float, col: float) -> "Route":
        return cls(grid, np.full(2, row), np.full(2, col))

    @classmethod
    def through(cls, grid: Grid, waypoints: Waypoints, turn_m: float) -> "Route":
        """It keeps to the legs, and swings its heading round a corner over about `turn_m`."""
        count = _POINTS_A_CELL * waypoints.length_m / grid.cell_size_m
        count = int(np.clip(count, _POINTS, _MOST_POINTS))
        row, col = grid.to_pixel(*waypoints.at(np.linspace(0, waypoints.length_m, count)))
        if np.isnan(row + col).any():
            raise InputError("The route goes where the map's projection cannot; shorten it.")
        ends = [0, -1]
        apart_m = abs(_steps_m(waypoints.latitude[ends], waypoints.longitude[ends])[0])
        route = cls(grid, row, col, is_open=apart_m > _CLOSED_M)
        # A closed route's yaw gains whole turns in a lap; without that ramp it is periodic.
        ramp = np.linspace(route.yaw_rad[0], route.yaw_rad[-1], count) * (not route.is_open)
        yaw_rad, mode = route.yaw_rad - ramp, "nearest" if route.is_open else "wrap"
        reach = int(count * min(turn_m / route.length_m, 1) / 4)
        for _ in range(3):
            yaw_rad = ndimage.uniform_filter1d(yaw_rad, 2 * reach + 1, mode=mode)
        route.yaw_rad = yaw_rad + ramp
        return route

    def locate(self, distance_m: ArrayLike) -> tuple[Array, Array, Array]:
        """Whole laps, the index of the point before, and the share of the way to the next."""
        laps, share = np.divmod(np.divide(distance_m, self.length_m or math.inf), 1)
        if self.is_open:
            laps, share = 0 * laps, laps + share
        position = share * (len(self.row) - 1)
        index = np.minimum(np.maximum(position, 0).astype(int), len(self.row) - 2)
        return laps, index, position - index

    def travelled_m(self, distance_m: ArrayLike) -> Array:
        """`travel_m` after any distance, over many laps."""
        laps, *point = self.locate(distance_m)
        return laps * self.travel_m[-1] + between(self.travel_m, *point)


def between(table: Array, index: Array, share: Array) -> Array:
    return table[index] + share * (table[index + 1] - table[index])


def _steps_m(latitude: Array, longitude: Array) -> Array:
    east, north = offset_m(latitude[:-1], longitude[:-1], latitude[1:], longitude[1:])
    return east + 1j * north + 0.0  # the sum turns -0 into 0, whose angle is 0


def wander(
    field_map: FieldMap, rng: np.random.Generator, middle: tuple[float, float] | None
) -> Route:
    """A weaving rosette about the pixel `middle`, or on the clear ground nearest the centre."""
    (row, col), radius_m = clear_ground(field_map, middle)
    turn = np.linspace(0, math.tau, _POINTS + 1)
    phases = rng.uniform(0, math.tau, 4)
    curve = 0.55 * np.exp(1j * (7 * turn + phases[0])) + 0.39 * np.exp(1j * (phases[1] - 3 * turn))
    velocity = np.gradient(curve, edge_order=2)
    along = np.append(0, np.cumsum(np.abs(np.diff(curve))))
    along *= math.tau / along[-1]
    weave = 0.035 * np.sin(41 * along + phases[2]) + 0.025 * np.sin(26 * along + phases[3])
    curve = radius_m * (curve + 1j * weave * velocity / np.abs(velocity))
    curve[-1] = curve[0]
    down_m, across_m = field_map.grid.spacing_m
    side = rng.choice([-1, 1])
    return Route(field_map.grid, row + side * curve.imag / down_m, col + curve.real / across_m)


def clear_ground(
    field_map: FieldMap, middle: tuple[float, float] | None
) -> tuple[tuple[float, float], float]:
    """The centre pixel and the radius in metres of a disc that holds no gap."""
    grid = field_map.grid
    size = math.ceil(max(grid.shape) / _MOST_BLOCKS)
    size = min(size, max(min(grid.shape) // 20, 1))
    rows, cols = (count // size for count in grid.shape)
    has_value = np.isfinite(field_map.anomaly_nt[: rows * size, : cols * size])
    known = has_value.reshape(rows, size, cols, size).all(axis=(1, 3))
    block_m = size * np.array(grid.spacing_m)
    room_m = ndimage.distance_transform_edt(np.pad(known, 1), block_m)[1:-1, 1:-1]
    radius_m = _USED_SHARE * (room_m - 1.5 * block_m.max())
    radius_m = np.minimum(radius_m, _MOST_RADIUS_CELLS * grid.cell_size_m)
    if middle is None:
        widest = np.argwhere(radius_m >= radius_m.max())
        block = widest[np.argmin(np.hypot(*(widest - (rows / 2, cols / 2)).T))]
        row, col = block * size + (size - 1) / 2
    else:
        row, col = middle
        block = np.minimum(np.array(middle) // size, (rows - 1, cols - 1)).astype(int)
    if radius_m[tuple(block)] < _LEAST_RADIUS_CELLS * grid.cell_size_m:
        raise InputError(
            f"The map has too little unbroken ground {'at simulation.place ' if middle else ''}"
            "for a simulated journey; choose a place or a map with about ten cells clear of gaps."
        )
    return (float(row), float(col)), float(radius_m[tuple(block)])
