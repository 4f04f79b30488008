"""The reader of users' tables, however they were saved. It streams."""

import itertools
import math
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np

from qmag_nav.arrays import Array
from qmag_nav.errors import InputError, warn
from qmag_nav.recordings.tables import units
from qmag_nav.recordings.tables._angles import ANGLE, parse_angle, side_of_heading
from qmag_nav.recordings.tables._degrees import Columns, Degrees
from qmag_nav.recordings.tables._matching import Matching
from qmag_nav.recordings.tables._nulls import NullMarks
from qmag_nav.recordings.tables.cells import CellError, Cells, decimal_marks, is_empty
from qmag_nav.recordings.tables.clocks._reader import DateCellError, TimeReader
from qmag_nav.recordings.tables.columns import Column
from qmag_nav.recordings.tables.format import TableFormat
from qmag_nav.recordings.tables.header import starts_as_number
from qmag_nav.recordings.tables.layouts.sheet import Sheet

LINE = "line number"  # the key of a row's line in the file; no column can have this name

_ROWS_AT_ONCE = 2000
_MOST_TYPED_ROWS = 100
_COORDINATES = ("x_m", "y_m", "odom_x_m", "odom_y_m")


@contextmanager
def open_table(
    path: str | Path,
    columns: Sequence[Column],
    overrides: Mapping[str, str] | None = None,
    *,
    option: str = "--column",
) -> Iterator["Table"]:
    """`overrides` maps a column's name to its heading; `option` is the flag that gives them."""
    with open_matching(Matching(path, columns, TableFormat(overrides or {}, option=option))) as one:
        yield one


@contextmanager
def open_matching(matching: Matching) -> Iterator["Table"]:
    with matching.open() as sheet:
        yield Table(sheet, matching)


def read_table(
    path: str | Path,
    columns: Sequence[Column],
    overrides: Mapping[str, str] | None = None,
    *,
    option: str = "--column",
) -> dict[str, Array]:
    """The columns that the file has, whole, and `LINE`."""
    with open_table(path, columns, overrides, option=option) as table:
        return joined(table.chunks())


def joined(chunks: Iterable[dict[str, Array]]) -> dict[str, Array]:
    parts = list(chunks)
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def rows_of(chunks: Iterable[dict[str, Array]]) -> Iterator[dict[str, Any]]:
    for chunk in chunks:
        for values in zip(*(column.tolist() for column in chunk.values()), strict=True):
            yield dict(zip(chunk, values, strict=True))


class Table:
    """Iterate once for rows: dictionaries of the columns that the file has, and `LINE`.

    Numbers come in the library's units. Empty ones and null marks are NaN, and `nulls` counts the
    latter. `headings` holds every heading, and `found` those in use.
    """

    def __init__(self, sheet: Sheet, matching: Matching) -> None:
        self.path, self.sheet, self.headings = matching.path, sheet, sheet.headings
        self._columns, self._form, self._reopen = matching.columns, matching.form, matching.open
        self.places = matching.match(sheet)
        self.factors = matching.factors
        self.nulls: Counter[str] = Counter()
        self._first_rows = first = list(itertools.islice(sheet.rows, _ROWS_AT_ONCE))
        self._has_more = len(first) == _ROWS_AT_ONCE
        if first and self._is_units_row(first[0][1]):
            sheet.units = dict(enumerate(first.pop(0)[1]))
        if not first:
            raise InputError(
                f"{self.path} has headings but no rows; check that it was saved whole."
            )
        _, self._sample = _by_place(first)

    @property
    def found(self) -> dict[str, str]:
        return {name: self.headings[places[0]] for name, places in self.places.items()}

    @property
    def fraction_read(self) -> float:
        return self.sheet.fraction_read()

    @property
    def has_dates(self) -> bool:
        """Whether the times were written as dates, and not as numbers."""
        return bool(self.times and self.times.reads_dates)

    @cached_property
    def times(self) -> TimeReader | None:
        """Of several columns of times, a later one serves if only it tells the time of day."""
        name = next((n for n in self.places if self._columns[n].kind == "time"), None)
        if name is None:
            return None
        places = self.places[name]
        first = self._time_reader(name, places[0])
        if first.clock.is_dated or (self._form.date and first.clock.time_format == "s"):
            return first
        readers = {place: self._time_reader(name, place) for place in places[1:]}
        dated = [p for p, one in readers.items() if one.clock.is_dated and self.has_values(p)]
        if not dated:
            return first
        best = max(dated, key=lambda place: readers[place].clock.time_format == "clock")
        places.insert(0, places.pop(places.index(best)))
        return readers[best]

    def has_values(self, place: int) -> bool:
        """Whether any of the first rows has something under this heading."""
        return not all(map(is_empty, self._sample[place]))

    def unit_of(self, name: str, place: int | None = None) -> str:
        """The unit that the file states for a column; empty if it states none that we know."""
        place = self.places[name][0] if place is None else place
        column, heading = self._columns[name], self.headings[place]
        stated, in_heading = self.sheet.units.get(place, "").strip(), column.unit_of(heading)
        unit = units.unit_named(stated, column.quantity)
        is_settled = name in self.factors or (column.quantity == "field" and self._form.field_units)
        if unit and in_heading and unit != in_heading and not is_settled:
            raise InputError(
                f"{self.path} gives {heading} the unit {stated} too; correct one of the two."
            )
        if column.kind == "number" and column.quantity and not (unit or is_settled):
            is_known = units.heading_key(heading) in column.keys()  # noqa: SIM118
            unknown = stated or ("" if is_known else units.split_bracket(heading)[1])
            is_side = column.quantity == "degrees" and side_of_heading(unknown)
            is_plain = in_heading or is_side or is_empty(unknown)
            if not (is_plain or units.heading_key(unknown) in column.units):
                own = units.own_unit(column.quantity)
                message = f"{heading} in {self.path} is read as {own}, though it says {unknown!r}."
                warn(message, stacklevel=1)
        return unit or in_heading

    def scale_of(self, name: str) -> float:
        """A factor that the user gives takes the place of the file's unit."""
        if name in self.factors:
            return self.factors[name]
        return units.size_of(self.unit_of(name), self._columns[name].quantity)

    def __iter__(self) -> Iterator[dict[str, Any]]:
        return rows_of(self.chunks())

    def chunks(
        self, rows: int = _ROWS_AT_ONCE, scales: Mapping[str, float] | None = None
    ) -> Iterator[dict[str, Array]]:
        """The rows as arrays, some at a time: every column, or only those in `scales`."""
        if scales is None:
            scales = {name: self.scale_of(name) for name in self.places if name != "date"}
        readers = {name: self._reader(name, scale) for name, scale in scales.items()}
        remaining = itertools.chain(self._first_rows, self.sheet.rows)
        while True:
            lines, by_place = _by_place(itertools.islice(remaining, rows))
            if not lines:
                return
            chunk = {LINE: np.array(lines)}
            for name, read in readers.items():
                try:
                    chunk[name] = read(by_place)
                except CellError as error:
                    place = self.places["date" if isinstance(error, DateCellError) else name][0]
                    raise InputError(
                        f"{self.path}, line {lines[error.row]}: {self.headings[place]} "
                        f"{by_place[place][error.row].strip()[:40]!r} {error}."
                    ) from None
            yield chunk

    def _reader(self, name: str, scale: float) -> Callable[[Columns], Array]:
        kind = self._columns[name].kind
        times = self.times if kind == "time" else None
        place = self.places[name][0]
        keys = [units.heading_key(heading) for heading in self.headings]
        if keys.count(keys[place]) > 1:
            twin = self.headings[place]
            raise InputError(f"{self.path} has two columns named {twin!r}; rename one.")
        if times:
            day = self.places["date"][0] if times.uses_dates else place
            return lambda by_place: times.read(by_place[place], by_place[day])
        if kind == "text":
            if name in self.factors:
                raise InputError(f"{name} is text, so it takes no factor.")
            return lambda by_place: np.array([cell.strip() for cell in by_place[place]])
        cells = self._cells(place)
        degrees = self._degrees(name)
        parse = partial(cells.parse, each=parse_angle) if degrees else cells.parse
        is_log = any(self._columns[one].quantity in ("time", "field") for one in self.places)
        is_typed = not is_log and len(self._first_rows) <= _MOST_TYPED_ROWS
        marks = NullMarks(
            parse, cells.nulls, cells.again(), may_jump=name in _COORDINATES, is_typed=is_typed
        )

        def read(by_place: Columns) -> Array:
            values = marks.read(by_place[place])
            self.nulls[cells.heading] = marks.count
            return degrees.complete(values, by_place, scale) if degrees else values * scale

        return read

    def _degrees(self, name: str) -> Degrees | None:
        if not (match := re.fullmatch("(.*)(latitude|longitude)", name)):
            return None
        pair = {"NS": f"{match[1]}latitude", "EW": f"{match[1]}longitude"}
        places = {axis: self.places[one][0] for axis, one in pair.items() if one in self.places}
        return Degrees(self.sheet, self._sample, places, "NS" if name == pair["NS"] else "EW")

    def _time_reader(self, name: str, place: int) -> TimeReader:
        unit = "s" if name in self.factors else self.unit_of(name, place)
        times = self._cells(place, unit, self.factors.get(name, 1.0))
        dates = None
        if (day := self.places.get("date", [place])[0]) != place:
            dates = self._cells(day, self.sheet.units.get(day, ""))
        return TimeReader(str(self.path), times, dates, self._form, self.sheet)

    def _cells(self, place: int, unit: str = "", factor: float = 1.0) -> Cells:
        sample = self._sample[place]

        def again() -> Iterator[str]:
            yield from sample
            if self._has_more:
                with self._reopen() as sheet:
                    later = itertools.islice(sheet.rows, _ROWS_AT_ONCE, None)
                    yield from (cells[place] for _, cells in later)

        nulls = (*self._form.null_values, self.sheet.nulls.get(place, math.nan))
        return Cells(self.headings[place], sample, again, unit, self._decimal(place), factor, nulls)

    def _is_units_row(self, cells: list[str]) -> bool:
        numeric = [p[0] for name, p in self.places.items() if self._columns[name].kind != "text"]
        words = [cells[place].strip() for place in numeric]
        return not all(map(is_empty, words)) and all(
            units.is_unit(word)
            or not (starts_as_number(word) or word[-1:].isdigit() or ANGLE.fullmatch(word))
            for word in words
        )

    def _decimal(self, place: int) -> str:
        """The mark that this column proves, or else the one that the others do."""
        cells = self._sample[place]
        proven = decimal_marks(cells) or self._marks_anywhere
        if len(proven) == 1:
            return next(iter(proven))
        if "," not in "".join(cells):
            return "."
        return "" if proven else self.sheet.decimal

    @cached_property
    def _marks_anywhere(self) -> set[str]:
        return decimal_marks(itertools.chain(*self._sample))


def _by_place(rows: Iterable[tuple[int, list[str]]]) -> tuple[list[int], Columns]:
    """The rows' lines and columns. Holding the rows for `zip` keeps the garbage collector busy."""
    lines, cells = [], []
    for line, row in rows:
        lines.append(line)
        cells += row
    width = len(cells) // max(len(lines), 1)
    return lines, [cells[place::width] for place in range(width)]
