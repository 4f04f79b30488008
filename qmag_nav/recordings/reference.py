"""A reference track from a table or a bag. It streams."""

import math
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from qmag_nav.errors import InputError, InputWarning
from qmag_nav.fieldmap import local
from qmag_nav.geo.frames import MapFrame
from qmag_nav.pipeline.messages import stamp_s
from qmag_nav.recordings.bags.files import is_bag
from qmag_nav.recordings.tables.clocks.clock import Clock
from qmag_nav.recordings.tables.format import TableFormat
from qmag_nav.recordings.tables.places import Places
from qmag_nav.recordings.tables.reader import LINE
from qmag_nav.recordings.tables.recording import open_recording
from qmag_nav.recordings.tables.understood import Understood
from qmag_nav.tracks.truth import TruePlace

_PLACE_THEM = "say where they lie with --truth-crs (such as EPSG:32633), or with --datum LAT,LON"


def read_truth(
    path: str | Path,
    frame: MapFrame,
    *,
    topic: str | None = None,
    columns: Mapping[str, str] | None = None,
) -> Iterator[TruePlace]:
    """From a table, or from a bag's `ground_truth` (in `frame`) or its `NavSatFix` topic."""
    form = TableFormat(columns or {}, option="--truth-column")
    return iter(Reference(path, frame, form, topic=topic))


class Reference:
    """Iterate for the places, on `log_clock`. A bag's poses are in `frame`.

    A table's x and y are in `crs`, or in `frame` if that `is_stated` by the user or is local.
    `source` is the topic, or the heading of the first coordinate.
    """

    def __init__(
        self,
        path: str | Path,
        frame: MapFrame,
        form: TableFormat,
        *,
        topic: str | None = None,
        crs: str = "",
        is_stated: bool = False,
    ) -> None:
        self._path, self._frame, self._form, self._crs = path, frame, form, crs
        self._topic, self._is_stated = topic, is_stated
        self.log_clock: Clock | None = None
        self.understood = Understood(str(path))
        self.source = ""

    def __iter__(self) -> Iterator[TruePlace]:
        shift_s = math.nan
        for place in self._from_bag() if is_bag(self._path) else self._from_table():
            shift_s = self._shift_s() if math.isnan(shift_s) else shift_s
            yield place._replace(time_s=place.time_s + shift_s) if shift_s else place

    def _shift_s(self) -> float:
        own = self.understood.clock
        if self.log_clock is None or self.log_clock.is_dated == own.is_dated:
            return 0.0
        try:
            return self.log_clock.shift_from_s(own)
        except InputError as error:  # the track is worth having without its error
            warnings.warn(str(error), InputWarning, stacklevel=1)
            return 0.0

    def _from_table(self) -> Iterator[TruePlace]:
        path, latest_s = self._path, -math.inf
        with open_recording(path, self._form, ["time"]) as recording:
            self.understood = recording.understood
            is_planar = not recording.has("latitude", "longitude") and not self._crs
            in_frame = self._frame is local.FRAME or (self._is_stated and is_planar)
            places = Places(
                recording, self._crs, self._frame if in_frame else None, remedy=_PLACE_THEM
            )
            self.source = recording.table.found[places.names[0]]
            for chunk in recording.chunks("time", *places.names):
                latitude, longitude, altitude_m = places.convert(chunk)
                if altitude_m is None or places.names[2] not in chunk:
                    altitude_m = np.full(len(latitude), np.nan)
                columns = (chunk[LINE], chunk["time"], latitude, longitude, altitude_m)
                for line, *values in zip(*(column.tolist() for column in columns), strict=True):
                    place = TruePlace(*values)
                    if abs(place.latitude) > 90 or abs(place.longitude) > 360:
                        raise InputError(
                            f"{path}, line {line}: {place.latitude:g}, {place.longitude:g} is not "
                            "a place; give WGS84 latitude and longitude in decimal degrees."
                        )
                    if place.time_s < latest_s:
                        raise InputError(
                            f"{path}, line {line}: time runs backwards; sort the rows by time."
                        )
                    latest_s = max(latest_s, place.time_s)
                    yield place

    def _from_bag(self) -> Iterator[TruePlace]:
        from qmag_nav.recordings.bags import reader as bags  # rosbags is slow to import

        poses = (bags.POSE, bags.POSE_WITH_COVARIANCE, bags.ODOMETRY)
        is_local, name = self._frame is local.FRAME, str(self._path)
        kinds = poses if is_local else (bags.NAV_SAT_FIX, *poses)
        with bags.open_bag(self._path) as bag:
            wanted = self._topic or ("ground_truth" if bag.named("ground_truth", *kinds) else None)
            self.source = bag.find_topic(
                *(kinds if wanted else kinds[: 1 + is_local]),
                wanted=wanted,
                option="--truth-topic",
                excluding=["qmag/fix", "qmag/pose", "initialpose"],  # the localizer's own
            )
            understood = self.understood = Understood(name, "bag", sources={"places": self.source})
            for number, message in enumerate(bag.messages([self.source])):
                place = _true_place(message.content, self._frame)
                if not number:
                    understood.clock = Clock.of_stamps(name, place.time_s)
                understood.see(place.time_s, place.time_s)
                yield place


def _true_place(message: Any, frame: MapFrame) -> TruePlace:
    time_s = stamp_s(message.header.stamp)
    if hasattr(message, "latitude"):
        latitude = message.latitude if message.status.status >= 0 else math.nan
        return TruePlace(time_s, latitude, message.longitude, message.altitude)
    point = getattr(message.pose, "pose", message.pose).position
    latitude, longitude = frame.to_geodetic(point.x, point.y)
    return TruePlace(time_s, float(latitude), float(longitude), frame.altitude_m + point.z)
