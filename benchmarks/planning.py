"""`qmag-nav plan` against the tracker: on real lines, on simulated pairs of routes, and for time.

All three parts are about 10 minutes of CPU.
"""

import argparse
import resource
import subprocess
import sys
import time
from pathlib import Path
from statistics import median
from typing import NamedTuple

import numpy as np
from real_data import DATA
from scipy.stats import spearmanr

from qmag_nav import FieldMap, StartGuess, Tracker
from qmag_nav.geo.frames import displace
from qmag_nav.planning.forecast import Forecast
from qmag_nav.planning.forecaster import Forecaster
from qmag_nav.planning.obstacles import Obstacles
from qmag_nav.planning.planner import plan_route
from qmag_nav.planning.vehicle import Vehicle
from qmag_nav.planning.waypoints import Place, Waypoints
from qmag_nav.simulation.world import SimulationSettings, World

sys.path.append(str(Path(__file__).resolve().parent / "tracking"))
import runs  # noqa: E402

BRITAIN = DATA / "maps/britain_500m.tif"
START_S, SPEED_MPS, SIGMA_M, APART_M, DETOUR = 1.7e9, 70.0, 500.0, 150_000.0, 1.2


class Pair(NamedTuple):
    foretold: Forecast
    flown: runs.Score


def flown(tracker: Tracker, run: runs.Recording, *, is_cold: bool = False) -> runs.Score:
    tracker.reset()
    if not is_cold:
        tracker.set_start(run.guess)
    began_s = time.process_time()
    return runs.score(run, runs.track(tracker, run), began_s)


def compare(label: str, pairs: list[Pair], cold: list[runs.Score]) -> None:
    foretold_m, flown_m = np.transpose([(f.rms_error_m, s.drms_m) for f, s in pairs])
    low, middle, high = np.quantile(foretold_m / flown_m, [0.1, 0.5, 0.9])
    print(
        f"{label:13}{len(pairs):3} runs: {median(foretold_m):.3g} / {median(flown_m):.3g} m, "
        f"ratio {middle:.2f} ({low:.2f} to {high:.2f}), "
        f"rank {spearmanr(foretold_m, flown_m)[0]:.2f}; "
        f"locked {np.mean([f.locked_share for f, _ in pairs]):.0%} / "
        f"{np.mean([s.locked for _, s in pairs]):.0%}; "
        f"first lock {median([f.first_lock_m for f, _ in pairs]):,.0f} / "
        f"{median([s.first_lock_m for _, s in pairs]):,.0f} m",
        end="",
    )
    if cold:
        foretold = median([f.cold_start_m for f, _ in pairs])
        print(f"; cold {foretold:,.0f} / {median([s.first_lock_m for s in cold]):,.0f} m", end="")
    print(flush=True)


def real_lines(_: argparse.Namespace) -> None:
    print("Foretold / flown. Targets on Britain: rank >= 0.4, ratio 0.7 to 1.4.")
    for name in ("britain", *runs.TRIALS):
        field_map, pairs, cold = runs.field_map(name), [], []
        tracker, recordings = Tracker(field_map), runs.recordings(name)
        routes = [Waypoints(*run.truth.T, run.altitude_m) for run in recordings]
        speeds = [
            one.length_m / np.ptp(r.time_s) for one, r in zip(routes, recordings, strict=True)
        ]
        vehicle = Vehicle(median(speeds), start_sigma_m=recordings[0].guess.sigma_m)
        forecaster = Forecaster(field_map, vehicle)
        for route, run in zip(routes, recordings, strict=True):
            pairs.append(Pair(forecaster.along(route), flown(tracker, run)))
            cold.append(flown(tracker, run, is_cold=True))
        compare(name, pairs, cold)


def random_ends(field_map: FieldMap, rng: np.random.Generator) -> tuple[Place, Place]:
    """With no gap on the straight line, which would make it easy to beat."""
    nodes = np.argwhere(np.isfinite(field_map.anomaly_nt))
    while True:
        start, turn = field_map.grid.to_geodetic(*rng.choice(nodes)), rng.uniform(0, 2 * np.pi)
        end = displace(*start, APART_M * np.cos(turn), APART_M * np.sin(turn))
        if Obstacles(field_map).spare(Waypoints.through(start, end)):
            return (float(start[0]), float(start[1])), (float(end[0]), float(end[1]))


def simulated(field_map: FieldMap, route: Waypoints, seed: int) -> runs.Recording:
    """The simulator's usual world, read every 4 s with 1 nT of noise."""
    world = World(field_map, SimulationSettings(seed=seed, speed_mps=SPEED_MPS), START_S, route)
    time_s, rng = START_S + np.arange(0, route.length_m / SPEED_MPS, 4.0), world.rng("benchmark")
    poses = [world.odometry(one_s) for one_s in time_s]
    guess = displace(route.latitude[0], route.longitude[0], *rng.normal(0, SIGMA_M, 2))
    return runs.Recording(
        time_s,
        world.field_nt(time_s) + rng.normal(0, 1, len(time_s)),
        np.full(len(time_s), world.altitude_m),
        np.array([(one.x_m, one.y_m, one.z_m, one.yaw_rad) for one in poses]),
        np.transpose(world.place(time_s)),
        StartGuess(*map(float, guess), SIGMA_M),
        2000.0,
    )


def planned_pairs(arguments: argparse.Namespace) -> None:
    print("Foretold / flown in simulation. Target: the planned median >= 25% below the straight.")
    field_map, rng = runs.field_map("britain"), np.random.default_rng(arguments.seed)
    tracker = Tracker(field_map)
    forecaster = Forecaster(field_map, Vehicle(SPEED_MPS, start_sigma_m=SIGMA_M))
    planned, straight = [], []
    for _ in range(arguments.pairs):
        plan = plan_route(forecaster, *random_ends(field_map, rng), DETOUR)
        seed = int(rng.integers(2**31))
        for pairs, forecast in ((planned, plan.best), (straight, plan.straight)):
            pairs.append(Pair(forecast, flown(tracker, simulated(field_map, forecast.route, seed))))
    compare("straight", straight, [])
    compare("planned", planned, [])
    planned_m, straight_m = ([one.flown.drms_m for one in pairs] for pairs in (planned, straight))
    print(
        f"The median is {1 - median(planned_m) / median(straight_m):.0%} lower, and the "
        f"median pair's {1 - median(np.divide(planned_m, straight_m)):.0%}; "
        f"{np.sum(np.less(planned_m, straight_m))} of {len(planned)} are better."
    )


def timings(arguments: argparse.Namespace) -> None:
    print("CPU time of the whole command. Targets: 3 s and 30 s.")
    start, end = random_ends(runs.field_map("britain"), np.random.default_rng(arguments.seed))
    for label, *words in (
        ("judging a route", "--route", DATA / "flights/britain/line000.truth.csv"),
        ("planning 150 km", "--from={},{}".format(*start), "--to={},{}".format(*end)),
        ("planning 950 km", "--from=50.5,-4.2", "--to=58.3,-4.2"),
    ):
        before = resource.getrusage(resource.RUSAGE_CHILDREN)
        command = [sys.executable, "-m", "qmag_nav.cli.main", "plan", "--map", BRITAIN, *words]
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
        after = resource.getrusage(resource.RUSAGE_CHILDREN)
        print(f"  {label}: {sum(after[:2]) - sum(before[:2]):.1f} s", flush=True)


def main() -> None:
    parts = {"lines": real_lines, "pairs": planned_pairs, "time": timings}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=parts)
    parser.add_argument("--pairs", type=int, default=30)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    runs.require_data()
    for name, part in parts.items():
        if arguments.only in (None, name):
            part(arguments)


if __name__ == "__main__":
    main()
