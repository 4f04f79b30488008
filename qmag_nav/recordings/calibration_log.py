"""The manoeuvres of a calibration, from a CSV or a bag."""

import dataclasses
import math
import warnings
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from qmag_nav.arrays import Array
from qmag_nav.compensation.compensator import held_values
from qmag_nav.compensation.fit import Manoeuvres
from qmag_nav.compensation.terms import SAME_TIME_S
from qmag_nav.errors import InputError, InputWarning
from qmag_nav.fieldmap import local
from qmag_nav.fieldmap.field_map import FieldMap
from qmag_nav.geo.dates import check_time
from qmag_nav.pipeline import messages
from qmag_nav.recordings.bags import reader as bags
from qmag_nav.recordings.field_units import UnitCheck
from qmag_nav.recordings.tables.clocks.clock import Clock
from qmag_nav.recordings.tables.format import TableFormat
from qmag_nav.recordings.tables.reader import joined
from qmag_nav.recordings.tables.recording import FLUX_NAMES, open_recording
from qmag_nav.recordings.tables.understood import Understood
from qmag_nav.recordings.tables.units import heading_key
from qmag_nav.recordings.tables.vocabulary import ALTITUDE, FIELD, FLUX, LATITUDE, LONGITUDE, TIME

_MOST_SAMPLES = 1_000_000
_LONGEST_FIX_GAP_S = 5.0


@dataclass(frozen=True, eq=False)
class CalibrationLog:
    """`places` has a row of latitude and longitude for each reading, if the log has them."""

    manoeuvres: Manoeuvres
    places: Array | None
    understood: Understood = dataclasses.field(default_factory=lambda: Understood(""))

    def on_map(self, field_map: FieldMap, date_s: float = math.nan) -> Manoeuvres:
        """With the Earth's field that the map gives along the path, by default on its date."""
        log, clock = self.manoeuvres, self.understood.clock
        if self.places is None:
            wanted = (
                "x_m and y_m"
                if field_map.grid.is_local
                else "latitude and longitude, or a NavSatFix"
            )
            raise InputError(f"--map needs the vehicle's places; log {wanted}.")
        if math.isnan(date_s) and not field_map.grid.is_local:
            clock.require_date()
            date_s = check_time(float(log.time_s[0]) + clock.zero_s)
        altitude_m = None
        if log.altitude_m is not None and np.isfinite(log.altitude_m).any():
            altitude_m = float(np.nanmedian(log.altitude_m))
        is_placed = np.isfinite(self.places).all(axis=1) & (np.abs(self.places[:, 0]) <= 90)
        earth_nt = np.full(len(log.time_s), np.nan)
        latitude, longitude = self.places[is_placed].T
        earth_nt[is_placed] = field_map.total_at(latitude, longitude, date_s, altitude_m)
        if (share := np.isfinite(earth_nt).mean()) < 0.5:
            raise InputError(
                f"Only {share:.0%} of the manoeuvres are on the map; give another, or no --map."
            )
        return dataclasses.replace(log, earth_nt=earth_nt)


def read_calibration_table(
    path: str | Path,
    extras: Sequence[str] = (),
    overrides: Mapping[str, str] | None = None,
    *,
    form: TableFormat | None = None,
    is_local: bool = False,
) -> CalibrationLog:
    """Each magnetometer may have rows of its own, with the other's cells left empty.

    With only a vector, its size is the scalar. For a local map, the places are x and y.
    """
    for name in extras:
        columns = (TIME, FIELD, *FLUX, ALTITUDE, LATITUDE, LONGITUDE)
        if any(
            heading_key(name) in one.keys()[:1] + list(map(heading_key, one.aliases))
            for one in columns
        ):
            raise InputError(f"{name} has a role already, and cannot be an extra regressor.")
    form = form or TableFormat()
    form = dataclasses.replace(form, columns={**form.columns, **(overrides or {})})
    place_names = ("x_m", "y_m") if is_local else (LATITUDE.name, LONGITUDE.name)
    chunks, count = [], 0
    with open_recording(
        path, form, [TIME.name, FIELD.name, *FLUX_NAMES], extras=extras
    ) as recording:
        recording.require(*FLUX_NAMES)
        assert recording.clock is not None
        recording.clock.require_seconds()
        names = (TIME.name, FIELD.name, *FLUX_NAMES, *place_names, ALTITUDE.name, *extras)
        for chunk in recording.chunks(*names):
            chunks.append(chunk)
            _check_size(count := count + len(chunk["time"]), path)
        table = joined(chunks)
        table[FIELD.name][table[FIELD.name] == 0] = np.nan
        if np.isfinite(table[FIELD.name]).any():
            UnitCheck.of(recording).judge(table[FIELD.name])

    def series(*names: str) -> Array | None:
        if not set(names) <= set(table):
            return None
        return np.column_stack([table[name] for name in ("time", *names)])

    places = series(*place_names)
    if is_local and places is not None:
        places[:, 1], places[:, 2] = local.FRAME.to_geodetic(places[:, 1], places[:, 2])
    log = _assemble(
        path,
        series(FIELD.name),
        series(*FLUX_NAMES),
        {name: series(name) for name in extras},
        series(ALTITUDE.name),
        places,
    )
    return dataclasses.replace(log, understood=recording.understood)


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
        vector, scalar = _magnetometers(bag, vector_topic, mag_topic)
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
            if topic in topics.values():
                rows[topic].append((recorded_s, content.data))
            elif topic == vector:
                stamp_s = messages.stamp_s(content.header.stamp)
                rows[topic].append((stamp_s, *messages.vector_nt(content)))
                _check_size(len(rows[topic]), path)
            elif topic != scalar and content.status.status >= 0:
                stamp_s = messages.stamp_s(content.header.stamp)
                rows["fix"].append((stamp_s, content.latitude, content.longitude, content.altitude))
    if not sensors or (sensor_id not in sensors and (sensor_id or len(sensors) > 1)):
        raise InputError(
            f"{scalar} holds the sensors {', '.join(sensors) or '(none)'}; calibrate each by "
            "itself, with --sensor ID."
        )
    fix = np.reshape(rows["fix"], (-1, 4))
    if scalar == vector and np.count_nonzero(np.nan_to_num(rows[vector])[:, 1:].any(axis=0)) < 3:
        raise InputError(
            f"{scalar} fills fewer than three axes, so it cannot be both magnetometers; record a "
            "vector one too, and name it with --vector-topic."
        )
    log = _assemble(
        path,
        np.array(sensors[sensor_id or next(iter(sensors))]),
        np.reshape(rows[vector], (-1, 4)),
        {name: np.reshape(rows[topic], (-1, 2)) for name, topic in topics.items()},
        fix[:, [0, 3]],
        fix[:, :3],
    )
    first_s, last_s = log.manoeuvres.time_s[[0, -1]]
    sources = {
        "field": scalar,
        "vector": vector,
        **topics,
        **dict(zip(["places"], fixes, strict=False)),
    }
    understood = Understood(str(path), "bag", Clock.of_stamps(str(path), first_s), sources)
    understood.notes += bag.notes
    understood.choices += [
        f"{topic} could give the places too: --fix-topic {topic}" for topic in fixes[1:]
    ]
    understood.see(first_s, last_s)
    return dataclasses.replace(log, understood=understood)


def _magnetometers(bag: bags.Bag, vector: str | None, scalar: str | None) -> tuple[str, str]:
    """The vector's topic and the scalar's, which are one if the bag has no other."""
    kinds = bags.MAGNETIC_FIELD, bags.FIELD_ESTIMATES
    every = bag.topics_of(*kinds, excluding=["base_station"])
    if len(every) == 1 and bag.types[every[0]] == bags.MAGNETIC_FIELD:
        vector, scalar = vector or every[0], scalar or every[0]
    vector = bag.find_topic(kinds[0], wanted=vector or "mag_vector", option="--vector-topic")
    others = (*bags.NOT_READINGS, vector.lstrip("/"))
    return vector, bag.find_topic(*kinds, wanted=scalar, option="--mag-topic", excluding=others)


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
