"""A speed with a heading, from tables and bags."""

import numpy as np
import pytest
import windy_flights as flights
from scipy.spatial.transform import Rotation

from qmag_nav import OdometrySample, TrackerSettings
from qmag_nav.errors import InputError
from qmag_nav.geo.atmosphere import true_airspeed_mps
from qmag_nav.recordings.bag_log import BagLog
from qmag_nav.recordings.csv_log import CsvLog

FLIGHT = flights.flight()
SPEED, HEADING, SINCE_S = (
    FLIGHT["airspeed_mps"],
    FLIGHT["heading_deg"],
    FLIGHT["time"] - FLIGHT["time"][0],
)
THROUGH_AIR_M = FLIGHT["true_m"] - FLIGHT["true_m"][0] - flights.WIND_MPS * SINCE_S
ODD = np.arange(len(SPEED)) % 2 == 1


def path_m(log):
    return np.array(
        [complex(one.x_m, one.y_m) for one in log.events() if isinstance(one, OdometrySample)]
    )


def table(tmp_path, columns):
    return CsvLog(flights.write_table(tmp_path / "log.csv", "time field_nt", **columns))


def test_the_standard_atmosphere_has_its_tabulated_densities():
    densities = np.array([1.2250, 1.1116, 0.7361, 0.3639, 0.1937])
    found = true_airspeed_mps(50.0, np.array([0, 1000, 5000, 11_000, 15_000]))
    assert found == pytest.approx(50 * np.sqrt(1.225 / densities), rel=3e-4)


@pytest.mark.parametrize(
    ("columns", "medium"),
    [
        ({"airspeed_mps": SPEED, "heading_deg": HEADING}, "air"),
        ({"TAS (kt)": SPEED * 3600 / 1852, "Heading": HEADING}, "air"),
        (
            {
                "IAS": SPEED * (0.9091 / 1.225) ** 0.5,
                "hdg": HEADING,
                "altitude_m": 3000 + 0 * SPEED,
            },
            "air",
        ),
        ({"stw": SPEED, "yaw_rad": np.radians(90 - HEADING)}, "water"),
        (
            {
                "vel_forward_mps": 0.8 * SPEED,
                "vel_left_mps": 0.6 * SPEED,
                "heading_deg": HEADING + 36.87,
            },
            "auto",
        ),
    ],
)
def test_a_table_gives_the_travel_through_its_medium(tmp_path, columns, medium):
    log = table(tmp_path, columns)
    assert log.agreed_with(TrackerSettings()).odometry == medium
    assert np.abs(path_m(log) - THROUGH_AIR_M).max() < 3


def test_each_may_have_rows_of_its_own_but_a_heading_does_not_last(tmp_path):
    heading = np.where(ODD | (abs(SINCE_S - 60) < 10), np.nan, HEADING)
    log = table(tmp_path, {"airspeed": np.where(ODD, SPEED, np.nan), "heading_deg": heading})
    samples = [one for one in log.events() if isinstance(one, OdometrySample)]
    assert 100 < len(samples) < 105
    assert not [one for one in samples if 53 < one.time_s - FLIGHT["time"][0] < 70]


def test_a_position_is_preferred_unless_the_medium_is_named(tmp_path):
    log = CsvLog(
        flights.write_table(tmp_path / "log.csv", flights.INS + " airspeed_mps heading_deg")
    )
    assert log.agreed_with(TrackerSettings()).odometry == "auto"
    assert path_m(log).real == pytest.approx(FLIGHT["odom_x_m"])
    assert "--odometry air" in log.understood.choices[0]
    log.agreed_with(TrackerSettings(odometry="air"))
    assert np.abs(path_m(log) - THROUGH_AIR_M).max() < 3


def test_a_speed_with_no_heading_says_so(tmp_path):
    with pytest.raises(InputError, match="heading_deg .which airspeed needs"):
        path_m(table(tmp_path, {"airspeed": SPEED}))


def test_a_bag_takes_no_command_no_receiver_and_no_bare_gyro(tmp_path):
    def more(time_s):
        others = {name: flights.twist(time_s, (1, 0, 0)) for name in ("/cmd_vel", "/gps/vel")}
        return others | {"/imu/raw": flights.imu(time_s, Rotation.identity(), is_gyro=True)}

    log = BagLog(flights.write_bag(tmp_path / "bag", more=more))
    assert (log.odom_topic, log.imu_topic) == ("/airspeed", "/imu/data")
    assert np.abs(path_m(log) - THROUGH_AIR_M).max() < 3
    assert BagLog(tmp_path / "bag", odom_topic="/gps/vel").odom_topic == "/gps/vel"


def test_an_attitude_filter_may_take_a_while_to_settle(tmp_path):
    def more(time_s):
        settling = flights.imu(time_s, Rotation.identity(), is_gyro=True)
        return {"/imu/data": settling} if time_s < FLIGHT["time"][4] else {}

    assert BagLog(flights.write_bag(tmp_path / "bag", more=more)).imu_topic == "/imu/data"


def test_with_no_attitude_wheels_are_summed_and_an_airspeed_is_refused(tmp_path):
    log = BagLog(flights.write_bag(tmp_path / "bag", more=lambda _: {"/imu/data": None}))
    assert not path_m(log).imag.any() and "unknown heading" in log.understood.notes[0]
    log.agreed_with(TrackerSettings(odometry="air"))
    with pytest.raises(InputError, match="needs a heading"):
        path_m(log)


@pytest.mark.parametrize(("step_s", "unseen_mps"), [(0.5, 10), (9.0, 0)])
def test_a_mean_velocity_is_doubted_only_at_a_loggers_rate(tmp_path, step_s, unseen_mps):
    time_s = FLIGHT["time"][0] + np.cumsum([step_s] * 50 + [0.5, 20])
    columns = {"time": time_s, "field_nt": 5e4 + 0 * time_s, "vel_east_mps": 50 + 0 * time_s}
    path = flights.write_table(tmp_path / "log.csv", "", **columns, vel_north_mps=[0] * 51 + [10])
    samples = [one for one in CsvLog(path).events() if isinstance(one, OdometrySample)]
    assert samples[-1].unseen_mps == unseen_mps
