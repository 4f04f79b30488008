"""The hardware back ends inside the driver node, chosen by a parameter."""

import os
from pathlib import Path

import pytest
from drivers.loopback_bench import loopback_bench
from drivers.pseudo_terminal import PseudoTerminal

from qmag_nav.msg import FieldEstimateArray


def test_a_quspin_is_relayed_and_survives_replugging(ros, tmp_path):
    terminal = PseudoTerminal(tmp_path / "qtfm")
    terminal.plug()
    arrays = ros.collect(FieldEstimateArray, "field_estimates")
    ros.start_one("driver", {"driver": "quspin", "quspin.port": str(terminal.link)})

    def relays(line, is_wanted):
        terminal.send(line)
        return arrays and is_wanted(arrays[-1].estimates[0])

    ros.wait_until(lambda: relays(b"!300467107@812\r\n", lambda one: one.valid), "a reading")
    assert arrays[-1].estimates[0].field == pytest.approx(50e-6)
    ros.wait_until(lambda: relays(b"!52926.706*\r\n", lambda one: not one.valid), "a bad reading")
    terminal.unplug()
    ros.wait_for_report("driver", "qtfm")
    terminal.plug()
    ros.wait_until(lambda: relays(b"!52926.706_\r\n", lambda one: one.valid), "a new reading")
    assert arrays[-1].estimates[0].field == pytest.approx(52_926.706e-9)
    terminal.unplug()


def test_the_estimator_node_finds_the_field_on_the_loopback_bench(ros):
    with loopback_bench():  # skips here, with the reason, if the node could not serve one
        pass
    tests = str(Path(__file__).parents[2])
    ros.environment["PYTHONPATH"] = os.pathsep.join([os.environ.get("PYTHONPATH", tests), tests])
    arrays = ros.collect(FieldEstimateArray, "field_estimates")
    bench = {"driver": "drivers.served_bench:ServedBench", "swabian.address": "127.0.0.1"}
    driver = ros.start_one("driver", bench | {"swabian.detuning_hz": 1.2e6})
    ros.start_one("estimator", {"estimator.budget_s": 0.3})

    def valid():
        return [one for array in arrays for one in array.estimates if one.valid]

    assert ros.wait_until(valid, "a valid estimate")[0].field == pytest.approx(48_321e-9, abs=10e-9)
    assert driver.stop() == 0 and "outputs (0, 0, 0), tagger freed True" in driver.output
