"""The tracker with default settings on every real trial and every harder flight, by its targets.

The whole table is about half an hour of CPU; --only takes the rows whose labels hold a word.
"""

import argparse
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
import runs
from rich.progress import track
from scipy import ndimage

from qmag_nav import FieldMap, Tracker

CUT_M = 25_000
WRONG_BY_M = 5_000
CASES = ["plain", "good-ins", "cheap-ins", "air-data", "gusts"]
CASES += ["offset", "switching", "warm-up", "storm", "bad-guess"]
CASE_TARGETS = {"good-ins": "<= 280 m", "cheap-ins": "<= 1000 m", "air-data": "<= 720 m"}
VECTOR_TARGETS = {"mall": "<= 4 m, locked >= 40%"}
COLD_TARGETS = dict.fromkeys(runs.BUILDINGS[:2], "of the size's: error <= 0.8, first lock <= 0.5")


class Row(NamedTuple):
    name: str
    how: str = "guess"  # or cold, wrong, smooth, cut, mirror or 250 m
    target: str = ""
    both_ways: bool = False
    vector: bool = False

    @property
    def label(self) -> str:
        return (
            f"{self.name}, {'both ways' if self.both_ways else self.how}{', vector' * self.vector}"
        )


ROWS = [
    Row("rio-west", target="<= 488 m, locked >= 87%, >= 200 x real time"),
    Row("wisconsin", target="<= 335 m, locked >= 89%"),
    Row("dykes", target="<= 89 m"),
    Row("osborne-west", target="<= 62 m"),
    Row("loop-square", target="<= 0.18 m"),
    Row("loop-library", target="<= 0.59 m, locked >= 75%"),
    Row("loop-cross"),
    Row("mall", target="<= 7.5 m"),
    *(Row(name, "cold", "locked >= 40%" * (name == "wisconsin")) for name in runs.TRIALS),
    *(Row(name, "guess", VECTOR_TARGETS.get(name, ""), vector=True) for name in runs.BUILDINGS),
    *(Row(name, "cold", COLD_TARGETS.get(name, ""), vector=True) for name in runs.BUILDINGS),
    *(Row(name, "mirror", "none locks", vector=True) for name in runs.BUILDINGS),
    Row("britain", target="<= 417 m, locked >= 89%"),
    Row("britain", "cold", "first lock <= 35 km"),
    Row("britain", "250 m", "within 10% of the 500 m map"),
    Row("britain", "cut", "none locks"),
    Row("britain", "wrong"),
    Row("britain", "smooth"),
    *(Row(name) for name in runs.MISSIONS),
    *(Row(case, target=CASE_TARGETS.get(case, ""), both_ways=True) for case in CASES),
]


def resampled(field_map: FieldMap) -> FieldMap:
    """Linearly, to half the cell."""
    values, t = field_map.anomaly_nt, field_map.grid.transform
    for _ in range(2):
        finer = np.repeat(values, 2, axis=0)[:-1]
        finer[1::2] = (values[:-1] + values[1:]) / 2
        values = finer.T
    transform = (t.a / 2, 0, t.c + t.a / 4, 0, t.e / 2, t.f + t.e / 4)
    return FieldMap(values, field_map.grid.moved(transform, values.shape))


def without_ground(field_map: FieldMap, run: runs.Recording) -> FieldMap:
    is_far = np.ones(field_map.grid.shape, bool)
    pixel = np.rint(field_map.grid.to_pixel(*run.truth.T)).astype(int)
    is_far[tuple(np.clip(pixel.T, 0, np.subtract(is_far.shape, 1)).T)] = False
    is_far = ndimage.distance_transform_edt(is_far) > CUT_M / field_map.grid.cell_size_m
    return FieldMap(np.where(is_far, field_map.anomaly_nt, np.nan), field_map.grid)


def mirrored(run: runs.Recording) -> runs.Recording:
    """A drive through the building's mirror image: real fields, on no place of the map."""
    return replace(
        run, odometry=run.odometry * [1, -1, 1, -1], vector_nt=run.vector_nt * [1, -1, 1]
    )


@cache
def kept_tracker(map_name: str, vector: bool, how: str) -> Tracker:
    field_map = runs.field_map(map_name, vector)
    return Tracker(
        resampled(field_map) if how == "250 m" else field_map, keep_history=how == "smooth"
    )


def score(row: Row, reverse: bool, number: int, seed: int = 0) -> runs.Score:
    run, map_name = runs.recordings(row.name, reverse, seed)[number], row.name
    map_name = map_name if map_name in runs.TRIALS else "britain"
    if row.how == "cut":
        tracker = Tracker(without_ground(runs.field_map(map_name), run))
    else:
        how = row.how if row.how in ("250 m", "smooth") else ""
        tracker = kept_tracker(map_name, row.vector, how)
        tracker.reset()
    if row.how == "mirror":
        run = mirrored(run)
    guess = run.guess
    if row.how == "wrong":
        longitude, latitude, _ = runs.GEOD.fwd(guess.longitude, guess.latitude, 45, WRONG_BY_M)
        guess = replace(guess, latitude=latitude, longitude=longitude)
    if row.how not in ("cold", "cut", "mirror"):
        tracker.set_start(guess)
    began_s = time.process_time()
    estimates = runs.track(tracker, run)
    return runs.score(run, tracker.smoothed() if row.how == "smooth" else estimates, began_s)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", help="words, with commas between")
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument(
        "--seed", type=int, default=0, help="of the simulated faults; 0 was tuned on"
    )
    arguments = parser.parse_args()
    runs.require_data()
    print(
        "For every row: none misled or over its level, 90-99% in the ellipse, and PL/rms under 6."
    )
    print("In all the harder cases together: at most 1 misled, and 2 over their level.")
    print(runs.HEADING + "  target")
    with ProcessPoolExecutor(arguments.jobs) as pool:
        for row in ROWS:
            if not any(word in row.label for word in arguments.only.split(",")):
                continue
            runs.field_map(row.name if row.name in runs.TRIALS else "britain", row.vector)
            count = len(runs.recordings(row.name, False, arguments.seed))
            jobs = [(way, k) for way in (False, True)[: 1 + row.both_ways] for k in range(count)]
            pending = [pool.submit(score, row, *job, arguments.seed) for job in jobs]
            scores = [one.result() for one in track(pending, row.label, transient=True)]
            print(f"{runs.line(row.label, scores)}  {row.target}", flush=True)


if __name__ == "__main__":
    main()
