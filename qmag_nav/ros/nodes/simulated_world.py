"""The simulated world on the ROS clock. The simulator and each driver build the same one."""

import math
from functools import partial
from typing import Any

from qmag_nav.arrays import Array
from qmag_nav.drivers.base import DeviceError, HeadDriver, RamseyDriver
from qmag_nav.drivers.simulated import SimulatedNV
from qmag_nav.fieldmap.map_settings import MapSettings
from qmag_nav.fieldmap.opening import open_map
from qmag_nav.geo.dates import check_time, parse_date
from qmag_nav.localization.tracker_settings import TrackerSettings
from qmag_nav.pipeline.windows import Offset
from qmag_nav.ros.nodes.base import QmagNode
from qmag_nav.ros.settings.nodes import PlaceSettings
from qmag_nav.ros.settings.parameters import Parameters
from qmag_nav.sensing.batches import BatchResult, ShotBatch
from qmag_nav.sensing.ramsey import SensorSettings
from qmag_nav.simulation.head import HeadKit
from qmag_nav.simulation.magnetic_vehicle import MagneticVehicle
from qmag_nav.simulation.world import SimulationSettings, World

START_TOPIC = "simulation/start"


class Scene:
    """What a journey is made from."""

    def __init__(self, parameters: Parameters) -> None:
        self.place = parameters.load(PlaceSettings)
        self.settings = parameters.load(SimulationSettings)
        self.date = TrackerSettings(date=parameters.given.get("tracker.date", "")).date
        self.field_map = open_map(self.place.map_path, parameters.load(MapSettings))


class Journey:
    """A world that begins at `start_s` on the ROS clock, and on `tracker.date` if that is set."""

    def __init__(self, scene: Scene, start_s: float, follower: str = "") -> None:
        self.start_s = start_s
        self.is_over = False
        date_s = parse_date(scene.date) if scene.date else check_time(start_s)
        world = World(scene.field_map, scene.settings, date_s)
        self.followers = world.followers()
        self.world = self.followers.get(follower, world)
        self.shift_s = date_s - start_s
        interference_nt = self.world.settings.interference_nt
        self.vehicle = MagneticVehicle(self.world, interference_nt) if interference_nt else None

    def field_nt(self, offset_m: Offset, time_s: Array) -> Array:
        time_s = time_s + self.shift_s
        added_nt = self.vehicle.sample(time_s, offset_m).added_nt if self.vehicle else 0.0
        return self.world.field_nt(time_s, offset_m) + added_nt


class _Paced:
    """A simulated `device` whose shots take as long on the node's clock as real ones would."""

    device: Any

    def __init__(self, node: QmagNode, journey: Journey) -> None:
        self._node, self._journey = node, journey
        self._check(node.now_s())
        # /clock may run faster than the wall's.
        self._longest_sleep_s = 0.005 if node.uses_sim_time else math.inf

    def run(self, batch: ShotBatch) -> BatchResult:
        node = self._node
        self.device.time_s = node.now_s()
        self._check(self.device.time_s)
        result = self.device.run(batch)
        while (now_s := node.now_s()) < result.end_s:
            sleep_s = min(result.end_s - now_s, self._longest_sleep_s)
            if now_s < result.start_s or node.stopping.wait(sleep_s):
                raise DeviceError("The batch was cut short.")
        return result

    def _check(self, time_s: float) -> None:
        journey = self._journey
        if journey.is_over or time_s < journey.start_s:
            raise DeviceError("The simulated journey is beginning again.")
        if journey.world.is_in_outage(time_s + journey.shift_s):
            raise DeviceError("A simulated outage.")


class PacedNV(_Paced, RamseyDriver):
    def __init__(
        self, node: QmagNode, journey: Journey, sensor: SensorSettings, name: str, offset_m: Offset
    ) -> None:
        super().__init__(node, journey)
        rng = journey.world.rng(f"shots of {name}")
        self.device = SimulatedNV(sensor, partial(journey.field_nt, offset_m), rng)


class PacedHead(_Paced, HeadDriver):
    def __init__(
        self, node: QmagNode, journey: Journey, kit: HeadKit, name: str, offset_m: Offset
    ) -> None:
        super().__init__(node, journey)
        self.device = kit.aboard(journey.world, name, offset_m, journey.shift_s)
