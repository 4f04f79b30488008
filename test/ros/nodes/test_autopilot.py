"""The autopilot's node and the localizer as processes, with a stand-in autopilot on loopback."""

import numpy as np
import pytest

pytest.importorskip("pymavlink")

from autopilot_loop import field_nt, in_shifting_wind
from autopilot_peer import START_S, ArduPilot, Px4, Serial, degrees_of
from geometry_msgs.msg import Vector3
from nav_msgs.msg import Odometry
from ros_harness import values_of
from rosgraph_msgs.msg import Clock
from sensor_msgs.msg import MagneticField, NavSatFix
from std_msgs.msg import Header

from qmag_nav.msg import MatchStatus
from qmag_nav.pipeline.messages import stamp_s
from qmag_nav.pipeline.odometry_forms import OdometryReader
from qmag_nav.ros.messages.ramsey import to_stamp


def test_in_a_closed_loop_a_jump_of_the_autopilot_does_not_reach_the_odometry(ros):
    """Simulated time goes in steps of 1.1 s, each of which draws a heartbeat from the link."""
    peer = in_shifting_wind(ArduPilot, listens=True)
    odometry, statuses = ros.collect(Odometry, "odom"), ros.collect(MatchStatus, "match_status")
    arguments = {"autopilot": peer.wire.address, "autopilot_send": True, "use_sim_time": True}
    ros.start_pipeline({"autopilot.max_age_s": 5.0}, **arguments)
    clock, mag = ros.publisher(Clock, "/clock", subscribers=2), ros.publisher(MagneticField, "mag")
    ros.wait_for_report("autopilot", "no autopilot on")

    def hear(kind, count=1):
        def is_heard():
            peer.listen()
            return sum(one.get_type() == kind for one in peer.heard) >= count

        ros.wait_until(is_heard, kind)
        peer.heard.clear()

    def wait_for(messages, time_s):
        ros.wait_until(lambda: messages and stamp_s(messages[-1].header.stamp) > time_s - 0.01)

    def step():
        clock.publish(Clock(clock=to_stamp(time_s := START_S + peer.plane.time_s + 1.1)))
        hear("HEARTBEAT")
        for _ in range(11):
            peer.step()
        return time_s

    def step_with_a_reading():
        time_s, field = step(), Vector3(z=field_nt(peer.plane) * 1e-9)
        mag.publish(MagneticField(header=Header(stamp=to_stamp(time_s)), magnetic_field=field))
        wait_for(odometry, time_s)
        if statuses:
            wait_for(statuses, time_s - 1.1)

    def follows_gnss():
        step_with_a_reading()
        report = ros.diagnostics["/qmag/autopilot"][-1]
        return statuses and values_of(report).get("position") == "the position follows GNSS"

    hear("HEARTBEAT")
    step()
    hear("COMMAND_LONG", 6)
    ros.wait_until(follows_gnss, "a lock")
    assert not peer.positions
    peer.has_gnss, peer.own_m = False, peer.own_m + 800
    for _ in range(20):
        step_with_a_reading()

    assert max(peer.gains_m) > 600 and peer.error_m < 300
    reader = OdometryReader()
    samples = [reader.sample(message) for message in list(odometry)[20:]]
    speeds_mps = np.abs(np.diff([complex(one.x_m, one.y_m) for one in samples]))
    speeds_mps /= np.diff([one.time_s for one in samples])
    assert speeds_mps == pytest.approx(30 * peer.pitot_scale, rel=0.002)
    assert samples[-1].z_m == 300
    assert int(values_of(ros.wait_for_report("autopilot"))["positions_sent"]) > 0


def test_on_a_serial_port_it_reports_faults_and_sends_one_localizers_fixes(ros, tmp_path):
    peer = Px4(wire := Serial(tmp_path / "port"))
    peer.has_pitot, peer.has_gnss = False, False
    ros.start_one("autopilot", {"autopilot.address": wire.address, "autopilot.send": True})
    fix, reports = (
        ros.publisher(NavSatFix, "fix"),
        ros.diagnostics.setdefault("/qmag/autopilot", []),
    )

    def fly_until(condition, what):
        def step():
            peer.step()
            message = NavSatFix()
            message.latitude, message.longitude = degrees_of(peer.plane.place_m)
            message.header.stamp, message.status.status = ros.node.get_clock().now().to_msg(), 0
            fix.publish(message)
            return condition()

        ros.wait_until(step, what)

    def fly_until_told(words):
        fly_until(lambda: reports and words in reports[-1].message, words)

    fly_until(lambda: peer.positions, "a position")
    fly_until_told("no healthy airspeed sensor")
    fly_until_told("give date:=2025-06-15")
    ros.publisher(NavSatFix, "fix")
    fly_until_told("two publishers")
    wire.unplug()
    fly_until_told("trying again")


def test_a_file_for_an_address_ends_the_node_with_one_line(ros):
    process = ros.start_one("autopilot", {"autopilot.address": f"{__file__}:57600"})
    assert ros.wait_for_exit(process) == 2
    assert "is no serial port" in process.output and "Traceback" not in process.output
