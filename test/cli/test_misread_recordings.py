"""Made-up recordings in the layouts of real instruments, each with its right result."""

import json
import re
import shlex
from pathlib import Path

import numpy as np
import pytest

from qmag_nav.fieldmap import local
from qmag_nav.fieldmap.opening import open_map
from qmag_nav.resources import shipped_file

DATA = Path(__file__).parent / "data" / "misread"
MAP = shipped_file("maps/synthetic.tif")
FOLLOW = "--map", MAP, "--truth", "flight.truth.csv", "--json"


@pytest.fixture(autouse=True)
def in_the_folder(monkeypatch):
    monkeypatch.chdir(DATA)


@pytest.fixture
def grid(cli, tmp_path):
    def run(*words, at):
        outcome = cli("map", "grid", *words, "--out", tmp_path / "m.tif", "--json")
        assert outcome.code == 0, outcome.err
        field_map = open_map(tmp_path / "m.tif")
        return field_map.anomaly_at(*at), field_map, json.loads(outcome.out)["read"][0]

    return run


def advice(text, flag):
    return shlex.split(re.search(rf"{flag} [^\s;,]*[^\s;,.]", text)[0])


def test_fixes_stamped_ahead_are_refused_until_the_advice_is_followed(cli, grid, tmp_path):
    words = "1-fix-stamps-ahead", "--cell-m", 50
    refusal = cli("map", "grid", *words, "--out", tmp_path / "m.tif").err
    assert "/gps/fix are 4,294.967 s ahead of those on /imu/mag" in refusal
    found_nt, *_ = grid(*words, *advice(refusal, "--clock-offset"), at=(44.517098, -110.189938))
    assert found_nt == pytest.approx(-154, abs=3)


def test_a_towed_fish_is_placed_by_its_own_columns(grid):
    found_nt, field_map, read = grid("2-towed.txt", "--cell-m", 12.5, at=(54.203257, 4.103831))
    assert (found_nt, field_map.altitude_m) == (pytest.approx(126, abs=3), -8)
    assert read["unused"] == ["Altitude"] and "GPS_Latitude" in read["choices"][0]


def test_channels_that_go_unused_are_named(grid):
    words, place = ("5-diurnal.csv", "--cell-m", 50), (64.217041, -149.275284)
    *_, read = grid(*words, at=place)
    assert {"MAGDIURN", "RESIDUAL"} <= set(read["unused"])
    assert advice(read["choices"][0], "--base-station") == ["--base-station", "5-diurnal.csv"]
    assert grid(*words, "--column", "field=MAGDIURN", at=place)[0] == pytest.approx(-175, abs=3)


def test_a_counter_from_4000_s_makes_a_local_map(grid):
    found_nt, *_ = grid("6-counter.csv", "--cell-m", 0.125, at=local.FRAME.to_geodetic(1.5, 2.375))
    assert found_nt + local.LEVEL_NT == pytest.approx(49_995, abs=20)


@pytest.mark.parametrize(
    ("words", "offset_ut"),
    [
        ("4-big-iron.csv", (35, -70, 600)),
        ("4-big-iron.csv --field-units uT", (35, -70, 600)),
        ("8-phone.csv", (-9, 21, 14)),
        ("10-xyz.txt --field-units uT", (20, 5, -30)),
        ("11-phone-tumble.csv", (10, -15, 25)),
    ],
)
def test_a_compass_is_calibrated_as_it_was_saved(cli, tmp_path, words, offset_ut):
    outcome = cli("calibrate", *words.split(), "--out", tmp_path / "c.json", "--json")
    assert outcome.err == ""
    assert json.loads(outcome.out)["offset_nt"] == pytest.approx(1e3 * np.array(offset_ut), abs=100)


def test_a_unit_that_leaves_no_earths_field_is_refused(cli, tmp_path):
    outcome = cli(
        "calibrate", "4-big-iron.csv", "--field-units", "mG", "--out", tmp_path / "c.json"
    )
    assert outcome.code == 1 and "cannot be the Earth's" in outcome.err


def assert_as_the_clean_flight(outcome):
    facts = json.loads(outcome.out)
    assert facts["first_lock_s"] == 70 and facts["end"]["status"] == "locked"
    assert facts["error_while_locked"]["rms_m"] == pytest.approx(9.4, abs=0.5)


def test_a_bag_in_gauss_is_read_by_the_flag_that_its_refusal_names(cli):
    flag = advice(cli("localize", "7-bag-in-gauss", *FOLLOW).err, "--field-units")
    assert_as_the_clean_flight(cli("localize", "7-bag-in-gauss", *FOLLOW, *flag))


def test_a_zipped_station_is_read(cli):
    words = "9-flight.csv", *FOLLOW, "--base-station", "9-station.zip"
    assert_as_the_clean_flight(cli("localize", *words))


def test_fixes_with_an_empty_sigma_are_followed(cli, tmp_path):
    words = "gnss_sigma_empty.csv", "--map", MAP, "--out", tmp_path / "t.csv", "--json"
    facts = json.loads(cli("localize", *words).out)
    assert facts["gnss"]["used"] == 481 and "good to 10 m" in facts["read"][0]["notes"][0]


def test_a_log_of_anomalies_needs_its_flag_and_no_date(cli, tmp_path):
    log, truth = (
        np.genfromtxt(name, delimiter=",", names=True)
        for name in ("9-flight.csv", "flight.truth.csv")
    )
    anomaly_nt = open_map(MAP).anomaly_at(truth["latitude"], truth["longitude"])
    rows = np.c_[np.arange(len(log)), anomaly_nt, log["vel_north_mps"], -log["vel_east_mps"]]
    rows = np.c_[rows, truth["latitude"], truth["longitude"]]
    path = tmp_path / "log.csv"
    np.savetxt(path, rows, "%.8f", ",", header="tt,mag_1_c,ins_vn,ins_vw,lat,lon", comments="")
    words = "localize", path, "--map", MAP, "--truth", path, "--json"
    assert "--anomaly" in cli(*words, "--date", "2025-05-06").err
    facts = json.loads(cli(*words, "--anomaly").out)
    assert facts["statuses"]["locked"] > 180 and facts["error_while_locked"]["rms_m"] < 10


@pytest.mark.parametrize("name", ["xyz.h5", "xyz.csv"])
def test_the_example_of_magnav_jl_is_followed(cli, real_data, monkeypatch, name):
    monkeypatch.chdir(real_data / "magnav-jl")
    words = "localize", name, "--map", "map.h5", "--truth", name, "--anomaly", "--json"
    choices = " ".join(json.loads(cli(*words).out)["read"][0]["choices"])
    start = re.search(r"--start (\S+)", choices)[1]
    facts = json.loads(cli(*words, "--start", start, "--start-sigma-m", 3, "--start-trusted").out)
    assert facts["statuses"]["locked"] == 100 and facts["end"]["error_m"] < 50
    assert facts["error_while_locked"]["inside_95_share"] == 1
    named = "--start", start, "--start-sigma-m", 3, "--odometry-grade", "navigation"
    assert json.loads(cli(*words, *named).out)["error_while_locked"]["rms_m"] < 7
