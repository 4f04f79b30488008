"""Whether the autopilot gets a position, and in which message."""

import math
from typing import Any

from pymavlink.dialects.v20 import ardupilotmega as mav

from qmag_nav.autopilot.settings import AutopilotSettings
from qmag_nav.autopilot.telemetry import Telemetry
from qmag_nav.geo.frames import displace, offset_m
from qmag_nav.localization.inputs import GnssFix

_FUSE_EVERY_S, _RESET_EVERY_S = 0.9, 5.0
_GAP_SIGMAS = 3.0  # a position that is this far from ours is the worse, over nine times in ten
_VELOCITY_SIGMA_MPS, _UNKNOWN_SPEED_MPS = 3.0, 50.0
_ANSWER_S, _FOLLOW_S = 2.0, 30.0
_REFUSALS = {
    mav.MAV_RESULT_FAILED: "it still uses GNSS, has no origin, or is not dead reckoning by EKF3",
    mav.MAV_RESULT_UNSUPPORTED: "its firmware lacks MAV_CMD_EXTERNAL_POSITION_ESTIMATE",
}


class Sender:
    """`problem` says what became of the latest position sent, if not what should."""

    def __init__(self, settings: AutopilotSettings, telemetry: Telemetry, codec: Any) -> None:
        self._settings, self._telemetry, self._codec = settings, telemetry, codec
        self.sent_s, self._asked_s, self._apart_s = -math.inf, math.inf, math.inf
        self.gap_m, self.problem = math.nan, ""

    def offer(self, place: GnssFix, now_s: float) -> bool:
        """Whether it was sent."""
        own, age_s = self._telemetry.fresh("GLOBAL_POSITION_INT"), now_s - place.time_s
        is_known = own and (own.lat or own.lon)
        speed_sigma_mps = _VELOCITY_SIGMA_MPS if is_known else _UNKNOWN_SPEED_MPS
        sigma_m = math.hypot(place.sigma_m, speed_sigma_mps * age_s)
        east_mps, north_mps = (own.vy / 100, own.vx / 100) if is_known else (0.0, 0.0)
        then, self.gap_m = (place.latitude, place.longitude), math.inf
        now = displace(*then, east_mps * age_s, north_mps * age_s)
        if is_known:
            late_s = now_s - own.time_boot_ms / 1e3 - self._telemetry.offset_s
            east_m, north_m = offset_m(*now, own.lat / 1e7, own.lon / 1e7)
            self.gap_m = math.hypot(east_m + east_mps * late_s, north_m + north_mps * late_s)
        is_apart, is_px4 = self.gap_m > _GAP_SIGMAS * sigma_m, self._telemetry.is_px4
        if not is_apart:
            self._apart_s, self.problem = math.inf, ""
        if is_px4 and now_s - self.sent_s >= _FUSE_EVERY_S:
            self.sent_s, self._apart_s = now_s, min(self._apart_s, now_s)
            if now_s - self._apart_s > _FOLLOW_S:
                self.problem = "PX4 does not follow: it still uses GNSS, or EKF2_AGP0_* are not set"
            self._send_measurement(now, sigma_m, now_s)
        elif not is_px4 and is_apart and now_s - self.sent_s >= _RESET_EVERY_S:
            self.sent_s = self._asked_s = now_s
            self._send_reset(then, sigma_m, now_s, age_s)
        else:
            return False
        return True

    def hear(self, message: Any, now_s: float) -> None:
        """Any message of the autopilot's."""
        is_answer = message.get_type() == "COMMAND_ACK"
        if is_answer and message.command == mav.MAV_CMD_EXTERNAL_POSITION_ESTIMATE:
            cause = _REFUSALS.get(message.result, f"its MAV_RESULT is {message.result}")
            self._asked_s = math.inf
            self.problem = f"ArduPilot refuses the position: {cause}" if message.result else ""
        elif now_s - self._asked_s > _ANSWER_S:
            self._asked_s = math.inf
            self.problem = "ArduPilot does not answer; check the wire to it, and message signing"

    def _send_measurement(self, place: Any, sigma_m: float, now_s: float) -> None:
        """PX4 dates it by its arrival, and takes each one's error as new."""
        boot_usec = round((now_s - self._telemetry.offset_s) * 1e6)
        header = self._codec.srcSystem, 1, self._settings.sensor_id, boot_usec, 0
        eph_m, nan = sigma_m * math.sqrt(self._settings.correlation_s), math.nan
        self._codec.global_position_sensor_send(
            *header, mav.GLOBAL_POSITION_SRC_MAGNETIC, 0, *_whole(place), nan, nan, eph_m, nan
        )

    def _send_reset(self, place: Any, sigma_m: float, now_s: float, age_s: float) -> None:
        """On ArduPilot's own clock: it would take a wrap or a drift of ours for a delay."""
        header = mav.MAV_FRAME_GLOBAL, mav.MAV_CMD_EXTERNAL_POSITION_ESTIMATE, 0, 0
        values = now_s - self._telemetry.offset_s, age_s, sigma_m, 0, *_whole(place), math.nan
        self._codec.command_int_send(self._codec.srcSystem, 1, *header, *values)


def _whole(place: Any) -> tuple[int, int]:
    return round(float(place[0]) * 1e7), round(((float(place[1]) + 180) % 360 - 180) * 1e7)
