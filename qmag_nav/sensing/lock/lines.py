"""What a lock must know of a sensor: its spectral lines, and how the field behind them moves."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qmag_nav.arrays import Array
from qmag_nav.sensing.batches import ShotBatch
from qmag_nav.sensing.bounds import fringe_nt
from qmag_nav.sensing.ramsey import SensorSettings

_RESTING_FRINGES = 0.028  # the filter's σ at rest; each 0.01 more costs about 3% of the information
_MOST_CALM_JERK = 3e9  # beyond this, the length of a batch is what limits the prediction


class Shots(NamedTuple):
    """A batch, with the line that each setting drives and the frequency of its pulses."""

    batch: ShotBatch
    line: Array
    drive_hz: Array


@dataclass(frozen=True, eq=False)
class Motion:
    """How the quantities move. Each array has a row for each quantity.

    `start` is the value before any shot, and `spreads` the 1σ of value, rate and acceleration.
    `calm_jerk` is the density of the white jerk at rest, in units²/s⁵, and `stirred` the share that
    a quantity takes of the jerk of a field in motion. `hums` marks those that carry mains hum.
    """

    start: Array
    spreads: Array
    calm_jerk: Array
    stirred: Array
    hums: Array


def calm_jerk(sensor: SensorSettings, noise_nt2_s: float) -> float:
    """As much jerk as a filter can allow for at little cost, given its readings' noise density."""
    # A filter of bandwidth ω on noise of density r has the variance 2ωr, for a jerk of rω⁶.
    bandwidth = (_RESTING_FRINGES * fringe_nt(sensor)) ** 2 / (2 * noise_nt2_s)
    return min(noise_nt2_s * bandwidth**6, _MOST_CALM_JERK)


class Lines(ABC):
    """Lines whose frequencies depend on a few quantities, such as a field and a temperature.

    `gradient` holds Hz for a unit of each quantity, a row for each line; 1% is close enough.
    `order` is the cycle in which lines are read. Each row of `slips` is one way of losing the
    fringe: the sign in which each line would move, or 0. `search_slips` are more, which only a
    search can end in.
    """

    sensor: SensorSettings
    gradient: Array
    order: Array
    slips: Array
    search_slips: Array
    motion: Motion
    is_drive_fixed = False

    @abstractmethod
    def frequencies_hz(self, line: Array, values: Array) -> Array:
        """The three hyperfine components of each line, given a row of quantities for each."""

    def phasors(self, detunings_hz: Array, tau_s: Array) -> Array:
        """The fringe at a phase of 0, as a share of its full size. Components are the last axis."""
        angles = (math.tau * (tau_s + self.sensor.tau_offset_s))[..., None] * detunings_hz
        return np.exp(1j * (angles + self.sensor.phase_offset_rad)) @ self.sensor.line_shares
