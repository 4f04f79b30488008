"""Small surveys over buried dipoles, whose true field is known everywhere."""

import numpy as np

from qmag_nav.geo.frames import MapFrame
from qmag_nav.mapping.survey.readings import Survey

FRAME = MapFrame(-33.0, 151.0)
_rng = np.random.default_rng(5)
_SOURCES_M = _rng.uniform((-600, -600, -260), (600, 600, -160), (40, 3))
_MOMENTS = _rng.normal(0, 1.5e9, 40)
_EARTH = np.array([0.1, 0.5, 0.86])


def true_nt(x, y, z=100.0):
    """The anomaly of induced dipoles, about 100 nT rms at 100 m."""
    offset = np.stack(np.broadcast_arrays(x, y, z), -1)[..., None, :] - _SOURCES_M
    distance = np.linalg.norm(offset, axis=-1)
    return ((3 * (offset @ _EARTH / distance) ** 2 - 1) / distance**3) @ _MOMENTS


def lawnmower(*, lines=9, ties=0, spacing_m=100.0, step_m=30.0):
    """x, y and the line's number, there and back over a square about the origin."""
    half_m = spacing_m * (lines - 1) / 2
    along = np.arange(-half_m - step_m, half_m + step_m + 1, step_m)
    passes = [(along[:: (-1) ** k], k * spacing_m - half_m) for k in range(lines)]
    passes += [(x, along) for x in np.linspace(-0.9 * half_m, 0.9 * half_m, ties)]
    x, y = np.concatenate([np.broadcast_arrays(*one) for one in passes], axis=1)
    return x, y, np.repeat(np.arange(len(passes)), len(along))


def survey_of(x, y, line=None, *, z=100.0, added_nt=0.0, noise_nt=0.2, **more):
    field_nt = true_nt(x, y, z) + added_nt + np.random.default_rng(1).normal(0, noise_nt, len(x))
    columns = {"altitude_m": z + np.zeros(len(x)), "line": line} | more
    return Survey(*FRAME.to_geodetic(x, y), field_nt, **columns)


def errors_nt(field_map, z=100.0, half_m=350.0):
    """The map less the truth at random places."""
    x, y = np.random.default_rng(2).uniform(-half_m, half_m, (2, 500))
    return field_map.anomaly_at(*FRAME.to_geodetic(x, y)) - true_nt(x, y, z)


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))
