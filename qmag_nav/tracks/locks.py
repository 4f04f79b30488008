"""Where the tracker locks on a map along a drive, with no guess."""

import math
from collections.abc import Callable

import numpy as np

from qmag_nav.arrays import Array
from qmag_nav.compensation.turns.passes import piece_numbers
from qmag_nav.fieldmap.field_map import FieldMap
from qmag_nav.geo.frames import MapFrame
from qmag_nav.localization.estimate import Status
from qmag_nav.localization.inputs import FieldReading, OdometrySample
from qmag_nav.localization.mixture import major_variance
from qmag_nav.localization.tracker import Tracker
from qmag_nav.localization.tracker_settings import TrackerSettings
from qmag_nav.mapping.slam.drive import Drive
from qmag_nav.mapping.slam.pinning import Locks

_EVERY_CELLS, _EVERY_RAD, _EVERY_S = 0.5, 0.2, 2.0  # more readings than this add only time
_ROWS_AT_ONCE = 30_000  # about an hour's: the backward pass keeps 12 kB for each


def find_locks(
    drive: Drive,
    field_map: FieldMap,
    settings: TrackerSettings | None = None,
    progress: Callable[[float], None] = lambda _: None,
) -> Locks:
    """After the backward pass, in metres about the map's origin."""
    rows = np.flatnonzero(np.isfinite(drive.field_nt))
    cells = drive.place_m[rows] / field_map.grid.cell_size_m / _EVERY_CELLS
    paces = cells.real, cells.imag, drive.yaw_rad[rows] / _EVERY_RAD, drive.time_s[rows] / _EVERY_S
    rows = rows[np.unique(piece_numbers(np.column_stack(paces)), return_index=True)[1]]
    figures = []
    for some in np.array_split(rows, len(rows) // _ROWS_AT_ONCE + 1):
        figures += _locked(drive, some, Tracker(field_map, settings, keep_history=True), progress)
    times_s, latitude, longitude, yaw_rad, *variances = np.array(figures, float).reshape(-1, 6).T
    x_m, y_m = MapFrame(*field_map.grid.origin).to_map(latitude, longitude)
    return Locks(
        np.flatnonzero(np.isin(drive.time_s, times_s)), x_m + 1j * y_m, yaw_rad, *np.sqrt(variances)
    )


def _locked(
    drive: Drive, rows: Array, tracker: Tracker, progress: Callable[[float], None]
) -> list[tuple[float | Array, ...]]:
    lever_m = drive.lever_m.real, drive.lever_m.imag, 0.0
    for row in rows:
        time_s, place_m = float(drive.time_s[row]), complex(drive.place_m[row])
        tilt_rad = (0.0, 0.0) if drive.tilt_rad is None else drive.tilt_rad[row].tolist()
        pose = place_m.real, place_m.imag, 0.0, float(drive.yaw_rad[row]), math.nan, *tilt_rad
        tracker.add_odometry(OdometrySample(time_s, *pose))
        vector_nt = None if drive.vector_nt is None else tuple(drive.vector_nt[row].tolist())
        size_nt = float(drive.field_nt[row])
        tracker.add_reading(FieldReading(time_s, size_nt, offset_m=lever_m, vector_nt=vector_nt))
        tracker.update()
        progress(row / len(drive.time_s))
    tracker.finish()
    return [
        (one.time_s, one.latitude, one.longitude, one.yaw_rad)
        + (major_variance(one.covariance_en_m2), one.yaw_variance_rad2)
        for one in tracker.smoothed()
        if one.status is Status.LOCKED
    ]
