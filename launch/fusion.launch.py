"""The localizer with robot_localization's two EKFs, which give odometry/global and map -> odom.

With no arguments: a simulated vehicle on the synthetic map. With bag:=PATH: a replay.
"""

import dataclasses

from ament_index_python import PackageNotFoundError, get_package_prefix

from launch import LaunchDescription
from qmag_nav.errors import InputError
from qmag_nav.ros.launch.actions import (
    declare_arguments,
    node_action,
    pipeline_actions,
    read_arguments,
    with_options,
)
from qmag_nav.ros.launch.options import FusionOptions, ReplayOptions
from qmag_nav.ros.launch.planner import ask_fusion_planner
from qmag_nav.ros.launch.replay.actions import replay_actions

_FILTERS = "robot_localization"


def actions(options, context):
    try:
        get_package_prefix(_FILTERS)
    except PackageNotFoundError:
        raise InputError(f"{_FILTERS} is absent; install ros-jazzy-robot-localization.") from None
    fusion, replay = read_arguments(FusionOptions, context), read_arguments(ReplayOptions, context)
    if replay.bag and not fusion.localize:
        raise InputError("A bag is played through a localizer of its own; leave out localize.")
    # The player gives the bag's odometry the usual name.
    played = dataclasses.replace(
        options, odom_topic="odom", mag_topic="mag", gnss_topic="gnss", use_sim_time=True
    )
    feeder, *filters = ask_fusion_planner(played if replay.bag else options, fusion)
    if replay.bag:
        sources = replay_actions(options, replay, feeder)
    else:
        sources = pipeline_actions(options) if fusion.localize else []
    return [*sources, node_action(feeder), *(node_action(one, _FILTERS) for one in filters)]


def generate_launch_description() -> LaunchDescription:
    return LaunchDescription(
        [
            *declare_arguments(),
            *declare_arguments(FusionOptions),
            *declare_arguments(ReplayOptions),
            with_options(actions),
        ]
    )
