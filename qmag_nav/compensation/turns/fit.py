"""A compass's calibration from a log of turns, with the odometry's help where there is one."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from qmag_nav.arrays import Array
from qmag_nav.compensation.compass import CompassCalibration
from qmag_nav.compensation.turns import _shape as shape
from qmag_nav.compensation.turns._size import CHECK_UNIT, check_size, with_size
from qmag_nav.compensation.turns.iron import Iron, fit_iron
from qmag_nav.compensation.turns.passes import Passes, cut_into_pieces
from qmag_nav.errors import InputError, warn
from qmag_nav.geo.rotations import attitude_matrices

_LEAST_READINGS = 20
_LEAST_PIECES, _USUAL_PIECES = 10, 5000
_LEAST_PIECE_M = 0.25
_LEAST_SPREAD = 0.45  # of the directions faced: a quarter turn gives 0.44, and all round 1
_TURNING_AGREEMENT = 0.5
_FASTEST_MPS = 12.0
_LEAST_RANGE_RAD, _LEAST_SPAN_S = 3 * math.pi, 120.0  # to show the yaw's scale and its drift
_YAW_SIGMAS = (0.05, 0.002)  # of its scale, and of its drift in rad/s
_SWEPT_NT, _LOOSE_NT = 150.0, 1500.0
_LARGEST_GAIN_ERROR = 0.5
_TURN_MORE = "drive or turn it through two full circles each way, best on the spot"
_TURN_BETTER = "turn it through two full circles each way about the compass itself, away from steel"


@dataclass(frozen=True, eq=False)
class Turns:
    """Readings along forward, left and up, in the order of time.

    `attitude_rad` has rows of roll, pitch and yaw, and `xy_m` of places, from any odometry.
    They are NaN where it gave none. `offset_m` is the lever arm from those places to the compass.
    """

    time_s: Array
    vector_nt: Array
    attitude_rad: Array
    xy_m: Array
    sensor_id: str = ""
    offset_m: tuple[float, float, float] = (0.0, 0.0, 0.0)

    def take(self, chosen: Array) -> "Turns":
        columns = self.time_s, self.vector_nt, self.attitude_rad, self.xy_m
        time_s, vector_nt, attitude_rad, xy_m = (column[chosen] for column in columns)
        return Turns(time_s, vector_nt, attitude_rad, xy_m, self.sensor_id, self.offset_m)

    @property
    def is_flight(self) -> bool:
        """Whether these are an aircraft's manoeuvres, which Tolles-Lawson suits better."""
        if (placed := np.isfinite(self.xy_m).all(axis=1)).sum() > 1:
            rows = np.flatnonzero(placed)[:: max(placed.sum() // 100, 1)]
            gone_m = np.linalg.norm(np.diff(self.xy_m[rows], axis=0), axis=1).sum()
            return bool(gone_m > _FASTEST_MPS * np.ptp(self.time_s[rows]))
        if np.nan_to_num(self.attitude_rad[:, :2]).any() or len(self.time_s) < _LEAST_READINGS:
            return False
        points_nt = shape.thinned(self.vector_nt)
        return (
            shape.is_banking(points_nt)
            and shape.turns_slowly(self.time_s, self.vector_nt, points_nt)
            and shape.tumble_iron(points_nt) is None
        )


@dataclass(frozen=True, eq=False)
class CompassFit:
    """`method` is odometry, ellipse or tumble. `unseen` names what the turns could not show."""

    calibration: CompassCalibration
    turns: Turns
    method: str
    offset_sigma_nt: Array
    unseen: tuple[str, ...]

    @property
    def corrected_nt(self) -> Array:
        return self.calibration.corrected(math.nan, self.turns.vector_nt)[1]

    @property
    def gain_error(self) -> float:
        return float(np.linalg.norm(np.linalg.inv(self.calibration.matrix) - np.eye(3), 2))

    @property
    def gain_error_sigma(self) -> float:
        """Roughly: what can shift the circle of the turns can stretch or tilt it as much."""
        radius_nt = np.median(np.linalg.norm(self.corrected_nt[:, :2], axis=1))
        return float(self.offset_sigma_nt[:2].max() / radius_nt)

    def summary(self) -> dict[str, Any]:
        sizes_nt = np.linalg.norm([self.turns.vector_nt, self.corrected_nt], axis=-1)
        return {
            "fit": "compass",
            "method": self.method,
            "samples": len(self.turns.time_s),
            "offset_nt": self.calibration.offset_nt.round(1).tolist(),
            "offset_sigma_nt": [
                round(sigma, 1) if sigma < math.inf else None
                for sigma in self.offset_sigma_nt.tolist()
            ],
            "gain_error": round(self.gain_error, 5),
            "gain_error_sigma": round(self.gain_error_sigma, 5),
            "size_spread_before_nt": round(float(sizes_nt[0].std()), 1),
            "size_spread_after_nt": round(float(sizes_nt[1].std()), 1),
            "unobservable_terms": list(self.unseen),
        }


def fit_compass(turns: Turns, earth_nt: float = math.nan) -> CompassFit:
    """Fit, and warn (`InputWarning`) of a loose result. `earth_nt` is the true total field."""
    if len(turns.time_s) >= _LEAST_READINGS:
        away_nt = np.linalg.norm(turns.vector_nt - np.median(turns.vector_nt, axis=0), axis=1)
        turns = turns.take(away_nt < 3 * np.quantile(away_nt, 0.99) + 1e5)
    if (count := len(turns.time_s)) < _LEAST_READINGS:
        raise InputError(f"The log has {count} readings with three components; {_TURN_MORE}.")
    with threadpool_limits(1):
        iron, method = _iron(turns)
    if np.linalg.norm(iron.gains - np.eye(3), 2) > _LARGEST_GAIN_ERROR:
        raise InputError(f"No compass would read as this log does; {_TURN_MORE}, away from steel.")
    calibration = CompassCalibration(iron.offset_nt, np.linalg.inv(iron.gains), turns.sensor_id)
    sees_up = math.isfinite(iron.offset_sigma_nt[2])
    unseen = ["the offset along up"] * (not sees_up) + ["the overall gain"]
    field_nt = calibration.corrected(math.nan, turns.vector_nt)[1]
    check_size(field_nt, sees_up=sees_up)
    if math.isfinite(earth_nt) and (
        sized := with_size(calibration, field_nt, earth_nt, sees_up=sees_up)
    ):
        calibration = sized
        del unseen[0]
    if not (method == "tumble" or iron.gains[2, 2] != 1):
        unseen.append("the gain along up")
    if not (iron.gains - np.eye(3)).any():
        unseen.append("any difference between the gains")
    sigma_nt = iron.offset_sigma_nt[:2].max()
    if method != "tumble" and (sigma_nt > _SWEPT_NT or any(turns.offset_m[:2])):
        unseen.append("how much of the iron is the field's gradient across the turns")
    if sigma_nt > _LOOSE_NT:
        message = f"The offset is known only to about {sigma_nt / 1e3:.1f} µT; {_TURN_BETTER}."
        warn(message)
    fit = CompassFit(calibration, turns, method, iron.offset_sigma_nt, tuple(unseen))
    return replace(fit, calibration=replace(calibration, quality=fit.summary()))


def _iron(turns: Turns) -> tuple[Iron, str]:
    points_nt = shape.thinned(turns.vector_nt)
    has_tilt = bool(np.nan_to_num(turns.attitude_rad[:, :2]).any())
    steered = turns.take(np.isfinite(turns.attitude_rad[:, 2]))
    has_yaw = 2 * len(steered.time_s) > len(turns.time_s) and np.ptp(steered.attitude_rad[:, 2]) > 0
    # An attitude that is estimated through a tumble is worse than none.
    if (has_tilt or not has_yaw) and (iron := shape.tumble_iron(points_nt)):
        return iron, "tumble"
    if has_yaw:
        return _with_odometry(steered), "odometry"
    if iron := shape.level_iron(points_nt):
        return iron, "ellipse"
    raise InputError(
        "The readings do not go round a circle, so the vehicle turns too little or wobbles, or the "
        f"field is too uneven; {_TURN_MORE}, or log the odometry's yaw too, or {CHECK_UNIT}."
    )


def _with_odometry(turns: Turns) -> Iron:
    placed = np.isfinite(turns.xy_m).all(axis=1)
    xy_m = np.zeros_like(turns.xy_m)
    if placed.any():
        xy_m.T[:] = [np.interp(turns.time_s, turns.time_s[placed], p[placed]) for p in turns.xy_m.T]
    coarse_m = xy_m[:: len(xy_m) // _USUAL_PIECES + 1]
    gone_m = float(np.linalg.norm(np.diff(coarse_m, axis=0), axis=1).sum())
    attitude_rad = np.unwrap(np.nan_to_num(turns.attitude_rad), axis=0)
    # One ring of places cannot show how rough the field is, so a spin is left to the fit's sweep.
    lever_m = np.multiply(turns.offset_m, np.ptp(xy_m, axis=0).max() > math.hypot(*turns.offset_m))

    def pieces() -> Passes:
        piece_m = max(_LEAST_PIECE_M, gone_m / _USUAL_PIECES)
        sensor_m = xy_m + (attitude_matrices(attitude_rad) @ lever_m)[:, :2]
        passes = cut_into_pieces(sensor_m, turns.time_s, attitude_rad, turns.vector_nt, piece_m)
        return passes._replace(walk=0 * passes.walk)  # one compass has one offset

    passes = pieces()
    yaw_rad, body_nt = passes.means(attitude_rad[:, 2]), passes.means(turns.vector_nt)
    about_nt = _checked_turning(yaw_rad, body_nt[:, :2] @ [1, 1j])
    # Wheels skid and gyros drift. The field's own direction shows the gross part of that.
    causes = np.column_stack([attitude_rad[:, 2], turns.time_s - turns.time_s[0]])
    causes -= causes.mean(axis=0)
    is_long = np.ptp(causes, axis=0) > (_LEAST_RANGE_RAD, _LEAST_SPAN_S)
    world_nt = about_nt * np.exp(1j * yaw_rad)
    design = np.column_stack([passes.means(causes[:, is_long]), np.ones(len(world_nt))])
    rates = np.linalg.lstsq(design, np.unwrap(np.angle(world_nt)), rcond=None)[0]
    if abs(np.sum(world_nt * np.exp(-1j * design @ rates))) > 1.02 * abs(world_nt.sum()):
        attitude_rad[:, 2] -= causes[:, is_long] @ rates[:-1]
        passes = pieces()
    iron = fit_iron(passes, passes.means(causes) * _YAW_SIGMAS)
    if not np.isfinite(iron.offset_sigma_nt[0]):
        raise InputError(f"The vehicle hardly turns in this log; {_TURN_MORE}.")
    return iron


def _checked_turning(yaw_rad: Array, level_nt: Array) -> Array:
    """The level field about its rough centre, which it must go round against the vehicle."""
    sector = np.floor(yaw_rad / (math.pi / 6)).astype(int) % 12
    faced = np.unique(sector)
    spread = math.sqrt(max(1 - abs(np.exp(1j * math.pi / 6 * faced).mean()) ** 2, 0))
    if len(yaw_rad) < _LEAST_PIECES or spread < _LEAST_SPREAD:
        raise InputError(f"The vehicle hardly turns in this log; {_TURN_MORE}.")
    about_nt = level_nt - np.mean([level_nt[sector == one].mean() for one in faced])
    field_rad, vehicle_rad = np.angle(about_nt[1:] * about_nt[:-1].conj()), np.diff(yaw_rad)
    agreement = np.sign(field_rad) @ vehicle_rad / np.abs(vehicle_rad).sum()
    if agreement > _TURNING_AGREEMENT:
        raise InputError(
            "The field turns with the odometry's yaw and not against it: the sensor is upside down "
            "or has y to the right, or the yaw runs clockwise. Give the sensor's mount on "
            "/tf_static or with --sensor-offset 0,0,0,ROLL,PITCH,YAW."
        )
    if (
        agreement > -_TURNING_AGREEMENT / 4
        or np.abs(field_rad).sum() < np.abs(vehicle_rad).sum() / 4
    ):
        raise InputError(
            "The field does not turn with the odometry's yaw; check that the yaw is in radians, "
            "that the sensor's z is up, and that both have one clock."
        )
    return about_nt
