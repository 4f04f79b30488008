"""Settings of the link to an autopilot."""

from dataclasses import dataclass
from typing import ClassVar

from qmag_nav.settings import Settings, setting


@dataclass(frozen=True)
class AutopilotSettings(Settings):
    section: ClassVar[str] = "autopilot"

    address: str = setting("", "/dev/PORT:BAUD, udpin:IP:PORT to listen, or udpout:IP:PORT.")
    send: bool = setting(False, "Give the autopilot the position, while it is locked.")
    odometry: str = setting(
        "airspeed",
        "What odom carries. airspeed: along the heading. velocity: ArduPilot's own. none: nothing.",
        choices=("airspeed", "velocity", "none"),
    )
    gnss: bool = setting(True, "Publish the fixes of the autopilot's receiver on gnss.")
    system_id: int = setting(0, "The vehicle's. 0 takes the only one.", minimum=0, maximum=255)
    sensor_id: int = setting(1, "PX4's EKF2_AGP0_ID must equal it.", minimum=1, maximum=255)
    min_airspeed_mps: float = setting(8.0, "Below it there is no odometry.", unit="m/s", minimum=0)
    max_age_s: float = setting(2.0, "No older position is sent.", unit="s", minimum=0, maximum=5)
    correlation_s: float = setting(30.0, "How long an error lasts, for PX4.", unit="s", minimum=1)
