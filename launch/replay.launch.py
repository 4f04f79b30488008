"""Plays a bag through the nodes on simulated time: replay.launch.py bag:=PATH map:=MAP."""

from launch import LaunchDescription
from qmag_nav.ros.launch.actions import declare_arguments, read_arguments, with_options
from qmag_nav.ros.launch.options import ReplayOptions
from qmag_nav.ros.launch.replay.actions import replay_actions

_LIVE_ONLY = (
    *("driver", "use_sim_time", "record", "budget_s", "separate_drivers"),
    *("autopilot", "autopilot_send"),
)


def actions(options, context):
    return replay_actions(options, read_arguments(ReplayOptions, context))


def generate_launch_description() -> LaunchDescription:
    return LaunchDescription(
        [
            *declare_arguments(ReplayOptions),
            *declare_arguments(without=_LIVE_ONLY),
            with_options(actions),
        ]
    )
