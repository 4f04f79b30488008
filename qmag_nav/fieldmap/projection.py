"""Coordinate reference systems, and one continuous way from each to WGS84."""

from functools import lru_cache
from typing import Any

import numpy as np
from pyproj import CRS, Transformer
from pyproj.exceptions import CRSError, ProjError

from qmag_nav.errors import InputError, warn
from qmag_nav.fieldmap import local

WGS84 = CRS.from_epsg(4326)


def as_crs(crs: Any) -> CRS:
    """The horizontal part of anything that pyproj or rasterio calls a CRS, or "local"."""
    if isinstance(crs, str) and crs.strip().lower() == "local":
        return local.PLANE
    try:
        parsed = crs if isinstance(crs, CRS) else CRS.from_user_input(crs)
    except CRSError:
        raise InputError(
            f"{str(crs)[:80]!r} is not a coordinate reference system; give a code such as "
            "EPSG:4326 or EPSG:32633, a PROJ string or WKT."
        ) from None
    if local.is_local(parsed):
        return local.PLANE
    return parsed.sub_crs_list[0] if parsed.is_compound else parsed


def is_cylindrical(crs: CRS) -> bool:
    """Whether x is proportional to longitude, so that a grid can run on across the antimeridian."""
    method = crs.coordinate_operation.method_name if crs.coordinate_operation else ""
    return method.startswith(("Mercator", "Popular Visualisation")) or "Cylindrical" in method


def with_known_datum(crs: CRS, name: str) -> CRS:
    """The registered CRS of the same name, where PROJ would not know the datum's shift.

    An old datum such as NAD27 lies 50 to 200 m from WGS84.
    """
    shape = crs.ellipsoid
    is_modern = shape is None or abs(shape.semi_major_metre - 6378137) < 1.5
    if is_modern or not (shape and shape.inverse_flattening):  # or a sphere, which has no datum
        return crs
    if "ballpark" not in _any_operation(crs.to_wkt()).description.lower():
        return crs
    for match in crs.list_authority("EPSG", min_confidence=50):
        known = CRS.from_epsg(match.code)
        if known.name == crs.name:
            return known
    warn(
        f"The datum of {name} has no known shift to WGS84, so places may be off by 200 m; give "
        "its EPSG code with --map-crs (map.crs)."
    )
    return crs


@lru_cache(maxsize=16)
def _any_operation(wkt: str) -> Transformer:
    try:
        return Transformer.from_crs(wkt, WGS84, always_xy=True)
    except ProjError:
        raise InputError(
            f"The map's CRS ({CRS(wkt).name}) is not tied to the Earth; give one that is with "
            "--map-crs (map.crs)."
        ) from None


def to_wgs84(crs: CRS, x: float, y: float) -> Transformer | None:
    """A transformer from (x, y) to (longitude, latitude) for a map about that point.

    PROJ picks a datum shift for each point, and none at all beyond a coast, which would tear a
    map by 100 m. This keeps one shift throughout. None means that nothing needs transforming.
    """
    if crs.equals(WGS84, ignore_axis_order=True):
        return None
    general = _any_operation(crs.to_wkt())
    if "proj=" in general.definition:
        return general
    points = [(x, y)]
    if (area := crs.area_of_use) is not None:
        east = area.east + 360 * (area.east < area.west)
        middle = ((area.west + east) / 2, (area.south + area.north) / 2)
        points.append(general.transform(*middle, direction="INVERSE"))
    for point in points:
        expected = general.transform(*point)
        try:
            operation = general.get_last_used_operation()
            pinned = Transformer.from_pipeline(operation.definition)
        except (ProjError, NotImplementedError):
            break
        if operation.accuracy >= 0 and np.allclose(pinned.transform(*point), expected, 0, 1e-9):
            return pinned
    return general
