"""What passes between the estimator and a vector head, and what comes out."""

import dataclasses
import math
from dataclasses import dataclass

import numpy as np

from qmag_nav.arrays import Array
from qmag_nav.errors import InputError
from qmag_nav.sensing.batches import FieldEstimate, ShotBatch, whole_numbers

LINE_NAMES = ("1+", "1-", "2+", "2-", "3+", "3-", "4+", "4-")


@dataclass(frozen=True, eq=False)
class HeadBatch(ShotBatch):
    """Ramsey settings, each on one `axis` (1 to 4) and one `transition` (m_s = 0 to +1 or -1).

    The counts follow cos(2π·(line − `drive_hz`)·tau + phase). The shots are aimed for a start at
    `start_s`, and their lines move by `sweep_hz_per_s`.
    """

    axis: Array
    transition: Array
    drive_hz: Array
    sweep_hz_per_s: Array
    start_s: float = math.nan

    def __post_init__(self) -> None:
        super().__post_init__()
        arrays = {
            "axis": whole_numbers(self.axis, "axes"),
            "transition": np.array(self.transition, ndmin=1),
            "drive_hz": np.array(self.drive_hz, dtype=float, ndmin=1),
            "sweep_hz_per_s": np.array(self.sweep_hz_per_s, dtype=float, ndmin=1),
        }
        if any(array.shape != self.tau_s.shape for array in arrays.values()):
            raise InputError(
                "A head's batch needs an axis, transition, drive and sweep for each tau."
            )
        if not 1 <= arrays["axis"].min() <= arrays["axis"].max() <= 4:
            raise InputError("A head's axes are 1 to 4; check the driver.")
        if (np.abs(arrays["transition"]) != 1).any():
            raise InputError("A head's transitions are +1 and -1; check the driver.")
        if not np.isfinite(arrays["drive_hz"] + arrays["sweep_hz_per_s"]).all():
            raise InputError("A head's drive and sweep must be finite; check the driver.")
        arrays["transition"] = arrays["transition"].astype(np.int64)
        for name, array in arrays.items():
            object.__setattr__(self, name, array)

    @property
    def line(self) -> Array:
        """Indices into `LINE_NAMES`."""
        return 2 * (self.axis - 1) + (self.transition < 0)

    def starting_at(self, start_s: float) -> "HeadBatch":
        """The same aim for another start. In a turn, a millisecond can move a line by a fringe."""
        if math.isnan(self.start_s) or start_s == self.start_s:
            return self
        drive_hz = self.drive_hz + self.sweep_hz_per_s * (start_s - self.start_s)
        return dataclasses.replace(self, drive_hz=drive_hz, start_s=start_s)


@dataclass(frozen=True, eq=False)
class RawReading:
    """The vector and temperature before calibration, and the noise of the vector's size."""

    vector_nt: Array
    temperature_c: float
    variance_nt2: float


@dataclass(frozen=True, eq=False)
class HeadEstimate:
    """One window. `total` has its time and status, and is the size of `vector_nt`.

    `raw` is None unless the fringes were held and checked. `calibration_sigma_nt` is the part of
    the total's σ that is the calibration's, and so no different in the next window.
    """

    total: FieldEstimate
    vector_nt: Array
    covariance_nt2: Array
    temperature_c: float
    temperature_variance_k2: float
    calibration_sigma_nt: float = 0.0
    raw: RawReading | None = None
