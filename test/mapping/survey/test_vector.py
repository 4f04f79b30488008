import re

import numpy as np
import pytest
from compasses import GAINS, OFFSET_NT, Drive, driven, hall_nt, lawn, survey_of, surveyed_hall
from scipy import stats
from scipy.spatial.transform import Rotation

from qmag_nav.compensation.turns import kernel as kernels
from qmag_nav.compensation.turns.passes import cut_into_pieces
from qmag_nav.fieldmap import local
from qmag_nav.fieldmap.interpolation import bilinear
from qmag_nav.geo.rotations import attitude_matrices
from qmag_nav.mapping.survey.gridding import grid_survey
from qmag_nav.mapping.survey.settings import GriddingSettings
from qmag_nav.mapping.survey.vector._gridding import clean_components, first_doubt

pytestmark = pytest.mark.filterwarnings("ignore:.*too few lines")
SETTINGS = GriddingSettings(cell_m=0.25)
SMALL = Drive(lawn(4.0, 1.0))


def cleaned(drive, **changes):
    survey = survey_of(drive, **changes)
    return clean_components(survey, drive.poses[:, :2], 1.0, 0.25, corrects_size=True)


def test_attitudes_turn_as_scipy_turns_them():
    angles_rad = np.random.default_rng(0).uniform(-3, 3, (20, 3))
    expected = Rotation.from_euler("xyz", angles_rad).as_matrix()
    assert attitude_matrices(angles_rad) == pytest.approx(expected)


def test_the_map_holds_the_halls_field_and_not_the_compasss_iron():
    gridded, xy_m = surveyed_hall(), np.random.default_rng(0).uniform(0, 8, (500, 2))
    field_map, places, true_nt = gridded.field_map, local.FRAME.to_geodetic(*xy_m.T), hall_nt(xy_m)
    assert gridded.iron.offset_nt == pytest.approx((-9000, 5000, 0), abs=200)
    assert gridded.iron.gains == pytest.approx(GAINS @ GAINS, abs=0.015)
    error_nt = field_map.vector_at(*places).T - true_nt
    assert (np.sqrt(np.mean(error_nt**2, axis=0)) < 0.2 * true_nt.std(axis=0)).all()
    size_error_nt = field_map.total_at(*places, 0) - np.linalg.norm(true_nt, axis=1)
    assert np.sqrt(np.mean(size_error_nt**2)) < 800
    pixel = field_map.grid.to_pixel(*places)
    sigmas = error_nt.T / [bilinear(band, *pixel) for band in field_map.vector_uncertainty_nt]
    assert np.mean(np.abs(sigmas) < 2) > 0.9 and sigmas.std() > 0.3


def test_a_sound_compass_is_left_alone():
    survey, components = cleaned(SMALL)
    assert not components.iron.offset_nt.any() and (components.iron.gains == np.eye(3)).all()
    assert survey.field_nt == pytest.approx(np.linalg.norm(SMALL.vector_nt, axis=1))


def test_one_straight_pass_shows_no_offset_however_its_heading_jitters():
    drive = Drive(driven([(0, 1), (12, 4)]))
    drive.attitude_rad[:, 2] += np.random.default_rng(0).normal(0, 0.05, len(drive.poses))
    iron = cleaned(drive)[1].iron
    assert not iron.offset_nt.any() and np.isinf(iron.offset_sigma_nt).all()


def test_each_recording_loses_its_own_offset():
    drive = Drive(np.vstack([lawn(4.0, 1.0), lawn(4.0, 1.0)[::-1] + (0.1, 0.1, np.pi)] * 2))
    walk = np.arange(len(drive.poses)) * 4 // len(drive.poses)
    offsets_nt = np.array([[5, 0, 3], [-4, 2, -3], [0, -6, 2], [1, 3, -2]]) * 1000.0
    changes = {"vector_nt": drive.vector_nt + offsets_nt[walk], "time_s": drive.time_s + 60 * walk}
    iron = cleaned(drive, **changes)[1].iron
    assert iron.offset_nt + iron.walk_offsets_nt == pytest.approx(offsets_nt, abs=400)


def yawed(yaw_rad):
    return {"attitude_rad": np.column_stack([np.full((len(yaw_rad), 2), np.nan), yaw_rad])}


YAW_RAD = SMALL.poses[:, 2]


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        (yawed(np.pi / 2 - YAW_RAD), "clockwise|90° off"),
        (yawed(np.degrees(YAW_RAD)), "in degrees"),
        (yawed(YAW_RAD + 1.0), "57° off the path"),
        (yawed(0 * YAW_RAD), "turns with the path"),
        ({"vector_nt": SMALL.vector_nt * (1, -1, -1) + OFFSET_NT}, "upside down"),
        ({"vector_nt": SMALL.world_nt}, "do not turn"),
        (yawed(YAW_RAD) | {"time_s": np.arange(len(YAW_RAD)) / 500}, "m/s tilts"),
    ],
)
def test_components_that_the_data_contradict_make_no_vector(changes, words):
    survey, components = cleaned(SMALL, **changes)
    assert components.passes is None and re.search(words, components.doubt)
    assert (survey.field_nt == survey_of(SMALL, **changes).field_nt).all()


def test_unlogged_tilt_in_a_quiet_field_makes_no_vector():
    drive = Drive(lawn(4.0, 1.0), tilt_rad=0.05)
    quiet_nt = drive.world_nt.mean(axis=0) + drive.world_nt / 100
    body_nt = Rotation.from_euler("xyz", drive.attitude_rad).inv().apply(quiet_nt)
    assert (
        "errors of heading or tilt" in cleaned(drive, vector_nt=body_nt, **yawed(YAW_RAD))[1].doubt
    )


def test_other_units_and_no_heading_are_named():
    total_nt = np.linalg.norm(SMALL.vector_nt, axis=1)
    micro = survey_of(SMALL, vector_nt=SMALL.vector_nt / 1000, field_nt=total_nt)
    assert "mag_x_uT" in first_doubt(micro, SETTINGS)
    assert "no heading" in first_doubt(survey_of(SMALL, attitude_rad=None), SETTINGS)


def test_the_vector_has_gaps_where_the_heading_has_and_another_sensors_size_is_kept():
    drive = Drive(lawn(4.0, 1.0), OFFSET_NT)
    drive.attitude_rad[drive.poses[:, 1] > 2.2] = np.nan
    survey = survey_of(drive, field_nt=np.linalg.norm(drive.world_nt, axis=1))
    field_map = grid_survey(survey, SETTINGS).field_map
    plain = grid_survey(survey, GriddingSettings(cell_m=0.25, vector=False)).field_map
    np.testing.assert_array_equal(field_map.anomaly_nt, plain.anomaly_nt)
    south, north = field_map.vector_at(*local.FRAME.to_geodetic([2, 2], [1, 4])).T
    assert south == pytest.approx(hall_nt([(2, 1)])[0], abs=600) and np.isnan(north).all()
    assert plain.vector_nt is None


def test_the_whitener_gives_each_points_density_given_its_neighbours():
    drive = Drive(driven([(0, 0), (2, 0), (2, 1)]))
    passes = cut_into_pieces(drive.poses[:, :2], None, drive.attitude_rad, drive.vector_nt, 0.25)
    kernel, near = kernels.usual_kernels(passes.world_nt, 0.25)[0], kernels.neighbourhoods(passes)
    values_nt = passes.world_nt[:, 0] - passes.world_nt[:, 0].mean()
    row = kernels.whitener(kernel, near, len(values_nt)).toarray()[0]
    members, covariance = near.members[0], kernel.of_readings(near.square_m2[:, 0], near.along_m[0])
    joint = stats.multivariate_normal(cov=covariance).logpdf(values_nt[members])
    others = stats.multivariate_normal(cov=covariance[:-1, :-1]).logpdf(values_nt[members[:-1]])
    assert stats.norm.logpdf(row @ values_nt) + np.log(row[members[-1]]) == pytest.approx(
        joint - others
    )


def test_the_kernels_slopes_are_its_differences():
    kernel, along_m = kernels.Kernel(3, 1.5, 2, 7, 0.5, 2, 0.1, 1.3), np.array([[0, 2.0], [2, 0]])
    distances = np.array([along_m, along_m / 3]), along_m
    for change, slope in zip(1e-6 * np.eye(8), kernel.slopes(*distances), strict=True):
        moved = kernels.Kernel(*(kernel * np.exp(change))).of_readings(*distances)
        step = moved - kernel.of_readings(*distances)
        assert step / 1e-6 == pytest.approx(slope, abs=1e-4)
