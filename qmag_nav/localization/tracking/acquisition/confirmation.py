"""When to search, when a place counts as proven, and when that lapses."""

import math
from collections.abc import Sequence

import numpy as np

from qmag_nav.localization.mixture import GaussianSum, log_sum
from qmag_nav.localization.models import Leg
from qmag_nav.localization.tracking import constants
from qmag_nav.localization.tracking.acquisition.evidence import Evidence, Trail
from qmag_nav.localization.tracking.acquisition.null_hypothesis import log_level_densities
from qmag_nav.localization.tracking.acquisition.search import MapSearch
from qmag_nav.localization.tracking.blocks.bias import OUTLIER, outlier_share, sighted_log_odds
from qmag_nav.localization.tracking.blocks.map_error import DISTINCT, matched_pixel
from qmag_nav.localization.tracking.integrity.places import near
from qmag_nav.localization.tracking.model import Model
from qmag_nav.localization.tracking.reduction import Reduction
from qmag_nav.localization.tracking.state_space import POSITION
from qmag_nav.localization.tracking.summary import PIXEL, Summary
from qmag_nav.localization.tracking.weighing import weigh

FITS_LOG_ODDS = 1.0  # below it, no place does better than a blank map
_RULED_OUT = 0.01
_UNTOLD_LOG_ODDS = math.log(constants.LAPSED_ODDS)  # of a mapped twin against an unmapped one


class Acquisition:
    """Keeps the Gaussians' odds against the null hypothesis, as a radar keeps a track's score.

    A place is *proven* once it has had the odds for a lock. When it has long had no lock, or the
    map is wrong there, it is a guess again.
    """

    def __init__(self, model: Model, search: MapSearch | None) -> None:
        self._model = model
        self.search = search
        self.trail = Trail(model)
        self.is_proven = self.has_looked = self._owes_search = False
        self.searches = 0  # since the last lock
        self.suspended = 0.0  # resolutions since the last lock
        self._next_step = 0
        self._look_alikes = 0.0  # the best log odds that other places have had since a lock

    def begin(self, gaussians: GaussianSum, *, is_proven: bool) -> None:
        """From a guess or a fix."""
        self.is_proven, self.suspended = is_proven, 0.0
        odds = self._model.settings.lock_odds if is_proven else constants.GUESS_ODDS
        gaussians.set_total(math.log(odds))

    def searched(self, gaussians: GaussianSum, distance: float, unchecked: float) -> GaussianSum:
        """With the places that a search finds, if none convinces and a search is due."""
        self.suspended += distance
        if self.is_proven or not self.search:
            return gaussians
        shortest, longest = constants.SEARCH_STEPS
        shortest = constants.VECTOR_SEARCH_STEPS if self._model.has_vector else shortest
        shortest = round(shortest / self.trail.width)
        is_wanted = sighted_log_odds(gaussians) < FITS_LOG_ODDS or unchecked > constants.LAPSE
        is_due = self.trail.steps >= self._next_step and len(self.trail.window) >= max(shortest, 1)
        if not (is_due and (is_wanted or self._owes_search)):
            return gaussians
        self._owes_search, self.has_looked, self.searches = False, True, self.searches + 1
        # With dead reckoning to go on, a search that keeps failing need not be so eager.
        patience = longest * (4 if gaussians["is_anchored"].any() else 1)
        self._next_step = self.trail.steps + min(shortest // 2 + 2 * self.searches**2, patience)
        found = explained(self.search, self.trail.window)
        # Every search is one more chance to be fooled, so later ones start from longer odds.
        found.log_weight -= math.log(self.searches)
        # Any that did better than a lock needs were twins, and say nothing of these.
        self._look_alikes = min(self._look_alikes, math.log(self._model.settings.lock_odds))
        return gaussians + found

    def is_convinced(self, gaussians: GaussianSum) -> bool:
        """Whether the best place has the odds for a lock.

        Unmapped ground resembles the map more than the null hypothesis knows, and the other places
        found show by how much. So a found place must also beat the best that they have done.
        """
        if (
            self.is_proven
            or self._owes_search
            or not len(gaussians)
            or not self.is_distinct(gaussians)
        ):
            return self.is_proven
        pixel, is_found = gaussians.mean_of(POSITION), gaussians["is_anchored"] == 0
        is_near = near(self._model, pixel, pixel[gaussians.log_weight.argmax()])
        others = float(np.logaddexp(0, gaussians.log_total(~is_near)))
        self._look_alikes = max(self._look_alikes, others)
        # Where the ground runs in stripes, a look-alike fits all sensors by the luck of one.
        repeats = (1 + self.trail.width) / 2
        log_odds = gaussians.log_weight - repeats * self._look_alikes * is_found
        sighted = log_sum(log_odds[is_near & (gaussians["mode"] != OUTLIER)])
        return sighted >= math.log(self._model.settings.lock_odds)

    def is_distinct(self, gaussians: GaussianSum) -> bool:
        """Whether the best place beats its twins' mean, which stands for one that the map lacks."""
        if not (twins := self._model.twins):
            return True
        best = gaussians.best()
        share, variance = 1 + best.mean_of(DISTINCT)[0, 0], best.covariance_of(DISTINCT)[0, 0, 0]
        log_odds = (share - 0.5) / variance  # of a share of 1 against 0
        least = math.log(self._model.settings.lock_odds) * twins.are_about(matched_pixel(best)[0])
        return bool(log_odds > least)

    def confirm(self, gaussians: GaussianSum, lock: Summary) -> None:
        if not self.is_proven:
            gaussians["is_anchored"] = near(
                self._model, gaussians.mean_of(POSITION), lock.mean[PIXEL], 3
            )
        self.searches, self._owes_search, self._look_alikes = 0, False, 0.0
        self.begin(gaussians, is_proven=True)

    def wait(self, gaussians: GaussianSum) -> None:
        """There is no lock now."""
        if self.is_proven:
            self.has_looked = True
            gaussians.set_total(math.log(self._model.settings.lock_odds))
            is_wrong = outlier_share(gaussians) > constants.OUTLIER_SHARES[2]
            if is_wrong or self.suspended > constants.LAPSE:
                self.lapse(gaussians)
        elif gaussians.log_total() > _UNTOLD_LOG_ODDS and not self.is_distinct(gaussians):
            gaussians.set_total(_UNTOLD_LOG_ODDS)
        anchored = gaussians["is_anchored"] > 0
        if -math.inf < gaussians.log_total(anchored) < 0:  # dead reckoning never dies
            gaussians.set_total(0.0, anchored)

    def lapse(self, gaussians: GaussianSum) -> None:
        self.is_proven, self.has_looked = False, True
        gaussians.set_total(math.log(constants.LAPSED_ODDS))
        self.trail.forget()

    def start_over(self, gaussians: GaussianSum) -> None:
        """The steps behind were misread, and may have ruled out the true place."""
        self._owes_search = self.search is not None
        self.trail.forget()
        if sighted_log_odds(gaussians) > math.log(constants.GUESS_ODDS):
            gaussians.set_total(math.log(constants.GUESS_ODDS))


def explained(search: MapSearch, window: Sequence[Evidence]) -> GaussianSum:
    """The places that a search finds for these steps, weighed by them."""
    model, reduction, (first, *rest) = search.model, Reduction(search.model), window
    found = search.seeds([one.step for one in window], window[-1].terms)
    # A kind of vehicle that the later steps rule out would crowd out the true one at first.
    pairs = zip(first.terms, window[-1].terms, strict=True)
    found = model.terms.begin(found, [one for one, (late, _) in pairs if late > _RULED_OUT])
    level = log_level_densities(model, first.step, model.terms.of(found) if len(found) else None)
    start, seeds = first.step.waypoint, len(found)
    for evidence in (first._replace(null_log_densities=level, new_ground=1.0, news=1.0), *rest):
        if len(found):
            model.predict(
                found, Leg(start, evidence.step.waypoint, evidence.distance, evidence.news)
            )
            weigh(model, found := reduction.split(found), evidence, is_proven=False)
            found = reduction.merged(found, is_proven=False, seeds=max(seeds, constants.SEEDS[0]))
            start, seeds = evidence.step.waypoint, seeds * 5 // 6
    return found
