"""The axes of a netCDF variable, read apart from GDAL.

GDAL swaps x and y without an error where a variable is stored as (x, y), gives up on coordinates
that were rounded to float32, and reads zeros past the end of a classic file that is cut short.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from qmag_nav.arrays import Array
from qmag_nav.errors import InputError
from qmag_nav.fieldmap.formats.raster import even_step, node_transform
from qmag_nav.text import head_of

_NORTHWARD = re.compile(r"y|r?lat(itude)?|north(ing)?", re.IGNORECASE)


@dataclass
class Axes:
    """The coordinates of the stored rows and columns (None if absent), and the columns' name."""

    rows: Array | None = None
    cols: Array | None = None
    cols_name: str = ""

    def stored_transform(self, name: str) -> Sequence[float] | None:
        """For rows in their stored order, taking the columns as x just as GDAL does."""
        if self.rows is None or self.cols is None:
            return None
        across, down = even_step(self.cols, name), even_step(self.rows, name)
        return node_transform((self.cols[0], self.rows[0]), (across, 0), (0, down))

    def with_x_east(self, transform: Sequence[float]) -> Sequence[float]:
        swapped = _NORTHWARD.fullmatch(self.cols_name)
        return (*transform[3:], *transform[:3]) if swapped else transform


def read_axes(path: Path, variable: str, name: str) -> Axes:
    if head_of(path, 4) in (b"CDF\x01", b"CDF\x02"):
        return _classic_axes(path, variable, name)
    import h5py

    try:
        with h5py.File(path, "r") as file:
            rows, cols = (dimension[0] for dimension in list(file[variable].dims)[-2:])
            return Axes(np.array(rows, float), np.array(cols, float), cols.name.rpartition("/")[2])
    except (OSError, LookupError, RuntimeError, TypeError, ValueError):
        return Axes()  # a layout that only GDAL reads


def _classic_axes(path: Path, variable: str, name: str) -> Axes:
    from scipy.io import netcdf_file

    try:
        with netcdf_file(path, mmap=True) as file:
            dimensions = file.variables[variable].dimensions[-2:]
            rows, cols = (
                np.array(file.variables[each].data, float) if each in file.variables else None
                for each in dimensions
            )
    except (ValueError, LookupError, TypeError):
        raise InputError(f"{name} is damaged or cut short; copy or fetch it again.") from None
    return Axes(rows, cols, dimensions[1])
