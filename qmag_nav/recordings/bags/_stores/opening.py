"""Finds a bag's files and opens each by its content. `metadata.yaml` may be absent or stale."""

from contextlib import ExitStack
from pathlib import Path

import yaml

from qmag_nav.errors import InputError
from qmag_nav.recordings.bags._stores import mcap, ros1, sqlite
from qmag_nav.recordings.bags._stores.store import ZSTD_MAGIC, Store, unpacked, version_of
from qmag_nav.recordings.bags.files import splits_in, storage_files
from qmag_nav.storage import NO_ROOM
from qmag_nav.text import head_of

_KINDS = {mcap.MAGIC: mcap.McapStore, sqlite.MAGIC: sqlite.SqliteStore, ros1.MAGIC: ros1.Ros1Store}


def open_stores(path: Path, stack: ExitStack) -> tuple[dict[str, Store], list[str]]:
    """The files that could be opened, in their order, and why the others could not."""
    files = storage_files(path)
    stores, failures = {}, []
    for file in splits_in(files[0], _listed(files[0])) if files[0].is_dir() else files:
        try:
            stores[file.name] = _open(file, stack)
        except Exception as error:  # each storage library has errors of its own
            is_full = getattr(error, "errno", None) in NO_ROOM  # for a scratch copy
            if is_full or isinstance(error, MemoryError | PermissionError):
                raise
            cause = " ".join(str(error).split())[:200].rstrip(".") or type(error).__name__
            failures.append(f"{file.name}: {cause}")
    if not any(one.count for store in stores.values() for one in store.channels.values()):
        failures += [
            f"{name} {store.trouble}, and holds no message"
            for name, store in stores.items()
            if store.trouble
        ]
        stores = {} if failures else stores
    if not stores:
        causes = "; ".join(failures[:3]) or "it holds no .mcap or .db3 file"
        raise InputError(f"{path} cannot be read as a ROS bag ({causes}); copy it again, whole.")
    return stores, failures


def _listed(folder: Path) -> list[str]:
    try:
        metadata = yaml.safe_load((folder / "metadata.yaml").read_bytes())
        paths = metadata["rosbag2_bagfile_information"]["relative_file_paths"]
        return [Path(path).name for path in paths]
    except (yaml.YAMLError, KeyError, TypeError):
        return []


def _open(file: Path, stack: ExitStack) -> Store:
    if not file.exists():
        raise ValueError("it is missing")
    if (head := head_of(file)).startswith(ZSTD_MAGIC):
        return _open(unpacked(file.resolve(), version_of(file)), stack)
    for magic, kind in _KINDS.items():
        if head.startswith(magic):
            return kind(file, stack)
    raise ValueError("it is neither MCAP nor SQLite" if head.strip(b"\0") else "it is empty")
