"""From a map as it came to a prepared one: clip, continue upward, index."""

import math
import time
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from qmag_nav.errors import InputError
from qmag_nav.fieldmap.field_map import FieldMap
from qmag_nav.fieldmap.map_settings import MapSettings
from qmag_nav.fieldmap.opening import open_map
from qmag_nav.fieldmap.prepared import write_prepared
from qmag_nav.fieldmap.regions import Polygon, box_in_degrees, check_box, polygons_box
from qmag_nav.geo.frames import metres_per_degree
from qmag_nav.geo.igrf import span_s, year_start_s
from qmag_nav.localization.snapshot.map_index import MapIndex

# Continuation draws on the field this far around a place.
_MARGIN_RISES = 30
_MARGIN_CELLS = 16


def read_part(
    path: str | Path,
    settings: MapSettings,
    *,
    polygons: Sequence[Polygon] | None = None,
    altitude_m: float | None = None,
) -> FieldMap:
    """The map within `settings.box` and the polygons, at `altitude_m`.

    It is continued with a margin and clipped afterwards, so the cut leaves no edge effect.
    """
    box = settings.box or (polygons_box(polygons) if polygons else ())
    field_map = open_map(path, replace(settings, box=box))
    if polygons and field_map.grid.is_local:
        raise InputError("GeoJSON is in degrees, and this map is local; clip it with --box.")
    if altitude_m is not None and (rise_m := _rise_m(field_map, altitude_m)):
        if box and field_map.grid.is_local:
            field_map = open_map(path, replace(settings, box=()))
            box = tuple(box_in_degrees(field_map.grid, box))
        elif box:
            margin_m = _MARGIN_RISES * rise_m + _MARGIN_CELLS * field_map.grid.cell_size_m
            field_map = open_map(path, replace(settings, box=_widened(box, margin_m)))
        field_map = field_map.at_altitude(altitude_m)
        field_map = field_map.clip(box) if box else field_map
    return field_map.clip_polygon(polygons) if polygons else field_map


def prepare(field_map: FieldMap, path: str | Path, time_s: float | None = None) -> MapIndex:
    """Index a map and store both. The index serves any date, and those near `time_s` fastest."""
    if time_s is None:  # an unset clock is no reason to refuse
        time_s = min(max(time.time(), year_start_s(2025)), span_s()[1])
    index = MapIndex.build(field_map, time_s)
    write_prepared(field_map, index.arrays(), path)
    return index


def _rise_m(field_map: FieldMap, altitude_m: float) -> float:
    if field_map.altitude_m is None:
        raise InputError(
            "The map states no altitude, so it cannot be continued; give the altitude at which "
            "it holds with --map-altitude-m."
        )
    if not field_map.altitude_m <= altitude_m < math.inf:
        raise InputError(
            f"The map holds at {field_map.altitude_m:g} m and can only be continued upward, not "
            f"to {altitude_m:g} m; give --altitude-m at least that, or leave it out."
        )
    return altitude_m - field_map.altitude_m


def _widened(box: Sequence[float], margin_m: float) -> tuple[float, ...]:
    south, west, north, east = check_box(box)
    east_m, north_m = map(float, metres_per_degree(min(max(abs(south), abs(north)), 89.0)))
    up, across = margin_m / north_m, min(margin_m / east_m, (360 - (east - west)) / 2)
    return max(south - up, -90), west - across, min(north + up, 90), east + across
