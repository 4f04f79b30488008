"""Surveys from CSV files and bags."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from qmag_nav.arrays import Array
from qmag_nav.bags.files import is_bag
from qmag_nav.errors import InputError
from qmag_nav.fieldmap.base_station import BaseStation
from qmag_nav.fieldmap.map_settings import NANOTESLA_PER_UNIT
from qmag_nav.fieldmap.projection import as_crs, to_wgs84
from qmag_nav.fieldmap.survey.readings import Survey
from qmag_nav.logs.surveys.format import SurveyFormat
from qmag_nav.tables.columns import ALTITUDE, FIELD, LATITUDE, LONGITUDE, TIME, Column
from qmag_nav.tables.reader import LINE, open_table

_METRES = ("m", "metres")
_ANOMALY = ("total_field_anomaly", "anomaly", "magnetic_anomaly", "mag_anomaly", "tfa", "rmi")
_HEIGHTS = ("gps_alt", "gps_altitude", "gps_height", "elevation", "height_ell")
_LINES = ("line_number_segment", "line_number", "line_id", "line_no", "flight_line", "line_name")
_FIELD = replace(FIELD, aliases=(*_ANOMALY, *FIELD.aliases, "total_magnetic_intensity"))
_COMPONENTS = tuple(
    Column(f"mag_{axis}", (f"b{axis}", f"field_{axis}", f"magnetic_field_{axis}"), ("nt",))
    for axis in "xyz"
)
_COLUMNS = (
    LATITUDE.optional(),
    LONGITUDE.optional(),
    Column("x_m", ("x", "easting", "east", "utm_e", "utm_x"), _METRES, required=False),
    Column("y_m", ("y", "northing", "north", "utm_n", "utm_y"), _METRES, required=False),
    Column("z_m", ("z",), _METRES, required=False),
    replace(ALTITUDE, aliases=(*ALTITUDE.aliases, *_HEIGHTS)),
    TIME.optional(),
    Column("line", _LINES, kind="text", required=False),
)
MOST_READINGS = 10_000_000


def read_survey(paths: Sequence[str | Path], form: SurveyFormat | None = None) -> Survey:
    """One survey from several files or bags, such as one for each flight."""
    parts = [_read(Path(path), form or SurveyFormat()) for path in paths]
    return parts[0] if len(parts) == 1 else _joined(parts)


def _read(path: Path, form: SurveyFormat) -> Survey:
    if is_bag(path):
        from qmag_nav.logs.surveys.bag import read_survey_bag  # rosbags is slow to import

        return read_survey_bag(path, form)
    if any(form.sensor_offset_m):
        raise InputError(f"--sensor-offset is for bags; in {path}, give the sensor's own places.")
    return _read_csv(path, form)


def _read_csv(path: Path, form: SurveyFormat) -> Survey:
    chunks: list[dict[str, Array]] = []
    numbers: dict[str, int] = {}
    with open_table(path, _wanted_columns(path, form), form.columns) as table:
        is_planar = _uses_x_and_y(path, table.found, table.headings, form)
        for chunk in table.chunks():
            if "line" in chunk:
                labels = chunk["line"].tolist()
                chunk["line"] = np.array([numbers.setdefault(k, len(numbers)) for k in labels])
            chunks.append(chunk)
            if len(chunks) * len(chunks[0][LINE]) > MOST_READINGS:
                raise InputError(f"{path} has over {MOST_READINGS:,} rows; thin it or split it.")
    column = {name: np.concatenate([chunk[name] for chunk in chunks]) for name in chunks[0]}
    altitude_m = column.get("altitude_m")
    if not is_planar:
        latitude, longitude = column["latitude"], column["longitude"]
        if np.mean(np.abs(latitude) > 90) > 0.5:
            raise InputError(
                f"The column {table.found['latitude']} of {path} does not hold latitudes in "
                "degrees; check that the columns are not swapped, or use x_m and y_m with --crs."
            )
    elif form.datum:
        latitude, longitude = form.datum.to_geodetic(column["x_m"], column["y_m"])
        if altitude_m is None:
            altitude_m = form.datum.altitude_m + column.get("z_m", np.zeros(len(latitude)))
    else:
        latitude, longitude = _from_projected(column["x_m"], column["y_m"], form.crs)
        altitude_m = column.get("altitude_m", column.get("z_m"))
    if "field_nt" not in column:
        column["field_nt"] = np.linalg.norm([column[axis.name] for axis in _COMPONENTS], axis=0)
    return Survey(
        latitude,
        longitude,
        column["field_nt"] * NANOTESLA_PER_UNIT[form.units],
        altitude_m,
        column.get("time"),
        column.get("line") if len(numbers) > 1 else None,
        str(path),
    )


def _wanted_columns(path: Path, form: SurveyFormat) -> tuple[Column, ...]:
    """With the field's three components if the file has those and no total."""
    errors = []
    for columns in ((_FIELD, *_COLUMNS), (*_COMPONENTS, *_COLUMNS)):
        try:
            with open_table(path, columns, form.columns):
                return columns
        except InputError as error:
            errors.append(error)
    raise errors[any(axis.name in form.columns for axis in _COMPONENTS)]


def _uses_x_and_y(
    path: Path, found: Mapping[str, str], headings: list[str], form: SurveyFormat
) -> bool:
    planar, geodetic = {"x_m", "y_m"} <= set(found), {"latitude", "longitude"} <= set(found)
    if planar and (form.datum or form.crs):
        return True
    if geodetic:
        return False
    if planar:
        raise InputError(
            f"{path} gives places as {found['x_m']} and {found['y_m']}; say where they lie with "
            "--crs (such as EPSG:32633), or for a local frame with --datum LAT,LON."
        )
    raise InputError(
        f"{path} has no columns for latitude and longitude, or x_m and y_m; its headings are "
        f"{', '.join(headings)[:300]}. Name the right ones with --column latitude=HEADING."
    )


def _from_projected(x: Array, y: Array, crs: str) -> tuple[Array, Array]:
    known = np.isfinite(x) & np.isfinite(y)
    if known.any() and (
        transformer := to_wgs84(as_crs(crs), float(np.median(x[known])), float(np.median(y[known])))
    ):
        x, y = transformer.transform(x, y)
    return y, x


def _joined(parts: list[Survey]) -> Survey:
    name = f"{parts[0].name} and {len(parts) - 1} more"

    def column(attribute: str) -> Array | None:
        lacking = [part.name for part in parts if getattr(part, attribute) is None]
        if lacking and len(lacking) < len(parts) and attribute != "line":
            raise InputError(f"{lacking[0]} has no {attribute}, as the other files have; add it.")
        return None if lacking else np.concatenate([getattr(part, attribute) for part in parts])

    line = column("line")
    if line is not None:  # each file numbers its own lines
        line += len(line) * np.repeat(np.arange(len(parts)), [len(p.field_nt) for p in parts])
    latitude, longitude, field_nt = (
        np.concatenate([getattr(part, attribute) for part in parts])
        for attribute in ("latitude", "longitude", "field_nt")
    )
    records = [part.station.record() for part in parts if part.station]
    station = BaseStation.from_record(*np.concatenate(records, axis=1)) if records else None
    return Survey(
        latitude, longitude, field_nt, column("altitude_m"), column("time_s"), line, name, station
    )
