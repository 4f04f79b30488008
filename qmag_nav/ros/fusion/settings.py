"""Settings of the feeder. The odometry's drift in position is the tracker's setting."""

from dataclasses import dataclass
from typing import ClassVar

from qmag_nav.settings import Settings, setting


@dataclass(frozen=True)
class FusionSettings(Settings):
    section: ClassVar[str] = "fusion"

    fix_interval_s: float = setting(
        0.2,
        "Least time between the fixes that are fused. The fused pose follows a correction within "
        "about three of these.",
        unit="s",
        minimum=0.01,
        maximum=60,
    )
    heading_sigma_deg: float = setting(
        0.5,
        "1σ of the odometry's heading against its own track, which no fix can reveal.",
        unit="°",
        minimum=0.001,
        maximum=90,
    )
    heading_drift_deg_per_min: float = setting(
        1.0,
        "1σ of the drift of the odometry's heading while there are no fixes.",
        unit="°/min",
        minimum=0,
        maximum=360,
    )
