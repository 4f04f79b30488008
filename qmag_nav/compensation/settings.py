"""Settings of `qmag-nav calibrate`."""

from dataclasses import dataclass
from typing import ClassVar

from qmag_nav.errors import InputError
from qmag_nav.settings import Settings, setting


@dataclass(frozen=True)
class CompensationSettings(Settings):
    """How a vehicle's own field is fitted and judged."""

    section: ClassVar[str] = "compensation"

    extras: tuple[str, ...] = setting(
        (), "Extra regressors, such as motor current: CSV columns, or topics compensation/NAME."
    )
    highest_hz: float = setting(
        1.5,
        "Faster changes are left out of the fit, as mostly the vector sensor's noise.",
        unit="Hz",
        minimum=0.05,
        maximum=50,
    )
    band_hz: tuple[float, ...] = setting(
        (),
        "Band in which the improvement is measured. Empty: 0.1 to 0.6, lower for slow manoeuvres.",
        unit="Hz",
        minimum=0.001,
        maximum=50,
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.band_hz and not (len(self.band_hz) == 2 and self.band_hz[0] < self.band_hz[1]):
            raise InputError(f"compensation.band_hz must be [low, high], not {list(self.band_hz)}.")
        if len(set(self.extras)) < len(self.extras) or not all(self.extras):
            raise InputError("compensation.extras must name each extra regressor once.")
