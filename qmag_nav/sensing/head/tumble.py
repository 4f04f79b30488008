"""Fit a head's calibration to a tumble: whichever way it points, the field has one size."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from qmag_nav.arrays import Array
from qmag_nav.errors import InputError, warn
from qmag_nav.sensing.head.batches import RawReading
from qmag_nav.sensing.head.calibration import PRIOR_SIGMAS, HeadCalibration
from qmag_nav.text import figure

_LEAST_READINGS = 50
_STEPS = 30
_OUTLIER_SIGMAS = 4.0
# Small turns of four axes leave the matrix's trace at 3, so the head needs no reference field.
_TRACE = np.array([0.0] * 6 + [1.0] * 3 + [0.0] * 4)
_TRACE_SIGMA = 1e-4
_MOST_REFERENCE_ERROR = 0.01
_SPAN_K = 5.0
_GOOD_NT = 5.0
_MOST_EXCESS = 1.5


def fit_tumble(readings: Sequence[RawReading], field_nt: float | None = None) -> HeadCalibration:
    """The calibration from readings in one steady field, whose size is `field_nt` if known.

    It warns of the attitudes and temperatures that the tumble leaves open.
    """
    if len(readings) < _LEAST_READINGS:
        raise InputError(
            f"The head held its fringes for {len(readings)} windows, and a calibration needs "
            f"{_LEAST_READINGS}; tumble for longer and more gently, and check the settings."
        )
    raw_nt = np.array([reading.vector_nt for reading in readings])
    temperatures_c = np.array([reading.temperature_c for reading in readings])
    sigmas_nt = np.sqrt([reading.variance_nt2 for reading in readings])
    check_field(field_nt)
    calibration, size_nt, misses_nt = _solve(raw_nt, temperatures_c, sigmas_nt, field_nt)
    scale = np.trace(calibration.matrix) / 3
    if field_nt is not None and abs(scale - 1) > _MOST_REFERENCE_ERROR:
        raise InputError(
            f"The head reads about {field_nt / scale:.0f} nT, not {field_nt:g}; check the field "
            "that was given, or leave it out."
        )
    quality = {
        "readings": len(readings),
        "field_nt": size_nt,
        "before_nt": float(np.linalg.norm(raw_nt, axis=1).std()),
        "after_nt": float(np.sqrt(np.mean(misses_nt**2))),
        "noise_nt": float(np.sqrt(np.mean(sigmas_nt**2))),
        "temperatures_c": [float(temperatures_c.min()), float(temperatures_c.max())],
        **_reach(calibration, size_nt, raw_nt, temperatures_c),
    }
    for doubt in _doubts(quality):
        warn(doubt)
    return dataclasses.replace(calibration, quality=quality)


def check_field(field_nt: float | None) -> None:
    if field_nt is not None and not 1000 <= field_nt <= 1e6:
        raise InputError(f"The field must be from 1,000 to 1,000,000 nT, not {field_nt:g}.")


def _solve(
    raw_nt: Array, temperatures_c: Array, sigmas_nt: Array, field_nt: float | None
) -> tuple[HeadCalibration, float, Array]:
    """Gauss-Newton on the twelve numbers and the field's size, each in units of its prior σ."""
    guess_nt = field_nt or float(np.median(np.linalg.norm(raw_nt, axis=1)))
    scales = np.append(PRIOR_SIGMAS, 1e-6 if field_nt else guess_nt)
    prior = np.eye(13)
    if field_nt is None:
        prior += np.outer(_TRACE * scales, _TRACE * scales) / _TRACE_SIGMA**2
    unknowns, temperature_c = np.zeros(13), float(temperatures_c.mean())
    for _ in range(_STEPS):
        numbers = unknowns * scales
        calibration = HeadCalibration(numbers[:12], temperature_c=temperature_c)
        sizes_nt = np.linalg.norm(calibration.vectors_nt(raw_nt, temperatures_c), axis=1)
        misses_nt = sizes_nt - guess_nt - numbers[12]
        scores = np.abs(misses_nt) / sigmas_nt
        excess = max(1.4826 * float(np.median(scores)), 1.0)
        weights = 1 / (excess * sigmas_nt * np.maximum(scores / (_OUTLIER_SIGMAS * excess), 1.0))
        rows = calibration.sensitivities(raw_nt, temperatures_c)
        rows = np.column_stack([rows, -np.ones(len(rows))]) * scales * weights[:, None]
        covariance = np.linalg.inv(rows.T @ rows + prior)
        unknowns = unknowns - covariance @ (rows.T @ (misses_nt * weights) + prior @ unknowns)
    # What is not shot noise is slow, and does not average away as shot noise does.
    slow = 1 + len(scores) / 12 * max(excess**2 - 1 - 8 / math.sqrt(len(scores)), 0) / excess**2
    covariance = slow * (covariance * np.outer(scales, scales))[:12, :12]
    calibration = dataclasses.replace(calibration, covariance=(covariance + covariance.T) / 2)
    return calibration, float(guess_nt + numbers[12]), misses_nt


def directions(count: int) -> Array:
    """Unit vectors spread evenly over the sphere."""
    index = np.arange(count) + 0.5
    up, around = 1 - 2 * index / count, math.pi * (1 + math.sqrt(5)) * index
    flat = np.sqrt(1 - up**2)
    return np.column_stack([flat * np.cos(around), flat * np.sin(around), up])


def _reach(
    calibration: HeadCalibration, size_nt: float, raw_nt: Array, temperatures_c: Array
) -> dict[str, float]:
    """The calibration's σ in the tumble, and that of the change to the worst attitude or to a
    warmer head."""
    everywhere_nt = size_nt * directions(200) + calibration.offset_nt
    usual_c = np.full(len(everywhere_nt), calibration.temperature_c)
    warmer_c = np.full(len(raw_nt), calibration.temperature_c + _SPAN_K)
    usual = calibration.sensitivities(raw_nt, temperatures_c).mean(axis=0)

    def changes_nt2(at_nt: Array, at_c: Array) -> Array:
        rows = calibration.sensitivities(at_nt, at_c) - usual
        return np.abs(((rows @ calibration.covariance) * rows).sum(axis=1))

    return {
        "sigma_inside_nt": math.sqrt(calibration.variances_nt2(raw_nt, temperatures_c).mean()),
        "sigma_any_attitude_nt": math.sqrt(changes_nt2(everywhere_nt, usual_c).max()),
        "sigma_5_k_warmer_nt": math.sqrt(changes_nt2(raw_nt, warmer_c).mean()),
    }


def _doubts(quality: dict) -> list[str]:
    if quality["after_nt"] > _MOST_EXCESS * quality["noise_nt"]:  # the others follow from this
        return [
            f"{figure(quality['after_nt'])} nT is left against {figure(quality['noise_nt'])} nT of "
            "noise; tumble on one spot away from iron, and change the temperature more slowly."
        ]
    doubts = []
    good_nt = max(_GOOD_NT, 3 * quality["noise_nt"] * math.sqrt(12 / quality["readings"]))
    if quality["sigma_inside_nt"] > good_nt:
        doubts.append(
            f"This tumble leaves the field's size uncertain by "
            f"{figure(quality['sigma_inside_nt'])} nT; give the field on the spot, or turn the "
            "head further."
        )
    if quality["sigma_any_attitude_nt"] > good_nt:
        doubts.append(
            "The calibration holds only near the attitudes of this tumble, and is uncertain by "
            f"{figure(quality['sigma_any_attitude_nt'])} nT at others; turn the head upside down "
            "and on every side."
        )
    if quality["sigma_5_k_warmer_nt"] > good_nt:
        doubts.append(
            f"The temperature spanned {np.ptp(quality['temperatures_c']):.2g} K, so "
            f"{_SPAN_K:g} K away the calibration is uncertain by "
            f"{figure(quality['sigma_5_k_warmer_nt'])} nT; let the head warm or cool as it tumbles."
        )
    return doubts
