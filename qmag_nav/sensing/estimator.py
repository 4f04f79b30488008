"""The field estimator of one sensor: it asks for batches of shots, and sees only their outcomes."""

import math
from functools import partial
from typing import Protocol

import numpy as np

from qmag_nav.errors import InputError
from qmag_nav.sensing import priors
from qmag_nav.sensing._hum import HumFollower
from qmag_nav.sensing.batches import BatchResult, FieldEstimate, ShotBatch, check_counts
from qmag_nav.sensing.estimator_settings import EstimatorSettings
from qmag_nav.sensing.planning import FULL_CHECK, Planner, Target, in_pairs
from qmag_nav.sensing.policies.base import Belief, Policy
from qmag_nav.sensing.policies.registry import make_policy
from qmag_nav.sensing.posterior import DOUBT_TO_ACQUIRE, FieldPosterior, expected_motion
from qmag_nav.sensing.ramsey import SensorSettings

__all__ = ["EstimatorSettings", "FieldEstimator"]

# The information that a batch adds, as a multiple of what is held. Small steps search fastest; a
# longer budget (here in full sets of checks) can afford larger ones, and so fewer round trips.
_SEARCH_BUDGETS = (2.7, 5.4, 32.0, 80.0)
_SEARCH_GAINS = (1.1, 1.7, 1.7, 5.5)
_TRACK_GAIN = 4.0
_TRACK_FRINGES = 0.085  # a tracking batch ends before the prediction's σ passes this
_STRETCH = 1.4  # the last batch grows by up to this, which saves a small one after it
_CHECK_LOG_ODDS = 0.4
_LEAN_RAD = 0.3
# The most of a budget that goes to its closing checks.
_SEARCH_CHECK_SHARE = 0.11
_TRACK_CHECK_SHARE = 0.4
_PART_S = 0.001  # a search counts its shots this often, since a longer sum would average hum away
_QUIET_S = (0.5, 60.0)  # with no hum before the search takes over again: at first, and at most
_NORMAL = np.linspace(-4.5, 4.5, 19)
_NORMAL_WEIGHTS = np.exp(-0.5 * _NORMAL**2) / np.exp(-0.5 * _NORMAL**2).sum()


class _Driver(Protocol):
    def run(self, batch: ShotBatch) -> BatchResult: ...


class FieldEstimator:
    """Call `next_batch` and `absorb` until the budget is spent, then `finish_window`.

    Estimates depend only on the results absorbed and on where windows end, so recorded results
    give the same estimates with no call of `next_batch`. `policy` replaces the one in `settings`.
    """

    def __init__(
        self,
        sensor: SensorSettings | None = None,
        settings: EstimatorSettings | None = None,
        *,
        policy: Policy | None = None,
    ) -> None:
        self.sensor = sensor or SensorSettings()
        self.settings = settings or EstimatorSettings()
        self.policy = policy or make_policy(self.sensor, self.settings)
        self._is_paired = self.sensor.counts_photons and self.policy.tracks
        self._planner = Planner(self.sensor, paired=self._is_paired)
        least_s = 2 * self._planner.longest_shot_s
        if self.settings.budget_s < least_s:
            raise InputError(
                f"A budget of {self.settings.budget_s:g} s is less than two shots of this sensor; "
                f"give at least {1.05 * least_s:.2g} s."
            )
        room = self.settings.budget_s / self._planner.longest_checks_s
        self._search_gain = float(np.interp(room, _SEARCH_BUDGETS, _SEARCH_GAINS))
        self.reset()

    def reset(self) -> None:
        """Forget the field and the open window."""
        self.posterior = FieldPosterior(self.sensor, self.settings, self.policy)
        self.elapsed_s = 0.0
        self._shots = 0
        self._turn = 0
        self._window_start_s = math.nan
        self._last: BatchResult | None = None
        self._hum: HumFollower | None = None
        self._quiet_s = math.inf if self.settings.hum == "always" else _QUIET_S[0]
        self._mind_hum()

    @property
    def follows_hum(self) -> bool:
        return self._hum is not None

    def measure(self, driver: _Driver) -> FieldEstimate:
        """Spend one window's budget on the driver."""
        while (batch := self.next_batch()) is not None:
            self.absorb(driver.run(batch))
        return self.finish_window()

    def absorb(self, result: BatchResult) -> None:
        """Learn from a result, and charge its shots to the window."""
        batch, last = result.batch, self._last
        check_counts(result, self.sensor.counts_photons)
        if last is not None and result.end_s < last.start_s - self.settings.budget_s:
            self.reset()  # the clock has jumped back
        if not self.elapsed_s:
            self._window_start_s = result.start_s
        self.elapsed_s += batch.cost_s(self.sensor.overhead_s)
        self._shots += int(batch.repetitions.sum())
        self._turn += len(batch)
        if self._hum and not self._hum.could_have_asked_for(batch):
            self._hum = None
        if last is None or not _is_repeat(result, last):
            (self._hum or self.posterior).absorb(result)
        self._last = result

    def finish_window(self) -> FieldEstimate:
        """The estimate from the results since the last call. The field is carried forward."""
        end_s = self._last.end_s if self._last else 0.0
        if not self.elapsed_s:
            return FieldEstimate(end_s, *self.posterior.unknown_field(), 0.0, False, "no_data")
        middle_s = (self._window_start_s + end_s) / 2
        estimate = (self._hum or self.posterior).finish_window(middle_s, self.elapsed_s)
        self.elapsed_s, self._shots = 0.0, 0
        self._mind_hum()
        return estimate

    def _mind_hum(self) -> None:
        """Between windows, hand over to the lock that follows hum, or take over from it."""
        when = self.settings.hum if self.policy.tracks else "never"
        if self._hum:
            if self._hum.quiet_s > self._quiet_s:
                self._hum, self._quiet_s = None, min(2 * self._quiet_s, _QUIET_S[1])
        elif when == "always" or (when == "auto" and self.posterior.suspects_hum):
            motion = expected_motion(self.sensor, self.settings, self.policy)
            follower = HumFollower(self.sensor, self.settings.budget_s, *motion)
            if self.settings.budget_s >= follower.least_budget_s:
                self._hum = follower
                self.posterior.forget_hum()
            elif when == "always":
                raise InputError(
                    f"Following hum needs a budget of at least {1.05 * follower.least_budget_s:.2g}"
                    " s; lengthen it, or set estimator.hum to auto."
                )

    def next_batch(self, start_s: float | None = None) -> ShotBatch | None:
        """The shots to run next, or None once the budget is spent. It changes no state.

        `start_s` is when they will start, on the results' clock; by default, as the last ended.
        """
        end_s = self._last.end_s if self._last else 0.0
        start_s = end_s if start_s is None else max(start_s, end_s)
        if self._hum:
            return self._hum.next_batch(start_s)
        batch = self._plan(start_s)
        return in_pairs(batch, self.sensor.overhead_s) if batch and self._is_paired else batch

    def _plan(self, start_s: float) -> ShotBatch | None:
        left_s = self.settings.budget_s - self.elapsed_s
        planner, posterior = self._planner, self.posterior
        is_tracking = posterior.filter is None and posterior.prediction(start_s) is not None
        if left_s < (planner.longest_shot_s if is_tracking else self.sensor.overhead_s):
            return None
        if self.policy.tracks and (checks := self._early_checks(start_s, left_s)) is not None:
            return checks
        belief, rate = self._belief(start_s, left_s)
        choice = self.policy.choose(belief)
        most_shots = planner.shots_that_fit(choice.tau_s, left_s)
        if not most_shots:
            return None
        shot_s = planner.shot_cost_s(choice.tau_s)
        shots = choice.shots or planner.shots_to_gain(belief.gain, belief.sigma_nt, shot_s)
        if self.policy.tracks and not belief.is_blank:
            if is_tracking:
                shots = self._shots_in_sight(shots, shot_s, start_s)
            work_s = _STRETCH * shots * shot_s + planner.longest_shot_s
            if (checks := self._closing_checks(start_s, left_s, work_s)) is not None:
                return planner.last_batch(choice, checks, left_s, belief.mean_nt, rate)
        is_search = self.policy.tracks and posterior.track is None and not belief.is_blank
        parts = round(shots * shot_s / _PART_S) if is_search and not self._is_paired else 1
        return planner.work(choice, min(shots, most_shots), belief.mean_nt, rate, parts)

    def _belief(self, start_s: float, left_s: float) -> tuple[Belief, float]:
        """The belief at `start_s`, and the field's rate."""
        particles = self.posterior.filter
        belief = partial(Belief, left_s=left_s, shots=self._shots, gain=self._search_gain)
        if particles is not None:
            fields_nt = particles.fields_nt + particles.moved_nt(start_s)
            return belief(fields_nt, particles.weights), particles.prior.rate_nt_per_s
        if self.posterior.prediction(start_s) is not None:
            track = self._target(start_s)
            fields_nt = track.field_nt + track.sigma_nt * _NORMAL
            return belief(fields_nt, _NORMAL_WEIGHTS, gain=_TRACK_GAIN), track.rate_nt_per_s
        fields_nt, weights = np.linspace(*priors.searched_nt(self.sensor), 64), np.full(64, 1 / 64)
        return belief(fields_nt, weights, is_blank=True), 0.0

    def _target(self, start_s: float) -> Target:
        """The most likely fringe at `start_s`."""
        particles, track = self.posterior.filter, self.posterior.track
        if particles is None:
            assert track is not None
            track = track.steadied().at(start_s)
            return Target(track.field_nt, track.sigma_nt, track.rate.nt_per_s, True)
        peak, rate = particles.peak(), particles.prior.rate_nt_per_s
        field_nt = peak.field_nt + rate * (start_s - peak.time_s)
        has_near_rivals = particles.is_carried or peak.doubt > 5 * particles.elsewhere
        return Target(field_nt, math.sqrt(peak.variance_nt2), rate, has_near_rivals)

    def _shots_in_sight(self, shots: int, shot_s: float, start_s: float) -> int:
        """Shorten a tracking batch until the field at its end can still be predicted."""
        track = self.posterior.track
        assert track is not None
        limit_nt = max(_TRACK_FRINGES * self.posterior.fringe_nt, 1.5 * track.at(start_s).sigma_nt)
        while shots > 1 and track.at(start_s + shots * shot_s).sigma_nt > limit_nt:
            shots = int(0.85 * shots)
        return shots

    def _early_checks(self, start_s: float, left_s: float) -> ShotBatch | None:
        """Checks that settle a search, if the window has time to gain from tracking afterwards."""
        particles = self.posterior.filter
        if particles is None or not self.posterior.wants_checks(start_s):
            return None
        target = self._target(start_s)
        checks_s = FULL_CHECK * self._planner.check_cost_s(target)
        if left_s < 4 * checks_s:
            return None
        needed = math.log(max(particles.peak().doubt / DOUBT_TO_ACQUIRE, 1)) / _CHECK_LOG_ODDS
        count = min(int(needed) + 4, FULL_CHECK)
        lean_rad = _LEAN_RAD * (1 + target.has_near_rivals)
        return self._planner.checks(count, target, turn=self._turn, lean_rad=lean_rad)

    def _closing_checks(self, start_s: float, left_s: float, work_s: float) -> ShotBatch | None:
        """The checks that end the window, if they and `work_s` would use all that is left."""
        share = _SEARCH_CHECK_SHARE if self.posterior.track is None else _TRACK_CHECK_SHARE
        spare_s = min(share * self.settings.budget_s, 0.9 * left_s)
        if left_s > work_s + min(spare_s, self._planner.longest_checks_s):
            return None
        target = self._target(start_s)
        check_s = self._planner.check_cost_s(target)
        count = min(FULL_CHECK, int(spare_s / check_s))
        if not count or left_s > work_s + count * check_s:
            return None
        checks = self._planner.checks(count, target, turn=self._turn)
        return checks if checks.cost_s(self.sensor.overhead_s) <= left_s else None


def _is_repeat(result: BatchResult, last: BatchResult) -> bool:
    return (
        (result.start_s, result.end_s) == (last.start_s, last.end_s)
        and np.array_equal(result.batch.phase_rad, last.batch.phase_rad)
        and np.array_equal(result.counts, last.counts)
    )
