"""The field estimator's figures, each beside its target. All fields and shots are simulated.

    python benchmarks/sensing.py [PART ...] [--scale 0.1] [--qinfer-python PATH]

QInfer 1.0 is no dependency. For the comparison, give it an environment of its own:

    python3.11 -m venv ENV
    ENV/bin/pip install qinfer numpy==1.23.5 scipy==1.13.1 "matplotlib<3.9"
"""

import argparse
import dataclasses
import json
import os
import subprocess
import time
from pathlib import Path

import numpy as np

from qmag_nav.sensing.bounds import best_tau_s
from qmag_nav.sensing.estimator import EstimatorSettings, FieldEstimator
from qmag_nav.sensing.learned import load_weights, untrained_policy
from qmag_nav.sensing.policies.two_stage import TwoStagePolicy
from qmag_nav.sensing.ramsey import SensorSettings
from qmag_nav.studies.sensing import follow_field, measure_afresh, run_trials

SENSOR = SensorSettings()
DEFAULT = EstimatorSettings().policy
MOST_TIMES_BOUND = {"analytic": 1.25, "two-stage": 1.4}


def estimator(name, budget_s, sensor=SENSOR, **extra):
    return FieldEstimator(sensor, EstimatorSettings(policy=name, budget_s=budget_s), **extra)


def runs(options, full):
    return max(10, round(full * options.scale))


def show(figure, value, target="", met=None):
    verdict = "" if met is None else "met" if met else "MISSED"
    print(f"{figure:<62} {value:>22}  {target:<10} {verdict}", flush=True)


def show_honesty(name, trials):
    coverage = trials.coverage
    show(f"{name}: truth within 1.96 σ", f"{coverage:.1%}", "93-97%", 0.93 <= coverage <= 0.97)
    show(f"{name}: valid", f"{trials.valid.mean():.1%}")


def times_bound(trials):
    """The mean squared error over the bound, with its standard error."""
    ratios = trials.errors_nt**2 / trials.bound_nt2
    return f"{ratios.mean():.3g} ± {ratios.std() / len(ratios) ** 0.5:.2f}"


def accuracy(options, rng):
    for policy in options.policies:
        most = MOST_TIMES_BOUND[policy]
        trials = run_trials(estimator(policy, 0.05), runs(options, 2000), rng)
        name, median = f"{policy}, 0.05 s", trials.median_nt2
        show(f"{name}: median squared error", f"{median:.2f} nT²", "≤ 4", median <= 4)
        show_honesty(name, trials)
        for budget_s, count in ((0.6, 3000), (1.5, 20_000)):
            trials = run_trials(estimator(policy, budget_s), runs(options, count), rng)
            name, met = f"{policy}, {budget_s} s", trials.mean_nt2 <= most * trials.bound_nt2
            show(f"{name}: mean squared error / bound", times_bound(trials), f"≤ {most}", met)
            show_honesty(name, trials)
            show(f"{name}: errors over 10 σ", f"{trials.outliers.sum()} in {len(trials.valid)}")
            far = np.abs(trials.errors_nt) > 7 * trials.bound_nt2**0.5
            show(f"{name}: errors over 7 times the bound's σ", f"{far.sum()} in {len(far)}")
            show(f"{name}: greatest error", f"{np.abs(trials.errors_nt).max():.2f} nT")
            wide = trials.valid & (trials.sigmas_nt**2 > 10 * trials.bound_nt2)
            show(f"{name}: valid with 10 times the bound's variance", f"{wide.mean():.2%}")


def tails(options, rng):
    trials = run_trials(estimator(DEFAULT, 0.3), runs(options, 10_000), rng)
    name, count = f"{DEFAULT}, 0.3 s", trials.outliers.sum()
    show(f"{name}: errors over 10 σ", f"{count} in {len(trials.valid)}", "none", count == 0)
    show(f"{name}: greatest error", f"{np.abs(trials.errors_nt / trials.sigmas_nt).max():.1f} σ")
    show(f"{name}: mean squared error / bound", times_bound(trials))
    show_honesty(name, trials)


def motion(options, rng):
    cases = {
        "10 nT/s ramp": (lambda t: 45_000 + 10 * t, {}),
        "30 nT/s swings, gaps, 2% lost": (
            lambda t: 45_000 + 30 * np.sin(t),
            {"gap_s": 0.003, "loss": 0.02},
        ),
    }
    for policy in options.policies:
        for case, (field, faults) in cases.items():
            trials = follow_field(estimator(policy, 0.1), field, runs(options, 6000), rng, **faults)
            name, wrong = f"{policy}, {case}", np.sum(trials.valid & (abs(trials.errors_nt) > 10))
            show(f"{name}: unflagged", f"{wrong} in {len(trials.valid)}", "none", wrong == 0)
            rms_nt = np.sqrt(np.mean(trials.errors_nt[trials.valid] ** 2))
            show(f"{name}: rms of valid", f"{rms_nt:.2f} nT")
            show_honesty(name, trials)


def steps(options, rng):
    """Steps of 15 to 100 nT, which take in a half, one and two fringes, every tenth window."""
    steps_nt = rng.uniform(15, 100, runs(options, 1000))
    steps_nt[::2] *= -1
    levels_nt = 45_000 + np.cumsum(steps_nt)
    trials = follow_field(
        estimator(DEFAULT, 0.1),
        lambda t: levels_nt[(t / 1.0123).astype(int)],
        10 * len(steps_nt),
        rng,
    )
    missed = np.sum(trials.valid & trials.outliers)
    show(f"{DEFAULT}, steps: valid and over 10 σ", f"{missed} in {len(steps_nt)} steps")


def outside(options, rng):
    for budget_s in (0.05, 0.3):
        fields_nt = rng.uniform(0, 153_000, runs(options, 300))
        fields_nt += SENSOR.range_nt * (fields_nt > SENSOR.min_field_nt)
        valid = sum(e.valid for e in measure_afresh(estimator(DEFAULT, budget_s), fields_nt, rng))
        name = f"{DEFAULT}, {budget_s} s: out of range (0-200 µT), yet valid"
        show(name, f"{valid} in {len(fields_nt)}")


class NoNetworks(TwoStagePolicy):
    """The exact posterior for stage 1, and the first hand-written feature as stage 2's score."""

    def pick(self, scores, features, belief):
        return int(features[:, 0].argmax())

    def first_posterior(self, result):
        return None


def networks(options, rng):
    policies = {"trained": TwoStagePolicy, "no networks": NoNetworks}
    for name, kind in policies.items():
        measuring = estimator("two-stage", 0.05, policy=kind(SENSOR, load_weights()))
        squares = run_trials(measuring, runs(options, 4000), rng).errors_nt ** 2
        spread = np.median(rng.choice(squares, (200, len(squares))), axis=1).std()
        show(
            f"{name}, 0.05 s: median squared error", f"{np.median(squares):.2f} ± {spread:.2f} nT²"
        )


def training(options, rng):
    trained = load_weights()
    for budget_s, count in ((0.05, 200), (1.5, 40)):
        for seed in range(5):  # the first is where the shipped weights started
            start = dataclasses.replace(trained, policy=untrained_policy(seed))
            measuring = estimator("two-stage", budget_s, policy=TwoStagePolicy(SENSOR, start))
            median = run_trials(measuring, runs(options, count), rng).median_nt2
            show(f"untrained, seed {seed}, {budget_s} s: median squared error", f"{median:.2g} nT²")
        median = run_trials(estimator("two-stage", budget_s), runs(options, 1000), rng).median_nt2
        show(f"trained, {budget_s} s: median squared error", f"{median:.2g} nT²")


def photons(options, rng):
    sensor = SensorSettings(readout="photon-counts", overhead_s=3e-6)
    for budget_s in (1.5, 10, 100):
        trials = run_trials(estimator("analytic", budget_s, sensor), runs(options, 200), rng)
        name = f"photon counts, 3 µs overhead, {budget_s} s"
        sigmas = f"{np.median(trials.sigmas_nt):.3g}, {trials.bound_nt2**0.5:.3g} nT"
        show(f"{name}: median σ, bound", sigmas)
        show(f"{name}: within 1.96 σ, valid", f"{trials.coverage:.1%}, {trials.valid.mean():.1%}")


def qinfer_cpu_s(python):
    case = {
        "mean": SENSOR.mean_signal,
        "amplitude": SENSOR.full_amplitude,
        "t2_star_s": SENSOR.t2_star_s,
        "gamma": SENSOR.gamma,
        "overhead_s": SENSOR.overhead_s,
        "range_nt": [SENSOR.min_field_nt, SENSOR.max_field_nt],
        "best_tau_s": best_tau_s(SENSOR),
        "particles": 2000,
        "budget_s": 1.5,
        "runs": 4,
    }
    script = Path(__file__).with_name("sensing_qinfer.py")
    environment = {**os.environ, "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    command = [python, "-I", "-W", "ignore", script, json.dumps(case)]
    done = subprocess.run(command, env=environment, stdout=subprocess.PIPE, check=True)
    return json.loads(done.stdout)["cpu_s"]


def speed(options, rng):
    """CPU time, simulation included on both sides, in turns so that both meet the same load."""
    ours, theirs = {policy: [] for policy in MOST_TIMES_BOUND}, []
    for _ in range(5):
        for policy, times_s in ours.items():
            measuring, began_s = estimator(policy, 1.5), time.process_time()
            run_trials(measuring, 50, rng)
            times_s.append((time.process_time() - began_s) / 50)
        if options.qinfer_python:
            theirs.append(qinfer_cpu_s(options.qinfer_python))
    for policy, times_s in ours.items():
        cpu_s = np.median(times_s)
        cost = f"{cpu_s * 1e3:.1f} ms, {cpu_s / 1.5:.2%}"
        show(f"{policy}: CPU time of one 1.5 s estimate", cost, "≤ 2%", cpu_s <= 0.03)
        if theirs:
            ratio = np.median(theirs) / cpu_s
            name = f"{policy}: times faster than QInfer's {np.median(theirs) * 1e3:.0f} ms"
            show(name, f"{ratio:.1f}", "≥ 20", ratio >= 20)
    if not theirs:
        print("QInfer is skipped: --qinfer-python names the Python of its environment.")


PARTS = {
    part.__name__: part
    for part in (speed, accuracy, tails, motion, steps, outside, training, photons, networks)
}


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"{', '.join(PARTS)}; default all")
    parser.add_argument("--scale", type=float, default=1.0, help="multiplies the number of runs")
    both = list(MOST_TIMES_BOUND)
    parser.add_argument("--policies", nargs="+", choices=both, default=both)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--qinfer-python", metavar="PATH")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"no part {unknown.pop()}; choose from {', '.join(PARTS)}")
    for name in options.parts or PARTS:
        PARTS[name](options, np.random.default_rng([options.seed, list(PARTS).index(name)]))


if __name__ == "__main__":
    main()
