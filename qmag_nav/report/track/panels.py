"""A track's field, status and errors over time, and the colours of all its pictures."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Patch
from matplotlib.ticker import NullFormatter

from qmag_nav.arrays import Array
from qmag_nav.geo.frames import offset_m
from qmag_nav.localization.estimate import Status
from qmag_nav.report.track.history import GNSS_USES, MOST_POINTS, STATUSES, TrackHistory

COLOURS = {
    Status.SEARCHING: "#9aa3ad",
    Status.AMBIGUOUS: "#e69f00",
    Status.LOCKED: "#00875a",
    Status.LOST: "#c2185b",
}
INK = "#1c2430"
GNSS_COLOURS = {"used": "#7fb3e0", "refused": "#8e24aa"}
RECKONED: dict[str, Any] = {"color": INK, "ls": "--", "lw": 1, "label": "dead reckoning"}
_BOUND, _LEVEL, _OUTAGE = "#c9d8f0", "#e4ebf7", "#f6efe2"  # none is a status's
_SIGMAS_95 = 1.96


class TimePanels:
    """Panels that share one axis of elapsed time."""

    def __init__(self, history: TrackHistory) -> None:
        self._history = history
        elapsed_s = history.elapsed_s()
        self.unit_s = 60.0 if elapsed_s[-1] > 600 else 1.0
        self._time = elapsed_s / self.unit_s
        self._some = history.thinned()
        self._locked = history.is_status(Status.LOCKED)

    def label(self, axes: Axes) -> None:
        axes.set_xlabel(f"time from the start ({'min' if self.unit_s > 1 else 's'})")

    def field(self, axes: Axes) -> None:
        measured_nt, predicted_nt = self._history["measured_nt"], self._history["predicted_nt"]
        self._line(axes, measured_nt, color=INK, lw=1, label="measured", zorder=3)
        self._by_status(axes, predicted_nt, "predicted: {}", lw=3, alpha=0.6)
        axes.ticklabel_format(axis="y", useOffset=False, style="plain")
        self._finish(axes, "field (nT)")

    def residual(self, axes: Axes) -> None:
        residual_nt = self._history["measured_nt"] - self._history["predicted_nt"]
        axes.axhline(0, color="0.6", lw=0.6)
        self._by_status(axes, residual_nt, "{}", lw=1)
        self._finish(axes, "measured −\npredicted (nT)", has_legend=False)

    def flow(self, axes: Axes) -> None:
        for way, style in (("east", "-"), ("north", ":")):
            flow_mps = self._history[f"flow_{way}_mps"]
            self._line(axes, flow_mps, color=INK, lw=1.2, ls=style, label=f"toward the {way}")
        self._finish(axes, "m/s")

    def component(self, axes: Axes, way: str) -> None:
        """The error toward the east or the north, within the 95% bounds that the track states."""
        history, names = self._history, ("true_latitude", "true_longitude", "latitude", "longitude")
        error_m = offset_m(*(history[name] for name in names))[way == "north"]
        bound_m = _SIGMAS_95 * np.sqrt(history[f"cov_{way[0] * 2}"])
        band = self._time[self._some], -bound_m[self._some], bound_m[self._some]
        axes.fill_between(*band, color=_BOUND, lw=0, label="95% bounds")
        self._line(axes, history[f"reckoned_{way}_m"], **RECKONED)
        self._by_status(axes, error_m, "{}", lw=1.4)
        # A search is kilometres off, and would flatten all that follows its first lock.
        is_after = np.logical_or.accumulate(self._locked) | ~self._locked.any()
        sizes_m = np.fmax(np.abs(error_m), bound_m)[is_after]
        top_m = 1.15 * np.max(sizes_m[np.isfinite(sizes_m)], initial=0.01)
        axes.set_ylim(-top_m, top_m)
        self._finish(axes, f"{way} error (m)", columns=7, has_legend=way == "north")

    def status(self, axes: Axes) -> None:
        self._strip(
            axes,
            self._history["status"],
            {n: (str(one), COLOURS[one]) for n, one in enumerate(STATUSES)},
        )

    def gnss(self, axes: Axes) -> None:
        kinds = {
            GNSS_USES.index(use): (f"GNSS {use}", colour) for use, colour in GNSS_COLOURS.items()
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
        level_m = self._history["protection_m"]
        columns = 5 if odometry_m is None else 3  # a poster's panel is narrow
        odometry_m = self._history.reckoned_m() if odometry_m is None else odometry_m
        if np.isfinite(odometry_m).any():
            self._line(axes, odometry_m, **RECKONED)
        self._by_status(axes, error_m, "{}", lw=1.5)
        bands = [("95% ellipse", reach_m, _BOUND), ("protection level (promised)", level_m, _LEVEL)]
        widest_m = np.sort(np.fmax(level_m, reach_m)[self._locked])
        widest_m = widest_m[: len(widest_m) * 98 // 100 + 1]  # a first fix's level is vast
        shown_m = np.r_[error_m, widest_m, odometry_m]
        shown_m = shown_m[shown_m > 0]
        high_m = 1.6 * shown_m.max() if shown_m.size else 100.0
        typical_m = np.median(error_m[error_m > 0]) if (error_m > 0).any() else np.inf
        low_m = min(np.min(reach_m[self._locked], initial=high_m) / 30, typical_m / 3)
        for depth, (label, top_m, shade) in enumerate(bands):
            band = self._time[self._some], low_m, np.where(self._locked, top_m, np.nan)[self._some]
            axes.fill_between(*band, color=shade, lw=0, label=label, zorder=-depth)
        axes.set(ylim=(low_m, high_m), yscale="log")
        axes.yaxis.set_major_formatter("{x:,g}")
        axes.yaxis.set_minor_formatter(NullFormatter())
        label = "error (m)" if np.isfinite(error_m).any() else "uncertainty (m)"
        self._finish(axes, label, columns)

    def _by_status(self, axes: Axes, values: Array, label: str, **style: Any) -> None:
        for status, colour in COLOURS.items():
            if np.isfinite(own := np.where(self._history.is_status(status), values, np.nan)).any():
                self._line(axes, own, color=colour, label=label.format(status), **style)

    def _line(self, axes: Axes, values: Array, **style: Any) -> None:
        """Each stretch keeps its extremes, and a value between empty rows stays in sight."""
        shown = self._some.copy()
        step = len(values) // MOST_POINTS + 1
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
        axes.plot(self._time[shown], values[shown], **style)

    def _finish(self, axes: Axes, label: str, columns: int = 4, *, has_legend: bool = True) -> None:
        if not (is_out := self._history["is_out"][self._some] > 0).all() and is_out.any():
            shade: dict[str, Any] = {"color": _OUTAGE, "lw": 0, "zorder": -3, "label": "no GNSS"}
            axes.fill_between(
                self._time[self._some], 0, 1, is_out, transform=axes.get_xaxis_transform(), **shade
            )
        axes.set(ylabel=label, xlim=(0, self._time[-1] or 1.0))
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(axis="y", color="0.9")
        axes.set_axisbelow(True)
        if has_legend:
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
