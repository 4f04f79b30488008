"""The life of an indoor map: joining drives, updates and alignment, by the commands themselves.

python benchmarks/map_upkeep.py [PART...] [--seed FIRST] [--count N]

The method was designed on seeds below 400. `moved`, `racks` and `align` need the shared missions.
`picture` draws the manual's picture again.
"""

import argparse
import contextlib
import dataclasses
import io
import json
import sys
import tempfile
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
from real_data import DATA

sys.path += [str(Path(__file__).resolve().parents[1] / "test"), str(DATA.parent)]
import buildings  # noqa: E402
from buildings import drive_through, part_of, rigid_error_m, save_drive, with_more  # noqa: E402

from qmag_nav.cli.main import main  # noqa: E402
from qmag_nav.fieldmap.opening import open_map  # noqa: E402
from qmag_nav.geo.frames import MapFrame  # noqa: E402
from qmag_nav.mapping.slam.loops import close_drives, close_loops  # noqa: E402

WRONG_M = 2.0  # half the distance between two aisles


def run(*words):
    """What it prints as JSON, or None if it refuses."""
    with (
        contextlib.redirect_stdout(io.StringIO()) as out,
        contextlib.redirect_stderr(io.StringIO()),
    ):
        code = main([*map(str, words), "--json"])
    return None if code else json.loads(out.getvalue())


def places(table, frame=None):
    if frame is None:
        return (table.x_m + 1j * table.y_m).to_numpy()
    x_m, y_m = frame.to_map(table.latitude.to_numpy(), table.longitude.to_numpy())
    return x_m + 1j * y_m


def tracked(folder, log, field_map, truth_m, frame=None):
    """From cold, over the second half: the locked share and the rms error; and whether misled."""
    run("localize", log, "--map", field_map, "--out", folder / "track.csv")
    track = pd.read_csv(folder / "track.csv")
    errors_m, is_locked = np.abs(places(track, frame) - truth_m), track.status == "locked"
    late = slice(len(track) // 2, None)
    is_misled = np.any(is_locked & (errors_m > WRONG_M))
    return is_locked[late].mean(), np.sqrt(np.mean(errors_m[late] ** 2)), is_misled


def say(name, rows):
    locked, errors_m, misled = np.array(rows).T
    print(
        f"  {name}: {len(rows)} drives, {locked.mean():.1%} locked, {np.median(errors_m):.2f} m "
        f"(median), {np.quantile(errors_m, 0.9):.2f} m (90%), {misled.sum():.0f} misled"
    )


def mission(folder, case, seed, runs):
    import missions

    trial, frame = missions.write(folder, case, runs, seed), MapFrame(52, 5)
    logs = sorted(trial.glob("run??.csv"))[:runs]
    truths = [places(pd.read_csv(log.with_suffix(".truth.csv")), frame) for log in logs]
    return trial, frame, list(zip(logs, truths, strict=True))


def moved(folder, seeds):
    """A surveyed hall gets a new rack along 16 m of one aisle, and one drive updates its map."""
    old, new, rows = folder / "old.tif", folder / "new.tif", {"before": [], "after": []}
    for seed in seeds[:8]:
        trial, frame, (first, *others) = mission(folder, "hall-moved", seed, 4)
        run("map", "grid", trial / "survey.csv.gz", "--cell-m", 0.25, "--out", old)
        facts = run("map", "update", old, first[0], "--out", new)
        for name, file in (("before", old), ("after", new if facts else old)):
            rows[name] += [tracked(folder, log, file, truth_m, frame) for log, truth_m in others]
        lengths = {k: [round(one["length_m"]) for one in facts[k]] for k in KINDS if facts}
        print(f"  seed {seed}: {lengths}", np.round(rows["after"][-3:], 2).tolist(), flush=True)
    for name, each in rows.items():
        say(name, each)


def align(folder, seeds):
    """A drive maps the hall. A second has poses in another frame, 5 cm off. A third is found."""
    old, new, rows = folder / "old.tif", folder / "new.tif", {"--bend": [], "--no-bend": []}
    for seed in seeds[:24]:
        _, _, drives = mission(folder, "hall", seed, 3)
        rng = np.random.default_rng(seed)
        turn, shift_m = np.exp(2j * np.pi * rng.random()), complex(*rng.uniform(-50, 50, 2))
        run("map", "slam", drives[0][0], "--cell-m", 0.25, "--out", old)
        poses_m = turn * drives[1][1] + shift_m
        noise_m = rng.normal(0, 0.05, (2, len(poses_m)))
        table = pd.read_csv(drives[1][0]).assign(
            x=poses_m.real + noise_m[0], y=poses_m.imag + noise_m[1]
        )
        table.to_csv(folder / "posed.csv", index=False)
        for flag, each in rows.items():
            if run("map", "align", old, folder / "posed.csv", "--out", new, flag):
                each.append(tracked(folder, drives[2][0], new, turn * drives[2][1] + shift_m))
        print(
            f"  seed {seed}:",
            np.round([each[-1] for each in rows.values()], 2).tolist(),
            flush=True,
        )
    for name, each in rows.items():
        say(name, each)


def walks(_folder, _seeds):
    """The real loop walks, cut into equal parts with unrelated odometry frames."""
    for trial in ("loop-square", "loop-library", "loop-cross"):
        drive, truth = buildings.real_walk(DATA / "trials" / trial / "run04.csv")
        print(f"  {trial}: whole {rigid_error_m(close_loops(drive).place_m, truth):.2f} m", end="")
        for count in (2, 3, 4):
            parts = np.array_split(np.arange(len(truth)), count)
            paths = close_drives([part_of(drive, rows, k) for k, rows in enumerate(parts)])
            both = zip(*((path.place_m, truth[parts[k]]) for k, path in paths.items()), strict=True)
            print(
                f"; {len(paths)} of {count} {rigid_error_m(*map(np.concatenate, both)):.2f} m",
                end="",
            )
        print()


def halves(folder, _seeds):
    """The second half of each real walk, with four sets of wheels, updates a map of the first."""
    for trial in ("loop-square", "loop-library", "loop-cross"):
        files, old = DATA / "trials" / trial, folder / "old.tif"
        run("map", "grid", files / "survey.csv.gz", "--cell-m", 0.25, "--out", old)
        logs = sorted(files.glob("run0[0-3].csv"))
        results = [run("map", "update", old, log, "--out", folder / "new.tif") for log in logs]
        print(f"  {trial}:", [one and {k: len(one[k]) for k in KINDS} for one in results])


def surveyed(folder, field, route, seed):
    """A map from true places, so that it is in the building's frame."""
    drive, truth = drive_through(route, seed, field=field, rate_hz=5, drift=0, noise_nt=150)
    yaw_rad = drive.yaw_rad + np.angle(np.vdot(np.diff(drive.place_m), np.diff(truth)))
    survey = dataclasses.replace(drive, yaw_rad=yaw_rad)
    save_drive(folder / "survey.csv", survey, x=truth.real, y=truth.imag)
    run(
        "map",
        "grid",
        folder / "survey.csv",
        "--cell-m",
        0.25,
        "--gap-m",
        1,
        "--out",
        folder / "0.tif",
    )
    return folder / "0.tif"


def logged(folder, field, route, seed):
    iron_nt = np.random.default_rng(seed).normal(0, 1000, 3)
    robot = {"rate_hz": 5, "drift": 1, "noise_nt": 150, "iron_nt": iron_nt}
    drive, truth = drive_through(route, seed, field=field, **robot)
    return save_drive(folder / "log.csv", drive), drive, truth


def steady(folder, seeds):
    """Twenty updates in a row of a map from `map slam`, in a building that does not change."""
    for seed in seeds[:3]:
        route = buildings.errands(300, seed, blocks=(2, 2))
        field, first = buildings.steel(route, seed), folder / "0.tif"
        run("map", "slam", logged(folder, field, route, seed)[0], "--cell-m", 0.25, "--out", first)
        written = 0
        for k in range(20):
            start = np.random.default_rng([seed, k]).integers(len(route) - 8)
            log = logged(folder, field, route[start : start + 9], 1000 * seed + k + 1)[0]
            facts = run("map", "update", folder / f"{k}.tif", log, "--out", folder / f"{k + 1}.tif")
            written += bool(facts["added"] or facts["changed"])
        before, after = (open_map(folder / f"{k}.tif") for k in (0, 20))
        rows, cols = np.nonzero(np.isfinite(before.anomaly_nt))
        old_nt = before.anomaly_nt[rows, cols]
        change_nt = after.anomaly_at(*before.grid.to_geodetic(rows, cols)) - old_nt
        slopes = np.nan_to_num(np.gradient(before.anomaly_nt))[:, rows, cols].T
        cells = np.linalg.norm(np.linalg.lstsq(slopes, np.nan_to_num(change_nt), None)[0])
        sizes = [(folder / f"{k}.tif").stat().st_size for k in (0, 20)]
        print(f"  seed {seed}: {written} wrote; moved {cells:.3f} cells; bytes {sizes}", flush=True)


def like_rounds(seed):
    rng = np.random.default_rng(seed)
    orders = (rng.permutation(6)[: rng.integers(2, 4)] for _ in range(2))
    return [buildings.round_of(order, rng.uniform(0, 15)) for order in orders]


def joins(_folder, seeds):
    """Two drives of two or three aisles each, of six that are alike; and of two other buildings."""

    def in_like_aisles(seed):
        field = buildings.warehouse(seed, stock_nt=(1, 1000)[seed % 2])
        return [(route, field) for route in like_rounds(seed)]

    def in_grids(seed, apart):
        fields = [buildings.steel([0, 48 + 36j], seed + k * apart) for k in (0, 1)]
        return [(buildings.errands(200, 2 * seed + k)[3 * k :], fields[k]) for k in (0, 1)]

    cases = {"like aisles": in_like_aisles, "two buildings": lambda seed: in_grids(seed, 5000)}
    for name, case in (cases | {"one building": lambda seed: in_grids(seed, 0)}).items():
        counts = np.zeros((2, 2), int)
        for seed in seeds:
            irons_nt = np.random.default_rng(seed).normal(0, 10_000, (2, 3))
            (first, first_m), (second, second_m) = (
                drive_through(
                    route, 2 * seed + k, field=field, rate_hz=5, drift=1, iron_nt=irons_nt[k]
                )
                for k, (route, field) in enumerate(case(seed))
            )
            for by, more in enumerate(({}, {"vector_nt": None})):
                paths = close_drives([dataclasses.replace(one, **more) for one in (first, second)])
                if len(paths) == 2:
                    apart_m = np.abs(paths[1].place_m[:, None] - paths[0].place_m)
                    truly_m = np.abs(second_m - first_m[apart_m.argmin(1)])[apart_m.min(1) < 0.7]
                    counts[by] += 1, name == "two buildings" or np.median(truly_m) > WRONG_M
        print(f"  {name}, {len(seeds)} seeds: joined, wrongly {counts[0]}; by the size {counts[1]}")


def aisles(folder, seeds):
    """Updates of a map of three like aisles, by drives through any of six, some restocked."""
    counts = Counter()
    for seed in seeds:
        field = buildings.warehouse(seed, stock_nt=(1, 1000, 1000)[seed % 3])
        old = surveyed(folder, field, buildings.round_of((0, 1, 2)), seed)
        field = buildings.warehouse(seed, stock_seed=seed + 500) if seed % 3 == 2 else field
        route = like_rounds(seed)[0]
        if seed % 2:
            aisle_m = route[2].imag * 1j
            field = with_more(field, buildings.rack(8 + aisle_m, 22 + aisle_m, seed))
        log, _, truth = logged(folder, field, route, seed + 1)
        facts = run("map", "update", old, log, "--out", folder / "new.tif")
        counts[outcome(facts, truth)] += 1
    print(f"  {dict(counts)}")


def outcome(facts, truth_m):
    written = facts["added"] + facts["changed"] if facts else []
    ends_m = [complex(*one[end]) for one in written for end in ("from_m", "to_m")]
    if any(np.abs(truth_m - end_m).min() > WRONG_M for end_m in ends_m):
        return "written wrongly"
    return "written" if written else "unchanged" if facts else "refused"


def racks(folder, seeds):
    """The shared missions in like aisles, as updates: five drives of each case in ten halls."""
    counts, old = {}, folder / "old.tif"
    for seed in seeds[:10]:
        for case in ("aisles", "aisles-restocked", "aisles-lifted", "aisles-unmapped"):
            trial, _, drives = mission(folder, case, seed, 5)
            if case in ("aisles", "aisles-unmapped"):
                run("map", "grid", trial / "survey.csv.gz", "--cell-m", 0.25, "--out", old)
            for log, _ in drives:
                truth = pd.read_csv(log.with_suffix(".truth.csv"))
                facts = run("map", "update", old, log, "--out", folder / "new.tif")
                truth_m = places(truth, MapFrame(*open_map(old).grid.origin))
                counts.setdefault(case, Counter())[outcome(facts, truth_m)] += 1
        print(f"  to seed {seed}:", {case: dict(one) for case, one in counts.items()}, flush=True)


def forklifts(folder, seeds):
    """A vehicle 1.5 m away stands, meets or overtakes the robot; or there is a new rack."""
    route, counts = buildings.round_of((0, 1, 2)), {}
    for seed in seeds[:10]:
        field = buildings.steel(route, seed)
        old = surveyed(folder, field, route, seed)
        _, drive, truth = logged(folder, field, route, seed + 1)
        row, source = (
            np.abs(truth - (15 + 4j)).argmin(),
            buildings.rack(0, 0, seed, anomaly_nt=60_000),
        )
        logs = {}
        for name, speed_mps in {"stands": 0, "meets": 2, "overtakes": -2}.items():
            at_m = 15 + 5.5j + speed_mps * (drive.time_s - drive.time_s[row])
            logs[name] = drive_through(
                route,
                seed + 1,
                field=with_more(field, lambda z, at_m=at_m, near=source: near(z - at_m)),
                rate_hz=5,
                drift=1,
            )[0]
        for length_m in (6, 12):
            more = buildings.rack(9 + 4.5j, 9 + length_m + 4.5j, seed)
            logs[f"rack of {length_m} m"] = logged(folder, with_more(field, more), route, seed + 1)[
                1
            ]
        for name, one in logs.items():
            facts = run(
                "map",
                "update",
                old,
                save_drive(folder / "log.csv", one),
                "--out",
                folder / "new.tif",
            )
            counts[name] = counts.get(name, 0) + np.array([bool(facts and facts[k]) for k in KINDS])
    print(f"  of {len(seeds[:10])}, {KINDS}: {counts}")


def picture(folder, _seeds):
    """Draws the manual's picture again."""
    ring, field = buildings.laps(1, 20, 10)[:5], buildings.steel([-5 - 5j, 45 + 15j], 3)
    old = surveyed(folder, field, [*ring, 20], 3)
    field = with_more(field, buildings.rack(3 + 0.6j, 17 + 0.6j, 3, anomaly_nt=7000))
    route = [20 + 10j, 10j, 0, 20, 20 + 10j, 35 + 10j, 35, 20, 20 + 10j, 10j]
    plot = Path(__file__).resolve().parents[1] / "docs/images/update.png"
    log = logged(folder, field, route, 4)[0]
    run("map", "update", old, log, "--out", folder / "new.tif", "--plot", plot)


KINDS = ("added", "changed", "unconfirmed", "unsure")
PARTS = {
    part.__name__: part
    for part in (walks, halves, joins, moved, steady, aisles, racks, forklifts, align)
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=", ".join(PARTS))
    parser.add_argument("--seed", type=int, default=400)
    parser.add_argument("--count", type=int, default=50, help="of seeds, at most")
    given = parser.parse_args()
    for name in given.parts or PARTS:
        part = picture if name == "picture" else PARTS[name]
        print(f"{name}: {part.__doc__}", flush=True)
        with tempfile.TemporaryDirectory() as scratch:
            part(Path(scratch), range(given.seed, given.seed + given.count))
