"""Finds a table's headings and its delimiter, below any title rows."""

import csv
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from qmag_nav.errors import InputError
from qmag_nav.recordings.tables.units import heading_key

SPACES = " "
_DELIMITERS = (",", ";", "\t", "|", SPACES)
_ROWS_AFTER = 3
_ROW = re.compile(r"\s*[-+.]?\d|.*?[,;\t|] *[-+]?\d[^,;\t|]*[,;\t|] *[-+]?\d")
_LINES_TO_FIRST_ROW = 40
_SPACED_CELL = re.compile(r"\S+(?:\s+[(\[][^()\[\]]*[)\]](?!\S))?")  # "mag (nT)" is one heading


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
    """The line most like headings, of those that have all the `needed` columns.

    `with_overrides` gives `keys`.
    """
    best: Header | None = None
    rows_since = 0
    wanted = {name: set(own) for name, own in keys.items()}
    for number, line in enumerate(lines):
        rows_since = rows_since + 1 if _ROW.match(line) else 0
        if best and best.found and best.found >= set(needed) and rows_since >= _ROWS_AFTER:
            break
        if best and rows_since > _ROWS_AFTER:
            continue
        splits = [_split(number, line, delimiter, wanted) for delimiter in _DELIMITERS]
        if not _is_above_numbers(splits[-1], lines):  # any title splits at its spaces
            splits.pop()
        header = max(splits, key=lambda one: (len(one.found), _width(one)))
        if header.headings and (not best or _likeness(header, needed) > _likeness(best, needed)):
            best = header
    if best is None:
        raise InputError(f"{path} is empty.")
    if best.found and best.found >= set(needed):
        return best
    headings = [heading for heading in best.headings if heading]
    missing = list(dict.fromkeys([name for name in needed if name not in best.found] or keys))
    if not "".join(headings).isprintable():
        raise InputError(f"{path} is not a table of text; save it as CSV.")
    if sum(map(starts_as_number, headings)) > len(headings) / 2:
        names = ", ".join(missing).replace("field_nt", "field_nt (or mag_x, mag_y and mag_z)")
        raise InputError(f"{path} has no headings; add a line that names {names}.")
    raise missing_columns(path, missing, headings, option, needed)


def bare_header(lines: Sequence[str], headings: Sequence[str]) -> Header | None:
    """These headings, if the first line is a row of as many numbers."""
    first = next((line for line in lines if line.strip()), "")
    for delimiter in reversed(_DELIMITERS):
        cells = _split(0, first, delimiter, {}).headings
        is_row = all(re.fullmatch(r"[-+−]?[\d.,]*\d\.?([eE][-+]?\d+)?", cell) for cell in cells)
        if headings and len(cells) == len(headings) and is_row:
            return Header(-1, delimiter, list(headings), set(headings))
    return None


def missing_columns(
    path: str | Path,
    missing: Sequence[str],
    headings: Sequence[str],
    option: str,
    needed: Sequence[str] = (),
) -> InputError:
    """`option` is the flag that names a heading, if there is one."""
    remedy = f"Name the right one with {option} {missing[0]}=HEADING"
    remedy += (
        ", or its three components as mag_x, mag_y and mag_z." if missing[0] == "field_nt" else "."
    )
    return InputError(
        f"{path} has no column for {', '.join(missing)}; its headings are "
        f"{', '.join(filter(None, headings))[:300]}. "
        + (remedy if option else f"Name them {' and '.join(needed or missing)}.")
    )


def starts_as_number(cell: str) -> bool:
    return cell.strip().lstrip("+-.−")[:1].isdigit()


def _split(number: int, line: str, delimiter: str, wanted: Mapping[str, set[str]]) -> Header:
    if delimiter == SPACES and '"' not in line:
        cells = _SPACED_CELL.findall(line.lstrip("#%/ \t"))
    else:
        line = " ".join(line.lstrip("#%/").split()) if delimiter == SPACES else line.rstrip("\n")
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    while cells and not cells[-1].strip():
        cells.pop()
    headings = [" ".join(cell.split()) for cell in cells]
    keys = set(map(heading_key, headings))
    found = {name for name, own in wanted.items() if own & keys}
    return Header(number, delimiter, headings, found)


def _is_above_numbers(header: Header, lines: Sequence[str]) -> bool:
    """Whether one of the next lines has a number under most of these headings."""
    return any(
        len(cells) == len(header.headings) and 2 * sum(map(starts_as_number, cells)) >= len(cells)
        for cells in map(str.split, lines[header.line + 1 : header.line + _LINES_TO_FIRST_ROW])
    )


def _width(header: Header) -> float:
    """Spaces are the last resort, since headings hold them too."""
    return min(len(header.headings), 1.5) if header.delimiter == SPACES else len(header.headings)


def _likeness(header: Header, needed: Sequence[str]) -> tuple[int, bool, int, bool]:
    is_words = bool(header.found) and not any(map(starts_as_number, header.headings))
    return len(header.found & set(needed)), is_words, len(header.found), len(header.headings) > 1
