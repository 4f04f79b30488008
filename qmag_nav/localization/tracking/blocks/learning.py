"""A vehicle that is learnt on the way: its lessons reach every Gaussian, and a lock refines it."""

import math
from dataclasses import replace

import numpy as np

from qmag_nav.arrays import Array
from qmag_nav.compensation.learning.lesson import Lesson
from qmag_nav.localization.inputs import FieldReading, VehicleTerms
from qmag_nav.localization.mixture import GaussianSum
from qmag_nav.localization.models import Leg, Transition
from qmag_nav.localization.tracking.blocks.terms import TERMS, Terms
from qmag_nav.localization.tracking.steps import News, Step

_WORTH = 0.3  # budget: information, against what is known, below which it is saved up
_REFUTING_NT = 500.0  # physical: a permanent term's change that few payloads make


class LearntTerms(Terms):
    """Its one prior is what was known at the last lock, with the lessons since.

    So a new start keeps what was learnt, and a place that was never proven spoils nothing.
    """

    def __init__(self, first: VehicleTerms) -> None:
        super().__init__([(1.0, first)])
        self._first = first
        self._pending = Lesson.of_change(0 * first.covariance)
        self._is_upset = self._is_refuted = False
        self.likeliest = first.mean  # which may rest on an unproven place

    def known(self) -> VehicleTerms:
        settled = self.priors[0][1]
        mean, covariance = self._pending.taught(settled.mean, settled.covariance)
        return replace(settled, mean=mean, covariance=covariance)

    def sigma_nt(self, regressors: Array) -> float:
        return abs(float(regressors @ self.priors[0][1].covariance @ regressors)) ** 0.5

    def hear(self, readings: list[FieldReading]) -> None:
        for reading in readings:
            if lesson := reading.lesson:
                self._pending = self._pending.then(lesson)
                self._is_upset |= lesson.is_upset
                self._is_refuted |= lesson.opened[0, 0] > _REFUTING_NT**2

    def take_alarms(self) -> tuple[bool, bool]:
        """Since the last call: must the lock be proven again, and were the terms far wrong?"""
        alarms = self._is_upset, self._is_refuted
        self._is_upset = self._is_refuted = False
        return alarms

    def with_news(self, step: Step) -> Step:
        """The step, with the lessons that are by now worth a pass over all Gaussians."""
        lesson, settled = self._pending, self.priors[0][1]
        if not step.is_read:
            return step
        wider = settled.covariance + lesson.opened
        sigmas = np.sqrt(wider.diagonal()) + 1e-30
        spreads, axes = np.linalg.eigh(wider / np.outer(sigmas, sigmas))
        root = sigmas[:, None] * axes * np.sqrt(np.maximum(spreads, 0))
        gains, mixes = np.linalg.eigh(root.T @ lesson.information @ root)
        is_worth = gains > _WORTH
        picks = (root @ mixes[:, is_worth] / np.sqrt(gains[is_worth])).T
        rows, values = picks @ lesson.information, picks @ lesson.pull
        told = Lesson.of_rows(rows, values)
        self._pending = Lesson(
            0 * wider, lesson.information - told.information, lesson.pull - told.pull
        )
        self._settle(*told.taught(settled.mean, wider))
        variances = 1 + gains[is_worth]
        usual = (
            -np.sum((values - rows @ settled.mean) ** 2 / variances + np.log(math.tau * variances))
            / 2
        )
        return replace(step, news=News(lesson.opened, rows, values, float(usual)))

    def follow(
        self, place: GaussianSum, bias: str, day_sigma_nt: float, *, is_locked: bool
    ) -> None:
        """Take the terms of the best place. A bias wider than a day's is the vehicle's constant."""
        states, day_nt = place.layout.states, np.zeros(self.count)
        picks = np.eye(place.layout.size)[states[TERMS]]
        if (constant := self._first.constant) is not None:
            share = max(1 - day_sigma_nt**2 / (place.covariance_of(bias)[0, 0, 0] + 1e-30), 0)
            picks[constant, states[bias].start], day_nt[constant] = share, share * day_sigma_nt
        self.likeliest = picks @ place.mean[0]
        if is_locked:
            self._settle(self.likeliest, picks @ place.covariance[0] @ picks.T + np.diag(day_nt**2))

    def transition(self, leg: Leg, gaussians: GaussianSum) -> Transition:
        return Transition()  # the lessons say how they change

    def update(self, gaussians: GaussianSum, step: Step) -> Array | float:
        if step.news is None:
            return 0.0
        opened, rows, values, usual = step.news
        gaussians.covariance_of(TERMS)[:] += opened
        innovation = values - gaussians.mean_of(TERMS) @ rows.T
        return gaussians.update_vector(innovation, {TERMS: rows}, np.eye(len(rows))) - usual

    def widen(self, gaussians: GaussianSum, variance_nt2: Array | float) -> None:
        if self._first.change is not None:
            gaussians.covariance_of(TERMS)[:] += np.multiply.outer(variance_nt2, self._first.change)

    def _settle(self, mean: Array, covariance: Array) -> None:
        self.likeliest = mean
        covariance = (covariance + covariance.T) / 2
        self.priors = [(1.0, replace(self._first, mean=mean, covariance=covariance))]
