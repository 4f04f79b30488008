"""A simulated flight in a steady wind, logged in the forms that vehicles have."""

import csv
import functools
from pathlib import Path

import numpy as np
from recordings.journeys import START_S, journey, small_map
from scipy.spatial.transform import Rotation

from qmag_nav.fieldmap.writing import write_geotiff
from qmag_nav.recordings.bags import reader as bags
from qmag_nav.recordings.bags import writer as out

WIND_MPS = 8 * np.exp(1j * np.radians(90 - 70))  # toward 070°, so from 250°
STEP_S = 0.5


@functools.cache
def flight(seconds=120):
    """The columns of a table, from which each test takes its own."""
    world, rng = journey().world, np.random.default_rng(0)
    time_s = START_S + np.arange(0, seconds + 0.1, STEP_S)
    ground_mps = (world.travel_m(time_s + 0.01) - world.travel_m(time_s)) / 0.01
    odometry = [world.odometry(one) for one in time_s.tolist()]
    latitude, longitude = world.place(time_s)
    return {
        "time": time_s,
        "field_nt": world.field_nt(time_s) + rng.normal(0, 1, len(time_s)),
        "gnss_latitude": latitude,
        "gnss_longitude": longitude,
        "gnss_sigma_m": np.full(len(time_s), 3.0),
        "odom_x_m": np.array([one.x_m for one in odometry]),
        "odom_y_m": np.array([one.y_m for one in odometry]),
        "airspeed_mps": np.abs(ground_mps - WIND_MPS),
        "heading_deg": (90 - np.degrees(np.angle(ground_mps - WIND_MPS))) % 360,
        "true_m": world.travel_m(time_s),
        "ground_mps": ground_mps,
    }


INS = "time field_nt gnss_latitude gnss_longitude gnss_sigma_m odom_x_m odom_y_m"
AIR = "time field_nt gnss_latitude gnss_longitude gnss_sigma_m airspeed_mps heading_deg"


def write_map(path):
    write_geotiff(small_map(), path)
    return path


def write_table(path, names=INS, **changed):
    columns = {name: flight()[name] for name in names.split()} | changed
    with Path(path).open("w", newline="") as file:
        rows = np.column_stack([*columns.values()]).tolist()
        csv.writer(file).writerows(
            [columns, *([repr(x).replace("nan", "") for x in r] for r in rows)]
        )
    return path


def twist(time_s, linear, angular=(0, 0, 0), frame="base_link", variance=None):
    moving = out.make("geometry_msgs/msg/Twist", out.vector(linear), out.vector(angular))
    if variance is None:
        return out.make(bags.TWISTS[0], out.header(time_s, frame), moving)
    stated = out.make("geometry_msgs/msg/TwistWithCovariance", moving, variance * np.eye(6).ravel())
    return out.make(bags.TWISTS[1], out.header(time_s, frame), stated)


def imu(time_s, turn, frame="imu_link", *, is_gyro=False):
    orientation = out.make("geometry_msgs/msg/Quaternion", *turn.as_quat())
    zero, unstated = out.vector((0, 0, 0)), np.zeros(9)
    fields = orientation, unstated - is_gyro, zero, unstated, zero, unstated
    return out.make(bags.IMU, out.header(time_s, frame), *fields)


def write_bag(path, gnss="/gnss", more=None):
    """Airspeed as a twist, and an attitude that is recorded after it. `more` adds messages."""
    columns = flight()
    with out.write_bag(path) as bag:
        for row, time_s in enumerate(columns["time"].tolist()):
            place = columns["gnss_latitude"][row], columns["gnss_longitude"][row], 0.0
            status = out.make("sensor_msgs/msg/NavSatStatus", 0, 1)
            fix = out.header(time_s, ""), status, *place, 9 * np.eye(3).ravel(), 2
            turn = Rotation.from_euler("z", 90 - columns["heading_deg"][row], degrees=True)
            messages = {
                gnss: out.make(bags.NAV_SAT_FIX, *fix),
                "/airspeed": twist(time_s, (columns["airspeed_mps"][row], 0, 0)),
                "/imu/data": imu(time_s, turn),
                "/mag": out.magnetic_field(time_s, (columns["field_nt"][row], 0, 0)),
            }
            for number, (topic, one) in enumerate(
                (messages | (more(time_s) if more else {})).items()
            ):
                if topic and one:
                    bag.write(topic, time_s + 0.02 * number, one)
    return path
