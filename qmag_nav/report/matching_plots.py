"""Pictures of the localization and runtime studies."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from qmag_nav.fieldmap.field_map import FieldMap
from qmag_nav.report._figures import add_legend, save_figure
from qmag_nav.studies.localization import Alias, Timing, Trial

_AXIS_LABELS = {"budget_s": "budget of each sensor (s)", "sensors": "sensors"}
_SEARCH_NAMES = {"coarse-to-fine": "Algorithm 1", "exact": "Exact", "scan": "Full scan"}
_PIXELS_A_SIDE = 700
_MOST_LABELS = 12


def plot_errors(trials: Sequence[Trial], against: str, path: Path) -> None:
    """A panel for each search: every site's median error and quartiles against one column."""
    figure = Figure(figsize=(10, 6), layout="constrained")
    methods = sorted(  # a row for each metric of the last pass
        {(trial.search, trial.metric) for trial in trials},
        key=lambda method: (method[1].split("-")[-1], method[0], len(method[1])),
    )
    sites = list(dict.fromkeys(trial.site for trial in trials))
    steps = sorted({getattr(trial, against) for trial in trials})
    # A run with no answer ranks last, and is drawn as the worst error.
    worst_km = max([1.0, *(t.error_m / 1e3 for t in trials if np.isfinite(t.error_m))])
    panels = figure.subplots(2, 3, sharex=True, sharey=True).ravel()
    for axes, (search, metric) in zip(panels, methods, strict=False):
        for number, site in enumerate(sites):
            errors_km: dict[int, list[float]] = {}
            for trial in trials:
                if (trial.search, trial.metric, trial.site) == (search, metric, site):
                    step = steps.index(getattr(trial, against))
                    errors_km.setdefault(step, []).append(min(trial.error_m / 1e3, worst_km))
            low, median, high = np.transpose(
                [np.percentile(each, [25, 50, 75], method="nearest") for each in errors_km.values()]
            )
            x = np.array(list(errors_km)) + 0.4 * ((number + 0.5) / len(sites) - 0.5)
            label = site if axes is panels[0] and number < _MOST_LABELS else None
            axes.errorbar(
                x, median, [median - low, high - median], fmt="o-", ms=4, lw=1, label=label
            )
        axes.set_title(f"{_SEARCH_NAMES[search]}: {metric.replace('-', ', then ')}", size="medium")
        axes.set_yscale("symlog", linthresh=1)
        axes.set_ylim(-0.15, 2 * worst_km)
        axes.set_xticks(range(len(steps)), [f"{step:g}" for step in steps])
    figure.supxlabel(_AXIS_LABELS[against], size="medium")
    figure.supylabel("error (km): median and quartiles, simulated sensors", size="medium")
    add_legend(figure, "top", ncols=min(len(sites), 6))
    save_figure(figure, path, dpi=90)


def plot_aliases(field_map: FieldMap, aliases: Sequence[Alias], path: Path) -> None:
    """The anomaly, with a line from each site to the cell most like it in each metric."""
    grid = field_map.grid
    step = max(max(grid.shape) // _PIXELS_A_SIDE, 1)
    anomaly_nt = field_map.anomaly_nt[::step, ::step]
    row_km, col_km = np.array(grid.spacing_m) / 1e3
    height_km, width_km = grid.shape[0] * row_km, grid.shape[1] * col_km
    size = (np.clip(6 * width_km / height_km + 2, 5.5, 11), 6.5)
    figure = Figure(figsize=size, layout="constrained")
    axes = figure.subplots()
    limit_nt = np.nanpercentile(np.abs(anomaly_nt), 98) if np.isfinite(anomaly_nt).any() else 1
    extent = (0, width_km, 0, height_km)
    image = axes.imshow(anomaly_nt, "RdBu_r", vmin=-limit_nt, vmax=limit_nt, extent=extent)
    axes.set(facecolor="0.85", xlabel="km along the grid", ylabel="km")
    figure.colorbar(image, label="anomaly (nT)", shrink=0.7)
    marks = {}
    for alias in aliases:
        row, col = grid.to_pixel(
            [alias.latitude, alias.alias_latitude], [alias.longitude, alias.alias_longitude]
        )
        x, y = (col + 0.5) * col_km, height_km - (row + 0.5) * row_km
        style, marker, colour = (
            ("-", "s", "lime") if alias.metric == "corner" else (":", "^", "gold")
        )
        axes.plot(x, y, style, color="k", lw=1)
        [marks["site"]] = axes.plot(x[0], y[0], "*", color="w", mec="k", ms=14, zorder=3)
        [marks[f"{alias.metric} alias"]] = axes.plot(
            x[1], y[1], marker, color=colour, mec="k", ms=8
        )
        box = {"facecolor": "w", "edgecolor": "none", "alpha": 0.7, "pad": 1}
        axes.annotate(alias.site, (x[0], y[0]), (8, 6), textcoords="offset points", bbox=box)
    add_legend(figure, "bottom", list(marks.values()), list(marks), ncols=3)
    save_figure(figure, path, dpi=90)


def plot_runtime(timings: Sequence[Timing], path: Path) -> None:
    """The median time of each search, with quartiles over sites and runs, against region size."""
    figure = Figure(figsize=(7.5, 4.4), layout="constrained")
    axes = figure.subplots()
    for search, metric in dict.fromkeys((row.search, row.metric) for row in timings):
        own = [row for row in timings if (row.search, row.metric) == (search, metric)]
        shares = sorted({row.share for row in own})
        low, median, high = 1e3 * np.transpose(
            [np.percentile([r.time_s for r in own if r.share == s], [25, 50, 75]) for s in shares]
        )
        colour, percent = f"C{list(_SEARCH_NAMES).index(search)}", 100 * np.array(shares)
        style, label = "o-" if metric == "corner" else "^:", f"{_SEARCH_NAMES[search]}: {metric}"
        axes.semilogy(percent, median, style, color=colour, ms=4, label=label)
        axes.fill_between(percent, low, high, color=colour, alpha=0.12)
    cells = max(row.cells for row in timings)
    axes.set(xlabel=f"region (% of the map's {cells:,} cells)", ylabel="time of a query (ms)")
    add_legend(figure, "right")
    save_figure(figure, path, dpi=90)
