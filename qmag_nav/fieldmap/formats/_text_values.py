"""A check of the values in a text grid. GDAL reads a word as 0, and slips where one is missing."""

import re
from collections.abc import Iterable, Iterator
from pathlib import Path

from qmag_nav.errors import InputError
from qmag_nav.fieldmap.formats.raster import Raster
from qmag_nav.text import open_text

_PLAIN = re.compile(r"[-+.,0-9eE\s\x1a]*")
_SURFER_HEADER_LINES = 5
_KEYWORD = re.compile(r"\s*(?!nan\b|null\s)([a-z_]+):?\s*(\S*)", re.IGNORECASE)
# GDAL's driver: the words that it takes for a gap, besides the one that the header names.
_GAP_WORDS: dict[str, set[str]] = {
    "AAIGrid": {"nan", "-nan", "null"},
    "GRASSASCIIGrid": {"nan"},
    "GSAG": set(),
}


def check_text_grid(raster: Raster, path: Path, driver: str, name: str) -> None:
    """Make an ESRI, GRASS or Surfer text grid check itself when it is read. Others are left."""
    if driver not in _GAP_WORDS:
        return
    gap_words = set(_GAP_WORDS[driver])

    def data_lines() -> Iterator[tuple[int, str]]:
        with open_text(path) as file:
            in_header = True
            for number, line in enumerate(file, 1):
                if driver == "GSAG":
                    in_header = number <= _SURFER_HEADER_LINES
                elif in_header and (entry := _KEYWORD.match(line)):
                    if entry[1].lower() in ("nodata_value", "null"):
                        gap_words.add(entry[2].lower())
                elif line.strip():
                    in_header = False
                if not in_header:
                    yield number, line

    raster.check_before_reading(
        lambda: check_count(count_values(data_lines(), gap_words, name), raster, name)
    )


def count_values(lines: Iterable[tuple[int, str]], gap_words: set[str], name: str) -> int:
    """The words on these numbered lines, each of which must be a number or mark a gap."""
    count = 0
    for number, line in lines:
        words = line.replace("\x1a", "").split()
        count += len(words)
        for word in () if _PLAIN.fullmatch(line) else words:
            if not (_PLAIN.fullmatch(word) or word.lower() in gap_words):
                raise InputError(
                    f"Line {number} of {name} has {word[:20]!r}, which is neither a plain number "
                    "nor the header's mark for a gap; correct it."
                )
    return count


def check_count(count: int, raster: Raster, name: str) -> None:
    if count != (wanted := raster.shape[0] * raster.shape[1]):
        problem = "is cut short or has lost values" if count < wanted else "has too many values"
        raise InputError(
            f"{name} {problem} ({count:,} for {wanted:,} cells); copy or export it again."
        )
