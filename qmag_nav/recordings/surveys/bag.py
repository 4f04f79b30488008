"""A survey from a bag: a magnetometer, placed by satellite fixes or by poses in a local frame."""

import math
import warnings
from array import array
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from qmag_nav.arrays import Array
from qmag_nav.compensation.base_station import BaseStation
from qmag_nav.errors import InputError, InputWarning
from qmag_nav.fieldmap import local
from qmag_nav.geo.frames import MapFrame, displace, offset_m, wrap_longitude
from qmag_nav.geo.rotations import quaternion_of, vector_of
from qmag_nav.mapping.survey.readings import Survey
from qmag_nav.pipeline import messages
from qmag_nav.pipeline.mounts import Mounts
from qmag_nav.pipeline.odometry_forms import OdometryReader
from qmag_nav.recordings.bags import reader as bags
from qmag_nav.recordings.field_units import UnitCheck
from qmag_nav.recordings.surveys.format import SurveyFormat
from qmag_nav.recordings.surveys.table import LONGEST_GAP_STEPS
from qmag_nav.recordings.tables.clocks.clock import Clock
from qmag_nav.recordings.tables.understood import Understood

_POSES = (bags.POSE, bags.POSE_WITH_COVARIANCE, bags.ODOMETRY)
_NO_VECTOR = (math.nan, math.nan, math.nan)
_MOST_SENSORS = 64


def read_survey_bag(path: Path, form: SurveyFormat) -> Survey:
    """Each reading at the place interpolated for its stamp, moved by its sensor's offset."""
    return read_described_bag(path, form)[0]


def read_described_bag(path: Path, form: SurveyFormat) -> tuple[Survey, Understood]:
    readings, places, base, tilts = array("d"), array("d"), array("d"), array("d")
    is_given = any(form.sensor_offset_m) or len(form.sensor_offset_m) > 3
    mounts = Mounts({"": form.sensor_offset_m} if is_given else {})
    frames: dict[str, int] = {}
    odometry = OdometryReader()
    with bags.open_bag(path) as bag:
        field_topic = _field_topic(bag, form.mag_topic)
        place_topic = _place_topic(bag, form)
        is_fix = bag.types[place_topic] == bags.NAV_SAT_FIX
        base_topics = bag.named("base_station", bags.MAGNETIC_FIELD)[:1]
        tilt_topics = [] if is_fix else bag.topics_of(bags.ODOMETRY, excluding=bags.NOT_ODOMETRY)
        others = [*base_topics, *bag.named("/tf_static", bags.TRANSFORMS), *tilt_topics[:1]]
        frame = ""
        for topic, recorded_s, message in bag.messages([field_topic, place_topic, *others]):
            if bag.types[topic] == bags.TRANSFORMS:
                mounts.add_transforms(message)
                continue
            time_s = messages.stamp_s(message.header.stamp) or recorded_s
            if topic == place_topic:
                places.extend((time_s, *(_fix(message) if is_fix else _pose(message))))
                frame = message.header.frame_id
            elif topic in tilt_topics:
                sample = odometry.sample(message)
                tilts.extend((time_s, sample.roll_rad, sample.pitch_rad))
            elif topic != field_topic:
                base.extend((time_s, messages.magnetic_field_reading(message).field_nt))
            elif bag.types[topic] == bags.FIELD_ESTIMATES:
                for one in messages.field_estimate_readings(message):
                    readings.extend((time_s, one.field_nt, *one.offset_m, -1, *_NO_VECTOR))
            else:
                field_nt = messages.magnetic_field_reading(message).field_nt
                parts = messages.vector_nt(message)
                parts = parts if messages.is_vector(parts) else _NO_VECTOR
                sensor = frames.setdefault(message.header.frame_id, len(frames))
                readings.extend((time_s, field_nt, *form.sensor_offset_m[:3], sensor, *parts))
            if topic == place_topic and bag.types[topic] == bags.ODOMETRY:
                mounts.see_odometry(message, is_ned=False)
    if not is_fix and frame.endswith("odom"):
        warnings.warn(
            f"{place_topic} is in the frame {frame}, which drifts and so bends the map; give poses "
            "in a fixed frame with --position-topic if the bag has them.",
            InputWarning,
            stacklevel=2,
        )
    datum = None if is_fix else form.datum or local.FRAME
    track = _track(np.reshape(places, (-1, 7)), datum, path, place_topic)
    rows = np.reshape(readings, (-1, 9))
    doubt = _mount(rows, frames, mounts, moves=not is_fix)
    # Each sensor of an array draws a line of its own.
    rows = rows[np.lexsort(rows.T[[0, 5, 2, 3, 4]])]
    time_s, field_nt, forward_m, left_m, up_m = rows.T[:5]
    latitude, longitude, altitude_m, yaw_rad = _along(track, time_s)
    if len(time_s) and np.isnan(latitude).all():
        raise InputError(
            f"In {path}, {field_topic} (stamps from {time_s.min():.0f} s) and {place_topic} (from "
            f"{track[0, 0]:.0f} s) share no time; record both with one clock."
        )
    lever_m = (forward_m + 1j * left_m) * np.exp(1j * yaw_rad)
    latitude, longitude = displace(latitude, longitude, lever_m.real, lever_m.imag)
    station = BaseStation.from_record(*np.reshape(base, (-1, 2)).T) if base else None
    what = f"The field on {field_topic} in {path}"
    if np.isfinite(field_nt).any():
        UnitCheck(what, messages.NT_PER_TESLA, lambda _: bags.SI_REMEDY, True).judge(field_nt)
    sources = {"field": field_topic, "places": place_topic}
    sources |= {"base station": base_topics[0]} if base_topics else {}
    first_s, last_s = (time_s.min(), time_s.max()) if len(time_s) else (math.nan, math.nan)
    clock = Clock.of_stamps(str(path), first_s, form.table.date_s)
    understood = Understood(str(path), "bag", clock, sources, notes=bag.notes)
    understood.see(first_s, last_s)
    survey = Survey(
        *(latitude, longitude, field_nt, altitude_m + up_m, time_s),
        name=str(path),
        station=station,
        is_local=datum is local.FRAME,
    )
    if np.isfinite(rows[:, 6]).any():
        attitude_rad = _attitudes(track, np.reshape(tilts, (-1, 3)), time_s, yaw_rad)
        survey = replace(survey, vector_nt=rows[:, 6:], attitude_rad=attitude_rad)
        if np.isnan(attitude_rad[:, 2]).all():
            doubt = f"{place_topic} gives no heading; give poses with --position-topic"
    return replace(survey, vector_doubt=doubt), understood


def _mount(rows: Array, frames: dict[str, int], mounts: Mounts, *, moves: bool) -> str:
    """Turn the vectors to the vehicle's axes, or say why not. TF `moves` them only from poses."""
    doubt = ""
    for frame, number in list(frames.items())[:_MOST_SENSORS]:
        own = rows[:, 5] == number
        if moves:
            rows[own, 2:5] = mounts.offset_m(frame)
        if turn := mounts.turn(frame):
            rows[own, 6:] = rows[own, 6:] @ turn.axes
        elif np.isfinite(rows[own, 6]).any():
            rows[own, 6:] = np.nan
            doubt = (
                f"nothing says how {frame!r} is turned against base_link; record /tf_static, or "
                "give --sensor-offset FORWARD,LEFT,UP,ROLL,PITCH,YAW"
            )
    rows[rows[:, 5] >= _MOST_SENSORS, 6:] = np.nan
    return doubt


def _attitudes(track: Array, tilts: Array, time_s: Array, yaw_rad: Array) -> Array:
    """Poses in a plane, such as AMCL's, take their tilt from the odometry."""
    tilts = tilts[np.unique(tilts[:, 0], return_index=True)[1]]
    if np.nan_to_num(track[:, 5:]).any() or not len(tilts):
        tilts = track[:, [0, 5, 6]]
    roll_rad, pitch_rad = (np.interp(time_s, tilts[:, 0], np.unwrap(a)) for a in tilts.T[1:])
    has_heading = np.isfinite(track[:, 5]).all()
    return np.column_stack([roll_rad, pitch_rad, yaw_rad if has_heading else np.nan * yaw_rad])


def _field_topic(bag: bags.Bag, wanted: str) -> str:
    return bag.find_topic(
        bags.MAGNETIC_FIELD,
        bags.FIELD_ESTIMATES,
        wanted=wanted or bag.lone_vector(),
        option="--mag-topic",
        excluding=bags.NOT_READINGS,
    )


def _place_topic(bag: bags.Bag, form: SurveyFormat) -> str:
    """A datum or a local map asks for poses, and those in a fixed frame come before odometry."""
    kinds: tuple[str, ...] = (bags.NAV_SAT_FIX, *_POSES)
    if not form.position_topic:
        fixes = [(bags.NAV_SAT_FIX,)]
        poses = [_POSES[:2], _POSES[2:]]
        choices = [*poses, *fixes] if form.datum or form.local else [*fixes, *poses]
        kinds = next((k for k in choices if bag.topics_of(*k, excluding=["initialpose"])), kinds)
    topic = bag.find_topic(
        *kinds, wanted=form.position_topic, option="--position-topic", excluding=["initialpose"]
    )
    is_fix = bag.types[topic] == bags.NAV_SAT_FIX
    if not is_fix and form.datum is None and (form.crs or form.local is False):
        raise InputError(
            f"{topic} in {bag.path} holds poses in a local frame; make a local map with --local, "
            "or say where its origin lies with --datum LAT,LON[,ALTITUDE_M]."
        )
    if is_fix and form.local:
        raise InputError(f"A local map needs poses, and {topic} in {bag.path} holds fixes.")
    if is_fix and form.crs:
        message = f"--crs is not for {bag.path}, since a NavSatFix is always WGS84."
        warnings.warn(message, InputWarning, stacklevel=2)
    return topic


def _fix(message: Any) -> tuple[float, ...]:
    if message.status.status < 0 or message.latitude == message.longitude == 0:
        return (math.nan,) * 6
    return message.latitude, message.longitude, message.altitude, *(math.nan,) * 3


def _pose(message: Any) -> tuple[float, ...]:
    pose = getattr(message.pose, "pose", message.pose)
    turn = quaternion_of(pose.orientation)
    return *vector_of(pose.position), *((turn.yaw_rad, *turn.tilt_rad) if turn else (math.nan,) * 3)


def _track(places: Array, datum: MapFrame | None, path: Path, topic: str) -> Array:
    """Rows of time, latitude, unwrapped longitude, altitude, unwrapped yaw, roll and pitch."""
    places = places[np.isfinite(places[:, :3]).all(axis=1)]
    if len(places := places[np.unique(places[:, 0], return_index=True)[1]]) < 2:
        raise InputError(f"{topic} in {path} holds no valid places; give another --position-topic.")
    time_s, latitude, longitude, altitude_m, yaw_rad = places.T[:5]
    if datum is not None:
        latitude, longitude = datum.to_geodetic(places[:, 1], places[:, 2])
        altitude_m = altitude_m + datum.altitude_m
    if np.isnan(yaw_rad).any():  # the vehicle is taken to point where it goes
        east_m, north_m = offset_m(latitude[0], longitude[0], latitude, longitude)
        yaw_rad = np.arctan2(np.gradient(north_m), np.gradient(east_m))
    longitude = np.unwrap(longitude, period=360)
    columns = time_s, latitude, longitude, altitude_m, np.unwrap(yaw_rad), places[:, 5:]
    return np.column_stack(columns)


def _along(track: Array, time_s: Array) -> tuple[Array, Array, Array, Array]:
    known_s = track[:, 0]
    latitude, longitude, altitude_m, yaw_rad = (np.interp(time_s, known_s, c) for c in track.T[1:5])
    steps_s = np.diff(known_s)
    step = np.clip(np.searchsorted(known_s, time_s) - 1, 0, len(steps_s) - 1)
    unplaced = steps_s[step] > LONGEST_GAP_STEPS * np.median(steps_s)
    latitude[unplaced | (time_s < known_s[0]) | (time_s > known_s[-1])] = np.nan
    return latitude, wrap_longitude(longitude), altitude_m, yaw_rad
