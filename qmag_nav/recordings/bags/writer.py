"""Writing ROS 2 bags that `ros2 bag` accepts, with no ROS installed."""

import errno
import math
import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from rosbags.rosbag2 import StoragePlugin, Writer

from qmag_nav.errors import InputError
from qmag_nav.geo.rotations import from_euler
from qmag_nav.localization.inputs import FieldReading, OdometrySample
from qmag_nav.pipeline.messages import NT_PER_TESLA, split_time
from qmag_nav.recordings.bags import reader as bags
from qmag_nav.storage import staged

STORAGES = ("mcap", "sqlite3")
_MARK = ("written_by", "qmag_nav")


@contextmanager
def write_bag(path: str | Path, storage: str = "mcap") -> Iterator["BagWriter"]:
    """The folder appears only when it is whole. It replaces only a bag that this function wrote."""
    path = Path(path).resolve()
    if storage not in STORAGES:
        raise InputError(f"The storage must be {' or '.join(STORAGES)}, not {storage!r}.")
    if path.exists() and not _is_replaceable(path):
        raise InputError(f"{path} exists already; choose another name for the bag, or remove it.")
    with staged(path) as new:
        try:
            # Version 8 is what every Jazzy release reads.
            with Writer(new, version=8, storage_plugin=StoragePlugin[storage.upper()]) as writer:
                writer.set_custom_data(*_MARK)
                yield BagWriter(writer)
        except sqlite3.OperationalError as error:  # its word for a full or failing disk
            raise OSError(errno.ENOSPC, f"SQLite says {str(error)!r}") from error


def _is_replaceable(path: Path) -> bool:
    if not path.is_dir():
        return False
    names = {file.name for file in path.iterdir()}
    ours = {"metadata.yaml", f"{path.name}.mcap", f"{path.name}.db3"}
    if "metadata.yaml" not in names or not names <= ours:
        return not names
    return ": ".join(_MARK) in (path / "metadata.yaml").read_text("utf-8", errors="replace")


class BagWriter:
    def __init__(self, writer: Writer) -> None:
        self._writer = writer
        self._connections: dict[str, Any] = {}

    def write(self, topic: str, recorded_s: float, message: Any) -> None:
        """Add a message made by the functions of this module."""
        kind, store = message.__msgtype__, bags.typestore()
        if topic not in self._connections:
            self._connections[topic] = self._writer.add_connection(topic, kind, typestore=store)
        seconds, nanoseconds = split_time(recorded_s)
        data = store.serialize_cdr(message, kind)
        self._writer.write(self._connections[topic], seconds * 10**9 + nanoseconds, data)


def make(kind: str, *values: Any, **fields: Any) -> Any:
    """A message of a type such as "std_msgs/msg/Float64", from all of its fields."""
    return bags.typestore().types[kind](*values, **fields)


def stamp(time_s: float) -> Any:
    return make("builtin_interfaces/msg/Time", *split_time(time_s))


def header(time_s: float, frame: str) -> Any:
    return make("std_msgs/msg/Header", stamp(time_s), frame)


def vector(values: Sequence[float]) -> Any:
    return make("geometry_msgs/msg/Vector3", *map(float, values))


def pose(
    x_m: float, y_m: float, z_m: float, yaw_rad: float, tilt_rad: Sequence[float] = (0.0, 0.0)
) -> Any:
    w, *turn = from_euler(tilt_rad[0], tilt_rad[1], yaw_rad)
    place = make("geometry_msgs/msg/Point", float(x_m), float(y_m), float(z_m))
    return make("geometry_msgs/msg/Pose", place, make("geometry_msgs/msg/Quaternion", *turn, w))


def magnetic_field(
    time_s: float, vector_nt: Sequence[float], variance_nt2: float = 0.0, frame: str = "base_link"
) -> Any:
    tesla = vector([value / NT_PER_TESLA for value in vector_nt])
    covariance = np.eye(3).ravel() * variance_nt2 / NT_PER_TESLA**2
    return make(bags.MAGNETIC_FIELD, header(time_s, frame), tesla, covariance)


def field_estimates(readings: Sequence[FieldReading], sensing_time_s: float = 0.0) -> Any:
    """Readings of one time. A NaN field is marked as not valid."""
    estimates = [
        make(
            "qmag_nav/msg/FieldEstimate",
            sensor_id=one.sensor_id,
            offset=vector(one.offset_m),
            field=one.field_nt / NT_PER_TESLA,
            variance=one.variance_nt2 / NT_PER_TESLA**2,
            sensing_time=sensing_time_s,
            valid=math.isfinite(one.field_nt),
        )
        for one in readings
    ]
    return make(bags.FIELD_ESTIMATES, header(readings[0].time_s, "base_link"), estimates)


def odometry(
    sample: OdometrySample,
    velocity: Sequence[float] = (0.0, 0.0, 0.0),
    pose_variances: Sequence[float] = (0.0,) * 6,
    twist_variances: Sequence[float] = (0.0,) * 6,
) -> Any:
    """`velocity` is forward and left in m/s, then the rate of turn in rad/s."""
    tilt_rad = sample.roll_rad, sample.pitch_rad
    place = pose(sample.x_m, sample.y_m, sample.z_m, sample.yaw_rad, tilt_rad)
    twist = make("geometry_msgs/msg/Twist", vector([*velocity[:2], 0]), vector([0, 0, velocity[2]]))
    return make(
        bags.ODOMETRY,
        header(sample.time_s, "odom"),
        "base_link",
        make("geometry_msgs/msg/PoseWithCovariance", place, np.diag(pose_variances).ravel()),
        make("geometry_msgs/msg/TwistWithCovariance", twist, np.diag(twist_variances).ravel()),
    )
