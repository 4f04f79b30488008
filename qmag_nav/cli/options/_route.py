"""The flags that `plan` and `simulate` read a route by."""

from functools import partial
from pathlib import Path
from typing import Annotated

from qmag_nav.cli.options import in_panel
from qmag_nav.errors import InputError
from qmag_nav.planning.files.reading import read_route
from qmag_nav.planning.waypoints import Waypoints
from qmag_nav.recordings.tables.columns import parse_overrides

_option = partial(in_panel, "A given route")

RouteOption = Annotated[
    Path | None,
    _option("FILE", "GeoJSON, GPX, KML, KMZ, .plan, .waypoints, or a table of places.", "--route"),
]
RouteNameOption = Annotated[
    str | None, _option("NAME", "Which of the file's lines, by name or number.", "--route-name")
]
RouteCrsOption = Annotated[
    str | None, _option("CRS", "Of its x and y, such as EPSG:32633.", "--route-crs")
]
RouteColumnOption = Annotated[
    list[str] | None,
    _option("NAME=HEADING", "A table's own heading, as in latitude=Breite.", "--route-column"),
]


def given_route(
    path: Path | None, name: str | None, crs: str | None, columns: list[str] | None, is_local: bool
) -> Waypoints | None:
    if path is None:
        if name or crs or columns:
            raise InputError("--route-name, --route-crs and --route-column need a --route.")
        return None
    headings = parse_overrides(columns, option="--route-column")
    return read_route(path, is_local=is_local, name=name or "", crs=crs or "", columns=headings)
