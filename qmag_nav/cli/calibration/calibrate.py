"""`qmag-nav calibrate`: fit a vehicle's own field from a log of turns or manoeuvres."""

import dataclasses
import json
from functools import partial
from pathlib import Path
from typing import Annotated

import numpy as np
import typer

from qmag_nav.cli.calibration._compass import calibrate_compass
from qmag_nav.cli.options import ConfigOption, JsonOption, in_panel
from qmag_nav.cli.options.field_map import with_map_options
from qmag_nav.cli.options.log import NodeParameters
from qmag_nav.cli.options.table import (
    SensorOffsetOption,
    igrf_words,
    parse_sensor_offsets,
    with_table_options,
)
from qmag_nav.compensation.file import save_calibration
from qmag_nav.compensation.fit import Fit, fit_calibration
from qmag_nav.compensation.settings import CompensationSettings
from qmag_nav.config_file import load_settings
from qmag_nav.errors import InputError
from qmag_nav.fieldmap.map_files import map_files
from qmag_nav.fieldmap.map_settings import MapSettings
from qmag_nav.fieldmap.opening import open_map
from qmag_nav.geo.dates import format_date
from qmag_nav.pipeline.odometry_forms import OdometrySettings
from qmag_nav.recordings.calibration_log import read_manoeuvres
from qmag_nav.recordings.files import recording_files
from qmag_nav.recordings.stream.samples import Choices
from qmag_nav.recordings.stream.source import open_stream
from qmag_nav.recordings.tables.format import TableFormat
from qmag_nav.recordings.turn_log import NoCompass, read_turns
from qmag_nav.report.calibration_plots import FORMATS, plot_fit
from qmag_nav.storage import all_or_none, refuse_overwrite
from qmag_nav.text import figure

_LARGEST_OFFSET_SHARE = 0.5
_KINDS = ("auto", "compass", "tolles-lawson")
_topic = partial(in_panel, "Reading a bag", "TOPIC")


@with_map_options
@with_table_options
def command(
    log: Annotated[
        Path,
        typer.Argument(
            metavar="LOG",
            help="A bag, an autopilot's log, or a table of mag_x to mag_z (a compass), or of "
            "time, field_nt and flux_x_nt to flux_z_nt.",
        ),
    ],
    out: Annotated[
        Path | None,
        typer.Option(metavar="FILE.json", help="Default: LOG.calibration.json, in this folder."),
    ] = None,
    plot: Annotated[
        Path | None, typer.Option(metavar="FILE.png", help="Default: beside the calibration.")
    ] = None,
    extra: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME",
            help="An extra regressor, such as motor current: a column, or a Float64 topic "
            "compensation/NAME. Repeat it for more.",
        ),
    ] = None,
    map_path: Annotated[
        Path | None,
        typer.Option("--map", metavar="MAP", help="A map of the place: fixes the constant part."),
    ] = None,
    earth_nt: Annotated[
        float | None,
        typer.Option(
            metavar="NT", help="For turns on the spot: the field there without the vehicle."
        ),
    ] = None,
    sensor: Annotated[
        str | None, typer.Option(metavar="ID", help="The sensor, if there are several.")
    ] = None,
    date: Annotated[
        str, typer.Option(metavar="DATE", help="The day, if the log's times hold none. For --map.")
    ] = "",
    mag_topic: Annotated[str | None, _topic("The compass, or the scalar magnetometer.")] = None,
    vector_topic: Annotated[str | None, _topic("The vector one. Default: mag_vector.")] = None,
    fix_topic: Annotated[str | None, _topic("NavSatFix, for altitude and --map.")] = None,
    config: ConfigOption = None,
    as_json: JsonOption = False,
    kind: Annotated[
        str,
        typer.Option(
            "--fit",
            metavar="|".join(_KINDS),
            help="auto fits a compass where a three-axis sensor is the only magnetometer and the "
            "log is not an aircraft's, and Tolles-Lawson otherwise.",
        ),
    ] = "auto",
    odom_topic: Annotated[str | None, _topic("The odometry, for a compass.")] = None,
    sensor_offset: SensorOffsetOption = None,
    *,
    map_settings: MapSettings,
    table_format: TableFormat,
) -> None:
    """Fit a compass's iron, or the vehicle's field at a scalar sensor, for --calibration."""
    if kind not in _KINDS:
        raise InputError(f"--fit takes one of {', '.join(_KINDS)}, not {kind!r}.")
    settings = load_settings(CompensationSettings, config, extras=extra or None)
    out = out or Path(f"{log.resolve().stem}.calibration.json")
    plot = plot or out.parent / f"{out.stem}.png"
    if plot.suffix.lower() not in FORMATS or plot.resolve() == out.resolve():
        raise InputError(f"--plot must be a file of its own, ending in {', '.join(FORMATS)}.")
    if map_path and earth_nt is not None:
        raise InputError("Give --map or --earth-nt, not both.")
    for output in (out, plot):
        refuse_overwrite(output, *recording_files(log), *map_files(map_path), config)

    form = dataclasses.replace(table_format, date=date)
    if (is_scalar := bool(settings.extras or map_path or fix_topic)) and kind == "compass":
        raise InputError("--extra, --map and --fix-topic are not for a compass; leave them out.")
    node, topic = NodeParameters(config), mag_topic or (vector_topic if kind == "compass" else None)
    choices = Choices(
        form,
        parse_sensor_offsets(sensor_offset) or node.offsets_m,
        [topic] if topic else [],
        odom_topic,
        vector_topic,
        odometry=load_settings(OdometrySettings, config),
        base_frame=node.base_frame,
    )
    notes = []
    if kind == "compass" or (kind == "auto" and not (is_scalar or vector_topic)):
        try:
            turns = read_turns(open_stream(log, choices), sensor, must_be_alone=kind == "auto")
        except NoCompass:
            if kind == "compass":
                raise
        else:
            if kind == "compass" or not turns.turns.is_flight:
                calibrate_compass(turns, out, plot, earth_nt, as_json=as_json)
                return
            notes.append("these look like an aircraft's manoeuvres; if not, give --fit compass")
    field_map = open_map(map_path, map_settings) if map_path else None
    is_local = bool(field_map and field_map.grid.is_local)
    how = {"sensor_id": sensor, "fix_topic": fix_topic}
    read = read_manoeuvres(open_stream(log, choices), settings.extras, is_local=is_local, **how)
    manoeuvres = read.on_map(field_map, form.date_s) if field_map else read.manoeuvres
    understood = read.understood
    understood.notes += notes
    if field_map and not (date or is_local or understood.clock.is_dated):
        date = format_date(understood.clock.zero_s + understood.first_s)
    igrf = (
        igrf_words(date, [understood], is_local=is_local) if field_map else "not used without --map"
    )
    if earth_nt is not None:
        usual_nt = np.median(manoeuvres.scalar_nt)
        if not abs(earth_nt - usual_nt) <= _LARGEST_OFFSET_SHARE * abs(usual_nt):
            raise InputError(
                f"--earth-nt {earth_nt:g} is far from the readings ({usual_nt:.0f} nT); give the "
                "total field, in nT."
            )
        known_nt = np.full(len(manoeuvres.time_s), earth_nt)
        manoeuvres = dataclasses.replace(manoeuvres, earth_nt=known_nt)

    fit = fit_calibration(dataclasses.replace(manoeuvres, sensor_id=sensor or ""), settings)
    with all_or_none():
        save_calibration(fit.calibration, out)
        plot_fit(fit, plot)
    if as_json:
        facts = {"calibration": str(out), "plot": str(plot), "read": [understood.as_json()]}
        print(json.dumps({**fit.summary(), **facts, "igrf": igrf}))
    else:
        for label, text in (*understood.lines(), ("IGRF", igrf)):
            print(f"{label:<11}{text}")
        print(_describe(fit, is_levelled=manoeuvres.earth_nt is not None))
        print(f"Wrote {out} and {plot}.")


def _describe(fit: Fit, *, is_levelled: bool) -> str:
    skipped = f" ({fit.skipped} spikes or incomplete samples left out)" if fit.skipped else ""
    constant = (
        f"levelled by {fit.calibration.offset_nt:.1f} nT"
        if is_levelled
        else f"known to about {fit.offset_sigma_nt:.0f} nT; --map or --earth-nt fixes it"
    )
    return (
        f"Fitted {len(fit.calibration.coefficients)} terms to {len(fit.time_s)} samples{skipped}.\n"
        f"Vehicle's field: {fit.interference_nt:.1f} nT (standard deviation), "
        f"known to {figure(fit.sigma_nt, 2)} nT.\n"
        f"Held out, {fit.band_hz[0]:g} to {fit.band_hz[1]:g} Hz: {figure(fit.before_nt.std())} nT "
        f"before, {figure(fit.after_nt.std())} nT after, improved {fit.improvement:.1f} times.\n"
        f"Constant part: {constant}."
    )
