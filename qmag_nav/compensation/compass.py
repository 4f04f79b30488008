"""A compass's hard and soft iron, and the JSON file that holds them."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qmag_nav.arrays import Array
from qmag_nav.compensation.file import Calibration, load_calibration
from qmag_nav.errors import InputError
from qmag_nav.storage import check_format, load_json, save_json

SIZE_RATIO = 1.5  # two magnetometers on one vehicle agree better than this, and two units worse
SAME_SIZE = 0.005  # components rounded to 0.1 µT give their size this well

_KIND = "compass calibration"
_VERSION = 1
_GAINS = (0.1, 10.0)


@dataclass(frozen=True, eq=False)
class CompassCalibration:
    """The field is `matrix` times (a reading less `offset_nt`), along forward, left and up.

    An empty `sensor_id` fits any sensor. `quality` is for people: nothing computes with it.
    """

    offset_nt: Array
    matrix: Array
    sensor_id: str = ""
    quality: Mapping[str, Any] = field(default_factory=dict)

    def corrected(self, field_nt: ArrayLike, vector_nt: ArrayLike) -> tuple[Array, Array]:
        """The total field and the vector, of one reading or of rows of them.

        A total that is not the vector's size is another sensor's, and stays as it is. One with no
        vector becomes NaN, since its iron cannot be taken out.
        """
        raw_nt, total_nt = np.asarray(vector_nt, dtype=float), np.asarray(field_nt, dtype=float)
        with np.errstate(over="ignore", invalid="ignore"):
            clean_nt = (raw_nt - self.offset_nt) @ self.matrix.T
            is_own = ~(np.abs(np.linalg.norm(raw_nt, axis=-1) - total_nt) > SAME_SIZE * total_nt)
            size_nt = np.linalg.norm(clean_nt, axis=-1)
        return np.where(is_own & (total_nt > 0), size_nt, total_nt), clean_nt


AnyCalibration = Calibration | CompassCalibration


def is_own_size(field_nt: Array, vector_nt: Array) -> bool:
    """Whether the readings are the size of these vectors, and not another sensor's."""
    with np.errstate(over="ignore"):
        ratios = field_nt / np.maximum(np.linalg.norm(vector_nt, axis=1), 1)
    known = ratios[np.isfinite(ratios)]
    return bool(len(known) and np.mean(np.abs(known - 1) < SAME_SIZE) > 0.9)


def save_compass_calibration(calibration: CompassCalibration, path: str | Path) -> None:
    document = {
        "kind": _KIND,
        "format_version": _VERSION,
        "sensor_id": calibration.sensor_id,
        "offset_nt": calibration.offset_nt.tolist(),
        "matrix": calibration.matrix.tolist(),
        "quality": dict(calibration.quality),
    }
    save_json(path, document)


def load_any_calibration(path: str | Path) -> AnyCalibration:
    """Either kind of file that `qmag-nav calibrate` writes."""
    document = load_json(path)
    if not isinstance(document, dict) or document.get("kind") != _KIND:
        return load_calibration(path)
    check_format(document, path, kind=_KIND, version=_VERSION)
    damaged = InputError(
        f"The calibration {path} is damaged: it needs offset_nt, of three numbers, and a 3 by 3 "
        "matrix of gains near 1; give a file that `qmag-nav calibrate` wrote."
    )
    try:
        offset_nt, matrix = (
            np.array(document[key], dtype=float) for key in ("offset_nt", "matrix")
        )
        quality = dict(document.get("quality") or {})
    except (KeyError, TypeError, ValueError, OverflowError) as error:
        raise damaged from error
    if (offset_nt.shape, matrix.shape) != ((3,), (3, 3)):
        raise damaged
    if not (np.isfinite(offset_nt).all() and np.isfinite(matrix).all()):
        raise damaged
    gains = np.linalg.svd(matrix, compute_uv=False)
    if not _GAINS[0] < gains.min() <= gains.max() < _GAINS[1]:
        raise damaged
    return CompassCalibration(offset_nt, matrix, str(document.get("sensor_id") or ""), quality)


def load_compass_calibration(path: str | Path) -> CompassCalibration:
    """For a command that cannot apply the other kind."""
    if isinstance(calibration := load_any_calibration(path), CompassCalibration):
        return calibration
    raise InputError(
        f"{path} is a scalar sensor's calibration (Tolles-Lawson), and this command takes a "
        "compass's; make one with `qmag-nav calibrate --fit compass`."
    )
