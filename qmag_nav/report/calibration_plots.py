"""Pictures of calibrations: what each removes, and what it leaves."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from qmag_nav import text
from qmag_nav.arrays import Array
from qmag_nav.compensation.fit import Fit
from qmag_nav.compensation.terms import LONGEST_GAP_S
from qmag_nav.compensation.turns.fit import CompassFit
from qmag_nav.report._figures import save_figure

FORMATS = (".png", ".pdf", ".svg")
_BEFORE, _AFTER = "#c8702a", "#1f5fa8"
_MOST_POINTS = 4000


def plot_fit(fit: Fit, path: str | Path) -> None:
    figure = Figure(figsize=(9, 6.5), layout="constrained")
    whole, band, left = figure.subplots(3, sharex=True, height_ratios=(3, 3, 2))

    def line(time_s: Array, values: Array) -> tuple[Array, Array]:
        gaps = np.flatnonzero(np.diff(time_s) > 4 * LONGEST_GAP_S) + 1
        return np.insert(time_s - fit.time_s[0], gaps, np.nan), np.insert(values, gaps, np.nan)

    whole.plot(*line(fit.time_s, fit.scalar_nt), color=_BEFORE, lw=0.9, label="Reading")
    whole.plot(*line(fit.time_s, fit.compensated_nt), color=_AFTER, lw=1.2, label="Compensated")
    whole.set_title("Total field", loc="left")
    whole.ticklabel_format(axis="y", useOffset=False)

    before, after = (line(fit.band_time_s, values) for values in (fit.before_nt, fit.after_nt))
    band.plot(
        *before, color=_BEFORE, lw=0.9, label=f"Before: {text.figure(fit.before_nt.std())} nT"
    )
    band.plot(*after, color=_AFTER, lw=1.2, label=f"After: {text.figure(fit.after_nt.std())} nT")
    low_hz, high_hz = fit.band_hz
    title = f"Held out, {low_hz:g} to {high_hz:g} Hz: improved {fit.improvement:.1f} times"
    band.set_title(title, loc="left")
    left.plot(*after, color=_AFTER, lw=0.8)
    left.set_title("What is left, enlarged", loc="left")
    left.set_xlabel("Time (s)")
    for axes in (whole, band):
        axes.legend(loc="lower right", bbox_to_anchor=(1, 0.98), ncols=2, frameon=False)
    for axes in (whole, band, left):
        axes.set_ylabel("nT")
        axes.grid(alpha=0.25)
    save_figure(figure, path)


def plot_compass(fit: CompassFit, path: str | Path) -> None:
    figure = Figure(figsize=(11, 4.6), layout="constrained")
    circle, size = figure.subplots(1, 2, width_ratios=(2, 3))
    every = len(fit.turns.time_s) // _MOST_POINTS + 1
    time_s = fit.turns.time_s[::every] - fit.turns.time_s[0]
    series = ("Reading", _BEFORE, fit.turns.vector_nt), ("Corrected", _AFTER, fit.corrected_nt)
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
