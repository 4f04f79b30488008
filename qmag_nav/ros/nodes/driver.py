"""The driver node: runs the estimator's shots or a vector head, or relays a scalar sensor."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

from builtin_interfaces.msg import Time

from qmag_nav.drivers.base import DeviceError, HeadDriver, RamseyDriver
from qmag_nav.drivers.registry import driver_class, open_driver, settings_class
from qmag_nav.errors import InputError
from qmag_nav.msg import FieldEstimateArray, RamseyRequest, RamseyResult
from qmag_nav.pipeline.messages import stamp_s
from qmag_nav.pipeline.ramsey_messages import batch_of, ticket_of
from qmag_nav.pipeline.windows import Offset
from qmag_nav.ros.launch.node_plan import SIMULATED
from qmag_nav.ros.nodes.base import LATCHED, QmagNode, run
from qmag_nav.ros.nodes.health import Report
from qmag_nav.ros.nodes.sensor_threads import HeadThread, HeadTopics, RamseyThread, ScalarThread
from qmag_nav.ros.settings.nodes import DriverSettings, FrameSettings, SensorList
from qmag_nav.sensing.estimator_settings import EstimatorSettings
from qmag_nav.sensing.head.estimator import HeadEstimator
from qmag_nav.sensing.head.settings import HeadSettings
from qmag_nav.sensing.ramsey import SensorSettings
from qmag_nav.simulation.settings import SimulationSettings

_CENTRE = (0.0, 0.0, 0.0)
_LONGEST_BATCH_S = 601.0  # just over the longest budget
_CLOSING_S = 3.0
_SIMULATED_HEAD = "simulated-head"


class DriverNode(QmagNode):
    def __init__(self) -> None:
        super().__init__("driver")
        load = self.parameters.load
        self._settings = load(DriverSettings)
        self._offsets = {n: (at[0], at[1], at[2]) for n, at in self.parameters.offsets().items()}
        sensors = load(SensorList).sensors
        frame, driver = load(FrameSettings).base_frame, self._settings.driver
        if driver == _SIMULATED_HEAD:
            raise InputError(f"For a simulated head give scenario:=aircraft, not driver {driver}.")
        has_head = issubclass(driver_class(driver), HeadDriver)
        has_head |= driver == SIMULATED and load(SimulationSettings).has_head
        self._head = load(HeadSettings) if has_head else None
        self._sensor = load(self._head.sensor_kind if self._head else SensorSettings)
        self._is_ramsey = issubclass(driver_class(driver), RamseyDriver) and not has_head
        if self._head:  # here, so that wrong settings end the node
            budget_s = load(EstimatorSettings).budget_s
            estimator = HeadEstimator(self._head, self._sensor, budget_s=budget_s)
            self._make_estimator: Callable[[Any], HeadEstimator] = lambda _: estimator
        if driver == SIMULATED:
            open_device = self._prepare_simulation()
        elif len(sensors) > 1:
            raise InputError(
                f"One {driver} driver runs one sensor; start a driver for each, with its own "
                "sensors parameter, as localize.launch.py does."
            )
        else:
            kind = settings_class(driver)
            open_device = partial(self._open_real, load(kind) if kind else None)
        if self._is_ramsey:
            self._publisher = self.create_publisher(RamseyResult, "ramsey/result", 200)
            self.listen(RamseyRequest, "ramsey/request", self._on_request, 200)
        else:
            self._publisher = self.create_publisher(FieldEstimateArray, "field_estimates", 200)
        thread: Any = RamseyThread if self._is_ramsey else ScalarThread
        if self._head:
            topics = HeadTopics(self, sensors[0])
            thread = partial(HeadThread, make_estimator=self._make_estimator, topics=topics)
        self._threads: dict[str, Any] = {
            name: thread(self, name, partial(open_device, name), self._publisher.publish, frame)
            for name in sensors
        }
        self._has_started = False

    def _open_real(self, settings: Any, name: str) -> tuple[Any, Offset]:
        device = open_driver(
            self._settings.driver,
            sensor=self._sensor,
            settings=settings,
            clock=self.now_s,
            head=self._head,
        )
        return device, self._offsets.get(name, _CENTRE)

    def _prepare_simulation(self) -> Any:
        """Only a simulated sensor needs the map, whose libraries are slow to import."""
        from qmag_nav.ros.nodes.simulated_world import (
            START_TOPIC,
            Journey,
            PacedHead,
            PacedNV,
            Scene,
        )
        from qmag_nav.simulation.head import HeadKit

        scene = Scene(self.parameters)
        journeys: list[Journey] = []
        if self._head:
            kit = HeadKit.load(self.parameters.load)
            self._make_estimator = lambda paced: kit.estimator(paced.device)

        def on_start(stamp: Time) -> None:
            if journeys and journeys[0].start_s == stamp_s(stamp):
                return
            journey = Journey(scene, stamp_s(stamp), self._settings.simulated_follower)
            own = journey.world.sensor_offsets()
            if journey.world.is_array and not set(self._threads) <= {*own, *self._offsets}:
                raise InputError(f"Name the array's sensors {', '.join(own)}, or give offsets.")
            for old in journeys:
                old.is_over = True
            journeys[:] = [journey]

        def open_simulated(name: str) -> tuple[Any, Offset]:
            if not journeys:
                raise DeviceError("Waiting for the simulator node.")
            offset_m = (journeys[0].world.sensor_offsets() | self._offsets).get(name, _CENTRE)
            if self._head:
                return PacedHead(self, journeys[0], kit, name, offset_m), offset_m
            return PacedNV(self, journeys[0], self._sensor, name, offset_m), offset_m

        self.create_subscription(Time, START_TOPIC, on_start, LATCHED)
        return open_simulated

    def tick(self) -> None:
        listeners = self._publisher.get_subscription_count()
        if not self._has_started and listeners >= self._settings.min_subscribers:
            self._has_started = True
            for thread in self._threads.values():
                thread.start()

    def _on_request(self, message: RamseyRequest) -> None:
        thread = self._threads.get(message.sensor_id)
        if thread is None or not self._has_started:
            return
        self.traffic.add("requests")
        batch = batch_of(message)
        if batch is not None and batch.cost_s(self._sensor.overhead_s) > _LONGEST_BATCH_S:
            raise InputError("A batch would take over ten minutes; tau must be in seconds.")
        thread.submit(ticket_of(message), batch)

    def diagnose(self, report: Report) -> None:
        report.summary = f"running {', '.join(self._threads)}"
        report.values["driver"] = self._settings.driver
        for name, thread in self._threads.items():
            report.values[f"{name}.rate_hz"] = self.traffic.rate(f"messages of {name}")
            thread.diagnose(report)
            if self._is_ramsey or self._head:
                share = self.traffic.rate(f"sensing of {name}")
                report.values[f"{name}.sensing_efficiency"] = share
            if thread.problem:
                report.error(f"{name}: {thread.problem}")
        is_busy = any(thread.is_busy for thread in self._threads.values())
        if not self._has_started:
            report.warn(f"waiting for {self._settings.min_subscribers} subscribers")
        elif self._is_ramsey and not is_busy and self.traffic.is_silent("requests"):
            report.warn("no requests from the estimator")

    def close(self) -> None:
        deadline_s = time.monotonic() + _CLOSING_S
        for thread in self._threads.values():
            if thread.is_alive():
                thread.join(max(deadline_s - time.monotonic(), 0))
            thread.close()  # also under a long batch: the outputs must go to their safe state


def main() -> int:
    return run(DriverNode, "driver")
