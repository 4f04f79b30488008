"""The feed, through a textbook Kalman filter that takes all its inputs as independent."""

import cmath
import math
from collections import Counter

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from qmag_nav.localization.inputs import OdometrySample
from qmag_nav.localization.tracker_settings import TrackerSettings
from qmag_nav.ros.fusion.ekf_inputs import Feed, Fix
from qmag_nav.ros.fusion.settings import FusionSettings

STEP_S, START_S, ORIGIN_M, TURN_RAD = 0.05, 1.75e9, 4e5 - 1e5j, 2.0


class Drive:
    """Round a circle, on odometry whose frame is turned and whose scale is off."""

    def __init__(self, speed_mps=60.0, sigma_m=15.0, scale=1.0):
        self.speed_mps, self.scale = speed_mps, scale
        self.fix_covariance = np.array([[1, 0.3, 0], [0.3, 0.5, 0], [0, 0, 0]]) * sigma_m**2
        self.fix_covariance[2, 2] = 1e-5
        self.counts = Counter()
        self.feed = Feed(FusionSettings(), TrackerSettings(), self.counts)
        self.time_s, self.origin_m, self.odometry_origin_m = 0.0, ORIGIN_M, 0j
        self.steps = []

    def travel_m(self, time_s):
        return self.speed_mps * 100j * (1 - cmath.exp(0.01j * time_s))

    def fix(self, time_s):
        place_m = self.origin_m + self.travel_m(time_s) * cmath.exp(1j * TURN_RAD)
        return Fix(START_S + time_s, place_m, 300.0, 0.01 * time_s + TURN_RAD, self.fix_covariance)

    def run(self, seconds, late_s=None):
        """With `late_s`, there is a fix for every step, which comes so much later."""
        for _ in range(round(seconds / STEP_S)):
            self.time_s += STEP_S
            place_m = self.odometry_origin_m + self.scale * self.travel_m(self.time_s)
            sample = OdometrySample(
                START_S + self.time_s, place_m.real, place_m.imag, 0.0, 0.01 * self.time_s
            )
            if step := self.feed.add_odometry(sample, (0.0, 0.0)):
                self.steps.append(step)
            if late_s is not None and self.time_s - late_s > STEP_S:
                self.feed.add_fix(self.fix(self.time_s - late_s))
        return self

    def filtered(self):
        """For each step: the miss in m, and the covariance of the position."""
        misses_m, covariances = [], []
        state, covariance, before = np.zeros(3), np.zeros((3, 3)), None
        for motion, fix, is_start in self.steps:
            if not is_start:
                elapsed_s = motion.start.time_s - before.start.time_s
                move_m = complex(*before.linear_mps[:2]) * cmath.exp(1j * state[2]) * elapsed_s
                state = state + (move_m.real, move_m.imag, before.angular_rad_per_s[2] * elapsed_s)
                jacobian = np.array([[1, 0, -move_m.imag], [0, 1, move_m.real], [0, 0, 1]])
                noise = np.diag([before.linear_variance] * 2 + [before.angular_variance])
                covariance = jacobian @ covariance @ jacobian.T + noise * elapsed_s**2
            if fix:
                measured = np.array([fix.place_m.real, fix.place_m.imag, fix.yaw_rad])
                gain = covariance @ np.linalg.inv(covariance + fix.covariance)
                surprise = measured - state
                surprise[2] = math.remainder(surprise[2], math.tau)
                state = measured if is_start else state + gain @ surprise
                covariance = fix.covariance if is_start else covariance - gain @ covariance
            before = motion
            true_m = self.fix(motion.start.time_s - START_S).place_m
            misses_m.append(abs(complex(*state[:2]) - true_m))
            covariances.append(covariance[:2, :2])
        return np.array(misses_m), np.array(covariances)

    @property
    def starts(self):
        return sum(step.is_start for step in self.steps)


def test_nothing_goes_to_the_filter_before_a_fix():
    drive = Drive().run(5)
    assert not drive.steps and math.isnan(drive.feed.fix_age_s)
    assert drive.run(1, late_s=0).steps[0].is_start


@pytest.mark.parametrize(("speed_mps", "sigma_m"), [(0.5, 0.05), (0, 5), (60, 15), (250, 1000)])
def test_a_fix_that_is_repeated_makes_the_filter_no_surer_than_the_fix(speed_mps, sigma_m):
    drive = Drive(speed_mps, sigma_m, scale=1.03).run(20, late_s=0.02)
    misses_m, covariances = drive.filtered()
    assert np.linalg.eigvalsh(covariances - 0.999 * drive.fix_covariance[:2, :2]).min() > 0
    assert covariances[:, 0, 0].max() < 3 * sigma_m**2
    assert misses_m.max() < sigma_m / 5 and drive.starts == 1
    assert sum(step.fix is not None for step in drive.steps) == pytest.approx(100, abs=2)


@pytest.mark.parametrize("late_s", [-0.02, 0.33, 30])
def test_a_late_fix_counts_at_its_own_time_whatever_the_heading_of_the_odometry(late_s):
    drive = Drive().run(35, late_s=late_s)
    misses_m, covariances = drive.filtered()
    assert misses_m.max() < 0.01
    assert math.sqrt(covariances[-1, 0, 0]) > 15 + 0.03 * 60 * late_s - 0.1


def test_the_stated_error_keeps_up_with_the_drift_however_long_an_outage_is():
    drive = Drive(scale=1.03).run(2, late_s=0).run(300)
    misses_m, covariances = drive.filtered()
    assert misses_m[-1] > 300
    assert (misses_m**2 < np.linalg.eigvalsh(covariances)[:, 0]).all()
    misses_m, covariances = drive.run(0.2, late_s=0).filtered()
    assert misses_m[-1] < 5 and covariances[-1, 0, 0] < 3 * 15**2


def test_a_lock_elsewhere_is_taken_at_once_and_not_averaged():
    drive = Drive().run(2, late_s=0)
    drive.origin_m += 2000
    misses_m, _ = drive.run(2, late_s=0).filtered()
    assert drive.starts == 2 and set(np.round(misses_m)) == {2000, 0}


def test_when_the_localizer_is_lost_the_pose_goes_on_but_claims_nothing():
    drive = Drive().run(2, late_s=0)
    drive.feed.lose(START_S + 1)  # overtaken by a fix
    assert not drive.feed.is_lost
    drive.feed.lose(START_S + 2.01)
    misses_m, covariances = drive.run(2).filtered()
    assert misses_m[-1] < 0.1 and covariances[-1, 1, 1] >= 1e6
    assert drive.run(1, late_s=0).filtered()[1][-1, 0, 0] < 3 * 15**2


def test_after_a_jump_of_the_odometry_it_waits_for_a_fix():
    drive = Drive().run(2, late_s=0)
    drive.odometry_origin_m, count = -500, len(drive.steps)
    assert len(drive.run(2).steps) == count
    assert drive.run(2, late_s=0).filtered()[0].max() < 0.1 and drive.starts == 2


def test_bad_fixes_are_counted_and_change_nothing():
    drive = Drive().run(2, late_s=0)
    drive.run(1)
    for time_s, place_m, variance in [(2.5, math.nan, 1), (2.5, 0, 0), (1, 0, 1), (1e6, 0, 1)]:
        drive.feed.add_fix(Fix(START_S + time_s, place_m, 0, 0, variance * np.eye(3)))
    assert drive.run(1, late_s=0).filtered()[0].max() < 0.1
    assert drive.counts == {
        "invalid fixes": 2,
        "doubled or overtaken fixes": 1,
        "fixes without odometry": 1,
    }


@given(st.floats(-3, 3), st.floats(-1.3, 1.3), st.floats(-3, 3))
def test_the_rates_are_those_in_the_axes_of_a_tilted_vehicle(roll, pitch, yaw):
    linear_mps, angular = np.array([50.0, -3.0, 2.0]), np.array([0.01, -0.02, 0.03])
    before = Rotation.from_euler("xyz", [roll, pitch, yaw])
    *tilt, later_yaw = (before * Rotation.from_rotvec(angular * STEP_S)).as_euler("xyz")
    feed = Feed(FusionSettings(), TrackerSettings(), Counter())
    feed.add_odometry(OdometrySample(1.0, 0, 0, 0, yaw), (roll, pitch))
    feed.add_fix(Fix(1.0, 0j, 0.0, 1.0, np.eye(3)))
    later = OdometrySample(1.0 + STEP_S, *before.apply(linear_mps * STEP_S), later_yaw)
    motion = feed.add_odometry(later, tuple(tilt)).motion
    assert motion.linear_mps == pytest.approx(linear_mps)
    assert motion.angular_rad_per_s == pytest.approx(angular, abs=5e-4)
