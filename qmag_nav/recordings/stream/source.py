"""What every kind of recording gives."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import cast

from qmag_nav.errors import warn
from qmag_nav.fieldmap import local
from qmag_nav.localization.tracker_settings import TrackerSettings
from qmag_nav.localization.tracking.constants import MEDIA
from qmag_nav.pipeline.events import Event, Log, Readings
from qmag_nav.pipeline.mounts import Mounts
from qmag_nav.recordings.bags.files import is_bag
from qmag_nav.recordings.stream._series import Series, gathered
from qmag_nav.recordings.stream.samples import Choices, Sample, Wanted
from qmag_nav.recordings.tables.clocks.clock import Clock
from qmag_nav.recordings.tables.recording import ANOMALY_FIELD, SENSOR_FIELD
from qmag_nav.recordings.tables.understood import Understood


def open_stream(path: str | Path, choices: Choices | None = None) -> "Stream":
    """A table, an autopilot's log or a bag. Nothing is read until its samples are asked for."""
    if is_bag(path):
        from qmag_nav.recordings.stream._bag import BagStream  # rosbags is slow to import

        return BagStream(str(path), choices)
    from qmag_nav.recordings.stream._table import TableStream

    return TableStream(str(path), choices)


class Stream(Log):
    """Samples in the library's units and frames. Once they are read, `understood` is complete.

    `gnss_source` is the topic or the heading of the satellite fixes, once `opening` has been
    called, and `pose_source` that of the poses. `vector_doubt` says why components give no vector.
    """

    def __init__(self, name: str, choices: Choices | None = None) -> None:
        super().__init__(name)
        self.choices = choices or Choices()
        self.understood = Understood(name)
        self.gnss_source = self.pose_source = self.pose_frame = self.vector_doubt = ""
        self.uses_gnss, self.is_local, self.has_fix_poses = True, False, False
        self.needs_odometry: bool | None = True

    def opening(self) -> tuple[Clock, float]:
        """The clock and the first time, without reading it all."""
        raise NotImplementedError

    def has_second_magnetometer(self) -> bool:
        """Whether a scalar sensor or a fluxgate is known to be there, beside a compass."""
        raise NotImplementedError

    def medium(self) -> str:
        """Air or water, if the odometry is known to give the travel through that."""
        return ""

    def agreed_with(self, settings: TrackerSettings) -> TrackerSettings:
        """The settings, with a medium that the recording shows. One that they name is sought."""
        if settings.odometry in MEDIA:
            form = replace(self.choices.form, medium=settings.odometry)
            self.choices = replace(self.choices, form=form)
        elif settings.odometry != "wheel" and settings.odometry_grade == "auto":
            return replace(settings, odometry=self.medium() or settings.odometry)
        return settings

    def heard(self, wanted: Wanted) -> Iterator[Sample]:
        """In the order in which they were logged, which is how a node would get them."""
        raise NotImplementedError

    def events(self, regressors: list[str] | None = None) -> Iterator[Event]:
        """A journey. Anomalies get the constant that stands for the core field; see `Grid`."""
        is_anomaly = self.choices.form.is_anomaly
        field = ANOMALY_FIELD if is_anomaly else SENSOR_FIELD
        wanted = Wanted(
            field, self.needs_odometry, self.uses_gnss, regressors=regressors, is_live=True
        )
        for sample in self.heard(wanted):
            if is_anomaly and isinstance(sample, Readings):
                sample.readings[:] = (
                    replace(one, field_nt=one.field_nt + local.LEVEL_NT) for one in sample.readings
                )
            yield cast(Event, sample)

    def samples(self, wanted: Wanted) -> Iterator[Sample]:
        """In the order of time, between any `Rewind` and the next."""
        return self.heard(wanted)

    def series(self, wanted: Wanted, most: int) -> Series:
        """All at once, as arrays. Over `most` readings are refused."""
        return gathered(self.samples(wanted), self.name, most)

    def _warn_of_mounts(self, mounts: Mounts) -> None:
        for problem in mounts.unmatched():
            warn(f"In {self.name}, {problem}.")
