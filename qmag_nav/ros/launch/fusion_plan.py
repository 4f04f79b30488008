"""The feeder and the two EKFs of fusion.launch.py, with their parameters."""

from typing import Any

from qmag_nav.errors import InputError
from qmag_nav.resources import shipped_file
from qmag_nav.ros.launch.options import FusionOptions, NodeSpec, PipelineOptions
from qmag_nav.ros.settings.nodes import FrameSettings
from qmag_nav.ros.settings.parameter_file import read_parameters

_OUTPUTS = {"ekf_odom": "odometry/local", "ekf_map": "odometry/global"}
# ekf_node puts these in its namespace, where the two filters would share them.
_PRIVATE_NAMES = ("reset", "set_pose", "enable", "toggle", "accel/filtered")


def plan_fusion(options: PipelineOptions, fusion: FusionOptions) -> tuple[NodeSpec, list[NodeSpec]]:
    """The feeder, and the filters, whose executable is robot_localization's."""
    if options.full_topic("odom") in map(
        options.full_topic, (*_OUTPUTS.values(), "fusion/odometry")
    ):
        raise InputError(
            f"{options.odom_topic} is an output of the filters, and must not be fed back; give "
            "odom_topic the robot's own odometry."
        )
    given = _given(options, "feeder")
    frames = FrameSettings(
        **{s.name: given[s.name] for s in FrameSettings.specs() if s.name in given}
    )
    frames.check_tree()
    feeder = NodeSpec("feeder", "feeder", options.namespace, given, options.remappings)
    worlds = {"ekf_odom": frames.odom_frame} if fusion.local_ekf else {}
    worlds["ekf_map"] = frames.map_frame
    return feeder, [_filter(name, world, frames, options) for name, world in worlds.items()]


def _filter(name: str, world: str, frames: FrameSettings, options: PipelineOptions) -> NodeSpec:
    values = read_parameters(shipped_file("config/ekf.yaml"), options.namespace, name)
    for key, value in _given(options, name).items():
        values[key] = _like(values.get(key), value, key)
    own = "publish_tf" if world == frames.map_frame else "publish_odom_tf"
    if _given(options, "localizer").get(own) is True:  # a transform has one publisher
        values["publish_tf"] = False
    values |= {
        "map_frame": frames.map_frame,
        "odom_frame": frames.odom_frame,
        "base_link_frame": frames.base_frame,
        "world_frame": world,
    }
    remappings = {private: f"{name}/{private}" for private in _PRIVATE_NAMES}
    # Its rate check is an error unless print_diagnostics is on, and then too until the first fix.
    # The feeder watches the filters instead.
    remappings["/diagnostics"] = f"{name}/diagnostics"
    remappings |= {"odometry/filtered": _OUTPUTS[name], **options.remappings}
    return NodeSpec("ekf_node", name, options.namespace, values, remappings)


def _given(options: PipelineOptions, node: str) -> dict[str, Any]:
    file = options.params_file
    values = read_parameters(file, options.namespace, node) if file else {}
    if node == "localizer":
        values |= options.transforms
    return values | ({"use_sim_time": True} if options.use_sim_time else {})


def _like(shipped: Any, value: Any, name: str) -> Any:
    """ekf_node aborts on `frequency: 30`, and YAML reads 1e6 as text."""
    try:
        if isinstance(shipped, float):
            return float(value)
        if isinstance(shipped, list) and isinstance(shipped[0], float):
            return [float(item) for item in value]
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be like {shipped}, not {value!r}.") from error
    return value
