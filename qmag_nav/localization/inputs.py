"""What a localizer is given. Times are Unix seconds."""

import math
from dataclasses import dataclass

from qmag_nav.arrays import Array
from qmag_nav.compensation.learning.lesson import Lesson
from qmag_nav.errors import InputError


@dataclass(frozen=True)
class FieldReading:
    """One sensor's total field. `offset_m` is forward, left and up in `base_link`.

    A variance of 0 means unknown. Without `altitude_m` the odometry's height is used.
    A NaN field is counted and skipped, and still gets its estimate.
    `vector_nt` is the field along the axes of `base_link`, if the sensor has three.
    `regressors` say what each of the `VehicleTerms` adds to this reading, for a value of 1, and a
    `lesson` brings what is known of them with no map.
    The offset may change from reading to reading; `offset_sigma_m` is its 1σ on each level axis.
    """

    time_s: float
    field_nt: float
    variance_nt2: float = 0.0
    offset_m: tuple[float, float, float] = (0.0, 0.0, 0.0)
    sensor_id: str = ""
    altitude_m: float = math.nan
    vector_nt: tuple[float, float, float] | None = None
    regressors: tuple[float, ...] = ()
    lesson: Lesson | None = None
    offset_sigma_m: float = 0.0


@dataclass(frozen=True, eq=False)
class VehicleTerms:
    """What is known of the coefficients of the vehicle's own field, as a Gaussian.

    `change` is their covariance after a sudden change of about 1 nT, if they can have one.
    `constant` is the index of a term whose regressor is always 1, if there is one.
    """

    mean: Array
    covariance: Array
    change: Array | None = None
    constant: int | None = None


@dataclass(frozen=True)
class OdometrySample:
    """The pose of `base_link` in the drifting odom frame.

    For an INS, x and y are the summed true east and north travel. Without a yaw, the vehicle is
    taken to point where it goes. `velocity_sigma_mps` is the error that the odometry states for
    itself, which the tracker takes as a prior. Roll and pitch level a vector reading; they turn
    about forward and left, as in ROS, so a positive pitch is nose down. Where the way is summed
    from velocities, `unseen_mps` is how far off those may be if any were missed since the last.
    """

    time_s: float
    x_m: float
    y_m: float
    z_m: float = 0.0
    yaw_rad: float = math.nan
    velocity_sigma_mps: float = math.nan
    roll_rad: float = 0.0
    pitch_rad: float = 0.0
    unseen_mps: float = 0.0


@dataclass(frozen=True)
class GnssFix:
    """A satellite fix of `base_link`, with the 1σ on each axis."""

    time_s: float
    latitude: float
    longitude: float
    sigma_m: float


@dataclass(frozen=True)
class StartGuess:
    """Where the vehicle is thought to be, with the 1σ on each axis. Yaw is from true east.

    A `trusted` start, as at a dock, is a lock at once. Any other must be proven by the field.
    """

    latitude: float
    longitude: float
    sigma_m: float
    yaw_rad: float = math.nan
    yaw_sigma_rad: float = math.nan
    trusted: bool = False

    def __post_init__(self) -> None:
        if not (abs(self.latitude) <= 90 and abs(self.longitude) <= 360):
            raise InputError(
                f"The start {self.latitude},{self.longitude} is not a place; "
                "give latitude, then longitude, in degrees."
            )
        if not 0 < self.sigma_m < math.inf:
            raise InputError(f"The start's sigma must be above 0 m, not {self.sigma_m}.")
