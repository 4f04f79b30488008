"""A route as GeoJSON, GPX, CSV or an autopilot's mission, by the file's suffix."""

import json
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from qmag_nav.arrays import Array
from qmag_nav.errors import InputError
from qmag_nav.fieldmap import local
from qmag_nav.planning.files._missions import as_plan, as_waypoints
from qmag_nav.planning.waypoints import Waypoints
from qmag_nav.storage import text_output

MISSION_SUFFIXES = (".plan", ".waypoints")
ROUTE_SUFFIXES = (".geojson", ".json", ".gpx", ".csv", *MISSION_SUFFIXES)
_DEGREE_DIGITS, _METRE_DIGITS = 10, 5


def check_route_path(path: Path, *, is_local: bool = False, has_altitude: bool = True) -> None:
    if (suffix := path.suffix.lower()) not in ROUTE_SUFFIXES:
        raise InputError(
            f"{path} is not the name of a route; end it in .geojson, .gpx or .csv, in .plan or "
            ".waypoints for an autopilot, or give it to --plot for a picture."
        )
    if is_local and suffix in (".gpx", *MISSION_SUFFIXES):
        kind = "GPX" if suffix == ".gpx" else "A mission"
        raise InputError(f"{kind} cannot hold a local map's metres; end --out in .geojson or .csv.")
    if suffix in MISSION_SUFFIXES and not has_altitude:
        raise InputError(
            f"{path} is a mission, and needs the height to fly at; give --altitude-m, in metres "
            "above mean sea level and not above the ground or home."
        )


def write_route(
    path: str | Path,
    route: Waypoints,
    properties: Mapping[str, Any] | None = None,
    *,
    is_local: bool = False,
) -> None:
    """GeoJSON keeps `properties`. Altitudes are written if every waypoint has one.

    A mission needs them, and is flown at them as heights above mean sea level.
    """
    has_altitude = bool(np.isfinite(route.altitude_m).all())
    check_route_path(path := Path(path), is_local=is_local, has_altitude=has_altitude)
    xy = np.round([route.longitude, route.latitude], _DEGREE_DIGITS)
    if is_local:
        xy = np.round(local.FRAME.to_map(route.latitude, route.longitude), _METRE_DIGITS)
    rows = np.vstack([xy, *[route.altitude_m] * has_altitude]).T + 0.0
    writers: dict[str, Callable[[Array], str]] = {
        ".gpx": _gpx,
        ".csv": partial(_csv, is_local=is_local),
        ".plan": as_plan,
        ".waypoints": as_waypoints,
    }
    if write := writers.get(path.suffix.lower()):
        text = write(rows)
    else:
        text = _geojson([rows.tolist()] if is_local else _cut(rows, route), properties or {})
    with text_output(path) as file:
        file.write(text)


def _plain(value: float) -> str:
    """GPX allows no exponent."""
    return np.format_float_positional(value, trim="-")


def _gpx(rows: Array) -> str:
    points = "".join(
        f'    <rtept lat="{_plain(y)}" lon="{_plain(-180.0 if x == 180 else x)}">'
        + "".join(f"<ele>{_plain(one)}</ele>" for one in z)
        + f"<name>WP{number:03}</name></rtept>\n"
        for number, (x, y, *z) in enumerate(rows.tolist(), 1)
    )
    return (
        '<?xml version="1.0" encoding="UTF-8"?>\n'
        '<gpx version="1.1" creator="qmag-nav" xmlns="http://www.topografix.com/GPX/1/1">\n'
        f"  <rte>\n    <name>qmag-nav plan</name>\n{points}  </rte>\n</gpx>\n"
    )


def _csv(rows: Array, is_local: bool) -> str:
    headings = ["x_m", "y_m"] if is_local else ["latitude", "longitude"]
    lines = [[*headings, "altitude_m"][: rows.shape[1]]]
    for x, y, *z in rows.tolist():
        lines.append([_plain(one) for one in ((x, y, *z) if is_local else (y, x, *z))])
    return "".join(",".join(line) + "\n" for line in lines)


def _geojson(parts: list[list[list[float]]], properties: Mapping[str, Any]) -> str:
    geometry: dict[str, Any] = {"type": "MultiLineString", "coordinates": parts}
    if len(parts) == 1:
        geometry = {"type": "LineString", "coordinates": parts[0]}
    feature = {"type": "Feature", "properties": dict(properties), "geometry": geometry}
    return json.dumps({"type": "FeatureCollection", "features": [feature]}, allow_nan=False) + "\n"


def _cut(rows: Array, route: Waypoints) -> list[list[list[float]]]:
    """RFC 7946 cuts a line at the antimeridian."""
    parts = [[rows[0].tolist()]]
    for leg, (x, y, *z) in enumerate(rows[1:].tolist()):
        if abs(x - (before := parts[-1][-1][0])) > 180:
            along_m = np.linspace(route.along_m[leg], route.along_m[leg + 1], 1000)
            latitude, longitude = route.at(along_m)
            order = np.argsort(longitude % 360)
            crossing = np.interp(180, longitude[order] % 360, latitude[order]).round(_DEGREE_DIGITS)
            parts[-1].append([180.0 if before > 0 else -180.0, float(crossing), *z])
            parts.append([[-parts[-1][-1][0], float(crossing), *z]])
        parts[-1].append([x, y, *z])
    return parts
