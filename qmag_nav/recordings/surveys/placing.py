"""A survey from any recording: each reading at its sensor's place."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from qmag_nav.arrays import Array
from qmag_nav.compensation.base_station import BaseStation
from qmag_nav.errors import InputError, warn
from qmag_nav.fieldmap import local
from qmag_nav.geo.frames import displace, offset_m, wrap_longitude
from qmag_nav.mapping.survey.readings import Survey
from qmag_nav.recordings.stream._series import ATTITUDE_NAMES, POSE_NAMES, Series
from qmag_nav.recordings.stream.samples import Choices, Placing, Wanted
from qmag_nav.recordings.stream.source import Stream, open_stream
from qmag_nav.recordings.surveys.format import SurveyFormat
from qmag_nav.recordings.tables.recording import OFFSET_NAMES, SURVEY_FIELD, VECTOR_NAMES
from qmag_nav.recordings.tables.understood import Understood

MOST_READINGS = 10_000_000

_PLACE_THEM = (
    "say where they lie with --crs (such as EPSG:32633) or --datum LAT,LON, or make a local map "
    "of total field with --local"
)


def read_survey_bag(path: Path, form: SurveyFormat) -> Survey:
    return read_placed(path, form)[0]


def read_placed(path: Path, form: SurveyFormat) -> tuple[Survey, Understood]:
    is_given = any(form.sensor_offset_m) or len(form.sensor_offset_m) > 3
    offsets_m = {**({"": form.sensor_offset_m} if is_given else {}), **form.offsets_m}
    topics = [form.mag_topic] if form.mag_topic else []
    stream = open_stream(path, Choices(form.table, offsets_m, topics, odometry=form.odometry))
    stream.is_compass = form.is_compass
    # A datum or a local map asks for poses, and those in a fixed frame come before odometry.
    frame, kinds = local.FRAME if form.local else form.datum, ("poses", "odometry")
    poses = Placing(
        (*kinds, "fixes") if frame else ("fixes", *kinds),
        *(frame, form.crs, form.local is None and not form.crs),
        *(form.position_topic, "--position-topic", _PLACE_THEM),
    )
    wanted = Wanted(SURVEY_FIELD, poses=poses, attitude=True, needs_time=False)
    series = stream.series(wanted, MOST_READINGS)
    if re.search("odom(_ned)?$", stream.pose_frame):
        warn(
            f"{stream.pose_source} is in the frame {stream.pose_frame}, which drifts and so bends "
            "the map; give poses in a fixed frame with --position-topic if the bag has them."
        )
    return _survey(stream, series), stream.understood


def _survey(stream: Stream, series: Series) -> Survey:
    columns, labels = series.columns, series.labels
    latitude, longitude, altitude_m = series.at_readings(*POSE_NAMES).T
    if "latitude" not in columns or "latitude" in series.times and np.isnan(latitude).all():
        raise InputError(
            f"In {stream.name}, the readings and the valid places on {stream.pose_source} share no "
            "time; record both with one clock, or give another --position-topic."
        )
    if (
        "latitude" not in series.times
        and (np.isnan(columns["latitude"]) > np.isnan(latitude)).any()
    ):
        stream.understood.note("rows between two fixes are placed by their times")
    base = series.own("base_nt") if "base_nt" in series.times else ()
    survey = Survey(
        *(latitude, longitude, columns["field_nt"]),
        altitude_m if "altitude_m" in columns else None,
        columns.get("time"),
        columns["line"] if len(labels.get("line", ())) > 1 else None,
        stream.name,
        BaseStation.from_record(*np.transpose(base)) if len(base) else None,
        stream.is_local,
        np.array(labels["floor"])[columns["floor"]] if "floor" in columns else None,
        vector_doubt=stream.vector_doubt,
    )
    if "mag_x" in columns and np.isfinite(columns["mag_x"]).any():
        vector_nt, attitude_rad = series.at_rows(*VECTOR_NAMES), series.at_readings(*ATTITUDE_NAMES)
        doubt = f"{stream.pose_source} gives no heading; give poses with --position-topic"
        doubt = stream.vector_doubt or doubt * bool(np.isnan(attitude_rad[:, 2]).all())
        survey = replace(survey, vector_nt=vector_nt, attitude_rad=attitude_rad, vector_doubt=doubt)
    order: Array | slice = slice(None)
    if 1 < len(labels["sensor"]) < len(series) / 10:  # each sensor draws lines of its own
        order = np.argsort(columns["sensor"], kind="stable")
        if survey.line is not None:
            survey = replace(survey, line=survey.line + len(labels["line"]) * columns["sensor"])
        survey = survey.take(order)
    if any(np.nan_to_num(columns.get(name, 0)).any() for name in OFFSET_NAMES):
        levers_m = np.nan_to_num(series.at_rows(*OFFSET_NAMES))[order]
        survey = _moved(
            survey, levers_m, series.at_readings("yaw_rad")[order, 0], stream.understood
        )
    return survey


def _moved(survey: Survey, levers_m: Array, yaw_rad: Array, understood: Understood) -> Survey:
    forward_m, left_m, up_m = levers_m.T
    if np.isnan(yaw_rad[np.isfinite(survey.latitude)]).any():
        understood.note("for the lever arm, the vehicle is taken to point where it goes")
        yaw_rad = np.where(np.isnan(yaw_rad), _course_rad(survey), yaw_rad)
    lever_m = (forward_m + 1j * left_m) * np.exp(1j * yaw_rad)
    latitude, longitude = displace(survey.latitude, survey.longitude, lever_m.real, lever_m.imag)
    altitude_m = None if survey.altitude_m is None else survey.altitude_m + up_m
    return replace(
        survey, latitude=latitude, longitude=wrap_longitude(longitude), altitude_m=altitude_m
    )


def _course_rad(survey: Survey) -> Array:
    """Along the shorter of the steps on either side, since the other may be to the next line."""
    known = np.flatnonzero(np.isfinite(survey.latitude + survey.longitude))
    path = np.array([survey.latitude[known], survey.longitude[known]])
    east_m, north_m = offset_m(*path[:, :-1], *path[:, 1:])
    if not len(moves := np.flatnonzero(np.hypot(east_m, north_m) > 0)):
        return np.zeros(len(survey.latitude))
    after = np.searchsorted(known[moves], np.arange(len(survey.latitude)))
    steps_m = (east_m + 1j * north_m)[moves][np.clip([after - 1, after], 0, len(moves) - 1)]
    return np.angle(np.where(np.abs(steps_m[0]) < np.abs(steps_m[1]), *steps_m))
