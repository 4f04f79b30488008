"""A vehicle's magnetic calibration, and the JSON file that holds it."""

import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from qmag_nav.arrays import Array
from qmag_nav.compensation.terms import Vector, columns, term_names, terms
from qmag_nav.errors import InputError
from qmag_nav.storage import atomic_path, check_format, load_json

_KIND = "calibration"
_VERSION = 1


@dataclass(frozen=True, eq=False)
class Calibration:
    """What a vehicle adds to one scalar sensor's reading.

    `coefficients` follow `term_names`: nT, nT·s (eddy) or nT for each unit of an extra regressor,
    in a field of `field_nt`. `vector_gain` is the vector sensor's reading for 1 nT, up to a power
    of ten. `extras` gives, by name, the value that each is measured from.
    An empty `sensor_id` fits any sensor. `quality` is for people: nothing computes with it.
    One that was learnt on the way has the `covariance` of the coefficients and then the offset.
    """

    coefficients: Array
    field_nt: float
    vector_gain: float = 1.0
    offset_nt: float = 0.0
    extras: Mapping[str, float] = field(default_factory=dict)
    sensor_id: str = ""
    quality: Mapping[str, Any] = field(default_factory=dict)
    covariance: Array | None = None

    def earth_nt(self, scalar_nt: Array, vector: Array, rate_per_s: Array, extras: Array) -> Array:
        """The readings without the vehicle. `extras` has a column for each regressor.

        It is NaN where the two magnetometers disagree by a factor of two.
        """
        with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
            decades = np.log10(np.linalg.norm(vector, axis=1) / (self.vector_gain * scalar_nt))
            unit = np.where(
                np.abs(decades - np.rint(decades)) < 0.3, 10 ** np.rint(decades), np.nan
            )
            full_scale = (unit * self.vector_gain * self.field_nt)[:, None]
            changes = extras - np.array(list(self.extras.values()))
            rows = terms(vector / full_scale, rate_per_s / full_scale, changes)
            squared_nt2 = scalar_nt**2 - 2 * self.field_nt * (rows @ self.coefficients)
            # The offset is the magnetisation that is the same in every direction.
            return np.sqrt(squared_nt2 / (1 + 2 * self.offset_nt / self.field_nt))

    def one_earth_nt(
        self, scalar_nt: float, vector: Vector, rate_per_s: Vector, extras: Sequence[float]
    ) -> float:
        """`earth_nt` for one reading. Further `extras` are ignored."""
        ratio = math.hypot(*vector) / (self.vector_gain * scalar_nt) if scalar_nt > 0 else 0.0
        if (
            not 1e-100 < ratio < 1e100
            or abs((decades := math.log10(ratio)) - round(decades)) >= 0.3
        ):
            return math.nan
        full_scale = 10.0 ** round(decades) * self.vector_gain * self.field_nt
        row = columns(
            [part / full_scale for part in vector],
            [part / full_scale for part in rate_per_s],
            [value - origin for value, origin in zip(extras, self.extras.values(), strict=False)],
        )
        squared_nt2 = scalar_nt * scalar_nt - 2 * self.field_nt * float(self.coefficients @ row)
        squared_nt2 /= (1 + 2 * self.offset_nt / self.field_nt) or math.nan
        return math.sqrt(squared_nt2) if squared_nt2 >= 0 else math.nan


def save_calibration(calibration: Calibration, path: str | Path) -> None:
    names = term_names(list(calibration.extras))
    document = {
        "kind": _KIND,
        "format_version": _VERSION,
        "sensor_id": calibration.sensor_id,
        "field_nt": calibration.field_nt,
        "vector_gain": calibration.vector_gain,
        "offset_nt": calibration.offset_nt,
        "extras": dict(calibration.extras),
        "coefficients": dict(zip(names, calibration.coefficients.tolist(), strict=True)),
        "quality": dict(calibration.quality),
    }
    text = json.dumps(document, indent=2, allow_nan=False)
    if calibration.covariance is not None:  # a line for each row
        rows = (json.dumps(row, allow_nan=False) for row in calibration.covariance.tolist())
        text = text[:-2] + ',\n  "covariance": [\n    ' + ",\n    ".join(rows) + "\n  ]\n}"
    with atomic_path(path) as scratch:
        scratch.write_text(text + "\n", encoding="utf-8")


def load_calibration(path: str | Path) -> Calibration:
    """Read what `qmag-nav calibrate` or `--learn-calibration` wrote."""
    remedy = "give a file that `qmag-nav calibrate` wrote"
    if (document := load_json(path)) is None:
        raise InputError(f"{path} is damaged or is not a calibration; {remedy}.")
    check_format(document, path, kind=_KIND, version=_VERSION)
    try:
        extras = {name: _finite(value) for name, value in document["extras"].items()}
        stored = document["coefficients"]
        calibration = Calibration(
            np.array([_finite(stored[name]) for name in term_names(list(extras))]),
            _finite(document["field_nt"]),
            _finite(document["vector_gain"]),
            _finite(document["offset_nt"]),
            extras,
            str(document.get("sensor_id") or ""),
            dict(document.get("quality") or {}),
            _covariance(document.get("covariance"), len(stored) + 1),
        )
    except KeyError as error:
        raise InputError(f"The calibration {path} lacks {error}; {remedy}.") from error
    except (TypeError, ValueError, AttributeError) as error:
        raise InputError(f"The calibration {path} is damaged ({error}); {remedy}.") from error
    scales = calibration.field_nt, calibration.vector_gain
    if min(scales) <= 0 or len(stored) != len(calibration.coefficients):
        raise InputError(f"The calibration {path} has unknown terms or a scale of 0; {remedy}.")
    return calibration


def _covariance(rows: Any, count: int) -> Array | None:
    if rows is None:
        return None
    found = np.array(rows, dtype=float)
    if found.shape == (count, count) and np.isfinite(found).all() and min(found.diagonal()) > 0:
        sigmas = np.sqrt(found.diagonal())
        links = found / np.outer(sigmas, sigmas)
        if np.allclose(links, links.T, atol=1e-6) and np.linalg.eigvalsh(links)[0] > -1e-6:
            return found
    raise ValueError("its covariance is not one of its terms")


def _finite(value: Any) -> float:
    if not math.isfinite(number := float(value)):
        raise ValueError(f"{value} is not a finite number")
    return number
