import subprocess
import sys
import types
from pathlib import Path

import numpy as np
import pytest
from drivers.loopback_bench import HOST, OFF, loopback_bench

from qmag_nav.drivers.base import DeviceError
from qmag_nav.drivers.registry import open_driver
from qmag_nav.drivers.swabian import bench as swabian
from qmag_nav.drivers.swabian.settings import SwabianSettings
from qmag_nav.errors import InputError, InputWarning
from qmag_nav.sensing.batches import ShotBatch
from qmag_nav.sensing.estimator import EstimatorSettings, FieldEstimator
from qmag_nav.sensing.ramsey import SensorSettings

BATCH = ShotBatch([1e-6, 5e-4], [0.5, 2.0], [2, 3])


@pytest.fixture
def bench():
    with loopback_bench() as running:
        yield running


def connect(bench, sensor=None, **settings):
    settings = SwabianSettings(address=HOST, timeout_s=0.05, **settings)
    return open_driver("swabian", sensor=sensor, settings=settings, clock=bench.clock)


def test_the_uploaded_pulses_hold_tau_and_phase(bench):
    with connect(bench) as driver:
        result = driver.run(BATCH)
    shots, tau_s = bench.shots, np.repeat(result.batch.tau_s, [2, 3])
    assert shots.pulse_s == pytest.approx(32e-9)
    assert shots.free_s + 4 / np.pi * 32e-9 == pytest.approx(tau_s, abs=1e-13)
    assert np.pi - shots.phase_rad == pytest.approx([0.5, 0.5, 2, 2, 2], abs=1e-4)
    assert np.diff(shots.gate_s) == pytest.approx(tau_s[1:] + 240e-6, abs=1e-9)


def test_a_tau_shorter_than_the_pulses_is_reported_as_played(bench):
    with connect(bench) as driver:
        result = driver.run(ShotBatch([0.0], [0.0], [1]))
    assert result.batch.tau_s == pytest.approx(bench.shots.free_s + 4 / np.pi * 32e-9, abs=1e-13)


@pytest.mark.parametrize(
    ("field_nt", "detuning_hz", "tau_offset_s"),
    [(23_456.0, 0.0, 0.0), (64_000.0, 1.5e6, 0.0), (48_321.0, 0.9e6, 8e-8)],
)
def test_the_field_is_recovered_on_another_wiring(bench, field_nt, detuning_hz, tau_offset_s):
    bench.field_nt, bench.microwave_hz = field_nt, detuning_hz
    bench.laser, bench.microwave, bench.gate, bench.click_input, bench.gate_input = 7, 4, 0, 3, 8
    bench.rabi_hz, bench.q_sign = 1 / (4 * 50e-9), -1
    sensor = SensorSettings(tau_offset_s=tau_offset_s)
    wiring = {"laser_channel": 7, "microwave_channel": 4, "gate_channel": 0, "invert_q": True}
    pulses = {"half_pi_s": 50e-9, "detuning_hz": detuning_hz, "laser_delay_s": 0}
    with connect(bench, sensor, click_input=3, gate_input=8, **wiring, **pulses) as driver:
        estimator = FieldEstimator(sensor, EstimatorSettings(budget_s=0.2))
        estimates = [estimator.measure(driver) for _ in range(6)]
    valid_nt = [estimate.field_nt for estimate in estimates if estimate.valid]
    assert len(valid_nt) >= 4  # the first windows may still be confirming the fringe
    assert np.mean(valid_nt) == pytest.approx(field_nt, abs=2)


def test_a_long_batch_is_split_over_uploads(bench, monkeypatch):
    monkeypatch.setattr(swabian, "_MOST_STEPS", 20)
    bench.bright_photons = bench.dark_photons = 50
    with connect(bench) as driver:
        result = driver.run(BATCH)
    assert len(bench.uploads) == 3 and result.counts.tolist() == [2, 3]
    assert result.end_s - result.start_s == pytest.approx(BATCH.cost_s(240e-6), abs=2e-6)


def test_outputs_are_off_from_opening_to_closing(bench, capsys):
    with connect(bench) as driver:
        assert bench.outputs == OFF
        driver.run(BATCH)
        assert (bench.uploads[0]["runs"], bench.uploads[0]["final"]) == (1, OFF)
        bench.outputs = (1, 0, 0)
    assert bench.outputs == OFF and bench.tagger_is_free
    assert capsys.readouterr().out == ""
    with pytest.raises(DeviceError, match="closed"):
        driver.run(BATCH)


@pytest.mark.parametrize(
    ("fault", "error", "words"),
    [
        ("no gates", DeviceError, "cable from output 2 to input 2"),
        ("overflow", DeviceError, "overflowed"),
        ("refuse", DeviceError, "error code"),
        ("hang up", DeviceError, "failed in a batch"),
        ("interrupt", KeyboardInterrupt, None),
    ],
)
def test_a_fault_switches_the_outputs_off_and_the_next_batch_runs(bench, fault, error, words):
    with connect(bench) as driver:
        bench.fault = fault
        with pytest.raises(error, match=words):
            driver.run(BATCH)
        assert bench.outputs == OFF and bench.counter is None
        bench.fault = None
        assert len(driver.run(BATCH).counts) == 2


def test_a_streamer_that_cannot_be_switched_off_is_reported(bench):
    with connect(bench) as driver:
        bench.fault = "power off"
        with pytest.warns(InputWarning, match="Check the laser"), pytest.raises(DeviceError):
            driver.run(BATCH)
        with pytest.raises(DeviceError, match="No Pulse Streamer answers at 127.0.0.1"):
            connect(bench)
        bench.fault = None


def test_a_missing_tagger_leaves_the_outputs_off(bench):
    bench.fault = "no tagger"
    with pytest.raises(DeviceError, match="Time Tagger cannot be opened"):
        connect(bench)
    assert bench.outputs == OFF


def test_outputs_go_off_when_python_exits_without_close(bench):
    script = f"""
import sys
from drivers.loopback_bench import Bench, tagger_module
from qmag_nav.drivers.swabian import SensorSettings, SwabianBench, SwabianSettings
sys.modules["Swabian.TimeTagger"] = tagger_module(Bench())
driver = SwabianBench(SensorSettings(), SwabianSettings(address="{HOST}"))
driver._streamer.constant(([0], 0, 0))
sys.exit(3)
"""
    tests = Path(__file__).parents[1]
    paths = f"import sys; sys.path[:0] = {[str(tests.parent), str(tests)]}"
    assert subprocess.run([sys.executable, "-c", paths + script], check=False).returncode == 3
    assert bench.calls.count("constant") == 3 and bench.outputs == OFF


@pytest.mark.parametrize(
    "address",
    ["", "00:26:32:f0:3b:1a", "00-26-32-F0-3B-1A", "pulsestreamer", "127.0.0.1:8050", "127.1"],
)
def test_only_an_ip_address_reaches_the_vendors_client(address, monkeypatch):
    asked = []
    client = types.SimpleNamespace(PulseStreamer=asked.append)
    monkeypatch.setitem(sys.modules, "pulsestreamer", client)
    monkeypatch.setitem(sys.modules, "Swabian.TimeTagger", types.SimpleNamespace())
    with pytest.raises(InputError, match="swabian.address"):
        open_driver("swabian", settings=SwabianSettings(address=address))
    assert not asked


def test_missing_vendor_clients_name_the_remedy(monkeypatch):
    monkeypatch.setitem(sys.modules, "pulsestreamer", None)
    with pytest.raises(InputError, match="pip install pulsestreamer"):
        open_driver("swabian", settings=SwabianSettings(address=HOST))


def test_impossible_settings_are_refused(bench):
    with pytest.raises(InputError, match="must all differ"):
        SwabianSettings(gate_channel=0)
    with pytest.raises(InputError, match="sensor.overhead_s"):
        connect(bench, polarise_s=1e-3)
    assert not bench.calls
