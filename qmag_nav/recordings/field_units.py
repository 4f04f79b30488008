"""Refuses readings that are not the total field in the unit that they should have."""

import math
import shlex
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from qmag_nav.arrays import Array
from qmag_nav.errors import InputError, warn
from qmag_nav.localization.inputs import FieldReading
from qmag_nav.localization.tracking.screening import is_plausible
from qmag_nav.mapping.survey.readings import looks_total
from qmag_nav.recordings.tables.format import TableFormat
from qmag_nav.recordings.tables.recording import Recording
from qmag_nav.recordings.tables.units import FIELD_WORDS, NT_PER_UNIT

_JUDGED = 1000  # readings; enough to see past a sensor that is warming up
_LEAST_PLAUSIBLE_SHARE = 0.1
_EARTH_NT = (18_000.0, 72_000.0)
_STEADY_SHARE = 0.1  # a total field changes by less than this of itself; an anomaly by more
_MOST_IRON_NT = 5e6  # the range of the widest compasses


def likely_unit(values: ArrayLike, steady_share: float = _STEADY_SHARE) -> str:
    """The unit in which these numbers would be the Earth's total field; empty if there is none."""
    known = np.asarray(values, dtype=float)
    if not len(known := known[np.isfinite(known) & (known != 0)]):
        return ""
    low, middle, high = np.quantile(known, [0.05, 0.5, 0.95])
    fitting = (
        unit
        for unit, size in NT_PER_UNIT.items()
        if _EARTH_NT[0] < middle * size < _EARTH_NT[1] and high - low < steady_share * middle
    )
    return next(fitting, "")


def _give_flag(nt_per_unit: float) -> str:
    unit = next(unit for unit, size in NT_PER_UNIT.items() if size == nt_per_unit)
    return f"give --field-units {unit}"


@dataclass
class UnitCheck:
    """`what` names the column or topic, whose numbers were multiplied by `nt_per_unit`.

    `remedy` says how to apply a factor. The size of a vector `is_never_anomaly`. The unit that a
    user states in `form` is believed, and so is a file's own for what `is_compass`.
    """

    what: str
    nt_per_unit: float
    remedy: Callable[[float], str] = _give_flag
    is_never_anomaly: bool = False
    form: TableFormat = TableFormat()
    is_compass: bool = False
    _values_nt: list[float] = field(default_factory=list, init=False)
    _has_passed: bool = field(default=False, init=False)

    @classmethod
    def of(cls, recording: Recording, *, is_compass: bool = False) -> "UnitCheck":
        heading, is_vector = recording.field_heading, recording.is_size

        def remedy(factor: float) -> str:
            scaled = shlex.quote(f"field_nt={heading}*{factor:g}")
            return _give_flag(factor) + f", or --column {scaled}" * (not is_vector)

        what = f"{heading} in {recording.name}"
        is_compass = is_compass and bool(recording.field_unit)
        return cls(what, recording.field_scale, remedy, is_vector, recording.form, is_compass)

    def see(self, readings: Iterable[FieldReading]) -> None:
        if not self._has_passed:
            self._values_nt += [
                one.field_nt for one in readings if 0 < abs(one.field_nt) < math.inf
            ]
            if len(self._values_nt) >= _JUDGED:
                self.finish()

    def judge(self, values_nt: Array) -> None:
        """Judge a whole record at once."""
        known = values_nt[np.isfinite(values_nt) & (values_nt != 0)]
        self._values_nt = known[:: len(known) // _JUDGED + 1].tolist()
        self.finish()

    def finish(self) -> None:
        if not len(values_nt := np.array(self._values_nt)):
            raise InputError(f"{self.what} holds no valid reading; check the sensor and the log.")
        self._has_passed, usual_nt = True, np.median(values_nt)
        is_large, about = usual_nt > _EARTH_NT[1], f"{self.what} is about {usual_nt:,.0f} nT"
        # Some of a strong anomaly's values pass for a total field, but no total field is negative.
        least_share = 0.5 if np.mean(values_nt < 0) > 0.1 else _LEAST_PLAUSIBLE_SHARE
        is_total = np.mean([is_plausible(value) for value in values_nt]) >= least_share
        if self.form.is_anomaly and not self.is_never_anomaly:
            if looks_total(values_nt):
                raise InputError(f"{about}, which is no anomaly; leave out --anomaly.")
        elif not (is_total or self.is_compass and is_large and usual_nt < _MOST_IRON_NT):
            if not (self.form.field_units and (is_large or self.is_never_anomaly)):
                raise InputError(self._diagnosis(values_nt / self.nt_per_unit))
            message = f"{about} in the unit given, which is far from the Earth's field."
            warn(message, stacklevel=1)

    def _diagnosis(self, values: Array) -> str:
        low, middle, high = np.quantile(values, [0.05, 0.5, 0.95])
        wanted, is_vector = "tesla" if self.nt_per_unit == 1e9 else "nT", self.is_never_anomaly
        remedy = "give its unit with --field-units"
        if abs(middle * self.nt_per_unit) > _EARTH_NT[1]:
            cause = "is too large"
        elif is_vector:
            cause = "is too small"
        else:
            cause, remedy = "looks like an anomaly", "`localize` takes one with --anomaly"
        # Indoors, the total field is not steady.
        if not self.form.field_units and (
            unit := likely_unit(values, math.inf if is_vector else 1)
        ):
            name, advice = FIELD_WORDS[unit].split()[0], self.remedy(NT_PER_UNIT[unit])
            if is_vector or likely_unit(values):
                cause, remedy = f"looks like {name}", advice
            else:
                remedy += f", or if it is in {name}, {advice}"
            remedy += ", unless it is a compass in µT with much iron" * (is_vector and unit == "mG")
        return (
            f"{self.what} runs from {low:.5g} to {high:.5g}, which {cause}, but it must be the "
            f"total field in {wanted} (20,000 to 67,000 nT on Earth); {remedy}."
        )


def check_survey_unit(check: UnitCheck, recording: Recording, field_nt: Array) -> None:
    """A survey may hold anomalies, for which a total field in a larger unit would pass."""
    form = recording.form
    if not np.isfinite(field_nt).any() or looks_total(field_nt):
        return
    check.remedy = lambda factor: _give_flag(factor).replace("units", "units (or --units)")
    if check.is_never_anomaly:
        check.judge(field_nt)
    elif form.is_anomaly or form.field_units or recording.field_source == "anomaly_nt":
        return
    elif unit := likely_unit(field_nt, 0.02 if recording.field_unit else 0.5):
        raise InputError(
            f"{check.what} is about {np.nanmedian(field_nt):.5g}, which looks like "
            f"{FIELD_WORDS[unit].split()[0]}; {check.remedy(NT_PER_UNIT[unit])}. For an anomaly in "
            "nT, give --field anomaly."
        )
