"""The steps behind, each with what it would have meant with no map."""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from qmag_nav.localization.models import Leg
from qmag_nav.localization.tracking import constants
from qmag_nav.localization.tracking.acquisition.null_hypothesis import NullHypothesis
from qmag_nav.localization.tracking.blocks.terms import Priors
from qmag_nav.localization.tracking.model import Model
from qmag_nav.localization.tracking.steps import Step


class Evidence(NamedTuple):
    step: Step
    distance: float  # since the step before, in resolutions
    null_log_density: float
    repeats: int  # earlier passes over the same ground, whose errors are not new
    terms: Priors = ()  # what was known of them before it, with no map


class Trail:
    """`window` holds the latest unbroken run of steps with readings, for a search."""

    def __init__(self, model: Model) -> None:
        self._resolution_m, self._step_m = model.terrain.resolution_m, model.terrain.step_m
        self.null_hypothesis = NullHypothesis(model)
        self._last: Step | None = None
        self._unread = 0.0  # distance since the last step with a reading
        self._ground = np.full(constants.GROUND_MEMORY, np.inf, complex)
        self.window: deque[Evidence] = deque(maxlen=constants.SEARCH_STEPS[1])
        self.steps = 0

    def add(self, step: Step) -> Evidence:
        last, self._last, place_m = self._last or step, step, step.centre_m
        distance = max(abs(place_m - last.centre_m) / self._resolution_m, constants.STEP / 3)
        self._unread += distance
        if math.isnan(step.field_nt):
            if self._unread > constants.LAPSE:
                self.window.clear()
            return Evidence(step, distance, 0.0, 0)
        terms = self.null_hypothesis.terms()
        leg, self._unread = Leg(last.waypoint, step.waypoint, self._unread), 0.0
        density = self.null_hypothesis.absorb(step, leg)
        near = np.abs(self._ground - place_m) < self._step_m / 2
        near[(self.steps - 1) % constants.GROUND_MEMORY] = (
            False  # the error's states cover the last step
        )
        self._ground[self.steps % constants.GROUND_MEMORY] = place_m
        self.steps += 1
        self.window.append(Evidence(step, distance, density, int(near.sum()), terms))
        return self.window[-1]

    def forget(self) -> None:
        """The steps behind must not prove a place again, nor discount the ground ahead."""
        self.window.clear()
        self._ground[:] = np.inf
