"""Flights by airspeed and compass in a gusty wind, which lose GNSS or never have it. Simulated."""

import argparse
import sys
from pathlib import Path

import numpy as np

from qmag_nav import TrackerSettings

sys.path.append(str(Path(__file__).resolve().parents[2] / "test"))
import faults  # noqa: E402


def flown(where, odometry, seed):
    trip, rng = faults.trip_with(where, lambda *_: None, seed, rate_hz=2)
    wind_mps = faults.windy(trip, rng)
    found = faults.tracked(trip, rng, settings=TrackerSettings(odometry=odometry))
    rows = trip.time_s > trip.onset_s
    reckoned_m = (np.cumsum(trip.steps) - trip.place)[rows]
    flow_mps = np.array([one.motion.flow_mps for one in found.estimates])
    locked = found.locked & rows
    return (
        np.sqrt(np.mean(found.error_m[rows] ** 2)),
        np.sqrt(np.mean(np.abs(reckoned_m - reckoned_m[0]) ** 2)),
        np.nanmedian(np.r_[np.abs(flow_mps - wind_mps)[rows], np.inf]),
        locked.sum() / rows.sum(),
        np.sum(found.nees[locked] < 5.991) / max(locked.sum(), 1),
        found.misled_m > 0,
        found.unbounded_m > 0,
        any(one.gnss_alarm for one in found.estimates),
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first-seed", type=int, default=100)
    parser.add_argument("--flights", type=int, default=40)
    given = parser.parse_args()
    seeds = range(given.first_seed, given.first_seed + given.flights)
    for where, label in (("fixes", "after GNSS"), ("air", "from a guess")):
        for odometry in ("air", "auto"):
            runs = np.array([flown(where, odometry, seed) for seed in seeds])
            drms_m, reckoned_m, wind_mps = np.median(runs[:, :3], axis=0)
            inside = np.average(runs[:, 4], weights=runs[:, 3])
            misled, unbounded, alarms = runs[:, 5:].sum(axis=0).astype(int)
            print(
                f"{label}, odometry {odometry}: median DRMS {drms_m:.0f} m, dead reckoning "
                f"{reckoned_m:.0f} m, wind {wind_mps:.1f} m/s off; {runs[:, 3].mean():.0%} locked, "
                f"{inside:.1%} in the ellipse; of {len(runs)} flights {misled} misled, {unbounded} "
                f"outside the protection level, {alarms} with a false alarm",
                flush=True,
            )


if __name__ == "__main__":
    main()
