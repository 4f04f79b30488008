"""Shapes from GeoJSON, as geojson.io, QGIS and GeoPandas save it."""

import json
from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from pyproj import Transformer

from qmag_nav.arrays import Array
from qmag_nav.errors import InputError
from qmag_nav.fieldmap.projection import WGS84, as_crs
from qmag_nav.fieldmap.regions import Polygon
from qmag_nav.geo.frames import call_proj
from qmag_nav.text import open_text

# An edge that spans more longitude than this was meant to cross the antimeridian.
_LONGEST_EDGE_DEGREES = 270
# The kind of shape, and how many lists less deep than a MultiPolygon's its coordinates lie.
_KINDS = {
    "Point": ("points", 3),
    "MultiPoint": ("points", 2),
    "LineString": ("line", 2),
    "MultiLineString": ("line", 1),
    "Polygon": ("polygon", 1),
    "MultiPolygon": ("polygon", 0),
}


class Shape(NamedTuple):
    """`parts` are a line's pieces, a polygon's rings, or one run of points: rows of x, y and z."""

    kind: str  # line, polygon or points
    name: str
    parts: list[Array]


def read_geojson(path: str | Path) -> list[Polygon]:
    """Every polygon in the file, for `FieldMap.clip_polygon`. Points and lines are passed over."""
    return polygons_of(*read_shapes(path), path)


def read_shapes(path: str | Path) -> tuple[list[Shape], str]:
    """All that the file draws, and the CRS that it states, if any."""
    with open_text(path) as file:
        try:
            document = json.load(file)
        except (ValueError, RecursionError) as error:
            raise InputError(f"{path} is not GeoJSON ({error}); save it as that.") from None
    try:
        # The standard dropped "crs", but QGIS still writes it for a projected layer.
        crs = (document.get("crs") or {}).get("properties", {}).get("name")
        return [shape for shape in _shapes(document, "") if shape.parts], crs or ""
    except (AttributeError, KeyError, IndexError, TypeError, ValueError):
        raise InputError(
            f"{path} is not valid GeoJSON; a line is a list of [longitude, latitude], and a "
            "polygon is a list of rings of them."
        ) from None


def polygons_of(shapes: list[Shape], crs: str, path: str | Path) -> list[Polygon]:
    polygons: list[Polygon] = [
        [_ring(ring, crs, path) for ring in shape.parts]
        for shape in shapes
        if shape.kind == "polygon"
    ]
    if not polygons:
        raise InputError(f"{path} holds no Polygon or MultiPolygon; draw the region as one.")
    return polygons


def places_of(points: Array, crs: str, path: str | Path) -> tuple[Array, Array]:
    """The latitudes and longitudes of a shape's rows. With no `crs`, x and y are degrees."""
    longitude, latitude = points.T[:2]
    if crs:
        longitude, latitude = call_proj(_to_wgs84(crs).transform, longitude, latitude)
    if not (np.all(np.abs(latitude) <= 90) and np.all(np.abs(longitude) <= 360)):
        raise InputError(
            f"{path} has positions that are not [longitude, latitude] in degrees; "
            "save it in EPSG:4326, longitude first."
        )
    return latitude, longitude


def rows_of(positions: Iterable[Sequence[Any]]) -> Array:
    """Rows of x, y and z. A z that is left out is NaN."""
    rows = [(one[0], one[1], one[2] if len(one) > 2 else None) for one in positions]
    return np.array(rows, dtype=float).reshape(-1, 3)


@lru_cache(maxsize=4)
def _to_wgs84(crs: str) -> Transformer:
    return Transformer.from_crs(as_crs(crs), WGS84, always_xy=True)


def _shapes(node: Any, name: str) -> Iterator[Shape]:
    if node is None:
        return
    properties = {key.lower(): value for key, value in (node.get("properties") or {}).items()}
    name, kind = str(properties.get("name") or name), node["type"]
    if kind in _KINDS:
        shape, depth = _KINDS[kind]
        nested = node["coordinates"]
        for _ in range(depth if nested else 0):
            nested = [nested]
        yield from (Shape(shape, name, [rows_of(p) for p in parts if p]) for parts in nested)
    for child in (node.get("geometry"), *node.get("features", ()), *node.get("geometries", ())):
        yield from _shapes(child, name)


def _ring(rows: Array, crs: str, path: str | Path) -> Array:
    points = np.vstack([rows, rows[0]])[:, :2]
    latitude, longitude = places_of(points, crs, path)
    if len(np.unique(points, axis=0)) < 3:
        raise InputError(f"{path} has a ring with fewer than three corners; draw it again.")
    step = np.diff(longitude)
    jumps = np.sign(step) * ((np.abs(step) > _LONGEST_EDGE_DEGREES) & (np.abs(step) != 360))
    ring = np.column_stack([latitude, longitude - 360 * np.r_[0, np.cumsum(jumps)]])
    if jumps.sum():  # it goes round a pole
        pole = np.copysign(90, latitude.mean())
        ring = np.vstack([ring, [pole, ring[-1, 1]], [pole, ring[0, 1]], ring[0]])
    return ring
