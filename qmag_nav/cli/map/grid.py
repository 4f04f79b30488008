"""`qmag-nav map grid`."""

import dataclasses
import json
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

from qmag_nav.cli.map._facts import fact_lines, survey_facts
from qmag_nav.cli.options import ConfigOption, JsonOption, parse_datum, showing
from qmag_nav.cli.options import base_station as base
from qmag_nav.cli.options.table import (
    SensorOffsetOption,
    described,
    igrf_words,
    parse_sensor_offsets,
    with_table_options,
)
from qmag_nav.compensation.compass import CompassCalibration, load_compass_calibration
from qmag_nav.config_file import load_settings
from qmag_nav.errors import InputError
from qmag_nav.fieldmap.writing import write_geotiff
from qmag_nav.geo.frames import MapFrame
from qmag_nav.mapping.survey.floors import choose_floor
from qmag_nav.mapping.survey.gridding import grid_survey
from qmag_nav.mapping.survey.readings import Survey, looks_total
from qmag_nav.mapping.survey.settings import GriddingSettings
from qmag_nav.pipeline.odometry_forms import OdometrySettings
from qmag_nav.recordings.files import recording_files
from qmag_nav.recordings.surveys.files import date_for_igrf, read_described_survey, station_clock
from qmag_nav.recordings.surveys.format import SurveyFormat
from qmag_nav.recordings.tables.format import TableFormat
from qmag_nav.storage import check_outputs


def _setting(name: str, *flags: str) -> Any:
    """The option for a setting, with its description."""
    spec = next(spec for spec in GriddingSettings.specs() if spec.name == name)
    return typer.Option(*flags, help=spec.description, metavar="|".join(spec.choices) or None)


@with_table_options
def command(
    surveys: Annotated[
        list[Path], typer.Argument(metavar="SURVEY...", help="Tables, instruments' files or bags.")
    ],
    out: Annotated[Path, typer.Option(metavar="MAP.tif", help="The GeoTIFF to write.")],
    cell_m: Annotated[float | None, _setting("cell_m")] = None,
    altitude_m: Annotated[float | None, _setting("altitude_m")] = None,
    gap_m: Annotated[float | None, _setting("gap_m")] = None,
    date: Annotated[str | None, _setting("date")] = None,
    field: Annotated[str | None, _setting("field")] = None,
    level: Annotated[bool | None, _setting("level", "--level/--no-level")] = None,
    workers: Annotated[int | None, _setting("workers")] = None,
    floor: Annotated[
        str, typer.Option(metavar="N|all", help="The floor to map, where there are several.")
    ] = "",
    base_station: base.BaseStationOption = None,
    base_level_nt: base.BaseLevelOption = None,
    base_column: base.BaseColumnOption = None,
    base_units: base.BaseUnitsOption = None,
    units: Annotated[str, typer.Option(metavar="UNIT", help="The same as --field-units.")] = "",
    crs: Annotated[
        str, typer.Option(help="The CRS of x and y, or of latitude and longitude: EPSG:32633.")
    ] = "",
    local: Annotated[
        bool,
        typer.Option(
            "--local",
            help="Make a local map, of x and y with no place on the Earth. The default where "
            "nothing places them.",
        ),
    ] = False,
    datum: Annotated[
        str,
        typer.Option(
            metavar="LAT,LON[,ALT]",
            help="The origin of poses, or of x and y columns, in a local east-north-up frame.",
        ),
    ] = "",
    mag_topic: Annotated[str, typer.Option(help="The bag's magnetometer.")] = "",
    position_topic: Annotated[str, typer.Option(help="The bag's fixes or poses.")] = "",
    sensor_offset: SensorOffsetOption = None,
    as_json: JsonOption = False,
    config: ConfigOption = None,
    vector: Annotated[bool | None, _setting("vector", "--vector/--no-vector")] = None,
    calibration: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The compass's, from `qmag-nav calibrate`.")
    ] = None,
    anomaly: Annotated[
        bool, typer.Option("--anomaly", help="The same as --field anomaly.")
    ] = False,
    *,
    table_format: TableFormat,
) -> None:
    """Make a map, with its uncertainty, from the readings of a survey."""
    field = "anomaly" if anomaly else field
    flags = {"altitude_m": altitude_m, "gap_m": gap_m, "date": date, "field": field}
    settings = load_settings(
        GriddingSettings,
        config,
        cell_m=cell_m,
        level=level,
        workers=workers,
        vector=vector,
        **flags,
    )
    settings.check_complete()
    stations = base.StationFlags(base_station, base_column, base_units)
    check_outputs([out], *recording_files(*surveys), *stations.files, config, calibration)
    if out.suffix.lower() not in (".tif", ".tiff"):
        raise InputError(f"The map is a GeoTIFF; give --out a file name ending in .tif, not {out}.")
    table = dataclasses.replace(
        table_format, date=settings.date, field_units=table_format.field_units or units
    )
    offsets_m = parse_sensor_offsets(sensor_offset)
    form = SurveyFormat(
        datum=MapFrame(*parse_datum(datum)) if datum else None,
        crs=crs,
        mag_topic=mag_topic,
        position_topic=position_topic,
        table=table,
        local=local or None,
        is_anomaly=settings.field == "anomaly",
        offsets_m={name: one for name, one in offsets_m.items() if any(one) or len(one) > 3},
        odometry=load_settings(OdometrySettings, config),
        is_compass=bool(calibration),
    )
    if base_level_nt is not None and not base_station:
        raise InputError("--base-level-nt is the level of a record; give --base-station too.")
    compass = load_compass_calibration(calibration) if calibration else None
    survey, files = read_described_survey(surveys, form)
    survey = _calibrated(survey, compass) if compass else survey
    survey, floor_words = choose_floor(survey, settings.cell_m, floor)
    if looks_total(survey.field_nt) and not (survey.is_local or form.is_anomaly):
        settings = dataclasses.replace(settings, date=date_for_igrf(survey, files, settings.date))
    if stations.paths and survey.time_s is not None:
        station = stations.read(table, *station_clock(files), base_level_nt)
        survey = dataclasses.replace(survey, station=station)
    elif stations.paths:
        raise InputError(
            f"A base station needs the time of each reading, and {survey.name} has none; name the "
            "column with --column time=HEADING."
        )
    with showing("Gridding") as progress:
        gridded = grid_survey(survey, settings, progress=progress)
    facts = survey_facts(gridded, removed_variation=bool(survey.station))
    facts["floor"], facts["igrf"] = floor_words or None, "not used: the readings are anomalies"
    if gridded.removed_igrf or survey.is_local:
        facts["igrf"] = igrf_words(settings.date, files, is_local=survey.is_local)
    write_geotiff(gridded.field_map, out, tags={"survey": json.dumps(facts)})
    if as_json:
        read = [one.as_json() for one in (*files, *stations.understood)]
        print(json.dumps(facts | {"read": read}, indent=2))
    else:
        lines = described(files) + described(stations.understood, "Station") + fact_lines(facts)
        print("\n".join([*(f"{label:<11}{text}" for label, text in lines), f"Wrote {out}"]))


def _calibrated(survey: Survey, compass: CompassCalibration) -> Survey:
    if survey.vector_nt is None or np.isnan(survey.vector_nt).all():
        why = survey.vector_doubt or "it needs mag_x, mag_y and mag_z"
        raise InputError(f"{survey.name} has no vector for --calibration to correct: {why}.")
    field_nt, vector_nt = compass.corrected(survey.field_nt, survey.vector_nt)
    return dataclasses.replace(survey, field_nt=field_nt, vector_nt=vector_nt)
