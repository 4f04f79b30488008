import pytest
from released import ros_interface
from released.pins import assert_kept, broken, pinned


def test_no_message_changes_at_all():
    pins, now = pinned("messages"), ros_interface.messages()
    assert len(pins) == 6
    assert {name: now.get(name) for name in pins} == pins


def test_launch_options_keep_their_names_and_defaults():
    assert_kept(pinned("launch_options"), ros_interface.launch_options())


@pytest.mark.parametrize("file", ros_interface.LAUNCH_FILES)
def test_each_launch_file_declares_its_arguments(file):
    pytest.importorskip("launch_ros", reason="`ros2 launch` is absent; source a full ROS 2 Jazzy")
    assert_kept(pinned("launch")[file], ros_interface.launch_arguments(file))


def test_running_nodes_keep_their_topics_and_parameters(tmp_path):
    for module in ("rclpy.node", "qmag_nav.msg"):
        pytest.importorskip(module, reason="ROS or the built messages are absent")
    from ros_harness import Ros

    with Ros(tmp_path) as ros:
        ros_interface.start_nodes(ros)
        for node, pin in pinned("parameters").items():
            assert_kept(pin, ros_interface.parameters(ros, node))

        def topics():
            return {node: ros_interface.topics(ros, node) for node in ros_interface.NODES}

        pins = pinned("topics")
        try:
            ros.wait_until(lambda: not broken(pins, topics()), "the released topics")
        except AssertionError:
            assert_kept(pins, topics())
            raise
