"""Ramsey shots as the steps of a Pulse Streamer sequence."""

import dataclasses
import math

import numpy as np

from qmag_nav.arrays import Array
from qmag_nav.drivers.swabian.settings import SwabianSettings
from qmag_nav.errors import InputError
from qmag_nav.sensing.batches import ShotBatch
from qmag_nav.sensing.head.batches import LINE_NAMES, HeadBatch
from qmag_nav.sensing.ramsey import SensorSettings

STEP = np.dtype([("count", "<u4"), ("digi", "<u1"), ("a0", "<i2"), ("a1", "<i2")])
_FULL_SCALE = 0x7FFF  # 1 V
_IQ_SETTLE_NS = 24  # three samples of the analog outputs, on each side of a pulse
_LONGEST_TAU_S = 1.0


def _ns(seconds: float) -> int:
    return round(seconds * 1e9)


class RamseyPulses:
    """Each shot is: wait, polarise, settle, π/2, free time, π/2, laser, count.

    The wait fills the shot to tau plus `sensor.overhead_s`, as the estimator assumes.
    """

    def __init__(self, sensor: SensorSettings, settings: SwabianSettings) -> None:
        self.sensor, self.settings = sensor, settings
        self._half_pi_ns = _ns(settings.half_pi_s)
        # The spin also precesses during two square π/2 pulses, as if for 4/π of one's length.
        self._pulses_add_s = 4 / math.pi * self._half_pi_ns * 1e-9 + settings.extra_precession_s
        lit_and_dark_s = (
            settings.polarise_s,
            settings.settle_s,
            settings.laser_delay_s,
            settings.readout_s,
        )
        self._fixed_ns = sum(map(_ns, lit_and_dark_s)) + 2 * self._half_pi_ns + _IQ_SETTLE_NS
        needed_s = self._fixed_ns * 1e-9 + sensor.tau_offset_s
        if needed_s > sensor.overhead_s:
            raise InputError(
                f"The swabian pulses take longer than sensor.overhead_s ({sensor.overhead_s:g} s); "
                f"raise it to {1.01 * needed_s:.3g}, or shorten them."
            )

    def compile(self, batch: ShotBatch) -> tuple[ShotBatch, Array]:
        """The batch as it will really be played, and one shot's steps for each setting."""
        if batch.tau_s.max() > _LONGEST_TAU_S:
            raise InputError(f"A tau above {_LONGEST_TAU_S:g} s cannot be played; shorten it.")
        sensor, settings = self.sensor, self.settings
        free_ns = np.rint((batch.tau_s + sensor.tau_offset_s - self._pulses_add_s) * 1e9)
        free_ns = np.maximum(free_ns, 2 * _IQ_SETTLE_NS).astype(np.int64)
        precession_s = free_ns * 1e-9 + self._pulses_add_s
        tau_s = precession_s - sensor.tau_offset_s
        wait_ns = np.rint((tau_s + sensor.overhead_s) * 1e9) - free_ns - self._fixed_ns

        # Two pulses in phase leave state 1, hence π. The microwave's own phase runs on by the
        # detuning, which is taken out here so that the estimator sees the whole field.
        played, select = dataclasses.replace(batch, tau_s=tau_s), np.zeros(len(batch), dtype=int)
        if isinstance(played, HeadBatch):
            played, select = self._on_sources(played, precession_s)
            angle = math.pi - played.phase_rad
        else:  # sensor.phase_offset_rad is measured with the extra precession's share in it
            detuned_s = precession_s - settings.extra_precession_s
            angle = math.pi - batch.phase_rad - 2 * math.pi * settings.detuning_hz * detuned_s
        full = _FULL_SCALE * settings.iq_amplitude_v
        first = (round(full), 0)
        q_sign = -1 if settings.invert_q else 1
        second = (np.rint(full * np.cos(angle)), np.rint(q_sign * full * np.sin(angle)))
        off = (0, 0)
        laser, microwave = 1 << settings.laser_channel, 1 << settings.microwave_channel
        shot = (
            (wait_ns, 0, off),
            (_ns(settings.polarise_s), laser, first),
            (_ns(settings.settle_s), 0, first),
            (self._half_pi_ns, microwave, first),
            (free_ns // 2, 0, first),
            (free_ns - free_ns // 2, 0, second),
            (self._half_pi_ns, microwave, second),
            (_IQ_SETTLE_NS, 0, second),
            (_ns(settings.laser_delay_s), laser, off),
            (_ns(settings.readout_s), laser | 1 << settings.gate_channel, off),
        )
        steps = np.zeros((len(batch), len(shot)), STEP)
        for column, (length_ns, mask, (in_phase, quadrature)) in zip(steps.T, shot, strict=True):
            column["count"], column["digi"] = length_ns, mask | select
            column["a0"], column["a1"] = in_phase, quadrature
        return played, steps[:, steps["count"].any(axis=0)]

    def _on_sources(self, batch: HeadBatch, precession_s: Array) -> tuple[HeadBatch, Array]:
        """The same aim from the fixed sources, and the outputs that select each setting's."""
        settings = self.settings
        names = [LINE_NAMES[line] for line in batch.line]
        if missing := sorted(set(names) - set(settings.lines)):
            raise InputError(
                f"The Swabian bench has no source for the lines {', '.join(missing)}; wire them, "
                "and add them to swabian.lines."
            )
        ports = np.array([settings.lines.index(name) for name in names])
        sources_hz = np.array(settings.sources_hz)[ports]
        off_hz = sources_hz - batch.drive_hz
        worst = np.abs(off_hz).argmax()
        if abs(off_hz[worst]) > 1 / (4 * settings.half_pi_s):
            raise InputError(
                f"The line {names[worst]} is at {batch.drive_hz[worst] / 1e6:.1f} MHz, beyond the "
                "reach of its source's pulses; check swabian.sources_hz and head.bias_nt."
            )
        select = np.zeros(len(batch), dtype=int)
        for bit, channel in enumerate(settings.select_channels):
            select |= (ports >> bit & 1) << channel
        phase_rad = (batch.phase_rad + math.tau * off_hz * precession_s) % math.tau
        return dataclasses.replace(batch, phase_rad=phase_rad, drive_hz=sources_hz), select
