"""Where a raster's nodes lie on the Earth, and which way up every map is turned."""

from functools import cached_property, partial
from typing import Any

import numpy as np
from affine import Affine
from numpy.typing import ArrayLike
from pyproj import Proj, Transformer

from qmag_nav.arrays import Array, in_chunks
from qmag_nav.fieldmap import local
from qmag_nav.fieldmap.interpolation import Lattice, bilinear
from qmag_nav.fieldmap.projection import as_crs, is_cylindrical, to_wgs84
from qmag_nav.geo.frames import call_proj, enu_axes, metres_per_degree, to_ecef, wrap_longitude

__all__ = ["Box", "Grid", "bilinear"]

Box = tuple[float, float, float, float]
"""South, west, north and east in degrees. West exceeds east across the antimeridian."""

_JACOBIAN_NODES = 65
_JACOBIAN_TOLERANCE = 1e-4
_NEAR_POLE_DEGREES = 89.9
# A grid at 45 degrees stays as it is, so that turning twice changes nothing.
_TRANSPOSE_MARGIN = 1.01


class Grid:
    """A CRS, a transform and a shape (rows, cols).

    `transform` is GDAL's: from (col, row), counted from the outer corner of the first pixel, to
    the CRS's (x, y). Everywhere else, whole rows and columns are nodes: the pixels' centres.
    """

    def __init__(self, crs: Any, transform: Any, shape: tuple[int, ...]) -> None:
        self.crs = as_crs(crs)
        self.transform = Affine(*(float(term) for term in tuple(transform)[:6]))
        self.shape = (int(shape[0]), int(shape[1]))
        self.centre_pixel = ((self.shape[0] - 1) / 2, (self.shape[1] - 1) / 2)

    def __reduce__(self) -> tuple[Any, ...]:
        return Grid, (self.crs.to_wkt(), tuple(self.transform)[:6], self.shape)

    def __repr__(self) -> str:
        return f"Grid({self.crs.name!r}, {tuple(self.transform)[:6]}, {self.shape})"

    @cached_property
    def has_core(self) -> bool:
        """Whether IGRF lies under the map. Otherwise the constant `local.LEVEL_NT` does."""
        return not self.is_local

    def to_xy(self, row: ArrayLike, col: ArrayLike) -> tuple[Array, Array]:
        """The CRS's own coordinates."""
        t, row, col = self.transform, np.add(row, 0.5, dtype=float), np.add(col, 0.5, dtype=float)
        return t.a * col + t.b * row + t.c, t.d * col + t.e * row + t.f

    def to_geodetic(self, row: ArrayLike, col: ArrayLike) -> tuple[Array, Array]:
        """WGS84 (latitude, longitude), with longitudes from -180 to 180."""
        x, y = self.to_xy(row, col)
        if self._to_wgs84 is not None:
            x, y = call_proj(self._to_wgs84.transform, x, y)
        return y, wrap_longitude(x)

    def to_pixel(self, latitude: ArrayLike, longitude: ArrayLike) -> tuple[Array, Array]:
        """Fractional (row, col), also off the grid. Longitudes may follow any convention."""
        x, y = np.asarray(longitude, dtype=float), np.asarray(latitude, dtype=float)
        if (transformer := self._to_wgs84) is not None:
            x, y = call_proj(
                partial(transformer.transform, direction="INVERSE"), wrap_longitude(x), y
            )
        if self.turn:
            x = wrap_longitude(x, self._centre_xy[0], self.turn)
        t = self.transform
        x, y = (x - t.c) / t.determinant, (y - t.f) / t.determinant
        return t.a * y - t.d * x - 0.5, t.e * x - t.b * y - 0.5

    def pixels_per_metre(self, row: ArrayLike, col: ArrayLike) -> Array:
        """d(row, col) / d(true east, true north), (..., 2, 2), to one part in 10,000."""
        if self._to_wgs84 is None:
            return in_chunks(self._degree_jacobian, row, col)
        return in_chunks(self._lattice_jacobian, row, col)

    def metres_per_pixel(self, row: ArrayLike, col: ArrayLike) -> Array:
        """d(true east, true north) / d(row, col), (..., 2, 2): exact, and slower."""
        row, col = np.asarray(row, dtype=float), np.asarray(col, dtype=float)
        step = 0.01
        columns = [
            to_ecef(*self.to_geodetic(row + down, col + across))
            - to_ecef(*self.to_geodetic(row - down, col - across))
            for down, across in ((step, 0), (0, step))
        ]
        axes = enu_axes(*self.to_geodetic(row, col))[..., :2, :]
        return axes @ np.stack(columns, -1) / (2 * step)

    @cached_property
    def turn(self) -> float:
        """A full turn of longitude along x; 0 in a projection whose x does not repeat."""
        if self.crs.is_geographic:
            return round(2 * np.pi / self.crs.axis_info[0].unit_conversion_factor, 6)
        if not is_cylindrical(self.crs):
            return 0.0
        (x, y), step, project = self._centre_xy, 1000.0, Proj(self.crs)
        west, east = (project(x + side * step, y, inverse=True)[0] for side in (0, 1))
        return float(360 * step / wrap_longitude(east - west))

    @cached_property
    def centre(self) -> tuple[float, float]:
        """(latitude, longitude)."""
        latitude, longitude = self.to_geodetic(*self.centre_pixel)
        return float(latitude), float(longitude)

    @cached_property
    def is_local(self) -> bool:
        """Whether x and y are metres in a frame of the user's own; see `fieldmap.local`."""
        return local.is_local(self.crs)

    @property
    def origin(self) -> tuple[float, float]:
        """The usual datum of the map frame: the centre, or the origin of a local map."""
        return (local.FRAME.latitude, local.FRAME.longitude) if self.is_local else self.centre

    @cached_property
    def spacing_m(self) -> tuple[float, float]:
        """The distance from row to row and from column to column, at the centre."""
        down, across = np.linalg.norm(self.metres_per_pixel(*self.centre_pixel), axis=0)
        return float(down), float(across)

    @cached_property
    def cell_size_m(self) -> float:
        """The geometric mean of the two spacings."""
        return float(np.sqrt(self.spacing_m[0] * self.spacing_m[1]))

    def contains(self, row: ArrayLike, col: ArrayLike) -> Array:
        """Whether pixels lie between the outermost nodes."""
        middle_row, middle_col = self.centre_pixel
        return (np.abs(np.subtract(row, middle_row)) <= middle_row) & (
            np.abs(np.subtract(col, middle_col)) <= middle_col
        )

    def rim(self, points_a_side: int = 65) -> tuple[Array, Array]:
        """(row, col) of a closed ring through the outermost nodes."""
        along = np.linspace(0, 4, 4 * (points_a_side - 1) + 1)
        row = np.interp(along, range(5), [0, 0, 1, 1, 0]) * (self.shape[0] - 1)
        col = np.interp(along, range(5), [0, 1, 1, 0, 0]) * (self.shape[1] - 1)
        return row, col

    def outline(self, points_a_side: int = 65) -> tuple[Array, Array]:
        """(latitude, longitude) of the rim."""
        return self.to_geodetic(*self.rim(points_a_side))

    @cached_property
    def box(self) -> Box:
        """The smallest box that holds the nodes."""
        latitude, longitude = self.outline()
        known = np.isfinite(latitude)
        latitude, longitude = latitude[known], np.unwrap(longitude[known], period=360)
        south, north = float(latitude.min()), float(latitude.max())
        if np.ptp(longitude) < 360 - 1e-6:
            west, east = wrap_longitude([longitude.min(), longitude.max()])
            return south, float(west), north, float(east)
        holds_south, holds_north = self.contains(*self.to_pixel([-90, 90], 0))
        return -90.0 if holds_south else south, -180.0, 90.0 if holds_north else north, 180.0

    def window(self, rows: slice, cols: slice) -> "Grid":
        """The grid of `array[rows, cols]`, for slices with a start and a stop."""
        t = self.transform
        x = t.c + t.a * cols.start + t.b * rows.start
        y = t.f + t.d * cols.start + t.e * rows.start
        shape = (rows.stop - rows.start, cols.stop - cols.start)
        return self.moved((t.a, t.b, x, t.d, t.e, y), shape)

    def moved(self, transform: Any, shape: tuple[int, ...]) -> "Grid":
        """Other nodes in the same CRS, tied to WGS84 by the same datum shift."""
        grid = Grid(self.crs, transform, shape)
        grid.__dict__["_to_wgs84"] = self._to_wgs84
        return grid

    @cached_property
    def _centre_xy(self) -> tuple[float, float]:
        x, y = self.to_xy(*self.centre_pixel)
        return float(x), float(y)

    @cached_property
    def _to_wgs84(self) -> Transformer | None:
        return to_wgs84(self.crs, *self._centre_xy)

    def _degree_jacobian(self, row: Array, col: Array) -> Array:
        t = self.transform
        east_m, north_m = metres_per_degree(t.d * (col + 0.5) + t.e * (row + 0.5) + t.f)
        east, north = 1 / (t.determinant * east_m), 1 / (t.determinant * north_m)
        return np.stack([-t.d * east, t.a * north, t.e * east, -t.b * north], -1).reshape(-1, 2, 2)

    def _exact_jacobian(self, row: Array, col: Array) -> Array:
        m = self.metres_per_pixel(row, col)
        a, b, c, d = m[..., 0, 0], m[..., 0, 1], m[..., 1, 0], m[..., 1, 1]
        with np.errstate(divide="ignore", invalid="ignore"):
            return (np.stack([d, -b, -c, a], -1) / (a * d - b * c)[..., None]).reshape(m.shape)

    @cached_property
    def _jacobian_lattice(self) -> Lattice:
        """NaN where true north turns too fast to interpolate, as it does near a pole."""
        exact = self._exact_jacobian(*Lattice.nodes((_JACOBIAN_NODES,) * 2, self.shape))
        bend = sum(
            np.pad(
                np.abs(np.diff(exact, 2, axis)).max((2, 3)),
                [(1 - axis, 1 - axis), (axis, axis)],
                mode="edge",
            )
            for axis in (0, 1)
        )
        exact[bend / 8 > _JACOBIAN_TOLERANCE * np.abs(exact).max((2, 3))] = np.nan
        return Lattice(exact, self.shape)

    def _lattice_jacobian(self, row: Array, col: Array) -> Array:
        jacobian = self._jacobian_lattice(row, col)
        rough = np.isnan(jacobian[:, 0, 0])
        if rough.any():
            jacobian[rough] = self._exact_jacobian(row[rough], col[rough])
        return jacobian


def north_up(grid: Grid, layers: list[Array]) -> tuple[Grid, list[Array]]:
    """The same nodes and layers, flipped and transposed so that row 0 is north and col 0 west."""
    rows, cols = grid.shape
    a, b, c, d, e, f = tuple(grid.transform)[:6]
    if abs(grid.centre[0]) < _NEAR_POLE_DEGREES:
        steps = grid.metres_per_pixel(*grid.centre_pixel)
    else:  # north is every way here, so the CRS's axes stand in
        steps = np.array([[b, a], [e, d]])
    (row_east, col_east), (row_north, col_north) = steps
    if abs(row_east * col_north) > _TRANSPOSE_MARGIN * abs(row_north * col_east):
        a, b, d, e, row_north, col_east = b, a, e, d, col_north, row_east
        layers = [layer.swapaxes(-1, -2) for layer in layers]
        rows, cols = cols, rows
    if row_north > 0:
        b, e, c, f = -b, -e, c + b * rows, f + e * rows
        layers = [layer[..., ::-1, :] for layer in layers]
    if col_east < 0:
        a, d, c, f = -a, -d, c + a * cols, f + d * cols
        layers = [layer[..., ::-1] for layer in layers]
    if (a, b, c, d, e, f) != tuple(grid.transform)[:6]:
        grid = grid.moved((a, b, c, d, e, f), (rows, cols))
    return grid, layers
