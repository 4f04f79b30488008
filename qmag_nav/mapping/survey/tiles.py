"""Overlapping tiles, each with its own fitted model, blended into one grid."""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple, Protocol

import joblib
import numpy as np
from scipy.spatial import KDTree

from qmag_nav.arrays import Array
from qmag_nav.mapping.survey.points import Points

_CORE_POINTS = 100
_WINDOW_POINTS = 320
_SECTORS = 8
_OVERLAP = 0.3  # of the side of a square as large as the core
_PARALLEL_FROM = 150  # windows; fewer are done before worker processes have started


class Model(Protocol):
    """The field in one window."""

    spread_nt: float

    @property
    def line_variance_nt2(self) -> float: ...
    def predict(self, xy_m: Array, height_m: Array) -> tuple[Array, Array]: ...


class Method(Protocol):
    """Makes a model of the points of one window."""

    def fit(self, points: Any) -> Model: ...


class Tile(NamedTuple):
    """A rectangle and the points inside it (`core`), and those that its model sees (`window`)."""

    low_m: Array
    high_m: Array
    overlap_m: float
    core: Array
    window: Array


class Nodes(NamedTuple):
    """The grid: x of each column and y of each row, both rising, and which nodes to fill."""

    x_m: Array
    y_m: Array
    wanted: Array

    def places_m(self, rows: Array, cols: Array) -> Array:
        return np.column_stack([self.x_m[cols], self.y_m[rows]])


def make_tiles(xy_m: Array, nodes: Nodes) -> list[Tile]:
    """Cut the grid into rectangles with equal numbers of points: small ones on dense ground."""
    tree = KDTree(xy_m)
    low_m, high_m = (np.array([nodes.x_m[end], nodes.y_m[end]]) for end in (0, -1))
    count = 1 if len(xy_m) <= _WINDOW_POINTS else math.ceil(len(xy_m) / _CORE_POINTS)
    cell_m = float(nodes.x_m[1] - nodes.x_m[0])
    tiles = []
    for low, high, core in _split(xy_m, np.arange(len(xy_m)), low_m, high_m, count):
        overlap_m = max(_OVERLAP * math.sqrt(np.ptp(xy_m[core], axis=0).prod()), cell_m / 2)
        tiles.append(Tile(low, high, overlap_m, core, _window(tree, core, low, high)))
    return tiles


def _split(
    xy_m: Array, inside: Array, low_m: Array, high_m: Array, count: int
) -> Iterator[tuple[Array, Array, Array]]:
    if count == 1:
        yield low_m, high_m, inside
        return
    axis = int(np.argmax(xy_m[inside].std(axis=0)))
    inside = inside[np.argsort(xy_m[inside, axis], kind="stable")]
    cut = len(inside) * (count // 2) // count
    first_high, second_low = high_m.copy(), low_m.copy()
    first_high[axis] = second_low[axis] = xy_m[inside[cut - 1 : cut + 1], axis].mean()
    yield from _split(xy_m, inside[:cut], low_m, first_high, count // 2)
    yield from _split(xy_m, inside[cut:], second_low, high_m, count - count // 2)


def _window(tree: KDTree, core: Array, low_m: Array, high_m: Array) -> Array:
    """The points nearest the rectangle, with a share for each side however sparse it is."""
    middle_m = tree.data[core].mean(axis=0)
    near = np.union1d(tree.query(middle_m, min(4 * _WINDOW_POINTS, tree.n))[1], core)
    places = tree.data[near]
    outside_m = np.linalg.norm(np.maximum(np.maximum(low_m - places, places - high_m), 0), axis=1)
    order = np.argsort(outside_m, kind="stable")
    near, away = near[order], places[order] - middle_m
    sector = np.rint(np.arctan2(*away.T) / (2 * np.pi) * _SECTORS) % _SECTORS
    turn = np.arange(len(near), dtype=float) - len(core)
    for number in range(_SECTORS):
        members = len(core) + np.flatnonzero(sector[len(core) :] == number)
        turn[members] = np.minimum(turn[members], 1.5 * _SECTORS * np.arange(len(members)))
    return np.sort(near[np.argsort(turn, kind="stable")[:_WINDOW_POINTS]])


def run_windows(
    work: Callable[..., Any], jobs: Iterable[tuple[Any, ...]], count: int, workers: int
) -> Iterator[Any]:
    """The results of `work` in order, from several processes if there is enough to do."""
    workers = (workers or min(joblib.cpu_count(), 8)) if count >= _PARALLEL_FROM else 1
    with joblib.parallel_config("loky", inner_max_num_threads=1):
        parallel = joblib.Parallel(workers, return_as="generator", max_nbytes=None)
    return parallel(joblib.delayed(work)(*job) for job in jobs)


def blend(
    points: Points,
    tiles: list[Tile],
    nodes: Nodes,
    style: Method,
    *,
    workers: int,
    progress: Callable[[float], None],
) -> tuple[Array, Array, Array, Array]:
    """At each node: the anomaly, its variance, the readings' spread, and a line's own variance."""
    jobs = (
        (points.take(tile.window), style, nodes.places_m(*_nodes_under(tile, nodes)))
        for tile in tiles
    )
    total, mean, scatter, variance, spread, line = np.zeros((6, *nodes.wanted.shape), np.float32)
    results = run_windows(_predict, jobs, len(tiles), workers)
    for done, (own_nt, own_nt2, spread_nt, line_nt2) in enumerate(results):
        tile = tiles[done]
        at = _nodes_under(tile, nodes)
        places = nodes.places_m(*at)
        depth = (np.minimum(places - tile.low_m, tile.high_m - places) / tile.overlap_m + 1) / 2
        ramp = np.clip(depth, 1e-3, 1)
        weight = np.prod(ramp * ramp * (3 - 2 * ramp), axis=1)
        share, surprise = weight / (total[at] + weight), own_nt - mean[at]
        total[at] += weight
        mean[at] += share * surprise
        scatter[at] = (1 - share) * (scatter[at] + share * surprise**2)
        variance[at] += share * (own_nt2 - variance[at])
        spread[at] += share * (spread_nt - spread[at])
        line[at] += share * (line_nt2 - line[at])
        progress((done + 1) / len(tiles))
    mean[total == 0] = np.nan
    return mean, variance + scatter, spread, line


def _nodes_under(tile: Tile, nodes: Nodes) -> tuple[Array, Array]:
    ends = np.array([tile.low_m - tile.overlap_m, tile.high_m + tile.overlap_m])
    left, right = np.searchsorted(nodes.x_m, ends[:, 0])
    bottom, top = np.searchsorted(nodes.y_m, ends[:, 1])
    rows, cols = np.nonzero(nodes.wanted[bottom:top, left:right])
    return rows + bottom, cols + left


def _predict(window: Points, style: Method, places_m: Array) -> tuple[Array, Array, float, float]:
    if not len(places_m):
        return np.empty(0), np.empty(0), 0.0, 0.0
    model = style.fit(window)
    mean_nt, variance_nt2 = model.predict(places_m, np.zeros(len(places_m)))
    return mean_nt, variance_nt2, model.spread_nt, model.line_variance_nt2
