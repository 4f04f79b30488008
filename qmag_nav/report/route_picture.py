"""The picture of a forecast: the route on the map, and its error along the way."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib import patheffects
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from qmag_nav.arrays import Array
from qmag_nav.fieldmap import local
from qmag_nav.fieldmap.field_map import FieldMap
from qmag_nav.fieldmap.regions import Polygon, densified
from qmag_nav.geo.frames import displace, offset_m
from qmag_nav.planning.forecast import Forecast
from qmag_nav.report._figures import add_legend, save_figure
from qmag_nav.report.map_picture import check_picture_path
from qmag_nav.report.track.summary import metres

_INK, _LAPSE, _AVOID, _COLD, _NO_MAP = "#1c2430", "#c2185b", "#e65100", "#0072b2", "#cfe3f2"
_PIXELS = 560
_WIDTH_PER_HEIGHT = 1.45
_MARGIN = 1.25
_LEAST_CELLS = 24
_FARTHEST_M = 10e6  # of a polygon's corner, beyond which the plane distorts it past use


class RoutePicture:
    """On a plane that keeps distances from the route's middle, or in a local map's own frame."""

    def __init__(
        self,
        field_map: FieldMap,
        forecast: Forecast,
        straight: Forecast | None = None,
        avoid: Sequence[Polygon] = (),
    ) -> None:
        self._map, self._forecast, self._avoid = field_map, forecast, avoid
        self._straight = None if straight is forecast else straight
        route = forecast.route
        self._origin = route.at(route.length_m / 2)
        if field_map.grid.is_local:
            self._origin = np.array(local.FRAME.latitude), np.array(local.FRAME.longitude)
        self._unit_m, self._unit = (1000.0, "km") if route.length_m > 3000 else (1.0, "m")

    def save(self, path: Path) -> None:
        check_picture_path(path)
        figure = Figure(figsize=(9.5, 9), layout="constrained")
        top, bottom = figure.subplots(2, height_ratios=[2.9, 1])
        self._draw_map(top)
        self._draw_route(top)
        self._draw_errors(bottom)
        top.set_title(
            f"{self._map.name}: {metres(self._forecast.rms_error_m)} rms foretold for the second "
            "half",
            parse_math=False,
        )
        add_legend(figure, "bottom", ncols=4, fontsize="small")
        save_figure(figure, path)

    def _xy(self, latitude: Array, longitude: Array) -> Array:
        return np.array(offset_m(*self._origin, latitude, longitude)) / self._unit_m

    def _draw_map(self, axes: Axes) -> None:
        shown = [one for one in (self._forecast, self._straight) if one]
        xy = np.hstack([self._xy(one.latitude, one.longitude) for one in shown])
        middle, size = (xy.min(axis=1) + xy.max(axis=1)) / 2, _MARGIN * np.ptp(xy, axis=1)
        least = _LEAST_CELLS * self._map.grid.cell_size_m / self._unit_m
        half = max(size[0], _WIDTH_PER_HEIGHT * size[1], least) / 2 / np.r_[1, _WIDTH_PER_HEIGHT]
        (west, south), (east, north) = middle - half, middle + half
        x, y = np.meshgrid(
            np.linspace(west, east, _PIXELS),
            np.linspace(north, south, round(_PIXELS / _WIDTH_PER_HEIGHT)),
        )
        places = displace(*self._origin, x * self._unit_m, y * self._unit_m)
        anomaly_nt = self._map.anomaly_at(*places)
        known_nt = anomaly_nt[np.isfinite(anomaly_nt)]
        low_nt, high_nt = np.percentile(known_nt, [1, 99]) if known_nt.size else (-1, 1)
        pale_nt = 1.0 * (high_nt - low_nt) + 1e-3
        limits = Normalize(low_nt - pale_nt, high_nt)
        axes.imshow(anomaly_nt, "gray", norm=limits, extent=(west, east, south, north))
        if high_nt > low_nt:
            levels_nt = np.unique(np.percentile(known_nt, np.linspace(4, 96, 12)))
            axes.contour(
                x, y, anomaly_nt, levels_nt, colors="k", linewidths=0.3, alpha=0.3, linestyles="-"
            )
        across, up = ("x", "y") if self._map.grid.is_local else ("east", "north")
        axes.set(xlabel=f"{across} ({self._unit})", ylabel=f"{up} ({self._unit})")
        axes.set(xlim=(west, east), ylim=(south, north), autoscale_on=False, facecolor=_NO_MAP)
        label = "to avoid"
        for polygon in self._avoid:
            rings = [self._xy(*densified(ring).T) for ring in polygon]
            if np.hypot(*rings[0]).min() * self._unit_m < _FARTHEST_M:
                for ring in rings:
                    axes.plot(*ring, color=_AVOID, lw=1.5, label=label)
                    label = ""
                if len(rings) == 1:
                    axes.fill(*rings[0], color=_AVOID, alpha=0.2, lw=0)

    def _draw_route(self, axes: Axes) -> None:
        forecast = self._forecast
        xy, error_m = self._xy(forecast.latitude, forecast.longitude), forecast.error_m
        if straight := self._straight:
            line = self._xy(straight.latitude, straight.longitude)
            axes.plot(*line, "--", color=_INK, lw=1.2, label="straight line")
        for number, lapse in enumerate(forecast.lapses):
            within = (forecast.along_m >= lapse.start_m) & (forecast.along_m <= lapse.end_m)
            label = "lock lapses" * (not number)
            axes.plot(
                *xy[:, within],
                color=_LAPSE,
                lw=12,
                solid_capstyle="butt",
                alpha=0.55,
                label=label,
                zorder=3,
            )
        axes.plot(*xy, color=_INK, lw=5.5, solid_capstyle="round", zorder=4)
        legs = list(np.stack([xy.T[:-1], xy.T[1:]], axis=1))
        limits = Normalize(0, np.percentile(error_m, 97))
        drawn = LineCollection(legs, cmap="viridis", norm=limits, lw=4, capstyle="round", zorder=5)
        drawn.set_array(error_m[1:])
        axes.add_collection(drawn)
        axes.figure.colorbar(drawn, ax=axes, label="foretold error (m)", shrink=0.6, extend="max")
        for along_m, marker, colour, label in self._events():
            place = self._xy(*forecast.route.at(along_m))
            axes.plot(*place, marker, color=colour, mec=_INK, ms=10, label=label, zorder=6)
        halo = [patheffects.withStroke(linewidth=3, foreground="w")]
        axes.plot(*xy[:, 0], "o", color="w", mec=_INK, ms=9, zorder=6)
        axes.annotate(
            "start",
            tuple(xy[:, 0]),
            (8, 8),
            textcoords="offset points",
            path_effects=halo,
            zorder=7,
        )

    def _events(self) -> list[tuple[float, str, str, str]]:
        events = [
            (self._forecast.first_lock_m, "D", "w", "first lock"),
            (self._forecast.cold_start_m, "s", _COLD, "first lock from cold"),
        ]
        return [event for event in events if math.isfinite(event[0])]

    def _draw_errors(self, axes: Axes) -> None:
        forecast, unit_m = self._forecast, self._unit_m
        along, error_m = forecast.along_m / unit_m, forecast.error_m
        highest_m = error_m.max()
        if straight := self._straight:
            axes.plot(straight.along_m / unit_m, straight.error_m, "--", color=_INK, lw=1.2)
            highest_m = max(highest_m, min(straight.error_m.max(), 3 * highest_m))
        axes.plot(along, forecast.unaided_error_m, ":", color="0.45", label="odometry alone")
        axes.plot(along, error_m, color="#00875a", lw=2, label="foretold error")
        for number, (start_m, end_m, _) in enumerate(forecast.gaps):
            label = "no map" * (not number)
            axes.axvspan(start_m / unit_m, end_m / unit_m, color=_NO_MAP, lw=0, label=label)
        for start_m, end_m, _ in forecast.lapses:
            axes.axvspan(start_m / unit_m, end_m / unit_m, 0, 0.06, color=_LAPSE, alpha=0.55, lw=0)
        for along_m, marker, colour, _ in self._events():
            height_m = np.interp(along_m, forecast.along_m, error_m)
            axes.plot(along_m / unit_m, height_m, marker, color=colour, mec=_INK, ms=8)
        axes.set(xlim=(0, along[-1]), ylim=(0, 1.2 * highest_m))
        axes.set(xlabel=f"along the route ({self._unit})", ylabel="rms error (m)")
        axes.grid(alpha=0.25)
