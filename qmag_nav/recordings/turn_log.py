"""The turns of a compass's calibration, from any recording."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from qmag_nav.compensation.compass import is_own_size
from qmag_nav.compensation.turns.fit import Turns
from qmag_nav.errors import InputError, warn
from qmag_nav.geo.frames import offset_m
from qmag_nav.pipeline.odometry_forms import OdometrySettings
from qmag_nav.recordings.stream._series import ATTITUDE_NAMES, ODOMETRY_NAMES
from qmag_nav.recordings.stream.samples import Choices, Placing, Wanted
from qmag_nav.recordings.stream.source import Stream, open_stream
from qmag_nav.recordings.tables import recording as tables
from qmag_nav.recordings.tables.format import TableFormat
from qmag_nav.recordings.tables.understood import Understood

_MOST_SAMPLES = 1_000_000
_LONGEST_GAP_S = 1.0
_UNTIMED_STEP_S = 0.1


class NoCompass(InputError):
    """The log has no vector along the vehicle's axes, or none that is its only magnetometer."""


class TurnLog(NamedTuple):
    turns: Turns
    understood: Understood


def read_turns(stream: Stream, sensor_id: str | None, *, must_be_alone: bool) -> TurnLog:
    """The vectors and the odometry are those that `localize` would get."""
    if must_be_alone and stream.has_second_magnetometer():
        raise NoCompass(f"{stream.name} has a scalar sensor or a fluxgate.")
    stream.is_compass = True
    field = tables.SENSOR_FIELD if must_be_alone else tables.COMPASS_FIELD
    poses = Placing(("fixes", "poses"), may_be_local=True)
    wanted = Wanted(field, odometry=None, poses=poses, attitude=True, needs_time=False)
    series = stream.series(wanted, _MOST_SAMPLES)
    vector_nt = series.at_rows(*tables.VECTOR_NAMES)
    if np.isnan(vector_nt).all():
        usual = (
            "name the components along forward, left and up with --column mag_x=HEADING and so on"
        )
        is_unturned = "/tf_static" in stream.vector_doubt
        why = stream.vector_doubt if is_unturned else f"it has no three axes; in a table, {usual}"
        refusal = f"{stream.name} cannot be calibrated as a compass: {why}."
        if is_unturned and must_be_alone and "odom_x_m" in series.columns:
            warn(refusal)
        raise NoCompass(refusal)
    if must_be_alone and not is_own_size(series.columns["field_nt"], vector_nt):
        raise NoCompass(f"{stream.name} has a scalar sensor too.")
    if "time" not in series.columns:
        series.columns["time"] = _UNTIMED_STEP_S * np.arange(len(series))
        stream.understood.note(f"with no times, the rows are taken as {_UNTIMED_STEP_S:g} s apart")
    time_s = series.columns["time"]
    rows = series.rows_of(sensor_id, np.isfinite(vector_nt.sum(axis=1) + time_s))
    xy_m = series.at_readings(*ODOMETRY_NAMES, longest_gap_s=_LONGEST_GAP_S)
    places = series.at_readings("latitude", "longitude")
    if np.isnan(xy_m).all() and (known := np.isfinite(places).all(axis=1)).any():
        xy_m = np.column_stack(offset_m(*places[known][0], *places.T))
    attitude_rad = series.at_readings(*ATTITUDE_NAMES, longest_gap_s=_LONGEST_GAP_S)
    forward, left, up = np.median(np.nan_to_num(series.at_rows(*tables.OFFSET_NAMES)[rows]), axis=0)
    turns = Turns(time_s, vector_nt, attitude_rad, xy_m, sensor_id or "", (forward, left, up))
    return TurnLog(turns.take(rows[np.argsort(time_s[rows], kind="stable")]), stream.understood)


def read_turn_table(
    path: str | Path,
    form: TableFormat,
    offsets_m: Mapping[str, Sequence[float]] | None = None,
    *,
    sensor_id: str | None = None,
    must_be_alone: bool = False,
) -> TurnLog:
    stream = open_stream(path, Choices(form, offsets_m))
    return read_turns(stream, sensor_id, must_be_alone=must_be_alone)


def read_turn_bag(
    path: str | Path,
    offsets_m: Mapping[str, Sequence[float]] | None = None,
    *,
    mag_topic: str | None = None,
    odom_topic: str | None = None,
    odometry: OdometrySettings | None = None,
    base_frame: str = "base_link",
    sensor_id: str | None = None,
    must_be_alone: bool = False,
) -> TurnLog:
    topics = [mag_topic] if mag_topic else []
    choices = Choices(
        TableFormat(), offsets_m, topics, odom_topic, None, None, odometry, base_frame
    )
    return read_turns(open_stream(path, choices), sensor_id, must_be_alone=must_be_alone)
