"""`qmag-nav map prepare`: clip a map, continue it upward and index it."""

from pathlib import Path
from typing import Annotated

import typer

from qmag_nav.cli.options import ConfigOption, progress_bar
from qmag_nav.cli.options.field_map import MapArgument, with_map_options
from qmag_nav.fieldmap.geojson import read_geojson
from qmag_nav.fieldmap.map_files import map_files
from qmag_nav.fieldmap.map_settings import MapSettings
from qmag_nav.fieldmap.prepared import SUFFIX
from qmag_nav.fieldmap.regions import extent_text
from qmag_nav.geo.dates import parse_date
from qmag_nav.localization.snapshot.preparing import prepare, read_part
from qmag_nav.storage import refuse_overwrite


@with_map_options
def command(
    map_path: MapArgument,
    out: Annotated[Path, typer.Option(help=f"The file to write, such as region{SUFFIX}.")],
    polygon: Annotated[
        Path | None, typer.Option(metavar="F.geojson", help="Keep only these polygons.")
    ] = None,
    altitude_m: Annotated[
        float | None, typer.Option(help="Continue the map upward to this altitude.")
    ] = None,
    date: Annotated[
        str | None, typer.Option(help="Any date works; this one is fastest. Default: today.")
    ] = None,
    config: ConfigOption = None,
    *,
    map_settings: MapSettings,
) -> None:
    """Clip a map (--box, --polygon), continue it upward and index it. --map takes the result."""
    refuse_overwrite(out, *map_files(map_path), polygon, config)
    time_s = None if date is None else parse_date(date)
    polygons = None if polygon is None else read_geojson(polygon)
    field_map = read_part(map_path, map_settings, polygons=polygons, altitude_m=altitude_m)
    with progress_bar() as progress:
        task = progress.add_task("Indexing", total=None)
        index = prepare(field_map, out, time_s)
        progress.remove_task(task)
    assert index.features is not None
    altitude = "" if field_map.altitude_m is None else f" at {field_map.altitude_m:g} m"
    vector = "" if field_map.vector_nt is None else ", with the vector"
    print(
        f"Wrote {out}: {len(index.features.cells):,} cells{altitude} "
        f"in {extent_text(field_map.grid)}{vector}, {out.stat().st_size / 1e6:.1f} MB."
    )
