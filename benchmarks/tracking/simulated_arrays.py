"""On the shipped map: the cost of more sensors, and the first look of four on a cell's corners."""

import argparse
import time

import numpy as np

from qmag_nav import FieldReading, OdometrySample, StartGuess, Tracker, open_map
from qmag_nav.fieldmap.core_lattice import CoreField
from qmag_nav.geo.frames import offset_m
from qmag_nav.localization.snapshot.matcher import SnapshotMatcher
from qmag_nav.resources import shipped_file
from qmag_nav.simulation.world import CORNERS, SimulationSettings, World, corner_offsets

MAP, START_S, NOISE_NT = open_map(shipped_file("maps/synthetic.tif")), 1.7e9, 0.29


def cpu_s(tracker: Tracker, count: int, rate_hz: float, seed: int) -> float:
    """Of five minutes from a guess, with sensors 50 m apart abreast."""
    world = World(MAP, SimulationSettings(seed=seed), START_S)
    times_s, rng = START_S + np.arange(0, 300, 1 / rate_hz), world.rng("benchmark")
    arms_m = [(0.0, 50 * (k - (count - 1) / 2), 0.0) for k in range(count)]
    fields_nt = np.transpose([world.field_nt(times_s, arm_m) for arm_m in arms_m])
    fields_nt += rng.normal(0, 1, fields_nt.shape) + rng.normal(0, 10, count)
    odometry = [world.odometry(time_s) for time_s in times_s.tolist()]
    tracker.reset()
    tracker.set_start(StartGuess(*world.pose(START_S)[:2], 100))
    began_s = time.process_time()
    for sample, row in zip(odometry, fields_nt.tolist(), strict=True):
        tracker.add_odometry(sample)
        for number, (field_nt, arm_m) in enumerate(zip(row, arms_m, strict=True)):
            tracker.add_reading(FieldReading(sample.time_s, field_nt, 1.0, arm_m, str(number)))
        tracker.update()
    return time.process_time() - began_s


def corners(tracker: Tracker, places: int, offset_nt: float, error_nt: float) -> str:
    """Three windows at random cells, with a common offset and a map error that nobody states."""
    rng, matcher, found = np.random.default_rng(1), SnapshotMatcher(MAP), []
    core = CoreField(MAP.grid, START_S, MAP.altitude_m or 0.0)
    for cell in rng.integers(np.subtract(MAP.grid.shape, 1), size=(places, 2)):
        nodes = tuple(cell[:, None] + [[1, 1, 0, 0], [0, 1, 0, 1]])
        true_nt = MAP.anomaly_nt[nodes] + core.at_pixel(*nodes)
        true_nt += rng.normal(0, offset_nt) + rng.normal(0, error_nt, 4)
        sensors, windows = [*zip(corner_offsets(MAP.grid, *cell + 0.5), CORNERS, strict=True)], []
        tracker.reset()
        for time_s in START_S + 1.5 * np.arange(3):
            pairs = zip(rng.normal(true_nt, NOISE_NT).tolist(), sensors, strict=True)
            windows.append([FieldReading(time_s, one, NOISE_NT**2, *at) for one, at in pairs])
            tracker.add_odometry(OdometrySample(time_s, 0, 0, yaw_rad=0))
            for reading in windows[-1]:
                tracker.add_reading(reading)
        found.append([])
        for one in matcher.match(windows[0]), tracker.update()[-1]:
            miss_m = offset_m(*MAP.grid.to_geodetic(*cell + 0.5), one.latitude, one.longitude)
            is_locked = one.status == "locked"
            found[-1] += [is_locked, is_locked and np.hypot(*miss_m) > MAP.grid.cell_size_m]
    snapshot, snapshot_wrong, tracked, wrong = np.transpose(found)
    return (
        f"the matcher locks {snapshot.sum()} ({snapshot_wrong.sum()} wrong) and the tracker "
        f"{tracked.sum()} ({wrong.sum()} wrong), among them {np.sum(snapshot & tracked)} of those"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--places", type=int, default=500)
    places, tracker = parser.parse_args().places, Tracker(MAP)
    cpu_s(tracker, 4, 1, 0)  # prepares the map, and imports the matcher
    for rate_hz in (1, 10):
        one, *more = (sum(cpu_s(tracker, n, rate_hz, k) for k in range(3)) for n in (1, 4, 16, 32))
        ratios = ", ".join(f"{each / one:.1f}" for each in more)
        print(f"{rate_hz} Hz: one sensor {one / 3:.2f} s; 4, 16 and 32 take {ratios} times that")
    print("Target: no more than their number. On an exact map, all of the matcher's locks.")
    for offset_nt, error_nt in ((0, 0), (0, 2), (30, 1)) if places else ():
        words = corners(tracker, places, offset_nt, error_nt)
        print(f"Offset {offset_nt} nT, map error {error_nt} nT: {words}", flush=True)


if __name__ == "__main__":
    main()
