"""Which of a file's headings serve for the columns that a reader wants."""

from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from pathlib import Path

from qmag_nav.recordings.tables.clocks._reader import SINCE
from qmag_nav.recordings.tables.columns import (
    Column,
    find_all,
    given_keys,
    known_to,
    with_overrides,
)
from qmag_nav.recordings.tables.format import TableFormat
from qmag_nav.recordings.tables.header import Header, bare_header, find_header, missing_columns
from qmag_nav.recordings.tables.layouts.detection import open_sheet
from qmag_nav.recordings.tables.layouts.sheet import Sheet
from qmag_nav.recordings.tables.units import heading_key
from qmag_nav.recordings.tables.vocabulary import DATE


class Matching:
    """A required column may be absent if one of its `stand_ins` is there.

    `named` holds the columns whose headings the user gave. A file with no headings and as many
    columns as `bare_headings` takes those.
    """

    def __init__(
        self,
        path: str | Path,
        columns: Sequence[Column],
        form: TableFormat,
        stand_ins: Mapping[str, Sequence[str]] | None = None,
    ) -> None:
        if any(column.kind == "time" for column in columns):
            columns = [DATE, *columns]
        self.path, self.form = path, form
        self.bare_headings: Sequence[str] = ()
        self.columns = {column.name: column for column in columns}
        self._keys, self.factors = with_overrides(columns, form.columns)
        self.named = [name for name, keys in given_keys(columns, form.columns)[0].items() if keys]
        required = [column.name for column in columns if column.required]
        self._needed = list(dict.fromkeys([*required, *self.named]))
        self._stand_ins = {"time": ["date"], **(stand_ins or {})}
        self._spare, self._spare_factors = given_keys(columns, known_to(columns, form.lead.columns))

    def open(self) -> AbstractContextManager[Sheet]:
        return open_sheet(self.path, self._find_header, self.form.lead.zone_s)

    def _find_header(self, lines: Sequence[str]) -> Header:
        if "field_nt" in self._needed and (header := bare_header(lines, self.bare_headings)):
            return header
        keys = {name: own + self._spare.get(name, []) for name, own in self._keys.items()}
        if "time" in keys and "time" not in self.named:
            keys["time"] += ["year", "yyyy", "hour"]  # the sheet joins the parts of a time
            keys["time"] += [heading_key(m[0]) for m in map(SINCE.search, lines) if m]
        for name, others in self._stand_ins.items():
            if name in keys and name not in self.named:
                keys[name] += [key for other in others for key in keys.get(other, [])]
        return find_header(lines, keys, self._needed, self.path, self.form.option)

    def is_unused(self, name: str) -> bool:
        """Whether the user has said that there is no such column."""
        return not self._keys[name]

    def match(self, sheet: Sheet) -> dict[str, list[int]]:
        """For each column that is there, the places of the headings that could serve."""
        places = find_all(sheet.headings, self._keys)
        taken = {each[0] for each in places.values()}
        long_names = [sheet.long_names.get(place, "") for place in range(len(sheet.headings))]
        for name, each in find_all(long_names, self._keys).items():
            if name not in places and each[0] not in taken:
                places[name] = each
        for name, each in find_all(sheet.headings, self._spare).items():
            if name not in places:
                places[name] = each
                if name in self._spare_factors:
                    self.factors[name] = self._spare_factors[name]
        if "time" in self.columns and "time" not in places and "time" not in self.named:
            since = [place for place, one in enumerate(sheet.headings) if SINCE.search(one)]
            if since or "date" in places:
                places["time"] = since or places["date"][:1]
        missing = [
            name
            for name in self._needed
            if name not in places
            and (name in self.named or not set(self._stand_ins.get(name, ())) & set(places))
        ]
        if missing:
            raise missing_columns(
                self.path, missing, sheet.headings, self.form.option, self._needed
            )
        return places
