import json
import re
import tracemalloc

import numpy as np
import pytest
from recordings.journeys import START_S, column, distances_m, journey, read_rows, small_map

from qmag_nav.fieldmap.writing import write_geotiff
from qmag_nav.geo.frames import MapFrame
from qmag_nav.localization.inputs import StartGuess
from qmag_nav.recordings.tables.clocks.texts import TimeParser
from qmag_nav.simulation.journey_csv import write_journey_csv
from qmag_nav.simulation.survey import write_base_station
from qmag_nav.tracks.offline import localize

ONE_SENSOR = {"sensor": (0.0, 0.0, 0.0)}
START = "{},{}".format(*journey().world.pose(START_S))
GUESS = ("--start", START, "--start-sigma-m", 40, "--odometry", "ins")


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("localize")
    write_geotiff(small_map(), folder / "map.tif")
    write_journey_csv(folder / "log.csv", journey(rate_hz=1, sensors=ONE_SENSOR))
    return folder


@pytest.fixture
def run(cli, files, tmp_path):
    """Localize the shared log, or these lines; gives the outcome and the track's rows."""

    def run(*options, lines=None):
        log, out = files / "log.csv", tmp_path / "track.csv"
        if lines:
            (log := tmp_path / "<b>log.csv").write_text("\n".join(lines) + "\n")
        outcome = cli("localize", log, "--map", files / "map.tif", "--out", out, *options)
        return outcome, read_rows(out) if out.exists() else None

    return run


@pytest.fixture
def lines(files):
    return (files / "log.csv").read_text().splitlines()


def is_locked(rows):
    return np.array([row["status"] == "locked" for row in rows])


def test_a_cold_start_locks_and_prints_its_true_error(run, files):
    outcome, track = run("--truth", files / "log.truth.csv")
    truth, locked = read_rows(files / "log.truth.csv"), is_locked(track)
    assert ",".join(track[0]) == "time,latitude,longitude,cov_ee,cov_en,cov_nn,status,protection_m"
    assert list(track[0].values())[1:] == ["", "", "", "", "", "searching", ""]
    assert [row["time"] for row in track] == [row["time"] for row in truth]
    rms_m = np.sqrt(np.mean(distances_m(track, truth)[locked] ** 2))
    assert locked[-1] and rms_m < 50
    assert float(re.search(r"([\d.]+) m rms", outcome.out)[1]) == pytest.approx(rms_m, abs=0.5)


@pytest.mark.parametrize("options", [(), ("--smooth",)])
def test_every_output_gives_the_protection_level(run, files, tmp_path, options):
    truth, shapes = read_rows(files / "log.truth.csv"), tmp_path / "track.geojson"
    for row in truth[-10:]:
        row["latitude"] = str(float(row["latitude"]) + 0.1)
    lines = [",".join(truth[0]), *(",".join(row.values()) for row in truth)]
    (wrong := tmp_path / "wrong.csv").write_text("\n".join(lines))
    outcome, track = run(*GUESS, *options, "--truth", wrong, "--geojson", shapes, "--json")
    levels_m, locked = column(track, "protection_m"), is_locked(track)
    assert np.array_equal(np.isfinite(levels_m), locked)
    assert json.loads(outcome.out)["protection"] == {
        "median_m": pytest.approx(np.median(levels_m[locked]), rel=0.005),
        "exceeded_share": 10 / locked.sum(),
        "withdrawn_rows": 0,
    }
    features = json.loads(shapes.read_text(), parse_constant=pytest.fail)["features"]
    listed_m = [level for one in features for level in one["properties"]["protection_m"] if level]
    assert listed_m == pytest.approx(levels_m[locked], abs=0.01)


def test_the_alert_limit_withdraws_the_locks_above_it(run):
    outcome, free = run(*GUESS)
    assert "Protection level" in outcome.out and "Alert limit" not in outcome.out
    levels_m = column(free, "protection_m")
    limit_m = np.nanmean(levels_m)
    outcome, track = run(*GUESS, "--alert-limit-m", limit_m)
    np.testing.assert_array_equal(is_locked(track), levels_m <= limit_m)
    np.testing.assert_array_equal(column(track, "protection_m"), levels_m)
    assert "withdrew a lock" in outcome.out


def test_snapshots_obey_the_alert_limit(cli, files, tmp_path):
    log, out, on_map = tmp_path / "array.csv", tmp_path / "track.csv", ("--map", files / "map.tif")
    cli("simulate", *on_map, "--scenario", "array", "--duration-s", 3, "--out", log)
    words = "localize", log, *on_map, "--method", "snapshot", "--out", out
    cli(*words)
    level = read_rows(out)[-1]["protection_m"]
    for factor, status in ((1.01, "locked"), (0.99, "ambiguous")):
        cli(*words, "--alert-limit-m", factor * float(level))
        assert [read_rows(out)[-1][name] for name in ("status", "protection_m")] == [status, level]


def test_smoothing_improves_the_same_rows(run, files):
    truth = read_rows(files / "log.truth.csv")
    (_, forward), (_, smoothed) = run(*GUESS), run(*GUESS, "--smooth")
    assert [row["time"] for row in smoothed] == [row["time"] for row in forward]
    assert np.nanmean(column(smoothed, "cov_ee")) < np.nanmean(column(forward, "cov_ee"))
    assert np.mean(distances_m(smoothed, truth)) < np.mean(distances_m(forward, truth))


@pytest.mark.parametrize("options", [(), ("--smooth",)])
def test_every_row_gets_a_row_whatever_it_lacks(run, lines, options):
    cells = [line.split(",") for line in lines]
    cells[1][3] = cells[60][1] = cells[61][1] = cells[70][0] = cells[80][3] = cells[-1][4] = ""
    cells.insert(50, cells[50])
    outcome, track = run(*GUESS, *options, lines=[",".join(row) for row in cells])
    times = [row[0] for row in cells[1:]]
    times[70] = times[69]  # the row without a time stands with the one before
    assert [row["time"] for row in track] == times
    assert track[60]["status"] == "locked" and track[-1]["latitude"] == ""
    assert "empty readings: 2" in outcome.out and "rows without a time: 1" in outcome.out


def test_a_log_from_a_spreadsheet_gives_the_clean_track(run, lines):
    saved = [line.replace(",", ";").replace(".", ",") for line in lines]
    saved[0] = "Flug 7;;;;\n\nZeit;Feld;ALTITUDE_M;Vel East (m/s);Vel North (m/s)"
    names = ("--column", "time=Zeit", "--column", "field_nt=Feld")
    assert run(*GUESS, *names, lines=saved)[1] == run(*GUESS)[1]


def test_times_without_a_date_need_one(run, lines):
    relative = lines[:1] + [f"{n}{line[line.index(',') :]}" for n, line in enumerate(lines[1:])]
    outcome, track = run(*GUESS, lines=relative)
    assert outcome.code == 1 and "--date" in outcome.err and track is None
    _, track = run(*GUESS, "--date", lines[1][:10], lines=relative)
    assert track[-1]["time"] == "100.000"
    assert distances_m(track, run(*GUESS, "--date", lines[1][:10])[1]).max() < 0.02
    # The stamps' core field is hours later, which changes how the Gaussians merge.
    assert distances_m(track, run(*GUESS)[1]).mean() < 1


def test_the_exports_hold_the_locked_track(run, files, tmp_path):
    paths = {name: tmp_path / name for name in ("geojson", "tum", "truth-tum")}
    options = [word for name, path in paths.items() for word in (f"--{name}", path)]
    _, track = run(*GUESS, *options, "--truth", files / "log.truth.csv", "--datum", "47,8.01,100")
    locked = [row for row in track if row["status"] == "locked"]
    latitude, longitude = column(locked, "latitude"), column(locked, "longitude")
    features = json.loads(paths["geojson"].read_text())["features"]
    shapes = [one["geometry"] for one in features if one["properties"]["status"] == "locked"]
    points = np.concatenate([shape["coordinates"] for shape in shapes])
    np.testing.assert_allclose(points, np.c_[longitude, latitude], rtol=0, atol=1e-8)
    poses, true_poses = np.loadtxt(paths["tum"]), np.loadtxt(paths["truth-tum"])
    assert poses[:, 0].tolist() == [TimeParser()(row["time"]) for row in locked]
    expected_m = np.c_[(*MapFrame(47, 8.01, 100).to_map(latitude, longitude), 0 * latitude + 200)]
    np.testing.assert_allclose(poses[:, 1:4], expected_m, rtol=0, atol=0.01)
    turn_rad = 2 * np.arctan2(poses[:, 6], poses[:, 7]) - journey().world.yaw_rad(poses[:, 0])
    assert np.cos(turn_rad).min() > 0.95
    assert np.abs(poses[-1, :4] - true_poses[-1, :4]).max() < 100


def test_the_report_is_one_page_in_which_names_stay_text(run, files, lines, tmp_path):
    run(*GUESS, "--truth", files / "log.truth.csv", "--report", tmp_path / "r.html", lines=lines)
    page = (tmp_path / "r.html").read_text()
    assert "&lt;b&gt;log.csv" in page and "<b>" not in page and "<script" not in page
    assert page.count('src="data:image/png') == page.count("src=") == 6
    assert "Error against the truth" in page and "m rms" in page


def test_a_log_too_short_to_lock_says_so_and_still_gets_its_report(run, lines, tmp_path):
    outcome, track = run("--report", tmp_path / "r.html", lines=lines[:2])
    assert (outcome.code, len(track)) == (0, 1) and "never locked" in outcome.err
    assert "Uncertainty" in (tmp_path / "r.html").read_text()


def test_a_base_station_takes_a_storm_out(run, tmp_path):
    stormy = journey(rate_hz=1, sensors=ONE_SENSOR, storm_nt=1500)
    write_journey_csv(tmp_path / "storm.csv", stormy)
    write_base_station(tmp_path / "base.csv", stormy.world, START_S, START_S + 100)
    lines = (tmp_path / "storm.csv").read_text().splitlines()
    _, quiet = run(*GUESS)
    _, mended = run(*GUESS, "--base-station", tmp_path / "base.csv", lines=lines)
    _, raw = run(*GUESS, lines=lines)
    assert is_locked(mended)[-1]
    assert distances_m(mended, quiet)[50:].mean() < distances_m(raw, quiet)[50:].mean() / 5
    a_year_on = [line.replace("2025", "2026") for line in lines]
    outcome, _ = run("--base-station", tmp_path / "base.csv", lines=a_year_on)
    assert outcome.code == 1 and "base station" in outcome.err


def test_the_nodes_parameter_file_serves_as_the_config(run, tmp_path):
    (config := tmp_path / "node.yaml").write_text(
        f"/**:\n  ros__parameters:\n    start: [{START}]\n    start_sigma_m: 40\n"
        "    tracker:\n      odometry: ins\n"
    )
    assert run("--config", config)[1] == run(*GUESS)[1]


def test_the_odometry_grade_is_the_setting(run, tmp_path):
    (config := tmp_path / "grade.yaml").write_text("tracker:\n  odometry_grade: tactical\n")
    assert run(*GUESS, "--odometry-grade", "tactical")[1] == run(*GUESS, "--config", config)[1]
    outcome, _ = run("--odometry-grade", "good")
    assert outcome.code == 1 and "navigation" in outcome.err


def test_bad_options_leave_the_inputs_and_an_earlier_track_alone(cli, run, files, lines, tmp_path):
    _, earlier = run(*GUESS)
    for options, words in [
        (("--report", files / "log.csv"), "also an input"),
        (("--tum", tmp_path / "track.csv"), "same name"),
        (("--start", "8"), "LAT,LON"),
        (("--region", "10,10,11,11"), "no part of the map"),
        (("--odometry", "gps"), "auto, ins, wheel"),
        (("--alert-limit-m", "-1"), "at least 0 m"),
        (("--mag-topic", "/mag"), "not a bag"),
        (("--truth", files / "log.csv"), "no column for latitude"),
    ]:
        outcome, track = run(*options)
        assert outcome.code == 1 and words in outcome.err and track == earlier
    outcome, track = run(*GUESS, lines=[*lines, lines[5]])
    assert "time runs backwards" in outcome.err and track == earlier
    assert (files / "log.csv").read_text().splitlines() == lines
    assert not list(tmp_path.glob(".*"))


def test_the_library_streams_the_commands_track(run, files):
    guess = StartGuess(*map(float, START.split(",")), 40)
    estimates = localize(files / "log.csv", small_map(), start=guess)
    latitude = [estimate.latitude for estimate in estimates]
    expected = column(run(*GUESS[:4])[1], "latitude")
    np.testing.assert_allclose(latitude, expected, rtol=0, atol=1e-7)


def test_memory_does_not_grow_along_a_log(tmp_path):
    rows = (f"{START_S + n / 100},{48000 + n % 7},300,0.1,0\n" for n in range(5000))
    (log := tmp_path / "long.csv").write_text(
        "time,field_nt,altitude_m,vel_east_mps,vel_north_mps\n" + "".join(rows)
    )
    held = []
    for number, _ in enumerate(localize(log, small_map())):
        if number == 1500:  # the odometry's past, which is limited, is then renewed before 3000
            tracemalloc.start()
        if number in (3000, 4900):
            held.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert held[1] - held[0] < 100_000


def test_snapshots_warn_where_neither_error_is_stated(cli, files, tmp_path):
    log, stated = tmp_path / "array.csv", tmp_path / "stated.yaml"
    on_map = "--map", files / "map.tif"
    cli("simulate", *on_map, "--scenario", "array", "--duration-s", 3, "--out", log)
    stated.write_text("matching:\n  map_error_nt: 0\n")
    words = "localize", log, *on_map, "--method", "snapshot", "--out", tmp_path / "track.csv"
    bare, told = cli(*words), cli(*words, "--config", stated)
    assert (bare.code, told.code, told.err) == (0, 0, "") and bare.out == told.out
    assert "Neither error is stated" in bare.err and "matching.map_error_nt" in bare.err
