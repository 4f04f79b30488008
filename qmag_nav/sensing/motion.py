"""A field that moves: prediction between batches, and the fit to a window."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from qmag_nav.arrays import Array

SURPRISE_SIGMAS = 3.5
MOST_DISPERSION = 25.0  # counts that scatter by more times their shot noise give no answer
CHANCE_OF_STEP = 0.01  # of the field in any one window, before its shots are seen
_MEMORY = 0.2  # the weight of the newest evidence of how the field moves


class Reading(NamedTuple):
    """The field from a short run of shots. The errors of readings are independent."""

    time_s: float
    field_nt: float
    variance_nt2: float


class Rate(NamedTuple):
    """A rate of change in nT/s, and its variance."""

    nt_per_s: float
    variance: float


@dataclass(frozen=True)
class FieldTrack:
    """A Kalman filter's state: the field and its rate, which wanders by `wander` nT²/s³.

    `liveliness` multiplies the wander, and grows while predictions miss by more than they should.
    """

    time_s: float
    field_nt: float
    variance_nt2: float
    rate: Rate
    wander: float
    covariance: float = 0.0
    liveliness: float = 1.0

    @property
    def sigma_nt(self) -> float:
        return math.sqrt(self.variance_nt2)

    def at(self, time_s: float) -> "FieldTrack":
        """The prediction for a later time."""
        step_s = max(time_s - self.time_s, 0.0)
        drift = step_s * self.wander * self.liveliness
        spread = 2 * self.covariance + step_s * (self.rate.variance + drift / 3)
        return FieldTrack(
            self.time_s + step_s,
            self.field_nt + step_s * self.rate.nt_per_s,
            self.variance_nt2 + step_s * spread,
            Rate(self.rate.nt_per_s, self.rate.variance + drift),
            self.wander,
            self.covariance + step_s * (self.rate.variance + drift / 2),
            self.liveliness,
        )

    def steadied(self) -> "FieldTrack":
        """The track to aim shots by: a rate that noise could explain is drawn towards zero."""
        rate, variance = self.rate
        if not variance:
            return self
        doubted = rate * 2 * variance / (rate**2 + 2 * variance)
        field_nt = self.field_nt - doubted * self.covariance / variance
        return replace(self, field_nt=field_nt, rate=Rate(rate - doubted, variance))

    def surprise(self, reading: Reading) -> float:
        """The square of the prediction's miss, in σ."""
        track = self.at(reading.time_s)
        return (reading.field_nt - track.field_nt) ** 2 / (
            track.variance_nt2 + reading.variance_nt2
        )

    def updated(self, reading: Reading) -> "FieldTrack":
        track = self.at(reading.time_s)
        miss_nt = reading.field_nt - track.field_nt
        # A field that moves more wildly than assumed widens the prediction until it fits.
        surprise = self.surprise(reading)
        widening = surprise if surprise > SURPRISE_SIGMAS**2 else 1.0
        variance_nt2, covariance = widening * track.variance_nt2, widening * track.covariance
        total_nt2 = variance_nt2 + reading.variance_nt2
        kept = reading.variance_nt2 / total_nt2
        return FieldTrack(
            track.time_s,
            reading.field_nt - kept * miss_nt,
            kept * variance_nt2,
            Rate(
                track.rate.nt_per_s + covariance / total_nt2 * miss_nt,
                widening * track.rate.variance - covariance**2 / total_nt2,
            ),
            self.wander,
            kept * covariance,
            min(max(self.liveliness * math.exp(_MEMORY * (min(surprise, 6) - 1.2)), 1.0), 100.0),
        )


def surprising_misfit(freedom: float) -> float:
    """The far tail of a chi-squared distribution, by the Wilson-Hilferty approximation."""
    spread = 2 / (9 * freedom)
    return freedom * (1 - spread + SURPRISE_SIGMAS * math.sqrt(spread)) ** 3


def is_straight(readings: Sequence[Reading]) -> bool:
    """Whether three readings or more lie on one line, within their noise."""
    times_s, fields_nt, variances_nt2 = np.array(readings).T
    rows = np.column_stack([np.ones(len(times_s)), times_s - times_s[0], fields_nt - fields_nt[0]])
    _, triangle = np.linalg.qr(rows / np.sqrt(variances_nt2)[:, None])
    return bool(triangle[2, 2] ** 2 < surprising_misfit(len(readings) - 2))


class WindowFit:
    """The field at the middle of each window, from the window's readings.

    The fit is a straight line, which costs no precision there. It bends only as far as this window
    or the last few prove that the field does. Scatter beyond shot noise joins the variance.
    """

    def __init__(self) -> None:
        self._bend_nt2 = 0.0  # recent mean square of what a bend adds at the middle

    def __call__(self, readings: Sequence[Reading], middle_s: float, rate: Rate) -> Reading:
        times_s, fields_nt, variances_nt2 = np.array(readings).T
        times_s, weights = times_s - middle_s, 1 / variances_nt2
        total = weights.sum()
        centre_s = weights @ times_s / total
        levers_s = times_s - centre_s
        rate_variance = rate.variance / (1 + rate.variance * (weights @ levers_s**2))

        def line(values: Array) -> tuple[float, Array]:
            """Its value at the middle, and the residuals."""
            level, slope = weights @ values / total, rate_variance * (weights @ (levers_s * values))
            return level - slope * centre_s, values - level - slope * levers_s

        field_nt, residuals_nt = line(fields_nt - rate.nt_per_s * times_s)
        variance_nt2 = 1 / total + rate_variance * centre_s**2
        if len(readings) >= 3:
            offset, shape = line(times_s**2)
            shape_weight = weights @ (shape * times_s**2)
            if offset**2 * shape_weight > 0:
                bend = weights @ (residuals_nt * times_s**2) / shape_weight
                share = self._share_to_trust((bend * offset) ** 2, offset**2 / shape_weight)
                field_nt -= share * bend * offset
                variance_nt2 += share * offset**2 / shape_weight
                residuals_nt = residuals_nt - share * bend * shape
        misfit, freedom = weights @ residuals_nt**2, len(readings) - 1
        if freedom and misfit > surprising_misfit(freedom):
            variance_nt2 += (misfit - freedom) / total
        return Reading(middle_s, float(field_nt), float(variance_nt2))

    def _share_to_trust(self, seen_nt2: float, noise_nt2: float) -> float:
        """How much of a measured bend is real, by empirical Bayes."""
        expected_nt2 = max(self._bend_nt2 - noise_nt2 / 2, 0.0)
        if seen_nt2 > SURPRISE_SIGMAS**2 * noise_nt2:
            expected_nt2 = max(expected_nt2, seen_nt2)
        self._bend_nt2 += _MEMORY * (min(seen_nt2, 50 * noise_nt2) - noise_nt2 - self._bend_nt2)
        return expected_nt2 / (expected_nt2 + noise_nt2)
