"""The part of `qmag-nav calibrate` that fits a compass's hard and soft iron."""

import json
import math
from pathlib import Path

from qmag_nav.compensation.compass import save_compass_calibration
from qmag_nav.compensation.turns.fit import CompassFit, fit_compass
from qmag_nav.recordings.turn_log import TurnLog
from qmag_nav.report.calibration_plots import plot_compass
from qmag_nav.storage import all_or_none

_METHODS = {
    "odometry": "with the odometry's yaw",
    "ellipse": "as an ellipse, since the log has no yaw",
    "tumble": "as a tumble",
}


def calibrate_compass(
    read: TurnLog, out: Path, plot: Path, earth_nt: float | None, *, as_json: bool
) -> None:
    fit = fit_compass(read.turns, math.nan if earth_nt is None else earth_nt)
    with all_or_none():
        save_compass_calibration(fit.calibration, out)
        plot_compass(fit, plot)
    if as_json:
        facts = {"calibration": str(out), "plot": str(plot), "read": [read.understood.as_json()]}
        print(json.dumps(fit.summary() | facts))
    else:
        lines = [*read.understood.lines(), *_lines(fit)]
        print("\n".join(f"{label:<11}{text}" for label, text in lines if text))
        print(f"Wrote {out} and {plot}.")


def _lines(fit: CompassFit) -> list[tuple[str, str]]:
    facts = fit.summary()
    parts = zip(
        ("forward", "left", "up"), facts["offset_nt"], facts["offset_sigma_nt"], strict=True
    )
    offsets = (
        f"{axis} {offset_nt / 1e3:.2f}" + ("" if sigma_nt is None else f" ± {sigma_nt / 1e3:.2f}")
        for axis, offset_nt, sigma_nt in parts
        if offset_nt or sigma_nt is not None
    )
    before_nt, after_nt = facts["size_spread_before_nt"], facts["size_spread_after_nt"]
    spreads = f"varies by {before_nt:,.0f} nT before and {after_nt:,.0f} nT after"
    gains = f"gains out by up to {fit.gain_error:.1%} ± {fit.gain_error_sigma:.1%}"
    return [
        ("Compass", f"{facts['samples']:,} readings, fitted {_METHODS[fit.method]}"),
        ("Hard iron", f"{', '.join(offsets)} µT"),
        ("Soft iron", gains * (fit.gain_error > 0)),
        ("Size", f"{spreads} (1σ, any change of place included)"),
        ("Not shown", "; ".join(fit.unseen)),
    ]
