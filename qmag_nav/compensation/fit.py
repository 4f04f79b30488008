"""Fit a vehicle's Tolles-Lawson calibration to a log of manoeuvres, and judge it."""

import dataclasses
from dataclasses import dataclass

import numpy as np
from scipy.signal import butter, sosfiltfilt

from qmag_nav.arrays import Array
from qmag_nav.compensation import terms as model
from qmag_nav.compensation.coverage import Coverage
from qmag_nav.compensation.file import Calibration
from qmag_nav.compensation.regression import Manoeuvres, Regression
from qmag_nav.compensation.settings import CompensationSettings
from qmag_nav.compensation.solver import Solution, middle_hz, spectrum
from qmag_nav.errors import InputError, warn

__all__ = ["Fit", "Manoeuvres", "fit_calibration"]

_USUAL_BAND_HZ = (0.1, 0.6)
_FOLDS = 5
_BLOCK_S = 15.0
_MOST_PASSES = 15
_SETTLED_NT = 0.05
_TRACE_SHARE = 0.4  # a third of a random matrix's trace, against its other induced terms
_LEAST_IMPROVEMENT = 1.5
_LOOSE_NT, _LOOSE_SHARE = 3.0, 0.1


@dataclass(frozen=True, eq=False)
class Fit:
    """A calibration, and what its log shows of it.

    `before_nt` and `after_nt` are band-passed, at `band_time_s`; each value of `after_nt` comes
    from a fit that had not seen it. `sigma_nt` is the 1σ of the correction's changes, and
    `offset_sigma_nt` that of its constant part.
    """

    calibration: Calibration
    time_s: Array
    scalar_nt: Array
    compensated_nt: Array
    band_hz: tuple[float, float]
    band_time_s: Array
    before_nt: Array
    after_nt: Array
    coverage: Coverage
    sigma_nt: float
    offset_sigma_nt: float
    skipped: int

    @property
    def improvement(self) -> float:
        return float(self.before_nt.std() / max(self.after_nt.std(), 1e-9))

    @property
    def interference_nt(self) -> float:
        """The standard deviation of the correction over the log."""
        return float(np.std(self.scalar_nt - self.compensated_nt))

    def summary(self) -> dict[str, object]:
        numbers = {
            "interference_nt": self.interference_nt,
            "held_out_before_nt": self.before_nt.std(),
            "held_out_after_nt": self.after_nt.std(),
            "improvement": self.improvement,
            "sigma_nt": self.sigma_nt,
            "offset_sigma_nt": self.offset_sigma_nt,
        }
        return {
            "samples": len(self.time_s),
            "skipped": self.skipped,
            "band_hz": list(self.band_hz),
            **{name: float(f"{value:.4g}") for name, value in numbers.items()},
            "unobservable_terms": list(self.coverage.terms),
        }


def fit_calibration(log: Manoeuvres, settings: CompensationSettings | None = None) -> Fit:
    """Fit, cross-validate, and warn (`InputWarning`) of what the log cannot tell."""
    settings = settings or CompensationSettings()
    usable, strength_nt = np.ones(len(log.time_s), dtype=bool), np.full(len(log.time_s), np.nan)
    if log.earth_nt is not None:
        strength_nt[:] = log.earth_nt
    for _ in range(_MOST_PASSES):
        regression = Regression(log, settings, usable, strength_nt)
        solution = regression.solve()
        calibration = _calibration(log, regression, solution)
        compensated_nt = calibration.earth_nt(
            regression.scalar_nt, regression.vector, regression.rate, regression.extras
        )
        spikes = regression.spikes(solution) | ~np.isfinite(compensated_nt)
        change_nt = np.std(compensated_nt - strength_nt[regression.kept])
        if change_nt < _SETTLED_NT and not spikes.any():
            break
        strength_nt[regression.kept] = compensated_nt
        usable[np.flatnonzero(regression.kept)[spikes]] = False

    if not np.isfinite(compensated_nt).all():
        raise InputError("No model of the vehicle fits this log; check both magnetometers' values.")
    band_hz = _band_hz(regression, settings)
    changes = regression.terms - regression.means
    fit = Fit(
        calibration,
        regression.time_s,
        regression.scalar_nt,
        compensated_nt,
        band_hz,
        *_held_out(regression, band_hz),
        regression.coverage,
        float(np.sqrt(np.mean(np.sum(changes @ solution.covariance * changes, axis=1)))),
        _offset_sigma_nt(log, regression, solution),
        int(np.sum(~regression.kept)),
    )
    spans = zip(log.extras, np.ptp(regression.extras, axis=0), strict=True)
    for doubt in _doubts(fit, [name for name, span in spans if not span]):
        warn(doubt)
    final = dataclasses.replace(calibration, quality=fit.summary())
    return dataclasses.replace(fit, calibration=final)


def _calibration(log: Manoeuvres, regression: Regression, solution: Solution) -> Calibration:
    """Changes say nothing of a constant. It comes from the known field, or else from the terms."""
    added_nt = regression.terms @ solution.coefficients
    offset_nt = 0.0
    if log.earth_nt is not None:
        strength = np.nanmedian(log.earth_nt) / regression.field_nt
        offset_nt = float(np.median(regression.target_nt - added_nt) / strength**2)
    elif regression.coverage.unseen:  # the terms cannot be trusted with it: keep the mean reading
        offset_nt = -float(added_nt.mean())
    extras = dict(zip(log.extras, regression.extras.mean(axis=0).tolist(), strict=True))
    return Calibration(
        solution.coefficients,
        regression.field_nt,
        regression.vector_gain,
        offset_nt,
        extras,
        log.sensor_id,
    )


def _offset_sigma_nt(log: Manoeuvres, regression: Regression, solution: Solution) -> float:
    """Roughly, the 1σ of the constant that stays in the readings."""
    if log.earth_nt is not None:
        return float(np.std(regression.target_nt - regression.terms @ solution.coefficients))
    first = len(model.PERMANENT)
    if regression.coverage.unseen:
        return float(np.linalg.norm(solution.coefficients[: first + len(model.INDUCED)]))
    induced_nt2 = np.mean(solution.coefficients[first : first + len(model.INDUCED)] ** 2)
    mean = regression.means
    return float(np.sqrt(mean @ solution.covariance @ mean + _TRACE_SHARE**2 * induced_nt2))


def _band_hz(regression: Regression, settings: CompensationSettings) -> tuple[float, float]:
    directions = [rows[:, 1:4] for rows in regression.stretches]
    hz, amplitudes = spectrum(directions, regression.step_s, settings.highest_hz)
    typical_hz = middle_hz(hz, np.sum(amplitudes**2, axis=1))
    low_hz = _USUAL_BAND_HZ[0] if typical_hz >= _USUAL_BAND_HZ[0] else max(typical_hz / 2, 0.005)
    low_hz, high_hz = settings.band_hz or (float(f"{low_hz:.1g}"), _USUAL_BAND_HZ[1])
    high_hz = min(high_hz, float(f"{0.4 / regression.step_s:.2g}"))
    if low_hz >= high_hz:
        raise InputError(
            f"This log holds nothing above {high_hz:g} Hz; lower compensation.band_hz."
        )
    return low_hz, high_hz


def _held_out(regression: Regression, band_hz: tuple[float, float]) -> tuple[Array, Array, Array]:
    """Times, and the band-passed reading before and after a fit that left out their block."""
    sections = butter(4, band_hz, "bandpass", fs=1 / regression.step_s, output="sos")
    table = np.concatenate(regression.stretches)
    passed = np.concatenate(
        [
            sosfiltfilt(sections, rows - rows.mean(axis=0), axis=0, padlen=len(rows) - 1)
            for rows in regression.stretches
        ]
    )
    block = max(min(round(_BLOCK_S / regression.step_s), len(table) // (2 * _FOLDS)), 1)
    folds = np.arange(len(table)) // block % _FOLDS
    starts = np.cumsum([len(rows) for rows in regression.stretches])[:-1]
    after_nt = np.empty(len(table))
    for fold in range(_FOLDS):
        is_out = folds == fold
        cuts = np.union1d(starts, np.flatnonzero(np.diff(is_out)) + 1).astype(int)
        pieces = zip(np.split(table, cuts), np.split(is_out, cuts), strict=True)
        kept = [rows for rows, out in pieces if not out[0] and len(rows) > 2]
        coefficients = regression.solve(kept).coefficients
        explained_nt = passed[is_out, 1 : 1 + len(coefficients)] @ coefficients
        after_nt[is_out] = passed[is_out, -1] - explained_nt
    return regression.time_s[0] + table[:, 0], passed[:, -1], after_nt


def _doubts(fit: Fit, still_extras: list[str]) -> list[str]:
    doubts = []
    if unseen := fit.coverage.unseen:
        doubts.append(
            f"The manoeuvres leave {unseen} of the {len(model.TOLLES_LAWSON)} terms unobservable "
            f"(mixes of {', '.join(fit.coverage.terms)}), so the calibration holds only for motion "
            f"like this log's; add {fit.coverage.missing}."
        )
    doubts += [
        f"{name} never changes, so its terms are unobservable; vary it during the manoeuvres."
        for name in still_extras
    ]
    if fit.improvement < _LEAST_IMPROVEMENT:
        doubts.append(
            f"Held-out data improve only {fit.improvement:.2f} times. Unless the vehicle is clean, "
            "check that both magnetometers are fixed to it and share a clock."
        )
    elif fit.sigma_nt > max(_LOOSE_NT, _LOOSE_SHARE * fit.interference_nt):
        doubts.append(
            f"The correction is known to {fit.sigma_nt:.3g} nT only; manoeuvre for longer, or "
            "where the Earth's field is smoother."
        )
    return doubts
