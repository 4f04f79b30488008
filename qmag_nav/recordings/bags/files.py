"""Which paths are ROS bags. It is light, so that reading a CSV file does not import `rosbags`."""

import re
from pathlib import Path

from qmag_nav.errors import InputError

_SUFFIXES = (".mcap", ".db3", ".bag")
_JOURNALS = ("-wal", "-shm", "-journal")


def is_bag(path: str | Path) -> bool:
    """Any folder counts, so that one that holds no bag gets a message about bags."""
    path = Path(path)
    return path.is_dir() or _suffix(path) in _SUFFIXES or path.name == "metadata.yaml"


def _suffix(path: Path) -> str:
    return Path(path.name.removesuffix(".zstd")).suffix


def storage_files(path: Path) -> list[Path]:
    """What to open: the folder if it has its metadata, or else the files in their order."""
    if not path.exists():
        raise InputError(f"{path} does not exist; check the path.")
    if path.name == "metadata.yaml":
        path = path.parent
    if not path.is_dir() or (path / "metadata.yaml").is_file():
        return [path]
    files = [file for file in path.iterdir() if _suffix(file) in _SUFFIXES[:2]]
    files = [file for file in files if file.suffix != ".zstd" or file.with_suffix("") not in files]
    if len({re.sub(r"(_\d+)?\.\w+(\.zstd)?$", "", file.name) for file in files}) != 1:
        raise InputError(
            f"The folder {path} is not one ROS bag; give a CSV file, a bag's folder (it holds "
            "metadata.yaml), or one .mcap or .db3 file."
        )
    return sorted(files, key=lambda file: (len(file.name.removesuffix(".zstd")), file.name))


def files_of(path: str | Path | None) -> list[Path]:
    """Every file of a log, for `refuse_overwrite`."""
    if path is None:
        return []
    path = Path(path)
    folder = path.parent if path.name == "metadata.yaml" else path
    if not folder.is_dir():
        return [path, *(Path(f"{path}{end}") for end in _JOURNALS if path.suffix == ".db3")]
    return [file for file in folder.iterdir() if is_bag(re.sub(r"-\w+$", "", str(file)))]
