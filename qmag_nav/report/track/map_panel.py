"""A track on the map."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import EllipseCollection

from qmag_nav.arrays import Array
from qmag_nav.fieldmap import local
from qmag_nav.fieldmap.field_map import FieldMap
from qmag_nav.geo.frames import MapFrame, displace
from qmag_nav.localization.estimate import Status
from qmag_nav.localization.stale import StalePlace
from qmag_nav.report.track.history import GNSS_USES, MOST_POINTS, TrackHistory
from qmag_nav.report.track.panels import COLOURS, GNSS_COLOURS, INK, RECKONED

_STALE = "#8e44ad"
_PIXELS = 480
_ELLIPSES = 36


class MapPanel:
    """The anomaly about the track, in a plane whose origin is the track's middle, or a local one.

    `extra` holds the latitudes and longitudes of anything else that must be in view.
    """

    def __init__(
        self,
        history: TrackHistory,
        field_map: FieldMap,
        extra: tuple[Array, Array] = (np.empty(0), np.empty(0)),
        *,
        least_cells: int = 24,
        margin: float = 1.25,
    ) -> None:
        self._history, self._map = history, field_map
        locked = history.is_status(Status.LOCKED)
        latitude = np.r_[history["latitude"][locked], history["true_latitude"], extra[0]]
        longitude = np.r_[history["longitude"][locked], history["true_longitude"], extra[1]]
        known = np.isfinite(latitude + longitude)
        if known.any():
            latitude, longitude = latitude[known], longitude[known]
            near = MapFrame(latitude[len(latitude) // 2], longitude[len(latitude) // 2])
            middle_m = [
                (along.min() + along.max()) / 2 for along in near.to_map(latitude, longitude)
            ]
            self.frame = MapFrame(*map(float, near.to_geodetic(*middle_m)))
        else:
            latitude, longitude = field_map.grid.outline()
            self.frame = MapFrame(*field_map.grid.centre)
        self.frame = local.FRAME if field_map.grid.is_local else self.frame
        places_m = np.array(self.frame.to_map(latitude, longitude))
        low_m, high_m = np.nanmin(places_m, axis=1), np.nanmax(places_m, axis=1)
        self._middle_m = (low_m + high_m) / 2
        self._size_m = np.maximum(
            margin * (high_m - low_m), least_cells * field_map.grid.cell_size_m
        )
        self._unit_m = 1000.0 if self._size_m.max() > 3000 else 1.0

    def xy(self, latitude: Array, longitude: Array) -> tuple[Array, Array]:
        """In the axes' unit."""
        x_m, y_m = self.frame.to_map(latitude, longitude)
        return x_m / self._unit_m, y_m / self._unit_m

    def draw(self, axes: Axes, width_per_height: float, *, marks_start: bool = True) -> None:
        history = self._history
        self._draw_anomaly(axes, width_per_height)
        x, y = self.xy(history["latitude"], history["longitude"])
        some = history.thinned()
        true_x, true_y = self.xy(history["true_latitude"], history["true_longitude"])
        if (known := np.flatnonzero(np.isfinite(true_x))).size:
            shown = known[:: len(known) // MOST_POINTS + 1]
            axes.plot(true_x[shown], true_y[shown], color=INK, lw=1, label="truth", zorder=4)
            axes.plot(true_x[known[0]], true_y[known[0]], "o", color="w", mec=INK, zorder=6)
        if known.size and marks_start:
            axes.annotate(
                "start", (true_x[known[0]], true_y[known[0]]), (7, 4), textcoords="offset points"
            )
        if np.isfinite(history.reckoned_m()).any():
            names = "true_latitude", "true_longitude", "reckoned_east_m", "reckoned_north_m"
            axes.plot(*self.xy(*displace(*(history[one][some] for one in names))), **RECKONED)
        for status in (Status.SEARCHING, Status.AMBIGUOUS, Status.LOST):
            if (chosen := some & history.is_status(status) & np.isfinite(x)).any():
                axes.plot(x[chosen], y[chosen], ".", ms=5, color=COLOURS[status], label=str(status))
        locked, colour = history.is_status(Status.LOCKED), COLOURS[Status.LOCKED]
        if locked.any():
            line = np.where(locked, x, np.nan)[some], y[some]
            axes.plot(*line, color=colour, lw=3, solid_capstyle="round", label="locked", zorder=3)
            axes.plot(x[locked][-1], y[locked][-1], "o", color=colour, mec="w", ms=8, zorder=6)
            self._draw_ellipses(axes, np.flatnonzero(locked), x, y)
        if (refused := history["gnss"] == GNSS_USES.index("refused")).any():
            line, colour = (np.where(refused, x, np.nan)[some], y[some]), GNSS_COLOURS["refused"]
            axes.plot(*line, color=colour, lw=8, alpha=0.45, label="GNSS refused", zorder=2)

    def mark(self, axes: Axes, stale: Sequence[StalePlace]) -> None:
        time_s = self._history["time_s"]
        x, y = self.xy(self._history["latitude"], self._history["longitude"])
        for number, place in enumerate(stale):
            rows = (place.start_s <= time_s) & (time_s <= place.end_s)
            label = "map disagrees" * (not number)
            axes.plot(x[rows], y[rows], color=_STALE, lw=12, alpha=0.4, label=label, zorder=1)

    def _draw_anomaly(self, axes: Axes, width_per_height: float) -> None:
        width_m = max(self._size_m[0], self._size_m[1] * width_per_height)
        half_m = np.array([width_m, width_m / width_per_height]) / 2
        middle_m = self._middle_m
        rim_m = np.array(self.frame.to_map(*self._map.grid.outline()))
        if np.isfinite(rim_m).all():  # slide the view onto the map, as far as the track allows
            lowest_m, highest_m = rim_m.min(axis=1) + half_m, rim_m.max(axis=1) - half_m
            on_map_m = np.clip(middle_m, *np.sort([lowest_m, highest_m], axis=0))
            slack_m = np.maximum(half_m - self._size_m / 2.3, 0)
            middle_m = np.clip(on_map_m, middle_m - slack_m, middle_m + slack_m)
        (west, south), (east, north) = middle_m - half_m, middle_m + half_m
        x_m, y_m = np.meshgrid(
            np.linspace(west, east, _PIXELS),
            np.linspace(north, south, round(_PIXELS / width_per_height)),
        )
        anomaly_nt = self._map.anomaly_at(*self.frame.to_geodetic(x_m, y_m))
        is_local = self._map.grid.is_local
        anomaly_nt = anomaly_nt + local.LEVEL_NT * is_local
        values_nt = anomaly_nt[np.isfinite(anomaly_nt)]
        low_nt, high_nt = np.percentile(values_nt, [0.5, 99.5]) if values_nt.size else (-1, 1)
        margin_nt = 0.3 * (high_nt - low_nt) + 1e-3  # keeps the colours pale under the track
        extent = tuple(edge / self._unit_m for edge in (west, east, south, north))
        image = axes.imshow(
            anomaly_nt, "RdBu_r", vmin=low_nt - margin_nt, vmax=high_nt + margin_nt, extent=extent
        )
        bar = axes.figure.colorbar(image, cax=axes.inset_axes((1.02, 0.0, 0.025, 0.4)))
        bar.ax.set_title("field\n(nT)" if is_local else "anomaly\n(nT)", loc="left", size="small")
        bar.ax.tick_params(labelsize="small")
        bar.ax.set_ylim(low_nt - 1e-3, high_nt + 1e-3)
        unit = "km" if self._unit_m > 1 else "m"
        across, up = ("x", "y") if is_local else ("east", "north")
        axes.set(xlabel=f"{across} ({unit})", ylabel=f"{up} ({unit})", facecolor="0.85")
        axes.set(xlim=extent[:2], ylim=extent[2:], autoscale_on=False)

    def _draw_ellipses(self, axes: Axes, locked: Array, x: Array, y: Array) -> None:
        rows = locked[np.unique(np.linspace(0, len(locked) - 1, _ELLIPSES).astype(int))]
        major_m, minor_m, angle_rad = (part[rows] for part in self._history.ellipses())
        turn = self.frame.from_true(
            self._history["latitude"][rows], self._history["longitude"][rows]
        )
        ellipses = EllipseCollection(
            2 * major_m / self._unit_m,
            2 * minor_m / self._unit_m,
            np.degrees(angle_rad + np.arctan2(turn[:, 1, 0], turn[:, 0, 0])),
            units="xy",
            offsets=np.column_stack([x[rows], y[rows]]),
            offset_transform=axes.transData,
            facecolor="none",
            edgecolor=COLOURS[Status.LOCKED],
            linewidth=0.8,
        )
        axes.add_collection(ellipses)
        axes.plot([], [], "o", mfc="none", mec=COLOURS[Status.LOCKED], ms=9, label="95% ellipse")
