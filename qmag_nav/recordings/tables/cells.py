"""Numbers as loggers and spreadsheets spell them, and times as we write them.

A parser raises `ValueError` with the end of a sentence that begins with the cell.
"""

import math
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qmag_nav.arrays import Array

Parser = Callable[[str, str], float]  # of a cell and its decimal mark

_EMPTY = {"", "-", "--", "*", "?", "na", "n/a", "#n/a", "nan", ".nan", "null", "none", "\\n"}
_EMPTY |= {"#div/0!", "#value!", "#num!", "#ref!", "#null!"}  # a spreadsheet's failed formulas
_TIDY = str.maketrans({"−": "-", "–": "-", **dict.fromkeys(" \u00a0\u202f\u2009'’\ufeff\u200b")})
_GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+") for mark in ".,"}
_DIGITS = re.compile(r"[-+]?[\d.,]*\d[\d.,]*([eE][-+]?\d+)?")


def is_empty(cell: str) -> bool:
    return cell.strip().casefold() in _EMPTY


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """The marks that these cells prove to be decimal. 1,234 and 1.234 prove nothing."""
    distinct = set(cells)
    return {mark for mark in ".," if any(_proves(one, mark) for one in distinct if mark in one)}


def _proves(cell: str, mark: str) -> bool:
    text = cell.strip().translate(_TIDY)
    is_last = _DIGITS.fullmatch(text) and _last_mark(text) == mark
    return bool(is_last and text.count(mark) == 1 and not _GROUPED[mark].fullmatch(text))


def _last_mark(text: str) -> str:
    place = max(text.rfind("."), text.rfind(","))
    return text[place] if place >= 0 else ""


def parse_number(cell: str, decimal: str = ".") -> float:
    """NaN for an empty cell. `decimal` settles what 1,234 and 1.234 are; "" refuses them."""
    if decimal == "." or "." not in cell:
        try:
            value = float(cell)
            return value if math.isfinite(value) else math.nan
        except ValueError:
            pass
    if is_empty(cell):
        return math.nan
    text = cell.strip().translate(_TIDY)
    if not _DIGITS.fullmatch(text):
        raise ValueError("is not a number; correct it or leave the cell empty")
    mark = _last_mark(text)
    if mark and _GROUPED[mark].fullmatch(text):
        if not decimal and text.count(mark) == 1:
            raise ValueError(
                "could have a decimal mark or a thousands mark; save the file with decimal "
                "points and no thousands marks"
            )
        if mark != decimal:
            return float(text.replace(mark, ""))
    whole, _, fraction = text.rpartition(mark) if mark else (text, "", "")
    if (other := _last_mark(whole)) and other != mark and _GROUPED[other].fullmatch(whole):
        whole = whole.replace(other, "")
    try:
        value = float(f"{whole}.{fraction}" if mark else whole)
    except ValueError:
        raise ValueError("is not a number; correct it or leave the cell empty") from None
    return value if math.isfinite(value) else math.nan


def is_number(cell: str, decimal: str = ",") -> bool:
    try:
        parse_number(cell, decimal)
    except ValueError:
        return False
    return True


class CellError(ValueError):
    """The cell of this row, of those at hand, cannot be read. The text ends a sentence."""

    def __init__(self, row: int, problem: str) -> None:
        super().__init__(problem)
        self.row = row


def parse_each(cells: Sequence[str], parse: Callable[[str], float]) -> Array:
    values = []
    try:
        for cell in cells:
            values.append(parse(cell) if cell else math.nan)
    except ValueError as error:
        raise CellError(len(values), str(error)) from None
    return np.array(values)


def parse_numbers(cells: Sequence[str], decimal: str = ".", parse: Parser = parse_number) -> Array:
    """`parse` of each, quickly where all are plain."""
    if decimal == ".":
        try:
            values = np.fromiter(map(float, cells), float, len(cells))
            return np.where(np.isfinite(values), values, np.nan)
        except ValueError:
            pass
    return parse_each(cells, lambda cell: parse(cell, decimal))


@dataclass(frozen=True)
class Cells:
    """A column: its heading, its first cells, and a way to go through all of them again."""

    heading: str
    sample: Sequence[str]
    again: Callable[[], Iterator[str]]
    unit: str
    decimal: str
    factor: float
    nulls: tuple[float, ...]

    @cached_property
    def filled(self) -> list[str]:
        return [cell.strip() for cell in self.sample if not is_empty(cell)]

    def parse(self, cells: Sequence[str], each: Parser = parse_number) -> Array:
        return parse_numbers(cells, self.decimal, each)


def format_time(time_s: float, *, as_date: bool = True) -> str:
    """ISO 8601 in UTC or plain seconds, to the millisecond, or the microsecond where needed."""
    if not math.isfinite(time_s):
        return ""
    microseconds = round(time_s * 1e6)
    is_fine = bool(microseconds % 1000)
    if not as_date or not 0 <= time_s < 1e11:
        return f"{microseconds / 1e6:.{6 if is_fine else 3}f}"
    moment = np.datetime64(microseconds, "us")
    return f"{moment if is_fine else moment.astype('datetime64[ms]')}Z"
