"""Another map is put in service, with no restart."""

import json
import math
import re

import numpy as np
import pytest
from buildings import drive_through, exact_map, laps, rack, steel, with_more
from geometry_msgs.msg import Point, PoseWithCovarianceStamped, Vector3
from nav_msgs.msg import OccupancyGrid, Odometry
from ros_harness import values_of
from ros_journey import START_S, Feeder, Journey
from sensor_msgs.msg import MagneticField
from std_srvs.srv import SetBool

from qmag_nav.fieldmap.field_map import FieldMap
from qmag_nav.fieldmap.synthetic import synthetic_map
from qmag_nav.fieldmap.writing import write_geotiff
from qmag_nav.msg import MatchStatus
from qmag_nav.pipeline.messages import stamp_s
from qmag_nav.ros.messages.poses import yaw_quaternion
from qmag_nav.ros.messages.ramsey import to_stamp
from qmag_nav.ros.nodes.base import LATCHED
from qmag_nav.srv import LoadMap

LOCKED = MatchStatus.LOCKED
ROUTE = laps(4, 12, 6)
FLOORS = steel(ROUTE, 1), steel(ROUTE, 2)
RESTOCKED = with_more(FLOORS[0], rack(3 + 6.5j, 9 + 6.5j, 1, anomaly_nt=8000))


@pytest.fixture(scope="module")
def journey():
    return Journey()


def span(first_s, last_s):
    return np.arange(first_s, last_s + 0.1, 0.5).tolist()


def docked(journey, **more):
    return {"start": journey.place(), "start_sigma_m": 20.0, "start_trusted": True, **more}


def saved(field_map, path):
    write_geotiff(field_map, path)
    return str(path)


def load(ros, path, **fields):
    answer = ros.call(LoadMap, "load_map", path=str(path), **fields)
    assert answer.message and "\n" not in answer.message
    return answer


def step_by_step(feeder, times_s, **how):
    for time_s in times_s:
        feeder.send([time_s], **how)
        feeder.wait_for(time_s, feeder.statuses)


class Robot:
    """It drives the same laps on either floor, and starts on the map of the first."""

    def __init__(self, ros, folder, **parameters):
        self.ros, self.sent = ros, 0
        self.maps = [
            saved(exact_map(one, ROUTE), folder / f"{k}.tif") for k, one in enumerate(FLOORS)
        ]
        drives = [
            drive_through(ROUTE, 3, field=one, rate_hz=4, drift=1) for one in (*FLOORS, RESTOCKED)
        ]
        self.drives, self.truth = [drive for drive, _ in drives], drives[0][1]
        self.feeder = Feeder(ros, Journey(), {"map_file": self.maps[0], **parameters})

    def drive(self, floor, seconds):
        """The states on the way. Each reading must be answered."""
        drive, first, statuses = self.drives[floor], self.sent, self.feeder.statuses
        self.sent += 4 * seconds
        for k in range(first, self.sent):
            odometry, reading = Odometry(), MagneticField()
            odometry.header.stamp = reading.header.stamp = to_stamp(START_S + drive.time_s[k])
            odometry.pose.pose.position = Point(x=drive.place_m[k].real, y=drive.place_m[k].imag)
            odometry.pose.pose.orientation = yaw_quaternion(drive.yaw_rad[k])
            reading.header.frame_id = "base_link"
            vector = dict(zip("xyz", 1e-9 * drive.vector_nt[k], strict=True))
            reading.magnetic_field = Vector3(**vector)
            self.feeder.odometry.publish(odometry)
            self.feeder.mag.publish(reading)
            self.ros.wait_until(lambda k=k: len(statuses) > k - 8, "the node to keep up")
        self.ros.wait_until(lambda: len(statuses) == self.sent, "every answer")
        return [status.state for status in statuses[first:]]

    def error_m(self, pose):
        place = pose.pose.pose.position
        k = round(4 * (stamp_s(pose.header.stamp) - START_S))
        return abs(complex(place.x, place.y) - self.truth[k])


def test_the_diagnostics_name_a_stale_place_until_another_map_is_loaded(ros, tmp_path):
    robot = Robot(ros, tmp_path)
    robot.drive(0, 50)
    assert values_of(ros.wait_for_report("localizer"))["stale_places"] == "none"
    robot.drive(2, 50)
    report = ros.wait_for_report("localizer", "the map may be stale")
    assert re.search(r"from x [\d.]+, y [56]\.\d+ m to x", values_of(report)["stale_places"])
    assert load(ros, saved(exact_map(RESTOCKED, ROUTE), tmp_path / "new.tif")).success
    assert robot.drive(2, 60)[-1] == LOCKED
    assert values_of(ros.wait_for_report("localizer"))["stale_count"] == "0"


def test_a_lift_keeps_the_pose_and_only_the_right_floors_map_gives_a_lock(ros, tmp_path):
    robot = Robot(ros, tmp_path)
    assert robot.drive(0, 40)[-1] == LOCKED

    assert load(ros, robot.maps[1]).success  # too soon
    assert LOCKED not in robot.drive(0, 45)
    assert load(ros, robot.maps[0]).success
    assert robot.drive(0, 40)[-1] == LOCKED

    assert load(ros, robot.maps[1]).success
    before = len(robot.feeder.best)
    states = robot.drive(1, 30)
    assert LOCKED not in states[:4] and states[-1] == LOCKED
    assert max(map(robot.error_m, robot.feeder.poses + robot.feeder.best[before:])) < 0.7


def test_a_start_on_the_new_map_is_a_guess_and_a_wrong_one_is_overcome(ros, tmp_path):
    robot, start = Robot(ros, tmp_path), PoseWithCovarianceStamped()
    robot.drive(0, 20)
    start.pose.pose.position = Point(x=3.0, y=6.0)
    assert load(ros, robot.maps[1], start=start).success
    assert LOCKED not in robot.drive(1, 1)
    place = ros.wait_until(lambda: robot.feeder.best[-1].pose.pose.position)
    assert (place.x, place.y) == pytest.approx((3, 6), abs=1.5)
    assert robot.drive(1, 60)[-1] == LOCKED
    assert max(map(robot.error_m, robot.feeder.poses)) < 0.7


def test_an_update_under_the_same_name_keeps_the_frame_and_the_stream(ros, journey, tmp_path):
    path, state = saved(journey.field_map, tmp_path / "site.tif"), tmp_path / "state.json"
    pictures = ros.collect(OccupancyGrid, "map", LATCHED)
    feeder = Feeder(ros, journey, docked(journey, map_file=path, state_file=str(state)))
    feeder.send(span(0, 20))
    feeder.wait_for(20)
    ros.wait_until(lambda: state.exists() and json.loads(state.read_text())["tracker"], "a state")

    whole = journey.field_map  # the update has another centre, and so would have another datum
    grid = whole.grid.window(*(slice(20, size) for size in whole.grid.shape))
    saved(FieldMap(whole.anomaly_nt[20:, 20:], grid, altitude_m=whole.altitude_m), path)
    feeder.odometry.publish(journey.odometry(20.5))
    feeder.wait_for(20.5, feeder.best)
    assert load(ros, "").success
    ros.wait_until(lambda: not json.loads(state.read_text())["tracker"], "the old lock to go")
    feeder.mag.publish(journey.mag(20.25))  # it was under way
    assert feeder.wait_for(20.25, feeder.statuses).state != LOCKED
    step_by_step(feeder, span(21, 70))

    states = [status.state for status in feeder.statuses[41:]]
    assert LOCKED not in states[:5] and states[-1] == LOCKED and len(states) == 100
    assert feeder.is_on_track() and feeder.is_on_track(poses=feeder.best)
    assert np.diff([journey.time_of(pose) for pose in feeder.best[-100:]]).max() < 0.51
    assert pictures[-1].info.width < pictures[0].info.width
    assert "without odometry" not in str(values_of(ros.wait_for_report("localizer")))


def test_the_transform_goes_on_through_a_load(ros, tmp_path):
    tf2 = pytest.importorskip("tf2_msgs.msg", reason="tf2_msgs is absent; source a full Jazzy")
    trees, robot = ros.collect(tf2.TFMessage, "/tf"), Robot(ros, tmp_path, publish_tf=True)
    assert robot.drive(0, 40)[-1] == LOCKED
    ros.wait_until(lambda: stamp_s(trees[-1].transforms[0].header.stamp) > START_S + 40)
    before, odometry_m = len(trees), robot.drives[0].place_m[robot.sent]
    assert load(ros, robot.maps[1]).success
    robot.drive(1, 1)
    ros.wait_until(lambda: len(trees) > before, "a transform")

    def place_m(tree):
        shift, turn = (
            tree.transforms[0].transform.translation,
            tree.transforms[0].transform.rotation,
        )
        return complex(shift.x, shift.y) + complex(turn.w, turn.z) ** 2 * odometry_m

    assert max(abs(place_m(one) - place_m(trees[before - 1])) for one in trees[before:]) < 0.4


def test_a_map_that_cannot_serve_leaves_the_old_one_and_its_lock(ros, journey, tmp_path):
    latitude, longitude = journey.field_map.grid.centre
    region = [latitude - 0.1, longitude - 0.1, latitude + 0.1, longitude + 0.1]
    feeder = Feeder(ros, journey, docked(journey) | {"tracker.region": region})
    step_by_step(feeder, span(0, 3))
    good = saved(journey.field_map, tmp_path / "good.tif")
    (tmp_path / "cut.tif").write_bytes((tmp_path / "good.tif").read_bytes()[:20_000])
    (tmp_path / "notes.tif").write_text("no map\n")

    def elsewhere(*centre):
        field_map = synthetic_map(np.random.default_rng(0), shape=(40, 40), centre=centre)
        return saved(field_map, tmp_path / f"{centre[0]}.tif")

    for path, words in (
        (tmp_path / "absent.tif", "does not exist"),
        (tmp_path / "cut.tif", "cut.tif"),
        (tmp_path / "notes.tif", "notes.tif"),
        (tmp_path, ""),
        (saved(exact_map(FLOORS[0], ROUTE), tmp_path / "hall.tif"), "local"),
        (elsewhere(-40.0, 175.0), "datum"),
        (elsewhere(48.0, 8.0), "tracker.region"),
    ):
        answer = load(ros, path)
        assert not answer.success and words in answer.message
    lost, foreign = PoseWithCovarianceStamped(), PoseWithCovarianceStamped()
    lost.pose.pose.position.x, foreign.header.frame_id = math.nan, "odom"
    assert not any(load(ros, good, start=start).success for start in (lost, foreign))

    step_by_step(feeder, [3.5])
    assert feeder.statuses[-1].state == LOCKED
    assert values_of(ros.wait_for_report("localizer"))["map_file"].endswith("synthetic.tif")


def test_a_trusted_start_is_no_lock_on_another_map_even_after_a_clock_reset(ros, journey, tmp_path):
    other = saved(synthetic_map(np.random.default_rng(5)), tmp_path / "other.tif")
    feeder = Feeder(ros, journey, docked(journey))
    assert load(ros, other).success
    step_by_step(feeder, span(0, 30))
    assert journey.error_m(feeder.best[1]) < 100
    feeder.send(span(0, 20))
    feeder.wait_for(20, feeder.statuses)
    assert not feeder.poses and "jumped back" in feeder.process.output
    assert values_of(ros.wait_for_report("localizer"))["map_file"] == other


def test_a_spoofer_that_was_caught_is_not_believed_on_the_new_map(ros, journey):
    feeder = Feeder(ros, journey)
    step_by_step(feeder, span(0, 30), gnss_east_m=0.0)
    step_by_step(feeder, span(30.5, 36), gnss_east_m=1500.0)
    ros.wait_for_report("localizer", "GNSS alarm")
    for _ in range(2):
        assert "trust_gnss" in load(ros, "").message
    step_by_step(feeder, span(36.5, 45), gnss_east_m=1500.0)
    ros.wait_for_report("localizer", "GNSS alarm")
    assert feeder.is_on_track() and feeder.is_on_track(poses=feeder.best[-15:])

    ros.call(SetBool, "trust_gnss", data=True)
    step_by_step(feeder, span(45.5, 50), gnss_east_m=0.0)
    assert feeder.statuses[-1].state == LOCKED and "trust_gnss" not in load(ros, "").message


def test_the_snapshot_matcher_changes_its_map(ros, journey, tmp_path):
    statuses = ros.collect(MatchStatus, "match_status")
    ros.start_pipeline({"estimator.budget_s": 0.5}, scenario="array")
    ros.wait_until(lambda: statuses and statuses[-1].state == LOCKED, "a lock")
    place = statuses[-1].latitude, statuses[-1].longitude
    other = synthetic_map(np.random.default_rng(5), amplitude_nt=1.0, shape=(40, 40))
    assert load(ros, saved(other, tmp_path / "other.tif")).success
    assert LOCKED not in [one.state for one in ros.wait_for_more(statuses, 4)[1:]]
    assert load(ros, saved(journey.field_map, tmp_path / "own.tif")).success
    ros.wait_until(lambda: statuses[-1].state == LOCKED, "a new lock")
    assert (statuses[-1].latitude, statuses[-1].longitude) == pytest.approx(place, abs=1e-4)
