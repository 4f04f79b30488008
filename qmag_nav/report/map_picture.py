"""The picture of a map: its anomaly, its gradient, and how well it can fix a position."""

import math
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from qmag_nav import text
from qmag_nav.arrays import Array
from qmag_nav.errors import InputError
from qmag_nav.fieldmap import local
from qmag_nav.fieldmap.field_map import FieldMap
from qmag_nav.fieldmap.position_bound import (
    four_corner_bound_m,
    gradient_nt_per_m,
    one_reading_bound_m,
)
from qmag_nav.geo.frames import MapFrame, wrap_longitude
from qmag_nav.report._figures import check_picture_path, save_figure
from qmag_nav.report.occupancy import FREE, Occupancy, draw_occupancy

_MOST_NODES_A_SIDE = 600
_POLAR_DEGREES = 80
_GAP_COLOUR = "0.75"


class MapPicture:
    """The panels' values, from the full map, at up to 600 nodes a side."""

    def __init__(self, field_map: FieldMap, sigma_nt: float) -> None:
        self._map, self._sigma_nt = field_map, sigma_nt
        row, col = (
            np.arange(0, size, math.ceil(size / _MOST_NODES_A_SIDE))
            for size in field_map.grid.shape
        )
        self._nodes = nodes = row[:, None], col[None, :]
        self.anomaly_nt = field_map.anomaly_nt[nodes]
        self.gradient_nt_per_km = 1e3 * np.linalg.norm(
            gradient_nt_per_m(field_map, *nodes), axis=-1
        )
        self.one_reading_m = one_reading_bound_m(field_map, *nodes, sigma_nt)
        self.four_corners_m = four_corner_bound_m(field_map, *nodes, sigma_nt)
        if np.isnan(self.four_corners_m).all():
            raise InputError(f"{field_map.name} is nearly all gaps; give a --box round its values.")

    def save(self, path: Path) -> None:
        check_picture_path(path)
        x, y, aspect = self._coordinates()
        tallness = float(np.clip(aspect * np.ptp(y) / np.ptp(x), 0.35, 2.0))
        layout, width = ((1, 4), 3.0) if tallness > 1.4 else ((2, 2), 4.2)
        size = (layout[1] * (width + 1.5), layout[0] * (width * tallness + 0.7) + 0.4)
        figure = Figure(figsize=size, layout="constrained")
        first, level_nt, middle_nt = "Anomaly", 0.0, 0.0
        if self._map.grid.is_local:
            first, level_nt = "Total field", local.LEVEL_NT
            middle_nt = float(np.nanmedian(self.anomaly_nt))
        reach = float(np.nanpercentile(np.abs(self.anomaly_nt - middle_nt), 99)) or 1.0
        ends_nt = level_nt + middle_nt - reach, level_nt + middle_nt + reach
        slope = _log_norm(self.gradient_nt_per_km)
        bound = _log_norm(np.r_[self.one_reading_m, self.four_corners_m])
        panels = [
            (first, "nT", self.anomaly_nt + level_nt, "RdBu_r", Normalize(*ends_nt)),
            ("Gradient", "nT/km", self.gradient_nt_per_km, "magma", slope),
            ("Bound across the contour, one reading", "m", self.one_reading_m, "viridis_r", bound),
            ("Position bound, a cell's four corners", "m", self.four_corners_m, "viridis_r", bound),
        ]
        for axes, (title, unit, values, colours, norm) in zip(
            np.ravel(figure.subplots(*layout, sharex=True, sharey=True)), panels, strict=True
        ):
            shown = np.clip(values, norm.vmin, norm.vmax)
            mesh = axes.pcolormesh(x, y, shown, cmap=colours, norm=norm, rasterized=True)
            bar = figure.colorbar(mesh, ax=axes, label=unit, extend="both", shrink=0.9)
            if isinstance(norm, LogNorm):
                bar.ax.yaxis.set_major_locator(LogLocator(subs=(1, 3)))
                bar.ax.yaxis.set_major_formatter("{x:g}")
                bar.ax.yaxis.set_minor_formatter(NullFormatter())
            axes.set_title(title, fontsize=11)
            axes.set(aspect=aspect, facecolor=_GAP_COLOUR)
            self._label(axes)
        height = "" if self._map.altitude_m is None else f" at {self._map.altitude_m:g} m"
        figure.suptitle(
            f"{self._map.name}{height}: Cramér-Rao bounds for readings of "
            f"{text.figure(self._sigma_nt)} nT (grey: no value)",
            parse_math=False,
        )
        save_figure(figure, path)

    def save_over(self, occupancy: Occupancy, path: Path) -> float:
        """A local map's field among the walls. Returns the share of it that is on free floor."""
        x, y, _ = self._coordinates()
        size = 11, np.clip(9 * np.ptp(y) / np.ptp(x), 3, 12) + 1
        axes = (figure := Figure(figsize=size, layout="constrained")).subplots()
        field_nt = self.anomaly_nt + local.LEVEL_NT
        mesh = axes.pcolormesh(x, y, field_nt, cmap="Spectral_r", rasterized=True)
        figure.colorbar(mesh, label="Total field (nT)", shrink=0.8)
        axes.use_sticky_edges = False  # a margin, for the walls round the map
        draw_occupancy(axes, occupancy)
        self._label(axes)
        axes.set_title(f"{self._map.name} (black: occupied, white: free)", parse_math=False)
        save_figure(figure, path)
        nodes_m = np.stack(self._map.grid.to_xy(*np.broadcast_arrays(*self._nodes)), axis=-1)
        return float(np.mean(occupancy.at(nodes_m[np.isfinite(field_nt)]) == FREE))

    @property
    def _is_polar(self) -> bool:
        south, _, north, _ = self._map.grid.box
        return max(north, -south) > _POLAR_DEGREES and not self._map.grid.turn

    def _coordinates(self) -> tuple[Array, Array, float]:
        """The corners of the shown cells, and the ratio of the axes' scales."""
        grid = self._map.grid
        row, col = (
            np.linspace(-0.5, size - 0.5, index.size + 1)
            for size, index in zip(grid.shape, self._nodes, strict=True)
        )
        if grid.is_local:
            return *grid.to_xy(*np.broadcast_arrays(row[:, None], col[None, :])), 1.0
        latitude, longitude = grid.to_geodetic(row[:, None], col[None, :])
        if np.isnan(latitude).any():
            raise InputError("The map's corners are off the Earth; give a --box inside it.")
        if self._is_polar:
            x, y = MapFrame(*grid.centre).to_map(latitude, longitude)
            return x / 1e3, y / 1e3, 1.0
        longitude[:, 0] = np.unwrap(longitude[:, 0], period=360)
        aspect = 1 / math.cos(math.radians(grid.centre[0]))
        return np.unwrap(longitude, period=360), latitude, aspect

    def _label(self, axes: Axes) -> None:
        axes.xaxis.set_major_locator(MaxNLocator(4))
        if self._map.grid.is_local:
            axes.set(xlabel="x (m)", ylabel="y (m)")
        elif self._is_polar:
            axes.set(xlabel="km east of the centre", ylabel="km north of the centre")
        else:
            axes.xaxis.set_major_formatter(FuncFormatter(lambda x, _: _degrees(wrap_longitude(x))))
            axes.yaxis.set_major_formatter(FuncFormatter(lambda y, _: _degrees(y)))
            axes.set(xlabel="longitude", ylabel="latitude")
        axes.label_outer()


def _degrees(angle: Array) -> str:
    return f"{round(float(angle), 7) + 0.0:.9g}°"


def _log_norm(values: Array) -> LogNorm:
    usable = values[np.isfinite(values) & (values > 0)]
    low, high = np.percentile(usable, [2, 98]) if usable.size else (1.0, 10.0)
    return LogNorm(low, max(high, 4 * low))
