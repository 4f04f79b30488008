"""Text files as editors and spreadsheets save them, packed or not, and figures for summaries."""

import gzip
import io
import lzma
import math
import re
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any

from qmag_nav.errors import InputError

PACKINGS: dict[bytes, Callable[..., Any]] = {b"\x1f\x8b": gzip.open, b"\xfd7zXZ\x00": lzma.open}
# Of a packed file, as it is read.
DAMAGE = (EOFError, gzip.BadGzipFile, lzma.LZMAError, zipfile.BadZipFile, zlib.error)

_SAMPLE_BYTES = 65536
_WIDE, _NARROW = ["utf_16_le", "utf_16_be"], ["utf_8", "latin_1"]
_CODECS = {"utf_8": "utf-8-sig", "latin_1": "cp1252"}  # Latin-1 passes where a byte is stray


def figure(value: float, digits: int = 3) -> str:
    """To so many significant digits, but 1,352 and not 1.35e+03."""
    text = f"{value:.{digits}g}"
    return f"{value:,.0f}" if "e+" in text and abs(value) < 1e12 else text


def head_of(path: str | Path, size: int = 16) -> bytes:
    """The bytes that tell a file's kind; none for what is not a file."""
    if not Path(path).is_file():
        return b""
    with Path(path).open("rb") as file:
        return file.read(size)


def open_bytes(path: Path) -> IO[bytes]:
    """Through gzip, xz or zip if its content is packed, whatever its name says."""
    if (head := head_of(path)).startswith(b"PK\x03\x04"):
        return _open_zip(path)
    return next((one for mark, one in PACKINGS.items() if head.startswith(mark)), open)(path, "rb")


def _open_zip(path: Path) -> IO[bytes]:
    try:
        with zipfile.ZipFile(path) as archive:
            names = [name for name in archive.namelist() if re.search(r"(^|/)[^./][^/]*$", name)]
            if {"[Content_Types].xml", "mimetype"} & set(names):
                raise InputError(f"{path} is a workbook; save the table as CSV.")
            if len(names) != 1:
                raise InputError(f"{path} is a zip of {len(names)} files, not one; unzip it.")
            file: Any = archive.open(names[0])
            file.fileno = archive.fp.fileno  # type: ignore[union-attr]  # to tell the progress
    except zipfile.BadZipFile as error:
        remedy = "copy it again, or save the table as CSV"
        raise InputError(f"{path} is a damaged or unfinished zip; {remedy}.") from error
    except RuntimeError as error:
        raise InputError(f"{path} has a password or an unusual compression; unzip it.") from error
    return file


def open_text(path: str | Path) -> IO[str]:
    """Open a text file, packed or not, in the encoding that its bytes show."""
    path = Path(path)
    if not path.is_file():
        problem = "is a folder, not a file" if path.is_dir() else "does not exist"
        raise InputError(f"{path} {problem}; check the path.")
    try:
        with open_bytes(path) as file:
            sample = file.read(_SAMPLE_BYTES)
    except (OSError, *DAMAGE) as error:
        raise InputError(f"{path} cannot be read: {error}.") from error
    return io.TextIOWrapper(open_bytes(path), encoding=_encoding(sample), errors="replace")


def _encoding(sample: bytes) -> str:
    if sample.isascii() and 0 not in sample:
        return _CODECS["utf_8"]
    from charset_normalizer import from_bytes, utils  # slow to import

    whole = re.sub(rb"[\xc2-\xf4][\x80-\xbf]*\Z", b"", sample)  # the last character may be cut
    whole += b" " * (len(whole) % 2)
    # Left to itself, the library judges a table as prose, and takes some for Chinese in UTF-16.
    likely = _WIDE if sample.count(0) > len(sample) / 4 else _NARROW
    matches = from_bytes(whole, threshold=math.inf, cp_isolation=likely)
    odd = {match.encoding: len(re.sub("[\t-~]+", "", str(match))) for match in matches}
    name = utils.identify_sig_or_bom(sample)[0] or min(likely, key=lambda n: odd.get(n, math.inf))
    return _CODECS.get(name, name)
