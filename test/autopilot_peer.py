"""Stand-ins for ArduPilot and PX4 on a simulated aeroplane, which speak MAVLink over loopback.

They send, accept and refuse by the rules in each autopilot's source. Their estimators are toys.
Places are complex: metres east and north of the synthetic map's centre.
"""

import cmath
import math
import os
import socket
from contextlib import suppress

import numpy as np
from drivers.pseudo_terminal import PseudoTerminal
from pymavlink.dialects.v20 import ardupilotmega as mav

from qmag_nav.geo.frames import MapFrame

STEP_S, START_S = 0.1, 1_750_000_000.0
PLANE = MapFrame(47.0, 8.0)
STREAMS = (
    "SYS_STATUS VFR_HUD GLOBAL_POSITION_INT EKF_STATUS_REPORT SYSTEM_TIME ATTITUDE GPS_RAW_INT"
)


def degrees_of(place_m):
    return tuple(map(float, PLANE.to_geodetic(place_m.real, place_m.imag)))


def place_of(latitude, longitude):
    return complex(*map(float, PLANE.to_map(latitude, longitude)))


def free_port():
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


class Udp:
    """With `listens`, it answers whoever has written to it. `address` is the link's."""

    def __init__(self, listens=False, port=None):
        self.socket = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        self.socket.bind(("127.0.0.1", 0))
        self.socket.setblocking(False)
        self.port = self.socket.getsockname()[1] if listens else port or free_port()
        self._partner = None if listens else ("127.0.0.1", self.port)
        self.address = f"udp{'out' if listens else 'in'}:127.0.0.1:{self.port}"

    def send(self, data):
        if self._partner:
            self.socket.sendto(data, self._partner)

    def receive(self):
        data = b""
        with suppress(BlockingIOError):
            while True:
                more, self._partner = self.socket.recvfrom(4096)
                data += more
        return data

    def close(self):
        self.socket.close()


class Serial(PseudoTerminal):
    def __init__(self, link):
        super().__init__(link)
        self.address, self.close = f"{link}:921600", self.unplug
        self.plug()

    def send(self, data):
        if self.device is not None:
            os.set_blocking(self.device, False)
            with suppress(OSError):  # nobody has the port open
                super().send(data)

    def receive(self):
        with suppress(OSError, TypeError):
            os.set_blocking(self.device, False)
            return os.read(self.device, 65536)
        return b""


class Aeroplane:
    """It weaves round the map's centre. The wind wanders, and shifts by `shift_mps` in a minute."""

    def __init__(self, seed=0, speed_mps=30.0, shift_mps=0j, shift_s=0.0):
        self.rng = np.random.default_rng(seed)
        self.speed_mps, self.altitude_m, self.climb_mps = speed_mps, 300.0, 0.0
        self.yaw_rad = self.rng.uniform(0, math.tau)  # anticlockwise from east
        self.time_s, self.place_m = 0.0, -2500j * cmath.exp(1j * self.yaw_rad)
        self.wind_mps = cmath.rect(6, self.rng.uniform(0, math.tau))
        self._shift = shift_mps, shift_s
        self.turn_rad_per_s = 0.0

    @property
    def air_mps(self):
        return cmath.rect(math.sqrt(self.speed_mps**2 - self.climb_mps**2), self.yaw_rad)

    def fly(self):
        self.time_s = round(self.time_s + STEP_S, 6)
        outward_rad = cmath.phase(self.place_m)
        wanted_rad = outward_rad + math.pi / 2 + math.atan((abs(self.place_m) - 2500) / 800)
        wanted_rad += 0.8 * math.sin(self.time_s / 15)
        self.turn_rad_per_s = 0.15 * math.tanh(math.remainder(wanted_rad - self.yaw_rad, math.tau))
        before_mps = self.air_mps
        self.yaw_rad += self.turn_rad_per_s * STEP_S
        self.wind_mps += complex(*self.rng.normal(0, 0.08 * math.sqrt(STEP_S), 2))
        if 0 < self.time_s - self._shift[1] <= 60:
            self.wind_mps += self._shift[0] * STEP_S / 60
        self.place_m += ((before_mps + self.air_mps) / 2 + self.wind_mps) * STEP_S
        self.altitude_m += self.climb_mps * STEP_S


class Autopilot:
    """It streams only what is asked for. `positions` are the messages that carried one to it."""

    def __init__(self, wire, aeroplane=None, system=1, *, yaw_error_deg=0.0, pitot_scale=1.0):
        self.wire, self.plane = wire, aeroplane or Aeroplane()
        self.codec = mav.MAVLink(None, system, 1)
        self.yaw_error_rad, self.pitot_scale = math.radians(yaw_error_deg), pitot_scale
        self.has_gnss = self.has_pitot = self.is_heard = self.hears = self.has_velocity = True
        self.spoof_m, self.muted = 0j, set()
        self.positions, self.heard, self.gains_m = [], [], []  # by how much each cut the error
        self.own_m, self.own_wind_mps = self.plane.place_m, self.plane.wind_mps
        self.reboot(boot_s=500.0)

    def reboot(self, boot_s=0.0):
        self._booted_s, self.intervals, self._steps = self.plane.time_s - boot_s, {}, 0
        self._fix = self._fix_s = None

    @property
    def boot_s(self):
        return self.plane.time_s - self._booted_s

    @property
    def own_mps(self):
        return (
            self.plane.air_mps * cmath.rect(self.pitot_scale, self.yaw_error_rad)
            + self.own_wind_mps
        )

    @property
    def error_m(self):
        return abs(self.own_m - self.plane.place_m)

    def step(self):
        self.listen()
        self.plane.fly()
        self.own_m += self.own_mps * STEP_S
        if self.has_gnss:
            self.own_wind_mps += self.plane.air_mps + self.plane.wind_mps - self.own_mps
            self.own_m = self.plane.place_m + self.spoof_m
            if self._steps % 2 == 0:
                noise_m = complex(*self.plane.rng.normal(0, 1, 2))
                self._fix, self._fix_s = self.own_m + noise_m, self.boot_s
        if self._steps % 10 == 0:
            self.send(self.codec.heartbeat_encode(mav.MAV_TYPE_FIXED_WING, self.kind, 0, 0, 4))
        for name in STREAMS.split():
            steps = self.intervals.get(getattr(mav, f"MAVLINK_MSG_ID_{name}"))
            if steps and self._steps % steps == 0 and name not in self.muted:
                self.send(getattr(self, name.lower())())
        self._steps += 1

    def send(self, message):
        if self.is_heard and message:
            self.wire.send(message.pack(self.codec))

    def listen(self):
        for message in self.codec.parse_buffer(self.wire.receive()) or ():
            kind = message.get_type()
            if not self.hears or getattr(message, "target_system", 0) not in (
                0,
                self.codec.srcSystem,
            ):
                continue
            self.heard.append(message)
            if kind == "COMMAND_LONG" and message.command == mav.MAV_CMD_SET_MESSAGE_INTERVAL:
                self.intervals[int(message.param1)] = round(message.param2 / 1e6 / STEP_S)
                self.send(self.codec.command_ack_encode(message.command, 0))
            elif kind != "HEARTBEAT":
                self.positions.append(message)
                before_m = self.error_m
                self.take_position(message)
                self.gains_m.append(before_m - self.error_m)

    def attitude(self):
        plane, ms = self.plane, round(self.boot_s * 1e3)
        roll_rad = -math.atan(plane.speed_mps * plane.turn_rad_per_s / 9.81)
        pitch_rad = math.asin(plane.climb_mps / plane.speed_mps) + 0.08  # the angle of attack
        yaw_rad = math.remainder(math.pi / 2 - plane.yaw_rad - self.yaw_error_rad, math.tau)
        return self.codec.attitude_encode(ms, roll_rad, pitch_rad, yaw_rad, 0, 0, 0)

    def vfr_hud(self):
        plane = self.plane
        density = np.interp(plane.altitude_m, [0, 300, 3000], [1, 0.9715, 0.7421])  # from tables
        speed_mps = plane.speed_mps * self.pitot_scale * math.sqrt(density)
        speed_mps = speed_mps if self.has_pitot else self.without_pitot_mps()
        values = abs(self.own_mps), 0, 50, plane.altitude_m, plane.climb_mps
        return self.codec.vfr_hud_encode(speed_mps, *values)

    def sys_status(self):
        return self.codec.sys_status_encode(63, 63, 63 if self.has_pitot else 47, *[0] * 10)

    def global_position_int(self):
        place = (round(angle * 1e7) for angle in degrees_of(self.own_m))
        cmps = self.own_mps * 100 * self.has_velocity
        velocity = round(cmps.imag), round(cmps.real), round(-100 * self.plane.climb_mps)
        ms = round(self.boot_s * 1e3)
        return self.codec.global_position_int_encode(ms, *place, 300_000, 0, *velocity, 0)

    def gps_raw_int(self):
        place = (round(angle * 1e7) for angle in degrees_of(self._fix or 0j))
        kind, usec = 3 if self.has_gnss else 1, round(self.fix_time_s(self._fix_s or 0) * 1e6)
        return self.codec.gps_raw_int_encode(usec, kind, *place, 300_000, 99, 99, 0, 0, 9, 0, 1500)

    def system_time(self):
        utc_usec = round((START_S + self.plane.time_s) * 1e6)
        return self.codec.system_time_encode(utc_usec, round(self.boot_s * 1e3))


class ArduPilot(Autopilot):
    kind, result = mav.MAV_AUTOPILOT_ARDUPILOTMEGA, None  # `result` forces an answer
    _offset_s = None

    def without_pitot_mps(self):
        return abs(self.own_mps)

    def fix_time_s(self, boot_s):
        return boot_s

    def ekf_status_report(self):
        return self.codec.ekf_status_report_encode(831 if self.has_velocity else 167, *[0] * 5)

    def take_position(self, message):
        if message.get_type() == "COMMAND_INT":
            result = self._reset(message) if self.result is None else self.result
            self.send(self.codec.command_ack_encode(message.command, result))

    def _reset(self, command):
        if command.command != 43003:
            return mav.MAV_RESULT_UNSUPPORTED
        if command.frame not in (0, 5) or not math.isnan(command.z):
            return mav.MAV_RESULT_DENIED
        # It learns the sender's clock from the quickest message, and believes a lag of 0.5 s.
        lead_s = self.boot_s - command.param1
        self._offset_s = max(min(self._offset_s or lead_s, lead_s), lead_s - 0.5)
        if self.boot_s - (self._fix_s or 0) < 1 or not self.has_velocity:
            return mav.MAV_RESULT_FAILED
        age_s = min(lead_s - self._offset_s + command.param2, 5)
        self.own_m = place_of(command.x / 1e7, command.y / 1e7) + self.own_mps * age_s
        return mav.MAV_RESULT_ACCEPTED


class Px4(Autopilot):
    """A Kalman filter of the place and the wind, so positions change its velocity too."""

    kind, agp_id = mav.MAV_AUTOPILOT_PX4, 1
    covariance, _fused_s = np.diag([1.0, 0.25]), -math.inf

    def step(self):
        move = np.array([[1, STEP_S], [0, 1]])
        self.covariance = move @ self.covariance @ move.T + np.diag([0.1, 0.01]) * STEP_S
        if self.has_gnss:
            self.covariance = Px4.covariance
        super().step()

    def without_pitot_mps(self):
        return math.nan

    def fix_time_s(self, boot_s):
        return START_S + self._booted_s + boot_s

    def ekf_status_report(self):
        return None

    def take_position(self, message):
        """Its stamp and its processing time are ignored, and nothing answers it."""
        if message.get_type() != "GLOBAL_POSITION_SENSOR" or message.id != self.agp_id:
            return
        miss_m, variance_m2 = (
            place_of(message.lat / 1e7, message.lon / 1e7) - self.own_m,
            message.eph**2,
        )
        spread_m2 = self.covariance[0, 0] + variance_m2
        if max(abs(miss_m.real), abs(miss_m.imag)) < 3 * math.sqrt(spread_m2):
            gain, self._fused_s = self.covariance[0] / spread_m2, self.boot_s
            self.own_m += gain[0] * miss_m
            self.own_wind_mps += gain[1] * miss_m
            self.covariance = self.covariance - np.outer(gain, gain) * spread_m2
        elif not self.has_gnss and self.boot_s - self._fused_s > 7:
            self.own_m, self._fused_s = self.own_m + miss_m, self.boot_s
            self.covariance = np.diag([variance_m2, self.covariance[1, 1]])
