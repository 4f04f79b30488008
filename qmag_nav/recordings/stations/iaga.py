"""IAGA-2002, the exchange format of magnetic observatories."""

import itertools
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from qmag_nav.arrays import Array
from qmag_nav.errors import InputError, warn
from qmag_nav.recordings.tables.layouts.sheet import lines_of
from qmag_nav.text import open_text

_MOST_HEADER_LINES = 300
GAP_MARK_NT = 88888.0  # "not recorded"; 99999 is "missing"
_LEAST_FIELD_NT = 15_000.0


class StationRecord(NamedTuple):
    """Total field in nT against Unix time. Records with one `source` share a level."""

    source: str
    time_s: Array
    field_nt: Array


def is_iaga(path: str | Path) -> bool:
    with open_text(path) as file:
        head = file.read(20_000).upper().splitlines()
    return any(_is_heading(line) or line.split()[:2] == ["FORMAT", "IAGA-2002"] for line in head)


def read_iaga(path: str | Path) -> list[StationRecord]:
    """The scalar instrument's F, then the size of the vector, which has a level of its own."""
    with open_text(path) as file:
        lines = enumerate(lines_of(file, path), start=1)
        header = itertools.islice(lines, _MOST_HEADER_LINES)
        heading = next((line for _, line in header if _is_heading(line.upper())), None)
        if heading is None:
            raise InputError(f"{path} lacks the 'DATE TIME DOY' line of IAGA-2002; fetch it again.")
        names = heading.upper().replace("|", " ").split()[3:]
        time_s, values = _rows(lines, len(names), path)
    values[np.abs(values) >= GAP_MARK_NT] = np.nan
    element = {name[-1]: column for name, column in zip(names, values.T, strict=True)}
    code = names[0][:-1]
    records = []
    if scalar := next((name for name in "FS" if name in element), None):
        records.append(StationRecord(code, time_s, element[scalar]))
    if axes := next((set_ for set_ in ("XYZ", "HEZ", "HZ") if set(set_) <= set(element)), None):
        size_nt = np.sqrt(sum(element[axis] ** 2 for axis in axes))
        # Components without their baselines do not give the size of the field.
        size_nt[size_nt < _LEAST_FIELD_NT] = np.nan
        records.append(StationRecord(f"{code} vector", time_s, size_nt))
    return records


def _is_heading(line: str) -> bool:
    words = line.split()
    return words[:3] == ["DATE", "TIME", "DOY"] and len(words) > 3 and words[3] != "|"


def _rows(lines: Iterable[tuple[int, str]], width: int, path: str | Path) -> tuple[Array, Array]:
    times, values, broken = [], [], []
    for number, line in lines:
        words = line.split()
        if not words or not words[0][0].isdigit():  # daily files joined end to end repeat headers
            continue
        try:
            date, clock, _, *cells = words
            row = [float(cell) for cell in cells]
            # The format allows 24:00:00 and leap seconds, which NumPy's parser does not.
            hours, minutes, seconds = map(float, clock.split(":"))
            day_s = np.datetime64(date, "s").astype(float)
            if len(row) != width or "." not in cells[-1] and "." in cells[0]:
                raise ValueError
        except ValueError:
            broken.append(number)
            continue
        times.append(day_s + 3600 * hours + 60 * minutes + seconds)
        values.append(row)
    if broken:
        problem = f"{path} has {len(broken)} unreadable rows, the first at line {broken[0]}"
        if len(broken) > len(times):
            raise InputError(f"{problem}; IAGA-2002 rows hold a date, time, day and four values.")
        warn(f"{problem}; they count as gaps.")
    return np.array(times), np.array(values).reshape(-1, width)
