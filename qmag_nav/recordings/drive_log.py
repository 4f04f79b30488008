"""A whole log in memory, as the drives that maps are made and updated from."""

import math
from array import array
from collections import defaultdict
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from qmag_nav.arrays import Array
from qmag_nav.errors import InputError, warn
from qmag_nav.localization.inputs import FieldReading, OdometrySample
from qmag_nav.mapping.slam.drive import HELD_S, Drive, Odometry, unbroken_runs
from qmag_nav.pipeline.corrections import Corrections
from qmag_nav.pipeline.events import BaseSample, ExtraSample, Log, Readings, Rewind, VectorSample
from qmag_nav.recordings.coverage import Coverage
from qmag_nav.recordings.tables.cells import format_time

_NO_VECTOR = (math.nan,) * 3
_FARTHEST_M = 1e9
_LONGEST_LEVER_M = 100.0
_STOREY_M = 2.0


@dataclass(frozen=True, eq=False)
class LoggedDrive:
    """`rows_s` has a time for each row of a table, or for each time with readings in a bag.

    Of several `sensors`, the drive holds the first, which has the most readings.
    """

    drive: Drive
    rows_s: Array
    sensors: list[str]


def read_drive(
    log: Log, corrections: Corrections | None = None, *, sensor_delay_s: float = 0.0
) -> LoggedDrive:
    """The log as one drive, with any reset stepped over. `log.counts` says what was skipped."""
    return read_drives(log, corrections, sensor_delay_s=sensor_delay_s, as_one=True)[0]


def read_drives(
    log: Log,
    corrections: Corrections | None = None,
    *,
    sensor_delay_s: float = 0.0,
    as_one: bool = False,
) -> list[LoggedDrive]:
    """A gap or a reset begins a new drive. Each has the rows from its start to the next one's."""
    poses, sensors, rows_s = _gathered(log, corrections or Corrections())
    if len(poses) < 2:
        raise InputError(f"{log.name} has no odometry to draw a path from; log it too.")
    if not sensors:
        raise InputError(f"{log.name} has no usable reading of the field.")
    if np.ptp(np.quantile(poses[:, 3], [0.05, 0.95])) > _STOREY_M:
        warn(
            f"The odometry of {log.name} climbs over {_STOREY_M:g} m, and all is drawn on one "
            "floor; if it changes floors, record each on its own."
        )
    names = sorted(sensors, key=lambda name: -len(sensors[name]))
    readings, place_m = sensors[names[0]], poses[:, 1] + 1j * poses[:, 2]
    readings[:, 0] -= sensor_delay_s
    runs = [np.arange(len(poses))]
    if not as_one:
        runs = unbroken_runs(poses[:, 0], place_m, poses[:, 4], readings[:, 0])
        runs = [run for run in runs if len(run) > 1]
    drives: list[Drive] = []
    ends_s = [
        min(poses[run[-1], 0] + HELD_S, poses[[run[-1], after[0]], 0].mean())
        for run, after in pairwise(runs)
    ]
    for run, own in zip(
        runs, np.split(readings, readings[:, 0].searchsorted(ends_s)), strict=False
    ):
        odometry = Odometry(poses[run, 0], place_m[run], poses[run, 4], poses[run, 5:])
        log.counts["odometry jumps"] += odometry.jumps
        if len(own := own[odometry.knows(own[:, 0])]):
            start = f" from {format_time(poses[run[0], 0], as_date=log.has_dates)}" * (
                len(runs) > 1
            )
            drives.append(_drive_of(odometry, own, log.name + start))
    placed = sum(int(np.isfinite(one.field_nt).sum()) for one in drives)
    log.counts["readings with no odometry"] += len(readings) - placed
    if not drives:
        raise InputError(f"{log.name} has no usable reading at a time that its odometry covers.")
    starts_s = [one.time_s[0] for one in drives[1:]]
    rows = np.split(
        rows_s, np.fmax.accumulate(np.nan_to_num(rows_s, nan=-np.inf)).searchsorted(starts_s)
    )
    return [LoggedDrive(*one, names) for one in zip(drives, rows, strict=True)]


def _drive_of(odometry: Odometry, readings: Array, name: str) -> Drive:
    # The odometry's own times keep the path's shape where the readings are few.
    time_s = np.unique(np.r_[readings[:, 0], odometry.time_s])
    values = np.full((len(time_s), 4), np.nan)
    values[np.searchsorted(time_s, readings[:, 0])] = readings[:, 1:5]
    place_m, yaw_rad, tilt_rad = odometry.at(time_s)
    has_vector = np.isfinite(readings[:, 2]).mean() > 0.5
    return Drive(
        time_s,
        place_m,
        yaw_rad,
        values[:, 0],
        values[:, 1:] if has_vector else None,
        tilt_rad if tilt_rad.any() else None,
        complex(*np.median(readings[:, 5:], axis=0)),
        odometry.breaks_s,
        name,
    )


def _gathered(log: Log, corrections: Corrections) -> tuple[Array, dict[str, Array], Array]:
    """Rows of numbers: the poses, each sensor's corrected readings, and the track's times."""
    station = corrections.station if len(corrections.station) else None
    coverage = Coverage(log.name, station, needs_odometry=True)
    poses, table_s, bag_s = array("d"), array("d"), array("d")
    sensors: dict[str, array[float]] = defaultdict(lambda: array("d"))
    empty, log.is_compass = 0, corrections.has_compass

    def keep(readings: list[FieldReading]) -> int:
        """Gives the number that were of no use."""
        usable = [
            one
            for one in readings
            if 0 < one.field_nt < math.inf and math.hypot(*one.offset_m) < _LONGEST_LEVER_M
        ]
        for one in usable:
            vector_nt = one.vector_nt or _NO_VECTOR
            sensors[one.sensor_id].extend((one.time_s, one.field_nt, *vector_nt, *one.offset_m[:2]))
        return len(readings) - len(usable)

    for event in log.events(corrections.extra_names if corrections.compensates else None):
        coverage.see(event)
        match event:
            case Rewind():
                raise InputError(
                    f"The clock of {log.name} jumps back, so it is not one drive; split it there."
                )
            case OdometrySample() if not math.hypot(event.x_m, event.y_m, event.z_m) < _FARTHEST_M:
                log.counts["invalid odometry"] += 1
            case OdometrySample():
                poses.extend((event.time_s, event.x_m, event.y_m, event.z_m))
                poses.extend((event.yaw_rad, event.roll_rad, event.pitch_rad))
            case Readings():
                (table_s if event.rows else bag_s).extend([event.time_s] * (event.rows or 1))
                for reading in event.readings:
                    corrections.add_reading(reading)
                log.on_progress("")
            case VectorSample():
                corrections.add_vector(*event)
            case ExtraSample():
                corrections.add_extra(*event)
            case BaseSample():
                corrections.add_base(*event)
        empty += keep(corrections.pop())
    empty += keep(corrections.pop(finish=True))
    coverage.finish(corrections.counts)
    log.counts.update(corrections.counts)
    log.counts["empty readings"] += empty - sum(corrections.counts.values())
    return (
        _in_order(poses),
        {name: _in_order(numbers) for name, numbers in sensors.items()},
        np.r_[table_s, np.unique(bag_s)],
    )


def _in_order(numbers: "array[float]") -> Array:
    """Rows of seven, one for each time."""
    rows = np.array(numbers).reshape(-1, 7)
    return rows[np.unique(rows[:, 0], return_index=True)[1]]
