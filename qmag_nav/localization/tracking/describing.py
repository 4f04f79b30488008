"""From a Gaussian over pixels to an `Estimate` on the Earth."""

import cmath
import math
from typing import NamedTuple

import numpy as np

from qmag_nav.arrays import Array
from qmag_nav.localization.estimate import UNKNOWN, Candidate, Estimate, Motion, Status
from qmag_nav.localization.mixture import major_variance
from qmag_nav.localization.tracking import constants
from qmag_nav.localization.tracking.blocks.map_error import DETAIL, REGISTRATION
from qmag_nav.localization.tracking.blocks.terms import TERMS
from qmag_nav.localization.tracking.model import Model
from qmag_nav.localization.tracking.odometry import OdometryPose
from qmag_nav.localization.tracking.summary import DRIFT, PIXEL, TURN, Summary

_PROBES = np.array([[0, 1, 0, -1, 0], [0, 0, 1, 0, -1]])
_POLAR_DEG = 80  # beyond it, degrees are far from linear within a cell
_ROUND = np.eye(2)


class Moment(NamedTuple):
    """One time. `sensors_m` is the centre of the sensors that `measured_nt` is a mean of.

    `by_field` is the share of the position that rests on the map. The rest comes from a satellite
    fix or a trusted start. `linear` is as a sample's. The fixes may have been dragged by `drag_m`.
    """

    time_s: float
    pose: OdometryPose
    sensors_m: complex
    altitude_m: float
    measured_nt: float = math.nan
    variance_nt2: float = 0.0
    by_field: float = 1.0
    gnss: str = ""
    linear: Array | None = None
    drag_m: float = 0.0
    gnss_alarm: bool = False
    lanes: tuple[int, ...] = ()  # of each of those sensors
    arm_variance_m2: float = 0.0
    sensors_up_m: float = 0.0  # over `altitude_m`


def describe(
    model: Model,
    moment: Moment,
    state: Summary,
    status: Status,
    candidates: tuple[Candidate, ...],
    *,
    with_field: bool = True,
) -> Estimate:
    """The estimate for a summary that stands at this moment."""
    terrain, pixel = model.terrain, state.mean[PIXEL]
    row, col = pixel.tolist()
    plane = terrain.local_plane(row, col)
    jacobian, to_metres = plane.pixels_per_metre, plane.metres_per_pixel
    covariance_en_m2 = to_metres @ state.covariance[PIXEL, PIXEL] @ to_metres.T
    covariance_en_m2 += (
        moment.by_field * (model.registration.lasting_m2 + moment.arm_variance_m2) * _ROUND
    )
    latitude, longitude = plane.to_geodetic(row, col)
    if abs(latitude) > _POLAR_DEG:
        latitude, longitude = map(float, terrain.grid.to_geodetic(row, col))

    predicted_nt, sigmas, bias_nt = math.nan, 0.0, 0.0
    if not model.has_vector:
        bias_nt = model.channels[0].bias.of(state.gaussian)[0]
    if with_field:
        predicted_nt, bias_nt, sigmas = _predict(model, moment, state, jacobian)
    if status is Status.LOCKED:
        candidates = (Candidate(latitude, longitude, state.probability),)
        # A step takes a while to gather; a kidnapping must not stay locked until it ends.
        if moment.gnss != "used" and sigmas > constants.GATE_SIGMAS:
            status = Status.AMBIGUOUS
    protection_m = math.nan
    if status is Status.LOCKED:
        protection_m = state.protection_sigmas * math.sqrt(major_variance(covariance_en_m2))
        protection_m = max(protection_m, moment.drag_m)
        if protection_m > model.settings.alert_limit_m > 0:
            status = Status.AMBIGUOUS

    cos, sin = state.mean[TURN].tolist()
    sideways = np.array([-sin, cos]) / max(cos**2 + sin**2, 1e-9)
    yaw_variance_rad2 = float(sideways @ state.covariance[TURN, TURN] @ sideways)
    # On a straight path, a drift across it and a turned odom frame look the same.
    cruise_mps = moment.pose.waypoint.speed_mps
    if cruise_mps and model.grades.wheel_share:
        yaw_variance_rad2 += min(state.drift_mps / cruise_mps, 1) ** 2
    return Estimate(
        time_s=moment.time_s,
        status=status,
        latitude=latitude,
        longitude=longitude,
        covariance_en_m2=covariance_en_m2,
        altitude_m=moment.altitude_m,
        yaw_rad=math.remainder(moment.pose.yaw_rad + math.atan2(sin, cos), math.tau),
        yaw_variance_rad2=min(yaw_variance_rad2, math.pi**2),
        measured_nt=moment.measured_nt,
        predicted_nt=predicted_nt,
        bias_nt=float(bias_nt),
        candidates=candidates,
        gnss=moment.gnss,
        protection_m=protection_m,
        gnss_alarm=moment.gnss_alarm,
        motion=_motion(model, moment.pose, state),
    )


def _motion(model: Model, pose: OdometryPose, state: Summary) -> Motion:
    drift_mps, turn = complex(*state.mean[DRIFT].tolist()), complex(*state.mean[TURN].tolist())
    own_mps = UNKNOWN if pose.velocity_mps is None else pose.velocity_mps
    x, y, moves = own_mps.real, own_mps.imag, float(pose.is_moving)
    H = np.array([[0, 0, moves, 0, x, -y], [0, 0, 0, moves, y, x]])
    return Motion(
        pose.waypoint.place_m,
        0.0 if state.grades @ model.grades.has_north > 0.5 else cmath.phase(turn),
        turn * own_mps + moves * drift_mps,
        float(np.vdot(H @ state.covariance, H)) / 2,
        drift_mps if state.grades @ model.grades.flows > 0.5 else UNKNOWN,
    )


def _predict(
    model: Model, moment: Moment, state: Summary, jacobian: Array
) -> tuple[float, float, float]:
    """The field that the sensors should read, the bias in that, and by how many σ they miss it."""
    terrain, one, turn = model.terrain, state.gaussian, complex(*state.mean[TURN].tolist())
    bias, pixel = model.channels[0].bias, state.mean[PIXEL] + one.mean_of(REGISTRATION)[0]
    if offset_m := turn * (moment.sensors_m - moment.pose.waypoint.place_m):
        pixel += jacobian @ (offset_m.real, offset_m.imag)
    altitude_m = moment.altitude_m + moment.sensors_up_m
    probes = pixel[:, None] + _PROBES * np.sqrt(state.covariance.diagonal()[PIXEL, None])
    both = terrain.field_and_detail_nt(probes, altitude_m)
    centre, *around = (both.real + one.mean_of(DETAIL)[0, 0] * both.imag).tolist()
    spread_nt2 = sum((field - centre) ** 2 for field in around) / 2 + moment.variance_nt2
    spread_nt2 += terrain.error_variance_nt2(pixel, altitude_m) * state.size_now
    shift_nt = terrain.core_shift_nt(pixel, altitude_m, moment.time_s)
    map_nt = float(terrain.level_nt + centre + shift_nt)
    if moment.linear is None and not any(moment.lanes):
        bias_nt = 0.0 if model.has_vector else float(bias.of(one)[0])
        miss_nt = abs(moment.measured_nt - map_nt - bias_nt)
        sigmas = miss_nt / math.sqrt(spread_nt2 + one.covariance_of(bias.name)[0, 0, 0])
        return math.nan if model.has_vector else map_nt + bias_nt, bias_nt, sigmas

    linear = np.array([[moment.measured_nt]]) if moment.linear is None else moment.linear
    row = one.dense({bias.name: bias.H, TERMS: linear[0, 1:]})[0]
    for lane in moment.lanes:
        if own := model.lanes[lane][0].own:
            regressors = linear[0, 1:] if model.has_vector else 1
            row[one.layout.states[own.name]] += regressors / len(moment.lanes)
    predicted_nt = map_nt + float(row @ one.mean[0])
    spread_nt2 += row @ one.covariance[0] @ row
    sigmas = abs(linear[0, 0] - predicted_nt) / math.sqrt(spread_nt2)
    if model.has_vector:  # users are told of the size, whatever is matched
        level_nt, added_nt = 0j, complex(*linear[1:, 1:] @ one.mean_of(TERMS)[0])
        added_nt *= turn / max(abs(turn), 1e-9)
        for component, bias, _, axis, _ in model.channels[1:]:
            value_nt = component.field_and_detail_nt(pixel, altitude_m).real
            level_nt += axis * (component.level_nt + value_nt)
            added_nt += axis * bias.of(one)[0]
        map_nt = math.hypot(map_nt, abs(level_nt))
        predicted_nt = math.hypot(predicted_nt, abs(level_nt + added_nt))
    else:
        predicted_nt -= linear[0, 0] - moment.measured_nt  # the vehicle, as it was taken out
    return predicted_nt, predicted_nt - map_nt, sigmas
