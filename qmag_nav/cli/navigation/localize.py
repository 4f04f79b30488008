"""`qmag-nav localize`: a log and a map in, a track out."""

import dataclasses
import json
import math
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from qmag_nav.cli.navigation import _flags as flags
from qmag_nav.cli.navigation._unstated_errors import warn_if_taken_as_exact
from qmag_nav.cli.navigation.outputs import Outputs
from qmag_nav.cli.options import CalibrationsOption, ConfigOption, JsonOption, in_panel
from qmag_nav.cli.options import base_station as base
from qmag_nav.cli.options.field_map import MapOption, with_map_options
from qmag_nav.cli.options.log import NodeParameters, Topics, open_chosen_log
from qmag_nav.cli.options.table import (
    SensorOffsetOption,
    described,
    igrf_words,
    parse_sensor_offsets,
    with_table_options,
)
from qmag_nav.cli.options.track import DatumOption, watching
from qmag_nav.compensation.base_station import BaseStation
from qmag_nav.config_file import load_settings
from qmag_nav.errors import InputError, warn
from qmag_nav.fieldmap.field_map import FieldMap
from qmag_nav.fieldmap.map_files import map_files
from qmag_nav.fieldmap.map_settings import MapSettings
from qmag_nav.fieldmap.opening import open_map
from qmag_nav.geo.dates import format_date
from qmag_nav.localization.estimate import Status
from qmag_nav.localization.inputs import StartGuess, VehicleTerms
from qmag_nav.localization.snapshot.settings import MatchingSettings
from qmag_nav.localization.tracker import Tracker
from qmag_nav.localization.tracker_settings import TrackerSettings
from qmag_nav.pipeline.formation.leader import Formation
from qmag_nav.pipeline.messages import start_guess
from qmag_nav.pipeline.snapshots import Snapshots
from qmag_nav.recordings.files import recording_files
from qmag_nav.recordings.stream.source import Stream
from qmag_nav.recordings.tables.format import TableFormat
from qmag_nav.report.track.summary import (
    alarm_words,
    as_figures,
    as_text,
    diagnosed,
    skipped,
    summary,
)
from qmag_nav.ros.settings.nodes import LocalizerSettings
from qmag_nav.storage import all_or_none
from qmag_nav.tracks.offline import follow
from qmag_nav.tracks.truth import Score, Truth

_OUT, _FIND, _LOG, _TRUTH = "Outputs", "Finding the place", "Reading the log", "A reference track"
_GRADES = next(one.choices for one in TrackerSettings.specs() if one.name == "odometry_grade")
_STATE_ERRORS = (
    "In a --config file, give matching.map_error_nt and matching.offset_sigma_nt (30 for the daily "
    "variation), or a map_error_nt of 0 for simulated readings."
)


@with_map_options
@with_table_options
def command(
    log_path: Annotated[
        Path, typer.Argument(metavar="LOG", help="A table, an autopilot's log, or a ROS bag.")
    ],
    map_path: MapOption,
    out: Annotated[
        Path | None, in_panel(_OUT, "TRACK.csv", "A row for each row of the log.")
    ] = None,
    report: Annotated[Path | None, in_panel(_OUT, "FILE.html", "One page of pictures.")] = None,
    geojson: Annotated[Path | None, in_panel(_OUT, "FILE", "The track, for a GIS.")] = None,
    tum: Annotated[Path | None, in_panel(_OUT, "FILE", "The locked poses, for evo.")] = None,
    smooth: Annotated[
        bool, in_panel(_FIND, "", "Add a backward pass, for use after the fact.", "--smooth")
    ] = False,
    start: Annotated[
        str | None,
        in_panel(
            _FIND, "LAT,LON", "A guess of the first place; X,Y on a local map. Default: search."
        ),
    ] = None,
    start_sigma_m: Annotated[
        float | None, in_panel(_FIND, "M", "1σ of that guess. Default: two map cells.")
    ] = None,
    start_trusted: Annotated[
        bool,
        in_panel(_FIND, "", "The start is sure, as at a dock: lock at once.", "--start-trusted"),
    ] = False,
    gnss: Annotated[
        bool | None,
        in_panel(
            _FIND,
            "",
            "Follow the log's fixes. Default: unless they are the truth.",
            "--gnss/--no-gnss",
        ),
    ] = None,
    start_yaw_deg: Annotated[
        float | None, in_panel(_FIND, "DEG", "First heading, anticlockwise from true east.")
    ] = None,
    region: Annotated[
        str | None,
        in_panel(_FIND, "S,W,N,E", "Search only here; XMIN,YMIN,XMAX,YMAX on a local map."),
    ] = None,
    odometry: Annotated[
        str | None,
        in_panel(
            _FIND,
            "auto|ins|wheel|air|water",
            "ins: axes east and north. wheel: unknown. air, water: speed and heading.",
        ),
    ] = None,
    method: Annotated[
        str | None, in_panel(_FIND, "tracker|snapshot", "snapshot is for a cell-wide array.")
    ] = None,
    date: Annotated[
        str | None,
        in_panel(_LOG, "DATE", "The day, or first moment, of a log whose times hold no date."),
    ] = None,
    odom_altitude_m: Annotated[
        float | None, in_panel(_LOG, "M", "Altitude of the odometry's origin. Default: the map's.")
    ] = None,
    sensor_offset: SensorOffsetOption = None,
    mag_topic: Annotated[
        list[str] | None, in_panel(_LOG, "TOPIC", "The readings. Repeat it for more sensors.")
    ] = None,
    odom_topic: Annotated[str | None, in_panel(_LOG, "TOPIC", "The odometry.")] = None,
    gnss_topic: Annotated[
        str | None, in_panel(_LOG, "TOPIC", "The satellite fixes. Default: a topic named gnss.")
    ] = None,
    vector_topic: Annotated[
        str | None, in_panel(_LOG, "TOPIC", "The vector magnetometer, for a calibration.")
    ] = None,
    calibration: CalibrationsOption = None,
    base_station: base.BaseStationOption = None,
    base_level_nt: base.BaseLevelOption = None,
    base_column: base.BaseColumnOption = None,
    base_units: base.BaseUnitsOption = None,
    truth: Annotated[
        Path | None, in_panel(_TRUTH, "FILE", "A table of times and places, or a bag.")
    ] = None,
    truth_topic: Annotated[
        str | None, in_panel(_TRUTH, "TOPIC", "Default: ground_truth, or the NavSatFix topic.")
    ] = None,
    truth_column: Annotated[
        list[str] | None, in_panel(_TRUTH, "NAME=HEADING", "As --column, for the reference.")
    ] = None,
    truth_crs: Annotated[
        str | None, in_panel(_TRUTH, "CRS", "Of its x and y, such as EPSG:32633.")
    ] = None,
    truth_tum: Annotated[Path | None, in_panel(_TRUTH, "FILE", "Write it in TUM form too.")] = None,
    datum: DatumOption = None,
    config: ConfigOption = None,
    learn_calibration: Annotated[
        Path | None,
        typer.Option(
            metavar="OUT.json",
            help="Learn the vehicle's own field on the way, from nothing or from --calibration.",
        ),
    ] = None,
    extra: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="A regressor to learn too, such as a motor's current."),
    ] = None,
    anomaly: Annotated[
        bool, in_panel(_LOG, "", "The readings are anomalies, with no core field.", "--anomaly")
    ] = False,
    as_json: JsonOption = False,
    alert_limit_m: Annotated[
        float | None, in_panel(_FIND, "M", "No lock while the protection level exceeds this.")
    ] = None,
    odometry_grade: Annotated[
        str | None, in_panel(_FIND, "GRADE", f"The odometry's quality: {', '.join(_GRADES)}.")
    ] = None,
    *,
    map_settings: MapSettings,
    table_format: TableFormat,
) -> None:
    """Find the track of a logged journey, from its magnetometer and its odometry."""
    truths = flags.TruthFlags(truth, log_path, truth_topic, truth_column, truth_crs)
    if start_trusted and not (start or config):
        raise InputError("--start-trusted needs the place; give it with --start.")
    stations = base.StationFlags(base_station, base_column, base_units)
    outputs = Outputs(
        out,
        report,
        geojson,
        tum,
        truth_tum,
        has_truth=truths.path is not None,
        learnt=learn_calibration,
    )
    node = NodeParameters(
        config,
        method=method,
        start=flags.parse_start(start),
        start_trusted=start_trusted or None,
        start_sigma_m=start_sigma_m,
        start_yaw_rad=flags.checked_yaw_rad(start_yaw_deg),
        base_level_nt=base_level_nt,
    )
    inputs = [*recording_files(log_path, truths.path), *map_files(map_path), *stations.files]
    outputs.check([*inputs, *filter(None, [config])], [*(calibration or ()), *node.files])
    node.offsets_m = parse_sensor_offsets(sensor_offset) or node.offsets_m
    calibrations = flags.CalibrationFlags(calibration, learn_calibration, extra, node)

    field_map = open_map(map_path, map_settings)
    field_map = field_map.without_core() if anomaly else field_map
    is_local, cell_m = field_map.grid.is_local, field_map.grid.cell_size_m
    frame = flags.frame_of(datum, field_map, node.datum)
    box = flags.parse_region(region, field_map)
    given = {"odometry": odometry, "date": date, "odom_altitude_m": odom_altitude_m, "region": box}
    given |= {"alert_limit_m": alert_limit_m, "odometry_grade": odometry_grade}
    tracking = load_settings(TrackerSettings, config, **given)
    guess = flags.start_guess(start, node.settings, field_map)
    form = dataclasses.replace(table_format, date=tracking.date, is_anomaly=anomaly)
    sigma_m = node.settings.start_sigma(cell_m)
    log = open_chosen_log(
        log_path,
        Topics(mag_topic or [], odom_topic, vector_topic, gnss_topic),
        form,
        node,
        read_guess=partial(start_guess, frame=frame, default_sigma_m=sigma_m),
    )
    tracking = log.agreed_with(tracking)
    clock, first_s = log.opening()
    clock.require_seconds()
    if not (clock.is_dated or tracking.date or is_local or anomaly):
        clock.require_date()
        tracking = dataclasses.replace(tracking, date=format_date(clock.zero_s + first_s))
    level_nt = node.settings.base_level_nt
    station = BaseStation(level_nt=level_nt)
    if stations.paths:
        station = stations.read(form, clock, first_s, None if math.isnan(level_nt) else level_nt)
    corrections = calibrations.corrections(station)
    if anomaly and (corrections.compensates or corrections.has_compass):
        raise InputError("A calibration works on the total field; leave out --anomaly.")
    locator = _locator(field_map, tracking, node.settings, guess, config, smooth, corrections.terms)
    reference = truths.open(form, clock, first_s, frame, is_stated=bool(datum or node.datum))
    true_places = Truth(reference or ())
    if gnss is None and log.gnss_source and (gnss_topic or "gnss_latitude" in form.columns):
        gnss = True
    why_no_gnss = _why_no_gnss(log, gnss, truths.is_from_gnss(reference, log), is_local)
    log.uses_gnss = not why_no_gnss

    score = Score()
    has_gnss = bool(log.gnss_source and log.uses_gnss)
    with all_or_none():
        with outputs.open(frame, has_gnss=has_gnss) as write, watching(log, "Localizing") as show:
            log.on_progress, reorder_s = show, node.settings.reorder_s
            formation = Formation(log.formation, node.base_frame, node.own_frames)
            for estimate in follow(
                log, locator, corrections, smooth=smooth, reorder_s=reorder_s, formation=formation
            ):
                place = true_places.at(estimate.time_s)
                write(estimate, place, score.add(estimate, place), log.has_dates)
        facts = summary(score, is_local=is_local)
        if isinstance(locator, Tracker):
            facts += _diagnosed(locator, score)
            has_locked = score.statuses[Status.LOCKED] > 0
            facts += calibrations.save(corrections, locator, has_locked=has_locked)
        if left_out := skipped(log.counts):
            facts.append(("Skipped", left_out))
        if reference and not score.rows_with_truth:
            warn(f"{truths.path} shares no time with {log_path}, so there is no error to give.")
        if why_no_gnss and log.gnss_source:
            note = f"the fixes in {log.gnss_source} are not used: {why_no_gnss}"
            log.understood.notes.append(note)
        facts += described([log.understood]) + described(stations.understood, "Base station")
        facts += reference.understood.lines("Truth") if reference else []
        igrf = igrf_words(tracking.date, [log.understood], is_local=is_local)
        facts.append(("IGRF", igrf := "not used: the readings are anomalies" if anomaly else igrf))
        about = [("Map", map_path.name), ("Pass", "smoothed" if smooth else "forward, as if live")]
        outputs.write_report(field_map, f"Track of {log_path.resolve().name}", facts + about)
    wrote = [str(path) for path in outputs.paths]
    if as_json:
        read = [
            log.understood,
            *stations.understood,
            *([reference.understood] if reference else []),
        ]
        diagnosis = locator.diagnosis() if isinstance(locator, Tracker) else None
        more = {"skipped": dict(+log.counts), "read": [one.as_json() for one in read], "igrf": igrf}
        figures = as_figures(score, diagnosis, is_local=is_local)
        print(json.dumps(figures | more | {"wrote": wrote}, indent=2))
    else:
        print(as_text(facts + [("Wrote", ", ".join(wrote))] * bool(wrote)))


def _diagnosed(tracker: Tracker, score: Score) -> list[tuple[str, str]]:
    diagnosis = tracker.diagnosis()
    if diagnosis.gnss_alarms_s:
        warn(f"GNSS alarm: {alarm_words(score, diagnosis)}, and are not followed there.")
    if not score.statuses[Status.LOCKED]:
        warn(" ".join(["The track never locked.", *diagnosis.reasons]))
    return diagnosed(score, diagnosis)


def _why_no_gnss(log: Stream, wanted: bool | None, is_truth: bool, is_local: bool) -> str:
    if wanted and not log.gnss_source:
        raise InputError(
            f"{log.name} has no fixes to follow; name them with --gnss-topic TOPIC, or with "
            "--column gnss_latitude=HEADING,gnss_longitude=HEADING."
        )
    if is_local:
        return "a local map has no place on the Earth"
    if wanted is None:
        return "they are the truth (--gnss follows them all the same)" * is_truth
    return "--no-gnss" * (not wanted)


def _locator(
    field_map: FieldMap,
    tracking: TrackerSettings,
    settings: LocalizerSettings,
    guess: StartGuess | None,
    config: Path | None,
    smooth: bool,
    terms: VehicleTerms | None,
) -> Tracker | Snapshots:
    if settings.method == "snapshot":
        if smooth:
            raise InputError("Snapshots are matched one by one; leave out --smooth.")
        from qmag_nav.localization.snapshot.matcher import SnapshotMatcher  # needs SciPy

        matcher = SnapshotMatcher(field_map, load_settings(MatchingSettings, config))
        warn_if_taken_as_exact(field_map, config, _STATE_ERRORS)
        return Snapshots(matcher, tracking, settings.start_yaw_rad, settings.reorder_s)
    if guess is None and math.isfinite(settings.start_yaw_rad):
        warn("A first heading is used only together with --start.")
    if guess:
        flags.warn_if_off_the_map(guess, field_map)
    return Tracker(field_map, tracking, start=guess, keep_history=smooth, terms=terms)
