"""`qmag-nav map plot`."""

import math
from pathlib import Path
from typing import Annotated

import numpy as np
import typer

from qmag_nav.cli.options import ConfigOption
from qmag_nav.cli.options.field_map import AltitudeOption, MapArgument, with_map_options
from qmag_nav.config_file import load_settings
from qmag_nav.errors import InputError, warn
from qmag_nav.fieldmap.map_files import map_files
from qmag_nav.fieldmap.opening import MapSettings, open_map
from qmag_nav.sensing.bounds import quantum_bound_nt2
from qmag_nav.sensing.ramsey import SensorSettings
from qmag_nav.storage import refuse_overwrite
from qmag_nav.text import figure

_BUDGET_S = 1.5
_LEAST_OVERLAP = 0.25  # a map reaches beyond its survey's path, so some is always behind walls


@with_map_options
def command(
    map_path: MapArgument,
    out: Annotated[
        Path | None, typer.Option(help="PNG, PDF or SVG; by default NAME-plot.png, here.")
    ] = None,
    sigma_nt: Annotated[
        float | None, typer.Option(help="The noise (1σ) of a reading from any magnetometer.")
    ] = None,
    budget: Annotated[
        float | None,
        typer.Option(help=f"Or the seconds an NV sensor takes a reading; by default {_BUDGET_S}."),
    ] = None,
    map_error_nt: Annotated[
        float, typer.Option(help="The map's error (1σ), besides any that it states.")
    ] = 0.0,
    occupancy: Annotated[Path | None, typer.Option(help="A Nav2 map's YAML, to draw over.")] = None,
    altitude_m: AltitudeOption = None,
    config: ConfigOption = None,
    *,
    map_settings: MapSettings,
) -> None:
    """Draw the anomaly, its gradient, and the least position error for a sensor."""
    from qmag_nav.report.map_picture import MapPicture, check_picture_path  # slow, as matplotlib is
    from qmag_nav.report.occupancy import read_occupancy

    out = out or Path(f"{map_path.stem}-plot.png")
    check_picture_path(out)
    walls = read_occupancy(occupancy) if occupancy else None
    refuse_overwrite(out, *map_files(map_path), config, occupancy, walls and walls.image_path)
    if not 0 <= map_error_nt < math.inf:
        raise InputError(f"--map-error-nt must be 0 or more, not {map_error_nt:g}.")
    noise_nt = math.hypot(_sensor_noise_nt(sigma_nt, budget, config), map_error_nt)
    field_map = open_map(map_path, map_settings)
    if walls and not field_map.grid.is_local:
        raise InputError(f"{map_path} is a map of the Earth; --occupancy needs a local one (x, y).")
    if altitude_m is not None:
        noise_nt = math.hypot(noise_nt, field_map.error_below_nt(altitude_m))
        field_map = field_map.at_altitude(altitude_m)
    picture = MapPicture(field_map, noise_nt)
    if not walls:
        picture.save(out)
    elif (share := picture.save_over(walls, out)) < _LEAST_OVERLAP:
        remedy = "if their frames differ, run `qmag-nav map align`"
        warn(f"Only {share:.0%} of the map is on the free floor of {occupancy}; {remedy}.")
    print(f"Wrote {out}. For readings of {figure(noise_nt)} nT, the medians are:")
    for label, values, unit in (
        ("gradient", picture.gradient_nt_per_km, "nT/km"),
        ("bound across the contour, one reading", picture.one_reading_m, "m"),
        ("position bound, a cell's four corners", picture.four_corners_m, "m"),
    ):
        print(f"  {label:<39}{figure(float(np.nanmedian(values)), 4)} {unit}")


def _sensor_noise_nt(sigma_nt: float | None, budget_s: float | None, config: Path | None) -> float:
    if sigma_nt is not None and budget_s is not None:
        raise InputError("Give --sigma-nt or --budget, not both.")
    for flag, value in (("--sigma-nt", sigma_nt), ("--budget", budget_s)):
        if value is not None and not 0 < value < math.inf:
            raise InputError(f"{flag} must be above 0, not {value:g}.")
    sensor = load_settings(SensorSettings, config)
    return sigma_nt or math.sqrt(quantum_bound_nt2(sensor, budget_s or _BUDGET_S))
