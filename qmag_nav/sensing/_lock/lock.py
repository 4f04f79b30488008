"""Search, follow, check and report: the life of a lock, window by window."""

import math
from typing import NamedTuple

import numpy as np

from qmag_nav.arrays import Array
from qmag_nav.sensing._lock.kalman import Lines, MotionFilter, Shots, basis
from qmag_nav.sensing._lock.outcomes import Fading, Suspicion, compare
from qmag_nav.sensing._lock.schedule import Checks, Schedule
from qmag_nav.sensing._lock.window import STRETCH_S, Record, Stretch, fit_stretch
from qmag_nav.sensing.batches import BatchResult
from qmag_nav.sensing.bounds import fringe_nt
from qmag_nav.sensing.motion import MOST_DISPERSION, surprising_misfit

# In log odds.
_PROOF = 4.6  # that a window's closing shots need against a random phase
_WARY_PROOF = 3.0  # that they need against each other way of being lost, after a search or an alarm
_DOUBT, _ALARM, _LOST = 3.0, 5.5, 11.0
_PROOF_PER_CHECK = 0.32
_LAST_SHARE = 0.03
_SHAKEN = 0.7  # working fringes that fade to this share call for a shorter tau
_CLOSING_CHECKS = 48  # shots vouch for a window from as long before its end as these take
_OVERRUN = 0.4  # of the budget, for more checks while in doubt
_MOST_EXTRA_CHECKS = 200
_LEAST_BUDGET_CHECKS = 60
_STILL_SEARCHING = 3.0  # tau has grown by this in the latest stretch
_HUM_NT = (15.0, 60.0, 15.0, 300.0)  # the hum that searches allow for, in turn
_NEARBY_FRINGES = 25.0
_LEAST_SETTINGS = 8


class Verdict(NamedTuple):
    """A window's status, and its stretches in order. Their covariances take in any misfit."""

    status: str
    stretches: list[Stretch]


class FringeLock:
    """Its state depends on the results absorbed and on where windows end, and on nothing else."""

    elapsed_s: float
    _precession_s: float
    _first_precession_s: float
    _records: list[Record]
    _stretches: list[Stretch]
    _suspicion: Suspicion
    _faded_work: Fading
    _faded_checks: Fading
    _is_confirmed: bool

    def __init__(self, lines: Lines, budget_s: float) -> None:
        self.lines, self.budget_s = lines, budget_s
        self.schedule = Schedule(lines)
        self._check_s = self.schedule.check_s(self.schedule.best_s, Checks(0, lines.order))
        self.least_budget_s = _LEAST_BUDGET_CHECKS * self._check_s
        self._closing_s = budget_s - _CLOSING_CHECKS * self._check_s
        self._overrun_s = min(_OVERRUN * budget_s, _MOST_EXTRA_CHECKS * self._check_s)
        self._fringe_nt = fringe_nt(lines.sensor)
        self._searches = 0
        self._turn = 0
        self.dispersion = 1.0
        self.motion = MotionFilter(lines, self._hum_nt)
        self._begin_search()
        self._begin_window()

    def next_shots(self, start_s: float) -> Shots | None:
        """The shots to run from `start_s`, or None when the window is over. It changes no state."""
        schedule, left_s = self.schedule, self.budget_s - self.elapsed_s
        pace = schedule.pace(self.motion, start_s)
        checks = self._checks_wanted(are_last=left_s < _LAST_SHARE * self.budget_s)
        size = 0 if self._is_searching else checks.size
        check_s = schedule.check_s(pace.precession_s, checks)
        work_s = left_s - size * check_s
        if work_s > 1.2 * pace.batch_s:
            work_s, size = work_s / math.ceil(work_s / pace.batch_s - 0.2), 0
        elif work_s < 2 * schedule.turn_s(pace.precession_s) + 0.01 * self.budget_s:
            room = int((left_s + self._overrun_s) / check_s)
            work_s, size = 0.0, min(size, room, max(int(pace.batch_s / check_s), 8))
            if size <= 0:
                return None
        pace, checks = pace._replace(batch_s=work_s), checks._replace(size=size)
        return schedule.shots(self.motion, start_s, self._turn, pace, checks)

    def absorb(self, result: BatchResult, line: Array, drive_hz: Array) -> None:
        sensor, batch = self.lines.sensor, result.batch
        motion, half_s = self.motion, (result.end_s - result.start_s) / 2
        motion.advance(result.start_s + half_s)
        if self._has_drifted_away():
            self._search_again(is_nearby=False)
            motion = self.motion
            motion.advance(result.start_s + half_s)
        offsets_s = result.offsets_s(sensor.overhead_s)
        terms = basis(offsets_s - half_s)
        rows = motion.rows(line, terms)
        outcomes = compare(
            self.lines,
            Shots(batch, line, drive_hz),
            result.counts,
            terms @ motion.state.T,
            ((rows @ motion.covariance) * rows).sum(axis=1),
            fringe_hz=1 / self._precession_s,
            dispersion=self.dispersion,
        )
        charged_s = self.elapsed_s + batch.durations_s(sensor.overhead_s).cumsum()
        self.elapsed_s = float(charged_s[-1])
        self._turn += len(batch) // self.schedule.width
        self._suspicion.add(line, outcomes.rivals, charged_s > self._closing_s)
        if self._suspicion.levels.max() > _LOST:
            self._search_again(is_nearby=self._is_confirmed)
            return
        works = outcomes.steepness > 0.25
        self._faded_work.add(outcomes.depths[:, works])
        self._faded_checks.add(outcomes.depths[:, ~works])
        if self._suspicion.levels.max() > _ALARM:
            self._is_wary = True
        works &= outcomes.slopes != 0  # with no light, a shot says nothing
        if not works.any():
            return
        slopes, misses = outcomes.slopes[works], outcomes.misses[works]
        self._records.append(
            Record(
                result.start_s + offsets_s[works],
                slopes[:, None] * self.lines.gradient[line[works]],
                misses,
                terms[works] @ motion.state.T,
            )
        )
        if motion.update(slopes[:, None] * rows[works], misses):
            self._is_wary = True
        self._precession_s = float(batch.tau_s[works].mean()) + sensor.tau_offset_s + 1e-12
        self._first_precession_s = min(self._first_precession_s, self._precession_s)
        self._fit_finished_stretch()

    def finish_window(self) -> Verdict:
        self._fit_stretch()
        stretches, status = self._stretches, "ok"
        misfit = sum(stretch.misfit for stretch in stretches)
        freedom = sum(stretch.freedom for stretch in stretches)
        has_step = any(stretch.step_chance > 0.5 for stretch in stretches)
        at_work, at_checks = self._faded_work.finish_window(), self._faded_checks.finish_window()
        widening = min(at_work, at_checks) ** -2
        if at_work < _SHAKEN:
            self.motion.rouse()
        if self._was_lost or freedom < 1:
            status = "no_fringe"
        elif self._is_searching or self._checks_wanted(are_last=True).size:
            status = "unconfirmed"
        else:
            if not self._is_confirmed:
                self._suspicion = Suspicion(self.lines.slips)
            self._is_confirmed, self._is_wary, self._searches = True, False, 0
            is_scattered = misfit > surprising_misfit(freedom)  # by more than has been learnt
            if has_step or is_scattered or self.dispersion * widening > MOST_DISPERSION:
                status = "misfit"
            self._learn_dispersion(misfit, freedom)
        if has_step and self._is_confirmed:  # the filter has taken it for motion and hum
            self._search_again(is_nearby=True)
        self._begin_window()
        return Verdict(status, [_widened(stretch, widening) for stretch in stretches])

    def _learn_dispersion(self, misfit: float, freedom: float) -> None:
        margin = 1 + 2 / math.sqrt(freedom) * (self.dispersion < 1.2)  # an ideal sensor stays at 1
        self.dispersion *= (misfit / freedom / margin) ** 0.3
        self.dispersion = min(max(self.dispersion, 1.0), MOST_DISPERSION)

    @property
    def _hum_nt(self) -> float:
        return max(_HUM_NT[self._searches // 2 % len(_HUM_NT)], self._fringe_nt / 60)

    @property
    def _is_searching(self) -> bool:
        is_climbing = self._precession_s > _STILL_SEARCHING * self._first_precession_s
        return self._was_lost or (is_climbing and not self._is_confirmed)

    def _checks_wanted(self, *, are_last: bool) -> Checks:
        """Doubts wait for the window's end, since most pass by themselves."""
        suspicion, order = self._suspicion, self.lines.order
        if (missing := _PROOF - suspicion.proof[-1]) > 0 or not are_last:
            return Checks(math.ceil(missing / _PROOF_PER_CHECK) + 1 if missing > 0 else 0, order)
        doubts = suspicion.levels - _DOUBT
        if self._is_wary:
            doubts = np.maximum(doubts, _WARY_PROOF - suspicion.proof)
        if doubts.max() <= 0:
            return Checks(0, order)
        lines = suspicion.lines_of(doubts > 0)
        each = doubts.max() / _PROOF_PER_CHECK / 2 + 2
        return Checks(math.ceil(each * math.ceil(len(lines) / 2)), lines, are_long=True)

    def _has_drifted_away(self) -> bool:
        """After a long gap the prediction is worse than none."""
        return bool((self.motion.variances[:, 0] > 4 * self.lines.motion.spreads[:, 0] ** 2).any())

    def _search_again(self, *, is_nearby: bool) -> None:
        spreads, motion = self.lines.motion.spreads, self.motion
        self._searches += 1
        if is_nearby:
            share = min(_NEARBY_FRINGES * self._fringe_nt / spreads[0, 0], 1.0)
            hum_nt = self._hum_nt + float(np.abs(motion.state[:, 3:]).max())
            is_stiff = self.lines.motion.stirred[:, None] == 0
            kept = 2 * np.sqrt(motion.variances[:, :3])
            motion.reopen(np.where(is_stiff, kept, spreads * (share, 1.0, 1.0)), hum_nt)
            motion.stir((spreads[0, 2] / 4) ** 2)
        else:
            self.motion = MotionFilter(self.lines, self._hum_nt)
            # Every other search allows for a field that shakes.
            self.motion.unrest = (self._searches % 2) * (10 * spreads[0, 2]) ** 2
        self._begin_search()
        self._records, self._stretches, self._was_lost = [], [], True

    def _begin_search(self) -> None:
        self._suspicion = Suspicion(np.vstack([self.lines.search_slips, self.lines.slips]))
        self._faded_work, self._faded_checks = Fading(), Fading()
        self._is_confirmed = False
        self._is_wary = True
        self._precession_s = self.schedule.pace(self.motion, self.motion.time_s).precession_s
        self._first_precession_s = self._precession_s

    def _begin_window(self) -> None:
        self.elapsed_s = 0.0
        self._records, self._stretches = [], []
        self._was_lost = False
        self._first_precession_s = self._precession_s
        self._suspicion.proof[:] = 0.0

    def _fit_finished_stretch(self) -> None:
        """A long window is an odd number of stretches, so that one is its middle."""
        count = 2 * round((self.budget_s / STRETCH_S - 1) / 2) + 1
        done = len(self._stretches) + 1
        if done < count and self.elapsed_s >= (done - 0.1) * self.budget_s / count:
            self._fit_stretch()
            self._first_precession_s = self._precession_s

    def _fit_stretch(self) -> None:
        if sum(len(record.misses) for record in self._records) >= _LEAST_SETTINGS:
            record = Record(*map(np.concatenate, zip(*self._records, strict=True)))
            self._stretches.append(fit_stretch(record, self.motion, self.schedule.width))
            self._records = []


def _widened(stretch: Stretch, factor: float) -> Stretch:
    return stretch._replace(
        middle_covariance=factor * stretch.middle_covariance,
        mean_covariance=factor * stretch.mean_covariance,
    )
