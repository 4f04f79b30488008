"""Runs of the head's estimator on the simulated head, beside the truth."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from qmag_nav.arrays import Array
from qmag_nav.drivers.simulated_head.head import SimulatedHead
from qmag_nav.sensing.head.batches import HeadEstimate
from qmag_nav.sensing.head.estimator import HeadEstimator
from qmag_nav.sensing.head.spectrum import total_bound_nt2

_WINDOW_SHARES = np.linspace(-0.45, 0.45, 10)


@dataclass(frozen=True)
class HeadRun:
    """The errors and σ are those of the valid windows. `bound_nt2` is for the time they took."""

    statuses: Counter[str]
    bound_nt2: float
    errors_nt: Array
    sigmas_nt: Array
    vector_errors_nt: Array
    covariances_nt2: Array
    temperature_errors_k: Array
    temperature_sigmas_k: Array

    @property
    def valid_share(self) -> float:
        return self.statuses["ok"] / self.statuses.total()

    @property
    def rms_nt(self) -> float:
        return float(np.sqrt(np.mean(self.errors_nt**2)))

    @property
    def scores(self) -> Array:
        """Each error in its own σ."""
        return self.errors_nt / self.sigmas_nt


def run_head(estimator: HeadEstimator, device: SimulatedHead, windows: int) -> HeadRun:
    """The next windows of a device whose field is a function of time."""
    return compare_head(estimator, device, [estimator.measure(device) for _ in range(windows)])


def compare_head(
    estimator: HeadEstimator, device: SimulatedHead, estimates: Sequence[HeadEstimate]
) -> HeadRun:
    """The true total is its mean over the window."""
    assert callable(device.field_nt)
    valid = [estimate for estimate in estimates if estimate.total.valid]
    rows = [(e.total.time_s, e.total.field_nt, e.total.sigma_nt, e.temperature_c) for e in valid]
    times_s, fields_nt, sigmas_nt, temperatures_c = np.reshape(rows, (-1, 4)).T
    span_s = min(estimator.budget_s, 0.1)
    during_nt = device.field_nt(np.add.outer(times_s, span_s * _WINDOW_SHARES).ravel())
    sizes_nt = np.linalg.norm(during_nt, axis=1).reshape(-1, len(_WINDOW_SHARES))
    elapsed_s = float(np.mean([estimate.total.elapsed_s for estimate in estimates]))
    return HeadRun(
        Counter(estimate.total.status for estimate in estimates),
        total_bound_nt2(estimator.sensor, elapsed_s),
        fields_nt - sizes_nt.mean(axis=1),
        sigmas_nt,
        np.reshape([estimate.vector_nt for estimate in valid], (-1, 3)) - device.field_nt(times_s),
        np.array([estimate.covariance_nt2 for estimate in valid]),
        temperatures_c - device.temperature_c(times_s),
        np.sqrt([estimate.temperature_variance_k2 for estimate in valid]),
    )
