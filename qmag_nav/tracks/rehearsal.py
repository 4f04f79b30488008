"""Would this journey have survived losing GNSS? Its fixes are withheld, and are the truth."""

import bisect
import math
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from qmag_nav.errors import InputError
from qmag_nav.fieldmap.field_map import FieldMap
from qmag_nav.localization.estimate import Estimate
from qmag_nav.localization.inputs import GnssFix
from qmag_nav.pipeline.events import Event, Log, Readings, Rewind
from qmag_nav.pipeline.stages import Pipeline
from qmag_nav.tracks._drift import tied_within_m
from qmag_nav.tracks.figures import Figures, Row
from qmag_nav.tracks.truth import SAME_TIME_S, Score, TruePlace, Truth

# The times without GNSS at which a sweep's outages are compared, beside their ends.
_MARKS_S = [5, 10, 20, 30, 45, 60, 90, 120, 180, 300, 450, 600, 900, 1200, 1800, 2700]
_MARKS_S += range(3600, 86_400, 1800)
_NEARLY = 0.9
_SAMPLE_S, _GAP_INTERVALS = 1.0, 6


class Window(NamedTuple):
    """Of an outage."""

    start_s: float
    end_s: float

    def holds(self, time_s: float) -> bool:
        return self.start_s <= time_s + SAME_TIME_S < self.end_s


class Outage:
    """Its figures. `curve` has its errors, and dead reckoning's, by the time without GNSS."""

    def __init__(self, window: Window) -> None:
        self.window, self.figures = window, Figures()
        self.curve: dict[float, tuple[float, float]] = {}

    def count(self, row: Row) -> None:
        self.figures.count(row)
        (start_s, end_s), errors_m = self.window, (abs(row.error_m), abs(row.reckoned_m))
        since_s = row.estimate.time_s + SAME_TIME_S - start_s
        if math.isfinite(errors_m[0]):
            if passed := bisect.bisect(_MARKS_S, since_s):
                self.curve.setdefault(_MARKS_S[passed - 1], errors_m)
            if since_s > _NEARLY * (end_s - start_s):
                self.curve[round(end_s - start_s, 3)] = errors_m


class _Branch(NamedTuple):
    """A copy of the localizer, from the moment at which it loses GNSS."""

    outage: Outage
    stages: Pipeline
    truth: Truth
    score: Score


class Rehearsal:
    """Pass a log's events through `edited`, and give each estimate that follows to `add`.

    `given` are fixes that the log lacks. With `sweep`, each window is an outage by itself, after
    unbroken GNSS; the estimates that follow are then those of the first alone.
    """

    def __init__(
        self,
        windows: Sequence[Window],
        truth: Sequence[TruePlace],
        given: Iterable[GnssFix] = (),
        sweep: Pipeline | None = None,
    ) -> None:
        self.outages, self.figures = [Outage(window) for window in windows], Figures()
        self._truth, self._given, self._trunk = truth, deque(given), sweep
        self._own = self.outages[: 1 if sweep else None]
        self._waiting = deque(self.outages if sweep else ())
        self._branches: list[_Branch] = []
        self._path: list[tuple[float, float, float, float, float]] = []

    @property
    def is_sweep(self) -> bool:
        return self._trunk is not None

    def is_out(self, time_s: float) -> bool:
        return any(one.window.holds(time_s) for one in self._own)

    def edited(self, events: Iterable[Event], log: Log) -> Iterator[Event]:
        for logged in events:
            if isinstance(logged, Rewind):
                raise InputError(f"The clock of {log.name} jumps back; rehearse a part of it.")
            time_s, due = getattr(logged, "time_s", math.nan), []
            while self._given and self._given[0].time_s <= time_s:
                due.append(self._given.popleft())
            for event in (*due, logged):
                self._sweep(event, log.clock_s)
                if not (isinstance(event, GnssFix) and self.is_out(event.time_s)):
                    yield event
        for branch in self._branches:
            self._score(branch, branch.stages.finish())

    def add(self, row: Row, truth: TruePlace | None) -> None:
        time_s, odometry_m = row.estimate.time_s, row.estimate.motion.odometry_m
        if truth and not (self._path and time_s - self._path[-1][0] < _SAMPLE_S):
            self._path.append((time_s, *truth[1:3], odometry_m.real, odometry_m.imag))
        for outage in () if self.is_sweep else self._own:
            self._count(outage, row)

    @property
    def unscored_share(self) -> float:
        """Of the outages' rows that have no error, or of their time that no such row covers."""
        rows_s = np.array([one[0] for one in self._path])
        usual_s = np.percentile(np.diff(rows_s), 95) if len(rows_s) > 1 else 0.0
        missed_s = total_s = 0.0
        for start_s, end_s in (one.window for one in self.outages):
            end_s = end_s if end_s < math.inf else self._truth[-1].time_s
            gaps_s = np.diff(np.r_[start_s, rows_s[(start_s < rows_s) & (rows_s < end_s)], end_s])
            missed_s += gaps_s[gaps_s > _GAP_INTERVALS * usual_s].sum()
            total_s += end_s - start_s
        return max(1 - self.figures.errors.count / max(self.figures.rows, 1), missed_s / total_s)

    def off_map_share(self, field_map: FieldMap) -> float:
        places = [
            one[1:3] for one in self._path if any(o.window.holds(one[0]) for o in self.outages)
        ]
        return (
            float(np.isnan(field_map.anomaly_at(*np.transpose(places))).mean()) if places else 0.0
        )

    def tied_odometry_m(self) -> float:
        """How close the odometry keeps to the truth, if too close to be free of it; else NaN."""
        return tied_within_m(np.reshape(self._path, (-1, 5)))

    def _count(self, outage: Outage, row: Row) -> None:
        if outage.window.holds(row.estimate.time_s):
            outage.count(row)
            self.figures.count(row)

    def _sweep(self, event: Event, now_s: float) -> None:
        time_s = getattr(event, "time_s", math.nan) + SAME_TIME_S
        while self._trunk and self._waiting and self._waiting[0].window.start_s <= time_s:
            truth = Truth(self._truth)
            self._branches.append(
                _Branch(self._waiting.popleft(), self._trunk.fork(), truth, Score())
            )
        item = event.readings if isinstance(event, Readings) else event
        assert not isinstance(item, Rewind)
        if self._trunk and self._waiting:
            self._trunk.add(item, now_s)
            self._trunk.update(now_s)
        for branch in list(self._branches):
            if not (isinstance(item, GnssFix) and branch.outage.window.holds(item.time_s)):
                branch.stages.add(item, now_s)
            if self._score(branch, branch.stages.update(now_s)):
                self._branches.remove(branch)

    def _score(self, branch: _Branch, estimates: list[Estimate]) -> bool:
        """Whether its outage is over."""
        window = branch.outage.window
        for one in estimates:
            branch.score.add(one, branch.truth.at(one.time_s), is_out=window.holds(one.time_s))
            self._count(branch.outage, branch.score.row)
        return bool(estimates) and estimates[-1].time_s >= window.end_s


def without_repeats(places: Iterable[TruePlace], within_s: float) -> list[TruePlace]:
    """A logger may write its latest fix on every row."""
    kept: list[TruePlace] = []
    for one in places:
        if not (kept and kept[-1][1:3] == one[1:3] and one.time_s - kept[-1].time_s < within_s):
            kept.append(one)
    return kept
