"""The columns that a reader wants, and how they are found among a file's headings."""

import math
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal

from qmag_nav.errors import InputError
from qmag_nav.settings import suggestion


@dataclass(frozen=True)
class Column:
    """A heading matches `name` or an alias, earlier ones first, with or without one of `units`.

    Case, spaces and punctuation do not count, so "Altitude (m)" is `altitude_m`.
    """

    name: str
    aliases: tuple[str, ...] = ()
    units: tuple[str, ...] = ()
    kind: Literal["number", "time", "text"] = "number"
    required: bool = True

    def optional(self) -> "Column":
        return replace(self, required=False)

    def keys(self) -> list[str]:
        names = (self.name, *self.aliases)
        return [heading_key(name + unit) for name in names for unit in ("", *self.units)]


TIME = Column(
    "time",
    ("timestamp", "datetime", "utc", "unix_time", "time_unix", "epoch", "stamp", "t", "seconds"),
    ("s", "sec", "seconds", "utc", "iso", "unix", "z"),
    kind="time",
)
LATITUDE = Column("latitude", ("lat",), ("deg", "degrees", "n", "wgs84"))
LONGITUDE = Column("longitude", ("lon", "long", "lng"), ("deg", "degrees", "e", "wgs84"))
ALTITUDE = Column("altitude_m", ("altitude", "alt", "height"), ("m", "metres"), required=False)
FIELD = Column(
    "field_nt", ("total_field", "field", "total", "tmi", "mag", "magnetic_field", "f"), ("nt",)
)
FLUX = tuple(
    Column(
        f"flux_{axis}_nt",
        tuple(f"{name}_{axis}" for name in ("flux", "fluxgate", "vector", "mag", "b", "m")),
        ("nt", "ut", "µt", "t", "gauss", "mg"),  # any unit will do: only the direction is used
    )
    for axis in "xyz"
)


def heading_key(heading: str) -> str:
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", heading).casefold())


def parse_overrides(pairs: Iterable[str] | None, option: str = "--column") -> dict[str, str]:
    """From NAME=HEADING, as typed. `HEADING*1000` also scales the numbers."""
    overrides = {}
    for pair in pairs or ():
        for part in re.split(r",(?=\s*\w+\s*=)", pair):
            name, _, heading = (word.strip() for word in part.partition("="))
            if not (name and heading):
                raise InputError(f"{option} takes NAME=HEADING, as in time=UTC, not {pair!r}.")
            overrides[name] = heading
    return overrides


def with_overrides(
    columns: Sequence[Column], overrides: Mapping[str, str]
) -> tuple[dict[str, list[str]], dict[str, float]]:
    """The heading keys to look for, and the factors that were asked for, by column name."""
    keys = {column.name: column.keys() for column in columns}
    names = {heading_key(name): name for name in keys}
    factors, taken = {}, {}
    for given, heading in overrides.items():
        if (name := names.get(heading_key(given))) is None:
            raise InputError(f"There is no column {given!r} to rename; {suggestion(given, keys)}")
        if scaled := re.fullmatch(
            r"(.+?)\s*\*\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)", heading
        ):
            heading, factors[name] = scaled[1], float(scaled[2])
            if not 0 < abs(factors[name]) < math.inf:
                raise InputError(
                    f"The factor for {name} must be finite and not 0, not {scaled[2]}."
                )
        taken[name] = [heading_key(heading)]
    free = {name: [key for key in own if [key] not in taken.values()] for name, own in keys.items()}
    return free | taken, factors


def find_columns(headings: Sequence[str], keys: Mapping[str, list[str]]) -> dict[str, int]:
    """The place among the headings of each column that is there."""
    found = [heading_key(heading) for heading in headings]
    places = {}
    for name, wanted in keys.items():
        if key := next((key for key in wanted if key in found), None):
            places[name] = found.index(key)
    return places
