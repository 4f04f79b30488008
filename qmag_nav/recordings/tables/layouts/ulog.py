"""PX4's ULog as a table: a row for each reading, with the odometry and the fixes beside it."""

import contextlib
import io
import warnings
from pathlib import Path

import numpy as np

from qmag_nav.arrays import Array
from qmag_nav.errors import InputError, InputWarning
from qmag_nav.geo.rotations import to_world
from qmag_nav.recordings.tables.layouts.sheet import Sheet

Topic = dict[str, Array]

_MAGIC = b"ULog\x01\x12\x35"
# The calibrated field in the body's axes, where PX4 has kept it over the years; then the raw one.
_FIELDS = {
    "vehicle_magnetometer": [f"magnetometer_ga[{axis}]" for axis in range(3)],
    "sensor_combined": [f"magnetometer_ga[{axis}]" for axis in range(3)],
    "sensor_mag": ["x", "y", "z"],
}
_FIXES = ("vehicle_gps_position", "sensor_gps")
_ODOMETRY, _ATTITUDE = "vehicle_local_position", "vehicle_attitude"
_NT_PER_GAUSS = 1e5
_FIX_3D = 3
_LONGEST_GAP_S = 2.0
_EARLIEST_UTC_S = 9e8


def is_ulog(path: str | Path) -> bool:
    if not Path(path).is_file():
        return False
    with Path(path).open("rb") as file:
        return file.read(len(_MAGIC)) == _MAGIC


def read_ulog(path: str | Path) -> Sheet:
    topics = _topics(path)
    source = next((n for n, axes in _FIELDS.items() if axes[0] in topics.get(n, {})), None)
    if source is None:
        raise InputError(f"{path} holds no magnetometer; log the topic vehicle_magnetometer.")
    time_s, body_nt = _readings(topics[source], _FIELDS[source])
    columns = {"field_nt": np.linalg.norm(body_nt, axis=0)}
    columns |= {f"flux_{axis}_nt": part for axis, part in zip("xyz", body_nt, strict=True)}
    used = [f"the field is from {source}"]
    if source != "sensor_mag" and _ATTITUDE in topics:  # the raw sensor has axes of its own
        columns |= _levelled(topics[_ATTITUDE], time_s, body_nt)
    if odometry := _odometry(topics.get(_ODOMETRY, {}), time_s):
        columns |= odometry
        used.append(f"the odometry is {_ODOMETRY}, which PX4 corrects by any GNSS that it has")
    boot_s = 0.0
    name = next((name for name in _FIXES if name in topics), "")
    if name and (is_set := (utc_s := topics[name]["time_utc_usec"] / 1e6) > _EARLIEST_UTC_S).any():
        boot_s = float(np.median((utc_s - _seconds(topics[name]))[is_set]))
    if name and (topics[name]["fix_type"] >= _FIX_3D).sum() > 1:
        columns |= _fixes(topics[name], time_s, columns.pop("z_m", None))
        used.append(f"places and fixes are from {name}")
    table = np.column_stack([np.round(time_s + boot_s, 6), *columns.values()])
    rows = ((number, list(map(repr, row.tolist()))) for number, row in enumerate(table, 1))
    return Sheet(["time (s)", *columns], rows, "PX4 ULog", notes=used)


def _topics(path: str | Path) -> dict[str, Topic]:
    try:
        from pyulog import ULog
    except ImportError:
        raise InputError(f"{path} is a PX4 ULog; to read it, run `pip install pyulog`.") from None
    try:
        with contextlib.redirect_stdout(io.StringIO()):  # it prints what it thinks of a file
            log = ULog(str(path), [*_FIELDS, *_FIXES, _ODOMETRY, _ATTITUDE])
    except Exception as error:  # it has no error class of its own
        raise InputError(f"{path} cannot be read as a ULog ({error}); copy it again.") from error
    if log.file_corruption:
        message = f"Parts of {path} are damaged, and are left out."
        warnings.warn(message, InputWarning, stacklevel=1)
    first_last = sorted(log.data_list, key=lambda topic: -topic.multi_id)
    return {topic.name: _in_order(topic.data) for topic in first_last}


def _in_order(topic: Topic) -> Topic:
    order = np.unique(topic["timestamp"], return_index=True)[1]
    return {name: values[order].astype(float) for name, values in topic.items()}


def _seconds(topic: Topic) -> Array:
    return topic["timestamp"] / 1e6


def _readings(topic: Topic, axes: list[str]) -> tuple[Array, Array]:
    """The times, and the field along forward, left and up. `sensor_combined` repeats readings."""
    time_s = _seconds(topic)
    if (ago_us := topic.get("magnetometer_timestamp_relative")) is not None:
        time_s = np.where(ago_us < 2**31 - 1, np.round(time_s + ago_us / 1e6, 6), time_s)
    time_s, rows = np.unique(time_s, return_index=True)
    forward, right, down = (topic[axis][rows] * _NT_PER_GAUSS for axis in axes)
    return time_s, np.array([forward, -right, -down])


def _between(time_s: Array, known_s: Array, values: Array) -> Array:
    """Interpolated, but not across a gap."""
    if len(known_s) < 2:
        return np.full(len(time_s), np.nan)
    step = np.clip(np.searchsorted(known_s, time_s) - 1, 0, len(known_s) - 2)
    found = np.interp(time_s, known_s, values, np.nan, np.nan)
    return np.where(np.diff(known_s)[step] <= _LONGEST_GAP_S, found, np.nan)


def _levelled(attitude: Topic, time_s: Array, body_nt: Array) -> Topic:
    w, x, y, z = (attitude[f"q[{part}]"] for part in range(4))
    roll = np.unwrap(np.arctan2(2 * (w * x + y * z), 1 - 2 * (x * x + y * y)))
    pitch = np.arcsin(np.clip(2 * (w * y - z * x), -1, 1))
    roll, nose_up = (_between(time_s, _seconds(attitude), angle) for angle in (roll, pitch))
    level_nt = to_world(np.column_stack([roll, -nose_up, np.zeros(len(roll))]), body_nt.T)
    level_nt[np.isnan(roll + nose_up)] = np.nan
    return dict(zip(("mag_x", "mag_y", "mag_z"), level_nt.T, strict=True))


def _odometry(local: Topic, time_s: Array) -> Topic:
    """North-east-down as east, north and up. The odometry leaves out the estimator's resets."""
    if not local or (is_valid := local["xy_valid"] > 0).sum() < 2:
        return {}
    local = {name: values[is_valid] for name, values in local.items()}
    known_s = _seconds(local)
    steps_m = np.diff(local["y"] + 1j * local["x"])
    is_reset = np.diff(local.get("xy_reset_counter", 0 * known_s)) != 0
    steps_m[is_reset] = ((local["vy"] + 1j * local["vx"])[1:] * np.diff(known_s))[is_reset]
    place_m = np.r_[0, np.cumsum(steps_m)]
    yaw_rad = np.unwrap(np.pi / 2 - local.get("heading", local.get("yaw", np.nan * known_s)))
    columns = {"odom_x_m": place_m.real, "odom_y_m": place_m.imag, "yaw_rad": yaw_rad}
    columns |= {"x_m": local["y"], "y_m": local["x"], "z_m": -local["z"]}
    return {name: _between(time_s, known_s, values) for name, values in columns.items()}


def _fixes(gps: Topic, time_s: Array, up_m: Array | None) -> Topic:
    """The place at each reading; and each fix as an input, once, moved to the next reading."""
    gps = {name: values[gps["fix_type"] >= _FIX_3D] for name, values in gps.items()}
    if "lat" in gps:
        latitude, longitude, altitude_m = gps["lat"] / 1e7, gps["lon"] / 1e7, gps["alt"] / 1e3
    else:
        latitude, longitude = gps["latitude_deg"], gps["longitude_deg"]
        altitude_m = gps["altitude_msl_m"]
    known_s = _seconds(gps)
    columns = {
        "latitude": _between(time_s, known_s, latitude),
        "longitude": (_between(time_s, known_s, np.unwrap(longitude, period=360)) + 180) % 360
        - 180,
        "altitude_m": _between(time_s, known_s, altitude_m),
    }
    if up_m is not None and (is_both := np.isfinite(gap_m := columns["altitude_m"] - up_m)).any():
        # The estimator's height goes on when the fixes stop.
        carried_m = up_m + np.interp(time_s, time_s[is_both], gap_m[is_both])
        columns["altitude_m"] = np.where(np.isnan(up_m), columns["altitude_m"], carried_m)
    is_new = np.diff(np.searchsorted(known_s, time_s, side="right"), prepend=0) > 0
    sigma_m = _between(time_s, known_s, gps["eph"])
    inputs = zip(
        ("latitude", "longitude", "sigma_m"), (*list(columns.values())[:2], sigma_m), strict=True
    )
    return columns | {f"gnss_{name}": np.where(is_new, values, np.nan) for name, values in inputs}
