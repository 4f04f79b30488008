import math
import select
import time

import numpy as np
import pytest
from drivers.pseudo_terminal import PseudoTerminal
from hypothesis import given
from hypothesis import strategies as st

from qmag_nav.drivers import quspin
from qmag_nav.drivers.base import DeviceError
from qmag_nav.drivers.quspin import QuSpinSettings, parse_line
from qmag_nav.drivers.registry import open_driver

FIRST = b"!300467107@812^17\r\n"  # 50,000 nT
SECOND = b"!52926.706_Y53998.412=@394>86341532s139v107\r\n"


@pytest.fixture
def terminal(tmp_path):
    device = PseudoTerminal(tmp_path / "qtfm")
    device.plug()
    yield device
    device.unplug()


def connect(terminal, clock=time.time, **settings):
    settings = QuSpinSettings(port=str(terminal.link), reconnect_s=0.005, **settings)
    return open_driver("quspin", settings=settings, clock=clock)


def collect(driver, count):
    samples, deadline = [], time.monotonic() + 10
    while len(samples) < count and time.monotonic() < deadline:
        samples += driver.read(0.05)
    return samples + driver.read(0.01)


def fields(samples):
    return pytest.approx([sample.field_nt for sample in samples], abs=1e-3, nan_ok=True)


def test_both_generations_are_read_and_nothing_is_sent(terminal):
    with connect(terminal, noise_nt=0.02) as driver:
        terminal.send(b"#Check\r\n*5\r\n!300467107\r\n!300467107@812\r\n" + FIRST)
        terminal.send(SECOND + b"!52926.707_\r\n")
        samples = collect(driver, 5)
        assert not select.select([terminal.device], [], [], 0)[0]
    assert fields(samples) == [50_000, 50_000, 50_000, 52_926.706, 52_926.707]
    assert all(sample.valid and sample.variance_nt2 == 0.02**2 for sample in samples)
    assert not driver.counts and not driver.problem


@pytest.mark.parametrize(("generation", "field_nt"), [("1", 50_000), (2, 52_926.706)])
def test_a_named_generation_reads_only_its_own_lines(terminal, generation, field_nt):
    with connect(terminal, generation=generation) as driver:
        terminal.send(FIRST + SECOND)
        assert fields(collect(driver, 1)) == [field_nt]


@pytest.mark.parametrize("line", [FIRST, SECOND])
def test_a_line_that_comes_in_pieces_is_read_once(terminal, line):
    with connect(terminal) as driver:
        samples = []
        for byte in line:
            terminal.send(bytes([byte]))
            samples += driver.read(0.001)
        samples += collect(driver, 1 - len(samples))
    assert len(samples) == 1 and samples[0].valid


@pytest.mark.parametrize(("line", "field_nt"), [(FIRST, 50_000), (SECOND, 52_926.706)])
def test_a_line_torn_anywhere_never_gives_a_wrong_valid_field(terminal, line, field_nt):
    with connect(terminal) as driver:
        samples = []
        for cut in range(1, len(line) - 2):
            terminal.send(line[cut:] + line[:cut] + b"\r\n" + line[:cut] + line)
            samples += driver.read(1.0)
        samples += collect(driver, 0) + collect(driver, 0)
    valid = [sample for sample in samples if sample.valid]
    assert len(valid) >= len(line) - 3 and fields(valid) == [field_nt] * len(valid)
    assert driver.counts["torn line"] >= 2 * (len(line) - 3)


def test_invalid_readings_are_marked_and_explained(terminal):
    with connect(terminal) as driver:
        terminal.send(b"!52926.706*s004\r\n!300467107@0\r\n!30046107@812\r\n")
        samples = collect(driver, 3)
        assert fields(samples) == [math.nan] * 3 and not any(sample.valid for sample in samples)
        assert driver.counts == {"flagged invalid": 1, "weak signal": 1, "out of range": 1}
        assert "out of range" in driver.problem
        terminal.send(SECOND)
        assert collect(driver, 1)[0].valid and not driver.problem


def test_unplugging_and_plugging_back(terminal):
    with connect(terminal) as driver:
        terminal.send(FIRST + b"!3004")
        assert len(collect(driver, 1)) == 1
        terminal.unplug()
        assert driver.read(0.03) == [] and "qtfm" in driver.problem
        terminal.plug()
        assert driver.read(0.05) == [] and not driver.problem
        terminal.send(b"99999\r\n" + SECOND)  # must not complete the line from before
        assert fields(collect(driver, 1)) == [52_926.706]
        assert driver.counts["unplugged"] == 1
    with pytest.raises(DeviceError, match="closed"):
        driver.read(0)


def test_a_sensor_may_be_plugged_in_after_the_start(terminal):
    terminal.unplug()
    with connect(terminal) as driver:
        assert driver.read(0) == [] and "Cannot open" in driver.problem
        terminal.plug()
        driver.read(0.05)
        terminal.send(FIRST)
        assert fields(collect(driver, 1)) == [50_000]


def test_a_wrong_baud_rate_shows_as_a_problem(terminal, monkeypatch):
    monkeypatch.setattr(quspin, "_SILENCE_S", 0.01)
    with connect(terminal) as driver:
        terminal.send(b"\xfe\x80" * 1000)
        assert driver.read(0.05) == [] and "quspin.baud" in driver.problem


def test_a_backlog_is_spread_over_the_time_since_the_last_read(terminal):
    now_s = [100.0]
    with connect(terminal, clock=lambda: now_s[0], latency_s=0.01) as driver:
        terminal.send(FIRST * 4)
        time.sleep(0.1)
        now_s[0] = 100.4
        times_s = [sample.time_s for sample in collect(driver, 4)]
    assert times_s == pytest.approx(np.array([100.1, 100.2, 100.3, 100.4]) - 0.01)


@given(st.binary(max_size=40) | st.from_regex(rb"![0-9.@^_*s]{0,30}", fullmatch=True))
def test_any_line_is_refused_or_in_range(line):
    reading = parse_line(line, QuSpinSettings())
    assert reading is None or reading[1] or 15_000 <= reading[0] <= 100_000


def test_generation_2s_other_reports_are_not_torn_lines(terminal):
    with connect(terminal) as driver:
        terminal.send(b")12\r\n(7.5\r\n+3\r\n=1\r\n" + SECOND)
        assert fields(collect(driver, 1)) == [52_926.706] and not driver.counts
