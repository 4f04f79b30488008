"""`qmag-nav study sensing`: error against budget for each policy, beside the bound."""

from pathlib import Path
from typing import Annotated

import numpy as np
import typer

from qmag_nav.cli.options import ConfigOption, SeedOption, progress_bar
from qmag_nav.cli.sensor.sense import WeightsOption
from qmag_nav.config_file import load_settings
from qmag_nav.sensing.estimator import FieldEstimator
from qmag_nav.sensing.estimator_settings import POLICIES, EstimatorSettings
from qmag_nav.sensing.ramsey import SensorSettings
from qmag_nav.storage import refuse_overwrite
from qmag_nav.studies.sensing import PAPER_BUDGETS_S, run_trials


def command(
    out: Annotated[Path, typer.Option(help="The picture to write.")] = Path("sensing.png"),
    runs: Annotated[int, typer.Option(min=1, max=10**6, help="Runs for each point.")] = 100,
    budget: Annotated[
        list[float] | None, typer.Option(help="Seconds; repeatable (default: the paper's five).")
    ] = None,
    policy: Annotated[
        list[str] | None, typer.Option(help=f"Repeatable (default: {', '.join(POLICIES)}).")
    ] = None,
    weights: WeightsOption = None,
    seed: SeedOption = 0,
    config: ConfigOption = None,
) -> None:
    """Draw each policy's squared error against the budget, on simulated fields with no prior."""
    from qmag_nav.report.sensing_plots import check_picture_name, plot_errors

    check_picture_name(out)
    refuse_overwrite(out, config, weights)
    sensor = load_settings(SensorSettings, config)
    cases = [
        load_settings(EstimatorSettings, config, policy=name, budget_s=budget_s, weights=weights)
        for name in dict.fromkeys(policy or POLICIES)
        for budget_s in sorted(set(budget or PAPER_BUDGETS_S))
    ]
    estimators = [FieldEstimator(sensor, settings) for settings in cases]
    with progress_bar() as progress:
        results = [
            run_trials(estimator, runs, np.random.default_rng(seed))
            for estimator in progress.track(estimators, description="Sensing")
        ]
    plot_errors(results, out)
    print("policy     budget_s  median_nt2    mean_nt2   bound_nt2  within_1.96σ   valid")
    for trials in results:
        print(
            f"{trials.policy:<10} {trials.budget_s:8g} {trials.median_nt2:11.3g} "
            f"{trials.mean_nt2:11.3g} {trials.bound_nt2:11.3g} {trials.coverage:13.1%} "
            f"{trials.valid.mean():7.1%}"
        )
    print(f"Wrote {out}.")
