"""`qmag-nav plan`: how well the tracker will do along a route, or the best route to take."""

import json
from pathlib import Path
from typing import Annotated

import typer

from qmag_nav.cli.options import ConfigOption, JsonOption, in_panel, parse_numbers, parse_place
from qmag_nav.cli.options import _route as routes
from qmag_nav.cli.options.field_map import AltitudeOption, MapOption, with_map_options
from qmag_nav.cli.options.table import parse_sensor_offset
from qmag_nav.config_file import load_settings
from qmag_nav.errors import InputError, warn
from qmag_nav.fieldmap import local
from qmag_nav.fieldmap.field_map import FieldMap
from qmag_nav.fieldmap.map_files import map_files
from qmag_nav.fieldmap.opening import MapSettings, open_map
from qmag_nav.fieldmap.regions import Polygon
from qmag_nav.localization.tracker_settings import TrackerSettings
from qmag_nav.planning.files.reading import read_polygons
from qmag_nav.planning.files.writing import MISSION_SUFFIXES, check_route_path, write_route
from qmag_nav.planning.forecaster import Forecaster
from qmag_nav.planning.vehicle import GRADES, Vehicle, usual_speed_mps
from qmag_nav.planning.waypoints import Place, Waypoints
from qmag_nav.report import route_summary as summary
from qmag_nav.report.track.summary import as_text
from qmag_nav.storage import all_or_none, refuse_overwrite

_DETOUR = 1.2
_FIND, _VEHICLE, _OUT = "Finding a route", "The vehicle", "Outputs"


@with_map_options
def command(
    map_path: MapOption,
    route_path: routes.RouteOption = None,
    route_name: routes.RouteNameOption = None,
    route_crs: routes.RouteCrsOption = None,
    route_column: routes.RouteColumnOption = None,
    start: Annotated[
        str | None, in_panel(_FIND, "LAT,LON", "The start; X,Y on a local map.", "--from")
    ] = None,
    end: Annotated[str | None, in_panel(_FIND, "LAT,LON", "The end.", "--to")] = None,
    max_detour: Annotated[
        float | None,
        in_panel(_FIND, "TIMES", f"The most length, over the straight line's. Default: {_DETOUR}."),
    ] = None,
    avoid: Annotated[
        list[Path] | None,
        in_panel(
            _FIND, "FILE", "Polygons to keep out of: GeoJSON, KML or KMZ. Repeat it for more."
        ),
    ] = None,
    cross_gaps: Annotated[
        bool, in_panel(_FIND, "", "The route may cross the map's gaps.", "--cross-gaps")
    ] = False,
    speed_mps: Annotated[
        float | None, in_panel(_VEHICLE, "M/S", "Default: 1.2 map cells a second, within 1 to 70.")
    ] = None,
    altitude_m: AltitudeOption = None,
    odometry: Annotated[
        str | None,
        in_panel(_VEHICLE, "GRADE", f"One of {', '.join(GRADES)}. Default: ins; indoors, wheel."),
    ] = None,
    velocity_error_mps: Annotated[
        float | None, in_panel(_VEHICLE, "M/S", "1σ for the grade ins. Default: 3% of the speed.")
    ] = None,
    noise_nt: Annotated[float, in_panel(_VEHICLE, "NT", "1σ of a reading.")] = Vehicle.noise_nt,
    rate_hz: Annotated[float, in_panel(_VEHICLE, "HZ", "Of the readings.")] = Vehicle.rate_hz,
    bias: Annotated[
        str,
        in_panel(_VEHICLE, "KIND", "calm; drifting, as in warming up; or restless, as in a storm."),
    ] = Vehicle.bias,
    sensor_offset: Annotated[
        list[str] | None,
        in_panel(_VEHICLE, "FORWARD,LEFT[,UP]", "A sensor's place in metres. Repeat it for each."),
    ] = None,
    start_sigma_m: Annotated[
        float | None, in_panel(_VEHICLE, "M", "1σ of the known start. Default: two map cells.")
    ] = None,
    map_error_nt: Annotated[
        float | None,
        typer.Option(
            metavar="NT", help="The map's 1σ error on its median ground. Default: from its detail."
        ),
    ] = None,
    out: Annotated[
        list[Path] | None,
        in_panel(
            _OUT, "FILE", "The route as .geojson, .gpx, .csv, .plan or .waypoints. Repeat it."
        ),
    ] = None,
    plot: Annotated[Path | None, in_panel(_OUT, "FILE", "A picture: .png, .pdf or .svg.")] = None,
    as_json: JsonOption = False,
    config: ConfigOption = None,
    *,
    map_settings: MapSettings,
) -> None:
    """Foretell the error along a route (--route), or find the best route (--from, --to)."""
    out, avoid = out or [], avoid or []
    _check_choices(route_path, start, end, max_detour is not None or bool(avoid) or cross_gaps)
    for path in (*out, plot):
        refuse_overwrite(path, *map_files(map_path), route_path, *avoid, config)
    if plot:
        from qmag_nav.report import route_picture  # slow, as matplotlib is

        route_picture.check_picture_path(plot)
    settings = load_settings(TrackerSettings, config, velocity_error_mps=velocity_error_mps)
    field_map = open_map(map_path, map_settings)
    is_local = field_map.grid.is_local
    for path in out:
        check_route_path(path, is_local=is_local, has_altitude=altitude_m is not None)
    speed_mps = usual_speed_mps(field_map.grid) if speed_mps is None else speed_mps
    places = (text.rpartition("=")[2] for text in sensor_offset or ())  # `localize` names them
    offsets_m = tuple(parse_sensor_offset(text, needs_up=False)[:3] for text in places)
    vehicle = Vehicle(
        speed_mps, altitude_m, odometry, noise_nt, rate_hz, start_sigma_m, bias, offsets_m
    )
    route = routes.given_route(route_path, route_name, route_crs, route_column, is_local)
    polygons = [one for path in avoid for one in _polygons(path, field_map)]
    ends = [
        _place(text, flag, is_local) for text, flag in ((start, "--from"), (end, "--to")) if text
    ]

    forecaster = Forecaster(field_map, vehicle, settings, map_error_nt=map_error_nt)
    if velocity_error_mps is not None and forecaster.vehicle.odometry != "ins":
        raise InputError("--velocity-error-mps takes the place of a grade; give --odometry ins.")
    plan = None
    if route:
        forecast = forecaster.along(route)
    else:
        from qmag_nav.planning.planner import plan_route  # slow to import

        max_detour = _DETOUR if max_detour is None else max_detour
        plan = plan_route(forecaster, ends[0], ends[1], max_detour, polygons, cross_gaps=cross_gaps)
        forecast, route = plan.best, plan.best.route
    if altitude_m is not None:
        route = Waypoints(route.latitude, route.longitude, altitude_m)
    with all_or_none():
        for path in out:
            write_route(path, route, summary.headline_figures(forecast), is_local=is_local)
        if plot:
            straight = plan.straight if plan else None
            route_picture.RoutePicture(field_map, forecast, straight, polygons).save(plot)

    if as_json:
        figures = summary.forecast_figures(forecast, forecaster)
        if plan:
            figures = {"straight": summary.headline_figures(plan.straight), **figures}
        print(json.dumps(figures, allow_nan=False))
        return
    lines = summary.forecast_lines(forecast, forecaster)
    lines += summary.plan_lines(plan) if plan else []
    if written := [str(path) for path in (*out, plot) if path]:
        lines.append(("Wrote", ", ".join(written)))
    if any(path.suffix.lower() in MISSION_SUFFIXES for path in out):
        height = f"at {altitude_m:g} m above mean sea level, whatever the terrain"
        lines.append(("Mission", f"{height}; add the takeoff and the landing"))
    if plan and not out:
        lines.append(("Next", "add --out ROUTE.geojson to keep the route, or --plot ROUTE.png"))
    print(as_text(lines))


def _check_choices(route: Path | None, start: str | None, end: str | None, limits: bool) -> None:
    if route and (start or end or limits):
        raise InputError(
            "--route is judged as it is; leave out --from, --to, --max-detour, --avoid and "
            "--cross-gaps, which are for finding a route."
        )
    if not (route or (start and end)):
        raise InputError("Give --route FILE to judge a route, or both --from and --to to find one.")


def _polygons(path: Path, field_map: FieldMap) -> list[Polygon]:
    from qmag_nav.planning.obstacles import Obstacles  # slow to import

    polygons = read_polygons(path, is_local=field_map.grid.is_local)
    if not Obstacles(field_map, polygons).reach_map():
        message = f"No polygon of {path} lies on the map; check that longitude, or x, comes first."
        warn(message)
    return polygons


def _place(text: str, flag: str, is_local: bool) -> Place:
    if not is_local:
        return parse_place(text, flag)
    x_m, y_m = parse_numbers(text, flag, "X,Y")
    return local.place_of(x_m, y_m, flag)
