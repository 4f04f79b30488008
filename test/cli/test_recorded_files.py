"""Made-up files in the layouts of real instruments. The true anomaly at PLACE is 104.5 nT."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from qmag_nav.fieldmap.opening import open_map
from qmag_nav.geo.frames import offset_m
from qmag_nav.pipeline.events import Readings
from qmag_nav.recordings.csv_log import CsvLog
from qmag_nav.resources import shipped_file

PLACE = 46.954033, 9.000526
DAY = "--date 2024-05-21"
MAP = shipped_file("maps/synthetic.tif")


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    for path in (Path(__file__).parent / "data" / "recorded").glob("*/*"):
        shutil.copy(path, tmp_path)
    monkeypatch.chdir(tmp_path)


def grid(cli, words):
    return cli("map", "grid", *words.split(), "--cell-m", 5, "--out", "o.tif", "--json")


@pytest.mark.parametrize(
    ("words", "readings"),
    [
        (f"boot.csv {DAY} --time-format us", 104),
        (f"boot.csv {DAY} --column time=timestamp*1e-6", 104),
        ("gps.csv --time-format gps", 104),
        ("ut.csv --units uT", 104),
        ("ut.csv --field-units µT", 104),
        ("valid_flag.csv", 99),
        ("anomaly_null.csv", 99),
        ("agl.csv", 104),
        ("lines.xyz --crs EPSG:32632", 104),
        ("lines_plain_header.xyz --crs EPSG:32632", 104),
        ("quoted_nmea.csv", 104),
        ("two_digit_year.dat --crs EPSG:32632 --column field_nt=READING --altitude-m 450", 104),
        ("unit_in_heading.csv", 104),
        (f"clock.csv {DAY} --base-station base.csv", 104),
        ("seconds_of_day.csv --base-station base_nt_heading.csv", 104),
    ],
)
def test_each_gives_the_true_anomaly(cli, words, readings):
    outcome = grid(cli, words)
    assert outcome.code == 0, outcome.err
    facts = json.loads(outcome.out)
    assert open_map("o.tif").anomaly_at(*PLACE) == pytest.approx(104.5, abs=0.5)
    assert (facts["readings"], facts["altitude_m"]) == (readings, 450)
    assert facts["lines"] == 7 or readings < 104
    assert facts["igrf"] in ("for 2024-05-21", "not used: the readings are anomalies")


@pytest.mark.parametrize(
    ("words", "flags"),
    [
        ("boot.csv", "--time-format --date"),
        (f"boot.csv {DAY}", "--time-format"),
        ("boot.csv --time-format us", "--date"),
        (f"boot.csv {DAY} --time-format us --base-station base.csv", "--date"),
        ("clock.csv", "--date"),
        ("preamble.csv", "--date"),
        ("ut.csv", "--units"),
        ("ut.csv --field anomaly", "--units"),
        ("survey.csv --base-station base_ut.csv", "--base-units"),
        ("survey.csv --crs EPSG:23032", "EPSG:4230"),
        ("lines.xyz", "--crs --datum"),
    ],
)
def test_what_is_in_doubt_is_refused_with_the_flag_that_settles_it(cli, words, flags):
    outcome = grid(cli, words)
    assert outcome.code == 1 and not Path("o.tif").exists()
    assert all(flag in outcome.err for flag in flags.split()), outcome.err


def test_gps_seconds_that_pass_for_unix_time_show_their_date_and_are_suspected(cli):
    outcome = cli("map", "grid", "gps.csv", "--cell-m", 5, "--out", "o.tif")
    assert "for 2014-05-17" in outcome.out
    assert "2024-05-21" in outcome.err and "--time-format gps" in outcome.err


def test_a_counter_meets_a_base_station_at_the_moment_given(cli):
    maps = []
    for words in ("survey.csv", "boot.csv --time-format us --date 2024-05-21T10:58:00Z"):
        assert not grid(cli, f"{words} --base-station base_ut.csv --base-units uT").code
        maps.append(open_map("o.tif").anomaly_at(*PLACE))
    assert maps[0] == pytest.approx(maps[1], abs=0.2) and abs(maps[0] - 104.5) > 3


def test_a_crs_moves_latitudes_and_longitudes(cli):
    centres = []
    for words in ("survey.csv", "survey.csv --crs EPSG:4230"):
        assert not grid(cli, words).code
        centres += open_map("o.tif").grid.centre
    assert np.hypot(*offset_m(*centres)) == pytest.approx(129, abs=5)


def test_the_summary_names_the_columns_their_units_the_times_and_the_rival(cli):
    out = cli("map", "grid", "agl.csv", "--cell-m", 5, "--out", "o.tif").out
    for words in (
        "altitude_m = gps_alt (m, assumed)",
        "2024-05-21T10:58:00Z to 2024-05-21T11:04:52Z",
        "--column altitude_m=height",
        "for 2024-05-21",
    ):
        assert words in out


def test_hhmmss_gives_the_events_of_iso_times_and_its_truth_takes_their_date(cli):
    assert repr(list(CsvLog("log.csv").events())) == repr(list(CsvLog("log_iso.csv").events()))
    guess = "--start", "47.03802,8.05144", "--start-sigma-m", 50
    outcome = cli("localize", "log.csv", "--map", MAP, "--truth", "truth.csv", *guess)
    assert float(outcome.out.partition(" m from the truth")[0].split()[-1]) < 100
    assert "2025-06-01T10:00:00Z to 2025-06-01T10:03:19Z (hhmmss, dated by the log)" in outcome.out


def test_a_log_knows_the_headings_of_a_survey():
    first = next(one for one in CsvLog("log_gps_alt.csv").events() if isinstance(one, Readings))
    assert first.readings[0].altitude_m == 500


def test_no_output_replaces_a_file_that_is_read(cli):
    Path("c.yaml").write_text("localizer:\n  ros__parameters:\n    calibration: 'a.json, b.json'")
    for name in ("a.json", "b.json", "log.dfn", "log.dat"):
        Path(name).write_text("kept")
    for log, out in (("log.csv", "b.json"), ("log.dfn", "log.dat"), ("log.dat", "log.dfn")):
        outcome = cli("localize", log, "--map", MAP, "--config", "c.yaml", "--out", out)
        assert "also an input" in outcome.err and Path(out).read_text() == "kept"
