"""A region as a user gives it: in degrees, or on a local map in metres."""

from collections.abc import Sequence

from qmag_nav.errors import InputError
from qmag_nav.fieldmap import local
from qmag_nav.fieldmap.grid import Grid
from qmag_nav.fieldmap.regions import format_box


def box_in_degrees(grid: Grid, box: Sequence[float]) -> Sequence[float]:
    """South, west, north and east. On a local map, `box` is XMIN,YMIN,XMAX,YMAX in metres."""
    if not grid.is_local:
        return box
    left, bottom, right, top = _extent_m(grid)
    low, high = (max(box[0], left), max(box[1], bottom)), (min(box[2], right), min(box[3], top))
    if not (low[0] < high[0] and low[1] < high[1]):
        raise InputError(
            f"The region {format_box(box)} is off the local map, which covers {extent_text(grid)}; "
            "give XMIN,YMIN,XMAX,YMAX in metres."
        )
    return (*local.place_of(*low, "The region"), *local.place_of(*high, "The region"))


def extent_text(grid: Grid) -> str:
    """The whole grid, as `--box` takes it."""
    return format_box(_extent_m(grid) if grid.is_local else grid.box)


def _extent_m(grid: Grid) -> tuple[float, ...]:
    x_m, y_m = grid.to_xy(*grid.rim(2))
    return float(x_m.min()), float(y_m.min()), float(x_m.max()), float(y_m.max())
