"""Loops in synthetic buildings and on real walks, against the true path."""

import dataclasses

import numpy as np
import pytest
from buildings import aisles, drive_through, errands, lanes, laps, real_walk, rigid_error_m, steel

from qmag_nav.errors import InputError
from qmag_nav.mapping.slam import _closing as closing
from qmag_nav.mapping.slam import _matching as matching
from qmag_nav.mapping.slam.loops import close_loops

IRON_NT = (22_000, -14_000, 9_000)


def error_ratio(drive, truth, one_place_m=2.5):
    """After over before. No tie may join two places."""
    path = close_loops(drive)
    assert np.abs(np.diff(truth[path.pairs])).max() < one_place_m
    return rigid_error_m(path.place_m, truth) / rigid_error_m(drive.place_m, truth)


def is_left_alone(drive):
    path = close_loops(drive)
    return path.loops == 0 and np.array_equal(path.place_m, drive.place_m)


@pytest.mark.parametrize("vector", [True, False])
def test_each_further_lap_is_a_loop(vector):
    drive, truth = drive_through(laps(2), 1, vector=vector)
    path = close_loops(drive)
    assert path.loops == 2 and path.looped_share > 0.95 and 65 < path.repeated_m < 80
    assert rigid_error_m(path.place_m, truth) < rigid_error_m(drive.place_m, truth) / 3
    assert abs(path.place_m[0] - drive.place_m[0]) < 0.01
    assert np.abs(close_loops(drive).place_m - path.place_m).max() < 1e-6


@pytest.mark.parametrize(
    "robot",
    [
        {"iron_nt": IRON_NT, "on_the_spot": True, "turn_error": 0.02, "lever_m": 0.2},
        {"speed_mps": 1.5, "rate_hz": 2},
        {"speed_mps": 0.3, "rate_hz": 20, "noise_nt": 1000},
        {"drift": 5},
    ],
)
def test_other_robots_close_their_errands(robot):
    assert error_ratio(*drive_through(errands(300, 2, blocks=(2, 2)), 2, **robot)) < 1 / 3


@pytest.mark.parametrize("vector", [True, False])
def test_the_way_back_is_laid_on_the_way_out(vector):
    route = [0, 25, 25 + 15j, 25.1 + 15j, 25.1 - 0.1j, -0.1j]
    drive, truth = drive_through(route, 3, vector=vector, drift=3, on_the_spot=True)
    path = close_loops(drive)
    assert path.loops == 1 and abs(drive.place_m[-1] - drive.place_m[0]) > 2
    assert abs(path.place_m[-1] - path.place_m[0]) < 0.6


def test_a_vector_keeps_close_lanes_apart():
    drive, truth = drive_through(lanes(8, apart_m=0.7), 4)
    path = close_loops(drive)
    found_m, true_m = (np.abs(np.diff(place[path.pairs])) for place in (path.place_m, truth))
    assert np.median(found_m) == pytest.approx(np.median(true_m), rel=0.3)
    assert rigid_error_m(path.place_m, truth) < rigid_error_m(drive.place_m, truth)


@pytest.mark.parametrize("vector", [True, False])
@pytest.mark.parametrize("seed", range(3))
def test_a_drive_that_never_repeats_is_left_alone(vector, seed):
    assert is_left_alone(drive_through(lanes(10), seed, vector=vector, iron_nt=IRON_NT)[0])


@pytest.mark.parametrize("vector", [True, False])
@pytest.mark.parametrize("period_m", [3, 6])
def test_aisles_with_the_same_field_are_no_loop(vector, period_m):
    field = steel(lanes(6), 5, period_m=period_m)
    drive, _ = drive_through(lanes(6), 5, field=field, vector=vector)
    assert is_left_alone(drive) and close_loops(drive).look_alikes


@pytest.mark.parametrize("seed", range(4))
def test_nor_are_they_when_the_path_goes_round_the_racks(seed):
    assert is_left_alone(drive_through(aisles(), seed, field=steel(aisles(), seed, period_m=3))[0])


def test_a_ring_whose_sides_look_alike_is_closed_and_not_folded():
    route = laps(3, 25, 8)
    assert error_ratio(*drive_through(route, 0, field=steel(route, 0, period_m=8))) < 1 / 3


def test_the_field_of_laps_does_not_roll_up_a_straight_path():
    drive, _ = drive_through(laps(3), 1)
    straight_m = np.r_[0, np.cumsum(np.abs(np.diff(drive.place_m)))] + 0j
    assert is_left_alone(dataclasses.replace(drive, place_m=straight_m, yaw_rad=0 * drive.yaw_rad))


def test_beyond_the_last_loop_the_path_keeps_its_shape():
    drive, truth = drive_through([*laps(1), 60, 60 + 30j], 6, drift=1)
    tail = truth.real > 25
    path = close_loops(drive)
    assert path.loops == 1 and rigid_error_m(path.place_m[tail], drive.place_m[tail]) < 0.01


def test_closed_in_stages_a_wing_found_late_is_closed_too(monkeypatch):
    monkeypatch.setattr(closing, "_STAGE", 4)
    wing = [50, 50 - 25j, -25j, 0, 15]
    drive, truth = drive_through([*laps(4), *wing], 2)
    path = close_loops(drive)
    assert np.abs(np.diff(truth[path.pairs])).max() < 2.5
    assert abs(abs(path.place_m[-1] - path.place_m[0]) - abs(truth[-1] - truth[0])) < 0.6
    assert rigid_error_m(path.place_m, truth) < rigid_error_m(drive.place_m, truth) / 3


def test_a_drive_that_is_matched_against_its_first_passes_alone_is_closed_as_well(monkeypatch):
    drive, truth = drive_through(laps(12), 3, rate_hz=5)
    whole_m = rigid_error_m(close_loops(drive).place_m, truth)
    monkeypatch.setattr(matching, "_THINNED_EVERY", 32)
    path = close_loops(drive)
    assert path.looped_share > 0.95 and rigid_error_m(path.place_m, truth) < 1.2 * whole_m


def test_spikes_and_a_silent_sensor_do_no_harm():
    drive, truth = drive_through(laps(3), 7)
    drive.vector_nt[::97] *= 3
    drive.field_nt[::97] *= 3
    drive.field_nt[900:1200] = np.nan
    assert error_ratio(drive, truth) < 1 / 3


@pytest.mark.parametrize("noise_nt", [0, 300])
@pytest.mark.parametrize("vector", [True, False])
def test_a_flat_field_proves_nothing(vector, noise_nt):
    field = steel(laps(3), 0, anomaly_nt=0)
    drive, _ = drive_through(laps(3), 0, field=field, vector=vector, noise_nt=noise_nt)
    assert is_left_alone(drive)


@pytest.mark.parametrize("length_m", [0.2, 3, 5, 12])
def test_a_few_steps_are_left_alone(length_m):
    assert is_left_alone(drive_through([0, length_m], 0, wander_m=0)[0])


def test_odometry_in_millimetres_is_refused():
    drive, _ = drive_through(laps(2), 0)
    with pytest.raises(InputError, match="134 m in mm"):
        close_loops(dataclasses.replace(drive, place_m=1000 * drive.place_m))


@pytest.mark.parametrize("trial", ["loop-square", "loop-library", "loop-cross"])
def test_real_walks(real_data, trial):
    drive, truth = real_walk(real_data / "trials" / trial / "run04.csv")
    assert error_ratio(drive, truth, one_place_m=4) < 1 / 3  # the truth drifts too
