"""With no heading: the ellipse that level turns draw, or the ellipsoid of a tumble."""

from typing import NamedTuple

import numpy as np
from scipy import optimize

from qmag_nav.arrays import Array
from qmag_nav.compensation.turns.iron import Iron
from qmag_nav.compensation.turns.passes import means_by_piece, piece_numbers

_STEP_SHARE = 0.15  # of the readings' spread, from one point of the fit to the next
_LEAST_POINTS = 12
_MOST_POINTS = 5000
_STRETCH_SIGMA = 0.1
_LEAST_RADIUS_NT = 2000.0
_ROUNDEST_MISS = {2: 0.3, 3: 0.08}  # of the radius, by dimensions
_LEAST_SPREAD = {2: 0.25, 3: 0.1}  # variance of the directions; all round, it is 1/2 or 1/3
_MOST_MEMORY = 0.97
_TILTING_RATIO = 5.0
_SWING_RAD = 0.4  # more than a manoeuvre's roll from side to side
_LEAST_STRIDE_S = 10.0  # twice the standard rate of turn


class Shape(NamedTuple):
    """`matrix` takes readings less `centre_nt` onto a circle or a sphere."""

    centre_nt: Array
    matrix: Array
    sigma_nt: Array


def thinned(vector_nt: Array) -> Array:
    """Means at even steps of the field, so that standing still counts for nothing."""
    spread_nt = np.linalg.norm(np.subtract(*np.quantile(vector_nt, [0.99, 0.01], axis=0))) / 3
    piece = piece_numbers(vector_nt / max(_STEP_SHARE * float(spread_nt), 1e-3))
    points_nt = means_by_piece(piece, vector_nt)
    return points_nt[:: len(points_nt) // _MOST_POINTS + 1]


def tumble_iron(points_nt: Array) -> Iron | None:
    """None unless the points lie all over an ellipsoid."""
    if (shape := _fit_shape(points_nt)) is None:
        return None
    return Iron(shape.centre_nt, np.linalg.inv(shape.matrix), np.zeros((1, 3)), shape.sigma_nt)


def level_iron(points_nt: Array) -> Iron | None:
    """None unless the points go round an ellipse."""
    if (shape := _fit_shape(points_nt[:, :2])) is None:
        return None
    gains = np.eye(3)
    gains[:2, :2] = np.linalg.inv(shape.matrix)
    level_nt = (points_nt[:, :2] - shape.centre_nt) @ shape.matrix.T
    # From changes of direction alone, or the fit would take in how the place's own field varies.
    around_nt = level_nt / np.linalg.norm(level_nt, axis=1, keepdims=True)
    steps_nt = np.diff(around_nt, axis=0) * np.median(np.linalg.norm(level_nt, axis=1))
    rises_nt = np.diff(points_nt[:, 2])
    leak = np.linalg.lstsq(steps_nt, rises_nt, rcond=None)[0]
    sigmas = np.std(rises_nt - steps_nt @ leak) / np.linalg.norm(steps_nt, axis=0)
    gains[2, :2] = leak * (np.abs(leak) > 3 * sigmas)
    # A gradient off the axis, or a wobble, shifts the circle about as far as it moves it along up.
    # With no yaw there is no other sign of them.
    swept_nt = np.sqrt(2) * points_nt[:, 2].std()
    sigma_nt = np.r_[np.hypot(shape.sigma_nt, swept_nt), np.inf]
    return Iron(np.r_[shape.centre_nt, 0], gains, np.zeros((1, 3)), sigma_nt)


def turns_slowly(time_s: Array, vector_nt: Array, points_nt: Array) -> bool:
    """Whether the heading changes no faster than an aircraft's, by strides of about 60°."""
    radius_nt = np.median(np.linalg.norm(points_nt - _centre(points_nt), axis=1))
    stride_nt = max(_SWING_RAD * radius_nt, np.linalg.norm(points_nt.std(axis=0)))
    return bool(piece_numbers(vector_nt / stride_nt)[-1] * _LEAST_STRIDE_S < np.ptp(time_s))


def is_banking(points_nt: Array) -> bool:
    """Whether the points keep far closer to a sphere than to a plane, as an aircraft's do."""
    about_nt = points_nt - points_nt.mean(axis=0)
    flat_nt = np.linalg.svd(about_nt, compute_uv=False)[-1] / np.sqrt(len(about_nt))
    return bool(
        flat_nt > _TILTING_RATIO * np.linalg.norm(points_nt - _centre(points_nt), axis=1).std()
    )


def _centre(points_nt: Array) -> Array:
    mean_nt = points_nt.mean(axis=0)
    about_nt = points_nt - mean_nt
    squares = (about_nt**2).sum(axis=1)
    return mean_nt + np.linalg.lstsq(2 * about_nt, squares - squares.mean(), rcond=None)[0]


def _fit_shape(points_nt: Array) -> Shape | None:
    """The field's own changes last from point to point, so each miss counts less the last one."""
    count, size = points_nt.shape
    if count < _LEAST_POINTS:
        return None
    away_nt = np.linalg.norm(points_nt - np.median(points_nt, axis=0), axis=1)
    points_nt = points_nt[away_nt < 2 * np.quantile(away_nt, 0.9)]
    start_nt = _centre(points_nt)
    radius_nt = float(np.median(np.linalg.norm(points_nt - start_nt, axis=1)))
    if radius_nt < _LEAST_RADIUS_NT:
        return None
    points, upper = (points_nt - start_nt) / radius_nt, np.triu_indices(size)

    def matrix_of(unknowns: Array) -> Array:
        stretch = np.zeros((size, size))
        stretch[upper] = np.r_[unknowns[size + 1 :], 0]
        stretch = stretch + stretch.T - np.diag(stretch.diagonal())
        stretch[-1, -1] = -np.trace(stretch)
        matrix = np.eye(size) + stretch
        return matrix / abs(np.linalg.det(matrix)) ** (1 / size)

    def misses(unknowns: Array) -> Array:
        radii = np.linalg.norm((points - unknowns[:size]) @ matrix_of(unknowns), axis=1)
        return radii - 1 - unknowns[size]

    def whitened(unknowns: Array, memory: float, sigma: float) -> Array:
        own = misses(unknowns)
        return np.r_[(own[1:] - memory * own[:-1]) / sigma, unknowns[size + 1 :] / _STRETCH_SIGMA]

    unknowns, memory = np.zeros(size + len(upper[0])), 0.0
    for number in range(3):
        left = misses(unknowns)
        if number:
            memory = float(np.clip(left[1:] @ left[:-1] / (left @ left + 1e-30), 0, _MOST_MEMORY))
        sigma = 1.5 * np.median(np.abs(left[1:] - memory * left[:-1])) + 1e-6
        best = optimize.least_squares(
            whitened, unknowns, args=(memory, sigma), loss="soft_l1", max_nfev=50
        )
        unknowns = best.x
    around = (points - unknowns[:size]) @ matrix_of(unknowns)
    radii = np.linalg.norm(around, axis=1)
    spread = np.linalg.eigvalsh(np.cov((around / radii[:, None]).T))[0]
    scatter = 1.5 * np.median(np.abs(misses(unknowns))) / np.median(radii)
    if not (spread > _LEAST_SPREAD[size] and scatter < _ROUNDEST_MISS[size]):
        return None
    sigma_nt = radius_nt * np.sqrt(np.linalg.pinv(best.jac.T @ best.jac).diagonal()[:size])
    return Shape(start_nt + radius_nt * unknowns[:size], matrix_of(unknowns), sigma_nt)
