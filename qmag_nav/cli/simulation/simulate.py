"""`qmag-nav simulate`: a log to try the other commands on."""

import shlex
from pathlib import Path
from typing import Annotated

import typer

from qmag_nav.cli.options import ConfigOption, in_panel, parse_numbers
from qmag_nav.cli.options import _route as routes
from qmag_nav.cli.options.field_map import AltitudeOption, map_flags, with_map_options
from qmag_nav.cli.options.track import DatumOption, map_frame, watching
from qmag_nav.cli.options.world import (
    DateOption,
    DurationOption,
    OptionalMapOption,
    ScenarioOption,
    WorldSeedOption,
    head_kit,
    open_earthly_map,
    ramsey_settings,
    synthetic_or,
)
from qmag_nav.config_file import load_settings
from qmag_nav.errors import InputError
from qmag_nav.fieldmap.map_files import map_files
from qmag_nav.fieldmap.map_settings import MapSettings
from qmag_nav.fieldmap.opening import open_map
from qmag_nav.geo.dates import parse_date
from qmag_nav.geo.frames import MapFrame
from qmag_nav.simulation.calibration_flight import write_calibration_flight
from qmag_nav.simulation.journey import DEFAULT_DATE, Journey
from qmag_nav.simulation.journey_csv import truth_path, write_journey_csv
from qmag_nav.simulation.survey import hall_map, write_base_station, write_survey
from qmag_nav.simulation.world import SimulationSettings, World
from qmag_nav.storage import all_or_none, refuse_overwrite

_READINGS = ("estimates", "mag", "ramsey")
_LEAST_DURATION_S = 300.0
_USUAL_CELLS = 300
_ARRAY_DURATION_S = 15.0
_WORLD = "The world"
_INSTEAD = "Instead of a journey"


@with_map_options
def command(
    out: Annotated[
        Path, typer.Option(help="A bag's folder, or NAME.csv for a table and NAME.truth.csv.")
    ],
    map_path: OptionalMapOption = None,
    scenario: ScenarioOption = None,
    duration_s: DurationOption = None,
    seed: WorldSeedOption = None,
    date: DateOption = DEFAULT_DATE,
    readings: Annotated[
        str,
        typer.Option(
            metavar="|".join(_READINGS),
            help="What a bag holds: field estimates, one sensor's MagneticField, or the raw "
            "Ramsey results of NV sensors.",
        ),
    ] = "estimates",
    storage: Annotated[str, typer.Option(metavar="mcap|sqlite3", help="Of a bag.")] = "mcap",
    rate_hz: Annotated[float, typer.Option(help="Of readings that are not from shots.")] = 10.0,
    noise_nt: Annotated[
        float | None, typer.Option(help="1σ of such a reading. Default: 1; array 0.3.")
    ] = None,
    datum: DatumOption = None,
    speed_mps: Annotated[float | None, in_panel(_WORLD, "", "Default: by the map's cells.")] = None,
    map_error_nt: Annotated[
        float | None, in_panel(_WORLD, "", "Rms; 0 makes the map exact.")
    ] = None,
    outage: Annotated[str | None, in_panel(_WORLD, "START_S,LENGTH_S", "No readings.")] = None,
    storm_nt: Annotated[float | None, in_panel(_WORLD, "", "Range of a magnetic storm.")] = None,
    base_station_out: Annotated[
        Path | None, in_panel(_WORLD, "", "Also write a base station's CSV.")
    ] = None,
    interference_nt: Annotated[
        float | None, in_panel(_WORLD, "", "Size of the vehicle's own field.")
    ] = None,
    load_nt: Annotated[float | None, in_panel(_WORLD, "", "A load in it that switches.")] = None,
    payload: Annotated[str | None, in_panel(_WORLD, "AT_S,NT", "A change of its payload.")] = None,
    hall: Annotated[bool, in_panel(_WORLD, "", "A robot in a 30 m hall.", "--hall")] = False,
    survey: Annotated[bool, in_panel(_INSTEAD, "", "Lines for `map grid`.", "--survey")] = False,
    manoeuvres: Annotated[
        bool, in_panel(_INSTEAD, "", "A log for `calibrate`.", "--manoeuvres")
    ] = False,
    config: ConfigOption = None,
    route_path: routes.RouteOption = None,
    route_name: routes.RouteNameOption = None,
    route_crs: routes.RouteCrsOption = None,
    route_column: routes.RouteColumnOption = None,
    altitude_m: AltitudeOption = None,
    *,
    map_settings: MapSettings,
) -> None:
    """Write a simulated journey as a ROS 2 bag or a CSV log."""
    is_table = out.suffix.lower() == ".csv"
    _check_choices(out, readings, is_table, survey, manoeuvres)
    if hall and map_path:
        raise InputError("--hall is a map of its own; leave out --map.")
    if route_path and (survey or manoeuvres):
        raise InputError("--survey and --manoeuvres have paths of their own; leave out --route.")
    source = None if hall else synthetic_or(map_path)
    outputs = [out, *([truth_path(out)] if is_table else []), base_station_out]
    for output in outputs:
        refuse_overwrite(output, *map_files(source), config, route_path)
    if base_station_out and base_station_out.resolve() in [o.resolve() for o in outputs[:-1] if o]:
        raise InputError("--base-station-out needs a name of its own.")
    outage_s = parse_numbers(outage, "--outage", "START_S,LENGTH_S") if outage else (None, None)
    payload_s, payload_nt = (
        parse_numbers(payload, "--payload", "AT_S,NT") if payload else [None] * 2
    )
    settings = load_settings(
        SimulationSettings,
        config,
        scenario=scenario or ("robot" if hall else None),
        seed=seed,
        speed_mps=speed_mps,
        altitude_m=altitude_m,
        map_error_nt=0.0 if hall and map_error_nt is None else map_error_nt,
        storm_nt=storm_nt,
        interference_nt=interference_nt,
        outage_start_s=outage_s[0],
        outage_length_s=outage_s[1],
        load_nt=load_nt,
        payload_nt=payload_nt,
        payload_s=payload_s,
    )
    start_s = parse_date(date)
    opened = open_map if route_path else open_earthly_map
    field_map = opened(source, map_settings) if source else hall_map()
    is_local = field_map.grid.is_local
    route = routes.given_route(route_path, route_name, route_crs, route_column, is_local)
    world = World(field_map, settings, start_s, route)
    if route:
        duration_s = _duration_along_s(world, duration_s)
    head = head_kit(world, config)
    if readings == "mag" and world.is_array and not (survey or manoeuvres):
        raise InputError("A MagneticField has no offset, so an array needs other --readings.")
    with all_or_none():
        if survey:
            end_s = write_survey(out, field_map, world)
            lines = [f"Wrote a simulated survey to {out}."]
        elif manoeuvres:
            end_s = write_calibration_flight(out, field_map, world, settings.interference_nt, head)
            lines = [f"Wrote simulated calibration manoeuvres to {out}."]
        else:
            has_one_sensor = (is_table or readings == "mag") and not world.is_array
            journey = Journey(
                world,
                _usual_duration_s(world) if duration_s is None else duration_s,
                rate_hz=rate_hz,
                noise_nt=(0.3 if world.is_array else 1.0) if noise_nt is None else noise_nt,
                sensors={"sensor": (0.0, 0.0, 0.0)} if has_one_sensor and not head else None,
                ramsey=ramsey_settings(world, config)
                if readings == "ramsey" and not head
                else None,
                head=head,
            )
            end_s = start_s + journey.duration_s
            _write(out, journey, map_frame(datum, field_map), storage, readings)
            lines = _what_next(out, journey, source, datum, map_flags(map_settings))
        if base_station_out:
            write_base_station(base_station_out, world, start_s, end_s)
            lines.append(f"Wrote its base station to {base_station_out}.")
    print("\n".join(lines))


def _check_choices(
    out: Path, readings: str, is_table: bool, survey: bool, manoeuvres: bool
) -> None:
    if readings not in _READINGS:
        raise InputError(f"--readings must be one of {', '.join(_READINGS)}, not {readings!r}.")
    if survey and manoeuvres:
        raise InputError("Choose --survey or --manoeuvres, not both.")
    if (survey or manoeuvres) and not is_table:
        raise InputError("--survey and --manoeuvres write a table; end the name of --out in .csv.")
    if is_table and readings == "ramsey":
        raise InputError("Raw Ramsey results need a bag; give --out the name of a folder.")
    if out.suffix.lower() in (".mcap", ".db3", ".bag"):
        raise InputError(
            f"A ROS 2 bag is a folder; give --out {out.with_suffix('')}, and choose its format "
            "with --storage."
        )


def _duration_along_s(world: World, given_s: float | None) -> float:
    """A given route is flown once, unless it is closed and a longer time is asked for."""
    if not world.speed_mps:
        raise InputError("A route needs a speed above 0; give --speed-mps.")
    whole_s = round(world.route.length_m / world.speed_mps, 2)
    if given_s is not None and world.route.is_open and given_s > whole_s + 1:
        raise InputError(
            f"The route ends after {whole_s:g} s at {world.speed_mps:g} m/s; shorten --duration-s, "
            "or end the route where it starts, to fly laps."
        )
    return whole_s if given_s is None else given_s


def _usual_duration_s(world: World) -> float:
    if world.is_array:
        return _ARRAY_DURATION_S
    travel_m = _USUAL_CELLS * world.field_map.grid.cell_size_m
    return max(_LEAST_DURATION_S, min(round(travel_m / (world.speed_mps or travel_m)), 3600))


def _write(out: Path, journey: Journey, frame: MapFrame, storage: str, readings: str) -> None:
    with watching(journey, "Simulating") as advance:
        if out.suffix.lower() == ".csv":
            write_journey_csv(out, journey, advance)
        else:
            from qmag_nav.simulation.journey_bag import write_journey_bag  # slow to import

            write_journey_bag(
                out,
                journey,
                frame,
                storage=storage,
                as_magnetic_field=readings == "mag",
                on_progress=advance,
                with_head_results=readings == "ramsey",
            )


def _what_next(
    out: Path, journey: Journey, source: Path | None, datum: str | None, flags: list[str]
) -> list[str]:
    is_table = out.suffix.lower() == ".csv"
    truth = truth_path(out) if is_table else out
    files = f"{out} and {truth}" if is_table else out
    lines = [f"Wrote {journey.duration_s:g} s of {journey.name} to {files}."]
    if source:
        words = ["qmag-nav", "localize", out, "--map", source, *flags, "--truth", truth]
        words += ["--method", "snapshot"] * journey.world.is_array + ["--datum", datum] * bool(
            datum
        )
        if journey.vehicle:
            words += ["--calibration" if journey.world.is_array else "--learn-calibration"]
            words += ["vehicle.json"]
        lines.append(f"Next: {shlex.join(map(str, words))} --out track.csv")
    if source and not (is_table or journey.vehicle or datum or flags):
        words = ["ros2", "launch", "qmag_nav", "replay.launch.py", f"bag:={out}", f"map:={source}"]
        words += ["scenario:=array"] * journey.world.is_array
        lines.append(f"Or:   {shlex.join(map(str, words))}")
    return lines
