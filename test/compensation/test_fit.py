from dataclasses import replace

import numpy as np
import pytest
from magnetic_flights import MOTOR, calibration, flight, journey_errors_nt
from scipy.spatial.transform import Rotation

from qmag_nav.compensation.fit import Manoeuvres, fit_calibration
from qmag_nav.errors import InputError, InputWarning

pytestmark = pytest.mark.filterwarnings("error")


def rows(log, which):
    time_s, extras = log.time_s[which], {MOTOR: log.extras[MOTOR][which]}
    return Manoeuvres(time_s, log.scalar_nt[which], time_s, log.vector_nt[which], extras)


def left_nt(fit, flown):
    return fit.compensated_nt - np.interp(fit.time_s, flown.log.time_s, flown.earth_nt)


def test_a_calibration_holds_on_another_path():
    errors_nt = journey_errors_nt(calibration())
    assert errors_nt.std() < 0.5
    assert abs(errors_nt.mean()) < 2 * calibration().quality["offset_sigma_nt"] < 300
    assert calibration().quality["improvement"] > 100


def test_the_earths_anomalies_are_neither_fitted_nor_removed():
    low = flight(climb_m=0.0)
    fit = fit_calibration(low.log)
    assert low.earth_nt.std() > 50 and left_nt(fit, low).std() < 1.5
    assert np.polyfit(low.earth_nt, fit.compensated_nt, 1)[0] == pytest.approx(1, abs=0.01)


def test_a_known_field_fixes_the_constant():
    levelled = fit_calibration(replace(flight().log, earth_nt=flight().earth_nt)).calibration
    assert abs(journey_errors_nt(levelled).mean()) < 0.5 < abs(levelled.offset_nt)


def test_an_extra_regressor_removes_the_motor():
    without = fit_calibration(replace(flight().log, extras={})).calibration
    assert journey_errors_nt(without).std() > 10 * journey_errors_nt(calibration()).std()


@pytest.mark.parametrize("turn_deg", [(180, 0, 0), (90, 0, 30), (20, 35, 0)])
def test_the_vector_sensor_may_be_crooked_offset_and_in_any_unit(turn_deg):
    log = flight().log
    skew = np.array([[1.05, 0.03, 0.0], [-0.02, 0.96, 0.04], [0.0, 0.01, 1.0]])
    vector_nt = Rotation.from_euler("xyz", turn_deg, degrees=True).apply(log.vector_nt @ skew)
    fit = fit_calibration(replace(log, vector_nt=1e-3 * (vector_nt + [3000, -2000, 1000])))
    assert left_nt(fit, flight()).std() < 0.5


def test_the_sensors_may_differ_in_rate_and_a_little_in_clock():
    fast = flight(rate_hz=50.0)
    log = replace(rows(fast.log, np.s_[2::7]), vector_time_s=fast.log.time_s + 0.04)
    fit = fit_calibration(replace(log, vector_nt=fast.log.vector_nt))
    assert left_nt(fit, fast).std() < 0.7
    assert left_nt(fit_calibration(fast.log), fast).std() < 0.5


def test_spikes_gaps_and_blanks_do_no_harm():
    log = rows(flight().log, np.r_[:900, 1000:3200])
    scalar_nt, vector_nt = log.scalar_nt.copy(), log.vector_nt.copy()
    scalar_nt[[50, 700, 701, 2500]] += [9000, -300, -500, 40]
    scalar_nt[1500], vector_nt[1700], vector_nt[1800] = np.nan, 0.0, np.nan
    scalar_nt[2000:2005], vector_nt[2200, 0] = 0.0, 60_000
    fit = fit_calibration(replace(log, scalar_nt=scalar_nt, vector_nt=vector_nt))
    assert 11 <= fit.skipped < 25 and left_nt(fit, flight()).std() < 0.5


def test_seconds_in_a_dead_zone_are_left_out():
    scalar_nt = flight().log.scalar_nt.copy()
    scalar_nt[1000:1040] = 35_000
    fit = fit_calibration(replace(flight().log, scalar_nt=scalar_nt))
    assert fit.skipped >= 40 and left_nt(fit, flight()).std() < 0.5


@pytest.mark.filterwarnings("ignore:The correction is known")
def test_a_noisy_vector_sensor_does_not_shrink_the_fit_to_nothing():
    noise_nt = np.random.default_rng(0).normal(0, 400, (3200, 3))
    fit = fit_calibration(replace(flight().log, vector_nt=flight().log.vector_nt + noise_nt))
    assert left_nt(fit, flight()).std() < 20


def test_one_heading_leaves_terms_unobservable():
    with pytest.warns(InputWarning, match="unobservable.*add turns through a full circle"):
        fit = fit_calibration(rows(flight().log, np.s_[:600]))
    assert np.mean(fit.compensated_nt - fit.scalar_nt) == pytest.approx(0, abs=2)


def test_a_level_robot_is_warned_and_still_compensated_however_magnetic():
    which = {"scenario": "robot", "interference_nt": 3000.0}
    spun = flight(**which)
    with pytest.warns(InputWarning, match="unobservable.*_z.*add rolling and pitching"):
        fit = fit_calibration(replace(spun.log, earth_nt=spun.earth_nt))
    errors_nt = journey_errors_nt(fit.calibration, **which)
    assert errors_nt.std() < 5 and fit.band_hz[0] < 0.1


def test_a_steady_extra_is_unobservable_and_gets_no_weight():
    log = replace(flight().log, extras={**flight().log.extras, "lamp": np.ones(3200)})
    with pytest.warns(InputWarning, match="lamp never changes"):
        assert not fit_calibration(log).calibration.coefficients[-4:].any()


def test_an_unrelated_vector_sensor_gives_no_held_out_improvement():
    noise_nt = np.random.default_rng(0).normal(0, 5, 3200)
    with pytest.warns(InputWarning, match="improve only"):
        fit = fit_calibration(replace(flight().log, scalar_nt=50_000 + noise_nt))
    assert 0.8 < fit.improvement <= 1.0


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda log: rows(log, np.s_[:100]), "at least 30 s"),
        (lambda log: rows(log, np.s_[:1]), "at least 30 s"),
        (lambda log: rows(log, np.s_[::50]), "5 s apart"),
        (lambda log: replace(log, vector_time_s=log.time_s + 1e4), "one clock"),
        (lambda log: replace(log, scalar_nt=log.scalar_nt / 1000), "in nT"),
        (lambda log: replace(log, vector_nt=0 * log.vector_nt), "only zeros"),
        (lambda log: replace(log, vector_nt=np.sin(log.vector_nt) ** 9), "does not follow"),
        (lambda log: replace(log, vector_nt=0 * log.vector_nt + 3e4), "never changes"),
        (
            lambda log: replace(
                log, vector_nt=log.vector_nt / np.linalg.norm(log.vector_nt, axis=1)[:, None]
            ),
            "raw readings",
        ),
    ],
)
def test_a_log_that_cannot_be_fitted_is_refused(spoil, words):
    with pytest.raises(InputError, match=words):
        fit_calibration(spoil(flight().log))
