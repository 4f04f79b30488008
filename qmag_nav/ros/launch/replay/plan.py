"""Which topics of a bag to play, under which names, and to which nodes."""

import dataclasses
import posixpath
import re
from dataclasses import dataclass
from pathlib import Path

import yaml

from qmag_nav.errors import InputError
from qmag_nav.pipeline.formation.settings import FormationSettings, name_of
from qmag_nav.recordings.bag_log import BagLog
from qmag_nav.recordings.bags import reader as bags
from qmag_nav.recordings.bags.files import is_bag, storage_files
from qmag_nav.resources import shipped_file
from qmag_nav.ros.launch.node_plan import (
    EXTERNAL_DRIVER,
    NodeSpec,
    PipelineOptions,
    extra_topics,
    followers_of,
    on_a_new_journey,
    plan,
)
from qmag_nav.ros.launch.options import ReplayOptions
from qmag_nav.ros.settings.nodes import LocalizerSettings
from qmag_nav.ros.settings.parameter_file import read_parameters
from qmag_nav.simulation.settings import SimulationSettings

_READING_TOPICS = {
    bags.RAMSEY_RESULT: "ramsey/result",
    bags.FIELD_ESTIMATES: "field_estimates",
    bags.MAGNETIC_FIELD: "mag",
}
_NAMED_INPUTS = ("odom", "mag", "gnss", "imu")
_OPTIONAL_TOPICS = {
    "base_station": bags.MAGNETIC_FIELD,
    "initialpose": bags.POSE_WITH_COVARIANCE,
    "ground_truth": bags.POSE,
}
# With the readings and `odom`: all that the nodes publish, or would mistake for their input.
_TAKEN_TOPICS = (
    *("pose", "fix", "match_status", "map", "path", "candidates", "/clock", "/diagnostics"),
    *("odometry/global", "odometry/local", "fusion/pose", "fusion/motion"),
    *(
        "best_pose",
        "best_odometry",
        "gnss_alarm",
        "integrity",
        "fusion/odometry",
        "fusion/last_known",
    ),
    "ramsey/request",  # a real driver nearby would obey these
)
_CLOCK_HZ = 50
_ACKNOWLEDGE_MS = 60_000
# Whatever the recorded publishers offered, a busy node must miss nothing.
_LOSSLESS = {"reliability": "reliable", "history": "keep_last", "depth": 5000}
_DEEP_QUEUE_ABOVE_RATE = 10.0  # up to here the player's own queue of ten messages is enough


@dataclass(frozen=True)
class Replay:
    """`topics` gives the name under which each chosen topic of the bag is played.

    `lossy` are the inputs that the player could lose unless their QoS is overridden.
    """

    options: ReplayOptions
    path: Path
    nodes: list[NodeSpec]
    topics: dict[str, str]
    lossy: list[str]

    def player_command(self, folder: Path) -> list[str]:
        """The `ros2 bag play`, paused. It may need a file, which is written into `folder`."""
        qos_file = folder / "replay_qos.yaml"
        qos_file.write_text(yaml.safe_dump({topic: dict(_LOSSLESS) for topic in self.lossy}))
        renamed = [f"{old}:={new}" for old, new in self.topics.items() if old != new]
        return [
            *("ros2", "bag", "play", str(self.path), "--start-paused"),
            *("--rate", str(self.options.rate), "--clock", str(_CLOCK_HZ)),
            *("--disable-keyboard-controls", "--wait-for-all-acked", str(_ACKNOWLEDGE_MS)),
            *(["--qos-profile-overrides-path", str(qos_file)] if self.lossy else []),
            *(["--loop"] if self.options.loop else []),
            *(["--remap", *renamed] if renamed else []),
            *("--topics", *self.topics),
        ]

    def __str__(self) -> str:
        names = (old if old == new else f"{old} as {new}" for old, new in self.topics.items())
        return f"Playing from {self.path}: {', '.join(names)}."


def plan_replay(options: PipelineOptions, replay: ReplayOptions) -> Replay:
    """The topics are those that `qmag-nav localize` reads, so that both give one track."""
    path = _playable(replay.bag)
    for name in ("driver", "record"):
        if getattr(options, name):
            raise InputError(f"The readings come from the bag, so leave out {name}.")
    usual = {f"{name}_topic": name for name in _NAMED_INPUTS}
    ours = dataclasses.replace(options, **usual)  # type: ignore[arg-type]
    localizer, estimator = _nodes(ours)
    localizer = on_a_new_journey(localizer)
    with bags.open_bag(path) as bag:
        names, followers = _input_names(bag, options, localizer)
        topics = {topic: ours.full_topic(name) for topic, name in names.items()}
        taken = {*_TAKEN_TOPICS, *_READING_TOPICS.values(), *_NAMED_INPUTS}
        is_twist = any(bag.types[one] in bags.TWISTS for one in names)
        if is_twist and "imu" not in names.values():
            localizer = localizer.with_parameters({"odometry.heading": "rates"})
        if "/tf_static" in bag.types:  # it keeps its recorded QoS, which is latched
            topics["/tf_static"] = "/tf_static"
        for topic in replay.other_topics:
            if topic not in bag.types:
                raise InputError(f"{path} has no {topic} for also_play; it holds {bag.contents()}.")
            if topic not in topics and topic in map(ours.full_topic, taken):
                raise InputError(f"{topic} would mix with the nodes' own; drop it from also_play.")
            topics.setdefault(topic, topic)
        best_effort, is_fast = bag.best_effort_topics(), replay.rate > _DEEP_QUEUE_ABOVE_RATE
    lossy = [topic for topic in names if is_fast or topic in best_effort]
    nodes = [localizer.with_parameters({"formation.followers": followers} if followers else {})]
    for vehicle in ("", *followers):
        if posixpath.join(vehicle, _READING_TOPICS[bags.RAMSEY_RESULT]) in names.values():
            space = ours.full_topic(vehicle) if vehicle else ours.namespace
            nodes.append(dataclasses.replace(estimator, namespace=space))
    return Replay(replay, path, nodes, topics, lossy)


def _playable(name: str) -> Path:
    if not name:
        raise InputError("Name the bag with bag:=PATH; `qmag-nav simulate --out PATH` writes one.")
    path = Path(name).expanduser().absolute()
    if path.exists() and (path.suffix == ".bag" and path.is_file() or not is_bag(path)):
        raise InputError(
            f"{path} is not a ROS 2 bag; give a bag's folder, or its .mcap or .db3 file. "
            "`qmag-nav localize` reads CSV logs and ROS 1 bags."
        )
    first, *others = storage_files(path)
    if others:
        raise InputError(
            f"{path} has lost its metadata.yaml; run `ros2 bag reindex {path}`, after `mcap "
            "recover` on any .mcap file that was not closed."
        )
    return first


def _nodes(options: PipelineOptions) -> list[NodeSpec]:
    """The localizer and the estimator. A simulated bag may name its scenario's parameters."""
    nodes = plan(
        dataclasses.replace(options, driver=EXTERNAL_DRIVER, scenario="", use_sim_time=True)
    )
    if not options.scenario:
        return nodes
    file = shipped_file(f"config/{SimulationSettings(scenario=options.scenario).scenario}.yaml")
    return [
        dataclasses.replace(
            node, parameters=read_parameters(file, node.namespace, node.name) | node.parameters
        )
        for node in nodes
    ]


def _input_names(
    bag: bags.Bag, options: PipelineOptions, localizer: NodeSpec
) -> tuple[dict[str, str], list[str]]:
    """The nodes' name for each topic of the bag that they need, and the followers."""
    settings = LocalizerSettings(method=localizer.parameters.get("method", "tracker"))
    log = _choose(bag, options, localizer, needs_odometry=settings.method == "tracker")
    names = {topic: _READING_TOPICS[bag.types[topic]] for topic in log.mag_topics}
    if odometry := log.odom_topic or log.own_topic(bag, "odom", bags.ODOMETRY):
        names[odometry] = "odom"
    names |= {one: name for one, name in ((log.gnss_source, "gnss"), (log.imu_topic, "imu")) if one}
    names |= log.formation_topics
    needed = {}
    if (extras := extra_topics(localizer)) is not None:
        needed = {"mag_vector": bags.MAGNETIC_FIELD, **dict.fromkeys(extras, bags.FLOAT)}
    for name, kind in (needed | _OPTIONAL_TOPICS).items():
        if topic := log.own_topic(bag, name, kind):
            names.setdefault(topic, name)
        elif name in needed:
            raise InputError(
                f"The calibration needs a topic {name}, and {bag.path} holds {bag.contents()}."
            )
    return names, list(map(name_of, log.formation.followers))


def _choose(
    bag: bags.Bag, options: PipelineOptions, localizer: NodeSpec, *, needs_odometry: bool
) -> BagLog:
    usual = PipelineOptions()
    readings = "" if options.mag_topic == usual.mag_topic else options.mag_topic
    try:
        return BagLog(
            bag.path,
            mag_topics=readings.replace(",", " ").split(),
            odom_topic=None if options.odom_topic == usual.odom_topic else options.odom_topic,
            gnss_topic=None if options.gnss_topic == usual.gnss_topic else options.gnss_topic,
            imu_topic=None if options.imu_topic == usual.imu_topic else options.imu_topic,
            needs_odometry=needs_odometry,
            base_frame=localizer.parameters.get("base_frame", "base_link"),
            formation=FormationSettings(followers_of(localizer)),
        )
    except InputError as error:  # it speaks of the command line's flags
        text = re.sub(r"--(mag|odom|gnss|imu)-topic ?", r"\1_topic:=", str(error))
        raise InputError(text.replace(":=one of", ":= one of")) from error
