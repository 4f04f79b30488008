"""The steps behind, each with what it would have meant with no map, and how much of it is news."""

from collections import deque
from statistics import fmean
from typing import NamedTuple

import numpy as np

from qmag_nav.arrays import Array
from qmag_nav.localization.models import Leg
from qmag_nav.localization.tracking import constants
from qmag_nav.localization.tracking.acquisition.null_hypothesis import NullHypothesis
from qmag_nav.localization.tracking.blocks.terms import Priors
from qmag_nav.localization.tracking.model import Model
from qmag_nav.localization.tracking.steps import Step
from qmag_nav.localization.tracking.summary import PIXEL, Summary


class Evidence(NamedTuple):
    step: Step
    distance: float  # since the step before, in resolutions
    null_log_densities: Array = np.zeros(1)  # of each trace
    new_ground: float = 1.0  # the share that no earlier pass has read
    news: float = 1.0  # that, and what the filter has forgotten of the rest
    terms: Priors = ()  # what was known of them before it, with no map


class Ground:
    """The map's error belongs to the ground, so each patch has one pass's worth of information.

    A patch is known again by the odometry or by the estimate, whichever comes back to it.
    """

    def __init__(self, step_m: float) -> None:
        self._step_m = step_m
        self._patches = np.full((2, constants.GROUND_MEMORY), np.inf, complex)  # in steps
        # The share of each that counts towards the place's proof, and that the filter still has.
        self._held = np.zeros((2, constants.GROUND_MEMORY))
        self._count = 0

    def read(self, odometry_m: complex, estimated_m: complex, growth: float) -> tuple[float, float]:
        """The shares of a step that are new ground, and news.

        `growth` is the factor by which dead reckoning raised the position's variance before it.
        """
        self._held[1] /= max(growth, 1) ** constants.FORGETTING
        here = np.array([odometry_m, estimated_m]) / self._step_m
        apart = np.abs(self._patches - here[:, None]).min(axis=0)
        apart[(self._count - 1) % len(apart)] = np.inf  # the error's states cover the last step
        same = np.exp(-(np.minimum(apart, 3) ** 4))
        new_ground, news = np.prod(1 - same * self._held, axis=1).tolist()
        self._patches[:, self._count % len(apart)], self._held[:, self._count % len(apart)] = (
            here,
            1,
        )
        self._count += 1
        return new_ground, news

    def forget_proof(self) -> None:
        self._held[0] = 0


class Trail:
    """`window` holds the latest unbroken run of steps with readings, for a search."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self.null_hypothesis = NullHypothesis(model)
        self._ground = Ground(model.terrain.step_m)
        self._last: Step | None = None
        self._unread = 0.0  # distance since the last step with a reading
        self.window: deque[Evidence] = deque(maxlen=constants.SEARCH_STEPS[1])
        self.steps = 0

    @property
    def width(self) -> float:
        """How many sensors over separate ground the window's steps are worth."""
        return fmean(one.step.width for one in self.window) if self.window else 1.0

    def add(self, step: Step, best: Summary | None) -> Evidence:
        last, self._last = self._last or step, step
        distance = abs(step.centre_m - last.centre_m) / self._model.terrain.resolution_m
        self._unread += (distance := max(distance, constants.STEP / 3))
        if not step.is_read:
            if self._unread > constants.LAPSE:
                self.window.clear()
            return Evidence(step, distance)
        terms = self.null_hypothesis.terms()
        leg, self._unread = Leg(last.waypoint, step.waypoint, self._unread), 0.0
        density = self.null_hypothesis.absorb(step, leg)
        self.steps += 1
        estimated_m, growth = step.centre_m, 1.0
        if best:
            now = best.at(self._model, step.waypoint)
            estimated_m = complex(*now.mean[PIXEL]) * self._model.terrain.grid.cell_size_m
            growth = now.covariance[PIXEL, PIXEL].trace() / best.covariance[PIXEL, PIXEL].trace()
        shares = self._ground.read(step.centre_m, estimated_m, growth)
        self.window.append(Evidence(step, distance, density, *shares, terms))
        return self.window[-1]

    def forget(self) -> None:
        """The steps behind must not prove a place again, and another pass may."""
        self.window.clear()
        self._ground.forget_proof()
