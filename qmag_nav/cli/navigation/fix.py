"""`qmag-nav fix`: the map cell whose corners have the given field."""

import json
import math
from typing import Annotated, Any

import typer

from qmag_nav.cli.navigation._unstated_errors import warn_if_taken_as_exact
from qmag_nav.cli.options import ConfigOption, JsonOption, parse_numbers
from qmag_nav.cli.options.field_map import MapOption, with_map_options
from qmag_nav.config_file import load_settings
from qmag_nav.errors import InputError
from qmag_nav.fieldmap import local
from qmag_nav.fieldmap.map_settings import MapSettings
from qmag_nav.fieldmap.opening import open_map
from qmag_nav.fieldmap.regions import box_in_degrees
from qmag_nav.geo.dates import parse_date
from qmag_nav.localization.estimate import Candidate, Estimate, Status
from qmag_nav.localization.snapshot.matcher import SnapshotMatcher
from qmag_nav.localization.snapshot.settings import PIPELINES, SEARCHES, MatchingSettings

_EARTH_FIELD_NT = (10_000.0, 300_000.0)  # with room for the strongest ore bodies
_GREATEST_SIGMA_NT = 1e4
_ADVICE = {
    Status.AMBIGUOUS: "No place is proven. More sensors, less noise or --region would help.",
    Status.LOST: "No cell fits. Check the date, the altitude and the corners' order, and allow "
    "for daily variation (--offset-sigma-nt 30) and map error (--map-error-nt).",
}
_STATE_ERRORS = (
    "Give --map-error-nt and --offset-sigma-nt (30 for the daily variation), or --map-error-nt 0 "
    "for simulated readings."
)


@with_map_options
def command(
    map_path: MapOption,
    corners: Annotated[
        str,
        typer.Option(
            metavar="LL,LR,UL,UR",
            help="Total field in nT; upper is north. Leave a corner with no sensor empty.",
        ),
    ],
    sigma_nt: Annotated[
        str, typer.Option(metavar="S", help="Error (1σ) of each reading: one number, or four.")
    ],
    date: Annotated[
        str | None, typer.Option(help="Of the readings, such as 2025-06-01; not on a local map.")
    ] = None,
    metric: Annotated[
        str | None, typer.Option(metavar="NAME", help=f"{', '.join(PIPELINES)}. Default: corner.")
    ] = None,
    search: Annotated[
        str | None, typer.Option(metavar="NAME", help=f"{', '.join(SEARCHES)}. Default: exact.")
    ] = None,
    region: Annotated[
        str | None, typer.Option(metavar="S,W,N,E", help="Search only here; degrees, or as --box.")
    ] = None,
    altitude_m: Annotated[
        float | None, typer.Option(help="Altitude of the sensors. Default: the map's, or 0.")
    ] = None,
    offset_sigma_nt: Annotated[
        float | None, typer.Option(help="Unknown offset common to the readings (1σ).")
    ] = None,
    map_error_nt: Annotated[float | None, typer.Option(help="Error of each map node (1σ).")] = None,
    as_json: JsonOption = False,
    config: ConfigOption = None,
    *,
    map_settings: MapSettings,
) -> None:
    """Find the map cell whose four corners have the given total field."""
    settings = load_settings(
        MatchingSettings,
        config,
        metric=metric,
        search=search,
        offset_sigma_nt=offset_sigma_nt,
        map_error_nt=map_error_nt,
    )
    corners_nt = _parse_corners(corners, settings)
    variances_nt2 = _parse_variances(sigma_nt)
    box = None if region is None else parse_numbers(region, "--region", "SOUTH,WEST,NORTH,EAST")
    if altitude_m is not None and not -12e3 <= altitude_m <= 1e6:
        raise InputError(f"--altitude-m must be from -12000 to 1000000, not {altitude_m}.")
    time_s = None if date is None else parse_date(date)
    field_map = open_map(map_path, map_settings)
    is_local = field_map.grid.is_local
    if time_s is None and not is_local:
        raise InputError("The core field needs a date; give --date, such as 2025-06-01.")
    estimate = SnapshotMatcher(field_map, settings).match_corners(
        corners_nt,
        variances_nt2,
        0.0 if time_s is None else time_s,
        altitude_m=math.nan if altitude_m is None else altitude_m,
        region=None if box is None else box_in_degrees(field_map.grid, box),
    )
    if map_error_nt is None and offset_sigma_nt is None:
        warn_if_taken_as_exact(field_map, config, _STATE_ERRORS)
    answer = _as_json(estimate, is_local)
    print(json.dumps(answer, indent=2) if as_json else _as_text(answer, is_local))


def _parse_corners(text: str, settings: MatchingSettings) -> list[float]:
    """Four fields in nT, NaN where a corner is left empty."""
    parts = [part.strip() for part in text.split(",")]
    filled = parse_numbers(
        ",".join(part or "0" for part in parts) if "" in parts else text, "--corners", "LL,LR,UL,UR"
    )
    given = [value for value, part in zip(filled, parts, strict=True) if part]
    if len(given) < settings.fewest_readings:
        raise InputError(
            f"The {settings.metric} metric needs at least {settings.fewest_readings} of --corners."
        )
    low_nt, high_nt = _EARTH_FIELD_NT
    for value in given:
        if not low_nt <= value <= high_nt:
            raise InputError(
                f"--corners takes the total field in nT (20000 to 67000 on Earth), and {value:g} "
                "looks like an anomaly or another unit; add the core field, or convert."
            )
    return [value if part else math.nan for value, part in zip(filled, parts, strict=True)]


def _parse_variances(text: str) -> list[float]:
    sigmas_nt = parse_numbers(text, "--sigma-nt", "LL,LR,UL,UR" if text.count(",") > 1 else "S")
    if not all(0 < sigma_nt <= _GREATEST_SIGMA_NT for sigma_nt in sigmas_nt):
        raise InputError(f"--sigma-nt must be above 0 and at most 10000 nT, not {text}.")
    return [sigma_nt**2 for sigma_nt in sigmas_nt] * (4 // len(sigmas_nt))


def _place(where: Estimate | Candidate, is_local: bool) -> dict[str, float | None]:
    names = ("x_m", "y_m") if is_local else ("latitude", "longitude")
    if not math.isfinite(where.latitude):
        return dict.fromkeys(names)
    place = where.latitude, where.longitude
    numbers = local.FRAME.to_map(*place) if is_local else place
    return dict(zip(names, map(float, numbers), strict=True))


def _as_json(estimate: Estimate, is_local: bool) -> dict[str, Any]:
    is_placed = math.isfinite(estimate.latitude)
    return {
        **_place(estimate, is_local),
        "status": str(estimate.status),
        "covariance_en_m2": estimate.covariance_en_m2.tolist() if is_placed else None,
        "candidates": [
            {**_place(each, is_local), "probability": each.probability}
            for each in estimate.candidates
        ],
        "protection_m": estimate.protection_m if estimate.status is Status.LOCKED else None,
    }


def _as_text(answer: dict[str, Any], is_local: bool) -> str:
    first, second, digits = ("x_m", "y_m", 3) if is_local else ("latitude", "longitude", 6)
    status = Status(answer["status"])
    if status is Status.LOCKED:
        lines = [f"{status} at {answer[first]:.{digits}f},{answer[second]:.{digits}f}"]
    else:
        lines = [f"{status}. {_ADVICE[status]}"]
    if answer["candidates"]:
        lines.append(f"{first:>11} {second:>12} {'probability':>12}")
    lines += [
        f"{each[first]:11.{digits}f} {each[second]:12.{digits}f} {each['probability']:12.4f}"
        for each in answer["candidates"]
    ]
    return "\n".join(lines)
