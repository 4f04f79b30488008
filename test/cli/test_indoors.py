"""From survey to map to track to error, with no latitude and no date."""

import numpy as np
import pytest
from recordings.journeys import column, read_rows
from surveys import lawnmower, true_nt

from qmag_nav.cli.main import main
from qmag_nav.fieldmap import local
from qmag_nav.fieldmap.opening import open_map
from qmag_nav.recordings.bags import reader as bags
from qmag_nav.recordings.bags import writer as out

CENTRE_M = np.array([[120.0], [-200.0]])  # no latitude and longitude
ANGLE = np.arange(0, 9, 0.03)
PATH_M = np.array([2.8 * np.cos(ANGLE), 2.4 * np.sin(1.4 * ANGLE)])
TIME_S = np.arange(len(ANGLE)) / 5


def total_nt(x_m, y_m):
    return 36_000 + 30 * true_nt(100 * x_m, 100 * y_m, 0.0)


def save(path, headings, *columns):
    np.savetxt(path, np.vstack(columns).T, "%.5f", ",", header=headings, comments="")


@pytest.fixture(scope="module")
def hall(tmp_path_factory):
    folder = tmp_path_factory.mktemp("hall")
    x, y, _ = lawnmower(lines=15, spacing_m=0.5, step_m=0.25)
    ground = np.vstack([(x, y) + CENTRE_M, 0 * x, total_nt(x, y) / 1000])
    upstairs = np.vstack([(x, y) + CENTRE_M, 0 * x + 3, total_nt(y, -x) / 1000])
    save(folder / "survey.csv", "x,y,z,mag (uT)", np.hstack([ground, upstairs]))
    odometry = (PATH_M[0] - PATH_M[0, 0] + 1j * PATH_M[1]) * 1.01
    save(
        folder / "log.csv",
        "t,odom_x,odom_y,mag",
        TIME_S,
        odometry.real,
        odometry.imag,
        total_nt(*PATH_M),
    )
    save(folder / "truth.csv", "t,x,y", TIME_S, PATH_M + CENTRE_M)
    words = ["map", "grid", folder / "survey.csv", "--cell-m", 0.2, "--out", folder / "hall.tif"]
    assert main([*map(str, words)]) == 1
    assert main([*map(str, words), "--floor", "1"]) == 0
    return folder


def test_the_map_holds_one_floors_total_field(hall):
    found_nt = open_map(hall / "hall.tif").total_at(*local.FRAME.to_geodetic(*PATH_M + CENTRE_M), 0)
    assert np.std(found_nt - total_nt(*PATH_M)) < 0.03 * np.std(found_nt)


def test_the_start_the_track_and_the_truth_are_x_and_y(cli, hall, tmp_path):
    words = "localize", hall / "log.csv", "--map", hall / "hall.tif", "--truth", hall / "truth.csv"
    outcome = cli(*words, "--start", "122.8,-200", "--out", tmp_path / "track.csv")
    track = read_rows(tmp_path / "track.csv")
    assert ",".join(track[0]) == "time,x_m,y_m,cov_ee,cov_en,cov_nn,status,protection_m"
    errors_m = np.hypot(
        *(np.array([column(track, "x_m"), column(track, "y_m")]) - PATH_M - CENTRE_M)
    )
    assert track[-1]["status"] == "locked" and errors_m[-1] < 0.2
    assert f"{errors_m[-1]:.2f} m from the truth" in outcome.out and "locked at x 11" in outcome.out
    assert "no datum" in cli(*words, "--datum", "47,8").err
    assert "GeoJSON" in cli(*words, "--geojson", tmp_path / "track.geojson").err


def test_a_bag_of_poses_from_a_clock_at_zero_makes_a_local_map(cli, tmp_path):
    x, y, _ = lawnmower(lines=7, spacing_m=0.5, step_m=0.25)
    with out.write_bag(tmp_path / "bag") as bag:
        for time_s, place in enumerate(zip(x, y, strict=True), 1):
            pose = out.make(bags.POSE, out.header(time_s, "map"), out.pose(*place, 0, 0))
            bag.write("/pose", time_s, pose)
            bag.write("/mag_vector", time_s, out.magnetic_field(time_s, (0, 0, total_nt(*place))))
    outcome = cli("map", "grid", tmp_path / "bag", "--cell-m", 0.25, "--out", tmp_path / "m.tif")
    assert outcome.code == 0, outcome.err
    found_nt = open_map(tmp_path / "m.tif").total_at(*local.place_of(0, 0, ""), 0)
    assert found_nt == pytest.approx(total_nt(0, 0), abs=50)


@pytest.mark.parametrize(
    ("row", "flag"), [("9.00{0},47.00{0},48000", "EPSG:4326"), ("{0}0,{0}0,-{0}", "--datum")]
)
def test_degrees_and_anomalies_make_no_local_map(cli, tmp_path, row, flag):
    (tmp_path / "s.csv").write_text("\n".join(["x,y,mag", *map(row.format, range(9))]))
    assert (
        flag
        in cli("map", "grid", tmp_path / "s.csv", "--cell-m", 1, "--out", tmp_path / "m.tif").err
    )
