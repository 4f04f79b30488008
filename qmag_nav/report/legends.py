"""A legend beside a figure's panels. Ubuntu 24.04's matplotlib has no `loc="outside ..."`."""

from typing import Any

from matplotlib.figure import Figure

_PLACES: dict[str, Any] = {
    "top": "upper center",
    "top left": "upper left",
    "bottom": "lower center",
    "right": "center right",
}
_MARGIN_INCHES = 0.08


def add_legend(figure: Figure, side: str, *entries: Any, **style: Any) -> None:
    """For a figure with a constrained layout, whose panels make room for it."""
    legend = figure.legend(*entries, loc=_PLACES[side], frameon=False, **style)
    box, margin = legend.get_window_extent(), _MARGIN_INCHES * figure.dpi
    wide, high = (
        (box.width + margin) / figure.bbox.width,
        (box.height + margin) / figure.bbox.height,
    )
    room = {"bottom": (0, high, 1, 1 - high), "right": (0, 0, 1 - wide, 1)}
    figure.set_layout_engine("constrained", rect=room.get(side, (0, 0, 1, 1 - high)))
