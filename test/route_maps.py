"""Small maps for the tests of routes, and places on them in km from the centre."""

import numpy as np

from qmag_nav.fieldmap.field_map import FieldMap
from qmag_nav.fieldmap.synthetic import synthetic_map
from qmag_nav.geo.frames import displace
from qmag_nav.planning.waypoints import Waypoints

CENTRE = (47.0, 8.0)


def ground(scale=lambda east_km, north_km: 1.0, centre=CENTRE, seed=0):
    """10 km square in cells of 50 m. `scale` is a factor on the anomaly, or NaN for a gap."""
    made = synthetic_map(np.random.default_rng(seed), shape=(200, 200), centre=centre)
    x_m, y_m = made.grid.to_xy(*np.indices(made.grid.shape))
    return FieldMap(made.anomaly_nt * scale(x_m / 1e3, y_m / 1e3), made.grid, altitude_m=300)


def place(east_km, north_km, centre=CENTRE):
    return tuple(map(float, displace(*centre, 1e3 * east_km, 1e3 * north_km)))


def line(*points_km, centre=CENTRE):
    return Waypoints.through(*(place(*point, centre) for point in points_km))


def box(west_km, south_km, east_km, north_km, centre=CENTRE):
    """A closed ring of (latitude, longitude)."""
    xs, ys = (west_km, east_km, east_km, west_km), (south_km, south_km, north_km, north_km)
    ring = np.array([place(xs[k % 4], ys[k % 4], centre) for k in range(5)])
    return np.c_[ring[:, 0], np.unwrap(ring[:, 1], period=360)]
