"""scenario:=formation on the real `ros2 launch` and `ros2 bag`."""

import math

import pytest
from geometry_msgs.msg import PoseWithCovarianceStamped
from ros_journey import Journey

from qmag_nav.geo.frames import offset_m
from qmag_nav.localization.inputs import StartGuess
from qmag_nav.msg import MatchStatus
from qmag_nav.pipeline.messages import stamp_s
from qmag_nav.ros.launch.node_plan import PipelineOptions, plan, recorder_command
from qmag_nav.ros.launch.options import ReplayOptions
from qmag_nav.ros.launch.replay.plan import plan_replay
from qmag_nav.tracks.offline import localize


def test_each_vehicle_has_its_own_nodes_and_all_are_recorded(tmp_path):
    options = PipelineOptions(scenario="formation", publish_tf=True, record=str(tmp_path / "bag"))
    nodes = {one.full_name: one.parameters for one in plan(options)}
    assert len(nodes) == 11 and nodes["/qmag/two/driver_two"]["simulated_follower"] == "two"
    assert not {"formation.followers", "publish_tf"} & set(nodes["/qmag/four/localizer_four"])
    wanted = {"/tf", "/qmag/three/field_estimates", "/qmag/three/relative_pose"}
    assert wanted <= set(recorder_command(options, plan(options)))


def test_a_replay_estimates_each_followers_raw_results(cli, tmp_path):
    words = "--scenario", "formation", "--readings", "ramsey", "--duration-s", 0.3
    assert cli("simulate", "--out", tmp_path / "bag", *words).code == 0
    replay = plan_replay(PipelineOptions(namespace="x"), ReplayOptions(str(tmp_path / "bag")))
    assert replay.nodes[0].parameters["formation.followers"] == ["four", "three", "two"]
    assert replay.topics["/qmag/two/relative_pose"] == "/x/two/relative_pose"
    assert {"/x/estimator", "/x/two/estimator"} <= {one.full_name for one in replay.nodes}


@pytest.mark.usefixtures("ros2_launch", "ros2_bag")
def test_the_launch_flies_it_and_its_bag_replays_offline_to_the_same_track(ros, tmp_path):
    # It creeps, so that the start holds however long the nodes take to begin.
    journey = Journey(scenario="formation")
    (file := tmp_path / "start.yaml").write_text(
        f"/**: {{ros__parameters: {{start: {journey.place()}, start_trusted: true, "
        "start_sigma_m: 50.0, simulation: {speed_mps: 2.0}}}"
    )
    live = ros.collect(MatchStatus, "match_status")
    topics = ("two/shared/pose", "three/shared/pose", "four/pose")
    poses = [ros.collect(PoseWithCovarianceStamped, topic) for topic in topics]
    launch = ros.launch(
        "localize.launch.py", scenario="formation", params_file=file, record=tmp_path / "bag"
    )
    ros.wait_until(lambda: min(map(len, poses)) > 30, "every follower's poses")
    assert launch.stop() == 0 and "Traceback" not in launch.output

    start = StartGuess(*journey.place(), 50.0, trusted=True)
    offline = {
        one.time_s: one for one in localize(tmp_path / "bag", journey.field_map, start=start)
    }
    pairs = [(one, offline.get(stamp_s(one.header.stamp))) for one in live]
    apart_m = [
        math.hypot(*offset_m(a.latitude, a.longitude, b.latitude, b.longitude))
        for a, b in pairs
        if b
    ]
    assert len(apart_m) > 20 and apart_m[-1] < 5
