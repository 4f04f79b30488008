"""The launch arguments, and a node to start. Light enough for the system's Python."""

import dataclasses
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from qmag_nav.errors import InputError
from qmag_nav.settings import Settings, setting

BAD_INPUT = 2  # a node's exit code when starting it again would not help

_ROS_NAME = re.compile(r"/?([A-Za-z_]\w*(/[A-Za-z_]\w*)*/?)?", re.ASCII)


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
    scenario: str = setting(
        "", "What is simulated: vehicle (the default), array, robot, aircraft or formation."
    )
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
    gnss_topic: str = setting("gnss", "Where a receiver's sensor_msgs/NavSatFix is.")
    publish_tf: bool = setting(False, "The localizer publishes map -> odom.")
    publish_odom_tf: bool = setting(False, "The localizer publishes odom -> base_link too.")
    learn_calibration: str = setting("", "Learn the vehicle's own field, and keep it in this file.")
    imu_topic: str = setting("imu", "Where a sensor_msgs/Imu is, for a velocity's attitude.")
    autopilot: str = setting("", "Link to one at /dev/PORT:BAUD, udpin:IP:PORT or udpout:IP:PORT.")
    autopilot_send: bool = setting(False, "Give the autopilot the position, while it is locked.")

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("namespace", "odom_topic", "mag_topic", "gnss_topic", "imu_topic"):
            value = getattr(self, name)
            parts = value.split(",") if name == "mag_topic" else [value]
            if not all(_ROS_NAME.fullmatch(part.strip()) for part in parts):
                raise InputError(
                    f"{name} {value!r} is not a ROS name; use letters, digits and _ between "
                    "slashes, and begin with a letter."
                )
        if self.autopilot_send and not self.autopilot:
            raise InputError("autopilot_send needs the address in autopilot.")
        if self.full_topic("gnss") == self.full_topic("fix"):
            raise InputError(
                f"{self.full_topic('fix')} is the localizer's own output; give gnss_topic the "
                "receiver's topic with a leading slash, in another namespace."
            )

    @property
    def remappings(self) -> dict[str, str]:
        topics = {"odom": self.odom_topic, "mag": self.mag_topic, "gnss": self.gnss_topic}
        topics["imu"] = self.imu_topic
        return {ours: theirs for ours, theirs in topics.items() if theirs and theirs != ours}

    @property
    def transforms(self) -> dict[str, bool]:
        """The localizer's parameters for the transforms that are asked for."""
        return {name: True for name in ("publish_tf", "publish_odom_tf") if getattr(self, name)}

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

    @property
    def full_name(self) -> str:
        return "/" + "/".join(filter(None, (*self.namespace.split("/"), self.name)))

    def with_parameters(self, values: Mapping[str, Any]) -> "NodeSpec":
        return dataclasses.replace(self, parameters={**self.parameters, **values})

    def named(self, name: str) -> "NodeSpec":
        return dataclasses.replace(self, name=name)


@dataclass(frozen=True)
class ReplayOptions(Settings):
    bag: str = setting("", "A ROS 2 bag to play: its folder, or its .mcap or .db3 file.")
    rate: float = setting(1.0, "How many times faster to play it.", minimum=0.001, maximum=1000)
    loop: bool = setting(False, "Play it over and over.")
    paused: bool = setting(False, "Wait for a call of /rosbag2_player/resume.")
    also_play: str = setting("", "More topics of the bag to play, separated by commas.")

    @property
    def other_topics(self) -> list[str]:
        return ["/" + name.lstrip("/") for name in self.also_play.replace(",", " ").split()]


@dataclass(frozen=True)
class FusionOptions(Settings):
    localize: bool = setting(True, "Start the localizer too. false: it is running already.")
    local_ekf: bool = setting(
        True, "Start the odom-frame EKF. false: the robot publishes odom -> base_link itself."
    )
