"""Snapshot matching as a stage of the pipeline."""

import dataclasses
import math
from collections import Counter
from typing import TYPE_CHECKING

from qmag_nav.geo.dates import parse_date
from qmag_nav.localization.estimate import Estimate, within_limit
from qmag_nav.localization.inputs import FieldReading, GnssFix, OdometrySample, StartGuess
from qmag_nav.localization.tracker_settings import TrackerSettings

if TYPE_CHECKING:
    from qmag_nav.localization.snapshot.matcher import SnapshotMatcher

_MOST_SENSORS = 256


class Snapshots:
    """A `SnapshotMatcher` that is fed like a `Tracker`. It matches only the newest readings."""

    def __init__(
        self, matcher: "SnapshotMatcher", settings: TrackerSettings, yaw_rad: float, span_s: float
    ) -> None:
        self._matcher, self._settings = matcher, settings
        self._yaw_rad, self._span_s = yaw_rad if math.isfinite(yaw_rad) else 0.0, span_s
        self.counts: Counter[str] = Counter()
        self.reset()

    def reset(self) -> None:
        self._newest: dict[str, FieldReading] = {}
        self._matched_s = -math.inf

    def set_start(self, guess: StartGuess) -> None:
        self.counts["start guesses, which a snapshot does not use"] += 1

    def add_odometry(self, sample: OdometrySample) -> None:
        pass

    def add_fix(self, fix: GnssFix) -> None:
        pass

    def add_reading(self, reading: FieldReading) -> None:
        if reading.time_s <= self._matched_s:
            self.counts["late or doubled readings"] += 1
        elif reading.sensor_id in self._newest or len(self._newest) < _MOST_SENSORS:
            self.counts["invalid readings"] += not math.isfinite(reading.field_nt)
            self._newest[reading.sensor_id] = reading

    def update(self) -> list[Estimate]:
        time_s = max((reading.time_s for reading in self._newest.values()), default=-math.inf)
        if time_s <= self._matched_s:
            return []
        self._matched_s = time_s
        date_s = parse_date(self._settings.date) if self._settings.date else time_s
        # A silent sensor stays in as NaN, since its offset helps to tell the array's shape.
        readings = [
            dataclasses.replace(
                reading,
                time_s=date_s,
                field_nt=reading.field_nt if time_s - reading.time_s <= self._span_s else math.nan,
                altitude_m=self._settings.odom_altitude_m,
            )
            for _, reading in sorted(self._newest.items())
        ]
        region = self._settings.region
        estimate = self._matcher.match(readings, yaw_rad=self._yaw_rad, region=region)
        estimate = within_limit(estimate, self._settings.alert_limit_m)
        return [dataclasses.replace(estimate, time_s=time_s)]
