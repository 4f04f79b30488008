"""PX4's ULog, through pyulog."""

from pathlib import Path

import numpy as np

from qmag_nav.arrays import Array
from qmag_nav.errors import InputError
from qmag_nav.recordings.tables.layouts.autopilots._flight import NT_PER_GAUSS, Flight
from qmag_nav.recordings.tables.layouts.autopilots._topics import (
    Topic,
    reading,
    rows_of,
    warn_of_damage,
)

_LAYOUT = "PX4 ULog"
# The calibrated field in the body's axes, where PX4 has kept it over the years; then the raw one.
_FIELDS = {
    "vehicle_magnetometer": [f"magnetometer_ga[{axis}]" for axis in range(3)],
    "sensor_combined": [f"magnetometer_ga[{axis}]" for axis in range(3)],
    "sensor_mag": ["x", "y", "z"],
}
_ODOMETRY, _ATTITUDE = "vehicle_local_position", "vehicle_attitude"
_AIR = "airspeed_validated", "airspeed"  # the second is the sensor alone, as in old logs
_LATITUDE, _LONGITUDE = "latitude_deg latitude lat", "longitude_deg longitude lon"
_ANY_RECEIVER = "any topic with a fix_type, a latitude and a longitude"
_SPOOFED = 2  # "indicated" in older PX4 and "mitigated" in newer; a log does not say which


def read_ulog(path: str | Path) -> Flight:
    topics = _topics(path)
    source = next((n for n, axes in _FIELDS.items() if axes[0] in topics.get(n, {})), None)
    if source is None:
        raise InputError(f"{path} holds no magnetometer; log the topic vehicle_magnetometer.")
    sources = {"compass": source, "local": _ODOMETRY, "gnss": _ANY_RECEIVER}
    flight = Flight(_LAYOUT, _compass(topics[source], _FIELDS[source]), sources)
    if source != "sensor_mag" and _ATTITUDE in topics:  # the raw sensor has axes of its own
        w, x, y, z = (topics[_ATTITUDE][f"q[{part}]"] for part in range(4))
        roll = np.arctan2(2 * (w * x + y * z), 1 - 2 * (x * x + y * y))
        pitch = np.arcsin(np.clip(2 * (w * y - z * x), -1, 1))
        yaw = np.arctan2(2 * (w * z + x * y), 1 - 2 * (y * y + z * z))
        flight.attitude = rows_of(topics[_ATTITUDE], roll=roll, pitch=pitch, yaw=yaw)
    if found := [name for name in _AIR if name in topics]:
        sources["air"], air = found[0], topics[found[0]]
        is_sensor = np.isin(_any_of(air, "airspeed_source selected_airspeed_index", 1), (1, 2, 3))
        speed_mps = np.where(is_sensor, _any_of(air, "true_airspeed_m_s"), np.nan)
        flight.air = rows_of(air, airspeed_mps=speed_mps)
    if local := topics.get(_ODOMETRY):
        local |= {"yaw": _any_of(local, "heading yaw"), "vz": _any_of(local, "vz", 0)}
        for own, theirs in (("xy", "xy"), ("z", "z"), ("yaw", "heading")):
            local[f"{own}_resets"] = _any_of(local, f"{theirs}_reset_counter", 0)
        flight.local = rows_of(local, local["xy_valid"] > 0)
    receivers = [name for name, topic in topics.items() if _is_receiver(topic)]
    if receivers:  # vehicle_... is the one that PX4 chose of the sensor_... topics
        sources["gnss"] = name = min(receivers, key=lambda n: (not n.startswith("vehicle"), n))
        flight.gnss = flight.clock = _gnss(topics[name], flight.notes)
    return flight


def _topics(path: str | Path) -> dict[str, Topic]:
    """A receiver's topic is known by its fields, nested or not, since PX4 renames it."""
    with reading(path, _LAYOUT, "pyulog"):
        from pyulog import ULog

        formats = ULog(str(path), parse_header_only=True).message_formats.values()
        plain = [one.name for one in formats if any(f[2] == "fix_type" for f in one.fields)]
        nesting = [one.name for one in formats if any(f[0] in plain for f in one.fields)]
        log = ULog(str(path), [*_FIELDS, _ODOMETRY, _ATTITUDE, *_AIR, *plain, *nesting])
    if log.file_corruption:
        warn_of_damage(path)
    topics = {}
    for one in sorted(log.data_list, key=lambda topic: -topic.multi_id):  # the first instance wins
        topic = {name.rpartition(".")[2]: values.astype(float) for name, values in one.data.items()}
        topics[one.name] = topic | {"time_s": one.data["timestamp"] / 1e6}
    return topics


def _any_of(topic: Topic, names: str, default: float = np.nan) -> Array:
    name = next((name for name in names.split() if name in topic), None)
    return topic[name] if name else np.full(len(topic["time_s"]), default)


def _compass(topic: Topic, axes: list[str]) -> Topic:
    """`sensor_combined` repeats readings."""
    ago_us = _any_of(topic, "magnetometer_timestamp_relative", 0)
    time_s = np.round(topic["time_s"] + np.where(ago_us < 2**31 - 1, ago_us / 1e6, 0), 6)
    x, y, z = (topic[axis] * NT_PER_GAUSS for axis in axes)
    return rows_of({"time_s": time_s}, x=x, y=y, z=z)


def _is_receiver(topic: Topic) -> bool:
    return all(topic.keys() & names.split() for names in ("fix_type", _LATITUDE, _LONGITUDE))


def _gnss(topic: Topic, notes: list[str]) -> Topic:
    latitude, longitude = _any_of(topic, _LATITUDE), _any_of(topic, _LONGITUDE)
    is_whole = np.any(np.hypot(latitude, longitude) > 1000)  # 1e-7 degrees, and millimetres
    if (is_spoofed := _any_of(topic, "spoofing_state", 0) >= _SPOOFED).any():
        notes.append(f"{is_spoofed.sum():,} fixes that the receiver calls spoofed are left out")
    return rows_of(
        topic,
        ~is_spoofed,
        latitude=latitude / (1e7 if is_whole else 1),
        longitude=longitude / (1e7 if is_whole else 1),
        altitude_m=_any_of(topic, "altitude_msl_m altitude_msl alt") / (1e3 if is_whole else 1),
        sigma_m=_any_of(topic, "eph"),
        fix_type=topic["fix_type"],
        utc_s=_any_of(topic, "time_utc_usec") / 1e6,
    )
