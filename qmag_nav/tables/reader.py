"""The reader of users' delimited tables, however they were saved. It streams."""

import csv
import itertools
import lzma
import math
import os
import warnings
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from qmag_nav.arrays import Array
from qmag_nav.errors import InputError, InputWarning
from qmag_nav.tables.cells import TimeParser, decimal_marks, is_empty, parse_number
from qmag_nav.tables.columns import Column, find_columns, heading_key, with_overrides
from qmag_nav.tables.header import SPACES, find_header, starts_as_number
from qmag_nav.text import open_text

LINE = "line number"  # the key of a row's line in the file; no column can have this name

_MOST_TITLE_LINES = 300
_SAMPLE_ROWS = 2000
_LONGEST_LINE = 100_000
_DATE_KEYS = {"date": ["date", "dateutc", "utcdate"]}


@contextmanager
def open_table(
    path: str | Path,
    columns: Sequence[Column],
    overrides: Mapping[str, str] | None = None,
    *,
    option: str = "--column",
) -> Iterator["Table"]:
    """`overrides` maps a column's name to its heading; `option` is the flag that gives them."""
    with open_text(path) as file:
        yield Table(file, path, columns, overrides or {}, option)


def read_table(
    path: str | Path,
    columns: Sequence[Column],
    overrides: Mapping[str, str] | None = None,
    *,
    option: str = "--column",
) -> dict[str, Array]:
    """The columns that the file has, whole, and `LINE`."""
    with open_table(path, columns, overrides, option=option) as table:
        chunks = list(table.chunks())
    return {name: np.concatenate([chunk[name] for chunk in chunks]) for name in chunks[0]}


class Table:
    """Iterate once for rows: dictionaries of the columns that the file has, and `LINE`.

    Empty numbers and times are NaN. `headings` holds every heading, and `found` those in use.
    """

    def __init__(
        self,
        file: IO[str],
        path: str | Path,
        columns: Sequence[Column],
        overrides: Mapping[str, str],
        option: str,
    ) -> None:
        self.path = path
        self._file = file
        self._size = max(Path(path).stat().st_size, 1)
        lines = _lines(file, path)
        keys, self.factors = with_overrides(columns, overrides)
        needed = [c.name for c in columns if c.required] + [
            name for name in keys if heading_key(name) in map(heading_key, overrides)
        ]
        top = list(itertools.islice(lines, _MOST_TITLE_LINES))
        header = find_header(top, keys, needed, path, option)
        self._delimiter, self.headings = header.delimiter, header.headings
        self._line, self._line_is_whole = header.line + 1, True
        self._places = find_columns(self.headings, keys)
        self.found = {name: self.headings[place] for name, place in self._places.items()}
        self._refuse_twins()
        rows = self._rows(self._counted(itertools.chain(top[self._line :], lines)))
        sample = list(itertools.islice(rows, _SAMPLE_ROWS))
        if sample and self._is_units_row(sample[0][1], columns):
            del sample[0]
        if not sample:
            raise InputError(f"{path} has headings but no rows; check that it was saved whole.")
        self._times: list[TimeParser] = []
        self._parsers = self._make_parsers(columns, [cells for _, cells in sample])
        self._remaining = itertools.chain(sample, rows)

    @property
    def fraction_read(self) -> float:
        return min(os.lseek(self._file.fileno(), 0, os.SEEK_CUR) / self._size, 1.0)

    @property
    def has_dates(self) -> bool:
        """Whether the times read so far were written as dates, and not as numbers."""
        return any(parser.reads_dates for parser in self._times)

    def __iter__(self) -> Iterator[dict[str, Any]]:
        for line, cells in self._remaining:
            row: dict[str, Any] = {LINE: line}
            try:
                for name, parse in self._parsers.items():
                    row[name] = parse(cells)
            except ValueError as error:
                cell = cells[self._places[name]].strip()[:40]
                raise InputError(
                    f"{self.path}, line {line}: {self.found[name]} {cell!r} {error}."
                ) from None
            for name, factor in self.factors.items():
                row[name] *= factor
            yield row

    def chunks(self, rows: int = 20_000) -> Iterator[dict[str, Array]]:
        """The rows as arrays, some at a time."""
        each = iter(self)
        while chunk := list(itertools.islice(each, rows)):
            yield {name: np.array([row[name] for row in chunk]) for name in chunk[0]}

    def _counted(self, lines: Iterable[str]) -> Iterator[str]:
        for line in lines:
            self._line += 1
            self._line_is_whole = line.endswith("\n")
            yield line

    def _refuse_twins(self) -> None:
        keys = [heading_key(heading) for heading in self.headings]
        for heading in self.found.values():
            if keys.count(heading_key(heading)) > 1:
                raise InputError(f"{self.path} has two columns named {heading!r}; rename one.")

    def _rows(self, lines: Iterator[str]) -> Iterator[tuple[int, list[str]]]:
        width = len(self.headings)
        first = min(self._places.values())
        for cells in self._split(lines):
            if len(cells) == width and cells[first][:1].isdigit():
                yield self._line, cells
            elif self._is_note(cells):
                continue
            elif any(cell.strip() for cell in cells[width:]):
                raise InputError(
                    f"{self.path}, line {self._line}, has {len(cells)} cells under {width} "
                    "headings; if its numbers have decimal commas, separate cells with semicolons."
                )
            elif len(cells) < width and not self._line_is_whole:
                message = f"{self.path} ends in the middle of line {self._line}, which is left out."
                warnings.warn(message, InputWarning, stacklevel=2)
            elif len(cells) < width and self._delimiter == SPACES:
                raise InputError(
                    f"{self.path}, line {self._line}, has {len(cells)} cells under {width} "
                    "headings; write nan for an empty cell, or separate cells with commas."
                )
            else:
                yield self._line, cells + [""] * (width - len(cells))

    def _split(self, lines: Iterator[str]) -> Iterator[list[str]]:
        mark = self._delimiter
        if mark == SPACES:
            lines = (" ".join(line.split()) for line in lines)
        lines = (line for line in lines if not line.startswith(("# ", "//", "%")))
        try:
            yield from csv.reader(lines, delimiter=mark, skipinitialspace=True)
        except csv.Error as error:
            raise InputError(
                f"{self.path} cannot be read near line {self._line} ({error}); look for an "
                "unclosed quotation mark."
            ) from error

    def _is_note(self, cells: list[str]) -> bool:
        """A blank row, a comment, a remark on a line of its own, or the headings again."""
        filled = [cell.strip() for cell in cells if cell.strip()]
        if not filled or (filled[0].startswith("#") and not is_empty(filled[0])):
            return True
        if len(filled) == 1 and len(self.headings) > 1:
            return not starts_as_number(filled[0])
        if filled[0].casefold() in ("total", "totals", "sum", "mean", "average"):
            return True
        return all(
            place < len(cells) and heading_key(cells[place]) == heading_key(self.headings[place])
            for place in self._places.values()
        )

    def _is_units_row(self, cells: list[str], columns: Sequence[Column]) -> bool:
        numeric = [c.name for c in columns if c.kind != "text" and c.name in self._places]
        words = [cells[self._places[name]].strip() for name in numeric]
        return not all(map(is_empty, words)) and not any(
            starts_as_number(word) or word[-1:].isdigit() for word in words
        )

    def _make_parsers(
        self, columns: Sequence[Column], sample: list[list[str]]
    ) -> dict[str, Callable[[list[str]], Any]]:
        marks = [decimal_marks(cells[i] for cells in sample) for i in range(len(self.headings))]
        everywhere = set().union(*marks)
        parsers: dict[str, Callable[[list[str]], Any]] = {}
        for column in columns:
            if (place := self._places.get(column.name)) is None:
                continue
            cells = [row[place] for row in sample]
            decimal = self._decimal_mark(marks[place] or everywhere, cells)
            if column.kind == "number":
                parsers[column.name] = partial(_number_at, place, decimal)
            elif column.kind == "text":
                parsers[column.name] = partial(_text_at, place)
            else:
                parsers[column.name] = self._time_parser(place, sample, decimal)
            if column.kind == "text" and column.name in self.factors:
                raise InputError(f"{column.name} is text, so it takes no factor.")
        return parsers

    def _decimal_mark(self, proven: set[str], cells: list[str]) -> str:
        if len(proven) == 1:
            return next(iter(proven))
        has_commas = any("," in cell for cell in cells)
        if proven:
            return "" if has_commas else "."
        return "." if not has_commas else "," if self._delimiter == ";" else ""

    def _time_parser(
        self, place: int, sample: list[list[str]], decimal: str
    ) -> Callable[[list[str]], float]:
        """A clock time takes its day from a column named date."""
        day = find_columns(self.headings, _DATE_KEYS).get("date", place)
        clocks = (cells[place].strip() for cells in sample)
        if not any(":" in cell[1:3] for cell in clocks):
            day = place
        parser = TimeParser((cells[day] for cells in sample), decimal)
        self._times.append(parser)

        def parse(cells: list[str]) -> float:
            if day == place:
                return parser(cells[place])
            text = f"{cells[day].strip()} {cells[place].strip()}"
            return math.nan if is_empty(cells[place]) else parser(text)

        return parse


def _lines(file: IO[str], path: str | Path) -> Iterator[str]:
    try:
        while line := file.readline(_LONGEST_LINE):
            if line.startswith(("PK\x03\x04", "ÐÏ\x11à")):
                raise InputError(f"{path} is a workbook or a zip; save the table as CSV.")
            if len(line) == _LONGEST_LINE:
                raise InputError(f"{path} has a line too long for a table; save it as CSV.")
            yield line.replace("\0", "").strip("\x1a\ufeff")
    except (EOFError, OSError, zlib.error, lzma.LZMAError) as error:
        raise InputError(f"{path} is cut short or damaged ({error}).") from error


def _number_at(place: int, decimal: str, cells: list[str]) -> float:
    return parse_number(cells[place], decimal)


def _text_at(place: int, cells: list[str]) -> str:
    return cells[place].strip()
