"""From a survey's components to a map's: judge them, take out the compass's iron, and grid."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.spatial import KDTree

from qmag_nav.arrays import Array
from qmag_nav.compensation.turns import kernel as kernels
from qmag_nav.compensation.turns.iron import Iron, fit_iron
from qmag_nav.compensation.turns.passes import Passes, cut_into_pieces
from qmag_nav.geo.rotations import to_world
from qmag_nav.mapping.survey import points as geometry
from qmag_nav.mapping.survey.checking import band_nt, leave_lines_out
from qmag_nav.mapping.survey.readings import Survey
from qmag_nav.mapping.survey.settings import GriddingSettings
from qmag_nav.mapping.survey.tiles import Nodes, blend, make_tiles
from qmag_nav.mapping.survey.vector import _trust as trust

_LEAST_PIECES = 12
_SURE_SIGMAS = 10.0
_MOST_PASSES = 3
_SCALE_PRIOR_POINTS = 20  # how many points the survey's own scale is worth in one window


class Components(NamedTuple):
    """A survey's usable components with the `iron` taken out, or else the `doubt` about them.

    `walk_nt` is the rms of what the walks' own offsets had added to the size.
    """

    doubt: str = ""
    passes: Passes | None = None
    iron: Iron | None = None
    walk_nt: float = 0.0


def first_doubt(survey: Survey, settings: GriddingSettings) -> str:
    """Why a survey, as it was read, can give no vector; empty if it may."""
    if survey.vector_nt is None:
        return survey.vector_doubt
    if not settings.vector:
        return "turned off"
    if survey.attitude_rad is None or np.isnan(survey.attitude_rad[:, 2]).all():
        return survey.vector_doubt or "the survey has no heading"
    return trust.doubt_of_units(survey)


def clean_components(
    survey: Survey, xy_m: Array, spacing_m: float, cell_m: float, *, corrects_size: bool
) -> tuple[Survey, Components]:
    """With `corrects_size`, the survey that comes back has the iron out of its readings too."""
    assert survey.vector_nt is not None and survey.attitude_rad is not None
    with np.errstate(over="ignore"):
        sizes_nt = np.linalg.norm(survey.vector_nt, axis=1)
    known = np.isfinite(sizes_nt + survey.attitude_rad[:, 2]) & (sizes_nt > 0)
    too_few = Components("too few readings have both components and a heading")
    if known.sum() < _LEAST_PIECES:
        return survey, too_few
    known &= sizes_nt < 20 * np.median(sizes_nt[known])
    part, xy_m = survey.take(known), xy_m[known]
    vector_nt, attitude_rad = survey.vector_nt[known], survey.attitude_rad[known]
    piece_m = max(min(cell_m, spacing_m / 4), cell_m / 2)
    if doubt := trust.doubt_of_attitude(part, xy_m, 2 * cell_m):
        return survey, Components(doubt)
    passes = cut_into_pieces(xy_m, part.time_s, attitude_rad, vector_nt, piece_m)
    if len(passes.walk) < _LEAST_PIECES:
        return survey, too_few
    iron = fit_iron(passes)
    vector_nt = iron.removed_from(vector_nt, passes.walk[passes.piece])
    world_nt = passes.means(to_world(attitude_rad, vector_nt))
    if doubt := trust.doubt_of_result(world_nt, iron.offset_nt):
        return survey, Components(doubt)
    walk_nt = 0.0
    if corrects_size:  # a reading with no heading has the same iron in it
        walk = passes.walk[passes.piece][np.maximum(np.cumsum(known) - 1, 0)]
        clean_nt = _sure_part(iron).removed_from(survey.vector_nt, walk)
        change_nt = np.linalg.norm(clean_nt, axis=1) - sizes_nt
        change_nt[~np.isfinite(change_nt)] = 0
        survey = replace(survey, field_nt=survey.field_nt + change_nt)
        along_nt = (iron.walk_offsets_nt[passes.walk[passes.piece]] * vector_nt).sum(axis=1)
        walk_nt = float(np.std(along_nt / np.linalg.norm(vector_nt, axis=1)))
    return survey, Components("", passes._replace(world_nt=world_nt), iron, walk_nt)


def _sure_part(iron: Iron) -> Iron:
    """A match of the size cannot learn an offset, so one that is only roughly known stays in it."""
    is_sure = np.linalg.norm(iron.offset_nt / iron.offset_sigma_nt) > _SURE_SIGMAS
    is_sure |= (iron.gains != np.eye(3)).any()
    return iron if is_sure else iron._replace(offset_nt=np.zeros(3))


def grid_components(
    passes: Passes,
    nodes: Nodes,
    distance_m: Array,
    spacing_m: float,
    settings: GriddingSettings,
    progress: Callable[[float], None],
) -> tuple[Array, Array]:
    """East, north and up on the wanted nodes, and their 1σ.

    `distance_m` is from each node to the nearest reading, with or without a vector.
    """
    cell_m, xy_m = settings.cell_m, passes.xy_m
    rows, cols = np.nonzero(wanted := nodes.wanted.copy())
    own_m = KDTree(xy_m).query(nodes.places_m(rows, cols))[0]
    wanted[rows, cols] = own_m <= distance_m[rows, cols] + max(spacing_m / 2, 2 * cell_m)
    nodes = nodes._replace(wanted=wanted)
    kept = _uncrowded(passes)
    tiles = make_tiles(xy_m[kept], nodes)
    line = geometry.straight_lines(xy_m, None, spacing_m)
    line = geometry.square_numbers(xy_m, 2 * spacing_m) if line is None else line
    near = kernels.neighbourhoods(passes)
    usual = kernels.usual_kernels(passes.world_nt, passes.piece_m)
    layers: list[Array] = []
    bands = []
    for axis, values_nt in enumerate(passes.world_nt.T):
        kernel, mean_nt = kernels.fit_kernel(values_nt, near, usual[axis]), values_nt.mean()
        method = _PassMethod(kernel)
        heights_m = np.zeros(len(xy_m))
        points = geometry.Points(xy_m, heights_m, values_nt - mean_nt, line, passes.along_m)
        points = points.take(kept)
        check = leave_lines_out(
            points,
            tiles,
            method,
            beside_m=max(spacing_m / 6, cell_m / 3),
            workers=settings.workers,
            spacing_m=spacing_m,
            cell_m=cell_m,
        )
        layer_nt, variance_nt2, _, _ = blend(
            *(points, tiles, nodes, method),
            workers=settings.workers,
            progress=lambda done: progress((len(layers) + done) / 3),
        )
        layers.append(layer_nt + np.float32(mean_nt))
        bands.append(band_nt(layer_nt, variance_nt2, check, cell_m))
    return np.array(layers), np.array(bands)


def _uncrowded(passes: Passes) -> Array:
    """Of very many passes over one spot, the latest; or a window would hold little but one lane."""
    square = geometry.square_numbers(passes.xy_m, passes.piece_m)
    counts = np.bincount(square)
    if counts.mean() <= _MOST_PASSES:
        return np.arange(len(square))
    order = np.argsort(square, kind="stable")
    from_last = np.cumsum(counts)[square[order]] - np.arange(len(square))
    return np.sort(order[from_last <= _MOST_PASSES])


class _PassMethod(NamedTuple):
    kernel: kernels.Kernel

    def fit(self, points: geometry.Points) -> "_PassModel":
        return _PassModel(points, self.kernel)


class _PassModel:
    """One window of values that are about their survey's mean. Rough ground widens its variance."""

    line_variance_nt2 = 0.0

    def __init__(self, points: geometry.Points, kernel: kernels.Kernel) -> None:
        assert points.along_m is not None
        self._kernel, self._xy_m = kernel, points.xy_m
        self.spread_nt = math.sqrt(kernel.near_nt2 + kernel.far_nt2 + kernel.pass_nt2)
        covariance = kernel.of_readings(*kernels.distances(points.xy_m, points.along_m))
        self._variance_nt2 = covariance[0, 0]
        factor = linalg.cholesky(covariance, lower=True, check_finite=False)
        self._root = linalg.lapack.dtrtri(factor, lower=True)[0]
        self._white = self._root @ points.anomaly_nt
        self._scale = (_SCALE_PRIOR_POINTS + self._white @ self._white) / (
            _SCALE_PRIOR_POINTS + len(self._white)
        )

    def predict(self, xy_m: Array, height_m: Array) -> tuple[Array, Array]:
        """The component in nT, and the variance of a new pass about it."""
        parts = []
        for places_m in np.array_split(xy_m, len(xy_m) // 1000 + 1):
            square_m2 = (self._xy_m.T[:, :, None] - places_m.T[:, None]) ** 2
            link = self._root @ self._kernel.of_field(square_m2)
            parts.append([self._white @ link, self._variance_nt2 - (link * link).sum(axis=0)])
        mean_nt, variance_nt2 = np.concatenate(parts, axis=1)
        return mean_nt, self._scale * variance_nt2
