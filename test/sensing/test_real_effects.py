"""The single-axis estimator on a centre from the Hamiltonian, with a real one's flaws."""

import dataclasses

import numpy as np
import pytest
from heads import one_axis

from qmag_nav.drivers.simulated import SimulatedNV
from qmag_nav.errors import InputError
from qmag_nav.sensing.estimator import EstimatorSettings, FieldEstimator
from qmag_nav.sensing.ramsey import SensorSettings

FIELD_NT = 48_321.0
PAPER = SensorSettings()
ENSEMBLE = SensorSettings(
    readout="photon-counts", photons_per_shot=1e4, contrast=0.03, t2_star_s=1e-5, overhead_s=1e-5
)


def scores(estimator, driver, windows):
    """Of the valid windows."""
    estimates = [estimator.measure(driver) for _ in range(windows)]
    return np.array([(one.field_nt - FIELD_NT) / one.sigma_nt for one in estimates if one.valid])


@pytest.mark.parametrize("policy", ["analytic", "two-stage"])
@pytest.mark.filterwarnings("ignore:The two-stage weights")
def test_a_drifting_laser_cancels(policy):
    driver = one_axis(ENSEMBLE, FIELD_NT, laser_error=-0.05, laser_drift=0.02)
    found = scores(FieldEstimator(ENSEMBLE, EstimatorSettings(policy=policy)), driver, 40)
    assert len(found) > 36 and 0.7 < np.sqrt(np.mean(found**2)) < 1.3


@pytest.mark.parametrize("mains_hz", [50.05, 60.0])
def test_hum_is_noticed_and_followed_until_it_ends(mains_hz):
    estimator, driver = FieldEstimator(), one_axis(PAPER, FIELD_NT, mains_nt=20, mains_hz=mains_hz)
    scores(estimator, driver, 10)
    found = scores(estimator, driver, 50)
    assert estimator.follows_hum and len(found) > 46 and 0.7 < np.sqrt(np.mean(found**2)) < 1.3
    driver.head.flaws = dataclasses.replace(driver.head.flaws, mains_nt=0)
    assert np.abs(scores(estimator, driver, 50)).max() < 4 and not estimator.follows_hum


@pytest.mark.parametrize("mains_hz", [50.05, 59.95])
@pytest.mark.parametrize("mains_nt", [20, 30])
def test_a_first_window_notices_hum_of_any_phase(mains_nt, mains_hz):
    drivers = (
        one_axis(PAPER, FIELD_NT, n, mains_nt=mains_nt, mains_hz=mains_hz) for n in range(50)
    )
    found = np.concatenate([scores(FieldEstimator(), driver, 1) for driver in drivers])
    assert np.sum(np.abs(found) > 5) <= 2


def test_a_quiet_first_window_is_not_taken_for_hum():
    found = np.concatenate(
        [scores(FieldEstimator(), one_axis(PAPER, FIELD_NT, seed), 1) for seed in range(100)]
    )
    assert len(found) >= 97 and 0.8 < found.std() < 1.2


@pytest.mark.parametrize("step_nt", [950, 7600])
def test_a_field_found_again_after_the_middle_is_not_given_for_the_middle(step_nt):
    for seed, at_s in enumerate(np.linspace(0.0505, 0.056, 40)):
        driver = SimulatedNV(
            ENSEMBLE,
            lambda t, at_s=at_s: FIELD_NT + step_nt * (t > at_s),
            np.random.default_rng(seed),
        )
        assert np.abs(scores(FieldEstimator(ENSEMBLE), driver, 1)).max(initial=0) < 5


def test_hum_can_be_expected_from_the_first_window():
    settings = EstimatorSettings(hum="always")
    for seed in range(5):
        driver = one_axis(PAPER, FIELD_NT, seed, mains_nt=20)
        assert np.abs(scores(FieldEstimator(settings=settings), driver, 4)).max() < 4
    with pytest.raises(InputError, match="estimator.hum"):
        FieldEstimator(settings=EstimatorSettings(hum="always", budget_s=0.01))


@pytest.mark.parametrize(("asked", "replayed"), [("auto", "auto"), ("never", "always")])
def test_a_recording_gives_the_same_estimates_whoever_aimed_its_shots(asked, replayed):
    driver = one_axis(PAPER, FIELD_NT, mains_nt=20 * (asked == "auto"))
    live, again = (FieldEstimator(settings=EstimatorSettings(hum=h)) for h in (asked, replayed))
    for _ in range(14):
        while (batch := live.next_batch()) is not None:
            live.absorb(result := driver.run(batch))
            again.absorb(result)
        first, second = live.finish_window(), again.finish_window()
    assert first.valid and second.field_nt == pytest.approx(first.field_nt, abs=0.1)


@pytest.mark.parametrize("shares", [(1, 1, 1), (0.8, 0.1, 0.1), (1, 0, 1)])
def test_declared_hyperfine_lines_and_offsets_cost_nothing(shares):
    true = SensorSettings(hyperfine_hz=2.16e6, hyperfine_shares=shares)
    told = dataclasses.replace(true, tau_offset_s=40.7e-9, phase_offset_rad=np.radians(15))
    estimator = FieldEstimator(told)
    driver = one_axis(true, FIELD_NT, half_pi_s=32e-9, phase_error_deg=15)
    found = scores(estimator, driver, 50)
    assert len(found) > 46 and 0.7 < np.sqrt(np.mean(found**2)) < 1.3
    assert estimator.measure(driver).sigma_nt < 1.6


def test_an_undeclared_phase_offset_widens_the_variance():
    driver = one_axis(ENSEMBLE, FIELD_NT, phase_error_deg=15)
    estimator = FieldEstimator(ENSEMBLE)
    assert np.abs(scores(estimator, driver, 16)[8:]).max(initial=0) < 4


@pytest.mark.parametrize(("noise", "least_valid", "most_valid"), [(1.5e-3, 30, 40), (2e-2, 0, 2)])
def test_counts_that_scatter_widen_the_answer_or_withhold_it(noise, least_valid, most_valid):
    rng = np.random.default_rng(0)

    class Noisy(SimulatedNV):
        def run(self, batch):
            result = super().run(batch)
            counts = np.rint(result.counts * rng.normal(1, noise, len(batch)))
            return dataclasses.replace(result, counts=counts)

    found = scores(FieldEstimator(ENSEMBLE), Noisy(ENSEMBLE, FIELD_NT, rng), 40)
    assert least_valid <= len(found) <= most_valid and np.abs(found).max(initial=0) < 4


@pytest.mark.parametrize("run", [279, 1991, 5752])
def test_a_batch_that_met_its_mirror_image_does_not_spoil_a_long_window(run):
    rng = np.random.default_rng([5, run])
    field_nt = rng.uniform(2e4, 6.7e4)
    estimator = FieldEstimator(settings=EstimatorSettings(budget_s=1.5))
    estimate = estimator.measure(SimulatedNV(PAPER, field_nt, rng))
    assert estimate.sigma_nt < 0.5 and abs(estimate.field_nt - field_nt) < 1.2
