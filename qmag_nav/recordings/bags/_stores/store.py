"""What every kind of bag file gives."""

import atexit
import functools
import importlib
import shutil
import tempfile
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"
_BLOCK = 1 << 20


@dataclass(eq=False)
class Channel:
    """One topic of one file. `definition` is in `language`, as rosbag2 names it."""

    topic: str
    kind: str
    language: str = ""
    definition: str = ""
    qos: str = ""
    count: int = 0


class Store:
    """`trouble` ends a sentence about a file that was not closed, or is damaged.

    Each kind is made from a path and an `ExitStack`, which closes what it keeps open.
    """

    channels: dict[int, Channel]
    span_ns: int
    trouble = ""

    def messages(self, topics: Collection[str]) -> Iterator[tuple[Channel, int, bytes]]:
        """In the order of the times, in ns, at which they were recorded."""
        raise NotImplementedError


def zstd_decompressor() -> Any:
    """From whichever library this Python, or this version of rosbags, brings."""
    for name in ("compression.zstd", "backports.zstd"):
        try:
            return importlib.import_module(name).ZstdDecompressor()
        except ImportError:
            continue
    return importlib.import_module("zstandard").ZstdDecompressor().decompressobj()


def version_of(*paths: Path) -> tuple[tuple[int, int], ...]:
    """What tells a cache that files have changed."""
    return tuple((path.stat().st_size, path.stat().st_mtime_ns) for path in paths)


def scratch_folder() -> Path:
    """It lasts as long as the process, since a command opens its bag several times."""
    folder = tempfile.mkdtemp(prefix="qmag-nav-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)


@functools.cache
def unpacked(path: Path, _: object) -> Path:
    """A scratch copy of a file that rosbag2 compressed whole."""
    copy, decompressor = scratch_folder() / path.stem, zstd_decompressor()
    with path.open("rb") as packed, copy.open("wb") as file:
        while not decompressor.eof and (block := packed.read(_BLOCK)):
            file.write(decompressor.decompress(block))
    return copy
