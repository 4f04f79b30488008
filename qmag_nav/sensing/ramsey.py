"""The Ramsey model of one NV centre: signal, likelihood and Fisher information."""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from qmag_nav.arrays import Array
from qmag_nav.errors import InputError
from qmag_nav.settings import Settings, setting

_LEAST_SIGNAL = 1e-9  # keeps logarithms finite for a perfect readout


@dataclass(frozen=True)
class SensorSettings(Settings):
    """An NV centre, its readout, and the fields it is asked to cover."""

    section: ClassVar[str] = "sensor"

    t2_star_s: float = setting(
        1.5e-3, "Dephasing time T2*, with Gaussian decay.", unit="s", minimum=1e-7, maximum=0.1
    )
    overhead_s: float = setting(
        240e-6, "Time to prepare and read one shot.", unit="s", minimum=1e-7, maximum=1.0
    )
    min_field_nt: float = setting(
        20_000.0, "Least field to search.", unit="nT", minimum=0.0, maximum=1e7
    )
    max_field_nt: float = setting(
        67_000.0, "Greatest field to search.", unit="nT", minimum=1.0, maximum=1e7
    )
    readout: str = setting(
        "single-shot",
        "Each shot gives a state (cryogenic) or a Poisson count of photons (room temperature).",
        choices=("single-shot", "photon-counts"),
    )
    fidelity_0: float = setting(
        0.88, "Single-shot readout: chance that state 0 reads as 0.", minimum=0.0, maximum=1.0
    )
    fidelity_1: float = setting(
        0.98, "Single-shot readout: chance that state 1 reads as 1.", minimum=0.0, maximum=1.0
    )
    photons_per_shot: float = setting(
        0.03, "Photon counts: mean photons from state 0.", minimum=1e-4, maximum=1e9
    )
    contrast: float = setting(
        0.3, "Photon counts: share by which state 1 is dimmer.", minimum=1e-3, maximum=1.0
    )
    gyromagnetic_hz_per_nt: float = setting(
        28.032, "Gyromagnetic ratio over 2π.", unit="Hz/nT", minimum=1.0, maximum=100.0
    )
    tau_offset_s: float = setting(
        0.0, "Precession that the pulses add to each tau.", unit="s", minimum=0.0, maximum=1e-5
    )
    tau_step_s: float = setting(
        1e-9, "Every tau is a multiple of this clock step.", unit="s", minimum=1e-12, maximum=1e-6
    )
    phase_offset_rad: float = setting(
        0.0, "Phase that the pulses add to each shot.", unit="rad", minimum=-3.2, maximum=3.2
    )
    hyperfine_hz: float = setting(
        0.0,
        "From the middle of the nitrogen's hyperfine lines to the outer ones; 0 for one line.",
        unit="Hz",
        minimum=0.0,
        maximum=1e7,
    )
    hyperfine_shares: tuple[float, ...] = setting(
        (1.0, 1.0, 1.0),
        "Relative strengths of the lower, middle and upper hyperfine line.",
        minimum=0.0,
        maximum=100.0,
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.range_nt < 1:
            raise InputError(
                f"sensor.max_field_nt ({self.max_field_nt:g}) must be at least 1 nT above "
                f"sensor.min_field_nt ({self.min_field_nt:g})."
            )
        if self.fidelity_0 + self.fidelity_1 < 1.01:
            raise InputError(
                "sensor.fidelity_0 and sensor.fidelity_1 must add up to at least 1.01; "
                "at 1 a shot says nothing of the state."
            )
        if len(self.hyperfine_shares) != 3 or not any(self.hyperfine_shares):
            raise InputError(
                "sensor.hyperfine_shares must be [lower, middle, upper] and not all 0, not "
                f"{list(self.hyperfine_shares)}."
            )
        if 0 < self.hyperfine_hz < 1e5:
            raise InputError(
                f"sensor.hyperfine_hz is in Hz, about 2160000 for ¹⁴N, not {self.hyperfine_hz:g}."
            )
        widest_nt = math.pi / (self.gamma * (self.tau_step_s + self.tau_offset_s))
        if self.range_nt > widest_nt:
            raise InputError(
                f"The shortest tau tells fields apart over {widest_nt:.0f} nT only; narrow the "
                "sensor's range, or shorten sensor.tau_step_s and sensor.tau_offset_s."
            )

    @property
    def gamma(self) -> float:
        """The gyromagnetic ratio in rad/(s·nT)."""
        return 2 * math.pi * self.gyromagnetic_hz_per_nt

    @property
    def range_nt(self) -> float:
        return self.max_field_nt - self.min_field_nt

    @property
    def unknown_field(self) -> tuple[float, float]:
        """Mean and variance of a field of which only the range is known."""
        return self.min_field_nt + self.range_nt / 2, self.range_nt**2 / 12

    def rules_out(self, field_nt: float, variance_nt2: float) -> bool:
        """Whether an estimate lies clearly outside the range."""
        beyond_nt = max(self.min_field_nt - field_nt, field_nt - self.max_field_nt)
        return beyond_nt > 4 * math.sqrt(variance_nt2)

    @property
    def line_shares(self) -> Array:
        """`hyperfine_shares`, adding up to 1."""
        return np.array(self.hyperfine_shares) / sum(self.hyperfine_shares)

    @property
    def has_beats(self) -> bool:
        """Whether several hyperfine lines beat against each other."""
        return bool(self.hyperfine_hz) and self.hyperfine_shares.count(0.0) < 2

    @property
    def counts_photons(self) -> bool:
        return self.readout == "photon-counts"

    @property
    def mean_signal(self) -> float:
        """The middle of the fringe (the paper's α), in counts a shot."""
        if self.counts_photons:
            return self.photons_per_shot * (1 - self.contrast / 2)
        return (1 + self.fidelity_0 - self.fidelity_1) / 2

    @property
    def full_amplitude(self) -> float:
        """The fringe's amplitude before any dephasing (the paper's β), in counts a shot."""
        if self.counts_photons:
            return self.photons_per_shot * self.contrast / 2
        return (self.fidelity_0 + self.fidelity_1 - 1) / 2


def phase_per_nt(sensor: SensorSettings, tau_s: Array | float) -> Array:
    """The phase in rad that 1 nT builds up in one shot."""
    return np.multiply(sensor.gamma, tau_s + sensor.tau_offset_s)


def amplitude(sensor: SensorSettings, tau_s: Array | float) -> Array:
    """The fringe's amplitude after dephasing, in counts a shot."""
    decay = np.exp(-(((tau_s + sensor.tau_offset_s) / sensor.t2_star_s) ** 2))
    return sensor.full_amplitude * (1 - _LEAST_SIGNAL) * decay


def fringe(sensor: SensorSettings, tau_s: Array | float) -> tuple[Array, Array | float]:
    """`amplitude` with the hyperfine beats, and the phase that they and the pulses add."""
    if not sensor.hyperfine_hz:
        return amplitude(sensor, tau_s), sensor.phase_offset_rad
    lower, middle, upper = sensor.line_shares
    turn = np.exp(1j * math.tau * sensor.hyperfine_hz * (tau_s + sensor.tau_offset_s))
    beat = lower / turn + middle + upper * turn
    return amplitude(sensor, tau_s) * np.abs(beat), np.angle(beat) + sensor.phase_offset_rad


def revival_s(sensor: SensorSettings, precession_s: Array | float) -> Array:
    """The nearest time of precession at which the hyperfine lines are in step."""
    if not sensor.has_beats:
        return np.asarray(precession_s)
    return np.maximum(np.rint(precession_s * sensor.hyperfine_hz), 1) / sensor.hyperfine_hz


def signal(
    sensor: SensorSettings, field_nt: Array | float, tau_s: Array | float, phase_rad: Array | float
) -> Array:
    """The chance of outcome 0, or the mean number of photons, in one shot. Arguments broadcast."""
    size, shift_rad = fringe(sensor, tau_s)
    angle = phase_per_nt(sensor, tau_s) * field_nt + phase_rad + shift_rad
    return sensor.mean_signal + size * np.cos(angle)


def shot_variance(sensor: SensorSettings, mean: Array | float) -> Array:
    """The variance of the count of one shot whose signal is `mean`."""
    return np.multiply(mean, 1.0 if sensor.counts_photons else 1 - mean)


def draw_counts(
    sensor: SensorSettings, mean: Array, shots: Array | int, rng: np.random.Generator
) -> Array:
    """The summed outcomes of this many shots, each with the signal `mean`."""
    return rng.poisson(shots * mean) if sensor.counts_photons else rng.binomial(shots, mean)


def log_likelihood(sensor: SensorSettings, mean: Array, repetitions: Array, counts: Array) -> Array:
    """Log chance of `counts` where a shot's signal is `mean`, up to a term in the counts alone.

    The last axis of `mean` runs over the settings, and is summed.
    """
    if sensor.counts_photons:
        return np.log(mean) @ counts - mean @ repetitions
    return np.log(mean) @ counts + np.log(1 - mean) @ (repetitions - counts)


def log_likelihood_terms(
    sensor: SensorSettings, mean: Array, repetitions: Array, counts: Array
) -> Array:
    """`log_likelihood` for each setting, without the sum."""
    if sensor.counts_photons:
        return np.log(mean) * counts - mean * repetitions
    return np.log(mean) * counts + np.log(1 - mean) * (repetitions - counts)


def fisher_information(
    sensor: SensorSettings, field_nt: Array | float, tau_s: Array | float, phase_rad: Array | float
) -> Array:
    """The information about the field in one shot, in 1/nT²."""
    per_nt, (size, shift_rad) = phase_per_nt(sensor, tau_s), fringe(sensor, tau_s)
    slope = size * per_nt * np.sin(per_nt * field_nt + phase_rad + shift_rad)
    return slope**2 / shot_variance(sensor, signal(sensor, field_nt, tau_s, phase_rad))


def quadrature_information(sensor: SensorSettings, tau_s: Array | float) -> Array:
    """The information in one shot on the steepest part of the fringe, in 1/nT²."""
    slope = amplitude(sensor, tau_s) * phase_per_nt(sensor, tau_s)
    return slope**2 / shot_variance(sensor, sensor.mean_signal)


def shots_per_good_shot(sensor: SensorSettings) -> int:
    """How many of this sensor's shots say as much as one with the paper's readout."""
    variance = float(shot_variance(sensor, sensor.mean_signal))
    return max(1, round(0.75 * variance / sensor.full_amplitude**2))


def shots_at_usual_brightness(sensor: SensorSettings, counts: Array) -> Array:
    """For each setting of a paired batch, the shots that would give its pair's photons.

    Half a turn apart the fringes cancel, so a pair's sum is the laser's brightness alone.
    """
    return (counts[::2] + counts[1::2]).repeat(2) / (2 * sensor.mean_signal)
