"""What the studies on a map share: their flags, their sites and their CSV files."""

import csv
import dataclasses
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any

import typer

from qmag_nav.cli.options import parse_place
from qmag_nav.errors import InputError
from qmag_nav.storage import refuse_overwrite, text_output

SiteOption = Annotated[
    list[str] | None,
    typer.Option(
        "--site",
        metavar="[NAME=]LAT,LON",
        help="Repeatable. Default: the paper's four cities, where the map covers them.",
    ),
]
FolderOption = Annotated[Path, typer.Option("--out", metavar="FOLDER", help="Where to write.")]
RunsOption = Annotated[int, typer.Option("--runs", min=1, max=10_000, help="Runs for each point.")]
DateOption = Annotated[str, typer.Option("--date", help="Date of the core field.")]
PolicyOption = Annotated[str | None, typer.Option("--policy", help="The estimator's policy.")]
JobsOption = Annotated[
    int, typer.Option("--jobs", min=0, max=1024, help="Processes to use; 0 is one a core.")
]
STUDY_DATE = "2025-01-01"
_MOST_SITES = 100


def parse_sites(texts: Sequence[str] | None) -> dict[str, tuple[float, float]]:
    """Latitude and longitude by name."""
    if len(texts or ()) > _MOST_SITES:
        raise InputError(f"A study takes at most {_MOST_SITES} sites; split them over several.")
    sites: dict[str, tuple[float, float]] = {}
    for number, text in enumerate(texts or (), start=1):
        name, _, place = text.rpartition("=")
        name = name.strip() or f"site {number}"
        # Such a name is plain text to a spreadsheet and to a plot.
        if not re.fullmatch(r"[^\W\d_][^$\n\r]{0,39}", name) or name in sites:
            raise InputError(
                f"--site {text}: a name starts with a letter, has up to 40 characters and no $, "
                "and is used once."
            )
        sites[name] = parse_place(place, "--site")
    return sites


def output_paths(folder: Path, names: Sequence[str], *inputs: Path | None) -> list[Path]:
    """The files to write, checked before the work that fills them."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"--out {folder} is a file; give a folder for the tables and pictures.")
    paths = [folder / name for name in names]
    for path in paths:
        refuse_overwrite(path, *inputs)
    return paths


def write_rows(path: Path, kind: type, rows: Sequence[Any]) -> None:
    """Dataclasses of one kind as CSV."""
    with text_output(path) as file:
        writer = csv.writer(file)
        writer.writerow(field.name for field in dataclasses.fields(kind))
        for row in rows:
            values = dataclasses.astuple(row)
            writer.writerow(f"{v:.9g}" if isinstance(v, float) else v for v in values)
