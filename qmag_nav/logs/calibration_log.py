"""The manoeuvres of a calibration, from a CSV or a bag."""

import dataclasses
import warnings
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from qmag_nav.arrays import Array
from qmag_nav.bags import reader as bags
from qmag_nav.compensation.compensator import held_values
from qmag_nav.compensation.fit import Manoeuvres
from qmag_nav.compensation.terms import SAME_TIME_S
from qmag_nav.errors import InputError, InputWarning
from qmag_nav.fieldmap.dates import check_time
from qmag_nav.fieldmap.field_map import FieldMap
from qmag_nav.pipeline import messages
from qmag_nav.tables.columns import (
    ALTITUDE,
    FIELD,
    FLUX,
    LATITUDE,
    LONGITUDE,
    TIME,
    Column,
    heading_key,
)
from qmag_nav.tables.reader import open_table

_MOST_SAMPLES = 1_000_000
_LONGEST_FIX_GAP_S = 5.0


@dataclass(frozen=True, eq=False)
class CalibrationLog:
    """`places` has a row of latitude and longitude for each reading, if the log has them."""

    manoeuvres: Manoeuvres
    places: Array | None

    def on_map(self, field_map: FieldMap) -> Manoeuvres:
        """With the Earth's field that the map gives along the path."""
        log = self.manoeuvres
        if self.places is None:
            raise InputError(
                "--map needs the vehicle's places; log latitude and longitude, or a NavSatFix."
            )
        check_time(float(log.time_s[0]))
        altitude_m = None
        if log.altitude_m is not None and np.isfinite(log.altitude_m).any():
            altitude_m = float(np.nanmedian(log.altitude_m))
        is_placed = np.isfinite(self.places).all(axis=1) & (np.abs(self.places[:, 0]) <= 90)
        earth_nt = np.full(len(log.time_s), np.nan)
        latitude, longitude = self.places[is_placed].T
        earth_nt[is_placed] = field_map.total_at(latitude, longitude, log.time_s[0], altitude_m)
        if (share := np.isfinite(earth_nt).mean()) < 0.5:
            raise InputError(
                f"Only {share:.0%} of the manoeuvres are on the map; give another, or no --map."
            )
        return dataclasses.replace(log, earth_nt=earth_nt)


def read_calibration_table(
    path: str | Path, extras: Sequence[str] = (), overrides: Mapping[str, str] | None = None
) -> CalibrationLog:
    """Each magnetometer may have rows of its own, with the other's cells left empty."""
    columns = [TIME, FIELD, *FLUX, ALTITUDE, LATITUDE.optional(), LONGITUDE.optional()]
    for name in extras:
        if any(heading_key(name) in column.keys() for column in columns):  # noqa: SIM118
            raise InputError(f"{name} has a role already, and cannot be an extra regressor.")
        columns.append(Column(name))
    chunks, count = [], 0
    with open_table(path, columns, overrides) as reader:
        for chunk in reader.chunks():
            chunks.append(chunk)
            _check_size(count := count + len(chunk["time"]), path)
    table = {name: np.concatenate([chunk[name] for chunk in chunks]) for name in chunks[0]}

    def series(*names: str) -> Array | None:
        if not set(names) <= set(table):
            return None
        return np.column_stack([table[name] for name in ("time", *names)])

    return _assemble(
        path,
        series(FIELD.name),
        series(*(column.name for column in FLUX)),
        {name: series(name) for name in extras},
        series(ALTITUDE.name),
        series(LATITUDE.name, LONGITUDE.name),
    )


def read_calibration_bag(
    path: str | Path,
    extras: Sequence[str] = (),
    *,
    mag_topic: str | None = None,
    vector_topic: str | None = None,
    fix_topic: str | None = None,
    sensor_id: str | None = None,
) -> CalibrationLog:
    """Extra regressors are Float64 topics `compensation/NAME`, timed as they were recorded."""
    rows: dict[str, list[tuple[float, ...]]] = defaultdict(list)
    sensors: dict[str, list[tuple[float, float]]] = defaultdict(list)
    with bags.open_bag(path) as bag:
        vector = bag.find_topic(
            bags.MAGNETIC_FIELD, wanted=vector_topic or "mag_vector", option="--vector-topic"
        )
        scalar = bag.find_topic(
            bags.MAGNETIC_FIELD,
            bags.FIELD_ESTIMATES,
            wanted=mag_topic,
            option="--mag-topic",
            excluding=(*bags.NOT_READINGS, vector.lstrip("/")),
        )
        if scalar == vector:
            raise InputError(
                f"{scalar} cannot be both magnetometers; the scalar is its own sensor."
            )
        topics = {name: _extra_topic(bag, name) for name in extras}
        # `fix` may be the localizer's own, which rests on the uncompensated field.
        fixes = bag.topics_of(bags.NAV_SAT_FIX, excluding=["qmag/fix"])
        if fix_topic:
            fixes = [bag.find_topic(bags.NAV_SAT_FIX, wanted=fix_topic, option="--fix-topic")]
        wanted = [vector, scalar, *topics.values(), *fixes[:1]]
        for topic, recorded_s, content in bag.messages(wanted):
            if topic == scalar:
                readings = (
                    messages.field_estimate_readings(content)
                    if bag.types[topic] == bags.FIELD_ESTIMATES
                    else [messages.magnetic_field_reading(content)]
                )
                for reading in readings:
                    sensors[reading.sensor_id].append((reading.time_s, reading.field_nt))
                    _check_size(len(sensors[reading.sensor_id]), path)
            elif topic in topics.values():
                rows[topic].append((recorded_s, content.data))
            elif topic == vector:
                stamp_s = messages.stamp_s(content.header.stamp)
                rows[topic].append((stamp_s, *messages.vector_nt(content)))
                _check_size(len(rows[topic]), path)
            elif content.status.status >= 0:
                stamp_s = messages.stamp_s(content.header.stamp)
                rows["fix"].append((stamp_s, content.latitude, content.longitude, content.altitude))
    if not sensors or (sensor_id not in sensors and (sensor_id or len(sensors) > 1)):
        raise InputError(
            f"{scalar} holds the sensors {', '.join(sensors) or '(none)'}; calibrate each by "
            "itself, with --sensor ID."
        )
    fix = np.reshape(rows["fix"], (-1, 4))
    return _assemble(
        path,
        np.array(sensors[sensor_id or next(iter(sensors))]),
        np.reshape(rows[vector], (-1, 4)),
        {name: np.reshape(rows[topic], (-1, 2)) for name, topic in topics.items()},
        fix[:, [0, 3]],
        fix[:, :3],
    )


def _extra_topic(bag: bags.Bag, name: str) -> str:
    found = bag.named(f"compensation/{name}", bags.FLOAT)
    if len(found) != 1:
        raise InputError(
            f"{bag.path} must have one std_msgs/Float64 topic named compensation/{name}; it holds "
            f"{bag.contents()}."
        )
    return found[0]


def _check_size(count: int, path: str | Path) -> None:
    if count > _MOST_SAMPLES:
        raise InputError(f"{path} has over {_MOST_SAMPLES:,} samples; cut it to the manoeuvres.")


def _in_order(series: Array | None) -> Array | None:
    """The complete rows by rising time (column 0), each time once; None if there is none."""
    if series is None or not len(series := series[np.isfinite(series).all(axis=1)]):
        return None
    series = series[np.argsort(series[:, 0], kind="stable")]
    return series[np.diff(series[:, 0], prepend=-np.inf) > SAME_TIME_S]


def _assemble(
    path: str | Path,
    scalar: Array | None,
    vector: Array | None,
    extras: Mapping[str, Array | None],
    altitude: Array | None,
    places: Array | None,
) -> CalibrationLog:
    def needed(series: Array | None, name: str) -> Array:
        if (ordered := _in_order(series)) is None:
            raise InputError(f"{path} has no value of {name}; check what was logged.")
        return ordered

    time_s, scalar_nt = needed(scalar, "the scalar field").T
    if scalar is not None and len(time_s) < 0.7 * np.isfinite(scalar).all(axis=1).sum():
        message = f"Many readings in {path} share a time and are left out; log times more finely."
        warnings.warn(message, InputWarning, stacklevel=3)
    vector = needed(vector, "the vector field")
    held = {name: held_values(time_s, *needed(rows, name).T) for name, rows in extras.items()}
    altitude, places = _in_order(altitude), _in_order(places)
    altitude_m = None if altitude is None else np.interp(time_s, *altitude.T)
    if places is not None:
        fix_s, latitude, longitude = places.T
        tracks = latitude, np.unwrap(longitude, period=360)
        places = np.column_stack([np.interp(time_s, fix_s, track) for track in tracks])
        places[~(time_s - held_values(time_s, fix_s, fix_s) <= _LONGEST_FIX_GAP_S)] = np.nan
    log = Manoeuvres(time_s, scalar_nt, vector[:, 0], vector[:, 1:], held, altitude_m)
    return CalibrationLog(log, places)
