"""The eight lines of a head, from the characteristic polynomial of the spin's Hamiltonian.

Eight quantities set them: the outside field along the cell's edges (nT), the temperature above
25 °C, a slack (nT) that all four projections share, and three strains (nT). Four axes that were
exactly tetrahedral would have no slack; misaligned by 0.05° in a 2 mT bias, they have many fringes
of it. The strains move the four zero-field splittings apart, and hardly change.
"""

import math

import numpy as np

from qmag_nav.arrays import Array
from qmag_nav.errors import InputError
from qmag_nav.sensing._lock.kalman import Lines, Motion, calm_jerk
from qmag_nav.sensing.bounds import quantum_bound_nt2
from qmag_nav.sensing.head.settings import HeadSettings
from qmag_nav.sensing.ramsey import SensorSettings

AXES = np.array([(1, 1, 1), (1, -1, -1), (-1, 1, -1), (-1, -1, 1)]) / math.sqrt(3)
REFERENCE_C = 25.0
TEMPERATURE, SLACK, STRAINS = 3, 4, slice(5, 8)
_ALL_LINES = np.arange(8)
_SIGNS = np.tile([1.0, -1.0], 4)
_LEAST_GAP_HZ = 6e6
_EARTH_NT = 50_000.0
_SPREAD_NT, _SPREAD_K, _SLACK_NT = 35_000.0, 12.0, 5000.0
_WARMING_K_PER_S = 0.1
_STRAIN_HZ, _STRAIN_JERK_SHARE = 5e4, 1e-7
_SLACK_SHARE = 3e-3  # of the field's motion


def total_bound_nt2(sensor: SensorSettings, budget_s: float) -> float:
    """The Cramér-Rao bound on the total field, for four axes that share a budget evenly."""
    return 3 * float(quantum_bound_nt2(sensor, budget_s))


class HeadLines(Lines):
    order = np.array([0, 3, 4, 7, 6, 5, 2, 1])  # axes 1234-4321, so that a turn does not skew them
    slips = np.vstack([np.kron(np.eye(4), [1, -1]), np.ones(8)])
    search_slips = np.eye(8)

    def __init__(self, sensor: SensorSettings, head: HeadSettings) -> None:
        self.sensor, self.head = sensor, head
        self.bias_nt = np.array(head.bias_nt)
        self._nuclei_hz = sensor.hyperfine_hz * np.array([-1.0, 0.0, 1.0])
        splits_hz = np.abs(AXES @ self.bias_nt) * sensor.gyromagnetic_hz_per_nt
        gap_hz = np.diff(np.sort([0.0, *splits_hz])).min()
        if gap_hz < _LEAST_GAP_HZ:
            raise InputError(
                f"head.bias_nt leaves only {gap_hz / 1e6:.2g} MHz between two lines, or a line and "
                f"the zero-field splitting, and {_LEAST_GAP_HZ / 1e6:g} are needed; give it in nT, "
                "with a different projection on each axis."
            )
        steps = np.diag([100.0, 100.0, 100.0, 0.1, 100.0, 100.0, 100.0, 100.0])
        slopes = [(self.centres_hz(step) - self.centres_hz(-step)) / step.sum() for step in steps]
        self.gradient = np.transpose(slopes) / 2
        self.motion = self._expected_motion()

    def frequencies_hz(self, line: Array, values: Array) -> Array:
        head, per_nt = self.head, self.sensor.gyromagnetic_hz_per_nt
        warmer_k = values[:, TEMPERATURE, None]
        field_hz = per_nt * (values[:, :3] + self.bias_nt * (1 + head.bias_per_k * warmer_k))
        axes = AXES[line // 2]
        along = (field_hz * axes).sum(axis=1) + per_nt * values[:, SLACK]
        across2 = ((field_hz**2).sum(axis=1) - along**2)[:, None]
        along = along[:, None] + self._nuclei_hz  # the nucleus acts as a field along the axis
        size2 = across2 + along**2
        splitting = head.splitting_hz + head.splitting_hz_per_k * warmer_k
        splitting += per_nt * (values[:, STRAINS] * axes).sum(axis=1, keepdims=True)
        # The level m_s = 0 is the small root of λ((D − λ)² − size²) + D·across² = 0.
        ground = 0.0 * size2
        for _ in range(3):
            ground = splitting * across2 / (size2 - (splitting - ground) ** 2)
        half_gap = np.sqrt(np.abs(size2 + ground * (splitting - 0.75 * ground)))
        return splitting - 1.5 * ground + _SIGNS[line, None] * np.copysign(half_gap, along)

    def centres_hz(self, values: Array) -> Array:
        """The centre of gravity of each of the eight lines, for one row of quantities."""
        return self.frequencies_hz(_ALL_LINES, np.tile(values, (8, 1))) @ self.sensor.line_shares

    def invert(self, centres_hz: Array, steps: int = 4) -> Array:
        """The quantities behind eight lines. The first step is the linear inversion."""
        values, inverse = np.zeros(8), np.linalg.pinv(self.gradient)
        for _ in range(steps):
            values = values + inverse @ (centres_hz - self.centres_hz(values))
        return values

    def _expected_motion(self) -> Motion:
        turn = math.radians(self.head.turn_deg_per_s)
        moving = np.array([_EARTH_NT * turn + 20.0, _EARTH_NT * turn * min(turn + 0.5, 2.0) + 10.0])
        nt_per_k = abs(self.head.splitting_hz_per_k) / self.sensor.gyromagnetic_hz_per_nt
        spreads = [[_SPREAD_NT, *moving]] * 3
        spreads += [[_SPREAD_K, _WARMING_K_PER_S, _WARMING_K_PER_S / 2]]
        spreads += [[_SLACK_NT, *(_SLACK_SHARE * moving)]]
        spreads += [[_STRAIN_HZ / self.sensor.gyromagnetic_hz_per_nt, 0.0, 0.0]] * 3
        jerk = calm_jerk(self.sensor, total_bound_nt2(self.sensor, 1.0))
        warming = min(jerk / 20, 1e4) / nt_per_k**2
        straining = [jerk * _STRAIN_JERK_SHARE] * 3
        return Motion(
            start=np.zeros(8),
            spreads=np.array(spreads),
            calm_jerk=np.array([jerk, jerk, jerk, warming, jerk * _SLACK_SHARE**2, *straining]),
            stirred=np.array([1, 1, 1, _SLACK_SHARE / nt_per_k, _SLACK_SHARE, 0, 0, 0]) ** 2,
            hums=np.repeat([1.0, 0.0], [3, 5]),
        )
