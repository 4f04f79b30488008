import math

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from qmag_nav.geo.frames import MapFrame, displace, offset_m
from qmag_nav.localization.inputs import FieldReading, GnssFix
from qmag_nav.pipeline import messages
from qmag_nav.recordings.bags import reader as bags
from qmag_nav.recordings.bags import writer as bag_writer


def test_a_magnetic_field_gives_its_size_and_the_variance_along_it():
    message = bag_writer.magnetic_field(7.25, (30_000, 0, 40_000), frame="nose")
    message.magnetic_field_covariance[:] = np.diag([100e-18, 9.0, 25e-18]).ravel()
    reading = messages.magnetic_field_reading(message)
    assert (reading.time_s, reading.sensor_id) == (7.25, "nose")
    assert reading.field_nt == pytest.approx(50_000)
    assert reading.variance_nt2 == pytest.approx(0.36 * 100 + 0.64 * 25)
    message.magnetic_field_covariance[0] = -1
    assert messages.magnetic_field_reading(message).variance_nt2 == 0


def test_one_axis_alone_is_a_scalar_sensor_but_two_are_nothing():
    one, two = (math.nan, math.nan, -48_000), (math.nan, 20_000, 40_000)
    read = [messages.magnetic_field_reading(bag_writer.magnetic_field(1, v)) for v in (one, two)]
    assert read[0].field_nt == pytest.approx(48_000) and math.isnan(read[1].field_nt)


def test_an_estimate_that_is_not_valid_has_no_field():
    message = bag_writer.field_estimates([FieldReading(3, 5e4, 2, (1, 2, 3), "a")] * 2)
    message.estimates[1].valid = False
    good, bad = messages.field_estimate_readings(message)
    assert (good.field_nt, good.variance_nt2) == pytest.approx((5e4, 2))
    assert math.isnan(bad.field_nt) and bad.offset_m == (1, 2, 3)


def test_yaw_is_the_heading_of_the_forward_axis_at_any_tilt():
    parts = 3 * Rotation.from_euler("ZYX", [2.5, 0.4, -1.0]).as_quat()
    kind = "geometry_msgs/msg/Quaternion"
    assert messages.yaw_rad(bag_writer.make(kind, *parts)) == pytest.approx(2.5)
    assert math.isnan(messages.yaw_rad(bag_writer.make(kind, 0, 0, 0, 0)))


def test_an_initial_pose_far_from_the_datum_keeps_its_true_heading():
    frame, place = MapFrame(60, 10), (60.5, 16.0)
    (x, ahead_x), (y, ahead_y) = frame.to_map(*displace(*place, [0, 3], [0, 4]))
    pose = bag_writer.pose(x, y, 0, math.atan2(ahead_y - y, ahead_x - x))
    covariance = np.diag([4.0, 9, 0, 0, 0, 0.01]).ravel()
    both = bag_writer.make("geometry_msgs/msg/PoseWithCovariance", pose, covariance)
    message = bag_writer.make(bags.POSE_WITH_COVARIANCE, bag_writer.header(1, "map"), both)
    guess = messages.start_guess(message, frame, 100)
    assert np.hypot(*offset_m(*place, guess.latitude, guess.longitude)) < 0.01
    assert (guess.sigma_m, guess.yaw_rad) == pytest.approx((3, math.atan2(4, 3)), abs=2e-3)


def nav_sat_fix(latitude=52.0, longitude=-1.5, status=0, covariance=(4, 0, 0, 0, 9, 0, 0, 0, 1e6)):
    state = bag_writer.make("sensor_msgs/msg/NavSatStatus", status, 1)
    header = bag_writer.header(3.5, "gps")
    return bag_writer.make(bags.NAV_SAT_FIX, header, state, latitude, longitude, 0, covariance, 2)


def test_a_satellite_fix_has_the_sigma_of_its_widest_level_axis():
    assert messages.gnss_fix(nav_sat_fix()) == GnssFix(3.5, 52.0, -1.5, 3.0)
    slanted = nav_sat_fix(covariance=(10, 6, 0, 6, 10, 0, 0, 0, 0))
    assert messages.gnss_fix(slanted).sigma_m == pytest.approx(4)
    for unstated in (0.0, -1.0, math.nan):
        assert messages.gnss_fix(nav_sat_fix(covariance=[unstated] * 9)).sigma_m == 10


@pytest.mark.parametrize(
    "fault",
    [{"status": -1}, {"latitude": math.nan}, {"latitude": 91}, {"latitude": 0, "longitude": 0}],
)
def test_a_receiver_without_a_fix_gives_none(fault):
    assert messages.gnss_fix(nav_sat_fix(**fault)) is None
