"""What the commands that make or follow a log share: the datum, and the progress bar."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Annotated

import typer

from qmag_nav.cli.options import parse_datum, showing
from qmag_nav.fieldmap.field_map import FieldMap
from qmag_nav.geo.frames import MapFrame
from qmag_nav.pipeline.events import Log

DatumOption = Annotated[
    str | None,
    typer.Option(
        metavar="LAT,LON[,ALT]", help="Origin of the map frame. Default: the map's centre."
    ),
]

_PLAIN_EVERY_S = 10.0


def map_frame(datum: str | None, field_map: FieldMap, usual: tuple[float, ...] = ()) -> MapFrame:
    if datum is None:
        return MapFrame(*(usual or field_map.grid.origin))
    return MapFrame(*parse_datum(datum))


@contextmanager
def watching(log: Log, doing: str) -> Iterator[Callable[..., None]]:
    """Yields a function to call often, with or without a note. Off a terminal it prints lines."""
    is_live = sys.stderr.isatty()
    due_s = time.monotonic() + (0.0 if is_live else _PLAIN_EVERY_S)

    def advance(note: object = "") -> None:
        nonlocal due_s
        if (now_s := time.monotonic()) >= due_s:
            due_s = now_s + (0.05 if is_live else _PLAIN_EVERY_S)
            text = f"{doing}: {note}" if note else doing
            show(log.fraction_read, text)
            if not is_live:
                print(f"{text} ({log.fraction_read:.0%})", file=sys.stderr)

    with showing(doing) as show:
        yield advance
