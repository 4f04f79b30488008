"""The reference track of `qmag-nav localize`."""

from dataclasses import replace
from pathlib import Path

from qmag_nav.errors import InputError
from qmag_nav.fieldmap import local
from qmag_nav.fieldmap.frames import MapFrame
from qmag_nav.tables.clocks.clock import Clock
from qmag_nav.tables.columns import known_to, parse_overrides
from qmag_nav.tables.format import TableFormat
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
        self.is_the_log = bool(self.path and self.path.resolve() == log_path.resolve())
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
