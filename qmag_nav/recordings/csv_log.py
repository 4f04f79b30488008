"""A log that is a table: a row for each reading, with the odometry beside it."""

import math
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from qmag_nav.errors import InputError, InputWarning
from qmag_nav.localization.inputs import FieldReading, GnssFix, OdometrySample
from qmag_nav.pipeline.events import Event, ExtraSample, Readings, VectorSample
from qmag_nav.pipeline.mounts import Mounts
from qmag_nav.recordings._table_vectors import TILT_NAMES, has_vehicle_vector, vector_of_row
from qmag_nav.recordings.described import DescribedLog
from qmag_nav.recordings.field_units import UnitCheck
from qmag_nav.recordings.tables.cells import format_time
from qmag_nav.recordings.tables.clocks.clock import Clock
from qmag_nav.recordings.tables.columns import known_to
from qmag_nav.recordings.tables.format import TableFormat
from qmag_nav.recordings.tables.reader import LINE, rows_of
from qmag_nav.recordings.tables.recording import (
    FLUX_NAMES,
    GNSS_NAMES,
    VECTOR_NAMES,
    Recording,
    open_recording,
)
from qmag_nav.recordings.tables.vocabulary import (
    ALTITUDE,
    FIELD,
    OFFSET,
    PLACE,
    SENSOR,
    SIGMA,
    TIME,
    VELOCITY,
    VOCABULARY,
    YAW,
)

Row = dict[str, Any]

COLUMNS = (TIME, FIELD, ALTITUDE, *VELOCITY, *PLACE, YAW, SIGMA, SENSOR, *OFFSET)

_REQUIRED = (TIME.name, FIELD.name)
_OFFSET_NAMES = {column.name for column in OFFSET}
_ALTITUDES_M = (-12_000.0, 80_000.0)
_MOST_ROWS_AT_ONCE = 10_000
_ROWS_AHEAD = 250
_USUAL_GNSS_SIGMA_M = 10.0  # as for a NavSatFix with no covariance
_REPEATED_FIX_S = 1.0


class CsvLog(DescribedLog):
    """`columns` maps names to other headings, and `form` says all else about the table.

    `offsets_m` places the sensors by name, and "" places the rest, where no column does.
    Without `needs_odometry`, a log with no velocities is read too.
    """

    def __init__(
        self,
        path: str | Path,
        columns: Mapping[str, str] | None = None,
        *,
        offsets_m: Mapping[str, Sequence[float]] | None = None,
        needs_odometry: bool = True,
        form: TableFormat | None = None,
    ) -> None:
        super().__init__(str(path))
        form = form or TableFormat()
        self._form = replace(form, columns={**form.columns, **(columns or {})})
        self._mounts = Mounts(offsets_m)
        self._needs_odometry = needs_odometry
        self._altitude_m = math.nan

    def opening(self) -> tuple[Clock, float]:
        form = replace(self._form, columns=known_to(VOCABULARY, self._form.columns))
        with open_recording(self.name, form, _REQUIRED) as recording:
            next(
                (
                    one
                    for one in recording.chunks("time", rows=_ROWS_AHEAD)
                    if np.isfinite(one["time"]).any()
                ),
                None,
            )
            self.gnss_source = recording.table.found.get(GNSS_NAMES[0], "")
            return recording.understood.clock, recording.understood.first_s

    def events(self, regressors: list[str] | None = None) -> Iterator[Event]:
        required = _REQUIRED if regressors is None else (*_REQUIRED, *FLUX_NAMES)
        with open_recording(self.name, self._form, required, extras=regressors or ()) as recording:
            self.understood, self.has_dates = recording.understood, recording.table.has_dates
            assert recording.clock is not None
            recording.clock.require_seconds()
            odometry, fixes = self._odometry(recording), self._fixes(recording)
            unused = {column.name for column in (*VELOCITY, *PLACE)} - set(odometry.names)
            names = [column.name for column in COLUMNS if column.name not in unused]
            if has_vehicle_vector(recording):
                names += [*VECTOR_NAMES, *TILT_NAMES]
            if regressors is not None:
                recording.require(*FLUX_NAMES)
                names += [*FLUX_NAMES, *regressors]
            names += GNSS_NAMES if fixes else ()
            check, has_times, self._altitude_m = UnitCheck.of(recording), False, math.nan
            table = rows_of(recording.chunks(*names, rows=_ROWS_AHEAD))
            for number, rows in enumerate(self._rows_by_time(table)):
                if number % 64 == 0:
                    self.fraction_read = recording.table.fraction_read
                time_s = rows[0]["time"]
                if math.isnan(time_s):
                    self.counts["rows without a time"] += 1
                    yield Readings(time_s, [], 1)
                    continue
                self.clock_s, has_times = time_s, True
                readings = [self._reading(row) for row in rows if row["time"] == time_s]
                self.counts["rows without a time"] += len(rows) - len(readings)
                check.see(readings)
                if sample := odometry.at(time_s, rows):
                    yield sample
                if fixes and (fix := fixes.at(time_s, rows)):
                    yield fix
                if regressors is not None:
                    for name in regressors:
                        yield ExtraSample(name, time_s, _first(rows, name))
                    x, y, z = (_first(rows, name) for name in FLUX_NAMES)
                    yield VectorSample(time_s, (x, y, z))
                yield Readings(time_s, readings, len(rows))
            if not has_times:
                heading = recording.table.found["time"]
                raise InputError(f"The column {heading} in {self.name} is empty.")
            check.finish()
            if self._needs_odometry and not odometry.has_begun:
                raise InputError(f"The odometry's columns in {self.name} are empty; log them too.")

    def _fixes(self, recording: Recording) -> "_Fixes | None":
        if not (self.uses_gnss and any(map(recording.has, GNSS_NAMES[:2]))):
            return None
        recording.require(*GNSS_NAMES[:2])
        if not recording.has(GNSS_NAMES[2]):
            note = (
                f"with no {GNSS_NAMES[2]}, each fix is taken as good to {_USUAL_GNSS_SIGMA_M:g} m"
            )
            recording.understood.notes.append(note)
        return _Fixes(self.name)

    def _odometry(self, recording: Recording) -> "_Odometry":
        place, velocity = ([column.name for column in pair] for pair in (PLACE, VELOCITY))
        has_place, has_velocity = recording.has(*place), recording.has(*velocity)
        if self._needs_odometry and not (has_place or has_velocity):
            missing = [name for name in velocity if not recording.has(name)]
            headings = ", ".join(recording.table.headings)[:300]
            raise InputError(
                f"{self.name} has no column for {', '.join(missing)} (nor odom_x_m and odom_y_m); "
                f"its headings are {headings}. Name the right one with "
                f"--column {missing[0]}=HEADING."
            )
        if has_place and has_velocity:
            choice = "the velocities could be the odometry too: --column odom_x_m=none"
            recording.understood.choices.append(choice)
        return _Odometry(has_place)

    def _rows_by_time(self, table: Iterator[Row]) -> Iterator[list[Row]]:
        """Runs of rows that share a time. A row with no time goes with those before it."""
        rows: list[Row] = []
        total = shared = 0
        for row in table:
            total += 1
            if rows and (row["time"] > rows[0]["time"] or math.isnan(rows[0]["time"])):
                yield rows
                rows = []
            elif rows and row["time"] < rows[0]["time"]:
                earlier, later = (
                    format_time(one["time"], as_date=self.has_dates) for one in (row, rows[0])
                )
                raise InputError(
                    f"{self.name}, line {row[LINE]}: time runs backwards, from {later} to "
                    f"{earlier}; sort the rows by time, or split the log where its clock jumps."
                )
            elif len(rows) >= _MOST_ROWS_AT_ONCE:
                raise InputError(
                    f"{self.name}, line {row[LINE]}: the time has not advanced for {len(rows)} "
                    "rows; check the time column."
                )
            shared += bool(rows) and row["time"] == rows[0]["time"] and "sensor" not in row
            rows.append(row)
        yield rows
        if shared > total / 3:
            warnings.warn(
                f"{shared} of the {total} rows of {self.name} repeat the time before them, and "
                "count as read at one place; save the times with all their digits.",
                InputWarning,
                stacklevel=2,
            )

    def _reading(self, row: Row) -> FieldReading:
        # A receiver gives its altitude on few rows, and none in an outage.
        altitude_m = self._altitude_m = _or(row.get("altitude_m", math.nan), self._altitude_m)
        if altitude_m < _ALTITUDES_M[0] or altitude_m > _ALTITUDES_M[1]:
            raise InputError(
                f"{self.name}, line {row[LINE]}: the altitude {altitude_m:g} is out of range; give "
                "it in metres, or leave the cell empty."
            )
        offset_m = self._mounts.offset_m(row.get("sensor", ""))
        if not row.keys().isdisjoint(_OFFSET_NAMES):
            forward, left, up = (
                _or(row.get(column.name, math.nan), default)
                for column, default in zip(OFFSET, offset_m, strict=True)
            )
            offset_m = forward, left, up
        sigma_nt = _or(row.get("sigma_nt", 0.0), 0.0)
        return FieldReading(
            row["time"],
            row["field_nt"] or math.nan,  # a sensor that has lost its lock gives 0
            sigma_nt * sigma_nt,
            offset_m,
            row.get("sensor", ""),
            altitude_m,
            vector_of_row(row, self._mounts, self.understood.notes) if "mag_x" in row else None,
        )


class _Odometry:
    """Places as logged, or the sum of velocities that are each the mean since the row before."""

    def __init__(self, has_place: bool) -> None:
        self.names = [column.name for column in (PLACE if has_place else VELOCITY)]
        self._has_place = has_place
        self._place_m = self._velocity_mps = 0j
        self._known_s = self._previous_s = math.nan
        self._roll_rad = self._pitch_rad = 0.0
        self.has_begun = False

    def at(self, time_s: float, rows: list[Row]) -> OdometrySample | None:
        previous_s, self._previous_s = self._previous_s, time_s
        if "roll_rad" in rows[0] or "pitch_rad" in rows[0]:  # an IMU may have rows of its own
            self._roll_rad = _or(_first(rows, "roll_rad"), self._roll_rad)
            self._pitch_rad = _or(_first(rows, "pitch_rad"), self._pitch_rad)
        x, y = _first(rows, self.names[0]), _first(rows, self.names[1])
        if math.isnan(x + y):
            return None
        if self._has_place:
            self._place_m = complex(x, y)
        elif self.has_begun:  # rows with no velocity get the mean of those on either side
            self._place_m += (self._velocity_mps + complex(x, y)) / 2 * (previous_s - self._known_s)
            self._place_m += complex(x, y) * (time_s - previous_s)
        self._known_s, self._velocity_mps, self.has_begun = time_s, complex(x, y), True
        place_m, tilt_rad = self._place_m, (self._roll_rad, self._pitch_rad)
        return OdometrySample(
            time_s, place_m.real, place_m.imag, 0.0, _first(rows, "yaw_rad"), math.nan, *tilt_rad
        )


class _Fixes:
    """A logger may repeat the latest fix on every row, and that is no new evidence."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._latest = GnssFix(-math.inf, math.nan, math.nan, math.nan)

    def at(self, time_s: float, rows: list[Row]) -> GnssFix | None:
        latitude, longitude, sigma_m = (_first(rows, name) for name in GNSS_NAMES)
        sigma_m = sigma_m if GNSS_NAMES[2] in rows[0] else _USUAL_GNSS_SIGMA_M
        if math.isnan(latitude + longitude) or not sigma_m > 0:
            return None
        if abs(latitude) > 90 or abs(longitude) > 360:
            raise InputError(
                f"{self._name}, line {rows[0][LINE]}: the fix {latitude:g}, {longitude:g} is not a "
                "place; give decimal degrees, or leave the cells empty."
            )
        latest = self._latest
        is_repeated = (latitude, longitude) == (latest.latitude, latest.longitude)
        if is_repeated and time_s - latest.time_s < _REPEATED_FIX_S:
            return None
        self._latest = GnssFix(time_s, latitude, longitude, sigma_m)
        return self._latest


def _first(rows: list[Row], name: str) -> float:
    for row in rows:
        if not math.isnan(value := row.get(name, math.nan)):
            return float(value)
    return math.nan


def _or(value: float, otherwise: float) -> float:
    return otherwise if math.isnan(value) else value
