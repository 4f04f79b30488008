"""A survey from a table."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from qmag_nav.arrays import Array
from qmag_nav.errors import InputError
from qmag_nav.fieldmap import local
from qmag_nav.geo.rotations import LEVEL
from qmag_nav.mapping.survey.readings import Survey, looks_total
from qmag_nav.pipeline.mounts import Mounts
from qmag_nav.recordings._table_vectors import (
    ATTITUDE_NAMES,
    attitudes_of,
    has_vehicle_vector,
    vectors_of,
)
from qmag_nav.recordings.field_units import UnitCheck, likely_unit
from qmag_nav.recordings.surveys.format import SurveyFormat
from qmag_nav.recordings.tables.places import Places
from qmag_nav.recordings.tables.reader import LINE, joined
from qmag_nav.recordings.tables.recording import (
    SURVEY_FIELD,
    VECTOR_NAMES,
    Recording,
    open_recording,
)
from qmag_nav.recordings.tables.understood import Understood

MOST_READINGS = 10_000_000
LONGEST_GAP_STEPS = 5  # of the usual time between places; readings in longer gaps have no place

_PLACE_THEM = (
    "say where they lie with --crs (such as EPSG:32633) or --datum LAT,LON, or make a local map "
    "of total field with --local"
)
_FLAG = "--field-units (or --units)"
_LABELS = ("line", "sensor", "floor")
_NARROWEST_M = 3.0


def read_survey_table(path: Path, form: SurveyFormat) -> tuple[Survey, Understood]:
    if any(form.sensor_offset_m[:3]):
        raise InputError(f"--sensor-offset is for bags; in {path}, give the sensor's own places.")
    with open_recording(path, form.table, ["field_nt"], field=SURVEY_FIELD) as recording:
        is_placed = form.crs or form.datum or recording.table.sheet.crs
        is_free = not (is_placed or recording.has("latitude", "longitude"))
        is_local = bool(
            form.local or form.local is None and is_free and recording.has("x_m", "y_m")
        )
        datum = local.FRAME if is_local else form.datum
        places = Places(recording, form.crs, datum, remedy=_PLACE_THEM)
        names = ["time", "field_nt", *places.names, *_LABELS]
        if has_vector := has_vehicle_vector(recording):
            names += [*VECTOR_NAMES, *ATTITUDE_NAMES]
        column, labels = _columns(recording, names)
        if is_local:
            _check_local(recording, column, is_asked=bool(form.local))
        _check_unit(recording, column["field_nt"], form, is_local=is_local)
        if "time" in column and _fill_between_fixes(column, places.names):
            recording.understood.notes.append("rows between two fixes are placed by their times")
        latitude, longitude, altitude_m = places.convert(column)
    line = column["line"] if len(labels["line"]) > 1 else None
    survey = Survey(
        latitude,
        longitude,
        column["field_nt"],
        altitude_m,
        column.get("time"),
        line,
        str(path),
        is_local=is_local,
        floor=np.array(labels["floor"])[column["floor"]] if labels["floor"] else None,
    )
    if has_vector:
        mount = Mounts({"": form.sensor_offset_m}).turn("") or LEVEL
        vector_nt = vectors_of(column) @ mount.axes
        survey = replace(survey, vector_nt=vector_nt, attitude_rad=attitudes_of(column))
    survey = replace(survey, vector_doubt=_vector_doubt(recording))
    if 1 < len(labels["sensor"]) < len(latitude) / 10:  # each sensor draws lines of its own
        if line is not None:
            line += len(labels["line"]) * column["sensor"]
        survey = survey.take(np.argsort(column["sensor"], kind="stable"))
    return survey, recording.understood


def _vector_doubt(recording: Recording) -> str:
    if not recording.has(*VECTOR_NAMES):
        return ""
    if not (recording.has("yaw_rad") or recording.has("heading_deg")):
        return (
            "the survey has no heading; name one with --column yaw_rad=HEADING (anticlockwise from "
            "east) or heading_deg=HEADING (clockwise from north)"
        )
    return (
        "the fluxgate's axes are unknown; if they are forward, left and up, name them with "
        "--column mag_x=HEADING and so on"
    ) * (not has_vehicle_vector(recording))


def _columns(
    recording: Recording, names: list[str]
) -> tuple[dict[str, Array], dict[str, list[str]]]:
    """Whole columns, with numbers in place of labels, and the labels that those stand for."""
    chunks, count = [], 0
    numbers: dict[str, dict[str, int]] = {name: {} for name in _LABELS}
    for chunk in recording.chunks(*names):
        for name in numbers.keys() & chunk.keys():
            known = numbers[name]
            chunk[name] = np.array([known.setdefault(k, len(known)) for k in chunk[name].tolist()])
        count += len(chunk.pop(LINE))
        chunks.append(chunk)
        if count > MOST_READINGS:
            raise InputError(
                f"{recording.name} has over {MOST_READINGS:,} rows; thin it or split it."
            )
    return joined(chunks), {name: list(known) for name, known in numbers.items()}


def _check_local(recording: Recording, column: dict[str, Array], *, is_asked: bool) -> None:
    """Projected coordinates, degrees and anomalies must not pass for a local survey."""
    xy_m = np.column_stack([column["x_m"], column["y_m"]])
    if not len(xy_m := xy_m[np.isfinite(xy_m).all(axis=1)]):
        return
    found = recording.table.found
    given = f"{recording.name} gives places as {found['x_m']} and {found['y_m']}"
    if np.median(np.abs(xy_m).max(axis=1)) > local.FARTHEST_M:
        raise InputError(
            f"{given}, too far from their origin for a local map; say where they lie with --crs "
            "(such as EPSG:32633) or --datum LAT,LON."
        )
    if is_asked:
        return
    if np.ptp(xy_m, axis=0).max() < _NARROWEST_M and np.all(np.abs(xy_m) <= (360, 90)):
        raise InputError(
            f"{given}, which could be degrees or metres; give --crs EPSG:4326, or --local."
        )
    if recording.field_source != "mag_x" and not likely_unit(column["field_nt"], 1.0):
        is_total = np.isfinite(column["field_nt"]).any() and looks_total(column["field_nt"])
        if not is_total:
            raise InputError(f"{given}; {_PLACE_THEM}.")


def _check_unit(
    recording: Recording, field_nt: Array, form: SurveyFormat, *, is_local: bool
) -> None:
    """A total field in a larger unit would pass for a small anomaly."""
    if not np.isfinite(field_nt).any() or looks_total(field_nt):
        return
    if not (is_local or recording.field_source == "mag_x"):
        if form.is_anomaly or form.table.field_units or recording.field_source == "anomaly_nt":
            return
        if not likely_unit(field_nt, 0.02 if recording.field_unit else 0.5):
            return
    try:
        UnitCheck.of(recording, _FLAG).judge(field_nt)
    except InputError as error:
        is_sure = is_local or recording.field_source == "mag_x"
        raise InputError(
            f"{error}" + " For an anomaly in nT, give --field anomaly." * (not is_sure)
        ) from None


def _fill_between_fixes(column: dict[str, Array], names: list[str]) -> bool:
    """For loggers that write a place only when their receiver gives one."""
    time_s, is_filled = column["time"], False
    for name in set(names) & set(column):
        values = column[name]
        known = np.flatnonzero(np.isfinite(values + time_s))
        if not 1 < len(known) <= 0.6 * len(values):
            continue
        steps_s = np.diff(time_s[known])
        rows = np.flatnonzero(np.isnan(values))
        rows = rows[(known[0] < rows) & (rows < known[-1])]
        step = np.searchsorted(known, rows) - 1
        is_short = (steps_s[step] > 0) & (steps_s[step] <= LONGEST_GAP_STEPS * np.median(steps_s))
        rows, step = rows[is_short], step[is_short]
        change = np.diff(values[known])
        change = (change + 180) % 360 - 180 if name == "longitude" else change
        share = (time_s[rows] - time_s[known[step]]) / steps_s[step]
        values[rows] = (
            values[known[step]]
            + np.where((share >= 0) & (share <= 1), share, np.nan) * change[step]
        )
        is_filled |= bool(len(rows)) and name == names[0]
    return is_filled
