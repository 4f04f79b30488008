"""From satellites to the field, through outages, and across a restart."""

import cmath
import copy
import json
import resource

import numpy as np
import pytest
from diagnostic_msgs.msg import DiagnosticStatus
from geometry_msgs.msg import PoseWithCovarianceStamped
from nav_msgs.msg import Odometry
from ros_harness import values_of
from ros_journey import Feeder, Journey
from sensor_msgs.msg import MagneticField
from std_msgs.msg import Bool
from std_srvs.srv import Empty, SetBool

from qmag_nav.msg import MatchStatus
from qmag_nav.pipeline.messages import stamp_s, yaw_rad
from qmag_nav.ros.nodes.base import LATCHED


@pytest.fixture(scope="module")
def journey():
    return Journey()


def span(first_s, last_s):
    return np.arange(first_s, last_s + 0.1, 0.5).tolist()


def docked(journey, **more):
    return {"start": journey.place(), "start_sigma_m": 3.0, "start_trusted": True, **more}


def step_by_step(feeder, times_s, **how):
    """As in real time: the topics of a burst would overtake each other."""
    for time_s in times_s:
        feeder.send([time_s], **how)
        feeder.wait_for(time_s, feeder.statuses)


def test_fixes_lock_at_once_jamming_leaves_no_gap_and_spoofing_raises_the_alarm(ros, journey):
    alarms, feeder = ros.collect(Bool, "gnss_alarm", LATCHED), Feeder(ros, journey)
    step_by_step(feeder, span(0, 20), gnss_east_m=0.0)
    assert journey.time_of(feeder.poses[0]) <= 2
    assert values_of(ros.wait_for_report("localizer"))["gnss"] == "used"
    feeder.send(span(20.5, 50))
    feeder.wait_for(50)
    assert [alarm.data for alarm in alarms] == [False]

    step_by_step(feeder, span(50.5, 60), gnss_east_m=1500.0)
    ros.wait_for_report("localizer", "GNSS alarm", level=DiagnosticStatus.ERROR)
    assert np.diff([journey.time_of(pose) for pose in feeder.poses]).max() < 0.51
    assert feeder.is_on_track() and feeder.is_on_track(poses=feeder.best)
    assert [alarm.data for alarm in alarms] == [False, True]


def test_a_dock_locks_a_true_guess_keeps_it_and_the_service_forgets_it(ros, journey):
    feeder = Feeder(ros, journey, docked(journey))
    feeder.send(span(0, 10))
    guess = feeder.wait_for(10)
    assert journey.time_of(feeder.poses[0]) <= 1
    ros.publisher(PoseWithCovarianceStamped, "initialpose").publish(guess)
    ros.wait_until(lambda: "Starting again" in feeder.process.output, "the guess to be taken")
    feeder.send([10.5])
    assert feeder.wait_for(10.5, feeder.statuses).state == MatchStatus.LOCKED

    ros.call(Empty, "reinitialize_global_localization")
    feeder.send([11.0])
    assert feeder.wait_for(11, feeder.statuses).state != MatchStatus.LOCKED
    feeder.send(span(11.5, 150))
    feeder.wait_for(150)
    assert feeder.is_on_track()


def test_the_operator_distrusts_and_accepts_the_fixes(ros, journey):
    feeder = Feeder(ros, journey)
    step_by_step(feeder, span(0, 10), gnss_east_m=0.0)
    assert ros.call(SetBool, "trust_gnss", data=False).success
    step_by_step(feeder, span(10.5, 13), gnss_east_m=0.0)
    report = ros.wait_for_report("localizer", "GNSS alarm", level=DiagnosticStatus.ERROR)
    assert values_of(report)["gnss"] == "refused"
    ros.wait_until(
        lambda: values_of(ros.wait_for_report("localizer"))["suspects"] == "gnss", "the suspect"
    )

    assert "followed" in ros.call(SetBool, "trust_gnss", data=True).message
    step_by_step(feeder, span(13.5, 16), gnss_east_m=1500.0)
    assert journey.time_of(feeder.poses[-1]) > 15 and not feeder.is_on_track()


@pytest.mark.parametrize("is_heard", [True, False])
def test_rvizs_global_pose_is_obeyed_with_its_covariance(ros, journey, is_heard):
    feeder = Feeder(ros, journey, docked(journey) | {"global_initialpose": is_heard})
    feeder.send(span(0, 5))
    guess = copy.deepcopy(feeder.wait_for(5))
    guess.pose.pose.position.x += 2000
    guess.pose.covariance[0] = guess.pose.covariance[7] = 0.25
    publisher = ros.node.create_publisher(PoseWithCovarianceStamped, "/initialpose", 1)
    if not is_heard:
        assert not ros.node.get_subscriptions_info_by_topic("/initialpose")
        return
    ros.wait_until(publisher.get_subscription_count, "the localizer to listen")
    publisher.publish(guess)
    ros.wait_until(lambda: "Starting again" in feeder.process.output, "the pose to be taken")
    step_by_step(feeder, [5.5, 5.52])
    best = feeder.wait_for(5.52, feeder.best)
    assert best.pose.pose.position.x == pytest.approx(guess.pose.pose.position.x, abs=2)
    assert best.pose.covariance[0] < 4


def test_the_best_pose_comes_with_each_odometry_and_lets_a_new_feeder_begin(ros, journey):
    fused = ros.collect(PoseWithCovarianceStamped, "fusion/pose")
    feeder = Feeder(ros, journey, {"start": journey.place()})
    step_by_step(feeder, [0.0])
    feeder.send(span(0.5, 80))
    feeder.wait_for(80)
    feeder.send(span(80.5, 110), readings=False)
    feeder.wait_for(110, feeder.best)
    times_s = [journey.time_of(pose) for pose in feeder.best]
    assert times_s[-220:] == pytest.approx(span(0.5, 110)) and times_s[0] < journey.time_of(
        feeder.poses[0]
    )
    variances_m2 = [pose.pose.covariance[0] for pose in feeder.best[-55:]]
    assert feeder.is_on_track(poses=feeder.best) and variances_m2[-1] > variances_m2[0]

    ros.start_one("feeder")
    ros.wait_for_report("feeder")
    later_s = iter(np.arange(110.05, 1000, 0.05))
    ros.wait_until(lambda: feeder.send([next(later_s)], readings=False) or fused, "a fused pose")
    assert feeder.is_on_track(poses=fused) and journey.time_of(feeder.poses[-1]) == pytest.approx(
        80
    )


def test_a_killed_localizer_resumes_where_it_was_and_not_at_its_start(ros, journey):
    given = docked(journey, resume_within_s=1000.0)
    feeder = Feeder(ros, journey, given)
    feeder.send(span(0, 60))
    feeder.wait_for(60)
    for _ in range(3):
        ros.wait_for_report("localizer")
    feeder.process.kill()
    feeder.poses.clear()

    ros.start_one("localizer", given)
    ros.wait_until(lambda: "the datum is" in ros.processes[-1].output, "a new localizer")
    for _ in range(2):
        ros.wait_for_report("localizer", "no readings")
    step_by_step(feeder, span(63, 70))
    assert journey.time_of(feeder.poses[0]) <= 64 and feeder.is_on_track()


def test_a_full_disk_is_reported_and_costs_neither_poses_nor_the_state(ros, journey, tmp_path):
    path = tmp_path / "state" / "saved.json"
    feeder = Feeder(ros, journey, docked(journey, state_file=str(path)))
    step_by_step(feeder, span(0, 10))
    last_s = pytest.approx(journey.start_s + 10, abs=1e-3)
    ros.wait_until(lambda: path.exists() and json.loads(path.read_text())["odometry"][0] == last_s)
    kept = path.read_bytes()
    resource.prlimit(feeder.process.popen.pid, resource.RLIMIT_FSIZE, (100, 100))
    step_by_step(feeder, span(10.5, 20))
    ros.wait_for_report("localizer", "the state cannot be saved")
    assert journey.time_of(feeder.poses[-1]) > 19 and feeder.is_on_track()
    assert list(path.parent.iterdir()) == [path] and path.read_bytes() == kept


def test_the_transforms_lead_from_the_map_to_the_best_pose(ros):
    tf2 = pytest.importorskip("tf2_msgs.msg", reason="tf2_msgs is absent; source a full Jazzy")
    journey, trees = Journey(scenario="robot", seed=0), ros.collect(tf2.TFMessage, "/tf")
    odometry = ros.collect(Odometry, "odom")
    given = {"publish_tf": True, "publish_odom_tf": True, "transform_tolerance": 2.0}
    feeder = Feeder(ros, journey, given | {"datum": [46.5, 7.0]})
    ros.wait_until(lambda: feeder.odometry.get_subscription_count() == 2)
    step_by_step(feeder, span(0, 30), gnss_east_m=0.0)
    best = feeder.wait_for(30, feeder.best)

    def link(parent, child, ahead_s):
        wanted = parent, child, stamp_s(best.header.stamp) + ahead_s
        for one in (one for tree in list(trees) for one in tree.transforms):
            if (one.header.frame_id, one.child_frame_id, stamp_s(one.header.stamp)) == wanted:
                shift = one.transform.translation
                return complex(shift.x, shift.y), yaw_rad(one.transform.rotation)
        return None

    shift_m, turn_rad = ros.wait_until(lambda: link("map", "odom", 2.0))
    place_m, heading_rad = ros.wait_until(lambda: link("odom", "base_link", 0.0))
    pose, moved = best.pose.pose, odometry[-1].pose.pose.position
    assert place_m == complex(moved.x, moved.y) and abs(turn_rad) > 0.05
    found_m = shift_m + cmath.rect(1, turn_rad) * place_m
    assert found_m == pytest.approx(complex(pose.position.x, pose.position.y), abs=1e-3)
    assert cmath.rect(1, turn_rad + heading_rad - yaw_rad(pose.orientation)) == pytest.approx(1)


SEARCH_FROM_FIVE_SECONDS = """
import sys, threading
from qmag_nav.localization.tracker import Tracker
from qmag_nav.ros.nodes import localizer

update = Tracker.update

def search(self):
    estimates = update(self)
    if estimates and estimates[-1].time_s % 1000 > 5:
        threading.Event().wait()
    return estimates

Tracker.update = search
sys.exit(localizer.main())
"""


def test_the_transform_goes_on_during_a_search(ros, journey):
    tf2 = pytest.importorskip("tf2_msgs.msg", reason="tf2_msgs is absent; source a full Jazzy")
    trees = ros.collect(tf2.TFMessage, "/tf")
    given = (
        "-r",
        "__ns:=/qmag",
        "-p",
        "publish_tf:=true",
        "-p",
        f"start:={list(map(float, journey.place()))}",
    )
    ros.command("python", "-c", SEARCH_FROM_FIVE_SECONDS, "--ros-args", *given)
    odometry, mag = ros.publisher(Odometry, "odom"), ros.publisher(MagneticField, "mag")
    ros.wait_for_report("localizer")
    times_s = iter(np.arange(0, 900, 0.05))

    def advance():
        time_s = next(times_s)
        odometry.publish(journey.odometry(time_s))
        mag.publish(journey.mag(time_s))
        return trees and journey.time_of(trees[-1].transforms[0]) > 10

    ros.wait_until(advance, "a transform well into the search")
