"""A table, an instrument's file or an autopilot's log as samples."""

import math
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from qmag_nav.errors import InputError, warn
from qmag_nav.localization.inputs import FieldReading, GnssFix, OdometrySample
from qmag_nav.pipeline.events import ExtraSample, Readings, VectorSample
from qmag_nav.pipeline.messages import UNSTATED_GNSS_SIGMA_M
from qmag_nav.recordings.field_units import UnitCheck, check_survey_unit
from qmag_nav.recordings.stream._columns import Columns
from qmag_nav.recordings.stream._odometry import UNSEEN, TableOdometry
from qmag_nav.recordings.stream._series import ATTITUDE_NAMES, POSE_NAMES, Series, check_count
from qmag_nav.recordings.stream.samples import Attitude, Pose, Sample, Wanted
from qmag_nav.recordings.stream.source import Stream
from qmag_nav.recordings.tables import recording as tables
from qmag_nav.recordings.tables.cells import format_time
from qmag_nav.recordings.tables.clocks.clock import Clock
from qmag_nav.recordings.tables.columns import known_to
from qmag_nav.recordings.tables.reader import LINE, joined, rows_of
from qmag_nav.recordings.tables.recording import FLUX_NAMES, GNSS_NAMES, OFFSET_NAMES, VECTOR_NAMES
from qmag_nav.recordings.tables.vocabulary import VOCABULARY

Row = dict[str, Any]

_ALTITUDES_M = (-12_000.0, 80_000.0)
_MOST_ROWS_AT_ONCE = 10_000
_ROWS_AHEAD, _ROWS_AT_ONCE = 250, 2000
_REPEATED_FIX_S = 1.0


class TableStream(Stream):
    def opening(self) -> tuple[Clock, float]:
        with self._peek() as recording:
            for chunk in recording.chunks("time", rows=_ROWS_AHEAD):
                if np.isfinite(chunk["time"]).any():
                    break
            self.gnss_source = recording.table.found.get(GNSS_NAMES[0], "")
            return recording.understood.clock, recording.understood.first_s

    def medium(self) -> str:
        with self._peek() as recording:
            return TableOdometry(recording, is_needed=False, has_altitude=True).medium

    def has_second_magnetometer(self) -> bool:
        with self._peek(needs_time=False) as recording:
            return (
                len({recording.table.found.get(one) for one in ("mag_x", "flux_x_nt")} - {None}) > 1
            )

    def _peek(self, *, needs_time: bool = True) -> AbstractContextManager[tables.Recording]:
        form = self.choices.form
        form = replace(form, columns=known_to(VOCABULARY, form.columns))
        return tables.open_recording(self.name, form, ["time"] * needs_time + ["field_nt"])

    @contextmanager
    def _open(self, wanted: Wanted) -> Iterator[Columns]:
        required = ["time"] * wanted.needs_time + ["field_nt"] * bool(wanted.field)
        required += FLUX_NAMES * (wanted.regressors is not None)
        how = {"field": wanted.field, "extras": wanted.regressors or ()}
        with tables.open_recording(self.name, self.choices.form, required, **how) as recording:
            self.understood, self.has_dates = recording.understood, recording.table.has_dates
            if recording.clock and wanted.field and wanted.field != tables.SURVEY_FIELD:
                recording.clock.require_seconds()
            if self.choices.form.clock_offsets_s and wanted.field:
                message = f"{self.name} is no bag, so --clock-offset does not change it."
                warn(message, stacklevel=1)
            yield (columns := Columns(recording, self, wanted))
            self._warn_of_mounts(columns.mounts)

    def series(self, wanted: Wanted, most: int) -> Series:
        """The rows stay in the table's order, and need no times."""
        blocks, count = [], 0
        numbers: dict[str, dict[str, int]] = {"line": {}, "sensor": {}, "floor": {}}
        with self._open(wanted) as columns:
            for block in columns.blocks(_ROWS_AT_ONCE):
                for name in numbers.keys() & block.keys():
                    known, texts = numbers[name], block[name].tolist()
                    block[name] = np.array([known.setdefault(one, len(known)) for one in texts])
                check_count(count := count + len(block.pop(LINE)), self.name, most)
                blocks.append(block)
            whole, recording = joined(blocks), columns.recording
            check = UnitCheck.of(recording, is_compass=self.is_compass)
            if wanted.field != tables.SURVEY_FIELD:
                check.judge(whole["field_nt"])
            elif columns.places and wanted.poses:
                if self.is_local:
                    columns.places.check_local(whole, is_asked=wanted.poses.frame is not None)
                    check.is_never_anomaly = True
                check_survey_unit(check, recording, whole["field_nt"])
            labels = {name: list(known) for name, known in numbers.items()}
            return Series(self.name, columns.placed(whole), labels)

    def heard(self, wanted: Wanted) -> Iterator[Sample]:
        with self._open(wanted) as columns:
            recording = columns.recording
            check = UnitCheck.of(recording, is_compass=self.is_compass) if wanted.field else None
            blocks = columns.blocks(_ROWS_AHEAD if wanted.field else _ROWS_AT_ONCE)
            moments = _Moments(self, wanted)
            for rows in self._rows_by_time(rows_of(map(columns.placed, blocks))):
                for sample in moments.samples(rows):
                    if check and isinstance(sample, Readings):
                        check.see(sample.readings)
                    yield sample
            if math.isnan(self.understood.first_s):
                heading = recording.table.found["time"]
                raise InputError(f"The column {heading} in {self.name} is empty.")
            if check:
                check.finish()
            if wanted.odometry and columns.odometry and not columns.odometry.has_begun:
                raise InputError(f"The odometry's columns in {self.name} are empty; log them too.")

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
            is_shared = rows and row["time"] == rows[0]["time"]
            shared += bool(is_shared) and "field_nt" in row and "sensor" not in row
            rows.append(row)
        yield rows
        if shared > total / 3:
            warn(
                f"{shared} of the {total} rows of {self.name} repeat the time before them, and "
                "count as read at one place; save the times with all their digits."
            )


class _Moments:
    """Turns the rows of one time into samples. An altitude or a tilt holds until the next."""

    def __init__(self, stream: Stream, wanted: Wanted) -> None:
        self._stream, self._wanted = stream, wanted
        self._held = {"altitude_m": math.nan, "odom_z_m": 0.0, "roll_rad": 0.0, "pitch_rad": 0.0}
        self._fix = GnssFix(-math.inf, math.nan, math.nan, math.nan)

    def samples(self, rows: list[Row]) -> Iterator[Sample]:
        stream, wanted, time_s = self._stream, self._wanted, rows[0]["time"]
        timed = [row for row in rows if row["time"] == time_s]
        stream.counts["rows without a time"] += len(rows) - len(timed)
        if timed:
            stream.clock_s = time_s
            first = timed[0] if len(timed) == 1 else _first_values(timed)
            yield from self._beside_readings(time_s, first)
        if wanted.field:
            lines = len({row[LINE] for row in rows})
            yield Readings(time_s, list(map(self._reading, filter(self._is_placed, timed))), lines)

    def _is_placed(self, row: Row) -> bool:
        """Where offsets are measured, an empty one is unknown, and not zero."""
        if "offset_sigma_m" not in row:
            return True
        level_m = sum(row.get(name, 0.0) for name in OFFSET_NAMES[:2])
        if is_unknown := math.isnan(level_m) or row["offset_sigma_m"] < 0:
            self._stream.counts["readings with no offset, or an offset_sigma_m below 0"] += 1
        return not is_unknown

    def _beside_readings(self, time_s: float, row: Row) -> Iterator[Sample]:
        def values(*names: str) -> list[float]:
            return [row.get(name, math.nan) for name in names]

        wanted = self._wanted
        x_m, y_m, yaw_rad = values("odom_x_m", "odom_y_m", "yaw_rad")
        z_m, roll_rad, pitch_rad = (
            self._hold(row, n) for n in ("odom_z_m", "roll_rad", "pitch_rad")
        )
        if not math.isnan(x_m + y_m):
            sample = x_m, y_m, z_m, yaw_rad, math.nan, roll_rad, pitch_rad
            yield OdometrySample(time_s, *sample, unseen_mps=row.get(UNSEEN, 0.0))
        if wanted.attitude and not all(map(math.isnan, angles_rad := values(*ATTITUDE_NAMES))):
            yield Attitude(time_s, *angles_rad)
        if wanted.poses and self._is_place(row, *values(*POSE_NAMES[:2])):
            yield Pose(time_s, *values(*POSE_NAMES))
        if GNSS_NAMES[0] in row and (fix := self._new_fix(row, *values(*GNSS_NAMES))):
            yield fix
        if wanted.regressors is not None:
            yield from (ExtraSample(name, time_s, row[name]) for name in wanted.regressors)
            x, y, z = values(*FLUX_NAMES)
            yield VectorSample(time_s, (x, y, z))

    def _hold(self, row: Row, name: str) -> float:
        if not math.isnan(value := row.get(name, math.nan)):
            self._held[name] = value
        return self._held[name]

    def _is_place(self, row: Row, latitude: float, longitude: float) -> bool:
        if abs(latitude) > 90 or abs(longitude) > 360:
            raise InputError(
                f"{self._stream.name}, line {row[LINE]}: {latitude:g}, {longitude:g} is not a "
                "place; give WGS84 latitude and longitude in decimal degrees, or empty cells."
            )
        return not math.isnan(latitude + longitude)

    def _new_fix(
        self, row: Row, latitude: float, longitude: float, sigma_m: float
    ) -> GnssFix | None:
        """A logger may repeat the latest fix on every row, and that is no new evidence."""
        if sigma_m <= 0:
            self._stream.counts["fixes whose gnss_sigma_m is not above 0"] += latitude == latitude
        if sigma_m <= 0 or not self._is_place(row, latitude, longitude):
            return None
        is_repeated = (latitude, longitude) == (self._fix.latitude, self._fix.longitude)
        if is_repeated and row["time"] - self._fix.time_s < _REPEATED_FIX_S:
            return None
        if math.isnan(sigma_m):
            sigma_m = UNSTATED_GNSS_SIGMA_M
            self._stream.understood.note(
                f"a fix with no gnss_sigma_m is taken as good to {sigma_m:g} m"
            )
        self._fix = GnssFix(row["time"], latitude, longitude, sigma_m)
        return self._fix

    def _reading(self, row: Row) -> FieldReading:
        altitude_m = self._hold(row, "altitude_m")
        if altitude_m < _ALTITUDES_M[0] or altitude_m > _ALTITUDES_M[1]:
            raise InputError(
                f"{self._stream.name}, line {row[LINE]}: the altitude {altitude_m:g} is out of "
                "range; give it in metres, or leave the cell empty."
            )
        given = (row.get(name, 0.0) for name in ("sigma_nt", *OFFSET_NAMES, "offset_sigma_m"))
        sigma_nt, forward, left, up, sigma_m = (0.0 if math.isnan(one) else one for one in given)
        x, y, z = (row.get(name, math.nan) for name in VECTOR_NAMES)
        return FieldReading(
            row["time"],
            row["field_nt"],
            sigma_nt * sigma_nt,
            (forward, left, up),
            row.get("sensor", ""),
            altitude_m,
            None if math.isnan(x + row["field_nt"]) else (x, y, z),
            offset_sigma_m=sigma_m,
        )


def _first_values(rows: list[Row]) -> Row:
    """Each quantity may have rows of its own, with NaN on the others."""
    pairs = (pair for row in reversed(rows) for pair in row.items())
    return rows[0] | {name: value for name, value in pairs if value == value}
