"""What every picture shares: the check of its name, its legend, and its saving."""

import io
from pathlib import Path
from typing import Any

from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure

from qmag_nav.errors import InputError
from qmag_nav.storage import atomic_path

_PLACES: dict[str, Any] = {
    "top": "upper center",
    "top left": "upper left",
    "bottom": "lower center",
    "right": "center right",
}
_MARGIN_INCHES = 0.08


def check_picture_path(path: Path) -> None:
    """Refuse a name that cannot be written, before the work that the picture shows."""
    if path.suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes():
        raise InputError(f"{path} is not the name of a picture; end it in .png, .pdf or .svg.")


def add_legend(figure: Figure, side: str, *entries: Any, **style: Any) -> None:
    """Beside the panels of a constrained layout. Ubuntu 24.04 has no `loc="outside ..."`."""
    legend = figure.legend(*entries, loc=_PLACES[side], frameon=False, **style)
    box, margin = legend.get_window_extent(), _MARGIN_INCHES * figure.dpi
    wide = (box.width + margin) / figure.bbox.width
    high = (box.height + margin) / figure.bbox.height
    room = {"bottom": (0, high, 1, 1 - high), "right": (0, 0, 1 - wide, 1)}
    figure.set_layout_engine("constrained", rect=room.get(side, (0, 0, 1, 1 - high)))


def save_figure(figure: Figure, path: str | Path, dpi: int = 100) -> None:
    picture = io.BytesIO()  # the encoders differ in how, and whether, they report a full disk
    figure.savefig(picture, format=Path(path).suffix[1:].lower() or None, dpi=dpi)
    with atomic_path(path) as scratch:
        scratch.write_bytes(picture.getbuffer())
