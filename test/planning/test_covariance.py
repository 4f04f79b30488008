"""The forecast's filter against the tracker's own, so that neither changes without the other."""

import numpy as np
import pytest

from qmag_nav import FieldMap, TrackerSettings
from qmag_nav.fieldmap.grid import Grid
from qmag_nav.localization.tracking import constants
from qmag_nav.localization.tracking.hypotheses import (
    PIXEL,
    SIZES,
    STATES,
    WARP,
    Hypotheses,
)
from qmag_nav.localization.tracking.model import Model
from qmag_nav.localization.tracking.odometry import USUAL_DRIFT_FRACTION, Waypoint
from qmag_nav.localization.tracking.steps import Step
from qmag_nav.localization.tracking.terrain import Terrain
from qmag_nav.planning._covariance import ErrorModel, Ground
from qmag_nav.planning.vehicle import BIASES, GRADES, Vehicle

SPEED_MPS, CHORD_M, SLOPE_NT_PER_M = 5.0, np.array([[30.0], [40.0]]), np.array([[0.3], [-0.2]])
GRID = Grid("local", (10, 0, -5, 0, -10, 1205), (121, 121))
PLANE = FieldMap(np.tensordot(SLOPE_NT_PER_M[:, 0], GRID.to_xy(*np.indices(GRID.shape)), 1), GRID)


def test_every_grade_and_mode_of_the_tracker_has_a_word():
    assert set(GRADES.values()) == {grade.name for grade in constants.GRADES}
    assert len(BIASES) == len(constants.FIRST_MODES) - 1  # all but the blind one


@pytest.mark.parametrize(
    ("odometry", "bias"),
    [(one, "calm") for one in GRADES] + [("ins", "drifting"), ("ins", "restless")],
)
def test_on_a_plane_it_is_the_covariance_of_one_of_the_trackers_gaussians(
    odometry, bias, monkeypatch
):
    monkeypatch.setattr("qmag_nav.planning._covariance._ANY_HEADING_RAD", 0.01)
    monkeypatch.setattr("qmag_nav.localization.tracking.residual.change_size", lambda _: None)
    terrain, vehicle = Terrain(PLANE, 0), Vehicle(SPEED_MPS, odometry=odometry, bias=bias)
    monkeypatch.setattr(terrain, "error_variance_nt2", lambda pixel, _: np.full(1, 4.0))
    terrain.typical_error_nt = 2.0
    model = Model(terrain, TrackerSettings())
    errors = ErrorModel(model, vehicle, 50.0)
    foretold = errors.start(np.array([5.0]))
    ground = Ground(np.zeros(1), SLOPE_NT_PER_M, np.zeros(1), np.full(1, 4.0))

    to_tracker = np.eye(STATES)
    to_tracker[PIXEL, PIXEL] = to_tracker[PIXEL, WARP] = to_tracker[WARP, WARP] = (
        terrain.pixels_per_metre(np.zeros(2))
    )
    one = Hypotheses.zeros(1)
    one.covariance = to_tracker @ foretold[..., 0] @ to_tracker.T
    one.grade, one.mode, one.sizes = vehicle.grade, vehicle.mode, SIZES == 1
    one.mean[0, PIXEL] = 100, 30
    drift_mps = USUAL_DRIFT_FRACTION * SPEED_MPS
    points = [
        Waypoint(10 * k, 30 * k, 40 * k, 0, 10 * k, 50 * k, drift_mps, drift_mps) for k in range(16)
    ]
    for start, end in zip(points, points[1:], strict=False):
        errors.step(foretold, CHORD_M, ground)
        one.log_size, one.log_length = 0, np.log(constants.ERROR_LENGTH)  # nothing is learnt
        model.motion.move(one, start, end)
        read_nt = terrain.level_nt + terrain.field_and_detail_nt(one.mean[:, PIXEL].T, 0).real[0]
        step = Step(end, np.zeros(1, complex), np.zeros(1), 0, read_nt, vehicle.noise_nt2(50))
        model.weigh(one, step, 50 / terrain.resolution_m, 10)
    sigmas = np.sqrt(np.diag(to_tracker @ foretold[..., 0] @ to_tracker.T))
    assert sigmas == pytest.approx(np.sqrt(np.diag(one.covariance[0])), rel=0.01)
