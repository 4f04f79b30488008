"""The flaws of the simulated head, which its estimator is not told."""

from dataclasses import dataclass
from typing import ClassVar

from qmag_nav.settings import Settings, setting


@dataclass(frozen=True)
class HeadFlaws(Settings):
    """How the simulated head differs from its `head` and `sensor` settings."""

    section: ClassVar[str] = "simulated_head"

    seed: int = setting(0, "The same seed is the same head.", minimum=0)
    misalignment_deg: float = setting(
        0.05, "Of each axis, in each direction (1σ).", unit="°", minimum=0.0, maximum=0.5
    )
    bias_error_nt: float = setting(
        1000.0, "Of each component of the bias (1σ).", unit="nT", minimum=0.0, maximum=1e5
    )
    bias_drift_error: float = setting(
        0.03, "Of each component of its drift, as a share of the whole (1σ).", minimum=0, maximum=1
    )
    strain_hz: float = setting(
        2e4,
        "Spread of the four axes' zero-field splittings (1σ).",
        unit="Hz",
        minimum=0,
        maximum=1e6,
    )
    temperature_c: float = setting(
        25.0, "Mean temperature of the diamond.", unit="°C", minimum=-50.0, maximum=100.0
    )
    temperature_swing_k: float = setting(
        1.0, "Amplitude of a slow wave about that.", unit="K", minimum=0.0, maximum=50.0
    )
    temperature_period_s: float = setting(
        600.0, "Period of that wave.", unit="s", minimum=1.0, maximum=1e6
    )
    magnet_mismatch_k: float = setting(
        0.0, "The magnet is this much warmer than the diamond.", unit="K", minimum=-10, maximum=10
    )
    laser_error: float = setting(
        0.0, "Share by which the laser is too bright.", minimum=-0.9, maximum=1.0
    )
    laser_drift: float = setting(
        0.01, "Rms of its drift over 1 to 100 s, as a share.", minimum=0.0, maximum=0.2
    )
    half_pi_s: float = setting(
        32e-9, "Length of a π/2 pulse.", unit="s", minimum=1e-12, maximum=1e-6
    )
    pulse_area_error: float = setting(
        0.02, "Share by which a pulse turns the spin too far.", minimum=-0.5, maximum=0.5
    )
    phase_error_deg: float = setting(
        0.0, "Error of the second pulse's phase.", unit="°", minimum=-180.0, maximum=180.0
    )
    mains_nt: float = setting(0.0, "Amplitude of the hum.", unit="nT", minimum=0.0, maximum=1e4)
    mains_hz: float = setting(50.0, "Frequency of the hum.", unit="Hz", minimum=1.0, maximum=1000.0)
    nuclear_mixing: bool = setting(
        False,
        "Diagonalise all nine levels, with ¹⁴N's quadrupole and transverse coupling. It is slower.",
    )
