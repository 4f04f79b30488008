"""A journey from a table: a row for each reading, with the odometry beside it."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from qmag_nav.recordings.stream._table import Row, TableStream
from qmag_nav.recordings.stream.samples import Choices
from qmag_nav.recordings.tables import vocabulary
from qmag_nav.recordings.tables.format import TableFormat
from qmag_nav.recordings.tables.vocabulary import OFFSET, PLACE, VELOCITY

__all__ = ["COLUMNS", "OFFSET", "PLACE", "VELOCITY", "CsvLog", "Row"]

COLUMNS = (
    *(vocabulary.TIME, vocabulary.FIELD, vocabulary.ALTITUDE, *VELOCITY, *PLACE),
    *(vocabulary.YAW, vocabulary.SIGMA, vocabulary.SENSOR, *OFFSET),
)


class CsvLog(TableStream):
    """`columns` maps names to other headings, and `form` says all else about the table."""

    def __init__(
        self,
        path: str | Path,
        columns: Mapping[str, str] | None = None,
        *,
        offsets_m: Mapping[str, Sequence[float]] | None = None,
        needs_odometry: bool = True,
        form: TableFormat | None = None,
    ) -> None:
        form = form or TableFormat()
        form = replace(form, columns={**form.columns, **(columns or {})})
        super().__init__(str(path), Choices(form, offsets_m))
        self.needs_odometry = needs_odometry or None
