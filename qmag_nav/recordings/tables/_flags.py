"""The columns by which an instrument says that a value is not valid."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np

from qmag_nav.arrays import Array
from qmag_nav.errors import warn
from qmag_nav.recordings.tables._matching import Matching
from qmag_nav.recordings.tables.columns import Column
from qmag_nav.recordings.tables.reader import Table
from qmag_nav.recordings.tables.units import heading_key, split_bracket
from qmag_nav.recordings.tables.vocabulary import GNSS, INS, MORE_FIELDS, VECTOR

_FIELDS = ("field_nt", *(column.name for column in (*VECTOR, *MORE_FIELDS)))
_FIXES = tuple(column.name for column in GNSS)
_PLACES = ("latitude", "longitude", "x_m", "y_m", *_FIXES)
_SUSPECT_ROWS = 20
_FALSE = {"false", "f", "no", "n", "invalid", "bad", "v", "void", "nofix", "unlocked"}
_GOOD_WORDS, _BAD_WORDS = ("valid", "isvalid", "validity", "ok"), ("invalid", "bad")


class Flags:
    """`used` gives, for each wanted name, the table's column behind it. Read `names` too."""

    def __init__(self, table: Table, matching: Matching, used: Mapping[str, str]) -> None:
        self._table, self._option = table, matching.form.option
        self._marks: dict[str, tuple[list[str], bool]] = {}  # what each blanks, and if true is good
        self._judged: set[str] = set()
        if not matching.is_unused("valid"):
            self._find(matching, used)
        self.names = list(self._marks)

    def _find(self, matching: Matching, used: Mapping[str, str]) -> None:
        table = self._table
        height = table.found.get("altitude_m", "").casefold()
        is_from_fix = "latitude" in used or re.search("gps|gnss", height)  # or it is a barometer's
        places = (*_PLACES, "altitude_m") if is_from_fix else _PLACES
        general = _FIELDS if "field_nt" in used else places
        for flag, group in (("field_valid", _FIELDS), ("fix_valid", places), ("valid", general)):
            names = [name for name in group if name in used]
            if names and flag in table.places and flag not in used:
                self._marks[flag] = names, True
        taken = {table.places[flag][0] for flag in self._marks}
        headings = {
            name: table.found[one]
            for name, one in used.items()
            if matching.columns[one].kind != "text"
        }
        for name, (place, is_good) in _own_flags(table.headings, headings).items():
            if place not in taken:
                flag = f"{name} flag"
                matching.columns[flag], table.places[flag] = Column(flag, kind="text"), [place]
                self._marks[flag] = [name], is_good

    def blank(self, chunk: dict[str, Array], read: dict[str, Array], counts: Counter[str]) -> None:
        """Put NaN in `chunk` where the flags in `read` say so, and count it by cause."""

        def blank(rows: Array, names: Sequence[str], cause: str) -> None:
            counts[cause] += int((rows & np.isfinite(chunk[names[0]])).sum())
            for name in set(names) & set(chunk):
                chunk[name] = np.where(rows, np.nan, chunk[name])

        for triple in (("latitude", "longitude", "altitude_m"), _FIXES, [one.name for one in INS]):
            if triple[0] in chunk and triple[1] in chunk:  # as a receiver without a fix reports
                blank((chunk[triple[0]] == 0) & (chunk[triple[1]] == 0), triple, "places at 0, 0")
        for flag, (names, is_good) in self._marks.items():
            cells, heading = read[flag], self._table.found[flag]
            rows = _are_false(cells) if is_good else ~_are_false(cells) & (cells != "")
            blank(rows, names, f"marked not valid by {heading}")
            if (
                flag not in self._judged
                and len(rows) >= _SUSPECT_ROWS
                and rows.all()
                and "field_nt" in names
            ):
                warn(
                    f"{heading} marks all the first readings of {self._table.path} as not valid; "
                    f"if it means something else, give {self._option} valid=none.",
                    stacklevel=1,
                )
            self._judged.add(flag)


def _are_false(cells: Array) -> Array:
    """Zero, a negative number, or a word for no. An empty cell says nothing."""
    words, which = np.unique(cells, return_inverse=True)
    return np.array([_is_false(word) for word in words.tolist()])[which]


def _is_false(word: str) -> bool:
    try:
        return float(word.replace(",", ".")) <= 0
    except ValueError:
        return heading_key(word) in _FALSE


def _own_flags(headings: Sequence[str], used: Mapping[str, str]) -> dict[str, tuple[int, bool]]:
    """For columns such as `alt` that have an `alt_valid`: its place, and whether true is good."""
    places = {heading_key(heading): place for place, heading in enumerate(headings)}
    flags = {}
    for name, heading in used.items():
        bare = split_bracket(heading)[0]
        stems = {heading_key(stem) for stem in (bare, bare.rpartition("_")[0], name)} - {""}
        for word in (*_GOOD_WORDS, *_BAD_WORDS):
            for key in {key for stem in stems for key in (stem + word, word + stem)} & set(places):
                flags[name] = places[key], word in _GOOD_WORDS
    return flags
