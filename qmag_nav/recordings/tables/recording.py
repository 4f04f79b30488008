"""The one way that every command reads a table: by the whole vocabulary, saying what it found."""

import re
import shlex
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np

from qmag_nav.arrays import Array
from qmag_nav.errors import warn
from qmag_nav.geo.dates import format_date
from qmag_nav.recordings.tables import units, vocabulary
from qmag_nav.recordings.tables._flags import Flags
from qmag_nav.recordings.tables._matching import Matching
from qmag_nav.recordings.tables.clocks.clock import Clock
from qmag_nav.recordings.tables.columns import Column, in_unknown_units
from qmag_nav.recordings.tables.format import TableFormat
from qmag_nav.recordings.tables.header import missing_columns
from qmag_nav.recordings.tables.reader import LINE, Table, open_matching
from qmag_nav.recordings.tables.understood import Understood

VECTOR_NAMES, FLUX_NAMES, GNSS_NAMES, OFFSET_NAMES = (
    tuple(column.name for column in triple)
    for triple in (vocabulary.VECTOR, vocabulary.FLUX, vocabulary.GNSS, vocabulary.OFFSET)
)
SENSOR_NAMES = ("field_nt", *(column.name for column in vocabulary.MORE_FIELDS))
# What may fill field_nt, best first. "mag_x" is the size of the vector.
SENSOR_FIELD = ("field_nt", "mag_x", "anomaly_nt")
SURVEY_FIELD = ("anomaly_nt", "field_nt", "mag_x")
ANOMALY_FIELD = ("anomaly_nt", "field_nt")
COMPASS_FIELD = ("mag_x", "field_nt")
STATION_FIELD = ("diurnal_nt", "field_nt", "base_nt", "mag_x", "anomaly_nt")


@contextmanager
def open_recording(
    path: str | Path,
    form: TableFormat,
    required: Sequence[str],
    *,
    field: Sequence[str] = SENSOR_FIELD,
    extras: Sequence[str] = (),
) -> Iterator["Recording"]:
    """`extras` name more columns of numbers, all required."""
    columns = [
        replace(one, required=one.name in (*required, *extras)) for one in vocabulary.VOCABULARY
    ]
    columns = [one for one in columns if one.name not in extras or one.kind == "number"]
    names = [column.name for column in columns]
    columns += [Column(name) for name in extras if name not in names]
    stand_ins = {flux: [part] for flux, part in zip(FLUX_NAMES, VECTOR_NAMES, strict=True)}
    matching = Matching(path, columns, form, stand_ins | {"field_nt": [*field, FLUX_NAMES[0]]})
    matching.bare_headings = (
        VECTOR_NAMES if "time" not in required and field != SURVEY_FIELD else ()
    )
    with open_matching(matching) as table:
        yield Recording(table, matching, field if "field_nt" in required else ())


class Recording:
    """`field_source` is the one of `field` that fills `field_nt`."""

    def __init__(self, table: Table, matching: Matching, field: Sequence[str]) -> None:
        self.table, self._matching, self.form = table, matching, matching.form
        self.name, self.option = str(table.path), matching.form.option
        self._aliases = self._triples()
        self.field_source = self._choose_field(field) if field else ""
        self._field_rivals = [name for name in field if name != self.field_source]
        self.understood = Understood(self.name, table.sheet.layout, notes=table.sheet.notes)

    @property
    def clock(self) -> Clock | None:
        return self.table.times.clock if self.table.times else None

    @property
    def is_size(self) -> bool:
        """Whether the readings are the size of a vector."""
        return self.field_source == "mag_x"

    @property
    def field_heading(self) -> str:
        headings = ", ".join(self.table.found[name] for name in self._field_columns)
        return f"The size of {headings}" if self.is_size else headings

    @property
    def field_scale(self) -> float:
        """The nT in one of the file's numbers."""
        return self._scale(self._field_columns[0])

    @property
    def field_unit(self) -> str:
        """As the user or the file states it; empty if neither does."""
        return self.form.field_units or self.table.unit_of(self._field_columns[0])

    def has(self, *names: str) -> bool:
        return all(self._aliases.get(name, name) in self.table.places for name in names)

    def is_named(self, name: str) -> bool:
        """Whether the user gave this column's heading."""
        return name in self._matching.named

    def prefer(self, pattern: str, *names: str) -> bool:
        """Take headings that hold this pattern, if there is one with values for every name."""
        table = self.table

        def fits(place: int) -> bool:
            key = units.heading_key(table.headings[place])
            return bool(re.search(pattern, key)) and table.has_values(place)

        if not all(any(map(fits, table.places.get(name, ()))) for name in names):
            return False
        for name in names:
            table.places[name].sort(key=lambda place: not fits(place))
        return True

    def require(self, *names: str) -> None:
        if missing := [name for name in names if not self.has(name)]:
            raise missing_columns(self.name, missing, self.table.headings, self.form.option)

    def chunks(self, *wanted: str, rows: int = 2000) -> Iterator[dict[str, Array]]:
        """Some rows at a time, with `LINE` and those of the wanted columns that the file has."""
        table, understood = self.table, self.understood
        understood.clock = (self.clock if "time" in wanted else None) or Clock()
        sources = {name: self._sources(name) for name in wanted}
        sources = {name: each for name, each in sources.items() if set(each) <= set(table.places)}
        scales = {one: self._scale(one) for each in sources.values() for one in each}
        flags = Flags(table, self._matching, {name: each[0] for name, each in sources.items()})
        scales |= dict.fromkeys(flags.names, 1.0)
        self._describe(wanted, sources)
        if self.option == "--column":  # a truth or a station is often a log with much else in it
            understood.unused = self._unused([*scales, "date"])
        for read in table.chunks(rows, scales):
            chunk = {LINE: read[LINE]}
            for name, each in sources.items():
                parts = [read[one] for one in each]
                chunk[name] = parts[0] if len(each) == 1 else np.linalg.norm(parts, axis=0)
            flags.blank(chunk, read, understood.blanked)
            if "time" in chunk and np.isfinite(chunk["time"]).any():
                understood.see(np.nanmin(chunk["time"]), np.nanmax(chunk["time"]))
            for heading, count in table.nulls.items():
                understood.blanked[f"null marks in {heading}"] = count
            yield chunk
        if np.isfinite(understood.as_gps_s) and not self.form.time_format:
            day = format_date(understood.as_gps_s)
            understood.choices.append(f"as GPS seconds, the times are of {day}: --time-format gps")

    def _triples(self) -> dict[str, str]:
        """Each of the two vectors stands in for the other, if that is absent."""
        for own, other in ((VECTOR_NAMES, FLUX_NAMES), (FLUX_NAMES, VECTOR_NAMES)):
            if not set(own) <= set(self.table.places) and set(other) <= set(self.table.places):
                return dict(zip(own, other, strict=True))
        return {}

    def _choose_field(self, order: Sequence[str]) -> str:
        there = [n for n in order if self.has(*(VECTOR_NAMES if n == "mag_x" else [n]))]
        if not there:
            self.require(*VECTOR_NAMES)
        if "field_nt" in there and self.is_named("field_nt"):
            return "field_nt"
        if order == SURVEY_FIELD:
            if "mag_x" in there and any(map(self.is_named, VECTOR_NAMES)):
                return "mag_x"
            if units.heading_key(self.table.found.get("field_nt", "")) == "fieldnt":
                return "field_nt"
        return next((name for name in there if self.is_named(name) and name != "mag_x"), there[0])

    @property
    def _field_columns(self) -> list[str]:
        names = VECTOR_NAMES if self.is_size else [self.field_source]
        return [self._aliases.get(name, name) for name in names]

    def _sources(self, name: str) -> list[str]:
        return self._field_columns if name == "field_nt" else [self._aliases.get(name, name)]

    def _scale(self, name: str) -> float:
        """The user's unit is that of the readings, and of a vector that states none."""
        if self._matching.columns[name].kind != "number":
            return 1.0
        if self._takes_given_unit(name):
            size = units.size_of(self.form.field_units, "field")
            return self.table.factors.get(name, 1.0) * size
        return self.table.scale_of(name)

    def _takes_given_unit(self, name: str) -> bool:
        if not self.form.field_units or not self.field_source:
            return False
        is_bare = name in (*VECTOR_NAMES, *FLUX_NAMES) and not self.table.unit_of(name)
        return is_bare or name in (*self._field_columns, *SENSOR_NAMES[1:])

    def _describe(self, wanted: Sequence[str], sources: dict[str, list[str]]) -> None:
        table, understood = self.table, self.understood
        for name, each in sources.items():
            text = ", ".join(table.found[one] for one in each)
            if name == "time" and table.times and table.times.uses_dates:
                text = f"{table.found['date']} + {text}"
            size = "size of " * (len(each) > 1)
            understood.sources[name] = size + text + self._unit_words(each[0], text)
            places = table.places[each[0]][1:] if len(each) == 1 else []
            if name == "field_nt" and not self.is_named(name):
                scalars = (one for one in self._field_rivals if one != "mag_x")
                places = places + [p for one in scalars for p in table.places.get(one, [])]
            if len(each) > 1 and all(len(table.places[one]) > 1 for one in each):
                self._offer_vector(each)
            if name not in (*VECTOR_NAMES, *FLUX_NAMES):
                self._offer(name, places)
        for name in (name for name in wanted if name not in sources):
            keys = self._matching.columns[name].keys()
            if self._matching.is_unused(name):
                continue
            for heading in in_unknown_units(table.headings, keys):
                warn(
                    f"{heading} in {self.name} is not used, since its unit is unknown; to use it, "
                    f"give {self.form.option} '{name}={heading}*FACTOR'.",
                    stacklevel=1,
                )

    def _unused(self, read: Iterable[str]) -> list[str]:
        table = self.table
        used = {table.places[name][0] for name in read if name in table.places}
        said = " ".join(self.understood.choices)
        return [
            heading
            for place, heading in enumerate(table.headings)
            if re.search(vocabulary.RELEVANT, units.heading_key(heading))
            and not (place in used or re.search(rf"(?<!\w){re.escape(heading)}(?!\w)", said))
            and table.has_values(place)
        ]

    def _offer(self, name: str, places: list[int]) -> None:
        others = [self.table.headings[place] for place in places if self.table.has_values(place)]
        if others := [one for one in others if one not in GNSS_NAMES]:
            example = shlex.quote(f"{name}={others[0]}")
            self.understood.choices.append(
                f"{', '.join(others)} could be {name} too: {self.form.option} {example}"
            )

    def _offer_vector(self, names: list[str]) -> None:
        others = {name: self.table.headings[self.table.places[name][1]] for name in names}
        example = shlex.quote(",".join(f"{name}={one}" for name, one in others.items()))
        self.understood.choices.append(f"a second vector could serve: {self.form.option} {example}")

    def _unit_words(self, name: str, heading: str) -> str:
        column = self._matching.columns[name]
        if column.kind != "number" or not column.quantity:
            return ""
        if self._takes_given_unit(name):
            return f" ({self.form.field_units}, as given)"
        if name in self.table.factors:
            return f" × {self.table.factors[name]:g}"
        if unit := self.table.unit_of(name):
            return "" if units.split_bracket(heading)[1] else f" ({unit})"
        return f" ({units.own_unit(column.quantity)}{', assumed' * (column.quantity != 'degrees')})"
