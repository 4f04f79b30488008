"""The flags that name a reference track."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from qmag_nav.errors import InputError
from qmag_nav.fieldmap import local
from qmag_nav.geo.frames import MapFrame
from qmag_nav.recordings.bags.files import is_bag
from qmag_nav.recordings.reference import Reference
from qmag_nav.recordings.stream.source import Stream
from qmag_nav.recordings.tables.clocks.clock import Clock
from qmag_nav.recordings.tables.columns import known_to, parse_overrides
from qmag_nav.recordings.tables.format import TableFormat
from qmag_nav.recordings.tables.layouts.autopilots.detection import is_autopilot_log
from qmag_nav.recordings.tables.vocabulary import VOCABULARY


class TruthFlags:
    """A topic or a column with no file means the log itself."""

    def __init__(
        self,
        path: Path | None,
        log_path: Path,
        topic: str | None,
        columns: list[str] | None,
        crs: str | None,
        prefix: str = "--truth",
    ) -> None:
        self.path = path or (log_path if topic or columns or crs else None)
        self.is_the_log = bool(self.path and _whole(self.path) == _whole(log_path))
        self._topic, self._crs, self._prefix = topic, crs or "", prefix
        self._columns, self._log_path = parse_overrides(columns, f"{prefix}-column"), log_path

    def take_the_log(self) -> None:
        self.path, self.is_the_log = self._log_path, True

    def open(
        self,
        log_form: TableFormat,
        clock: Clock,
        first_s: float,
        frame: MapFrame,
        *,
        is_stated: bool,
    ) -> Reference | None:
        """For a log of this format, clock and first time. See `Reference` for `is_stated`."""
        if self.path is None:
            return None
        if self._crs and frame is local.FRAME:
            raise InputError(
                "On a local map the truth is in the map's x and y; give no --truth-crs."
            )
        form = log_form.for_companion(clock, first_s, f"{self._prefix}-column", self._columns)
        if self.is_the_log:
            shared = known_to(VOCABULARY, log_form.columns)
            shared = {name: one for name, one in shared.items() if not name.startswith("gnss")}
            form = replace(log_form, columns=shared | self._columns, option=form.option)
        form = replace(form, lines=(), span=("", ""), clock_offsets_s=log_form.clock_offsets_s)
        how: dict[str, Any] = {"crs": self._crs, "is_stated": is_stated}
        reference = Reference(
            self.path, frame, form, topic=self._topic, option=f"{self._prefix}-topic", **how
        )
        reference.log_clock = clock
        return reference

    def is_from_gnss(self, reference: Reference | None, log: Stream) -> bool:
        """Whether the truth is the log's own satellite fixes. The reference must have begun."""
        if not (reference and self.is_the_log and log.gnss_source):
            return False
        return reference.source == log.gnss_source or is_autopilot_log(log.name)


def _whole(path: Path) -> Path:
    """A bag is one log by whichever of its files it is named."""
    path = path.resolve()
    is_in_bag = is_bag(path) and (path.parent / "metadata.yaml").exists() and not path.is_dir()
    return path.parent if is_in_bag else path
