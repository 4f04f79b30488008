import numpy as np
import pytest

from qmag_nav.errors import InputError, InputWarning
from qmag_nav.mapping.slam.drive import Drive, Odometry, travelled_m, unbroken_runs
from qmag_nav.mapping.slam.loops import close_loops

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


def lengths(time_s, place_m, yaw_rad=YAW_RAD, read_s=None):
    runs = unbroken_runs(time_s, place_m, yaw_rad, time_s if read_s is None else read_s)
    return [len(run) for run in runs]


def test_a_jump_or_a_gap_begins_a_drive_and_one_stray_pose_does_not():
    later = np.arange(400) >= 150
    assert lengths(TIME_S, PLACE_M) == [400]
    assert lengths(TIME_S, PLACE_M + 7 * later) == [150, 250]
    assert lengths(TIME_S, PLACE_M + 7 * (np.arange(400) == 150)) == [399]
    assert lengths(TIME_S + 10 * later, PLACE_M) == [400]
    assert lengths(TIME_S + 60 * later, PLACE_M) == [150, 250]
    assert lengths(TIME_S + 10 * later, PLACE_M + 3 * later) == [150, 250]
    assert lengths(TIME_S + 10 * later, PLACE_M + 3 * later, read_s=np.arange(60.0)) == [400]


def test_a_reset_near_the_origin_begins_a_drive_too():
    place_m, yaw_rad = PLACE_M - PLACE_M[0], YAW_RAD.copy()  # it is back after 314 poses
    place_m[310:], yaw_rad[310:] = place_m[:90] * 1j, yaw_rad[:90] + np.pi / 2
    assert lengths(TIME_S, place_m, yaw_rad) == [310, 90]
    assert lengths(TIME_S, PLACE_M - PLACE_M[0]) == [400]


def test_with_no_yaw_the_robot_faces_the_way_it_goes():
    odometry = Odometry(TIME_S, PLACE_M, np.full(400, np.nan), LEVEL)
    assert odometry.at(TIME_S)[1] == pytest.approx(YAW_RAD, abs=0.02)


def test_jitter_at_a_stop_is_no_travel():
    jitter_m = np.random.default_rng(0).normal(0, 0.005, 5000)
    assert travelled_m(np.r_[PLACE_M, PLACE_M[-1] + jitter_m])[-1] == pytest.approx(39.9, abs=0.05)


def drive_of(place_m):
    return Drive(TIME_S, place_m, 0 * TIME_S, 48_000 + 0 * TIME_S)


def test_a_slow_robot_in_centimetres_corners_as_no_vehicle_can():
    place_m = np.minimum(TIME_S, 20) + 1j * np.maximum(TIME_S - 20, 0)
    with pytest.raises(InputError, match="in cm"):
        close_loops(drive_of(30 * place_m))


def test_a_car_is_warned_of_and_not_refused():
    place_m = 15 * TIME_S + 0j
    with pytest.warns(InputWarning, match="15 m/s, fast for a robot"):
        assert np.array_equal(close_loops(drive_of(place_m)).place_m, place_m)


@pytest.mark.parametrize("factor", [0, 1e-5, 1e6])
def test_a_scale_with_no_name_is_refused_too(factor):
    with pytest.raises(InputError, match="check its unit"):
        close_loops(drive_of(factor * PLACE_M))


@pytest.mark.filterwarnings("error")
def test_readings_too_far_apart_close_no_loop():
    time_s = 300 * TIME_S
    field_nt = np.random.default_rng(0).normal(48_000, 3000, 400)
    assert close_loops(Drive(time_s, time_s + 0j, 0 * time_s, field_nt)).loops == 0


def test_a_drive_of_over_100_km_is_refused():
    time_s = 3000 * TIME_S
    with pytest.raises(InputError, match="split it"):
        close_loops(Drive(time_s, time_s + 0j, 0 * time_s, 48_000 + 0 * time_s))
