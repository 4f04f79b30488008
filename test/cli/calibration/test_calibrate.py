import itertools
import json
from pathlib import Path

import numpy as np
import pytest
from magnetic_flights import MOTOR, calibration, flight, journey_errors_nt, vehicle

from qmag_nav.compensation.compensator import load_calibration
from qmag_nav.geo.frames import offset_m
from qmag_nav.localization.inputs import FieldReading
from qmag_nav.recordings.bag_log import BagLog
from qmag_nav.recordings.bags import reader as bags
from qmag_nav.recordings.bags import writer as bag_writer
from qmag_nav.recordings.csv_log import CsvLog
from qmag_nav.resources import shipped_file
from qmag_nav.simulation.calibration_flight import write_calibration_flight

MAP = shipped_file("maps/synthetic.tif")


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    world = vehicle().world
    write_calibration_flight("box.csv", world.field_map, world, 200.0)


def fix(time_s, latitude, longitude, altitude_m):
    status = bag_writer.make("sensor_msgs/msg/NavSatStatus", 0, 1)
    place = latitude, longitude, altitude_m, np.zeros(9), 0
    return bag_writer.make(bags.NAV_SAT_FIX, bag_writer.header(time_s, "gps"), status, *place)


def write_box_bag(sensors):
    flown, log = flight(), flight().log
    with bag_writer.write_bag("box") as bag:
        for at, time_s in enumerate(log.time_s):
            readings = [FieldReading(time_s, log.scalar_nt[at], sensor_id=name) for name in sensors]
            current = bag_writer.make(bags.FLOAT, float(log.extras[MOTOR][at]))
            bag.write(f"/qmag/compensation/{MOTOR}", time_s, current)
            bag.write("/imu/mag", time_s, bag_writer.magnetic_field(time_s, log.vector_nt[at]))
            bag.write("/qmag/field_estimates", time_s, bag_writer.field_estimates(readings))
            if at % 5 == 0:
                place = flown.latitude[at], flown.longitude[at], log.altitude_m[at]
                bag.write("/gps/fix", time_s, fix(time_s, *place))


def test_it_writes_the_calibration_and_its_plot_under_the_logs_name(cli):
    outcome = cli("calibrate", "box.csv", "--extra", MOTOR)
    assert (outcome.code, outcome.err) == (0, "") and "Held out" in outcome.out
    assert Path("box.calibration.png").read_bytes().startswith(b"\x89PNG")
    saved = load_calibration("box.calibration.json")
    assert saved.coefficients == pytest.approx(calibration().coefficients, abs=0.2)


def test_a_bag_with_two_sensors_and_a_map(cli):
    write_box_bag(["nose", "tail"])
    words = "calibrate", "box", "--extra", MOTOR, "--vector-topic", "/imu/mag", "--map", MAP
    assert "nose, tail; calibrate each" in cli(*words).err
    assert "--vector-topic one of /imu/mag" in cli("calibrate", "box").err
    summary = json.loads(cli(*words, "--sensor", "tail", "--json").out)
    saved = load_calibration(summary["calibration"])
    assert saved.sensor_id == "tail" and summary["improvement"] > 100
    errors_nt, world = journey_errors_nt(saved), vehicle().world
    variation_nt = world.variation_nt(flight().log.time_s).mean()  # the map cannot know it
    assert errors_nt.std() < 0.5 and errors_nt.mean() == pytest.approx(-variation_nt, abs=1)


def test_other_headings_and_rows_of_each_sensors_own_give_the_same_fit(cli):
    log = flight().log
    lines = ["t;MAG1;Bx (uT);By (uT);Bz (uT);Motor [A]"]
    for at in reversed(range(len(log.time_s))):
        vector = ";".join(f"{value / 1000:.6f}" for value in log.vector_nt[at])
        lines.append(f"{log.time_s[at]:.3f};{log.scalar_nt[at]:.3f};;;;{log.extras[MOTOR][at]:.3f}")
        lines.append(f"{log.time_s[at]:.3f};;{vector};")
    Path("own.csv").write_text("\n".join(lines).replace(".", ","), encoding="utf-16")
    columns = "--column", "field_nt=MAG1", "--column", f"{MOTOR}=Motor [A]"
    assert cli("calibrate", "own.csv", "--extra", MOTOR, *columns, "--out", "a.json").code == 0
    assert journey_errors_nt(load_calibration("a.json")).std() < 0.5


@pytest.mark.parametrize("log", ["flight.csv", "flight"])
def test_localize_applies_the_calibration(cli, log):
    assert cli("simulate", "--interference-nt", 200, "--manoeuvres", "--out", "box.csv").code == 0
    assert cli("calibrate", "box.csv", "--extra", MOTOR, "--out", "vehicle.json").code == 0
    journey = "simulate", "--seed", 3, "--duration-s", 100, "--rate-hz", 5
    assert cli(*journey, "--interference-nt", 200, "--out", log).code == 0
    assert cli(*journey, "--out", "clean.csv").code == 0
    truth = np.genfromtxt("clean.truth.csv", delimiter=",", names=True)[-100:]
    start = np.genfromtxt("clean.truth.csv", delimiter=",", names=True)[0]
    guess = "--start", f"{start['latitude']},{start['longitude']}", "--start-sigma-m", 200

    def locked_error_m(*words):
        outcome = cli("localize", *words, "--map", MAP, *guess, "--out", "track.csv")
        assert outcome.code == 0, outcome.err
        track = np.genfromtxt("track.csv", delimiter=",", names=True, dtype=None, encoding="utf-8")
        track = track[-100:]
        errors_m = offset_m(
            *(rows[c] for rows in (track, truth) for c in ("latitude", "longitude"))
        )
        return np.hypot(*errors_m).mean() if (track["status"] == "locked").all() else np.inf

    clean_m = locked_error_m("clean.csv")
    # A young lock is good to some 40 m, so two logs of one flight differ by several.
    assert locked_error_m(log, "--calibration", "vehicle.json") < 1.2 * clean_m + 8 < 100
    assert locked_error_m(log) > 2 * clean_m


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (("--out", "box.csv"), "also an input"),
        (("--plot", "fit.txt"), ".png"),
        (("--extra", "lamp"), "no column for lamp"),
        (("--extra", "time"), "has a role already"),
        (("--extra", MOTOR, "--extra", MOTOR), "once"),
        (("--earth-nt", "48.2"), "in nT"),
        (("--earth-nt", "48000", "--map", MAP), "not both"),
    ],
)
def test_bad_input_gets_one_line_and_no_file(cli, options, words):
    outcome = cli("calibrate", "box.csv", *options)
    assert outcome.code == 1 and words in outcome.err and outcome.err.count("\n") == 1
    assert [path.name for path in Path().iterdir()] == ["box.csv"]


@pytest.mark.parametrize("name", ["one.csv", "one"])
def test_one_vector_magnetometer_serves_as_both(cli, name):
    """A fluxgate on a steel vehicle: its size is the reading, for `calibrate` and `localize`."""
    log = flight().log
    vector_nt = log.vector_nt * (log.scalar_nt / np.linalg.norm(log.vector_nt, axis=1))[:, None]
    if name == "one":
        with bag_writer.write_bag(name) as bag:
            for time_s, one_nt in zip(log.time_s, vector_nt, strict=True):
                bag.write("/imu/mag", time_s, bag_writer.magnetic_field(time_s, one_nt))
        opened = BagLog(name, needs_odometry=False)
    else:
        table = np.c_[log.time_s, vector_nt / 1000]
        np.savetxt(name, table, "%.6f", ",", header="t,bx (uT),by (uT),bz (uT)", comments="")
        opened = CsvLog(name, needs_odometry=False)
    outcome = cli("calibrate", name, "--out", "a.json", "--json")
    assert outcome.code == 0, outcome.err
    assert json.loads(outcome.out)["improvement"] > 2
    assert "--fit compass" in json.loads(outcome.out)["read"][0]["notes"][-1]
    vector, readings = itertools.islice(opened.events([]), 2)
    assert vector.vector_nt == pytest.approx(vector_nt[0], abs=0.01)
    assert readings.readings[0].field_nt == pytest.approx(log.scalar_nt[0], abs=0.01)
