"""CPU time and memory of the tracker: a locked update, a huge cold start, a long log, a command."""

import argparse
import multiprocessing
import os
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import runs
from textbook_ekf import TextbookEkf

from qmag_nav.cli.main import main as qmag_nav
from qmag_nav.fieldmap.opening import open_map
from qmag_nav.fieldmap.synthetic import synthetic_map
from qmag_nav.fieldmap.writing import write_geotiff
from qmag_nav.geo.frames import offset_m
from qmag_nav.localization.estimate import Estimate, Status
from qmag_nav.localization.inputs import FieldReading
from qmag_nav.localization.tracker import Tracker
from qmag_nav.resources import shipped_file
from qmag_nav.simulation.world import SimulationSettings, World

START_S = 1.7e9
SMALL_MAP = shipped_file("maps/synthetic.tif")


def updates(tracker: Tracker, world: World, seconds: int) -> Iterator[tuple[Estimate, float]]:
    """Each estimate of a flight with a reading a second, and the CPU time that it took."""
    times_s = START_S + np.arange(seconds)
    fields_nt = world.field_nt(times_s) + world.rng("benchmark").normal(0, 1, seconds)
    for time_s, field_nt in zip(times_s.tolist(), fields_nt.tolist(), strict=True):
        sample, reading = world.odometry(time_s), FieldReading(time_s, field_nt, 1.0)
        start = time.process_time()
        tracker.add_odometry(sample)
        tracker.add_reading(reading)
        (estimate,) = tracker.update()
        yield estimate, time.process_time() - start


def locked_update() -> None:
    field_map = open_map(SMALL_MAP)
    world = World(field_map, SimulationSettings(), START_S)
    pixel = np.array(field_map.grid.centre_pixel)
    ekf = TextbookEkf(
        field_map.anomaly_nt,
        pixel,
        sigma_cells=1,
        drift_cells_per_s=0.03,
        noise_nt=5,
        bias_walk_nt=6,
    )
    ours_s, textbook_s = [], []
    for estimate, spent_s in updates(Tracker(field_map), world, 3000):
        start = time.process_time()
        for _ in range(10):  # warm, so that the yardstick is at its fastest
            ekf.predict(np.zeros(2), 1.0)
            ekf.correct(0.0, pixel)
        textbook_s.append((time.process_time() - start) / 10)
        if estimate.status is Status.LOCKED:
            ours_s.append(spent_s)
    ours, slowest, textbook = np.mean(ours_s), np.quantile(ours_s, 0.99), np.mean(textbook_s)
    print(
        f"locked update: mean {ours * 1e3:.2f} ms (99th percentile {slowest * 1e3:.2f} ms), "
        f"textbook EKF {textbook * 1e3:.3f} ms, ratio of means {ours / textbook:.1f} (target 15)"
    )


def write_huge_map(path: Path) -> None:
    write_geotiff(synthetic_map(np.random.default_rng(1), shape=(3000, 4400), cell_m=500), path)


def huge_cold_start(path: Path) -> None:
    field_map = open_map(path)
    world = World(field_map, SimulationSettings(speed_mps=250), START_S)
    lag_s = worst_lag_s = total_s = 0.0
    lock = "never locked"
    for second, (estimate, spent_s) in enumerate(updates(Tracker(field_map), world, 600)):
        total_s, lag_s = total_s + spent_s, max(lag_s - 1, 0) + spent_s
        worst_lag_s = max(worst_lag_s, lag_s)
        if estimate.status is Status.LOCKED:
            miss_m = offset_m(*world.place(estimate.time_s), estimate.latitude, estimate.longitude)
            lock = f"locked after {second} s, {np.hypot(*miss_m):.0f} m from the truth"
            break
    print(
        f"cold start on {field_map.anomaly_nt.size / 1e6:.1f} million cells at 250 m/s: {lock}; "
        f"{second / total_s:.0f} x real time (target 1), at most {worst_lag_s:.1f} s behind, "
        f"{peak_mb():.0f} MB (target 2000)"
    )


def run_command(*arguments: Any) -> float:
    with Path(os.devnull).open("w") as nowhere:
        os.dup2(nowhere.fileno(), 1)
        os.dup2(nowhere.fileno(), 2)
    if qmag_nav([str(argument) for argument in arguments]):
        raise RuntimeError(f"qmag-nav failed on {arguments}")
    return peak_mb()


def long_log(folder: Path) -> None:
    peaks_mb = []
    for seconds in (2000, 20_000):
        log = folder / f"{seconds}.csv"
        apart(run_command, "simulate", "--out", log, "--duration-s", seconds, "--rate-hz", 2)
        peaks_mb.append(
            apart(run_command, "localize", log, "--map", SMALL_MAP, "--out", folder / "track.csv")
        )
    print(
        f"localize, 2,000 s and 20,000 s of log: {peaks_mb[0]:.0f} MB and {peaks_mb[1]:.0f} MB, "
        f"ratio {peaks_mb[1] / peaks_mb[0]:.2f} (target: flat)"
    )


def command_against(release: Path) -> None:
    """`localize` on Britain's flights with its start-up, here and in another checkout."""
    runs.require_data()
    folder, here = runs.DATA / "flights/britain", Path(__file__).resolve().parents[2]
    flights = [line.split(",") for line in (folder / "index.csv").read_text().split()[1::13]]
    one_thread = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
    plain = {name: value for name, value in os.environ.items() if name not in one_thread}
    with tempfile.TemporaryDirectory() as scratch:
        plain |= {"PYTHONDONTWRITEBYTECODE": "", "PYTHONPYCACHEPREFIX": scratch}

        def cpu_s(checkout: Path, threads: dict[str, str], name: str, *guess: str) -> float:
            words = [folder / f"{name}.csv", "--map", runs.DATA / "maps/britain_500m.tif"]
            words += [
                f"--start={guess[0]},{guess[1]}",
                f"--start-sigma-m={guess[2]}",
                "--out=t.csv",
            ]
            before, environment = os.times(), plain | threads | {"PYTHONPATH": str(checkout)}
            command = [sys.executable, "-m", "qmag_nav.cli.main", "localize", *words]
            subprocess.run(command, cwd=scratch, env=environment, check=True, capture_output=True)
            return sum(os.times()[2:4]) - sum(before[2:4])

        for label, threads in (("default threads", {}), ("one BLAS thread", one_thread)):
            spent_s = [
                [cpu_s(one, threads, *flight) for one in (here, release)]
                for flight in flights[:1] + flights
            ]
            ours, theirs = np.mean(spent_s[1:], axis=0)  # the first compiles the bytecode
            print(
                f"localize, {label}: {ours:.2f} s against {theirs:.2f} s, "
                f"ratio {ours / theirs:.2f} (target 0.5)"
            )


def peak_mb() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def apart(work: Callable[..., Any], *arguments: Any) -> Any:
    """Run in a fresh process, so that its peak memory is its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(work, *arguments).result()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=("update", "huge", "memory"))
    parser.add_argument(
        "--against", type=Path, help="a checkout of a release: only compare with it"
    )
    arguments = parser.parse_args()
    if arguments.against:
        command_against(arguments.against.resolve())
        return
    only = arguments.only
    with tempfile.TemporaryDirectory() as name:
        if only in (None, "update"):
            apart(locked_update)
        if only in (None, "huge"):
            apart(write_huge_map, Path(name, "huge.tif"))
            apart(huge_cold_start, Path(name, "huge.tif"))
        if only in (None, "memory"):
            long_log(Path(name))


if __name__ == "__main__":
    main()
