"""The state of a lock: for each quantity a value, a rate, an acceleration and mains hum."""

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
MAINS_RAD_PER_S = math.tau * np.array([50.0, 60.0])
TERMS = 7  # value, rate, acceleration, then a cosine and a sine for each mains frequency
_JERK_POWERS = np.array([[5, 4, 3], [4, 3, 2], [3, 2, 1]])
_JERK_DIVISORS = np.array([[20, 8, 6], [8, 3, 2], [6, 2, 1]])
_HUM_WANDER = 0.3**2  # 1/s, of its own size: the mains is up to 0.1 Hz off, and the vehicle turns
_NEW_HUM_FRINGES = 0.004  # in a second
# Whatever moves fast also changes its motion fast: the jerk's root density for a rate and an
# acceleration.
_JERK_PER_RATE, _JERK_PER_ACCELERATION = 0.22, 0.8
_CLEAR_MOTION = 6.0  # a square counts as motion where it is this many times its variance
_MOST_UNREST = 1e13
_QUICKEST_CALM_S, _SLOWEST_CALM_S, _FORGIVE_S = 0.5, 20.0, 60.0
_SURPRISE_MEMORY_S = 0.12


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


def basis(offsets_s: Array) -> Array:
    """What each term adds to its quantity at these times from the filter's."""
    terms = np.empty((len(offsets_s), TERMS))
    angles = offsets_s[:, None] * MAINS_RAD_PER_S
    terms[:, 0], terms[:, 1], terms[:, 2] = 1.0, offsets_s, offsets_s**2 / 2
    terms[:, 3::2], terms[:, 4::2] = np.cos(angles), np.sin(angles)
    return terms


class MotionFilter:
    """`state` has a row of terms for each quantity, at `time_s`.

    `unrest` is the jerk's density beyond that at rest, in nT²/s⁵. Motion, surprises and lost
    fringes raise it, and it dies away.
    """

    _pull: Array
    _pull_covariance: Array

    def __init__(self, lines: Lines, hum_nt: float) -> None:
        self._motion, self._gradient = lines.motion, lines.gradient
        self._count = count = len(lines.motion.start)
        self._pairs = (self._gradient[:, :, None] * self._gradient[:, None, :]).reshape(
            -1, count**2
        )
        self._new_hum = np.diag(
            lines.motion.hums * (_NEW_HUM_FRINGES * fringe_nt(lines.sensor)) ** 2
        )
        live = np.flatnonzero(
            np.hstack([np.ones((count, 3)), np.outer(lines.motion.hums, [1] * 4)])
        )
        self._live = np.add.outer(live * count * TERMS, live)  # the covariance that is not always 0
        self.is_field = lines.motion.stirred == 1
        self._is_apart = ~self.is_field & (lines.motion.stirred > 0)
        self._resting = float(lines.motion.calm_jerk[self.is_field].max())
        self._most_surprise = 12.0 + 2.4 * count  # chi-squared passes it 3 times in 10,000
        self.time_s = math.nan
        self.unrest = 0.0
        self._own_unrest = np.zeros(count)  # of the quantities that are no part of the field
        self._calm_s = _QUICKEST_CALM_S
        self.state = np.zeros((count, TERMS))
        self.state[:, 0] = lines.motion.start
        self.reopen(lines.motion.spreads, hum_nt)

    def reopen(self, spreads: Array, hum_nt: float) -> None:
        """Doubt all by these σ. The values and rates stay as the best guess."""
        hums_nt = np.outer(self._motion.hums, np.full(4, hum_nt))
        self.covariance = np.diag(np.hstack([spreads, hums_nt]).ravel() ** 2)
        self.state[:, 2:] = 0.0
        self._forget_surprise()

    def rouse(self) -> None:
        """The field moves more than was thought."""
        self.unrest = min(8 * (self.unrest + self._resting), _MOST_UNREST)

    def stir(self, least_unrest: float) -> None:
        """The fringe was lost, so the field is livelier than was thought, and may stay so."""
        self.unrest = min(max(30 * (self.unrest + self._resting), least_unrest), _MOST_UNREST)
        self._calm_s = min(2 * self._calm_s, _SLOWEST_CALM_S)

    @property
    def jerk(self) -> Array:
        return self._motion.calm_jerk + self._motion.stirred * self.unrest + self._own_unrest

    @property
    def variances(self) -> Array:
        """Of `state`, in its shape."""
        return self.covariance.diagonal().reshape(self.state.shape)

    def offset_s(self, time_s: float) -> float:
        """How far a time is ahead of the filter, which has none before its first result."""
        return 0.0 if math.isnan(self.time_s) else time_s - self.time_s

    def worst_sigmas_hz(self, offsets_s: Array) -> Array:
        """The σ of the least known line at each of these times ahead."""
        blocks = self.covariance.reshape(self._count, TERMS, self._count, TERMS)
        by_line = self._pairs @ blocks.transpose(0, 2, 1, 3).reshape(-1, TERMS**2)
        terms = basis(offsets_s)
        squares = (terms[:, :, None] * terms[:, None, :]).reshape(len(terms), -1)
        wander = np.outer(self._gradient**2 @ self.jerk, offsets_s**5 / 20)
        return np.sqrt((by_line @ squares.T + wander).max(axis=0))

    def advance(self, time_s: float) -> None:
        step_s = max(self.offset_s(time_s), 0.0)
        self.time_s = time_s
        move = np.eye(TERMS)
        move[0, 1] = move[1, 2] = step_s
        move[0, 2] = step_s**2 / 2
        count = self._count
        noise = np.zeros((count, TERMS, count, TERMS))
        each = np.arange(count)
        jerk = step_s**_JERK_POWERS / _JERK_DIVISORS
        noise[each, :3, each, :3] = self.jerk[:, None, None] * jerk
        for first, rate in zip((3, 5), MAINS_RAD_PER_S.tolist(), strict=True):
            cos, sin = math.cos(rate * step_s), math.sin(rate * step_s)
            move[first : first + 2, first : first + 2] = (cos, sin), (-sin, cos)
            hum = self.state[:, first : first + 2]
            wander = min(step_s, 10.0) * (_HUM_WANDER * hum @ hum.T + self._new_hum)
            noise[:, first, :, first] = noise[:, first + 1, :, first + 1] = wander
        self.state = self.state @ move.T
        size = count * TERMS
        half = (move @ self.covariance.reshape(count, TERMS, size)).reshape(-1, TERMS)
        self.covariance = (half @ move.T).reshape(size, size) + noise.reshape(size, size)
        calming = math.exp(-step_s / self._calm_s)
        self.unrest, self._own_unrest = calming * self.unrest, calming * self._own_unrest
        self._calm_s += (_QUICKEST_CALM_S - self._calm_s) * min(step_s / _FORGIVE_S, 1.0)
        kept = math.exp(-step_s / _SURPRISE_MEMORY_S)
        self._pull, self._pull_covariance = kept * self._pull, kept**2 * self._pull_covariance

    def rows(self, line: Array, terms: Array) -> Array:
        """The Hz that each setting's line moves for a unit of each part of the state."""
        return (self._gradient[line][:, :, None] * terms[:, None, :]).reshape(len(line), -1)

    def update(self, rows: Array, misses: Array) -> bool:
        """Learn from `misses` = `rows` · error + noise of unit variance. True for a surprise."""
        information, pull = rows.T @ rows, rows.T @ misses
        if is_surprised := self._is_surprised(information[::TERMS], pull[::TERMS]):
            self.rouse()
            self.covariance *= 3
            self._forget_surprise()
        # Scaled to a unit diagonal, since the variances span twenty powers of ten.
        scale = np.sqrt(self.covariance.take(self._live).diagonal()) + 1e-12
        scales = np.outer(scale, scale)
        prior = self.covariance.take(self._live) / scales
        weighed = prior @ (information.take(self._live) * scales)
        after = np.linalg.solve(np.eye(len(scale)) + weighed, prior)
        self.covariance.put(self._live, (after + after.T) * (scales / 2))
        self.state = self.state + (self.covariance @ pull).reshape(self.state.shape)
        squares = self.state[:, 1:3] ** 2 - _CLEAR_MOTION * self.variances[:, 1:3]
        rate2, acceleration2 = np.maximum(squares[self.is_field].sum(axis=0), 0.0)
        moving = _JERK_PER_RATE**2 * rate2 + _JERK_PER_ACCELERATION**2 * acceleration2
        self.unrest = min(max(self.unrest, moving), _MOST_UNREST)
        squares -= _CLEAR_MOTION * self.variances[:, 1:3]  # one alone passes more often by chance
        own = np.maximum(squares, 0.0) @ (_JERK_PER_RATE**2, _JERK_PER_ACCELERATION**2)
        self._own_unrest = np.maximum(self._own_unrest, own * self._is_apart)
        return is_surprised

    def _is_surprised(self, information: Array, pull: Array) -> bool:
        """Whether the latest shots have kept pulling the values one way."""
        self._pull = self._pull + pull
        self._pull_covariance = self._pull_covariance + (
            information[:, ::TERMS] + information @ self.covariance @ information.T
        )
        ridge = np.diag(1e-6 * self._pull_covariance.diagonal() + 1e-300)
        surprise = self._pull @ np.linalg.solve(self._pull_covariance + ridge, self._pull)
        return bool(surprise > self._most_surprise)

    def _forget_surprise(self) -> None:
        self._pull = np.zeros(self._count)
        self._pull_covariance = np.zeros((self._count, self._count))
