"""Opens a file in the layout that its content shows."""

import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from datetime import date, timedelta
from pathlib import Path
from typing import Any

from qmag_nav.recordings.bags._stores.store import version_of
from qmag_nav.recordings.tables.clocks._numbers import WEEK_S
from qmag_nav.recordings.tables.header import Header
from qmag_nav.recordings.tables.layouts._aseg import aseg_files, read_aseg
from qmag_nav.recordings.tables.layouts._delimited import read_delimited
from qmag_nav.recordings.tables.layouts._gem import is_gem, read_gem
from qmag_nav.recordings.tables.layouts._geometrics import is_stn, read_stn
from qmag_nav.recordings.tables.layouts._hdf5 import HDF5_MAGIC, open_hdf5
from qmag_nav.recordings.tables.layouts.autopilots.detection import autopilot_reader
from qmag_nav.recordings.tables.layouts.sheet import Sheet, lines_of, progress_in
from qmag_nav.recordings.tables.units import heading_key
from qmag_nav.text import head_of, open_text

_MOST_TITLE_LINES = 1000


@contextmanager
def open_sheet(
    path: str | Path, find_header: Callable[[Sequence[str]], Header], zone_s: float = 0.0
) -> Iterator[Sheet]:
    """`zone_s` is the time zone of the log that this file goes with."""
    if read := autopilot_reader(path):
        yield _flight(read, Path(path), version_of(Path(path))).sheet()
        return
    is_hdf5 = head_of(path).startswith(HDF5_MAGIC)
    with open_hdf5(path) if is_hdf5 else _open_text_sheet(path, find_header, zone_s) as sheet:
        _join_parts_of_times(sheet)
        yield sheet


@functools.lru_cache(maxsize=1)
def _flight(read: Callable[[Path], Any], path: Path, _: object) -> Any:
    """A command opens its log several times, and decoding takes the longest."""
    return read(path)


@contextmanager
def _open_text_sheet(
    path: str | Path, find_header: Callable[[Sequence[str]], Header], zone_s: float
) -> Iterator[Sheet]:
    aseg = aseg_files(path)
    with open_text(path := aseg.get(".dat", path)) as file:
        rest = lines_of(file, path)
        top = list(itertools.islice(rest, _MOST_TITLE_LINES))
        if aseg:
            sheet = read_aseg(aseg, itertools.chain(top, rest))
        elif is_gem(top):
            sheet = read_gem(path, top, rest, zone_s)
        elif is_stn(top):
            sheet = read_stn(path, itertools.chain(top, rest))
        else:
            sheet = read_delimited(path, top, rest, find_header(top))
        sheet.fraction_read = progress_in(file, path)
        yield sheet


def files_read(path: str | Path) -> list[Path]:
    """Every file that is read for this one."""
    return list(aseg_files(path).values()) or [Path(path)]


def _join_parts_of_times(sheet: Sheet) -> None:
    """A year, a month and so on in columns of their own become one date and one time."""
    places = {heading_key(heading): place for place, heading in enumerate(sheet.headings)}

    def join(heading: str, text_of: Callable[..., str], *parts: str) -> None:
        chosen = [next((places[k] for k in part.split() if k in places), None) for part in parts]
        if heading_key(heading) in places or None in chosen:
            return

        def cell_of(cells: list[str]) -> str:
            texts = [cells[place].strip() for place in chosen if place is not None]
            try:
                return text_of(*(float(text.replace(",", ".")) for text in texts))
            except (ValueError, OverflowError):
                return " ".join(texts) if all(texts) else ""  # refused later, with its line

        places[heading_key(heading)] = len(sheet.headings)
        sheet.notes.append(f"{heading} is made of {', '.join(p.split()[0] for p in parts)}")
        sheet.add_column(heading, cell_of)

    join("date", "{:.0f}-{:02.0f}-{:02.0f}".format, "year yyyy", "month", "day")
    join("date", _day_of_year, "year yyyy", "doy dayofyear")
    join("time", "{:02.0f}:{:02.0f}:{:09.6f}".format, "hour", "minute min", "second sec seconds")
    join("gps_time", _gps_seconds, "gpsweek week", "tow gpstow timeofweek sow gpsseconds")


def _day_of_year(year: float, day: float) -> str:
    return (date(int(year), 1, 1) + timedelta(day - 1)).isoformat()


def _gps_seconds(week: float, second: float) -> str:
    return repr(week * WEEK_S + second)
