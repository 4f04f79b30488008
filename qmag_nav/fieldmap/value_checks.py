"""From a file's stored numbers to nT, with a word about everything that has to be inferred."""

import math

import numpy as np

from qmag_nav.arrays import Array
from qmag_nav.errors import InputError, warn
from qmag_nav.fieldmap.map_settings import NANOTESLA_PER_UNIT, MapSettings, unit_symbol

_NO_UNIT = ("", "1", "none", "unknown", "unspecified", "z", "-")
_NINES = [10.0**digits - part for digits in range(3, 10) for part in (1, 0.1, 0.01)]
_MARKS = np.unique(np.array([*_NINES, 8888, 88888, 32767, 32768, 65535, 2**31], np.float32))
_NEVER_A_FIELD = 1e12
_TOTAL_FIELD_NT = (15e3, 80e3)
_SAMPLES = 200_000


def mark_gaps(stored: Array, nodata: float, name: str) -> None:
    """Turn into NaN, in place, the user's `nodata` or else what looks like an undeclared one."""
    if not math.isnan(nodata):
        with np.errstate(over="ignore"):
            stored[(stored == np.float32(nodata)) | (np.abs(stored) > _NEVER_A_FIELD)] = np.nan
        return
    stored[np.isinf(stored)] = np.nan
    found = []
    for find in (_absurd_values, _customary_marks, _lone_extremes):
        if marks := find(stored):
            stored[np.isin(stored, np.array(marks, np.float32))] = np.nan
            found += marks
    if found:
        warn(
            f"{name} holds {' and '.join(f'{mark:.8g}' for mark in found[:3])} without declaring "
            "it as nodata, and those cells are taken as gaps; --map-nodata (map.nodata) settles it."
        )
    sample = _sample(stored)
    zeros = np.count_nonzero(sample == 0)
    if 0.01 * sample.size < zeros < 100 * np.count_nonzero(sample % 1) and zeros > 20:
        nearly = np.count_nonzero(np.abs(sample) < 0.1 * sample.std()) - zeros
        if zeros > nearly / 2:
            warn(
                f"{zeros / sample.size:.0%} of {name} is exactly 0, which is taken as the field; "
                "if it marks gaps, give --map-nodata 0 (map.nodata)."
            )


def _absurd_values(stored: Array) -> list[float]:
    absurd = stored[(stored > _NEVER_A_FIELD) | (stored < -_NEVER_A_FIELD)]
    return np.unique(absurd).tolist()


def _customary_marks(stored: Array) -> list[float]:
    """Numbers such as -9999 that stand alone, or are far commoner than their neighbours."""
    large = stored[(stored > 0.9 * _MARKS[0]) | (stored < -0.9 * _MARKS[0])]
    marks = np.unique(large[np.isin(np.abs(large), _MARKS)])
    others = large[~np.isin(large, marks)]
    found = []
    for mark in marks.tolist():
        near = np.count_nonzero(np.abs(others - mark) < 0.1 * abs(mark))
        if near == 0 or np.count_nonzero(large == mark) > 10 + near / 10:
            found.append(mark)
    return found


def _lone_extremes(stored: Array) -> list[float]:
    """A least or greatest value that repeats, far from all the others."""
    found = []
    for extreme in {float(end.reduce(stored, axis=None)) for end in (np.fmin, np.fmax)}:
        is_extreme = stored == extreme
        if np.count_nonzero(is_extreme) >= 4 or abs(extreme) >= 1e6:
            low = np.fmin.reduce(stored, axis=None, where=~is_extreme, initial=np.inf)
            high = np.fmax.reduce(stored, axis=None, where=~is_extreme, initial=-np.inf)
            if 0 < 3 * (high - low) < max(low - extreme, extreme - high):
                found.append(extreme)
    return found


def nanotesla_per_unit(declared: str, settings: MapSettings, name: str) -> float:
    if settings.units != "auto":
        return NANOTESLA_PER_UNIT[settings.units]
    unit = "nT" if declared.strip().lower() in _NO_UNIT else unit_symbol(declared)
    if unit in NANOTESLA_PER_UNIT:
        return NANOTESLA_PER_UNIT[unit]
    raise InputError(
        f"{name} gives its unit as {declared!r}, which is not one of a magnetic field; if it is "
        "an anomaly all the same, give --map-units nT (map.units)."
    )


def check_magnitude(values_nt: Array, settings: MapSettings, name: str, *, has_unit: bool) -> None:
    """Refuse values that cannot be what the settings take them for."""
    sample = _sample(values_nt)
    low, median, high = np.percentile(sample, [1, 50, 99])
    size = max(abs(low), abs(high))
    is_total = _TOTAL_FIELD_NT[0] < median < _TOTAL_FIELD_NT[1]
    if settings.units == "auto" and 0 < np.abs(sample).max() < 1e-3:
        raise InputError(
            f"The values of {name} reach only {size:.2g}, so they look like tesla, not nT; say "
            "which with --map-units T or --map-units nT (map.units)."
        )
    if settings.values == "total" and not is_total:
        raise InputError(
            f"The values of {name} are about {median:.4g} nT, which is not the Earth's total "
            "field; check --map-values (map.values) and --map-units (map.units)."
        )
    if settings.values != "auto":
        return
    if is_total:
        raise InputError(
            f"The values of {name} are about {median:,.0f} nT, so they look like total field, not "
            "an anomaly; give --map-values total with --map-survey-date DATE to remove the core "
            "field, or --map-values anomaly (map.values, map.survey_date)."
        )
    if abs(median) > _TOTAL_FIELD_NT[1] or size > 2e5:
        raise InputError(
            f"The values of {name} reach {size:.3g} nT, too much for an anomaly; give their unit "
            "with --map-units, a mark for gaps with --map-nodata, or insist with --map-values "
            "anomaly."
        )
    looks_micro = 0 < size < 1 or (20 < low < high < 70 and high - low < 0.1 * median)
    if looks_micro and not has_unit and settings.units == "auto":
        warn(
            f"{name} states no unit, and its values ({low:.3g} to {high:.3g}) are taken as nT "
            "though they look like µT; --map-units (map.units) settles it."
        )


def _sample(values: Array) -> Array:
    """Known values from all over the map."""
    stride = math.ceil(math.sqrt(values.size / _SAMPLES))
    sample = values[::stride, ::stride]
    sample = sample if np.isfinite(sample).any() else values
    return sample[np.isfinite(sample)].astype(float)
