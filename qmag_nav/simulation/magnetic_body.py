"""A vehicle's magnets, iron, conducting loops and motor cable, as point dipoles.

Fields are added as vectors and the scalar sensor reads the length of the sum, so nothing here
shares the approximations of the Tolles-Lawson model. Axes are forward, left and up.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from qmag_nav.arrays import Array
from qmag_nav.errors import InputError
from qmag_nav.geo.dipole import dipole_tensor

_MOST_INTERFERENCE_NT = 10_000.0
_SOURCES_BOX_M = ((2.5, -2.0, -0.8), (6.0, 2.0, 0.8))  # ahead of a sensor on a tail boom
_FLUXGATE_M = np.array([0.6, 0.0, 0.0])
# Each kind's field at the sensor, against that of the magnets.
_IRON_SHARE, _EDDY_SHARE_S, _MOTOR_SHARE = 0.5, 0.1, 0.08
_EDDY_LAG_S = 0.01  # L/R of the loops
_CRUISE_A = 20.0
_STEP_S = 0.005
_GAIN_ERROR, _OFFSET_NT, _NOISE_NT = 1e-3, 20.0, 0.5  # of the fluxgate

Source = Callable[[Array, Array], Array]
"""From a place on board and the Earth's field, to the field that something adds there."""


@dataclass(frozen=True, eq=False)
class OnBoard:
    """What the vehicle adds to the scalar reading, and what its other sensors read."""

    added_nt: Array
    vector_nt: Array
    motor_current_a: Array


def electric_load(field_nt: float, seed: int) -> Source:
    """A loop of current whose field at the origin has this length."""
    rng = np.random.default_rng([seed, 1951])
    where_m, moment = rng.uniform(*_SOURCES_BOX_M), rng.normal(size=3)
    moment *= field_nt / np.linalg.norm(dipole_tensor(-where_m) @ moment)
    return lambda place_m, _: dipole_tensor(place_m - where_m) @ moment


class MagneticBody:
    """`interference_nt` is the standard deviation, over a level turn in `earth_enu_nt`, of what
    it adds to a sensor at the origin. The same `seed` is the same vehicle.

    `parts` come and go: each is a source, and a function of time that is 1 while it is there.
    """

    def __init__(self, interference_nt: float, earth_enu_nt: Array, seed: int = 0) -> None:
        if not 0 <= interference_nt <= _MOST_INTERFERENCE_NT:
            raise InputError(f"The interference must be from 0 to {_MOST_INTERFERENCE_NT:.0f} nT.")
        rng = np.random.default_rng([seed, 1950])
        self._magnets_m, self._rods_m, self._loops_m, self._cable_m = rng.uniform(
            *_SOURCES_BOX_M, (4, 5, 3)
        )
        self._magnets, rods, loops, self._cable = rng.normal(size=(4, 5, 3))
        self._rods = rods[:, :, None] * rods[:, None, :]  # a rod magnetises along itself
        self._loops = -loops[:, :, None] * loops[:, None, :]  # a loop opposes the change of flux
        self._gains = np.eye(3) + _GAIN_ERROR * rng.normal(size=(3, 3))
        self._offsets_nt = _OFFSET_NT * rng.normal(size=3)
        self._noise_nt = _NOISE_NT * rng.normal(size=(100_003, 3))
        self.throttle_a = 2.0  # the size of each of the current's waves
        self._throttle = rng.uniform((0.005, 0), (0.15, 2 * np.pi), (6, 2)).T

        self.parts: list[tuple[Source, Callable[[Array], Array]]] = []

        strength_nt = np.linalg.norm(earth_enu_nt)
        magnets, rods, loops, cable = map(np.linalg.norm, self._couplings(np.zeros(3)))
        self._magnets /= magnets
        self._rods *= _IRON_SHARE * np.sqrt(3) / (rods * strength_nt)
        self._loops *= _EDDY_SHARE_S * np.sqrt(3) / (loops * strength_nt)
        self._cable *= _MOTOR_SHARE / (cable * _CRUISE_A)

        heading = np.linspace(0, 2 * np.pi, 72, endpoint=False)
        flat_nt = np.hypot(*earth_enu_nt[:2])
        earth_nt = np.column_stack(
            [flat_nt * np.cos(heading), flat_nt * np.sin(heading), np.full(72, earth_enu_nt[2])]
        )
        own_nt = self._own_nt(np.zeros(3), earth_nt, 0 * earth_nt, np.full(72, _CRUISE_A))
        # Near a magnetic pole a turn changes little; do not make up for that without limit.
        scale = interference_nt / max(np.std(np.sum(own_nt * earth_nt, axis=1)) / strength_nt, 0.03)
        for moments in (self._magnets, self._rods, self._loops, self._cable):
            moments *= scale

    def sample(
        self,
        time_s: Array,
        earth_body_nt: Callable[[Array], Array],
        offset_m: Sequence[float] = (0.0, 0.0, 0.0),
    ) -> OnBoard:
        """`earth_body_nt` gives the Earth's field, (n, 3) in the vehicle's axes, at any times."""
        causes = earth_nt, _, current_a = self._causes(time_s, earth_body_nt)
        at_scalar_nt, at_fluxgate_nt = (
            self._whole_nt(place_m, time_s, *causes)
            for place_m in (np.asarray(offset_m, dtype=float), _FLUXGATE_M)
        )
        ticks = np.rint(time_s * 1000).astype(np.int64)  # the same time always has the same noise
        noise_nt = self._noise_nt[ticks % len(self._noise_nt)]
        return OnBoard(
            np.linalg.norm(at_scalar_nt, axis=1) - np.linalg.norm(earth_nt, axis=1),
            at_fluxgate_nt @ self._gains.T + self._offsets_nt + noise_nt,
            current_a,
        )

    def field_nt(
        self,
        time_s: Array,
        earth_body_nt: Callable[[Array], Array],
        offset_m: Sequence[float] = (0.0, 0.0, 0.0),
    ) -> Array:
        """The Earth's field and the vehicle's together, as a head at `offset_m` sees them."""
        causes = self._causes(time_s, earth_body_nt)
        return self._whole_nt(np.asarray(offset_m, dtype=float), time_s, *causes)

    def as_payload(self, place_m: Array, earth_nt: Array) -> Array:
        """The field of the magnets and the iron alone: a `Source` for another body."""
        return self._own_nt(place_m, earth_nt, 0 * earth_nt, np.zeros(len(earth_nt)))

    def _whole_nt(
        self, place_m: Array, time_s: Array, earth_nt: Array, change: Array, current_a: Array
    ) -> Array:
        field_nt = earth_nt + self._own_nt(place_m, earth_nt, change, current_a)
        for source, is_there in self.parts:
            field_nt += is_there(time_s)[:, None] * source(place_m, earth_nt)
        return field_nt

    def _causes(
        self, time_s: Array, earth_body_nt: Callable[[Array], Array]
    ) -> tuple[Array, Array, Array]:
        """The Earth's field, its rate as the loops feel it, and the motor's current."""
        late_s, early_s = time_s - _EDDY_LAG_S + _STEP_S, time_s - _EDDY_LAG_S - _STEP_S
        change = (earth_body_nt(late_s) - earth_body_nt(early_s)) / (late_s - early_s)[:, None]
        hz, phase = self._throttle
        waves = np.sin(2 * np.pi * np.outer(time_s % 1e6, hz) + phase).sum(axis=1)
        return earth_body_nt(time_s), change, _CRUISE_A + self.throttle_a * waves

    def _couplings(self, place_m: Array) -> tuple[Array, Array, Array, Array]:
        return (
            np.einsum("kij,kj->i", dipole_tensor(place_m - self._magnets_m), self._magnets),
            np.einsum("kij,kjl->il", dipole_tensor(place_m - self._rods_m), self._rods),
            np.einsum("kij,kjl->il", dipole_tensor(place_m - self._loops_m), self._loops),
            np.einsum("kij,kj->i", dipole_tensor(place_m - self._cable_m), self._cable),
        )

    def _own_nt(self, place_m: Array, earth_nt: Array, change: Array, current_a: Array) -> Array:
        magnets, rods, loops, cable = self._couplings(place_m)
        return magnets + earth_nt @ rods.T + change @ loops.T + np.outer(current_a, cable)
