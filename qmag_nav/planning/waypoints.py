"""A route as its waypoints, with the shortest way on the ellipsoid between each two."""

import numpy as np
from numpy.typing import ArrayLike

from qmag_nav.arrays import Array
from qmag_nav.errors import InputError
from qmag_nav.fieldmap.field_map import FieldMap
from qmag_nav.fieldmap.regions import columns_a_turn, extent_text
from qmag_nav.geo.frames import displace, offset_m, wrap_longitude

Place = tuple[float, float]
"""Latitude and longitude. On a local map, those of `fieldmap.local.FRAME`."""

_SAME_PLACE_M = 1e-4
_PROBES = 2000


class Waypoints:
    """`along_m` is the distance to each. `altitude_m` is NaN where a file states none."""

    def __init__(
        self, latitude: ArrayLike, longitude: ArrayLike, altitude_m: ArrayLike = np.nan
    ) -> None:
        points = np.array(np.broadcast_arrays(latitude, longitude, altitude_m), float)
        points = points.reshape(3, -1)
        if not (np.all(np.abs(points[0]) <= 90) and np.all(np.abs(points[1]) <= 360)):
            raise InputError("A route's places must be latitudes and longitudes in degrees.")
        legs_m = np.array(offset_m(*points[:2, :-1], *points[:2, 1:]))
        moves = np.hypot(*legs_m) > _SAME_PLACE_M
        if not moves.any():
            raise InputError("A route needs at least two different places.")
        self.latitude, longitude, self.altitude_m = points[:, np.r_[True, moves]]
        self.longitude = wrap_longitude(longitude)
        self._legs_m = legs_m[:, moves]
        self.along_m = np.r_[0, np.cumsum(np.hypot(*self._legs_m))]
        self.length_m = float(self.along_m[-1])

    @classmethod
    def through(cls, *places: Place) -> "Waypoints":
        return cls(*np.transpose(places))

    def at(self, along_m: ArrayLike) -> tuple[Array, Array]:
        """The latitude and longitude after these distances."""
        leg = np.searchsorted(self.along_m[1:-1], along_m, side="right")
        share = (along_m - self.along_m[leg]) / np.diff(self.along_m)[leg]
        return displace(self.latitude[leg], self.longitude[leg], *(share * self._legs_m[:, leg]))

    def stations_m(self, longest_m: float) -> Array:
        """The distances to the waypoints, and to enough places between that no leg is longer."""
        pieces = np.r_[0, np.cumsum(np.ceil(np.diff(self.along_m) / longest_m))]
        return np.interp(np.arange(pieces[-1] + 1), pieces, self.along_m)

    def require_on(self, field_map: FieldMap) -> None:
        """Refuse a route that is nowhere on the map, or that crosses its seam."""
        places = self.at(self.stations_m(self.length_m / _PROBES))
        require_on_map("The route", field_map, *places)
        period = columns_a_turn(field_map.grid)
        if period and np.any(np.abs(np.diff(field_map.grid.to_pixel(*places)[1])) > period / 2):
            raise InputError(
                "The route crosses the seam of this world map, where the tracker would lose its "
                "place; read the part about the route with --box S,W,N,E."
            )

    def altitudes_over(self, field_map: FieldMap, along_m: Array) -> Array:
        """The stated heights where they are above the map's, which serves elsewhere.

        Map programs save the ground's height or 0, so a low one says nothing of the vehicle.
        """
        map_m, is_stated = field_map.altitude_m or 0.0, np.isfinite(self.altitude_m)
        if field_map.altitude_m is None or not is_stated.any():
            return np.full(np.shape(along_m), map_m)
        stated_m = np.interp(along_m, self.along_m[is_stated], self.altitude_m[is_stated])
        return np.maximum(stated_m, map_m)


def require_on_map(
    what: str, field_map: FieldMap, latitude: ArrayLike, longitude: ArrayLike
) -> None:
    """Refuse places at none of which the map has a value. `what` names them."""
    grid = field_map.grid
    if np.isfinite(field_map.anomaly_at(latitude, longitude)).any():
        return
    if np.any(grid.contains(*grid.to_pixel(latitude, longitude))):
        raise InputError(
            f"{what} is in a gap of the map; `qmag-nav map plot` shows where the map has values."
        )
    if grid.is_local:
        remedy = "(least x and y, then greatest); give metres in the map's frame"
    elif np.any(grid.contains(*grid.to_pixel(longitude, latitude))):
        remedy = "(south, west, north, east); its latitude and longitude seem to be swapped"
    else:
        remedy = "(south, west, north, east); give places within that"
    raise InputError(f"{what} is off the map, which covers {extent_text(grid)} {remedy}.")
