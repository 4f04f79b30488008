"""The status of a snapshot, and the estimate that goes with it."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from qmag_nav.arrays import Array
from qmag_nav.geo.frames import offset_m
from qmag_nav.localization.estimate import Candidate, Estimate, Status
from qmag_nav.localization.snapshot.misfit import Misfit
from qmag_nav.localization.snapshot.ranking import Places, rank, weight_elsewhere
from qmag_nav.localization.snapshot.settings import MatchingSettings
from qmag_nav.localization.snapshot.snapshot import Snapshot
from qmag_nav.localization.snapshot.total_field import TotalField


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

    def trust(self, pixel: Array) -> float:
        """The probability left once the other places that fit a doubted misfit have their share.

        Where many cells look alike, readings with an unstated error often fit one by chance.
        """
        if not self.doubt:
            return 1.0
        wide = self.misfit.doubted()
        log_odds = weight_elsewhere(self.search_again(wide), pixel) - self.places.log_total
        log_odds += (self.misfit.log_scale - wide.log_scale) / 2
        return (1 - self.doubt) / (1 - self.doubt + self.doubt * math.exp(min(log_odds, 100)))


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
    latitude, longitude = grid.to_geodetic(*ranking.pixel)
    predicted_nt = field.at(*fit.sensors(best).T)
    weights = np.linalg.solve(fit.misfit.covariance_nt2, snapshot.field_nt - predicted_nt)
    bias_nt = settings.offset_sigma_nt**2 * float(weights.sum())
    return replace(
        estimate,
        status=Status.LOCKED if is_locked else Status.AMBIGUOUS,
        latitude=float(latitude[0]),
        longitude=float(longitude[0]),
        covariance_en_m2=to_metres @ covariance @ to_metres.T,
        predicted_nt=float(predicted_nt.mean()) + bias_nt,
        bias_nt=bias_nt,
        candidates=tuple(
            Candidate(*map(float, each))
            for each in zip(latitude, longitude, probability, strict=True)
        ),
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
