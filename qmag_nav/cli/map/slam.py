"""`qmag-nav map slam`: one drive in, with no true places; a local map and a track out."""

import dataclasses
import json
import math
import warnings
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

from qmag_nav.cli.map._facts import fact_lines, survey_facts
from qmag_nav.cli.options import CalibrationsOption, ConfigOption, JsonOption, in_panel, showing
from qmag_nav.cli.options.log import NodeParameters, Topics, open_chosen_log
from qmag_nav.cli.options.table import (
    SensorOffsetOption,
    described,
    parse_sensor_offsets,
    with_table_options,
)
from qmag_nav.cli.options.track import watching
from qmag_nav.compensation.compass import load_any_calibration
from qmag_nav.config_file import load_settings
from qmag_nav.errors import InputError, warn
from qmag_nav.fieldmap import local
from qmag_nav.fieldmap.writing import write_geotiff
from qmag_nav.localization.tracker_settings import TrackerSettings
from qmag_nav.mapping.slam.drive import Drive, travelled_m
from qmag_nav.mapping.slam.loops import ClosedPath, close_loops, survey_of, track_at
from qmag_nav.mapping.survey.gridding import grid_survey
from qmag_nav.mapping.survey.settings import GriddingSettings
from qmag_nav.pipeline.corrections import Corrections
from qmag_nav.pipeline.messages import start_guess
from qmag_nav.recordings.drive_log import LoggedDrive, read_drive
from qmag_nav.recordings.files import recording_files
from qmag_nav.recordings.tables.format import TableFormat
from qmag_nav.report.track.summary import as_text, skipped
from qmag_nav.storage import all_or_none, check_outputs
from qmag_nav.text import figure
from qmag_nav.tracks.files import write_places

_PICTURES = (".png", ".pdf", ".svg")
_MAP_LINES = ("Left out", "Map", "Compass", "Vector")
_IRON_NT = 2000.0
_topic = partial(in_panel, "Reading the log", "TOPIC")


@with_table_options
def command(
    log_path: Annotated[
        Path, typer.Argument(metavar="LOG", help="A table or a ROS bag, as for `localize`.")
    ],
    out: Annotated[Path, typer.Option(metavar="MAP.tif", help="The local map to write.")],
    cell_m: Annotated[
        float | None, typer.Option(metavar="M", help="The map's cells. 0.25 suits a building.")
    ] = None,
    track: Annotated[
        Path | None,
        typer.Option(metavar="TRACK.csv", help="The corrected path: a row for each of the log."),
    ] = None,
    plot: Annotated[
        Path | None,
        typer.Option(metavar="FILE.png", help="The path before and after. Default: MAP.slam.png."),
    ] = None,
    gap_m: Annotated[
        float | None,
        typer.Option(metavar="M", help="Map no further than this from the path. Default: judged."),
    ] = None,
    vector: Annotated[
        bool | None,
        typer.Option("--vector/--no-vector", help="Use the three components, if the log has them."),
    ] = None,
    calibration: CalibrationsOption = None,
    sensor_offset: SensorOffsetOption = None,
    mag_topic: Annotated[list[str] | None, _topic("The readings.")] = None,
    odom_topic: Annotated[str | None, _topic("The odometry.")] = None,
    vector_topic: Annotated[
        str | None, _topic("The vector magnetometer, for --calibration.")
    ] = None,
    as_json: JsonOption = False,
    config: ConfigOption = None,
    *,
    table_format: TableFormat,
) -> None:
    """Make a local map from one drive with no survey, by closing its loops on the field."""
    settings = load_settings(GriddingSettings, config, cell_m=cell_m, gap_m=gap_m, vector=vector)
    if math.isnan(settings.cell_m):
        raise InputError("Give the cell size with --cell-m; 0.25 suits a building.")
    if out.suffix.lower() not in (".tif", ".tiff"):
        raise InputError(f"The map is a GeoTIFF; give --out a file name ending in .tif, not {out}.")
    plot = plot or out.with_suffix(".slam.png")
    if plot.suffix.lower() not in _PICTURES:
        raise InputError(f"--plot takes a name ending in {', '.join(_PICTURES)}, not {plot}.")
    node = NodeParameters(config, method="tracker")
    outputs = [path for path in (out, track, plot) if path]
    check_outputs(outputs, *recording_files(log_path), *(calibration or ()), *node.files)
    node.offsets_m = parse_sensor_offsets(sensor_offset) or node.offsets_m
    calibrations = [load_any_calibration(path) for path in calibration or ()]
    corrections = Corrections(calibrations or node.settings.load_all_calibrations())
    delay_s = load_settings(TrackerSettings, config).sensor_delay_s

    topics = Topics(mag_topic or [], odom_topic, vector_topic)
    unused = partial(start_guess, frame=local.FRAME, default_sigma_m=1.0)
    log = open_chosen_log(log_path, topics, table_format, node, read_guess=unused)
    log.uses_gnss = False
    with watching(log, "Reading") as log.on_progress:
        logged = read_drive(log, corrections, sensor_delay_s=delay_s)
    drive = logged.drive if settings.vector else dataclasses.replace(logged.drive, vector_nt=None)
    with showing("Closing loops") as progress:
        path = close_loops(drive, progress)
    with showing("Gridding") as progress, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The survey's paths lie")  # corridors do
        gridded = grid_survey(survey_of(drive, path), settings, progress=progress)

    facts = _facts(drive, path)
    map_facts = survey_facts(gridded, removed_variation=False) | {"floor": None, "igrf": None}
    tags = {"survey": json.dumps(map_facts), "slam": json.dumps(facts)}
    from qmag_nav.report.slam_plot import plot_closing  # Matplotlib is slow to import

    with all_or_none():
        write_geotiff(gridded.field_map, out, tags=tags)
        if track:
            place_m = track_at(drive, path, logged.rows_s)
            write_places(track, logged.rows_s, place_m.real, place_m.imag, as_date=log.has_dates)
        plot_closing(drive, path, gridded.field_map, plot)
    _warn(drive, path)
    if as_json:
        more = {"map": map_facts, "skipped": dict(+log.counts), "read": [log.understood.as_json()]}
        print(json.dumps(facts | more, indent=2))
        return
    lines = [*described([log.understood]), ("Skipped", skipped(log.counts)), *_lines(facts, logged)]
    lines += [(label, text) for label, text in fact_lines(map_facts) if label in _MAP_LINES]
    lines.append(("Wrote", ", ".join(map(str, outputs))))
    print(as_text([(label, text) for label, text in lines if text]))


def _facts(drive: Drive, path: ClosedPath) -> dict[str, Any]:
    return {
        "loops": path.loops,
        "look_alikes": path.look_alikes,
        "matched_by": "size" if drive.vector_nt is None else "vector",
        "travelled_m": float(travelled_m(drive.place_m)[-1]),
        "repeated_m": path.repeated_m,
        "looped_share": path.looped_share,
        "moved_m": float(np.abs(path.place_m - drive.place_m).max()),
        "start_m": [drive.place_m[0].real, drive.place_m[0].imag],
        "end_m": [path.place_m[-1].real, path.place_m[-1].imag],
    }


def _lines(facts: dict[str, Any], logged: LoggedDrive) -> list[tuple[str, str]]:
    first, *others = logged.sensors
    loops = f"{facts['loops']:,} loop{'s' * (facts['loops'] != 1)} closed"
    loops += f", by the field's {facts['matched_by']}"
    path = "the odometry's, unchanged"
    if facts["loops"]:
        loops += f"; {facts['looped_share']:.0%} of the drive lies within one"
        path = f"moved by up to {figure(facts['moved_m'])} m"
    ends = "from x {:.2f}, y {:.2f} to x {:.2f}, y {:.2f} m".format(
        *facts["start_m"], *facts["end_m"]
    )
    twins = f"{facts['look_alikes']:,} matches, as places that only look alike"
    return [
        ("Sensor", f"{first} alone, and not {', '.join(others)}" * bool(others)),
        ("Drive", f"{facts['travelled_m']:,.0f} m, {facts['repeated_m']:,.0f} m of it repeated"),
        ("Loops", loops),
        ("Refused", twins * bool(facts["look_alikes"])),
        ("Path", f"{path}; {ends}"),
    ]


def _warn(drive: Drive, path: ClosedPath) -> None:
    if not path.loops:
        warn(
            "No loop is proven, so the map has all the odometry's drift; drive 20 m or more of "
            "the path again, on the same line."
        )
    elif drive.vector_nt is None and path.reversed_nt > _IRON_NT + 3 * path.same_way_nt:
        warn(
            f"Passes that face opposite ways differ by {path.reversed_nt / 1000:.1f} µT, so the "
            "map holds the robot's own field; log the three components, or give --calibration."
        )
