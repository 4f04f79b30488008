"""A magnetic body on the simulated world's path, banking in turns and swaying in rough air."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy.spatial.transform import Rotation

from qmag_nav.arrays import Array
from qmag_nav.geo.core_field import core_vector_enu_nt
from qmag_nav.simulation.magnetic_body import MagneticBody, OnBoard, electric_load
from qmag_nav.simulation.world import World

_GRAVITY_MPS2 = 9.81
_MOST_BANK_RAD = np.radians(25.0)
_SWAY_SHARES = np.array([1.0, 0.5, 0.5])  # of roll, pitch and yaw
_SWAY_HZ = (0.03, 0.4)
_SWAY_WAVES = 8
_LOAD_SPELL_S, _LOAD_SPELLS = (20.0, 100.0), 1000
_PAYLOAD_SEEDS = 1 << 32


class MagneticVehicle:
    """The world's seed changes the journey but not the vehicle, so one calibration fits all.

    A robot or an array stays level. `body_seed` chooses another vehicle.
    """

    def __init__(
        self, world: World, interference_nt: float, *, body_seed: int | None = None
    ) -> None:
        self.world, settings = world, world.settings
        body_seed = settings.vehicle_seed if body_seed is None else body_seed
        self.flies = world.settings.flies
        core_nt = core_vector_enu_nt(*world.field_map.grid.centre, world.altitude_m, world.start_s)
        self._direction_enu = core_nt / np.linalg.norm(core_nt)
        self.body = MagneticBody(interference_nt, core_nt, body_seed)
        rng = world.rng("sway")
        self._sway_hz = rng.uniform(*_SWAY_HZ, (3, _SWAY_WAVES))
        self._sway_phase = rng.uniform(0, 2 * np.pi, (3, _SWAY_WAVES))
        self._sway_rad = self.flies * np.radians(settings.sway_deg * _SWAY_SHARES)
        self._switches_s = np.cumsum(world.rng("load").uniform(*_LOAD_SPELL_S, _LOAD_SPELLS))
        if settings.load_nt:
            self.body.parts.append((electric_load(settings.load_nt, body_seed), self.is_load_on))
        if settings.payload_nt:
            payload = MagneticBody(settings.payload_nt, core_nt, _PAYLOAD_SEEDS + body_seed)
            changed_s = world.start_s + settings.payload_s
            self.body.parts.append((payload.as_payload, lambda time_s: time_s >= changed_s))

    def is_load_on(self, time_s: Array) -> Array:
        since_s = (time_s - self.world.start_s) % self._switches_s[-1]
        return np.searchsorted(self._switches_s, since_s) % 2

    def sample(self, time_s: Array, offset_m: Sequence[float] = (0.0, 0.0, 0.0)) -> OnBoard:
        """On the world's path, for a scalar sensor at `offset_m`."""
        return self.body.sample(np.atleast_1d(time_s).astype(float), self._earth_body_nt, offset_m)

    def vector_nt(self, time_s: Array, offset_m: Sequence[float] = (0.0, 0.0, 0.0)) -> Array:
        """The whole field at `offset_m`, in the vehicle's axes."""
        return self.body.field_nt(time_s, partial(self._earth_body_nt, offset_m=offset_m), offset_m)

    def _earth_body_nt(self, time_s: Array, offset_m: Sequence[float] = (0.0, 0.0, 0.0)) -> Array:
        turn_rad = self.world.yaw_rad(time_s + 1) - self.world.yaw_rad(time_s - 1)
        turn_rate = ((turn_rad + np.pi) % (2 * np.pi) - np.pi) / 2
        bank_rad = self.bank_rad(self.world.speed_mps, turn_rate)
        attitude = np.column_stack([bank_rad, 0 * bank_rad, self.world.yaw_rad(time_s)])
        return self.in_body(self.world.field_nt(time_s, offset_m), attitude, time_s)

    def bank_rad(self, speed_mps: float, turn_rate: Array) -> Array:
        """The roll of a balanced turn: the left wing drops in a turn to the left."""
        balanced_rad = -np.arctan(speed_mps * turn_rate / _GRAVITY_MPS2)
        return self.flies * _MOST_BANK_RAD * np.tanh(balanced_rad / _MOST_BANK_RAD)

    def in_body(self, total_nt: Array, attitude_rad: Array, time_s: Array) -> Array:
        """The Earth's field in the vehicle's axes, at roll, pitch and yaw plus the sway.

        The field keeps the core's direction: anomalies change its size alone.
        """
        since_s = (time_s - self.world.start_s)[:, None, None]
        waves = np.sin(2 * np.pi * self._sway_hz * since_s + self._sway_phase).sum(axis=2)
        sway_rad = self._sway_rad * waves * np.sqrt(2 / _SWAY_WAVES)
        to_world = Rotation.from_euler("xyz", attitude_rad + sway_rad)
        return total_nt[:, None] * to_world.inv().apply(self._direction_enu)
