"""What could make a compass's fit confidently wrong: a gradient, a unit, a level field, a hand."""

from pathlib import Path

import numpy as np
import pytest
from compasses import EARTH_NT, GAINS, OFFSET_NT, Drive, circles, driven, wheels
from magnetic_flights import flight
from scipy.ndimage import gaussian_filter1d
from scipy.spatial.transform import Rotation

from qmag_nav.compensation.turns.fit import Turns, fit_compass
from qmag_nav.errors import InputError, InputWarning

DATA = Path(__file__).parent / "data"
GAIN_ERROR = np.linalg.norm(GAINS - np.eye(3), 2)
TUMBLES = {
    "big_iron.csv": (35, -70, 600),
    "phone.csv": (-9, 21, 14),
    "xyz.txt": (20, 5, -30),
    "phone_tumble.csv": (10, -15, 25),
}
loose = pytest.mark.filterwarnings("ignore:The offset is known only")


def logged(name, lever_m=0.0):
    rows = np.loadtxt(DATA / f"{name}.csv.gz", delimiter=",", skiprows=1)
    attitude_rad = np.column_stack([0 * rows[:, :2], rows[:, 6]])
    return Turns(rows[:, 0], rows[:, 1:4], attitude_rad, rows[:, 4:6], "", (lever_m, 0.0, 0.0))


def by_hand(vector_nt, time_s=None):
    unknown = np.full((len(vector_nt), 3), np.nan)
    time_s = 0.1 * np.arange(len(vector_nt)) if time_s is None else time_s
    return Turns(time_s, vector_nt, unknown, unknown[:, :2])


def tumbled_nt(name):
    is_headed = name.endswith(".csv")
    rows = np.loadtxt(DATA / f"{name}.gz", delimiter=",", skiprows=int(is_headed), encoding="utf-8")
    return 1000 * (rows[:, 1:4] if is_headed else rows)


def off_axis(seed, lever_m, *, is_stated=False, has_yaw=True, poses=None, offset_nt=OFFSET_NT):
    """Two turns each way somewhere in a hall of its own, unless `poses` are given."""
    rng = np.random.default_rng(seed)
    if poses is None:
        yaw_rad = rng.uniform(0, 7) + 4 * np.pi * (1 - np.abs(np.linspace(-1, 1, 300)))
        poses = np.column_stack([np.tile(rng.uniform(2, 10, 2), (300, 1)), yaw_rad])
    arm_m = lever_m * np.exp(1j * rng.uniform(0, 7) * (seed % 2))
    place_m = poses[:, :2] @ [1, 1j] + arm_m * np.exp(1j * poses[:, 2])
    path = np.column_stack([place_m.real, place_m.imag, poses[:, 2]])
    drive, odometry = Drive(path, offset_nt, GAINS, hall=seed, noise_nt=0), wheels(poses)
    yaw_rad = odometry[:, 2] * (rng.normal(1, 0.02) if has_yaw else np.nan)
    return Turns(
        drive.time_s,
        drive.vector_nt + rng.normal(0, 150, drive.vector_nt.shape),
        np.column_stack([0 * path[:, :2], yaw_rad]),
        odometry[:, :2],
        offset_m=(arm_m.real, arm_m.imag, 0.0) if is_stated else (0.0, 0.0, 0.0),
    )


def errors_nt(fit, offset_nt=OFFSET_NT):
    return np.abs(fit.calibration.offset_nt - offset_nt)[:2]


def names_the_gradient(fit):
    return any("gradient" in one for one in fit.unseen)


@pytest.mark.parametrize("lever_m", [0.0, 0.25])
def test_a_logged_spin_off_the_axis_has_the_truth_within_its_sigma(lever_m):
    fit = fit_compass(logged("turns_off_axis", lever_m))
    assert (errors_nt(fit) < fit.offset_sigma_nt[:2]).all() and names_the_gradient(fit)
    assert fit.gain_error == pytest.approx(0.074, abs=0.01)


@loose
@pytest.mark.parametrize(
    ("lever_m", "options"),
    [(0.05, {}), (0.25, {}), (0.5, {"is_stated": True}), (0.25, {"has_yaw": False})],
)
def test_the_sigma_of_spins_off_the_axis_is_honest(lever_m, options):
    fits = [fit_compass(off_axis(seed, lever_m, **options)) for seed in range(20)]
    ratios = np.array([errors_nt(fit) / fit.offset_sigma_nt[:2] for fit in fits])
    assert np.mean(ratios < 1) > 0.68 and np.mean(ratios < 2) > 0.9 and ratios.max() < 5
    assert np.median(ratios) > 0.1
    assert np.mean([abs(fit.gain_error - GAIN_ERROR) < fit.gain_error_sigma for fit in fits]) > 0.68


def test_a_spin_on_the_axis_stays_sharp():
    for fit in (fit_compass(off_axis(seed, 0.0)) for seed in range(5)):
        assert errors_nt(fit).max() < 50 and fit.offset_sigma_nt[:2].max() < 150
        assert not names_the_gradient(fit)


def test_the_lever_arm_sharpens_a_drive():
    square = driven([(0, 0), (5, 0), (5, 5), (0, 5)] * 2)
    unstated_nt, stated_nt = (
        np.mean([errors_nt(fit_compass(off_axis(seed, 0.25, **options))) for seed in range(4)])
        for options in ({"poses": square}, {"poses": square, "is_stated": True})
    )
    assert stated_nt < 0.6 * unstated_nt


@pytest.mark.parametrize("earth_nt", [34_000, 36_000, 37_000])
def test_a_level_field_gives_a_calibration_with_no_offset_along_up(earth_nt):
    with pytest.warns(InputWarning, match="is not used"):
        fit = fit_compass(logged("turns_equator"), earth_nt)
    assert fit.calibration.offset_nt == pytest.approx(OFFSET_NT, abs=50)
    assert "the offset along up" in fit.unseen


@pytest.mark.parametrize("name", TUMBLES)
def test_a_tumble_by_hand_gives_its_iron(name):
    turns = by_hand(tumbled_nt(name))
    assert not turns.is_flight
    assert fit_compass(turns).calibration.offset_nt / 1000 == pytest.approx(TUMBLES[name], abs=0.1)


@pytest.mark.parametrize("factor", [1e-3, 0.1, 10, 1e3])
def test_a_field_that_cannot_be_the_earths_is_refused(factor):
    for vector_nt in (tumbled_nt("big_iron.csv"), Drive(circles(0), OFFSET_NT).vector_nt):
        with pytest.raises(InputError, match="--field-units"):
            fit_compass(by_hand(factor * vector_nt), 48_000)


@pytest.mark.parametrize("has_yaw", [True, False])
def test_level_turns_leave_large_iron_along_up_and_say_so(has_yaw):
    offset_nt = np.array([400e3, -700e3, 600e3])
    with pytest.warns(InputWarning, match="still 5.. µT"):
        fit = fit_compass(off_axis(0, 0.0, has_yaw=has_yaw, offset_nt=offset_nt))
    assert errors_nt(fit, offset_nt).max() < 100


def test_a_weak_level_field_may_be_a_poles_or_a_wrong_unit():
    turns = off_axis(0, 0.0, offset_nt=np.array([0, 0, 600e3]))
    turns.vector_nt[:] /= 10
    with pytest.warns(InputWarning, match="magnetic pole; check the readings' unit"):
        fit_compass(turns)


@pytest.mark.parametrize("wobble_deg", [0, 2, 5, 20, 40, 90])
def test_a_phone_turned_by_hand_is_no_flight(wobble_deg):
    for rng in map(np.random.default_rng, range(10)):
        tilt = gaussian_filter1d(rng.normal(size=(400, 2)), rng.uniform(4, 15), axis=0)
        yaw_rad = np.linspace(0, rng.uniform(7, 25), 400)
        angles_rad = np.column_stack([tilt * np.radians(wobble_deg) / tilt.std(), yaw_rad])
        true_nt = Rotation.from_euler("xyz", angles_rad).inv().apply(EARTH_NT)
        assert not by_hand(true_nt + OFFSET_NT + rng.normal(0, 200, (400, 3))).is_flight


def test_an_aircrafts_manoeuvres_are_a_flight():
    assert by_hand(flight().log.vector_nt, flight().log.time_s).is_flight
