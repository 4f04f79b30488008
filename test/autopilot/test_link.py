"""The link against stand-in autopilots, on a clock that the test steps."""

import cmath
import math
import sys

import pytest
from autopilot_peer import (
    STEP_S,
    Aeroplane,
    ArduPilot,
    Px4,
    Serial,
    Udp,
    degrees_of,
    mav,
    place_of,
)

from qmag_nav.autopilot.link import Link
from qmag_nav.autopilot.settings import AutopilotSettings
from qmag_nav.autopilot.telemetry import Fix, Motion
from qmag_nav.errors import InputError
from qmag_nav.localization.inputs import GnssFix

BOTH = pytest.mark.parametrize("kind", [ArduPilot, Px4])


class Bench:
    """The link's clock is the aeroplane's, which no autopilot's boot clock is."""

    def __init__(self, peer, **settings):
        self.peer, self.plane, self.others = peer, peer.plane, []
        self.link = Link(AutopilotSettings(address=peer.wire.address, **settings))
        self.truth = {}

    def run(self, seconds, kind=Motion, *, polls=True):
        samples = []
        for _ in range(round(seconds / STEP_S)):
            for peer in (self.peer, *self.others):
                peer.step()
            self.truth[self.plane.time_s] = self.plane.place_m
            samples += self.link.poll(self.plane.time_s) if polls else []
        return [one for one in samples if isinstance(one, kind)]

    def offer(self, age_s=0.5, sigma_m=10.0):
        """The true place of a moment ago."""
        time_s = round(self.plane.time_s - age_s, 6)
        place = degrees_of(self.truth.get(time_s, 0j))
        outcome = self.link.offer(GnssFix(time_s, *place, sigma_m), self.plane.time_s)
        self.peer.listen()
        return outcome

    def drift(self, miss_m=300.0):
        self.peer.has_gnss = False
        self.peer.own_m += miss_m
        self.run(2)


@pytest.fixture
def bench():
    made = []

    def make(kind=ArduPilot, wire=None, **settings):
        made.append(Bench(kind(wire or Udp()), **settings))
        made[-1].run(5)
        return made[-1]

    yield make
    for one in made:
        one.link.close()
        for peer in (one.peer, *one.others):
            peer.wire.close()


def world_mps(motion):
    east, north, up = motion.turn.apply(motion.velocity_mps)
    return complex(east, north), up


@BOTH
@pytest.mark.parametrize("listens", [False, True])
def test_odometry_is_the_true_airspeed_along_the_heading(bench, kind, listens):
    one = bench(kind, Udp(listens))
    one.plane.altitude_m, one.plane.climb_mps = 2995.0, 5.0
    motions = one.run(1)
    assert len(motions) == 10
    last, plane = motions[-1], one.plane
    assert (last.time_s, last.altitude_m) == pytest.approx((plane.time_s, 3000), abs=1e-3)
    assert world_mps(last) == pytest.approx((plane.air_mps, 5), abs=0.01)
    nose, left_wing = last.turn.apply((1, 0, 0)), last.turn.apply((0, 1, 0))
    assert complex(*nose[:2]) / cmath.rect(1, plane.yaw_rad) == pytest.approx(0.969, abs=1e-3)
    assert nose[2] > 0 and left_wing[2] * plane.turn_rad_per_s < 0  # it banks into its turn
    assert not one.peer.positions


@BOTH
def test_each_fix_of_the_receiver_comes_once_and_none_of_the_estimator(bench, kind):
    one = bench(kind)
    one.peer.intervals[mav.MAVLINK_MSG_ID_GPS_RAW_INT] = 1  # faster than the receiver
    fixes = one.run(4, Fix)
    assert len(fixes) == 20 and fixes[0].sigma_m == 1.5
    for fix in fixes:
        assert abs(place_of(*fix[1:3]) - one.truth[round(fix.time_s, 1)]) < 4
    one.peer.has_gnss = False
    assert not one.run(3, Fix)
    assert not bench(kind, gnss=False).run(1, Fix)


@BOTH
def test_an_airspeed_that_no_sensor_gave_is_no_odometry(bench, kind):
    one = bench(kind)
    one.peer.has_pitot = False
    assert not one.run(2) and "no healthy airspeed sensor" in one.link.telemetry.problem
    one.peer.has_pitot = True
    assert one.run(1) and not one.link.telemetry.problem
    one.plane.speed_mps = 3.0
    assert not one.run(1) and "take-off" in one.link.telemetry.problem


@pytest.mark.parametrize("stream", ["VFR_HUD", "SYS_STATUS", "ATTITUDE"])
def test_stale_air_data_stop_the_odometry(bench, stream):
    one = bench()
    one.peer.muted = {stream}
    one.run(1.6)
    assert not one.run(6)
    assert "ATTITUDE" in one.link.problem if stream == "ATTITUDE" else one.link.telemetry.problem
    one.peer.muted = set()
    assert one.run(3)


def test_ardupilots_velocity_serves_while_it_has_one_and_px4s_never(bench):
    one = bench(odometry="velocity")
    one.peer.has_pitot = False
    ground_mps = world_mps(one.run(1)[-1])[0]
    assert ground_mps == pytest.approx(one.plane.air_mps + one.plane.wind_mps, abs=0.5)
    one.peer.has_velocity = False
    one.run(0.5)
    assert not one.run(1) and "no velocity" in one.link.telemetry.problem
    px4 = bench(Px4, odometry="velocity")
    assert not px4.run(1) and "would hold our positions" in px4.link.telemetry.problem
    assert not bench(odometry="none").run(1)


def test_messages_that_waited_keep_their_times(bench):
    one = bench()
    one.run(4, polls=False)
    times_s = [motion.time_s for motion in one.run(0.1)]
    assert times_s == pytest.approx([5.1 + 0.1 * step for step in range(41)], abs=0.005)


def test_a_backlog_that_opens_a_link_is_not_taken_for_the_present(bench):
    one, held = bench(), []
    send, one.peer.wire.send = one.peer.wire.send, held.append
    one.run(6)
    one.peer.wire.send = send
    send(b"".join(held))
    for fix in one.run(2, Fix):
        assert abs(place_of(*fix[1:3]) - one.truth[round(fix.time_s, 1)]) < 4


def test_a_stream_that_a_ground_station_slows_is_asked_for_again(bench):
    one = bench()
    one.peer.intervals[mav.MAVLINK_MSG_ID_ATTITUDE] = 5
    one.run(11)
    assert len(one.run(6)) == 60


def test_ground_stations_other_components_and_noise_are_ignored(bench):
    one = bench()
    for system, component, autopilot in ((255, 190, 8), (1, 154, 3), (9, 1, 8)):
        codec = mav.MAVLink(None, system, component)
        one.peer.wire.send(codec.heartbeat_encode(6, autopilot, 0, 0, 4).pack(codec))
        one.peer.wire.send(codec.attitude_encode(7, 1, 1, 1, 0, 0, 0).pack(codec))
    assert len(one.run(1)) == 10
    one.peer.wire.send(one.plane.rng.bytes(1000))
    one.run(1)
    assert len(one.run(1)) == 10


@pytest.mark.parametrize(("theirs", "named"), [(2, 0), (1, 0), (1, 1), (2, 1)])
def test_a_second_vehicle_is_an_error_unless_the_id_tells_them_apart(bench, theirs, named):
    one = bench(send=True, system_id=named)
    one.others.append(Px4(Udp(port=one.peer.wire.port), Aeroplane(1), theirs))
    one.drift()
    if (theirs, named) == (2, 1):
        assert len(one.run(1)) == 10 and one.offer() == "sent"
    else:
        assert not one.run(5) and one.offer() == "no link"
        assert "autopilot.system_id" in one.link.problem
    assert not one.others[0].positions


def test_another_vehicle_does_not_inherit_the_link(bench):
    one = bench()
    one.peer.is_heard = False
    one.run(5)
    one.others.append(ArduPilot(Udp(port=one.peer.wire.port), Aeroplane(1), 2))
    assert not one.run(5) and "[1, 2]" in one.link.problem


@BOTH
def test_nothing_is_sent_unless_asked_for_fresh_and_free_of_gnss(bench, kind):
    unasked = bench(kind)
    unasked.drift()
    assert unasked.offer() == "sending is off" and not unasked.peer.positions
    one = bench(kind, send=True)
    one.drift()
    assert [one.offer(age_s) for age_s in (2.1, -1.0, math.nan)] == ["stale"] * 3
    one.link.gnss_s = one.plane.time_s
    assert one.offer() == "the position follows GNSS" and not one.peer.positions
    one.link.gnss_alarm = True
    assert one.offer() == "sent" and len(one.peer.positions) == 1


def test_ardupilot_is_reset_to_where_it_now_is_and_only_when_far_off(bench):
    one = bench(send=True)
    one.drift(25.0)
    assert one.offer(1.5) == "not needed"
    for _ in range(2):
        one.drift()
        assert one.offer(1.5, sigma_m=110) == "not needed"
        assert one.offer(1.5) == "sent" and one.peer.error_m < 5  # it flew 45 m meanwhile
        assert 10 < one.peer.positions[-1].param3 < 12
        assert one.offer(1.5) == "not needed"  # though it has not yet told of its new position
        one.run(4)
    assert not one.link.sender.problem


def test_px4_gets_the_place_of_now_once_a_second_with_a_sigma_for_white_errors(bench):
    one = bench(Px4, send=True, correlation_s=25, sensor_id=7)
    one.drift(0.0)
    for _ in range(20):
        one.run(0.2)
        if one.offer(1.5) == "sent":
            sent = one.peer.positions[-1]
            assert abs(place_of(sent.lat / 1e7, sent.lon / 1e7) - one.plane.place_m) < 5
    assert len(one.peer.positions) == 4
    assert (sent.id, sent.source) == (7, 5) and math.isnan(sent.alt) and 50 < sent.eph < 60


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"has_gnss": True, "spoof_m": 500}, "still uses GNSS"),
        ({"result": mav.MAV_RESULT_UNSUPPORTED}, "firmware lacks"),
        ({"result": mav.MAV_RESULT_DENIED}, "MAV_RESULT is 2"),
        ({"hears": False}, "does not answer"),
    ],
)
def test_ardupilots_refusals_and_its_silence_are_explained(bench, change, words):
    one = bench(send=True)
    one.drift()
    vars(one.peer).update(change)
    one.run(1)
    assert one.offer() == "sent"
    one.run(5)
    assert words in one.link.sender.problem
    vars(one.peer).update(has_gnss=False, result=None, hears=True)
    one.run(2)
    assert one.offer() == "sent"
    one.run(1)
    assert not one.link.sender.problem


@pytest.mark.parametrize("agp_id", [0, 1])
def test_a_px4_that_does_not_fuse_is_noticed(bench, agp_id):
    one = bench(Px4, send=True)
    one.peer.agp_id = agp_id
    one.drift()
    for _ in range(33):
        one.run(1)
        one.offer()
    assert ("EKF2_AGP0" in one.link.sender.problem) == (agp_id == 0)


@pytest.mark.parametrize("fault", ["reboot", "silence", "unplugged"])
def test_the_link_comes_back_and_sends_nothing_from_before(bench, tmp_path, fault):
    wire = Serial(tmp_path / "port") if fault == "unplugged" else Udp()
    one = bench(wire=wire, send=True, max_age_s=5)
    one.drift()
    if fault == "reboot":
        one.peer.reboot()
        one.peer.intervals[mav.MAVLINK_MSG_ID_ATTITUDE] = 1
    else:
        one.peer.is_heard = False
        if fault == "unplugged":
            wire.unplug()
        one.run(2)
        assert one.offer() == "no link"
        one.run(4)
        assert wire.address in one.link.problem and not one.link.telemetry
        one.peer.is_heard = True
        if fault == "unplugged":
            wire.plug()
    assert any(one.run(0.1) for _ in range(100))
    assert one.offer(age_s=3) == "the link is new" and not one.peer.positions
    assert one.run(4)[-1].time_s == pytest.approx(one.plane.time_s, abs=0.21)
    assert one.offer() == "sent"


def test_a_udp_port_where_nobody_listens_is_tried_again():
    wire = Udp(listens=True)
    wire.close()
    link = Link(AutopilotSettings(address=wire.address))
    assert not link.poll(0) + link.poll(0.1) and "trying again" in link.problem


@pytest.mark.parametrize(
    "address",
    [
        *("", "/dev/ttyUSB0", "/dev/ttyUSB0:0", "flight.tlog", f"{sys.executable}:57600"),
        *(f"{__file__}:57600", "tcp:127.0.0.1:5760", "udp:127.0.0.1:14550", "udpin:14550"),
        *("udpbcast:127.0.0.1:14550", "udpout:255.255.255.255:14550", "udpout:224.0.0.1:14550"),
        *("udpout:0.0.0.0:14550", "udpin:127.0.0.1:70000", "udpin:127.0.0.256:14550"),
    ],
)
def test_any_other_address_is_refused_before_anything_is_opened(address):
    with pytest.raises(InputError, match="give /dev/PORT:BAUD, udpin:IP:PORT or udpout:IP:PORT"):
        Link(AutopilotSettings(address=address))


def test_an_old_pymavlink_is_refused_on_the_ground(monkeypatch):
    monkeypatch.delattr(mav, "GLOBAL_POSITION_SRC_MAGNETIC")
    with pytest.raises(InputError, match="pymavlink>=2.4.50"):
        Link(AutopilotSettings(address="udpin:127.0.0.1:14550"))
