import ast
from pathlib import Path

import numpy as np
import pytest
from heads import ALL_LINES, PERFECT, simulated
from scipy.linalg import expm

from qmag_nav.drivers.simulated_head import _spin as spin
from qmag_nav.sensing.head.batches import HeadBatch


def test_levels_follow_the_textbook_limits():
    ms = np.array([1, -1])
    assert spin.transitions_hz(2.87e9, -3e7, 0.0, ms) == pytest.approx([2.84e9, 2.9e9], abs=1e-3)
    second_order = 2.87e9 + 1.5 * 1e7**2 / 2.87e9
    assert spin.transitions_hz(2.87e9, 3e7, 1e7, ms).mean() == pytest.approx(second_order, abs=10)


def test_nine_levels_add_the_second_order_shifts_of_the_transverse_coupling():
    fields = np.array([[2.87e9]]), np.array([[3e7]]), np.zeros((1, 1))
    mixed = spin.mixed_transitions_hz(*fields, np.array([[1]]), -2.16e6)[0]
    shifts = mixed - (2.9e9 + 2.16e6 * np.array([-1, 0, 1]))
    assert shifts == pytest.approx(2.7e6**2 / 2.87e9 * np.array([1, 3, 2]), rel=0.02)


def test_a_shot_is_the_product_of_its_propagators():
    detuning, free, phase, pulse, area = 2.3e6, 3e-7, 0.7, 4e-8, 1.4

    def evolve(time, rabi, phase):
        drive = rabi / 2 * np.exp(1j * phase)
        return expm(-1j * time * np.array([[0, drive.conjugate()], [drive, 2 * np.pi * detuning]]))

    rabi = area / pulse
    shot = evolve(pulse, rabi, phase) @ evolve(free, 0, 0) @ evolve(pulse, rabi, 0)
    chance = spin.chance_of_ms_0(
        detuning, free, phase, pulse_s=pulse, pulse_area_rad=area, coherence=1.0
    )
    assert chance == pytest.approx(abs(shot[0, 0]) ** 2)


def test_the_default_bias_keeps_lines_12_mhz_apart_and_warmth_lowers_them():
    device = simulated(np.zeros(3), **PERFECT)
    cold, warm = (device.lines_hz(*ALL_LINES, np.zeros(3), np.full(8, c)) for c in (25.0, 26.0))
    splits = (cold[::2, 1] - cold[1::2, 1]) / 2
    assert splits / splits[0] == pytest.approx([1, 4, -2, -3], rel=2e-3)
    assert np.diff(np.sort(cold[:, 1])).min() > 11e6
    assert np.abs(np.diff(cold)) == pytest.approx(2.16e6, rel=2e-3)
    assert (warm - cold).mean() == pytest.approx(-74.2e3, rel=0.02)


def test_counts_follow_the_detuning_and_a_late_start_keeps_its_aim():
    device = simulated(np.zeros(3), sensor={"hyperfine_hz": 0}, **PERFECT)
    line_hz = device.lines_hz(*ALL_LINES, np.zeros(3), np.full(8, 25.0))[3, 1]
    phases, ones = np.arange(8) * np.pi / 4, np.ones(8)
    settings = 2e-6 * ones, phases, 1000 * ones, 2 * ones, -ones
    device.time_s = 1.0
    result = device.run(HeadBatch(*settings, (line_hz - 8e4) * ones, 3e4 * ones, start_s=0.0))
    assert result.batch.drive_hz == pytest.approx(line_hz - 5e4, abs=1e-3)
    turned = np.angle(result.counts @ np.exp(-1j * phases))
    assert turned == pytest.approx(2 * np.pi * 5e4 * (2e-6 + 40.7e-9), abs=0.04)


def test_it_takes_only_settings_and_batches_from_the_estimator():
    taken = {
        name.name
        for path in Path(spin.__file__).parent.glob("*.py")
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.ImportFrom) and node.module.startswith("qmag_nav.sensing")
        for name in node.names
    }
    assert taken == {"BatchResult", "HeadBatch", "HeadSettings", "SensorSettings"}
