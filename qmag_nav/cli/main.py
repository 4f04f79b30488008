"""The `qmag-nav` command. Each subcommand is imported only when it is used."""

import atexit
import gc
import importlib
import os
import signal
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Annotated, Any

import typer
from typer.core import TyperGroup

from qmag_nav import __version__
from qmag_nav.errors import InputError


def _lazy_group(modules: dict[str, str]) -> type[TyperGroup]:
    """A group whose commands are the `command` functions of these modules of `qmag_nav.cli`."""

    class LazyGroup(TyperGroup):
        def list_commands(self, ctx: Any) -> list[str]:
            return [*modules, *super().list_commands(ctx)]

        def get_command(self, ctx: Any, cmd_name: str) -> Any:
            if cmd_name not in modules:
                return super().get_command(ctx, cmd_name)
            single = typer.Typer(add_completion=False)
            module = importlib.import_module(f"qmag_nav.cli.{modules[cmd_name]}")
            single.command(cmd_name)(module.command)
            return typer.main.get_command(single)

    return LazyGroup


def _group(description: str, modules: str) -> typer.Typer:
    """A command has the name of its module."""
    by_name = {module.rpartition(".")[2].replace("_", "-"): module for module in modules.split()}
    return typer.Typer(
        cls=_lazy_group(by_name),
        help=description,
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
    )


app = _group(
    "Position from the Earth's magnetic field, with no satellites.",
    "simulation.demo navigation.localize navigation.rehearse navigation.fix navigation.plan "
    "simulation.simulate calibration.calibrate calibration.calibrate_head sensor.sense "
    "sensor.train sensor.measure_sensor settings",
)
_MAP = "map.info map.sample map.plot map.prepare map.fetch map.grid map.slam map.update map.align"
_STUDY = "study.crlb study.sensing study.localization study.runtime study.array"
app.add_typer(_group("Inspect, fetch, make and update maps.", _MAP), name="map")
app.add_typer(_group("Repeat the paper's experiments, or compare layouts.", _STUDY), name="study")


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"qmag-nav {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Print the version.")
    ] = False,
) -> None:
    pass


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"warning: {message}", file=sys.stderr)


@contextmanager
def _unwinding_on_termination() -> Iterator[None]:
    """Python by itself dies at once on these signals, and leaves its scratch files behind."""

    def leave(number: int, _: object) -> None:
        signal.signal(number, signal.SIG_IGN)  # `timeout` signals twice
        sys.exit(128 + number)

    is_main = threading.current_thread() is threading.main_thread()
    with ExitStack() as restore:
        for number in (signal.SIGTERM, signal.SIGHUP):
            if is_main and signal.getsignal(number) is signal.SIG_DFL:  # nohup ignores SIGHUP
                signal.signal(number, leave)
                restore.callback(signal.signal, number, signal.SIG_DFL)
        yield


def main(arguments: list[str] | None = None) -> int:
    """Run a command and return its exit code. Bad input gives one line and no traceback."""
    if arguments is None:  # the process is ours
        # Our matrices are small, and BLAS threads would only spin. NumPy is not yet imported.
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
        gc.set_threshold(50_000)  # imports make many objects, and hardly any garbage
        atexit.register(gc.freeze)
    with warnings.catch_warnings(), _unwinding_on_termination():
        warnings.showwarning = _show_warning
        try:
            code = app(arguments, prog_name="qmag-nav", standalone_mode=False)
        except InputError as error:
            return _fail(str(error))
        except OSError as error:
            return _fail(f"{error.filename}: {error.strerror}." if error.filename else str(error))
        except MemoryError:
            return _fail(
                "There is not enough memory; read only a part of the map with --box S,W,N,E, or "
                "use a smaller input."
            )
        except typer.Abort:
            return 130
        except Exception as error:
            # Usage errors come from click or from typer's own copy of it, by typer's version.
            if not hasattr(error, "format_message"):
                raise
            message = error.format_message()
            return _fail(f"{message} See --help.", 2) if message else 2
    return code if isinstance(code, int) else 0


def _fail(message: str, code: int = 1) -> int:
    print(f"error: {' '.join(message.split())}", file=sys.stderr)
    return code


if __name__ == "__main__":
    sys.exit(main())
