"""What a localizer answers."""

import math
from dataclasses import dataclass, field, replace
from enum import Enum
from typing import NamedTuple

import numpy as np

from qmag_nav.arrays import Array

INTEGRITY_RISK = 1e-3  # that the truth lies outside a locked estimate's protection level
PROTECTION_SIGMAS = math.sqrt(-2 * math.log(INTEGRITY_RISK))  # that level, of a round Gaussian
UNKNOWN = complex(math.nan, math.nan)  # of a level vector


class Status(str, Enum):
    """Only `LOCKED` is a promise."""

    SEARCHING = "searching"  # too little data to say anything
    AMBIGUOUS = "ambiguous"  # places fit, but none is proven
    LOCKED = "locked"  # one place dominates and explains the data
    LOST = "lost"  # no place explains the data

    def __str__(self) -> str:
        return self.value


@dataclass(frozen=True)
class Candidate:
    """A place that could be the vehicle's."""

    latitude: float
    longitude: float
    probability: float


class Motion(NamedTuple):
    """Level vectors are east + i north, or x + i y in the odom frame.

    `odometry_m` is the odometry's own travel, less its jumps, and `odom_heading_rad` the heading of
    its frame: exactly 0 while its axes are taken as east and north. The velocity is over the
    ground, with a variance on each axis. `flow_mps` is the wind or current, where there is one.
    """

    odometry_m: complex = UNKNOWN
    odom_heading_rad: float = 0.0
    velocity_mps: complex = UNKNOWN
    velocity_variance: float = math.nan
    flow_mps: complex = UNKNOWN


@dataclass(frozen=True, eq=False)
class Estimate:
    """The place of `base_link` at one time. What is not known is NaN.

    The covariance is in true east and north. Yaw turns anticlockwise from true east.
    `predicted_nt` includes `bias_nt`. Candidates come most probable first. `gnss` is "used"
    or "refused" while satellite fixes come, and else empty. One outlier is refused with no
    `gnss_alarm`. `protection_m` is the horizontal protection level: the radius that a lock
    promises. It is NaN with no lock, unless only the alert limit has withdrawn it.
    Only the tracker gives the `motion`.
    """

    time_s: float
    status: Status
    latitude: float = math.nan
    longitude: float = math.nan
    covariance_en_m2: Array = field(default_factory=lambda: np.full((2, 2), np.nan))
    altitude_m: float = math.nan
    yaw_rad: float = math.nan
    yaw_variance_rad2: float = math.nan
    measured_nt: float = math.nan
    predicted_nt: float = math.nan
    bias_nt: float = math.nan
    candidates: tuple[Candidate, ...] = ()
    gnss: str = ""
    protection_m: float = math.nan
    gnss_alarm: bool = False
    motion: Motion = Motion()

    @property
    def residual_nt(self) -> float:
        return self.measured_nt - self.predicted_nt


def within_limit(estimate: Estimate, alert_limit_m: float) -> Estimate:
    """With its lock withdrawn if its protection level exceeds the limit. 0 sets none."""
    is_over = estimate.protection_m > alert_limit_m > 0
    return replace(estimate, status=Status.AMBIGUOUS) if is_over else estimate
