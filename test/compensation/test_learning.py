"""What is learnt of a vehicle with no map."""

import json
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from magnetic_flights import MOTOR, START_S, calibration, vehicle

from qmag_nav.compensation.compensator import Compensator
from qmag_nav.compensation.file import load_calibration, save_calibration
from qmag_nav.compensation.learning._jumps import Jump, Loads
from qmag_nav.compensation.learning.learner import Learner
from qmag_nav.compensation.learning.lesson import Lesson
from qmag_nav.compensation.learning.queue import LearningQueue
from qmag_nav.errors import InputError
from qmag_nav.localization.inputs import FieldReading
from qmag_nav.simulation.attitudes import turning

MAGNET_NT = np.array([400.0, -250.0, 300.0])


class Heard:
    """Readings through a `LearningQueue`, and the Gaussian that their lessons give."""

    def __init__(self, time_s, scalar_nt, vector_nt, motor=None, earlier=None):
        self.learner = Learner(earlier, [] if motor is None else [MOTOR])
        self.queue, self.readings = LearningQueue(self.learner), []
        for at, now_s in enumerate(time_s.tolist()):
            self.queue.add_vector(now_s, vector_nt[at].tolist())
            self.queue.add_extra(MOTOR, now_s, 0.0 if motor is None else motor[at])
            self.queue.add_reading(FieldReading(now_s, float(scalar_nt[at])))
            self.readings += self.queue.pop(finish=at == len(time_s) - 1)
        self.lessons = [one.lesson for one in self.readings if one.lesson]
        self.mean, self.covariance = self.learner.first_terms
        for lesson in self.lessons:
            self.mean, self.covariance = lesson.taught(self.mean, self.covariance)

    def earth_nt(self):
        return np.array([one.field_nt - self.mean @ one.regressors for one in self.readings])

    def sigma_nt(self):
        """Of the correction's changes."""
        rows = np.array([one.regressors for one in self.readings])
        rows -= rows.mean(axis=0)
        return np.sqrt(np.mean(np.sum(rows @ self.covariance * rows, axis=1)))


def swaying(seconds=60, rate_hz=5, tilt_deg=3.0, deg_per_s=2.0, magnet_nt=MAGNET_NT):
    """Times, and the two sensors of a vehicle with one magnet, over ground that slopes."""
    time_s = np.arange(seconds * rate_hz) / rate_hz
    rng = np.random.default_rng(0)
    earth_nt = turning(deg_per_s, tilt_deg=tilt_deg)(time_s) * (1 + 2e-5 * time_s[:, None])
    scalar_nt = np.linalg.norm(earth_nt + magnet_nt, axis=1) + rng.normal(0, 0.2, len(time_s))
    return time_s, scalar_nt, earth_nt + rng.normal(0, 0.5, earth_nt.shape)


def flown(seconds=120, rate_hz=5, **which):
    plane, time_s = vehicle(**which), START_S + np.arange(seconds * rate_hz) / rate_hz
    earth_nt, on_board = plane.world.field_nt(time_s), plane.sample(time_s)
    noise_nt = np.random.default_rng(0).normal(0, 0.5, len(time_s))
    log = time_s, earth_nt + on_board.added_nt + noise_nt, on_board.vector_nt
    return earth_nt, log, on_board.motor_current_a


@given(st.integers(0, 1000))
def test_two_lessons_as_one_are_the_kalman_filter_with_nothing_known_before(seed):
    rng = np.random.default_rng(seed)
    (first, second, root), (early, late) = rng.normal(size=(3, 4, 3)), rng.normal(size=(2, 4))
    opened = root.T @ root
    both = Lesson.of_rows(first, early).then(replace(Lesson.of_rows(second, late), opened=opened))
    before = np.linalg.inv(first.T @ first)
    mean, wider = before @ first.T @ early, before + opened
    gain = wider @ second.T @ np.linalg.inv(second @ wider @ second.T + np.eye(4))
    found = both.taught(np.zeros(3), 1e9 * np.eye(3))
    assert found[0] == pytest.approx(mean + gain @ (late - second @ mean), abs=1e-4)
    assert found[1] == pytest.approx(wider - gain @ second @ wider, abs=1e-4)


@pytest.mark.parametrize(("rate_hz", "most_nt"), [(1, 40), (5, 12), (25, 12)])
def test_the_wobble_shows_the_vehicle_and_how_well(rate_hz, most_nt):
    earth_nt, log, motor = flown(rate_hz=rate_hz)
    heard = Heard(*log, motor)
    assert np.std(log[1] - earth_nt) > 100
    assert np.std(heard.earth_nt() - earth_nt) < min(most_nt, 3 * heard.sigma_nt())
    assert not heard.learner.jumps and not any(one.is_upset for one in heard.lessons)


def test_the_unit_of_an_extra_regressor_does_not_matter():
    _, log, motor = flown(60)
    amps, milliamps = (Heard(*log, unit * motor).earth_nt() for unit in (1, 1000))
    assert np.std(amps - milliamps) < 2


def test_in_still_air_the_vectors_noise_teaches_nothing():
    time_s, _, vector_nt = swaying(120, tilt_deg=0, deg_per_s=0)
    rng = np.random.default_rng(1)
    scalar_nt = 50_000 + rng.normal(0, 0.02, len(time_s))
    heard = Heard(time_s, scalar_nt, vector_nt + rng.normal(0, 20, vector_nt.shape))
    assert np.all(heard.covariance.diagonal() > 0.8 * heard.learner.first_terms[1].diagonal())


def test_a_switch_is_taken_out_and_a_spike_is_not_taken_for_one():
    time_s, scalar_nt, vector_nt = swaying()
    faults_nt = 30.0 * (time_s >= 40) + 500.0 * (time_s == 30)
    heard = Heard(time_s, scalar_nt + faults_nt, vector_nt)
    assert [one.time_s for one in heard.readings] == time_s.tolist()
    left_nt = np.array([one.field_nt for one in heard.readings]) - scalar_nt
    assert left_nt == pytest.approx(500.0 * (time_s == 30), abs=1.5)
    assert heard.learner.jumps == sum(one.is_upset for one in heard.lessons) == 1


def test_a_load_is_learnt_from_its_jumps_at_several_headings():
    loads, load_nt = Loads(), np.array([30.0, -10.0, -25.0])
    for number, way in enumerate(turning(70)(np.arange(7.0)) / 50_000):
        true_nt = (-1) ** number * load_nt
        change, lesson = loads.explain(Jump(true_nt @ way, 0.25), np.r_[way, np.zeros(16), 1])
        assert lesson.is_upset == (number == 0)
    assert change[:2] == pytest.approx(true_nt[:2], abs=4)
    assert lesson.opened[0, 0] < 10**2


def test_a_change_that_makes_no_jump_reopens_the_terms():
    arrived = np.clip((np.arange(600) / 5 - 70) / 10, 0, 1)[:, None]
    heard = Heard(*swaying(120, magnet_nt=MAGNET_NT + arrived * [-300, 200, 0]))
    upsets_s = [one.time_s for one in heard.readings if one.lesson and one.lesson.is_upset]
    assert upsets_s and 70 < upsets_s[0] < 90 and not heard.learner.jumps
    assert np.std((heard.earth_nt() - np.arange(600) / 5)[-150:]) < 5  # the ground rises 1 nT/s


@pytest.mark.parametrize("stuck", [1, 2])
def test_a_frozen_sensor_teaches_nothing_and_is_counted(stuck):
    log = swaying(30)
    log[stuck][50:] = log[stuck][50]
    heard = Heard(*log)
    assert np.isnan([one.field_nt for one in heard.readings[65:]]).all()
    assert not any(one.lesson for one in heard.readings[52:])
    assert sum(heard.queue.counts.values()) >= 85


def test_of_two_sensors_the_first_is_learnt_and_named():
    queue = LearningQueue(Learner())
    queue.add_vector(1.0, (0.0, 2e4, -4e4))
    for name in ("tail", "nose"):
        queue.add_reading(FieldReading(1.0, 45_000.0, sensor_id=name))
    tail, nose = queue.pop()
    assert tail.regressors and np.isnan(nose.field_nt) and queue.sensor_id == "tail"


@pytest.mark.parametrize("has_earlier", [False, True])
def test_the_file_corrects_as_the_learnt_terms_do(has_earlier, tmp_path):
    _, (time_s, scalar_nt, vector_nt), motor = flown(60)
    heard = Heard(
        time_s, scalar_nt, 1e-9 * vector_nt, motor, calibration() if has_earlier else None
    )
    save_calibration(heard.learner.calibration(heard.mean, heard.covariance), tmp_path / "a.json")
    stored = load_calibration(tmp_path / "a.json")
    assert stored.covariance == pytest.approx(heard.covariance)
    extras = [{MOTOR: value} for value in motor]
    corrected_nt = list(map(Compensator(stored).correct, time_s, scalar_nt, vector_nt, extras))
    assert corrected_nt == pytest.approx(heard.earth_nt(), abs=0.5)


@pytest.mark.parametrize("rows", [[[1.0]], "wide", (np.eye(24) - 0.5).tolist(), [[None] * 24] * 24])
def test_a_damaged_covariance_is_refused(rows, tmp_path):
    save_calibration(calibration(), path := tmp_path / "a.json")
    path.write_text(json.dumps(json.loads(path.read_text()) | {"covariance": rows}))
    with pytest.raises(InputError, match="is damaged"):
        load_calibration(path)
