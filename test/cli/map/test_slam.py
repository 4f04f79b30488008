"""From one drive to a map, and from that map to a lock."""

import dataclasses
import json

import numpy as np
import pytest
from buildings import drive_through, laps, rack, rigid_error_m, save_drive, steel, with_more
from recordings.journeys import column, read_rows

from qmag_nav.compensation.compass import CompassCalibration, save_compass_calibration
from qmag_nav.fieldmap import local
from qmag_nav.fieldmap.opening import open_map
from qmag_nav.geo.rotations import attitude_matrices, rotated
from qmag_nav.localization.inputs import OdometrySample
from qmag_nav.recordings.bags import writer as out
from qmag_nav.recordings.csv_log import CsvLog
from qmag_nav.recordings.drive_log import read_drive

ROUTE = laps(2, 8, 5)
FIELD = steel(ROUTE, 1)
DRIVE, TRUTH = drive_through(ROUTE, 1, field=FIELD, rate_hz=5, drift=3)


@pytest.fixture
def slam(cli, tmp_path):
    def run(log, *more):
        outputs = "--out", tmp_path / "map.tif", "--track", tmp_path / "track.csv"
        return cli("map", "slam", log, "--cell-m", 0.25, *outputs, *more)

    return run


def places(path):
    rows = read_rows(path)
    return column(rows, "x_m") + 1j * column(rows, "y_m")


def map_error_nt(path, place_m, truth_m):
    found_nt = open_map(path).total_at(*local.FRAME.to_geodetic(place_m.real, place_m.imag), 0)
    return np.sqrt(np.mean((found_nt - np.linalg.norm(FIELD(truth_m), axis=1)) ** 2))


def test_a_later_drive_the_other_way_locks_on_the_map(cli, slam, tmp_path):
    outcome = slam(save_drive(tmp_path / "log.csv", DRIVE))
    assert outcome.code == 0 and "2 loops closed, by the field's vector" in outcome.out
    track = read_rows(tmp_path / "track.csv")
    assert list(track[0]) == ["time", "x_m", "y_m"]
    assert column(track, "time") == pytest.approx(DRIVE.time_s)
    place_m = places(tmp_path / "track.csv")
    assert rigid_error_m(place_m, TRUTH) < 0.2 < rigid_error_m(DRIVE.place_m, TRUTH) / 2
    assert open_map(tmp_path / "map.tif").vector_nt is not None
    assert (tmp_path / "map.slam.png").read_bytes().startswith(b"\x89PNG")

    later, truth = drive_through(laps(1, 8, 5)[::-1], 2, field=FIELD, rate_hz=5, drift=1)
    log = save_drive(tmp_path / "later.csv", later)
    cli("localize", log, "--map", tmp_path / "map.tif", "--out", tmp_path / "found.csv")
    assert read_rows(tmp_path / "found.csv")[-1]["status"] == "locked"
    assert (
        abs(places(tmp_path / "found.csv")[-1] - place_m[np.abs(TRUTH - truth[-1]).argmin()]) < 0.5
    )


def test_logs_joined_by_hand_are_two_drives_and_the_newer_field_wins(cli, slam, tmp_path):
    ring, field = laps(1, 16, 8)[:5], steel([0, 16 + 8j], 2)
    moved = with_more(field, rack(2 + 0.6j, 14 + 0.6j, 2, anomaly_nt=7000))
    (first, first_m), (second, second_m) = (
        drive_through(route, k, field=one, rate_hz=5, drift=1, iron_nt=iron_nt)
        for k, (route, one, iron_nt) in enumerate(
            [([*ring, 16], field, 0), ([*ring[2:], *ring[1:4]], moved, (15_000, -9000, 12_000))]
        )
    )
    second = dataclasses.replace(second, time_s=second.time_s + first.time_s[-1] + 0.2)
    texts = [save_drive(tmp_path / "log.csv", one).read_text() for one in (first, second)]
    (tmp_path / "log.csv").write_text(texts[0] + texts[1].partition("\n")[2])
    other = save_drive(tmp_path / "other.csv", DRIVE)
    outcome = slam(tmp_path / "log.csv", other, "--track-readings", "--json")
    facts = json.loads(outcome.out)
    assert [one["joined"] for one in facts["drives"]] == [True, True, False]
    assert "other.csv" in outcome.err and len(facts["changed"]) == 1

    place_m, truth_m = places(tmp_path / "track.csv"), np.r_[first_m, second_m]
    assert len(place_m) == len(truth_m) + len(TRUTH) and np.isnan(place_m[len(truth_m) :]).all()
    place_m = place_m[: len(truth_m)]
    assert rigid_error_m(place_m, truth_m) < 0.4
    is_aisle = np.abs(truth_m - 8) < 4
    is_aisle[: len(first_m)] = False
    at = local.FRAME.to_geodetic(place_m[is_aisle].real, place_m[is_aisle].imag)
    old_nt, new_nt = (np.linalg.norm(one(truth_m[is_aisle]), axis=1) for one in (field, moved))
    cli("map", "grid", tmp_path / "track.csv", "--cell-m", 0.25, "--out", tmp_path / "again.tif")
    for name in ("map.tif", "again.tif"):
        error_nt = open_map(tmp_path / name).total_at(*at, 0) - new_nt
        assert np.median(np.abs(error_nt)) < np.median(np.abs(new_nt - old_nt)) / 8
    read_nt = np.genfromtxt(tmp_path / "track.csv", delimiter=",", names=True)["field_nt"]
    assert np.isnan(read_nt[: len(first_m)][np.abs(first_m - 8) < 4]).all()
    assert np.abs(read_nt[: len(truth_m)][is_aisle] - new_nt).max() < 4 * 300  # the noise


def test_a_bag_with_a_tilting_robot_and_a_slower_sensor_ahead(slam, tmp_path):
    drive, truth = drive_through(ROUTE, 1, field=FIELD, rate_hz=10, drift=3, lever_m=0.4)
    tilt_rad = 0.15 * np.sin(drive.time_s[:, None] * [1.3, 0.7])
    turns = attitude_matrices(np.column_stack([tilt_rad, 0 * drive.time_s]))
    body_nt = rotated(turns.transpose(0, 2, 1), drive.vector_nt)
    with out.write_bag(tmp_path / "bag") as bag:
        for k, time_s in enumerate(1.7e9 + drive.time_s):
            place_m, yaw_rad = drive.place_m[k], drive.yaw_rad[k]
            pose = OdometrySample(time_s, place_m.real, place_m.imag, 0, yaw_rad, 0, *tilt_rad[k])
            bag.write("/odom", time_s, out.odometry(pose))
            if k % 3 == 0:
                bag.write("/imu/mag", time_s, out.magnetic_field(time_s, body_nt[k]))
    facts = json.loads(slam(tmp_path / "bag", "--sensor-offset", "0.4,0,0", "--json").out)
    assert facts["loops"] == 2 and facts["matched_by"] == "vector"
    place_m = places(tmp_path / "track.csv")
    assert rigid_error_m(place_m, truth[::3]) < 0.2
    assert map_error_nt(tmp_path / "map.tif", place_m, truth[::3]) < 1000


def test_a_calibration_takes_the_robots_field_out_of_the_map(slam, tmp_path):
    iron_nt = np.array([15_000.0, -9_000, 12_000])
    drive, truth = drive_through(ROUTE, 1, field=FIELD, rate_hz=5, iron_nt=iron_nt)
    save_compass_calibration(CompassCalibration(iron_nt, np.eye(3)), tmp_path / "compass.json")
    log = save_drive(tmp_path / "log.csv", drive)
    outcome = slam(log, "--calibration", tmp_path / "compass.json", "--no-vector")
    assert "closed, by the field's size" in outcome.out
    assert map_error_nt(tmp_path / "map.tif", places(tmp_path / "track.csv"), truth) < 1000


def test_with_no_loop_the_track_is_the_odometry_row_for_row(slam, tmp_path):
    log = save_drive(tmp_path / "log.csv", dataclasses.replace(DRIVE, vector_nt=None))
    heading, *rows = log.read_text().splitlines()[:101]
    cells = rows[20].split(",")
    rows[20] = ",".join([cells[0], "", *cells[2:]])
    rows[40] = "," + rows[40].partition(",")[2]
    log.write_text("\n".join([heading, *rows, rows[-1]]))
    outcome = slam(log)
    assert "0 loops closed" in outcome.out and "No loop is proven" in outcome.err
    expected_m = DRIVE.place_m[[*range(40), 39, *range(41, 100), 99]]
    assert places(tmp_path / "track.csv") == pytest.approx(expected_m, abs=2e-4)


def test_of_two_sensors_the_busier_is_read(tmp_path):
    rows = [f"{t},{t},0,{48_000 + t},bow,0.5" for t in range(9)]
    rows[3] += "\n3,3,0,30000,stern,-0.5"
    heading = "time,odom_x_m,odom_y_m,field_nt,sensor,offset_forward_m"
    (tmp_path / "log.csv").write_text("\n".join([heading, *rows]))
    logged = read_drive(CsvLog(tmp_path / "log.csv"))
    assert logged.sensors == ["bow", "stern"] and len(logged.rows_s) == 10
    assert logged.drive.lever_m == 0.5 and list(logged.drive.field_nt - 48_000) == [*range(9)]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("time,field_nt\n0,48000\n1,48001\n", "odom_x_m"),
        ("time,field_nt,odom_x_m,odom_y_m\n0,48000,0,0\n", "no odometry"),
        ("time,field_nt,odom_x_m,odom_y_m\n0,48000,0,0\n1,48001,1,0\n", "at least 10"),
        ("time,field_nt,odom_x_m,odom_y_m\n1,48000,0,0\n0,48001,1,0\n", "backwards"),
        (
            "time,field_nt,odom_x_m,odom_y_m\nabout 0,48000,0,0\n1,48001,1,0\n2,48002,2,0\n",
            "line 2",
        ),
    ],
)
def test_a_log_that_makes_no_map_writes_nothing(slam, tmp_path, text, cause):
    (tmp_path / "log.csv").write_text(text)
    outcome = slam(tmp_path / "log.csv")
    assert outcome.code == 1 and cause in outcome.err
    assert [path.name for path in tmp_path.iterdir()] == ["log.csv"]


def test_no_output_replaces_the_log_or_another(slam, tmp_path):
    log = save_drive(tmp_path / "log.csv", DRIVE)
    assert "also an input" in slam(log, "--track", log).err
    assert "same name" in slam(log, "--track", tmp_path / "map.tif").err
    assert "--plot" in slam(log, "--plot", tmp_path / "plot.txt").err


@pytest.mark.parametrize(("unit", "size_m"), [("mm", 0.001), ("cm", 0.01), ("km", 1000)])
def test_odometry_in_another_unit_is_refused_with_advice_that_works(slam, tmp_path, unit, size_m):
    scaled = dataclasses.replace(DRIVE, place_m=DRIVE.place_m / size_m, vector_nt=None)
    log = save_drive(tmp_path / "log.csv", scaled)
    outcome = slam(log)
    assert outcome.code == 1 and f"odom_x_{unit} " in outcome.err
    assert f"--column 'odom_x_m=odom_x_m*{size_m:g}'" in outcome.err
    columns = (f"--column=odom_{axis}_m=odom_{axis}_m*{size_m:g}" for axis in "xy")
    assert slam(log, *columns).code == 0
    assert rigid_error_m(places(tmp_path / "track.csv"), TRUTH) < 0.5


@pytest.mark.parametrize("count", [8, 79])
def test_rows_with_no_odometry_have_no_place(slam, tmp_path, count):
    is_empty = np.isin(np.arange(len(TRUTH)), 20 + np.arange(count))
    place_m = np.where(is_empty, complex(np.nan, np.nan), DRIVE.place_m)
    assert (
        slam(save_drive(tmp_path / "log.csv", dataclasses.replace(DRIVE, place_m=place_m))).code
        == 0
    )
    assert np.array_equal(np.isnan(places(tmp_path / "track.csv")), is_empty)
