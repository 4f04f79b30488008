"""The parameters that belong to the nodes themselves, and the check of every name given."""

import difflib
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from qmag_nav.compensation.compass import AnyCalibration, load_any_calibration
from qmag_nav.compensation.file import Calibration, load_calibration
from qmag_nav.config_file import SECTIONS
from qmag_nav.errors import InputError
from qmag_nav.fieldmap.local import place_of
from qmag_nav.localization.inputs import StartGuess
from qmag_nav.resources import shipped_file
from qmag_nav.settings import Settings, SettingSpec, setting
from qmag_nav.simulation.settings import STATIONS

OFFSETS = "offsets"
_START_CELLS = 2
_START_YAW_SIGMA_RAD = 0.2
_ROS_OWN = ("use_sim_time", "start_type_description_service", "qos_overrides")


@dataclass(frozen=True)
class FrameSettings(Settings):
    base_frame: str = setting("base_link", "The vehicle's frame.")
    map_frame: str = setting("map", "The east-north-up frame about the datum.")
    odom_frame: str = setting("odom", "The frame of the odometry.")

    def __post_init__(self) -> None:
        super().__post_init__()
        for spec in self.specs():
            if not getattr(self, spec.name).strip("/"):
                raise InputError(f"{spec.name} is empty; give a frame such as {spec.default}.")

    def check_tree(self) -> None:
        """Refuse names that TF cannot join."""
        names = {self.map_frame, self.odom_frame, self.base_frame}
        if len(names) < 3 or any(name.startswith("/") for name in names):
            raise InputError(
                "map_frame, odom_frame and base_frame must be three names with no leading slash. "
                "An odometry that calls its own frame map is understood with the defaults."
            )

    def plain_names(self, parent: str, child: str) -> tuple[str, str]:
        """An odometry's frames, as ours where they are known aliases. MAVROS's parent is `map`."""
        parent, child = parent.lstrip("/"), child.lstrip("/")
        is_odom = parent in ("", self.map_frame) or parent.endswith("_ned")
        is_base = child.removesuffix("_frd") in ("", self.base_frame)
        return self.odom_frame if is_odom else parent, self.base_frame if is_base else child

    def mismatches(self, parent: str, child: str) -> list[str]:
        """What is wrong with an odometry's frames, in words."""
        ours = {"odom_frame": self.odom_frame, "base_frame": self.base_frame}
        return [
            f"the odometry names {found!r} where {name} is {ours[name]!r}"
            for name, found in zip(ours, self.plain_names(parent, child), strict=True)
            if found != ours[name]
        ]


@dataclass(frozen=True)
class PlaceSettings(Settings):
    map_file: str = setting("", "The anomaly map. Empty: the shipped synthetic one.")
    datum: tuple[float, ...] = setting(
        (),
        "Origin of the map frame: latitude and longitude in degrees, then altitude in m if it is "
        "not 0. Empty: the map's centre.",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.datum and not (len(self.datum) in (2, 3) and _is_place(*self.datum[:2])):
            raise InputError(
                f"datum must be [latitude, longitude] or [latitude, longitude, altitude], "
                f"not {list(self.datum)}."
            )

    @property
    def map_path(self) -> str:
        return str(
            Path(self.map_file).expanduser()
            if self.map_file
            else shipped_file("maps/synthetic.tif")
        )


@dataclass(frozen=True)
class SensorList(Settings):
    sensors: tuple[str, ...] = setting(
        ("sensor",), "Names of the sensors: all of them, or in a driver those that it runs."
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if len(set(self.sensors)) < len(self.sensors) or not all(self.sensors):
            raise InputError(f"Each of sensors needs a name of its own, not {list(self.sensors)}.")


@dataclass(frozen=True)
class DriverSettings(Settings):
    driver: str = setting(
        "simulated", "simulated, swabian, quspin, or an import path module:Class."
    )
    min_subscribers: int = setting(
        0,
        "Start only once this many nodes listen, so that a recorder misses nothing.",
        minimum=0,
        maximum=100,
    )
    simulated_follower: str = setting(
        "", "Which follower of the simulated formation it is on.", choices=("", *STATIONS)
    )


@dataclass(frozen=True)
class EstimatorNodeSettings(Settings):
    result_timeout_s: float = setting(
        0.5,
        "How overdue a result may be. The first time it is asked for again; the second time the "
        "sensor is left out until it answers.",
        unit="s",
        minimum=0.01,
        maximum=600,
    )


@dataclass(frozen=True)
class LocalizerSettings(Settings):
    method: str = setting(
        "tracker",
        "tracker: readings along a path, with odometry. snapshot: one set of readings from an "
        "array that is a map cell wide, with none.",
        choices=("tracker", "snapshot"),
    )
    start: tuple[float, ...] = setting(
        (),
        "Latitude and longitude at the first reading; on a local map, x and y in m. Empty "
        "searches the map.",
        unit="deg",
    )
    start_sigma_m: float = setting(
        math.nan,
        "1σ of start, and of an initialpose with no covariance. Unset: two map cells.",
        unit="m",
        minimum=1e-3,
        maximum=1e7,
    )
    start_yaw_rad: float = setting(
        math.nan,
        "Heading at the start, anticlockwise from true east. For snapshot: the array's, or 0.",
        unit="rad",
        minimum=-2 * math.pi,
        maximum=2 * math.pi,
    )
    reorder_s: float = setting(
        0.1,
        "How long a reading waits for those of other publishers' sensors, to go in order. For "
        "snapshot, also how far apart the stamps of one snapshot may be.",
        unit="s",
        minimum=0,
        maximum=5,
    )
    calibration: str = setting(
        "",
        "Files from `qmag-nav calibrate`, separated by commas. A scalar sensor's needs mag_vector.",
    )
    base_level_nt: float = setting(
        math.nan,
        "The base station's field on a quiet day. Unset: its first samples.",
        unit="nT",
        minimum=0,
        maximum=1e6,
    )
    start_trusted: bool = setting(
        False, "The vehicle is sure to be at start, as at a dock, so that is a lock at once."
    )
    learn_calibration: str = setting(
        "",
        "Learn the vehicle's own field on the way, and keep it in this file. It starts from "
        "calibration, or else from this file if it exists. It needs mag_vector.",
    )
    global_initialpose: bool = setting(
        True, "Obey RViz's /initialpose as well as the node's own. Turn it off in a fleet."
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.start_trusted and not self.start:
            raise InputError("start_trusted needs a start; give start: [latitude, longitude].")
        if self.start and len(self.start) != 2:
            raise InputError(f"start must be [latitude, longitude], not {list(self.start)}.")

    def start_sigma(self, cell_m: float) -> float:
        """In metres, on a map with cells of this size."""
        return self.start_sigma_m if math.isfinite(self.start_sigma_m) else _START_CELLS * cell_m

    def start_guess(self, cell_m: float, is_local: bool = False) -> StartGuess | None:
        if not self.start:
            return None
        (first, second), yaw_rad = self.start, self.start_yaw_rad
        if not is_local and not _is_place(first, second):
            raise InputError(f"start must be [latitude, longitude], not {list(self.start)}.")
        place = place_of(first, second, "start") if is_local else (first, second)
        yaw_sigma_rad = _START_YAW_SIGMA_RAD if math.isfinite(yaw_rad) else math.nan
        return StartGuess(
            *place, self.start_sigma(cell_m), yaw_rad, yaw_sigma_rad, self.start_trusted
        )

    def load_calibrations(self) -> list[Calibration]:
        """Those of scalar sensors, which need more topics."""
        return [one for one in self.load_all_calibrations() if isinstance(one, Calibration)]

    def load_all_calibrations(self) -> list[AnyCalibration]:
        names = filter(None, map(str.strip, self.calibration.split(",")))
        paths, learnt = [Path(name).expanduser() for name in names], self.learnt_path
        found = [load_any_calibration(path) for path in paths if path != learnt]
        if learnt and learnt.exists() and not any(isinstance(one, Calibration) for one in found):
            found.append(load_calibration(learnt))
        return found

    @property
    def learnt_path(self) -> Path | None:
        return Path(self.learn_calibration).expanduser() if self.learn_calibration else None


@dataclass(frozen=True)
class TransformSettings(Settings):
    publish_tf: bool = setting(False, "Publish map -> odom, from a guess or a lock onward.")
    publish_odom_tf: bool = setting(
        False, "Publish odom -> base_link from the odometry, for a robot that does not."
    )
    transform_tolerance: float = setting(
        0.5, "How far ahead of the odometry map -> odom is dated.", unit="s", minimum=0, maximum=60
    )


@dataclass(frozen=True)
class ResumeSettings(Settings):
    resume_within_s: float = setting(
        30.0,
        "A saved state that is older is not resumed. 0 neither saves nor resumes.",
        unit="s",
        minimum=0,
        maximum=86_400,
    )
    state_file: str = setting("", "Where the state is saved. Empty: in $ROS_HOME/qmag_nav.")
    journey_id: str = setting(
        "", "Set by the launch for each simulation or replay, so that none resumes another's state."
    )


@dataclass(frozen=True)
class SimulatorSettings(Settings):
    start_time_s: float = setting(
        math.nan,
        "When the simulated journey began, in Unix seconds. Unset: when the node starts.",
        unit="s",
        minimum=0,
    )
    simulate_base_station: bool = setting(False, "Publish the simulated variation on base_station.")
    odometry_rate_hz: float = setting(
        50.0, "Rate of the simulated odometry.", unit="Hz", minimum=0.1, maximum=2000
    )
    odometry_subscribers: int = setting(
        0, "Begin the simulated journey once this many listen to odom.", minimum=0, maximum=100
    )


NODE_SETTINGS: tuple[type[Settings], ...] = (
    PlaceSettings,
    FrameSettings,
    SensorList,
    DriverSettings,
    EstimatorNodeSettings,
    LocalizerSettings,
    TransformSettings,
    ResumeSettings,
    SimulatorSettings,
)


def offset_spec(sensor: str) -> SettingSpec:
    description = "The sensor in the base frame: forward, left, up, and any roll, pitch, yaw (rad)."
    return SettingSpec(OFFSETS, sensor, float, True, (), description, "m", -1e6, 1e6, ())


def under(prefix: str, values: Mapping[str, Any]) -> dict[str, Any]:
    """The values whose names begin with `prefix.`, by the rest of their names."""
    start = f"{prefix}."
    return {name[len(start) :]: value for name, value in values.items() if name.startswith(start)}


def foreign_names(names: Iterable[str], own_sections: Iterable[str] = ()) -> list[str]:
    """The names that mean nothing to any node. One that looks like a slip is refused.

    Names inside a section are checked by the nodes that read the section.
    """
    plain = [spec.name for kind in NODE_SETTINGS for spec in kind.specs()] + list(_ROS_OWN)
    groups = [*SECTIONS, OFFSETS, *own_sections, *_ROS_OWN]
    foreign = []
    for name in names:
        first, dot, rest = name.partition(".")
        if first in (groups if dot else plain):
            continue
        if name == "map":
            raise InputError("There is no parameter 'map'; did you mean 'map_file'?")
        if close := difflib.get_close_matches(first, groups if dot else plain, n=1, cutoff=0.75):
            raise InputError(
                f"There is no parameter {name!r}; did you mean '{close[0]}{dot}{rest}'?"
            )
        foreign.append(name)
    return foreign


def _is_place(latitude: float, longitude: float) -> bool:
    return abs(latitude) <= 90 and abs(longitude) <= 360
