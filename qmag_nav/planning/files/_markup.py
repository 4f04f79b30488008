"""Shapes from XML: GPX, KML and Garmin's flight plans."""

import re
from collections.abc import Iterator
from pathlib import Path
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

import numpy as np

from qmag_nav.arrays import Array
from qmag_nav.errors import InputError, warn
from qmag_nav.fieldmap.geojson import Shape, rows_of


def read_markup(text: str, path: Path, *, wants_all: bool = False) -> list[Shape]:
    """Unless it `wants_all`, a GPX file's routes come before its recorded tracks."""
    root = _parsed(text, path)
    if root.tag not in ("gpx", "flight-plan", "kml", "Document", "Folder", "Placemark"):
        raise InputError(f"{path} is XML, but not GPX or KML; save it as one of those.")
    try:
        if root.tag == "gpx":
            shapes = _from_gpx(root, path, wants_all)
        elif root.tag == "flight-plan":
            shapes = list(_from_flight_plan(root))
        else:
            shapes = list(_from_kml(root, path))
    except (KeyError, IndexError, ValueError) as error:
        raise InputError(
            f"{path} has a point that is not in decimal degrees ({str(error)[:80]}); correct it."
        ) from None
    shapes = [shape._replace(parts=[p for p in shape.parts if len(p)]) for shape in shapes]
    return [shape for shape in shapes if shape.parts]


def _parsed(text: str, path: Path) -> Element:
    """With no namespaces, which differ by version and are often left undeclared."""

    def refuse(*_: object) -> None:
        raise InputError(f"{path} declares XML entities, which no route needs; save it again.")

    builder, parser = TreeBuilder(), expat.ParserCreate("utf-8")
    parser.StartElementHandler = lambda tag, fields: builder.start(tag.split(":")[-1], fields)
    parser.EndElementHandler = lambda tag: builder.end(tag.split(":")[-1])
    parser.CharacterDataHandler, parser.EntityDeclHandler = builder.data, refuse
    try:
        parser.Parse(text.strip(" \t\r\n\0").encode(), True)
    except expat.ExpatError as error:
        raise InputError(f"{path} is not valid XML ({error}); was it saved whole?") from None
    return builder.close()


def _name(element: Element, tag: str = "name") -> str:
    return " ".join(element.findtext(tag, "").split())


def _from_gpx(root: Element, path: Path, wants_all: bool) -> list[Shape]:
    def rows(parent: Element, *tags: str) -> Array:
        points = (one for one in parent.iter() if one.tag in tags)
        return rows_of((p.attrib["lon"], p.attrib["lat"], _name(p, "ele") or None) for p in points)

    # Garmin keeps the way between two route points in their extensions, as rpt.
    routes = [Shape("line", _name(one), [rows(one, "rtept", "rpt")]) for one in root.iter("rte")]
    tracks = [Shape("line", _name(one), [rows(one, "trkpt")]) for one in root.iter("trk")]
    routes, tracks = ([one for one in some if len(one.parts[0])] for some in (routes, tracks))
    if routes and tracks and not wants_all:
        message = f"{path} has a route and a track; the route is used. --route-name chooses."
        warn(message)
        tracks = []
    return [*routes, *tracks, Shape("points", "", [rows(root, "wpt")])]


def _from_kml(root: Element, path: Path) -> Iterator[Shape]:
    unused: set[str] = set()

    def rows(parent: Element) -> Array:
        text = re.sub(r"\s*,\s*", ",", parent.findtext(".//coordinates", ""))
        return rows_of(position.split(",") for position in text.split())

    def heeded(points: Array, parent: Element) -> Array:
        """Only absolute heights are above the sea. We do not know the ground's."""
        if (mode := _name(parent, ".//altitudeMode") or "clampToGround") != "absolute":
            unused.update([mode] * bool(np.nan_to_num(points[:, 2]).any()))
            points[:, 2] = np.nan
        return points

    for mark in root.iter("Placemark"):
        name = _name(mark)
        yield Shape("line", name, [heeded(rows(one), one) for one in mark.iter("LineString")])
        track = rows_of((one.text or "").split() for one in mark.iter("coord") if one.text)
        yield Shape("line", name, [heeded(track, mark)])
        yield Shape("points", name, [heeded(rows(one), one) for one in mark.iter("Point")])
        for polygon in mark.iter("Polygon"):
            sides = ("outerBoundaryIs", "innerBoundaryIs")
            rings = [ring for side in sides for ring in polygon.iterfind(f"{side}/LinearRing")]
            yield Shape("polygon", name, [rows(ring) for ring in rings])
    if unused:
        message = f"{path} has heights that are {min(unused)}, not absolute, so they are not used"
        warn(f"{message}; give the altitude with --altitude-m.")


def _from_flight_plan(root: Element) -> Iterator[Shape]:
    def key(element: Element, prefix: str = "") -> tuple[str, ...]:
        return tuple(_name(element, prefix + tag) for tag in ("identifier", "type", "country-code"))

    places = {key(one): (_name(one, "lon"), _name(one, "lat")) for one in root.iter("waypoint")}
    for route in root.iter("route"):
        points = rows_of(places[key(one, "waypoint-")] for one in route.iter("route-point"))
        yield Shape("line", _name(route, "route-name"), [points])
