"""The localizer as a process, fed by hand and faster than real time."""

import math

import numpy as np
import pytest
from diagnostic_msgs.msg import DiagnosticStatus
from geometry_msgs.msg import PoseWithCovarianceStamped
from nav_msgs.msg import OccupancyGrid, Odometry, Path
from rclpy.qos import QoSProfile, ReliabilityPolicy
from rclpy.serialization import serialize_message
from ros_harness import values_of
from ros_journey import Feeder, Journey
from sensor_msgs.msg import MagneticField, NavSatFix
from visualization_msgs.msg import MarkerArray

from qmag_nav.geo.frames import MapFrame
from qmag_nav.localization.estimate import INTEGRITY_RISK, Status
from qmag_nav.localization.tracker import Tracker
from qmag_nav.msg import FieldEstimateArray, Integrity, MatchStatus
from qmag_nav.pipeline.messages import magnetic_field_reading, odometry_sample
from qmag_nav.ros.nodes.base import LATCHED

STEP_S = 0.5
LAP = np.arange(0, 100, STEP_S).tolist()


@pytest.fixture(scope="module")
def journey():
    return Journey()


def test_a_cold_start_gives_the_librarys_track_on_every_topic(ros, journey):
    fixes, paths = ros.collect(NavSatFix, "fix"), ros.collect(Path, "path")
    markers, promises = ros.collect(MarkerArray, "candidates"), ros.collect(Integrity, "integrity")
    datum = [journey.place()[0] + 0.2, journey.place()[1] - 0.3]
    feeder = Feeder(ros, journey, {"datum": datum})
    feeder.send(LAP)
    feeder.wait_for(LAP[-1], feeder.statuses)
    feeder.wait_for(LAP[-1], fixes)
    feeder.wait_for(LAP[-1], promises)
    feeder.wait_for(LAP[-1])

    tracker = Tracker(journey.field_map)
    for time_s in LAP:
        tracker.add_odometry(odometry_sample(journey.odometry(time_s)))
        tracker.add_reading(magnetic_field_reading(journey.mag(time_s)))
    estimates = tracker.update()
    locked = [one for one in estimates if one.status is Status.LOCKED]
    states = [getattr(MatchStatus, one.status.name) for one in estimates]
    assert [status.state for status in feeder.statuses] == states
    assert states[0] == MatchStatus.SEARCHING and len(feeder.poses) == len(locked)
    assert [fix.latitude for fix in fixes] == pytest.approx([e.latitude for e in locked], abs=1e-9)
    assert feeder.is_on_track(MapFrame(*datum))
    assert [(p.header, p.state) for p in promises] == [(s.header, s.state) for s in feeder.statuses]
    levels_m = [one.protection_level for one in promises]
    np.testing.assert_allclose(levels_m, [one.protection_m for one in estimates], rtol=1e-6)
    stated = {(one.child_frame_id, one.alert_limit, one.integrity_risk) for one in promises}
    assert stated == {("base_link", math.inf, INTEGRITY_RISK)}

    pictures = ros.collect(OccupancyGrid, "map", LATCHED)
    ros.wait_until(lambda: pictures and paths and len(paths[-1].poses) > 10, "the map and the path")
    assert len(ros.wait_for_more(markers)[0].markers) > 1
    assert values_of(ros.wait_for_report("localizer"))["status"] == "locked"


def test_the_alert_limit_withdraws_the_pose_and_says_why(ros, journey):
    promises = ros.collect(Integrity, "integrity")
    feeder = Feeder(ros, journey, {"start": journey.place(), "tracker.alert_limit_m": 1.0})
    feeder.send(LAP)
    last = feeder.wait_for(LAP[-1], promises)
    assert last.state == Integrity.AMBIGUOUS and last.protection_level > last.alert_limit == 1
    report = ros.wait_for_report("localizer", "exceeds tracker.alert_limit_m")
    assert float(values_of(report)["protection_m"]) > 1 and not feeder.poses


def test_a_message_that_only_rclpy_decodes_is_answered_with_its_very_stamp(ros, journey):
    feeder, reading = Feeder(ros, journey), journey.mag(0.0)
    reading.header.stamp.nanosec = 123_456_789
    feeder.send([0.0, 0.5], readings=False)
    feeder.mag.publish(serialize_message(reading).replace(b"mag", b"m\xffg"))
    feeder.mag.publish(serialize_message(journey.mag(0.5)) + bytes(16))
    feeder.wait_for(0.5, feeder.statuses)
    assert feeder.statuses[0].header.stamp == reading.header.stamp


def test_a_loop_starts_clean_although_an_old_message_follows_the_jump(ros, journey):
    feeder = Feeder(ros, journey)
    feeder.send(LAP)
    feeder.wait_for(LAP[-1])
    ros.wait_for_report("localizer", "no readings")  # a pause, which forgets nothing
    feeder.send([100.0])
    feeder.wait_for(100.0)
    first_lap = [pose.pose for pose in feeder.poses[:-1]]
    feeder.poses.clear()

    feeder.send([*LAP[:4], 100.5, *LAP[4:]])
    feeder.wait_for(LAP[-1])
    assert [pose.pose for pose in feeder.poses] == first_lap
    assert values_of(ros.wait_for_report("localizer"))["clock_resets"] == "1"


def test_lost_late_doubled_and_malformed_messages_are_named_and_poses_go_on(ros, journey):
    feeder = Feeder(ros, journey, {"start": journey.place()})
    feeder.send(LAP[:120])
    feeder.wait_for(LAP[119])

    broken = journey.odometry(59.9)
    broken.pose.pose.position.x = math.nan
    absurd = journey.odometry(59.95)
    absurd.pose.pose.position.y = -1e308
    for message in (broken, absurd, journey.odometry(59.5), journey.odometry(1e7), Odometry()):
        feeder.odometry.publish(message)
    feeder.odometry.publish(journey.odometry(60.5))
    empty, in_nanotesla = journey.mag(60.1, math.nan), journey.mag(60.2)
    empty.magnetic_field.y = math.nan
    in_nanotesla.magnetic_field.z *= 1e9
    late = journey.mag(59.3), journey.mag(59.5), journey.mag(20.0), journey.mag(1e7)
    for message in (*late, empty, in_nanotesla):
        feeder.mag.publish(message)
    ros.publisher(FieldEstimateArray, "field_estimates").publish(FieldEstimateArray())
    feeder.send(time_s for time_s in LAP[130:] if time_s % 3)
    feeder.wait_for(LAP[-1])

    faults = {
        *("empty readings", "invalid readings", "late readings", "doubled readings"),
        *("invalid odometry", "late or doubled odometry", "messages stamped far from the rest"),
        *("malformed messages on odom", "malformed messages on field_estimates"),
    }
    ros.wait_until(lambda: faults <= set(values_of(ros.diagnostics["/qmag/localizer"][-1])), faults)
    assert all(words in feeder.process.output for words in ("NaN", "in tesla", "stamp is zero"))
    assert (np.diff([journey.time_of(pose) for pose in feeder.poses]) > 0).all()
    assert feeder.is_on_track() and "jumped" not in feeder.process.output


def test_best_effort_inputs_and_an_initial_pose(ros, journey):
    lossy = QoSProfile(depth=1000, reliability=ReliabilityPolicy.BEST_EFFORT)
    feeder = Feeder(ros, journey, qos=lossy)
    guess = PoseWithCovarianceStamped()
    guess.header.frame_id = "map"
    position = guess.pose.pose.position
    position.x, position.y = map(float, journey.plane.to_map(*journey.place()))
    ros.publisher(PoseWithCovarianceStamped, "initialpose").publish(guess)
    ros.wait_until(lambda: "Starting again" in feeder.process.output, "the guess to be taken")

    times_s = iter(np.arange(0, 3600, 1.0).tolist())
    ros.wait_until(lambda: feeder.send([next(times_s)]) or feeder.poses, "a lock")
    first = feeder.statuses[0]
    assert (first.latitude, first.longitude) == pytest.approx(journey.place(), abs=0.005)
    assert feeder.is_on_track()


def test_a_base_station_takes_a_storm_out(ros):
    stormy = Journey(storm_nt=5000.0)
    feeder = Feeder(ros, stormy, {"start": stormy.place()})
    station = ros.publisher(MagneticField, "base_station")
    variation_nt = stormy.world.variation_nt(stormy.start_s + np.array(LAP))
    for time_s, field_nt in zip(LAP, 50_000 + variation_nt, strict=True):
        message = MagneticField(header=stormy.mag(time_s).header)
        message.magnetic_field.z = 1e-9 * field_nt
        station.publish(message)
    ros.wait_until(lambda: values_of(ros.wait_for_report("localizer"))["base_samples"] == "200")
    feeder.send(LAP)
    last = feeder.wait_for(LAP[-1], feeder.statuses)
    assert np.ptp(variation_nt) > 30
    assert last.state == MatchStatus.LOCKED
    assert 1e9 * last.bias == pytest.approx(variation_nt[2], abs=12)
    feeder.send(np.arange(100.0, 180.0).tolist())
    ros.wait_for_report("localizer", "base station is silent")


def test_a_clock_of_1970_is_refused_with_the_remedy_until_it_is_set(ros, journey):
    feeder = Feeder(ros, journey, {"start": journey.place()})
    for time_s in LAP[:10]:
        for publisher, make in ((feeder.odometry, journey.odometry), (feeder.mag, journey.mag)):
            message = make(time_s)
            message.header.stamp.sec -= int(journey.start_s) - 5
            publisher.publish(message)
    ros.wait_until(lambda: "1970" in feeder.process.output, "the refusal")
    assert "tracker.date" in feeder.process.output and not feeder.poses
    feeder.send(LAP)
    feeder.wait_for(LAP[-1])
    assert feeder.is_on_track()


def test_two_robots_in_two_namespaces_do_not_mix(ros):
    feeders = [Feeder(ros, Journey(seed=seed), namespace=f"robot_{seed}") for seed in (1, 2)]
    for time_s in LAP:
        for feeder in feeders:
            feeder.send([time_s])
    for feeder in feeders:
        feeder.wait_for(LAP[-1])
        assert feeder.is_on_track()
    assert feeders[0].journey.error_m(feeders[1].poses[-1]) > 500
    assert set(ros.diagnostics) == {"/robot_1/localizer", "/robot_2/localizer"}


ENDLESS_SEARCH = """
import sys
from qmag_nav.localization.tracker import Tracker
from qmag_nav.ros.localizing import _worker as worker
from qmag_nav.ros.nodes import localizer as localizer_node

def search(self):
    print("searching", flush=True)
    while True:
        pass

Tracker.update, worker._MOST_QUEUED = search, 300
sys.exit(localizer_node.main())
"""


def test_a_search_blocks_neither_the_inputs_nor_the_end_and_the_queue_is_bounded(ros, journey):
    process = ros.command("python", "-c", ENDLESS_SEARCH, "--ros-args", "-r", "__ns:=/qmag")
    odometry = ros.publisher(Odometry, "odom")
    ros.wait_until(lambda: "searching" in process.output)
    for tick in range(400):
        odometry.publish(journey.odometry(tick / 100))
    report = ros.wait_for_report("localizer", "full queue", level=DiagnosticStatus.ERROR)
    assert values_of(report)["queued_inputs"] == "300"
    assert process.stop() == 0
