"""The places that `qmag-nav localize` is given: degrees, or metres on a local map."""

import math
import warnings

from qmag_nav.cli.options import parse_numbers, parse_place
from qmag_nav.cli.track_options import map_frame
from qmag_nav.errors import InputError, InputWarning
from qmag_nav.fieldmap import local
from qmag_nav.fieldmap.field_map import FieldMap
from qmag_nav.fieldmap.frames import MapFrame
from qmag_nav.fieldmap.given_box import box_in_degrees
from qmag_nav.localization.inputs import StartGuess
from qmag_nav.ros.settings.nodes import LocalizerSettings


def parse_start(text: str | None) -> tuple[float, ...] | None:
    """As the parameter `start`, which is checked once the map shows what it means."""
    return parse_numbers(text, "--start", "LAT,LON") if text else None


def start_guess(
    text: str | None, settings: LocalizerSettings, field_map: FieldMap
) -> StartGuess | None:
    if text and not field_map.grid.is_local:
        parse_place(text, "--start")
    return settings.start_guess(field_map.grid.cell_size_m, field_map.grid.is_local)


def parse_region(text: str | None, field_map: FieldMap) -> tuple[float, ...] | None:
    """South, west, north and east."""
    if not text:
        return None
    form = "XMIN,YMIN,XMAX,YMAX" if field_map.grid.is_local else "SOUTH,WEST,NORTH,EAST"
    return tuple(box_in_degrees(field_map.grid, parse_numbers(text, "--region", form)))


def frame_of(datum: str | None, field_map: FieldMap, usual: tuple[float, ...]) -> MapFrame:
    if not field_map.grid.is_local:
        return map_frame(datum, field_map, usual)
    if datum or usual:
        raise InputError(f"{field_map.name} is a local map, with its own origin; give no datum.")
    return local.FRAME


def warn_if_off_the_map(guess: StartGuess, field_map: FieldMap) -> None:
    grid = field_map.grid
    if field_map.distance_to_edge_m(guess.latitude, guess.longitude) > -3 * guess.sigma_m:
        return
    south, west, north, east = grid.box
    start = f"{guess.latitude:g},{guess.longitude:g}"
    spans = (
        f"latitudes {south:.4f} to {north:.4f} and longitudes {west:.4f} to {east:.4f}; "
        "latitude comes first"
    )
    if grid.is_local:
        start = local.point_text(guess.latitude, guess.longitude)
        spans = f"from {local.point_text(south, west)} to {local.point_text(north, east)}"
    message = f"The start {start} is off the map, which spans {spans}."
    warnings.warn(message, InputWarning, stacklevel=2)


def checked_yaw_rad(yaw_deg: float | None) -> float | None:
    if yaw_deg is not None and not abs(yaw_deg) <= 360:
        raise InputError(f"--start-yaw-deg must be from -360 to 360, not {yaw_deg}.")
    return None if yaw_deg is None else math.radians(yaw_deg)
