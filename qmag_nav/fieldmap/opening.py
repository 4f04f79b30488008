"""Open a map file of any format as a `FieldMap`."""

import dataclasses
import math
import re
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from qmag_nav.arrays import Array
from qmag_nav.errors import InputError, warn
from qmag_nav.fieldmap import local
from qmag_nav.fieldmap.core_lattice import CoreField
from qmag_nav.fieldmap.field_map import FieldMap
from qmag_nav.fieldmap.formats.raster import Raster, Reader
from qmag_nav.fieldmap.grid import Grid
from qmag_nav.fieldmap.map_settings import MapSettings
from qmag_nav.fieldmap.prepared import is_prepared, open_prepared
from qmag_nav.fieldmap.projection import as_crs, with_known_datum
from qmag_nav.fieldmap.regions import (
    box_in_degrees,
    column_runs,
    columns_a_turn,
    extent_text,
    format_box,
    window_of,
)
from qmag_nav.fieldmap.value_checks import check_magnitude, mark_gaps, nanotesla_per_unit
from qmag_nav.geo.dates import parse_date
from qmag_nav.geo.frames import metres_per_degree

__all__ = ["MapSettings", "open_map", "open_map_near"]

_ROWS_AT_ONCE = 256
_NEARBY_CELLS = 256


class _TooLarge(InputError):
    whole: Grid


def open_map(path: str | Path, settings: MapSettings | None = None) -> FieldMap:
    """Read a map, or only `settings.box` of it. Whatever has to be inferred is warned of."""
    settings, path = settings or MapSettings(), Path(path).expanduser()
    if not path.exists():
        raise InputError(f"The map {path} does not exist; check the path.")
    if is_prepared(path):
        return _adjusted(open_prepared(path), settings, path.name)
    from qmag_nav.fieldmap.formats.detection import open_raster  # a prepared map needs no GDAL

    with ExitStack() as stack:
        raster = open_raster(path, settings.layer, settings.max_cells, stack)
        field_map = _read(raster, settings, path.name)
    if re.search(r"(?<![A-Za-z])(RTP|rtp)(?![A-Za-z])", path.name):
        warn(
            f"By its name, {path.name} is reduced to the pole, which moves anomalies from where a "
            "sensor finds them; navigate on the plain total-field anomaly."
        )
    return field_map


def open_map_near(
    path: str | Path, settings: MapSettings, latitude: float, longitude: float
) -> FieldMap:
    """As `open_map`, but of a map past the size limit, the part round one place."""
    try:
        return open_map(path, settings)
    except _TooLarge as error:
        if settings.box or error.whole.is_local or abs(latitude) > 90:
            raise
        reach_m = _NEARBY_CELLS * error.whole.cell_size_m
    wide, high = (min(reach_m / float(metres), 180) for metres in metres_per_degree(latitude))
    box = max(latitude - high, -90), longitude - wide, min(latitude + high, 90), longitude + wide
    return open_map(path, dataclasses.replace(settings, box=box))


def _read(raster: Raster, settings: MapSettings, name: str) -> FieldMap:
    if raster.is_bytes and raster.scale == 1 and not raster.units and settings.units == "auto":
        raise InputError(
            f"{name} holds 8-bit grey levels, so it looks like a picture, not values of the field; "
            "get the data grid, or if they are values, give --map-units nT (map.units)."
        )
    whole = _place(raster, settings, name)
    rows, cols = _window(whole, settings, name)
    grid, runs = whole.window(rows, cols), column_runs(whole, cols)

    def read(reader: Reader) -> Array:
        parts = [reader(rows, run) for run in runs]
        return parts[0] if len(parts) == 1 else np.hstack(parts)

    def read_vector(readers: Sequence[Reader]) -> Array | None:
        return np.array([read(reader) for reader in readers]) if readers else None

    per_unit = nanotesla_per_unit(raster.units, settings, name)
    values = read(raster.read)
    mark_gaps(values, settings.nodata, name)
    if np.isnan(values).all():
        where = f"in the region {format_box(settings.box)}" if settings.box else "at all"
        raise InputError(f"{name} has no values {where}, only gaps; choose another.")
    if (raster.scale, raster.offset, per_unit) != (1, 0, 1):
        for block in np.array_split(values, 1 + len(values) // _ROWS_AT_ONCE):
            block[:] = (block.astype(float) * raster.scale + raster.offset) * per_unit
    if grid.is_local:
        settings = dataclasses.replace(settings, values="total")
    check_magnitude(values, settings, name, has_unit=bool(raster.units))
    altitude_m, span_m = raster.altitude_m, raster.altitude_span_m
    if not math.isnan(settings.altitude_m):
        altitude_m, span_m = settings.altitude_m, None
    elif raster.read_altitude_m and altitude_m is None:
        altitude_m, span_m = _surface(read(raster.read_altitude_m)[np.isfinite(values)])
    if settings.values == "total":
        _remove_core_field(values, grid, settings.survey_date, altitude_m or 0.0)
    band_nt = read(raster.read_uncertainty_nt) * per_unit if raster.read_uncertainty_nt else None
    return FieldMap(
        values,
        grid,
        altitude_m=altitude_m,
        altitude_span_m=span_m,
        uncertainty_nt=None if band_nt is None or np.isnan(band_nt).all() else band_nt,
        name=name,
        vector_nt=read_vector(raster.vector_readers),
        vector_uncertainty_nt=read_vector(raster.vector_uncertainty_readers),
    )


def _surface(heights_m: Array) -> tuple[float | None, tuple[float, float] | None]:
    """The altitude of a map with one for each cell, and its span if it is draped."""
    if not len(heights_m := heights_m[np.isfinite(heights_m)]):
        return None, None
    low_m, middle_m, high_m = np.quantile(heights_m, [0.001, 0.5, 0.999]).tolist()
    return middle_m, (low_m, high_m) if low_m < high_m else None


def _place(raster: Raster, settings: MapSettings, name: str) -> Grid:
    if min(raster.shape) < 2:
        raise InputError(f"{name} has a single row or column; a map needs at least 2 by 2 values.")
    plain = Grid("EPSG:4326", raster.transform, raster.shape)
    x, y = plain.to_xy(*plain.rim(2))
    fits_degrees = np.abs(x).max() <= 540 and np.abs(y).max() <= 90.001
    extent = f"x {x.min():.8g} to {x.max():.8g}, y {y.min():.8g} to {y.max():.8g}"
    stated = settings.crs or raster.crs
    if not stated and raster.in_degrees and fits_degrees:
        warn(
            f"{name} states no CRS, and its longitudes and latitudes are taken as WGS84; "
            "--map-crs (map.crs) settles it."
        )
        return plain
    crs = as_crs(stated) if stated else None
    if crs is None or not (crs.is_geographic or crs.is_projected):
        hint = "EPSG:4326 if they are longitude and latitude" if fits_degrees else "EPSG:32633"
        raise InputError(
            f"{name} states no coordinate reference system (CRS) for its coordinates ({extent}); "
            f"give it with --map-crs (map.crs), such as {hint}."
        )
    transform = raster.transform
    if raster.metres_per_unit and crs.is_projected:
        per_unit = raster.metres_per_unit / crs.axis_info[0].unit_conversion_factor
        transform = [per_unit * term for term in transform]
    grid = Grid(with_known_datum(crs, name), transform, raster.shape)
    in_range = not crs.is_geographic or np.abs(y).max() <= grid.turn / 4 + 1e-3
    if not (in_range and np.isfinite(grid.centre).all() and grid.cell_size_m > 0):
        raise InputError(
            f"The coordinates of {name} ({extent}) are not places in {crs.name}; give the right "
            "CRS with --map-crs (map.crs), and check that x is east and y is north."
        )
    return grid


def _window(whole: Grid, settings: MapSettings, name: str) -> tuple[slice, slice]:
    if settings.box:
        rows, cols = window_of(whole, box_in_degrees(whole, settings.box))
    else:  # round the whole Earth, the first column comes again to close the seam
        rows = slice(0, whole.shape[0])
        cols = slice(0, max(whole.shape[1], columns_a_turn(whole) + 1))
    cells = (rows.stop - rows.start) * min(cols.stop - cols.start, whole.shape[1])
    if cells > settings.max_cells:
        form = "XMIN,YMIN,XMAX,YMAX" if whole.is_local else "SOUTH,WEST,NORTH,EAST"
        error = _TooLarge(
            f"{'That region of ' if settings.box else ''}{name} has {cells:,} cells, above the "
            f"limit of {settings.max_cells:,}; clip it with --box {form} (map.box) "
            f"within {extent_text(whole)}, or raise --map-max-cells (map.max_cells)."
        )
        error.whole = whole
        raise error
    return rows, cols


def _remove_core_field(values_nt: Array, grid: Grid, date: str, altitude_m: float) -> None:
    if grid.is_local:
        values_nt -= local.LEVEL_NT
        return
    if not date:
        raise InputError(
            "A total-field map needs the date of its survey, to remove the core field of that "
            "day; give --map-survey-date (map.survey_date)."
        )
    core = CoreField(grid, parse_date(date, historic=True), altitude_m, historic=True)
    for row, line in enumerate(values_nt):
        line -= core.at_pixel(row, np.arange(len(line)))


def _adjusted(prepared: FieldMap, settings: MapSettings, name: str) -> FieldMap:
    """A prepared map as it is, index and all, unless a setting changes it."""
    unused = dataclasses.replace(settings, box=(), altitude_m=0, max_cells=MapSettings.max_cells)
    if repr(unused) != repr(MapSettings(altitude_m=0)):  # repr, since NaN differs from itself
        warn(f"{name} is prepared, so of the map settings only its box and altitude apply.")
    if not math.isnan(settings.altitude_m) and settings.altitude_m != prepared.altitude_m:
        prepared = FieldMap(
            grid=prepared.grid,
            altitude_m=settings.altitude_m,
            name=prepared.name,
            **prepared.layers,
        )
    return prepared.clip(box_in_degrees(prepared.grid, settings.box)) if settings.box else prepared
