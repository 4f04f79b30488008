"""The demo's CPU time, the memory of `qmag-nav localize`, and the simulated vehicle over seeds."""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from qmag_nav.fieldmap.opening import open_map
from qmag_nav.geo.dates import parse_date
from qmag_nav.resources import shipped_file
from qmag_nav.simulation.journey import DEFAULT_DATE, Journey
from qmag_nav.simulation.world import SimulationSettings, World
from qmag_nav.tracks.offline import localize
from qmag_nav.tracks.truth import Score

MAP = shipped_file("maps/synthetic.tif")
USUAL_S = 300
SEEDS = range(20)


def run(*arguments: object) -> tuple[float, float]:
    """CPU seconds and peak MB of one command, in a process of its own."""
    command = [sys.executable, "-m", "qmag_nav.cli.main", *map(str, arguments)]
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"failed: {' '.join(command)}")
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024


def demo(folder: Path) -> None:
    for scenario in ("vehicle", "array"):
        cpu_s, _ = run("demo", "--scenario", scenario, "--out", folder / "demo.png")
        print(f"demo, {scenario}: {cpu_s:.1f} s of CPU (target: under 20 s)")


def memory(folder: Path) -> None:
    for name, truth in (("log.csv", "log.truth.csv"), ("bag", "bag")):
        peaks_mb = []
        for duration_s in (USUAL_S, 10 * USUAL_S):
            run("simulate", "--out", folder / name, "--duration-s", duration_s)
            files = "--map", MAP, "--truth", folder / truth, "--out", folder / "track.csv"
            cpu_s, peak_mb = run("localize", folder / name, *files)
            peaks_mb.append(peak_mb)
            print(f"{name}, {duration_s} s at 10 Hz: {peak_mb:.0f} MB, {cpu_s:.1f} s of CPU")
        print(f"{name}: memory ratio {peaks_mb[1] / peaks_mb[0]:.2f} (target: at most 1.1)")


def seeds(_: Path) -> None:
    field_map, scores = open_map(MAP), []
    for seed in SEEDS:
        world = World(field_map, SimulationSettings(seed=seed), parse_date(DEFAULT_DATE))
        journey = Journey(world, 250, rate_hz=2)
        scores.append(Score())
        for estimate in localize(journey, field_map):
            scores[-1].add(estimate, journey.true_place(estimate.time_s))
    for label, values in (
        ("first lock, s (target: under 60)", [score.first_lock_s for score in scores]),
        ("rms error while locked, m", [score.rms_m for score in scores]),
    ):
        low, median, high = np.percentile(values, [0, 50, 100])
        print(f"{len(scores)} seeds, {label}: median {median:.0f}, from {low:.0f} to {high:.0f}")
    inside = sum(score.inside for score in scores) / sum(score.compared for score in scores)
    print(f"truth inside the 95% ellipse: {inside:.0%} (target: 92-99%)")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (demo, memory, seeds)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=parts)
    only = parser.parse_args().only
    with tempfile.TemporaryDirectory() as scratch:
        for part in [parts[only]] if only else parts.values():
            part(Path(scratch))
