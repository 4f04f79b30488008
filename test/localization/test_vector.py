"""Matching the whole vector, in a simulated hall whose field is known exactly."""

import json
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import pytest
from compasses import GAINS, OFFSET_NT, Drive, driven, hall_nt, wheels

from qmag_nav import FieldMap, FieldReading, OdometrySample, StartGuess, Tracker, TrackerSettings
from qmag_nav.fieldmap import local
from qmag_nav.fieldmap.grid import Grid

PATH = driven([(1, 1), (7, 2), (6, 7), (2, 6), (3, 2)])
START = StartGuess(*local.place_of(1.2, 0.9, "The start"), 0.3)


@cache
def hall(seed=0, has_vector=True):
    rows, cols = np.indices((41, 41))
    places_m = np.c_[cols.ravel() / 4 - 1, 9 - rows.ravel() / 4]
    vector_nt = hall_nt(places_m, seed=seed).T.reshape(3, 41, 41)
    vector_nt += np.random.default_rng(0).normal(0, 100, vector_nt.shape)
    grid = Grid("local", (0.25, 0, -1.125, 0, -0.25, 9.125), (41, 41))
    size_nt = np.linalg.norm(vector_nt, axis=0) - local.LEVEL_NT
    return FieldMap(size_nt, grid, vector_nt=vector_nt if has_vector else None)


@dataclass
class Result:
    estimates: list
    poses: np.ndarray

    def __post_init__(self):
        places = np.array([(one.latitude, one.longitude) for one in self.estimates])
        apart_m = np.transpose(local.FRAME.to_map(*places.T)) - self.poses[:, :2]
        self.locked = np.array([one.status == "locked" for one in self.estimates])
        self.error_m = np.hypot(*apart_m.T)
        covariance = np.array([one.covariance_en_m2 for one in self.estimates])[self.locked]
        apart_m = apart_m[self.locked]
        self.nees = np.einsum("ni,nij,nj->n", apart_m, np.linalg.inv(covariance), apart_m)
        yaw_rad = np.array([one.yaw_rad for one in self.estimates])
        self.yaw_error_rad = np.abs(np.angle(np.exp(1j * (yaw_rad - self.poses[:, 2]))))
        self.yaw_sigma_rad = np.sqrt([one.yaw_variance_rad2 for one in self.estimates])

    def assert_found(self, most_m=0.2):
        assert self.locked[-40:].all() and self.error_m[-40:].max() < most_m
        assert self.nees.max() < 25 and np.mean(self.nees < 5.99) > 0.85


def inputs(drive, odometry=None):
    odometry = wheels(drive.poses) if odometry is None else odometry
    rows = zip(drive.time_s, odometry, drive.attitude_rad, drive.vector_nt, strict=True)
    return [
        (
            OdometrySample(time_s, x, y, 0.0, yaw, roll_rad=roll, pitch_rad=pitch),
            FieldReading(time_s, np.linalg.norm(vector), vector_nt=tuple(vector)),
        )
        for time_s, (x, y, yaw), (roll, pitch, _), vector in rows
    ]


def fed(tracker, pairs):
    estimates = []
    for sample, reading in pairs:
        tracker.add_odometry(sample)
        tracker.add_reading(reading)
        estimates += tracker.update()
    return estimates


def tracked(drive, field_map=None, odometry=None, settings=None, start=None):
    tracker = Tracker(field_map or hall(), settings, start=start)
    return Result(fed(tracker, inputs(drive, odometry)), drive.poses)


def test_the_vector_locks_in_half_the_way_and_the_size_alone_is_as_on_a_plain_map():
    drive = Drive(PATH)
    vector, plain = tracked(drive), tracked(drive, hall(has_vector=False))
    vector.assert_found()
    assert vector.locked.argmax() <= plain.locked.argmax() / 2
    turned_off = tracked(drive, settings=TrackerSettings(use_vector=False))
    np.testing.assert_allclose(turned_off.error_m, plain.error_m, rtol=0, atol=1e-6)

    last = vector.estimates[-1]
    assert last.measured_nt == pytest.approx(np.linalg.norm(drive.vector_nt[-1]))
    assert last.predicted_nt == pytest.approx(last.measured_nt, abs=1000)


def test_a_raw_compass_on_a_robot_that_sways():
    drive = Drive(PATH, offset_nt=OFFSET_NT + (0, 0, 12_000), gains=GAINS, tilt_rad=0.12)
    result = tracked(drive)
    result.assert_found()
    assert result.yaw_error_rad[-40:].max() < 0.1


@pytest.mark.parametrize("offset_nt", [0 * OFFSET_NT, OFFSET_NT], ids=["calibrated", "raw"])
def test_another_hall_never_locks(offset_nt):
    assert not tracked(Drive(PATH, offset_nt=offset_nt, hall=1)).locked.any()


def test_steel_that_has_moved_does_not_mislead():
    drive = Drive(PATH)
    near = np.exp(-np.sum((PATH[:, :2] - (6.5, 4.5)) ** 2, axis=1) / 1.5)
    drive.vector_nt += near[:, None] * (9000, -6000, 15_000)
    tracked(drive, start=START).assert_found()


def test_standing_still_the_heading_is_known_with_a_place_and_roughly_without():
    drive = Drive(np.tile((1.0, 1.0, 0.4), (30, 1)))
    odometry = np.tile((0.0, 0.0, 2.9), (30, 1))
    for start, most_rad in ((START, 0.2), (None, 0.5)):
        result = tracked(drive, odometry=odometry, start=start)
        assert result.yaw_error_rad[-1] < min(most_rad, 3 * result.yaw_sigma_rad[-1])
        assert not result.locked.any()


def test_a_gyro_that_drifts_at_a_stop_turns_neither_the_heading_nor_the_place():
    poses = np.vstack([PATH[:150], np.tile(PATH[150], (1200, 1))])
    odometry = wheels(poses)
    odometry[150:, 2] += 2e-4 * np.arange(1200)  # 20° in all, with what `wheels` adds
    result = tracked(Drive(poses), odometry=odometry)
    assert result.locked[150:].all() and result.error_m[150:].max() < 0.2
    assert result.yaw_error_rad[-1] < 0.1


def test_a_lock_outlives_the_vector_and_is_smoothed_through():
    pairs = inputs(Drive(PATH))
    pairs[130:] = [(sample, replace(reading, vector_nt=None)) for sample, reading in pairs[130:]]
    tracker = Tracker(hall(), keep_history=True)
    Result(fed(tracker, pairs), PATH).assert_found(0.3)
    smoothed = Result(tracker.smoothed(), PATH)
    assert smoothed.locked[10] and smoothed.nees.max() < 25


def test_with_no_yaw_the_size_alone_is_matched():
    drive, odometry = Drive(PATH[:160]), wheels(PATH[:160])
    odometry[:, 2] = np.nan
    with_map, plain = (tracked(drive, hall(0, has), odometry) for has in (True, False))
    np.testing.assert_allclose(with_map.error_m, plain.error_m, rtol=0, atol=1e-6)


def test_a_restart_keeps_the_lock():
    pairs, before, after = inputs(Drive(PATH)), Tracker(hall()), Tracker(hall())
    fed(before, pairs[:150])
    after.resume(json.loads(json.dumps(before.saved_state())))
    result = Result(fed(after, pairs[152:]), PATH[152:])
    assert result.locked.all() and result.error_m.max() < 0.2


def array_inputs(arms_m, scalars=(), hard_iron_nt=8000.0):
    """Compasses at forward + i left, each with its own iron. Those in `scalars` give the size."""
    rows = [[sample] for sample, _ in inputs(Drive(PATH))]
    for number, arm_m in enumerate(arms_m):
        moved_m, rng = arm_m * np.exp(1j * PATH[:, 2]), np.random.default_rng(number)
        iron_nt = rng.normal(0, hard_iron_nt, 3) * (number not in scalars)
        drive = Drive(PATH + np.c_[moved_m.real, moved_m.imag, 0 * PATH[:, 2]], iron_nt, noise_nt=0)
        drive.vector_nt += rng.normal(0, 150, drive.vector_nt.shape)
        for row, (_, reading) in zip(rows, inputs(drive), strict=True):
            reading = replace(reading, offset_m=(arm_m.real, arm_m.imag, 0), sensor_id=str(number))
            row.append(replace(reading, vector_nt=None) if number in scalars else reading)
    return rows


def array_fed(rows):
    tracker, estimates = Tracker(hall()), []
    for sample, *readings in rows:
        tracker.add_odometry(sample)
        for reading in readings:
            tracker.add_reading(reading)
        estimates += tracker.update()
    return estimates, tracker.counts


def array_tracked(rows):
    estimates, counts = array_fed(rows)
    assert not counts
    return Result(estimates, PATH)


@pytest.mark.parametrize("hard_iron_nt", [500.0, 8000.0])
def test_compasses_with_their_own_iron_lock_sooner_than_one(hard_iron_nt):
    one, three = (
        array_tracked(array_inputs(arms_m, hard_iron_nt=hard_iron_nt))
        for arms_m in ([0j], [0j, 0.6j, -0.6j])
    )
    three.assert_found()
    assert three.locked.argmax() < 0.8 * one.locked.argmax()


def test_scalar_sensors_help_a_compass():
    one, mixed = (
        array_tracked(array_inputs(arms_m, scalars=(1, 2), hard_iron_nt=500.0))
        for arms_m in ([0j], [0j, 0.7j, -0.7j])
    )
    mixed.assert_found()
    assert mixed.locked.argmax() < one.locked.argmax()


def test_a_scalar_sensor_goes_on_while_the_compass_is_invalid():
    rows = array_inputs([0j, 0.7j], scalars=(1,), hard_iron_nt=500.0)
    for row in rows[:30]:
        row[1] = replace(row[1], field_nt=np.nan)
    Result(array_fed(rows)[0], PATH).assert_found()


def test_a_compass_whose_vector_comes_late_does_not_take_the_iron_of_another():
    rows = array_inputs([0j, 0.7j])
    for row, (_, size, _) in zip(rows[:130], array_inputs([0j, 0.7j], scalars=(0,)), strict=False):
        row[1] = size
    result = Result(array_fed(rows)[0], PATH)
    assert result.locked[125:].all() and result.nees.max() < 25


def test_sensors_beyond_the_limit_are_counted_until_others_fall_silent():
    (sample, reading), *_ = inputs(Drive(PATH))
    rows = [
        [
            replace(sample, time_s=sample.time_s + after_s),
            *(replace(reading, time_s=sample.time_s + after_s, sensor_id=str(k)) for k in ids),
        ]
        for after_s, ids in ((0, range(260)), (0.1, range(260)), (100, range(256, 260)))
    ]
    assert array_fed(rows)[1]["readings of sensors beyond the first 256"] == 8
