"""The numbers that loggers write where they have no value."""

from collections.abc import Sequence

import numpy as np

from qmag_nav.arrays import Array

_HUGE = 1e30
_ENDINGS = (0.0, 0.9, 0.99, 0.999, 0.9999)
_NINES = [round(10.0**n - 1 + end, 4) for n in range(2, 11) for end in _ENDINGS]
_MARKS = np.sort([*_NINES, 999.25, 88888.0, 32767.0, 32768.0, 65535.0])
_LEAST_JUMP_STEPS = 3.0


def find_nulls(values: Array, declared: Sequence[float] = (), *, is_unbounded: bool) -> Array:
    """Where a column holds a null mark.

    -999 and ±9999 and longer rows of nines always are marks, unless the column `is_unbounded`, as
    coordinates and counters are. The others, such as -99.9, are marks only where they stand out.
    """
    size = np.abs(values)
    is_null = size >= _HUGE
    for mark in declared:
        is_null |= values == mark
    is_mark = (_MARKS.take(_MARKS.searchsorted(size), mode="clip") == size) & (values != 99)
    if not is_mark.any():
        return is_null
    is_usual = np.isfinite(values) & ~is_mark & ~is_null
    is_nines = np.isin(size, _NINES) | (size == 999.25)
    if not is_unbounded or not is_usual.any():
        is_null |= (size == 88888) | is_nines & ((values <= -999) | (values >= 9999))
    if is_usual.sum() < 2:
        return is_null
    rows, usual = np.flatnonzero(is_mark), values[is_usual]
    after = np.searchsorted(np.flatnonzero(is_usual), rows)
    beside = usual[np.clip([after - 1, after], 0, len(usual) - 1)]
    jump = np.abs(values[rows] - beside).min(axis=0)
    least = np.maximum(_LEAST_JUMP_STEPS * np.abs(np.diff(usual)).max(), 0.05 * size[rows])
    is_null[rows[jump > least]] = True
    return is_null
