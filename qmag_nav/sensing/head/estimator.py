"""The estimator of a vector head: the total field, the vector and the temperature."""

import math
from typing import Protocol

import numpy as np

from qmag_nav.arrays import Array
from qmag_nav.errors import InputError
from qmag_nav.sensing._lock.lock import FringeLock, Verdict
from qmag_nav.sensing._lock.window import Stretch
from qmag_nav.sensing.batches import BatchResult, FieldEstimate, check_counts
from qmag_nav.sensing.head.batches import HeadBatch, HeadEstimate, RawReading
from qmag_nav.sensing.head.calibration import HeadCalibration, load_head_calibration
from qmag_nav.sensing.head.settings import HeadSettings
from qmag_nav.sensing.head.spectrum import REFERENCE_C, TEMPERATURE, HeadLines
from qmag_nav.sensing.motion import Rate, Reading, WindowFit
from qmag_nav.sensing.ramsey import SensorSettings

_ANY_RATE = Rate(0.0, 1e6)
_LEAST_ERROR_K = 7e-4  # the matrix is fitted to the field's size, and only nearly the axes' own


class _Driver(Protocol):
    def run(self, batch: HeadBatch) -> BatchResult: ...


class HeadEstimator:
    """Call `next_batch` and `absorb` until there is no batch, then `finish_window`.

    Recorded results give the same estimates with no call of `next_batch`. `sensor` defaults to
    the head's preset, and `calibration` to the head's file.
    """

    def __init__(
        self,
        head: HeadSettings | None = None,
        sensor: SensorSettings | None = None,
        *,
        budget_s: float = 0.1,
        calibration: HeadCalibration | None = None,
    ) -> None:
        self.head = head or HeadSettings()
        self.sensor = sensor or self.head.sensor_kind()
        self.budget_s = budget_s
        if calibration is None and self.head.calibration:
            calibration = load_head_calibration(self.head.calibration, self.head)
        self.calibration = calibration or HeadCalibration()
        self.lines = HeadLines(self.sensor, self.head)
        self.reset()
        if not self._lock.least_budget_s <= budget_s < math.inf:
            raise InputError(
                f"A budget of {budget_s:g} s cannot check this head's eight lines; give at least "
                f"{1.05 * self._lock.least_budget_s:.2g} s."
            )

    def reset(self) -> None:
        """Forget the field and the open window."""
        self._lock = FringeLock(self.lines, self.budget_s)
        self._fit = WindowFit()
        self._start_s = self._end_s = math.nan

    def measure(self, driver: _Driver) -> HeadEstimate:
        """Spend one window on the driver."""
        while (batch := self.next_batch()) is not None:
            self.absorb(driver.run(batch))
        return self.finish_window()

    def next_batch(self, start_s: float | None = None) -> HeadBatch | None:
        """The shots to run next, or None when the window is over. It changes no state.

        `start_s` is when they will start, on the results' clock; by default, as the last ended.
        """
        if start_s is None or not start_s > self._end_s:
            start_s = self._end_s
        shots = self._lock.next_shots(start_s)
        if shots is None:
            return None
        batch, line, drive_hz = shots
        motion = self._lock.motion
        rates = motion.state[:, 1] + motion.state[:, 2] * motion.offset_s(start_s)
        return HeadBatch(
            batch.tau_s,
            batch.phase_rad,
            batch.repetitions,
            axis=line // 2 + 1,
            transition=1 - line % 2 * 2,
            drive_hz=drive_hz,
            sweep_hz_per_s=(self.lines.gradient @ rates)[line],
            start_s=start_s,
        )

    def absorb(self, result: BatchResult) -> None:
        """Learn from a result. One that comes twice counts once."""
        batch = result.batch
        if not isinstance(batch, HeadBatch):
            raise InputError("A head's result must hold the HeadBatch that was played.")
        check_counts(result, self.sensor.counts_photons)
        if result.end_s < self._end_s - self.budget_s:
            self.reset()  # the clock has jumped back
        elif result.start_s < result.end_s == self._end_s:
            return
        if not self._lock.elapsed_s:
            self._start_s = result.start_s
        self._end_s = result.end_s
        self._lock.absorb(result, batch.line, batch.drive_hz)

    def finish_window(self) -> HeadEstimate:
        """The estimate from the results since the last call. The fringes are carried forward."""
        elapsed_s = self._lock.elapsed_s
        verdict = self._lock.finish_window()
        if elapsed_s and verdict.status != "no_fringe":
            return self._estimate(verdict, elapsed_s)
        time_s = (self._start_s + self._end_s) / 2 if elapsed_s else np.nan_to_num(self._end_s)
        status = "no_fringe" if elapsed_s else "no_data"
        total = FieldEstimate(float(time_s), *self.sensor.unknown_field, elapsed_s, False, status)
        spreads = self.lines.motion.spreads[:, 0]
        return HeadEstimate(
            total, np.zeros(3), np.diag(spreads[:3] ** 2), REFERENCE_C, spreads[TEMPERATURE] ** 2
        )

    def _estimate(self, verdict: Verdict, elapsed_s: float) -> HeadEstimate:
        calibration, status = self.calibration, verdict.status
        middle = verdict.stretches[len(verdict.stretches) // 2]
        readings = [self._total(stretch) for stretch in verdict.stretches]
        _, field_nt, noise_nt2 = self._fit(readings, middle.time_s, _ANY_RATE)
        raw = _raw_reading(middle)
        at = raw.vector_nt[None], np.array([raw.temperature_c])
        along = calibration.vectors_nt(*at)[0]
        along /= np.linalg.norm(along)
        calibration_nt2 = float(calibration.variances_nt2(*at)[0])
        mismatch_nt = self.lines.bias_nt * self.head.bias_per_k * self.head.magnet_mismatch_k
        variance_nt2 = noise_nt2 + calibration_nt2 + float(mismatch_nt @ along) ** 2

        across, spread = np.eye(3) - np.outer(along, along), self._jacobian()
        covariance_nt2 = spread @ middle.middle_covariance[:4, :4] @ spread.T
        covariance_nt2 += np.outer(mismatch_nt, mismatch_nt) + calibration_nt2 * np.eye(3)
        covariance_nt2 = across @ covariance_nt2 @ across + variance_nt2 * np.outer(along, along)

        if status == "ok" and calibration_nt2 > self.head.most_calibration_error_nt**2:
            status = "uncalibrated"
        elif status == "ok" and self.sensor.rules_out(field_nt, variance_nt2):
            status = "out_of_range"
        return HeadEstimate(
            FieldEstimate(middle.time_s, field_nt, variance_nt2, elapsed_s, status == "ok", status),
            field_nt * along,
            covariance_nt2,
            *self._temperature(raw, float(middle.mean_covariance[TEMPERATURE, TEMPERATURE])),
            math.sqrt(calibration_nt2),
            raw if verdict.status == "ok" else None,
        )

    def _total(self, stretch: Stretch) -> Reading:
        """The mean size over a stretch. The size of the mean vector would sag in a turn."""
        temperatures_c = REFERENCE_C + stretch.ends[:, TEMPERATURE]
        vectors_nt = self.calibration.vectors_nt(stretch.ends[:, :3], temperatures_c)
        size_nt = float(np.linalg.norm(vectors_nt, axis=1).mean())
        slopes = vectors_nt.mean(axis=0) / size_nt @ self._jacobian()
        variance_nt2 = float(slopes @ stretch.mean_covariance[:4, :4] @ slopes)
        return Reading(stretch.time_s, size_nt, variance_nt2)

    def _jacobian(self) -> Array:
        """Of the calibrated vector, by the raw vector and temperature."""
        by_raw = np.column_stack([np.eye(3), -self.calibration.drift_nt_per_k])
        return self.calibration.matrix @ by_raw

    def _temperature(self, raw: RawReading, noise_k2: float) -> tuple[float, float]:
        """The field across the axes lifts the lines as cooling does, and the raw one is skewed."""
        head, per_nt = self.head, self.sensor.gyromagnetic_hz_per_nt
        warmer_k = raw.temperature_c - REFERENCE_C
        whole_nt = raw.vector_nt + self.lines.bias_nt * (1 + head.bias_per_k * warmer_k)
        missed_nt2, missed_variance = self.calibration.stretch_nt2(whole_nt)
        k_per_nt2 = 1.5 * per_nt**2 / head.splitting_hz / head.splitting_hz_per_k
        variance_k2 = noise_k2 + k_per_nt2**2 * missed_variance + _LEAST_ERROR_K**2
        return raw.temperature_c - k_per_nt2 * missed_nt2, variance_k2


def _raw_reading(stretch: Stretch) -> RawReading:
    along = stretch.middle[:3] / np.linalg.norm(stretch.middle[:3])
    size_nt = np.linalg.norm(stretch.ends[:, :3], axis=1).mean()
    return RawReading(
        size_nt * along,
        REFERENCE_C + float(stretch.ends[:, TEMPERATURE].mean()),
        float(along @ stretch.mean_covariance[:3, :3] @ along),
    )
