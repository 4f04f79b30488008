"""What replay.launch.py makes of a bag. Nothing is started."""

import shutil

import numpy as np
import pytest
import yaml
from replayed_bags import as_best_effort, messages_of, rewritten, simulate

from qmag_nav.errors import InputError
from qmag_nav.recordings.bags.reader import NAV_SAT_FIX
from qmag_nav.recordings.bags.writer import header, make, write_bag
from qmag_nav.ros.launch.node_plan import PipelineOptions
from qmag_nav.ros.launch.options import ReplayOptions
from qmag_nav.ros.launch.replay.plan import plan_replay

ESTIMATES, ODOM, TRUTH = "/qmag/field_estimates", "/qmag/odom", "/qmag/ground_truth"


@pytest.fixture(scope="module")
def bags(tmp_path_factory):
    folder = tmp_path_factory.mktemp("bags")
    return {
        kind: simulate(folder / kind, "--readings", kind, "--duration-s", 0.5)
        for kind in ("estimates", "mag", "ramsey")
    }


def planned(bag, also_play="", **arguments):
    return plan_replay(PipelineOptions(**arguments), ReplayOptions(str(bag), also_play=also_play))


@pytest.mark.parametrize(
    ("kind", "topic", "nodes"),
    [
        ("estimates", ESTIMATES, ["localizer"]),
        ("mag", "/qmag/mag", ["localizer"]),
        ("ramsey", "/qmag/ramsey/result", ["localizer", "estimator"]),
    ],
)
def test_the_nodes_suit_the_readings_and_there_is_no_driver(bags, kind, topic, nodes):
    replay = planned(bags[kind])
    assert replay.topics == {name: name for name in (topic, ODOM, TRUTH)}
    assert [node.name for node in replay.nodes] == nodes
    assert all(node.parameters["use_sim_time"] for node in replay.nodes)


def test_recorded_outputs_are_not_played_even_on_request(bags, tmp_path):
    names = {ESTIMATES: [ESTIMATES], ODOM: [ODOM, "/qmag/odometry/global"], TRUTH: ["/qmag/pose"]}
    bag = rewritten(bags["estimates"], tmp_path / "bag", names)
    assert set(planned(bag).topics) == {ESTIMATES, ODOM}
    with pytest.raises(InputError, match="/qmag/pose would mix"):
        planned(bag, also_play="/qmag/pose")


def test_a_bag_of_everything_that_a_fusion_published_needs_no_choice(bags, tmp_path):
    outputs = [f"/qmag/{name}" for name in ("odometry/global", "odometry/local", "fusion/motion")]
    names = {ESTIMATES: [ESTIMATES], ODOM: [ODOM, *outputs]}
    assert set(planned(rewritten(bags["estimates"], tmp_path / "bag", names)).topics) == set(names)


def test_a_robots_own_names_are_found_and_moved_into_the_namespace(bags, tmp_path):
    names = {"/qmag/mag": ["/boom/field", "/base_station"], ODOM: ["/ins"], TRUTH: ["/survey"]}
    replay = planned(rewritten(bags["mag"], tmp_path / "a b", names), "survey", namespace="north")
    assert replay.topics == {
        "/boom/field": "/north/mag",
        "/ins": "/north/odom",
        "/base_station": "/north/base_station",
        "/survey": "/survey",
    }
    assert "/ins:=/north/odom" in replay.player_command(tmp_path)
    assert "--qos-profile-overrides-path" not in replay.player_command(tmp_path)


def test_satellite_fixes_and_static_transforms_are_played_too(bags, tmp_path):
    status, tree = make("sensor_msgs/msg/NavSatStatus", 0, 1), make("tf2_msgs/msg/TFMessage", [])
    fix = make(NAV_SAT_FIX, header(1, "gps"), status, 47.0, 8.0, 0.0, np.eye(3).ravel(), 2)
    with write_bag(tmp_path / "bag") as bag:
        for topic in (ESTIMATES, ODOM):
            bag.write(topic, 1, messages_of(bags["estimates"], topic)[0])
        bag.write("/gps/fix", 1, fix)
        bag.write("/tf_static", 1, tree)
    replay = planned(tmp_path / "bag", gnss_topic="/gps/fix")
    assert replay.topics["/gps/fix"] == "/qmag/gnss" and "/tf_static" in replay.topics
    assert not replay.nodes[0].remappings and "/gps/fix" not in planned(tmp_path / "bag").topics
    with pytest.raises(InputError, match="the localizer's own output"):
        planned(tmp_path / "bag", gnss_topic="fix")


def test_a_fast_replay_gets_deep_queues_for_its_inputs(bags, tmp_path):
    replay = plan_replay(PipelineOptions(), ReplayOptions(bag=str(bags["estimates"]), rate=50))
    assert "--qos-profile-overrides-path" in replay.player_command(tmp_path)
    qos = yaml.safe_load((tmp_path / "replay_qos.yaml").read_text())
    assert set(qos) == {ESTIMATES, ODOM, TRUTH}


def test_a_best_effort_topic_is_made_reliable(bags, tmp_path):
    assert planned(as_best_effort(bags["estimates"], tmp_path / "bag", ODOM)).lossy == [ODOM]


def test_a_choice_is_asked_for_in_launch_arguments(bags, tmp_path):
    names = {"/qmag/mag": ["/nose", "/tail"], ODOM: ["/ins", "/wheels"]}
    bag = rewritten(bags["mag"], tmp_path / "bag", names)
    with pytest.raises(InputError, match="/nose, /tail; choose with mag_topic:=TOPIC"):
        planned(bag)
    with pytest.raises(InputError, match="/ins, /wheels; choose with odom_topic:=TOPIC"):
        planned(bag, mag_topic="/nose")
    replay = planned(bag, mag_topic="/nose,/tail", odom_topic="/wheels")
    assert replay.topics == {"/nose": "/qmag/mag", "/tail": "/qmag/mag", "/wheels": ODOM}
    assert not replay.nodes[0].remappings


def test_only_the_tracker_needs_odometry(bags, tmp_path):
    bag = rewritten(bags["estimates"], tmp_path / "bag", {ESTIMATES: [ESTIMATES]})
    with pytest.raises(InputError, match="no Odometry"):
        planned(bag)
    assert planned(bag, scenario="array").nodes[0].parameters["method"] == "snapshot"


def test_a_bag_may_be_named_by_any_of_its_files(bags, tmp_path):
    bag = bags["estimates"]
    assert planned(bag / "metadata.yaml").path == bag
    assert planned(bag / "estimates.mcap").topics == planned(bag).topics
    shutil.copy(bag / "estimates.mcap", tmp_path)
    assert planned(tmp_path).path == tmp_path / "estimates.mcap"


def test_what_cannot_be_played_is_refused_with_the_remedy(bags, tmp_path):
    (tmp_path / "log.csv").write_text("time,field_nt\n")
    for bag, words in [
        ("", "bag:=PATH"),
        (tmp_path / "absent", "absent does not exist"),
        (tmp_path / "log.csv", "not a ROS 2 bag"),
        (tmp_path, "not one ROS bag"),
    ]:
        with pytest.raises(InputError, match=words):
            planned(bag)
    with pytest.raises(InputError, match="leave out driver"):
        planned(bags["mag"], driver="quspin")
    with pytest.raises(InputError, match="has no /camera"):
        planned(bags["mag"], also_play="/camera")
