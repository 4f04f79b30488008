"""A whole recording as arrays, and each of its quantities at the times of the readings."""

import math
from array import array
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from qmag_nav.arrays import Array
from qmag_nav.compensation.terms import SAME_TIME_S
from qmag_nav.errors import InputError
from qmag_nav.localization.inputs import OdometrySample
from qmag_nav.pipeline.events import BaseSample, ExtraSample, Readings, Rewind, VectorSample
from qmag_nav.recordings.stream.samples import Attitude, Pose, Sample
from qmag_nav.recordings.tables.recording import FLUX_NAMES, OFFSET_NAMES, VECTOR_NAMES

POSE_NAMES, ATTITUDE_NAMES = Pose._fields[1:], Attitude._fields[1:]
ODOMETRY_NAMES = ("odom_x_m", "odom_y_m")

_READING_NAMES = ("field_nt", "sensor", *OFFSET_NAMES, *VECTOR_NAMES)
_PERIODS = {"longitude": 360.0, **dict.fromkeys(ATTITUDE_NAMES, math.tau)}
_SPARSE_SHARE = 0.6
_LONGEST_GAP_STEPS = 5  # of a quantity's usual one


@dataclass(eq=False)
class Series:
    """`columns` have a row for each reading, unless they have `times` of their own.

    Their names are those of a table. `labels` gives the text behind the numbers of a text column.
    """

    name: str
    columns: dict[str, Array]
    labels: dict[str, list[str]]
    times: dict[str, Array] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.columns["field_nt"])

    def own(self, *names: str, rows: Array | slice = slice(None)) -> Array:
        """Rows of a time and these values: the complete ones, by rising time, each time once."""
        if not set(names) <= set(self.columns):
            return np.empty((0, 1 + len(names)))
        time_s = self.times.get(names[0], self.columns["time"])
        table = np.column_stack([time_s, *(self.columns[name] for name in names)])[rows]
        table = table[np.isfinite(table).all(axis=1)]
        table = table[np.argsort(table[:, 0], kind="stable")]
        return table[np.diff(table[:, 0], prepend=-np.inf) > SAME_TIME_S]

    def at_rows(self, *names: str) -> Array:
        """A column for each of these names of the readings' own; NaN if it is absent."""
        return np.column_stack(
            [self.columns.get(name, np.full(len(self), np.nan)) for name in names]
        )

    def at_readings(self, *names: str, longest_gap_s: float = 0.0) -> Array:
        """A column for each name: interpolated, but NaN in a gap, by default of a few steps."""
        return np.column_stack([self._at_readings(name, longest_gap_s) for name in names])

    def rows_of(self, sensor_id: str | None, usable: Array) -> Array:
        """Those of the usable readings that are of this sensor, or of the only one."""
        if "sensor" not in self.columns:
            return np.flatnonzero(usable)
        numbers = self.columns["sensor"]
        names = {
            self.labels["sensor"][int(number)]: number for number in np.unique(numbers[usable])
        }
        if sensor_id not in names and (sensor_id or len(names) != 1):
            raise InputError(
                f"{self.name} holds the sensors {', '.join(names)[:300] or '(none)'}; calibrate "
                "each by itself, with --sensor ID."
            )
        return np.flatnonzero(usable & (numbers == names[sensor_id or next(iter(names))]))

    def _at_readings(self, name: str, longest_gap_s: float) -> Array:
        unknown = np.full(len(self), np.nan)
        given = unknown if name in self.times else self.columns.get(name, unknown)
        time_s, rows = self.columns.get("time", unknown), np.flatnonzero(np.isnan(given))
        if name in self.times:
            known_s, values = self.own(name).T
            after = np.searchsorted(known_s, time_s[rows])
        else:  # by the rows beside it, since a table's times may start again on every line
            known = np.flatnonzero(np.isfinite(given + time_s))
            if name in POSE_NAMES and len(known) > _SPARSE_SHARE * len(self):
                return given  # its empty cells mean that there was no place
            known_s, values, after = time_s[known], given[known], np.searchsorted(known, rows)
        steps_s, changes = np.diff(known_s), np.diff(values)
        if not (len(rows) and steps_s.any()):
            return given
        if period := _PERIODS.get(name):
            changes = (changes + period / 2) % period - period / 2
        usual_s = np.median(np.abs(steps_s[steps_s != 0]))
        step = np.clip(after - 1, 0, len(steps_s) - 1)
        share = (time_s[rows] - known_s[step]) / np.where(steps_s, steps_s, np.nan)[step]
        is_short = np.abs(steps_s[step]) <= (longest_gap_s or _LONGEST_GAP_STEPS * usual_s)
        is_near = (share >= 0) & (share <= 1) & (is_short | (share % 1 == 0))
        found = given.copy()
        found[rows] = np.where(is_near, values[step] + share * changes[step], np.nan)
        return found


def check_count(count: int, name: str, most: int) -> None:
    if count > most:
        raise InputError(
            f"{name} has over {most:,} readings; split it, or take a part with --from and --to."
        )


def gathered(samples: Iterable[Sample], name: str, most: int) -> Series:
    groups: dict[tuple[str, ...], array[float]] = defaultdict(lambda: array("d"))
    readings, sensors = groups[_READING_NAMES], dict[str, int]()
    for sample in samples:
        match sample:
            case Readings():
                ids = [one.sensor_id for one in sample.readings]
                for place, one in enumerate(sample.readings):
                    label = one.sensor_id + f" {place}" * (ids.count(one.sensor_id) > 1)
                    number = sensors.setdefault(label, len(sensors))
                    readings.extend((one.time_s, one.field_nt, number, *one.offset_m))
                    readings.extend(one.vector_nt or (math.nan,) * 3)
                check_count(len(readings) // (1 + len(_READING_NAMES)), name, most)
            case Pose() | Attitude():
                groups[sample._fields[1:]].extend(sample)
            case OdometrySample():
                groups[ODOMETRY_NAMES].extend((sample.time_s, sample.x_m, sample.y_m))
            case VectorSample():
                groups[FLUX_NAMES].extend((sample.time_s, *sample.vector_nt))
            case BaseSample():
                groups["base_nt",].extend(sample)
            case ExtraSample():
                groups[sample.name,].extend(sample[1:])
            case Rewind():
                raise InputError(f"The clock of {name} jumps back; split the recording there.")
    series = Series(name, {}, {"sensor": list(sensors)})
    for names, numbers in groups.items():
        time_s, *values = np.reshape(numbers, (-1, 1 + len(names))).T
        series.columns |= dict(zip(names, values, strict=True))
        if names == _READING_NAMES:
            series.columns["time"] = time_s
        else:
            series.times.update((one, time_s) for one in names)
    return series
