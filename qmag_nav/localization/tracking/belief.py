"""The posterior over the vehicle's state, and the filter's cycle."""

import math
from collections.abc import Callable

import numpy as np

from qmag_nav.arrays import Array
from qmag_nav.localization.estimate import INTEGRITY_RISK, Status
from qmag_nav.localization.mixture import GaussianSum
from qmag_nav.localization.models import Leg, Waypoint
from qmag_nav.localization.tracking import displacement
from qmag_nav.localization.tracking.acquisition.confirmation import Acquisition
from qmag_nav.localization.tracking.acquisition.evidence import Evidence
from qmag_nav.localization.tracking.acquisition.search import MapSearch
from qmag_nav.localization.tracking.acquisition.seeding import adopted
from qmag_nav.localization.tracking.blocks.bias import DISTURBED, sighted_log_odds
from qmag_nav.localization.tracking.integrity.monitor import Monitor
from qmag_nav.localization.tracking.model import Model
from qmag_nav.localization.tracking.reduction import Reduction, by_place
from qmag_nav.localization.tracking.state_space import POSITION
from qmag_nav.localization.tracking.steps import Step
from qmag_nav.localization.tracking.summary import Summary
from qmag_nav.localization.tracking.weighing import orient, weigh

_SWITCH_EVERY = 2.0  # resolutions


class Belief:
    """The weights of `gaussians` are their odds against the null hypothesis."""

    def __init__(self, model: Model, search: MapSearch | None, waypoint: Waypoint) -> None:
        self.model = model
        self.waypoint = waypoint
        self.gaussians = model.nothing()
        self.acquisition = Acquisition(model, search)
        self.monitor = Monitor(model)
        self.unchecked = 0.0  # resolutions since the map last tested the position
        self.support = 0.0  # log odds that the field has given, since it last spoke against all
        self.aided_until_s = -math.inf
        self._reduction = Reduction(model)
        self._unswitched = 0.0
        self._knows_speed = self._knows_north = True
        self._has_mirror = False

    @property
    def status(self) -> Status:
        return self.monitor.status

    @property
    def summary(self) -> Summary | None:
        """The one Gaussian to report; None while nothing is known."""
        return self.monitor.summary

    @property
    def is_proven(self) -> bool:
        return self.acquisition.is_proven

    def absorb(self, step: Step) -> None:
        """One cycle of the filter."""
        if step.is_standing:
            self._steer(step)
            return
        evidence = self.acquisition.trail.add(step, self.summary)
        self.predict(step.waypoint, evidence.distance, evidence)
        if len(self.gaussians):
            self._update(evidence)
        self.gaussians = self.acquisition.searched(
            self.gaussians, evidence.distance, self.unchecked
        )
        self.judge()
        if self.is_proven:
            self._allow_displacements(evidence.distance)
        self._has_mirror &= self.is_proven

    def _allow_displacements(self, distance: float) -> None:
        window, twins = self.acquisition.trail.window, self.model.twins
        if len(window) > 1 and not self._has_mirror:
            self._has_mirror = True
            way_m = window[-1].step.centre_m - window[max(-len(window), -4)].step.centre_m
            if not self.gaussians["is_mirrored"].any():
                self.gaussians += displacement.mirrored(self.in_brief(), way_m)
        if twins:
            self.gaussians += displacement.lifted(self.model, twins, self.gaussians, distance)

    def predict(
        self, waypoint: Waypoint, distance: float, evidence: Evidence | None = None
    ) -> None:
        """Dead reckoning, with the switches of mode that a distance in resolutions may bring."""
        self._unswitched += distance
        if len(gaussians := self.gaussians):
            if waypoint.speed_mps and not self._knows_speed:
                gaussians.reweigh(
                    np.log(self.model.grades.plausible(waypoint.speed_mps))[
                        gaussians.label("grade")
                    ]
                )
                self.gaussians = gaussians = self._reduction.thinned(
                    gaussians, is_proven=self.is_proven
                )
                self._knows_speed = True
            if self._unswitched >= _SWITCH_EVERY:
                self.gaussians = self._reduction.switched(
                    gaussians, self.waypoint, self._unswitched
                )
                self._unswitched = 0.0
            read = (distance, evidence.news) if evidence else (0.0, 1.0)
            is_aided = waypoint.time_s <= self.aided_until_s
            self.model.predict(self.gaussians, Leg(self.waypoint, waypoint, *read, is_aided))
        self.waypoint = waypoint

    def _update(self, evidence: Evidence) -> None:
        if evidence.terms and len(evidence.step.first.linear) > 1 and not self._knows_north:
            orient(self.model, self.gaussians, evidence)
            self._knows_north = True
        before, gaussians = sighted_log_odds(self.gaussians), self._reduction.split(self.gaussians)
        checked = weigh(self.model, gaussians, evidence, is_proven=self.is_proven)
        self.gaussians = self._reduction.merged(gaussians, is_proven=self.is_proven)
        gain = sighted_log_odds(self.gaussians) - before
        self.support = max(self.support + gain, 0.0) if math.isfinite(gain) else 0.0
        self.unchecked = 0.0 if checked > 0.5 else self.unchecked + evidence.distance

    def judge(self) -> None:
        """Bring the status and the summary up to the Gaussians."""
        gaussians, acquisition = self.gaussians, self.acquisition
        if acquisition.is_convinced(gaussians) and (
            lock := self.monitor.lock(gaussians, self.waypoint, self.unchecked)
        ):
            acquisition.confirm(gaussians, lock)
        else:
            acquisition.wait(gaussians)
            self.monitor.doubt(gaussians, self.waypoint, has_looked=acquisition.has_looked)

    def _steer(self, step: Step) -> None:
        """A reading on the same spot tells of the heading and the compass, but proves no place."""
        self.acquisition.trail.null_hypothesis.steer(step)
        self.predict(step.waypoint, 0.0)
        if len(self.gaussians):
            self.gaussians.reweigh(self.model.field.steer(self.gaussians, step))
        self.judge()

    def refine(self, update: Callable[[GaussianSum], Array]) -> None:
        """Correct by something that the null hypothesis cannot weigh; it gives log densities."""
        gaussians = self._reduction.split(self.gaussians)
        gaussians.reweigh(update(gaussians))
        self.gaussians = self._reduction.merged(gaussians, is_proven=self.is_proven)
        self.monitor.forget_guess()
        self.judge()

    def start_from(
        self,
        guess: GaussianSum,
        waypoint: Waypoint,
        *,
        proven: bool = False,
        unchecked: float = 0.0,
    ) -> None:
        self.gaussians, self.waypoint, self.unchecked = guess.copy(), waypoint, unchecked
        self.acquisition.begin(self.gaussians, is_proven=proven)
        self.monitor.begin(self.gaussians, waypoint, is_locked=proven)
        self._knows_speed = self._knows_north = False
        self.judge()

    def take_over(self, other: "Belief") -> None:
        """Go on from the guess or the lock of another model."""
        if len(kept := other.model.of_first_lane(other.in_brief())):
            kept = adopted(self.model, kept, other.waypoint)
            self.start_from(kept, other.waypoint, proven=other.is_proven, unchecked=other.unchecked)

    def shake(self) -> None:
        """Make a lock be earned again, after a jump in the readings that it cannot explain."""
        if self.is_proven:
            shifted = self.in_brief()
            shifted["mode"], shifted["is_fresh"] = DISTURBED, 1
            self.model.open_biases(shifted)
            self.gaussians += shifted
            self.acquisition.lapse(self.gaussians)
            self.judge()

    def discount(self) -> None:
        """The vehicle's terms were far wrong."""
        if not self.is_proven:
            self.acquisition.start_over(self.gaussians)
            self.judge()

    def confirm(self, gaussians: GaussianSum, *, is_followed: bool, proves: bool) -> None:
        """Go on with the Gaussians that a fix has left."""
        suspended = self.acquisition.suspended
        if is_followed:
            gaussians["is_anchored"] = 1
            self.monitor.forget_guess()
            self.acquisition.begin(gaussians, is_proven=proves or self.is_proven)
        if proves:
            gaussians["mode"], self.unchecked = gaussians["mode"].clip(max=DISTURBED), 0.0
        else:
            self.acquisition.suspended = suspended
        self.gaussians = self._reduction.merged(gaussians, is_proven=self.is_proven or is_followed)
        self.judge()

    def narrow_to(self, pixel: Array, R: Array) -> None:
        """Correct by the operator's position. The field may yet bring the old one back."""
        untold, told = self.in_brief(), self.gaussians
        told.reweigh(told.update_vector(pixel - told.mean_of(POSITION), {POSITION: np.eye(2)}, R))
        untold.log_weight += math.log(INTEGRITY_RISK / 2)
        self.gaussians += untold
        self.judge()

    def in_brief(self) -> GaussianSum:
        """What descends from the guess or the lock, in a few Gaussians."""
        log_odds, is_anchored = self.gaussians.log_weight, self.gaussians["is_anchored"] > 0
        least = log_odds.max(initial=-math.inf, where=is_anchored) - 10
        return by_place(self.model, self.gaussians, is_anchored & (log_odds > least))
