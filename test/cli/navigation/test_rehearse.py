"""`qmag-nav rehearse`, against errors that are worked out here from the track that it writes."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
import windy_flights as flights
from recordings.journeys import column, read_rows

from qmag_nav.geo.frames import MapFrame, displace, offset_m

pytestmark = pytest.mark.filterwarnings("default::qmag_nav.errors.InputWarning")
FLIGHT = flights.flight()
SINCE_S = FLIGHT["time"] - FLIGHT["time"][0]
PLACES = FLIGHT["gnss_latitude"], FLIGHT["gnss_longitude"]


@pytest.fixture
def run(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    flights.write_map("map.tif")
    flights.write_table("log.csv")

    def run(words, code=0, log="log.csv", command="rehearse"):
        outcome = cli(command, log, "--map", "map.tif", *words.split())
        assert outcome.code == code, outcome.err
        outcome.json = json.loads(outcome.out) if "--json" in words else None
        return outcome

    return run


def errors_m(path):
    rows = read_rows(Path(path))
    return np.hypot(*offset_m(*PLACES, column(rows, "latitude"), column(rows, "longitude")))


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def reckoned_m(rows):
    drift_m = (FLIGHT["odom_x_m"] + 1j * FLIGHT["odom_y_m"] - FLIGHT["true_m"])[rows]
    return np.abs(drift_m - drift_m[0])


def test_the_figures_are_those_of_all_rows_of_the_outages(run):
    outcome = run("--outage 70,30 --outage 20,30 --out t.csv --json --alert-limit-m 100")
    found, rows = outcome.json, read_rows(Path("t.csv"))
    outages = [(start <= SINCE_S) & (start + 30 > SINCE_S) for start in (20, 70)]
    is_out = outages[0] | outages[1]
    own_m = errors_m("t.csv")[is_out]
    is_locked = np.array([row["status"] == "locked" for row in rows])[is_out]
    assert found["outage_rows"] == 120 and found["available"] == is_locked.mean() < 1
    assert (found["drms_m"], found["worst_m"]) == pytest.approx((rms(own_m), own_m.max()), abs=0.01)
    assert (found["cep_m"], found["p95_m"]) == pytest.approx(np.sort(own_m)[[59, 113]], rel=0.01)
    alone_m = np.concatenate([reckoned_m(rows) for rows in outages])
    assert found["ins_drms_m"] == pytest.approx(rms(alone_m), rel=0.01)
    assert [one["start_s"] for one in found["outages"]] == [20, 70]
    assert found["passed"] is None and not found["cautions"] and not outcome.err


def test_it_is_localize_with_the_fixes_blanked_by_hand(run):
    blanked = {
        name: np.where(SINCE_S < 30, FLIGHT[name], np.nan) for name in flights.INS.split()[2:4]
    }
    flights.write_table("blanked.csv", **blanked)
    run("--outage 30 --out t.csv")
    run("--out b.csv", log="blanked.csv", command="localize")
    assert Path("t.csv").read_text() == Path("b.csv").read_text()


def test_a_failed_outage_is_not_hidden_by_localize_either(run):
    is_aided = SINCE_S < 60
    blanked = {name: np.where(is_aided, FLIGHT[name], np.nan) for name in flights.INS.split()[2:4]}
    slipping = FLIGHT["odom_x_m"] + 0.1 * np.maximum(SINCE_S - 65, 0) ** 2
    dead = np.where(is_aided, FLIGHT["field_nt"], np.nan)
    flights.write_table("failed.csv", **blanked, odom_x_m=slipping, field_nt=dead)
    words = "--truth log.csv --out t.csv --report r.html"
    text = run(words, log="failed.csv", command="localize").out
    found = run(f"{words} --json", log="failed.csv", command="localize").json
    is_out = np.array([row["gnss"] != "used" for row in read_rows(Path("t.csv"))])
    assert found["drms_m"] == pytest.approx(rms(errors_m("t.csv")[is_out]), abs=0.01)
    assert found["drms_m"] > 50 and found["available"] < 0.7
    assert re.search(rf"Error in all rows +DRMS {found['drms_m']:.0f} m", text)
    assert "Stanford diagram" in Path("r.html").read_text()


def test_the_verdict_is_the_exit_status_and_the_files_are_written_all_the_same(run):
    worst_m = run("--outage 30 --json").json["worst_m"]
    assert run(f"--outage 30 --require-m {worst_m + 0.1} --json").json["passed"] is True
    missed = run(f"--outage 30 --require-m {worst_m - 0.1} --out t.csv --report r.html", code=3)
    assert "MISSED" in missed.out and len(read_rows(Path("t.csv"))) == len(SINCE_S)
    page = Path("r.html").read_text()
    assert all(one in page for one in ("MISSED", "North and east errors", "Stanford diagram"))


def test_nothing_passes_where_it_cannot_be_scored(run):
    gap = {
        name: np.where(abs(SINCE_S - 60) < 20, np.nan, FLIGHT[name])
        for name in flights.INS.split()[2:4]
    }
    flights.write_table("gap.csv", **gap)
    assert "lacks a position" in run("--outage 30 --require-m 1e4", 3, "gap.csv").out
    flights.write_bag("mute", more=lambda t: {"/mag": None} if t > FLIGHT["time"][100] else {})
    assert "lacks a position" in run("--outage 30 --require-m 1e4", 3, "mute").out
    assert "lacks a position" in run("--outage 0 --require-m 1e5", 3).out


def keep_rows(path, is_kept):
    heading, *rows = Path(path).read_text().splitlines(keepends=True)
    Path(path).write_text("".join([heading, *np.array(rows)[is_kept]]))


def test_nor_where_the_log_has_a_hole_or_has_ended(run):
    assert "80% of the outage" in run("--outage 110,50 --require-m 1e4", 3).out
    keep_rows("log.csv", abs(SINCE_S - 85) >= 20)
    assert "80% of the outage" in run("--outage 60,50 --require-m 1e4", 3).out


def test_rows_of_velocities_that_are_dropped_in_a_turn_break_no_promise(run):
    names, moving = flights.INS.partition(" odom")[0], FLIGHT["ground_mps"]
    for middle_s in (45, 60, 75):
        flights.write_table("gap.csv", names, vel_east_mps=moving.real, vel_north_mps=moving.imag)
        keep_rows("gap.csv", abs(SINCE_S - middle_s) > 10)
        assert run("--outage 30 --json", log="gap.csv").json["protection_held"]


def test_a_part_of_a_log_counts_from_its_own_start(run):
    others = "time field_nt odom_x_m odom_y_m"
    flights.write_table("places.csv", others, lat=PLACES[0], lon=PLACES[1])
    for log in ("log.csv", "places.csv"):
        found = run("--from +30 --to +90 --outage 20 --require-m 100 --json", log=log).json
        assert found["outage_rows"] == found["scored_rows"] == 81 and found["available"] == 1


def test_fixes_that_a_logger_repeats_make_no_staircase(run):
    held = [np.repeat(one[::4], 4)[: len(one)] for one in PLACES]
    flights.write_table("held.csv", gnss_latitude=held[0], gnss_longitude=held[1])
    found = run("--outage 30,60 --json --out t.csv", log="held.csv").json
    assert found["drms_m"] == pytest.approx(rms(errors_m("t.csv")[60:180]), abs=1)


def test_each_outage_of_a_sweep_is_as_if_rehearsed_alone(run):
    found = run("--outage 20,30 --every 35 --json --report r.html").json
    assert [(one["start_s"], one["end_s"]) for one in found["outages"]] == [
        (20, 50),
        (55, 85),
        (90, 120),
    ]
    at_20_s = []
    for one in found["outages"]:
        assert run(f"--outage {one['start_s']},30 --json --out t.csv").json["outages"] == [one]
        at_20_s += errors_m("t.csv")[one["start_s"] + 20 == SINCE_S].tolist()
    marks = {one["time_s"]: one for one in found["against_time"]}
    assert list(marks) == [5, 10, 20, 30] and marks[20]["outages"] == 3
    assert marks[20]["drms_m"] == pytest.approx(rms(at_20_s), abs=0.01)
    assert found["drms_m"] == pytest.approx(rms([one["drms_m"] for one in found["outages"]]))
    assert "Error against time without GNSS" in Path("r.html").read_text()


@pytest.mark.parametrize("axes", ["summed", "plane"])
@pytest.mark.parametrize("noise_m", [0, 1])
def test_odometry_that_holds_the_gnss_is_named(run, axes, noise_m):
    x_m, y_m = MapFrame(*(one[0] for one in PLACES)).to_map(*PLACES)
    if axes == "summed":
        x_m, y_m = FLIGHT["true_m"].real, FLIGHT["true_m"].imag
    noisy = displace(*PLACES, *np.random.default_rng(1).normal(0, noise_m, (2, len(x_m))))
    fixes = dict(zip(("gnss_latitude", "gnss_longitude"), noisy, strict=True))
    flights.write_table("aided.csv", odom_x_m=x_m, odom_y_m=y_m, **fixes)
    outcome = run("--outage 100 --json", log="aided.csv")
    assert "holds the GNSS" in outcome.err and "holds the GNSS" in outcome.json["cautions"][0]


def test_a_flight_off_the_map_is_named(run):
    flights.write_table("away.csv", gnss_latitude=PLACES[0] + 0.2)
    assert "100% of the outage is off the map" in run("--outage 100", log="away.csv").out


def test_any_places_serve_as_the_fixes(run):
    others = "time field_nt odom_x_m odom_y_m"
    flights.write_table("places.csv", others, gps_lat=PLACES[0], gps_lon=PLACES[1])
    flights.write_table("bare.csv", others)
    own = run("--outage 30 --json", log="places.csv").json
    apart = run("--outage 30 --json --truth places.csv", log="bare.csv").json
    assert own["drms_m"] == apart["drms_m"] < own["ins_drms_m"] / 2
    assert "no fixes to withhold" in run("--outage 30", 1, "bare.csv").err


def test_airspeed_and_heading_give_the_wind_from_a_table_and_from_a_bag(run):
    flights.write_table("air.csv", flights.AIR)
    flights.write_bag("bag", "/gps/fix")
    table = run("--outage 40 --json --out t.csv", log="air.csv").json
    bag = run("--outage 40 --odometry air --out b.csv --report r.html", log="bag")
    wind_mps = complex(table["inferred"]["flow_east_mps"], table["inferred"]["flow_north_mps"])
    assert abs(wind_mps - flights.WIND_MPS) < min(1, 3 * table["inferred"]["flow_sigma_mps"])
    assert table["ins_worst_m"] == pytest.approx(8 * 80, rel=0.01)
    assert table["drms_m"] < 40 and table["available"] > 0.9 and table["protection_held"]
    assert errors_m("b.csv") == pytest.approx(errors_m("t.csv"), abs=1)
    assert re.search(r"Wind +[78]\.\d ± \S+ m/s from 2[45]\d°", bag.out)
    assert "Wind or current" in Path("r.html").read_text()


@pytest.mark.parametrize("form", ["air data", "velocities", "bag", "invalid twists"])
def test_a_turn_while_the_velocity_is_missing_stays_within_the_ellipse(run, form):
    is_lost, log = abs(SINCE_S - 60) < 25, "gap.csv"
    mean_mps = np.where(is_lost, np.nan, np.diff(FLIGHT["true_m"], prepend=0) / flights.STEP_S)
    if form == "air data":
        flights.write_table(
            log, flights.AIR, heading_deg=np.where(is_lost, np.nan, FLIGHT["heading_deg"])
        )
    elif form == "velocities":
        names = flights.INS.partition(" odom")[0]
        flights.write_table(log, names, vel_east_mps=mean_mps.real, vel_north_mps=mean_mps.imag)
    else:
        lost_s = set(FLIGHT["time"][is_lost].tolist())

        def more(time_s):
            if form == "bag":
                return {"/imu/data": None} if time_s in lost_s else {}
            speed_mps = np.interp(time_s, FLIGHT["time"], FLIGHT["airspeed_mps"] * ~is_lost)
            variance = 1e6 if time_s in lost_s else 0.1
            return {"/airspeed": flights.twist(time_s, (speed_mps, np.nan, 0), variance=variance)}

        log = flights.write_bag("bag", more=more)
    found = run("--outage 30 --json --out t.csv", log=log).json
    rows = read_rows(Path("t.csv"))
    sigmas_m = np.sqrt(column(rows, "cov_ee") + column(rows, "cov_nn"))
    assert found["ins_worst_m"] > 500 and found["protection_held"]
    assert np.nanmax(errors_m("t.csv") / sigmas_m) < 3


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("", "--outage START_S"),
        ("--outage soon", "numbers"),
        ("--outage 10,0", "above 0"),
        ("--outage -5", "from 0"),
        ("--outage 500", "end after 120 s"),
        ("--outage 10 --require-m nan", "above 0"),
        ("--outage 10 --every 0.01", "at most 200"),
        ("--outage 10,5 --outage 30,5 --every 5", "one --outage"),
        ("--every 30 --smooth", "leave out --smooth"),
        ("--outage 10.1,0.1", "no reading in the outage"),
    ],
)
def test_bad_input_is_one_line_and_leaves_no_file(run, words, cause):
    outcome = run(f"{words} --out t.csv", code=1)
    assert cause in outcome.err and outcome.err.count("\n") == 1 and not Path("t.csv").exists()


@pytest.mark.parametrize("name", ["xyz.h5", "xyz.csv"])
def test_magnav_jls_example_runs_as_it_comes(cli, real_data, name):
    folder, words = real_data / "magnav-jl", "--outage 1 --anomaly --odometry-grade navigation"
    outcome = cli("rehearse", folder / name, "--map", folder / "map.h5", *words.split(), "--json")
    found = json.loads(outcome.out)
    assert found["drms_m"] < 7 and found["outage_rows"] == 99 and not outcome.err
