"""The panels that show a track: on the map, and its field, status and error over time."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import EllipseCollection
from matplotlib.patches import Patch
from matplotlib.ticker import NullFormatter

from qmag_nav.arrays import Array
from qmag_nav.fieldmap import local
from qmag_nav.fieldmap.field_map import FieldMap
from qmag_nav.geo.frames import MapFrame
from qmag_nav.localization.estimate import Status
from qmag_nav.report.track.history import GNSS_USES, STATUSES, TrackHistory

COLOURS = {
    Status.SEARCHING: "#9aa3ad",
    Status.AMBIGUOUS: "#e69f00",
    Status.LOCKED: "#00875a",
    Status.LOST: "#c2185b",
}
INK = "#1c2430"
_GNSS_COLOURS = {"used": "#7fb3e0", "refused": "#8e24aa"}
_PIXELS = 480
_MOST_POINTS = 4000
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
        some = _thinned(history)
        true_x, true_y = self.xy(history["true_latitude"], history["true_longitude"])
        if (known := np.flatnonzero(np.isfinite(true_x))).size:
            shown = known[:: len(known) // _MOST_POINTS + 1]
            axes.plot(true_x[shown], true_y[shown], color=INK, lw=1, label="truth", zorder=4)
            axes.plot(true_x[known[0]], true_y[known[0]], "o", color="w", mec=INK, zorder=6)
        if known.size and marks_start:
            axes.annotate(
                "start", (true_x[known[0]], true_y[known[0]]), (7, 4), textcoords="offset points"
            )
        for status, label in ((Status.AMBIGUOUS, "best guess"), (Status.LOST, "lost")):
            if (chosen := some & history.is_status(status) & np.isfinite(x)).any():
                axes.plot(x[chosen], y[chosen], ".", ms=5, color=COLOURS[status], label=label)
        locked, colour = history.is_status(Status.LOCKED), COLOURS[Status.LOCKED]
        if locked.any():
            line = np.where(locked, x, np.nan)[some], y[some]
            axes.plot(*line, color=colour, lw=3, solid_capstyle="round", label="locked", zorder=3)
            axes.plot(x[locked][-1], y[locked][-1], "o", color=colour, mec="w", ms=8, zorder=6)
            self._draw_ellipses(axes, np.flatnonzero(locked), x, y)
        if (refused := history["gnss"] == GNSS_USES.index("refused")).any():
            line, colour = (np.where(refused, x, np.nan)[some], y[some]), _GNSS_COLOURS["refused"]
            axes.plot(*line, color=colour, lw=8, alpha=0.45, label="GNSS refused", zorder=2)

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


class TimePanels:
    """Panels that share one axis of elapsed time."""

    def __init__(self, history: TrackHistory) -> None:
        self._history = history
        elapsed_s = history.elapsed_s()
        self.unit_s = 60.0 if elapsed_s[-1] > 600 else 1.0
        self._time = elapsed_s / self.unit_s
        self._some = _thinned(history)
        self._locked = history.is_status(Status.LOCKED)

    def label(self, axes: Axes) -> None:
        axes.set_xlabel(f"time from the start ({'min' if self.unit_s > 1 else 's'})")

    def field(self, axes: Axes) -> None:
        measured_nt, predicted_nt = self._history["measured_nt"], self._history["predicted_nt"]
        self._line(axes, measured_nt, color=INK, lw=1, label="measured", zorder=3)
        self._line(
            axes,
            np.where(self._locked, predicted_nt, np.nan),
            color=COLOURS[Status.LOCKED],
            lw=3,
            alpha=0.6,
            label="predicted from the map",
        )
        axes.ticklabel_format(axis="y", useOffset=False, style="plain")
        self._finish(axes, "field (nT)")

    def residual(self, axes: Axes) -> None:
        residual_nt = self._history["measured_nt"] - self._history["predicted_nt"]
        axes.axhline(0, color="0.6", lw=0.6)
        self._line(axes, np.where(self._locked, residual_nt, np.nan), color=INK, lw=0.8)
        self._finish(axes, "measured −\npredicted (nT)")

    def status(self, axes: Axes) -> None:
        self._strip(
            axes,
            self._history["status"],
            {n: (str(one), COLOURS[one]) for n, one in enumerate(STATUSES)},
        )

    def gnss(self, axes: Axes) -> None:
        kinds = {
            GNSS_USES.index(use): (f"GNSS {use}", colour) for use, colour in _GNSS_COLOURS.items()
        }
        self._strip(axes, self._history["gnss"], kinds)

    def _strip(self, axes: Axes, codes: Array, kinds: dict[int, tuple[str, str]]) -> None:
        """`kinds` gives each code its label and colour."""
        starts = np.flatnonzero(np.diff(codes, prepend=-1))
        edges = np.append(self._time[starts], self._time[-1] or 1.0)
        for code, (_, colour) in kinds.items():
            own = np.flatnonzero(codes[starts] == code)
            spans = list(zip(edges[own], edges[own + 1] - edges[own], strict=True))
            axes.broken_barh(spans, (0, 1), color=colour, lw=0.5)
        axes.set(yticks=[], ylim=(0, 1), xlim=(0, edges[-1]))
        legend_above(axes, [Patch(color=colour, label=label) for label, colour in kinds.values()])

    def error(self, axes: Axes, odometry_m: Array | None = None) -> None:
        """The protection level, the 95% ellipse's reach, and the error where there is a truth."""
        error_m, reach_m = self._history["error_m"], self._history.ellipses()[0]
        level_m, colour = self._history["protection_m"], COLOURS[Status.LOCKED]
        if odometry_m is not None:
            self._line(axes, odometry_m, color=INK, ls="--", lw=1, label="odometry alone")
        if (guessed := ~self._locked & np.isfinite(error_m)).any():
            guess_m = np.where(guessed, error_m, np.nan)
            self._line(axes, guess_m, color=COLOURS[Status.AMBIGUOUS], lw=1.2, label="best guess")
        if np.isfinite(error_m[self._locked]).any():
            locked_m = np.where(self._locked, error_m, np.nan)
            self._line(axes, locked_m, color=colour, lw=1.8, label="locked")
        bands = [
            ("95% ellipse", reach_m, "#cfe9e0"),
            ("protection level (promised)", level_m, "#a9c4ee"),
        ]
        widest_m = np.fmax(level_m, reach_m)[self._locked]
        shown_m = np.r_[error_m, widest_m, [] if odometry_m is None else odometry_m]
        shown_m = shown_m[shown_m > 0]
        high_m = 1.6 * shown_m.max() if shown_m.size else 100.0
        low_m = np.min(reach_m[self._locked], initial=high_m) / 30
        for depth, (label, top_m, shade) in enumerate(bands):
            band = self._time[self._some], low_m, np.where(self._locked, top_m, np.nan)[self._some]
            axes.fill_between(*band, color=shade, lw=0, label=label, zorder=-depth)
        axes.set(yscale="log", ylim=(low_m, high_m))
        axes.yaxis.set_major_formatter("{x:,g}")
        axes.yaxis.set_minor_formatter(NullFormatter())
        label = "error (m)" if np.isfinite(error_m).any() else "uncertainty (m)"
        self._finish(axes, label, columns=4 if odometry_m is None else 3)

    def _line(self, axes: Axes, values: Array, **style: object) -> None:
        """Each stretch keeps its extremes, and a value between empty rows stays in sight."""
        shown = self._some.copy()
        step = len(values) // _MOST_POINTS + 1
        stretches = values[: len(values) // step * step].reshape(-1, step)
        for sign in (1, -1):
            extreme = np.nan_to_num(sign * stretches, nan=-np.inf).argmax(axis=1)
            shown[step * np.arange(len(stretches)) + extreme] = True
        rows = np.flatnonzero(np.isfinite(values))
        if len(rows) > 1:  # break the line only at a gap much longer than the usual one
            gaps = np.diff(self._time[rows])
            shown &= np.isfinite(values)
            shown[rows[:-1][gaps > 5 * np.median(gaps[gaps > 0] if gaps.any() else gaps)] + 1] = (
                True
            )
        axes.plot(self._time[shown], values[shown], **style)  # type: ignore[arg-type]

    def _finish(self, axes: Axes, label: str, columns: int = 4) -> None:
        axes.set(ylabel=label, xlim=(0, self._time[-1] or 1.0))
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(axis="y", color="0.9")
        axes.set_axisbelow(True)
        legend_above(axes, columns=columns)


def legend_above(axes: Axes, handles: list | None = None, *, columns: int = 4) -> None:
    if not (handles := handles or axes.get_legend_handles_labels()[0]):
        return
    axes.legend(
        handles=handles,
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=columns,
        fontsize="small",
        frameon=False,
        borderaxespad=0.3,
        borderpad=0.1,
        columnspacing=1.0,
        handlelength=1.5,
        handletextpad=0.5,
    )


def _thinned(history: TrackHistory) -> Array:
    """Which rows to draw: an even sample, and both sides of every change of status."""
    codes = history["status"]
    shown = np.arange(len(codes)) % (len(codes) // _MOST_POINTS + 1) == 0
    changes = np.flatnonzero(np.diff(codes))
    shown[changes] = shown[changes + 1] = shown[-1] = True
    return shown
