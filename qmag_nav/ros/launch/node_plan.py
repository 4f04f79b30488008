"""Which nodes to start, with which parameters. The launch files and the demo both ask here."""

import itertools
import re
import time
import uuid
from pathlib import Path
from typing import Any

from qmag_nav.compensation.settings import CompensationSettings
from qmag_nav.drivers.base import RamseyDriver
from qmag_nav.drivers.registry import driver_class
from qmag_nav.errors import InputError
from qmag_nav.pipeline.formation.settings import RELATIVE_POSE, FormationSettings
from qmag_nav.resources import shipped_file
from qmag_nav.ros.launch.options import BAD_INPUT as BAD_INPUT
from qmag_nav.ros.launch.options import NodeSpec, PipelineOptions
from qmag_nav.ros.settings.nodes import (
    OFFSETS,
    DriverSettings,
    LocalizerSettings,
    SensorList,
    under,
)
from qmag_nav.ros.settings.parameter_file import read_parameters, refuse_misspelt_nodes
from qmag_nav.simulation.settings import FORMATION, HEAD_SCENARIO, STATIONS, SimulationSettings

NO_DRIVER, EXTERNAL_DRIVER, SIMULATED = "none", "external", "simulated"

_EXECUTABLES = ("autopilot", "driver", "estimator", "localizer", "simulator")
_INPUT_TOPICS = (
    *("field_estimates", "mag", "mag_vector", "base_station"),
    *("odom", "imu", "gnss", "initialpose", "/initialpose", "/tf_static"),
    *("head/estimate", "head/result", "shared/pose", "shared/match_status", "shared/integrity"),
)
_OF_ANY_VEHICLE = ("ramsey/result", "ground_truth")
_BY_THE_LINK = {"tracker.odometry": "air", "tracker.odom_altitude_m": 0.0}  # z is the altitude
_LEADERS_OWN = ("formation.followers", "start", "publish_", "calibration", "learn_", "state_file")


def plan(options: PipelineOptions) -> list[NodeSpec]:
    """Parameters come from the scenario's file, then the user's file, then the arguments."""
    if "," in options.mag_topic:
        raise InputError(
            "A list in mag_topic is for a replay; live sensors publish on one topic, each with "
            "its own frame_id."
        )
    usual = NO_DRIVER if options.autopilot else DriverSettings().driver
    driver = options.driver or _users(options, "driver").get("driver", usual)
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
            given = read_parameters(file, options.namespace, executable, name)
            if isinstance(given.get("sensors"), list):  # the scenario's others are replaced
                for sensor in set(values.get("sensors", ())) - set(given["sensors"]):
                    values.pop(f"{OFFSETS}.{sensor}", None)
            values.update(given)
        values.update(arguments)
        return NodeSpec(
            executable, name or executable, options.namespace, values, options.remappings
        )

    nodes = [spec("localizer").with_parameters(options.transforms)]
    if driver == SIMULATED:
        nodes = [on_a_new_journey(nodes[0])]
    if options.autopilot:
        nodes = _linked(options, nodes[0], spec("autopilot"), driver == SIMULATED)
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
    listeners = {"min_subscribers": 2, "odometry_subscribers": 2}
    settled = {"driver": driver} | (listeners if options.record else {})
    nodes += [one.with_parameters(settled) for one in drivers]
    has_head = arguments.get("simulation.scenario") == HEAD_SCENARIO  # its driver estimates too
    if issubclass(driver_class(driver), RamseyDriver) and not has_head:
        nodes.append(spec("estimator"))
    if driver == SIMULATED:
        simulator = spec("simulator").with_parameters(settled)
        if not options.use_sim_time:  # so that a restarted simulator goes on with its journey
            simulator.parameters.setdefault("start_time_s", time.time())
        nodes.append(simulator)
    if arguments.get("simulation.scenario") == FORMATION:
        nodes += _simulated_followers(options, nodes)
    return nodes


def _linked(
    options: PipelineOptions, localizer: NodeSpec, link: NodeSpec, is_simulated: bool
) -> list[NodeSpec]:
    """The link gives no input that has a topic of the user's, or that a simulation gives."""
    values: dict[str, Any] = {"autopilot.gnss": options.gnss_topic == "gnss"}
    values["autopilot.odometry"] = "airspeed" if options.odom_topic == "odom" else "none"
    values |= link.parameters | {"autopilot.address": options.autopilot}
    if is_simulated:
        if not options.driver:
            raise InputError("To link a simulation to an autopilot, give driver:=simulated too.")
        values |= {"autopilot.odometry": "none", "autopilot.gnss": False, "autopilot.send": False}
    if options.autopilot_send:
        values["autopilot.send"] = True
    if values["autopilot.odometry"] != "none":
        localizer = localizer.with_parameters(_BY_THE_LINK | localizer.parameters)
    return [localizer, link.with_parameters(values)]


def _simulated_followers(options: PipelineOptions, leaders: list[NodeSpec]) -> list[NodeSpec]:
    """Each has the leader's driver and estimator, and the last one a localizer too."""
    nodes, start = [], {"simulation/start": options.full_topic("simulation/start")}
    for name, one in itertools.product(STATIONS, leaders):
        is_own = one.executable in ("simulator", "autopilot")
        if not is_own and (one.executable != "localizer" or name == "four"):
            given = {k: v for k, v in one.parameters.items() if not k.startswith(_LEADERS_OWN)}
            given |= {"simulated_follower": name, "global_initialpose": False}
            space = options.full_topic(name)
            nodes.append(NodeSpec(one.executable, f"{one.name}_{name}", space, given, start))
    return nodes


def followers_of(localizer: NodeSpec) -> tuple[str, ...]:
    return FormationSettings.from_mapping(under("formation", localizer.parameters)).followers


def on_a_new_journey(localizer: NodeSpec) -> NodeSpec:
    """For a simulation or a replay, whose odometry would seem to continue that of the last."""
    return localizer.with_parameters({"journey_id": f"journey-{uuid.uuid4().hex}"})


def recorder_command(options: PipelineOptions, nodes: list[NodeSpec]) -> list[str]:
    """The `ros2 bag record` that saves all that the estimator and the localizer hear."""
    folder = Path(options.record).expanduser()
    if folder.exists():
        raise InputError(f"{folder} exists already; give record a new folder.")
    topics = [*_INPUT_TOPICS, *_OF_ANY_VEHICLE, *(extra_topics(nodes[0]) or ())]
    topics += ["fix", "gnss_alarm", "/diagnostics"] if options.autopilot else []
    theirs = ("field_estimates", "mag", RELATIVE_POSE, *_OF_ANY_VEHICLE)
    if followers := followers_of(nodes[0]):
        topics += ["/tf", *map("/".join, itertools.product(followers, theirs))]
    clock = ["--use-sim-time"] if options.use_sim_time else []
    return [
        *("ros2", "bag", "record", "--output", str(folder), "--disable-keyboard-controls", *clock),
        *("--topics", *map(options.full_topic, topics)),
    ]


def extra_topics(localizer: NodeSpec) -> list[str] | None:
    """Those of the extra regressors; None if the localizer needs no vector sensor."""
    given = localizer.parameters
    settings = LocalizerSettings(
        **{name: given[name] for name in ("calibration", "learn_calibration") if name in given}
    )
    calibrations = settings.load_calibrations()
    names = {name for calibration in calibrations for name in calibration.extras}
    if settings.learn_calibration:
        names |= set(CompensationSettings.from_mapping(under("compensation", given)).extras)
    elif not calibrations:
        return None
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
        "learn_calibration": options.learn_calibration,
    }
    return {name: value for name, value in values.items() if value}
