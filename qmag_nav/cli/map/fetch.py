"""`qmag-nav map fetch`."""

import math
import sys
from pathlib import Path
from typing import Annotated

import typer
from rich.markup import escape
from rich.progress import Progress

from qmag_nav.cli.options import progress_bar
from qmag_nav.errors import InputError
from qmag_nav.fieldmap.catalogue import Entry, fetch, read_catalogue
from qmag_nav.settings import suggestion
from qmag_nav.storage import refuse_overwrite


def command(
    name: Annotated[str | None, typer.Argument(help="The map; leave it out for a list.")] = None,
    folder: Annotated[
        Path | None, typer.Option(help="Where to keep it; by default your cache folder.")
    ] = None,
    catalogue: Annotated[
        Path | None, typer.Option(metavar="FILE.yaml", help="A catalogue of your own.")
    ] = None,
) -> None:
    """Download a public map and print its path. The shipped addresses are untried."""
    entries = read_catalogue(catalogue)
    if name is None:
        for key, entry in entries.items():
            print(_describe(key, entry, folder))
        if catalogue is None:
            print("These addresses come from the publishers' pages and are untried.")
        return
    if name.lower() not in entries:
        raise InputError(f"The catalogue has no map {name!r}; {suggestion(name.lower(), entries)}")
    entry = entries[name.lower()]
    refuse_overwrite(entry.path(folder), catalogue)
    with progress_bar() as progress:
        path = fetch(entry, folder, _DownloadBar(progress, entry.file))
    for line in filter(None, (entry.credit and f"Credit: {entry.credit}", entry.note)):
        print(line, file=sys.stderr)
    print(path)


def _describe(key: str, entry: Entry, folder: Path | None) -> str:
    size = "" if math.isnan(entry.size_mb) else f"{entry.size_mb:g} MB, "
    path = entry.path(folder)
    lines = [
        f"{key}: {entry.title or entry.file}",
        entry.credit,
        entry.url,
        size + ("checksum known" if entry.sha256 else "no checksum known"),
        entry.note,
        f"Downloaded: {path}" if path.is_file() else "",
    ]
    return "\n  ".join(filter(None, lines))


class _DownloadBar:
    """A rich bar behind the methods that pooch calls. It shows only once bytes arrive."""

    def __init__(self, progress: Progress, label: str) -> None:
        self._progress = progress
        self._task = progress.add_task(escape(label), visible=False, total=None)
        self.total = 0

    def update(self, count: int) -> None:
        self._progress.update(self._task, advance=count, total=self.total or None, visible=True)

    def reset(self) -> None:
        self._progress.update(self._task, completed=0)

    def close(self) -> None:
        pass
