import json

import pytest
from drivers.loopback_bench import HOST, OFF, loopback_bench

from qmag_nav.config_file import load_settings
from qmag_nav.drivers.swabian.settings import SwabianSettings
from qmag_nav.sensing.ramsey import SensorSettings


def test_the_output_for_a_bench_is_a_config_file(cli, tmp_path):
    config = tmp_path / "bench.yaml"
    config.write_text(f"swabian:\n  address: {HOST}\n  detuning_hz: 1.35e6\n")
    with loopback_bench() as bench:
        bench.t2_star_s, bench.microwave_hz = 8e-5, 1.35e6
        outcome = cli("measure-sensor", "--driver", "swabian", "--config", config, "--budget", 8)
        assert bench.outputs == OFF and bench.tagger_is_free
    assert outcome.code == 0 and not outcome.err.strip()
    config.write_text(outcome.out)
    sensor = load_settings(SensorSettings, config)
    assert sensor.t2_star_s == pytest.approx(8e-5, rel=0.06)
    assert (sensor.fidelity_0, sensor.fidelity_1) == pytest.approx((0.88, 0.98), abs=0.025)


def test_photon_counts_as_json(cli):
    options = ("--readout", "photon-counts", "--budget", 2000, "--json")
    found = json.loads(cli("measure-sensor", "--driver", "simulated", *options).out)
    assert found["contrast"] == pytest.approx(0.3, abs=4 * found["contrast_sigma"])
    assert found["photons_per_shot"] == pytest.approx(0.03, rel=0.03)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (("--driver", "quspin"), "no Ramsey shots"),
        (("--driver", "swabian"), "swabian.address"),
        (("--driver", "simulated", "--budget", "0"), "at least"),
        (("--driver", "simulated", "--budget", "nan"), "budget"),
    ],
)
def test_bad_input_gets_one_line(cli, options, words):
    outcome = cli("measure-sensor", *options)
    assert outcome.code and words in outcome.err and len(outcome.err.strip().splitlines()) == 1


def test_a_second_field_finds_the_benchs_extra_precession(cli, tmp_path, monkeypatch):
    config = tmp_path / "bench.yaml"
    wiring = f"swabian: {{address: {HOST}, detuning_hz: 1.35e6, extra_precession_s: -4.0e-8}}\n"
    config.write_text(wiring)
    with loopback_bench() as bench:
        bench.microwave_hz, bench.field_nt = 1.35e6, 65_000.0

        class Operator:
            def readline(self):
                bench.field_nt = 25_000.0
                return "\n"

        monkeypatch.setattr("sys.stdin", Operator())
        outcome = cli("measure-sensor", "--driver", "swabian", "--config", config, "--second-field")
    config.write_text(outcome.out)
    assert abs(load_settings(SwabianSettings, config).extra_precession_s) < 2e-8
    sensor = load_settings(SensorSettings, config)
    assert sensor.tau_offset_s == 0 and abs(sensor.phase_offset_rad) < 0.2
