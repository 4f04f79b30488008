"""A log in, estimates out: the whole of `qmag-nav localize`, for use from Python."""

import math
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path

from qmag_nav.compensation.base_station import BaseStation
from qmag_nav.compensation.compass import AnyCalibration
from qmag_nav.errors import warn
from qmag_nav.fieldmap.field_map import FieldMap
from qmag_nav.localization.estimate import Estimate, Status
from qmag_nav.localization.inputs import StartGuess
from qmag_nav.localization.tracker import Tracker
from qmag_nav.localization.tracker_settings import TrackerSettings
from qmag_nav.pipeline.corrections import Corrections, is_unfinished
from qmag_nav.pipeline.events import Event, Log, Readings, Rewind
from qmag_nav.pipeline.formation.leader import Formation
from qmag_nav.pipeline.learnt_file import LearntFile
from qmag_nav.pipeline.snapshots import Snapshots
from qmag_nav.pipeline.stages import Pipeline, ReadingMerger
from qmag_nav.recordings.bags.files import is_bag
from qmag_nav.recordings.coverage import Coverage
from qmag_nav.recordings.csv_log import CsvLog
from qmag_nav.recordings.stream.source import Stream


def open_log(path: str | Path) -> Log:
    """A bag or a CSV file with the usual names. `BagLog` and `CsvLog` have options for others."""
    if is_bag(path):
        from qmag_nav.recordings.bag_log import BagLog  # rosbags is slow to import

        return BagLog(path)
    return CsvLog(path)


def localize(
    log: Log | str | Path,
    field_map: FieldMap,
    settings: TrackerSettings | None = None,
    *,
    start: StartGuess | None = None,
    smooth: bool = False,
    base_station: BaseStation | None = None,
    calibrations: Iterable[AnyCalibration] = (),
    learn_calibration: str | Path | None = None,
    extras: Sequence[str] = (),
) -> Iterator[Estimate]:
    """An estimate for each row of a CSV log, or for each time with readings in a bag.

    It streams, unless `smooth` asks for a backward pass. `log.counts` says what was skipped.
    The file `learn_calibration` is written after the last estimate, with the regressors `extras`.
    """
    log = log if isinstance(log, Log) else open_log(log)
    if isinstance(log, Stream):
        settings = log.agreed_with(settings or TrackerSettings())
        field_map = field_map.without_core() if log.choices.form.is_anomaly else field_map
    given = list(calibrations)
    learn = bool(learn_calibration) or is_unfinished(given)
    corrections = Corrections(given, base_station, learn=learn, extras=extras)
    tracker = Tracker(
        field_map, settings, start=start, keep_history=smooth, terms=corrections.terms
    )
    estimates = follow(log, tracker, corrections, smooth=smooth)
    if learn_calibration and corrections.learning:
        return _then_saved(estimates, LearntFile(learn_calibration, corrections.learning, tracker))
    return estimates


def _then_saved(estimates: Iterator[Estimate], file: LearntFile) -> Iterator[Estimate]:
    has_locked = False
    for estimate in estimates:
        has_locked |= estimate.status is Status.LOCKED
        yield estimate
    file.save(has_locked=has_locked)


def follow(
    log: Log,
    locator: Tracker | Snapshots,
    corrections: Corrections,
    *,
    smooth: bool = False,
    reorder_s: float = 0.1,
    formation: Formation | None = None,
    edit: Callable[[Iterator[Event], Log], Iterator[Event]] = lambda events, _: events,
) -> Iterator[Estimate]:
    """Feed a log through the stages that the localizer node runs, after any `edit`."""
    formation = formation or Formation(log.formation)
    stages = Pipeline(locator, ReadingMerger(reorder_s), corrections, formation)
    station = corrections.station if len(corrections.station) else None
    coverage = Coverage(log.name, station, needs_odometry=isinstance(locator, Tracker))
    rows, log.is_compass = _Rows(), corrections.has_compass

    def finish() -> Iterator[Estimate]:
        estimates = stages.finish()
        if smooth and isinstance(locator, Tracker):
            estimates = locator.smoothed()
        yield from rows.answered_by(estimates)
        yield from rows.unanswered(math.inf)

    for event in edit(
        log.events(corrections.extra_names if corrections.compensates else None), log
    ):
        coverage.see(event)
        if isinstance(event, Rewind):
            warn(f"The clock of {log.name} jumps back, so the search begins again there.")
            yield from finish()
            stages.reset()
            continue
        if smooth and isinstance(event, Estimate):  # a shared pose would cut the backward pass
            continue
        if isinstance(event, Readings):
            rows.expect(event)
        stages.add(event.readings if isinstance(event, Readings) else event, log.clock_s)
        if estimates := stages.update(log.clock_s):
            log.on_progress(estimates[-1].status)
        if not smooth:
            yield from rows.answered_by(estimates)
    yield from finish()
    log.counts.update(stages.counts)
    log.counts["empty readings"] -= sum(corrections.counts.values())  # the tracker sees them as NaN
    coverage.finish(corrections.counts)


class _Rows:
    """Gives each row of a table the estimate of its time, and an empty one if there is none."""

    def __init__(self) -> None:
        self._waiting: deque[tuple[float, int]] = deque()

    def expect(self, event: Readings) -> None:
        if event.rows:
            self._waiting.append((event.time_s, event.rows))

    def answered_by(self, estimates: list[Estimate]) -> Iterator[Estimate]:
        for estimate in estimates:
            yield from self.unanswered(estimate.time_s)
            yield from [estimate] * (self._waiting.popleft()[1] if self._waiting else 1)

    def unanswered(self, before_s: float) -> Iterator[Estimate]:
        while self._waiting and not self._waiting[0][0] >= before_s:
            time_s, count = self._waiting.popleft()
            yield from [Estimate(time_s, Status.SEARCHING)] * count
