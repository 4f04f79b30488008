"""An offset and a drift for each line, from the differences where lines cross."""

import itertools
import math
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import lsqr
from scipy.spatial import KDTree

from qmag_nav.arrays import Array
from qmag_nav.mapping.survey.points import Points, square_numbers

_NEIGHBOURS = 12
_LEAST_SINE = 0.3  # lines that cross at a flatter angle have no sharp crossing
_LEAST_CROSSINGS = 6
_GRADIENT_SHARE = 0.15  # of the change along a segment, taken as the error of a crossing on it
_FOLDS = 5
_LEAST_GAIN = 0.85
_FREEDOMS = (0.3, 1.0, 3.0, 10.0)  # prior 1σ of a line's offset over that of a typical crossing
_DRIFT_SHARES = (0.0, 0.3, 1.0)


class Levelling(NamedTuple):
    """The median size of the differences at the crossings; after it, of crossings held out."""

    crossings: int = 0
    before_nt: float = math.nan
    after_nt: float = math.nan
    applied: bool = False


def level_lines(points: Points, longest_step_m: float) -> tuple[Points, Levelling]:
    """Level points that are in order along their lines, if that predicts unseen crossings better.

    The corrections are shrunk towards zero, so the survey keeps its mean level and slope.
    """
    first, second = _crossings(points, longest_step_m)
    if len(np.unique(np.floor(first @ points.xy_m / longest_step_m), axis=0)) < _LEAST_CROSSINGS:
        return points, Levelling(first.shape[0])
    difference_nt = (first - second) @ points.anomaly_nt
    before_nt = float(np.median(np.abs(difference_nt)))
    noise_nt = _crossing_noise_nt(points, first, second, before_nt)
    offsets, drifts = _line_terms(points)
    # By place, or a second pass over a crossing would vouch for the first.
    square = square_numbers(first @ points.xy_m, longest_step_m / 2)
    fold = np.random.default_rng(0).permutation(square.max() + 1)[square] % _FOLDS

    best_score = _LEAST_GAIN * np.mean(np.sqrt(np.abs(difference_nt) / noise_nt)) ** 2
    best_terms, after_nt = None, before_nt
    for drift_share, freedom in itertools.product(_DRIFT_SHARES, _FREEDOMS):
        terms = freedom * sparse.hstack([offsets, drift_share * drifts], format="csr")
        design = (first - second) @ terms
        left_nt = difference_nt.copy()
        for unseen in (fold == number for number in np.unique(fold)):
            solution = _robust_fit(design[~unseen], difference_nt[~unseen], noise_nt[~unseen])
            left_nt[unseen] -= design[unseen] @ solution
        score = np.mean(np.sqrt(np.abs(left_nt) / noise_nt)) ** 2
        if score < 0.97 * best_score:  # more freedom has to earn its place
            best_score, best_terms, after_nt = score, terms, float(np.median(np.abs(left_nt)))
    if best_terms is not None:
        solution = _robust_fit((first - second) @ best_terms, difference_nt, noise_nt)
        points = points._replace(anomaly_nt=points.anomaly_nt - best_terms @ solution)
    return points, Levelling(len(difference_nt), before_nt, after_nt, best_terms is not None)


def _crossings(points: Points, longest_step_m: float) -> tuple[sparse.csr_array, sparse.csr_array]:
    """Two matrices that interpolate the points to the crossings, along each of the two lines."""
    place = points.xy_m[:, 0] + 1j * points.xy_m[:, 1]
    step = np.diff(place)
    starts = np.flatnonzero((np.diff(points.line) == 0) & (np.abs(step) <= longest_step_m))
    a = b = starts[:0]
    if len(starts) > 1:
        middles = (points.xy_m[starts] + points.xy_m[starts + 1]) / 2
        near = KDTree(middles).query(middles, _NEIGHBOURS, distance_upper_bound=longest_step_m)[1]
        own, rank = np.nonzero(near < len(starts))
        pairs = np.array([starts[own], starts[near[own, rank]]])
        pairs = pairs[:, points.line[pairs[0]] != points.line[pairs[1]]]
        a, b = np.unique(np.sort(pairs, axis=0), axis=1)
    area = (step[a].conj() * step[b]).imag
    steep = np.abs(area) > _LEAST_SINE * np.abs(step[a] * step[b])
    a, b, area = a[steep], b[steep], area[steep]
    between = (place[b] - place[a]).conj()
    along_a, along_b = (between * step[b]).imag / area, (between * step[a]).imag / area
    meet = (along_a >= 0) & (along_a < 1) & (along_b >= 0) & (along_b < 1)

    def interpolation(start: Array, along: Array) -> sparse.csr_array:
        rows = np.tile(np.arange(len(start)), 2)
        entries = np.r_[1 - along, along], (rows, np.r_[start, start + 1])
        return sparse.csr_array(entries, shape=(len(start), len(place)))

    return interpolation(a[meet], along_a[meet]), interpolation(b[meet], along_b[meet])


def _crossing_noise_nt(
    points: Points, first: sparse.csr_array, second: sparse.csr_array, usual_nt: float
) -> Array:
    """A crossing is worth less on a steep field, and where the lines differ in height."""
    rise_m = (first - second) @ points.height_m
    variance = np.full(len(rise_m), (0.3 * usual_nt) ** 2 + 1e-6)
    for ends in (side.indices.reshape(-1, 2).T for side in (first, second)):
        change_nt = points.anomaly_nt[ends[1]] - points.anomaly_nt[ends[0]]
        length_m = np.linalg.norm(points.xy_m[ends[1]] - points.xy_m[ends[0]], axis=1)
        variance += change_nt**2 * (_GRADIENT_SHARE**2 + np.minimum((rise_m / length_m) ** 2, 1))
    return np.sqrt(variance)


def _line_terms(points: Points) -> tuple[sparse.csr_array, sparse.csr_array]:
    """From the offset of each line, and its drift (-1 at one end, 1 at the other), to points."""
    _, start, line, count = np.unique(
        points.line, return_index=True, return_inverse=True, return_counts=True
    )
    along_m = np.linalg.norm(points.xy_m - points.xy_m[start][line], axis=1)
    along = 2 * along_m / np.maximum(along_m[start + count - 1], 1e-9)[line] - 1
    where = np.arange(len(line)), line
    return (
        sparse.csr_array((np.ones(len(line)), where)),
        sparse.csr_array((np.clip(along, -1, 1), where)),
    )


def _robust_fit(design: sparse.csr_array, difference_nt: Array, noise_nt: Array) -> Array:
    """Damped least squares, reweighted so that a wild crossing counts for little."""
    weight = np.median(noise_nt) / noise_nt
    trust = np.ones(len(weight))
    for _ in range(3):
        rows = weight * trust
        solution = lsqr(design.multiply(rows[:, None]).tocsr(), rows * difference_nt, damp=1.0)[0]
        left = np.abs(difference_nt - design @ solution) * weight
        trust = 1 / np.sqrt(1 + (left / (4 * np.median(left) + 1e-9)) ** 2)
    return solution
