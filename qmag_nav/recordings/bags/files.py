"""Which paths are ROS bags. It is light, so that reading a CSV file does not import `rosbags`."""

import re
from collections.abc import Sequence
from pathlib import Path

from qmag_nav.errors import InputError

_SUFFIXES = (".mcap", ".db3", ".bag")
_JOURNALS = ("-wal", "-shm", "-journal")
# Newer rosbag2 puts the counter first and the local time last.
_SPLITS = (
    re.compile(r"(?P<counter>\d+)_(?P<prefix>.*)_\d{4}_\d\d_\d\d-\d\d_\d\d_\d\d"),
    re.compile(r"(?P<prefix>.*)_(?P<counter>\d+)"),
)


def is_bag(path: str | Path) -> bool:
    """Any folder counts, so that one that holds no bag gets a message about bags."""
    path = Path(path)
    return path.is_dir() or _plain(path.name).suffix in _SUFFIXES or path.name == "metadata.yaml"


def _plain(name: str) -> Path:
    return Path(name.removesuffix(".zstd"))


def _split_of(name: str) -> tuple[str, int]:
    """The recording that a file belongs to, and its place in that."""
    stem = _plain(name).stem
    match = _SPLITS[0].fullmatch(stem) or _SPLITS[1].fullmatch(stem)
    return (match["prefix"], int(match["counter"])) if match else (stem, -1)


def splits_in(folder: Path, listed: Sequence[str] = ()) -> list[Path]:
    """The files that the metadata lists, then any that were begun after it was written."""
    found = [file.name for file in folder.iterdir() if _plain(file.name).suffix in _SUFFIXES[:2]]
    if prefixes := {_split_of(name)[0] for name in listed}:
        found = [name for name in found if _split_of(name)[0] in prefixes]
    by_content: dict[Path, Path] = {}
    for name in (*listed, *sorted(sorted(found), key=_split_of)):
        by_content.setdefault(_plain(name), folder / name)  # one being compressed is there twice
    return list(by_content.values())


def storage_files(path: Path) -> list[Path]:
    """What to open: the folder if it has its metadata, or else the files in their order."""
    if not path.exists():
        raise InputError(f"{path} does not exist; check the path.")
    if path.name == "metadata.yaml":
        path = path.parent
    if not path.is_dir() or (path / "metadata.yaml").is_file():
        return [path]
    files = splits_in(path)
    splits = {_split_of(file.name) for file in files}
    if len({prefix for prefix, _ in splits}) != 1 or len(splits) < len(files):
        raise InputError(
            f"The folder {path} is not one ROS bag; give a CSV file, a bag's folder (it holds "
            "metadata.yaml), or one .mcap or .db3 file."
        )
    return files


def files_of(path: str | Path | None) -> list[Path]:
    """Every file of a log, for `refuse_overwrite`."""
    if path is None:
        return []
    path = Path(path)
    folder = path.parent if path.name == "metadata.yaml" else path
    if not folder.is_dir():
        return [path, *(Path(f"{path}{end}") for end in _JOURNALS if path.suffix == ".db3")]
    return [file for file in folder.iterdir() if is_bag(re.sub(r"-\w+$", "", str(file)))]
