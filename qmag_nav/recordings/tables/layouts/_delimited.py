"""Delimited text: CSV, Geosoft XYZ, and the exports of MagArrow, MagDrone and GEM's GSMP."""

import csv
import itertools
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path

from qmag_nav.errors import InputError, warn
from qmag_nav.recordings.tables.cells import is_empty
from qmag_nav.recordings.tables.columns import find_columns
from qmag_nav.recordings.tables.header import SPACES, Header, starts_as_number
from qmag_nav.recordings.tables.layouts.sheet import Rows, Sheet
from qmag_nav.recordings.tables.units import heading_key, is_unit
from qmag_nav.recordings.tables.vocabulary import DATE, LINE_NAME

_COMMENTS = ("# ", "/", "%")
_TOTALS = ("total", "totals", "sum", "mean", "average")
_LINE_MARKER = re.compile(
    r"\s*(?:(line|tie|trend|base|test|random|special)[\s,;:=]*([a-z]?\d[\w.:-]*)|([lt])(\d[\d.]*))"
    r"[\s,;]*",
    re.IGNORECASE,
)
_STATED_DATE = re.compile(
    r"[#/%\s\"]*(?:(?:survey|start|flight|recording)[ _])?date\b"
    r"\"?[\s:=,;]+\"?([^;\t\"]+?)[\s,;\"]*",
    re.IGNORECASE,
)
_STATED_NULL = re.compile(
    r"[#/%\s]*(?:null|no[ _]?data|dummy|missing)(?:[ _]value)?[\s:=,;]+(-?\d+\.?\d*)[\s,;]*", re.I
)
_SENTENCE = re.compile(r"'\$[^']*'|(?<!\")\$G[A-Z]{4},[^*$]*\*[0-9A-Fa-f]{2}")  # NMEA


def geosoft_date(line: str) -> str:
    """The date that a comment gives to the rows below it."""
    match = _STATED_DATE.fullmatch(line) if line.startswith("//") else None
    return match[1] if match else ""


def read_delimited(
    path: str | Path,
    top: Sequence[str],
    rest: Iterable[str],
    header: Header,
    date_in: Callable[[str], str] = geosoft_date,
) -> Sheet:
    """`top` holds the file's first lines. Line markers and dated comments become columns."""
    above, below = top[: header.line + 1], top[header.line + 1 :]
    reader = _RowReader(path, header, date_in)
    sheet = Sheet(header.headings, reader.rows(itertools.chain(below, rest)))
    sheet.decimal = "," if header.delimiter == ";" else ""
    for line in above:
        reader.is_marker(line)
        if match := _STATED_DATE.fullmatch(line):
            sheet.date = sheet.date or match[1]
        if match := _STATED_NULL.fullmatch(line):
            sheet.nulls = dict.fromkeys(range(len(header.headings)), float(match[1]))
    own = find_columns(header.headings, {one.name: one.keys() for one in (LINE_NAME, DATE)})
    if "line" not in own and any(map(_LINE_MARKER.fullmatch, top)):
        sheet.add_column("line", lambda _: reader.marker)
        sheet.notes.append("lines are named by the marker rows between them")
    if "date" not in own and any(map(date_in, top)):
        sheet.add_column("date", lambda _: reader.date)
    if below and below[0].startswith(("#", *_COMMENTS)):
        text = below[0].lstrip("#/% ").rstrip("\n")
        words = text.split() if header.delimiter == SPACES else text.split(header.delimiter)
        if len(words) == len(header.headings) and sum(map(is_unit, words)) >= len(words) / 2:
            sheet.units = dict(enumerate(words))
    return sheet


class _RowReader:
    """`marker` and `date` are those in force at the latest row."""

    def __init__(self, path: str | Path, header: Header, date_in: Callable[[str], str]) -> None:
        self._path, self._date_in = path, date_in
        self._delimiter, self._headings = header.delimiter, header.headings
        self._keys = [heading_key(heading) for heading in header.headings]
        self._line, self._text = header.line + 1, ""
        self.marker = self.date = ""

    def is_marker(self, line: str) -> bool:
        if match := _LINE_MARKER.fullmatch(line):
            self.marker = " ".join(filter(None, match.groups())).casefold()
        elif date := self._date_in(line):
            self.date = date
        else:
            return False
        return True

    def rows(self, lines: Iterable[str]) -> Rows:
        width, probe = len(self._headings), 0  # a column in which rows begin with a digit
        for cells in self._split(self._uncommented(lines)):
            is_row = len(cells) == width and cells[probe][:1].isdigit() and cells[0][:1] != "#"
            if is_row and not (probe and cells[0].casefold() in _TOTALS):
                yield self._line, cells
                continue
            if not (cells and cells[0][:1].isdigit()) and self._is_note(cells):
                continue
            probe = next((n for n, cell in enumerate(cells[:width]) if cell[:1].isdigit()), 0)
            if "".join(cells[width:]).strip():
                cells = self._with_quotes_kept_whole(cells)
            if "".join(cells[width:]).strip():
                remedy = "if its numbers have decimal commas, separate cells with semicolons"
                raise self._wrong_width(cells, remedy)
            if len(cells) < width and not self._text.endswith("\n"):
                problem = f"ends in the middle of line {self._line}, which is left out"
                warn(f"{self._path} {problem}.", stacklevel=1)
            elif len(cells) < width and self._delimiter == SPACES:
                remedy = "write nan for an empty cell, or separate cells with commas"
                raise self._wrong_width(cells, remedy)
            else:
                yield self._line, cells[:width] + [""] * (width - len(cells))

    def _uncommented(self, lines: Iterable[str]) -> Iterator[str]:
        for line in lines:
            self._line, self._text = self._line + 1, line
            if line[:1].isdigit() or not (self.is_marker(line) or line.startswith(_COMMENTS)):
                yield " ".join(line.split()) if self._delimiter == SPACES else line

    def _split(self, lines: Iterable[str], quote: str = '"') -> Iterator[list[str]]:
        try:
            yield from csv.reader(
                lines, delimiter=self._delimiter, skipinitialspace=True, quotechar=quote
            )
        except csv.Error as error:
            raise InputError(
                f"{self._path} cannot be read near line {self._line} ({error}); look for an "
                "unclosed quotation mark."
            ) from error

    def _with_quotes_kept_whole(self, cells: list[str]) -> list[str]:
        """Loggers put NMEA sentences, which are full of commas, in single quotes or in none."""
        text, count = _SENTENCE.subn("NMEA", self._text)
        if count or "'" in text:
            return next(self._split([text], '"' if count else "'"))
        return cells

    def _wrong_width(self, cells: list[str], remedy: str) -> InputError:
        return InputError(
            f"{self._path}, line {self._line}, has {len(cells)} cells under "
            f"{len(self._headings)} headings; {remedy}."
        )

    def _is_note(self, cells: list[str]) -> bool:
        """A blank row, a comment, a remark on a line of its own, or the headings again."""
        filled = [cell.strip() for cell in cells if cell.strip()]
        if not filled or (filled[0].startswith("#") and not is_empty(filled[0])):
            return True
        if starts_as_number(filled[0]):
            return False
        if len(filled) == 1 and len(self._headings) > 1:
            return True
        if filled[0].casefold() in _TOTALS:
            return True
        if not "".join(filled).strip("=-_"):  # a rule under the headings
            return True
        pairs = zip(cells, self._keys, strict=False)
        return 2 * sum(bool(key) and heading_key(cell) == key for cell, key in pairs) > len(filled)
