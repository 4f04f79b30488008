"""The WGS84 ellipsoid, metric steps on it, and the east-north-up plane that ROS calls `map`."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from pyproj import Geod, Transformer

from qmag_nav.arrays import Array
from qmag_nav.errors import InputError

_GEOD = Geod(ellps="WGS84")
_FROM_ECEF = Transformer.from_pipeline("+proj=cart +ellps=WGS84 +inv")
EQUATOR_RADIUS_M = _GEOD.a
_POLE_RADIUS_M = _GEOD.b
_ECCENTRICITY2 = _GEOD.es


def wrap_longitude(longitude: ArrayLike, centre: float = 0.0, turn: float = 360.0) -> Array:
    """The same meridian within half a turn of `centre`; unchanged if it already is."""
    longitude = np.asarray(longitude, dtype=float)
    with np.errstate(invalid="ignore"):
        return longitude - turn * np.rint((longitude - centre) / turn)


def call_proj(function: Callable[..., Any], *arguments: ArrayLike) -> tuple[Array, ...]:
    """Call a pyproj function on arguments that broadcast. Its failures (infinity) become NaN."""
    arrays = np.broadcast_arrays(*(np.asarray(argument, dtype=float) for argument in arguments))
    # pyproj turns an array of one element into a scalar, which NumPy warns of.
    results = function(*(array.item() if array.size == 1 else array.ravel() for array in arrays))
    return tuple(
        np.where(np.isfinite(result), result, np.nan).reshape(arrays[0].shape)[()]
        for result in results
    )


def metres_per_degree(latitude: ArrayLike) -> tuple[Array, Array]:
    """The lengths of a degree of longitude and of a degree of latitude."""
    cosine = np.cos(np.radians(latitude))
    squeeze = 1 - _ECCENTRICITY2 * (1 - cosine * cosine)
    normal = np.radians(EQUATOR_RADIUS_M) / np.sqrt(squeeze)
    return normal * cosine, normal * (1 - _ECCENTRICITY2) / squeeze


def to_ecef(latitude: ArrayLike, longitude: ArrayLike, altitude_m: ArrayLike = 0.0) -> Array:
    """Earth-centred, Earth-fixed coordinates in metres, (..., 3)."""
    phi, lam = np.radians(latitude), np.radians(longitude)
    normal = EQUATOR_RADIUS_M / np.sqrt(1 - _ECCENTRICITY2 * np.sin(phi) ** 2)
    from_axis = (normal + altitude_m) * np.cos(phi)
    z = (normal * (1 - _ECCENTRICITY2) + altitude_m) * np.sin(phi)
    return np.stack(np.broadcast_arrays(from_axis * np.cos(lam), from_axis * np.sin(lam), z), -1)


def enu_axes(latitude: ArrayLike, longitude: ArrayLike) -> Array:
    """Rows east, north and up as Earth-fixed unit vectors, (..., 3, 3)."""
    phi, lam = np.broadcast_arrays(np.radians(latitude), np.radians(longitude))
    sin_phi, cos_phi, sin_lam, cos_lam = np.sin(phi), np.cos(phi), np.sin(lam), np.cos(lam)
    east = [-sin_lam, cos_lam, np.zeros_like(lam)]
    north = [-sin_phi * cos_lam, -sin_phi * sin_lam, cos_phi]
    up = [cos_phi * cos_lam, cos_phi * sin_lam, sin_phi]
    return np.stack(east + north + up, -1).reshape(*phi.shape, 3, 3)


def displace(
    latitude: ArrayLike, longitude: ArrayLike, east_m: ArrayLike, north_m: ArrayLike
) -> tuple[Array, Array]:
    """The (latitude, longitude) reached along the geodesic that sets out as (east, north)."""
    azimuth = np.degrees(np.arctan2(east_m, north_m))
    to_longitude, to_latitude, _ = call_proj(
        _GEOD.fwd, longitude, latitude, azimuth, np.hypot(east_m, north_m)
    )
    return to_latitude, to_longitude


def offset_m(
    from_latitude: ArrayLike, from_longitude: ArrayLike, latitude: ArrayLike, longitude: ArrayLike
) -> tuple[Array, Array]:
    """The inverse of `displace`: (east, north), whose length is the true distance."""
    azimuth, _, distance = call_proj(_GEOD.inv, from_longitude, from_latitude, longitude, latitude)
    return distance * np.sin(np.radians(azimuth)), distance * np.cos(np.radians(azimuth))


class MapFrame:
    """The east-north-up plane tangent at a datum. Places are taken at the datum's altitude."""

    def __init__(self, latitude: float, longitude: float, altitude_m: float = 0.0) -> None:
        if not (abs(latitude) <= 90 and abs(longitude) <= 360 and np.isfinite(altitude_m)):
            raise InputError(
                f"The datum {latitude}, {longitude}, {altitude_m} is not a place; "
                "give latitude and longitude in degrees, then altitude in metres."
            )
        self.latitude, self.longitude = float(latitude), float(longitude)
        self.altitude_m = float(altitude_m)
        self._origin = to_ecef(latitude, longitude, altitude_m)
        self._axes = enu_axes(latitude, longitude)

    def to_map(self, latitude: ArrayLike, longitude: ArrayLike) -> tuple[Array, Array]:
        """(x, y) in metres."""
        offset = to_ecef(latitude, longitude, self.altitude_m) - self._origin
        return offset @ self._axes[0], offset @ self._axes[1]

    def to_geodetic(self, x: ArrayLike, y: ArrayLike) -> tuple[Array, Array]:
        """(latitude, longitude) under a point of the plane; NaN beyond the Earth's limb."""
        east, north, up = self._axes
        point = self._origin + np.multiply.outer(x, east) + np.multiply.outer(y, north)
        radii = np.array([EQUATOR_RADIUS_M, EQUATOR_RADIUS_M, _POLE_RADIUS_M]) + self.altitude_m
        start, direction = point / radii, up / radii
        a, b, c = direction @ direction, start @ direction, np.sum(start * start, -1) - 1
        with np.errstate(invalid="ignore"):
            drop = c / (b + np.sqrt(b * b - a * c))
        ground = point - np.multiply.outer(drop, up)
        longitude, latitude, _ = call_proj(_FROM_ECEF.transform, *np.moveaxis(ground, -1, 0))
        return latitude, longitude

    def from_true(self, latitude: ArrayLike, longitude: ArrayLike) -> Array:
        """The matrix, (..., 2, 2), that turns true east and north at a place into x and y."""
        return self._axes[:2] @ np.swapaxes(enu_axes(latitude, longitude)[..., :2, :], -1, -2)
