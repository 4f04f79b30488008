"""The leader's side, against closed forms."""

import math
from types import SimpleNamespace

import numpy as np
import pytest

from qmag_nav.errors import InputError
from qmag_nav.geo.frames import offset_m
from qmag_nav.geo.rotations import LEVEL, Quaternion, from_euler
from qmag_nav.localization.estimate import Estimate, Status
from qmag_nav.localization.inputs import FieldReading, OdometrySample
from qmag_nav.pipeline.events import FollowerReadings, Link
from qmag_nav.pipeline.formation.leader import Formation
from qmag_nav.pipeline.formation.messages import relative_link
from qmag_nav.pipeline.formation.settings import FormationSettings
from qmag_nav.recordings.bags import writer

LEFT = from_euler(0, 0, math.pi / 2)
LOCK = Estimate(
    10.5, Status.LOCKED, 47.0, 8.0, 100 * np.eye(2), 300.0, math.pi / 2, 1e-4, protection_m=50.0
)


def formation(*links, roll_rad=0.0, yaw_rad=0.0):
    made = Formation(FormationSettings(("/fleet/a", "b")))
    for time_s in (10.0, 11.0):
        made.see_odometry(OdometrySample(time_s, 0, 0, 0, yaw_rad, roll_rad=roll_rad))
    for link in links:
        made.add_link(link)
    return made


def steady(parent, child, shift_m, turn=LEVEL, *errors):
    return [Link(time_s, parent, child, shift_m, turn, *errors) for time_s in (10.0, 11.0)]


def placed(made, time_s=10.5, name="a", **how):
    made.add_readings(FollowerReadings(time_s, [FieldReading(time_s, 5e4, **how)], name))
    return made.pop()


def test_a_reading_waits_for_its_relative_pose_which_is_interpolated():
    made = formation(Link(10.0, "", "a/relative_pose", (0, 100, 0), LEVEL, 1.0, 0.1))
    assert placed(made, 10.25, sensor_id="mag", offset_m=(0, 0, -1)) == []
    made.add_link(Link(11.0, "", "a/relative_pose", (40, 100, 8), Quaternion(-1, 0, 0, 0), 2.0))
    [one] = made.pop()
    assert one.offset_m == pytest.approx((10, 100, 1))
    assert (one.sensor_id, one.offset_sigma_m, made.owner(one.sensor_id)) == ("a/mag", 2.0, "a")
    assert not made.counts and not made.owner("a") and not made.owner("left/mag")


def test_sensors_of_one_name_stay_apart_and_sit_on_their_own_mounts():
    made = formation(
        *steady("base_link", "a/base_link", (0, 100, 0), LEFT),
        *steady("base_link", "b/base_link", (0, -100, 0)),
        Link(math.nan, "a/base_link", "a/mag", (30, 0, 0), LEVEL),
        Link(math.nan, "base_link", "mag", (7, 0, 0), LEVEL),
    )
    [a], [b] = (placed(made, name=name, sensor_id="mag") for name in "ab")
    assert (a.sensor_id, b.sensor_id) == ("a/mag", "b/mag")
    assert a.offset_m == pytest.approx((0, 130, 0)) and b.offset_m == (0, -100, 0)
    assert (a.offset_sigma_m, b.offset_sigma_m) == (pytest.approx(math.hypot(5, 3)), 5)


@pytest.mark.parametrize(
    "links",
    [
        steady("a/base_link", "base_link", (0, -100, 0)),
        steady("radio", "a/base_link", (99, 0, 0))
        + [Link(math.nan, "base_link", "radio", (0, 1, 0), LEFT)],
        steady("mocap", "base_link", (5, 5, 0), LEFT) + steady("mocap", "a/base_link", (-95, 5, 0)),
    ],
)
def test_any_way_through_the_tree_serves(links):
    [one] = placed(formation(*links))
    assert one.offset_m == pytest.approx((0, 100, 0)) and one.offset_sigma_m == 5


@pytest.mark.parametrize(
    "links",
    [
        [],
        steady("base_link", "a/base_link", (0, 100, 0))[:1],
        [Link(time_s, "base_link", "a/base_link", (0, 100, 0), LEVEL) for time_s in (9.9, 11.0)],
        steady("elsewhere", "a/relative_pose", (0, 100, 0)),
        steady("map", "base_link", (0, 0, 0)) + steady("map", "a/base_link", (0, 100, 0)),
        steady("world", "lead/odom", (0, 0, 0))
        + steady("lead/odom", "base_link", (0, 0, 0))
        + steady("world", "a/base_link", (0, 100, 0)),
        steady("a/base_link", "x", (1, 0, 0)) + steady("x", "a/base_link", (1, 0, 0)),
    ],
    ids=["none", "stopped", "gap", "apart", "our own answer", "dead reckoning", "a loop"],
)
def test_with_no_fresh_relative_pose_nothing_is_placed_or_locked(links):
    made = formation(*links)
    assert placed(made) == []
    answers = list(made.answers(LOCK, 0))
    made.see_odometry(OdometrySample(13.0, 0, 0))
    answers += made.answers(LOCK, 0)
    assert made.pop() == [] and made.counts == {"readings of a with no relative pose": 1}
    one = dict(answers)["a"]
    assert one.status is Status.SEARCHING and math.isnan(one.latitude + one.protection_m)


@pytest.mark.parametrize("time_s", [0.0, 8.0, 14.0, 2e9])
def test_readings_on_another_clock_are_counted(time_s):
    made = formation(Link(math.nan, "base_link", "a/base_link", (0, 100, 0), LEVEL))
    assert placed(made, time_s) == [] and "a stamped over formation.late_s" in [*made.counts][0]


def test_a_followers_errors_grow_by_the_ranging_and_by_the_heading_over_the_lever_arm():
    links = steady("", "a/relative_pose", (0, 1000, 20), LEFT, 3.0, 0.02)
    [(name, one)] = formation(*links).answers(LOCK, 0)
    assert (name, one.status, one.altitude_m) == ("a", Status.LOCKED, pytest.approx(320))
    assert offset_m(47, 8, one.latitude, one.longitude) == pytest.approx((-1000, 0), abs=1e-3)
    assert one.covariance_en_m2 == pytest.approx(np.diag([109, 209]), abs=0.01)
    assert one.protection_m == pytest.approx(50 + 3.717 * math.sqrt(109), abs=0.01)
    assert (abs(one.yaw_rad), one.yaw_variance_rad2) == pytest.approx((math.pi, 5e-4))

    [(_, over)] = formation(*links).answers(LOCK, 60)
    assert over.status is Status.AMBIGUOUS and over.protection_m == one.protection_m
    [(_, crabbing)] = formation(*links, yaw_rad=math.nan).answers(LOCK, 0)
    assert crabbing.protection_m > 400
    [(_, banked)] = formation(*links, roll_rad=math.pi / 2).answers(LOCK, 0)
    assert offset_m(47, 8, banked.latitude, banked.longitude) == pytest.approx((20, 0), abs=1e-3)


def test_a_follower_is_not_locked_without_its_leader_or_with_a_sensor_that_disagrees():
    links = steady("", "a/relative_pose", (0, 100, 0))
    for leader in (Estimate(10.5, Status.LOST), Estimate(10.5, Status.LOCKED, 47.0, 8.0)):
        [(_, one)] = formation(*links).answers(leader, 0)
        assert one.status is not Status.LOCKED and math.isnan(one.latitude)
    made = formation(*links)
    made.doubted = ("a/mag",)
    [(_, one)] = made.answers(LOCK, 0)
    assert one.status is Status.AMBIGUOUS and math.isnan(one.protection_m)


def pose_message(x_m, *variances):
    pose = SimpleNamespace(pose=writer.pose(x_m, 0, 0, 0), covariance=np.diag(variances).ravel())
    return SimpleNamespace(header=writer.header(10.0, "/base_link"), pose=pose)


def test_a_relative_pose_states_its_wider_level_error_and_no_heading_without_a_variance():
    link = relative_link("a", pose_message(5, 4, 9, 1e6, 0, 0, 0))
    assert (link.parent, link.sigma_m, link.yaw_sigma_rad) == ("base_link", 3, math.inf)
    for x_m, variance in ((math.nan, 1), (1e300, 1), (0, math.nan), (0, -1), (0, math.inf)):
        with pytest.raises(InputError, match="finite"):
            relative_link("a", pose_message(x_m, variance, 1, 1, 0, 0, 0))


@pytest.mark.parametrize("followers", [("/a/uav", "/b/uav"), ("",), ("two words",), ("2",)])
def test_followers_need_namespaces_with_names_of_their_own(followers):
    with pytest.raises(InputError, match="formation.followers"):
        FormationSettings(followers)
