"""The simulated head: a diamond, a magnet, a laser and pulses, each with its flaws."""

from collections.abc import Callable

import numpy as np

from qmag_nav.arrays import Array
from qmag_nav.drivers.base import HeadDriver
from qmag_nav.drivers.simulated_head._spin import (
    chance_of_ms_0,
    mixed_transitions_hz,
    transitions_hz,
)
from qmag_nav.drivers.simulated_head.settings import HeadFlaws
from qmag_nav.errors import InputError
from qmag_nav.sensing.batches import BatchResult
from qmag_nav.sensing.head.batches import HeadBatch
from qmag_nav.sensing.head.settings import HeadSettings
from qmag_nav.sensing.ramsey import SensorSettings

_BONDS = np.array([[1.0, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]])
_NUCLEAR_SPINS = np.array([1.0, 0.0, -1.0])  # from the lowest line up, as the coupling is negative
_ROOM_C = 25.0
_STEADY_S = 1e-3  # shots within this time share one field
_MOST_TIMES_PER_SETTING = 64
_LASER_PERIODS_S = np.geomspace(1.0, 100.0, 6)


class SimulatedHead(HeadDriver):
    """`field_nt` is a vector in the diamond's axes, or a function from times to rows of them.

    `time_s` is its clock: `run` advances it by the shots' cost and never sleeps. Of `sensor`, the
    offsets of tau and phase are not read: they come about in the pulses.
    """

    settings_class = HeadFlaws

    def __init__(
        self,
        sensor: SensorSettings,
        field_nt: Array | Callable[[Array], Array],
        rng: np.random.Generator,
        *,
        head: HeadSettings | None = None,
        settings: HeadFlaws | None = None,
        start_s: float = 0.0,
    ) -> None:
        self.sensor, self.field_nt, self._rng = sensor, field_nt, rng
        self.head, self.flaws = head or HeadSettings(), settings or HeadFlaws()
        self.time_s = self._first_s = start_s
        flaws, made = self.flaws, np.random.default_rng([self.flaws.seed, 637])
        axes = _BONDS / np.sqrt(3) + np.radians(flaws.misalignment_deg) * made.normal(size=(4, 3))
        self.axes = axes / np.linalg.norm(axes, axis=1, keepdims=True)
        self._bias_nt = self.head.bias_nt + flaws.bias_error_nt * made.normal(size=3)
        drift = self._bias_nt * self.head.bias_per_k
        self.drift_nt_per_k = drift + flaws.bias_drift_error * np.linalg.norm(drift) * made.normal(
            size=3
        )
        mains = made.normal(size=3)
        self.mains_direction = mains / np.linalg.norm(mains)
        strains_hz = flaws.strain_hz * made.normal(size=4)
        self._splittings_hz = self.head.splitting_hz + strains_hz - strains_hz.mean()
        self._mains_rad, *self._laser_rad = rng.uniform(0, 2 * np.pi, 1 + len(_LASER_PERIODS_S))

    def temperature_c(self, times_s: Array) -> Array:
        angle = 2 * np.pi * (times_s - self._first_s) / self.flaws.temperature_period_s
        return self.flaws.temperature_c + self.flaws.temperature_swing_k * np.sin(angle)

    def lines_hz(
        self, axis: Array, transition: Array, outside_nt: Array, temperature_c: Array
    ) -> Array:
        """For each row, the transition's frequency with each state of the nitrogen's nucleus."""
        warmer_k = temperature_c - _ROOM_C
        magnet_nt = self._bias_nt + np.outer(
            warmer_k + self.flaws.magnet_mismatch_k, self.drift_nt_per_k
        )
        zeeman_hz = self.sensor.gyromagnetic_hz_per_nt * (magnet_nt + outside_nt)
        axes = self.axes[axis - 1]
        along_hz = np.einsum("ij,ij->i", zeeman_hz, axes)[:, None]
        across_hz = np.linalg.norm(zeeman_hz - along_hz * axes, axis=1, keepdims=True)
        splitting_hz = self._splittings_hz[axis - 1] + self.head.splitting_hz_per_k * warmer_k
        if self.flaws.nuclear_mixing:
            fields_hz = splitting_hz[:, None], along_hz, across_hz
            return mixed_transitions_hz(*fields_hz, transition[:, None], -self.sensor.hyperfine_hz)
        along_hz = along_hz - self.sensor.hyperfine_hz * _NUCLEAR_SPINS
        return transitions_hz(splitting_hz[:, None], along_hz, across_hz, transition[:, None])

    def run(self, batch: HeadBatch) -> BatchResult:
        batch, start_s = batch.starting_at(self.time_s), self.time_s
        sensor, flaws = self.sensor, self.flaws
        shot_s = batch.tau_s + sensor.overhead_s
        parts = np.ceil(batch.repetitions * shot_s / _STEADY_S).astype(int)
        parts = np.clip(np.minimum(parts, batch.repetitions), 1, _MOST_TIMES_PER_SETTING)
        of, firsts = np.repeat(np.arange(len(batch)), parts), parts.cumsum() - parts
        shots = (batch.repetitions[of] + np.arange(len(of)) - firsts[of]) // parts[of]
        ends_s = (shots * shot_s[of]).cumsum()
        times_s = start_s + (ends_s - shots * shot_s[of] / 2)

        lines_hz = self.lines_hz(
            batch.axis[of],
            batch.transition[of],
            self._outside_nt(times_s),
            self.temperature_c(times_s),
        )
        free_s = batch.tau_s[of, None]
        chances = chance_of_ms_0(
            lines_hz - batch.drive_hz[of, None],
            free_s,
            # Two pulses in phase empty m_s = 0, so the brightest is half a turn on.
            batch.phase_rad[of, None] + np.pi + np.radians(flaws.phase_error_deg),
            pulse_s=flaws.half_pi_s,
            pulse_area_rad=np.pi / 2 * (1 + flaws.pulse_area_error),
            coherence=np.exp(-np.square((free_s + flaws.half_pi_s) / sensor.t2_star_s)),
        )
        bright = np.clip(chances @ sensor.hyperfine_shares / sum(sensor.hyperfine_shares), 0, 1)
        counts = np.add.reduceat(self._read_out(bright, shots, times_s), firsts)
        self.time_s = start_s + float(ends_s[-1])
        return BatchResult(batch, counts, start_s, self.time_s)

    def _outside_nt(self, times_s: Array) -> Array:
        field_nt = self.field_nt(times_s) if callable(self.field_nt) else self.field_nt
        if not np.isfinite(field_nt).all():
            raise InputError("The simulated field is not a number; keep the sensor on the map.")
        angle = 2 * np.pi * self.flaws.mains_hz * (times_s - self._first_s) + self._mains_rad
        return field_nt + np.outer(self.flaws.mains_nt * np.sin(angle), self.mains_direction)

    def _read_out(self, bright: Array, shots: Array, times_s: Array) -> Array:
        sensor, flaws = self.sensor, self.flaws
        angles = np.outer(times_s - self._first_s, 2 * np.pi / _LASER_PERIODS_S) + self._laser_rad
        sizes = np.sqrt(2 * _LASER_PERIODS_S / _LASER_PERIODS_S.sum())
        laser = np.maximum(1 + flaws.laser_error + flaws.laser_drift * (np.sin(angles) @ sizes), 0)
        if sensor.readout == "photon-counts":
            photons = laser * sensor.photons_per_shot * (1 - sensor.contrast * (1 - bright))
            return self._rng.poisson(shots * photons)
        # A shot reads as 0 if any photon comes, and the laser scales their number.
        dark = bright * (1 - sensor.fidelity_0) ** laser + (1 - bright) * sensor.fidelity_1**laser
        return self._rng.binomial(shots, np.clip(1 - dark, 0, 1))
