"""Which nodes to start, with which parameters. The launch files and the demo both ask here."""

import dataclasses
import re
import time
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from qmag_nav.drivers.base import RamseyDriver
from qmag_nav.drivers.registry import driver_class
from qmag_nav.errors import InputError
from qmag_nav.resources import shipped_file
from qmag_nav.ros.settings.nodes import DriverSettings, LocalizerSettings, SensorList
from qmag_nav.ros.settings.parameter_file import read_parameters, refuse_misspelt_nodes
from qmag_nav.settings import Settings, setting
from qmag_nav.simulation.settings import SimulationSettings

BAD_INPUT = 2  # a node's exit code when starting it again would not help
NO_DRIVER, EXTERNAL_DRIVER, SIMULATED = "none", "external", "simulated"

_ROS_NAME = re.compile(r"/?([A-Za-z_]\w*(/[A-Za-z_]\w*)*/?)?", re.ASCII)
_EXECUTABLES = ("driver", "estimator", "localizer", "simulator")
_INPUT_TOPICS = ("field_estimates", "mag", "mag_vector", "base_station", "odom", "initialpose")


@dataclass(frozen=True)
class PipelineOptions(Settings):
    """The arguments of localize.launch.py. An empty one leaves the parameter file's value."""

    map: str = setting("", "The anomaly map. Empty: the shipped synthetic one.")
    params_file: str = setting("", "A YAML file of parameters; config/ has examples.")
    namespace: str = setting("qmag", "The namespace of the nodes and their topics.")
    driver: str = setting(
        "",
        "simulated (the default), swabian, quspin, or an import path module:Class. none starts "
        "the localizer alone, for a MagneticField topic. external adds the estimator, for Ramsey "
        "drivers that are started elsewhere.",
    )
    scenario: str = setting("", "What is simulated: vehicle (the default), array or robot.")
    use_sim_time: bool = setting(False, "Take the time from /clock.")
    record: str = setting("", "A new folder, to record the inputs into as a bag.")
    budget_s: str = setting("", "Sensing time for each field estimate, in seconds.")
    date: str = setting("", "Date for the core field, such as 2024-05-10, in place of the stamps'.")
    calibration: str = setting("", "Files from `qmag-nav calibrate`, separated by commas.")
    odom_topic: str = setting("odom", "Where the odometry is.")
    mag_topic: str = setting("mag", "Where a sensor_msgs/MagneticField is.")
    separate_drivers: bool = setting(
        False, "One process for each simulated sensor. Real sensors always get one each."
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("namespace", "odom_topic", "mag_topic"):
            value = getattr(self, name)
            parts = value.split(",") if name == "mag_topic" else [value]
            if not all(_ROS_NAME.fullmatch(part.strip()) for part in parts):
                raise InputError(
                    f"{name} {value!r} is not a ROS name; use letters, digits and _ between "
                    "slashes, and begin with a letter."
                )

    @property
    def remappings(self) -> dict[str, str]:
        topics = {"odom": self.odom_topic, "mag": self.mag_topic}
        return {ours: theirs for ours, theirs in topics.items() if theirs and theirs != ours}

    def full_topic(self, topic: str) -> str:
        topic = self.remappings.get(topic, topic)
        if topic.startswith("/"):
            return topic
        return "/" + "/".join(part for part in (*self.namespace.split("/"), topic) if part)


@dataclass(frozen=True)
class NodeSpec:
    executable: str
    name: str
    namespace: str
    parameters: dict[str, Any]
    remappings: dict[str, str] = field(default_factory=dict)

    def with_parameters(self, values: Mapping[str, Any]) -> "NodeSpec":
        return dataclasses.replace(self, parameters={**self.parameters, **values})

    def named(self, name: str) -> "NodeSpec":
        return dataclasses.replace(self, name=name)


def plan(options: PipelineOptions) -> list[NodeSpec]:
    """Parameters come from the scenario's file, then the user's file, then the arguments."""
    if "," in options.mag_topic:
        raise InputError(
            "A list in mag_topic is for a replay; live sensors publish on one topic, each with "
            "its own frame_id."
        )
    driver = options.driver or _users(options, "driver").get("driver", DriverSettings().driver)
    files = [options.params_file] if options.params_file else []
    for file in files:
        refuse_misspelt_nodes(file, _EXECUTABLES)
    arguments = _from_arguments(options)
    if driver == SIMULATED:
        arguments["simulation.scenario"] = _scenario(options)
        files.insert(0, str(shipped_file(f"config/{arguments['simulation.scenario']}.yaml")))
    elif options.scenario:
        raise InputError(f"scenario is for the simulated driver; leave it out with {driver}.")

    def spec(executable: str, name: str = "") -> NodeSpec:
        values: dict[str, Any] = {}
        for file in files:
            values.update(read_parameters(file, options.namespace, executable, name))
        values.update(arguments)
        return NodeSpec(
            executable, name or executable, options.namespace, values, options.remappings
        )

    nodes = [spec("localizer")]
    if driver == NO_DRIVER:
        return nodes
    if driver == EXTERNAL_DRIVER:
        return [*nodes, spec("estimator")]
    sensors = SensorList(spec("driver").parameters.get("sensors", SensorList().sensors)).sensors
    drivers = [spec("driver")]
    if len(sensors) > 1 and (options.separate_drivers or driver != SIMULATED):
        drivers = [
            spec("driver", "driver_" + re.sub(r"\W", "_", sensor, flags=re.ASCII)).with_parameters(
                {"sensors": [sensor]}
            )
            for sensor in sensors
        ]
    # Each listener is the next node in the chain, or the recorder.
    settled = {"driver": driver} | ({"min_subscribers": 2} if options.record else {})
    nodes += [one.with_parameters(settled) for one in drivers]
    if issubclass(driver_class(driver), RamseyDriver):
        nodes.append(spec("estimator"))
    if driver == SIMULATED:
        simulator = spec("simulator")
        if not options.use_sim_time:  # so that a restarted simulator goes on with its journey
            simulator.parameters.setdefault("start_time_s", time.time())
        nodes.append(simulator)
    return nodes


def recorder_command(options: PipelineOptions, nodes: list[NodeSpec]) -> list[str]:
    """The `ros2 bag record` that saves all that the estimator and the localizer hear."""
    folder = Path(options.record).expanduser()
    if folder.exists():
        raise InputError(f"{folder} exists already; give record a new folder.")
    topics = [*_INPUT_TOPICS, "ramsey/result", "ground_truth", *_extra_topics(nodes[0])]
    clock = ["--use-sim-time"] if options.use_sim_time else []
    return [
        *("ros2", "bag", "record", "--output", str(folder), "--disable-keyboard-controls", *clock),
        *("--topics", *map(options.full_topic, topics)),
    ]


def _extra_topics(localizer: NodeSpec) -> list[str]:
    settings = LocalizerSettings(calibration=localizer.parameters.get("calibration", ""))
    names = {name for calibration in settings.load_calibrations() for name in calibration.extras}
    return [f"compensation/{name}" for name in sorted(names)]


def _users(options: PipelineOptions, node: str) -> dict[str, Any]:
    if not options.params_file:
        return {}
    return read_parameters(options.params_file, options.namespace, node)


def _scenario(options: PipelineOptions) -> str:
    name = options.scenario or _users(options, "simulator").get("simulation.scenario")
    return (SimulationSettings(scenario=name) if name else SimulationSettings()).scenario


def _from_arguments(options: PipelineOptions) -> dict[str, Any]:
    values = {
        "map_file": options.map and str(Path(options.map).expanduser()),
        "use_sim_time": options.use_sim_time,
        "estimator.budget_s": options.budget_s,
        "tracker.date": options.date,
        "calibration": options.calibration,
    }
    return {name: value for name, value in values.items() if value}
