"""What one autopilot has said since it booted or the link came up, on the caller's clock."""

import math
from typing import Any, NamedTuple

from qmag_nav.autopilot.decoding import EARLIEST_UTC_S, FIX_TYPES, airspeed_mps, receiver_fix
from qmag_nav.autopilot.settings import AutopilotSettings
from qmag_nav.geo.rotations import Quaternion, Vector, from_euler

FRESH_S = 1.5
_CLOCK_DRIFT = 1e-3  # more than two crystals differ by
_HAS_VELOCITY, _HOLDS_STILL = 2, 128  # flags of EKF_STATUS_REPORT


class Motion(NamedTuple):
    """`turn` takes forward, left and up, which are the velocity's axes, to east, north and up."""

    time_s: float
    turn: Quaternion
    velocity_mps: Vector
    altitude_m: float


class Fix(NamedTuple):
    time_s: float
    latitude: float
    longitude: float
    altitude_m: float
    sigma_m: float


class Telemetry:
    """`time_s` is that of the latest attitude, and `problem` why it gave no odometry."""

    def __init__(self, settings: AutopilotSettings, is_px4: bool, now_s: float) -> None:
        self._settings, self.is_px4, self.started_s = settings, is_px4, now_s
        self.time_s = self.boot_s = -math.inf
        self.offset_s = math.inf  # of the caller's clock from the autopilot's
        self.problem, self._fix_usec = "", 0
        self._latest: dict[str, tuple[float, Any]] = {}

    def fresh(self, kind: str) -> Any:
        time_s, message = self._latest.get(kind, (math.nan, None))
        return message if self.time_s - time_s < FRESH_S else None

    def take(self, message: Any, now_s: float) -> Motion | Fix | None:
        kind = message.get_type()
        self._latest[kind] = self.time_s, message
        if kind == "GPS_RAW_INT" and self._settings.gnss and math.isfinite(self.time_s):
            return self._fix(message)
        if kind != "ATTITUDE" or (boot_s := message.time_boot_ms / 1e3) <= self.boot_s:
            return None
        # The least delayed message sets the clock, so one that waited keeps its true time.
        self.offset_s = min(self.offset_s + _CLOCK_DRIFT * (boot_s - self.boot_s), now_s - boot_s)
        self.boot_s, self.time_s = boot_s, boot_s + self.offset_s
        return None if self._settings.odometry == "none" else self._motion(message)

    def _fix(self, raw: Any) -> Fix | None:
        """ArduPilot repeats a fix under its first time. PX4 sends each once, and may give UTC."""
        is_new, self._fix_usec = raw.time_usec != self._fix_usec, raw.time_usec
        own_s = raw.time_usec / 1e6
        time_s = self.time_s if own_s > EARLIEST_UTC_S else own_s + self.offset_s
        is_good = is_new and raw.fix_type in FIX_TYPES and abs(time_s - self.time_s) < FRESH_S
        return Fix(time_s, **receiver_fix(vars(raw))) if is_good else None

    def _motion(self, attitude: Any) -> Motion | None:
        yaw_rad, hud = math.pi / 2 - attitude.yaw, self.fresh("VFR_HUD")
        self.problem = "VFR_HUD is missing or damaged"
        if not hud or not math.isfinite(yaw_rad + attitude.roll + attitude.pitch + hud.alt):
            return None
        is_air = self._settings.odometry == "airspeed"
        if not (velocity := self._through_air(hud, yaw_rad) if is_air else self._over_ground()):
            return None
        self.problem, turn = "", from_euler(attitude.roll, -attitude.pitch, yaw_rad)
        return Motion(self.time_s, turn, turn.inverse().apply(velocity), hud.alt)

    def _through_air(self, hud: Any, yaw_rad: float) -> Vector | None:
        status = self.fresh("SYS_STATUS")
        speed_mps = float(airspeed_mps(vars(hud), vars(status))) if status else math.nan
        if not math.isfinite(speed_mps + hud.climb):
            self.problem = "no healthy airspeed sensor is in use; see autopilot.odometry"
        elif speed_mps < max(self._settings.min_airspeed_mps, abs(hud.climb)):
            self.problem = "the airspeed is below autopilot.min_airspeed_mps, as before take-off"
        else:
            level_mps = math.sqrt(speed_mps**2 - hud.climb**2)
            return level_mps * math.cos(yaw_rad), level_mps * math.sin(yaw_rad), hud.climb
        return None

    def _over_ground(self) -> Vector | None:
        own, ekf = self.fresh("GLOBAL_POSITION_INT"), self.fresh("EKF_STATUS_REPORT")
        if self.is_px4:
            self.problem = "PX4's velocity would hold our positions; change autopilot.odometry"
        elif not (own and ekf and ekf.flags & (_HAS_VELOCITY | _HOLDS_STILL) == _HAS_VELOCITY):
            self.problem = "ArduPilot's estimator has no velocity"
        else:
            return own.vy / 100, own.vx / 100, -own.vz / 100
        return None
