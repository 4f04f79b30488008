"""Settings of a vector head, and the two sensors that it has presets for."""

import dataclasses
from dataclasses import dataclass
from typing import Any, ClassVar

from qmag_nav.errors import InputError
from qmag_nav.sensing.ramsey import SensorSettings
from qmag_nav.settings import Settings, setting

NITROGEN_14_HZ = 2.16e6
_PULSES_ADD_S = 40.7e-9  # two π/2 pulses of 32 ns


def _preset(name: str, **defaults: Any) -> type[SensorSettings]:
    """`SensorSettings` with other defaults, which a user's `sensor` section overrides as usual."""
    fields = [
        (old.name, old.type, dataclasses.field(default=defaults[old.name], metadata=old.metadata))
        for old in dataclasses.fields(SensorSettings)
        if old.name in defaults
    ]
    return dataclasses.make_dataclass(name, fields, bases=(SensorSettings,), frozen=True)


PRESETS = {
    "ensemble": _preset(
        "EnsembleSensor",
        t2_star_s=10e-6,
        overhead_s=10e-6,
        readout="photon-counts",
        photons_per_shot=1e4,
        contrast=0.03,
        tau_offset_s=_PULSES_ADD_S,
        hyperfine_hz=NITROGEN_14_HZ,
    ),
    "centres": _preset(
        "CentresSensor",
        tau_offset_s=_PULSES_ADD_S,
        hyperfine_hz=NITROGEN_14_HZ,
        hyperfine_shares=(1.0, 0.0, 0.0),
    ),
}


@dataclass(frozen=True)
class HeadSettings(Settings):
    """The diamond and its magnet. Vectors are along the edges of the diamond's cubic cell."""

    section: ClassVar[str] = "head"

    preset: str = setting(
        "ensemble",
        "The defaults of the sensor section. ensemble: many centres at room temperature. centres: "
        "one of the paper's on each axis, with its nucleus prepared.",
        choices=tuple(PRESETS),
    )
    calibration: str = setting(
        "", "A file from `qmag-nav calibrate-head`. Without one, no estimate is valid."
    )
    bias_nt: tuple[float, ...] = setting(
        (1_825_742.0, -365_148.0, -730_297.0),
        "The magnet's field at 25 °C, to within 20 µT. The default is 2 mT, with projections "
        "1 : 4 : -2 : -3.",
        unit="nT",
        minimum=-2e7,
        maximum=2e7,
    )
    bias_per_k: float = setting(
        -3e-4,
        "Share by which the bias changes in a kelvin.",
        unit="1/K",
        minimum=-2e-3,
        maximum=2e-3,
    )
    splitting_hz: float = setting(
        2.87e9, "Zero-field splitting at 25 °C.", unit="Hz", minimum=2.8e9, maximum=2.9e9
    )
    splitting_hz_per_k: float = setting(
        -74.2e3, "Its change with temperature.", unit="Hz/K", minimum=-2e5, maximum=-1e3
    )
    magnet_mismatch_k: float = setting(
        0.0,
        "Likely difference in temperature between the magnet and the diamond (1σ). It widens the "
        "variances.",
        unit="K",
        minimum=0.0,
        maximum=10.0,
    )
    turn_deg_per_s: float = setting(
        30.0,
        "Likely rate of turn during a search (1σ). Lower it for a slow sensor that stands still.",
        unit="°/s",
        minimum=0.0,
        maximum=1000.0,
    )
    most_calibration_error_nt: float = setting(
        10.0,
        "No estimate is valid at an attitude or temperature where the calibration's 1σ is larger.",
        unit="nT",
        minimum=0.0,
        maximum=1e6,
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if len(self.bias_nt) != 3:
            raise InputError(f"head.bias_nt must be [x, y, z] in nT, not {list(self.bias_nt)}.")

    @property
    def sensor_kind(self) -> type[SensorSettings]:
        """The class to load the `sensor` section with."""
        return PRESETS[self.preset]
