"""The turns of a compass's calibration, from a table or a bag."""

import math
import warnings
from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from qmag_nav.arrays import Array
from qmag_nav.compensation.compass import is_own_size
from qmag_nav.compensation.turns.fit import Turns
from qmag_nav.errors import InputError, InputWarning
from qmag_nav.geo.frames import offset_m
from qmag_nav.localization.inputs import OdometrySample
from qmag_nav.pipeline.events import Readings
from qmag_nav.pipeline.mounts import Mounts
from qmag_nav.pipeline.odometry_forms import OdometrySettings
from qmag_nav.recordings._table_vectors import (
    ATTITUDE_NAMES,
    attitudes_of,
    has_vehicle_vector,
    vectors_of,
)
from qmag_nav.recordings.bag_log import BagLog
from qmag_nav.recordings.bags import reader as bags
from qmag_nav.recordings.field_units import UnitCheck
from qmag_nav.recordings.tables.format import TableFormat
from qmag_nav.recordings.tables.reader import joined
from qmag_nav.recordings.tables.recording import VECTOR_NAMES, open_recording
from qmag_nav.recordings.tables.understood import Understood

_MOST_SAMPLES = 1_000_000
_LONGEST_GAP_S = 1.0
_PLACES = (("odom_x_m", "odom_y_m"), ("x_m", "y_m"), ("latitude", "longitude"))


class NoCompass(InputError):
    """The log has no vector along the vehicle's axes, or none that is its only magnetometer."""


class TurnLog(NamedTuple):
    turns: Turns
    understood: Understood


def read_turn_table(
    path: str | Path,
    form: TableFormat,
    offsets_m: Mapping[str, Sequence[float]] | None = None,
    *,
    sensor_id: str | None = None,
    must_be_alone: bool = False,
) -> TurnLog:
    with open_recording(path, form, ["time", "field_nt"], field=("mag_x", "field_nt")) as recording:
        if not has_vehicle_vector(recording):
            raise NoCompass(
                f"{path} has no mag_x, mag_y and mag_z; name the components along forward, left "
                "and up with --column mag_x=HEADING and so on."
            )
        found = recording.table.found
        if must_be_alone and found.get("flux_x_nt", found["mag_x"]) != found["mag_x"]:
            raise NoCompass(f"{path} has a fluxgate too.")
        assert recording.clock is not None
        recording.clock.require_seconds()
        place = next((pair for pair in _PLACES if recording.has(*pair)), ())
        chunks, count = [], 0
        for chunk in recording.chunks("time", *VECTOR_NAMES, *ATTITUDE_NAMES, *place, "sensor"):
            chunks.append(chunk)
            _check_size(count := count + len(chunk["time"]), path)
        column = joined(chunks)
        vector_nt = vectors_of(column)
        if must_be_alone and recording.has("field_nt"):
            with open_recording(path, form, ["field_nt"]) as scalar:
                if not is_own_size(joined(list(scalar.chunks("field_nt")))["field_nt"], vector_nt):
                    raise NoCompass(f"{path} has a scalar sensor too.")
        if np.isnan(vector_nt).all():
            raise NoCompass(f"{path} has no reading with three components; check what was logged.")
        UnitCheck.of(recording).judge(np.linalg.norm(vector_nt, axis=1))
    usable = np.isfinite(vector_nt.sum(axis=1) + column["time"])
    sensors = column.get("sensor", np.full(count, ""))
    name = _chosen(
        np.unique(sensors[usable]).tolist(), sensor_id if "sensor" in column else "", path
    )
    if turn := Mounts(offsets_m).turn(name):
        vector_nt = vector_nt @ turn.axes
    xy_m = np.column_stack([column[one] for one in place]) if place else np.full((count, 2), np.nan)
    if "latitude" in place and (known := np.isfinite(xy_m).all(axis=1)).any():
        xy_m = np.column_stack(offset_m(*xy_m[known][0], *xy_m.T))
    turns = Turns(column["time"], vector_nt, attitudes_of(column), xy_m, sensor_id or "")
    rows = np.flatnonzero(usable & (sensors == name))
    return TurnLog(
        turns.take(rows[np.argsort(column["time"][rows], kind="stable")]), recording.understood
    )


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
    """The vectors and the odometry are those that `localize` would get."""
    with bags.open_bag(path) as bag:
        kinds = bags.MAGNETIC_FIELD, bags.FIELD_ESTIMATES, bags.RAMSEY_RESULT
        every = bag.topics_of(*kinds, excluding=["base_station"])
        has_odometry = bool(odom_topic or bag.topics_of(bags.ODOMETRY, excluding=bags.NOT_ODOMETRY))
        is_scalar = [bag.types[one] != bags.MAGNETIC_FIELD for one in every]
        has_pair = len(every) > 1 and (not mag_topic or bag.named("mag_vector", kinds[0]))
        if must_be_alone and (any(is_scalar) or has_pair or not every):
            raise NoCompass(f"{path} has a scalar sensor.")
        topic = bag.find_topic(
            kinds[0], wanted=mag_topic, option="--mag-topic", excluding=["base_station"]
        )
    log = BagLog(
        path,
        mag_topics=[topic],
        odom_topic=odom_topic,
        offsets_m=offsets_m,
        needs_odometry=has_odometry,
        odometry=odometry,
        base_frame=base_frame,
    )
    log.uses_gnss = False
    sensors: dict[str, list[tuple[float, ...]]] = defaultdict(list)
    poses = []
    for event in log.events():
        if isinstance(event, OdometrySample):
            angles_rad = event.roll_rad, event.pitch_rad, event.yaw_rad
            poses.append((event.time_s, event.x_m, event.y_m, *angles_rad))
        elif isinstance(event, Readings) and (one := event.readings[0]).vector_nt:
            sensors[one.sensor_id].append((one.time_s, *one.vector_nt))
            _check_size(len(sensors[one.sensor_id]), path)
    if not sensors:
        unturned = [note for note in log.understood.notes if "/tf_static" in note]
        why = f"{unturned[0]} (or give those as --sensor-offset)" if unturned else "it has one axis"
        refusal = f"{topic} in {path} cannot be calibrated as a compass: {why}."
        if unturned and must_be_alone and has_odometry:
            warnings.warn(refusal, InputWarning, stacklevel=2)
        raise NoCompass(refusal)
    rows = np.array(sensors[_chosen(list(sensors), sensor_id, path)])
    rows = rows[np.unique(rows[:, 0], return_index=True)[1]]
    along = _interpolated(np.reshape(poses, (-1, 6)), rows[:, 0])
    turns = Turns(rows[:, 0], rows[:, 1:], along[:, 2:], along[:, :2], sensor_id or "")
    return TurnLog(turns, log.understood)


def _interpolated(poses: Array, time_s: Array) -> Array:
    """x, y, roll, pitch and yaw at each time, NaN beyond the odometry and in its gaps."""
    poses = poses[np.unique(poses[:, 0], return_index=True)[1]]
    along = np.full((len(time_s), 5), np.nan)
    for index, values in enumerate(poses.T[1:]):
        if len(known_s := poses[np.isfinite(values), 0]) > 1:
            known = values[np.isfinite(values)]
            found = np.interp(
                time_s, known_s, np.unwrap(known) if index > 1 else known, *[math.nan] * 2
            )
            step = np.clip(np.searchsorted(known_s, time_s) - 1, 0, len(known_s) - 2)
            along[:, index] = np.where(np.diff(known_s)[step] <= _LONGEST_GAP_S, found, np.nan)
    return along


def _chosen(names: list[str], wanted: str | None, path: str | Path) -> str:
    if wanted in names:
        return wanted
    if wanted or len(names) != 1:
        raise InputError(
            f"{path} holds the sensors {', '.join(names)[:300] or '(none)'}; calibrate each by "
            "itself, with --sensor ID."
        )
    return names[0]


def _check_size(count: int, path: str | Path) -> None:
    if count > _MOST_SAMPLES:
        raise InputError(f"{path} has over {_MOST_SAMPLES:,} samples; cut it to the turns.")
