"""A forecast in words for the terminal, and as figures for JSON."""

import math
from typing import Any

import numpy as np

from qmag_nav.fieldmap import local
from qmag_nav.planning.forecast import Forecast, Plan, Stretch
from qmag_nav.planning.forecaster import Forecaster
from qmag_nav.planning.vehicle import GRADES
from qmag_nav.report.track.summary import duration, metres
from qmag_nav.text import figure

_MOST_STRETCHES = 6


def forecast_lines(forecast: Forecast, forecaster: Forecaster) -> list[tuple[str, str]]:
    """Labels and values."""
    route, vehicle, worst = forecast.route, forecaster.vehicle, int(forecast.error_m.argmax())

    def after(distance_m: float) -> str:
        if math.isinf(distance_m):
            return "not within this route"
        return f"after {metres(distance_m)} ({duration(distance_m / vehicle.speed_mps)})"

    low_m, high_m = (
        f"{one:,.0f}" for one in (forecast.altitude_m.min(), forecast.altitude_m.max())
    )
    height = f" at {low_m}{f' to {high_m}' * (low_m != high_m)} m" * bool(forecast.altitude_m.any())
    lines = [
        (
            "Route",
            f"{metres(route.length_m)} by {len(route.along_m):,} waypoints, "
            f"{duration(route.length_m / vehicle.speed_mps)}",
        ),
        (
            "Vehicle",
            f"{vehicle.speed_mps:g} m/s{height}; {GRADES[vehicle.odometry or 'ins']}; "
            f"{vehicle.noise_nt:g} nT at {vehicle.rate_hz:g} Hz, with a {vehicle.bias} bias",
        ),
        ("Map", f"taken to be {figure(forecaster.map_error_nt)} nT out on its median ground"),
        (
            "Error",
            f"{metres(forecast.rms_error_m)} rms in the second half; "
            f"{metres(forecast.unaided_rms_error_m)} by the odometry alone",
        ),
        ("At worst", f"{metres(forecast.error_m[worst])} at {metres(forecast.along_m[worst])}"),
        (
            "First lock",
            f"{after(forecast.first_lock_m)}, from a start with a σ of "
            f"{metres(vehicle.start_sigma_m or 0)}",
        ),
        ("Cold start", after(forecast.cold_start_m)),
    ]
    if (count := len(vehicle.offsets_m)) > 1:
        long_m, wide_m, _ = np.ptp([*vehicle.sensors.values()], axis=0)
        lines.insert(2, ("Sensors", f"{count}, over {wide_m:g} m across and {long_m:g} m along"))
    if math.isfinite(forecast.first_lock_m):
        lines.append(("Lock lapses", _listed(forecast.lapses, with_cause=True) or "nowhere"))
    if forecast.gaps:
        lines.append(("No map", _listed(forecast.gaps, with_cause=False)))
    return lines


def plan_lines(plan: Plan) -> list[tuple[str, str]]:
    best, straight = plan.best, plan.straight
    words = f"{metres(straight.route.length_m)}, with {metres(straight.rms_error_m)} rms"
    if best is straight:
        return [("Straight line", "no detour within the limit does better")]
    longer = best.route.length_m / straight.route.length_m - 1
    words += f"; the planned route is {longer:.0%} longer"
    return [("Straight line", words + "; it is blocked" * (not plan.is_straight_clear))]


def _listed(stretches: list[Stretch], *, with_cause: bool) -> str:
    words = [
        f"{metres(one.start_m)} to {metres(one.end_m)}" + f" ({one.cause})" * with_cause
        for one in stretches[:_MOST_STRETCHES]
    ]
    more = len(stretches) - len(words)
    return "; ".join(words) + f"; and {more} more" * bool(more)


def headline_figures(forecast: Forecast) -> dict[str, float | None]:
    """A distance that is never reached is None."""
    figures = {
        "length_m": forecast.route.length_m,
        "rms_error_m": forecast.rms_error_m,
        "worst_error_m": forecast.error_m.max(),
        "unaided_rms_error_m": forecast.unaided_rms_error_m,
        "locked_share": forecast.locked_share,
        "first_lock_m": forecast.first_lock_m,
        "cold_start_m": forecast.cold_start_m,
    }
    return {k: round(float(v), 4) if math.isfinite(v) else None for k, v in figures.items()}


def forecast_figures(forecast: Forecast, forecaster: Forecaster) -> dict[str, Any]:
    route, is_local = forecast.route, forecaster.field_map.grid.is_local

    def place(latitude: Any, longitude: Any) -> dict[str, Any]:
        if is_local:
            x_m, y_m = np.round(local.FRAME.to_map(latitude, longitude), 4).tolist()
            return {"x_m": x_m, "y_m": y_m}
        latitude, longitude = np.round([latitude, longitude], 8).tolist()
        return {"latitude": latitude, "longitude": longitude}

    def stretch(one: Stretch) -> dict[str, Any]:
        return {
            "start_m": round(one.start_m, 4),
            "end_m": round(one.end_m, 4),
            "cause": one.cause,
            "start": place(*route.at(one.start_m)),
            "end": place(*route.at(one.end_m)),
        }

    return {
        **headline_figures(forecast),
        "lapses": [stretch(one) for one in forecast.lapses],
        "gaps": [stretch(one) for one in forecast.gaps],
        "vehicle": vars(forecaster.vehicle),
        "map_error_nt": round(forecaster.map_error_nt, 4),
        "waypoints": place(route.latitude, route.longitude),
        "along": {
            "distance_m": forecast.along_m.round(4).tolist(),
            **place(forecast.latitude, forecast.longitude),
            "error_m": forecast.error_m.round(4).tolist(),
            "locked": forecast.is_locked.tolist(),
        },
    }
