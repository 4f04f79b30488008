"""The manoeuvres of a calibration, from any recording."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from qmag_nav.arrays import Array
from qmag_nav.compensation.compensator import held_values
from qmag_nav.compensation.fit import Manoeuvres
from qmag_nav.errors import InputError, warn
from qmag_nav.fieldmap import local
from qmag_nav.fieldmap.field_map import FieldMap
from qmag_nav.geo.dates import check_time
from qmag_nav.recordings.stream.samples import Choices, Placing, Wanted
from qmag_nav.recordings.stream.source import Stream, open_stream
from qmag_nav.recordings.tables.format import TableFormat
from qmag_nav.recordings.tables.recording import FLUX_NAMES
from qmag_nav.recordings.tables.understood import Understood
from qmag_nav.recordings.tables.units import heading_key
from qmag_nav.recordings.tables.vocabulary import ALTITUDE, FIELD, FLUX, LATITUDE, LONGITUDE, TIME

_MOST_SAMPLES = 1_000_000
_LONGEST_FIX_GAP_S = 5.0


@dataclass(frozen=True, eq=False)
class CalibrationLog:
    """`places` has a row of latitude and longitude for each reading, if the log has them."""

    manoeuvres: Manoeuvres
    places: Array | None
    understood: Understood = dataclasses.field(default_factory=lambda: Understood(""))

    def on_map(self, field_map: FieldMap, date_s: float = math.nan) -> Manoeuvres:
        """With the Earth's field that the map gives along the path, by default on its date."""
        log, clock = self.manoeuvres, self.understood.clock
        if self.places is None:
            wanted = (
                "x_m and y_m"
                if field_map.grid.is_local
                else "latitude and longitude, or a NavSatFix"
            )
            raise InputError(f"--map needs the vehicle's places; log {wanted}.")
        if math.isnan(date_s) and not field_map.grid.is_local:
            clock.require_date()
            date_s = check_time(float(log.time_s[0]) + clock.zero_s)
        altitude_m = None
        if log.altitude_m is not None and np.isfinite(log.altitude_m).any():
            altitude_m = float(np.nanmedian(log.altitude_m))
        is_placed = np.isfinite(self.places).all(axis=1) & (np.abs(self.places[:, 0]) <= 90)
        earth_nt = np.full(len(log.time_s), np.nan)
        latitude, longitude = self.places[is_placed].T
        earth_nt[is_placed] = field_map.total_at(latitude, longitude, date_s, altitude_m)
        if (share := np.isfinite(earth_nt).mean()) < 0.5:
            raise InputError(
                f"Only {share:.0%} of the manoeuvres are on the map; give another, or no --map."
            )
        return dataclasses.replace(log, earth_nt=earth_nt)


def read_manoeuvres(
    stream: Stream,
    extras: Sequence[str] = (),
    *,
    sensor_id: str | None = None,
    fix_topic: str | None = None,
    is_local: bool = False,
) -> CalibrationLog:
    """With only a vector, its size is the scalar. For a local map, the places are x and y."""
    roles = (TIME, FIELD, *FLUX, ALTITUDE, LATITUDE, LONGITUDE)
    taken = {heading_key(name) for one in roles for name in (one.name, *one.aliases)}
    for name in (name for name in extras if heading_key(name) in taken):
        raise InputError(f"{name} has a role already, and cannot be an extra regressor.")
    kinds, frame = (("poses",), local.FRAME) if is_local else (("fixes",), None)
    poses = Placing(kinds, frame, topic=fix_topic or "", option="--fix-topic")
    series = stream.series(Wanted(poses=poses, regressors=extras), _MOST_SAMPLES)

    def needed(what: str, *names: str, rows: Array | slice = slice(None)) -> Array:
        if not len(values := series.own(*names, rows=rows)):
            raise InputError(f"{stream.name} has no value of {what}; check what was logged.")
        return values

    rows = series.rows_of(sensor_id, np.isfinite(series.columns["field_nt"]))
    series.columns["row"] = np.arange(len(series))
    time_s, scalar_nt, kept = needed("the scalar field", "field_nt", "row", rows=rows).T
    if len(time_s) < 0.7 * len(rows):
        warn(
            f"Many readings in {stream.name} share a time and are left out; log times more finely."
        )
    vector = needed("the vector field", *FLUX_NAMES)
    held = {name: held_values(time_s, *needed(name, name).T) for name in extras}
    altitudes = series.own("altitude_m")
    altitude_m = np.interp(time_s, *altitudes.T) if len(altitudes) else None
    places = series.at_readings("latitude", "longitude", longest_gap_s=_LONGEST_FIX_GAP_S)
    log = Manoeuvres(time_s, scalar_nt, vector[:, 0], vector[:, 1:], held, altitude_m)
    has_places = np.isfinite(places).any()
    return CalibrationLog(log, places[kept.astype(int)] if has_places else None, stream.understood)


def read_calibration_table(
    path: str | Path,
    extras: Sequence[str] = (),
    overrides: Mapping[str, str] | None = None,
    *,
    form: TableFormat | None = None,
    is_local: bool = False,
) -> CalibrationLog:
    form = form or TableFormat()
    form = dataclasses.replace(form, columns={**form.columns, **(overrides or {})})
    return read_manoeuvres(open_stream(path, Choices(form)), extras, is_local=is_local)


def read_calibration_bag(
    path: str | Path,
    extras: Sequence[str] = (),
    *,
    mag_topic: str | None = None,
    vector_topic: str | None = None,
    fix_topic: str | None = None,
    sensor_id: str | None = None,
) -> CalibrationLog:
    choices = Choices(mag_topics=[mag_topic] if mag_topic else [], vector_topic=vector_topic)
    stream = open_stream(path, choices)
    return read_manoeuvres(stream, extras, sensor_id=sensor_id, fix_topic=fix_topic)
