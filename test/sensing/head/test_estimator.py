import dataclasses

import numpy as np
import pytest
from heads import calibrated, simulated
from rounding import assert_same_but_for_rounding

from qmag_nav.errors import InputError
from qmag_nav.sensing.batches import BatchResult
from qmag_nav.sensing.head.estimator import HeadEstimator
from qmag_nav.sensing.head.settings import HeadSettings
from qmag_nav.simulation.attitudes import EARTH_ENU_NT, tumbling, turning
from qmag_nav.studies.head import compare_head, run_head


def settled(device, windows, **options):
    estimator = calibrated(device, **options)
    run_head(estimator, device, 15)
    return run_head(estimator, device, windows)


@pytest.mark.parametrize("preset", ["centres", "ensemble"])
def test_at_rest_it_is_near_the_bound_with_honest_independent_errors(preset):
    run = settled(simulated(turning(0), preset), 160)
    assert run.valid_share > 0.95
    assert np.median(run.sigmas_nt**2) < 1.35 * run.bound_nt2
    assert 0.85 < run.scores.std() < 1.15 and abs(run.scores.mean()) < 0.3
    assert abs(np.corrcoef(run.scores[1:], run.scores[:-1])[0, 1]) < 0.25
    scatter = run.vector_errors_nt - run.vector_errors_nt.mean(axis=0)
    assert 0.7 < np.mean(scatter**2 / np.diagonal(run.covariances_nt2, axis1=1, axis2=2)) < 1.3
    assert 0.4 < np.mean((run.temperature_errors_k / run.temperature_sigmas_k) ** 2) < 1.5
    assert abs(run.temperature_errors_k.mean()) < 0.005


@pytest.mark.parametrize(
    ("field", "sensor", "flaws"),
    [
        (tumbling(), {}, {}),
        (turning(0), {}, {"nuclear_mixing": True, "mains_nt": 20, "mains_hz": 60.05}),
        (turning(10), {"hyperfine_shares": (1, 1, 1)}, {"temperature_c": 45}),
    ],
)
def test_single_centres_hold_their_fringes(field, sensor, flaws):
    run = settled(simulated(field, "centres", sensor, **flaws), 40)
    assert run.valid_share > 0.9 and run.rms_nt < 5 and np.abs(run.scores).max() < 4


def test_a_dim_drifting_laser_and_a_hard_turn_leave_an_ensemble_right():
    run = settled(simulated(turning(90, tilt_deg=30), laser_error=-0.3, laser_drift=0.05), 60)
    assert run.valid_share == 1 and 0.75 < np.sqrt(np.mean(run.scores**2)) < 1.25
    assert np.linalg.norm(run.vector_errors_nt, axis=1).max() < 300


def test_a_contrast_set_too_high_widens_the_variance():
    device = simulated(turning(0), sensor={"contrast": 0.021})
    run = settled(device, 240, sensor=HeadSettings().sensor_kind())
    assert np.median(run.sigmas_nt**2) > 1.7 * run.bound_nt2 and run.scores.std() < 1.2


def test_a_noisy_laser_widens_the_variance():
    device, rng = simulated(turning(0)), np.random.default_rng(1)
    quiet = device.run

    def noisy(batch):
        result = quiet(batch)
        counts = np.rint(result.counts * rng.normal(1, 3e-3, len(batch)))
        return dataclasses.replace(result, counts=counts)

    device.run = noisy
    run = settled(device, 240)
    assert run.valid_share > 0.8 and run.rms_nt**2 > 3 * run.bound_nt2 and run.scores.std() < 1.25


@pytest.mark.parametrize(("preset", "step_nt"), [("centres", 300), ("ensemble", 6000)])
def test_a_jump_is_flagged_and_the_field_found_again(preset, step_nt):
    device = simulated(lambda t: EARTH_ENU_NT + np.outer(t > 1.23, [0, 0, step_nt]), preset)
    estimator = calibrated(device)
    estimates = [estimator.measure(device) for _ in range(22)]
    assert not estimates[12].total.valid and estimates[-1].total.valid
    assert np.abs(compare_head(estimator, device, estimates).scores).max() < 4


@pytest.mark.parametrize("step_nt", [1000, 2000, 3000])
def test_a_window_that_holds_a_step_is_not_valid_or_covers_it(step_nt):
    """The load switches every 0.413 s, and so at every part of a window in turn."""
    load_nt = step_nt * np.array([0.36, 0.48, -0.8])
    device = simulated(lambda t: EARTH_ENU_NT + np.outer((t > 2) * (t // 0.413 % 2), load_nt))
    estimator = calibrated(device)
    totals = [estimator.measure(device).total for _ in range(150)][20:]
    valid = np.array([(one.time_s, one.field_nt, one.sigma_nt) for one in totals if one.valid])
    times_s, fields_nt, sigmas_nt = valid.T
    errors_nt = fields_nt - np.linalg.norm(device.field_nt(times_s), axis=1)
    assert np.abs(errors_nt / sigmas_nt).max() < 5 and len(valid) > len(totals) / 2


@pytest.mark.parametrize("gap_s", [1, 1e4])
def test_it_finds_the_field_after_a_gap(gap_s):
    device = simulated(turning(20))
    estimator = calibrated(device)
    run_head(estimator, device, 4)
    device.time_s += gap_s
    run = run_head(estimator, device, 6)
    assert run.valid_share > 0.5 and np.abs(run.scores).max() < 4


def test_a_busy_computer_costs_precision_and_no_honesty():
    device, rng = simulated(turning(20, tilt_deg=5), "centres"), np.random.default_rng(0)
    estimator, estimates = calibrated(device), []
    for _ in range(60):
        while (batch := estimator.next_batch(device.time_s)) is not None:
            device.time_s += rng.exponential(0.003)
            estimator.absorb(device.run(batch))
            device.time_s += rng.exponential(0.03 if rng.random() < 0.3 else 0.002)
        estimates.append(estimator.finish_window())
    run = compare_head(estimator, device, estimates)
    assert run.valid_share > 0.7 and np.abs(run.scores).max() < 4


@pytest.mark.parametrize(("preset", "signal"), [("centres", 0.45), ("centres", 1), ("ensemble", 0)])
def test_a_dead_head_is_never_valid(preset, signal):
    device, rng = simulated(turning(0), preset), np.random.default_rng(0)
    estimator = calibrated(device)

    class Dead:
        def run(self, batch):
            result = device.run(batch)
            return dataclasses.replace(result, counts=rng.binomial(batch.repetitions, signal))

    assert not any(estimator.measure(Dead()).total.valid for _ in range(8))


def test_without_a_calibration_it_locks_but_promises_nothing():
    device, estimator = simulated(turning(0)), HeadEstimator()
    estimate = [estimator.measure(device) for _ in range(3)][-1]
    assert estimate.total.status == "uncalibrated" and estimate.raw is not None
    assert (
        np.linalg.norm(estimate.vector_nt - EARTH_ENU_NT) > 500 and estimate.total.sigma_nt > 5000
    )


def test_a_declared_mismatch_of_the_magnet_is_in_the_variance():
    device = simulated(lambda t: np.tile([5e4, 0, 0], (len(t), 1)), magnet_mismatch_k=0.3)
    device.head = dataclasses.replace(device.head, magnet_mismatch_k=0.3)
    run = settled(device, 10)
    assert run.rms_nt > 100 and 0.8 < np.abs(run.scores).mean() < 1.2


def test_a_long_window_follows_a_turn():
    device = simulated(turning(30))
    run = run_head(calibrated(device, budget_s=1.0), device, 4)
    assert run.valid_share == 1 and np.abs(run.scores).max() < 4
    assert np.median(run.sigmas_nt**2) < 1.3 * run.bound_nt2


def test_axes_are_read_in_mirrored_order_on_both_transitions():
    batch = HeadEstimator(HeadSettings(preset="centres")).next_batch()
    assert batch.axis[:8].tolist() == [1, 2, 3, 4, 4, 3, 2, 1]
    assert sorted(batch.line[:8]) == list(range(8))
    assert HeadEstimator().next_batch().is_paired


def test_recorded_results_give_the_same_estimates_even_twice_over():
    device = simulated(turning(10))
    live, replayed = calibrated(device), calibrated(device)
    for _ in range(4):
        while (batch := live.next_batch()) is not None:
            live.absorb(result := device.run(batch))
            replayed.absorb(result)
            replayed.absorb(result)
        assert_same_but_for_rounding(replayed.finish_window().total, live.finish_window().total)
    assert live.finish_window().total.status == "no_data"


def test_bad_input_names_the_remedy():
    with pytest.raises(InputError, match="give at least"):
        HeadEstimator(HeadSettings(preset="centres"), budget_s=0.01)
    estimator = HeadEstimator(HeadSettings(preset="centres"))
    batch = estimator.next_batch()
    with pytest.raises(InputError, match="photon-counts"):
        estimator.absorb(BatchResult(batch, batch.repetitions + 1, 0, 1))
