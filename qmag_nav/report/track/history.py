"""What the pictures of a track need, kept as compact columns."""

import math
from array import array

import numpy as np

from qmag_nav.arrays import Array
from qmag_nav.localization.estimate import UNKNOWN, Estimate, Status
from qmag_nav.tracks.figures import CHI2_95
from qmag_nav.tracks.truth import Score, TruePlace

STATUSES = list(Status)
GNSS_USES = ("", "used", "refused")
MOST_POINTS = 4000
_NAMES = (
    *("time_s", "status", "latitude", "longitude", "cov_ee", "cov_en", "cov_nn"),
    *("measured_nt", "predicted_nt", "true_latitude", "true_longitude", "error_m"),
    *("gnss", "protection_m", "is_out", "reckoned_east_m", "reckoned_north_m"),
    *("flow_east_mps", "flow_north_mps"),
)


class TrackHistory:
    """`history[name]` is a column; `status` and `gnss` index `STATUSES` and `GNSS_USES`.

    A `score` that has just taken a row says whether it is in an outage, and dead reckoning's error.
    """

    def __init__(self) -> None:
        self._values = array("d")

    def add(
        self,
        estimate: Estimate,
        truth: TruePlace | None,
        error_m: float,
        score: Score | None = None,
    ) -> None:
        if math.isfinite(estimate.time_s):
            (ee, en), (_, nn) = estimate.covariance_en_m2.tolist()
            self._values.extend((estimate.time_s, STATUSES.index(estimate.status)))
            self._values.extend((estimate.latitude, estimate.longitude, ee, en, nn))
            self._values.extend((estimate.measured_nt, estimate.predicted_nt))
            self._values.extend((*(truth[1:3] if truth else (math.nan, math.nan)), error_m))
            self._values.extend((GNSS_USES.index(estimate.gnss), estimate.protection_m))
            is_out, reckoned_m = (score.is_out, score.row.reckoned_m) if score else (True, UNKNOWN)
            flow_mps = estimate.motion.flow_mps
            self._values.extend(
                (is_out, reckoned_m.real, reckoned_m.imag, flow_mps.real, flow_mps.imag)
            )

    def __getitem__(self, name: str) -> Array:
        return np.array(self._values[_NAMES.index(name) :: len(_NAMES)])

    def is_status(self, status: Status) -> Array:
        return self["status"] == STATUSES.index(status)

    def reckoned_m(self) -> Array:
        """The size of dead reckoning's error."""
        return np.hypot(self["reckoned_east_m"], self["reckoned_north_m"])

    def thinned(self) -> Array:
        """Which rows to draw: an even sample, and both sides of every change of status."""
        codes = self["status"] + len(STATUSES) * self["is_out"]
        shown = np.arange(len(codes)) % (len(codes) // MOST_POINTS + 1) == 0
        changes = np.flatnonzero(np.diff(codes))
        shown[changes] = shown[changes + 1] = shown[-1] = True
        return shown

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
