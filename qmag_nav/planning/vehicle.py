"""What a forecast needs to know of the vehicle."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from qmag_nav.errors import InputError
from qmag_nav.fieldmap.grid import Grid
from qmag_nav.localization.tracking import constants
from qmag_nav.localization.tracking.blocks.bias import CALM, DISTURBED, DRIFTING
from qmag_nav.localization.tracking.sensors.roster import MOST_SENSORS
from qmag_nav.localization.tracking.terrain import Terrain

_KEYS = {"ins": "ordinary", **{f"{key}-ins": key for key in ("navigation", "tactical", "poor")}}
GRADES = {
    word: constants.GRADES[_KEYS.get(word, word)].name for word in (*constants.GRADES, *_KEYS)
}
"""The words for the tracker's grades of odometry, each with its name."""

BIASES = {"calm": CALM, "drifting": DRIFTING, "restless": DISTURBED}
"""And for each of its modes in which the readings count."""

_START_CELLS = 2.0  # as for a guess given to `localize`
_LONGEST_ARM_M = 100_000
_LIMITS = {
    "speed_mps": (0.01, 10_000),
    "altitude_m": (-12_000, 1_000_000),
    "noise_nt": (0, 100_000),
    "rate_hz": (0.001, 100_000),
    "start_sigma_m": (0, 10_000_000),
}


def usual_speed_mps(grid: Grid) -> float:
    """From a robot's to a survey aircraft's. It matters little, except to an INS."""
    return round(min(max(1.2 * grid.cell_size_m, 1.0), 70.0), 1)


@dataclass(frozen=True)
class Vehicle:
    """`noise_nt` is the 1σ of one reading. `on` fills in the odometry and the start's σ.

    `offsets_m` holds each sensor's forward, left and perhaps up. Without it, there is one at 0.
    """

    speed_mps: float
    altitude_m: float | None = None
    odometry: str | None = None
    noise_nt: float = 1.0
    rate_hz: float = 10.0
    start_sigma_m: float | None = None
    bias: str = "calm"
    offsets_m: Sequence[Sequence[float]] = ()

    def __post_init__(self) -> None:
        for name, (least, most) in _LIMITS.items():
            if (value := getattr(self, name)) is not None and not least <= value <= most:
                flag = name.replace("_", "-")
                raise InputError(f"--{flag} must be from {least:,} to {most:,}, not {value:g}.")
        for name, words in (("odometry", GRADES), ("bias", BIASES)):
            if (word := getattr(self, name)) not in (None, *words):
                raise InputError(f"--{name} must be one of {', '.join(words)}, not {word!r}.")
        if len(self.offsets_m) > MOST_SENSORS:
            raise InputError(f"The tracker takes {MOST_SENSORS} sensors at most; give fewer.")
        for one in self.offsets_m:
            if not (len(one) in (2, 3) and math.hypot(*one) <= _LONGEST_ARM_M):
                raise InputError(
                    f"--sensor-offset must be FORWARD,LEFT[,UP] in metres, within "
                    f"{_LONGEST_ARM_M:,} of the vehicle, not {list(one)}."
                )

    def on(self, terrain: Terrain, tracker_odometry: str) -> "Vehicle":
        """With what is usual on this map, and for the tracker's kind or grade of odometry."""
        usual = {"air": "air-data", "water": "water-log"}.get(tracker_odometry, tracker_odometry)
        grid = terrain.grid
        if usual == "auto":
            usual = "wheel" if terrain.resolution_m < constants.CLOSE_MAP_M else "ins"
        sigma_m = self.start_sigma_m
        return replace(
            self,
            odometry=self.odometry or usual,
            start_sigma_m=_START_CELLS * grid.cell_size_m if sigma_m is None else sigma_m,
        )

    @property
    def sensors(self) -> dict[str, tuple[float, ...]]:
        """Forward, left and up, by a name for each."""
        return {str(k): (*one, 0.0)[:3] for k, one in enumerate([*self.offsets_m] or [(0.0, 0.0)])}

    @property
    def grade(self) -> int:
        """The index of its odometry in the tracker's tables."""
        return [grade.name for grade in constants.GRADES.values()].index(
            GRADES[self.odometry or "ins"]
        )

    @property
    def mode(self) -> int:
        return BIASES[self.bias]

    def noise_nt2(self, step_m: float) -> float:
        """The variance of the mean of the readings along a step."""
        return self.noise_nt**2 / max(step_m / self.speed_mps * self.rate_hz, 1)

    @property
    def turn_radius_m(self) -> float:
        """At a bank of 25°, which is usual for an aircraft and no limit on a slow robot."""
        return self.speed_mps**2 / (9.81 * math.tan(math.radians(25)))
