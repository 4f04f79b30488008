"""A CSV log: a row for each reading, with the odometry beside it."""

import math
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from qmag_nav.errors import InputError, InputWarning
from qmag_nav.localization.inputs import FieldReading, OdometrySample
from qmag_nav.logs.field_units import UnitCheck
from qmag_nav.pipeline.events import Event, ExtraSample, Log, Readings, VectorSample
from qmag_nav.tables.cells import format_time
from qmag_nav.tables.columns import ALTITUDE, FIELD, FLUX, TIME, Column
from qmag_nav.tables.reader import LINE, Table, open_table

Row = dict[str, Any]

_SPEED = ("mps", "m/s")
VELOCITY = tuple(
    Column(
        f"vel_{way}_mps",
        (
            f"vel_{way}",
            f"velocity_{way}",
            f"{way}_velocity",
            f"v_{way}",
            f"vel_{way[0]}",
            f"v{way[0]}",
        ),
        _SPEED,
        required=False,
    )
    for way in ("east", "north")
)
PLACE = tuple(Column(f"odom_{axis}_m", (f"odom_{axis}",), required=False) for axis in "xy")
OFFSET = tuple(Column(f"offset_{way}_m", required=False) for way in ("forward", "left", "up"))
COLUMNS = (
    TIME,
    FIELD,
    ALTITUDE,
    *VELOCITY,
    *PLACE,
    Column("yaw_rad", ("odom_yaw_rad",), required=False),
    Column("sigma_nt", required=False),
    Column("sensor", ("sensor_id",), kind="text", required=False),
    *OFFSET,
)

_GAP_MARKS = (0.0, -9999.0, -99999.0, 88888.0, 99999.0)
_ALTITUDES_M = (-12_000.0, 80_000.0)
_MOST_ROWS_AT_ONCE = 10_000


class CsvLog(Log):
    """`columns` maps the names in `COLUMNS` to other headings.

    `offsets_m` places the sensors by name, and "" places the rest, where no column does.
    Without `needs_odometry`, a log with no velocities is read too.
    """

    def __init__(
        self,
        path: str | Path,
        columns: Mapping[str, str] | None = None,
        *,
        offsets_m: Mapping[str, tuple[float, float, float]] | None = None,
        needs_odometry: bool = True,
    ) -> None:
        super().__init__(str(path))
        self._overrides = dict(columns or {})
        self._offsets_m = {"": (0.0, 0.0, 0.0), **(offsets_m or {})}
        self._needs_odometry = needs_odometry
        self._has_times = False

    def events(self, regressors: list[str] | None = None) -> Iterator[Event]:
        columns = [*COLUMNS, *(() if regressors is None else FLUX)]
        columns += [Column(name) for name in regressors or ()]
        with open_table(self.name, columns, self._overrides) as table:
            odometry = self._odometry(table)
            heading = table.found["field_nt"]
            check = UnitCheck(
                f"{heading} in {self.name}",
                table.factors.get("field_nt", 1.0),
                lambda factor: f"convert it, or add --column 'field_nt={heading}*{factor:g}'",
            )
            for number, rows in enumerate(self._rows_by_time(table)):
                if number % 64 == 0:
                    self.fraction_read = table.fraction_read
                self.has_dates = table.has_dates
                time_s = rows[0]["time"]
                if math.isnan(time_s):
                    self.counts["rows without a time"] += 1
                    yield Readings(time_s, [], 1)
                    continue
                if number == 1 and _are_day_numbers(self.clock_s, time_s):
                    warnings.warn(
                        f"The times in {self.name} look like a spreadsheet's day numbers, but are "
                        "read as seconds; save them as 2024-05-10 14:30:00.000.",
                        InputWarning,
                        stacklevel=2,
                    )
                self.clock_s, self._has_times = time_s, True
                readings = [self._reading(row) for row in rows if row["time"] == time_s]
                self.counts["rows without a time"] += len(rows) - len(readings)
                check.see(readings)
                if sample := odometry.at(time_s, rows):
                    yield sample
                if regressors is not None:
                    for name in regressors:
                        yield ExtraSample(name, time_s, _first(rows, name))
                    x, y, z = (_first(rows, column.name) for column in FLUX)
                    yield VectorSample(time_s, (x, y, z))
                yield Readings(time_s, readings, len(rows))
            if not self._has_times:
                raise InputError(f"The column {table.found['time']} in {self.name} is empty.")
            check.finish()
            if self._needs_odometry and not odometry.has_begun:
                raise InputError(f"The odometry's columns in {self.name} are empty; log them too.")

    def _odometry(self, table: Table) -> "_Odometry":
        has_place, has_velocity = (
            all(column.name in table.found for column in pair) for pair in (PLACE, VELOCITY)
        )
        if self._needs_odometry and not (has_place or has_velocity):
            missing = [column.name for column in VELOCITY if column.name not in table.found]
            raise InputError(
                f"{self.name} has no column for {', '.join(missing)} (nor odom_x_m and odom_y_m); "
                f"its headings are {', '.join(table.headings)[:300]}. Name the right one with "
                f"--column {missing[0]}=HEADING."
            )
        return _Odometry(has_place)

    def _rows_by_time(self, table: Table) -> Iterator[list[Row]]:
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
                    format_time(one["time"], as_date=table.has_dates) for one in (row, rows[0])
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
        altitude_m = row.get("altitude_m", math.nan)
        if altitude_m and altitude_m in _GAP_MARKS:
            altitude_m = math.nan
        if altitude_m < _ALTITUDES_M[0] or altitude_m > _ALTITUDES_M[1]:
            raise InputError(
                f"{self.name}, line {row[LINE]}: the altitude {altitude_m:g} is out of range; give "
                "it in metres, or leave the cell empty."
            )
        usual_m = self._offsets_m.get(row.get("sensor", ""), self._offsets_m[""])
        forward, left, up = (
            _or(row.get(column.name, math.nan), default)
            for column, default in zip(OFFSET, usual_m, strict=True)
        )
        sigma_nt = _or(row.get("sigma_nt", 0.0), 0.0)
        return FieldReading(
            row["time"],
            math.nan if row["field_nt"] in _GAP_MARKS else row["field_nt"],
            sigma_nt * sigma_nt,
            (forward, left, up),
            row.get("sensor", ""),
            altitude_m,
        )


class _Odometry:
    """Places as logged, or the sum of velocities that are each the mean since the row before."""

    def __init__(self, has_place: bool) -> None:
        self._names = [column.name for column in (PLACE if has_place else VELOCITY)]
        self._has_place = has_place
        self._place_m = self._velocity_mps = 0j
        self._known_s = self._previous_s = math.nan
        self.has_begun = False

    def at(self, time_s: float, rows: list[Row]) -> OdometrySample | None:
        previous_s, self._previous_s = self._previous_s, time_s
        x, y = (_first(rows, name) for name in self._names)
        if math.isnan(x + y) or (not self._has_place and (x and x in _GAP_MARKS)):
            return None
        if self._has_place:
            self._place_m = complex(x, y)
        elif self.has_begun:  # rows with no velocity get the mean of those on either side
            self._place_m += (self._velocity_mps + complex(x, y)) / 2 * (previous_s - self._known_s)
            self._place_m += complex(x, y) * (time_s - previous_s)
        self._known_s, self._velocity_mps, self.has_begun = time_s, complex(x, y), True
        place_m = self._place_m
        return OdometrySample(time_s, place_m.real, place_m.imag, 0.0, _first(rows, "yaw_rad"))


def _are_day_numbers(first: float, second: float) -> bool:
    """Days since 1900, less than half a minute apart; as seconds, a rate of 3 kHz or more."""
    return 30_000 < first < 60_000 and second - first < 30 / 86_400


def _first(rows: list[Row], name: str) -> float:
    for row in rows:
        if not math.isnan(value := row.get(name, math.nan)):
            return float(value)
    return math.nan


def _or(value: float, otherwise: float) -> float:
    return otherwise if math.isnan(value) else value
