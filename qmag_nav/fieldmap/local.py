"""Local maps: x and y in metres, with no place on the Earth and no date.

Such a map holds the total field as it was surveyed, and its file says so: its CRS is an
engineering one, and its values are total field. In memory, everything still speaks latitude and
longitude, so the plane is laid tangent to the Earth at 0°, 0°, with x east and y north. `FRAME`
converts. A constant, `LEVEL_NT`, stands in for the core field. Users must see neither.
"""

from pyproj import CRS

from qmag_nav.errors import InputError
from qmag_nav.geo.frames import MapFrame

FRAME = MapFrame(0.0, 0.0)
LEVEL_NT = 50_000.0
FARTHEST_M = 100_000.0  # from the origin; the plane and the ellipsoid differ by 0.01% there

_NAME = "qmag_nav local frame"
STORED_WKT = f'LOCAL_CS["{_NAME}",UNIT["metre",1],AXIS["Easting",EAST],AXIS["Northing",NORTH]]'
PLANE = CRS.from_json_dict(
    CRS(proj="ortho", lat_0=0, lon_0=0, datum="WGS84", units="m").to_json_dict() | {"name": _NAME}
)


def is_local(crs: CRS) -> bool:
    """True of a local map's CRS, in memory or as stored."""
    return crs.name == _NAME


def place_of(x_m: float, y_m: float, what: str) -> tuple[float, float]:
    """The latitude and longitude that stand for a point. `what` names it in a refusal."""
    if not max(abs(x_m), abs(y_m)) <= FARTHEST_M:
        raise InputError(
            f"{what} is {x_m:g},{y_m:g}; on a local map, give X,Y in metres, within "
            f"{FARTHEST_M / 1000:g} km of its origin."
        )
    latitude, longitude = FRAME.to_geodetic(x_m, y_m)
    return float(latitude), float(longitude)


def point_text(latitude: float, longitude: float) -> str:
    """Such as "x 3.20, y -14.05 m"."""
    return "x {:.2f}, y {:.2f} m".format(*FRAME.to_map(latitude, longitude))


def place_text(latitude: float, longitude: float, *, is_local: bool) -> str:
    return point_text(latitude, longitude) if is_local else f"{latitude:.6f},{longitude:.6f}"
