import json

import numpy as np
import pytest
from surveys import FRAME, errors_nt, lawnmower, rms, true_nt

from qmag_nav.fieldmap.opening import open_map
from qmag_nav.geo.core_field import core_field_nt

START_S = 1.7e9


def storm_nt(time_s):
    return 100 * np.sin((time_s - START_S) / 150)


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    x, y, _ = lawnmower()
    time_s = START_S + 5.0 * np.arange(len(x))
    place = FRAME.to_geodetic(x, y)
    field_nt = true_nt(x, y) + core_field_nt(*place, 100, START_S) + storm_nt(time_s)
    for name, headings, columns in (
        ("survey.csv", "time,lat,lon,alt,field_nt", [time_s, *place, 100 + 0 * x, field_nt]),
        ("base.csv", "time,field_nt", [time_s, 30_000 + storm_nt(time_s)]),
        ("old.csv", "time,field_nt", [time_s - 1e6, 30_000 + storm_nt(time_s)]),
    ):
        np.savetxt(name, np.transpose(columns), "%.8f", ",", header=headings, comments="")


def test_a_survey_in_a_storm_becomes_a_map_that_opens(cli):
    station = "--base-station", "base.csv", "--base-level-nt", 30_000
    result = cli("map", "grid", "survey.csv", "--cell-m", 25, "--out", "map.tif", *station)
    assert result.code == 0, result.err
    assert "on 9 lines" in result.out and "IGRF, base station" in result.out
    field_map = open_map("map.tif")
    assert rms(errors_nt(field_map)) < 1.5
    assert field_map.altitude_m == 100
    assert field_map.grid.cell_size_m == pytest.approx(25)
    assert 0 < np.nanmedian(field_map.uncertainty_nt) < 5


def test_settings_come_from_a_file_and_the_report_as_json(cli, tmp_path):
    (tmp_path / "grid.yaml").write_text("gridding:\n  cell_m: 50\n  altitude_m: 130\n")
    result = cli("map", "grid", "survey.csv", "--config", "grid.yaml", "--out", "m.tif", "--json")
    facts = json.loads(result.out)
    assert (facts["altitude_m"], facts["removed_variation"]) == (130, False)
    assert facts["levelling"]["before_nt"] is None


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--out map.tif", "--cell-m"),
        ("--cell-m 0 --out map.tif", "at least"),
        ("--cell-m 25 --out survey.csv", "also an input"),
        ("--cell-m 25 --out map.png", ".tif"),
        ("--cell-m 25 --out base.csv/map.tif", "not a folder"),
        ("--cell-m 25 --out map.tif --base-station old.csv", "no data for 100% of survey.csv"),
        ("--cell-m 25 --out map.tif --units furlong", "--units"),
        ("--cell-m 25 --out map.tif --units uT", "--units"),
        ("--cell-m 25 --out map.tif --datum -33", "LAT,LON"),
        ("--cell-m 25 --out map.tif --date soon", "not a date"),
    ],
)
def test_bad_input_gets_one_line_and_no_map(cli, tmp_path, arguments, message):
    result = cli("map", "grid", "survey.csv", *arguments.split())
    assert result.code and message in result.err and result.err.count("\n") == 1
    assert not (tmp_path / "map.tif").exists()
