"""A map of the magnetic anomaly, and the total field that it implies."""

import copy
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from qmag_nav.arrays import Array
from qmag_nav.errors import InputError, warn
from qmag_nav.fieldmap import local
from qmag_nav.fieldmap.grid import Grid, north_up
from qmag_nav.fieldmap.interpolation import bilinear
from qmag_nav.fieldmap.regions import Polygon, column_runs, polygon_mask, polygons_box, window_of
from qmag_nav.geo.core_field import core_field_nt
from qmag_nav.text import figure

if TYPE_CHECKING:
    from qmag_nav.fieldmap.continuation import DownwardError

LAYERS = (
    "anomaly_nt",
    "uncertainty_nt",
    "continuation_error_nt",
    "vector_nt",
    "vector_uncertainty_nt",
)
_SAME_HEIGHT_M = 1e-3
_HIGHEST_M = 1e6
_WELL_BELOW_CELLS = 0.2
_WELL_BELOW_M = 100.0


class FieldMap:
    """The total-field anomaly on a grid.

    `anomaly_nt` is C-contiguous float32, NaN in gaps, with row 0 north and column 0 west as far
    as the grid's axes allow; a grid given another way up is turned, so use `self.grid`.
    `uncertainty_nt` (1σ, the same shape) and `altitude_m` are None where the map states none.
    A map draped over the ground has the median as `altitude_m`, and its lowest and highest as
    `altitude_span_m`; it is used as it is between the two.

    `vector_nt` is None, or (3, rows, cols): the whole field along true east, north and up, or a
    local map's x, y and z. `vector_uncertainty_nt` is None or its 1σ.
    """

    def __init__(
        self,
        anomaly_nt: Array,
        grid: Grid,
        *,
        altitude_m: float | None = None,
        altitude_span_m: Sequence[float] | None = None,
        uncertainty_nt: Array | None = None,
        name: str = "",
        vector_nt: Array | None = None,
        vector_uncertainty_nt: Array | None = None,
        continuation_error_nt: Array | None = None,
    ) -> None:
        def stored(layer: Array, *leading: int) -> Array:
            if np.shape(layer) != (*leading, *grid.shape):
                raise InputError(
                    f"A map's layers must have the shape of its grid, {(*leading, *grid.shape)}."
                )
            return np.ascontiguousarray(north_up(grid, [np.asarray(layer)])[1][0], np.float32)

        self.anomaly_nt = stored(anomaly_nt)
        self.grid = north_up(grid, [])[0]
        self.uncertainty_nt = None if uncertainty_nt is None else stored(uncertainty_nt)
        self.vector_nt = None if vector_nt is None else stored(vector_nt, 3)
        self.vector_uncertainty_nt: Array | None = None
        if vector_nt is not None and vector_uncertainty_nt is not None:
            self.vector_uncertainty_nt = stored(vector_uncertainty_nt, 3)
        if continuation_error_nt is not None:
            self.continuation_error_nt = stored(continuation_error_nt)
        self.altitude_m = None if altitude_m is None else float(altitude_m)
        self.altitude_span_m: tuple[float, float] | None = None
        if altitude_span_m is not None:
            self.altitude_span_m = float(altitude_span_m[0]), float(altitude_span_m[1])
        self.name = name
        self._continued: FieldMap | None = None
        self._warned_below = False
        self._find_continuation_error: Callable[[], Array] | None = None

    @cached_property
    def continuation_error_nt(self) -> Array | None:
        """For a continued map with no `uncertainty_nt`, the 1σ that it owes to gaps and edges.

        It is kept apart because it is not the map's whole error: far from them it is nearly 0.
        """
        return self._find_continuation_error() if self._find_continuation_error else None

    @property
    def stated_error_nt(self) -> Array | None:
        """All that is known of the error at each node (1σ), if anything is."""
        return self.continuation_error_nt if self.uncertainty_nt is None else self.uncertainty_nt

    @property
    def layers(self) -> dict[str, Any]:
        """The arrays that it has, by the names that the constructor takes."""
        return {name: layer for name in LAYERS if (layer := getattr(self, name)) is not None}

    def anomaly_at(self, latitude: ArrayLike, longitude: ArrayLike) -> Array:
        """nT at the map's altitude; NaN off the map and in its gaps."""
        return bilinear(self.anomaly_nt, *self.grid.to_pixel(latitude, longitude))

    def vector_at(self, latitude: ArrayLike, longitude: ArrayLike) -> Array:
        """East, north and up in nT, on the first axis; NaN wherever the map has no vector."""
        row, col = self.grid.to_pixel(latitude, longitude)
        if self.vector_nt is None:
            return np.full((3, *np.shape(row)), np.nan)
        return np.array([bilinear(layer, row, col) for layer in self.vector_nt])

    def total_at(
        self,
        latitude: ArrayLike,
        longitude: ArrayLike,
        time_s: ArrayLike,
        altitude_m: float | None = None,
    ) -> Array:
        """Core field plus anomaly in nT, by default at the map's altitude (0 if it has none)."""
        if altitude_m is None:
            altitude_m = self.altitude_m or 0.0
        anomaly_nt = self.at_altitude(altitude_m).anomaly_at(latitude, longitude)
        if not self.grid.has_core:
            return local.LEVEL_NT + np.asarray(anomaly_nt, dtype=float)
        return core_field_nt(latitude, longitude, altitude_m, time_s) + anomaly_nt

    def without_core(self) -> "FieldMap":
        """For a log of anomalies: a constant stands for the core field, and no date is needed."""
        if self.grid.is_local:
            raise InputError("A local map holds the total field; leave out --anomaly.")
        other = copy.copy(self)
        other.grid, other.vector_nt, other._continued = copy.copy(self.grid), None, None
        other.grid.has_core = False
        return other

    def at_altitude(self, altitude_m: float) -> "FieldMap":
        """The map continued upward; itself if it states no altitude or is already that high.

        The last result is kept. Its `stated_error_nt` grows beside edges and gaps.
        """
        rise_m = altitude_m - self._span_m[1]
        if not rise_m > _SAME_HEIGHT_M:
            return self
        if altitude_m > _HIGHEST_M:
            raise InputError(f"The altitude {altitude_m:g} m is beyond orbit; give it in metres.")
        continued = self._continued
        if continued is None or continued.altitude_m != altitude_m:
            from qmag_nav.fieldmap.continuation import continue_upward  # SciPy is slow to import

            continued = self._continued = FieldMap(
                continue_upward(self.anomaly_nt, self.grid, rise_m),
                self.grid,
                altitude_m=altitude_m,
                name=self.name,
            )
            find = partial(_error_above, self.anomaly_nt, self.grid, rise_m, self.stated_error_nt)
            if self.uncertainty_nt is None:  # it costs as much again, so only if it is asked for
                continued._find_continuation_error = find
            else:
                continued.uncertainty_nt = find()
            if self.vector_nt is not None and np.isfinite(self.vector_nt).any():
                parts = [continue_upward(part, self.grid, rise_m) for part in self.vector_nt]
                continued.vector_nt = np.array(parts)  # each component is harmonic too
                if self.vector_uncertainty_nt is not None:
                    pairs = zip(self.vector_nt, self.vector_uncertainty_nt, strict=True)
                    errors_nt = [_error_above(part, self.grid, rise_m, own) for part, own in pairs]
                    continued.vector_uncertainty_nt = np.array(errors_nt)
        return continued

    def error_below_nt(self, altitude_m: float) -> float:
        """The extra 1σ of using the map below its altitude; 0 at or above it, or if it has none.

        It grows from 0 with the depth. The first call for a height well below the map warns.
        """
        depth_m = self._span_m[0] - altitude_m
        if not depth_m > _SAME_HEIGHT_M:
            return 0.0
        error_nt = self._downward_error.rms_nt(depth_m)
        well_below_m = min(_WELL_BELOW_CELLS * self.grid.cell_size_m, _WELL_BELOW_M)
        if depth_m > well_below_m and not self._warned_below:
            self._warned_below = True
            warn(
                f"The altitude {altitude_m:g} m is {figure(depth_m, 4)} m below the map's, where "
                f"the field has detail that the map lacks; expect about {figure(error_nt)} nT more "
                "error, or use a lower map."
            )
        return error_nt

    @property
    def _span_m(self) -> tuple[float, float]:
        """The altitudes between which the map is used as it is."""
        if self.altitude_m is None:
            return -np.inf, np.inf
        return self.altitude_span_m or (self.altitude_m, self.altitude_m)

    @cached_property
    def _downward_error(self) -> "DownwardError":
        from qmag_nav.fieldmap.continuation import DownwardError

        return DownwardError(self.anomaly_nt, self.grid)

    def clip(self, box: Sequence[float]) -> "FieldMap":
        """The smallest block of cells that covers a box (south, west, north, east)."""
        rows, cols = window_of(self.grid, box)
        runs = column_runs(self.grid, cols)
        return self._with_layers(
            self.grid.window(rows, cols),
            lambda layer: np.concatenate([layer[..., rows, run] for run in runs], axis=-1),
        )

    def clip_polygon(self, polygons: Sequence[Polygon]) -> "FieldMap":
        """The cells that touch any of the polygons (see `read_geojson`); the rest become gaps."""
        boxed = self.clip(polygons_box(polygons))
        keep = polygon_mask(boxed.grid, polygons)
        return boxed._with_layers(boxed.grid, lambda layer: np.where(keep, layer, np.nan))

    def _with_layers(self, grid: Grid, cut: Callable[[Array], Array]) -> "FieldMap":
        layers: dict[str, Any] = {name: cut(layer) for name, layer in self.layers.items()}
        if np.isnan(layers["anomaly_nt"]).all():
            raise InputError("The map has no values in that region; `map plot` shows where it has.")
        if "vector_nt" in layers and np.isnan(layers["vector_nt"]).all():
            del layers["vector_nt"]
        return FieldMap(
            grid=grid,
            altitude_m=self.altitude_m,
            altitude_span_m=self.altitude_span_m,
            name=self.name,
            **layers,
        )

    def distance_to_edge_m(self, latitude: ArrayLike, longitude: ArrayLike) -> Array:
        """The distance to the grid's outermost nodes: negative off the map. Gaps do not count."""
        row, col = self.grid.to_pixel(latitude, longitude)
        last_row, last_col = (size - 1 for size in self.grid.shape)
        jacobian = self.grid.pixels_per_metre(np.clip(row, 0, last_row), np.clip(col, 0, last_col))
        per_metre = np.linalg.norm(jacobian, axis=-1)
        return np.minimum(
            np.minimum(row, last_row - row) / per_metre[..., 0],
            np.minimum(col, last_col - col) / per_metre[..., 1],
        )


def _error_above(anomaly_nt: Array, grid: Grid, rise_m: float, stated_nt: Array | None) -> Array:
    from qmag_nav.fieldmap.continuation import continuation_error_nt

    error_nt = continuation_error_nt(anomaly_nt, grid, rise_m)
    return error_nt if stated_nt is None else np.hypot(error_nt, stated_nt, out=error_nt)
