"""`qmag-nav map update`: a map and new drives in; the map of today out, in the same frame."""

import json
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

from qmag_nav.cli.map._drives import DateOption, DriveReader, with_drive_options
from qmag_nav.cli.map._facts import stretch_words
from qmag_nav.cli.options import ConfigOption, JsonOption
from qmag_nav.cli.options.field_map import MapArgument, with_map_options
from qmag_nav.errors import InputError, warn
from qmag_nav.fieldmap.map_files import map_files
from qmag_nav.fieldmap.opening import MapSettings, open_map
from qmag_nav.fieldmap.writing import write_geotiff
from qmag_nav.mapping.upkeep import updating
from qmag_nav.mapping.upkeep.layers import Layers
from qmag_nav.mapping.upkeep.placing import Placed
from qmag_nav.recordings.files import recording_files
from qmag_nav.recordings.tables.format import TableFormat
from qmag_nav.storage import all_or_none

_WORDS = {
    updating.ADDED: ("Added", "{where}, placed to {sigma_m:.1f} m"),
    updating.CHANGED: ("Changed", "{where}, by {rms_ut:.1f} µT rms"),
    updating.UNCONFIRMED: (
        "Not written",
        "{where} differs by {rms_ut:.1f} µT, as it would beside a passing vehicle; pass it twice",
    ),
    updating.UNSURE: (
        "Not written",
        "{where}: the place is not sure; go on until the robot is locked again",
    ),
}


@with_map_options
@with_drive_options
def command(
    map_path: MapArgument,
    log_paths: Annotated[
        list[Path], typer.Argument(metavar="LOG...", help="Tables or ROS bags, as for `localize`.")
    ],
    out: Annotated[Path, typer.Option(metavar="NEW.tif", help="The updated map to write.")],
    plot: Annotated[
        Path | None,
        typer.Option(metavar="FILE.png", help="What was done. Default: NEW.update.png."),
    ] = None,
    date: DateOption = None,
    as_json: JsonOption = False,
    config: ConfigOption = None,
    *,
    reader: DriveReader,
    table_format: TableFormat,
    map_settings: MapSettings,
) -> None:
    """Add new ground to a building's map, and replace the field where it has changed."""
    plot = plot or out.with_suffix(".update.png")
    inputs = [*map_files(map_path), *recording_files(*log_paths)]
    outputs = reader.check_outputs(out, plot, inputs=inputs)
    layers = Layers(open_map(map_path, map_settings))
    drives = [one.drive for log in reader.read(log_paths) for one in log]
    drives = [drives[k] for k in reader.oldest_first(drives)]
    results = [reader.placed(drive, layers) for drive in drives]
    reasons = [
        f"{d.name}: {why}" for d, why in zip(drives, results, strict=True) if isinstance(why, str)
    ]
    if not (placed := [one for one in results if isinstance(one, Placed)]):
        raise InputError(
            f"No drive has a sure place on {map_path.name}, so nothing is written "
            f"({'; '.join(reasons)}); drive 20 m or more where the map still holds."
        )
    update = updating.update(layers, placed)
    from qmag_nav.report.upkeep_plots import plot_update  # Matplotlib is slow to import

    with all_or_none():
        write_geotiff(update.field_map, out)
        plot_update(layers, update, [one.pieces.place_m for one in placed], plot)
    for reason in reasons:
        warn(f"Left out {reason}.")
    facts: dict[str, Any] = {"drives": [], **{kind: [] for kind in updating.KINDS}}
    lines = []
    for drive, one in zip(drives, results, strict=True):
        why, share = (one, 0.0) if isinstance(one, str) else (None, one.proven_share)
        proven_m = share * drive.length_m
        figures = {"travelled_m": drive.length_m, "locked_m": proven_m, "left_out_because": why}
        facts["drives"].append({"name": drive.name} | figures)
        words = why or f"{drive.length_m:,.0f} m, {proven_m:,.0f} m of it locked where the map fits"
        lines.append(("Left out" if why else "Found", f"{drive.name}: {words}"))
    for kind, path_m, length_m, rms_nt, sigma_m in update.findings:
        ends = {"from_m": path_m[0], "to_m": path_m[-1]}
        figures = {
            "length_m": length_m,
            "rms_nt": rms_nt,
            "sigma_m": sigma_m if sigma_m < np.inf else None,
        }
        facts[kind].append({name: [z.real, z.imag] for name, z in ends.items()} | figures)
        label, form = _WORDS[kind]
        where = stretch_words(path_m, layers.frame)
        lines.append((label, form.format(where=where, rms_ut=rms_nt / 1000, sigma_m=sigma_m)))
    if update.field_map is layers.map:
        lines.append(("Map", "as it was"))
    print(json.dumps(facts | reader.facts(), indent=2) if as_json else reader.text(lines, outputs))
