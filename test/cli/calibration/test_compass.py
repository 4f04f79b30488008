"""A cheap compass, from its calibration to a track, on a map that another compass made."""

import json

import numpy as np
import pytest
from compasses import (
    CHEAP,
    OFFSET_NT,
    ROUTE,
    Drive,
    circles,
    hall_nt,
    lawn,
    surveyed_hall,
    write_drive_bag,
    write_log,
    write_table,
)

from qmag_nav.compensation.compass import CompassCalibration, save_compass_calibration
from qmag_nav.fieldmap import local
from qmag_nav.fieldmap.opening import open_map
from qmag_nav.fieldmap.writing import write_geotiff

SURVEY = Drive(lawn(3.0, 1.0), OFFSET_NT, tilt_rad=0.08)
GRID = ("--cell-m", 0.25, "--out", "map.tif")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def map_error_nt():
    xy_m = SURVEY.poses[::10, :2]
    found_nt = open_map("map.tif").vector_at(*local.FRAME.to_geodetic(*xy_m.T))
    return np.sqrt(np.mean((found_nt.T - hall_nt(xy_m)) ** 2))


@pytest.mark.parametrize(("write", "ending"), [(write_log, ".csv"), (write_drive_bag, "")])
def test_a_tilting_robot_calibrates_and_finds_itself(cli, write, ending):
    write_geotiff(surveyed_hall().field_map, "map.tif")
    outcome = cli("calibrate", write(f"spin{ending}", Drive(circles(0), **CHEAP)), "--json")
    facts = json.loads(outcome.out)
    assert facts["offset_nt"] == pytest.approx(OFFSET_NT, abs=100) and "µT" not in outcome.err
    drive = write(f"drive{ending}", Drive(ROUTE, tilt_rad=0.12, **CHEAP))
    words = ("--map", "map.tif", "--calibration", facts["calibration"], "--out", "track.csv")
    assert cli("localize", drive, *words).code == 0
    track = np.genfromtxt("track.csv", delimiter=",", names=True, dtype=None, encoding="utf-8")
    locked = track["status"] == "locked"
    error_m = np.hypot(track["x_m"] - ROUTE[:, 0], track["y_m"] - ROUTE[:, 1])
    assert locked.mean() > 0.5 and error_m[locked].max() < 0.4


def test_a_bag_is_turned_by_its_mount_and_tilted_by_its_odometry(cli):
    outcome = cli("map", "grid", write_drive_bag("bag", SURVEY, has_poses=True), *GRID)
    assert "removed an offset of 14.0 µT forward" in outcome.out and map_error_nt() < 300


def test_a_bag_with_no_mount_says_what_to_give(cli):
    bag = write_drive_bag("bag", SURVEY, has_poses=True, has_tf=False)
    assert "none: nothing says how 'imu_link' is turned" in cli("map", "grid", bag, *GRID).out
    assert open_map("map.tif").vector_nt is None
    assert "--sensor-offset" in cli("calibrate", bag, "--fit", "compass").err
    assert cli("map", "grid", bag, *GRID, "--sensor-offset", "0,0,0,3.14159,0,0.7").code == 0
    assert map_error_nt() < 300


def test_a_compass_heading_on_rows_of_its_own_and_a_calibration_serve_a_survey(cli):
    raised = Drive(SURVEY.poses, OFFSET_NT + (0, 0, 9000), tilt_rad=0.08)
    columns = raised.columns()
    columns["bearing"] = (90 - np.degrees(columns.pop("yaw_rad"))) % 360
    columns["mag_y"], columns["mag_z"] = -columns["mag_y"], -columns["mag_z"]
    columns["bearing"][1::2] = np.nan
    write_table("survey.csv", columns)
    assert "none: the survey has no heading" in cli("map", "grid", "survey.csv", *GRID).out
    save_compass_calibration(CompassCalibration(raised.offset_nt, np.eye(3)), "compass.json")
    words = ("--column", "heading_deg=bearing", "--calibration", "compass.json")
    upside_down = ("--sensor-offset", "0,0,0,3.14159,0,0")
    assert cli("map", "grid", "survey.csv", *GRID, *words, *upside_down).code == 0
    assert map_error_nt() < 400


def test_a_floor_keeps_its_own_vector(cli):
    below, above = SURVEY.columns(), Drive(SURVEY.poses, hall=1).columns()
    columns = {name: np.r_[below[name], above[name]] for name in below}
    write_table("survey.csv", columns | {"floor": np.repeat([1, 2], len(SURVEY.poses))})
    assert cli("map", "grid", "survey.csv", *GRID, "--floor", 1).code == 0
    assert map_error_nt() < 300
