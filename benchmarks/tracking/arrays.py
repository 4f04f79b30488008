"""Several sensors against one on the same runs: formations on real lines, and simulated arrays.

The whole table is about a quarter of an hour of CPU; --only takes the rows that hold a word.
"""

import argparse
import time
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import runs

from qmag_nav import FieldMap, StartGuess, Tracker, TrackerSettings, open_map
from qmag_nav.pipeline.corrections import Corrections
from qmag_nav.tracks.offline import follow, open_log

FORMATION = "error <= 1, and 0.75 over all; from cold, first lock <= 0.6"
# The array, the one sensor that it is set against, the starts and the target.
ROWS = [
    *((f"{name}-formation", name, "guess cold", FORMATION) for name in runs.TRIALS[:4]),
    *((f"{name}-formation", name, "turned", "none locks") for name in runs.TRIALS[1:4]),
    ("wingtips-storm", "storm", "guess", "error <= 0.7"),
    ("hall-array", "hall", "guess cold", "from cold, first lock <= 0.6"),
    ("aisles-array", "aisles", "guess cold", "the right aisle from cold"),
]


@cache
def folder(name: str, seed: int, vehicles: int) -> Path:
    """A trial, or a formation or a mission that is written once."""
    import formations
    import missions

    if name in runs.TRIALS:
        return runs.DATA / "trials" / name
    trial = name.removesuffix("-formation")
    path = runs.WORK / (f"{vehicles}-vehicles" if trial != name else f"seed-{seed}") / name
    if not (path / "trial.json").exists() and trial != name:
        formations.write(runs.DATA / "trials" / trial, path, vehicles)
    elif not (path / "trial.json").exists():
        missions.write(path.parent, name, seed=seed)
    return path


@cache
def field_map(path: Path) -> FieldMap:
    sizes, trial = runs.sizes(path), path.name.split("-formation")[0]
    if trial in runs.TRIALS or "map" in sizes:
        return runs.field_map(trial)
    grid = path.with_name(trial.split("-")[0] + ".tif")
    if not grid.exists():
        runs.grid(path / "survey.csv.gz", sizes["cell_m"], grid)
    return open_map(grid)


@cache
def kept_tracker(path: Path, is_turned: bool = False) -> Tracker:
    """A map turned by 180° has the same geology, and lacks the vehicle's ground."""
    if not is_turned:
        return Tracker(field_map(path))
    given = field_map(path)
    anomaly_nt, band_nt = (np.flip(one).copy() for one in (given.anomaly_nt, given.uncertainty_nt))
    heights = {"altitude_m": given.altitude_m, "altitude_span_m": given.altitude_span_m}
    turned = FieldMap(anomaly_nt, given.grid, uncertainty_nt=band_nt, **heights)
    return Tracker(turned, TrackerSettings(odometry="ins"))


def score(path: Path, name: str, guess: StartGuess | None, is_turned: bool = False) -> runs.Score:
    tracker, truth = kept_tracker(path, is_turned), pd.read_csv(path / f"{name}.truth.csv")
    tracker.reset()
    if guess:
        tracker.set_start(guess)
    began_s = time.process_time()
    estimates = [*follow(open_log(path / f"{name}.csv"), tracker, Corrections())]
    time_s, far_m = np.array([one.time_s for one in estimates]), runs.sizes(path)["far_m"]
    places = truth[["latitude", "longitude"]].to_numpy()
    run = runs.Recording(time_s, time_s, time_s, time_s, places, guess, far_m)
    return runs.score(run, estimates, began_s)


def medians(scores: list[runs.Score]) -> np.ndarray:
    return np.quantile([(one.drms_m, one.first_lock_m) for one in scores], 0.5, 0, method="higher")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", help="words, with commas between")
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--seed", type=int, default=0, help="of the missions; 0 to 5 were tuned on")
    parser.add_argument("--vehicles", type=int, default=3)
    arguments = parser.parse_args()
    runs.require_data()
    print(f"For every row: none misled.\n{runs.HEADING}")
    with ProcessPoolExecutor(arguments.jobs) as pool:
        for several, one, starts, target in ROWS:
            for start in starts.split():
                if not any(word in f"{several}, {start}" for word in arguments.only.split(",")):
                    continue
                found = []
                for name in (one, several):
                    field_map(path := folder(name, arguments.seed, arguments.vehicles))
                    pending = [
                        pool.submit(
                            score,
                            path,
                            run,
                            StartGuess(*at) if start == "guess" else None,
                            start == "turned",
                        )
                        for _, run, *at in pd.read_csv(path / "index.csv").itertuples()
                    ]
                    found.append([job.result() for job in pending])
                    print(runs.line(f"{name}, {start}", found[-1]), flush=True)
                error, first = medians(found[1]) / medians(found[0])
                print(f"  ratios: error {error:.2f}, first lock {first:.2f} (target: {target})")


if __name__ == "__main__":
    main()
