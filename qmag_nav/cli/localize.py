"""`qmag-nav localize`: a log and a map in, a track out."""

import math
import warnings
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

from qmag_nav.bags.files import files_of
from qmag_nav.cli.base_station_options import BaseLevelOption, BaseStationOption
from qmag_nav.cli.column_options import ColumnOption
from qmag_nav.cli.localize_inputs import NodeParameters, Topics, open_chosen_log
from qmag_nav.cli.localize_outputs import Outputs
from qmag_nav.cli.map_options import MapOption, with_map_options
from qmag_nav.cli.options import ConfigOption, parse_numbers, parse_place
from qmag_nav.cli.track_options import DatumOption, map_frame, watching
from qmag_nav.compensation.compensator import load_calibration
from qmag_nav.config_file import load_settings
from qmag_nav.errors import InputError, InputWarning
from qmag_nav.fieldmap.base_station import BaseStation
from qmag_nav.fieldmap.field_map import FieldMap
from qmag_nav.fieldmap.map_settings import MapSettings
from qmag_nav.fieldmap.opening import open_map
from qmag_nav.localization.estimate import Status
from qmag_nav.localization.snapshot.matcher import MatchingSettings, SnapshotMatcher
from qmag_nav.localization.tracker import Tracker
from qmag_nav.localization.tracker_settings import TrackerSettings
from qmag_nav.logs.offline import follow
from qmag_nav.logs.stations.files import read_base_station
from qmag_nav.pipeline.corrections import Corrections
from qmag_nav.pipeline.messages import start_guess
from qmag_nav.pipeline.snapshots import Snapshots
from qmag_nav.report.track_summary import as_text, skipped, summary
from qmag_nav.ros.settings.nodes import LocalizerSettings
from qmag_nav.tables.columns import parse_overrides
from qmag_nav.tracks.truth import Score, Truth, read_truth

_OUT, _FIND, _LOG, _TRUTH = "Outputs", "Finding the place", "Reading the log", "A reference track"


def _option(panel: str, metavar: str, text: str, *flags: str) -> Any:
    return typer.Option(*flags, metavar=metavar or None, help=text, rich_help_panel=panel)


@with_map_options
def command(
    log_path: Annotated[
        Path, typer.Argument(metavar="LOG", help="A CSV file, or a ROS 2 bag (mcap or sqlite3).")
    ],
    map_path: MapOption,
    out: Annotated[
        Path | None, _option(_OUT, "TRACK.csv", "A row for each row of the log.")
    ] = None,
    report: Annotated[Path | None, _option(_OUT, "FILE.html", "One page of pictures.")] = None,
    geojson: Annotated[Path | None, _option(_OUT, "FILE", "The track, for a GIS.")] = None,
    tum: Annotated[Path | None, _option(_OUT, "FILE", "The locked poses, for evo.")] = None,
    smooth: Annotated[
        bool, _option(_FIND, "", "Add a backward pass, for use after the fact.", "--smooth")
    ] = False,
    start: Annotated[
        str | None, _option(_FIND, "LAT,LON", "A guess of the first place. Default: search.")
    ] = None,
    start_sigma_m: Annotated[
        float | None, _option(_FIND, "M", "1σ of that guess. Default: two map cells.")
    ] = None,
    start_yaw_deg: Annotated[
        float | None, _option(_FIND, "DEG", "First heading, anticlockwise from true east.")
    ] = None,
    region: Annotated[str | None, _option(_FIND, "S,W,N,E", "Search only here; degrees.")] = None,
    odometry: Annotated[
        str | None, _option(_FIND, "auto|ins|wheel", "ins: axes east and north. wheel: unknown.")
    ] = None,
    method: Annotated[
        str | None, _option(_FIND, "tracker|snapshot", "snapshot is for a cell-wide array.")
    ] = None,
    date: Annotated[
        str | None, _option(_LOG, "DATE", "For the core field, if the log's times hold no date.")
    ] = None,
    odom_altitude_m: Annotated[
        float | None, _option(_LOG, "M", "Altitude of the odometry's origin. Default: the map's.")
    ] = None,
    sensor_offset: Annotated[
        str | None, _option(_LOG, "FORWARD,LEFT,UP", "Metres, where the log does not say.")
    ] = None,
    mag_topic: Annotated[
        list[str] | None, _option(_LOG, "TOPIC", "The readings. Repeat it for more sensors.")
    ] = None,
    odom_topic: Annotated[str | None, _option(_LOG, "TOPIC", "The odometry.")] = None,
    vector_topic: Annotated[
        str | None, _option(_LOG, "TOPIC", "The vector magnetometer, for --calibration.")
    ] = None,
    column: ColumnOption = None,
    calibration: Annotated[
        list[Path] | None,
        typer.Option(metavar="FILE", help="From `qmag-nav calibrate`. Repeat it for more sensors."),
    ] = None,
    base_station: BaseStationOption = None,
    base_level_nt: BaseLevelOption = None,
    truth: Annotated[
        Path | None, _option(_TRUTH, "FILE", "A CSV of time, latitude, longitude; or a bag.")
    ] = None,
    truth_topic: Annotated[
        str | None, _option(_TRUTH, "TOPIC", "Default: ground_truth, or the NavSatFix topic.")
    ] = None,
    truth_column: Annotated[
        list[str] | None, _option(_TRUTH, "NAME=HEADING", "As --column, for the reference.")
    ] = None,
    truth_tum: Annotated[Path | None, _option(_TRUTH, "FILE", "Write it in TUM form too.")] = None,
    datum: DatumOption = None,
    config: ConfigOption = None,
    *,
    map_settings: MapSettings,
) -> None:
    """Find the track of a logged journey, from its magnetometer and its odometry."""
    truth = truth or (log_path if truth_topic or truth_column else None)
    outputs = Outputs(out, report, geojson, tum, truth_tum, has_truth=truth is not None)
    stations = [file for path in base_station or () for file in (path, *path.glob("*"))]
    inputs = [log_path, map_path, truth, config, *(calibration or ()), *stations]
    outputs.check([file for path in inputs for file in files_of(path)])
    tracking = load_settings(
        TrackerSettings,
        config,
        odometry=odometry,
        date=date,
        odom_altitude_m=odom_altitude_m,
        region=parse_numbers(region, "--region", "SOUTH,WEST,NORTH,EAST") if region else None,
    )
    if start_yaw_deg is not None and not abs(start_yaw_deg) <= 360:
        raise InputError(f"--start-yaw-deg must be from -360 to 360, not {start_yaw_deg}.")
    node = NodeParameters(
        config,
        method=method,
        start=parse_place(start, "--start") if start else None,
        start_sigma_m=start_sigma_m,
        start_yaw_rad=None if start_yaw_deg is None else math.radians(start_yaw_deg),
        base_level_nt=base_level_nt,
    )
    if sensor_offset:
        forward, left, up = parse_numbers(sensor_offset, "--sensor-offset", "FORWARD,LEFT,UP")
        node.offsets_m = {"": (forward, left, up)}
    corrections = _corrections(node.settings, calibration, base_station)
    field_map = open_map(map_path, map_settings)
    frame, cell_m = map_frame(datum, field_map, node.datum), field_map.grid.cell_size_m
    locator = _locator(field_map, tracking, node.settings, config, smooth)
    log = open_chosen_log(
        log_path,
        Topics(mag_topic or [], odom_topic, vector_topic),
        parse_overrides(column),
        node,
        read_guess=partial(
            start_guess,
            frame=frame,
            default_sigma_m=node.settings.start_sigma(cell_m),
            least_sigma_m=cell_m,
        ),
    )
    truth_columns = parse_overrides(truth_column, "--truth-column")
    reference = Truth(
        read_truth(truth, frame, topic=truth_topic, columns=truth_columns) if truth else ()
    )

    score = Score()
    with outputs.open(frame) as write, watching(log, "Pipeline") as advance:
        log.on_progress = advance
        for estimate in follow(
            log, locator, corrections, smooth=smooth, reorder_s=node.settings.reorder_s
        ):
            place = reference.at(estimate.time_s)
            write(estimate, place, score.add(estimate, place), log.has_dates)

    facts = summary(score)
    if left_out := skipped(log.counts):
        facts.append(("Skipped", left_out))
    if truth and not score.rows_with_truth:
        _warn(f"{truth} shares no time with {log_path}, so there is no error to give.")
    if not score.statuses[Status.LOCKED] and isinstance(locator, Tracker):
        _warn(
            "The track never locked. A lock needs tens of map cells of travel over mapped ground; "
            "check the map's extent, the date, the altitude and the odometry's units."
        )
    about = [("Map", map_path.name), ("Pass", "smoothed" if smooth else "forward, as if live")]
    outputs.write_report(field_map, f"Track of {log_path.resolve().name}", facts + about)
    print(as_text(facts + ([("Wrote", ", ".join(map(str, outputs.paths)))] * bool(outputs.paths))))


def _corrections(
    settings: LocalizerSettings, calibrations: list[Path] | None, stations: list[Path] | None
) -> Corrections:
    level_nt = settings.base_level_nt
    station = BaseStation(level_nt=level_nt)
    if stations:
        station = read_base_station(stations, level_nt=None if math.isnan(level_nt) else level_nt)
    given = [load_calibration(path) for path in calibrations or ()]
    return Corrections(given or settings.load_calibrations(), station)


def _locator(
    field_map: FieldMap,
    tracking: TrackerSettings,
    settings: LocalizerSettings,
    config: Path | None,
    smooth: bool,
) -> Tracker | Snapshots:
    if settings.method == "snapshot":
        if smooth:
            raise InputError("Snapshots are matched one by one; leave out --smooth.")
        matcher = SnapshotMatcher(field_map, load_settings(MatchingSettings, config))
        yaw_rad = settings.start_yaw_rad if math.isfinite(settings.start_yaw_rad) else 0.0
        return Snapshots(matcher, tracking, yaw_rad, settings.reorder_s)
    guess = settings.start_guess(field_map.grid.cell_size_m)
    if guess is None and math.isfinite(settings.start_yaw_rad):
        _warn("A first heading is used only together with --start.")
    if (
        guess
        and not field_map.distance_to_edge_m(guess.latitude, guess.longitude) > -3 * guess.sigma_m
    ):
        south, west, north, east = field_map.grid.box
        _warn(
            f"The start {guess.latitude:g},{guess.longitude:g} is off the map, which spans "
            f"latitudes {south:.4f} to {north:.4f} and longitudes {west:.4f} to {east:.4f}; "
            "latitude comes first."
        )
    return Tracker(field_map, tracking, start=guess, keep_history=smooth)


def _warn(message: str) -> None:
    warnings.warn(message, InputWarning, stacklevel=2)
