"""From a policy's choice to a batch: its size, its phases, and the shots that check the fringe."""

import math
from typing import NamedTuple

import numpy as np

from qmag_nav.arrays import Array
from qmag_nav.sensing import ramsey
from qmag_nav.sensing.batches import ShotBatch
from qmag_nav.sensing.bounds import best_tau_s
from qmag_nav.sensing.policies.base import Choice, usual_tau_s
from qmag_nav.sensing.ramsey import SensorSettings

FULL_CHECK = 30  # settings; each adds about 0.4 to the log odds of the true fringe
# As shares of the working tau. Short ones are cheap; long ones rule out half a fringe, and hum.
_CHECK_TAUS = (0.12, 0.75)
_GOLDEN = (math.sqrt(5) - 1) / 2
# Unequal taus share no fringe, and shots that lean off quadrature see a shift of half a fringe.
# So, for a little of their precision, the working shots of a last batch check it too.
_SPREAD_TAUS = np.array([1.27, 0.87, 1.09, 0.7])
_SPREAD_LEANS_RAD = np.array([0.35, -0.35, -0.35, 0.35])
_SPREAD_CHECKS = 4.4  # for as long as this many full sets of checks
_PAIRED_SPREAD = 1 / 3  # a bright sensor's checks are too brief to show a phase offset in that time
_PAIR_S = 0.004
_MOST_PAIRS = 8  # of one setting


class Target(NamedTuple):
    """The fringe that checks aim at, as expected at the batch's start."""

    field_nt: float
    sigma_nt: float
    rate_nt_per_s: float
    has_near_rivals: bool


class Planner:
    """Builds batches for one sensor. Fields and rates are those expected at a batch's start.

    With `paired`, shots come in even numbers, for `in_pairs`.
    """

    def __init__(self, sensor: SensorSettings, *, paired: bool = False) -> None:
        self.sensor = sensor
        self.best_tau_s = best_tau_s(sensor)
        self._step = 2 if paired else 1
        self.longest_shot_s = _SPREAD_TAUS.max() * self.best_tau_s + sensor.overhead_s
        self.longest_shot_s *= self._step
        good = ramsey.shots_per_good_shot(sensor)
        self._check_repetitions = good + good % self._step
        self.longest_checks_s = FULL_CHECK * self.check_cost_s(Target(0.0, 1e-9, 0.0, True))

    def shots_to_gain(self, gain: float, sigma_nt: float, shot_s: float) -> int:
        """Shots of `shot_s` that fill the time the usual tau needs to add `gain` times the
        information held. So a batch lasts as long whatever the policy chooses."""
        tau_s = usual_tau_s(self.sensor, sigma_nt)
        each = float(ramsey.quadrature_information(self.sensor, tau_s)) * sigma_nt**2
        return max(1, round(gain / each * (tau_s + self.sensor.overhead_s) / shot_s))

    def check_cost_s(self, target: Target) -> float:
        """The mean time of one check."""
        tau_s = sum(_CHECK_TAUS) / 2 * usual_tau_s(self.sensor, target.sigma_nt)
        return self._check_repetitions * (tau_s + self.sensor.overhead_s)

    def shot_cost_s(self, tau_s: float) -> float:
        """What is charged for a shot at the playable tau nearest to `tau_s`."""
        sensor = self.sensor
        if sensor.has_beats:
            tau_s = float(ramsey.revival_s(sensor, tau_s))
        steps = max(round((tau_s - sensor.tau_offset_s) / sensor.tau_step_s), 1)
        return steps * sensor.tau_step_s + sensor.overhead_s

    def shots_that_fit(self, tau_s: float, time_s: float) -> int:
        return int(time_s / self.shot_cost_s(tau_s) * (1 - 1e-12)) // self._step * self._step

    def work(
        self, choice: Choice, shots: int, field_nt: float, rate_nt_per_s: float, parts: int = 1
    ) -> ShotBatch:
        """The choice in `parts`, or as many as it takes for the phase to keep up with the field."""
        duration_s = shots * (choice.tau_s + self.sensor.overhead_s)
        turn_rad = self.sensor.gamma * choice.tau_s * abs(rate_nt_per_s) * duration_s
        steps = max(shots // self._step, 1)
        parts = min(max(parts, 1 + int(turn_rad / 0.2)), steps, 16)
        repetitions = self._step * np.array([(steps + part) // parts for part in range(parts)])
        taus_s = np.array([choice.tau_s] * parts)
        return self._aim(taus_s, choice.phase_rad, repetitions, field_nt, rate_nt_per_s)

    def checks(self, count: int, target: Target, *, turn: int, lean_rad: float = 0.0) -> ShotBatch:
        """Shots on the bright and dark extremes of unrelated taus, which only the truth predicts.

        Working shots cannot do this: in quadrature a lost fringe reads like a perfect lock.
        Each `turn` has other taus. Leaning off the extremes tells a field above the target from
        one below it.
        """
        index = np.arange(count)
        shortest, longest = _CHECK_TAUS
        shares = shortest + (longest - shortest) * ((index + turn % 1000) * _GOLDEN % 1)
        repetitions = np.full(count, self._check_repetitions)
        taus_s = shares * usual_tau_s(self.sensor, target.sigma_nt)
        extremes_rad = np.pi * (1 - index % 2) + lean_rad * (-1) ** (index // 2)
        return self._aim(taus_s, extremes_rad, repetitions, target.field_nt, target.rate_nt_per_s)

    def last_batch(
        self,
        choice: Choice,
        checks: ShotBatch,
        time_s: float,
        field_nt: float,
        rate_nt_per_s: float,
    ) -> ShotBatch:
        """Working shots and then the checks, which so vouch for all that came before them."""
        overhead_s = self.sensor.overhead_s
        work_s = time_s - checks.cost_s(overhead_s)
        spread_s = min(work_s, _SPREAD_CHECKS * self.longest_checks_s)
        if self._step > 1:
            spread_s = max(spread_s, _PAIRED_SPREAD * work_s)
        taus_s = np.append(choice.tau_s, _SPREAD_TAUS * min(choice.tau_s, self.best_tau_s))
        repetitions = np.zeros(len(taus_s), dtype=int)
        for index, tau_s in enumerate(taus_s):  # each takes up what the one before left over
            share_s = work_s / (len(taus_s) - index) if index else work_s - spread_s
            repetitions[index] = self.shots_that_fit(tau_s, max(share_s, 0))
            work_s -= repetitions[index] * self.shot_cost_s(tau_s)
        used = repetitions > 0
        if not used.any():
            return checks
        leaning_rad = choice.phase_rad + np.append(0.0, _SPREAD_LEANS_RAD)
        work = self._aim(
            taus_s[used], leaning_rad[used], repetitions[used], field_nt, rate_nt_per_s
        )
        moved_nt = rate_nt_per_s * work.cost_s(overhead_s)
        phases = checks.phase_rad - ramsey.phase_per_nt(self.sensor, checks.tau_s) * moved_nt
        return ShotBatch(
            np.concatenate([work.tau_s, checks.tau_s]),
            np.concatenate([work.phase_rad, phases % math.tau]),
            np.concatenate([work.repetitions, checks.repetitions]),
        )

    def _aim(
        self,
        taus_s: Array,
        fringe_phase_rad: Array | float,
        repetitions: Array,
        field_nt: float,
        rate_nt_per_s: float,
    ) -> ShotBatch:
        """Put the expected field at `fringe_phase_rad`. Taus include the pulses' offset."""
        sensor = self.sensor
        taus_s = ramsey.revival_s(sensor, taus_s)
        steps = np.maximum(np.rint((taus_s - sensor.tau_offset_s) / sensor.tau_step_s), 1)
        taus_s = steps * sensor.tau_step_s
        durations_s = repetitions * (taus_s + sensor.overhead_s)
        fields_nt = field_nt + rate_nt_per_s * (durations_s.cumsum() - durations_s / 2)
        phases = fringe_phase_rad - ramsey.phase_per_nt(sensor, taus_s) * fields_nt
        if sensor.hyperfine_hz or sensor.phase_offset_rad:
            phases -= ramsey.fringe(sensor, taus_s)[1]
        return ShotBatch(taus_s, phases % math.tau, repetitions)


def in_pairs(batch: ShotBatch, overhead_s: float) -> ShotBatch:
    """Half of each setting's shots half a turn on, which tells the fringe from the laser.

    A long setting is several pairs, each the mirror of the last, so that a drift cancels too.
    """
    halves = batch.repetitions // 2
    pairs = np.clip(2 * np.rint(batch.durations_s(overhead_s) / _PAIR_S / 2), 1, _MOST_PAIRS)
    pairs = np.minimum(pairs.astype(int), halves)
    owner = np.repeat(np.arange(len(batch)), pairs)
    place = np.arange(len(owner)) - (pairs.cumsum() - pairs)[owner]
    turns = (place[:, None] + (0, 1)).ravel() % 2
    return ShotBatch(
        batch.tau_s[owner].repeat(2),
        (batch.phase_rad[owner].repeat(2) + np.pi * turns) % math.tau,
        ((halves[owner] + place) // pairs[owner]).repeat(2),
    )
