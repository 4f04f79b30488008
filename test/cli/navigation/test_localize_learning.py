"""`localize --learn-calibration`, on what `simulate` writes."""

import csv
import shutil
from pathlib import Path

import numpy as np
import pytest
from magnetic_flights import MOTOR

from qmag_nav.compensation.file import load_calibration
from qmag_nav.geo.frames import offset_m
from qmag_nav.resources import shipped_file

MAP = shipped_file("maps/synthetic.tif")
RELEASED = Path(__file__).parents[2] / "released/stored/aecdda8/calibration.json"


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def simulate(cli, seconds, *flags, out="log.csv"):
    words = "--interference-nt", 200, "--rate-hz", 5, "--duration-s", seconds, "--out", out
    assert cli("simulate", *words, *flags).code == 0


def rows(name):
    with Path(name).open() as file:
        return list(csv.DictReader(file))


def localize(cli, *flags, has_guess=True):
    """The outcome, and for each row whether it is locked and its error in metres."""
    truth = np.array([(row["latitude"], row["longitude"]) for row in rows("log.truth.csv")], float)
    guess = ["--start", "{},{}".format(*truth[0])] * has_guess
    outcome = cli("localize", "log.csv", "--map", MAP, "--out", "track.csv", *guess, *flags)
    assert outcome.code == 0, outcome.err
    track = rows("track.csv")
    places = np.array(
        [(row["latitude"] or "nan", row["longitude"] or "nan") for row in track], float
    )
    locked = np.array([row["status"] == "locked" for row in track])
    return outcome, locked, np.hypot(*offset_m(*truth.T, *places.T))


def test_a_vehicle_is_learnt_through_a_change_of_payload_and_then_found_from_cold(cli):
    simulate(cli, 260, "--load-nt", 30, "--payload", "140,100")
    outcome, locked, error_m = localize(cli, "--learn-calibration", "a.json", "--extra", MOTOR)
    assert locked[: 5 * 140].any() and not locked[5 * 142] and locked[5 * 220 :].mean() > 0.8
    assert error_m[locked].max() < 200 and np.median(error_m[5 * 200 :]) < 60
    assert "a.json: the vehicle adds" in outcome.out

    simulate(cli, 110, "--seed", 2, "--payload", "0,100")
    stored = Path("a.json").read_bytes()
    _, locked, error_m = localize(cli, "--calibration", "a.json", has_guess=False)
    assert locked[-100:].all() and error_m[locked].max() < 150
    assert Path("a.json").read_bytes() == stored


def test_a_released_file_is_refined_in_place_but_only_by_a_flight_that_locked(cli):
    shutil.copy(RELEASED, "a.json")
    flags = "--calibration", "a.json", "--learn-calibration", "a.json"
    simulate(cli, 8)
    outcome, locked, _ = localize(cli, *flags, has_guess=False)
    assert not locked.any() and "left as it was" in outcome.out
    assert Path("a.json").read_bytes() == RELEASED.read_bytes()

    simulate(cli, 70)
    _, locked, error_m = localize(cli, *flags)
    assert locked[-1] and error_m[locked].max() < 150
    before, after = load_calibration(RELEASED), load_calibration("a.json")
    assert after.covariance is not None and after.extras == before.extras


def test_a_bag_that_never_locks_leaves_a_new_file_with_a_warning(cli):
    simulate(cli, 8, out="bag")
    outcome = cli(
        "localize", "bag", "--map", MAP, "--learn-calibration", "a.json", "--extra", MOTOR
    )
    assert outcome.code == 0 and "With no lock" in outcome.err
    assert list(load_calibration("a.json").extras) == [MOTOR]


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--learn-calibration", "a.json"], "flux_x"),
        (["--learn-calibration", "log.csv"], "also an input"),
        (["--learn-calibration", "track.csv"], "the same name"),
        (["--learn-calibration", "."], "is a folder"),
        (["--learn-calibration", "a.json", "--method", "snapshot"], "along a path"),
        (["--learn-calibration", "a.json", *["--calibration", RELEASED] * 2], "One sensor"),
        (["--extra", MOTOR], "is for --learn-calibration"),
    ],
)
def test_what_cannot_be_learnt_is_refused_and_nothing_is_written(cli, flags, cause):
    Path("log.csv").write_text("time,field_nt,vel_east_mps,vel_north_mps\n1750000000,48000,60,0\n")
    outcome = cli("localize", "log.csv", "--map", MAP, "--out", "track.csv", *flags)
    assert outcome.code and cause in outcome.err
    assert [path.name for path in Path().iterdir()] == ["log.csv"]
