"""The report of a track: one HTML page that needs no other file, no script and no network."""

import base64
import io
from collections.abc import Callable, Sequence
from functools import partial
from html import escape
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from qmag_nav import __version__
from qmag_nav.fieldmap.field_map import FieldMap
from qmag_nav.fieldmap.local import LEVEL_NT
from qmag_nav.localization.stale import StalePlace
from qmag_nav.report._figures import add_legend
from qmag_nav.report.track._integrity_plots import draw_stanford, draw_sweep
from qmag_nav.report.track.history import TrackHistory
from qmag_nav.report.track.map_panel import MapPanel
from qmag_nav.report.track.panels import TimePanels
from qmag_nav.storage import text_output
from qmag_nav.tracks.rehearsal import Outage

_WIDTH_INCHES = 9.0
_STYLE = """
body { font: 16px/1.45 system-ui, sans-serif; color: #1c2430; background: #fff;
  max-width: 58rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h1 { font-size: 1.5rem }
h2 { font-size: 1.15rem; margin: 2rem 0 .2rem }
p { color: #56606d; margin: .2rem 0 .6rem }
table { border-collapse: collapse; width: 100% }
th, td { text-align: left; vertical-align: top; padding: .3rem 1.2rem .3rem 0;
  border-bottom: 1px solid #e3e6ea }
th { font-weight: 600; width: 10.5rem }
img { width: 100%; height: auto }
"""


def write_report(
    path: str | Path,
    history: TrackHistory,
    field_map: FieldMap,
    *,
    title: str,
    facts: list[tuple[str, str]],
    alert_limit_m: float = 0.0,
    sweep: Sequence[Outage] = (),
    stale: Sequence[StalePlace] = (),
) -> None:
    """`facts` are the labels and values of the table at the top."""
    place, times = MapPanel(history, field_map), TimePanels(history)
    has_truth = np.isfinite(history["true_latitude"]).any()
    origin = f"{place.frame.latitude:.5f}, {place.frame.longitude:.5f}"
    predicted = "the map, the core field and the estimated bias"
    if field_map.grid.is_local:
        origin, predicted = "the local map's origin", "the map and the estimated bias"
    elif not field_map.grid.has_core:
        predicted = f"the map and the estimated bias. Both curves are {LEVEL_NT:,.0f} nT + anomaly"
    sections = [
        (
            "Track on the map",
            f"Distances are from {origin}. Ellipses are to scale. Grey ground has no map.",
            _map_figure(place, stale),
        ),
        ("Status over time", "Only locked is a promise.", _over_time(times, (times.status, 0.35))),
    ]
    if sweep:
        note = "Over all the outages. The other pictures are of the first."
        figure = _single(3.4, partial(draw_sweep, outages=sweep))
        sections.insert(0, ("Error against time without GNSS", note, figure))
    if history["gnss"].any():
        note = "A fix is refused where it contradicts the field and the odometry. White: no fixes."
        sections.append(("Satellite fixes", note, _over_time(times, (times.gnss, 0.35))))
    note = (
        "A lock promises an error within the protection level. The darker band is the likely "
        "error: the long half-axis of the 95% ellipse. "
    )
    if has_truth:
        note += "Dead reckoning is the odometry alone, from the true place at which GNSS ended."
        sections += _error_sections(history, times, note, alert_limit_m)
    else:
        note += "A reference track (--truth) adds the error."
        sections.append(("Uncertainty", note, _over_time(times, (times.error, 2.4))))
    note = f"The prediction is {predicted}. With no lock, it is that of the best guess."
    figure = _over_time(times, (times.field, 2.2), (times.residual, 1.2))
    sections.append(("Measured and predicted field", note, figure))
    if np.isfinite(history["flow_east_mps"]).any():
        note = "As estimated. It includes what is left of the errors of the speed and the heading."
        sections.append(("Wind or current", note, _over_time(times, (times.flow, 1.6))))
    rows = "".join(f"<tr><th>{escape(k)}</th><td>{escape(v)}</td></tr>\n" for k, v in facts)
    with text_output(path) as file:
        file.write(
            '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">\n'
            '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
            f'<link rel="icon" href="data:,">\n<title>{escape(title)}</title>\n'
            f"<style>{_STYLE}</style>\n</head>\n<body>\n<h1>{escape(title)}</h1>\n"
            f"<table>\n{rows}</table>\n"
        )
        for heading, note, figure in sections:
            file.write(f"<h2>{heading}</h2>\n<p>{note}</p>\n{_image(figure, heading)}\n")
        file.write(f"<p>Made by qmag-nav {__version__}.</p>\n</body>\n</html>\n")


def _image(figure: Figure, description: str) -> str:
    png = io.BytesIO()
    figure.savefig(png, format="png", dpi=150)
    data = base64.b64encode(png.getvalue()).decode()
    return f'<img alt="{description}" src="data:image/png;base64,{data}">'


def _map_figure(place: MapPanel, stale: Sequence[StalePlace]) -> Figure:
    figure = Figure(figsize=(_WIDTH_INCHES, 6.4), layout="constrained")
    place.draw(axes := figure.subplots(), 4 / 3)
    place.mark(axes, stale)
    if axes.get_legend_handles_labels()[0]:
        add_legend(figure, "top left", ncols=6)
    return figure


def _error_sections(
    history: TrackHistory, times: TimePanels, note: str, alert_limit_m: float
) -> list[tuple[str, str, Figure]]:
    ways = [(partial(times.component, way=way), 1.7) for way in ("north", "east")]
    return [
        ("Error against the truth", note, _over_time(times, (times.error, 2.4))),
        (
            "North and east errors",
            "An honest track keeps within its bounds in about 95% of the rows.",
            _over_time(times, *ways),
        ),
        (
            "Stanford diagram",
            "A point under the diagonal is a broken promise. Rows with no protection level lie "
            "along the top. Rows under GNSS are left out, unless there are no others.",
            _single(5.0, partial(draw_stanford, history=history, limit_m=alert_limit_m)),
        ),
    ]


def _single(inches: float, draw: Callable[[Axes], None]) -> Figure:
    figure = Figure(figsize=(_WIDTH_INCHES, inches), layout="constrained")
    draw(figure.subplots())
    return figure


def _over_time(times: TimePanels, *panels: tuple[Callable[[Axes], None], float]) -> Figure:
    """Each panel with its height in inches. Fixed margins line the time axes up down the page."""
    draws, heights_inches = zip(*panels, strict=True)
    height = sum(heights_inches) + 1.05
    figure = Figure(figsize=(_WIDTH_INCHES, height))
    margins = {"left": 0.11, "right": 0.98, "top": 1 - 0.5 / height, "bottom": 0.55 / height}
    every = figure.subplots(
        len(panels),
        sharex=True,
        squeeze=False,
        height_ratios=heights_inches,
        gridspec_kw={**margins, "hspace": 0.12},
    )[:, 0]
    for draw, axes in zip(draws, every, strict=True):
        draw(axes)
    times.label(every[-1])
    return figure
