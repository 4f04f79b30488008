"""A drive's path before and after its loops were closed, and the map that came of it."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from qmag_nav.arrays import Array
from qmag_nav.fieldmap import local
from qmag_nav.fieldmap.field_map import FieldMap
from qmag_nav.mapping.slam.drive import Drive
from qmag_nav.mapping.slam.loops import ClosedPath
from qmag_nav.report._figures import save_figure

_PATHS, _TIE = ("#1f3a5f", "#1a9850", "#8e44ad", "#17a2b8", "#c0392b"), "#d9731a"
_MOST_POINTS, _MOST_TIES = 40_000, 400


def plot_closing(
    drive: Drive,
    path: ClosedPath,
    field_map: FieldMap,
    file: str | Path,
    *,
    others: Sequence[tuple[Drive, ClosedPath]] = (),
) -> None:
    """`others` are the drives that were joined to the first."""
    figure = Figure(figsize=(13, 4.8), layout="constrained")
    before, after, mapped = figure.subplots(1, 3, sharex=True, sharey=True)
    drives, places_m = [(drive, path), *others], []
    for number, (one, closed) in enumerate(drives):
        pairs = closed.pairs[:: len(closed.pairs) * len(drives) // _MOST_TIES + 1]
        breaks, colour = np.searchsorted(one.time_s, one.breaks_s), _PATHS[number % len(_PATHS)]
        # The odometry of each has a frame of its own, so it is drawn from the start that was found.
        turn = np.exp(1j * (closed.yaw_rad[0] - one.yaw_rad[0]))
        places_m += [closed.place_m[0] + (one.place_m - one.place_m[0]) * turn, closed.place_m]
        for axes, place_m in zip((before, after), places_m[-2:], strict=True):
            _draw_path(axes, place_m, breaks, pairs, colour)
    loops = sum(closed.loops for _, closed in drives)
    before.set_title("Before: the odometry", loc="left")
    title = f"After: {loops:,} loop{'s' * (loops != 1)} closed"
    after.set_title(title + f" in {len(drives)} drives" * bool(others), loc="left")
    handles, labels = before.get_legend_handles_labels()
    entries = dict(zip(labels, handles, strict=True))
    style: dict[str, Any] = {"bbox_to_anchor": (0.5, -0.13), "ncols": 3, "frameon": False}
    after.legend(entries.values(), entries.keys(), loc="upper center", **style)

    width_m, _, west_m, _, height_m, north_m = tuple(field_map.grid.transform)[:6]
    rows, cols = field_map.grid.shape
    total_ut = (field_map.anomaly_nt + local.LEVEL_NT) / 1000
    low_ut, high_ut = np.nanpercentile(total_ut, [0.5, 99.5])
    extent = (west_m, west_m + cols * width_m, north_m + rows * height_m, north_m)
    image = mapped.imshow(total_ut, extent=extent, vmin=low_ut, vmax=high_ut)
    figure.colorbar(image, ax=mapped, label="Total field (µT)", shrink=0.8)
    mapped.set_title("The map", loc="left")

    both_m = np.concatenate(places_m)
    middle_m = complex(*((part.min() + part.max()) / 2 for part in (both_m.real, both_m.imag)))
    half_m = 0.55 * max(np.ptp(both_m.real), np.ptp(both_m.imag)) + 2 * width_m
    before.set_xlim(middle_m.real - half_m, middle_m.real + half_m)
    before.set_ylim(middle_m.imag - half_m, middle_m.imag + half_m)
    before.set_ylabel("y (m)")
    for axes in (before, after, mapped):
        axes.set_aspect("equal")
        axes.set_xlabel("x (m)")
        axes.locator_params(nbins=5)  # the default count makes labels such as -12.5 touch
        axes.grid(alpha=0.25)
    save_figure(figure, file)


def _draw_path(axes: Axes, place_m: Array, breaks: Array, pairs: Array, colour: str) -> None:
    stride = len(place_m) // _MOST_POINTS + 1
    shown_m = np.insert(place_m[::stride], -(-breaks // stride), np.nan)  # no line across a break
    axes.plot(shown_m.real, shown_m.imag, color=colour, lw=0.8, label="Path")
    axes.plot(shown_m[0].real, shown_m[0].imag, "o", color=colour, label="Start")
    if len(pairs):
        ends_m = list(np.stack([place_m[pairs].real, place_m[pairs].imag], axis=2))
        label = "One place, by the field"
        axes.add_collection(LineCollection(ends_m, colors=_TIE, lw=0.8, alpha=0.7, label=label))
