"""The numbers that loggers write where they have no value, told from values that look like them."""

import itertools
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from qmag_nav.arrays import Array
from qmag_nav.recordings.tables.cells import CellError

_HUGE = 1e30
_ENDINGS = (0.0, 0.9, 0.99, 0.999, 0.9999)
_NINES = [round(10.0**n - 1 + end, 4) for n in range(2, 11) for end in _ENDINGS]
_INTEGER_LIMITS = [32767.0, 32768.0, 65535.0]
_SIZES = [*_NINES, 999.25, 88888.0, *_INTEGER_LIMITS]
_MARKS = np.sort([*(size for size in _SIZES if size != 99), *(-size for size in _SIZES)])
_SIDE = 6  # neighbours on each side; a value that is held counts once
_REACH_STEPS, _REACH_SHARE = 3.0, 0.02
_LONGEST_CHANCE_ROWS = 3
_ROWS_AHEAD = 500


class NullMarks:
    """Reads a column's cells in order, with NaN for marks. `count` says how many there were.

    `whole` gives all the cells once more, to see past the end of those at hand. A coordinate
    `may_jump`, as between a survey's lines. A column that `is_typed` is a list and no series.
    """

    def __init__(
        self,
        parse: Callable[[Sequence[str]], Array],
        declared: Sequence[float],
        whole: Iterable[str] = (),
        *,
        may_jump: bool = False,
        is_typed: bool = False,
    ) -> None:
        self._parse, self._declared, self._whole = parse, declared, iter(whole)
        self._may_jump, self._is_typed = may_jump, is_typed
        self._starts, self._levels = np.empty(0, int), np.empty(0)  # of the runs of equal values
        self.count = self._rows_given = self._rows_known = self._rows_passed = 0

    def read(self, cells: Sequence[str]) -> Array:
        values, first = self._parse(cells), self._rows_given
        self._rows_given += len(values)
        is_null = self._is_declared(values)
        self._learn(values[self._rows_known - first :])
        if len(rows := np.flatnonzero(_look_like_marks(values) & ~is_null)):
            runs = self._starts.searchsorted(first + rows, "right") - 1
            self._look_ahead(runs[-1] + _SIDE)
            is_null[rows] = ~self._fit(runs)
        old = max(self._starts.searchsorted(self._rows_given) - _SIDE - 1, 0)
        self._starts, self._levels = self._starts[old:], self._levels[old:]
        self.count += int(is_null.sum())
        return np.where(is_null, np.nan, values)

    def _is_declared(self, values: Array) -> Array:
        return (np.abs(values) >= _HUGE) | np.isin(values, self._declared)

    def _learn(self, values: Array) -> None:
        rows = np.flatnonzero(np.isfinite(values) & ~self._is_declared(values))
        starts = np.r_[self._starts, self._rows_known + rows]
        levels = np.r_[self._levels, values[rows]]
        is_new = np.diff(levels, prepend=np.nan) != 0
        self._starts, self._levels = starts[is_new], levels[is_new]
        self._rows_known += len(values)

    def _look_ahead(self, last_run: int) -> None:
        while len(self._levels) <= last_run:
            skipped = self._rows_known - self._rows_passed
            cells = list(itertools.islice(self._whole, skipped, skipped + _ROWS_AHEAD))
            self._rows_passed = self._rows_known + len(cells)
            if not cells:
                return
            try:
                self._learn(self._parse(cells))
            except CellError:  # it is reported when its row is read
                return

    def _fit(self, runs: Array) -> Array:
        """Whether each of these runs lies between its neighbours, or within a few steps of one."""
        value, usual = self._levels[runs], self._levels.copy()
        usual[_look_like_marks(usual)] = np.nan
        outward = np.outer([-1, 1], np.arange(1, _SIDE + 1))
        sides = np.pad(usual, _SIDE, constant_values=np.nan)[runs[:, None, None] + outward + _SIDE]
        is_there = np.isfinite(sides)
        nearest = np.take_along_axis(sides, is_there.argmax(2)[..., None], 2)[..., 0]
        jumps, neighbours = nearest - value[:, None], is_there.sum((1, 2))
        steps = np.fmax.reduce(np.abs(np.diff(sides)), 2, initial=0)
        # Where the column takes few values, the step across the run may be the only one seen.
        steps = np.fmax(steps, np.abs(np.diff(nearest)) * (neighbours < _SIDE)[:, None])
        reach = np.maximum(_REACH_STEPS * steps, _REACH_SHARE * np.abs(value)[:, None])
        fits = (np.abs(jumps) <= reach).any(1) | (jumps.prod(1) < 0)
        if not self._may_jump:  # a long gap may begin near its mark by chance, but not end there
            is_long = np.diff(self._starts, append=self._rows_known)[runs] > _LONGEST_CHANCE_ROWS
            fits &= ~(is_long & (np.abs(jumps) > reach).any(1))
        # Where the neighbours say nothing, an everyday number is believed.
        is_everyday = (value > -999) & (value < 9999) | np.isin(np.abs(value), _INTEGER_LIMITS)
        fits |= is_everyday & (neighbours == 0)
        fits |= self._may_jump & (neighbours < _SIDE) & (value > 0) & (value < 9999)
        return fits | self._is_typed & (value > -999) & (value < 10_000)


def _look_like_marks(values: Array) -> Array:
    return _MARKS.take(_MARKS.searchsorted(values), mode="clip") == values
