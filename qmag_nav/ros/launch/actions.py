"""What the launch files share. Only they import this, since it needs `launch`."""

from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from launch.actions import DeclareLaunchArgument, ExecuteProcess, OpaqueFunction
from launch.logging import launch_config
from launch.substitutions import LaunchConfiguration
from launch_ros.actions import Node
from launch_ros.parameter_descriptions import ParameterValue

from qmag_nav.errors import InputError
from qmag_nav.ros.launch.options import BAD_INPUT, NodeSpec, PipelineOptions
from qmag_nav.ros.launch.planner import ask_planner
from qmag_nav.settings import AnySettings, Settings

_TRUTH = {"true": True, "1": True, "false": False, "0": False}


def declare_arguments(
    kind: type[Settings] = PipelineOptions, *, without: Iterable[str] = (), **defaults: str
) -> list[Any]:
    """The launch arguments behind a class of settings."""
    return [
        DeclareLaunchArgument(
            spec.name,
            default_value=defaults.get(spec.name, str(spec.default).lower()),
            description=spec.description,
        )
        for spec in kind.specs()
        if spec.name not in without
    ]


def read_arguments(kind: type[AnySettings], context: Any) -> AnySettings:
    """The values of the arguments that `declare_arguments(kind)` declared."""
    values = {}
    for spec in kind.specs():
        if spec.name in context.launch_configurations:
            text = LaunchConfiguration(spec.name).perform(context)
            values[spec.name] = _TRUTH.get(text.lower(), text) if spec.kind is bool else text
    return kind(**values)


def with_options(make_actions: Callable[[PipelineOptions, Any], list[Any]]) -> OpaqueFunction:
    """An action that reads the arguments and calls `make_actions(options, context)`."""
    return OpaqueFunction(
        function=lambda context: make_actions(read_arguments(PipelineOptions, context), context)
    )


def node_action(spec: NodeSpec, package: str = "qmag_nav") -> Node:
    """A node that is started again if it dies, and ends the launch if it refuses its input."""

    def on_exit(event: Any, context: Any) -> None:
        if event.returncode == BAD_INPUT and not context.is_shutdown:
            raise InputError(f"The {spec.name} node refused to start; its reason is above.")

    return Node(
        package=package,
        executable=spec.executable,
        name=spec.name,
        namespace=spec.namespace,
        parameters=[{name: _literal(value) for name, value in spec.parameters.items()}],
        remappings=list(spec.remappings.items()),
        output="screen",
        on_exit=on_exit,
        respawn=True,
        respawn_delay=0.5,
    )


def pipeline_actions(options: PipelineOptions, _context: Any = None) -> list[Any]:
    """The nodes, and the recorder if one is asked for."""

    def on_recorder_exit(event: Any, context: Any) -> None:
        if event.returncode and not context.is_shutdown:
            raise InputError("The recorder has stopped; its reason is above.")

    nodes, command, _ = ask_planner(options, None, Path(launch_config.log_dir))
    actions = [node_action(spec) for spec in nodes]
    if command:
        actions.append(
            ExecuteProcess(cmd=command, name="recorder", output="screen", on_exit=on_recorder_exit)
        )
    return actions


def _literal(value: Any) -> Any:
    """Keep launch from reading text such as 2024-05-10 as YAML a second time."""
    return ParameterValue(value, value_type=str) if isinstance(value, str) else value
