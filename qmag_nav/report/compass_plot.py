"""A picture of a compass's calibration: the circle that its turns draw, and the field's size."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from qmag_nav.compensation.turns.fit import CompassFit
from qmag_nav.report._figures import save_figure

_MOST_POINTS = 4000


def plot_compass(fit: CompassFit, path: str | Path) -> None:
    figure = Figure(figsize=(11, 4.6), layout="constrained")
    circle, size = figure.subplots(1, 2, width_ratios=(2, 3))
    every = len(fit.turns.time_s) // _MOST_POINTS + 1
    time_s = fit.turns.time_s[::every] - fit.turns.time_s[0]
    series = ("Reading", "#c8702a", fit.turns.vector_nt), ("Corrected", "#1f5fa8", fit.corrected_nt)
    for label, colour, vector_nt in series:
        field_ut = vector_nt[::every] / 1000
        circle.plot(*field_ut.T[:2], ".", color=colour, ms=2)
        size.plot(time_s, np.linalg.norm(field_ut, axis=1), color=colour, lw=1, label=label)
    circle.plot(0, 0, "k+")
    circle.set_aspect("equal", adjustable="datalim")
    circle.set(xlabel="Forward (µT)", ylabel="Left (µT)")
    circle.set_title("Corrected, the field goes round zero", loc="left")
    size.set(xlabel="Time (s)", ylabel="µT")
    size.set_title("Total field", loc="left")
    size.legend(loc="lower right", bbox_to_anchor=(1, 0.98), ncols=2, frameon=False)
    for axes in (circle, size):
        axes.grid(alpha=0.25)
    save_figure(figure, path)
