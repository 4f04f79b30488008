"""A simulated hall, a survey of any map, and a base station beside it."""

import csv
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
from pyproj import CRS
from scipy import signal

from qmag_nav.arrays import Array
from qmag_nav.errors import InputError
from qmag_nav.fieldmap.field_map import FieldMap
from qmag_nav.fieldmap.grid import Grid, bilinear
from qmag_nav.geo.core_field import core_field_nt
from qmag_nav.geo.dipole import dipole_tensor
from qmag_nav.geo.frames import displace
from qmag_nav.mapping.survey.readings import Survey
from qmag_nav.recordings.tables.cells import format_time
from qmag_nav.simulation.world import World
from qmag_nav.storage import text_output

HALL_CENTRE = (47.0, 8.0)
_HALL_NODES, _HALL_CELL_M = 301, 0.1
_HALL_EARTH_ENU_NT = np.array([1200.0, 21_600.0, -43_000.0])
# Steel under the floor and in the roof: height over the sensor (m), pieces per m², moment (A·m²).
_HALL_STEEL = ((-1.0, 1.5, 5.0), (-1.6, 0.05, 70.0), (4.0, 0.1, 250.0))
_STEEL_REACH_NODES = 105

_LINE_SPACING_CELLS = 5
_LINES_PER_TIE = 8
_MOST_SURVEYED_CELLS = 400  # along each side
_TURN_CELLS = 20
_PLACE_ERROR_CELLS = 0.1
_SURVEY_NOISE_NT = 0.5

_STATION_NORTH_M = 20_000.0
_STATION_CRUST_NT = 350.0
_STATION_NOISE_NT = 0.1
_STATION_MARGIN_S = 3600.0
_MOST_STATION_ROWS = 200_000


def hall_map(seed: int = 0) -> FieldMap:
    """The true anomaly in a 30 m hall, summed from dipoles: its reinforcement, pipes and beams."""
    rng = np.random.default_rng(seed)
    along_m = _HALL_CELL_M * np.arange(-_STEEL_REACH_NODES, _STEEL_REACH_NODES + 1)
    east_m, north_m = np.meshgrid(along_m, -along_m)
    size = _HALL_NODES + 2 * _STEEL_REACH_NODES
    strength_nt = np.linalg.norm(_HALL_EARTH_ENU_NT)
    field_nt = np.tile(_HALL_EARTH_ENU_NT, (_HALL_NODES, _HALL_NODES, 1))
    for height_m, per_m2, moment in _HALL_STEEL:
        moments = moment * rng.normal(size=(size, size, 3))
        moments *= rng.random((size, size, 1)) < per_m2 * _HALL_CELL_M**2
        tensor = dipole_tensor(np.dstack([east_m, north_m, np.full_like(east_m, -height_m)]))
        field_nt += signal.fftconvolve(moments[:, :, None], tensor, "valid", axes=(0, 1)).sum(-1)
    crs = CRS(proj="tmerc", lat_0=HALL_CENTRE[0], lon_0=HALL_CENTRE[1], datum="WGS84", units="m")
    half_m = _HALL_NODES * _HALL_CELL_M / 2
    grid = Grid(crs, (_HALL_CELL_M, 0, -half_m, 0, -_HALL_CELL_M, half_m), field_nt.shape)
    anomaly_nt = np.linalg.norm(field_nt, axis=-1) - strength_nt
    return FieldMap(anomaly_nt, grid, altitude_m=0.0, name="simulated hall")


def simulate_survey(field_map: FieldMap, world: World) -> Survey:
    """Total field along lines five cells apart, then tie lines, over the middle 400 cells of a map.

    The readings hold the world's variation and some noise, and the logged places are slightly off.
    """
    rng, grid = world.rng("survey"), field_map.grid
    passes = list(_passes(grid.shape))
    row, col = np.concatenate(passes, axis=1)
    line = np.repeat(np.arange(len(passes)), [one.shape[1] for one in passes])
    speed_mps = world.speed_mps or grid.cell_size_m
    cells = np.arange(len(line)) + _TURN_CELLS * line
    time_s = world.start_s + cells * grid.cell_size_m / speed_mps
    anomaly_nt = bilinear(field_map.at_altitude(world.altitude_m).anomaly_nt, row, col)
    if np.isnan(anomaly_nt).all():
        raise InputError("The middle of the map is a gap; choose the ground to survey with --box.")
    field_nt = anomaly_nt + core_field_nt(*grid.to_geodetic(row, col), world.altitude_m, time_s)
    field_nt += world.variation_nt(time_s) + rng.normal(0, _SURVEY_NOISE_NT, len(line))
    logged = np.array([row, col]) + rng.normal(0, _PLACE_ERROR_CELLS, (2, len(line)))
    altitude_m = np.full(len(line), world.altitude_m)
    survey = Survey(*grid.to_geodetic(*logged), field_nt, altitude_m, time_s, line)
    return survey.take(np.isfinite(field_nt))


def _passes(shape: tuple[int, int]) -> Iterator[Array]:
    """The rows and columns along each line, there and back."""
    rows, cols = (
        np.arange(min(size, _MOST_SURVEYED_CELLS)) + max(size - _MOST_SURVEYED_CELLS, 0) // 2
        for size in shape
    )
    for number, row in enumerate(rows[::_LINE_SPACING_CELLS]):
        yield np.array([np.full(len(cols), row), cols[:: (-1) ** number]], dtype=float)
    ties = _LINES_PER_TIE * _LINE_SPACING_CELLS
    for number, col in enumerate(cols[ties // 4 :: ties]):
        yield np.array([rows[:: -((-1) ** number)], np.full(len(rows), col)], dtype=float)


def write_survey(path: str | Path, field_map: FieldMap, world: World) -> float:
    """Write `simulate_survey` as CSV for `map grid`. Returns the time of its last reading."""
    survey = simulate_survey(field_map, world)
    assert survey.time_s is not None and survey.line is not None
    columns = survey.time_s, survey.line, survey.latitude, survey.longitude, survey.field_nt
    altitude = f"{world.altitude_m:g}"
    rows = (
        (format_time(t), f"L{line + 1}", f"{lat:.9f}", f"{lon:.9f}", altitude, f"{field:.2f}")
        for t, line, lat, lon, field in zip(*columns, strict=True)
    )
    _write_csv(path, "time,line,latitude,longitude,altitude_m,field_nt", rows)
    return float(survey.time_s[-1])


def write_base_station(path: str | Path, world: World, start_s: float, end_s: float) -> None:
    """Write what a magnetometer on other ground records, from an hour before to an hour after."""
    span_s = end_s - start_s + 2 * _STATION_MARGIN_S
    time_s = start_s - _STATION_MARGIN_S + np.arange(0, span_s, span_s // _MOST_STATION_ROWS + 1)
    place = displace(*world.field_map.grid.centre, 0.0, _STATION_NORTH_M)
    field_nt = core_field_nt(*place, 0.0, start_s) + _STATION_CRUST_NT + world.variation_nt(time_s)
    field_nt += world.rng("base station").normal(0, _STATION_NOISE_NT, len(time_s))
    rows = ((format_time(t), f"{field:.2f}") for t, field in zip(time_s, field_nt, strict=True))
    _write_csv(path, "time,field_nt", rows)


def _write_csv(path: str | Path, headings: str, rows: Iterable[Iterable[str]]) -> None:
    with text_output(path) as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(headings.split(","))
        writer.writerows(rows)
