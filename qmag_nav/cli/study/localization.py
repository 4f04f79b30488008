"""`qmag-nav study localization`: error against budget and sensor count, and each site's aliases."""

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

import numpy as np
import typer

from qmag_nav.cli.options import ConfigOption, SeedOption, progress_bar
from qmag_nav.cli.options import site as shared
from qmag_nav.cli.options.field_map import MapOption, with_map_options
from qmag_nav.config_file import load_settings
from qmag_nav.fieldmap.map_files import map_files
from qmag_nav.fieldmap.map_settings import MapSettings
from qmag_nav.fieldmap.opening import open_map
from qmag_nav.geo.dates import parse_date
from qmag_nav.localization.snapshot.settings import MatchingSettings
from qmag_nav.sensing.estimator_settings import EstimatorSettings
from qmag_nav.sensing.ramsey import SensorSettings
from qmag_nav.storage import all_or_none
from qmag_nav.studies.localization import Alias, LocalizationStudy, Trial
from qmag_nav.studies.sensing import PAPER_BUDGETS_S
from qmag_nav.studies.sites import Ground

_FILES = ("errors.csv", "aliases.csv", "error_by_budget.png", "error_by_sensors.png", "aliases.png")


@with_map_options
def command(
    map_path: MapOption,
    site: shared.SiteOption = None,
    out: shared.FolderOption = Path("study_localization"),
    runs: shared.RunsOption = 10,
    budget: Annotated[
        list[float] | None,
        typer.Option(help="Seconds for each sensor; repeatable (default: the paper's five)."),
    ] = None,
    policy: shared.PolicyOption = None,
    date: shared.DateOption = shared.STUDY_DATE,
    jobs: shared.JobsOption = 0,
    seed: SeedOption = 0,
    config: ConfigOption = None,
    *,
    map_settings: MapSettings,
) -> None:
    """Locate simulated NV sensors on a map, by the paper's four pipelines and the exact search."""
    from qmag_nav.report.matching_plots import plot_aliases, plot_errors

    errors_csv, aliases_csv, by_budget, by_sensors, aliases_png = shared.output_paths(
        out, _FILES, *map_files(map_path), config
    )
    budgets_s = sorted(set(budget or PAPER_BUDGETS_S))
    estimators = [
        load_settings(EstimatorSettings, config, policy=policy, budget_s=each) for each in budgets_s
    ]
    sensor = load_settings(SensorSettings, config)
    settings = load_settings(MatchingSettings, config)
    places, time_s = shared.parse_sites(site), parse_date(date)
    ground = Ground(open_map(map_path, map_settings), time_s, places)
    study, trials = LocalizationStudy(ground, settings), list[Trial]()
    measurements = ground.measure(sensor, estimators, runs=runs, seed=seed, jobs=jobs or -1)
    with progress_bar() as progress:
        total = len(ground.sites) * len(budgets_s) * runs
        for measurement in progress.track(measurements, total, description="Sensing and matching"):
            for sensors in (1, 2, 3, 4) if measurement.budget_s == budgets_s[-1] else (4,):
                trials += study.trials(measurement, sensors)
    aliases = list(study.aliases())
    with all_or_none():
        shared.write_rows(errors_csv, Trial, trials)
        shared.write_rows(aliases_csv, Alias, aliases)
        plot_errors([t for t in trials if t.sensors == 4], "budget_s", by_budget)
        plot_errors([t for t in trials if t.budget_s == budgets_s[-1]], "sensors", by_sensors)
        plot_aliases(ground.field_map, aliases, aliases_png)
    _print_summary([trial for trial in trials if trial.sensors == 4], budgets_s)
    print(f"Wrote {', '.join(_FILES)} in {out}.")


def _print_summary(trials: Sequence[Trial], budgets_s: Sequence[float]) -> None:
    print(f"{'True cell, four sensors':<33}" + "".join(f"{each:>6g} s" for each in budgets_s))
    for method in dict.fromkeys((trial.search, trial.metric) for trial in trials):
        own = [trial for trial in trials if (trial.search, trial.metric) == method]
        shares = (np.mean([t.error_m == 0 for t in own if t.budget_s == b]) for b in budgets_s)
        print(f"{', '.join(method):<33}" + "".join(f"{share:8.0%}" for share in shares))
    locked = [trial for trial in trials if trial.status == "locked"]
    wrong = sum(trial.error_m > 0 for trial in locked)
    print(f"The exact searches locked {len(locked)} times, {wrong} of them on a wrong cell.")
