"""The .stn files of Geometrics' G-858, which run backwards and give places only at marks."""

import itertools
import re
from array import array
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from qmag_nav.errors import InputError
from qmag_nav.recordings.tables.clocks._days import DAY_S, readings_of
from qmag_nav.recordings.tables.clocks.texts import time_of_day_s
from qmag_nav.recordings.tables.layouts.sheet import Rows, Sheet

_LAYOUT = "Geometrics G-858"
_READING, _MARK = "0", "3"
_END_OF_LINE, _START_OF_LINE = 5, 36
_RECORD = re.compile(r"\s*[03]\s+(\S+\s+){1,2}\d\d:\d\d:\d\d\S*\s+\d\d/\d\d/\d\d\s")
_HEADINGS = ["date", "time", "reading_1 (nT)", "reading_2 (nT)", "x_m", "y_m", "line"]
_MOST_READINGS = 2_000_000  # several times the instrument's memory


def is_stn(top: Sequence[str]) -> bool:
    lines = [line for line in top[:20] if line.strip()]
    is_numbered = all(line.split()[0].isdigit() for line in lines)
    return is_numbered and 2 * sum(bool(_RECORD.match(line)) for line in lines) > len(lines)


def read_stn(path: str | Path, lines: Iterable[str]) -> Sheet:
    """Readings are spaced evenly in time between the marks of their line."""
    readings, marks = array("d"), array("d")
    for number, line in enumerate(lines, 1):
        words = line.split()
        try:
            if words[:1] == [_READING]:
                fields = [*map(float, words[1:-3]), np.nan][:2]
                readings.extend((_time_s(*words[-3:-1]), number, fields[0], fields[1]))
            elif words[:1] == [_MARK]:
                x_m, y_m, kind = float(words[1]), float(words[2]), int(words[8])
                marks.extend((_time_s(*words[3:5]), number, x_m, y_m, kind))
        except (ValueError, LookupError, TypeError):
            raise InputError(
                f"{path}, line {number}, is no whole record of a G-858; correct it or take it out."
            ) from None
        if len(readings) > 4 * _MOST_READINGS:
            raise InputError(f"{path} has over {_MOST_READINGS:,} readings; split it.")
    rows = _rows(_in_order(readings, 4), _in_order(marks, 5))
    if not marks:  # a base station, or a survey that only MagMap can place by its GPS records
        return Sheet(_HEADINGS[:4], ((line, cells[:4]) for line, cells in rows), _LAYOUT)
    return Sheet(_HEADINGS, rows, _LAYOUT, notes=["x_m and y_m are interpolated between the marks"])


def _time_s(clock: str, date: str) -> float:
    return readings_of(date)["mdy"] + time_of_day_s(clock)


def _in_order(records: "array[float]", width: int) -> np.ndarray:
    table = np.reshape(records, (-1, width))
    return table[np.lexsort((-table[:, 1], table[:, 0]))]


def _rows(readings: np.ndarray, marks: np.ndarray) -> Rows:
    places = np.full((len(readings), 3), np.nan)
    starts = marks[:, 4] == _START_OF_LINE
    starts[1:] |= marks[:-1, 4] == _END_OF_LINE
    for number, line in enumerate(np.split(marks, np.flatnonzero(starts))):
        if len(line) > 1:
            first = np.searchsorted(readings[:, 0], line[0, 0])
            on = slice(first, np.searchsorted(readings[:, 0], line[-1, 0], side="right"))
            for axis in (0, 1):
                places[on, axis] = np.interp(readings[on, 0], line[:, 0], line[:, 2 + axis])
            places[on, 2] = number
    for day, rows in itertools.groupby(np.c_[readings, places], lambda row: row[0] // DAY_S):
        date = str(np.datetime64(int(day), "D"))
        for time_s, line_number, *values in map(np.ndarray.tolist, rows):
            minutes, second = divmod(round(time_s % DAY_S, 3), 60)
            clock = f"{minutes // 60:02.0f}:{minutes % 60:02.0f}:{second:06.3f}"
            yield int(line_number), [date, clock, *map(repr, values)]
