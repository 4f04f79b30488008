"""A map as the tracker reads it: total field and expected error by pixel, at any altitude."""

import math
from typing import NamedTuple

import numpy as np

from qmag_nav.arrays import Array
from qmag_nav.errors import InputError
from qmag_nav.fieldmap.core_lattice import CoreField
from qmag_nav.fieldmap.field_map import FieldMap
from qmag_nav.localization._kernels import rasters as kernels  # type: ignore[attr-defined]
from qmag_nav.localization.tracking import constants, scales

_LATTICE_NODES = 160  # along the longer side, for what changes slowly across a map
_FIRST_LEVEL = 0.3  # height in resolutions of the first continued level; later gaps grow
_LEVEL_GROWTH = 1.3
_KEPT_PLANES = 64
_PLANE_M, _MOST_PLANE_CELLS = 800.0, 16  # within which degrees are linear to some centimetres
_POLAR_DEG = 87
_NUDGES = np.array([[0, 0.01, 0], [0, 0, 0.01]])


class Plane(NamedTuple):
    """The grid about one node, as linear."""

    node: tuple[int, int]
    origin: tuple[float, float]
    degrees_per_pixel: list[list[float]]
    pixels_per_metre: Array
    metres_per_pixel: Array

    def to_geodetic(self, row: float, col: float) -> tuple[float, float]:
        (a, b), (c, d) = self.degrees_per_pixel
        down, across = row - self.node[0], col - self.node[1]
        longitude = self.origin[1] + c * down + d * across
        return self.origin[0] + a * down + b * across, (longitude + 180) % 360 - 180


class _Level(NamedTuple):
    field_nt: Array  # total field less `Terrain.level_nt`, + i × its detail; in a frame of NaN
    error_variance_nt2: Array


class Terrain:
    """Fields are relative to `level_nt`, which keeps float32 rasters exact to 0.001 nT.

    With `component_nt` the map is of one component of the field, about that level. `like` gives
    it another terrain's resolution.
    """

    def __init__(
        self,
        field_map: FieldMap,
        time_s: float,
        *,
        follows_clock: bool = True,
        component_nt: float | None = None,
        like: "Terrain | None" = None,
    ) -> None:
        self._follows_clock = follows_clock
        self._has_core = component_nt is None
        self.map = field_map
        self.grid = field_map.grid
        self.time_s = time_s
        anomaly = field_map.anomaly_nt
        sample = np.divmod(scales.thinned(np.flatnonzero(np.isfinite(anomaly))), anomaly.shape[1])
        if min(anomaly.shape) < 2 or not len(sample[0]):
            raise InputError("The map has no values to match against; check its nodata and box.")
        cells = like.resolution_cells if like else scales.resolution_cells(anomaly)
        self.resolution_cells: float = cells
        self.resolution_m = cells * self.grid.cell_size_m
        step_cells = max(constants.STEP * cells, constants.LEAST_STEP_CELLS)
        self.step_m = step_cells * self.grid.cell_size_m
        self._last_node = np.array(anomaly.shape) - 1
        self.altitude_m = field_map.altitude_m or 0.0
        self._top_m = (field_map.altitude_span_m or (0, self.altitude_m))[1]
        self._core = CoreField(self.grid, time_s, self.altitude_m)
        centre_nt = float(self._core.at_pixel(*(self._last_node / 2)))
        self.level_nt = centre_nt if component_nt is None else component_nt
        self._build_lattice()
        self._pole: Array | None = None
        if abs(latitude := self.grid.centre[0]) > _POLAR_DEG:
            pole = np.array(self.grid.to_pixel(math.copysign(90, latitude), 0.0), float)
            self._pole = pole if np.isfinite(pole).all() else None
        self._planes: dict[tuple[int, int], Plane] = {}
        self._plane_cells = min(max(int(_PLANE_M / self.grid.cell_size_m), 1), _MOST_PLANE_CELLS)
        self._levels: dict[int, _Level] = {}
        self._kept_levels = 3

        ground = self._level(0)
        total = ground.field_nt.real[1:-2, 1:-2][sample]
        self.mean_nt, self.spread_nt = float(total.mean()), float(total.std())
        self.anomaly_spread_nt = float(anomaly[sample].std())
        self.typical_change_nt = scales.typical_slope(anomaly) * self.resolution_cells
        self.typical_error_nt = math.sqrt(np.median(ground.error_variance_nt2[sample]))

    def keep_heights(self, count: int) -> None:
        """Keep the continued levels about so many sensors' heights at once."""
        self._kept_levels = max(self._kept_levels, 2 * count + 1)

    def pixels_per_metre(self, pixel: Array) -> Array:
        """d(row, col)/d(east, north), shaped (..., 2, 2), for pixels shaped (..., 2)."""
        return _nearest(self._jacobian, pixel, self._nodes_per_pixel)

    def metres_per_pixel(self, pixel: Array) -> Array:
        return _nearest(self._inverse_jacobian, pixel, self._nodes_per_pixel)

    def north_turn_rad(self, pixel: Array, travel_m: float) -> Array | None:
        """The most that north may turn on such a way from pixels (..., 2); None far from a pole."""
        if self._pole is None:
            return None
        return travel_m / (
            np.linalg.norm(pixel - self._pole, axis=-1) * self.grid.cell_size_m
            + travel_m / 2
            + 1e-9
        )

    def local_plane(self, row: float, col: float) -> Plane:
        """The plane at a node close by. A few are kept, for the last step and the vehicle."""
        every = self._plane_cells
        node = round(row / every) * every, round(col / every) * every
        if node not in self._planes:
            if len(self._planes) >= _KEPT_PLANES:
                self._planes.clear()
            rows, cols = _NUDGES + np.array(node)[:, None]
            latitude, longitude = self.grid.to_geodetic(rows, cols)
            east = (longitude[1:] - longitude[0] + 180) % 360 - 180
            slopes = np.array([latitude[1:] - latitude[0], east]) / _NUDGES.max()
            origin = float(latitude[0]), float(longitude[0])
            jacobians = self.pixels_per_metre(np.array(node)), self.metres_per_pixel(np.array(node))
            self._planes[node] = Plane(node, origin, slopes.tolist(), *jacobians)
        return self._planes[node]

    def field_and_detail_nt(self, pixel: Array, altitude_m: float) -> Array:
        """The field + i × its finest detail at pixels (2, ...), before `core_shift_nt` is added.

        It is NaN off the map. As one complex raster, the two cost a single look-up.
        """
        level, share = self._level_below(altitude_m)
        field = sampled(self._level(level).field_nt, pixel)
        if share > 0.01:
            field += share * (sampled(self._level(level + 1).field_nt, pixel) - field)
        return field

    def core_shift_nt(self, pixel: Array, altitude_m: float, time_s: float) -> Array:
        """How far the core field at this height and time is from the one in the rasters."""
        change = (altitude_m - self.altitude_m, (time_s - self.time_s) * self._follows_clock)
        return _nearest(self._core_rates, pixel, self._nodes_per_pixel) @ change

    def error_variance_nt2(self, pixel: Array, altitude_m: float) -> Array:
        """The expected square of the map's error at the nodes nearest to pixels (2, ...)."""
        raster = self._level(self._level_below(altitude_m)[0]).error_variance_nt2
        return _nearest(raster, pixel.T, (1, 1)) + self.map.error_below_nt(altitude_m) ** 2

    def _build_lattice(self) -> None:
        steps = np.ceil(self._last_node * min(1, _LATTICE_NODES / self._last_node.max()))
        self._nodes_per_pixel = tuple(steps / self._last_node)
        axes = [np.linspace(0, n, int(k) + 1) for n, k in zip(self._last_node, steps, strict=True)]
        rows, cols = np.meshgrid(*axes, indexing="ij")
        self._jacobian = self.grid.pixels_per_metre(rows, cols)
        self._inverse_jacobian = np.linalg.inv(self._jacobian)
        self._core_rates = self._has_core * np.stack(
            [self._core.per_metre_up_nt(rows, cols), self._core.per_second_nt(rows, cols)], axis=-1
        )

    def _level_height_m(self, level: int) -> float:
        first_m = _FIRST_LEVEL * self.resolution_m
        return first_m * (_LEVEL_GROWTH**level - 1) / (_LEVEL_GROWTH - 1)

    def _level_below(self, altitude_m: float) -> tuple[int, float]:
        """The continued level under the vehicle, and how far it is towards the next."""
        height_m = altitude_m - self._top_m
        if self.map.altitude_m is None or height_m <= 0:
            return 0, 0.0
        gaps = height_m / self._level_height_m(1)
        level = int(math.log1p(gaps * (_LEVEL_GROWTH - 1)) / math.log(_LEVEL_GROWTH))
        low, high = self._level_height_m(level), self._level_height_m(level + 1)
        return level, (height_m - low) / (high - low)

    def _level(self, level: int) -> _Level:
        found = self._levels.pop(level, None) or self._build_level(level)
        self._levels[level] = found
        if len(self._levels) > self._kept_levels:
            del self._levels[next(iter(self._levels))]
        return found

    def _build_level(self, level: int) -> _Level:
        source = self.map
        if level:
            source = source.at_altitude(self._top_m + self._level_height_m(level))
        field = source.anomaly_nt
        variance = scales.error_variance_nt2(field, self.resolution_cells, source.uncertainty_nt)
        if source.uncertainty_nt is None and source.continuation_error_nt is not None:
            variance += np.nan_to_num(source.continuation_error_nt) ** 2
        core_nt = self._has_core * (self._core.lattice_nt - self.level_nt)
        both = np.full(np.add(field.shape, 3), np.nan, np.complex64)
        kernels.compose(field, core_nt, scales.detail_nt(field, self.resolution_cells), both)
        return _Level(both, variance)


def component_terrains(field_map: FieldMap, time_s: float) -> list[Terrain]:
    """A vector map's up, east and north, with the same gaps."""
    assert field_map.vector_nt is not None
    is_known, bands = np.isfinite(field_map.vector_nt).all(axis=0), field_map.vector_uncertainty_nt
    found: list[Terrain] = []
    for axis in (2, 0, 1):
        level_nt = float(np.median(field_map.vector_nt[axis][is_known]))
        component = FieldMap(
            np.where(is_known, field_map.vector_nt[axis] - level_nt, np.nan),
            field_map.grid,
            altitude_m=field_map.altitude_m,
            altitude_span_m=field_map.altitude_span_m,
            uncertainty_nt=None if bands is None else bands[axis],
        )
        like = found[0] if found else None
        found.append(Terrain(component, time_s, component_nt=level_nt, like=like))
    return found


def _nearest(table: Array, pixel: Array, nodes_per_pixel: tuple[float, ...]) -> Array:
    found = np.empty(pixel.shape[:-1] + table.shape[2:], table.dtype)
    kernels.nearest(table, np.asarray(pixel, float).reshape(-1, 2), nodes_per_pixel, found)
    return found


def framed(values: Array) -> Array:
    """A raster as `sampled` reads it."""
    return np.pad(values, (1, 2), constant_values=np.nan).astype(np.complex64)


def sampled(raster: Array, pixel: Array) -> Array:
    """Bilinear, at a fraction of the cost of `fieldmap`'s, which is exact beside gaps too."""
    found = np.empty((pixel[0].size, 2))
    kernels.bilinear(raster, np.asarray(pixel, float).reshape(2, -1), found)
    return found.view(complex).reshape(pixel.shape[1:])
