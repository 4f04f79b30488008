import dataclasses

import numpy as np
import pytest
from heads import one_axis, simulated

from qmag_nav.drivers._line_shape import measure_line_shape
from qmag_nav.drivers.sensor_survey import survey_head, survey_sensor
from qmag_nav.errors import InputError, InputWarning
from qmag_nav.sensing.head.spectrum import AXES
from qmag_nav.sensing.ramsey import SensorSettings
from qmag_nav.simulation.attitudes import EARTH_ENU_NT

PAPER = SensorSettings()
PULSES = {"half_pi_s": 32e-9, "phase_error_deg": 15}


@pytest.mark.parametrize(
    ("hyperfine_hz", "shares"),
    [(2.1627e6, (1 / 3,) * 3), (2.158e6, (0.8, 0.1, 0.1)), (1.516e6, (0.5, 0, 0.5))],
)
def test_hyperfine_lines_and_both_offsets_are_found_in_one_field(hyperfine_hz, shares):
    true = SensorSettings(hyperfine_hz=hyperfine_hz, hyperfine_shares=shares)
    driver = one_axis(true, 41_000, **PULSES)
    survey = survey_sensor(driver, PAPER, 40.0)
    found, lines = survey.settings, survey.lines
    assert abs(found["hyperfine_hz"] - hyperfine_hz) < 4 * lines.hyperfine_sigma_hz < 200
    assert found["hyperfine_shares"] == pytest.approx(shares, abs=0.04)
    assert found["tau_offset_s"] == pytest.approx(40.7e-9, abs=8e-9)
    assert found["phase_offset_rad"] == pytest.approx(np.radians(15), abs=0.1)
    assert found["t2_star_s"] == pytest.approx(1.5e-3, rel=0.12)
    assert driver.head.time_s == pytest.approx(40, rel=0.1)


def test_one_line_needs_a_second_field_to_tell_tau_from_phase():
    driver = one_axis(PAPER, 60_000, **PULSES)
    alone = measure_line_shape(driver, PAPER, 20.0)
    assert (alone.hyperfine_hz, alone.extra_tau_s, alone.extra_tau_sigma_s) == (0, 0, np.inf)
    both_rad = np.radians(15) + PAPER.gamma * 60_000 * 40.7e-9
    assert alone.phase_offset_rad == pytest.approx(both_rad, abs=4 * alone.phase_sigma_rad)

    def move_line(_):
        driver.head.field_nt = 25_000 * AXES[0]

    twice = measure_line_shape(driver, PAPER, 20.0, move_line=move_line)
    assert abs(twice.extra_tau_s - 40.7e-9) < 4 * twice.extra_tau_sigma_s < 25e-9


@pytest.mark.parametrize("line", ["", "1-"])
def test_a_head_is_measured_on_any_line(line):
    true = {"hyperfine_hz": 2.1627e6, "hyperfine_shares": (0.6, 0.3, 0.1)}
    device = simulated(EARTH_ENU_NT, sensor=true, half_pi_s=40e-9, phase_error_deg=-10)
    found = survey_head(device, device.head.sensor_kind(), device.head, 10.0, line=line).settings
    assert found["hyperfine_hz"] == pytest.approx(2.1627e6, abs=1500)
    assert found["hyperfine_shares"] == pytest.approx(true["hyperfine_shares"], abs=0.03)
    assert found["tau_offset_s"] == pytest.approx(4 / np.pi * 40e-9, abs=3e-9)
    assert found["phase_offset_rad"] == pytest.approx(np.radians(-10), abs=0.04)


def test_a_prepared_nucleus_is_recognised():
    device = simulated(np.zeros(3), sensor={"hyperfine_shares": (0, 0, 1)})
    found = survey_head(device, device.head.sensor_kind(), device.head, 2.0).settings
    assert found["hyperfine_shares"] == (0, 0, 1)


def test_a_short_budget_measures_what_it_can_and_no_fringe_is_refused():
    with pytest.warns(InputWarning, match="too short"):
        assert survey_sensor(one_axis(PAPER, 5e4), PAPER, 0.82).lines is None
    dead = dataclasses.replace(PAPER, readout="photon-counts", contrast=1e-3)
    with pytest.raises(InputError, match="No Ramsey fringe"):
        survey_sensor(one_axis(dead, 5e4), dead, 5.0)
