"""What passes between an estimator and a Ramsey sensor, and what comes out."""

from dataclasses import dataclass

import numpy as np

from qmag_nav.arrays import Array
from qmag_nav.errors import InputError


def whole_numbers(values: Array, name: str) -> Array:
    array = np.array(values, ndmin=1)
    if array.dtype.kind not in "iub" and not (np.isfinite(array).all() and (array % 1 == 0).all()):
        raise InputError(f"A batch's {name} must be whole numbers; check the driver.")
    array = array.astype(np.int64)
    if array.size and array.min() < 0:
        raise InputError(f"A batch's {name} cannot be negative; check the driver.")
    return array


@dataclass(frozen=True, eq=False)
class ShotBatch:
    """Ramsey settings, run in order: all repetitions of the first, then of the second, and so on.

    `tau_s` is the free time between the pulses, and `phase_rad` the phase of the second pulse.
    """

    tau_s: Array
    phase_rad: Array
    repetitions: Array

    def __post_init__(self) -> None:
        tau_s = np.array(self.tau_s, dtype=float, ndmin=1)
        phase_rad = np.array(self.phase_rad, dtype=float, ndmin=1)
        repetitions = whole_numbers(self.repetitions, "repetitions")
        if not (tau_s.shape == phase_rad.shape == repetitions.shape == (tau_s.size,)):
            raise InputError("A batch needs one phase and one repetition count for each tau.")
        if not repetitions.any():
            raise InputError("A batch needs at least one shot.")
        if not (tau_s.min() >= 0 and np.isfinite(tau_s + phase_rad).all()):
            raise InputError("A batch's tau and phase must be finite, and tau at least 0 s.")
        object.__setattr__(self, "tau_s", tau_s)
        object.__setattr__(self, "phase_rad", phase_rad)
        object.__setattr__(self, "repetitions", repetitions)

    def __len__(self) -> int:
        return len(self.tau_s)

    def durations_s(self, overhead_s: float) -> Array:
        """The time that each setting takes."""
        return self.repetitions * (self.tau_s + overhead_s)

    def cost_s(self, overhead_s: float) -> float:
        """The time charged to the budget: tau plus the overhead, for every shot."""
        return float(self.durations_s(overhead_s).sum())

    @property
    def is_paired(self) -> bool:
        """Whether each setting is followed by its twin, half a turn on."""
        return (
            len(self) % 2 == 0
            and np.array_equal(self.repetitions[::2], self.repetitions[1::2])
            and np.array_equal(self.tau_s[::2], self.tau_s[1::2])
            and bool((np.cos(self.phase_rad[::2] - self.phase_rad[1::2]) < -1 + 1e-6).all())
        )


@dataclass(frozen=True, eq=False)
class BatchResult:
    """A batch as it was run, from `start_s` to `end_s`.

    `counts` holds, for each setting, the number of outcomes 0, or of photons.
    """

    batch: ShotBatch
    counts: Array
    start_s: float
    end_s: float

    def __post_init__(self) -> None:
        counts = whole_numbers(self.counts, "counts")
        if counts.shape != self.batch.tau_s.shape:
            raise InputError(
                f"A result has {counts.size} counts for {len(self.batch)} settings; "
                "check the driver."
            )
        if not -np.inf < self.start_s <= self.end_s < np.inf:
            raise InputError(
                f"A result runs from {self.start_s} s to {self.end_s} s; check the driver's clock."
            )
        object.__setattr__(self, "counts", counts)

    def offsets_s(self, overhead_s: float) -> Array:
        """The middle of each setting, from `start_s`."""
        durations_s = self.batch.durations_s(overhead_s)
        ends_s = durations_s.cumsum()
        return (ends_s - durations_s / 2) * ((self.end_s - self.start_s) / ends_s[-1])


def check_counts(result: BatchResult, counts_photons: bool) -> None:
    if not counts_photons and (result.counts > result.batch.repetitions).any():
        raise InputError(
            "A result has more counts than shots; for a sensor that counts photons, set "
            "sensor.readout to photon-counts."
        )


@dataclass(frozen=True)
class FieldEstimate:
    """The field at `time_s`, the middle of one window.

    `elapsed_s` is the time charged for shots, without the gaps between batches. `status` is
    `ok` for a valid estimate, and otherwise `unconfirmed`, `no_fringe`, `out_of_range`,
    `misfit`, `uncalibrated` or `no_data`.
    """

    time_s: float
    field_nt: float
    variance_nt2: float
    elapsed_s: float
    valid: bool
    status: str = "ok"
    rate_nt_per_s: float = 0.0

    @property
    def sigma_nt(self) -> float:
        return self.variance_nt2**0.5
