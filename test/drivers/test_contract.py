"""What every Ramsey back end must do. Add yours to BACK_ENDS: it opens one in a known field."""

from contextlib import contextmanager

import numpy as np
import pytest
from drivers.lab_driver import LabSettings
from drivers.loopback_bench import HOST, loopback_bench

from qmag_nav.drivers import registry
from qmag_nav.drivers.base import RamseyDriver
from qmag_nav.drivers.characterise import measure_sensor
from qmag_nav.drivers.registry import open_driver
from qmag_nav.drivers.swabian.settings import SwabianSettings
from qmag_nav.sensing.batches import ShotBatch
from qmag_nav.sensing.estimator import EstimatorSettings, FieldEstimator
from qmag_nav.sensing.ramsey import SensorSettings, shot_variance, signal

FIELD_NT = 48_321.0
SENSORS = {
    "single-shot": SensorSettings(),
    "photon-counts": SensorSettings(readout="photon-counts", photons_per_shot=0.5, contrast=0.4),
}


def simulated(sensor):
    return open_driver("simulated", sensor=sensor, field_nt=FIELD_NT, rng=np.random.default_rng(1))


def own(sensor):
    path = "drivers.lab_driver:CoarseClockNV"
    return open_driver(path, sensor=sensor, settings=LabSettings(field_nt=FIELD_NT))


@contextmanager
def swabian(sensor):
    with loopback_bench() as bench:
        bench.field_nt, bench.microwave_hz = FIELD_NT, 1.2e6
        if sensor.counts_photons:
            bench.bright_photons, bench.dark_photons = 0.5, 0.3
        settings = SwabianSettings(address=HOST, detuning_hz=1.2e6)
        with open_driver("swabian", sensor=sensor, settings=settings, clock=bench.clock) as driver:
            yield driver


BACK_ENDS = {"simulated": simulated, "swabian": swabian, "own": own}


@pytest.fixture(params=SENSORS)
def sensor(request):
    return SENSORS[request.param]


@pytest.fixture(params=BACK_ENDS)
def driver(request, sensor):
    with BACK_ENDS[request.param](sensor) as opened:
        yield opened


def test_every_built_in_ramsey_back_end_is_covered():
    kinds = {name: registry.driver_class(name) for name in registry.BACK_ENDS}
    assert {name for name, kind in kinds.items() if issubclass(kind, RamseyDriver)} < set(BACK_ENDS)


def test_a_result_repeats_its_settings_in_order(driver):
    batch = ShotBatch([7e-4, 3e-7, 7e-4, 2.0001e-5], [0.0, 4.0, -1.0, 9.0], [3, 1, 0, 40])
    result = driver.run(batch)
    assert result.batch.tau_s == pytest.approx(batch.tau_s, abs=5e-9)
    assert np.exp(1j * result.batch.phase_rad) == pytest.approx(np.exp(1j * batch.phase_rad))
    assert result.batch.repetitions.tolist() == [3, 1, 0, 40]
    assert result.counts[2] == 0


def test_results_follow_each_other_and_last_as_long_as_they_are_charged(driver, sensor):
    batch = ShotBatch([5e-4, 1e-5], [0.0, 1.0], [20, 30])
    first, second = driver.run(batch), driver.run(batch)
    assert first.end_s <= second.start_s + 1e-6
    assert first.end_s - first.start_s == pytest.approx(batch.cost_s(sensor.overhead_s), rel=1e-3)


def test_counts_follow_the_ramsey_fringe(driver, sensor):
    tau_s = np.repeat([3e-7, 1.7e-6, 4.1e-5, 7.5e-4, 2e-3], 3)
    result = driver.run(ShotBatch(tau_s, np.tile([0.0, 1.3, 4.0], 5), np.full(15, 1000)))
    mean = signal(sensor, FIELD_NT, result.batch.tau_s, result.batch.phase_rad)
    misses = (result.counts / 1000 - mean) / np.sqrt(shot_variance(sensor, mean) / 1000)
    assert np.mean(misses**2) < 2.5


def test_the_estimator_recovers_the_field(driver, sensor):
    budget_s = 3.0 if sensor.counts_photons else 0.3
    settings = EstimatorSettings(budget_s=budget_s, rate_sigma_nt_per_s=0, rate_change_nt_per_s=0)
    estimator = FieldEstimator(sensor, settings)
    estimate = [estimator.measure(driver) for _ in range(2)][-1]
    assert estimate.valid and estimate.sigma_nt < 2.5
    assert abs(estimate.field_nt - FIELD_NT) < 4 * estimate.sigma_nt


def test_contrast_and_t2_star_can_be_measured(driver, sensor):
    found = measure_sensor(driver, sensor, 60.0 if sensor.counts_photons else 10.0)
    assert found.t2_star_s == pytest.approx(sensor.t2_star_s, abs=4 * found.t2_star_sigma_s)
    assert found.t2_star_sigma_s < 0.2 * sensor.t2_star_s
    assert found.amplitude == pytest.approx(sensor.full_amplitude, abs=4 * found.amplitude_sigma)


def test_closing_twice_is_harmless(driver):
    with driver as entered:
        assert entered is driver
    driver.close()
