"""The field's variation in time, as a magnetometer that stands still records it."""

import math
from datetime import datetime, timezone
from typing import Any

import numpy as np

from qmag_nav.arrays import Array
from qmag_nav.compensation.spikes import find_spikes, running_median
from qmag_nav.errors import InputError, warn

_MOST_STREAMED = 200_000
_LEVEL_SAMPLES = 5
_LATE_BEFORE_RESTART = 10
_LONGEST_GAP_S = 600.0
_LONGEST_HOLD_S = 60.0
_SPIKE_WINDOW = 11  # samples; a spike is shorter than half of it
_SPIKE_FLOOR_NT = 3.0  # at one sample a second; the natural field moves further in longer steps
_SPIKE_STEPS = 10.0
_LEAST_COVERED = 0.5


class BaseStation:
    """A record of total field in nT against Unix time, with spikes taken out.

    The variation is the record less `level_nt`, so the station's own mean field does not matter.
    A stream takes its first samples as the level and keeps it: a level that followed the record
    would look like drift. A wrong level is a constant offset, which the tracker estimates.
    """

    def __init__(self, *, level_nt: float = math.nan) -> None:
        self._given_level_nt = level_nt
        self.reset()

    @classmethod
    def from_record(
        cls, time_s: Array, field_nt: Array, *, level_nt: float = math.nan
    ) -> "BaseStation":
        """A whole record, in any order and with NaN in its gaps. The level is its quiet median."""
        usable = np.isfinite(time_s) & np.isfinite(field_nt)
        times, first = np.unique(np.asarray(time_s, dtype=float)[usable], return_index=True)
        fields = np.asarray(field_nt, dtype=float)[usable][first]
        if math.isnan(level_nt) and len(times):
            level_nt = _quiet_level_nt(times, fields)
        station = cls(level_nt=level_nt)
        station._times, station._fields, station._clean = times, fields, fields.copy()
        station._count = len(times)
        return station

    def reset(self) -> None:
        """Forget the record, as when the clock has jumped back."""
        self.level_nt = self._given_level_nt
        self._times, self._fields, self._clean = np.empty((3, 0))
        self._count = self._cleaned = self._added = self._late = 0
        self._step_s = 0.0

    def __len__(self) -> int:
        return self._count

    def add(self, time_s: float, field_nt: float) -> None:
        """Append a sample. Late and non-finite ones are dropped, and so in time are the oldest."""
        if not (math.isfinite(time_s) and math.isfinite(field_nt)):
            return
        if self._count and time_s <= (latest_s := self._times[self._count - 1]):
            self._late += time_s < latest_s
            if self._late < _LATE_BEFORE_RESTART:
                return
            # So many late samples mean that the newest stamp was wrong, or the clock was set back.
            self._count = int(np.searchsorted(self._times[: self._count], time_s))
            self._cleaned = 0
        if self._count == len(self._times):
            self._make_room()
        self._times[self._count], self._fields[self._count] = time_s, field_nt
        self._count, self._added, self._late = self._count + 1, self._added + 1, 0
        if self._added <= _LEVEL_SAMPLES and math.isnan(self._given_level_nt):
            self.level_nt = float(np.median(self._fields[: self._count]))

    def variation_nt(self, time_s: Any) -> Any:
        """What to subtract from readings at these times; NaN where the station has no data."""
        return np.where(self.covers(time_s), self.bridged_variation_nt(time_s), np.nan)[()]

    def bridged_variation_nt(self, time_s: Any) -> Any:
        """The variation, drawn straight across every gap and held beyond the ends; 0 with no data.

        For a vehicle: when the station falls silent, the readings go on without a step.
        """
        if not self._count:
            return np.zeros(np.shape(time_s))[()]
        return np.interp(time_s, *self.record()) - self.level_nt

    def covers(self, time_s: Any) -> Any:
        """Whether each time lies in a short gap between samples, or just beside a sample."""
        if not self._count:
            return np.zeros(np.shape(time_s), dtype=bool)[()]
        times, _ = self.record()
        after = np.searchsorted(times, time_s)
        since_s = np.abs(time_s - times[np.maximum(after - 1, 0)])
        until_s = np.abs(times[np.minimum(after, self._count - 1)] - time_s)
        step_s = min(self._step_s, 3600.0)
        bridged = (after > 0) & (after < self._count)
        bridged &= since_s + until_s <= max(_LONGEST_GAP_S, 2.5 * step_s)
        return bridged | (np.minimum(since_s, until_s) <= max(_LONGEST_HOLD_S, 1.5 * step_s))

    def check_covers(self, time_s: Array, name: str) -> None:
        """Refuse the log `name` if most of its times have no data, and warn if some have none."""
        times = np.asarray(time_s, dtype=float)
        times = times[np.isfinite(times)]
        missed = times[~self.covers(times)]
        if not len(missed):
            return
        own = _span(self.record()[0]) if self._count else "no time"
        if len(missed) > _LEAST_COVERED * len(times):
            raise InputError(
                f"The base station ({own}) has no data for {len(missed) / len(times):.0%} of "
                f"{name} ({_span(times)}); give its files for those days, and check that both "
                "clocks are in UTC."
            )
        warn(
            f"The base station has no data for {len(missed)} of the {len(times)} readings of "
            f"{name} ({_span(missed)}); its nearest values stand in for them."
        )

    def record(self) -> tuple[Array, Array]:
        """The times and the total field without its spikes."""
        count = self._count
        if self._cleaned < count:
            # The last samples were judged without their later neighbours, so judge them again.
            redo = max(self._cleaned - 2 * _SPIKE_WINDOW, 0)
            start = max(redo - 2 * _SPIKE_WINDOW, 0)
            steps = np.diff(self._times[start:count])
            self._step_s = float(np.median(steps)) if len(steps) else 0.0
            clean = _without_spikes(self._fields[start:count], self._step_s)
            self._clean[redo:count], self._cleaned = clean[redo - start :], count
        return self._times[:count], self._clean[:count]

    def _make_room(self) -> None:
        kept = slice(max(self._count - _MOST_STREAMED // 2, 0), self._count)
        count = kept.stop - kept.start
        columns = np.empty((3, max(2 * count, 64)))
        columns[:, :count] = self._times[kept], self._fields[kept], self._clean[kept]
        self._times, self._fields, self._clean = columns
        self._count, self._cleaned = count, max(self._cleaned - kept.start, 0)


def _without_spikes(field_nt: Array, step_s: float) -> Array:
    floor_nt = _SPIKE_FLOOR_NT * math.sqrt(max(step_s, 1.0))
    spikes = find_spikes(field_nt, _SPIKE_WINDOW, floor_nt, _SPIKE_STEPS)
    if not spikes.any():
        return field_nt
    return np.where(spikes, running_median(field_nt, _SPIKE_WINDOW), field_nt)


def _quiet_level_nt(time_s: Array, field_nt: Array) -> float:
    """The median over the calmer half of the hours, which a storm does not drag along."""
    hours = np.split(field_nt, np.flatnonzero(np.diff((time_s - time_s[0]) // 3600)) + 1)
    unrest = np.array([np.ptp(np.quantile(hour, [0.1, 0.9])) for hour in hours])
    calm = np.flatnonzero(unrest <= np.median(unrest))
    return float(np.median(np.concatenate([hours[index] for index in calm])))


def _span(time_s: Array) -> str:
    try:
        ends = [datetime.fromtimestamp(t, timezone.utc) for t in (time_s.min(), time_s.max())]
    except (ValueError, OverflowError, OSError):
        return f"{time_s.min():g} to {time_s.max():g} s"
    return "{:%Y-%m-%d %H:%M:%S} to {:%Y-%m-%d %H:%M:%S} UTC".format(*ends)
