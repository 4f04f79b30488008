"""From a survey to a map: reduce, average, level, fit, check and blend."""

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from pyproj import CRS, Transformer
from threadpoolctl import threadpool_limits

from qmag_nav.arrays import Array
from qmag_nav.compensation.compass import is_own_size
from qmag_nav.compensation.turns.iron import Iron
from qmag_nav.errors import InputError, warn
from qmag_nav.fieldmap import local
from qmag_nav.fieldmap.field_map import FieldMap
from qmag_nav.fieldmap.grid import Grid
from qmag_nav.fieldmap.projection import WGS84
from qmag_nav.mapping.survey import coverage
from qmag_nav.mapping.survey import points as geometry
from qmag_nav.mapping.survey.checking import LineCheck, band_nt, leave_lines_out, trial_costs
from qmag_nav.mapping.survey.layers import Style
from qmag_nav.mapping.survey.levelling import Levelling, level_lines
from qmag_nav.mapping.survey.points import Points
from qmag_nav.mapping.survey.readings import Survey, reduce_to_anomaly
from qmag_nav.mapping.survey.settings import GriddingSettings
from qmag_nav.mapping.survey.tiles import Tile, blend, make_tiles
from qmag_nav.mapping.survey.vector import _gridding as vectors
from qmag_nav.mapping.survey.vector._gridding import Components

_WIDEST_DEGREES = 25.0  # of arc from the middle; one transverse Mercator is 10% off there
_LEVEL_CELLS = 0.2  # a surface whose height varies by less than this is level
_CONVINCING = 5.0  # log likelihood that an option must gain in the median trial tile
_SURE_CELLS = 4  # nodes this near a reading are kept however large their error
_SIZE_SHARE = 0.6  # of the work, where there is a vector too


@dataclass(frozen=True)
class GriddedSurvey:
    """The map, and what was found and done on the way to it."""

    field_map: FieldMap
    readings: int
    dropped: Counter[str]
    removed_igrf: bool
    lines: int
    spacing_m: float
    levelling: Levelling
    used_heights: bool
    used_line_offsets: bool
    check: LineCheck
    vector_doubt: str = ""
    """Why components that the survey has made no vector."""
    iron: Iron | None = None


def grid_survey(
    survey: Survey,
    settings: GriddingSettings,
    *,
    progress: Callable[[float], None] = lambda share_done: None,
) -> GriddedSurvey:
    """Grid a survey on a transverse Mercator about its middle, or in its local frame.

    The result is deterministic.
    """
    settings.check_complete()
    cell_m = settings.cell_m
    components = Components(vectors.first_doubt(survey, settings))
    corrects_size = survey.vector_nt is not None and is_own_size(survey.field_nt, survey.vector_nt)
    survey, dropped, removed_igrf = reduce_to_anomaly(survey, settings)
    crs, xy_m = _project(survey)
    coverage.check_extent(xy_m, cell_m)
    spacing_m = geometry.line_spacing_m(xy_m, cell_m)
    nodes, distance_m = coverage.make_nodes(xy_m, cell_m, spacing_m, settings.gap_m)

    with threadpool_limits(1):  # threads only slow down matrices as small as these
        if survey.vector_nt is not None and not components.doubt:
            survey, components = vectors.clean_components(
                survey, xy_m, spacing_m, cell_m, corrects_size=corrects_size
            )
        points, lines, levelling = _levelled_points(survey, xy_m, spacing_m, settings)
        tiles = make_tiles(points.xy_m, nodes)
        surface_m = coverage.surface_heights_m(points)
        points, used_heights, line_offsets = _choose_model(
            points, surface_m, tiles, may_offset=settings.level and lines > 1
        )
        altitude_m, span_m, lift_m = _map_surface(survey, surface_m, settings)
        points = points._replace(height_m=points.height_m - lift_m)
        style = Style(line_offsets, harmonic=bool(np.abs(lift_m).max() > _LEVEL_CELLS * cell_m))
        if style.harmonic and components.passes:
            components = components._replace(
                doubt="--altitude-m is not the height at which the components were read",
                passes=None,
            )
        share = _SIZE_SHARE if components.passes else 1.0
        check = leave_lines_out(
            points,
            tiles,
            style,
            beside_m=max(spacing_m / 6, cell_m / 3),
            workers=settings.workers,
            spacing_m=spacing_m,
            cell_m=cell_m,
            crossing_nt=levelling.after_nt,
        )
        anomaly_nt, variance_nt2, spread_nt, line_nt2 = blend(
            *(points, tiles, nodes, style),
            workers=settings.workers,
            progress=lambda done: progress(share * done),
        )
    if not check.points:
        warn(
            f"{survey.name} has too few lines to leave one out, so the uncertainty is unchecked "
            "and has been doubled; survey several lines side by side."
        )
    if not settings.gap_m:  # where the error exceeds the field's own spread, nothing is known
        unknown = check.scale**2 * variance_nt2 > spread_nt**2
        anomaly_nt[unknown & (distance_m > max(_SURE_CELLS * cell_m, spacing_m / 2))] = np.nan
    uncertainty_nt = band_nt(anomaly_nt, variance_nt2 + line_nt2, check, cell_m)
    if components.walk_nt:  # a new pass has an offset too, and a size alone cannot show it
        walk_nt = min(components.walk_nt, float(np.nanmedian(uncertainty_nt)))
        uncertainty_nt = np.hypot(uncertainty_nt, np.float32(walk_nt))
    vector_nt = vector_uncertainty_nt = None
    if components.passes:
        with threadpool_limits(1):
            vector_nt, vector_uncertainty_nt = vectors.grid_components(
                components.passes,
                nodes._replace(wanted=np.isfinite(anomaly_nt)),
                distance_m,
                spacing_m,
                settings,
                lambda done: progress(share + (1 - share) * done),
            )
        vector_nt, vector_uncertainty_nt = vector_nt[:, ::-1], vector_uncertainty_nt[:, ::-1]

    transform = (cell_m, 0, nodes.x_m[0] - cell_m / 2, 0, -cell_m, nodes.y_m[-1] + cell_m / 2)
    field_map = FieldMap(
        anomaly_nt[::-1],
        Grid(crs, transform, anomaly_nt.shape),
        altitude_m=altitude_m,
        altitude_span_m=span_m,
        uncertainty_nt=uncertainty_nt[::-1],
        name=survey.name,
        vector_nt=vector_nt,
        vector_uncertainty_nt=vector_uncertainty_nt,
    )
    return GriddedSurvey(
        field_map,
        len(xy_m),
        dropped,
        removed_igrf,
        lines,
        spacing_m,
        levelling,
        used_heights,
        line_offsets,
        check,
        components.doubt,
        components.iron,
    )


def _project(survey: Survey) -> tuple[CRS, Array]:
    if survey.is_local:
        xy_m = np.column_stack(local.FRAME.to_map(survey.latitude, survey.longitude))
        return local.PLANE, xy_m.round(6)
    latitude = float(survey.latitude.min() + survey.latitude.max()) / 2
    east = (survey.longitude - survey.longitude[0] + 180) % 360 - 180
    longitude = float(survey.longitude[0] + (east.min() + east.max()) / 2 + 180) % 360 - 180
    if np.max(np.ptp(east) / 2 * np.cos(np.radians(survey.latitude))) > _WIDEST_DEGREES:
        raise InputError(
            f"{survey.name} spans {np.ptp(east):.0f}° of longitude, too wide for one map; split "
            "it, or take out any stray places."
        )
    origin = {"lat_0": round(latitude, 6), "lon_0": round(longitude, 6)}
    crs = CRS(proj="tmerc", datum="WGS84", units="m", **origin)
    to_plane = Transformer.from_crs(WGS84, crs, always_xy=True)
    return crs, np.column_stack(to_plane.transform(survey.longitude, survey.latitude))


def _levelled_points(
    survey: Survey, xy_m: Array, spacing_m: float, settings: GriddingSettings
) -> tuple[Points, int, Levelling]:
    """Averages along the lines, levelled; and the number of lines, 0 for scattered points."""
    cell_m = settings.cell_m
    # Shorter pieces would fill a window with one line, and leave no room for its neighbours.
    piece_m = max(float(np.clip(cell_m, spacing_m / 8, spacing_m / 4)), cell_m / 2)
    heights_m = np.zeros(len(xy_m)) if survey.altitude_m is None else survey.altitude_m
    line = geometry.straight_lines(xy_m, survey.line, spacing_m)
    # Scattered points are left out by patches instead.
    groups = geometry.square_numbers(xy_m, 2 * spacing_m) if line is None else line
    points = geometry.average_along_lines(Points(xy_m, heights_m, survey.field_nt, groups), piece_m)
    levelling = Levelling()
    if settings.level and line is not None:
        points, levelling = level_lines(points, max(spacing_m, 2.5 * piece_m))
    lines = 0 if line is None else int(points.line.max()) + 1
    return geometry.average_crowded(points, piece_m), lines, levelling


def _choose_model(
    points: Points, surface_m: Array, tiles: list[Tile], *, may_offset: bool
) -> tuple[Points, bool, bool]:
    """The points with heights above the surface, whether those count, and whether offsets do.

    Logged heights are often noise, as a ground robot's satellite heights are. Lines that cross no
    others can still be levelled against their neighbours, at a small cost if they had no need.
    """
    flat = points._replace(height_m=np.zeros(len(surface_m)))
    raised = points._replace(height_m=points.height_m - surface_m)
    options = [
        (use_heights, offsets)
        for use_heights in (False, True)[: 1 + bool(np.ptp(raised.height_m))]
        for offsets in (False, True)[: 1 + may_offset]
    ]
    if len(options) > 1:
        costs = np.array(
            [
                trial_costs(raised if use_heights else flat, tiles, Style(offsets))
                + _CONVINCING * (use_heights + offsets)
                for use_heights, offsets in options
            ]
        )
        options = [options[np.argmin(np.median(costs - costs[0], axis=1))]]
    use_heights, offsets = options[0]
    return raised if use_heights else flat, use_heights, offsets


def _map_surface(
    survey: Survey, surface_m: Array, settings: GriddingSettings
) -> tuple[float | None, tuple[float, float] | None, Array]:
    """The map's altitude, its span if it is draped, and its height above the survey's surface."""
    wanted_m, no_lift = settings.altitude_m, np.zeros(len(surface_m))
    if survey.altitude_m is None:
        if math.isnan(wanted_m) and not survey.is_local:
            warn(
                f"{survey.name} has no heights, so the map states no altitude and cannot be "
                "continued upward; give the survey's altitude with --altitude-m.",
                stacklevel=3,
            )
        return None if math.isnan(wanted_m) else wanted_m, None, no_lift
    low_m, middle_m, high_m = np.quantile(surface_m, [0.001, 0.5, 0.999]).round(3).tolist()
    if math.isnan(wanted_m):
        is_level = high_m - low_m < _LEVEL_CELLS * settings.cell_m
        return middle_m, None if is_level else (low_m, high_m), no_lift
    if wanted_m < low_m - settings.cell_m:
        raise InputError(
            f"--altitude-m {wanted_m:g} is below the survey ({low_m:g} to {high_m:g} m), where "
            "the field has detail that it never saw; give at least its lowest altitude."
        )
    return wanted_m, None, wanted_m - surface_m
