"""HDF5 with a vector for each column, as MagNav.jl saves its logs."""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from qmag_nav.errors import InputError
from qmag_nav.recordings.tables.layouts.sheet import Rows, Sheet

HDF5_MAGIC = b"\x89HDF\r\n\x1a\n"

_ROWS_AT_ONCE = 2000


@contextmanager
def open_hdf5(path: str | Path) -> Iterator[Sheet]:
    """The table has the length that most vectors have."""
    import h5py  # slow to import

    try:
        file = h5py.File(path, "r")
    except OSError as error:
        raise _damaged(path) from error
    with file:
        arrays = {n: one for n, one in file.items() if isinstance(one, h5py.Dataset) and one.shape}
        lengths = Counter(len(one) for one in arrays.values() if one.ndim == 1 and len(one) > 1)
        length = max(lengths, key=lambda one: (lengths[one], one), default=0)
        is_grid = any(one.ndim > 1 and {*one.shape[-2:]} <= {*lengths} for one in arrays.values())
        if not length or (is_grid and lengths[length] <= 2):  # its only vectors are its axes
            held = "is a map, not a log" if is_grid else "holds no vectors at its top level"
            raise InputError(f"{path} {held}; give a file with a vector for each column.")
        names = [n for n, one in arrays.items() if one.shape == (length,) and one.dtype.kind != "V"]
        sheet = Sheet(names, iter(()), "HDF5", decimal=".")
        sheet.rows = _rows(path, sheet, [arrays[name] for name in names], length)
        if others := [name for name, one in arrays.items() if name not in names and one.size > 1]:
            sheet.notes.append(f"not read, being no vectors of {length:,}: {', '.join(others)}")
        yield sheet


def _rows(path: str | Path, sheet: Sheet, vectors: list[Any], length: int) -> Rows:
    vectors = [one.asstr(errors="replace") if one.dtype.kind in "SO" else one for one in vectors]
    start = 0
    sheet.fraction_read = lambda: start / length
    for start in range(0, length, _ROWS_AT_ONCE):
        try:
            cells = [one[start : start + _ROWS_AT_ONCE].astype(str).tolist() for one in vectors]
        except OSError as error:
            raise _damaged(path) from error
        yield from enumerate(map(list, zip(*cells, strict=True)), start + 1)


def _damaged(path: str | Path) -> InputError:
    return InputError(f"{path} is an HDF5 file that is cut short or damaged; copy it again.")
