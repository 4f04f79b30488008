"""What an update did to a map, and how well an aligned map fits its new frame."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from qmag_nav.arrays import Array
from qmag_nav.fieldmap import local
from qmag_nav.mapping.upkeep import updating
from qmag_nav.mapping.upkeep.aligning import Alignment
from qmag_nav.mapping.upkeep.layers import Layers
from qmag_nav.report._figures import add_legend, save_figure

_PATH = "#1f3a5f"
_KINDS = {
    updating.ADDED: ("#1a9850", "Added"),
    updating.CHANGED: ("#d9731a", "Changed"),
    updating.UNCONFIRMED: ("#c51b8a", "Seen once, not written"),
    updating.UNSURE: ("#777777", "Not sure, not written"),
}


def plot_update(before: Layers, update: updating.Update, paths_m: list[Array], file: Path) -> None:
    after = Layers(update.field_map)
    figure = Figure(figsize=(12, 5), layout="constrained")
    mapped, changed = figure.subplots(1, 2, sharex=True, sharey=True)
    nodes_m = _draw_field(mapped, after, "The new map", before)
    old_nt = before.at(nodes_m.ravel())[0][:, 0].reshape(nodes_m.shape)
    change_ut = (after.values_nt[0] - old_nt) / 1000
    most_ut = max(np.nanmax(np.abs(change_ut)), 1.0)
    style = {"cmap": "RdBu_r", "vmin": -most_ut, "vmax": most_ut}
    _draw(changed, nodes_m, change_ut, "New less old", "Change (µT)", **style)
    for path_m in paths_m:
        mapped.plot(path_m.real, path_m.imag, color=_PATH, lw=0.8, label="Drive")
    for kind, path_m, *_ in update.findings:
        colour, label = _KINDS[kind]
        mapped.plot(path_m.real, path_m.imag, color=colour, lw=4, label=label)
    entries = dict(zip(*mapped.get_legend_handles_labels()[::-1], strict=True))
    add_legend(figure, "bottom", entries.values(), entries.keys(), ncols=5)
    save_figure(figure, file)


def plot_alignment(
    after: Layers, alignment: Alignment, old_m: Array, new_m: Array, file: Path
) -> None:
    figure = Figure(figsize=(12, 5), layout="constrained")
    mapped, misfits = figure.subplots(1, 2, width_ratios=(3, 2))
    _draw_field(mapped, after, "The map in its new frame", after)
    rigid_m, size = alignment.turn * old_m + alignment.shift_m, 2 if len(new_m) > 30 else 9
    label = "The map's places, turned, scaled and shifted"
    mapped.plot(rigid_m.real, rigid_m.imag, ".", color="#d9731a", ms=1.5 * size, label=label)
    mapped.plot(new_m.real, new_m.imag, ".", color=_PATH, ms=size, label="The new frame's")
    numbers = np.arange(1, len(new_m) + 1)
    misfits.plot(numbers, alignment.rigid_misfits_m, ".", color="#d9731a", ms=size)
    if alignment.bends:
        misfits.plot(
            numbers, alignment.misfits_m, ".", color="#1a9850", ms=size, label="Straightened"
        )
    misfits.set(xlabel="Pair of places", ylabel="Distance (m)", ylim=(0, None))
    misfits.set_title("The misfit", loc="left")
    misfits.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    add_legend(figure, "bottom", ncols=3, markerscale=10 / size)
    save_figure(figure, file)


def _draw_field(axes: Axes, layers: Layers, title: str, frame_of: Layers) -> Array:
    """Gives the places of the nodes, about the origin of `frame_of`."""
    grid = layers.map.grid
    nodes_m = frame_of.places_of(grid, *np.indices(grid.shape))
    field_ut = (layers.values_nt[0] + local.LEVEL_NT * grid.is_local) / 1000
    low_ut, high_ut = np.nanpercentile(field_ut, [0.5, 99.5])
    label = "Total field (µT)" if grid.is_local else "Anomaly (µT)"
    _draw(
        axes, nodes_m, field_ut, title, label, vmin=low_ut, vmax=high_ut, cmap="cividis", alpha=0.6
    )
    across, up = ("x", "y") if grid.is_local else ("East of the centre", "North of the centre")
    axes.set(xlabel=f"{across} (m)", ylabel=f"{up} (m)")
    return nodes_m


def _draw(axes: Axes, nodes_m: Array, values: Array, title: str, label: str, **style: Any) -> None:
    mesh = axes.pcolormesh(nodes_m.real, nodes_m.imag, values, rasterized=True, **style)
    axes.figure.colorbar(mesh, ax=axes, label=label, shrink=0.7)
    axes.set_aspect("equal")
    axes.set_title(title, loc="left")
