"""Settings of the simulated world."""

import math
from dataclasses import dataclass
from functools import partial
from typing import ClassVar

from qmag_nav.errors import InputError
from qmag_nav.settings import Settings, setting

HEAD_SCENARIO = "aircraft"
FORMATION = "formation"
SCENARIOS = ("vehicle", "array", "robot", HEAD_SCENARIO, FORMATION)
STATIONS = {"two": -1j, "three": -1 + 0j, "four": -1 - 1j}  # forward + i left, in map cells
_disturbance = partial(setting, unit="nT", minimum=0, maximum=10_000)


@dataclass(frozen=True)
class SimulationSettings(Settings):
    section: ClassVar[str] = "simulation"

    scenario: str = setting(
        "vehicle",
        "vehicle: an aircraft with a drifting INS. array: the paper's four still sensors on the "
        "corners of a map cell. robot: slow, on wheel odometry of unknown heading. aircraft: "
        "as vehicle, but with one vector head that feels it bank and sway. formation: four "
        "such as vehicle, on the corners of a cell, with a sensor each.",
        choices=SCENARIOS,
    )
    seed: int = setting(1, "Seed of the path, the errors and the noise.", minimum=0)
    place: tuple[float, ...] = setting(
        (),
        "Latitude and longitude of the array, or of the middle of the path. Empty chooses one.",
        unit="deg",
        minimum=-360,
        maximum=360,
    )
    speed_mps: float = setting(
        math.nan,
        "Unset: 1.2 map cells a second, within 1 to 250 m/s; for robot, within 0.5 to 10 m/s.",
        unit="m/s",
        minimum=0,
        maximum=10_000,
    )
    altitude_m: float = setting(
        math.nan,
        "Unset: the map's altitude, or 0. The odometry's z is the height above that.",
        unit="m",
        minimum=-12_000,
        maximum=100_000,
    )
    drift_fraction: float = setting(
        0.03,
        "1σ of the INS's velocity error on each axis, as a share of the speed; for robot, the "
        "largest scale error.",
        minimum=0,
        maximum=0.5,
    )
    drift_time_s: float = setting(
        1800.0, "Correlation time of the velocity error.", unit="s", minimum=1, maximum=1e7
    )
    heading_drift_deg_per_min: float = setting(
        0.5, "robot: how fast the odometry's heading drifts.", unit="°/min", minimum=0, maximum=360
    )
    map_error_nt: float = _disturbance(
        math.nan,
        "Rms of the true field less the map; 0 makes the map exact. Unset: 0.4 of the rms step "
        "between the map's nodes, and 0 for array.",
    )
    variation_nt: float = setting(
        math.nan,
        "Range of the quiet daily variation. Unset: 30, and 0 for array.",
        unit="nT",
        minimum=0,
        maximum=5000,
    )
    storm_nt: float = _disturbance(0.0, "Range of a magnetic storm, over an hour.")
    interference_nt: float = _disturbance(0.0, "Size of the vehicle's own field at the sensors.")
    outage_start_s: float = setting(
        0.0, "When the magnetometers fall silent, from the start.", unit="s", minimum=0
    )
    outage_length_s: float = setting(
        0.0, "For how long they are silent. The odometry goes on.", unit="s", minimum=0
    )
    vehicle_seed: int = setting(0, "Chooses the magnetic vehicle.", minimum=0)
    sway_deg: float = setting(
        2.0,
        "Rms roll of a magnetic aircraft in rough air; pitch and yaw are half of it.",
        unit="deg",
        minimum=0,
        maximum=20,
    )
    load_nt: float = _disturbance(
        0.0,
        "Field of a load in a magnetic vehicle, which switches every 20 to 100 s and is in no log.",
    )
    payload_nt: float = _disturbance(
        0.0,
        "Size, as interference_nt, of the magnets and iron that the vehicle gains at payload_s.",
    )
    payload_s: float = setting(
        0.0, "When the payload changes, from the start.", unit="s", minimum=0
    )
    link_loss_start_s: float = setting(
        0.0, "formation: when the relative poses of four stop, from the start.", unit="s", minimum=0
    )
    link_loss_length_s: float = setting(0.0, "For how long they stop.", unit="s", minimum=0)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.place and not (len(self.place) == 2 and abs(self.place[0]) <= 90):
            raise InputError(
                f"simulation.place must be [latitude, longitude], not {list(self.place)}."
            )
        if (self.load_nt or self.payload_nt) and not self.interference_nt:
            raise InputError("A load or a payload needs a magnetic vehicle; add --interference-nt.")

    @property
    def has_head(self) -> bool:
        return self.scenario == HEAD_SCENARIO

    @property
    def flies(self) -> bool:
        return self.scenario in ("vehicle", HEAD_SCENARIO, FORMATION)
