"""Maps moved into another frame, against the building's true field in that frame."""

import cmath
import json

import numpy as np
import pytest
from buildings import drive_through, exact_map, lanes, save_drive, steel

from qmag_nav.fieldmap import local
from qmag_nav.fieldmap.opening import open_map
from qmag_nav.fieldmap.writing import write_geotiff
from qmag_nav.localization.inputs import OdometrySample
from qmag_nav.mapping.upkeep.aligning import PAIR_M, fit_alignment
from qmag_nav.recordings.bags import writer as out

ROUTE = lanes(3, 20, 4)
FIELD = steel(ROUTE, 1)
TURN, SHIFT_M = cmath.rect(1.03, 2.0), 31 - 12j
DRIVE, TRUTH = drive_through(ROUTE, 2, field=FIELD, rate_hz=5, drift=1, noise_nt=150)
POSES_M = TURN * TRUTH + SHIFT_M


@pytest.fixture
def align(cli, tmp_path):
    write_geotiff(exact_map(FIELD, ROUTE), tmp_path / "old.tif")

    def run(*more):
        return cli(
            "map", "align", tmp_path / "old.tif", *more, "--out", tmp_path / "new.tif", "--json"
        )

    return run


def points(*places_m, turn=TURN):
    pairs = ((complex(z), turn * z + SHIFT_M) for z in places_m)
    return [f"--point={a.real},{a.imag},{b.real},{b.imag}" for a, b in pairs]


def error_nt(path):
    found_nt = open_map(path).vector_at(*local.FRAME.to_geodetic(POSES_M.real, POSES_M.imag))
    east, north, up = FIELD(TRUTH).T
    level = (east + 1j * north) * TURN / abs(TURN)
    return np.sqrt(np.mean((found_nt - [level.real, level.imag, up]) ** 2))


def test_control_points_move_the_field_and_turn_its_vector(align, tmp_path):
    facts = json.loads(align(*points(0, 20, 8j)).out)
    assert facts["scale"] == pytest.approx(1.03) and facts["shift_m"] == pytest.approx([31, -12])
    assert facts["rotation_deg"] == pytest.approx(np.degrees(2)) and facts["misfit_m"] < 1e-6
    assert error_nt(tmp_path / "new.tif") < 150


def test_a_wrong_control_point_shows_in_the_misfit(align):
    outcome = align(*points(0, 20, 8j), f"--point=20,8,{POSES_M[-1].real + 3},{POSES_M[-1].imag}")
    assert outcome.code == 0 and "The misfit is" in outcome.err
    assert "nothing checks them" in align(*points(0, 20)).err


def test_sparse_poses_in_a_bag_with_a_spell_of_wrong_ones_give_the_transform(align, tmp_path):
    poses_m = POSES_M + 5 * (np.arange(len(TRUTH)) < 30)
    with out.write_bag(tmp_path / "bag") as bag:
        for k, time_s in enumerate(1.7e9 + DRIVE.time_s):
            pose = OdometrySample(
                time_s, DRIVE.place_m[k].real, DRIVE.place_m[k].imag, 0, DRIVE.yaw_rad[k]
            )
            bag.write("/odom", time_s, out.odometry(pose))
            bag.write("/imu/mag", time_s, out.magnetic_field(time_s, DRIVE.vector_nt[k]))
            if k % 4 == 0:
                body = out.pose(poses_m[k].real, poses_m[k].imag, 0, 0)
                body = out.make("geometry_msgs/msg/PoseWithCovariance", body, np.zeros(36))
                kind = "geometry_msgs/msg/PoseWithCovarianceStamped"
                bag.write("/amcl_pose", time_s, out.make(kind, out.header(time_s, "map"), body))
    facts = json.loads(align(tmp_path / "bag").out)
    assert not facts["bent"] and facts["scale"] == pytest.approx(1.03, abs=0.005)
    assert facts["shift_m"] == pytest.approx([31, -12], abs=0.1)
    assert error_nt(tmp_path / "new.tif") < 400


def test_a_map_that_the_odometry_bent_is_straightened_for_a_third_drive(cli, align, tmp_path):
    first, (third, truth) = (
        drive_through(ROUTE, k, field=FIELD, rate_hz=5, drift=1.5) for k in (1, 3)
    )
    log = save_drive(tmp_path / "first.csv", first[0])
    cli("map", "slam", log, "--cell-m", 0.25, "--out", tmp_path / "old.tif")
    log = save_drive(tmp_path / "second.csv", DRIVE, x=POSES_M.real, y=POSES_M.imag)
    truth_m, errors_m = TURN * truth + SHIFT_M, {}
    third = save_drive(tmp_path / "third.csv", third, x=truth_m.real, y=truth_m.imag)
    for flag in ("--bend", "--no-bend"):
        assert json.loads(align(log, flag).out)["bent"] == (flag == "--bend")
        found = cli("localize", third, "--map", tmp_path / "new.tif", "--truth", third, "--json")
        errors_m[flag] = json.loads(found.out)["error_while_locked"]["rms_m"]
    assert errors_m["--bend"] < 0.3 < errors_m["--no-bend"]
    part_m = np.where(TRUTH.imag < 2, POSES_M, np.nan + 1j * np.nan)
    outcome = align(save_drive(log, DRIVE, x=part_m.real, y=part_m.imag))
    assert 0.3 < json.loads(outcome.out)["covered_share"] < 0.7


def test_an_end_that_swings_far_aside_is_a_bend_and_stays_nowhere_else():
    new_m = np.arange(0, 100, PAIR_M) + 0j
    old_m = new_m + 0.35j * np.maximum(new_m.real - 80, 0)
    alignment = fit_alignment(old_m, new_m, is_path=True)
    assert alignment.rigid_misfits_m.max() > 5 and alignment.misfits_m.max() < 0.4
    beside_m = 99 + 1j * np.arange(3, 12)
    assert (alignment.old_of(beside_m)[0].imag > old_m[-1].imag + 2).all()


def test_what_cannot_be_an_alignment_is_refused(align, tmp_path):
    log = save_drive(tmp_path / "log.csv", DRIVE)
    mirrored = ["--point=0,0,0,0", "--point=20,0,20,0", "--point=0,8,0,-8"]
    for words, cause in [
        ([], "Give either"),
        (points(0), "two or more"),
        (["--point=1,2,3"], "X,Y,NEW_X,NEW_Y"),
        (mirrored, "mirror"),
        (points(0, 20, 8j, turn=100), "in metres"),
        ([log], "x_m"),
    ]:
        outcome = align(*words)
        assert outcome.code == 1 and cause in outcome.err
    assert not (tmp_path / "new.tif").exists()
