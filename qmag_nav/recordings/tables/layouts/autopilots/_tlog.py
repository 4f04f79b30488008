"""A ground station's record of MAVLink packets, each after its Unix microseconds."""

import re
from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from qmag_nav.autopilot.decoding import SENSOR_FLAGS, airspeed_mps, receiver_fix
from qmag_nav.errors import warn
from qmag_nav.recordings.tables.layouts.autopilots._flight import (
    NT_PER_GAUSS,
    NT_PER_MILLIGAUSS,
    Flight,
    chosen_compass,
)
from qmag_nav.recordings.tables.layouts.autopilots._topics import (
    Topic,
    collected,
    held,
    reading,
    rows_of,
)

_LAYOUT = "MAVLink telemetry log"
_PRIMARY = ("HIGHRES_IMU", "RAW_IMU", "SCALED_IMU")
_COMPASSES = (*_PRIMARY, "SCALED_IMU2", "SCALED_IMU3")
_ODOMETRY, _GNSS, _AIR = "LOCAL_POSITION_NED", "GPS_RAW_INT", "VFR_HUD"
_FIELDS = {
    **dict.fromkeys(_COMPASSES, "xmag ymag zmag"),
    "ATTITUDE": "roll pitch yaw",
    _ODOMETRY: "x y z vx vy vz starts",
    _GNSS: "fix_type lat lon alt h_acc",
    "SYSTEM_TIME": "time_unix_usec",
    "SYS_STATUS": " ".join(SENSOR_FLAGS),
    _AIR: "airspeed alt",
}
_COMPASS_BIT = 4
_JUMP_S = 5.0


def read_tlog(path: str | Path) -> Flight:
    with reading(path, _LAYOUT, "pymavlink"):
        senders = Counter(_sender(one) for _, one in _packets(path, _COMPASSES))
        sender = max(senders, key=senders.__getitem__, default="")
        own = (packet for packet in _packets(path, _FIELDS) if _sender(packet[1]) == sender)
        topics = collected(_timed(own), _FIELDS)
    if len(senders) > 1:
        message = f"{path} has compasses of {' and '.join(senders)}; only {sender} is read."
        warn(message, stacklevel=1)
    name, compass, notes = chosen_compass(path, _compasses(topics))
    sources = {"compass": f"{name} of {sender}", "local": _ODOMETRY, "gnss": _GNSS, "air": _AIR}
    local, gps = topics[_ODOMETRY], topics[_GNSS]
    flight = Flight(_LAYOUT, compass, sources, rows_of(topics["ATTITUDE"]), notes=notes)
    flight.local = rows_of(local | dict.fromkeys(("xy_resets", "z_resets"), local["starts"]))
    flight.gnss, hud = gps | receiver_fix(gps), topics[_AIR]
    status = {name: held(hud["time_s"], topics["SYS_STATUS"], name, 0) for name in SENSOR_FLAGS}
    flight.air = rows_of(hud, airspeed_mps=airspeed_mps(hud, status))
    flight.clock = topics["SYSTEM_TIME"] | {"utc_s": topics["SYSTEM_TIME"]["time_unix_usec"] / 1e6}
    if len(np.unique(local["starts"])) > 1:
        notes.append("the autopilot restarted, and the odometry misses any move while it was off")
    return flight


def _compasses(topics: dict[str, Topic]) -> dict[str, Topic]:
    """The autopilot's status speaks only of its primary compass."""
    status, compasses = topics["SYS_STATUS"], {name: topics[name] for name in _COMPASSES}
    present, _, healthy = (status[name].astype(int) for name in SENSOR_FLAGS)
    status["is_healthy"] = present & ~healthy & _COMPASS_BIT == 0
    for name, one in compasses.items():
        scale = NT_PER_GAUSS if name == "HIGHRES_IMU" else NT_PER_MILLIGAUSS
        one |= {axis: one[f"{axis}mag"] * scale for axis in "xyz"}
        one["is_healthy"] = held(one["time_s"], status, "is_healthy", True) | (name not in _PRIMARY)
    return compasses


def _packets(path: str | Path, kinds: Collection[str]) -> Iterator[tuple[float, Any]]:
    """Found by their headers and checksums, so that damage costs only the packets that it hits."""
    from pymavlink.dialects.v20 import common  # a codec alone, which opens no connection

    codec = common.MAVLink(None)
    ids = re.escape(bytes(getattr(common, f"MAVLINK_MSG_ID_{kind}") for kind in kinds))
    header = rb"(?s)\xfe(?=.{4}[%b])|\xfd(?=.{6}[%b]\0\0)" % (ids, ids)
    data = np.memmap(path, mode="r").data
    for start in map(re.Match.start, re.finditer(header, data)):
        version, length, flags = data[start : start + 3]
        length += 8 if version == 0xFE else 12 + 13 * (flags & 1)  # header, checksum and signature
        with suppress(common.MAVError):
            message = codec.decode(bytearray(data[start : start + length]))
            yield int.from_bytes(data[start - 8 : start], "big") / 1e6, message


def _sender(message: Any) -> str:
    return f"system {message.get_srcSystem()}:{message.get_srcComponent()}"


def _timed(packets: Iterable[tuple[float, Any]]) -> Iterator[tuple[float, Any]]:
    """By the autopilot's clock, which the link does not delay, set by the ground's at each start.

    Only `time_boot_ms` is sure to be that clock: `time_usec` may be stale, wrapped or Unix time.
    """
    latest_s = heard_s = -2 * _JUMP_S
    start_s, starts = 0.0, 0
    for received_s, message in packets:
        is_sure = hasattr(message, "time_boot_ms")
        own_s = message.time_boot_ms / 1e3 if is_sure else getattr(message, "time_usec", -1e9) / 1e6
        expected_s = latest_s + received_s - heard_s
        is_jump = min(abs(own_s - latest_s), abs(own_s - expected_s)) > _JUMP_S
        if is_sure:
            if is_jump:
                start_s, starts = start_s + expected_s - own_s, starts + 1
            latest_s, heard_s = own_s, received_s
        message.starts = starts
        yield start_s + (expected_s if is_jump and not is_sure else own_s), message
