"""Simulated satellite fixes on the Britain flights: true, stopping, jumping and dragged away."""

import argparse
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial

import numpy as np
import runs

from qmag_nav import Tracker
from qmag_nav.localization.inputs import GnssFix

SIGMA_M = 3.0
ONSET_S = 300
JUMPS_M = (100, 300, 1000)
DRAGS_MPS = (1, 3, 10)


@cache
def tracker() -> Tracker:
    return Tracker(runs.field_map("britain"))


def fly(number: int, kind: str, size: float) -> tuple[bool, float, float, bool]:
    """Whether there was an alarm, the worst and the last error, and whether a lock was lost."""
    run, rng = runs.recordings("britain")[number], np.random.default_rng(number)
    after_s = np.maximum(run.time_s - run.time_s[0] - ONSET_S, 0)
    offset_m = rng.normal(0, SIGMA_M, (len(after_s), 2)) @ [1, 1j]
    offset_m += (
        size * np.exp(2j * np.pi * rng.random()) * (after_s if kind == "drag" else after_s > 0)
    )
    azimuth = 90 - np.degrees(np.angle(offset_m))
    longitude, latitude, _ = runs.GEOD.fwd(*run.truth.T[::-1], azimuth, np.abs(offset_m))
    rows = np.c_[run.time_s, latitude, longitude][(after_s == 0) | (kind != "stop")]
    tracker().reset()
    estimates = runs.track(tracker(), run, [GnssFix(*row, SIGMA_M) for row in rows.tolist()])
    error_m, _ = runs.errors(run, estimates)
    is_refused = [one.gnss_alarm for one in estimates]
    followed_m = error_m[: np.argmax(is_refused) + 1].max() if any(is_refused) else error_m.max()
    has_gap = any(
        one.status != "locked" for one, s in zip(estimates, after_s, strict=True) if s < 60
    )
    return any(is_refused), followed_m, error_m[-1], has_gap


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--every", type=int, default=3, help="of the flights, for false fixes")
    parser.add_argument("--jobs", type=int, default=2)
    arguments = parser.parse_args()
    runs.require_data()
    cases = [("true", 0), ("stop", 0), *(("jump", m) for m in JUMPS_M)]
    print("case     flights  alarms  median error: worst so far, last  unlocked by 60 s")
    for kind, size in cases + [("drag", mps) for mps in DRAGS_MPS]:
        flights = range(
            0, len(runs.recordings("britain")), 1 if kind == "true" else arguments.every
        )
        with ProcessPoolExecutor(arguments.jobs) as pool:
            found = np.array(list(pool.map(partial(fly, kind=kind, size=size), flights)))
        alarms, _, _, gaps = found.sum(axis=0)
        _, worst_m, last_m, _ = np.median(found, axis=0)
        errors = f"{worst_m:21.0f} m{last_m:7.0f} m"
        print(f"{kind} {size:<5}{len(found):7}{alarms:8.0f}{errors}{gaps:18.0f}", flush=True)


if __name__ == "__main__":
    main()
