import numpy as np
import pytest
from heads import ALL_LINES, PERFECT, simulated
from hypothesis import given
from hypothesis import strategies as st

from qmag_nav.errors import InputError
from qmag_nav.sensing.head.batches import HeadBatch
from qmag_nav.sensing.head.settings import HeadSettings
from qmag_nav.sensing.head.spectrum import HeadLines, total_bound_nt2
from qmag_nav.sensing.ramsey import SensorSettings

DEVICE = simulated(None, **PERFECT)
LINES = HeadLines(DEVICE.sensor, DEVICE.head)


@given(st.tuples(*[st.floats(-7e4, 7e4)] * 3), st.floats(-40, 40))
def test_the_lines_are_the_hamiltonians_and_invert_to_the_field(field, warmer):
    true = DEVICE.lines_hz(*ALL_LINES, np.array(field), np.full(8, 25 + warmer))
    values = np.array([*field, warmer, 0, 0, 0, 0])
    assert LINES.frequencies_hz(np.arange(8), np.tile(values, (8, 1))) == pytest.approx(
        true, abs=0.2
    )
    assert LINES.invert(true.mean(axis=1)) == pytest.approx(values, abs=0.01)


def test_a_linear_inversion_would_not_do():
    field = np.array([3e4, 3e4, -3e4])
    centres = DEVICE.lines_hz(*ALL_LINES, field, np.full(8, 25.0)).mean(axis=1)
    assert np.abs(LINES.invert(centres, steps=1)[:3] - field).max() > 0.3


def test_the_bound_is_that_of_the_fisher_matrix():
    sensor = SensorSettings()
    assert total_bound_nt2(sensor, 1.0) == pytest.approx(0.371, abs=0.001)
    per_line = 1 / (8 * 0.371 / 3 * sensor.gyromagnetic_hz_per_nt**2)
    covariance = np.linalg.inv(per_line * LINES.gradient.T @ LINES.gradient)
    assert np.linalg.eigvalsh(covariance[:3, :3])[0] == pytest.approx(0.371, rel=0.01)


@pytest.mark.parametrize("bias", [(2e6, 0, 0), (1.8, -0.4, -0.7)])
def test_a_bias_that_leaves_lines_together_is_refused(bias):
    with pytest.raises(InputError, match="head.bias_nt"):
        HeadLines(DEVICE.sensor, HeadSettings(bias_nt=bias))


@pytest.mark.parametrize(
    ("line", "words"),
    [((0, 1, 3e9), "1 to 4"), ((1, 0, 3e9), "transitions"), ((1, 1, np.nan), "finite")],
)
def test_a_batch_names_what_is_wrong(line, words):
    with pytest.raises(InputError, match=words):
        HeadBatch(1e-6, 0.0, 1, *line, 0.0)
