import dataclasses
import io
import shutil

import numpy as np
import pytest
from recordings.journeys import START_S, journey, read_rows, small_map

from qmag_nav.cli.options import log as localize_inputs
from qmag_nav.errors import InputError, InputWarning
from qmag_nav.fieldmap.writing import write_geotiff
from qmag_nav.geo.frames import MapFrame
from qmag_nav.localization.estimate import Status
from qmag_nav.localization.inputs import OdometrySample, StartGuess
from qmag_nav.localization.tracker import Tracker
from qmag_nav.pipeline.events import BaseSample, Readings
from qmag_nav.recordings.bag_log import BagLog
from qmag_nav.recordings.bags import reader as bags
from qmag_nav.recordings.bags import writer as bag_writer
from qmag_nav.recordings.bags.writer import write_bag
from qmag_nav.recordings.reference import read_truth
from qmag_nav.sensing.estimator import EstimatorSettings
from qmag_nav.sensing.ramsey import SensorSettings
from qmag_nav.simulation.journey_bag import write_journey_bag
from qmag_nav.tracks.offline import localize

FRAME = MapFrame(47.01, 8.0)
GUESS = StartGuess(*journey().world.pose(START_S)[:2], 20)


def readings_in(log):
    return [one for event in log.events() if isinstance(event, Readings) for one in event.readings]


def places(estimates):
    return np.array([(one.time_s - START_S, one.latitude, one.longitude) for one in estimates])


def small_bag(path, mags=("/mag",), odoms=("/odom",), times_s=range(20), scale=1, shift_s=0):
    world = journey().world
    with write_bag(path) as bag:
        for number, since_s in enumerate(times_s):
            time_s, recorded_s = START_S + since_s, START_S + number
            sample = dataclasses.replace(world.odometry(time_s), time_s=time_s + shift_s)
            vector_nt = scale * world.field_nt(time_s) * np.array([0.6, 0, -0.8])
            for topic in odoms:
                bag.write(topic, recorded_s, bag_writer.odometry(sample))
            for topic in mags:
                bag.write(topic, recorded_s, bag_writer.magnetic_field(time_s, vector_nt, 1, topic))
    return path


@pytest.mark.parametrize("storage", bag_writer.STORAGES)
def test_a_bag_gives_what_a_tracker_fed_by_hand_gives(tmp_path, storage):
    trip = journey(25, outage_start_s=10, outage_length_s=2)
    write_journey_bag(tmp_path / "bag", trip, FRAME, storage=storage)
    tracker = Tracker(small_map(), start=GUESS)
    for event in trip.events():
        if isinstance(event, OdometrySample):
            tracker.add_odometry(event)
        else:
            for reading in event.readings:
                tracker.add_reading(reading)
    found = places(localize(tmp_path / "bag", small_map(), start=GUESS))
    np.testing.assert_allclose(found, places(tracker.finish()), rtol=0, atol=1e-7)
    assert len(found) == 51 - 4
    *_, last = read_truth(tmp_path / "bag", FRAME)
    assert last[1:] == pytest.approx(trip.true_place(START_S + 25)[1:], abs=1e-7)


def test_raw_results_are_estimated_again_to_the_same_fields(tmp_path):
    trip = journey(1.5, ramsey=(SensorSettings(), EstimatorSettings()))
    write_journey_bag(tmp_path / "bag", trip, FRAME)
    log = BagLog(tmp_path / "bag")
    live, again = (np.array([(r.time_s, r.field_nt) for r in readings_in(x)]) for x in (trip, log))
    assert log.mag_topics == ["/qmag/ramsey/result"] and np.isfinite(live[-1]).all()
    np.testing.assert_allclose(again, live, rtol=0, atol=0.01)


def test_topics_are_found_by_type_past_the_ones_that_are_not_readings(tmp_path):
    mags = ("/a/mag", "/a/mag_vector", "/base_station")
    log = BagLog(small_bag(tmp_path / "bag", mags, ("/ins", "/a/odometry/global")))
    assert (log.mag_topics, log.odom_topic) == (["/a/mag"], "/ins")
    assert sum(isinstance(event, BaseSample) for event in log.events()) == 20


def test_several_topics_need_a_choice_and_two_sensors_share_their_rows(tmp_path):
    bag = small_bag(tmp_path / "bag", ("/nose/mag", "/tail/mag"))
    with pytest.raises(InputError, match="several .*/nose/mag, /tail/mag; choose with --mag-topic"):
        BagLog(bag)
    with pytest.raises(InputError, match="no .* topic /wing; give --mag-topic one of /nose/mag"):
        BagLog(bag, mag_topics=["/wing"])
    log = BagLog(bag, mag_topics=["nose/mag", "/tail/mag"], offsets_m={"/tail/mag": (-2, 0, 0)})
    assert {one.offset_m for one in readings_in(log)} == {(0, 0, 0), (-2, 0, 0)}
    assert len(list(localize(log, small_map(), start=GUESS))) == 20


def test_a_user_at_a_terminal_is_asked(tmp_path, monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    bag = small_bag(tmp_path / "bag", ("/m1", "/m2"), ("/o1", "/o2"))
    monkeypatch.setattr("sys.stdin", Terminal("2\n1\n"))
    monkeypatch.setattr("sys.stderr", Terminal())
    topics, node = localize_inputs.Topics([], None, None), localize_inputs.NodeParameters(None)
    log = localize_inputs.open_chosen_log(bag, topics, {}, node, read_guess=None)
    assert (log.mag_topics, log.odom_topic) == (["/m2"], "/o1")


def test_a_clock_that_jumps_back_begins_again(tmp_path):
    bag = small_bag(tmp_path / "bag", times_s=[*range(15), *range(15)])
    with pytest.warns(InputWarning, match="jumps back"):
        first, second = places(localize(bag, small_map(), start=GUESS)).reshape(2, 15, 3)
    np.testing.assert_allclose(first, second, rtol=1e-14, atol=1e-9)


def test_one_wild_stamp_costs_nothing_else(tmp_path):
    log = BagLog(small_bag(tmp_path / "bag", times_s=[*range(8), 5000, *range(9, 20)]))
    estimates = list(localize(log, small_map(), start=GUESS))
    assert len(estimates) == 19 and estimates[-1].status is not Status.LOST
    assert log.counts["messages stamped far from the rest"] == 2


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"odoms": ()}, r"no Odometry messages.*/mag \(MagneticField\)"),
        ({"mags": ()}, "no FieldEstimateArray or MagneticField messages"),
        ({"scale": 1e6}, "looks like microtesla, but it must be the total field in tesla"),
        ({"shift_s": -START_S, "times_s": [0, 0]}, "Every stamp on /odom .* is zero"),
        ({"shift_s": -86400}, "/odom are 86,400.000 s behind.*share no time"),
    ],
)
def test_a_bad_bag_names_the_cause(tmp_path, options, words):
    with pytest.raises(InputError, match=words):
        list(localize(small_bag(tmp_path / "bag", **options), small_map(), start=GUESS))


def test_a_bag_opens_by_any_of_its_names_and_without_its_metadata(tmp_path):
    bag = small_bag(tmp_path / "bag")
    expected = readings_in(BagLog(bag))
    assert len(expected) == 20
    assert readings_in(BagLog(bag / "metadata.yaml")) == expected
    (bag / "metadata.yaml").unlink()
    assert readings_in(BagLog(bag)) == readings_in(BagLog(bag / "bag.mcap")) == expected
    (bag / "bag.mcap").write_bytes((bag / "bag.mcap").read_bytes()[:900])
    with pytest.raises(InputError, match="cannot be read as a ROS bag"):
        BagLog(bag)
    with pytest.raises(InputError, match="not one ROS bag"):
        BagLog(tmp_path)


def test_only_a_bag_that_we_wrote_is_replaced(tmp_path):
    small_bag(small_bag(tmp_path / "bag"), times_s=range(3))
    assert len(readings_in(BagLog(tmp_path / "bag"))) == 3
    shutil.copytree(tmp_path / "bag", recorded := tmp_path / "other" / "bag")
    (recorded / "metadata.yaml").write_text("rosbag2_bagfile_information: {}")
    (tmp_path / "bag" / "notes.txt").write_text("mine")
    for folder in (recorded, tmp_path / "bag"):
        with pytest.raises(InputError, match="exists already"):
            small_bag(folder)


def test_an_initial_pose_a_base_station_and_satellite_fixes_are_used(cli, tmp_path):
    world, make = journey(storm_nt=2000).world, bag_writer.make
    frame = MapFrame(*small_map().grid.centre)
    pose = bag_writer.pose(*frame.to_map(GUESS.latitude, GUESS.longitude), 0, 0)
    guess = make("geometry_msgs/msg/PoseWithCovariance", pose, np.zeros(36))
    with write_bag(tmp_path / "bag") as bag:
        header = bag_writer.header(START_S, "map")
        bag.write("/initialpose", START_S - 1, make(bags.POSE_WITH_COVARIANCE, header, guess))
        for time_s in START_S + np.arange(70.0):
            header = bag_writer.header(time_s, "")
            status = make("sensor_msgs/msg/NavSatStatus", 0, 1)
            fix = make(bags.NAV_SAT_FIX, header, status, *world.pose(time_s)[:3], np.zeros(9), 0)
            fields_nt = 50_000 + world.variation_nt(time_s), world.field_nt(time_s)
            for topic, field_nt in zip(("/base_station", "/mag"), fields_nt, strict=True):
                bag.write(topic, time_s, bag_writer.magnetic_field(time_s, (field_nt, 0, 0)))
            bag.write("/odom", time_s, bag_writer.odometry(world.odometry(time_s)))
            bag.write("/gps", time_s, fix)
    write_geotiff(small_map(), tmp_path / "map.tif")
    options = "--map", tmp_path / "map.tif", "--truth", tmp_path / "bag", "--base-level-nt", 50_000
    outcome = cli("localize", tmp_path / "bag", *options, "--out", tmp_path / "track.csv")
    assert read_rows(tmp_path / "track.csv")[0]["latitude"]
    assert float(outcome.out.partition(" m from the truth")[0].split()[-1]) < 50
