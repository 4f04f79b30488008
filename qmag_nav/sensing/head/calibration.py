"""A head's twelve calibrated numbers, how well they are known, and the file that holds them."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from qmag_nav.arrays import Array
from qmag_nav.errors import InputError
from qmag_nav.sensing.head.settings import HeadSettings
from qmag_nav.storage import check_format, load_json, save_json

_KIND = "head calibration"
_VERSION = 1
_REMEDY = "give a file that `qmag-nav calibrate-head` wrote"
_ROWS, _COLUMNS = np.array([(0, 1, 2, 0, 0, 1), (0, 1, 2, 1, 2, 2)])
# What is believed before a tumble (1σ): offset in nT, its drift in nT/K, and the matrix.
PRIOR_SIGMAS = np.repeat([20_000.0, 100.0, 5e-3], [3, 3, 6])
# A raw reading depends on these settings, so a calibration holds for them alone.
_BASIS = ("bias_nt", "bias_per_k", "splitting_hz", "splitting_hz_per_k")


@dataclass(frozen=True, eq=False)
class HeadCalibration:
    """field = `matrix` · (raw − `offset_nt` − `drift_nt_per_k` · (T − `temperature_c`)).

    `numbers` are the offset, the drift, and xx, yy, zz, xy, xz, yz of the matrix less the identity.
    It is symmetric, since the field's size says nothing of a rotation. The defaults are those of a
    head that has had no tumble. `quality` is for people: nothing computes with it.
    """

    numbers: Array = field(default_factory=lambda: np.zeros(12))
    covariance: Array = field(default_factory=lambda: np.diag(PRIOR_SIGMAS**2))
    temperature_c: float = 25.0
    quality: Mapping[str, Any] = field(default_factory=dict)

    @property
    def offset_nt(self) -> Array:
        return self.numbers[:3]

    @property
    def drift_nt_per_k(self) -> Array:
        return self.numbers[3:6]

    @property
    def matrix(self) -> Array:
        change = np.zeros((3, 3))
        change[_ROWS, _COLUMNS] = change[_COLUMNS, _ROWS] = self.numbers[6:]
        return np.eye(3) + change

    def vectors_nt(self, raw_nt: Array, temperatures_c: Array) -> Array:
        """The field for each row of raw readings."""
        return self._centred_nt(raw_nt, temperatures_c) @ self.matrix

    def sensitivities(self, raw_nt: Array, temperatures_c: Array) -> Array:
        """How the field's size changes with each of `numbers`, for each row of raw readings."""
        centred_nt, matrix = self._centred_nt(raw_nt, temperatures_c), self.matrix
        along = centred_nt @ matrix
        along /= np.linalg.norm(along, axis=1, keepdims=True) + 1e-9
        by_offset = -along @ matrix
        by_matrix = along[:, _ROWS] * centred_nt[:, _COLUMNS]
        by_matrix[:, 3:] += (along[:, _COLUMNS] * centred_nt[:, _ROWS])[:, 3:]
        warmer_k = (temperatures_c - self.temperature_c)[:, None]
        return np.hstack([by_offset, by_offset * warmer_k, by_matrix])

    def variances_nt2(self, raw_nt: Array, temperatures_c: Array) -> Array:
        """Of the field's size, from the calibration's own error. It grows outside the tumble."""
        rows = self.sensitivities(raw_nt, temperatures_c)
        return np.maximum(((rows @ self.covariance) * rows).sum(axis=1), 0.0)

    def stretch_nt2(self, vector_nt: Array) -> tuple[float, float]:
        """What the matrix adds to a vector's squared size, and the variance of that."""
        stretched_nt = self.matrix @ vector_nt
        row = 2 * vector_nt[_ROWS] * vector_nt[_COLUMNS] * (1 + (_ROWS != _COLUMNS))
        added_nt2 = stretched_nt @ stretched_nt - vector_nt @ vector_nt
        return float(added_nt2), float(row @ self.covariance[6:, 6:] @ row)

    def _centred_nt(self, raw_nt: Array, temperatures_c: Array) -> Array:
        warmer_k = temperatures_c - self.temperature_c
        return raw_nt - self.offset_nt - np.outer(warmer_k, self.drift_nt_per_k)


def save_head_calibration(
    calibration: HeadCalibration, head: HeadSettings, path: str | Path
) -> None:
    document = {
        "kind": _KIND,
        "format_version": _VERSION,
        "head": {name: getattr(head, name) for name in _BASIS},
        "temperature_c": calibration.temperature_c,
        "offset_nt": calibration.offset_nt.tolist(),
        "drift_nt_per_k": calibration.drift_nt_per_k.tolist(),
        "matrix": calibration.matrix.tolist(),
        "quality": dict(calibration.quality),
        "covariance": calibration.covariance.tolist(),
    }
    save_json(path, document)


def load_head_calibration(path: str | Path, head: HeadSettings) -> HeadCalibration:
    """Read what `qmag-nav calibrate-head` wrote for a head with these settings."""
    if (document := load_json(Path(path).expanduser())) is None:
        raise InputError(f"{path} is damaged or is not a {_KIND}; {_REMEDY}.")
    check_format(document, path, kind=_KIND, version=_VERSION)
    try:
        offset_nt, drift, matrix, covariance, temperature_c = (
            _numbers(document, name, shape)
            for name, shape in (
                ("offset_nt", (3,)),
                ("drift_nt_per_k", (3,)),
                ("matrix", (3, 3)),
                ("covariance", (12, 12)),
                ("temperature_c", ()),
            )
        )
        if np.abs(matrix - matrix.T).max() > 1e-9 or np.abs(matrix - np.eye(3)).max() > 0.5:
            raise ValueError("matrix is not symmetric and near the identity")
        if np.linalg.eigvalsh(covariance / np.outer(PRIOR_SIGMAS, PRIOR_SIGMAS))[0] < -1e-9:
            raise ValueError("covariance has a negative variance")
        made_for = HeadSettings(**{name: document["head"][name] for name in _BASIS})
        quality = dict(document.get("quality") or {})
    except KeyError as error:
        raise InputError(f"The {_KIND} {path} lacks {error}; {_REMEDY}.") from error
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"The {_KIND} {path} is damaged ({error}); {_REMEDY}.") from error
    for name in _BASIS:
        if getattr(made_for, name) != getattr(head, name):
            raise InputError(
                f"{path} was made with head.{name} {document['head'][name]}; set that again, or "
                "calibrate the head again."
            )
    numbers = np.concatenate([offset_nt, drift, (matrix - np.eye(3))[_ROWS, _COLUMNS]])
    return HeadCalibration(numbers, covariance, float(temperature_c), quality)


def _numbers(document: dict[str, Any], name: str, shape: tuple[int, ...]) -> Array:
    values = np.array(document[name], dtype=float)
    if values.shape != shape or not np.isfinite(values).all():
        raise ValueError(f"{name} is not {' by '.join(map(str, shape)) or 'one'} finite numbers")
    return values
