"""The node on an airspeed with an attitude, and its own odometry."""

import cmath
import math
import time

import pytest
import windy_flights as flights
from diagnostic_msgs.msg import DiagnosticStatus
from geometry_msgs.msg import TwistStamped, TwistWithCovarianceStamped
from nav_msgs.msg import Odometry
from ros_harness import values_of
from ros_journey import Feeder, Journey
from sensor_msgs.msg import Imu, MagneticField, NavSatFix

from qmag_nav.msg import MatchStatus
from qmag_nav.pipeline.messages import yaw_rad
from qmag_nav.ros.launch.options import NodeSpec
from qmag_nav.ros.messages.poses import yaw_quaternion
from qmag_nav.ros.messages.ramsey import to_stamp


def ground_mps(journey, time_s):
    now_s, travel_m = journey.start_s + time_s, journey.world.travel_m
    return complex(travel_m(now_s + 0.01) - travel_m(now_s)) / 0.01


def air_data(journey, time_s, kind):
    air_mps, header = ground_mps(journey, time_s) - flights.WIND_MPS, journey.mag(time_s).header
    speed = kind(header=header)
    getattr(speed.twist, "twist", speed.twist).linear.x = abs(air_mps)
    return speed, Imu(header=header, orientation=yaw_quaternion(cmath.phase(air_mps)))


@pytest.mark.parametrize("kind", [TwistStamped, TwistWithCovarianceStamped])
def test_airspeed_and_heading_give_the_place_the_ground_speed_and_the_wind(ros, kind):
    journey = Journey()
    best, statuses = (
        ros.collect(Odometry, "best_odometry"),
        ros.collect(MatchStatus, "match_status"),
    )
    ros.start_one("localizer", {"tracker.odometry": "air"})
    inputs = {"gnss": NavSatFix, "odom": kind, "imu": Imu, "mag": MagneticField}
    publishers = [ros.publisher(one, topic) for topic, one in inputs.items()]
    ros.wait_for_report("localizer", "no readings")
    for step in range(241):
        time_s = step / 4
        messages = journey.gnss(time_s), *air_data(journey, time_s, kind), journey.mag(time_s)
        for publisher, message in list(zip(publishers, messages, strict=True))[time_s > 30 :]:
            publisher.publish(message)
        if step % 8 == 0:
            ros.wait_until(lambda n=step: len(statuses) > n, "its answer")
    ros.wait_until(lambda: best and journey.time_of(best[-1]) == 60, "the last odometry")
    last, linear = best[-1], best[-1].twist.twist.linear
    assert (last.header.frame_id, last.child_frame_id) == ("map", "base_link")
    assert statuses[-1].state == MatchStatus.LOCKED and journey.error_m(last) < 60
    found_mps = complex(linear.x, linear.y) * cmath.rect(1, yaw_rad(last.pose.pose.orientation))
    assert abs(found_mps - ground_mps(journey, 60)) < 3 * math.sqrt(last.twist.covariance[0]) < 8

    def has_the_wind():
        values = values_of(ros.wait_for_report("localizer"))
        wind_mps = complex(float(values["flow_east_mps"]), float(values["flow_north_mps"]))
        return abs(wind_mps - flights.WIND_MPS) < 2

    ros.wait_until(has_the_wind, "the wind")


def test_a_velocity_with_no_attitude_is_named(ros):
    ros.start_one("localizer")
    ros.publisher(TwistStamped, "odom").publish(air_data(Journey(), 0, TwistStamped)[0])
    ros.wait_for_report("localizer", "no attitude on imu", level=DiagnosticStatus.ERROR)


def test_beside_an_odometry_any_imu_is_ignored(ros):
    feeder = Feeder(ros, Journey())
    imu, since_boot = ros.publisher(Imu, "imu"), Imu()
    since_boot.orientation_covariance[0] = -1
    started_s = time.monotonic()
    while (time_s := time.monotonic() - started_s) < 6:
        since_boot.header.stamp = to_stamp(100 + time_s)
        imu.publish(since_boot)
        feeder.send([time_s], gnss_east_m=0.0)
        feeder.wait_for(time_s, feeder.statuses)
    assert feeder.statuses[-1].state == MatchStatus.LOCKED
    assert "imu" not in ros.wait_for_report("localizer").message


def test_its_own_odometry_is_not_fed_back(ros):
    node = ros.start(NodeSpec("localizer", "localizer", "qmag", {}, {"odom": "best_odometry"}))
    assert ros.wait_for_exit(node) == 2 and "must not be fed back" in node.output
