"""All that one sensor's results say of the field: acquired, tracked, lost and acquired again.

A particle filter searches the whole range. Once one fringe holds nearly all its weight, it becomes
a reading, which starts a track. From then on each batch has a filter of its own, with the track's
prediction as its prior. A filter that stays in doubt stays open.
"""

import math
from collections import deque

import numpy as np

from qmag_nav.sensing import priors
from qmag_nav.sensing._misfit import Misfit, Record
from qmag_nav.sensing.batches import BatchResult, FieldEstimate
from qmag_nav.sensing.bounds import fringe_nt, quantum_bound_nt2
from qmag_nav.sensing.estimator_settings import EstimatorSettings
from qmag_nav.sensing.motion import (
    SURPRISE_SIGMAS,
    FieldTrack,
    Rate,
    Reading,
    WindowFit,
    is_straight,
)
from qmag_nav.sensing.particles import ParticleFilter
from qmag_nav.sensing.policies.base import Policy
from qmag_nav.sensing.ramsey import SensorSettings

# The greatest chance of a wrong fringe with which...
DOUBT_TO_ACQUIRE = 1e-5  # a search ends inside a window
_DOUBT_TO_GO_ON = 0.2  # tracking goes on to the window's last batch, which checks it
_DOUBT_TO_REPORT = 1e-3  # an estimate is valid
_ELSEWHERE_TO_RESTART = 0.999
_LOSSES, _LOSSES_S = 3, 1.0  # so many lost fringes in this time are no mere steps
_SHARP_FRINGES = 0.1  # a field known to this share of a fringe can be measured at the best tau


class FieldPosterior:
    """Depends on the results and the window boundaries alone, never on what was asked for."""

    def __init__(self, sensor: SensorSettings, settings: EstimatorSettings, policy: Policy) -> None:
        self.sensor = sensor
        self._policy = policy
        self.fringe_nt = fringe_nt(sensor)
        self._unknown_rate, self._wander = expected_motion(sensor, settings, policy)
        self._rate_sigma = math.sqrt(self._unknown_rate.variance)
        self.filter: ParticleFilter | None = None
        self.track: FieldTrack | None = None
        self._readings: list[Reading] = []
        self._records: list[Record] = []
        self._window_rate = self._unknown_rate
        self._fit = WindowFit()
        self._step_nt2 = 0.0
        self._doubt = 1.0
        self._was_lost = False
        self._mirrored: list[Reading] = []
        self._is_mirrored = False
        self._misfit = Misfit(sensor)
        self._losses_s: deque[float] = deque(maxlen=_LOSSES)

    @property
    def suspects_hum(self) -> bool:
        losses_s = self._losses_s
        keeps_losing = len(losses_s) == _LOSSES and losses_s[-1] - losses_s[0] < _LOSSES_S
        return keeps_losing or self._misfit.hums

    def forget_hum(self) -> None:
        self._misfit.forget_hum()
        self._losses_s.clear()

    def absorb(self, result: BatchResult) -> None:
        if self.filter is not None and self._policy.tracks and self._is_stale(self.filter, result):
            self._lose(result.start_s)
        if self.filter is None and not self._open_filter(result):
            return
        assert self.filter is not None
        if not self.filter.update(result) or not self._policy.tracks:
            return
        if self.filter.elsewhere > _ELSEWHERE_TO_RESTART:
            self._lose(result.end_s)
        elif self.filter.prior.sigma_nt < _SHARP_FRINGES * self.fringe_nt:
            self._close_filter_below(_DOUBT_TO_GO_ON)
            self._is_mirrored = self.filter is not None
        elif self.filter.elsewhere < DOUBT_TO_ACQUIRE and self.wants_checks(result.end_s):
            self._close_filter_below(DOUBT_TO_ACQUIRE)

    def wants_checks(self, time_s: float) -> bool:
        """Whether the open filter is as narrow as it need be, or as the field's motion allows."""
        if self.filter is None:
            return False
        if self.filter.least_sigma_nt > 2 * self._narrow_nt(time_s - self.filter.prior.time_s):
            return False  # without the cost of finding the peak
        peak = self.filter.peak()
        return math.sqrt(peak.variance_nt2) < self._narrow_nt(time_s - peak.time_s)

    def _narrow_nt(self, age_s: float) -> float:
        return max(_SHARP_FRINGES * self.fringe_nt, 3 * self._rate_sigma * age_s)

    def finish_window(self, middle_s: float, elapsed_s: float) -> FieldEstimate:
        if self.filter is not None:  # after a loss, nothing less than a sure fringe will do
            self._close_filter_below(DOUBT_TO_ACQUIRE if self._was_lost else _DOUBT_TO_REPORT)
        field_nt, variance_nt2, status = self._conclude(middle_s)
        if self._policy.tracks:
            variance_nt2, fits = self._misfit.finish_window(variance_nt2)
            status = "misfit" if status == "ok" and not fits else status
        rate = self._unknown_rate if self.track is None else self.track.at(middle_s).rate
        if not self._policy.tracks:
            self.filter = self.track = None
        self._readings, self._records, self._mirrored, self._step_nt2 = [], [], [], 0.0
        later_s = middle_s + elapsed_s
        self._window_rate = (
            self._unknown_rate if self.track is None else self.track.at(later_s).rate
        )
        valid = status == "ok"
        return FieldEstimate(middle_s, field_nt, variance_nt2, elapsed_s, valid, status, rate[0])

    def unknown_field(self) -> tuple[float, float]:
        """Mean and variance of a field of which only the range is known."""
        return self.sensor.unknown_field

    def _conclude(self, middle_s: float) -> tuple[float, float, str]:
        open_filter, readings = self.filter, self._readings
        if not readings and open_filter is not None and not self._was_lost:
            peak = open_filter.peak()
            readings = [Reading(peak.time_s, peak.field_nt, peak.variance_nt2)]
        # A fringe found again after the middle says nothing of the field before it.
        if not readings or (self._losses_s and self._losses_s[-1] > middle_s):
            return *self.unknown_field(), "no_fringe"
        if self._mirrored and self._are_enough(sure := self._sure_readings(), middle_s):
            readings, self._step_nt2 = sure, 0.0
        _, field_nt, variance_nt2 = estimate = self._fit(readings, middle_s, self._window_rate)
        if sum(len(record.counts) for record in self._records) > 1:
            record = Record(*map(np.concatenate, zip(*self._records, strict=True)))
            variance_nt2 = self._misfit.cover(record, readings, estimate, self._window_rate[0])
        variance_nt2 += self._step_nt2
        if open_filter is not None:
            others_nt = open_filter.fields_nt + open_filter.moved_nt(middle_s) - field_nt
            variance_nt2 = max(variance_nt2, float(open_filter.weights @ others_nt**2))
            variance_nt2 += open_filter.elsewhere * self.unknown_field()[1]
            status = "no_fringe" if open_filter.elsewhere > 0.5 else "unconfirmed"
            return field_nt, variance_nt2, status
        if self._doubt > _DOUBT_TO_REPORT:
            return field_nt, variance_nt2 + self._doubt * self.fringe_nt**2, "unconfirmed"
        status = "out_of_range" if self.sensor.rules_out(field_nt, variance_nt2) else "ok"
        return field_nt, variance_nt2, status

    def _sure_readings(self) -> list[Reading]:
        """A batch aimed a quarter of a fringe off cannot tell the field from its mirror image."""
        return [reading for reading in self._readings if reading not in self._mirrored]

    def _are_enough(self, readings: list[Reading], middle_s: float) -> bool:
        """Whether these show by themselves that the field made no step."""
        is_spanned = len(readings) > 4 and readings[1].time_s < middle_s < readings[-2].time_s
        return is_spanned and is_straight(readings)

    def _open_filter(self, result: BatchResult) -> bool:
        """Start a filter for this result. False if the result is already in its prior."""
        time_s = (result.start_s + result.end_s) / 2
        track = self.prediction(time_s)
        chances = None
        if track is None:
            self.track, self._window_rate = None, self._unknown_rate
            chances = self._policy.first_posterior(result)
            prior = priors.whole_range(self.sensor, time_s, chances)
        else:
            prior = priors.carried(
                self.sensor, time_s, track.field_nt, track.sigma_nt, track.rate.nt_per_s
            )
        self.filter = ParticleFilter(self.sensor, prior, capacity=self._policy.particles)
        return chances is None

    def prediction(self, time_s: float) -> FieldTrack | None:
        """The track at `time_s`, unless it has grown too vague to beat a new search."""
        track = self.track and self.track.at(time_s)
        return track if track and track.sigma_nt < self.sensor.range_nt / 16 else None

    def _close_filter_below(self, doubt: float) -> None:
        assert self.filter is not None
        peak = self.filter.peak()
        if peak.doubt > doubt:
            return
        reading = Reading(peak.time_s, *self.filter.own_reading())
        track = self.track and self.track.at(peak.time_s)
        if track and track.surprise(reading) > SURPRISE_SIGMAS**2:
            # The field has stepped, and nothing says whether before the window's middle or after.
            self._step_nt2 += (reading.field_nt - track.field_nt) ** 2 / 2
        if track and abs(peak.field_nt - track.field_nt) < self.fringe_nt / 3 + 4 * track.sigma_nt:
            self.track = track.updated(reading)
        else:  # a first reading, or a step, which says nothing of the rate
            rate = Rate(track.rate.nt_per_s if track else 0.0, self._unknown_rate.variance)
            self.track = FieldTrack(*reading, rate, self._wander)
        self._readings.append(reading)
        self._mirrored += [reading] * self._is_mirrored
        self._is_mirrored = False
        if self._policy.tracks:
            self._records.append(record := self.filter.record())
            moved_nt = self.filter.prior.rate_nt_per_s * (record.times_s - peak.time_s)
            self._misfit.add(record, peak.field_nt + moved_nt, is_search=not self.filter.is_carried)
        self.filter, self._doubt, self._was_lost = None, peak.doubt, False

    def _is_stale(self, open_filter: ParticleFilter, result: BatchResult) -> bool:
        """Whether the field may have moved too far for the filter's one rate to hold."""
        if self._rate_sigma * (result.start_s - open_filter.prior.time_s) < self.fringe_nt / 4:
            return False
        peak = open_filter.peak()
        blur_nt = self._rate_sigma * (result.start_s - peak.time_s)
        return blur_nt > max(self.fringe_nt / 4, 4 * math.sqrt(peak.variance_nt2))

    def _lose(self, time_s: float) -> None:
        self._losses_s.append(time_s)
        self._is_mirrored, self._was_lost = False, True
        self.filter = self.track = None
        self._readings, self._records = [], []


def expected_motion(
    sensor: SensorSettings, settings: EstimatorSettings, policy: Policy
) -> tuple[Rate, float]:
    """The prior rate, and its wander in nT²/s³. Unset ones suit the sensor's speed."""
    step_nt = fringe_nt(sensor) / 20
    step_s = float(quantum_bound_nt2(sensor, 1.0)) / step_nt**2  # the time to resolve that step
    rate, change = settings.rate_sigma_nt_per_s, settings.rate_change_nt_per_s
    if math.isnan(rate):
        rate = min(20.0, 0.3 * step_nt / step_s) if policy.tracks else 0.0
    if math.isnan(change):
        change = min(10.0, 0.03 * step_nt / step_s**1.5)
    return Rate(0.0, rate**2), change**2
