import pytest
from released import ros_interface
from released.pins import RELEASES, assert_kept, broken, pinned


@pytest.mark.parametrize(("release", "count"), [("aecdda8", 6), ("822e734", 10)])
def test_no_message_or_service_changes_at_all(release, count):
    pins, now = pinned(release, "messages"), ros_interface.messages()
    assert len(pins) == count
    assert {name: now.get(name) for name in pins} == pins


@pytest.mark.parametrize("release", RELEASES)
def test_launch_options_keep_their_names_and_defaults(release):
    assert_kept(pinned(release, "launch_options"), ros_interface.launch_options())


@pytest.mark.parametrize("file", ros_interface.LAUNCH_FILES)
def test_each_launch_file_declares_its_arguments(file):
    pytest.importorskip("launch_ros", reason="`ros2 launch` is absent; source a full ROS 2 Jazzy")
    for release in RELEASES:
        assert_kept(pinned(release, "launch")[file], ros_interface.launch_arguments(file))


def topic_pins(release):
    """Without tf2_msgs the nodes leave the transforms out."""
    absent = "" if ros_interface.has_transforms() else ros_interface.TRANSFORMS
    return {
        node: {
            end: {topic: kind for topic, kind in topics.items() if kind != absent}
            for end, topics in ends.items()
        }
        for node, ends in pinned(release, "topics").items()
    }


def test_running_nodes_keep_their_topics_services_and_parameters(tmp_path):
    for module in ("rclpy.node", "qmag_nav.msg"):
        pytest.importorskip(module, reason="ROS or the built messages are absent")
    from ros_harness import Ros

    with Ros(tmp_path) as ros:
        ros_interface.start_nodes(ros)
        parameters = {node: ros_interface.parameters(ros, node) for node in ros_interface.NODES}
        pins = {release: topic_pins(release) for release in RELEASES}

        def topics():
            now = {node: ros_interface.topics(ros, node) for node in ros_interface.NODES}
            return dict.fromkeys(RELEASES, now)

        for release in RELEASES:
            assert_kept(pinned(release, "parameters"), parameters)
        try:
            ros.wait_until(lambda: not broken(pins, topics()), "the released topics")
        except AssertionError:
            assert_kept(pins, topics())
            raise
