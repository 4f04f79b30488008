"""`qmag-nav map slam`: its error on real walks and in synthetic buildings, its maps, and its cost.

python benchmarks/slam.py [walks] [buildings] [look-alikes] [laps] [hour] [3-hours] [ten-hours]

`picture` draws the manual's picture again.
"""

import csv
import dataclasses
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from real_data import DATA
from scipy import ndimage
from scipy.spatial import cKDTree

sys.path.append(str(Path(__file__).resolve().parents[1] / "test"))
import buildings  # noqa: E402
from buildings import errands, lanes, laps, part_of, real_walk, rigid_error_m, save_drive  # noqa: E402

from qmag_nav.mapping.slam.drive import travelled_m  # noqa: E402
from qmag_nav.mapping.slam.loops import close_loops  # noqa: E402

TRIALS = ("loop-square", "loop-library", "loop-cross")
FIRST_SEED = 1000  # the method was designed on seeds below this
FALSE_M = 4.0
IRON = {"iron_nt": (20_000, -15_000, 8_000)}
ERRANDS = {"route": lambda seed: errands(500, seed)}
BUILDINGS = {
    "three laps": {"route": lambda _: laps(3)},
    "one loop of 160 m, 15 m again": {"route": lambda _: [*laps(1, 50, 30)[:-1], 15]},
    "out and back": {"route": lambda _: [0, 30, 30 + 20j, 30.2 + 20j, 30.2 - 0.2j, -0.2j]},
    "errands": ERRANDS,
    "errands: iron, stops, spot turns": ERRANDS | IRON | {"on_the_spot": True, "lever_m": 0.2},
    "errands: 1.5 m/s at 2 Hz": ERRANDS | {"speed_mps": 1.5, "rate_hz": 2},
    "errands: a tenth of the drift": ERRANDS | {"drift": 0.2},
    "errands: weak field": ERRANDS | {"steel": {"depth_m": 2.5, "anomaly_nt": 1000}},
    "lanes 0.7 m apart": {"route": lambda _: lanes(12, apart_m=0.7)},
    "never repeats, iron": {"route": lambda _: lanes(16)} | IRON,
}
LOOK_ALIKES = {
    "never repeats, aisles alike": {"route": lambda _: lanes(8), "steel": {"period_m": 6}},
    "aisles alike, out of order": {"route": lambda _: buildings.aisles(), "steel": {"period_m": 3}},
    "laps whose sides are alike": {"route": lambda _: laps(3, 25, 8), "steel": {"period_m": 8}},
    "errands, corridors alike": {"route": lambda k: errands(300, k), "steel": {"period_m": 12}},
}


def show(name, runs):
    """A line by the vector and one by the size, over pairs of a drive and its true places."""
    for by in ("vector", "size"):
        rows = []
        for drive, truth in runs:
            drive = drive if by == "vector" else dataclasses.replace(drive, vector_nt=None)
            path = close_loops(drive)
            is_false = np.any(np.abs(np.diff(truth[path.pairs])) > FALSE_M)
            errors_m = [rigid_error_m(one.place_m, truth) for one in (drive, path)]
            rows.append([*errors_m, path.loops, is_false])
        before_m, after_m, loops, is_false = np.array(rows, float).T
        ratios = after_m / before_m
        print(
            f"{name:<34}{by:<7}{np.median(before_m):5.2f} to {np.median(after_m):5.2f} m, worst "
            f"ratio {ratios.max():.2f}, over 1.1: {np.sum(ratios > 1.1)}, loops "
            f"{np.median(loops):.0f}, none in {np.sum(loops == 0)} of {len(rows)}, a false tie in "
            f"{is_false.sum():.0f}",
            flush=True,
        )


def other_wheels(drive, truth, seed):
    """The same walk with new odometry. The true heading is the logged one, less its drift."""
    drift = np.r_[0, np.diff(drive.place_m) * np.diff(truth).conj()]
    yaw_rad = drive.yaw_rad - np.unwrap(np.angle(ndimage.gaussian_filter1d(drift, 3)))
    place_m, yaw_rad = buildings.wheels(drive.time_s, truth, yaw_rad, seed, drift=2)
    return dataclasses.replace(drive, place_m=place_m, yaw_rad=yaw_rad), truth


def walks():
    for trial in TRIALS:
        walk = real_walk(DATA / "trials" / trial / "run04.csv")
        show(f"{trial}, run04", [walk])
        show("  20 other seeds", [other_wheels(*walk, FIRST_SEED + k) for k in range(20)])
    runs = sorted((DATA / "trials/mall").glob("run??.csv"))
    show("mall, real steps", [real_walk(run) for run in runs])


def synthetic(cases):
    def run(seed, route, steel=None, **robot):
        field = buildings.steel(route(seed), seed, **steel or {})
        return buildings.drive_through(route(seed), seed, field=field, **robot)

    for name, case in cases.items():
        show(name, [run(FIRST_SEED + k, **case) for k in range(10)])


def command(*words):
    """Its output, its processor seconds and its peak megabytes, in a process of its own."""
    program = [sys.executable, "-m", "qmag_nav.cli.main", *map(str, words)]
    with subprocess.Popen(program, stdout=subprocess.PIPE, text=True) as child:
        printed = child.stdout.read()
        _, status, usage = os.wait4(child.pid, 0)
    assert status == 0
    return printed, usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024


def read_track(path):
    with path.open() as file:
        rows = list(csv.DictReader(file))
    place_m = np.array([complex(float(r["x_m"] or "nan"), float(r["y_m"] or "nan")) for r in rows])
    return place_m, np.array([row.get("status") == "locked" for row in rows])


def slam(folder, drive, *more):
    outputs = "--out", folder / "map.tif", "--track", folder / "track.csv"
    log = save_drive(folder / "log.csv", drive)
    printed, *cost = command("map", "slam", log, "--cell-m", 0.25, *outputs, "--json", *more)
    return json.loads(printed), read_track(folder / "track.csv")[0], *cost


def one_lap(folder):
    """Map until 8 m past the first return to the start, and localize cold on the rest."""
    for trial in TRIALS:
        drive, truth = real_walk(DATA / "trials" / trial / "run04.csv")
        along_m = travelled_m(truth)
        lap_m = along_m[np.argmax((along_m > 15) & (np.abs(truth - truth[0]) < 1.5))]
        is_lap = along_m < lap_m + 8
        facts, track_m, *_ = slam(folder, part_of(drive, is_lap))
        log = save_drive(folder / "rest.csv", part_of(drive, ~is_lap))
        command("localize", log, "--map", folder / "map.tif", "--out", folder / "found.csv")
        found_m, is_locked = read_track(folder / "found.csv")
        mapped_m, rest_m = truth[is_lap], truth[~is_lap]
        turn = np.exp(1j * np.angle(np.vdot(track_m - track_m.mean(), mapped_m - mapped_m.mean())))
        errors_m = np.abs((found_m - track_m.mean()) * turn + mapped_m.mean() - rest_m)[is_locked]
        mapped, rest = (np.column_stack([z.real, z.imag]) for z in (mapped_m, rest_m))
        is_on_lap = cKDTree(mapped).query(rest)[0] < 0.75
        print(f"{trial}: {lap_m + 8:.0f} m mapped, {facts['loops']} loops;", end=" ")
        if not is_locked.any():
            print("never locked")
            continue
        print(
            f"first lock after {along_m[~is_lap][is_locked.argmax()] - lap_m - 8:.1f} m; "
            f"{is_on_lap.mean():.0%} of the rest is on the lap, and "
            f"{is_locked[is_on_lap].mean():.0%} of that locked; locked error "
            f"{np.median(errors_m):.2f} m (median), {errors_m.max():.2f} m (worst)"
        )


def cost(folder, hours):
    """Errands at about 1 m/s and 10 Hz, in one building of 72 by 48 m."""
    route = errands(3900 * hours, FIRST_SEED, blocks=(6, 4))
    drive, truth = buildings.drive_through(route, FIRST_SEED, speed_mps=1.1)
    is_kept = drive.time_s < 3600 * hours
    drive, truth = part_of(drive, is_kept), truth[is_kept]
    facts, track_m, seconds, megabytes = slam(folder, drive)
    print(
        f"{drive.time_s[-1] / 3600:.1f} h, {facts['travelled_m'] / 1000:.1f} km: {seconds:.0f} s, "
        f"{megabytes:.0f} MB; "
        f"{facts['loops']} loops; {rigid_error_m(drive.place_m, truth):.1f} to "
        f"{rigid_error_m(track_m, truth):.2f} m"
    )
    words = folder / "map.tif", folder / "log.csv", "--out", folder / "new.tif"
    print(
        "  as an update of that map: {:.0f} s, {:.0f} MB".format(
            *command("map", "update", *words)[1:]
        )
    )


def picture(folder):
    drive, _ = buildings.drive_through(errands(400, 3, blocks=(3, 2)), 3)
    slam(folder, drive, "--plot", Path(__file__).resolve().parents[1] / "docs/images/slam.png")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        parts = {
            "walks": walks,
            "buildings": lambda: synthetic(BUILDINGS),
            "look-alikes": lambda: synthetic(LOOK_ALIKES),
            "laps": lambda: one_lap(Path(scratch)),
            "hour": lambda: cost(Path(scratch), 1),
            "3-hours": lambda: cost(Path(scratch), 3),
            "ten-hours": lambda: cost(Path(scratch), 10),
        }
        for name in sys.argv[1:] or parts:
            picture(Path(scratch)) if name == "picture" else parts[name]()
