"""Windows with no prior, on a constant field."""

import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from qmag_nav.drivers.simulated import SimulatedNV
from qmag_nav.errors import InputError
from qmag_nav.sensing.batches import BatchResult, ShotBatch
from qmag_nav.sensing.estimator import EstimatorSettings, FieldEstimator
from qmag_nav.sensing.estimator_settings import POLICIES
from qmag_nav.sensing.ramsey import SensorSettings
from qmag_nav.studies.sensing import measure_afresh, run_trials

SENSOR = SensorSettings()


def estimator(budget_s, policy="analytic", sensor=SENSOR):
    return FieldEstimator(sensor, EstimatorSettings(budget_s=budget_s, policy=policy))


class Recorder(SimulatedNV):
    def __init__(self, sensor, field):
        super().__init__(sensor, field, np.random.default_rng(0))
        self.results = []

    def run(self, batch):
        self.results.append(super().run(batch))
        return self.results[-1]


@pytest.mark.parametrize("policy", ["analytic", "two-stage"])
def test_a_long_budget_reaches_the_bound_with_an_honest_variance(policy):
    trials = run_trials(estimator(1.5, policy), 80, np.random.default_rng(1))
    assert np.median(trials.sigmas_nt**2) < 1.2 * trials.bound_nt2
    assert trials.mean_nt2 < 1.6 * trials.bound_nt2
    assert 0.8 < np.std(trials.errors_nt / trials.sigmas_nt) < 1.2
    assert trials.valid.mean() > 0.95


@pytest.mark.parametrize("policy", ["analytic", "two-stage"])
def test_the_shortest_budget_finds_the_fringe(policy):
    trials = run_trials(estimator(0.05, policy), 60, np.random.default_rng(1))
    assert np.median(trials.sigmas_nt**2) < 4 / 0.455  # a median squared error of 4 nT²
    assert trials.coverage > 0.85
    assert not trials.outliers.any()


@pytest.mark.parametrize(("policy", "most_sigma_nt"), [("bonato", 3), ("fixed-tau", 1000)])
def test_the_baselines_are_honest_and_further_from_the_bound(policy, most_sigma_nt):
    trials = run_trials(estimator(0.3, policy), 25, np.random.default_rng(1))
    assert 1.5 * trials.bound_nt2 < np.median(trials.sigmas_nt**2) < most_sigma_nt**2
    assert 0.6 < np.std(trials.errors_nt / trials.sigmas_nt) < 1.4


def test_bonato_halves_tau_and_adds_two_shots_a_level():
    driver = Recorder(SENSOR, 5e4)
    estimator(0.3, "bonato").measure(driver)
    taus = np.concatenate([np.repeat(r.batch.tau_s, r.batch.repetitions) for r in driver.results])
    levels, shots = np.unique(taus, return_counts=True)
    assert (np.diff(taus) <= 0).all()
    assert levels[1:] / levels[:-1] == pytest.approx(2, rel=0.01)
    assert set(np.diff(shots[1:-1])) == {-2}


def test_fixed_tau_keeps_one_setting():
    driver = Recorder(SENSOR, 3e4)
    estimator(0.3, "fixed-tau").measure(driver)
    assert len({result.batch.tau_s[0] for result in driver.results}) == 1
    assert np.ptp(np.sin([result.batch.phase_rad[0] for result in driver.results])) < 0.01


@given(st.floats(0.003, 2.0), st.sampled_from(POLICIES), st.floats(2e4, 6.7e4))
def test_every_shot_is_charged_and_the_budget_is_kept(budget_s, policy, field):
    driver = Recorder(SENSOR, field)
    estimate = estimator(budget_s, policy).measure(driver)
    assert estimate.elapsed_s == pytest.approx(driver.time_s)
    assert budget_s - 0.002 < estimate.elapsed_s <= budget_s
    assert estimate.time_s == pytest.approx(driver.time_s / 2)
    assert abs(estimate.field_nt - field) < 6 * estimate.sigma_nt


@pytest.mark.parametrize(
    ("values", "budget_s"),
    [
        ({"readout": "photon-counts", "overhead_s": 3e-6}, 200),
        ({"readout": "photon-counts", "photons_per_shot": 500, "contrast": 0.05}, 2),
        ({"t2_star_s": 5e-6}, 1.5),
        ({"fidelity_0": 1, "fidelity_1": 1}, 0.5),
        ({"tau_offset_s": 32e-9, "tau_step_s": 8e-9}, 0.5),
        ({"min_field_nt": 0, "max_field_nt": 1e6}, 0.5),
    ],
)
def test_other_sensors_come_near_their_own_bound(values, budget_s):
    sensor = SensorSettings(**values)
    trials = run_trials(estimator(budget_s, sensor=sensor), 12, np.random.default_rng(2))
    assert np.median(trials.sigmas_nt**2) < 1.6 * trials.bound_nt2
    assert np.abs(trials.errors_nt / trials.sigmas_nt).max() < 4
    assert trials.valid.sum() >= 11


def test_taus_are_on_the_clocks_steps():
    driver = Recorder(SensorSettings(tau_step_s=8e-9), 5e4)
    estimator(0.3, sensor=driver.sensor).measure(driver)
    steps = np.concatenate([result.batch.tau_s for result in driver.results]) / 8e-9
    assert steps == pytest.approx(np.rint(steps), abs=1e-6)


def test_fields_on_the_edges_are_valid_and_those_beyond_are_flagged():
    fields = [20_000, 67_000, 19_900, 67_050, 0, 15_000, 70_000, 114_000, 500_000]
    runs = list(measure_afresh(estimator(0.3), fields, np.random.default_rng(1)))
    assert [run.status for run in runs] == ["ok"] * 2 + ["out_of_range"] * 2 + ["no_fringe"] * 5
    assert [run.valid for run in runs] == [True] * 2 + [False] * 7


@pytest.mark.parametrize("chance", [0.0, 0.45, 1.0])
def test_a_dead_sensor_is_never_valid(chance):
    rng = np.random.default_rng(0)

    class Dead(Recorder):
        def run(self, batch):
            result = super().run(batch)
            counts = rng.binomial(batch.repetitions, chance)
            return BatchResult(batch, counts, result.start_s, result.end_s)

    measuring, driver = estimator(0.1), Dead(SENSOR, 5e4)
    assert not any(measuring.measure(driver).valid for _ in range(10))


def test_a_window_with_no_results_says_so():
    estimate = estimator(0.1).finish_window()
    assert (estimate.valid, estimate.status) == (False, "no_data")


def test_bad_input_names_the_remedy():
    with pytest.raises(InputError, match="give at least"):
        estimator(0.001)
    with pytest.raises(InputError, match="photon-counts"):
        estimator(0.1).absorb(BatchResult(ShotBatch([1e-6], [0], [3]), [4], 0, 1))


def test_the_learned_policy_runs_without_torch():
    code = (
        "import sys, numpy\n"
        "from qmag_nav.drivers.simulated import SimulatedNV\n"
        "from qmag_nav.sensing.estimator import EstimatorSettings, FieldEstimator\n"
        "e = FieldEstimator(settings=EstimatorSettings(policy='two-stage'))\n"
        "assert e.measure(SimulatedNV(e.sensor, 5e4, numpy.random.default_rng(0))).valid\n"
        "assert not {'torch', 'matplotlib'} & set(sys.modules)"
    )
    checkout = __file__.rsplit("/test/", 1)[0]
    assert subprocess.run([sys.executable, "-c", code], cwd=checkout, check=False).returncode == 0
