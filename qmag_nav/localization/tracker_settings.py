"""Settings of the tracker. Lengths and field scales come from the map, so none is set here."""

import math
from dataclasses import dataclass
from typing import ClassVar

from qmag_nav.errors import InputError
from qmag_nav.geo.dates import parse_date
from qmag_nav.localization.tracking.constants import GRADES, MEDIA
from qmag_nav.settings import Settings, setting


@dataclass(frozen=True)
class TrackerSettings(Settings):
    section: ClassVar[str] = "tracker"

    odometry: str = setting(
        "auto",
        "ins: the odom axes are true east and north. wheel: their heading is unknown. auto: both "
        "are tried, except that a cold start on a large map tries ins alone. air, water: as ins, "
        "but it gives the travel through these, and the wind or current is estimated.",
        choices=("auto", "ins", "wheel", *MEDIA),
    )
    date: str = setting(
        "", "Date for the core field, such as 2024-05-10. Empty takes it from the readings' stamps."
    )
    odom_altitude_m: float = setting(
        math.nan,
        "Altitude of the odom frame's origin. Unset, the sensors are taken to be at the map's "
        "altitude (0 if it states none) when the odometry's z is 0.",
        unit="m",
        minimum=-12_000,
        maximum=100_000,
    )
    region: tuple[float, ...] = setting(
        (),
        "South, west, north and east limits of the search. Empty searches the whole map.",
        unit="deg",
        minimum=-360,
        maximum=360,
    )
    drift_fraction: float = setting(
        0.03,
        "Prior 1σ of an INS's velocity error on each axis, as a share of the cruising speed; for "
        "wheel odometry, of its scale error. The tracker infers it on the way.",
        minimum=1e-5,
        maximum=0.5,
    )
    velocity_error_mps: float = setting(
        0.0,
        "Prior 1σ of an INS's velocity error on each axis. 0 uses the odometry's own covariance, "
        "or else drift_fraction.",
        unit="m/s",
        minimum=0,
        maximum=100,
    )
    drift_time_s: float = setting(
        3600.0, "Correlation time of the velocity error.", unit="s", minimum=1, maximum=1e7
    )
    bias_sigma_nt: float = setting(
        30.0,
        "Typical offset between readings and map at the start: daily variation, sensor bias and "
        "map level. Its prior has heavy tails, and widens on maps with large anomalies.",
        unit="nT",
        minimum=0.01,
        maximum=50_000,
    )
    bias_walk_nt: float = setting(
        6.0,
        "1σ change of that offset in an hour of a quiet day. The tracker raises it in a storm.",
        unit="nT",
        minimum=0,
        maximum=5000,
    )
    map_error_scale: float = setting(
        1.0,
        "Factor on the map error expected at the start. The tracker then learns it on the way.",
        minimum=0.001,
        maximum=100,
    )
    lock_odds: float = setting(
        10_000.0,
        "Odds of the best place against being somewhere unknown that a lock needs.",
        minimum=100,
        maximum=1e12,
    )
    heading_drift_deg: float = setting(
        6.0,
        "Prior 1σ change of wheel odometry's heading in a minute of motion. The tracker infers it "
        "on the way.",
        unit="deg",
        minimum=0,
        maximum=90,
    )
    sensor_delay_s: float = setting(
        0.0,
        "How long before its stamp the magnetometer took a reading. Satellite fixes refine it.",
        unit="s",
        minimum=-10,
        maximum=10,
    )
    use_vector: bool = setting(
        True, "Match all three components of the field, where the map and the readings have them."
    )
    alert_limit_m: float = setting(
        0.0,
        "The lock is withdrawn while the protection level exceeds this radius. 0 sets no limit.",
        unit="m",
        minimum=0,
        maximum=1e7,
    )
    odometry_grade: str = setting(
        "auto",
        "The odometry's grade, if you know it. velocity_error_mps then replaces that grade's "
        "figure. auto infers it on the way.",
        choices=("auto", *GRADES),
    )
    gnss_delay_s: float = setting(
        0.0,
        "How long before its stamp a satellite fix was taken. The tracker infers up to about 0.4 s "
        "more or less, when the velocity changes.",
        unit="s",
        minimum=-2,
        maximum=2,
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        grade = GRADES.get(self.odometry_grade)
        if grade and not grade.is_of(self.odometry):
            raise InputError(
                f"tracker.odometry_grade {self.odometry_grade} contradicts tracker.odometry "
                f"{self.odometry}; leave one of them at auto."
            )
        if self.date:
            parse_date(self.date)
        if self.region and not (
            len(self.region) == 4 and -90 <= self.region[0] < self.region[2] <= 90
        ):
            raise InputError(
                f"tracker.region must be south, west, north, east in degrees, not {self.region}."
            )
