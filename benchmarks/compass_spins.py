"""Whether a compass's stated σ is honest, for spins off the axis in synthetic buildings."""

import argparse
import sys
import warnings
from pathlib import Path

import numpy as np

from qmag_nav.compensation.turns.fit import fit_compass
from qmag_nav.errors import InputWarning

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "test"))
from spins import errors_and_sigmas, spun  # noqa: E402

CASES = {
    "axis": {"lever_m": 0.0},
    "uniform": {"lever_m": 0.25, "is_stated": True, "anomaly_nt": 0.0},
    "5cm": {"lever_m": 0.05},
    "25cm": {"lever_m": 0.25},
    "25cm-given": {"lever_m": 0.25, "is_stated": True},
    "50cm": {"lever_m": 0.5},
    "50cm-given": {"lever_m": 0.5, "is_stated": True},
    "4-spots": {"lever_m": 0.25, "spots": 4},
    "4-spots-given": {"lever_m": 0.25, "spots": 4, "is_stated": True},
    "no-yaw-axis": {"lever_m": 0.0, "has_yaw": False},
    "no-yaw-25cm": {"lever_m": 0.25, "has_yaw": False},
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES), help=", ".join(CASES))
    parser.add_argument("--first-seed", type=int, default=9000)
    parser.add_argument("--seeds", type=int, default=100)
    options = parser.parse_args()
    warnings.simplefilter("ignore", InputWarning)
    print("Offset along the lever arm (nT) | across it (nT) | gains into up (%)")
    print("Each: median error, median σ; error/σ rms, within 2, worst")
    for name in options.cases:
        seeds = range(options.first_seed, options.first_seed + options.seeds)
        logs = (spun(seed, **CASES[name]) for seed in seeds)
        rows = np.array([errors_and_sigmas(fit_compass(log.turns), log) for log in logs])
        cells = []
        for (error, sigma), unit in zip(rows.transpose(1, 2, 0), (1, 1, 100), strict=True):
            ratio = error / sigma
            cells.append(
                f"{unit * np.median(error):7.2f} {unit * np.median(sigma):7.2f} "
                f"{np.sqrt(np.mean(ratio**2)):5.2f} {np.mean(ratio < 2):4.0%} {ratio.max():4.1f}"
            )
        print(f"{name:<14}", " | ".join(cells), flush=True)


if __name__ == "__main__":
    main()
