"""The size of a compass's corrected field: whether it can be the Earth's, and what that settles."""

import math
from dataclasses import replace

import numpy as np

from qmag_nav.arrays import Array
from qmag_nav.compensation.compass import SIZE_RATIO, CompassCalibration
from qmag_nav.errors import InputError, warn

_EARTH_NT = (10_000.0, 120_000.0)  # room for a building's steel, and none for a factor of ten
_POLAR_NT = 5000.0
_LEVEL_SHARE = 0.9  # above it, a gain that is a few percent out hides all of the part along up
CHECK_UNIT = "check the readings' unit, and give it with --field-units"


def check_size(field_nt: Array, *, sees_up: bool) -> None:
    """Level turns leave any offset along up in the field, so that may be large by right."""
    size_nt, level_nt = _sizes_nt(field_nt)
    what, known_nt = ("field", size_nt) if sees_up else ("level field", level_nt)
    found = f"With the iron out, the {what} is {known_nt / 1e3:.3g} µT"
    if size_nt < _EARTH_NT[0] or known_nt > _EARTH_NT[1]:
        raise InputError(f"{found}, which cannot be the Earth's (22 to 67 µT); {CHECK_UNIT}.")
    if known_nt < _POLAR_NT:
        warn(f"{found}, as the Earth's is only near a magnetic pole; {CHECK_UNIT}.")
    if size_nt > _EARTH_NT[1]:
        warn(
            f"The field is still {size_nt / 1e3:.0f} µT, since level turns cannot show the offset "
            "along up; tumble the vehicle through all attitudes, or move the compass from its iron."
        )


def with_size(
    calibration: CompassCalibration, field_nt: Array, earth_nt: float, *, sees_up: bool
) -> CompassCalibration | None:
    """The true total field settles the gain, or else the offset along up, the larger error.

    None where the field is too near level for that.
    """
    size_nt, level_nt = _sizes_nt(field_nt)
    if not max(size_nt / 3, 0 if sees_up else level_nt / SIZE_RATIO) < earth_nt < 3 * size_nt:
        raise InputError(
            f"--earth-nt {earth_nt:g} is far from the readings ({size_nt:.0f} nT); give the total "
            "field, in nT, or leave it out."
        )
    if sees_up:
        return replace(calibration, matrix=calibration.matrix * earth_nt / size_nt)
    if level_nt > _LEVEL_SHARE * earth_nt:
        warn(
            f"--earth-nt {earth_nt:g} is not used: the level field alone is {level_nt:.0f} nT, so "
            "the total says too little of the part along up; a tumble shows that offset."
        )
        return None
    up_nt = float(np.median(field_nt[:, 2]))
    extra_nt = up_nt - math.copysign(math.sqrt(earth_nt**2 - level_nt**2), up_nt)
    shift_nt = np.linalg.solve(calibration.matrix, [0, 0, extra_nt])
    return replace(calibration, offset_nt=calibration.offset_nt + shift_nt)


def _sizes_nt(field_nt: Array) -> list[float]:
    """Of the whole, and of its level part."""
    return [float(np.median(np.linalg.norm(field_nt[:, :axes], axis=1))) for axes in (3, 2)]
