"""The launch actions that play a bag. Only launch files import this, since it needs `launch`."""

from pathlib import Path
from typing import Any

from launch.actions import ExecuteProcess, LogInfo
from launch.logging import launch_config
from launch_ros.actions import Node

from qmag_nav.errors import InputError
from qmag_nav.ros.launch.actions import node_action
from qmag_nav.ros.launch.options import NodeSpec, PipelineOptions, ReplayOptions
from qmag_nav.ros.launch.planner import ask_planner


def replay_actions(
    options: PipelineOptions, playing: ReplayOptions, *other_listeners: NodeSpec
) -> list[Any]:
    """The nodes, and a player that waits for them and for `other_listeners`."""
    replay = ask_planner(options, playing, Path(launch_config.log_dir))
    player = ExecuteProcess(
        cmd=replay.command, name="player", output="screen", on_exit=_on_player_exit
    )
    actions = [LogInfo(msg=replay.description), *map(node_action, replay.nodes), player]
    if playing.paused:
        hint = "ros2 service call /rosbag2_player/resume rosbag2_interfaces/srv/Resume"
        return [*actions, LogInfo(msg=f"The bag is paused; start it with: {hint}")]
    starter = Node(
        package="qmag_nav",
        executable="replay_starter",
        namespace=options.namespace,
        arguments=[node.full_name for node in (*replay.nodes, *other_listeners)],
        output="screen",
    )
    return [*actions, starter]


def _on_player_exit(event: Any, context: Any) -> LogInfo | None:
    if context.is_shutdown:
        return None
    if event.returncode:
        raise InputError("The player has failed; its reason is above.")
    return LogInfo(msg="The bag has ended. The nodes finish their work, and stay until Ctrl-C.")
