"""The columns that a reader wants, and how they are found among a file's headings."""

import functools
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal

from qmag_nav.errors import InputError
from qmag_nav.recordings.tables.units import heading_key, spellings, split_bracket, unit_in
from qmag_nav.settings import suggestion

UNUSED = "none"  # NAME=none leaves a column out
Keys = dict[str, list[str]]
Factors = dict[str, float]

_SCALED = re.compile(r"(.+?)\s*\*\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)")


@dataclass(frozen=True)
class Column:
    """A heading matches `name` or an alias, earlier ones first.

    It may end in a unit of `quantity`, which is converted, or in one of `units`, which is not.
    `synonyms` are other names by which `--column` knows it.
    """

    name: str
    aliases: tuple[str, ...] = ()
    units: tuple[str, ...] = ()
    kind: Literal["number", "time", "text"] = "number"
    required: bool = True
    quantity: str = ""
    synonyms: tuple[str, ...] = ()

    def optional(self) -> "Column":
        return replace(self, required=False)

    def keys(self) -> list[str]:
        return list(_units_by_key(self))

    def unit_of(self, heading: str) -> str:
        """The symbol of the unit that a heading states; empty if it states none."""
        joined = _units_by_key(self).get(heading_key(heading), "")
        return unit_in(heading, self.quantity) or (joined if len(joined) > 1 else "")


@functools.cache
def _units_by_key(column: Column) -> dict[str, str]:
    endings = {"": "", **dict.fromkeys(map(heading_key, column.units), "")}
    endings |= spellings(column.quantity)
    units: dict[str, str] = {}
    for name in map(heading_key, (column.name, *column.aliases)):
        for ending, unit in endings.items():
            if name + ending not in ("th", "tmin"):  # thorium, and a temperature
                units[name + ending] = units.get(name + ending) or unit
    return units


def parse_overrides(pairs: Iterable[str] | None, option: str = "--column") -> dict[str, str]:
    """From NAME=HEADING, as typed. `HEADING*1000` also scales the numbers.

    A log's second field_nt becomes field_nt_2, another sensor, and so on.
    """
    overrides: dict[str, str] = {}
    fields: list[str] = []
    for pair in pairs or ():
        for part in re.split(r",(?=\s*\w+\s*=)", pair):
            name, _, heading = (word.strip() for word in part.partition("="))
            if not (name and heading):
                raise InputError(f"{option} takes NAME=HEADING, as in time=UTC, not {pair!r}.")
            if heading_key(name) in ("field", "fieldnt") and option == "--column":
                fields += [heading] * (heading not in fields)
                name = f"field_nt_{place + 1}" if (place := fields.index(heading)) else name
            if overrides.setdefault(name, heading) != heading:
                raise InputError(f"{option} gives {name} as {overrides[name]} and as {heading}.")
    return overrides


def known_to(columns: Sequence[Column], overrides: Mapping[str, str]) -> dict[str, str]:
    """Those of the overrides that name one of these columns."""
    names = {heading_key(name) for one in columns for name in (one.name, *one.synonyms)}
    return {name: heading for name, heading in overrides.items() if heading_key(name) in names}


def given_keys(columns: Sequence[Column], overrides: Mapping[str, str]) -> tuple[Keys, Factors]:
    """As `with_overrides`, but only for the columns that the overrides name."""
    known = {heading_key(name): one for one in columns for name in one.synonyms}
    known |= {heading_key(one.name): one for one in columns}
    for given in overrides:
        if heading_key(given) not in known:
            hint = suggestion(given, [one.name for one in columns])
            raise InputError(f"There is no column {given!r} to rename; {hint}")
    headings = {known[heading_key(given)]: heading for given, heading in overrides.items()}
    keys, factors = {}, {}
    for column, heading in headings.items():
        name, endings = column.name, ("", *spellings(column.quantity))
        if scaled := _SCALED.fullmatch(heading):
            heading, factors[name] = scaled[1], float(scaled[2])
            if not 0 < abs(factors[name]) < math.inf:
                raise InputError(
                    f"The factor for {name} must be finite and not 0, not {scaled[2]}."
                )
        key = heading_key(heading)
        keys[name] = [] if key == UNUSED else [key + ending for ending in endings]
    return keys, factors


def with_overrides(columns: Sequence[Column], overrides: Mapping[str, str]) -> tuple[Keys, Factors]:
    """The heading keys to look for, and the factors that were asked for, by column name."""
    given, factors = given_keys(columns, overrides)
    named = {keys[0] for keys in given.values() if keys}
    free = {one.name: [key for key in _units_by_key(one) if key not in named] for one in columns}
    return free | given, factors


def find_all(headings: Sequence[str], keys: Mapping[str, list[str]]) -> dict[str, list[int]]:
    """For each column that is there, the places of the headings that could serve, best first."""
    places: dict[str, list[int]] = {}
    for place, heading in enumerate(headings):
        places.setdefault(heading_key(heading), []).append(place)
    found = {
        name: [place for key in wanted if key in places for place in places[key]]
        for name, wanted in keys.items()
    }
    return {name: each for name, each in found.items() if each}


def find_columns(headings: Sequence[str], keys: Mapping[str, list[str]]) -> dict[str, int]:
    """The place among the headings of each column that is there."""
    return {name: places[0] for name, places in find_all(headings, keys).items()}


def in_unknown_units(headings: Sequence[str], keys: list[str]) -> list[str]:
    """The headings that would match but for what they have in brackets."""
    return [one for one in headings if heading_key(split_bracket(one)[0]) in keys]
