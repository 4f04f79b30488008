"""Decoding of text files as editors and spreadsheets save them, and figures for summaries."""

import codecs
import gzip
import io
import lzma
from pathlib import Path
from typing import IO

from qmag_nav.errors import InputError

_SNIFF_BYTES = 65536
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def figure(value: float, digits: int = 3) -> str:
    """To so many significant digits, but 1,352 and not 1.35e+03."""
    text = f"{value:.{digits}g}"
    return f"{value:,.0f}" if "e+" in text and abs(value) < 1e12 else text


def open_text(path: str | Path) -> IO[str]:
    """Open a text file in the encoding its bytes show, through gzip or xz if it is packed."""
    path = Path(path)
    if not path.is_file():
        problem = "is a folder, not a file" if path.is_dir() else "does not exist"
        raise InputError(f"{path} {problem}; check the path.")
    try:
        with _open_bytes(path) as file:
            head = file.read(_SNIFF_BYTES)
    except (OSError, EOFError, lzma.LZMAError) as error:
        raise InputError(f"{path} cannot be read: {error}.") from error
    return io.TextIOWrapper(_open_bytes(path), encoding=_encoding(head), errors="replace")


def _open_bytes(path: Path) -> IO[bytes]:
    with path.open("rb") as file:
        magic = file.read(6)
    if magic.startswith(b"\x1f\x8b"):
        return gzip.open(path)  # type: ignore[return-value]
    return lzma.open(path) if magic == b"\xfd7zXZ\x00" else path.open("rb")


def _encoding(head: bytes) -> str:
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    if head.count(0) > len(head) / 4:  # UTF-16 without a mark: ASCII has a zero in every pair
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8"
