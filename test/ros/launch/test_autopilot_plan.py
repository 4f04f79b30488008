"""What the launch argument `autopilot` starts, and what it keeps from a real autopilot."""

import dataclasses

import pytest

from qmag_nav.errors import InputError
from qmag_nav.ros.launch.node_plan import PipelineOptions, plan, recorder_command
from qmag_nav.ros.launch.planner import _plan

ADDRESS = "udpin:127.0.0.1:14550"


@pytest.fixture
def planned(tmp_path):
    def parameters(file="{}", **arguments):
        (path := tmp_path / "given.yaml").write_text(file)
        options = PipelineOptions(autopilot=ADDRESS, params_file=str(path), **arguments)
        return {spec.name: spec.parameters for spec in plan(options)}

    return parameters


def test_one_argument_gives_air_odometry_no_simulation_and_no_sending(planned):
    nodes = planned()
    assert list(nodes) == ["localizer", "autopilot"]
    assert nodes["localizer"] == {"tracker.odometry": "air", "tracker.odom_altitude_m": 0}
    assert nodes["autopilot"]["autopilot.address"] == ADDRESS
    assert "autopilot.send" not in nodes["autopilot"]
    assert planned(autopilot_send=True, driver="quspin")["autopilot"]["autopilot.send"]
    assert planned("tracker: {odometry: ins}")["localizer"]["tracker.odometry"] == "ins"


def test_the_link_keeps_off_the_users_own_topics(planned):
    nodes = planned(odom_topic="/ins", gnss_topic="/gps")
    assert nodes["localizer"] == {}
    assert nodes["autopilot"]["autopilot.odometry"] == "none"
    assert nodes["autopilot"]["autopilot.gnss"] is False


def test_a_simulated_position_is_sent_only_if_both_are_on_the_command_line(planned):
    with pytest.raises(InputError, match="give driver:=simulated"):
        planned("driver: simulated", autopilot_send=True)
    with pytest.raises(InputError, match="scenario is for the simulated driver"):
        planned(scenario="vehicle")
    link = planned("autopilot: {send: true}", driver="simulated")["autopilot"]
    assert (link["autopilot.send"], link["autopilot.odometry"]) == (False, "none")
    nodes = planned(driver="simulated", scenario="formation", autopilot_send=True)
    assert [name for name in nodes if "autopilot" in name] == ["autopilot"]
    assert nodes["autopilot"]["autopilot.send"]


def test_a_replay_has_no_autopilot_and_sending_needs_one():
    with pytest.raises(InputError, match="must not reach an autopilot"):
        _plan(dataclasses.asdict(PipelineOptions(autopilot=ADDRESS)), {"bag": "run1"}, None, "")
    with pytest.raises(InputError, match="needs the address"):
        PipelineOptions(autopilot_send=True)


def test_the_links_topics_and_the_imu_are_recorded(tmp_path):
    options = PipelineOptions(autopilot=ADDRESS, imu_topic="/ahrs", record=str(tmp_path / "bag"))
    nodes = plan(options)
    assert nodes[0].remappings == {"imu": "/ahrs"}
    wanted = {"/qmag/odom", "/qmag/gnss", "/qmag/fix", "/diagnostics", "/ahrs"}
    assert wanted < set(recorder_command(options, nodes))
