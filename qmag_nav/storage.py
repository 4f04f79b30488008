"""Stored files: written atomically, marked with a kind and a format version, never pickled."""

import errno
import io
import json
import os
import tempfile
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import IO, Any

import numpy as np
import platformdirs

from qmag_nav.arrays import Array
from qmag_nav.errors import InputError
from qmag_nav.text import DAMAGE, open_text

NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)

_MOST_CHARACTERS = 1_000_000
_HEADER = "__header__"
_group: ContextVar[ExitStack | None] = ContextVar("group", default=None)


def cache_folder() -> Path:
    """The user's cache folder for this package; `QMAG_NAV_CACHE` moves it."""
    return Path(os.environ.get("QMAG_NAV_CACHE") or platformdirs.user_cache_dir("qmag_nav"))


@contextmanager
def all_or_none() -> Iterator[None]:
    """The files written in this block appear only at its end, so that no set is half new."""
    with ExitStack() as group:
        if _group.get() is None:
            group.callback(_group.reset, _group.set(group))
        yield


@contextmanager
def atomic_path(path: str | Path, *, sync: bool = True) -> Iterator[Path]:
    """Yield a scratch path with the same suffix, which replaces `path` if the block succeeds.

    Whatever writes there must raise when it fails. `sync` waits for the disk, against a power cut.
    """
    path = Path(path)
    if path.is_dir():
        raise InputError(f"{path} is a folder; give the name of a file to write.")
    if path.exists() and not path.is_file():  # /dev/stdout or a pipe must not be replaced
        yield path
    else:
        with staged(path, sync=sync) as scratch:
            yield scratch


@contextmanager
def staged(path: Path, *, sync: bool = True) -> Iterator[Path]:
    """`atomic_path` with no checks, so for a folder of files too."""
    with ExitStack() as stack:
        scratch = stack.enter_context(_replacing(path.resolve()))
        try:
            yield scratch
            for written in (scratch, *scratch.glob("*")) if sync else ():
                _sync(written)
        except OSError as error:
            if error.errno not in NO_ROOM or error.filename not in (None, str(scratch)):
                raise
            cause = f"{error.strerror}, so it is left as it was; make room, or write elsewhere"
            raise OSError(error.errno, cause, str(path)) from error
        if group := _group.get():
            group.push(stack.pop_all())


@contextmanager
def _replacing(path: Path) -> Iterator[Path]:
    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".qmag-nav-", dir=path.parent) as folder:
        yield (scratch := Path(folder, path.name))
        with ExitStack() as undo:
            if path.is_dir():  # a rename replaces only a file
                aside = path.rename(Path(folder, f"old {path.name}"[:100]))
                undo.callback(aside.rename, path)
            scratch.replace(path)
            undo.pop_all()


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


@contextmanager
def text_output(path: str | Path) -> Iterator[IO[str]]:
    """A file that appears only if the block succeeds."""
    with atomic_path(path) as scratch:
        raw = _NamingFile(str(scratch), "w")
        with io.TextIOWrapper(io.BufferedWriter(raw), "utf-8", newline="") as file:
            yield file


class _NamingFile(io.FileIO):
    """Of several files that are open at once, the error says which had no room."""

    def write(self, data: Any) -> int:
        try:
            return super().write(data)
        except OSError as error:
            raise OSError(error.errno, error.strerror, self.name) from error


def save_json(path: str | Path, document: Mapping[str, Any]) -> None:
    with text_output(path) as file:
        file.write(json.dumps(document, indent=2, allow_nan=False) + "\n")


def load_json(path: str | Path) -> Any:
    """A small document such as a calibration, or None for a file that is not one."""
    with open_text(path) as file:
        try:
            return json.loads(file.read(_MOST_CHARACTERS))
        except (ValueError, RecursionError, *DAMAGE):
            return None


def refuse_overwrite(output: str | Path | None, *inputs: str | Path | None) -> None:
    """Stop before an output would replace one of the inputs."""
    if output is None or not Path(output).exists():
        return
    for source in inputs:
        if source is not None and Path(source).exists() and Path(output).samefile(source):
            raise InputError(f"{output} is also an input; choose another name for the output.")


def refuse_unwritable(path: Path) -> None:
    """Stop before long work whose result could not be kept."""
    if path.is_dir():
        raise InputError(f"{path} is a folder; give the name of a file to write.")
    if path.exists() and not path.is_file():
        return
    folder = next(parent for parent in path.resolve().parents if parent.exists())
    try:
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise InputError(
            f"{path} cannot be written: {folder} is not a folder that takes files; choose another."
        ) from error


def check_outputs(outputs: Sequence[Path], *inputs: str | Path | None) -> None:
    """Before the work: refuse a name that would lose something, or that cannot be written."""
    if len({path.resolve() for path in outputs}) < len(outputs):
        raise InputError("Two outputs have the same name; give each its own.")
    for path in outputs:
        refuse_overwrite(path, *inputs)
        refuse_unwritable(path)


def check_format(header: Any, path: str | Path, *, kind: str, version: int) -> None:
    """Refuse a header of another kind, or of a format newer than `version`."""
    if not isinstance(header, dict) or header.get("kind") != kind:
        raise InputError(f"{path} is not a qmag_nav {kind} file.")
    found = header.get("format_version")
    if not isinstance(found, int) or not 1 <= found <= version:
        raise InputError(
            f"{path} has format version {found}, and this qmag_nav reads up to {version}; "
            "upgrade qmag_nav."
        )


def save_arrays(
    path: str | Path,
    arrays: Mapping[str, Array],
    *,
    kind: str,
    version: int,
    metadata: Mapping[str, Any],
) -> None:
    """Write arrays and JSON metadata as one compressed `.npz`."""
    header = json.dumps({**metadata, "kind": kind, "format_version": version})
    members: dict[str, Any] = {**arrays, _HEADER: np.array(header)}
    with atomic_path(path) as scratch, scratch.open("wb") as file:
        np.savez_compressed(file, **members)


def load_arrays(
    path: str | Path, *, kind: str, version: int
) -> tuple[dict[str, Array], dict[str, Any]]:
    """Read what `save_arrays` wrote, as (arrays, metadata)."""
    if not Path(path).is_file():
        raise InputError(f"The {kind} file {path} does not exist; check the path.")
    try:
        with np.load(path, allow_pickle=False) as stored:
            arrays = {name: stored[name] for name in stored.files}
        header = json.loads(str(arrays.pop(_HEADER)))
    except (ValueError, KeyError, TypeError, zipfile.BadZipFile, *DAMAGE) as error:
        raise InputError(f"{path} is damaged or is not a qmag_nav {kind} file.") from error
    check_format(header, path, kind=kind, version=version)
    return arrays, header
