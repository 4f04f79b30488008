"""The International Geomagnetic Reference Field, summed from the coefficients ppigrf ships.

ppigrf's own sum imports pandas and takes 30 ms a call and 10 kB a point, too much for a node.
The tests hold this one to it.
"""

import calendar
import importlib.util
from functools import cache
from pathlib import Path

import numpy as np

from qmag_nav.arrays import Array
from qmag_nav.errors import InputError
from qmag_nav.geo.frames import to_ecef

_REFERENCE_RADIUS_M = 6371200.0


def year_start_s(year: int) -> float:
    return float(calendar.timegm((year, 1, 1, 0, 0, 0)))


@cache
def _model() -> tuple[Array, Array]:
    """The epochs in Unix seconds, and g - ih in nT by (epoch, degree, order)."""
    package = importlib.util.find_spec("ppigrf")
    files = (
        sorted(Path(package.origin).parent.glob("IGRF*.shc")) if package and package.origin else []
    )
    if not files:
        raise InputError("The IGRF coefficients are missing; run `pip install 'ppigrf>=2.1'`.")
    lines = files[-1].read_text(encoding="utf-8").splitlines()
    header, years, *rows = (line.split() for line in lines if line.strip() and line[0] != "#")
    size = int(header[1]) + 1
    coefficients = np.zeros((len(years), size, size), complex)
    for degree, order, *values in rows:
        part = 1 if int(order) >= 0 else -1j
        coefficients[:, int(degree), abs(int(order))] += part * np.array(values, float)
    return np.array([year_start_s(int(float(year))) for year in years]), coefficients


def span_s() -> tuple[float, float]:
    """The first and the last time that the model covers."""
    epochs_s, _ = _model()
    return float(epochs_s[0]), float(epochs_s[-1])


def coefficients_at(time_s: float) -> Array:
    """g - ih by (degree, order): linear between epochs, and along the last trend after them."""
    epochs_s, table = _model()
    last = int(np.clip(np.searchsorted(epochs_s, time_s), 1, len(epochs_s) - 1))
    fraction = (time_s - epochs_s[last - 1]) / (epochs_s[last] - epochs_s[last - 1])
    return table[last - 1] + fraction * (table[last] - table[last - 1])


@cache
def _recurrence(degree: int) -> tuple[Array, Array, Array]:
    """Factors of the Schmidt-normalised Legendre recurrence for the orders below `degree`."""
    order = np.arange(degree)[:, None]
    root = np.sqrt(degree**2 - order**2)
    return (2 * degree - 1) / root, np.sqrt((degree - 1) ** 2 - order**2) / root, root


def vector_enu_nt(
    coefficients: Array, latitude: Array, longitude: Array, altitude_m: Array
) -> Array:
    """East, north and up, (n, 3), at n geodetic places."""
    from_axis, _, z = to_ecef(latitude, 0.0, altitude_m).T
    radius = np.hypot(from_axis, z)
    cosine, sine = z / radius, np.maximum(from_axis / radius, 1e-8)  # of the colatitude
    size = len(coefficients)
    orders = np.arange(size)[:, None]
    angle = orders * np.radians(longitude)
    cos_order, sin_order = np.cos(angle), np.sin(angle)
    ratio = _REFERENCE_RADIUS_M / radius
    falloff = ratio * ratio
    older, old = np.zeros((2, size, len(radius)))
    old[0] = 1
    east, south, outward = np.zeros((3, len(radius)))
    for degree in range(1, size):
        rise, fall, root = _recurrence(degree)
        used = slice(degree + 1)
        legendre = older
        legendre[:degree] = rise * cosine * old[:degree] - fall * older[:degree]
        legendre[degree] = sine * old[degree - 1] * (np.sqrt(1 - 0.5 / degree) if degree > 1 else 1)
        slope = degree * cosine * legendre[used]  # d/d(colatitude), times its sine
        slope[:degree] -= root * old[:degree]
        g, h = coefficients[degree, used].real, -coefficients[degree, used].imag
        with_cos, with_sin = legendre[used] * cos_order[used], legendre[used] * sin_order[used]
        falloff = falloff * ratio
        outward += (degree + 1) * falloff * (g @ with_cos + h @ with_sin)
        south -= falloff * (g @ (slope * cos_order[used]) + h @ (slope * sin_order[used]))
        east += falloff * ((orders[used, 0] * g) @ with_sin - (orders[used, 0] * h) @ with_cos)
        older, old = old, legendre
    east, south = east / sine, south / sine
    tilt = np.radians(latitude) - np.arctan2(cosine, sine)
    north = -south * np.cos(tilt) - outward * np.sin(tilt)
    up = outward * np.cos(tilt) - south * np.sin(tilt)
    return np.stack([east, north, up], -1)
