"""Position from the magnetic field. With no arguments: a simulated vehicle on the synthetic map."""

from launch import LaunchDescription
from qmag_nav.ros.launch.actions import declare_arguments, pipeline_actions, with_options


def generate_launch_description() -> LaunchDescription:
    return LaunchDescription([*declare_arguments(), with_options(pipeline_actions)])
