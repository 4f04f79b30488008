"""Whether the odometry, base station and vector sensor were there for a log's readings."""

import math
from collections import Counter

import numpy as np

from qmag_nav.compensation.base_station import BaseStation
from qmag_nav.errors import InputError, warn
from qmag_nav.localization.inputs import OdometrySample
from qmag_nav.pipeline.events import Event, Readings
from qmag_nav.recordings.tables.cells import format_time

_MOST_KEPT_TIMES = 20_000
_MOST_UNCOMPENSATED_SHARE = 0.9
_DAY_S = 86400.0


class Coverage:
    """Show it every event, then call `finish`. It keeps little, however long the log."""

    def __init__(self, name: str, station: BaseStation | None, *, needs_odometry: bool) -> None:
        self._name, self._station, self._needs_odometry = name, station, needs_odometry
        self._times_s: list[float] = []  # an even sample of the readings' times
        self._seen, self._readings, self._stride = 0, 0, 1
        self._first: OdometrySample | None = None
        self._odometry_s = (math.inf, -math.inf)
        self._has_moved = False

    def see(self, event: Event) -> None:
        if isinstance(event, OdometrySample):
            first = self._first = self._first or event
            self._has_moved |= (event.x_m, event.y_m) != (first.x_m, first.y_m)
            earliest_s, latest_s = self._odometry_s
            self._odometry_s = min(earliest_s, event.time_s), max(latest_s, event.time_s)
        elif isinstance(event, Readings) and event.readings:
            if not self._seen and self._station:
                self._refuse_other_days(self._station, event.time_s)
            if self._seen % self._stride == 0:
                self._times_s.append(event.time_s)
            self._seen += 1
            self._readings += len(event.readings)
            if len(self._times_s) >= _MOST_KEPT_TIMES:
                self._times_s, self._stride = self._times_s[::2], 2 * self._stride

    def _refuse_other_days(self, station: BaseStation, time_s: float) -> None:
        times_s, _ = station.record()
        if not times_s[0] - _DAY_S < time_s < times_s[-1] + _DAY_S:
            station.check_covers(np.array([time_s]), self._name)

    def finish(self, uncompensated: Counter[str]) -> None:
        """`uncompensated` counts the readings that a calibration could not correct, by reason."""
        name, times_s = self._name, np.array(self._times_s)
        if sum(uncompensated.values()) > _MOST_UNCOMPENSATED_SHARE * self._readings:
            [(reason, _)] = uncompensated.most_common(1)
            raise InputError(
                f"The calibration cannot be applied to {name} ({reason}); it needs the sensors "
                "that it was made with, stamped by one clock."
            )
        if self._station:
            self._station.check_covers(times_s, name)
        if not (self._needs_odometry and self._first and len(times_s)):
            return
        earliest_s, latest_s = self._odometry_s
        if not np.any((earliest_s <= times_s) & (times_s <= latest_s)):
            spans_s = (times_s.min(), times_s.max(), earliest_s, latest_s)
            raise InputError(
                "In {}, the readings ({} to {}) and the odometry ({} to {}) share no time; stamp "
                "both with one clock.".format(name, *map(format_time, spans_s))
            )
        if not self._has_moved and len(times_s) > 1:
            warn(
                f"The odometry of {name} never moves, and the tracker learns only from travel. An "
                "Odometry message must hold a pose; a still array needs --method snapshot.",
                stacklevel=3,
            )
