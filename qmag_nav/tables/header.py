"""Finds a table's headings and its delimiter, below any title rows."""

import csv
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from qmag_nav.errors import InputError
from qmag_nav.tables.columns import find_columns

SPACES = " "
_DELIMITERS = (",", ";", "\t", "|", SPACES)


class Header(NamedTuple):
    """`line` counts from 0, and `found` names the wanted columns that are there."""

    line: int
    delimiter: str
    headings: list[str]
    found: set[str]


def find_header(
    lines: Sequence[str],
    keys: Mapping[str, list[str]],
    needed: Sequence[str],
    path: str | Path,
    option: str,
) -> Header:
    """The first line that has all the `needed` columns; `with_overrides` gives `keys`."""
    nearest: Header | None = None
    for number, line in enumerate(lines):
        splits = [_split(number, line, delimiter, keys) for delimiter in _DELIMITERS]
        if not _is_above_numbers(splits[-1], lines):  # any title splits at its spaces
            splits.pop()
        header = max(splits, key=lambda one: (len(one.found), _width(one)))
        if header.found and header.found >= set(needed):
            return header
        if header.headings and (nearest is None or _likeness(header) > _likeness(nearest)):
            nearest = header
    if nearest is None:
        raise InputError(f"{path} is empty.")
    headings = [heading for heading in nearest.headings if heading]
    missing = list(dict.fromkeys([name for name in needed if name not in nearest.found] or keys))
    if not "".join(headings).isprintable():
        raise InputError(f"{path} is not a table of text; save it as CSV.")
    if sum(map(starts_as_number, headings)) > len(headings) / 2:
        raise InputError(f"{path} has no headings; add a line that names {', '.join(missing)}.")
    raise InputError(
        f"{path} has no column for {', '.join(missing)}; its headings are "
        f"{', '.join(headings)[:300]}. Name the right one with {option} {missing[0]}=HEADING."
    )


def starts_as_number(cell: str) -> bool:
    return cell.strip().lstrip("+-.−")[:1].isdigit()


def _split(number: int, line: str, delimiter: str, keys: Mapping[str, list[str]]) -> Header:
    line = " ".join(line.lstrip("#%/").split()) if delimiter == SPACES else line.rstrip("\n")
    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    while cells and not cells[-1].strip():
        cells.pop()
    headings = [" ".join(cell.split()) for cell in cells]
    return Header(number, delimiter, headings, set(find_columns(headings, keys)))


def _is_above_numbers(header: Header, lines: Sequence[str]) -> bool:
    """Whether one of the next lines has a number under most of these headings."""
    return any(
        len(cells) == len(header.headings) and 2 * sum(map(starts_as_number, cells)) >= len(cells)
        for cells in map(str.split, lines[header.line + 1 : header.line + 4])
    )


def _width(header: Header) -> float:
    """Spaces are the last resort, since headings hold them too."""
    return min(len(header.headings), 1.5) if header.delimiter == SPACES else len(header.headings)


def _likeness(header: Header) -> tuple[int, bool]:
    return len(header.found), len(header.headings) > 1
