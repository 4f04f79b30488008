"""The RViz config against the topics of the running nodes. RViz itself is not started."""

import yaml
from ament_index_python import get_packages_with_prefixes

from qmag_nav.resources import shipped_file
from qmag_nav.ros.settings.nodes import FrameSettings

TYPES = {
    "Map": "nav_msgs/msg/OccupancyGrid",
    "MarkerArray": "visualization_msgs/msg/MarkerArray",
    "Odometry": "nav_msgs/msg/Odometry",
    "Path": "nav_msgs/msg/Path",
    "Pose": "geometry_msgs/msg/PoseStamped",
    "PoseWithCovariance": "geometry_msgs/msg/PoseWithCovarianceStamped",
    "SetInitialPose": "geometry_msgs/msg/PoseWithCovarianceStamped",
}


def test_every_topic_is_there_with_the_type_and_quality_that_rviz_asks_for(ros):
    config = yaml.safe_load(shipped_file("config/qmag_nav.rviz").read_text())
    config = config["Visualization Manager"]
    assert config["Global Options"]["Fixed Frame"] == FrameSettings().map_frame
    displays = config["Displays"]
    if {"robot_localization", "ros2launch"} <= set(get_packages_with_prefixes()):
        ros.launch("fusion.launch.py", driver="simulated")
    else:
        ros.start_pipeline()
        displays = [one for one in displays if one["Name"] != "Fused pose"]
    tools = [one for one in config["Tools"] if "Topic" in one]
    assert len(displays) >= 5 and tools

    for parts, find in (
        (displays, ros.node.get_publishers_info_by_topic),
        (tools, ros.node.get_subscriptions_info_by_topic),
    ):
        for part in parts:
            topic = part["Topic"]
            (end,) = ros.wait_until(lambda f=find, t=topic: f(t["Value"]), topic["Value"])
            assert end.topic_type == TYPES[part["Class"].removeprefix("rviz_default_plugins/")]
            for policy in ("Durability", "Reliability"):
                offered = getattr(end.qos_profile, policy.lower()).name
                assert offered == topic[f"{policy} Policy"].upper().replace(" ", "_")
