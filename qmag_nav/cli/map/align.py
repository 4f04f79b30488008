"""`qmag-nav map align`: a map moved into the frame of another system's poses."""

import json
import math
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

from qmag_nav.arrays import Array
from qmag_nav.cli.map._drives import DateOption, DriveReader, with_drive_options
from qmag_nav.cli.options import ConfigOption, JsonOption, in_panel, parse_numbers
from qmag_nav.cli.options._truth import TruthFlags
from qmag_nav.cli.options.field_map import MapArgument, with_map_options
from qmag_nav.errors import InputError, warn
from qmag_nav.fieldmap import local
from qmag_nav.fieldmap.map_files import map_files
from qmag_nav.fieldmap.opening import MapSettings, open_map
from qmag_nav.fieldmap.writing import write_geotiff
from qmag_nav.geo.core_field import core_field_nt
from qmag_nav.geo.dates import parse_date
from qmag_nav.mapping.upkeep.aligning import (
    Alignment,
    aligned,
    covered_share,
    fit_alignment,
    pairs_along,
)
from qmag_nav.mapping.upkeep.layers import Layers
from qmag_nav.recordings.files import recording_files
from qmag_nav.recordings.tables.format import TableFormat
from qmag_nav.storage import all_or_none

_FRAME, _POINT = "The new frame", "X,Y,NEW_X,NEW_Y"
_POOR_M, _WELL_COVERED = 0.5, 0.9


@with_map_options
@with_drive_options
def command(
    map_path: MapArgument,
    out: Annotated[Path, typer.Option(metavar="NEW.tif", help="The local map to write.")],
    log_path: Annotated[
        Path | None,
        typer.Argument(metavar="[LOG]", help="A drive, with poses in the new frame: x and y."),
    ] = None,
    poses: Annotated[
        Path | None, in_panel(_FRAME, "FILE", "A table or a bag with the poses. Default: LOG.")
    ] = None,
    pose_topic: Annotated[str | None, in_panel(_FRAME, "TOPIC", "Such as /amcl_pose.")] = None,
    pose_column: Annotated[
        list[str] | None, in_panel(_FRAME, "NAME=HEADING", "As --column, for the poses.")
    ] = None,
    point: Annotated[
        list[str] | None,
        in_panel(_FRAME, _POINT, "A control point, in place of a log. Give three or more."),
    ] = None,
    bend: Annotated[
        bool,
        in_panel(_FRAME, "", "Straighten the map where a drive shows it bent.", "--bend/--no-bend"),
    ] = True,
    plot: Annotated[
        Path | None, typer.Option(metavar="FILE.png", help="The misfit. Default: NEW.align.png.")
    ] = None,
    date: DateOption = None,
    as_json: JsonOption = False,
    config: ConfigOption = None,
    *,
    reader: DriveReader,
    table_format: TableFormat,
    map_settings: MapSettings,
) -> None:
    """Move a building's map into the frame of AMCL, slam_toolbox or a site plan."""
    if bool(log_path) == bool(point):
        raise InputError(f"Give either a LOG with poses, or control points with --point {_POINT}.")
    plot = plot or out.with_suffix(".align.png")
    inputs = [*map_files(map_path), *recording_files(log_path, poses)]
    outputs = reader.check_outputs(out, plot, inputs=inputs)
    layers, level_nt = Layers(open_map(map_path, map_settings)), local.LEVEL_NT
    lines = []
    if log_path:
        flags = TruthFlags(poses or log_path, log_path, pose_topic, pose_column, None, "--pose")
        old_m, new_m, time_s, source = _driven(log_path, flags, reader, layers)
        lines.append(("Poses", source))
        if layers.map.grid.has_core:
            place = *layers.map.grid.centre, layers.map.altitude_m or 0.0
            level_nt = float(core_field_nt(*place, time_s))
    else:
        old_m, new_m = _control_points(point or [], layers)
    alignment = fit_alignment(old_m, new_m, is_path=bool(log_path), bends=bend)
    field_map = aligned(layers, alignment, level_nt)
    from qmag_nav.report.upkeep_plots import plot_alignment  # Matplotlib is slow to import

    facts = _facts(alignment)
    facts["covered_share"] = covered_share(layers, old_m)
    with all_or_none():
        write_geotiff(field_map, out, tags={"align": json.dumps(facts)})
        plot_alignment(Layers(field_map), alignment, old_m, new_m, plot)
    if len(old_m) == 2:
        warn("Two control points always fit, so nothing checks them; give a third.")
    elif facts["misfit_m"] > _POOR_M:
        warn(f"The misfit is {facts['misfit_m']:.1f} m; look at {plot} before you use the map.")
    if facts["bent"] and facts["covered_share"] < _WELL_COVERED:
        warn(
            f"The map is bent, and the drive straightens {facts['covered_share']:.0%} of it; the "
            f"rest may be {alignment.rigid_misfits_m.max():.1f} m off or more, so drive every "
            "corridor."
        )
    moved = "turned by {rotation_deg:.2f}°, scaled by {scale:.4f}, and then shifted by "
    moved += "x {shift_m[0]:.2f}, y {shift_m[1]:.2f} m"
    misfit = "{misfit_m:.2f} m rms, {worst_misfit_m:.2f} m at worst, over {pairs:,} pairs of places"
    bent = "straightened along the drive; the misfit would be {rigid_misfit_m:.2f} m without"
    forms = {"Map": moved, "Bend": bent * facts["bent"], "Misfit": misfit}
    lines += [(label, form.format(**facts)) for label, form in forms.items()]
    print(json.dumps(facts | reader.facts(), indent=2) if as_json else reader.text(lines, outputs))


def _driven(
    log_path: Path, flags: TruthFlags, reader: DriveReader, layers: Layers
) -> tuple[Array, Array, float, str]:
    """Pairs of places, the drive's date, and where its poses were found."""
    [drives] = reader.read([log_path])
    reference = flags.open(reader.form, *reader.logs[0].opening(), local.FRAME, is_stated=True)
    assert reference
    time_s, latitude, longitude, _ = np.reshape(list(reference), (-1, 4)).T
    x_m, y_m = local.FRAME.to_map(latitude, longitude)
    results = [reader.placed(one.drive, layers) for one in drives]
    if not (placed := [one for one in results if not isinstance(one, str)]):
        raise InputError(
            f"{log_path.name} has no sure place on the map: {results[0]}; drive 20 m or more of "
            "what is mapped, or give control points with --point."
        )
    old_m, new_m = pairs_along(placed, time_s, x_m + 1j * y_m)
    date_s = parse_date(reader.tracking.date) if reader.tracking.date else drives[0].drive.time_s[0]
    return old_m, new_m, date_s, f"{reference.source} of {flags.path}"


def _control_points(texts: list[str], layers: Layers) -> Array:
    if not layers.map.grid.is_local:
        raise InputError("Control points are in a local map's x and y; align this map by a log.")
    points_m = np.array([parse_numbers(text, "--point", _POINT) for text in texts]).view(complex)
    if np.abs(points_m[:, 0] - points_m[0, 0]).max() < 1:
        raise InputError("Give two or more control points, as far apart as the building allows.")
    return points_m.T


def _facts(alignment: Alignment) -> dict[str, Any]:
    rigid_m, misfit_m = np.sqrt(np.mean([alignment.rigid_misfits_m**2, alignment.misfits_m**2], 1))
    return {
        "rotation_deg": math.degrees(np.angle(alignment.turn)),
        "scale": abs(alignment.turn),
        "shift_m": [alignment.shift_m.real, alignment.shift_m.imag],
        "bent": alignment.bends is not None,
        "pairs": len(alignment.misfits_m),
        "misfit_m": misfit_m,
        "worst_misfit_m": alignment.misfits_m.max(),
        "rigid_misfit_m": rigid_m,
    }
