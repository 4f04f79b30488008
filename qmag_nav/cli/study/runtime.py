"""`qmag-nav study runtime`: the time of each search against the size of the region."""

from pathlib import Path
from typing import Annotated

import numpy as np
import typer

from qmag_nav.cli.options import ConfigOption, SeedOption, progress_bar
from qmag_nav.cli.options import site as shared
from qmag_nav.cli.options.field_map import MapOption, with_map_options
from qmag_nav.config_file import load_settings
from qmag_nav.errors import InputError
from qmag_nav.fieldmap.map_files import map_files
from qmag_nav.fieldmap.map_settings import MapSettings
from qmag_nav.fieldmap.opening import open_map
from qmag_nav.geo.dates import parse_date
from qmag_nav.localization.snapshot.settings import MatchingSettings
from qmag_nav.sensing.estimator_settings import EstimatorSettings
from qmag_nav.sensing.ramsey import SensorSettings
from qmag_nav.storage import all_or_none
from qmag_nav.studies.localization import PAPER_SHARES, Timing, timings
from qmag_nav.studies.sites import Ground

_FILES = ("runtime.csv", "runtime.png")


@with_map_options
def command(
    map_path: MapOption,
    site: shared.SiteOption = None,
    out: shared.FolderOption = Path("study_runtime"),
    runs: shared.RunsOption = 10,
    budget: Annotated[float, typer.Option(help="Seconds for each sensor.")] = 1.5,
    policy: shared.PolicyOption = None,
    date: shared.DateOption = shared.STUDY_DATE,
    jobs: shared.JobsOption = 0,
    seed: SeedOption = 0,
    config: ConfigOption = None,
    *,
    map_settings: MapSettings,
) -> None:
    """Time the paper's search, the exact one and a full scan, on 20% to 100% of a map."""
    from qmag_nav.report.matching_plots import plot_runtime

    table, picture = shared.output_paths(out, _FILES, *map_files(map_path), config)
    estimator = load_settings(EstimatorSettings, config, policy=policy, budget_s=budget)
    sensor = load_settings(SensorSettings, config)
    settings = load_settings(MatchingSettings, config)
    places, time_s = shared.parse_sites(site), parse_date(date)
    ground = Ground(open_map(map_path, map_settings), time_s, places)
    with progress_bar() as progress:
        sensing = ground.measure(sensor, [estimator], runs=runs, seed=seed, jobs=jobs or -1)
        # Sensing ends first, so that it does not compete with what is timed.
        measurements = list(
            progress.track(sensing, len(ground.sites) * runs, description="Sensing")
        )
        rows = [
            timing
            for measurement in progress.track(measurements, description="Timing")
            for timing in timings(ground, settings, measurement)
        ]
    if not rows:
        raise InputError("The estimator gave no valid reading to search for; raise --budget.")
    with all_or_none():
        shared.write_rows(table, Timing, rows)
        plot_runtime(rows, picture)
    print(f"{'Median ms, by share of the map':<31}" + "".join(f"{s:9.0%}" for s in PAPER_SHARES))
    for method in dict.fromkeys((row.search, row.metric) for row in rows):
        own = [row for row in rows if (row.search, row.metric) == method]
        times_s = (np.median([row.time_s for row in own if row.share == s]) for s in PAPER_SHARES)
        print(f"{', '.join(method):<31}" + "".join(f"{1e3 * each:9.2f}" for each in times_s))
    print(f"Wrote {' and '.join(_FILES)} in {out}.")
