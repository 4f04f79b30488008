"""Faults of the fixes, the odometry and the ground, at random times, sizes, speeds and rates.

The journeys are those of test/faults.py, and need no real data. Seeds below 100 were tuned on.
"""

import argparse
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np

sys.path.append(str(Path(__file__).resolve().parents[2] / "test"))
import faults  # noqa: E402

HEADING = (
    f"{'':20}{'misled':>7}{'most m':>8}{'over PL':>8}{'most m':>8}{'alerts':>7}{'after s':>8}"
    f"{'recover':>8}{'after s':>8}{'most s':>7}{'locked':>7}{'in 95%':>7}{'late rms m':>11}"
    f"{'σ m':>9}"
)


def figures(case: int, seed: int) -> list[float]:
    one = faults.tracked(*faults.trip_with(*faults.CASES[case], seed))
    late, inside = slice(len(one.locked) * 3 // 4, None), one.locked & (one.nees < 5.991)
    rms_m = np.sqrt(np.mean(one.error_m[late] ** 2))
    sigma_m = np.sqrt(np.mean([np.trace(row.covariance_en_m2) for row in one.estimates[late]]))
    times_s = one.alert_s, one.recovery_s
    return [
        one.misled_m,
        one.unbounded_m,
        *times_s,
        one.locked.mean(),
        inside.mean(),
        rms_m,
        sigma_m,
    ]


def line(label: str, runs: np.ndarray) -> str:
    """Counts of runs, each with the most or the median among them."""
    misled_m, unbounded_m, alert_s, recovery_s, locked, inside, rms_m, sigma_m = runs.T
    alert_s, recovery_s = (one[np.isfinite(one)] for one in (alert_s, recovery_s))
    alert, recovery, slowest = (
        f"{how(times_s):.1f}" if len(times_s) else "-"
        for how, times_s in ((np.median, alert_s), (np.median, recovery_s), (max, recovery_s))
    )
    return (
        f"{label:20}{np.count_nonzero(misled_m):7}{misled_m.max():8.1f}"
        f"{np.count_nonzero(unbounded_m):8}{unbounded_m.max():8.1f}{len(alert_s):7}{alert:>8}"
        f"{len(recovery_s):8}{recovery:>8}{slowest:>7}{locked.mean():7.0%}"
        f"{inside.sum() / max(locked.sum(), 1e-9):7.0%}{np.median(rms_m):11.2f}"
        f"{np.median(sigma_m):9.2f}"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", help="words, with commas between")
    parser.add_argument("--runs", type=int, default=20)
    parser.add_argument("--seed", type=int, default=100, help="of the first run")
    parser.add_argument("--jobs", type=int, default=2)
    arguments = parser.parse_args()
    seeds = range(arguments.seed, arguments.seed + arguments.runs)
    print(HEADING)
    with ProcessPoolExecutor(arguments.jobs) as pool:
        for case, (where, fault) in enumerate(faults.CASES):
            label = f"{where} {fault.__name__}"
            if any(word in label for word in arguments.only.split(",")):
                runs = np.array(list(pool.map(partial(figures, case), seeds)))
                print(line(label, runs), flush=True)


if __name__ == "__main__":
    main()
