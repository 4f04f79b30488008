"""A rehearsal's verdict and figures, in words and for JSON."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from qmag_nav.report.track import summary as words
from qmag_nav.report.track.summary import metres
from qmag_nav.tracks.rehearsal import Outage, Rehearsal

_MOST_UNSCORED = 0.05
_MOST_LINES = 8


class Mark(NamedTuple):
    """Over the outages that lasted for this time."""

    time_s: float
    outages: int
    drms_m: float
    worst_m: float
    ins_drms_m: float


def against_time(outages: Sequence[Outage]) -> list[Mark]:
    marks = []
    for time_s in sorted({time_s for one in outages for time_s in one.curve}):
        errors_m = [one.curve[time_s] for one in outages if time_s in one.curve]
        drms_m, reckoned_m = np.sqrt(np.mean(np.square(errors_m), axis=0)).tolist()
        marks.append(Mark(time_s, len(errors_m), drms_m, max(errors_m)[0], reckoned_m))
    return marks


class Verdict(NamedTuple):
    """`cautions` say what flatters it. Times count from `first_s`."""

    rehearsal: Rehearsal
    require_m: float | None
    cautions: Sequence[str]
    first_s: float

    @property
    def misses(self) -> list[str]:
        figures, found = self.rehearsal.figures, []
        if figures.errors.worst_m > (self.require_m or math.inf):
            found.append(f"the error reaches {metres(figures.errors.worst_m)}")
        if figures.exceeded:
            found.append(f"{figures.exceeded:,} locked rows are outside their protection level")
        if (share := self.rehearsal.unscored_share) > _MOST_UNSCORED:
            found.append(f"{share:.0%} of the outage lacks a position, a reading or a truth")
        return found

    @property
    def has_passed(self) -> bool | None:
        return not self.misses if self.require_m else None

    def lines(self) -> list[tuple[str, str]]:
        rehearsal, outages, lines = self.rehearsal, self.rehearsal.outages, []
        figures, marks = rehearsal.figures, against_time(outages) * rehearsal.is_sweep
        if self.require_m:
            passed = f"PASSED: every row is within {self.require_m:g} m"
            missed = f"MISSED {self.require_m:g} m: {'; '.join(self.misses)}"
            lines.append(("Verdict", passed if self.has_passed else missed))
        lines += [("Caution", one) for one in (*self.cautions, *self.misses * (not self.require_m))]
        if len(outages) == 1:
            lines.append(("Outage", f"{self._span(outages[0])}: {figures.rows:,} rows"))
        else:
            how = ", each after unbroken GNSS" * rehearsal.is_sweep
            lines.append(("Outages", f"{len(outages)}{how}: {figures.rows:,} rows"))
        lines += words.error_lines(figures)
        scored = [one for one in outages if one.figures.errors.count and len(outages) > 1]
        label = "  outage"
        if rehearsal.is_sweep or len(scored) > _MOST_LINES:
            scored = sorted(scored, key=lambda one: one.figures.errors.worst_m)[-1:]
            label = "The worst outage"
        for one in scored:
            locked = f"{one.figures.available:.0%} locked"
            lines.append(
                (label, f"{self._span(one)}: {words.spread_words(one.figures.errors)}; {locked}")
            )
        for mark in marks[:: -math.ceil(len(marks) / _MOST_LINES) or 1][::-1]:
            errors = f"DRMS {metres(mark.drms_m)}, worst {metres(mark.worst_m)}"
            reckoned = f"dead reckoning {metres(mark.ins_drms_m)}; {mark.outages} of the outages"
            lines.append((f"After {mark.time_s:,g} s", f"{errors}; {reckoned}"))
        return lines

    def as_json(self) -> dict[str, Any]:
        outages = self.rehearsal.outages
        each = [
            words.known(dict(zip(("start_s", "end_s"), self._times_s(one), strict=True)))
            | words.error_figures(one.figures)
            for one in outages
        ]
        return words.error_figures(self.rehearsal.figures) | {
            "passed": self.has_passed,
            "misses": self.misses,
            "cautions": list(self.cautions),
            "outages": each,
            "against_time": [
                words.known(one._asdict()) | {"outages": one.outages}
                for one in against_time(outages)
            ],
        }

    def _times_s(self, outage: Outage) -> list[float]:
        return [round(time_s - self.first_s, 3) for time_s in outage.window]

    def _span(self, outage: Outage) -> str:
        start_s, end_s = self._times_s(outage)
        return f"from {start_s:g} s to " + (f"{end_s:g} s" if end_s < math.inf else "the end")
