"""What each sensor adds to those before it, where the map's error is a field over the ground.

A reading less its best prediction from the others has an error that is independent of theirs. For
sensors far apart that is the reading itself. For near ones it is a gradient, free of the variation
in time. The weights are those of kriging.
"""

from collections.abc import Sequence

import numpy as np

from qmag_nav.arrays import Array
from qmag_nav.localization.tracking import constants
from qmag_nav.localization.tracking.steps import Contrast, Trace
from qmag_nav.localization.tracking.terrain import Terrain

_LEAST_WEIGHT = 0.05  # or a sensor that is off the map would take far ones with it

_LEAST_NEWS = 0.02  # below it, a trace is not worth its time


def places_m(traces: Sequence[Trace]) -> Array:
    return np.array([(one.centre_m.real, one.centre_m.imag, one.altitude_m) for one in traces])


def correlation(places: Array, lengths: Array | float) -> Array:
    """Matérn 3/2 between places shaped (n, 3), for any shape of lengths."""
    apart = np.linalg.norm(places[:, None] - places, axis=2) / np.expand_dims(lengths, (-1, -2))
    return (1 + apart) * np.exp(-apart)


def are_alike(traces: Sequence[Trace]) -> Array:
    """Which pairs read the same channels."""
    channels = np.array([len(one.linear) for one in traces])
    return channels[:, None] == channels


def whitened(shared: Array, own: Array) -> tuple[Array, Array]:
    """Rows of weights, with 1 for the reading itself, and the variance of `shared` that is left.

    The readings' covariance is `shared` (..., n, n), plus `own` (..., n) on its diagonal.
    """
    factor = np.linalg.cholesky(shared + own[..., None] * np.eye(shared.shape[-1]))
    weights = np.linalg.inv(factor) * factor.diagonal(0, -2, -1)[..., None]
    return weights, left_of(shared, weights)


def left_of(shared: Array, weights: Array) -> Array:
    return np.sum(weights @ shared * weights, axis=-1)


def own_nt2(traces: Sequence[Trace], terrain: Terrain) -> Array:
    """The variance that each has alone, however near the others are."""
    stated_nt2 = np.array([one.variance_nt2 for one in traces])
    return stated_nt2 + constants.OWN_SHARE * terrain.typical_error_nt**2


def contrasted(
    traces: Sequence[Trace], terrain: Terrain, way_m: complex, gone_m: float
) -> tuple[Trace, ...]:
    """Those that add anything, with their contrasts. The vehicle has gone so far, now this way."""
    if len(traces) == 1:
        return (traces[0]._replace(contrast=Contrast()),)
    places, length_m = places_m(traces), constants.ERROR_LENGTH * terrain.resolution_m
    own = own_nt2(traces, terrain) / terrain.typical_error_nt**2
    weights, left = whitened(correlation(places, length_m) * are_alike(traces), own)
    misplaced = correlation(places, constants.REGISTRATION_WIDTH * terrain.resolution_m)
    registration = np.linalg.cholesky(misplaced + 1e-9 * np.eye(len(places)))
    # A sensor that follows another reads ground that has been counted.
    ahead = np.array([way_m.real, way_m.imag, 0]) / (abs(way_m) + 1e-9)
    along_m = places @ ahead
    places -= np.outer(along_m, ahead) * min(gone_m / (np.ptp(along_m) + 1e-9), 1)
    _, abreast = whitened(correlation(places, length_m), own)
    news = np.minimum((abreast + 2 * own) / (left + 2 * own), 1)
    telling = [
        one for one, share in zip(traces, news, strict=True) if share > _LEAST_NEWS or one.is_new
    ]
    if len(telling) < len(traces):
        return contrasted(telling, terrain, way_m, gone_m)
    new_ground = np.minimum(abreast / np.maximum(left, constants.OTHER_GROUND), news)
    news /= 1 + constants.AKIN * abreast * (np.cumsum(abreast) - abreast)  # a gradient cancels that

    found = []
    for number, (trace, row) in enumerate(zip(traces, np.tril(weights, -1), strict=True)):
        kept = np.flatnonzero(np.abs(row) > _LEAST_WEIGHT)
        # Their sum decides how much of the variation in time cancels.
        row += (row.sum() - row[kept].sum()) / max(len(kept), 1)
        against = {int(other): float(row[other]) for other in kept}
        shares = (float(one[number]) for one in (left, new_ground, news))
        contrast = Contrast(against, registration[number, : number + 1].tolist(), *shares)
        found.append(trace._replace(contrast=contrast))
    return tuple(found)
