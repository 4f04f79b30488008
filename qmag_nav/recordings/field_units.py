"""Refuses readings that are not the total field in the unit that they should have."""

import math
import shlex
from collections.abc import Callable, Iterable

import numpy as np
from numpy.typing import ArrayLike

from qmag_nav.errors import InputError
from qmag_nav.fieldmap.map_settings import NANOTESLA_PER_UNIT
from qmag_nav.localization.inputs import FieldReading
from qmag_nav.localization.tracking.screening import is_plausible
from qmag_nav.recordings.tables.recording import Recording

UNIT_WORDS = {
    "T": "tesla",
    "mT": "millitesla",
    "G": "gauss",
    "uT": "microtesla",
    "mG": "milligauss",
    "nT": "nanotesla",
    "pT": "picotesla",
}

_JUDGED = 1000  # readings; enough to see past a sensor that is warming up
_LEAST_PLAUSIBLE_SHARE = 0.1
_EARTH_NT = (18_000.0, 72_000.0)
_STEADY_SHARE = 0.1  # a total field changes by less than this of itself; an anomaly by more


def likely_unit(values: ArrayLike, steady_share: float = _STEADY_SHARE) -> str:
    """The unit in which these numbers would be the Earth's total field; empty if there is none."""
    known = np.asarray(values, dtype=float)
    if not len(known := known[np.isfinite(known) & (known != 0)]):
        return ""
    low, middle, high = np.quantile(known, [0.05, 0.5, 0.95])
    fitting = (
        unit
        for unit, size in NANOTESLA_PER_UNIT.items()
        if _EARTH_NT[0] < middle * size < _EARTH_NT[1] and high - low < steady_share * middle
    )
    return next(fitting, "")


class UnitCheck:
    """`what` names the column or topic, whose numbers were multiplied by `nt_per_unit`.

    `remedy` says how to apply a factor. The size of a vector `is_never_anomaly`.
    """

    def __init__(
        self,
        what: str,
        nt_per_unit: float,
        remedy: Callable[[float], str],
        is_never_anomaly: bool = False,
    ) -> None:
        self._what, self._nt_per_unit, self._remedy = what, nt_per_unit, remedy
        self._steady_share = math.inf if is_never_anomaly else _STEADY_SHARE
        self._values_nt: list[float] = []
        self._has_passed = False

    @classmethod
    def of(cls, recording: Recording, flag: str = "--field-units") -> "UnitCheck":
        heading, is_vector = recording.field_heading, recording.field_source == "mag_x"

        def remedy(factor: float) -> str:
            unit = next(unit for unit, size in NANOTESLA_PER_UNIT.items() if size == factor)
            scaled = shlex.quote(f"field_nt={heading}*{factor:g}")
            return f"give {flag} {unit}" + f", or --column {scaled}" * (not is_vector)

        return cls(f"{heading} in {recording.name}", recording.field_scale, remedy, is_vector)

    def see(self, readings: Iterable[FieldReading]) -> None:
        if not self._has_passed:
            values_nt = (reading.field_nt for reading in readings)
            self._values_nt += [value for value in values_nt if math.isfinite(value) and value]
            if len(self._values_nt) >= _JUDGED:
                self.finish()

    def judge(self, values_nt: np.ndarray) -> None:
        """Judge a whole record at once."""
        known = values_nt[np.isfinite(values_nt) & (values_nt != 0)]
        self._values_nt = known[:: len(known) // _JUDGED + 1].tolist()
        self.finish()

    def finish(self) -> None:
        values_nt = self._values_nt
        if not values_nt:
            raise InputError(f"{self._what} holds no valid reading; check the sensor and the log.")
        plausible = [value for value in values_nt if is_plausible(value)]
        # Some of a strong anomaly's values pass for a total field, but no total field is negative.
        is_signed = sum(value < 0 for value in values_nt) > len(values_nt) / 10
        self._has_passed = len(plausible) >= _LEAST_PLAUSIBLE_SHARE * len(values_nt)
        if not self._has_passed or (is_signed and len(plausible) < len(values_nt) / 2):
            raise InputError(self._diagnosis(np.array(values_nt) / self._nt_per_unit))

    def _diagnosis(self, values: np.ndarray) -> str:
        low, middle, high = np.quantile(values, [0.05, 0.5, 0.95])
        wanted = "tesla" if self._nt_per_unit == NANOTESLA_PER_UNIT["T"] else "nT"
        if unit := likely_unit(values, self._steady_share):
            return (
                f"{self._what} is about {middle:.5g}, which looks like {UNIT_WORDS[unit]}, but it "
                f"must be the total field in {wanted}; {self._remedy(NANOTESLA_PER_UNIT[unit])}."
            )
        is_small = abs(middle * self._nt_per_unit) < 2e4
        cause = "looks like an anomaly" if math.isfinite(self._steady_share) else "is too small"
        advice = "give the sensor's own readings, with the core field left in"
        if low > 0 and (unit := likely_unit(values, 1.0)):  # indoors, the total field is not steady
            advice += (
                f", or if they are {UNIT_WORDS[unit]}, {self._remedy(NANOTESLA_PER_UNIT[unit])}"
            )
        return (
            f"{self._what} runs from {low:.5g} to {high:.5g}, which "
            f"{cause if is_small else 'is too large'}, but it must be the total field in {wanted} "
            f"(20,000 to 67,000 nT on Earth); {advice}."
        )
