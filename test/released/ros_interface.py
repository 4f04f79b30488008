"""What a robot can rely on: messages, launch arguments, and the nodes' topics and parameters."""

import importlib.util
from pathlib import Path

from released.pins import STORED

import qmag_nav
from qmag_nav.resources import shipped_file

NODES = ("driver", "estimator", "feeder", "head_driver", "localizer", "simulator")
TRANSFORMS = "tf2_msgs/msg/TFMessage"
LAUNCH_FILES = ("fusion.launch.py", "localize.launch.py", "replay.launch.py")
_CHECKOUT = Path(qmag_nav.__file__).resolve().parents[1]
_OF_EVERY_NODE = ("/rosout", "/parameter_events")


def messages():
    """The fields and constants of each message and service, without the comments."""
    paths = [*shipped_file("msg").glob("*.msg"), *_CHECKOUT.glob("srv/*.srv")]
    return {
        path.name: [
            " ".join(words)
            for line in path.read_text(encoding="utf-8").splitlines()
            if (words := line.partition("#")[0].split())
        ]
        for path in sorted(paths)
    }


def launch_options():
    """The launch arguments with their defaults, as the settings behind them have them."""
    from qmag_nav.ros.fusion_plan import FusionOptions
    from qmag_nav.ros.pipeline import PipelineOptions
    from qmag_nav.ros.replay_options import ReplayOptions

    kinds = PipelineOptions, FusionOptions, ReplayOptions
    return {spec.name: spec.default for kind in kinds for spec in kind.specs()}


def launch_arguments(file):
    """The same as one launch file declares them. It needs `launch`."""
    path = _CHECKOUT / "launch" / file
    spec = importlib.util.spec_from_file_location("launch_file", path)
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return {
        argument.name: "".join(part.text for part in argument.default_value)
        for argument in module.generate_launch_description().get_launch_arguments()
    }


def has_transforms():
    return importlib.util.find_spec("tf2_msgs") is not None


def start_nodes(ros):
    """Every node, with all that adds a topic switched on."""
    from qmag_nav.ros.pipeline import PipelineOptions, plan

    extras = {"simulate_base_station": True, "simulation.interference_nt": 50.0}
    calibration = str(STORED / "aecdda8" / "calibration.json")
    ros.start_pipeline(extras, calibration=calibration, publish_tf=has_transforms())
    head = next(one for one in plan(PipelineOptions(scenario="aircraft")) if one.name == "driver")
    ros.start(head.named("head_driver"))
    ros.start_one("feeder")


def topics(ros, node):
    """What a running node publishes, subscribes to and serves, as far as DDS has found out."""
    if (node, "/qmag") not in ros.node.get_node_names_and_namespaces():
        return {}
    ends = {
        "publishes": ros.node.get_publisher_names_and_types_by_node(node, "/qmag"),
        "subscribes": ros.node.get_subscriber_names_and_types_by_node(node, "/qmag"),
        "serves": [
            (name, types)
            for name, types in ros.node.get_service_names_and_types_by_node(node, "/qmag")
            if not name.startswith(f"/qmag/{node}/")  # those of the parameters
        ],
    }
    return {
        end: {topic: types[0] for topic, types in found if topic not in _OF_EVERY_NODE}
        for end, found in ends.items()
    }


def parameters(ros, node):
    """The names that a running node declares."""
    from rcl_interfaces.srv import ListParameters

    client = ros.node.create_client(ListParameters, f"{node}/list_parameters")
    ros.wait_until(client.service_is_ready, f"the parameters of {node}")
    answers = []

    def answered():  # DDS can lose a first request, while the two ends still find each other
        answers.append(client.call_async(ListParameters.Request()))
        return next((answer.result() for answer in answers if answer.done()), None)

    ros.wait_for_report(node)
    return dict.fromkeys(ros.wait_until(answered, f"{node} to answer").result.names, True)
