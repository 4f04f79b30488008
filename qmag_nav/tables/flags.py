"""The columns by which an instrument says that a value is not valid."""

from collections.abc import Mapping, Sequence

import numpy as np

from qmag_nav.arrays import Array
from qmag_nav.tables.units import heading_key, split_bracket

_FALSE = {"false", "f", "no", "n", "invalid", "bad", "v", "void", "nofix", "unlocked"}
_GOOD_WORDS, _BAD_WORDS = ("valid", "isvalid", "validity", "ok"), ("invalid", "bad")


def is_false(cells: Array) -> Array:
    """Zero, a negative number, or a word for no. An empty cell says nothing."""
    words, which = np.unique(cells, return_inverse=True)
    return np.array([_is_false(word) for word in words.tolist()])[which]


def is_true(cells: Array) -> Array:
    return ~is_false(cells) & (cells != "")


def _is_false(word: str) -> bool:
    try:
        return float(word.replace(",", ".")) <= 0
    except ValueError:
        return heading_key(word) in _FALSE


def own_flags(headings: Sequence[str], used: Mapping[str, str]) -> dict[str, tuple[int, bool]]:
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
