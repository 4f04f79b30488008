"""What the pictures of a track need, kept as compact columns."""

import math
from array import array

import numpy as np

from qmag_nav.arrays import Array
from qmag_nav.localization.estimate import Estimate, Status
from qmag_nav.tracks.truth import CHI2_95, TruePlace

STATUSES = list(Status)
GNSS_USES = ("", "used", "refused")
_NAMES = (
    *("time_s", "status", "latitude", "longitude", "cov_ee", "cov_en", "cov_nn"),
    *("measured_nt", "predicted_nt", "true_latitude", "true_longitude", "error_m"),
    *("gnss", "protection_m"),
)


class TrackHistory:
    """`history[name]` is a column; `status` and `gnss` index `STATUSES` and `GNSS_USES`."""

    def __init__(self) -> None:
        self._values = array("d")

    def add(self, estimate: Estimate, truth: TruePlace | None, error_m: float) -> None:
        if math.isfinite(estimate.time_s):
            (ee, en), (_, nn) = estimate.covariance_en_m2.tolist()
            self._values.extend((estimate.time_s, STATUSES.index(estimate.status)))
            self._values.extend((estimate.latitude, estimate.longitude, ee, en, nn))
            self._values.extend((estimate.measured_nt, estimate.predicted_nt))
            self._values.extend((*(truth[1:3] if truth else (math.nan, math.nan)), error_m))
            self._values.extend((GNSS_USES.index(estimate.gnss), estimate.protection_m))

    def __getitem__(self, name: str) -> Array:
        return np.array(self._values[_NAMES.index(name) :: len(_NAMES)])

    def is_status(self, status: Status) -> Array:
        return self["status"] == STATUSES.index(status)

    def elapsed_s(self) -> Array:
        """From the first row. It carries on where the clock jumps back."""
        time_s = self["time_s"]
        return np.cumsum(np.maximum(np.diff(time_s, prepend=time_s[:1]), 0))

    def ellipses(self) -> tuple[Array, Array, Array]:
        """The 95% ellipses: long and short half-axes in metres, and the long one's angle."""
        ee, en, nn = self["cov_ee"], self["cov_en"], self["cov_nn"]
        mean, half_gap = (ee + nn) / 2, np.hypot((ee - nn) / 2, en)
        major_m, minor_m = np.sqrt(CHI2_95 * np.maximum([mean + half_gap, mean - half_gap], 0))
        return major_m, minor_m, np.arctan2(2 * en, ee - nn) / 2
