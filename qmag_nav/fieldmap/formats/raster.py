"""What a map file states, in one form for every format."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from qmag_nav.arrays import Array
from qmag_nav.errors import InputError, warn
from qmag_nav.text import open_text

Reader = Callable[[slice, slice], Array]
"""Gives rows and columns as a new float32 array of stored values, NaN where declared missing."""

VECTOR_BANDS = ("vector_east", "vector_north", "vector_up")
VECTOR_UNCERTAINTY_BANDS = tuple(f"{band}_uncertainty" for band in VECTOR_BANDS)

# Stored coordinates are rounded, so one may miss its node by this much.
OFF_NODE_CELLS = 0.1

_MAGNETIC = re.compile(r"mag|anom|tmi|rtf|(?<![a-z])nt(?![a-z])", re.IGNORECASE)
_DERIVED = re.compile(r"err|uncert|sigma|std|rtp|vd(?![a-z])|deriv|hgm|code", re.IGNORECASE)
_MOST_LISTED = 12


@dataclass
class Raster:
    """A stored value times `scale`, plus `offset`, is in `units`. `transform` is as in `Grid`."""

    shape: tuple[int, int]
    transform: Sequence[float]
    crs: Any
    read: Reader
    read_uncertainty_nt: Reader | None = None
    scale: float = 1.0
    offset: float = 0.0
    units: str = ""
    altitude_m: float | None = None
    altitude_span_m: tuple[float, float] | None = None
    is_bytes: bool = False
    in_degrees: bool = False
    """The axes are named longitude and latitude, which says much of a missing CRS."""
    metres_per_unit: float | None = None
    """The unit of `transform`, where the file states one apart from its CRS."""
    vector_readers: Sequence[Reader] = ()
    """East, north and up in nT, or none; and likewise their uncertainties."""
    vector_uncertainty_readers: Sequence[Reader] = ()
    read_altitude_m: Reader | None = None

    def check_before_reading(self, check: Callable[[], None]) -> None:
        """Put off a check that reads the whole file, so that a map too large is refused first."""
        read_unchecked, check_once = self.read, cache(check)

        def read(rows: slice, cols: slice) -> Array:
            check_once()
            return read_unchecked(rows, cols)

        self.read = read


def node_transform(
    origin: Sequence[float], col_step: Sequence[float], row_step: Sequence[float]
) -> tuple[float, ...]:
    """The transform of a grid from its first node's (x, y) and the steps to the next nodes."""
    x, y = (origin[i] - (col_step[i] + row_step[i]) / 2 for i in (0, 1))
    return col_step[0], row_step[0], x, col_step[1], row_step[1], y


def even_step(axis: Array, name: str) -> float:
    """The spacing of coordinates that are even but for rounding."""
    step = (axis[-1] - axis[0]) / max(axis.size - 1, 1)
    drift = np.abs(axis - axis[0] - step * np.arange(axis.size)).max()
    if not drift < OFF_NODE_CELLS * abs(step):
        raise InputError(f"The coordinates of {name} are not evenly spaced; resample the map.")
    return float(step)


def choose_layer(names: Sequence[str], wanted: str, source: str, kind: str) -> int:
    """The index of the layer that the user named or numbered, or of the only one that can be it."""
    listed = ", ".join(names[:_MOST_LISTED]) + (", ..." if len(names) > _MOST_LISTED else "")
    if wanted:
        for index, name in enumerate(names):
            if wanted.lower() in (name.lower(), name.lower().rpartition("/")[2]):
                return index
        if wanted.isdecimal() and 1 <= int(wanted) <= len(names):
            return int(wanted) - 1
        raise InputError(f"{source} has no {kind} {wanted!r}; set --map-layer to one of: {listed}.")
    if len(names) == 1:
        return 0
    stems = [name.rpartition("/")[2] for name in names]
    likely = [i for i, s in enumerate(stems) if _MAGNETIC.search(s) and not _DERIVED.search(s)]
    if len(likely) != 1:
        raise InputError(
            f"{source} has more than one {kind} ({listed}); name the anomaly's with --map-layer "
            "(map.layer)."
        )
    warn(
        f"{source} has more than one {kind} ({listed}), and {names[likely[0]]} is taken as the "
        "anomaly; --map-layer (map.layer) settles it."
    )
    return likely[0]


def crs_beside(path: Path) -> str | None:
    """The text of a `.prj` file of the same name."""
    for sidecar in (path.with_suffix(".prj"), path.with_suffix(".PRJ"), Path(f"{path}.prj")):
        if sidecar.is_file():
            with open_text(sidecar) as file:
                return file.read().strip() or None
    return None
