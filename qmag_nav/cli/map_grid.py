"""`qmag-nav map grid`."""

import dataclasses
import json
import math
import os
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

from qmag_nav.bags.files import files_of
from qmag_nav.cli.base_station_options import BaseLevelOption, BaseStationOption
from qmag_nav.cli.column_options import ColumnOption
from qmag_nav.cli.options import ConfigOption, JsonOption, parse_numbers, progress_bar
from qmag_nav.config_file import load_settings
from qmag_nav.errors import InputError
from qmag_nav.fieldmap.frames import MapFrame
from qmag_nav.fieldmap.survey.gridding import GriddedSurvey, grid_survey
from qmag_nav.fieldmap.survey.readings import Survey
from qmag_nav.fieldmap.survey.settings import GriddingSettings
from qmag_nav.fieldmap.writing import write_geotiff
from qmag_nav.logs.stations.files import read_base_station
from qmag_nav.logs.surveys.files import read_survey
from qmag_nav.logs.surveys.format import SurveyFormat
from qmag_nav.storage import refuse_overwrite
from qmag_nav.tables.columns import parse_overrides


def _setting(name: str, *flags: str) -> Any:
    """The option for a setting, with its description."""
    spec = next(spec for spec in GriddingSettings.specs() if spec.name == name)
    return typer.Option(*flags, help=spec.description, metavar="|".join(spec.choices) or None)


def command(
    surveys: Annotated[
        list[Path], typer.Argument(metavar="SURVEY...", help="CSV files of survey points, or bags.")
    ],
    out: Annotated[Path, typer.Option(metavar="MAP.tif", help="The GeoTIFF to write.")],
    cell_m: Annotated[float | None, _setting("cell_m")] = None,
    altitude_m: Annotated[float | None, _setting("altitude_m")] = None,
    gap_m: Annotated[float | None, _setting("gap_m")] = None,
    date: Annotated[str | None, _setting("date")] = None,
    field: Annotated[str | None, _setting("field")] = None,
    level: Annotated[bool | None, _setting("level", "--level/--no-level")] = None,
    workers: Annotated[int | None, _setting("workers")] = None,
    base_station: BaseStationOption = None,
    base_level_nt: BaseLevelOption = None,
    column: ColumnOption = None,
    units: Annotated[str, typer.Option(help="The unit of a CSV's field: nT, uT, T, G...")] = "nT",
    crs: Annotated[str, typer.Option(help="The CRS of x and y columns, such as EPSG:32633.")] = "",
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
) -> None:
    """Make a map, with its uncertainty, from the readings of a survey."""
    flags = {"altitude_m": altitude_m, "gap_m": gap_m, "date": date, "field": field}
    settings = load_settings(
        GriddingSettings, config, cell_m=cell_m, level=level, workers=workers, **flags
    )
    settings.check_complete()
    _check_output(out, [*surveys, *(base_station or ()), config])
    form = SurveyFormat(
        datum=_parse_datum(datum),
        crs=crs,
        columns=parse_overrides(column),
        units=units.replace("µ", "u").replace("μ", "u"),
        mag_topic=mag_topic,
        position_topic=position_topic,
        sensor_offset_m=parse_numbers(sensor_offset, "--sensor-offset", "FORWARD,LEFT,UP"),
    )
    if base_level_nt is not None and not base_station:
        raise InputError("--base-level-nt is the level of a record; give --base-station too.")
    station = read_base_station(base_station, level_nt=base_level_nt) if base_station else None
    survey = read_survey(surveys, form)
    survey = dataclasses.replace(survey, station=station or survey.station)
    gridded = _grid_with_progress(survey, settings)
    facts = _facts(gridded, removed_variation=bool(survey.station))
    write_geotiff(gridded.field_map, out, tags={"survey": json.dumps(facts)})
    print(json.dumps(facts, indent=2) if as_json else _as_text(facts, out))


def _grid_with_progress(survey: Survey, settings: GriddingSettings) -> GriddedSurvey:
    bar = progress_bar()
    if not bar.console.is_terminal:
        return grid_survey(survey, settings)
    with bar:
        task = bar.add_task("Gridding", total=1.0)
        return grid_survey(survey, settings, progress=lambda done: bar.update(task, completed=done))


def _check_output(out: Path, inputs: list[Path | None]) -> None:
    """Before the work, which may take minutes."""
    refuse_overwrite(out, *(file for path in inputs for file in files_of(path)))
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
        "rows": field_map.grid.shape[0],
        "cols": field_map.grid.shape[1],
        "gap_fraction": float(np.isnan(field_map.anomaly_nt).mean()),
        "altitude_m": field_map.altitude_m,
        "altitude_span_m": field_map.altitude_span_m,
        "median_uncertainty_nt": float(np.nanmedian(field_map.uncertainty_nt)),
    }


def _as_text(facts: dict[str, Any], out: Path) -> str:
    dropped = ", ".join(f"{count:,} {cause}" for cause, count in facts["dropped"].items())
    layout = "on {lines:,} lines about" if facts["lines"] else "scattered about"
    removed = ["IGRF"] * facts["removed_igrf"] + ["base station"] * facts["removed_variation"]
    levelling = "no crossings used"
    if facts["levelling"]["before_nt"] is not None:
        levelling = "{levelling[crossings]:,} crossings differ by {levelling[before_nt]:.3g} nT, "
        is_applied = facts["levelling"]["applied"]
        levelling += (
            "and by {levelling[after_nt]:.3g} nT after" if is_applied else "left as they are"
        )
    altitude = "not stated" if facts["altitude_m"] is None else "{altitude_m:g} m"
    if facts["altitude_span_m"]:
        altitude += ", draped from {altitude_span_m[0]:g} to {altitude_span_m[1]:g} m"
    check = "too few lines to leave one out"
    if facts["check"]["points"]:
        check = (
            "lines left out miss by {check[median_error_nt]:.3g} nT (median); the uncertainty is "
            "fitted to put {check[within_2_sigma]:.0%} of them within 2σ"
        )
    optimism = "with no tie lines, errors of place, height and level are only estimated"
    lines = {
        "Readings": f"{{readings:,}} {layout} {{line_spacing_m:.4g}} m apart",
        "Left out": dropped,
        "Removed": ", ".join(removed) or "nothing: the readings are anomalies",
        "Levelling": levelling + "; lines matched to their neighbours" * facts["used_line_offsets"],
        "Check": check,
        "Caution": optimism if facts["levelling"]["before_nt"] is None else "",
        "Altitude": altitude,
        "Map": "{rows} rows by {cols} columns, {gap_fraction:.0%} gaps, "
        "median uncertainty {median_uncertainty_nt:.3g} nT",
    }
    shown = [f"{label:<11}{text.format(**facts)}" for label, text in lines.items() if text]
    return "\n".join([*shown, f"Wrote {out}"])
