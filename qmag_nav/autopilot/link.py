"""The link: it finds the one autopilot on a port, keeps its streams coming, and guards sending."""

import math
from typing import Any

from pymavlink.dialects.v20 import ardupilotmega as mav  # a codec alone, which opens nothing

from qmag_nav.autopilot._ports import SerialPort, UdpPort, port_opener
from qmag_nav.autopilot._sender import Sender
from qmag_nav.autopilot.settings import AutopilotSettings
from qmag_nav.autopilot.telemetry import FRESH_S, Fix, Motion, Telemetry
from qmag_nav.errors import InputError
from qmag_nav.localization.inputs import GnssFix

_AUTOPILOTS = mav.MAV_AUTOPILOT_ARDUPILOTMEGA, mav.MAV_AUTOPILOT_PX4
_SET_INTERVAL = mav.MAV_CMD_SET_MESSAGE_INTERVAL
_RATES_HZ = {"ATTITUDE": 10, "VFR_HUD": 10, "SYS_STATUS": 5, "GPS_RAW_INT": 5}
_RATES_HZ |= {"GLOBAL_POSITION_INT": 5, "SYSTEM_TIME": 1}
_SILENT_S, _ASK_EVERY_S, _NO_GNSS_S, _SETTLE_S = 3.0, 10.0, 2.0, 0.5


class Link:
    """All times are on one clock that never steps. `problem` says why there is no `telemetry`.

    The caller sets `gnss_s`, the time of the latest fix that the localizer got, and `gnss_alarm`.
    """

    def __init__(self, settings: AutopilotSettings) -> None:
        if not hasattr(mav, "GLOBAL_POSITION_SRC_MAGNETIC"):
            raise InputError("pymavlink is too old; run `pip install 'pymavlink>=2.4.50'`.")
        self._settings, self._open = settings, port_opener(settings.address)
        self._port: SerialPort | UdpPort | None = None
        self._codec = mav.MAVLink(self, settings.system_id or 1, mav.MAV_COMP_ID_ONBOARD_COMPUTER2)
        self._codec.robust_parsing = True
        self._vehicles: dict[tuple[int, Any], float] = {}  # when each last beat, by id and address
        self._peer: Any = None
        self.gnss_s = self._beat_s = self._asked_s = -math.inf
        self.telemetry: Telemetry | None = None
        self.gnss_alarm, self.problem = False, ""

    def poll(self, now_s: float) -> list[Motion | Fix]:
        samples = []
        try:
            for data, peer in self._port.read() if self._port else ():
                messages = self._codec.parse_buffer(data) or ()
                samples += [self._take(message, peer, now_s) for message in messages]
            if now_s - self._beat_s >= 1:
                self._beat(now_s)
        except (OSError, ValueError) as error:
            self.close()
            self.problem = f"cannot use {self._settings.address} ({error}); trying again"
        return list(filter(None, samples))

    def offer(self, place: GnssFix, now_s: float) -> str:
        """Send a locked position now or never. Returns "sent", or the reason why not."""
        if not self._settings.send:
            return "sending is off"
        if not self.telemetry or now_s - self.telemetry.time_s > FRESH_S:
            return "no link"
        if not -FRESH_S / 10 < now_s - place.time_s <= self._settings.max_age_s:
            return "stale"
        if place.time_s < self.telemetry.started_s + _NO_GNSS_S:  # to hear fixes, or a second craft
            return "the link is new"
        if place.time_s < self.gnss_s + _NO_GNSS_S and not self.gnss_alarm:
            return "the position follows GNSS"
        try:
            return "sent" if self.sender.offer(place, max(now_s, place.time_s)) else "not needed"
        except OSError:
            return "no link"

    def write(self, data: bytes) -> None:  # for the codec
        if self._port:
            self._port.write(data, self._peer)

    def close(self) -> None:
        if self._port:
            self._port.device.close()
        self._port = self.telemetry = None

    def _beat(self, now_s: float) -> None:
        self._beat_s, self._port = now_s, self._port or self._open()
        known = self.telemetry
        if not known or now_s - max(known.time_s, known.started_s) > _SILENT_S:
            self.telemetry = None
        if all(now_s - heard_s > _SILENT_S for heard_s in self._vehicles.values()):
            self.problem = f"no autopilot on {self._settings.address}; check its port and rate"
        kind = mav.MAV_TYPE_ONBOARD_CONTROLLER, mav.MAV_AUTOPILOT_INVALID
        self._codec.heartbeat_send(*kind, 0, 0, mav.MAV_STATE_ACTIVE)
        if self.telemetry and now_s - self._asked_s >= _ASK_EVERY_S:  # others may slow the streams
            self._asked_s = now_s
            more = {"EKF_STATUS_REPORT": 2} if self._settings.odometry == "velocity" else {}
            for name, rate_hz in (_RATES_HZ | more).items():
                values = getattr(mav, f"MAVLINK_MSG_ID_{name}"), 1e6 / rate_hz, 0, 0, 0, 0, 0
                self._codec.command_long_send(self._codec.srcSystem, 1, _SET_INTERVAL, 0, *values)

    def _take(self, message: Any, peer: Any, now_s: float) -> Motion | Fix | None:
        kind, system = message.get_type(), message.get_srcSystem()
        if message.get_srcComponent() != 1 or self._settings.system_id not in (0, system):
            return None
        if kind == "HEARTBEAT" and message.autopilot in _AUTOPILOTS:
            self._meet(system, peer, message.autopilot == mav.MAV_AUTOPILOT_PX4, now_s)
        if not self.telemetry or (system, peer) != (self._codec.srcSystem, self._peer):
            return None
        if kind == "ATTITUDE" and message.time_boot_ms / 1e3 < self.telemetry.boot_s - FRESH_S:
            self._begin(self.telemetry.is_px4, now_s)  # it has rebooted
        self.sender.hear(message, now_s)
        sample = self.telemetry.take(message, now_s)  # a backlog must pass before the clock is true
        return sample if now_s - self.telemetry.started_s > _SETTLE_S else None

    def _meet(self, system: int, peer: Any, is_px4: bool, now_s: float) -> None:
        """An autopilot may come back from another address, but never under another id."""
        self._vehicles[system, peer] = now_s
        live = [one for one, heard_s in self._vehicles.items() if now_s - heard_s <= _SILENT_S]
        ids = sorted({number for number, _ in self._vehicles})
        if len(ids) > 1 or len(live) > 1:
            self.telemetry = None
            self.problem = f"several vehicles, with ids {ids}; name one in autopilot.system_id"
        elif not self.telemetry:
            self._codec.srcSystem, self._peer = system, peer
            self._begin(is_px4, now_s)

    def _begin(self, is_px4: bool, now_s: float) -> None:
        self.telemetry = Telemetry(self._settings, is_px4, now_s)
        self.sender = Sender(self._settings, self.telemetry, self._codec)
        self._beat_s = self._asked_s = -math.inf
        self.problem = "the autopilot sends no ATTITUDE in time; check the wire to it, and its rate"
