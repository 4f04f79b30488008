"""Tracks as CSV, GeoJSON and TUM, written as the estimates come."""

import json
import math
from collections.abc import Mapping
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

import numpy as np

from qmag_nav.arrays import Array
from qmag_nav.fieldmap import local
from qmag_nav.geo.frames import MapFrame
from qmag_nav.localization.estimate import Estimate, Status
from qmag_nav.recordings.tables.cells import format_time
from qmag_nav.storage import text_output

if TYPE_CHECKING:
    from qmag_nav.mapping.slam.drive import Drive  # SciPy is slow to import

_MOST_POINTS_A_FEATURE = 2000


def write_places(
    path: str | Path,
    time_s: Array,
    x_m: Array,
    y_m: Array,
    *,
    as_date: bool = False,
    more: Mapping[str, Array] | None = None,
) -> None:
    """A bare track in a local frame, and any `more` columns. Cells are empty where not known."""
    more = more or {}
    with text_output(path) as file:
        file.write(",".join(["time,x_m,y_m", *more]) + "\n")
        for time, x, y, *others in np.column_stack([time_s, x_m, y_m, *more.values()]).tolist():
            cells = ",".join([f"{x:.4f},{y:.4f}", *(f"{one:.7g}" for one in others)])
            file.write(f"{format_time(time, as_date=as_date)},{cells.replace('nan', '')}\n")


def reading_columns(drive: "Drive", time_s: Array) -> dict[str, Array]:
    """A drive's readings at these times, under the headings of a survey."""
    columns = {"field_nt": drive.field_nt, "yaw_rad": np.angle(np.exp(1j * drive.yaw_rad))}
    if drive.vector_nt is not None:
        columns |= zip(("mag_x", "mag_y", "mag_z"), drive.vector_nt.T, strict=True)
    if drive.tilt_rad is not None:
        columns |= zip(("roll_rad", "pitch_rad"), drive.tilt_rad.T, strict=True)
    if drive.lever_m:
        lever_m = np.full(len(drive.time_s), drive.lever_m)
        columns |= {"offset_forward_m": lever_m.real, "offset_left_m": lever_m.imag}
    rows = np.searchsorted(drive.time_s[:-1], time_s)
    is_read = (drive.time_s[rows] == time_s) & np.isfinite(drive.field_nt[rows])
    return {name: np.where(is_read, values[rows], np.nan) for name, values in columns.items()}


class CsvTrack:
    """A row for each estimate. Cells are empty where the place is not known.

    On a local map the place is x and y, and the covariance's east and north are those axes.
    A track that `has_gnss` says in a further column whether the fixes were used or refused.
    """

    def __init__(
        self,
        file: IO[str],
        *,
        is_local: bool = False,
        has_gnss: bool = False,
        has_residual: bool = False,
    ) -> None:
        self._file, self._is_local, self._has_gnss = file, is_local, has_gnss
        self._has_residual = has_residual
        place = "x_m,y_m" if is_local else "latitude,longitude"
        more = f"{',gnss' * has_gnss},protection_m{',residual_nt' * has_residual}"
        file.write(f"time,{place},cov_ee,cov_en,cov_nn,status{more}\n")

    def add(self, estimate: Estimate, *, as_date: bool = False) -> None:
        (ee, en), (_, nn) = estimate.covariance_en_m2.tolist()
        place = f"{estimate.latitude:.8f},{estimate.longitude:.8f}"
        if self._is_local:
            place = "{:.4f},{:.4f}".format(
                *local.FRAME.to_map(estimate.latitude, estimate.longitude)
            )
        place += f",{ee:.8g},{en:.8g},{nn:.8g}"
        time = format_time(estimate.time_s, as_date=as_date)
        gnss = f",{estimate.gnss}" * self._has_gnss
        residual = f",{estimate.residual_nt:.6g}" if self._has_residual else ""
        row = f"{time},{place},{estimate.status}{gnss},{estimate.protection_m:.6g}{residual}\n"
        self._file.write(row.replace("nan", ""))


class TumTrack:
    """`time x y z qx qy qz qw` in the map frame, as evo reads it."""

    def __init__(self, file: IO[str], frame: MapFrame) -> None:
        self._file, self._frame = file, frame
        self._latest_s = -math.inf
        datum = f"{frame.latitude:.8f},{frame.longitude:.8f},{frame.altitude_m:g}"
        axes = (
            "in the local map's frame" if frame is local.FRAME else f"east, north and up of {datum}"
        )
        file.write(f"# time x y z qx qy qz qw; metres {axes}\n")

    def add(
        self, time_s: float, latitude: float, longitude: float, altitude_m: float, yaw_rad: float
    ) -> None:
        """An unknown altitude or yaw is written as 0. A repeated time is left out."""
        if time_s == self._latest_s:
            return
        self._latest_s = time_s
        x, y = self._frame.to_map(latitude, longitude)
        z = altitude_m - self._frame.altitude_m if math.isfinite(altitude_m) else 0.0
        half = 0.0
        if math.isfinite(yaw_rad):
            ahead = self._frame.from_true(latitude, longitude) @ (
                math.cos(yaw_rad),
                math.sin(yaw_rad),
            )
            half = math.atan2(ahead[1], ahead[0]) / 2
        self._file.write(
            f"{time_s:.6f} {x:.4f} {y:.4f} {z:.4f} 0 0 {math.sin(half):.8f} {math.cos(half):.8f}\n"
        )


class GeoJsonTrack:
    """A feature for each run of one status: a line while locked, and loose points otherwise."""

    def __init__(self, file: IO[str]) -> None:
        self._file = file
        self._run: list[Estimate] = []
        self._separator = "\n"
        file.write('{"type": "FeatureCollection", "features": [')

    def add(self, estimate: Estimate) -> None:
        last = self._run[-1] if self._run else estimate
        # RFC 7946 cuts a line at the antimeridian.
        if estimate.status is not last.status or not abs(estimate.longitude - last.longitude) < 180:
            self._flush()
        elif len(self._run) >= _MOST_POINTS_A_FEATURE:
            self._flush()
            self._run = [last] if last.status is Status.LOCKED else []
        if math.isfinite(estimate.latitude):
            self._run.append(estimate)

    def close(self) -> None:
        self._flush()
        self._file.write("\n]}\n")

    def _flush(self) -> None:
        run, self._run = self._run, []
        if not run:
            return
        is_line = run[0].status is Status.LOCKED and len(run) > 1
        levels_m = [round(one.protection_m, 3) for one in run]
        feature: dict[str, Any] = {
            "type": "Feature",
            "properties": {
                "status": str(run[0].status),
                "times": [format_time(one.time_s) for one in run],
                "drms_m": [round(math.sqrt(one.covariance_en_m2.trace()), 3) for one in run],
                "protection_m": [one if math.isfinite(one) else None for one in levels_m],
            },
            "geometry": {
                "type": "LineString" if is_line else "MultiPoint",
                "coordinates": [[round(one.longitude, 8), round(one.latitude, 8)] for one in run],
            },
        }
        self._file.write(self._separator + json.dumps(feature))
        self._separator = ",\n"
