"""A log of any kind, as a stream of the things that happened."""

from collections import Counter
from collections.abc import Callable, Iterator
from typing import NamedTuple

from qmag_nav.geo.rotations import Quaternion, Vector
from qmag_nav.localization.estimate import Estimate
from qmag_nav.localization.inputs import FieldReading, GnssFix, OdometrySample, StartGuess
from qmag_nav.pipeline.formation.settings import FormationSettings


class Readings(NamedTuple):
    """The readings of one time. `rows` is how many rows of a table they stand for.

    Without it, the track gets one row for each distinct time.
    """

    time_s: float
    readings: list[FieldReading]
    rows: int = 0


class VectorSample(NamedTuple):
    """The vector magnetometer, for platform compensation."""

    time_s: float
    vector_nt: tuple[float, float, float]


class ExtraSample(NamedTuple):
    """An extra regressor of a calibration, such as a motor's current."""

    name: str
    time_s: float
    value: float


class BaseSample(NamedTuple):
    time_s: float
    field_nt: float


class FollowerReadings(NamedTuple):
    """Another vehicle's readings, with offsets in its own frame."""

    time_s: float
    readings: list[FieldReading]
    follower: str


class Link(NamedTuple):
    """The pose of one frame in another. A fixed one has no time, and a 1σ of 0 is not stated."""

    time_s: float
    parent: str
    child: str
    shift_m: Vector
    turn: Quaternion
    sigma_m: float = 0.0
    yaw_sigma_rad: float = 0.0


class Rewind(NamedTuple):
    """The clock has jumped back."""


Aiding = OdometrySample | VectorSample | ExtraSample | BaseSample | StartGuess | GnssFix
FormationInput = FollowerReadings | Link | Estimate  # an estimate is a leader's, for this vehicle
Event = Readings | Aiding | FormationInput | Rewind


class Log:
    """Base of the logs. `counts` gathers what is skipped on the way to the track, by reason."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.counts: Counter[str] = Counter()
        self.fraction_read = 0.0
        self.on_progress: Callable[[str], None] = lambda _: None
        """Called often while the log is followed, with the latest status."""
        self.clock_s = 0.0
        """When the latest event was recorded."""
        self.has_dates = False
        """Whether its times are written as dates, and not as numbers."""
        self.is_compass = False
        """Whether the readings are known to be a raw compass's, whose iron may dwarf the field."""
        self.formation = FormationSettings()
        """It names the followers whose events come too."""

    def events(self, regressors: list[str] | None = None) -> Iterator[Event]:
        """In the order logged. With a list, the vector magnetometer and those extras come too."""
        raise NotImplementedError
