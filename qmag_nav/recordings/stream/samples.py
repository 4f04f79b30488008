"""The samples of a recording, what a use asks of it, and what its user says about it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from qmag_nav.geo.frames import MapFrame
from qmag_nav.localization.inputs import StartGuess
from qmag_nav.pipeline.events import Event
from qmag_nav.pipeline.formation.settings import FormationSettings
from qmag_nav.pipeline.odometry_forms import OdometrySettings
from qmag_nav.recordings.tables.format import TableFormat
from qmag_nav.recordings.tables.recording import SENSOR_FIELD


class Pose(NamedTuple):
    """Where a survey or a reference puts the vehicle. Unlike a fix, it never steers a tracker."""

    time_s: float
    latitude: float
    longitude: float
    altitude_m: float


class Attitude(NamedTuple):
    """As in ROS, with NaN for an angle that this sample does not give."""

    time_s: float
    roll_rad: float
    pitch_rad: float
    yaw_rad: float


Sample = Event | Pose | Attitude


@dataclass(frozen=True)
class Placing:
    """What may give the poses. `kinds`, best first, are of truth, fixes, poses and odometry.

    x and y are in `crs` or `frame`, and with neither they `may_be_local`. `option` is the flag that
    names the `topic`, and `remedy` says how to place x and y. With no remedy, poses are optional.
    """

    kinds: Sequence[str]
    frame: MapFrame | None = None
    crs: str = ""
    may_be_local: bool = False
    topic: str = ""
    option: str = ""
    remedy: str = ""


@dataclass(frozen=True)
class Wanted:
    """`field` says what may be the reading, best first. `odometry=None` takes any that there is.

    With `regressors`, the vector magnetometer and those extras come too. A recording that
    `is_live` must hold what the localizer node needs.
    """

    field: Sequence[str] = SENSOR_FIELD
    odometry: bool | None = False
    fixes: bool = False
    poses: Placing | None = None
    attitude: bool = False
    regressors: Sequence[str] | None = None
    needs_time: bool = True
    is_live: bool = False


@dataclass(frozen=True)
class Choices:
    """`offsets_m` places the sensors by name, and "" the rest, where the recording does not.

    The others are for a bag. Topics that are not named are found by type. `read_guess` converts an
    `initialpose`, which is ignored without it, and `make_estimator` is for raw Ramsey results.
    """

    form: TableFormat = field(default_factory=TableFormat)
    offsets_m: Mapping[str, Sequence[float]] | None = None
    mag_topics: Sequence[str] = ()
    odom_topic: str | None = None
    vector_topic: str | None = None
    gnss_topic: str | None = None
    odometry: OdometrySettings | None = None
    base_frame: str = "base_link"
    read_guess: Callable[[Any], StartGuess] | None = None
    make_estimator: Callable[[], Any] | None = None
    formation: FormationSettings = field(default_factory=FormationSettings)
    imu_topic: str | None = None
