"""Real localizers in a formation. The test is the sensors, and the radio between the vehicles."""

import math

import numpy as np
from geometry_msgs.msg import PoseWithCovarianceStamped, TransformStamped
from nav_msgs.msg import Odometry
from ros_harness import values_of
from ros_journey import Journey
from sensor_msgs.msg import MagneticField

from qmag_nav.msg import Integrity, MatchStatus
from qmag_nav.ros.localizing._outputs import tf_message_class
from qmag_nav.ros.messages.ramsey import to_stamp

SHARED = {"pose": PoseWithCovarianceStamped, "match_status": MatchStatus, "integrity": Integrity}


class Fleet:
    """The leader in /qmag, /two with no localizer, and /four with one."""

    def __init__(self, ros, follower=None):
        self.ros, self.tf = ros, tf_message_class()
        self.journeys = {name: Journey(scenario="formation") for name in ("qmag", "two", "four")}
        for name in ("two", "four"):
            self.journeys[name].world = self.journeys["qmag"].world.followers()[name]
        self.poses, self.levels = (
            {
                one: ros.collect(SHARED[topic], f"/{one}/{topic}")
                for one in ("qmag", "two/shared", "four/shared", "four")
            }
            for topic in ("pose", "integrity")
        )
        start = {
            "start": self.journeys["qmag"].place(),
            "start_trusted": True,
            "start_sigma_m": 20.0,
        }
        self.leader = ros.start_one(
            "localizer", {"formation.followers": ["/two", "/four"], **start}
        )
        ros.start_one("localizer", follower, namespace="four")
        self.odometry = {one: ros.publisher(Odometry, f"/{one}/odom") for one in ("qmag", "four")}
        self.mag = {
            one: ros.publisher(MagneticField, f"/{one}/mag", subscribers=1 + (one == "four"))
            for one in self.journeys
        }
        self.relative = {
            one: ros.publisher(SHARED["pose"], f"/{one}/relative_pose") for one in ("two", "four")
        }
        self.transforms = self.tf and ros.publisher(self.tf, "/tf")
        ros.wait_for_report("localizer", "the link to two is silent; the link to four is silent")
        ros.wait_for_report("/four/localizer", "no readings")

    def fly(self, start_s, end_s, linked=("two", "four"), *, wrong_nt=0.0):
        """A second at a time, so that no node is further ahead than on a real clock."""
        for second in range(start_s, end_s):
            for time_s in second + np.arange(0, 1, 0.25):
                for name, publisher in self.odometry.items():
                    publisher.publish(self.journeys[name].odometry(time_s))
                for name in linked:
                    self.send_relative_pose(name, time_s)
                for name in self.mag:
                    added_nt = wrong_nt * math.sin(time_s) * (name == "two")
                    self.mag[name].publish(self.journeys[name].mag(time_s, added_nt))
            if not self.leader.has_ended:
                self.wait_for("qmag", time_s)

    def send_relative_pose(self, name, time_s):
        world = self.journeys[name].world
        link, message = world.relative_pose(world.start_s + time_s), PoseWithCovarianceStamped()
        message.header.stamp, message.header.frame_id = to_stamp(link.time_s), "base_link"
        if name == "two" and self.tf:
            one = TransformStamped(header=message.header, child_frame_id="two/base_link")
            one.transform.translation.x, one.transform.translation.y, _ = link.shift_m
            self.transforms.publish(self.tf(transforms=[one]))
        else:
            message.pose.pose.position.x, message.pose.pose.position.y, _ = link.shift_m
            message.pose.covariance[::7] = 1, 1, 1, 1, 1, 1e-4
            self.relative[name].publish(message)

    def times_s(self, messages):
        return [round(self.journeys["qmag"].time_of(one), 3) for one in list(messages)]

    def wait_for(self, name, time_s):
        levels = self.levels[name]
        self.ros.wait_until(lambda: self.times_s(levels[-1:]) >= [time_s], f"{name} at {time_s} s")

    def level_m(self, name):
        levels = list(self.levels[name])
        return {
            t: one.protection_level for t, one in zip(self.times_s(levels), levels, strict=True)
        }


def test_each_vehicle_has_its_pose_and_all_go_on_through_a_dropped_link(ros):
    fleet = Fleet(ros)
    fleet.fly(0, 8)
    fleet.wait_for("four", 7.75)
    assert fleet.levels["two/shared"][-1].child_frame_id == "two/base_link"
    assert (
        fleet.level_m("four")[7.75]
        == fleet.level_m("four/shared")[7.75]
        > fleet.level_m("qmag")[7.75]
    )

    fleet.fly(8, 20, linked=["two"])
    fleet.wait_for("four", 19.75)
    ros.wait_for_report("/four/localizer", "going on alone")
    ros.wait_for_report("localizer", "readings of four with no relative pose")
    assert fleet.levels["four/shared"][-1].state == Integrity.SEARCHING
    assert fleet.level_m("four")[8.0] >= fleet.level_m("four")[7.75]

    fleet.fly(20, 23)
    ros.wait_until(lambda: all(22.75 in fleet.times_s(one) for one in fleet.poses.values()), "all")
    for name, poses in fleet.poses.items():
        fleet.wait_for(name, 22.75)
        journey, times_s = fleet.journeys[name.removesuffix("/shared")], fleet.times_s(poses)
        lost_s = set(np.arange(8, 20, 0.25)) if name == "four/shared" else set()
        assert set(np.arange(2, 23, 0.25)) - set(times_s) == lost_s and min(np.diff(times_s)) > 0
        level_m = fleet.level_m(name)
        assert all(
            journey.error_m(one) < min(level_m[t], 50)
            for t, one in zip(times_s, poses, strict=True)
        )
    assert fleet.level_m("four")[22.75] == fleet.level_m("four/shared")[22.75]
    assert ros.node.count_publishers("/four/pose") == 1

    fleet.leader.kill()
    fleet.fly(23, 28)
    ros.wait_until(lambda: 27.75 in fleet.times_s(fleet.poses["four"]), "a pose with no leader")
    assert set(np.arange(23, 28, 0.25)) <= set(fleet.times_s(fleet.poses["four"]))
    assert fleet.journeys["four"].error_m(fleet.poses["four"][-1]) < 50


def test_a_faulty_sensor_and_another_datum_are_named(ros):
    fleet = Fleet(ros, {"datum": [47.01, 8.0]})
    fleet.fly(0, 2)
    ros.wait_for_report("/four/localizer", "give both the same datum")
    assert not fleet.poses["four"]
    fleet.fly(2, 30, wrong_nt=300)
    assert (
        values_of(ros.wait_for_report("localizer", "left out: two/mag"))["faulty_sensors"]
        == "two/mag"
    )
    fleet.fly(30, 31, wrong_nt=300)
    fleet.wait_for("two/shared", 30.75)
    assert [fleet.levels[one][-1].state for one in ("qmag", "two/shared")] == [
        Integrity.LOCKED,
        Integrity.AMBIGUOUS,
    ]


def test_a_leader_cannot_follow_itself(ros):
    process = ros.start_one("localizer", {"formation.followers": ["/qmag"]})
    assert ros.wait_for_exit(process) == 2 and "the leader itself" in process.output
