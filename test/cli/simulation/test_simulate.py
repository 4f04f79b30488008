import os
import shlex
import shutil
import subprocess

import numpy as np
import pytest
from matplotlib.image import imread
from recordings.journeys import column, distances_m, read_rows, small_map

from qmag_nav.fieldmap.writing import write_geotiff
from qmag_nav.recordings.bags.reader import open_bag


@pytest.fixture
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_geotiff(small_map(), tmp_path / "map.tif")
    return tmp_path


def simulate(cli, line):
    outcome = cli("simulate", "--map", "map.tif", *line.split())
    assert outcome.code == 0, outcome.err
    return outcome


def follow_the_hint(cli, outcome):
    return cli(*shlex.split(outcome.out.partition("Next: qmag-nav")[2].splitlines()[0]))


@pytest.mark.parametrize(
    "line",
    [
        "--out bag --storage sqlite3 --readings mag --duration-s 70 --rate-hz 2",
        "--out log.csv --scenario robot --duration-s 700 --rate-hz 0.25",
        "--out bag --scenario array --duration-s 1 --rate-hz 2",
        "--out log.csv --scenario array --duration-s 1 --rate-hz 2",
    ],
)
def test_the_command_that_it_suggests_ends_locked_at_the_truth(cli, here, line):
    outcome = follow_the_hint(cli, simulate(cli, line))
    last = read_rows(here / "track.csv")[-1]
    assert (outcome.code, last["status"]) == (0, "locked")
    warnings = [text.partition(",")[0] for text in outcome.err.splitlines()]
    assert warnings == ["warning: Neither error is stated"] * ("array" in line)
    assert float(outcome.out.partition(" m from the truth")[0].split()[-1]) < 100


def test_a_bag_has_the_nodes_topics(cli, here):
    simulate(cli, "--out bag --duration-s 1 --interference-nt 50")
    with open_bag("bag") as bag:
        assert {topic.removeprefix("/qmag/") for topic in bag.types} == {
            *("field_estimates", "odom", "ground_truth"),
            *("mag_vector", "compensation/motor_current_a"),
        }


def test_an_outage_leaves_empty_readings_in_a_table(cli, here):
    simulate(cli, "--out log.csv --duration-s 9 --rate-hz 1 --outage 3,2")
    assert np.flatnonzero(np.isnan(column(read_rows(here / "log.csv"), "field_nt"))).tolist() == [
        3,
        4,
    ]


def test_a_calibration_gives_a_magnetic_vehicle_the_clean_track(cli, here):
    simulate(cli, "--interference-nt 200 --manoeuvres --out turns.csv")
    assert cli("calibrate", "turns.csv", "--extra=motor_current_a", "--out=vehicle.json").code == 0
    tracks = []
    for line in (
        "--out a.csv",
        "--out b.csv --interference-nt 200",
        "--out c --interference-nt 200",
    ):
        assert follow_the_hint(cli, simulate(cli, f"{line} --duration-s 60 --rate-hz 5")).code == 0
        tracks.append(read_rows(here / "track.csv")[-20:])
    clean, from_table, from_bag = tracks
    assert from_table[-1]["status"] == from_bag[-1]["status"] == "locked"
    assert max(distances_m(clean, from_table).max(), distances_m(clean, from_bag).max()) < 25
    outcome = cli("localize", "a.csv", "--map=map.tif", "--calibration=vehicle.json", "--out=t")
    assert outcome.code == 1 and "no column for flux_x_nt" in outcome.err


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("--out a.mcap", "a folder"),
        ("--out a.csv --readings ramsey", "need a bag"),
        ("--out a --survey", ".csv"),
        ("--out a --storage zip", "mcap or sqlite3"),
        ("--out a --duration-s -1", "above 0 s"),
        ("--out a --duration-s 1e9", "shorten"),
        ("--out a.csv --base-station-out a.truth.csv", "name of its own"),
        ("--out map.tif", "also an input"),
    ],
)
def test_bad_options_write_nothing(cli, here, line, words):
    outcome = cli("simulate", "--map", "map.tif", *line.split())
    assert outcome.code == 1 and words in outcome.err
    assert [path.name for path in here.iterdir()] == ["map.tif"]


@pytest.mark.parametrize("storage", ["mcap", "sqlite3"])
def test_ros2_bag_accepts_it(cli, here, storage):
    if (
        not shutil.which("ros2")
        or subprocess.run(["ros2", "bag", "-h"], capture_output=True).returncode
    ):
        pytest.skip("`ros2 bag` is absent")
    simulate(cli, f"--out bag --duration-s 1 --storage {storage}")
    alone = {"ROS_AUTOMATIC_DISCOVERY_RANGE": "LOCALHOST", "ROS_DOMAIN_ID": "97"}
    options = {"capture_output": True, "text": True, "timeout": 120, "env": os.environ | alone}
    options["stdin"] = subprocess.DEVNULL
    info = subprocess.run(["ros2", "bag", "info", "bag"], check=True, **options).stdout
    assert "/qmag/field_estimates | Type: qmag_nav/msg/FieldEstimateArray | Count: 11" in info
    play = ["ros2", "bag", "play", "bag", "--disable-keyboard-controls"]
    assert "WARN" not in subprocess.run(play, check=True, **options).stderr


@pytest.mark.parametrize("line", ["--duration-s 60", "--scenario array --duration-s 4"])
def test_the_demo_locks_and_draws_its_picture(cli, here, line):
    outcome = cli("demo", "--map", "map.tif", *line.split())
    assert outcome.code == 0 and "At the end          locked" in outcome.out
    assert float(outcome.out.partition(" m rms")[0].split()[-1]) < 60
    assert imread(here / "qmag-demo.png").std() > 0.1


def test_the_next_command_keeps_the_flags_that_read_the_map(cli, tmp_path):
    flags = "--map-crs", "EPSG:32632", "--map-altitude-m", 250
    outcome = cli("simulate", "--out", tmp_path / "log.csv", "--duration-s", 2, *flags)
    assert " --map-crs=EPSG:32632 --map-altitude-m=250.0 --truth " in outcome.out
