"""MAVLink's fields as measurements, for one live message or for a log's arrays of them."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from qmag_nav.geo.atmosphere import true_airspeed_mps

FIX_TYPES = (3, 4, 5, 6)  # 3D, differential and RTK; the higher ones are set or extrapolated
EARLIEST_UTC_S = 9e8
SENSOR_FLAGS = [f"onboard_control_sensors_{flag}" for flag in ("present", "enabled", "health")]

_PITOT_BIT = 16


def airspeed_mps(hud: Mapping[str, Any], status: Mapping[str, Any]) -> Any:
    """True, from VFR_HUD. It is NaN unless SYS_STATUS has a healthy sensor in use.

    Otherwise ArduPilot fills in its ground speed, or that less the wind.
    """
    flags = np.bitwise_and.reduce([np.asarray(status[name], np.int64) for name in SENSOR_FLAGS])
    return np.where(flags & _PITOT_BIT, true_airspeed_mps(hud["airspeed"], hud["alt"]), np.nan)


def receiver_fix(raw: Mapping[str, Any]) -> dict[str, Any]:
    """From GPS_RAW_INT. The σ is 0 where none is stated."""
    place = {"latitude": raw["lat"] / 1e7, "longitude": raw["lon"] / 1e7}
    return place | {"altitude_m": raw["alt"] / 1e3, "sigma_m": raw["h_acc"] / 1e3}
