"""The forecast's filter against the tracker's own, so that neither changes without the other."""

from dataclasses import replace

import numpy as np
import pytest

from qmag_nav import FieldMap, TrackerSettings
from qmag_nav.fieldmap.grid import Grid
from qmag_nav.localization.models import Leg, Waypoint
from qmag_nav.localization.tracking import constants
from qmag_nav.localization.tracking.blocks import map_error
from qmag_nav.localization.tracking.model import Model
from qmag_nav.localization.tracking.terrain import Terrain
from qmag_nav.planning._covariance import ErrorModel, roster_of
from qmag_nav.planning.vehicle import BIASES, GRADES, Vehicle

SPEED_MPS, CHORD_M, SLOPE_NT_PER_M = 5.0, np.array([[30.0], [40.0]]), np.array([[0.3], [-0.2]])
TEN_ABREAST = [(0, 40 * k) for k in range(10)]  # more than there are lanes
GRID = Grid("local", (10, 0, -5, 0, -10, 8005), (801, 801))
PLANE = FieldMap(np.tensordot(SLOPE_NT_PER_M[:, 0], GRID.to_xy(*np.indices(GRID.shape)), 1), GRID)


def _read(terrain, trace, pixel):
    arms_m = trace.arms_m * complex(*CHORD_M[:, 0]) / 50
    arm_m = trace.shares @ arms_m
    at = pixel + np.array([[-arm_m.imag], [arm_m.real]]) / 10
    read_nt = terrain.level_nt + terrain.field_and_detail_nt(at, 0).real
    return trace._replace(arms_m=arms_m, linear=read_nt[None])


def test_every_grade_and_mode_of_the_tracker_has_a_word():
    assert set(GRADES.values()) == {grade.name for grade in constants.GRADES.values()}
    assert len(BIASES) == len(constants.FIRST_MODES) - 1  # all but the blind one


@pytest.mark.parametrize(
    ("odometry", "bias", "offsets_m"),
    [(one, "calm", ()) for one in GRADES]
    + [("ins", "drifting", ()), ("ins", "restless", ()), ("ins", "restless", [(0, 3), (0, -3)])]
    + [("wheel", "calm", [(0, 0), (0, 400), (-300, 0, 2)]), ("ins", "calm", TEN_ABREAST)],
)
def test_on_a_plane_it_is_the_covariance_of_one_of_the_trackers_gaussians(
    odometry, bias, offsets_m, monkeypatch
):
    monkeypatch.setattr("qmag_nav.planning._covariance._ANY_HEADING_RAD", 0.01)
    for learning in ("change_size", "learn"):
        monkeypatch.setattr(map_error.MapError, learning, lambda *_: None)
    terrain = Terrain(PLANE, 0)
    vehicle = Vehicle(SPEED_MPS, odometry=odometry, bias=bias, offsets_m=offsets_m)
    monkeypatch.setattr(terrain, "error_variance_nt2", lambda pixel, _: np.full(1, 4.0))
    others = [[terrain]] * (len(roster_of(vehicle).is_vector) - 1)
    model = Model(terrain, TrackerSettings(), others=others)
    errors, pixels = ErrorModel(model, vehicle, 50.0), [430, 380] + np.outer(range(16), [-4, 3.0])
    predicted = errors.start(pixels[0, :, None], np.array([5.0]))
    one = predicted.copy()
    for (channel,) in model.lanes:
        one[channel.loose.is_fresh] = 0
    points = [
        Waypoint(10 * k, 30 * k, 40 * k, 0, 10 * k, 50 * k, 0.03 * SPEED_MPS, SPEED_MPS)
        for k in range(16)
    ]
    for start, end, pixel in zip(points, points[1:], pixels[1:, :, None], strict=False):
        errors.move(predicted, CHORD_M)
        errors.read(predicted, pixel - [[-4], [3]], pixel, 0.0)
        for (channel,) in model.lanes:
            one[channel.error.sizes] = map_error.SIZES == 1
        model.predict(one, Leg(start, end, 50 / terrain.resolution_m))
        traces = [_read(terrain, trace, pixel) for trace in errors.step.traces]
        step = replace(errors.step, waypoint=end, traces=tuple(traces))
        model.field.update(one, step, 50 / terrain.resolution_m)
    sigmas = np.sqrt(predicted.covariance[0].diagonal())
    assert sigmas == pytest.approx(np.sqrt(one.covariance[0].diagonal()), rel=0.01)
