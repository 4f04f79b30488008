"""What a recording's times mean, and how those of another file are set beside them."""

import math
from dataclasses import dataclass

from qmag_nav.errors import InputError, warn

_UNSET_S = 365 * 86400.0


@dataclass(frozen=True)
class Clock:
    """The times of a recording are Unix seconds if it `is_dated`, and else seconds from a zero.

    `zero_s` is the Unix time of that zero, NaN if not even the day is known. `subject` begins a
    sentence about the times, and each doubt or caution ends one. Doubts are raised only by the
    commands to which they matter.
    """

    subject: str = "The times"
    words: str = "Unix time"
    time_format: str = "unix"
    is_dated: bool = True
    zero_s: float = 0.0
    zone_s: float = 0.0
    unit_doubt: str = ""
    hour_doubt: str = ""
    hour_caution: str = ""
    caution: str = ""

    @classmethod
    def of_stamps(cls, name: str, first_s: float, date_s: float = math.nan) -> "Clock":
        """The clock of a bag, which in a simulation starts at zero. `date_s` is when it began."""
        subject = f"The stamps in {name}"
        if not first_s < _UNSET_S:
            return cls(subject, "stamps")
        doubt = "start near zero; give their first moment, as in --date 2024-05-10T14:30:00Z"
        doubt *= not date_s % 86400
        return cls(subject, "stamps from zero", "s", False, date_s - first_s, hour_doubt=doubt)

    def require_seconds(self) -> None:
        """Refuse times whose steps may not be seconds."""
        if self.unit_doubt:
            raise InputError(f"{self.subject} {self.unit_doubt}.")
        self._warn(self.caution)

    def require_date(self) -> None:
        if math.isnan(self.zero_s):
            raise InputError(
                f"{self.subject} ({self.words}) hold no date, and the core field of 1970 is "
                "thousands of nT off; give the day with --date, as in --date 2024-05-10."
            )

    def shift_from_s(self, other: "Clock") -> float:
        """What to add to another file's times to put them on this clock.

        Two files without dates are taken to share their clock.
        """
        if self.is_dated and not other.is_dated:
            raise InputError(
                f"{other.subject} ({other.words}) hold no date or time of day, so they cannot be "
                "set beside those of the log; save them like 2024-05-10T14:30:00Z."
            )
        if not other.is_dated:
            return 0.0
        for clock in (self, other):
            if clock.hour_doubt:
                raise InputError(f"{clock.subject} {clock.hour_doubt}.")
            clock._warn(clock.hour_caution)
        self.require_date()
        return -self.zero_s

    def _warn(self, caution: str) -> None:
        if caution:
            warn(f"{self.subject} {caution}.", stacklevel=1)
