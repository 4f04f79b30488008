"""`qmag-nav map slam`: drives in, with no true places; a local map and a track out."""

import json
import math
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

from qmag_nav.arrays import Array
from qmag_nav.cli.map._drives import DriveReader, longest, with_drive_options
from qmag_nav.cli.map._facts import fact_lines, stretch_words, survey_facts
from qmag_nav.cli.options import ConfigOption, JsonOption, showing
from qmag_nav.config_file import load_settings
from qmag_nav.errors import InputError, warn
from qmag_nav.fieldmap import local
from qmag_nav.fieldmap.writing import write_geotiff
from qmag_nav.mapping.slam.drive import Drive
from qmag_nav.mapping.slam.loops import ClosedPath, close_drives, survey_of, track_at
from qmag_nav.mapping.survey.gridding import grid_survey
from qmag_nav.mapping.survey.readings import joined
from qmag_nav.mapping.survey.settings import GriddingSettings
from qmag_nav.mapping.upkeep.merging import merged
from qmag_nav.recordings.drive_log import LoggedDrive
from qmag_nav.recordings.files import recording_files
from qmag_nav.recordings.tables.format import TableFormat
from qmag_nav.storage import all_or_none
from qmag_nav.text import figure
from qmag_nav.tracks.files import reading_columns, write_places

_MAP_LINES = ("Left out", "Map", "Compass", "Vector")
_GAP_M, _GAP_CELLS = 1.5, 3  # further out the field is a guess, which would widen every lock
_IRON_NT = 2000.0


@with_drive_options
def command(
    log_paths: Annotated[
        list[Path], typer.Argument(metavar="LOG...", help="Tables or ROS bags, as for `localize`.")
    ],
    out: Annotated[Path, typer.Option(metavar="MAP.tif", help="The local map to write.")],
    cell_m: Annotated[
        float | None, typer.Option(metavar="M", help="The map's cells. 0.25 suits a building.")
    ] = None,
    track: Annotated[
        Path | None,
        typer.Option(metavar="TRACK.csv", help="The corrected path: a row for each of the logs."),
    ] = None,
    track_readings: Annotated[
        bool,
        typer.Option("--track-readings", help="Add the readings to it, as `map grid` takes them."),
    ] = False,
    plot: Annotated[
        Path | None,
        typer.Option(metavar="FILE.png", help="The path before and after. Default: MAP.slam.png."),
    ] = None,
    gap_m: Annotated[
        float | None,
        typer.Option(metavar="M", help="Map no further than this from the path. Default: 1.5."),
    ] = None,
    vector: Annotated[
        bool | None,
        typer.Option("--vector/--no-vector", help="Use the three components, if the log has them."),
    ] = None,
    as_json: JsonOption = False,
    config: ConfigOption = None,
    *,
    reader: DriveReader,
    table_format: TableFormat,
) -> None:
    """Make a local map from drives with no survey, by closing their loops on the field."""
    settings = load_settings(GriddingSettings, config, cell_m=cell_m, gap_m=gap_m, vector=vector)
    if math.isnan(settings.cell_m):
        raise InputError("Give the cell size with --cell-m; 0.25 suits a building.")
    if track_readings and not track:
        raise InputError("--track-readings adds to the track; name it with --track TRACK.csv.")
    plot = plot or out.with_suffix(".slam.png")
    outputs = reader.check_outputs(out, plot, track, inputs=recording_files(*log_paths))
    logs = reader.read(log_paths)
    logged = [one for log in logs for one in log]
    drives = _alike([one.drive for one in logged], settings.vector)
    with showing("Closing loops") as progress:
        paths = close_drives(drives, logged.index(longest(logs[0])), progress)
    order = [k for k in reader.oldest_first(drives) if k in paths]
    moved = [replace(drives[k], place_m=paths[k].place_m, yaw_rad=paths[k].yaw_rad) for k in order]
    moved, changes_m = merged(moved) if len(moved) > 1 else (moved, [])
    settings = replace(settings, gap_m=settings.gap_m or max(_GAP_M, _GAP_CELLS * settings.cell_m))
    with showing("Gridding") as progress, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The survey's paths lie")  # corridors do
        survey = joined([survey_of(one, paths[k]) for k, one in zip(order, moved, strict=True)])
        gridded = grid_survey(survey, settings, progress=progress)

    facts = _facts(drives, paths)
    map_facts = survey_facts(gridded, removed_variation=False) | {"floor": None, "igrf": None}
    tags = {"survey": json.dumps(map_facts), "slam": json.dumps(facts)}
    from qmag_nav.report.slam_plot import plot_closing  # Matplotlib is slow to import

    with all_or_none():
        write_geotiff(gridded.field_map, out, tags=tags)
        if track:
            mapped = dict(zip(order, moved, strict=True))
            _write_track(track, logs, mapped, reader, has_readings=track_readings)
        first, *others = [(drives[k], path) for k, path in paths.items()]
        plot_closing(*first, gridded.field_map, plot, others=others)
    _warn(drives, paths)
    facts["drives"] = [
        {"name": one.name, "travelled_m": one.length_m, "joined": k in paths}
        for k, one in enumerate(drives)
    ]
    facts["changed"] = [stretch_words(one, local.FRAME) for one in changes_m]
    if as_json:
        print(json.dumps(facts | {"map": map_facts} | reader.facts(), indent=2))
        return
    lines = [(label, text) for label, text in fact_lines(map_facts) if label in _MAP_LINES]
    print(reader.text(_lines(facts, logged[0].sensors) + lines, outputs))


def _alike(drives: list[Drive], uses_vector: bool) -> list[Drive]:
    """All with a vector, or all without."""
    lacking = [one.name for one in drives if one.vector_nt is None]
    if uses_vector and 0 < len(lacking) < len(drives):
        warn(f"{lacking[0]} has no vector, so all the drives are matched and mapped by the size.")
    return (
        [replace(one, vector_nt=None) for one in drives] if lacking or not uses_vector else drives
    )


def _write_track(
    path: Path,
    logs: list[list[LoggedDrive]],
    mapped: dict[int, Drive],
    reader: DriveReader,
    *,
    has_readings: bool,
) -> None:
    parts: list[dict[str, Array]] = []
    for number, one in [(number, one) for number, log in enumerate(logs, 1) for one in log]:
        drive = mapped.get(len(parts))
        read_s = one.rows_s - reader.tracking.sensor_delay_s * has_readings
        parts.append({"time": one.rows_s})
        if drive:
            place_m = track_at(drive, ClosedPath(drive.place_m, drive.yaw_rad), read_s)
            parts[-1] |= {"x_m": place_m.real, "y_m": place_m.imag}
        parts[-1] |= {"log": np.full(len(read_s), number)} if len(logs) > 1 else {}
        parts[-1] |= reading_columns(drive, read_s) if drive and has_readings else {}
    columns = {
        name: np.concatenate([part.get(name, np.nan * part["time"]) for part in parts])
        for name in max(parts, key=len)
    }
    as_date = all(log.has_dates for log in reader.logs)
    write_places(path, *map(columns.pop, ("time", "x_m", "y_m")), as_date=as_date, more=columns)


def _facts(drives: list[Drive], paths: dict[int, ClosedPath]) -> dict[str, Any]:
    first, lengths_m = min(paths), [drives[k].length_m for k in paths]
    start_m, end_m = drives[first].place_m[0], paths[max(paths)].place_m[-1]
    shares = [one.looped_share for one in paths.values()]
    return {
        "loops": sum(one.loops for one in paths.values()),
        "look_alikes": sum(one.look_alikes for one in paths.values()),
        "matched_by": "size" if drives[first].vector_nt is None else "vector",
        "travelled_m": sum(lengths_m),
        "repeated_m": sum(one.repeated_m for one in paths.values()),
        "looped_share": float(np.average(shares, weights=lengths_m)),
        "moved_m": float(np.abs(paths[first].place_m - drives[first].place_m).max()),
        "start_m": [start_m.real, start_m.imag],
        "end_m": [end_m.real, end_m.imag],
    }


def _lines(facts: dict[str, Any], sensors: list[str]) -> list[tuple[str, str]]:
    first, *others = sensors
    loops = f"{facts['loops']:,} loop{'s' * (facts['loops'] != 1)} closed"
    loops += f", by the field's {facts['matched_by']}"
    path = "the odometry's, unchanged"
    if facts["loops"]:
        loops += f"; {facts['looped_share']:.0%} of the way lies within one"
        path = f"moved by up to {figure(facts['moved_m'])} m"
    ends = "from x {:.2f}, y {:.2f} to x {:.2f}, y {:.2f} m".format(
        *facts["start_m"], *facts["end_m"]
    )
    twins = f"{facts['look_alikes']:,} matches, as places that only look alike"
    drives = [
        ("Joined" if one["joined"] else "Not joined", f"{one['name']}, {one['travelled_m']:,.0f} m")
        for one in facts["drives"] * (len(facts["drives"]) > 1)
    ]
    return [
        ("Sensor", f"{first} alone, and not {', '.join(others)}" * bool(others)),
        *drives,
        ("Drive", f"{facts['travelled_m']:,.0f} m, {facts['repeated_m']:,.0f} m of it repeated"),
        ("Loops", loops),
        ("Refused", twins * bool(facts["look_alikes"])),
        ("Path", f"{path}; {ends}"),
        *(("Changed", f"{one}; the newer readings are mapped") for one in facts["changed"]),
    ]


def _warn(drives: list[Drive], paths: dict[int, ClosedPath]) -> None:
    if left_out := [
        f"{one.name} ({one.length_m:,.0f} m)" for k, one in enumerate(drives) if k not in paths
    ]:
        warn(
            f"Left out, since no place on the map is proven: {', '.join(left_out)}. A drive must "
            "share 20 m or more of one line with another, away from aisles that look alike."
        )
    path = max(paths.values(), key=lambda one: one.reversed_nt)
    if not any(one.loops for one in paths.values()):
        warn(
            "No loop is proven, so the map has all the odometry's drift; drive 20 m or more of "
            "the path again, on the same line."
        )
    elif drives[0].vector_nt is None and path.reversed_nt > _IRON_NT + 3 * path.same_way_nt:
        warn(
            f"Passes that face opposite ways differ by {path.reversed_nt / 1000:.1f} µT, so the "
            "map holds the robot's own field; log the three components, or give --calibration."
        )
