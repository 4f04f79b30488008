"""The options that `demo` and `simulate` share."""

from pathlib import Path
from typing import Annotated

import typer

from qmag_nav.config_file import load_settings, read_flat
from qmag_nav.errors import InputError
from qmag_nav.fieldmap.field_map import FieldMap
from qmag_nav.fieldmap.map_settings import MapSettings
from qmag_nav.fieldmap.opening import open_map
from qmag_nav.resources import shipped_file
from qmag_nav.sensing.estimator_settings import EstimatorSettings
from qmag_nav.sensing.ramsey import SensorSettings
from qmag_nav.simulation.head import HeadKit
from qmag_nav.simulation.settings import SCENARIOS
from qmag_nav.simulation.world import World

OptionalMapOption = Annotated[
    Path | None, typer.Option("--map", metavar="MAP", help="Default: the shipped synthetic map.")
]
ScenarioOption = Annotated[
    str | None,
    typer.Option(
        metavar="|".join(SCENARIOS),
        help="An aircraft with an INS (the default), the paper's still array, a wheeled robot, "
        "a banking aircraft with a vector NV head, or four aircraft in formation.",
    ),
]
DurationOption = Annotated[
    float | None, typer.Option(help="Simulated time. Default: enough to lock and go on.")
]
WorldSeedOption = Annotated[int | None, typer.Option(min=0, help="Seed of the random numbers.")]
DateOption = Annotated[str, typer.Option(help="When the journey starts.")]

_ARRAY_BUDGET_S = 1.5  # one snapshot must tell its cell from all the others


def synthetic_or(map_path: Path | None) -> Path:
    return map_path or shipped_file("maps/synthetic.tif")


def open_earthly_map(source: Path, settings: MapSettings) -> FieldMap:
    field_map = open_map(source, settings)
    if field_map.grid.is_local:
        raise InputError(
            f"{source} is a local map, and a simulation needs a place on Earth; give a map with "
            "coordinates, or try `qmag-nav simulate --hall`."
        )
    return field_map


def head_kit(world: World, config: Path | None) -> HeadKit | None:
    """The file's settings for the scenario's head, if it has one."""
    if not world.settings.has_head:
        return None
    return HeadKit.load(lambda kind: load_settings(kind, config))


def ramsey_settings(
    world: World, config: Path | None, usual_budget_s: float | None = None
) -> tuple[SensorSettings, EstimatorSettings]:
    """The file's settings, with the scenario's budget where the file has none."""
    budget_s = _ARRAY_BUDGET_S if world.is_array else usual_budget_s
    if config and any(name.endswith("estimator.budget_s") for name in read_flat(config)):
        budget_s = None
    estimator = load_settings(EstimatorSettings, config, budget_s=budget_s)
    return load_settings(SensorSettings, config), estimator
