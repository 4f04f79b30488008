"""A file's headings and cells, before any of them has a meaning."""

import math
import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO

from qmag_nav.errors import InputError
from qmag_nav.text import DAMAGE

Rows = Iterator[tuple[int, list[str]]]

_LONGEST_LINE = 100_000


@dataclass
class Sheet:
    """`rows` gives each row's line in the file, and a cell for every heading.

    The rest is what the file says beside its table. `units`, `nulls` and `long_names` go by a
    heading's place. `decimal` settles what 1,234 is where no other cell does.
    """

    headings: list[str]
    rows: Rows
    layout: str = ""
    fraction_read: Callable[[], float] = lambda: 0.0
    units: dict[int, str] = field(default_factory=dict)
    nulls: dict[int, float] = field(default_factory=dict)
    long_names: dict[int, str] = field(default_factory=dict)
    date: str = ""
    zone_s: float = math.nan
    crs: str = ""
    decimal: str = ""
    notes: list[str] = field(default_factory=list)

    def add_column(self, heading: str, cell_of: Callable[[list[str]], str]) -> None:
        self.headings = [*self.headings, heading]
        self.rows = ((line, [*cells, cell_of(cells)]) for line, cells in self.rows)


def lines_of(file: IO[str], path: str | Path) -> Iterator[str]:
    try:
        while line := file.readline(_LONGEST_LINE):
            if line.startswith(("PK\x03\x04", "ÐÏ\x11à")):
                raise InputError(f"{path} is a workbook or a zip; save the table as CSV.")
            if len(line) == _LONGEST_LINE:
                raise InputError(f"{path} has a line too long for a table; save it as CSV.")
            yield line.replace("\0", "").strip("\x1a\ufeff")
    except (OSError, *DAMAGE) as error:
        raise InputError(f"{path} is cut short or damaged ({error}); copy it again.") from error


def progress_in(file: IO[str], path: str | Path) -> Callable[[], float]:
    size = max(Path(path).stat().st_size, 1)
    return lambda: min(os.lseek(file.fileno(), 0, os.SEEK_CUR) / size, 1.0)
