"""What the survey itself says of the model, and so of the map's uncertainty layer."""

import math
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from qmag_nav.arrays import Array
from qmag_nav.mapping.survey.layers import LayerModel, Style
from qmag_nav.mapping.survey.points import Points
from qmag_nav.mapping.survey.tiles import Method, Tile, run_windows

_TRIAL_TILES = 12
_LEAST_CHECKS, _MOST_CHECKS = 60, 300
_LEAST_CHECKED_POINTS = 20
_LEAST_KEPT_POINTS = 10
_SCALE_LIMITS = (0.5, 5.0)
_UNCHECKED_SCALE = 2.0
# Errors of place that are tried, in line spacings. Parallel lines cannot tell one from the detail
# that steep ground hides between them, so only crossings can rule it out.
_PLACE_ERRORS = (0.0, 1 / 16, 1 / 8)
_PLACE_ERROR_COST = 1.0  # the log likelihood that one must gain
_TAIL_DEGREES = 4  # of the Student-t by which they are compared


class LineCheck(NamedTuple):
    """How well lines were predicted by models that never saw them.

    `scale` is the factor on the model's σ that brings 95% of them within 1.96σ. The two shares are
    of the errors within 1σ and 2σ after that scaling, so the second is no evidence for the band.
    `place_error_m` times the field's slope is a part of that σ: a line that is out of place is
    smooth along itself, so the model's noise cannot show it.
    """

    points: int = 0
    median_error_nt: float = math.nan
    rms_error_nt: float = math.nan
    scale: float = _UNCHECKED_SCALE
    within_1_sigma: float = math.nan
    within_2_sigma: float = math.nan
    place_error_m: float = 0.0


def trial_costs(points: Points, tiles: list[Tile], style: Style) -> Array:
    """The negative log likelihood in each of a few tiles spread over the survey."""
    chosen = np.unique(np.linspace(0, len(tiles) - 1, _TRIAL_TILES).astype(int))
    return np.array([LayerModel(points.take(tiles[i].window), style).cost for i in chosen])


def leave_lines_out(
    points: Points,
    tiles: list[Tile],
    style: Method,
    *,
    beside_m: float,
    workers: int,
    spacing_m: float = 0.0,
    cell_m: float = 1.0,
    crossing_nt: float = math.nan,
) -> LineCheck:
    """Fit sample tiles afresh, each without one of its lines, and predict that line.

    Readings within `beside_m` of it go too, or a second pass would give the line away. An
    error of place is sought up to a share of `spacing_m`, with slopes taken over `cell_m` each way.
    It may explain no more than `crossing_nt`, the median difference where lines cross.
    """
    rng = np.random.default_rng(0)
    count = int(np.clip(len(tiles) // 3, _LEAST_CHECKS, _MOST_CHECKS))
    cases = {}
    for index in np.linspace(0, len(tiles), count, endpoint=False).astype(int):
        tile = tiles[index]
        line = points.line[rng.choice(tile.core)]
        places_m = points.xy_m[tile.window]
        away_m = KDTree(places_m[points.line[tile.window] == line]).query(places_m)[0]
        kept = tile.window[away_m > beside_m]
        if len(kept) >= _LEAST_KEPT_POINTS:
            cases[index, line] = kept, tile.core[points.line[tile.core] == line]
    if sum(len(left_out) for _, left_out in cases.values()) < _LEAST_CHECKED_POINTS:
        return LineCheck()
    jobs = ((points.take(kept), points.take(out), style, cell_m) for kept, out in cases.values())
    results = list(run_windows(_errors, jobs, len(cases), workers))
    error_nt, variance_nt2, slope_squared = np.concatenate(results, axis=1)

    def cost(place_m: float) -> float:
        misfit = _misfit(error_nt, variance_nt2 + place_m**2 * slope_squared)
        return misfit + _PLACE_ERROR_COST * (place_m > 0)

    most_m = crossing_nt / math.sqrt(np.median(slope_squared) + 1e-30)
    place_m = min(np.fmin(spacing_m * np.array(_PLACE_ERRORS), most_m).tolist(), key=cost)
    sigmas = error_nt / np.sqrt(variance_nt2 + place_m**2 * slope_squared)
    scale = float(np.clip(np.quantile(sigmas, 0.95) / 1.96, *_SCALE_LIMITS))
    return LineCheck(
        len(error_nt),
        float(np.median(error_nt)),
        math.sqrt(np.mean(error_nt**2)),
        scale,
        float(np.mean(sigmas <= scale)),
        float(np.mean(sigmas <= 2 * scale)),
        place_m,
    )


def _misfit(error_nt: Array, variance_nt2: Array) -> float:
    """The negative log likelihood of the errors, for the factor on the variance that suits best."""
    squares, factor = error_nt**2 / variance_nt2 + 1e-12, 1.0
    for _ in range(30):
        factor = np.mean((_TAIL_DEGREES + 1) * squares / (_TAIL_DEGREES + squares / factor))
    tails = (_TAIL_DEGREES + 1) * np.log1p(squares / (factor * _TAIL_DEGREES))
    return float(np.sum(np.log(factor * variance_nt2) + tails) / 2)


def _errors(kept: Points, left_out: Points, style: Method, step_m: float) -> Array:
    """At each point left out: the size of the error, its variance, and the squared slope."""
    model = style.fit(kept)
    steps_m = step_m * np.array([[0, 0], [1, 0], [-1, 0], [0, 1], [0, -1]])
    places_m = (left_out.xy_m + steps_m[:, None]).reshape(-1, 2)
    means_nt, variances_nt2 = model.predict(places_m, np.tile(left_out.height_m, len(steps_m)))
    here_nt, east_nt, west_nt, north_nt, south_nt = means_nt.reshape(len(steps_m), -1)
    return np.array(
        [
            np.abs(here_nt - left_out.anomaly_nt),
            variances_nt2[: len(here_nt)] + model.line_variance_nt2,
            ((east_nt - west_nt) ** 2 + (north_nt - south_nt) ** 2) / (2 * step_m) ** 2,
        ]
    )


def band_nt(anomaly_nt: Array, variance_nt2: Array, check: LineCheck, cell_m: float) -> Array:
    """The 1σ at each node, from the model's variance. It has each term that the check had."""
    misplaced_nt2 = (check.place_error_m / cell_m) ** 2 * _slope_squared(anomaly_nt)
    checked_nt2 = check.scale**2 * (variance_nt2 + misplaced_nt2)
    sigma_nt = np.sqrt(checked_nt2 + _between_nodes_nt2(anomaly_nt))
    sigma_nt[np.isnan(anomaly_nt)] = np.nan
    return sigma_nt


def _slope_squared(anomaly_nt: Array) -> Array:
    """In (nT a cell)², from the nodes on both sides, or on the one side that has a value."""
    total = np.zeros_like(anomaly_nt)
    for values, part in ((anomaly_nt, total), (anomaly_nt.T, total.T)):
        steps = np.diff(values, axis=0, prepend=np.float32("nan"), append=np.float32("nan"))
        before, after = steps[:-1], steps[1:]
        part += np.nan_to_num((np.fmin(before, after) + np.fmax(before, after)) / 2) ** 2
    return total


def _between_nodes_nt2(anomaly_nt: Array) -> Array:
    """The mean square error of interpolating linearly between nodes, from the curvature."""
    bends = (ndimage.correlate1d(anomaly_nt, [1, -2, 1], axis, mode="nearest") for axis in (0, 1))
    down, across = (np.nan_to_num(bend) for bend in bends)
    return (down + across) ** 2 / 144 + (down**2 + across**2) / 720
