"""The demo's picture: a simulated run at a glance."""

import itertools
import math
from collections.abc import Mapping
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from qmag_nav.arrays import Array
from qmag_nav.geo.frames import displace
from qmag_nav.localization.estimate import Status
from qmag_nav.report._figures import save_figure
from qmag_nav.report.track.history import TrackHistory
from qmag_nav.report.track.map_panel import MapPanel
from qmag_nav.report.track.panels import COLOURS, INK, RECKONED, TimePanels, legend_above
from qmag_nav.report.track.summary import duration, metres
from qmag_nav.simulation.world import World
from qmag_nav.tracks.truth import Score

_MOST_CELLS_SHOWN_WHOLE = 400


def save_journey_poster(
    path: Path,
    history: TrackHistory,
    world: World,
    score: Score,
    where: str,
    odometry_places: tuple[Array, Array],
    odometry_error_m: Array,
    candidates: Array,
    followers: Mapping[str, TrackHistory] | None = None,
) -> None:
    """The track on the map, beside its status, field and error over time.

    `candidates` holds the latitude and longitude of each place that was weighed before the lock.
    """
    headline = "From no starting position, it did not lock"
    if score.compared:
        headline = (
            f"From no starting position: locked after {duration(score.first_lock_s)}, "
            f"then {metres(score.rms_m)} rms error"
        )
    note = (
        f"Simulated {world.settings.scenario} at {world.speed_mps:g} m/s, with NV sensing "
        f"and drifting odometry, over {where} with {world.map_error_rms_nt:.2g} nT of error"
    )
    figure = _titled(headline, note)
    axes = figure.add_axes((0.065, 0.1, 0.34, 0.68))
    grid = world.field_map.grid
    if max(grid.shape) <= _MOST_CELLS_SHOWN_WHOLE:
        place = MapPanel(history, world.field_map, grid.outline(), margin=1.0)
    else:
        place = MapPanel(history, world.field_map, odometry_places)
    place.draw(axes, 1.0)
    if len(candidates):
        colour = COLOURS[Status.AMBIGUOUS]
        axes.plot(*place.xy(*candidates.T), "x", color=colour, ms=5, label="other candidates")
    axes.plot(*place.xy(*odometry_places), **RECKONED)
    legend_above(axes, columns=3)
    if followers and score.compared:
        _draw_formation(axes, place, {"leader": history, **followers})

    times = TimePanels(history)
    status = figure.add_axes((0.55, 0.77, 0.435, 0.035))
    field = figure.add_axes((0.55, 0.5, 0.435, 0.205), sharex=status)
    error = figure.add_axes((0.55, 0.1, 0.435, 0.3), sharex=status)
    times.status(status)
    times.field(field)
    times.error(error, odometry_error_m)
    times.label(error)
    for upper in (status, field):
        upper.tick_params(labelbottom=False)
    save_figure(figure, path, dpi=120)


def _draw_formation(axes: Axes, place: MapPanel, tracks: Mapping[str, TrackHistory]) -> None:
    """A close view of the last moment, in the corner that hides least of the track."""
    truths = {name: (one["true_latitude"], one["true_longitude"]) for name, one in tracks.items()}
    path = axes.transLimits.transform(np.transpose(place.xy(*truths["leader"])))
    corners = itertools.product((0.02, 0.66), repeat=2)
    x, y = max(corners, key=lambda at: np.abs(path - at - 0.16).max(axis=1).min())
    inset = axes.inset_axes((x, y, 0.32, 0.32), xticks=[], yticks=[], zorder=9)
    for name, one in tracks.items():
        true = [along[-1] for along in place.xy(*truths[name])]
        inset.plot(*true, "+", color=INK, zorder=3)
        inset.annotate(name, tuple(true), (0, -11), textcoords="offset points", ha="center", size=8)
        if one.is_status(Status.LOCKED)[-1]:
            found = [along[-1] for along in place.xy(one["latitude"], one["longitude"])]
            inset.plot(*found, "o", color=COLOURS[Status.LOCKED], ms=5)
    inset.set_aspect("equal", adjustable="datalim")
    inset.margins(0.35)
    inset.text(0.5, 0.89, "At the end (+ truth)", size=8, ha="center", transform=inset.transAxes)


def save_array_poster(
    path: Path, history: TrackHistory, world: World, score: Score, where: str
) -> None:
    """The whole map with the fix, and a close view of the sensors about it."""
    headline = "One snapshot of four sensors did not single out a cell"
    if score.compared and math.isfinite(score.last_error_m):
        grid = world.field_map.grid
        cells = (grid.shape[0] - 1) * (grid.shape[1] - 1)
        found = "its cell" if score.worst_m < grid.cell_size_m / 2 else "a wrong cell"
        headline = f"One snapshot of four sensors found {found} among {cells:,}"
    cell = "a cell" if world.settings.place else "a cell chosen for having no twin"
    figure = _titled(headline, f"Simulated NV sensors on the corners of {cell}, on {where}")
    east_m, north_m, _ = np.transpose(list(world.sensor_offsets().values()))
    sensors = displace(*world.place(world.start_s), east_m, north_m)
    for left, extra in ((0.065, world.field_map.grid.outline()), (0.555, sensors)):
        axes = figure.add_axes((left, 0.1, 0.358, 0.715))
        place = MapPanel(history, world.field_map, extra, least_cells=6, margin=1.0)
        place.draw(axes, 1.0, marks_start=False)
        if extra is sensors:
            axes.plot(*place.xy(*sensors), "s", color=INK, mec="w", ms=8, label="sensors")
            axes.legend(loc="upper right", fontsize="small", framealpha=0.9, edgecolor="none")
    save_figure(figure, path, dpi=120)


def _titled(headline: str, note: str) -> Figure:
    figure = Figure(figsize=(11, 5.5))
    figure.text(0.065, 0.935, headline, size=16, weight="bold", color=INK)
    figure.text(0.065, 0.885, note, size=10.5, color="#56606d", parse_math=False)
    return figure
