"""`qmag-nav map grid`."""

import dataclasses
import json
import math
import os
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

from qmag_nav.cli import base_station_options as base
from qmag_nav.cli.options import ConfigOption, JsonOption, parse_numbers, progress_bar
from qmag_nav.cli.table_options import described, igrf_words, with_table_options
from qmag_nav.config_file import load_settings
from qmag_nav.errors import InputError
from qmag_nav.fieldmap.frames import MapFrame
from qmag_nav.fieldmap.survey.floors import choose_floor
from qmag_nav.fieldmap.survey.gridding import GriddedSurvey, grid_survey
from qmag_nav.fieldmap.survey.readings import Survey, looks_total
from qmag_nav.fieldmap.survey.settings import GriddingSettings
from qmag_nav.fieldmap.writing import write_geotiff
from qmag_nav.logs.files import recording_files
from qmag_nav.logs.surveys.dating import date_for_igrf, station_clock
from qmag_nav.logs.surveys.files import read_described_survey
from qmag_nav.logs.surveys.format import SurveyFormat
from qmag_nav.storage import refuse_overwrite
from qmag_nav.tables.format import TableFormat
from qmag_nav.text import figure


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
    sensor_offset: Annotated[
        str,
        typer.Option(
            metavar="FORWARD,LEFT,UP", help="Metres from the bag's places to its magnetometer."
        ),
    ] = "0,0,0",
    as_json: JsonOption = False,
    config: ConfigOption = None,
    *,
    table_format: TableFormat,
) -> None:
    """Make a map, with its uncertainty, from the readings of a survey."""
    flags = {"altitude_m": altitude_m, "gap_m": gap_m, "date": date, "field": field}
    settings = load_settings(
        GriddingSettings, config, cell_m=cell_m, level=level, workers=workers, **flags
    )
    settings.check_complete()
    stations = base.StationFlags(base_station, base_column, base_units)
    _check_output(out, [*recording_files(*surveys), *stations.files, config])
    table = dataclasses.replace(
        table_format, date=settings.date, field_units=table_format.field_units or units
    )
    form = SurveyFormat(
        datum=_parse_datum(datum),
        crs=crs,
        mag_topic=mag_topic,
        position_topic=position_topic,
        sensor_offset_m=parse_numbers(sensor_offset, "--sensor-offset", "FORWARD,LEFT,UP"),
        table=table,
        local=local or None,
        is_anomaly=settings.field == "anomaly",
    )
    if base_level_nt is not None and not base_station:
        raise InputError("--base-level-nt is the level of a record; give --base-station too.")
    survey, files = read_described_survey(surveys, form)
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
    gridded = _grid_with_progress(survey, settings)
    facts = _facts(gridded, removed_variation=bool(survey.station))
    facts["floor"], facts["igrf"] = floor_words or None, "not used: the readings are anomalies"
    if gridded.removed_igrf or survey.is_local:
        facts["igrf"] = igrf_words(settings.date, files, is_local=survey.is_local)
    write_geotiff(gridded.field_map, out, tags={"survey": json.dumps(facts)})
    if as_json:
        read = [one.as_json() for one in (*files, *stations.understood)]
        print(json.dumps(facts | {"read": read}, indent=2))
    else:
        lines = described(files) + described(stations.understood, "Station") + _lines(facts)
        print("\n".join([*(f"{label:<11}{text}" for label, text in lines), f"Wrote {out}"]))


def _grid_with_progress(survey: Survey, settings: GriddingSettings) -> GriddedSurvey:
    bar = progress_bar()
    if not bar.console.is_terminal:
        return grid_survey(survey, settings)
    with bar:
        task = bar.add_task("Gridding", total=1.0)
        return grid_survey(survey, settings, progress=lambda done: bar.update(task, completed=done))


def _check_output(out: Path, inputs: list[Path | None]) -> None:
    """Before the work, which may take minutes."""
    refuse_overwrite(out, *inputs)
    if out.suffix.lower() not in (".tif", ".tiff") or out.is_dir():
        raise InputError(f"The map is a GeoTIFF; give --out a file name ending in .tif, not {out}.")
    folder = next(folder for folder in out.resolve().parents if folder.exists())
    if not (folder.is_dir() and os.access(folder, os.W_OK)):
        raise InputError(f"{folder} is not a folder that can be written to; give another --out.")


def _parse_datum(text: str) -> MapFrame | None:
    form = "LAT,LON,ALT" if text.count(",") > 1 else "LAT,LON"
    return MapFrame(*parse_numbers(text, "--datum", form)) if text else None


def _facts(gridded: GriddedSurvey, *, removed_variation: bool) -> dict[str, Any]:
    def plain(values: dict[str, Any]) -> dict[str, Any]:
        return {name: None if math.isnan(value) else value for name, value in values.items()}

    field_map = gridded.field_map
    assert field_map.uncertainty_nt is not None
    return {
        "readings": gridded.readings,
        "dropped": dict(gridded.dropped),
        "lines": gridded.lines,
        "line_spacing_m": gridded.spacing_m,
        "removed_igrf": gridded.removed_igrf,
        "removed_variation": removed_variation,
        "levelling": plain(gridded.levelling._asdict()),
        "used_line_offsets": gridded.used_line_offsets,
        "used_heights": gridded.used_heights,
        "check": plain(gridded.check._asdict()),
        "is_local": field_map.grid.is_local,
        "rows": field_map.grid.shape[0],
        "cols": field_map.grid.shape[1],
        "gap_fraction": float(np.isnan(field_map.anomaly_nt).mean()),
        "altitude_m": field_map.altitude_m,
        "altitude_span_m": field_map.altitude_span_m,
        "median_uncertainty_nt": float(np.nanmedian(field_map.uncertainty_nt)),
    }


def _lines(facts: dict[str, Any]) -> list[tuple[str, str]]:
    crossings, check = facts["levelling"], facts["check"]
    dropped = ", ".join(f"{count:,} {cause}" for cause, count in facts["dropped"].items())
    layout = f"on {facts['lines']:,} lines about" if facts["lines"] else "scattered about"
    removed = ["IGRF"] * facts["removed_igrf"] + ["base station"] * facts["removed_variation"]
    levelling = "no crossings used"
    if crossings["before_nt"] is not None:
        levelling = (
            f"{crossings['crossings']:,} crossings differ by {figure(crossings['before_nt'])} nT, "
        )
        is_applied = crossings["applied"]
        levelling += (
            f"and by {figure(crossings['after_nt'])} nT after" if is_applied else "left as they are"
        )
    altitude = "not stated" if facts["altitude_m"] is None else f"{facts['altitude_m']:g} m"
    if facts["altitude_span_m"]:
        altitude += ", draped from {:g} to {:g} m".format(*facts["altitude_span_m"])
    checked = "too few lines to leave one out"
    if check["points"]:
        checked = (
            f"lines left out miss by {figure(check['median_error_nt'])} nT (median); the "
            f"uncertainty is fitted to put {check['within_2_sigma']:.0%} of them within 2σ"
        )
    optimism = "with no tie lines, errors of place, height and level are only estimated"
    lines = {
        "Floor": facts["floor"],
        "Readings": f"{facts['readings']:,} {layout} {figure(facts['line_spacing_m'], 4)} m apart",
        "Left out": dropped,
        "Removed": ", ".join(removed) or "nothing",
        "IGRF": facts["igrf"],
        "Levelling": levelling + "; lines matched to their neighbours" * facts["used_line_offsets"],
        "Check": checked,
        "Caution": optimism if crossings["before_nt"] is None else "",
        "Altitude": altitude,
        "Map": "local, "
        * facts["is_local"]
        + f"{facts['rows']} rows by {facts['cols']} columns, {facts['gap_fraction']:.0%} gaps, "
        f"median uncertainty {figure(facts['median_uncertainty_nt'])} nT",
    }
    return [(label, text) for label, text in lines.items() if text]
