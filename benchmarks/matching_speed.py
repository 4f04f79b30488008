"""Query time, preparation and first fix on synthetic maps of 1.3 and 13 million cells.

Queries are four sensors on a random cell's corners with the noise of a 1.5 s budget, three
years after the date of the index. Times are processor time. `--small` leaves out the large map.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from scipy.spatial import cKDTree

from qmag_nav.fieldmap.opening import open_map
from qmag_nav.geo.dates import parse_date
from qmag_nav.localization.snapshot.cell_search import ALL_CORNERS, CellQuery
from qmag_nav.localization.snapshot.coarse_to_fine import coarse_to_fine
from qmag_nav.localization.snapshot.feature_index import TO_FEATURES
from qmag_nav.localization.snapshot.layers import MapLayers
from qmag_nav.localization.snapshot.matcher import MatchingSettings, SnapshotMatcher
from qmag_nav.localization.snapshot.misfit import Misfit

SHAPES = ((854, 1523), (2700, 4816))
# About the paper's map: cells of 30 arc-seconds, and slopes of some 0.04 nT/m.
TERRAIN = ("--cell-m", 900, "--centre", 38, -96, "--amplitude-nt", 150, "--source-depth-m", 1000)
INDEX_DATE, QUERY_DATE = "2022-06-01", "2025-06-01"
SIGMA_NT = 0.29
ROUNDS = 10
# Runs a module and reports its own peak memory, which a child's rusage mixes with its parent's.
MEASURED = """
import atexit, runpy, sys
peak = lambda: [line for line in open('/proc/self/status') if 'VmHWM' in line][0]
atexit.register(lambda: print(peak(), file=sys.stderr))
runpy.run_module(sys.argv.pop(1), run_name='__main__', alter_sys=True)
"""


def run(module, *arguments):
    """The output, processor seconds, wall seconds and peak MB of a fresh process."""
    command = [sys.executable, "-c", MEASURED, module, *map(str, arguments)]
    before = os.times()
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    spent = np.subtract(os.times(), before)
    return done.stdout, spent[2] + spent[3], spent[4], int(done.stderr.split()[-2]) * 1024 / 1e6


def race(searches, readings_nt, cells):
    """Median ms and share of true cells. The searches take turns, so load is the same for all."""
    results = {name: [] for name in searches}
    for turn in np.array_split(np.arange(len(cells)), ROUNDS):
        for name, (search, each_round) in searches.items():
            for query in turn[:each_round]:
                start_s = time.process_time()
                found = search(readings_nt[query])
                results[name].append((time.process_time() - start_s, found == cells[query]))
    return {
        name: (1e3 * np.median([s for s, _ in rows]), np.mean([right for _, right in rows]))
        for name, rows in results.items()
    }


def query_times(field_map, search, metric, readings_nt, cells):
    covariance, settings = SIGMA_NT**2 * np.eye(4), MatchingSettings(metric=metric)
    matcher = SnapshotMatcher(field_map, settings)
    nodes, cols = search.field.raster_nt, search.field.shape[1]
    turn = TO_FEATURES[: 3 if metric == "gradient" else 4].T
    corners = [nodes[1:, :-1], nodes[1:, 1:], nodes[:-1, :-1], nodes[:-1, 1:]]
    start_s = time.process_time()
    tree = cKDTree(np.stack(corners, -1).reshape(-1, 4) @ turn, balanced_tree=False)
    tree_s = time.process_time() - start_s

    def query(field_nt):
        return CellQuery(Misfit(field_nt, covariance, metric))

    def algorithm_1(field_nt):
        asked = query(field_nt)
        return coarse_to_fine(search, asked, asked.misfit, settings).best

    def by_tree(field_nt):
        found = tree.query(field_nt @ turn)[1]
        return found + found // (cols - 1)

    def whole_fix(field_nt):
        fix = matcher.match_corners(field_nt, covariance, search.field.time_s)
        row, col = np.nan_to_num(field_map.grid.to_pixel(fix.latitude, fix.longitude))
        return int(row) * cols + int(col)

    times = race(
        {
            "full scan": (lambda field_nt: search.scan(query(field_nt)).best, 1),
            "Algorithm 1": (algorithm_1, 5),
            "exact": (lambda field_nt: search.exact(query(field_nt)).best, 200),
            "k-d tree": (by_tree, 200),
            "whole fix": (whole_fix, 20),
        },
        readings_nt,
        cells,
    )
    for name, (median_ms, share) in times.items():
        print(f"  {metric:<9}{name:<12}{median_ms:9.3f} ms, true cell {share:4.0%}")
    print(f"  {metric:<9}the k-d tree took {tree_s:.1f} s to build, for this date and noise alone")
    return {name: median_ms for name, (median_ms, _) in times.items()}


def measure(shape, folder):
    print(f"{shape[0] * shape[1] / 1e6:.1f} million cells")
    source, prepared = folder / "map.tif", folder / "map.qmap"
    run("qmag_nav.fieldmap.synthetic", source, "--shape", *shape, *TERRAIN)
    prepare = ("map", "prepare", source, "--out", prepared, "--date", INDEX_DATE)
    _, prepare_s, prepare_wall_s, prepare_mb = run("qmag_nav.cli.main", *prepare)

    field_map, rng = open_map(prepared), np.random.default_rng(0)
    search = MapLayers(field_map).search(parse_date(QUERY_DATE))
    cells = rng.integers(0, np.array(shape) - 1, (200 * ROUNDS, 2)) @ (shape[1], 1)
    readings_nt = rng.normal(search.field.corners_nt(cells, ALL_CORNERS).T, SIGMA_NT)
    corners = ",".join(map(str, readings_nt[0]))
    fix = ("--date", QUERY_DATE, "--corners", corners, "--sigma-nt", SIGMA_NT, "--json")
    answer, fix_s, fix_wall_s, fix_mb = run("qmag_nav.cli.main", "fix", "--map", prepared, *fix)
    print(f"  prepare   {prepare_s:.1f} s ({prepare_wall_s:.1f} s wall), {prepare_mb:.0f} MB")
    print(f"  first fix {fix_s:.2f} s ({fix_wall_s:.2f} s wall), {fix_mb:.0f} MB,", end=" ")
    print(json.loads(answer)["status"])
    corner, gradient = (
        query_times(field_map, search, metric, readings_nt, cells)
        for metric in ("corner", "gradient")
    )
    costs = {
        "prepare, s": prepare_s,
        "prepare, MB": prepare_mb,
        "file, MB": prepared.stat().st_size / 1e6,
        "first fix, s": fix_s,
        "first fix, MB": fix_mb,
        "corner query, ms": corner["exact"],
        "gradient query, ms": gradient["exact"],
    }
    speedups = {
        "corner, against Algorithm 1": (corner["Algorithm 1"] / corner["exact"], 100),
        "corner, against a full scan": (corner["full scan"] / corner["exact"], 1000),
        "gradient, against Algorithm 1": (gradient["Algorithm 1"] / gradient["exact"], 30),
    }
    return costs, speedups


def main():
    if not Path("/proc/self/status").exists():
        print("skipped: peak memory is read from Linux's /proc")
        return
    results = []
    for shape in SHAPES[: 1 if "--small" in sys.argv else 2]:
        with tempfile.TemporaryDirectory() as folder:
            results.append(measure(shape, Path(folder)))
    if len(results) < 2:
        return
    (small, _), (large, speedups) = results
    print("Targets at 13 million cells")
    for name, (ratio, target) in speedups.items():
        print(f"  {name:<32}{ratio:8.0f} ×  (at least {target})")
    limits = {"prepare, s": 60, "prepare, MB": 2000, "first fix, s": 2, "first fix, MB": 500}
    for name, limit in limits.items():
        print(f"  {name:<32}{large[name]:8.1f}    (at most {limit})")
    print("Growth for 10 times the cells (at most 10)")
    for name in large:
        growth = large[name] / small[name]
        print(f"  {name:<20}{small[name]:9.3g} to {large[name]:7.3g}: {growth:.1f} ×")


if __name__ == "__main__":
    main()
