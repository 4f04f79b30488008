"""A route, or polygons to avoid, from a file in any format that its content shows."""

import io
import zipfile
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from qmag_nav.arrays import Array
from qmag_nav.errors import InputError, warn
from qmag_nav.fieldmap.geojson import Shape, places_of, polygons_of, read_shapes
from qmag_nav.fieldmap.local import FARTHEST_M
from qmag_nav.fieldmap.regions import Polygon
from qmag_nav.geo.frames import offset_m
from qmag_nav.planning.files._markup import read_markup
from qmag_nav.planning.files._missions import is_mission, read_mission
from qmag_nav.planning.files._table import read_table_shapes
from qmag_nav.planning.waypoints import Waypoints
from qmag_nav.text import DAMAGE, open_text

_MOST_CHARACTERS = 50_000_000
_JOIN_SHARE = 0.01  # of the length of them all, within which two lines' ends meet
_MOST_NAMES = 8


def read_route(
    path: str | Path,
    *,
    is_local: bool = False,
    name: str = "",
    crs: str = "",
    columns: Mapping[str, str] | None = None,
) -> Waypoints:
    """From GeoJSON, GPX, KML, KMZ, a Garmin flight plan, an autopilot's mission or a table.

    On a local map, x and y are metres. `name` chooses among lines, by name or by number from 1.
    `crs` is that of x and y where the file states none, and `columns` names a table's headings.
    """
    text = _text_of(path := Path(path))
    crs, is_geodetic = "local" if is_local else crs, False
    if text.startswith("<"):
        shapes, is_geodetic = read_markup(text, path, wants_all=bool(name)), True
    elif is_mission(text, path):
        shapes, is_geodetic = [Shape("line", "", [read_mission(text, path)])], True
    elif text.startswith(("{", "[")) or path.suffix.lower() in (".geojson", ".json"):
        shapes, stated = read_shapes(path)
        crs = crs if is_local else stated or crs
    else:
        shapes, is_geodetic = read_table_shapes(text, path, columns or {}, is_planar=bool(crs))
    if is_local:
        _check_local(shapes, path, is_geodetic)
    lines = _chosen(shapes, name, path)
    pieces = [part for line in lines for part in line.parts]
    if not (crs or is_geodetic) and any(np.any(np.abs(one[:, :2]) > 360) for one in pieces):
        raise InputError(
            f"{path} has x and y that are not degrees; save it in EPSG:4326, or name its CRS with "
            "--route-crs, such as EPSG:32633."
        )
    crs = "" if is_geodetic else crs
    places = _joined([np.c_[np.transpose(places_of(one, crs, path)), one[:, 2]] for one in pieces])
    if places is None:
        remedy = "join them into one"
        if len(lines) > 1:
            remedy = f"choose with --route-name from {_listed(lines)}"
        raise InputError(f"{path} holds {len(pieces)} lines that do not meet; {remedy}.")
    try:
        return Waypoints(*places.T)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def read_polygons(path: str | Path, *, is_local: bool = False) -> list[Polygon]:
    """From GeoJSON, KML or KMZ. On a local map, from GeoJSON in metres."""
    text = _text_of(path := Path(path))
    is_markup = text.startswith("<")
    shapes, crs = (read_markup(text, path, wants_all=True), "") if is_markup else read_shapes(path)
    if is_local:
        _check_local(shapes, path, is_markup)
    polygons = polygons_of(shapes, "local" if is_local else crs, path)
    if others := len(shapes) - len(polygons):
        warn(
            f"{path} has {others:,} line(s) or point(s), which the route will not avoid; draw "
            "each place to keep out of as a polygon."
        )
    return polygons


def _text_of(path: Path) -> str:
    try:
        with _kml_in(path) if zipfile.is_zipfile(path) else open_text(path) as file:
            text = file.read(_MOST_CHARACTERS + 1)
    except (RuntimeError, zipfile.BadZipFile, *DAMAGE) as error:
        raise InputError(f"{path} cannot be read: {error}.") from None
    if len(text) > _MOST_CHARACTERS:
        raise InputError(f"{path} is over {_MOST_CHARACTERS // 10**6} MB; save the route alone.")
    if "\0" in text[:1000]:
        raise InputError(f"{path} is not text; save it as GeoJSON, GPX, KML or CSV.")
    return text.lstrip()


def _kml_in(path: Path) -> io.TextIOWrapper:
    with zipfile.ZipFile(path) as archive:
        names = [name for name in archive.namelist() if name.lower().endswith(".kml")]
        if not names:
            raise InputError(
                f"{path} is a workbook or an archive with no KML; save it as CSV or GeoJSON."
            )
        return io.TextIOWrapper(archive.open(names[0]), encoding="utf-8-sig", errors="replace")


def _check_local(shapes: list[Shape], path: Path, is_geodetic: bool) -> None:
    parts = (part for shape in shapes for part in shape.parts)
    if is_geodetic or not all(np.all(np.abs(part[:, :2]) <= FARTHEST_M) for part in parts):
        raise InputError(
            f"{path} has places on the Earth, and the map is a local one; give x and y in metres, "
            "as GeoJSON or under the headings x_m and y_m."
        )


def _chosen(shapes: list[Shape], name: str, path: Path) -> list[Shape]:
    """The lines, or with none, the loose points in their order."""
    lines = [shape for shape in shapes if shape.kind == "line" and shape.parts]
    points = [part for shape in shapes if shape.kind == "points" for part in shape.parts]
    if not lines and points:
        lines = [Shape("line", "", [np.vstack(points)])]
    if not lines:
        raise InputError(f"{path} holds no line and no points; draw the route as a line or a path.")
    if not name:
        return lines
    chosen = [line for line in lines if line.name.casefold() == name.strip().casefold()]
    chosen = chosen or [line for number, line in enumerate(lines, 1) if str(number) == name]
    if not chosen:
        raise InputError(f"{path} has no line {name!r}; choose from {_listed(lines)}.")
    return chosen


def _listed(lines: list[Shape]) -> str:
    shown = enumerate(lines[:_MOST_NAMES], 1)
    names = [
        f"{number} ({line.name[:40]!r})" if line.name else str(number) for number, line in shown
    ]
    return ", ".join(names) + f" and so on to {len(lines)}" * (len(lines) > _MOST_NAMES)


def _joined(pieces: list[Array]) -> Array | None:
    """The pieces as one line, if each starts where the one before ends."""

    def apart_m(first: Array, second: Array) -> Array:
        return np.hypot(*offset_m(*first.T[:2], *second.T[:2]))

    slack_m = _JOIN_SHARE * sum(apart_m(one[:-1], one[1:]).sum() for one in pieces)
    pairs = zip(pieces, pieces[1:], strict=False)
    if any(apart_m(before[-1], after[0]) > slack_m for before, after in pairs):
        return None
    return np.vstack(pieces)
