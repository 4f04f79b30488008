"""The options that `localize` and `rehearse` share."""

import inspect
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from pathlib import Path
from typing import Annotated, Any

import typer

from qmag_nav.cli.options import CalibrationsOption, ConfigOption, JsonOption, in_panel
from qmag_nav.cli.options import base_station as base
from qmag_nav.cli.options.field_map import MapOption, with_map_options
from qmag_nav.cli.options.table import SensorOffsetOption, with_table_options
from qmag_nav.cli.options.track import DatumOption
from qmag_nav.fieldmap.map_settings import MapSettings
from qmag_nav.localization.tracker_settings import TrackerSettings
from qmag_nav.recordings.tables.format import TableFormat

_OUT, _FIND, _LOG, _TRUTH = "Outputs", "Finding the place", "Reading the log", "A reference track"
_GRADES = next(one.choices for one in TrackerSettings.specs() if one.name == "odometry_grade")


@dataclass(frozen=True)
class JourneyOptions:
    log_path: Annotated[
        Path, typer.Argument(metavar="LOG", help="A table, an autopilot's log, or a ROS bag.")
    ]
    map_path: MapOption
    out: Annotated[Path | None, in_panel(_OUT, "TRACK.csv", "A row for each row of the log.")] = (
        None
    )
    report: Annotated[Path | None, in_panel(_OUT, "FILE.html", "One page of pictures.")] = None
    geojson: Annotated[Path | None, in_panel(_OUT, "FILE", "The track, for a GIS.")] = None
    tum: Annotated[Path | None, in_panel(_OUT, "FILE", "The locked poses, for evo.")] = None
    smooth: Annotated[
        bool, in_panel(_FIND, "", "Add a backward pass, for use after the fact.", "--smooth")
    ] = False
    start: Annotated[
        str | None,
        in_panel(
            _FIND, "LAT,LON", "A guess of the first place; X,Y on a local map. Default: search."
        ),
    ] = None
    start_sigma_m: Annotated[
        float | None, in_panel(_FIND, "M", "1σ of that guess. Default: two map cells.")
    ] = None
    start_trusted: Annotated[
        bool,
        in_panel(_FIND, "", "The start is sure, as at a dock: lock at once.", "--start-trusted"),
    ] = False
    gnss: Annotated[
        bool | None,
        in_panel(
            _FIND,
            "",
            "Follow the log's fixes. Default: unless they are the truth.",
            "--gnss/--no-gnss",
        ),
    ] = None
    start_yaw_deg: Annotated[
        float | None, in_panel(_FIND, "DEG", "First heading, anticlockwise from true east.")
    ] = None
    region: Annotated[
        str | None,
        in_panel(_FIND, "S,W,N,E", "Search only here; XMIN,YMIN,XMAX,YMAX on a local map."),
    ] = None
    odometry: Annotated[
        str | None,
        in_panel(
            _FIND,
            "auto|ins|wheel|air|water",
            "ins: axes east and north. wheel: unknown. air, water: speed and heading.",
        ),
    ] = None
    method: Annotated[
        str | None, in_panel(_FIND, "tracker|snapshot", "snapshot is for a cell-wide array.")
    ] = None
    date: Annotated[
        str | None,
        in_panel(_LOG, "DATE", "The day, or first moment, of a log whose times hold no date."),
    ] = None
    odom_altitude_m: Annotated[
        float | None, in_panel(_LOG, "M", "Altitude of the odometry's origin. Default: the map's.")
    ] = None
    sensor_offset: SensorOffsetOption = None
    mag_topic: Annotated[
        list[str] | None, in_panel(_LOG, "TOPIC", "The readings. Repeat it for more sensors.")
    ] = None
    odom_topic: Annotated[str | None, in_panel(_LOG, "TOPIC", "The odometry.")] = None
    gnss_topic: Annotated[
        str | None, in_panel(_LOG, "TOPIC", "The satellite fixes. Default: a topic named gnss.")
    ] = None
    vector_topic: Annotated[
        str | None, in_panel(_LOG, "TOPIC", "The vector magnetometer, for a calibration.")
    ] = None
    calibration: CalibrationsOption = None
    base_station: base.BaseStationOption = None
    base_level_nt: base.BaseLevelOption = None
    base_column: base.BaseColumnOption = None
    base_units: base.BaseUnitsOption = None
    truth: Annotated[
        Path | None, in_panel(_TRUTH, "FILE", "A table of times and places, or a bag.")
    ] = None
    truth_topic: Annotated[
        str | None, in_panel(_TRUTH, "TOPIC", "Default: ground_truth, or the NavSatFix topic.")
    ] = None
    truth_column: Annotated[
        list[str] | None, in_panel(_TRUTH, "NAME=HEADING", "As --column, for the reference.")
    ] = None
    truth_crs: Annotated[
        str | None, in_panel(_TRUTH, "CRS", "Of its x and y, such as EPSG:32633.")
    ] = None
    truth_tum: Annotated[Path | None, in_panel(_TRUTH, "FILE", "Write it in TUM form too.")] = None
    datum: DatumOption = None
    config: ConfigOption = None
    learn_calibration: Annotated[
        Path | None,
        typer.Option(
            metavar="OUT.json",
            help="Learn the vehicle's own field on the way, from nothing or from --calibration.",
        ),
    ] = None
    extra: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="A regressor to learn too, such as a motor's current."),
    ] = None
    anomaly: Annotated[
        bool, in_panel(_LOG, "", "The readings are anomalies, with no core field.", "--anomaly")
    ] = False
    as_json: JsonOption = False
    alert_limit_m: Annotated[
        float | None, in_panel(_FIND, "M", "No lock while the protection level exceeds this.")
    ] = None
    odometry_grade: Annotated[
        str | None, in_panel(_FIND, "GRADE", f"The odometry's quality: {', '.join(_GRADES)}.")
    ] = None
    imu_topic: Annotated[
        str | None, in_panel(_LOG, "TOPIC", "The attitude, where the odometry is a velocity.")
    ] = None
    residual: Annotated[
        bool, in_panel(_OUT, "", "Add the reading less its prediction to the track.", "--residual")
    ] = False
    _: KW_ONLY
    map_settings: MapSettings
    table_format: TableFormat


def with_journey_options(command: Callable[..., None]) -> Callable[..., None]:
    """Replace a command's first argument with these options. Its own keywords are listed first."""
    _, *own = inspect.signature(command).parameters.values()
    log, *shared = inspect.signature(JourneyOptions).parameters.values()
    if own:
        shared = [*own, *(one.replace(kind=one.KEYWORD_ONLY) for one in shared)]

    def run(*positional: Any, **arguments: Any) -> None:
        given = {one.name: arguments.pop(one.name, one.default) for one in own}
        command(JourneyOptions(*positional, **arguments), **given)

    run.__doc__, run.__signature__ = command.__doc__, inspect.Signature([log, *shared])  # type: ignore[attr-defined]
    return with_map_options(with_table_options(run))
