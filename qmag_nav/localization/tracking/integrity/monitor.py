"""The status, and the Gaussian that stands for the posterior."""

import math

from qmag_nav.localization.estimate import Candidate, Status
from qmag_nav.localization.mixture import GaussianSum, major_variance
from qmag_nav.localization.models import Waypoint
from qmag_nav.localization.tracking import constants
from qmag_nav.localization.tracking.acquisition.confirmation import FITS_LOG_ODDS
from qmag_nav.localization.tracking.blocks.bias import outlier_share, sighted_log_odds
from qmag_nav.localization.tracking.blocks.odometry import mirrored_share
from qmag_nav.localization.tracking.integrity import places
from qmag_nav.localization.tracking.integrity.protection import protected, with_tails
from qmag_nav.localization.tracking.model import Model
from qmag_nav.localization.tracking.summary import Summary

_PERSUADING_LOG_ODDS = math.log(constants.GUESS_ODDS * constants.PERSUADING_ODDS)


class Monitor:
    """A proven place is locked while the readings keep to it and it is narrow."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self.status = Status.SEARCHING
        self.summary: Summary | None = None
        self.last_lock: Summary | None = None
        self.candidates: tuple[Candidate, ...] = ()
        self._reckoned: Summary | None = None  # the guess, until the field has said anything

    def begin(self, guess: GaussianSum, waypoint: Waypoint, *, is_locked: bool) -> None:
        self.status = Status.LOCKED if is_locked else Status.SEARCHING
        self._reckoned = None if is_locked else places.north_up(self._model, guess, waypoint)

    def forget_guess(self) -> None:
        self._reckoned = None

    def lock(self, gaussians: GaussianSum, waypoint: Waypoint, unchecked: float) -> Summary | None:
        """Lock on a proven place, if it may be."""
        model, was_locked = self._model, self.status is Status.LOCKED
        outliers = outlier_share(gaussians)
        if not (
            outliers <= constants.OUTLIER_SHARES[was_locked]
            and mirrored_share(gaussians) < 0.5
            and unchecked <= model.most_unchecked * was_locked
            and self.may_hold(
                summary := protected(model, gaussians, waypoint), is_locked=was_locked
            )
        ):
            return None
        self.status, self.candidates, self._reckoned = Status.LOCKED, (), None
        self.summary = self.last_lock = summary
        return summary

    def doubt(self, gaussians: GaussianSum, waypoint: Waypoint, *, has_looked: bool) -> None:
        """There is no lock: give the best place, and the others."""
        model, sighted = self._model, sighted_log_odds(gaussians)
        self.status = Status.AMBIGUOUS if sighted > FITS_LOG_ODDS else Status.LOST
        if not has_looked:
            self.status = Status.SEARCHING
        self.summary = places.best_place(model, gaussians, waypoint)
        if self.summary and self.last_lock:  # or the ellipse would shrink as the lock is lost
            self.summary = with_tails(model, gaussians, self.summary)
        if sighted > _PERSUADING_LOG_ODDS:
            self._reckoned = None
        if self._reckoned and self.summary:
            self._reckoned = self._reckoned.at(model, waypoint)
            if (mean := places.cautious_mean(model, gaussians, self._reckoned)) is not None:
                self.summary = self.summary.about(mean)
        has_places = self.summary and self.status is not Status.LOST
        self.candidates = places.ranked(model, gaussians) if has_places else ()

    def may_hold(self, summary: Summary, *, is_locked: bool = True) -> bool:
        """Whether a position this uncertain counts as one place."""
        lengths = min(max(summary.error_length / constants.ERROR_LENGTH, 1.0), 2.0)
        unit = max(self._model.terrain.resolution_cells, constants.LEAST_STEP_CELLS)
        widest = constants.WIDEST_LOCK[is_locked] * lengths * unit
        return bool(summary.protection_sigmas**2 * major_variance(summary.covariance) <= widest**2)
