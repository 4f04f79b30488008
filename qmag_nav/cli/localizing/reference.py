"""The reference track of `qmag-nav localize`."""

from dataclasses import replace
from pathlib import Path

from qmag_nav.bags.files import is_bag
from qmag_nav.errors import InputError
from qmag_nav.fieldmap import local
from qmag_nav.fieldmap.frames import MapFrame
from qmag_nav.logs.described import DescribedLog
from qmag_nav.tables.clocks.clock import Clock
from qmag_nav.tables.columns import known_to, parse_overrides
from qmag_nav.tables.format import TableFormat
from qmag_nav.tables.layouts.ulog import is_ulog
from qmag_nav.tables.vocabulary import VOCABULARY
from qmag_nav.tracks.reference import Reference


class TruthFlags:
    """A topic or a column with no file means the log itself."""

    def __init__(
        self,
        path: Path | None,
        log_path: Path,
        topic: str | None,
        columns: list[str] | None,
        crs: str | None,
    ) -> None:
        self.path = path or (log_path if topic or columns or crs else None)
        self.is_the_log = bool(self.path and _whole(self.path) == _whole(log_path))
        self._topic, self._crs = topic, crs or ""
        self._columns = parse_overrides(columns, "--truth-column")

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
        form = log_form.for_companion(clock, first_s, "--truth-column", self._columns)
        if self.is_the_log:
            shared = known_to(VOCABULARY, log_form.columns)
            shared = {name: one for name, one in shared.items() if not name.startswith("gnss")}
            form = replace(log_form, columns=shared | self._columns, option=form.option)
        reference = Reference(
            self.path, frame, form, topic=self._topic, crs=self._crs, is_stated=is_stated
        )
        reference.log_clock = clock
        return reference

    def is_from_gnss(self, reference: Reference | None, log: DescribedLog) -> bool:
        """Whether the truth is the log's own satellite fixes. The reference must have begun."""
        if not (reference and self.is_the_log and log.gnss_source):
            return False
        return reference.source == log.gnss_source or is_ulog(log.name)


def _whole(path: Path) -> Path:
    """A bag is one log by whichever of its files it is named."""
    path = path.resolve()
    is_in_bag = is_bag(path) and (path.parent / "metadata.yaml").exists() and not path.is_dir()
    return path.parent if is_in_bag else path
