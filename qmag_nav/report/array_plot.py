"""The picture of the array study."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from qmag_nav.report._figures import add_legend, save_figure
from qmag_nav.studies.array import Flight, summarised


def plot_layouts(flights: Sequence[Flight], path: Path) -> None:
    """A line for each spacing, against the count. Each begins at the single sensor."""
    figure = Figure(figsize=(9.5, 4.2), layout="constrained")
    errors, locks = figure.subplots(1, 2, sharex=True)
    rows = np.array(summarised(flights))
    for spacing_m in np.unique(rows[1:, 1]):
        own = rows[np.isin(rows[:, 1], (0, spacing_m))]
        counts, _, error_m, bound_m, lock_m, misled = own.T
        [line] = errors.plot(counts, error_m, "o-", label=f"{spacing_m:g} m apart")
        errors.plot(counts, bound_m, "--", color=line.get_color())
        errors.plot(counts[misled > 0], error_m[misled > 0], "kx", ms=12)
        locks.plot(counts, lock_m / 1e3, "o-")
    errors.plot([], "--", color="0.4", label="Cramér-Rao bound")
    if rows[:, -1].any():
        errors.plot([], "kx", ms=12, label="a run was misled")
    errors.set(xscale="log", ylim=0, ylabel="rms error from a guess (m)")
    locks.set(ylim=0, ylabel="median distance to a lock from cold (km)")
    if np.isinf(rows[:, 4]).any():
        locks.set_title("no point: half the runs or more never locked", size="medium")
    errors.set_xticks(ticks := np.unique(rows[:, 0]), [f"{one:g}" for one in ticks])
    errors.minorticks_off()
    figure.supxlabel("sensors abreast, on simulated flights", size="medium")
    add_legend(figure, "top", ncols=5)
    save_figure(figure, path, dpi=90)
