"""A reference track from any recording. It streams."""

import math
from collections.abc import Iterator, Mapping
from pathlib import Path

from qmag_nav.errors import InputError, warn
from qmag_nav.fieldmap import local
from qmag_nav.geo.frames import MapFrame
from qmag_nav.recordings.bags.files import is_bag
from qmag_nav.recordings.stream.samples import Choices, Placing, Pose, Wanted
from qmag_nav.recordings.stream.source import open_stream
from qmag_nav.recordings.tables.clocks.clock import Clock
from qmag_nav.recordings.tables.format import TableFormat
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
        option: str = "--truth-topic",
    ) -> None:
        kinds = ("truth", "poses" if frame is local.FRAME else "fixes")
        known = frame if is_stated or frame is local.FRAME or is_bag(path) else None
        poses = Placing(kinds, known, crs, False, topic or "", option, _PLACE_THEM)
        self._stream, self._wanted = open_stream(path, Choices(form)), Wanted((), poses=poses)
        self.log_clock: Clock | None = None

    @property
    def understood(self) -> Understood:
        return self._stream.understood

    @property
    def source(self) -> str:
        return self._stream.pose_source

    @property
    def is_of_fixes(self) -> bool:
        """Whether the source is a topic of satellite fixes."""
        return self._stream.has_fix_poses

    def __iter__(self) -> Iterator[TruePlace]:
        shift_s = math.nan
        for pose in self._stream.samples(self._wanted):
            if isinstance(pose, Pose):
                shift_s = self._shift_s() if math.isnan(shift_s) else shift_s
                yield TruePlace(pose.time_s + shift_s, *pose[1:])

    def _shift_s(self) -> float:
        own = self.understood.clock
        if self.log_clock is None or self.log_clock.is_dated == own.is_dated:
            return 0.0
        try:
            return self.log_clock.shift_from_s(own)
        except InputError as error:  # the track is worth having without its error
            warn(str(error), stacklevel=1)
            return 0.0
