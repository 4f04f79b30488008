"""The Earth's core field (IGRF) at any places and times."""

from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from qmag_nav.arrays import Array, in_chunks
from qmag_nav.geo import igrf
from qmag_nav.geo.dates import StatedTime, check_time

_POINTS_AT_ONCE = 1024


def core_vector_enu_nt(
    latitude: ArrayLike, longitude: ArrayLike, altitude_m: ArrayLike, time_s: ArrayLike
) -> Array:
    """True east, north and up, (..., 3). Altitude is above the ellipsoid. Arguments broadcast."""
    times_s = np.asarray(time_s, dtype=float)
    if times_s.size == 0:
        return np.zeros((*np.broadcast(latitude, longitude, altitude_m, times_s).shape, 3))
    first_s, last_s = (
        check_time(float(end_s), historic=isinstance(time_s, StatedTime))
        for end_s in (times_s.min(), times_s.max())
    )
    if first_s == last_s:
        return unchecked_vector_nt(latitude, longitude, np.add(altitude_m, 0 * times_s), first_s)
    # The coefficients are linear in time between epochs, which fall on New Year's Day.
    *place, times_s = np.broadcast_arrays(latitude, longitude, altitude_m, times_s)
    years = np.floor(times_s).astype("datetime64[s]").astype("datetime64[Y]").astype(int) + 1970
    vector = np.empty((*times_s.shape, 3))
    for year in np.unique(years).tolist():
        chosen = years == year
        ends_s = igrf.year_start_s(year), igrf.year_start_s(year + 1)
        lat, lon, height = (part[chosen] for part in place)
        start, end = (unchecked_vector_nt(lat, lon, height, end_s) for end_s in ends_s)
        fraction = (times_s[chosen] - ends_s[0]) / (ends_s[1] - ends_s[0])
        vector[chosen] = start + (end - start) * fraction[:, None]
    return vector


def core_field_nt(
    latitude: ArrayLike, longitude: ArrayLike, altitude_m: ArrayLike, time_s: ArrayLike
) -> Array:
    """The magnitude of `core_vector_enu_nt`."""
    return np.linalg.norm(core_vector_enu_nt(latitude, longitude, altitude_m, time_s), axis=-1)


def unchecked_vector_nt(
    latitude: ArrayLike, longitude: ArrayLike, altitude_m: ArrayLike, time_s: float
) -> Array:
    """At one time, which may lie just outside the dates that users can give."""
    total = partial(igrf.vector_enu_nt, igrf.coefficients_at(time_s))
    return in_chunks(total, latitude, longitude, altitude_m, size=_POINTS_AT_ONCE)
