"""A simulated formation through the offline commands."""

import csv
import json
from dataclasses import replace

import numpy as np
import pytest
from recordings.journeys import START_S, distances_m, journey, read_rows, small_map

from qmag_nav.fieldmap.writing import write_geotiff
from qmag_nav.geo.frames import MapFrame
from qmag_nav.localization.tracker import Tracker
from qmag_nav.pipeline.corrections import Corrections
from qmag_nav.pipeline.events import Readings
from qmag_nav.recordings.bag_log import BagLog
from qmag_nav.recordings.bags import reader as bags
from qmag_nav.recordings.bags.writer import make, vector, write_bag
from qmag_nav.recordings.csv_log import CsvLog
from qmag_nav.simulation.journey_bag import write_journey_bag
from qmag_nav.simulation.journey_csv import write_journey_csv
from qmag_nav.tracks.offline import follow

FLIGHT = {"scenario": "formation", "link_loss_start_s": 10.05, "link_loss_length_s": 5}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("formation")
    write_geotiff(small_map(), folder / "map.tif")
    write_journey_bag(folder / "bag", journey(20, **FLIGHT), MapFrame(*small_map().grid.centre))
    write_journey_csv(folder / "log.csv", journey(20, **FLIGHT))
    return folder


@pytest.fixture
def localize(cli, folder, monkeypatch):
    monkeypatch.chdir(folder)
    start = "{},{}".format(*journey(**FLIGHT).world.place(START_S))

    def run(log, *flags):
        flags = "--start", start, "--start-trusted", "--start-sigma-m", 20, "--json", *flags
        outcome = cli("localize", log, "--map", "map.tif", "--out", "track.csv", *flags)
        assert outcome.code == 0, outcome.err
        return json.loads(outcome.out), read_rows(folder / "track.csv")

    return run


def test_a_bag_and_a_table_give_one_track_and_count_the_lost_link(localize):
    of_bag, rows = localize("bag", "--truth", "bag")
    of_table, table_rows = localize("log.csv")
    assert of_bag["skipped"] == {"readings of four with no relative pose": 10}
    assert of_table["skipped"] == {"readings with no offset, or an offset_sigma_m below 0": 10}
    assert of_bag["statuses"]["locked"] == 41 and of_bag["protection"]["exceeded_share"] == 0
    assert distances_m(rows, table_rows[::4]).max() < 15


def test_transforms_serve_as_relative_poses_do(localize, folder):
    with bags.open_bag(folder / "bag") as source, write_bag(folder / "tf") as copy:
        for topic, recorded_s, content in source.messages(source.types):
            if topic.endswith("relative_pose"):
                at, frame = content.pose.pose, f"{topic.split('/')[2]}/base_link"
                shift = vector([at.position.x, at.position.y, 0])
                move = make("geometry_msgs/msg/Transform", shift, at.orientation)
                link = make("geometry_msgs/msg/TransformStamped", content.header, frame, move)
                topic, content = "/tf", make(bags.TRANSFORMS, [link])
            copy.write(topic, recorded_s, content)
    (folder / "ranging.yaml").write_text("formation: {sigma_m: 1.0}")
    assert (
        distances_m(localize("tf", "--config", "ranging.yaml")[1], localize("bag")[1]).max() < 0.01
    )


@pytest.mark.parametrize(
    ("vehicles", "followers"),
    [([], ("/qmag/four", "/qmag/three", "/qmag/two")), ([""], ()), (["", "/two"], ("/qmag/two",))],
)
def test_a_followers_topic_that_is_named_is_still_a_followers(folder, vehicles, followers):
    log = BagLog(folder / "bag", mag_topics=[f"/qmag{one}/field_estimates" for one in vehicles])
    assert (log.formation.followers, log.mag_topics) == (followers, ["/qmag/field_estimates"])


def test_a_tables_offsets_and_their_errors_change_from_row_to_row(folder):
    groups = [one for one in CsvLog(folder / "log.csv").events() if isinstance(one, Readings)]
    readings = [one for group in groups for one in group.readings if one.sensor_id == "four/sensor"]
    with (folder / "log.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if row["sensor"] == "four/sensor"]
    given_m = [float(row["offset_left_m"]) for row in rows if row["offset_left_m"]]
    assert [one.offset_m[1] for one in readings] == given_m and np.ptp(given_m) > 1
    assert [one.offset_sigma_m for one in readings] == pytest.approx([1.0] * 31, rel=0.01)


def test_the_leaders_calibration_is_kept_from_its_followers_readings():
    seen = []

    class Spy(Tracker):
        def add_reading(self, reading):
            seen.append(reading)

    flight = journey(3, scenario="formation", interference_nt=100)
    list(follow(flight, Spy(small_map()), Corrections(learn=True)))
    assert {one.sensor_id for one in seen if one.regressors} == {"sensor"}
    assert len({one.sensor_id for one in seen if np.isfinite(one.field_nt)}) == 4


def test_the_summary_names_faulty_sensors(cli, localize, monkeypatch):
    diagnosis = Tracker.diagnosis
    faulty = {"faulty_sensors": ("two/sensor",)}
    monkeypatch.setattr(Tracker, "diagnosis", lambda self: replace(diagnosis(self), **faulty))
    assert localize("log.csv", "--to", "+2")[0]["faulty_sensors"] == ["two/sensor"]
    outcome = cli("localize", "log.csv", "--map", "map.tif", "--out", "track.csv", "--to", "+2")
    assert "left out: two/sensor" in outcome.out


def test_the_demo_draws_it(cli, folder):
    words = "--scenario", "formation", "--map", folder / "map.tif", "--duration-s", 45
    outcome = cli("demo", *words, "--out", folder / "demo.png")
    assert outcome.code == 0 and (folder / "demo.png").exists()
    assert outcome.out.count("rms while locked") == 3
