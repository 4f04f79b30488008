"""One NV centre in mains hum: a lock follows the hum shot by shot, for as long as there is one."""

import math

import numpy as np

from qmag_nav.arrays import Array
from qmag_nav.sensing._lock.kalman import Lines, Motion, calm_jerk
from qmag_nav.sensing._lock.lock import FringeLock
from qmag_nav.sensing.batches import BatchResult, FieldEstimate, ShotBatch
from qmag_nav.sensing.bounds import fringe_nt, quantum_bound_nt2
from qmag_nav.sensing.motion import Rate, Reading, WindowFit
from qmag_nav.sensing.ramsey import SensorSettings

_QUIET_FRINGES = 0.08  # hum that is surely smaller costs little
_LEAST_RATE_VARIANCE = 1e-6


class _OneLine(Lines):
    order = np.array([0])
    slips = np.ones((1, 1))
    search_slips = np.ones((0, 1))
    is_drive_fixed = True

    def __init__(self, sensor: SensorSettings, rate: Rate, wander: float) -> None:
        self.sensor = sensor
        self.gradient = np.array([[sensor.gyromagnetic_hz_per_nt]])
        self.motion = Motion(
            start=np.array([sensor.min_field_nt + sensor.range_nt / 2]),
            spreads=np.array([[sensor.range_nt / 3, 3 * rate.variance**0.5, 3 * wander**0.5]]),
            calm_jerk=np.array([calm_jerk(sensor, float(quantum_bound_nt2(sensor, 1.0)))]),
            stirred=np.ones(1),
            hums=np.ones(1),
        )

    def frequencies_hz(self, line: Array, values: Array) -> Array:
        return self.gradient * values + self.sensor.hyperfine_hz * np.array([-1.0, 0.0, 1.0])


class HumFollower:
    """Its estimates leave the hum out. `quiet_s` is for how long it has been sure of none."""

    def __init__(self, sensor: SensorSettings, budget_s: float, rate: Rate, wander: float) -> None:
        self._sensor = sensor
        self._lock = FringeLock(_OneLine(sensor, rate, wander), budget_s)
        self._fit = WindowFit()
        self.least_budget_s = self._lock.least_budget_s
        self.quiet_s = 0.0

    def next_batch(self, start_s: float) -> ShotBatch | None:
        shots = self._lock.next_shots(start_s)
        return shots.batch if shots else None

    def could_have_asked_for(self, batch: ShotBatch) -> bool:
        """False for shots that were not aimed at hum, as in a recording from another estimator."""
        return self._lock.schedule.is_finely_timed(batch)

    def absorb(self, result: BatchResult) -> None:
        zeros = np.zeros(len(result.batch), dtype=int)
        self._lock.absorb(result, zeros, zeros)

    def finish_window(self, middle_s: float, elapsed_s: float) -> FieldEstimate:
        sensor, motion = self._sensor, self._lock.motion
        status, stretches = self._lock.finish_window()
        hum_nt = np.linalg.norm(motion.state[0, 3:]) + math.sqrt(motion.variances[0, 3:].sum())
        is_quiet = status == "ok" and hum_nt < _QUIET_FRINGES * fringe_nt(sensor)
        self.quiet_s = (self.quiet_s + elapsed_s) * bool(is_quiet)
        if status == "no_fringe":
            return FieldEstimate(middle_s, *sensor.unknown_field, elapsed_s, False, status)
        readings = [
            Reading(one.time_s, float(one.ends.mean()), float(one.mean_covariance[0, 0]))
            for one in stretches
        ]
        rate = Rate(float(motion.state[0, 1]), 4 * motion.variances[0, 1] + _LEAST_RATE_VARIANCE)
        _, field_nt, variance_nt2 = self._fit(readings, middle_s, rate)
        if status == "unconfirmed":
            variance_nt2 += fringe_nt(sensor) ** 2
        elif status == "ok" and sensor.rules_out(field_nt, variance_nt2):
            status = "out_of_range"
        valid = status == "ok"
        return FieldEstimate(middle_s, field_nt, variance_nt2, elapsed_s, valid, status, rate[0])
