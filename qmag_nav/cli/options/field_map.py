"""The flags of every command that opens a map."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from qmag_nav.cli.options import in_panel, parse_numbers, with_flags
from qmag_nav.config_file import load_settings
from qmag_nav.errors import InputError
from qmag_nav.fieldmap.map_settings import MapSettings

_MAP_HELP = "A map: GeoTIFF, netCDF, GXF, a zip, HDF5, XYZ text, a prepared map and more."
MapArgument = Annotated[Path, typer.Argument(metavar="MAP", help=_MAP_HELP)]
MapOption = Annotated[Path, typer.Option("--map", metavar="MAP", help=_MAP_HELP)]


def _checked_altitude(altitude_m: float | None) -> float | None:
    if altitude_m is not None and not -12e3 <= altitude_m <= 1e6:
        raise InputError(f"--altitude-m {altitude_m:g} is not a height in metres near the Earth.")
    return altitude_m


AltitudeOption = Annotated[
    float | None,
    typer.Option(
        "--altitude-m",
        callback=_checked_altitude,
        help="The vehicle's height; by default the map's, or 0 if it has none.",
    ),
]

_BOX_FORM = "SOUTH,WEST,NORTH,EAST"
# Setting: (flags, metavar).
_FLAGS = {
    "crs": (["--map-crs", "--crs"], "CRS"),
    "units": (["--map-units", "--units"], "nT|pT|uT|T|..."),
    "nodata": (["--map-nodata", "--nodata"], "VALUE"),
    "altitude_m": (["--map-altitude-m"], "M"),
    "box": (["--box"], "S,W,N,E"),
    "layer": (["--map-layer"], "NAME"),
    "values": (["--map-values"], "anomaly|total"),
    "survey_date": (["--map-survey-date"], "DATE"),
    "max_cells": (["--map-max-cells"], "N"),
}


def with_map_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Replace a command's keyword `map_settings: MapSettings` with the flags that fill it.

    The command's own `config` parameter, if it has one, is read for the section `map`.
    """
    options = {}
    for spec in MapSettings.specs():
        flags, metavar = _FLAGS[spec.name]
        option = in_panel("Reading the map", metavar, spec.description, *flags)
        kind: Any = str if spec.is_sequence else spec.kind
        options[f"map_flag_{spec.name}"] = Annotated[kind | None, option]

    def fill(given: dict[str, Any], arguments: dict[str, Any]) -> MapSettings:
        flags = {name: given[f"map_flag_{name}"] for name in _FLAGS}
        if flags["box"] is not None:
            flags["box"] = parse_numbers(flags["box"], "--box", _BOX_FORM)
        return load_settings(MapSettings, arguments.get("config"), **flags)

    return with_flags(command, "map_settings", options, fill)


def map_flags(settings: MapSettings) -> list[str]:
    """The words that give another command these settings."""
    words = []
    for spec in MapSettings.specs():
        value = getattr(settings, spec.name)
        if repr(value) != repr(spec.default):  # repr, since NaN differs from itself
            text = ",".join(map(str, value)) if spec.is_sequence else str(value)
            words.append(f"{_FLAGS[spec.name][0][0]}={text}")
    return words
