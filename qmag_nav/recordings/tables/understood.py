"""What a command took a file to say, for its summary."""

import math
import time
from collections import Counter
from dataclasses import dataclass, field
from typing import Any

from qmag_nav.errors import InputError
from qmag_nav.recordings.tables.cells import format_time
from qmag_nav.recordings.tables.clocks._numbers import from_gps_s
from qmag_nav.recordings.tables.clocks.clock import Clock

_GPS_IN_USE_S = 3e8


@dataclass
class Understood:
    """`sources` gives the heading or topic behind each quantity, with its unit.

    `choices` says where another could have served, and `blanked` counts the values not used.
    `unused` names the other columns or topics that look as if they could matter.
    """

    name: str
    layout: str = ""
    clock: Clock = field(default_factory=Clock)
    sources: dict[str, str] = field(default_factory=dict)
    choices: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    blanked: Counter[str] = field(default_factory=Counter)
    first_s: float = math.nan
    last_s: float = math.nan
    unused: list[str] = field(default_factory=list)

    @property
    def as_gps_s(self) -> float:
        """The first time if its numbers could also be GPS seconds, and else NaN."""
        if self.clock.time_format != "unix" or self.layout or not self.first_s > _GPS_IN_USE_S:
            return math.nan
        time_s = float(from_gps_s(self.first_s))
        return time_s if time_s < time.time() else math.nan

    @property
    def span(self) -> str:
        first, last = self._ends()
        return f"{first} to {last} ({self.clock.words})" * bool(first)

    def see(self, earliest_s: float, latest_s: float) -> None:
        if math.isfinite(earliest_s + latest_s):
            self.first_s, self.last_s = min(earliest_s, self.first_s), max(latest_s, self.last_s)

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def restate(self, name: str, unit: str) -> None:
        self.sources[name] = f"{self.sources[name].partition(' (')[0]} ({unit})"

    def chose(self, kept: int, seen: int, what: str) -> None:
        if not kept:
            raise InputError(f"Nothing is chosen of {self.name}, which runs from {self.span}.")
        self.note(f"{kept:,} of its {seen:,} {what} are chosen")

    def lines(self, label: str = "Read") -> list[tuple[str, str]]:
        """Labels and values."""
        blanked = "; ".join(f"{count:,} {cause}" for cause, count in (+self.blanked).items())
        used = (
            source if source.partition(" (")[0] == name else f"{name} = {source}"
            for name, source in self.sources.items()
        )
        lines = [
            (label, self.name + f" ({self.layout})" * bool(self.layout)),
            ("  using", "; ".join(used)),
            ("  times", self.span),
            *(("  or", choice) for choice in self.choices),
            ("  not used", ", ".join(self.unused)),
            *(("  note", note) for note in self.notes),
            ("  blanked", blanked),
        ]
        return [line for line in lines if line[1]]

    def as_json(self) -> dict[str, Any]:
        first, last = self._ends()
        return {
            "file": self.name,
            "layout": self.layout or None,
            "sources": self.sources,
            "clock": self.clock.words if first else None,
            "first_time": first or None,
            "last_time": last or None,
            "choices": self.choices,
            "notes": self.notes,
            "blanked": dict(+self.blanked),
            "unused": self.unused,
        }

    def _ends(self) -> list[str]:
        times = (format_time(t, as_date=self.clock.is_dated) for t in (self.first_s, self.last_s))
        return [time.replace(".000Z", "Z") for time in times]
