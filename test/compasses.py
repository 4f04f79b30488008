"""A hall of dipoles, whose field is known exactly, and a robot with a cheap compass in it."""

import functools
from dataclasses import dataclass, field

import numpy as np
from scipy.spatial.transform import Rotation

from qmag_nav.fieldmap import local
from qmag_nav.localization.inputs import OdometrySample
from qmag_nav.mapping.survey.gridding import grid_survey
from qmag_nav.mapping.survey.readings import Survey
from qmag_nav.mapping.survey.settings import GriddingSettings
from qmag_nav.recordings.bags import reader as bags
from qmag_nav.recordings.bags import writer as bag_writer

EARTH_NT = np.array([1500.0, 19_000.0, -44_000.0])
START_S = 1.75e9
OFFSET_NT = np.array([14_000.0, -22_000.0, 0.0])
GAINS = np.array([[1.06, 0.03, 0.0], [0.03, 0.94, 0.0], [0.02, -0.03, 1.0]])


def hall_nt(xy_m, height_m=0.0, seed=0):
    """About 4 µT rms from steel in the floor and the ceiling, over x and y from 0 to 12 m."""
    rng = np.random.default_rng(seed)
    sources_m = rng.uniform((-4, -4, 1.0), (16, 16, 2.0), (160, 3)) * (1, 1, -1)
    sources_m[::4, 2] -= 1.5
    moments = rng.normal(0, 9000, (160, 3))
    away_m = np.column_stack([xy_m, np.full(len(xy_m), height_m)])[:, None] - sources_m
    square = (away_m**2).sum(axis=-1, keepdims=True)
    along = (away_m * moments).sum(axis=-1, keepdims=True)
    return EARTH_NT + ((3 * along * away_m / square - moments) / square**1.5).sum(axis=1)


def driven(corners_m, step_m=0.1, step_rad=0.1):
    """Rows of x, y and yaw: straight between corners, and turning on the spot at each."""
    corners, rows, yaw = np.asarray(corners_m, dtype=float) @ [1, 1j], [], None
    for start, end in zip(corners[:-1], corners[1:], strict=True):
        yaw = np.angle(end - start) if yaw is None else yaw
        turn = np.angle((end - start) * np.exp(-1j * yaw))
        spin = np.linspace(0, turn, int(abs(turn) / step_rad), endpoint=False)
        rows += [(start.real, start.imag, yaw + part) for part in spin]
        yaw += turn
        line = np.linspace(start, end, round(abs(end - start) / step_m), endpoint=False)
        rows += [(place.real, place.imag, yaw) for place in line]
    return np.array(rows)


def lawn(side_m=8.0, spacing_m=0.8):
    ends = [(0, side_m), (side_m, 0)]
    rows = enumerate(np.arange(0, side_m + 0.01, spacing_m))
    return driven([(x, y) for number, y in rows for x in ends[number % 2]])


def circles(radius_m, laps=2.0, count=400):
    angle = np.linspace(0, 2 * np.pi * laps, count)
    return np.column_stack(
        [4 + radius_m * np.sin(angle), 4 - radius_m * np.cos(angle), angle],
    )


@dataclass
class Drive:
    """`poses` has rows of x, y and yaw, read at 10 Hz."""

    poses: np.ndarray
    offset_nt: np.ndarray = field(default_factory=lambda: np.zeros(3))
    gains: np.ndarray = field(default_factory=lambda: np.eye(3))
    tilt_rad: float = 0.0
    noise_nt: float = 150.0
    hall: int = 0

    def __post_init__(self):
        self.time_s = START_S + 0.1 * np.arange(len(self.poses))
        x_m, y_m, yaw_rad = self.poses.T
        sway = self.tilt_rad * np.array([np.sin(1.3 * x_m + y_m), np.cos(x_m - 0.9 * y_m)])
        self.attitude_rad = np.column_stack([*sway, yaw_rad])
        self.world_nt = hall_nt(self.poses[:, :2], seed=self.hall)
        self.true_nt = Rotation.from_euler("xyz", self.attitude_rad).inv().apply(self.world_nt)
        noise_nt = np.random.default_rng(1).normal(0, self.noise_nt, self.true_nt.shape)
        self.vector_nt = self.true_nt @ self.gains.T + self.offset_nt + noise_nt

    def columns(self, places=("x_m", "y_m")):
        names = ["time", *places, "mag_x", "mag_y", "mag_z", "roll_rad", "pitch_rad", "yaw_rad"]
        values = self.time_s, *self.poses.T[:2], *self.vector_nt.T, *self.attitude_rad.T
        return dict(zip(names, values, strict=True))


def write_table(path, columns, without=()):
    kept = {name: values for name, values in columns.items() if name not in without}
    table = np.column_stack(list(kept.values()))
    np.savetxt(path, table, "%.14g", ",", header=",".join(kept), comments="")
    return path


UPSIDE_DOWN = Rotation.from_euler("xyz", (np.pi, 0.0, 0.7))


def transforms(frame, turn, shift_m=(0.0, 0.0, 0.0)):
    quaternion = bag_writer.make("geometry_msgs/msg/Quaternion", *turn.as_quat())
    mount = bag_writer.make("geometry_msgs/msg/Transform", bag_writer.vector(shift_m), quaternion)
    header = bag_writer.header(START_S, "base_link")
    stamped = bag_writer.make("geometry_msgs/msg/TransformStamped", header, frame, mount)
    return bag_writer.make(bags.TRANSFORMS, [stamped])


def wheels(poses, turn_rad=2.0):
    """The poses as an odometry has them: from 0, at another heading, 1% long and slowly turning."""
    error_rad = turn_rad + 1e-4 * np.arange(len(poses))
    steps_m = np.diff(poses[:, :2] @ [1, 1j], prepend=poses[0, :2] @ [1, 1j])
    place_m = np.cumsum(1.01 * steps_m * np.exp(1j * error_rad))
    return np.column_stack([place_m.real, place_m.imag, poses[:, 2] + error_rad])


def write_log(path, drive, without=()):
    columns = drive.columns(("odom_x_m", "odom_y_m"))
    columns |= zip(("odom_x_m", "odom_y_m", "yaw_rad"), wheels(drive.poses).T, strict=True)
    return write_table(path, columns, without)


def write_drive_bag(path, drive, *, mount=UPSIDE_DOWN, has_tf=True, has_poses=False):
    """The sensor is turned by `mount`. The poses lie in a plane, as AMCL's do."""
    rows = zip(drive.time_s, wheels(drive.poses), drive.attitude_rad, drive.poses, strict=True)
    with bag_writer.write_bag(path) as bag:
        if has_tf:
            bag.write("/tf_static", START_S, transforms("imu_link", mount, (0, 0, 0.3)))
        for parts, (time_s, (x, y, yaw), (roll, pitch, _), true) in zip(
            mount.inv().apply(drive.vector_nt), rows, strict=True
        ):
            sample = OdometrySample(time_s, x, y, 0.0, yaw, roll_rad=roll, pitch_rad=pitch)
            bag.write("/odom", time_s, bag_writer.odometry(sample))
            bag.write("/imu/mag", time_s, bag_writer.magnetic_field(time_s, parts, 0, "imu_link"))
            if has_poses:
                pose = bag_writer.pose(true[0], true[1], 0, true[2])
                stamped = bag_writer.make(bags.POSE, bag_writer.header(time_s, "map"), pose)
                bag.write("/pose", time_s, stamped)
    return path


ROUTE = driven([(1, 1), (7, 2), (6, 7), (2, 6), (1, 3), (6, 5)], 0.08)
CHEAP = {"offset_nt": OFFSET_NT + (0, 0, 8000), "gains": GAINS * (1.04, 1.04, 0.97)}


def survey_of(drive, **changes):
    places = local.FRAME.to_geodetic(*drive.poses[:, :2].T)
    given = {"vector_nt": drive.vector_nt, "attitude_rad": drive.attitude_rad} | changes
    given.setdefault("field_nt", np.linalg.norm(given["vector_nt"], axis=1))
    return Survey(*places, **{"time_s": drive.time_s, **given}, is_local=True)


@functools.cache
def surveyed_hall():
    """By another compass than `CHEAP`, with iron of its own, on a floor that tilts the robot."""
    drive = Drive(lawn(), np.array([-9000.0, 5000.0, 0.0]), GAINS @ GAINS, tilt_rad=0.05)
    return grid_survey(survey_of(drive), GriddingSettings(cell_m=0.25))
