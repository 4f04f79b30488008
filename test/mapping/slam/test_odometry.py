import numpy as np
import pytest

from qmag_nav.mapping.slam.drive import Odometry, travelled_m

TIME_S = np.arange(400) / 10
YAW_RAD = TIME_S / 5
PLACE_M = 5 * np.exp(1j * YAW_RAD) / 1j  # a circle at 1 m/s
LEVEL = np.zeros((400, 2))


def test_a_reset_of_the_frame_is_stepped_over():
    place_m, yaw_rad = PLACE_M.copy(), YAW_RAD.copy()
    place_m[150:] = (place_m[150:] - place_m[150]) * np.exp(-1j * yaw_rad[150])
    yaw_rad[150:] -= yaw_rad[150]
    odometry = Odometry(TIME_S, place_m, yaw_rad, LEVEL)
    assert odometry.jumps == 1 and odometry.breaks_s == pytest.approx([14.95])
    assert np.abs(odometry.at(TIME_S)[0] - PLACE_M).max() < 0.35


def test_no_reading_is_placed_in_a_long_gap():
    kept = (TIME_S < 10) | (TIME_S >= 20)
    odometry = Odometry(TIME_S[kept], PLACE_M[kept], YAW_RAD[kept], LEVEL[kept])
    assert odometry.jumps == 0 and np.array_equal(odometry.knows(TIME_S), kept)


def test_with_no_yaw_the_robot_faces_the_way_it_goes():
    odometry = Odometry(TIME_S, PLACE_M, np.full(400, np.nan), LEVEL)
    assert odometry.at(TIME_S)[1] == pytest.approx(YAW_RAD, abs=0.02)


def test_jitter_at_a_stop_is_no_travel():
    jitter_m = np.random.default_rng(0).normal(0, 0.005, 5000)
    assert travelled_m(np.r_[PLACE_M, PLACE_M[-1] + jitter_m])[-1] == pytest.approx(39.9, abs=0.05)
