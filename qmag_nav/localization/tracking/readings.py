"""From a sensor's readings to samples: checked, placed in the odom frame and screened."""

import cmath
import math
from collections import Counter

import numpy as np

from qmag_nav.geo.rotations import from_euler
from qmag_nav.localization.inputs import FieldReading
from qmag_nav.localization.tracking import constants
from qmag_nav.localization.tracking.blocks.learning import LearntTerms
from qmag_nav.localization.tracking.measurements.compass import in_odom_frame
from qmag_nav.localization.tracking.model import Model
from qmag_nav.localization.tracking.odometry import OdometryPose
from qmag_nav.localization.tracking.screening import JumpFinder, Sample, SensorScreen, is_plausible
from qmag_nav.localization.tracking.sensors.roster import MOST_SENSORS, Roster

# Times the map's typical error.
_LEAST_SPIKE = 1.0
_LEAST_JUMP = 0.4

_LONGEST_ARM_M = 1e7


def has_vector(reading: FieldReading) -> bool:
    return reading.vector_nt is not None and is_plausible(math.hypot(*reading.vector_nt))


def is_valid(reading: FieldReading) -> bool:
    return (
        is_plausible(reading.field_nt)
        and min(reading.variance_nt2, reading.offset_sigma_m) >= 0
        and math.isfinite(reading.variance_nt2 + sum(reading.regressors))
        and math.hypot(*reading.offset_m, reading.offset_sigma_m) < _LONGEST_ARM_M
    )


class Sampler:
    def __init__(self, model: Model, roster: Roster, counts: Counter[str]) -> None:
        self._model, self._roster = model, roster
        self._counts = counts
        self._screens: dict[str, tuple[SensorScreen, JumpFinder]] = {}
        self._seen: set[tuple[float, str, float]] = set()
        self._time_s = -math.inf
        self.jumped: list[str] = []  # the sensors that have, at the latest time
        self.suspects_jump = False
        self._last: Sample | None = None
        self._lift_m = 0.0  # of the readings' own altitudes over the odometry's

    def sample(
        self, time_s: float, pose: OdometryPose, readings: list[FieldReading]
    ) -> tuple[list[Sample], list[Sample]]:
        """The live samples of this time, and those of any time that have now passed the screen."""
        samples, passed, suspects, self.jumped = [], [], [], []
        for reading in self._usable(time_s, readings):
            screen, finder = self._screen(reading.sensor_id)
            sample = self._placed(reading, pose, finder.noise_nt)
            passed += (now := screen.passed(sample))
            samples += [] if screen.is_frozen else [sample]
            self.jumped += [one.sensor_id for one in now if finder.shows_jump(one)]
            suspects.append(screen.suspects_jump)
        self.suspects_jump = bool(suspects) and all(suspects)
        return samples, passed

    @property
    def frozen(self) -> set[str]:
        """For longer than rounding explains."""
        return {name for name, (screen, _) in self._screens.items() if screen.frozen_for > 2}

    def altitude_m(self, pose: OdometryPose) -> float:
        origin_m = self._model.settings.odom_altitude_m
        origin_m = self._model.terrain.altitude_m if math.isnan(origin_m) else origin_m
        return pose.z_m + origin_m + self._lift_m

    def _usable(self, time_s: float, readings: list[FieldReading]) -> list[FieldReading]:
        if time_s != self._time_s or len(self._seen) > MOST_SENSORS:
            self._time_s, self._seen = time_s, set()
        usable = []
        for reading in readings:
            identity = (reading.time_s, reading.sensor_id, reading.field_nt)
            if math.isnan(reading.field_nt):
                self._counts["empty readings"] += 1
            elif not is_valid(reading):
                self._counts["invalid readings"] += 1
            elif reading.sensor_id not in self._roster.lanes:
                self._counts[f"readings of sensors beyond the first {MOST_SENSORS}"] += 1
            elif self._roster.gives_vector(reading.sensor_id) and not has_vector(reading):
                self._counts["readings without the vector"] += 1
            elif not self._model.has_vector and len(reading.regressors) < self._model.terms.count:
                self._counts["readings without regressors"] += 1
            elif identity in self._seen:
                self._counts["doubled readings"] += 1
            else:
                self._seen.add(identity)
                usable.append(reading)
        return usable

    def _placed(self, reading: FieldReading, pose: OdometryPose, noise_nt: float) -> Sample:
        forward, left, up = offset_m = reading.offset_m
        if any(offset_m):
            forward, left, up = from_euler(pose.roll_rad, pose.pitch_rad, 0).apply(offset_m)
        if math.isfinite(reading.altitude_m):
            self._lift_m += reading.altitude_m - self.altitude_m(pose)
        elif math.isnan(self._model.settings.odom_altitude_m):
            up -= self._roster.nearest_up_m  # the default altitude is already that sensor's
        linear = None
        if self._roster.gives_vector(reading.sensor_id) and reading.vector_nt:
            linear = in_odom_frame(reading.vector_nt, pose)
        elif (count := self._model.terms.count) and not self._model.has_vector:
            linear = np.array([[reading.field_nt, *reading.regressors[:count]]])
        field_nt = reading.field_nt if linear is None else float(linear[0, 0])
        terms, last, doubt_nt = self._model.terms, self._last, 0.0
        if isinstance(terms, LearntTerms) and last and last.linear is not None:
            # A turn is no fault. Changes are summed, so that better terms make no jump either.
            change = (linear - last.linear)[0]
            field_nt = last.field_nt + float(change[0] - change[1:] @ terms.likeliest)
            doubt_nt = terms.sigma_nt(change[1:])
        arm_m = complex(forward, left) * cmath.rect(1, pose.yaw_rad)
        swing_m = constants.UNKNOWN_YAW_RAD * abs(arm_m) * (not pose.has_yaw)
        self._last = Sample(
            reading.time_s,
            pose.waypoint.place_m + arm_m,
            pose.waypoint.moving_s,
            self.altitude_m(pose) + up,
            field_nt,
            reading.variance_nt2,
            linear,
            doubt_nt,
            reading.sensor_id,
            max(reading.variance_nt2, noise_nt**2),
            arm_m,
            reading.offset_sigma_m**2 + swing_m**2,
        )
        return self._last

    def _screen(self, sensor_id: str) -> tuple[SensorScreen, JumpFinder]:
        if sensor_id not in self._screens:
            if len(self._screens) >= MOST_SENSORS:
                del self._screens[next(iter(self._screens))]
            terrain = self._model.terrain
            reach_m, error_nt = terrain.resolution_m, terrain.typical_error_nt
            self._screens[sensor_id] = (
                SensorScreen(reach_m, _LEAST_SPIKE * error_nt, self._counts),
                JumpFinder(reach_m, _LEAST_JUMP * error_nt),
            )
        return self._screens[sensor_id]
