"""Options and parsing that several commands share."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

import typer
from rich.console import Console
from rich.progress import Progress

from qmag_nav.errors import InputError

ConfigOption = Annotated[
    Path | None, typer.Option("--config", help="YAML file of settings.", metavar="FILE.yaml")
]
JsonOption = Annotated[bool, typer.Option("--json", help="Print JSON.")]
SeedOption = Annotated[int, typer.Option("--seed", min=0, help="Seed of the random numbers.")]


def in_panel(panel: str, metavar: str, text: str, *flags: str) -> Any:
    """An option that --help shows under the heading `panel`."""
    return typer.Option(*flags, metavar=metavar or None, help=text, rich_help_panel=panel)


def parse_numbers(text: str, option: str, form: str) -> tuple[float, ...]:
    """The comma-separated numbers of `option`, as many as `form` (such as "LAT,LON") names."""
    try:
        numbers = tuple(float(part) for part in text.replace("−", "-").split(","))
    except ValueError:
        numbers = ()
    if len(numbers) != len(form.split(",")) or not all(map(math.isfinite, numbers)):
        raise InputError(f"{option} takes {form}, as numbers with decimal points, not {text!r}.")
    return numbers


def parse_place(text: str, option: str) -> tuple[float, float]:
    """Latitude and longitude in degrees."""
    latitude, longitude = parse_numbers(text, option, "LAT,LON")
    if abs(latitude) > 90 or abs(longitude) > 360:
        raise InputError(f"{option} {text} is not a place; give latitude first, in degrees.")
    return latitude, longitude


def progress_bar() -> Progress:
    """Progress on standard error, so that standard output holds the result alone."""
    console = Console(stderr=True)
    return Progress(console=console, transient=console.is_terminal)


@contextmanager
def showing(doing: str) -> Iterator[Callable[[float], None]]:
    """Yields a function of the share that is done. Off a terminal it shows nothing."""
    bar = progress_bar()
    if not bar.console.is_terminal:
        yield lambda _: None
        return
    with bar:
        task = bar.add_task(doing, total=1.0)
        yield lambda done: bar.update(task, completed=done)
