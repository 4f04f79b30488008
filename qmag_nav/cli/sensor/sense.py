"""`qmag-nav sense`: estimate a known field with a simulated NV sensor."""

import math
import sys
from collections import Counter
from itertools import repeat as repeated
from pathlib import Path
from typing import Annotated

import numpy as np
import typer

from qmag_nav.cli.options import ConfigOption, SeedOption, progress_bar
from qmag_nav.config_file import load_settings
from qmag_nav.errors import InputError, warn
from qmag_nav.sensing.batches import FieldEstimate
from qmag_nav.sensing.estimator import FieldEstimator
from qmag_nav.sensing.estimator_settings import POLICIES, EstimatorSettings
from qmag_nav.sensing.ramsey import SensorSettings
from qmag_nav.storage import atomic_path, refuse_overwrite
from qmag_nav.studies.sensing import Trials, measure_afresh
from qmag_nav.text import figure

WeightsOption = Annotated[
    Path | None, typer.Option(help="Weights from `qmag-nav train`, for two-stage.", metavar="FILE")
]
_QUIET_RUNS = 100  # too few to need a progress bar


def command(
    field_nt: Annotated[float, typer.Option(help="The true field in nT.")],
    budget: Annotated[
        float | None, typer.Option(help="Seconds of shots for each estimate (default 0.1).")
    ] = None,
    repeat: Annotated[int, typer.Option(min=1, max=10**6, help="Runs, each with no prior.")] = 1,
    seed: SeedOption = 0,
    policy: Annotated[str | None, typer.Option(help=f"One of {', '.join(POLICIES)}.")] = None,
    weights: WeightsOption = None,
    status: Annotated[bool, typer.Option("--status", help="Add each run's status.")] = False,
    out: Annotated[
        Path | None, typer.Option(help="CSV file (default: standard output).", metavar="F.csv")
    ] = None,
    config: ConfigOption = None,
) -> None:
    """Estimate a known field with a simulated NV sensor, and write a row for each run."""
    if not abs(field_nt) < math.inf:
        raise InputError(f"--field-nt must be a finite number of nT, not {field_nt}.")
    sensor = load_settings(SensorSettings, config)
    settings = load_settings(
        EstimatorSettings, config, budget_s=budget, policy=policy, weights=weights
    )
    refuse_overwrite(out, config, settings.weights or None)
    estimator = FieldEstimator(sensor, settings)
    if not sensor.min_field_nt <= field_nt <= sensor.max_field_nt:
        warn(
            f"{field_nt:g} nT is outside the sensor's range of {sensor.min_field_nt:g} to "
            f"{sensor.max_field_nt:g} nT; set sensor.min_field_nt and sensor.max_field_nt."
        )
    runs = measure_afresh(estimator, repeated(field_nt, repeat), np.random.default_rng(seed))
    if repeat <= _QUIET_RUNS:
        estimates = list(runs)
    else:
        with progress_bar() as progress:
            estimates = list(progress.track(runs, total=repeat, description="Sensing"))
    if out is None:
        print(_table(estimates, status), end="")
    else:
        with atomic_path(out) as scratch:
            scratch.write_text(_table(estimates, status), encoding="utf-8")
    _summarise(Trials.of(estimator, estimates, np.array(field_nt)), estimates)


def _table(estimates: list[FieldEstimate], with_status: bool) -> str:
    lines = ["estimate_nt,sigma_nt,elapsed_s" + ",status" * with_status]
    for run in estimates:
        numbers = f"{run.field_nt:.6f},{run.sigma_nt:.6g},{run.elapsed_s:.9g}"
        lines.append(numbers + f",{run.status}" * with_status)
    return "\n".join(lines) + "\n"


def _summarise(trials: Trials, estimates: list[FieldEstimate]) -> None:
    print(
        f"Simulated, {trials.policy}: rms error {figure(trials.mean_nt2**0.5)} nT, "
        f"median σ {figure(float(np.median(trials.sigmas_nt)))} nT, "
        f"bound {figure(trials.bound_nt2**0.5)} nT.",
        file=sys.stderr,
    )
    flagged = Counter(estimate.status for estimate in estimates if not estimate.valid)
    if flagged:
        reasons = ", ".join(f"{count} {reason}" for reason, count in flagged.most_common())
        warn(
            f"{flagged.total()} of {len(estimates)} estimates are not valid ({reasons}); "
            "--status shows which."
        )
