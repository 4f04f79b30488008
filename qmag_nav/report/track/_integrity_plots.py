"""The Stanford diagram, and the error against the time without GNSS."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import NullFormatter

from qmag_nav.report.track.history import TrackHistory
from qmag_nav.report.track.outages import against_time
from qmag_nav.report.track.panels import COLOURS, INK, RECKONED, legend_above
from qmag_nav.tracks.rehearsal import Outage

_MISLEADING = "#ececec"


def draw_stanford(axes: Axes, history: TrackHistory, limit_m: float) -> None:
    """Of the rows without GNSS, if there are any. Those with no level lie along the top."""
    error_m, level_m = history["error_m"], history["protection_m"]
    rows = np.isfinite(error_m) & ((history["is_out"] > 0) | ~history["is_out"].any())
    sizes_m = np.r_[error_m[rows], level_m[rows], limit_m]
    sizes_m = np.r_[sizes_m[sizes_m > 0], 1.0]
    low_m = np.percentile(np.fmax(error_m[rows], 0.01), 2) / 2 if rows.any() else 0.1
    low_m, high_m = (
        min(low_m, np.min(sizes_m[sizes_m >= low_m]), limit_m or np.inf),
        3 * sizes_m.max(),
    )
    top_m = high_m * (high_m / low_m) ** -0.03
    shown = rows & history.thinned() | rows & (error_m > level_m)
    for status, colour in COLOURS.items():
        if (own := shown & history.is_status(status)).any():
            place = np.fmax(error_m[own], low_m), np.nan_to_num(level_m[own], nan=top_m)
            axes.plot(*place, ".", ms=4, color=colour, label=str(status), clip_on=False)
    ends_m = low_m, high_m
    axes.fill_between(ends_m, low_m, ends_m, color=_MISLEADING, lw=0)
    axes.plot(ends_m, ends_m, color=INK, lw=0.8)
    is_over, is_wide = rows & (error_m > level_m), rows & ~(level_m <= (limit_m or np.inf))
    counts = [
        f"bounded: {np.sum(rows & ~is_over & ~is_wide):,}",
        f"unavailable: {np.sum(is_wide & ~is_over):,}",
        f"misleading: {np.sum(is_over):,}",
    ]
    if limit_m:
        axes.axhline(limit_m, color=INK, ls=":", lw=1, label=f"limit, {limit_m:g} m")
        axes.axvline(limit_m, color=INK, ls=":", lw=1)
        counts.append(
            f"of those, hazardously: {np.sum(is_over & ~is_wide & (error_m > limit_m)):,}"
        )
    axes.text(0.98, 0.03, "\n".join(counts), ha="right", va="bottom", transform=axes.transAxes)
    axes.set(xlabel="error (m)", ylabel="protection level (m)")
    axes.set(xscale="log", yscale="log", xlim=ends_m, ylim=ends_m)
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter("{x:,g}")
        axis.set_minor_formatter(NullFormatter())
    legend_above(axes, columns=5)


def draw_sweep(axes: Axes, outages: Sequence[Outage]) -> None:
    for number, one in enumerate(outages):
        times_s, label = sorted(one.curve), "each outage" * (not number)
        axes.plot(times_s, [one.curve[t][0] for t in times_s], color="#7fb3e0", lw=0.7, label=label)
    time_s, _, drms_m, _, reckoned_m = np.reshape(against_time(outages), (-1, 5)).T
    axes.plot(time_s, drms_m, "o-", color=INK, lw=2, ms=4, label="DRMS")
    axes.plot(time_s, reckoned_m, **RECKONED)
    axes.set(xlabel="time without GNSS (s)", ylabel="error (m)", yscale="log", xlim=(0, None))
    axes.yaxis.set_major_formatter("{x:,g}")
    axes.yaxis.set_minor_formatter(NullFormatter())
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(axis="y", color="0.9")
    legend_above(axes)
