"""What the tracker's model is made of, and what a user adds to it: blocks and measurements."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from numpy.typing import ArrayLike

from qmag_nav.arrays import Array
from qmag_nav.localization.mixture import GaussianSum


class Waypoint(NamedTuple):
    """A point of the odometry's path.

    `told_mps` is the velocity error's σ by the settings or the odometry's own word, and `drift_m`
    sums it over time. `speed_mps` is the cruising speed. `guessed_m2` sums the variances of the
    travel during gaps in a velocity.
    """

    time_s: float
    x_m: float
    y_m: float
    drift_m: float
    moving_s: float = 0.0
    path_m: float = 0.0
    told_mps: float = 0.0
    speed_mps: float = 0.0
    guessed_m2: float = 0.0

    @property
    def place_m(self) -> complex:
        return self.x_m + 1j * self.y_m

    def distance_m(self, other: "Waypoint") -> float:
        return math.hypot(self.x_m - other.x_m, self.y_m - other.y_m)


class Leg(NamedTuple):
    """The odometry between two times. A search and the smoother also run it backward.

    If it ends with a step of readings, `step_distance` is the way from the step before, in
    resolutions of the map, and `news` is the share of it that the filter has not read before.
    It `is_aided` while satellite fixes come.
    """

    start: Waypoint
    end: Waypoint
    step_distance: float = 0.0
    news: float = 1.0
    is_aided: bool = False

    @property
    def duration_s(self) -> float:
        return abs(self.end.time_s - self.start.time_s)

    @property
    def moving_s(self) -> float:
        """The part of it in motion, below 0 on the way back."""
        return self.end.moving_s - self.start.moving_s

    @property
    def travel_m(self) -> complex:
        """x + iy in the odom frame."""
        return self.end.place_m - self.start.place_m

    @property
    def path_m(self) -> float:
        return abs(self.end.path_m - self.start.path_m)


class Transition(NamedTuple):
    """x ← F x + u and P ← F (P + Q_before) Fᵀ + Q, for one block. None is no change.

    A motion model also moves the vehicle by `displacement` · x, in metres east and north, on top
    of the odometry. If that is only the Jacobian, `travel_m` is the true move.
    """

    F: ArrayLike | None = None
    Q: ArrayLike | None = None
    displacement: ArrayLike | None = None
    travel_m: ArrayLike | None = None
    Q_before: ArrayLike | None = None
    u: ArrayLike | None = None


class StateBlock:
    """Some states with a name. Each array may have a first axis that counts the Gaussians.

    `states` names each, with its unit. A block may also give every Gaussian whole-number `labels`
    below 16, such as a mode, and `parameters` with their first values.
    """

    name: str
    states: tuple[str, ...]
    labels: tuple[str, ...] = ()
    parameters: Mapping[str, Any] = {}

    def prior(self, start: Waypoint, gaussians: GaussianSum) -> tuple[ArrayLike, ArrayLike]:
        """The mean and the covariance."""
        raise NotImplementedError

    def transition(self, leg: Leg, gaussians: GaussianSum) -> Transition:
        """By default the states are constant."""
        return Transition()


class Innovation(NamedTuple):
    """The measurement less what each Gaussian predicts, shaped (n,) or (n, m).

    `H` has its Jacobian by each block's name; that of "position" is by metres east and north.
    """

    value: ArrayLike
    H: Mapping[str, ArrayLike]
    R: ArrayLike


class Measurement:
    """Something measured at `time_s`, with an error of its own and a chance of being an outlier."""

    time_s: float
    outlier_chance: float = 0.01

    def innovation(self, latitude: Array, longitude: Array, gaussians: GaussianSum) -> Innovation:
        """For the Gaussians, whose positions are these."""
        raise NotImplementedError
