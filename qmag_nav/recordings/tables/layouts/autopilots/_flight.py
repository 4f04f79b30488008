"""What every autopilot logs, and its table: a row for each reading, with odometry and fixes."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from qmag_nav.arrays import Array
from qmag_nav.autopilot.decoding import EARLIEST_UTC_S, FIX_TYPES
from qmag_nav.errors import InputError
from qmag_nav.geo.rotations import to_world
from qmag_nav.recordings.tables.layouts.autopilots._topics import Topic, between, rows_of
from qmag_nav.recordings.tables.layouts.sheet import Sheet

NT_PER_GAUSS, NT_PER_MILLIGAUSS = 1e5, 100.0

_UNSTATED_SIGMA_M = 10.0  # as for a table
# ArduPilot counts no resets, so a step that the velocities cannot explain is one too.
_LEAST_RESET_M, _UNSEEN_MPS2 = 1.0, 2.0


@dataclass
class Flight:
    """The topics share a clock, and their axes are north or forward, east or right, and down.

    `compass` has x, y and z in nT, and `attitude` roll and pitch. `local` has x, y, z, vx, vy, vz
    and the counters xy_resets and z_resets. One of the two has yaw, and may count yaw_resets.
    `gnss` has latitude, longitude, altitude_m, sigma_m and fix_type, and `clock` has utc_s.
    `air` has one column of airspeed, which is NaN where no sensor gave it.
    `sources` gives the log's own names for compass, local, gnss and air.
    """

    layout: str
    compass: Topic
    sources: dict[str, str]
    attitude: Topic = field(default_factory=dict)
    local: Topic = field(default_factory=dict)
    gnss: Topic = field(default_factory=dict)
    clock: Topic = field(default_factory=dict)
    air: Topic = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    def sheet(self) -> Sheet:
        time_s, notes = self.compass["time_s"], [f"the field is from {self.sources['compass']}"]
        body_nt = np.array([self.compass["x"], -self.compass["y"], -self.compass["z"]])
        columns = {"field_nt": np.linalg.norm(body_nt, axis=0)}
        columns |= {f"flux_{axis}_nt": part for axis, part in zip("xyz", body_nt, strict=True)}
        if len(self.attitude.get("time_s", ())):
            columns |= _levelled(self.attitude, time_s, body_nt)
        if len(self.local.get("time_s", ())) > 1:
            columns |= _odometry(self.local, self.attitude, time_s)
            notes.append(
                f"the odometry is {self.sources['local']}, corrected by GNSS if it had any"
            )
        else:
            notes.append("no odometry: the estimator logged no valid position")
        if self.gnss and (is_fix := np.isin(self.gnss["fix_type"], FIX_TYPES)).sum() > 1:
            columns |= _fixes(rows_of(self.gnss, is_fix), time_s, columns.pop("z_m", None))
            notes.append(f"places and fixes are from {self.sources['gnss']}")
        else:
            notes.append(f"no fixes in {self.sources['gnss']}")
        if air := _air_data(self.air, self.attitude, time_s):
            columns |= air
            notes.append(f"the airspeed is from {self.sources['air']}")
        if self.clock and (is_set := self.clock["utc_s"] > EARLIEST_UTC_S).any():
            time_s = time_s + np.median((self.clock["utc_s"] - self.clock["time_s"])[is_set])
        else:
            notes.append("no receiver gave the date")
        table = np.column_stack([np.round(time_s, 6), *columns.values()])
        rows = ((number, list(map(repr, row.tolist()))) for number, row in enumerate(table, 1))
        return Sheet(["time (s)", *columns], rows, self.layout, notes=notes + self.notes)


def chosen_compass(path: str | Path, compasses: dict[str, Topic]) -> tuple[str, Topic, list[str]]:
    """The first that has half as many healthy readings as any, and what to say of it.

    Each has x, y, z and is_healthy. One that is absent is logged as zeros.
    """
    good = {}
    for name, one in compasses.items():
        good[name] = (one["is_healthy"] > 0) & np.any([one[axis] for axis in "xyz"], axis=0)
    counts = {name: int(rows.sum()) for name, rows in good.items() if rows.any()}
    if not counts:
        raise InputError(f"{path} holds no healthy compass; log one that works.")
    name = next(name for name, count in counts.items() if 2 * count >= max(counts.values()))
    axes = {axis: np.where(good[name], compasses[name][axis], np.nan) for axis in "xyz"}
    notes = []
    if not np.any(axes["x"][good[name]] % NT_PER_MILLIGAUSS):
        notes.append("this compass has steps of 100 nT")
    if unhealthy := len(good[name]) - counts[name]:
        notes.append(f"{unhealthy:,} readings of an unhealthy compass are left out")
    if others := [other for other in counts if other != name]:
        notes.append(f"other compasses, not used: {', '.join(others)}")
    return name, rows_of(compasses[name], **axes), notes


def _levelled(attitude: Topic, time_s: Array, body_nt: Array) -> Topic:
    angles = np.unwrap(attitude["roll"]), attitude["pitch"]
    roll, nose_up = (between(time_s, attitude["time_s"], angle) for angle in angles)
    level_nt = to_world(np.column_stack([roll, -nose_up, np.zeros(len(roll))]), body_nt.T)
    level_nt[np.isnan(roll + nose_up)] = np.nan
    return dict(zip(("mag_x", "mag_y", "mag_z"), level_nt.T, strict=True))


def _air_data(air: Topic, attitude: Topic, time_s: Array) -> Topic:
    """The heading keeps the estimator's resets, which correct it."""
    name = next((name for name in air if name != "time_s"), None)
    if not name or "yaw" not in attitude or not np.isfinite(air[name]).any():
        return {}
    attitude = rows_of(attitude, np.isfinite(attitude["yaw"]))
    heading_deg = np.degrees(between(time_s, attitude["time_s"], np.unwrap(attitude["yaw"])))
    return {name: between(time_s, air["time_s"], air[name]), "heading_deg": heading_deg % 360}


def _odometry(local: Topic, attitude: Topic, time_s: Array) -> Topic:
    """East, north and up, less the estimator's resets."""
    steps_s = np.diff(known_s := local["time_s"])
    least_m = _LEAST_RESET_M + _UNSEEN_MPS2 * steps_s**2 / 2

    def continuous(place_m: Array, velocity: Array, counter: Array) -> Array:
        excess_m = np.diff(place_m) - (velocity[1:] + velocity[:-1]) / 2 * steps_s
        return place_m - _summed(excess_m, (np.diff(counter) != 0) | (np.abs(excess_m) > least_m))

    east, north, down = local["y"], local["x"], local["z"]
    place_m = continuous(east + 1j * north, local["vy"] + 1j * local["vx"], local["xy_resets"])
    up_m = -continuous(down, local["vz"], local["z_resets"])
    columns = {"odom_x_m": place_m.real - east[0], "odom_y_m": place_m.imag - north[0]}
    columns |= {"x_m": east, "y_m": north, "z_m": up_m}
    columns = {name: between(time_s, known_s, values) for name, values in columns.items()}
    return columns | {"yaw_rad": _yaw(local if "yaw" in local else attitude, time_s)}


def _yaw(topic: Topic, time_s: Array) -> Array:
    """Less its resets. It keeps the estimator's value for most of the log."""
    topic = rows_of(topic, np.isfinite(topic["yaw"]))
    yaw_rad, steps_s = np.unwrap(np.pi / 2 - topic["yaw"]), np.diff(topic["time_s"])
    if "yaw_resets" in topic and len(steps_s):
        excess_rad = np.diff(np.diff(yaw_rad) / steps_s, prepend=0) * steps_s  # over the last rate
        reset_rad = _summed(excess_rad, np.diff(topic["yaw_resets"]) != 0)
        yaw_rad -= reset_rad - np.sort(reset_rad)[len(steps_s) // 2]
    return between(time_s, topic["time_s"], yaw_rad)


def _summed(steps: Array, is_reset: Array) -> Array:
    return np.r_[0, np.cumsum(np.where(is_reset & np.isfinite(steps), steps, 0))]


def _fixes(gnss: Topic, time_s: Array, up_m: Array | None) -> Topic:
    """The place at each reading; and each fix as an input, once, moved to the next reading."""
    known_s = gnss["time_s"]
    latitude = between(time_s, known_s, gnss["latitude"])
    longitude = (between(time_s, known_s, np.unwrap(gnss["longitude"], period=360)) + 180) % 360
    places = {"latitude": latitude, "longitude": longitude - 180}
    altitude_m = between(time_s, known_s, gnss["altitude_m"])
    if up_m is not None and (is_both := np.isfinite(gap_m := altitude_m - up_m)).any():
        # The estimator's height goes on when the fixes stop.
        carried_m = up_m + np.interp(time_s, time_s[is_both], gap_m[is_both])
        altitude_m = np.where(np.isnan(up_m), altitude_m, carried_m)
    is_new = np.diff(np.searchsorted(known_s, time_s, side="right"), prepend=0) > 0
    sigma_m = np.where(gnss["sigma_m"] > 0, gnss["sigma_m"], _UNSTATED_SIGMA_M)
    inputs = places | {"sigma_m": between(time_s, known_s, sigma_m)}
    fixes = {f"gnss_{name}": np.where(is_new, values, np.nan) for name, values in inputs.items()}
    return places | {"altitude_m": altitude_m} | fixes
