"""The status of a snapshot, and the estimate that goes with it."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from qmag_nav.arrays import Array
from qmag_nav.geo.frames import offset_m
from qmag_nav.localization.estimate import INTEGRITY_RISK, Candidate, Estimate, Status
from qmag_nav.localization.snapshot.misfit import Misfit
from qmag_nav.localization.snapshot.ranking import Places, rank, weight_elsewhere
from qmag_nav.localization.snapshot.settings import MatchingSettings
from qmag_nav.localization.snapshot.snapshot import Snapshot
from qmag_nav.localization.snapshot.total_field import TotalField

_RISK = INTEGRITY_RISK / 10  # the rest is for errors that nobody stated, which one snapshot hides


@dataclass(frozen=True, eq=False)
class Fit:
    """The `places` that a search found. One fits if its squared distance is within `gate`.

    `sensors` gives the sensors' pixels (n, 2) for a vehicle's. `search_again` searches with
    another misfit, and `doubt` is the chance that the stated one is wrong.
    """

    misfit: Misfit
    places: Places
    gate: float
    sensors: Callable[[Array], Array]
    search_again: Callable[[Misfit], Places]
    doubt: float

    @cached_property
    def doubted(self) -> Places:
        """The places that fit a doubted misfit, with weights on the scale of those of `places`."""
        if not self.doubt:
            return Places(np.empty((2, 0)), np.empty(0), np.empty(0))
        wide = self.misfit.doubted()
        found, prior_odds = self.search_again(wide), self.doubt / max(1 - self.doubt, 1e-300)
        log_odds = math.log(prior_odds) + (self.misfit.log_scale - wide.log_scale) / 2
        return replace(found, log_weight=found.log_weight + log_odds)

    def trust(self, pixel: Array) -> float:
        """The probability left once the other places that fit a doubted misfit have their share.

        Where many cells look alike, readings with an unstated error often fit one by chance.
        """
        log_odds = weight_elsewhere(self.doubted, pixel) - self.places.log_total
        return 1 / (1 + math.exp(min(log_odds, 100)))

    def protection_m(self, pixel: Array, to_metres: Array, covariance_en_m2: Array) -> float:
        """The radius beyond which all places, doubted ones too, have at most the integrity risk.

        A place reaches as far as a Gaussian with the lock's covariance, since samples thin out
        in its tails, and a cell stands for any point in it.
        """
        own_m = math.sqrt(-2 * math.log(_RISK) * np.linalg.eigvalsh(covariance_en_m2)[-1])
        away = np.hstack([self.places.pixel, self.doubted.pixel]) - pixel[:, None]
        away_m = np.hypot(*to_metres @ away)
        inward = np.argsort(-away_m)
        log_weight = np.r_[self.places.log_weight, self.doubted.log_weight] - self.places.log_total
        beyond = np.logaddexp.accumulate(log_weight[inward])
        reach_m = float(away_m[inward[np.searchsorted(beyond, math.log(_RISK))]])
        return reach_m + own_m if self.places.are_cells else max(reach_m, own_m)


def judge(fit: Fit, snapshot: Snapshot, field: TotalField, settings: MatchingSettings) -> Estimate:
    """Locked if one place fits and has the probability, lost if none fits, else ambiguous."""
    places, grid = fit.places, field.field_map.grid
    estimate = Estimate(
        snapshot.time_s,
        Status.LOST if places.is_complete else Status.AMBIGUOUS,
        altitude_m=field.altitude_m - float(snapshot.up_m.mean()),
        measured_nt=float(snapshot.field_nt.mean()),
    )
    if not len(places) or (places.is_complete and places.distance2.min() > fit.gate):
        return estimate
    ranking = rank(places, settings.candidates)
    best, probability = ranking.pixel[:, 0], ranking.probability
    may_lock = places.is_complete and ranking.distance2 <= fit.gate
    if may_lock and probability[0] >= settings.lock_probability:
        probability = probability * fit.trust(best)
    is_locked = may_lock and probability[0] >= settings.lock_probability

    to_metres = np.linalg.inv(grid.pixels_per_metre(*best))
    covariance = ranking.own_covariance if is_locked else ranking.full_covariance
    covariance_en_m2 = to_metres @ covariance @ to_metres.T
    latitude, longitude = grid.to_geodetic(*ranking.pixel)
    predicted_nt = field.at(*fit.sensors(best).T)
    weights = np.linalg.solve(fit.misfit.covariance_nt2, snapshot.field_nt - predicted_nt)
    bias_nt = settings.offset_sigma_nt**2 * float(weights.sum())
    return replace(
        estimate,
        status=Status.LOCKED if is_locked else Status.AMBIGUOUS,
        latitude=float(latitude[0]),
        longitude=float(longitude[0]),
        covariance_en_m2=covariance_en_m2,
        predicted_nt=float(predicted_nt.mean()) + bias_nt,
        bias_nt=bias_nt,
        candidates=tuple(
            Candidate(*map(float, each))
            for each in zip(latitude, longitude, probability, strict=True)
        ),
        protection_m=fit.protection_m(best, to_metres, covariance_en_m2) if is_locked else math.nan,
    )


def outvoted(partial: Estimate, exact: Estimate, share: float) -> Estimate:
    """The answer of a search that missed the best cell, and saw that share of the probability."""
    apart_m = np.array(
        offset_m(partial.latitude, partial.longitude, exact.latitude, exact.longitude)
    )
    return replace(
        partial,
        covariance_en_m2=exact.covariance_en_m2 + np.outer(apart_m, apart_m),
        candidates=tuple(
            replace(each, probability=each.probability * share) for each in partial.candidates
        ),
    )
