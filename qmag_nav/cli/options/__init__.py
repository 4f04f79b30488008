"""Options and parsing that several commands share."""

import functools
import inspect
import math
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from qmag_nav.errors import InputError

if TYPE_CHECKING:
    from rich.progress import Progress

ConfigOption = Annotated[
    Path | None, typer.Option("--config", help="YAML file of settings.", metavar="FILE.yaml")
]
CalibrationsOption = Annotated[
    list[Path] | None,
    typer.Option(metavar="FILE", help="From `qmag-nav calibrate`. Repeat it for more sensors."),
]
JsonOption = Annotated[bool, typer.Option("--json", help="Print JSON.")]
SeedOption = Annotated[int, typer.Option("--seed", min=0, help="Seed of the random numbers.")]


def in_panel(panel: str, metavar: str, text: str, *flags: str) -> Any:
    """An option that --help shows under the heading `panel`."""
    return typer.Option(*flags, metavar=metavar or None, help=text, rich_help_panel=panel)


def with_flags(
    command: Callable[..., Any], keyword: str, flags: dict[str, Any], fill: Callable[..., Any]
) -> Callable[..., Any]:
    """Replace a command's `keyword` with these annotated flags, whose default is None.

    `fill` makes its value from the flags' values and the command's other arguments.
    """
    signature = inspect.signature(command, eval_str=True)
    parameters = [p for p in signature.parameters.values() if p.name != keyword]
    parameters += [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=flag)
        for name, flag in flags.items()
    ]

    @functools.wraps(command)
    def run(*positional: Any, **arguments: Any) -> Any:
        given = {name: arguments.pop(name, None) for name in flags}
        return command(*positional, **arguments, **{keyword: fill(given, arguments)})

    run.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return run


def parse_numbers(text: str, option: str, form: str) -> tuple[float, ...]:
    """The comma-separated numbers of `option`, as many as `form` (such as "LAT,LON") names."""
    try:
        numbers = tuple(float(part) for part in text.replace("−", "-").split(","))
    except ValueError:
        numbers = ()
    if len(numbers) != len(form.split(",")) or not all(map(math.isfinite, numbers)):
        raise InputError(f"{option} takes {form}, as numbers with decimal points, not {text!r}.")
    return numbers


def parse_datum(text: str) -> tuple[float, ...]:
    return parse_numbers(text, "--datum", "LAT,LON,ALT" if text.count(",") > 1 else "LAT,LON")


def parse_place(text: str, option: str) -> tuple[float, float]:
    """Latitude and longitude in degrees."""
    latitude, longitude = parse_numbers(text, option, "LAT,LON")
    if abs(latitude) > 90 or abs(longitude) > 360:
        raise InputError(f"{option} {text} is not a place; give latitude first, in degrees.")
    return latitude, longitude


def progress_bar() -> "Progress":
    """Progress on standard error, so that standard output holds the result alone."""
    from rich.console import Console  # slow to import, and a script's run shows no bar
    from rich.progress import Progress

    console = Console(stderr=True)
    return Progress(console=console, transient=console.is_terminal)


@contextmanager
def showing(doing: str) -> Iterator[Callable[..., None]]:
    """Yields a function of the share done and of any new text. Off a terminal it shows nothing."""
    if not sys.stderr.isatty():
        yield lambda *_: None
        return
    with progress_bar() as bar:
        task = bar.add_task(doing, total=1.0)
        yield lambda done, text=doing: bar.update(task, completed=done, description=text)
