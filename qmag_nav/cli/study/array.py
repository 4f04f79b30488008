"""`qmag-nav study array`: the error and the first lock against the sensors' count and spacing."""

import math
from pathlib import Path
from typing import Annotated

import typer
from joblib import Parallel, delayed

from qmag_nav.cli.options import ConfigOption, progress_bar
from qmag_nav.cli.options import site as shared
from qmag_nav.cli.options.field_map import MapOption, with_map_options
from qmag_nav.cli.options.world import WorldSeedOption, open_earthly_map
from qmag_nav.config_file import load_settings
from qmag_nav.errors import InputError
from qmag_nav.fieldmap.map_files import map_files
from qmag_nav.fieldmap.map_settings import MapSettings
from qmag_nav.geo.dates import parse_date
from qmag_nav.localization.tracker_settings import TrackerSettings
from qmag_nav.report.track.summary import metres
from qmag_nav.simulation.settings import SimulationSettings
from qmag_nav.storage import all_or_none
from qmag_nav.studies.array import ArrayStudy, Flight, summarised

_FILES = ("flights.csv", "layouts.png")
_ROW = "{:>7} {:>9} {:>9} {:>9} {:>11} {:>7}"


@with_map_options
def command(
    map_path: MapOption,
    out: shared.FolderOption = Path("study_array"),
    sensors: Annotated[
        list[int] | None,
        typer.Option(min=1, max=32, help="How many abreast; repeatable (default: 1, 2, 4 and 8)."),
    ] = None,
    spacing_m: Annotated[
        list[float] | None,
        typer.Option(help="Between neighbours; repeatable (default: three that suit the map)."),
    ] = None,
    noise_nt: Annotated[float, typer.Option(help="1σ of a reading.")] = 1.0,
    runs: shared.RunsOption = 10,
    date: shared.DateOption = shared.STUDY_DATE,
    jobs: shared.JobsOption = 0,
    seed: WorldSeedOption = None,
    config: ConfigOption = None,
    *,
    map_settings: MapSettings,
) -> None:
    """Fly simulated sensors abreast over a map, by count and spacing, beside the bound."""
    from qmag_nav.report.array_plot import plot_layouts

    table, picture = shared.output_paths(out, _FILES, *map_files(map_path), config)
    if not 0.01 <= noise_nt <= 1000:
        raise InputError(f"--noise-nt must be from 0.01 to 1,000, not {noise_nt:g}.")
    if max(counts := sensors or [2, 4, 8]) == 1:
        raise InputError("One sensor is always flown; give --sensors 2 or more to compare with it.")
    world = load_settings(SimulationSettings, config, scenario="vehicle", seed=seed)
    tracker, start_s = load_settings(TrackerSettings, config), parse_date(date)
    field_map = open_earthly_map(map_path, map_settings)
    study = ArrayStudy(field_map, world, tracker, start_s, counts, spacing_m or (), noise_nt)
    done = Parallel(jobs or -1, return_as="generator")(map(delayed(study.flights), range(runs)))
    with progress_bar() as progress:
        flights = [one for run in progress.track(done, runs, description="Flying") for one in run]
    with all_or_none():
        shared.write_rows(table, Flight, flights)
        plot_layouts(flights, picture)
    print(f"Each layout on {runs} simulated flight{'s' * (runs > 1)} of {metres(study.distance_m)}")
    print(_ROW.format("Sensors", "Spacing", "Error", "Bound", "Cold start", "Misled"))
    for count, apart_m, *lengths_m, misled in summarised(flights):
        words = (metres(one) if one < math.inf else "never" for one in lengths_m)
        print(_ROW.format(count, f"{apart_m:g} m" * (count > 1), *words, misled))
    print(f"Wrote {', '.join(_FILES)} in {out}.")
