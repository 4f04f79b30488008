"""ArduPilot's DataFlash logs, through pymavlink."""

import os
import re
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np

from qmag_nav.errors import warn
from qmag_nav.recordings.tables.clocks._numbers import WEEK_S, from_gps_s
from qmag_nav.recordings.tables.layouts.autopilots._flight import (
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

_LAYOUT = "DataFlash log"
_COMPASSES = ("MAG", "MAG2", "MAG3")  # newer logs number the instances of MAG
_FILTERS = {3: "XKF", 2: "NKF", 1: "EKF"}  # by the parameter AHRS_EKF_TYPE
_HAS_POSITION = 0b11000  # of a filter's status: relative or absolute
_FIELDS = {
    **dict.fromkeys(_COMPASSES, "I MagX MagY MagZ Health=1"),
    **{f"{name}1": "C PN PE PD VN VE VD Yaw" for name in _FILTERS.values()},
    **{f"{name}4": f"C PI SS={_HAS_POSITION}" for name in _FILTERS.values()},
    "ATT": "Roll Pitch Yaw",
    "ARSP": "I Pri Airspeed U=1 H=1 Health=1",
    "GPS": "I U=1 Status Lat Lng Alt GWk GMS Week TimeMS",
    "GPA": "I HAcc",
}
_JUMP_S = 5.0
_EMPTY_FORMAT = re.compile(rb"\xa3\x95\x80[^\0]\0[A-Z\d\0]{4}")  # pymavlink would loop for ever


def read_dataflash(path: str | Path) -> Flight:
    os.environ.setdefault("PYMAVLINK_FAST_INDEX", "0")  # the compiled one prints, and may exit
    with reading(path, _LAYOUT, "pymavlink"):
        from pymavlink.DFReader import DFReader_binary

        if _EMPTY_FORMAT.search(np.memmap(path, mode="r").data):
            raise ValueError("it defines a message of no length")
        with closing(DFReader_binary(str(path))) as log:
            topics = collected(_timed(log), _FIELDS)
            has_more = log.recv_match(type=set(_FIELDS)) is not None
    if has_more:
        message = f"The clock of {path} starts again, and what follows that is left out."
        warn(message, stacklevel=1)
    name, compass, notes = chosen_compass(path, _compasses(topics))
    filters = (_FILTERS.get(log.params.get("AHRS_EKF_TYPE"), "XKF"), *_FILTERS.values())
    ekf = next((one for one in filters if len(topics[f"{one}1"]["time_s"])), "XKF")
    sources = {"compass": name, "local": f"{ekf}1", "gnss": "GPS", "air": "ARSP"}
    flight = Flight(f"ArduPilot {_LAYOUT}", compass, sources, notes=notes)
    angles = {name.lower(): np.radians(topics["ATT"][name]) for name in _FIELDS["ATT"].split()}
    flight.attitude, air = rows_of(topics["ATT"], **angles), topics["ARSP"]
    speed_mps = np.where(air["U"] * air["H"] * air["Health"], air["Airspeed"], np.nan)
    flight.air = rows_of(air, air["I"] == air["Pri"], indicated_airspeed_mps=speed_mps)
    flight.local = _local(topics[f"{ekf}1"], topics[f"{ekf}4"])
    flight.gnss = flight.clock = _gnss(topics["GPS"], topics["GPA"])
    return flight


def _timed(log: Any) -> Iterator[tuple[float, Any]]:
    """Until the clock starts again. Old logs count milliseconds, and their GPS calls them T."""
    latest_s, previous_s, kinds = np.nan, np.nan, set(_FIELDS)
    while message := log.recv_match(type=kinds):
        milliseconds = "T" if message.get_type() == "GPS" else "TimeMS"
        time_s = getattr(message, "TimeUS", 0) / 1e6 or getattr(message, milliseconds, np.nan) / 1e3
        is_stray, previous_s = abs(time_s - previous_s) > _JUMP_S, time_s
        if is_stray and abs(time_s - latest_s) > _JUMP_S:  # damage, unless the next one agrees
            continue
        if time_s < latest_s - _JUMP_S:
            return
        yield (latest_s := time_s), message


def _compasses(topics: dict[str, Topic]) -> dict[str, Topic]:
    compasses = {}
    for name in _COMPASSES:
        topic, instances = topics[name], topics[name]["I"]
        columns = {axis: topic[f"Mag{axis.upper()}"] * NT_PER_MILLIGAUSS for axis in "xyz"}
        columns["is_healthy"] = topic["Health"]
        for instance in np.unique(instances):
            label = f"{name}[{instance:.0f}]" if instances.any() else name
            compasses[label] = rows_of(topic, instances == instance, **columns)
    return compasses


def _local(states: Topic, status: Topic) -> Topic:
    """Of the core that is the primary at each time. Old logs number none, and give the first."""
    time_s, core = states["time_s"], states["C"]
    status = rows_of(status, status["C"] == status["PI"] * core.any())
    is_valid = held(time_s, status, "SS", _HAS_POSITION).astype(int) & _HAS_POSITION > 0
    names = {"x": "PN", "y": "PE", "z": "PD", "vx": "VN", "vy": "VE", "vz": "VD"}
    local = {own: states[name] for own, name in names.items()} | {"yaw": np.radians(states["Yaw"])}
    local |= dict.fromkeys(("xy_resets", "z_resets", "yaw_resets"), core)
    return rows_of(states, is_valid & (core == held(time_s, status, "C", 0)), **local)


def _gnss(gps: Topic, accuracy: Topic) -> Topic:
    """Of the receiver that is in use at each time. Old logs have Week and TimeMS."""
    gps = rows_of(gps, gps["U"] > 0)
    accuracy = rows_of(accuracy, accuracy["I"] == held(accuracy["time_s"], gps, "I", 0))
    week, milliseconds = gps["GWk"] + gps["Week"], gps["GMS"] + gps["TimeMS"]
    return rows_of(
        gps,
        latitude=gps["Lat"],
        longitude=gps["Lng"],
        altitude_m=gps["Alt"],
        sigma_m=held(gps["time_s"], accuracy, "HAcc", np.nan),
        fix_type=gps["Status"],
        utc_s=from_gps_s(week * WEEK_S + milliseconds / 1e3),
    )
