"""The next shots of a lock: as long a tau as the prediction allows, aimed shot by shot."""

import math
from typing import NamedTuple

import numpy as np

from qmag_nav.arrays import Array
from qmag_nav.sensing import ramsey
from qmag_nav.sensing._lock.kalman import Lines, MotionFilter, Shots, basis
from qmag_nav.sensing.batches import ShotBatch
from qmag_nav.sensing.bounds import best_tau_s

_PHASE_SPREAD_RAD = 0.5  # of the prediction (1σ), which sets tau
_HARMLESS_SPREAD_RAD = 0.25
_BATCHES_S = np.array([0.008, 0.014, 0.019, 0.026, 0.036, 0.05])
_MOST_GROWTH = 1.42  # of the prediction's σ during a batch
_SEARCH_GAIN = 1.0  # the information that a searching batch adds, as a share of what is held
_LONGEST_SETTING_S = 8e-4  # short against a period of the mains
_SHORTEST_TAU_S = 2e-8
_TAU_DITHER = 0.2  # unequal taus share no fringe
_LEAN_RAD = 0.35
_GOLDEN = (math.sqrt(5) - 1) / 2
_BEAT_STEPS = np.arange(16) / 16


class Pace(NamedTuple):
    """The time of precession that the prediction allows, and how long a batch may last."""

    precession_s: float
    batch_s: float


class Checks(NamedTuple):
    """How many, on which lines in turn. `are_long` ones best tell a slip from the prediction."""

    size: int
    lines: Array
    are_long: bool = False

    @property
    def taus(self) -> tuple[float, float]:
        """The shortest and the longest, as shares of the working tau."""
        return (0.45, 1.0) if self.are_long else (0.05, 0.8)


class Schedule:
    """A turn is one setting, or for photon counts a pair half a turn apart, which cancels the
    laser. `turn` counts them, and so carries the cycle of lines and phases from batch to batch."""

    def __init__(self, lines: Lines) -> None:
        self._lines, self._sensor = lines, lines.sensor
        self.best_s = best_tau_s(lines.sensor) + lines.sensor.tau_offset_s
        self.width = 2 if lines.sensor.counts_photons else 1
        self._check_repetitions = math.ceil(ramsey.shots_per_good_shot(lines.sensor) / self.width)
        self._shortest_s = lines.sensor.tau_offset_s + max(_SHORTEST_TAU_S, lines.sensor.tau_step_s)

    def pace(self, motion: MotionFilter, start_s: float) -> Pace:
        ahead_s = max(motion.offset_s(start_s), 0.0) + np.append(0.0, _BATCHES_S)
        per_s = math.tau * np.maximum.accumulate(motion.worst_sigmas_hz(ahead_s))
        harmless = _HARMLESS_SPREAD_RAD / self.best_s
        fits = per_s[1:] <= max(_MOST_GROWTH * per_s[0], harmless)
        if per_s[0] * self.best_s > _PHASE_SPREAD_RAD:
            shot_s = self._shot_s(_PHASE_SPREAD_RAD / per_s[0])
            shots = ramsey.shots_per_good_shot(self._sensor) * len(motion.state)
            fits &= _SEARCH_GAIN * shots * shot_s / (0.75 * _PHASE_SPREAD_RAD**2) >= _BATCHES_S
        index = max(int(fits.sum()) - 1, 0)
        precession_s = min(2 * _PHASE_SPREAD_RAD / (per_s[0] + per_s[index + 1]), self.best_s)
        return Pace(max(precession_s, self._shortest_s), float(_BATCHES_S[index]))

    def check_s(self, precession_s: float, checks: Checks) -> float:
        """The mean time of one check."""
        shot_s = self._shot_s(sum(checks.taus) / 2 * precession_s)
        return self.width * self._check_repetitions * shot_s

    def turn_s(self, precession_s: float) -> float:
        """The least time of one working turn."""
        return self.width * self._shot_s(precession_s)

    def is_finely_timed(self, batch: ShotBatch) -> bool:
        """Whether no setting is longer than this schedule would make it."""
        is_long = batch.durations_s(self._sensor.overhead_s) > 2 * _LONGEST_SETTING_S
        return not (is_long & (batch.repetitions > self._check_repetitions)).any()

    def shots(
        self, motion: MotionFilter, start_s: float, turn: int, pace: Pace, checks: Checks
    ) -> Shots:
        """Working shots for the pace's `batch_s`, then checks on the fringe's extremes."""
        cycle, turn_s = len(self._lines.order), self.turn_s(pace.precession_s)
        most = min(self.width * _LONGEST_SETTING_S, pace.batch_s / (2 * cycle)) / turn_s
        each = max(int(most), 1)
        working = round(pace.batch_s / (each * turn_s))
        turns = turn + np.arange(max(working + checks.size, 1))
        is_check = np.arange(len(turns)) >= len(turns) - checks.size
        laps, spread = turns // np.where(is_check, len(checks.lines), cycle), turns * _GOLDEN % 1
        shares = np.where(
            is_check,
            checks.taus[0] + (checks.taus[1] - checks.taus[0]) * spread,
            1 + _TAU_DITHER * (2 * spread - 1),
        )
        # Off quadrature a shot also vouches for the fringe. That is worth its cost while the
        # prediction is what limits tau.
        lean_rad = _LEAN_RAD * min(2 * (1 - pace.precession_s / self.best_s), 1.0)
        aims_rad = np.where(is_check, 0.0, math.pi / 2 + lean_rad * (1 - laps // 2 % 2 * 2))
        aims_rad += math.pi * (laps % 2)
        repetitions = np.where(is_check, self._check_repetitions, each)
        line = np.where(
            is_check, checks.lines[turns % len(checks.lines)], self._lines.order[turns % cycle]
        )
        offset_s = max(motion.offset_s(start_s), 0.0)
        tau_s = self._playable_s(shares * pace.precession_s, line, motion, offset_s)
        return self._aim(motion, offset_s, line, tau_s, aims_rad, repetitions)

    def _shot_s(self, precession_s: float) -> float:
        return max(precession_s - self._sensor.tau_offset_s, 0.0) + self._sensor.overhead_s

    def _playable_s(
        self, precession_s: Array, line: Array, motion: MotionFilter, offset_s: float
    ) -> Array:
        """Taus on the clock's steps, moved to where the hyperfine lines add up best."""
        sensor = self._sensor
        choices_s = precession_s[:, None]
        if sensor.has_beats:
            reach_s = np.minimum(choices_s, 1 / sensor.hyperfine_hz)
            choices_s = choices_s + reach_s * (0.25 - _BEAT_STEPS)
        choices_s = np.maximum(choices_s, self._shortest_s) - sensor.tau_offset_s
        choices_s = np.rint(choices_s / sensor.tau_step_s) * sensor.tau_step_s
        if not sensor.has_beats:
            return choices_s[:, 0]
        values = np.repeat(basis(np.array([offset_s])) @ motion.state.T, len(line), axis=0)
        lower_hz, middle_hz, upper_hz = self._lines.frequencies_hz(line, values).T
        # The size alone matters, and real cosines of small turns are many times quicker.
        times_s, (lower, middle, upper) = choices_s + sensor.tau_offset_s, sensor.line_shares
        below, above = (
            (math.tau * (gap_hz[:, None] * times_s % 1)).astype(np.float32)
            for gap_hz in (middle_hz - lower_hz, upper_hz - middle_hz)
        )
        beats = lower * middle * np.cos(below) + middle * upper * np.cos(above)
        powers = (
            lower**2 + middle**2 + upper**2 + 2 * (beats + lower * upper * np.cos(below + above))
        )
        return choices_s[np.arange(len(line)), (powers * times_s).argmax(axis=1)]

    def _aim(
        self,
        motion: MotionFilter,
        offset_s: float,
        line: Array,
        tau_s: Array,
        aims_rad: Array,
        repetitions: Array,
    ) -> Shots:
        lines, width = self._lines, self.width
        durations_s = width * repetitions * (tau_s + self._sensor.overhead_s)
        values = basis(offset_s + durations_s.cumsum() - durations_s / 2) @ motion.state.T
        frequencies_hz = lines.frequencies_hz(line, values)
        drive_hz = frequencies_hz @ self._sensor.line_shares * (not lines.is_drive_fixed)
        phase_rad = aims_rad - np.angle(lines.phasors(frequencies_hz - drive_hz[:, None], tau_s))
        phase_rad = (phase_rad[:, None] + math.pi * np.arange(width)).ravel() % math.tau
        batch = ShotBatch(tau_s.repeat(width), phase_rad, repetitions.repeat(width))
        return Shots(batch, line.repeat(width), drive_hz.repeat(width))
