"""replay.launch.py on the real `ros2 launch` and `ros2 bag`."""

import itertools
import re
import time

import pytest
import windy_flights
from builtin_interfaces.msg import Time
from geometry_msgs.msg import TransformStamped
from nav_msgs.msg import Odometry
from replayed_bags import as_best_effort, messages_of, offline_track, rewritten, simulate
from ros_harness import values_of
from ros_journey import Journey
from sensor_msgs.msg import MagneticField, NavSatFix

from qmag_nav.msg import FieldEstimateArray, MatchStatus
from qmag_nav.pipeline.messages import stamp_s
from qmag_nav.ros.nodes.base import LATCHED

pytestmark = pytest.mark.usefixtures("ros2_launch", "ros2_bag")

QUICK = ("--speed-mps", 400, "--duration-s", 18)  # locks after about 10 s


@pytest.fixture(scope="module")
def flight(tmp_path_factory):
    """A bag, and its offline track."""
    folder = tmp_path_factory.mktemp("flight")
    bag = simulate(folder / "bag", *QUICK)
    return bag, offline_track(bag, folder)


def assert_same_track(statuses, rows):
    assert len(statuses) == len(rows)
    assert any(row["status"] == "locked" for row in rows)
    for status, row in zip(statuses, rows, strict=True):
        assert status.state == getattr(MatchStatus, row["status"].upper())
        for name in ("latitude", "longitude"):  # the file's last digit is a millimetre
            assert f"{getattr(status, name):.8f}".replace("nan", "") == row[name]


def laps(statuses):
    """Split where the stamps jump back."""
    found = [[]]
    for status in list(statuses):
        if found[-1] and stamp_s(status.header.stamp) < stamp_s(found[-1][-1].header.stamp):
            found.append([])
        found[-1].append(status)
    return found


def ask_player(ros, service, **fields):
    from rosbag2_interfaces import srv

    kind = getattr(srv, service.title())
    client = ros.node.create_client(kind, f"/rosbag2_player/{service}")
    ros.wait_until(client.service_is_ready, f"the player's {service}")
    ros.wait_until(client.call_async(kind.Request(**fields)).done, f"an answer to {service}")


@pytest.mark.parametrize("storage", ["mcap", "sqlite3"])
def test_ros2_bag_reads_and_plays_a_simulated_bag(ros, tmp_path, storage):
    bag = simulate(tmp_path / "bag", "--duration-s", 1, "--storage", storage)
    info = ros.command("ros2", "bag", "info", bag)
    arrays = ros.collect(FieldEstimateArray, "field_estimates")
    ros.command("ros2", "bag", "play", bag, "--loop", "--disable-keyboard-controls")
    assert ros.wait_for_exit(info) == 0
    assert re.search(r"/qmag/field_estimates .*FieldEstimateArray \| Count: 11 ", info.output)
    assert re.search(r"/qmag/odom .*Odometry \| Count: 21 ", info.output)
    written = {one.estimates[0].field for one in messages_of(bag, "/qmag/field_estimates")}
    ros.wait_until(lambda: {one.estimates[0].field for one in list(arrays)} == written, "a lap")


@pytest.mark.parametrize("rate", [1, 10])
def test_the_track_is_the_offline_one_from_the_first_row(ros, flight, rate):
    bag, rows = flight
    statuses = ros.collect(MatchStatus, "match_status")
    launch = ros.launch("replay.launch.py", bag=bag, rate=rate)
    ros.wait_until(lambda: len(statuses) >= len(rows) - 1, "the track")
    ros.wait_until(lambda: "The bag has ended" in launch.output, "the end of the bag")
    assert_same_track(statuses, rows[: max(len(statuses), len(rows) - 1)])
    assert launch.stop() == 0
    assert launch.output.count("finished cleanly") == 3


def test_an_airspeed_with_an_attitude_gives_the_offline_track(ros, tmp_path):
    bag, field_map = windy_flights.write_bag(tmp_path / "bag"), tmp_path / "map.tif"
    windy_flights.write_map(field_map)
    (config := tmp_path / "air.yaml").write_text("tracker:\n  odometry: air\n")
    rows = offline_track(bag, tmp_path, "--map", field_map, "--config", config)
    statuses = ros.collect(MatchStatus, "match_status")
    ros.launch("replay.launch.py", bag=bag, map=field_map, params_file=config, rate=5)
    ros.wait_until(lambda: len(statuses) >= 60, "the track")
    assert_same_track(statuses[:60], rows[:60])


def test_a_robots_magnetic_field_is_played_into_another_namespace(ros, tmp_path):
    names = {"/qmag/mag": ["/boom/field"], "/qmag/odom": ["/ins/odometry"]}
    bag = simulate(tmp_path / "simulated", "--readings", "mag", *QUICK)
    bag = rewritten(bag, tmp_path / "my bag", names)
    (tmp_path / "robot.yaml").write_text("tracker:\n  odometry: ins\n")
    rows = offline_track(bag, tmp_path, "--config", tmp_path / "robot.yaml")
    statuses = ros.collect(MatchStatus, "/north/match_status")
    ros.launch(
        "replay.launch.py", bag="my bag", rate=10, namespace="north", params_file="robot.yaml"
    )
    ros.wait_until(lambda: len(statuses) >= len(rows), "the track")
    assert_same_track(statuses, rows)


def test_a_recording_with_gnss_and_tf_static_gives_the_offline_track_again(ros, tmp_path):
    from tf2_msgs.msg import TFMessage

    statuses, journey = ros.collect(MatchStatus, "match_status"), Journey(speed_mps=100)
    link = TransformStamped(child_frame_id="mag")
    link.header.frame_id, link.transform.translation.y = "base_link", 5.0
    ros.node.create_publisher(TFMessage, "/tf_static", LATCHED).publish(
        TFMessage(transforms=[link])
    )
    live = ros.launch("localize.launch.py", driver="none", gnss_topic="/gps/fix", record="bag")
    gnss = ros.publisher(NavSatFix, "/gps/fix", subscribers=2)
    odometry = ros.publisher(Odometry, "odom", subscribers=2)
    mag = ros.publisher(MagneticField, "mag", subscribers=2)
    for _ in range(2):
        ros.wait_for_report("localizer")
    for step in range(60):
        if step < 20:
            gnss.publish(journey.gnss(step / 5))
        time.sleep(0.1)  # a fix counts from when it comes, so the order is kept clear
        odometry.publish(journey.odometry(step / 5))
        mag.publish(journey.mag(step / 5))
        ros.wait_until(lambda step=step: len(statuses) > step, "an answer")
    ros.wait_for_report("localizer", "no readings")
    assert live.stop() == 0
    rows = offline_track(tmp_path / "bag", tmp_path, "--gnss-topic", "/gps/fix")
    assert_same_track(statuses, rows)

    statuses.clear()
    ros.launch("replay.launch.py", bag="bag", gnss_topic="/gps/fix")
    ros.wait_until(lambda: len(statuses) >= len(rows), "the track")
    assert_same_track(statuses, rows)


def test_a_topic_recorded_best_effort_is_played_reliably(ros, tmp_path):
    bag = simulate(tmp_path / "simulated", "--readings", "mag", *QUICK)
    bag = as_best_effort(bag, tmp_path / "bag", "/qmag/mag")
    rows = offline_track(bag, tmp_path)
    statuses = ros.collect(MatchStatus, "match_status")
    launch = ros.launch("replay.launch.py", bag=bag, rate=10)
    ros.wait_until(lambda: len(statuses) >= len(rows) or launch.has_ended, "the track")
    if "to C++ type 'rmw_qos_profile_s'" in launch.output:
        pytest.skip("this rosbag2_py and rclpy were built with different pybind11")
    assert_same_track(statuses, rows)


def test_simulated_raw_results_give_the_offline_track(ros, tmp_path):
    flags = ("--readings", "ramsey", "--speed-mps", 150, "--duration-s", 40)
    bag = simulate(tmp_path / "bag", *flags)
    rows = offline_track(bag, tmp_path)
    statuses = ros.collect(MatchStatus, "match_status")
    ros.launch("replay.launch.py", bag=bag, rate=10)
    ros.wait_until(lambda: len(statuses) >= len(rows), "the track")
    assert_same_track(statuses, rows)


def test_a_recording_is_estimated_again_to_the_same_fields_with_no_driver(ros, tmp_path):
    arrays = ros.collect(FieldEstimateArray, "field_estimates")
    recording = ros.launch("localize.launch.py", record="bag")
    live = ros.wait_for_more(arrays, 60)[:30]
    assert recording.stop() == 0
    ros.wait_until(lambda: not ros.node.count_publishers("/qmag/field_estimates"), "silence")

    arrays.clear()
    replay = ros.launch("replay.launch.py", bag="bag", rate=4, mag_topic="ramsey/result")
    ros.wait_until(lambda: live[-1] in arrays, "the same estimates")
    first = arrays.index(live[0])
    assert arrays[first : first + len(live)] == live
    publishers = ros.node.get_publishers_info_by_topic("/qmag/field_estimates")
    assert [one.node_name for one in publishers] == ["estimator"]
    assert "driver-" not in replay.output


def test_each_lap_of_a_loop_gives_the_same_track(ros, flight):
    bag, rows = flight
    statuses = ros.collect(MatchStatus, "match_status")
    ros.launch("replay.launch.py", bag=bag, rate=5, loop=True)
    ros.wait_until(lambda: len(laps(statuses)) > 3, "three laps")
    for lap in laps(statuses)[:3]:
        assert len(lap) >= len(rows) - 2  # the last readings may arrive after the jump
        assert_same_track(lap, rows[: len(lap)])


def test_a_pause_changes_nothing_and_a_jump_back_starts_again(ros, flight):
    bag, rows = flight
    statuses, odometry = ros.collect(MatchStatus, "match_status"), ros.collect(Odometry, "odom")
    ros.launch("replay.launch.py", bag=bag, rate=2, paused=True)
    ros.wait_until(lambda: ros.node.count_publishers("/qmag/odom"), "the player")
    for _ in range(3):
        ros.wait_for_report("localizer", "no odometry")
    assert not odometry
    ask_player(ros, "resume")
    ros.wait_until(lambda: len(odometry) > 40, "a start")
    ask_player(ros, "pause")
    assert values_of(ros.wait_for_report("localizer", "no odometry"))["clock_resets"] == "0"
    ask_player(ros, "resume")
    ros.wait_until(lambda: len(odometry) > 260, "most of the bag")
    ask_player(ros, "seek", time=Time())

    ros.wait_until(lambda: len(laps(statuses)) == 2 and len(laps(statuses)[1]) >= len(rows))
    before, after = laps(statuses)
    assert_same_track(after, rows)
    assert all(a.state == b.state for a, b in zip(before, after, strict=False))
    assert [stamp_s(one.header.stamp) for one in before] == [
        stamp_s(one.header.stamp) for one in itertools.islice(after, len(before))
    ]


@pytest.mark.parametrize(
    ("arguments", "words"), [({}, "bag:=PATH"), ({"bag": "absent"}, "absent does not exist")]
)
def test_a_missing_bag_ends_the_launch_with_the_reason(ros, arguments, words):
    launch = ros.launch("replay.launch.py", **arguments)
    assert ros.wait_for_exit(launch) != 0
    assert words in launch.output and "Traceback" not in launch.output
