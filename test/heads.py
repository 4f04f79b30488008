"""Simulated heads for the tests."""

import numpy as np

from qmag_nav.drivers.sensor_survey import OneLine
from qmag_nav.drivers.simulated_head.head import SimulatedHead
from qmag_nav.drivers.simulated_head.settings import HeadFlaws
from qmag_nav.sensing.head.estimator import HeadEstimator
from qmag_nav.sensing.head.settings import HeadSettings
from qmag_nav.sensing.head.spectrum import AXES
from qmag_nav.simulation.head import makers_calibration

PERFECT = {
    "misalignment_deg": 0,
    "bias_error_nt": 0,
    "bias_drift_error": 0,
    "strain_hz": 0,
    "temperature_swing_k": 0,
    "laser_drift": 0,
    "pulse_area_error": 0,
}
ALL_LINES = np.repeat([1, 2, 3, 4], 2), np.tile([1, -1], 4)


def simulated(field, preset="ensemble", sensor=None, **flaws):
    head = HeadSettings(preset=preset)
    true = head.sensor_kind(**sensor or {})
    rng = np.random.default_rng(0)
    return SimulatedHead(true, field, rng, head=head, settings=HeadFlaws(**flaws))


def calibrated(device, sensor=None, **options):
    calibration = makers_calibration(device)
    return HeadEstimator(device.head, sensor or device.sensor, calibration=calibration, **options)


def one_axis(sensor, field_nt, seed=0, **flaws):
    """One centre along the field and the hum, with no bias. Its pulses take no time by default."""
    head = HeadSettings(bias_nt=(0, 0, 0))
    settings = HeadFlaws(**{**PERFECT, "half_pi_s": 1e-12, **flaws})
    rng = np.random.default_rng(seed)
    device = SimulatedHead(sensor, field_nt * AXES[0], rng, head=head, settings=settings)
    device.mains_direction = AXES[0]
    return OneLine(device, head.splitting_hz)
