"""`qmag-nav map sample`."""

import json
import math
from typing import Annotated

import typer

from qmag_nav.cli.options import ConfigOption, JsonOption, parse_numbers, parse_place
from qmag_nav.cli.options.field_map import AltitudeOption, MapArgument, with_map_options
from qmag_nav.errors import InputError
from qmag_nav.fieldmap import local
from qmag_nav.fieldmap.field_map import FieldMap
from qmag_nav.fieldmap.interpolation import bilinear
from qmag_nav.fieldmap.opening import MapSettings, open_map_near
from qmag_nav.fieldmap.regions import extent_text
from qmag_nav.geo.core_field import core_field_nt
from qmag_nav.geo.dates import parse_date


@with_map_options
def command(
    map_path: MapArgument,
    at: Annotated[
        str, typer.Option(metavar="LAT,LON", help="WGS84 degrees; X,Y in metres on a local map.")
    ],
    date: Annotated[
        str | None, typer.Option(help="For the core field, such as 2025-06-01; not on a local map.")
    ] = None,
    altitude_m: AltitudeOption = None,
    as_json: JsonOption = False,
    config: ConfigOption = None,
    *,
    map_settings: MapSettings,
) -> None:
    """Show the anomaly, the total field and any vector at a place."""
    given, time_s = parse_numbers(at, "--at", "LAT,LON"), None if date is None else parse_date(date)
    field_map = open_map_near(map_path, map_settings, *given)
    is_local = field_map.grid.is_local
    place = local.place_of(given[0], given[1], "--at") if is_local else parse_place(at, "--at")
    _require_value(field_map, place, "{:.8g},{:.8g}".format(*given))
    if altitude_m is None:
        altitude_m = field_map.altitude_m or 0.0
    layer = field_map.at_altitude(altitude_m)
    anomaly_nt = float(layer.anomaly_at(*place))
    if is_local:
        result = {"total_nt": local.LEVEL_NT + anomaly_nt}
    elif time_s is None:
        raise InputError("The core field needs a date; give --date, such as 2025-06-01.")
    else:
        core_nt = float(core_field_nt(*place, altitude_m, time_s))
        result = {"anomaly_nt": anomaly_nt, "core_nt": core_nt, "total_nt": core_nt + anomaly_nt}
    result["altitude_m"] = altitude_m
    if below_nt := field_map.error_below_nt(altitude_m):
        result["error_below_nt"] = below_nt
    if layer.stated_error_nt is not None:
        sigma_nt = float(bilinear(layer.stated_error_nt, *layer.grid.to_pixel(*place)))
        key = "continuation_error_nt" if layer.uncertainty_nt is None else "uncertainty_nt"
        if math.isfinite(sigma_nt):
            result[key] = sigma_nt
    result |= _vector_values(layer, place)
    width = max(15, *(len(key) + 1 for key in result))
    as_text = "\n".join(f"{key:<{width}}{value:10.2f}" for key, value in result.items())
    print(json.dumps(result) if as_json else as_text)


def _vector_values(field_map: FieldMap, place: tuple[float, float]) -> dict[str, float]:
    axes = "xyz" if field_map.grid.is_local else ("east", "north", "up")
    pixel = field_map.grid.to_pixel(*place)
    layers = {"nt": field_map.vector_nt, "uncertainty_nt": field_map.vector_uncertainty_nt}
    values = {
        f"{axis}_{ending}": float(bilinear(layer, *pixel))
        for ending, triple in layers.items()
        if triple is not None
        for axis, layer in zip(axes, triple, strict=True)
    }
    return {name: value for name, value in values.items() if math.isfinite(value)}


def _require_value(field_map: FieldMap, place: tuple[float, float], given: str) -> None:
    if math.isfinite(field_map.anomaly_at(*place)):
        return
    grid = field_map.grid
    if grid.contains(*grid.to_pixel(*place)):
        raise InputError(
            f"{given} is in a gap of {field_map.name}, where it has no value; `qmag-nav map plot` "
            "shows the gaps."
        )
    sides = "least x and y, greatest x and y" if grid.is_local else "south, west, north, east"
    raise InputError(
        f"{given} is outside {field_map.name}, which covers {extent_text(grid)} ({sides}), so it "
        f"has no value; give a place on the map, {'x' if grid.is_local else 'latitude'} first."
    )
