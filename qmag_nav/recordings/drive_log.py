"""A whole log in memory, as the drive that `map slam` works on."""

import math
from array import array
from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from qmag_nav.arrays import Array
from qmag_nav.errors import InputError, warn
from qmag_nav.localization.inputs import FieldReading, OdometrySample
from qmag_nav.mapping.slam.drive import Drive, Odometry
from qmag_nav.pipeline.corrections import Corrections
from qmag_nav.pipeline.events import BaseSample, ExtraSample, Log, Readings, Rewind, VectorSample
from qmag_nav.recordings.coverage import Coverage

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
    """`log.counts` then says what was skipped."""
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
    odometry = Odometry(poses[:, 0], poses[:, 1] + 1j * poses[:, 2], poses[:, 4], poses[:, 5:])
    names = sorted(sensors, key=lambda name: -len(sensors[name]))
    readings = sensors[names[0]]
    read_s = readings[:, 0] - sensor_delay_s
    is_placed = odometry.knows(read_s)
    log.counts["odometry jumps"] += odometry.jumps
    log.counts["readings with no odometry"] += int(np.sum(~is_placed))
    if not is_placed.any():
        raise InputError(f"{log.name} has no usable reading at a time that its odometry covers.")
    readings, read_s = readings[is_placed], read_s[is_placed]

    # The odometry's own times keep the path's shape where the readings are few.
    time_s = np.unique(np.r_[read_s, odometry.time_s])
    values = np.full((len(time_s), 4), np.nan)
    values[np.searchsorted(time_s, read_s)] = readings[:, 1:5]
    place_m, yaw_rad, tilt_rad = odometry.at(time_s)
    has_vector = np.isfinite(readings[:, 2]).mean() > 0.5
    drive = Drive(
        time_s,
        place_m,
        yaw_rad,
        values[:, 0],
        values[:, 1:] if has_vector else None,
        tilt_rad if tilt_rad.any() else None,
        complex(*np.median(readings[:, 5:], axis=0)),
        odometry.breaks_s,
        log.name,
    )
    return LoggedDrive(drive, rows_s, names)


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
