"""The manoeuvres that calibrate a simulated vehicle: a box, or turns on the spot for a robot."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.integrate import cumulative_trapezoid

from qmag_nav.arrays import Array
from qmag_nav.compensation.fit import Manoeuvres
from qmag_nav.drivers.simulated_head.head import SimulatedHead
from qmag_nav.errors import InputError
from qmag_nav.fieldmap.field_map import FieldMap
from qmag_nav.geo.frames import displace, offset_m
from qmag_nav.sensing.head.estimator import HeadEstimator
from qmag_nav.simulation.head import HeadKit
from qmag_nav.simulation.magnetic_vehicle import MagneticVehicle
from qmag_nav.simulation.world import World
from qmag_nav.storage import atomic_path

_SWING_S, _SWINGS = 6.0, 3
_SWING_RAD = np.radians([10.0, 5.0, 5.0])  # roll, pitch, yaw
_STRAIGHT_S = 3 * _SWINGS * _SWING_S + 6.0
_TURN_S = 20.0
_BOX_S = 4 * (_STRAIGHT_S + _TURN_S)
_SPIN_S = 40.0
_NOISE_NT = 0.02  # of an optically pumped scalar sensor


@dataclass(frozen=True, eq=False)
class CalibrationFlight:
    """`log` is what was recorded on board, and `earth_nt` the truth under its readings."""

    log: Manoeuvres
    latitude: Array
    longitude: Array
    earth_nt: Array


def fly_manoeuvres(
    vehicle: MagneticVehicle,
    *,
    climb_m: float = 1000.0,
    rate_hz: float = 10.0,
    head: HeadKit | None = None,
) -> CalibrationFlight:
    """Roll ±10°, pitch ±5° and yaw ±5° on each side of a box, `climb_m` above the journey.

    A `head` takes the place of both magnetometers.
    """
    world = vehicle.world
    since_s = np.arange(round(_BOX_S * rate_hz)) / rate_hz
    time_s = world.start_s + since_s
    first_yaw_rad = world.rng("box").uniform(0, 2 * np.pi)
    attitude = _box_attitude if vehicle.flies else _spin_attitude

    _, pitch, yaw = attitude(since_s).T
    travel = cumulative_trapezoid(np.exp(1j * (yaw + first_yaw_rad)), since_s, initial=0)
    travel -= travel.mean()
    centre, room_m = _room(world)
    speed_mps = vehicle.flies * min(world.speed_mps, room_m / np.abs(travel).max())
    latitude, longitude = displace(*centre, speed_mps * travel.real, speed_mps * travel.imag)
    level_m = world.altitude_m + vehicle.flies * climb_m
    rise_m = -speed_mps * cumulative_trapezoid(np.sin(pitch), since_s, initial=0)  # nose down is +

    field_map = world.field_map
    earth_nt, above_nt = (
        field_map.total_at(latitude, longitude, world.start_s, level_m + up_m) for up_m in (0, 20)
    )
    earth_nt = earth_nt + (above_nt - earth_nt) * rise_m / 20 + world.variation_nt(time_s)
    if not np.isfinite(earth_nt).all():
        raise InputError("The manoeuvres meet a gap in the map; set simulation.place elsewhere.")

    def earth_body_nt(at_s: Array) -> Array:
        elapsed_s = at_s - world.start_s
        angles = attitude(elapsed_s)
        turn_rate = _turned_rad(elapsed_s + 0.5) - _turned_rad(elapsed_s - 0.5)
        angles[:, 0] += vehicle.bank_rad(speed_mps, turn_rate)
        angles[:, 2] += first_yaw_rad
        return vehicle.in_body(np.interp(at_s, time_s, earth_nt), angles, at_s)

    on_board = vehicle.body.sample(time_s, earth_body_nt)
    noise_nt = world.rng("manoeuvres").normal(0, _NOISE_NT, len(time_s))
    log = Manoeuvres(
        time_s,
        earth_nt + on_board.added_nt + noise_nt,
        time_s,
        on_board.vector_nt,
        {"motor_current_a": on_board.motor_current_a},
        level_m + rise_m,
    )
    flight = CalibrationFlight(log, latitude, longitude, earth_nt)
    if head is None:
        return flight
    device = head.in_field(world, "head", lambda at_s: vehicle.body.field_nt(at_s, earth_body_nt))
    return _as_seen_by(head.estimator(device), device, flight)


def _as_seen_by(
    estimator: HeadEstimator, device: SimulatedHead, flight: CalibrationFlight
) -> CalibrationFlight:
    log, estimates = flight.log, []
    while device.time_s < log.time_s[-1]:
        estimates.append(estimator.measure(device))
    estimates = [estimate for estimate in estimates if estimate.total.valid]
    if not estimates:
        raise InputError("The simulated head gave no valid field; check its settings.")
    time_s = np.array([estimate.total.time_s for estimate in estimates])
    vector_nt = np.array([estimate.vector_nt for estimate in estimates])

    def then(values: Array | None) -> Array:
        assert values is not None
        return np.interp(time_s, log.time_s, values)

    extras = {name: then(values) for name, values in log.extras.items()}
    field_nt = np.linalg.norm(vector_nt, axis=1)
    seen = Manoeuvres(time_s, field_nt, time_s, vector_nt, extras, then(log.altitude_m))
    return CalibrationFlight(seen, *map(then, (flight.latitude, flight.longitude, flight.earth_nt)))


def write_calibration_flight(
    path: str | Path,
    field_map: FieldMap,
    world: World,
    interference_nt: float,
    head: HeadKit | None = None,
) -> float:
    """Write the manoeuvres as a CSV for `qmag-nav calibrate`, and return when they end."""
    if not interference_nt:
        raise InputError("Manoeuvres need a magnetic vehicle; add --interference-nt 200.")
    if Path(path).suffix.lower() != ".csv":
        raise InputError("The manoeuvres are written as a table; give --out a name ending in .csv.")
    flight = fly_manoeuvres(MagneticVehicle(world, interference_nt), head=head)
    log = flight.log
    assert log.altitude_m is not None
    columns = {
        "time": log.time_s,
        "field_nt": log.scalar_nt,
        **{f"flux_{axis}_nt": values for axis, values in zip("xyz", log.vector_nt.T, strict=True)},
        **log.extras,
        "altitude_m": log.altitude_m,
        "latitude": flight.latitude,
        "longitude": flight.longitude,
    }
    formats = ["%.3f"] * (len(columns) - 2) + ["%.8f"] * 2
    with atomic_path(path) as scratch:
        table = np.column_stack(list(columns.values()))
        np.savetxt(scratch, table, formats, ",", header=",".join(columns), comments="")
    return float(log.time_s[-1])


def _room(world: World) -> tuple[tuple[float, float], float]:
    """The middle of the journey's path, and a radius about it that is mapped."""
    centre = float(world.route.latitude.mean()), float(world.route.longitude.mean())
    east_m, north_m = offset_m(*centre, world.route.latitude[::64], world.route.longitude[::64])
    return centre, 0.9 * float(np.hypot(east_m, north_m).max())


def _turned_rad(since_s: Array) -> Array:
    side, within_s = np.divmod(since_s, _STRAIGHT_S + _TURN_S)
    share = np.clip((within_s - _STRAIGHT_S) / _TURN_S, 0, 1)
    return np.pi / 2 * (side + share - np.sin(2 * np.pi * share) / (2 * np.pi))


def _box_attitude(since_s: Array) -> Array:
    """Roll, pitch and yaw, without the bank of the turns."""
    within_s = since_s % (_STRAIGHT_S + _TURN_S) - 3.0
    swings = within_s[:, None] / _SWING_S - _SWINGS * np.arange(3)
    easing = np.clip(3 * np.minimum(swings, _SWINGS - swings), 0, 1)
    angles = _SWING_RAD * np.sin(2 * np.pi * swings) * np.sin(np.pi / 2 * easing) ** 2
    angles[:, 2] += _turned_rad(since_s)
    return angles


def _spin_attitude(since_s: Array) -> Array:
    """Two turns one way, then two back, again and again."""
    yaw_rad = 2 * np.pi * np.cos(2 * np.pi * since_s / (2 * _SPIN_S))
    return np.column_stack([0 * yaw_rad, 0 * yaw_rad, yaw_rad])
