"""Which autopilot's log a file is."""

import re
from collections.abc import Callable
from pathlib import Path

from qmag_nav.recordings.tables.layouts.autopilots._dataflash import read_dataflash
from qmag_nav.recordings.tables.layouts.autopilots._flight import Flight
from qmag_nav.recordings.tables.layouts.autopilots._tlog import read_tlog
from qmag_nav.recordings.tables.layouts.autopilots._ulog import read_ulog
from qmag_nav.text import head_of

_READERS = {
    rb"ULog\x01\x12\x35": read_ulog,
    rb"\xa3\x95\x80": read_dataflash,
    rb"(?s)\x00[\x00-\x0e].{6}[\xfd\xfe]": read_tlog,  # Unix microseconds, then a packet
}


def autopilot_reader(path: str | Path) -> Callable[[str | Path], Flight] | None:
    head = head_of(path)
    by_name = read_tlog if head and Path(path).suffix.lower() == ".tlog" else None
    return next((read for mark, read in _READERS.items() if re.match(mark, head)), by_name)


def is_autopilot_log(path: str | Path) -> bool:
    return autopilot_reader(path) is not None


def is_ulog(path: str | Path) -> bool:
    return autopilot_reader(path) is read_ulog
