"""A log of manoeuvres, as a regression of the reading on the Tolles-Lawson terms."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from scipy.ndimage import median_filter

from qmag_nav.arrays import Array
from qmag_nav.compensation import terms as model
from qmag_nav.compensation.coverage import coverage
from qmag_nav.compensation.settings import CompensationSettings
from qmag_nav.compensation.solver import Solution, even_stretches, solve
from qmag_nav.errors import InputError

LEAST_DURATION_S = 30.0
_FIELD_RANGE_NT = (5_000.0, 300_000.0)
_LEAST_PRIOR_NT = 300.0
_EDDY_PRIOR_S = 0.2
_LAG_PRIOR_S = 0.05
_EXTRA_PRIOR_SHARE = 0.3
_GRADIENT_PRIOR_NT_PER_M = 1.0
_WIDEST_RATIO = 1.7
_LEAST_SPIKE_NT = 2.0
_LEAST_EXCURSION_NT, _TREND_S = 1000.0, 21  # a wrong value that lasts for seconds
_SETTLING_S = 0.09  # after a gap, the rate needs a few samples


@dataclass(frozen=True, eq=False)
class Manoeuvres:
    """A scalar and a vector magnetometer, each at its own rising times.

    `extras`, `altitude_m` and `earth_nt` (the Earth's total field, where a map or a measurement
    gives it) go with the scalar's times. NaN marks what is missing.
    """

    time_s: Array
    scalar_nt: Array
    vector_time_s: Array
    vector_nt: Array
    extras: Mapping[str, Array] = field(default_factory=dict)
    altitude_m: Array | None = None
    earth_nt: Array | None = None
    sensor_id: str = ""


class Regression:
    """The `usable` samples that have every input. `strength_nt` is the Earth's field at each
    sample of the log, as far as an earlier fit knows it.

    A row of `stretches` is the time from the start, the terms, the altitude if known, and the
    model's left side.
    """

    def __init__(
        self, log: Manoeuvres, settings: CompensationSettings, usable: Array, strength_nt: Array
    ) -> None:
        vector, rate = _vectors(log)
        extras = np.reshape(list(log.extras.values()), (len(log.extras), len(log.time_s))).T
        squares_nt2 = log.scalar_nt**2 - (0.0 if log.earth_nt is None else log.earth_nt**2)
        self.kept = kept = usable & np.isfinite(squares_nt2 + vector[:, 0] + extras.sum(axis=1))
        kept[kept] = _agree(vector[kept], log.scalar_nt[kept])
        self.time_s, self.scalar_nt = log.time_s[kept], log.scalar_nt[kept]
        self.vector, self.rate = vector[kept], rate[kept]
        self.extras = extras[kept]
        sample_s = _checked_step_s(self.time_s, len(log.time_s))
        self.field_nt = _checked_field_nt(self.scalar_nt)
        self.vector_gain = _checked_gain(self.vector, self.scalar_nt)
        self.target_nt = squares_nt2[kept] / (2 * self.field_nt)
        full_scale = self.vector_gain * self.field_nt
        direction, turning = self.vector / full_scale, self.rate / full_scale
        self.coverage = coverage(direction, turning)

        self.terms = model.terms(direction, turning, self.extras - self.extras.mean(axis=0))
        self.means = self.terms.mean(axis=0)
        # The terms grow with the Earth's field, so their means hold its anomalies, and the fit
        # would use them to cancel the very signal that we navigate by. That growth is taken out.
        strength = strength_nt[kept] / self.field_nt
        strength = np.where(np.isnan(strength), np.linalg.norm(direction, axis=1), strength)
        growth = strength[:, None] ** np.array(model.DEGREES)
        count = len(model.DEGREES)
        self.terms[:, :count] -= self.means[:count] * (growth / growth.mean(axis=0) - 1)

        columns, self._prior = [self.terms], self._prior_sigmas()
        if log.altitude_m is not None and np.isfinite(log.altitude_m[kept]).all():
            columns.append(log.altitude_m[kept])  # pitching also climbs through the gradient
            self._prior = np.append(self._prior, _GRADIENT_PRIOR_NT_PER_M)
        self._highest_hz = settings.highest_hz
        merged = max(int(1 / (5 * max((settings.highest_hz, *settings.band_hz)) * sample_s)), 1)
        self.step_s = merged * sample_s
        table = np.column_stack([self.time_s - self.time_s[0], *columns, self.target_nt])
        settling = 1 + math.ceil(_SETTLING_S / sample_s)
        self.stretches = []
        for rows in even_stretches(table, sample_s, model.LONGEST_GAP_S, settling + 8 * merged):
            whole = rows[settling : len(rows) - (len(rows) - settling) % merged]
            self.stretches.append(whole.reshape(-1, merged, table.shape[1]).mean(axis=1))
        if sum(map(len, self.stretches)) * self.step_s < LEAST_DURATION_S / 2:
            raise InputError("The log is too broken up to fit; record it again without dropouts.")

    def solve(self, stretches: list[Array] | None = None) -> Solution:
        """For the model's terms, from all of the log or from some of its rows."""
        parts = [rows[:, 1:] for rows in (self.stretches if stretches is None else stretches)]
        found = solve(parts, self.step_s, self._highest_hz, self._prior)
        count = self.terms.shape[1]
        return Solution(found.coefficients[:count], found.covariance[:count, :count])

    def spikes(self, solution: Solution) -> Array:
        """Samples that stand far from their neighbours, as when a sensor meets its dead zone."""
        left_nt = self.target_nt - self.terms @ solution.coefficients
        step_nt, bend_nt = (np.median(np.abs(np.diff(left_nt, order))) for order in (1, 2))
        limit_nt = _LEAST_SPIKE_NT + 3 * step_nt + 15 * bend_nt
        is_spike = np.abs(left_nt - median_filter(left_nt, 7, mode="mirror")) > limit_nt
        each_second = np.unique(np.floor(self.time_s), return_index=True)[1]
        trend_nt = median_filter(left_nt[each_second], _TREND_S, mode="mirror")
        away_nt = np.abs(left_nt - np.interp(self.time_s, self.time_s[each_second], trend_nt))
        return is_spike | (away_nt > _LEAST_EXCURSION_NT + 30 * np.median(away_nt))

    def _prior_sigmas(self) -> Array:
        size_nt = _LEAST_PRIOR_NT + 3 * self.target_nt.std()
        sizes = np.full(len(model.TOLLES_LAWSON), size_nt)
        sizes[-len(model.EDDY) :] *= _EDDY_PRIOR_S
        spreads = np.where(np.ptp(self.extras, axis=0) > 0, self.extras.std(axis=0), np.inf)
        extra_sizes = np.repeat(_EXTRA_PRIOR_SHARE * size_nt / spreads, model.TERMS_PER_EXTRA)
        return np.concatenate([sizes, np.full(len(model.LAG), size_nt * _LAG_PRIOR_S), extra_sizes])


def _vectors(log: Manoeuvres) -> tuple[Array, Array]:
    lengths = np.linalg.norm(log.vector_nt, axis=1)
    good = np.isfinite(lengths) & (lengths > 0)
    if not good.any():
        raise InputError("The vector magnetometer gives only zeros or gaps; check its columns.")
    return model.vector_and_rate(log.time_s, log.vector_time_s[good], log.vector_nt[good])


def _agree(vector: Array, scalar_nt: Array) -> Array:
    """Where the ratio of the two sensors is near its usual value."""
    ratios = np.abs(scalar_nt) / np.maximum(np.linalg.norm(vector, axis=1), 1e-300)
    usual = np.median(ratios) if len(ratios) else 1.0
    agree = (ratios >= usual / _WIDEST_RATIO) & (ratios <= usual * _WIDEST_RATIO)
    if agree.sum() < 0.8 * len(agree):
        raise InputError(
            "The vector's length does not follow the scalar reading; check that the vector is a "
            "magnetometer's, with one unit on all three axes."
        )
    return agree


def _checked_gain(vector: Array, scalar_nt: Array) -> float:
    lengths = np.linalg.norm(vector, axis=1)
    if not np.ptp(vector, axis=0).any():
        raise InputError("The vector magnetometer never changes; check it, and turn the vehicle.")
    if np.ptp(lengths) < 1e-5 and abs(lengths[0] - 1) < 1e-3:
        raise InputError("The vectors have length 1; give the vector magnetometer's raw readings.")
    return float(np.median(lengths) / np.median(scalar_nt))


def _checked_step_s(time_s: Array, total: int) -> float:
    steps_s = np.diff(time_s)
    close_s = steps_s[steps_s <= model.LONGEST_GAP_S]
    if len(close_s) < len(steps_s) / 2:
        raise InputError(
            f"Samples are {np.median(steps_s):.3g} s apart, too far to follow a manoeuvre; log "
            "at 5 Hz or more, with times in seconds."
        )
    if close_s.sum() < LEAST_DURATION_S:
        raise InputError(
            f"Only {close_s.sum():.0f} s of the log ({len(time_s)} of {total} samples) have every "
            f"input at once; record at least {LEAST_DURATION_S:.0f} s, on one clock."
        )
    return float(max(np.median(close_s), close_s.mean() / 2))


def _checked_field_nt(scalar_nt: Array) -> float:
    field_nt = float(np.median(scalar_nt))
    if not _FIELD_RANGE_NT[0] <= field_nt <= _FIELD_RANGE_NT[1]:
        raise InputError(
            f"The scalar readings are about {field_nt:.6g} nT, which is not the Earth's field; "
            "give the raw total field, in nT."
        )
    return field_nt
