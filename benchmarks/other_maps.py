"""The tracker's defaults on real geology at other scales than Britain's.

A real grid stands for the true field. The navigator's map keeps every few rows of it, as survey
lines, and is linear between them. Simulated flights cross those lines at 70 m/s, with 1 nT of
noise, an offset of 20 nT and an INS that is 2 m/s out on each axis (both 1σ).
"""

import argparse
import warnings

import numpy as np
from real_data import DATA

from qmag_nav.fieldmap.field_map import FieldMap
from qmag_nav.fieldmap.interpolation import bilinear
from qmag_nav.fieldmap.opening import open_map
from qmag_nav.geo.frames import displace, offset_m
from qmag_nav.localization.estimate import Status
from qmag_nav.localization.inputs import FieldReading, OdometrySample, StartGuess
from qmag_nav.localization.tracker import Tracker
from qmag_nav.tracks.truth import CHI2_95

# File, and rows from one survey line to the next.
CASES = (
    ("blanca.gxf", 4),
    ("blanca.gxf", 10),
    ("wittichica_rtf.grd", 4),
    ("australia_409.nc", 2),
    ("kansas.tif", 2),
)
START_S, SPEED_MPS, DRIFT_MPS = 1.7e9, 70.0, 2.0


def resurveyed(truth: FieldMap, spacing: int) -> FieldMap:
    rows, cols = np.indices(truth.grid.shape)
    anomaly_nt = bilinear(truth.anomaly_nt[::spacing], rows / spacing, cols)
    return FieldMap(anomaly_nt, truth.grid, altitude_m=truth.altitude_m)


def crossing(truth: FieldMap, rng: np.random.Generator) -> np.ndarray:
    """The longest of some straight lines that cross no gap, as pixels a third of a cell apart."""
    nodes, best = np.argwhere(np.isfinite(truth.anomaly_nt)), np.zeros((0, 2))
    for start, end in rng.choice(nodes, (300, 2)):
        line = np.linspace(start, end, int(3 * np.hypot(*(end - start))))
        if len(line) > len(best) and np.isfinite(bilinear(truth.anomaly_nt, *line.T)).all():
            best = line
    return best


def fly(truth: FieldMap, tracker: Tracker, guess_m: float, rng: np.random.Generator) -> tuple:
    """For each row: whether it is locked, its error in metres, and its NEES."""
    places = np.array(truth.grid.to_geodetic(*crossing(truth, rng).T))
    steps_m = np.pad(offset_m(*places[:, :-1], *places[:, 1:]), ((0, 0), (1, 0)))
    elapsed_s = np.cumsum(np.hypot(*steps_m)) / SPEED_MPS
    odometry_m = np.cumsum(steps_m, axis=1) + rng.normal(0, DRIFT_MPS, (2, 1)) * elapsed_s
    fields_nt = truth.total_at(*places, START_S) + rng.normal(rng.normal(0, 20), 1, len(elapsed_s))
    guess = displace(*places[:, 0], *rng.normal(0, guess_m, 2))
    tracker.reset()
    if guess_m:
        tracker.set_start(StartGuess(*map(float, guess), guess_m))
    for time_s, x_m, y_m, field_nt in np.c_[START_S + elapsed_s, odometry_m.T, fields_nt].tolist():
        tracker.add_odometry(OdometrySample(time_s, x_m, y_m))
        tracker.add_reading(FieldReading(time_s, field_nt, 1.0))
    track = tracker.finish()
    locked = np.array([estimate.status is Status.LOCKED for estimate in track])
    found = np.array([(estimate.latitude, estimate.longitude) for estimate in track]).T
    miss_m = np.transpose(offset_m(*places, *found))
    nees = np.zeros(len(track))
    for row in np.flatnonzero(locked):
        nees[row] = miss_m[row] @ np.linalg.solve(track[row].covariance_en_m2, miss_m[row])
    return locked, np.hypot(*miss_m.T), nees


def report(name: str, runs: list[tuple], far_m: float) -> None:
    locked, error_m, nees = (np.concatenate(part) for part in zip(*runs, strict=True))
    late = np.mean([run[0][len(run[0]) // 2 :].mean() for run in runs])
    misled = sum(np.any((run[1] > far_m) & (run[2] > 25)) for run in runs)
    print(f"  {name:<6} ends locked {np.mean([run[0][-1] for run in runs]):4.0%}, ", end="")
    print(f"locked in the second half {late:4.0%}, misled {misled}", end="")
    if locked.any():
        print(f"; while locked {np.sqrt(np.mean(error_m[locked] ** 2)):.0f} m rms, ", end="")
        print(f"{np.mean(nees[locked] <= CHI2_95):.0%} in the 95% ellipse", end="")
    print(flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--flights", type=int, default=20)
    flights = parser.parse_args().flights
    if not DATA.is_dir():
        print("Skipped: the real data is absent; QMAG_NAV_DATA names its folder.")
        return
    warnings.simplefilter("ignore")
    print("Misled: locked, over 5σ and a line spacing off. The guess's σ is a line spacing.")
    for name, spacing in CASES:
        truth = open_map(DATA / "maps" / name)
        tracker, spacing_m = Tracker(resurveyed(truth, spacing)), spacing * truth.grid.spacing_m[0]
        print(f"{name}, lines {spacing_m:.0f} m apart")
        for start, guess_m in (("guess", spacing_m), ("cold", 0.0)):
            rngs = np.random.default_rng(0).spawn(flights)
            report(start, [fly(truth, tracker, guess_m, rng) for rng in rngs], spacing_m)


if __name__ == "__main__":
    main()
