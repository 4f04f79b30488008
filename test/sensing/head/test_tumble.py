import json

import numpy as np
import pytest

from qmag_nav.errors import InputError, InputWarning
from qmag_nav.sensing.head.batches import RawReading
from qmag_nav.sensing.head.calibration import load_head_calibration, save_head_calibration
from qmag_nav.sensing.head.settings import HeadSettings
from qmag_nav.sensing.head.tumble import directions, fit_tumble
from qmag_nav.simulation.attitudes import tumbling, turning

OFFSET, DRIFT = np.array([1500.0, -900, 400]), np.array([12.0, 5, -20])
SKEW = np.eye(3) + 1e-3 * np.array([[1, 0.5, -1], [0.2, -0.4, 0.8], [0.3, -0.6, -0.6]])
TIMES = np.arange(1500) / 10


def raw(field, celsius):
    return field @ SKEW.T + OFFSET + np.outer(celsius - 25, DRIFT)


def readings(motion, swing_k=5.0, noise_nt=2.0):
    celsius = 25 + swing_k * np.sin(TIMES / 20)
    vectors = raw(motion(TIMES), celsius) + np.random.default_rng(0).normal(0, noise_nt, (1500, 3))
    return [RawReading(*pair, 4.0) for pair in zip(vectors, celsius, strict=True)]


def errors_and_sigmas(calibration):
    celsius = 25 + 5 * np.sin(np.arange(300))
    at = raw(5e4 * directions(300), celsius), celsius
    errors = np.linalg.norm(calibration.vectors_nt(*at), axis=1) - 5e4
    return errors, np.sqrt(calibration.variances_nt2(*at))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("field_nt", [5e4, None])
def test_a_full_tumble_removes_the_heading_error_despite_spikes(field_nt):
    tumble = readings(tumbling())
    tumble[700] = RawReading(1.0004 * tumble[700].vector_nt, tumble[700].temperature_c, 4.0)
    calibration = fit_tumble(tumble, field_nt)
    errors, sigmas = errors_and_sigmas(calibration)
    assert calibration.quality["before_nt"] > 500 and np.sqrt(np.mean(errors**2)) < 0.5
    assert (np.abs(errors) < 4 * sigmas).all()
    assert calibration.drift_nt_per_k == pytest.approx(DRIFT, abs=0.15)


@pytest.mark.parametrize(
    ("motion", "swing_k", "words"),
    [(turning(20, tilt_deg=10), 5, "attitudes of this tumble"), (tumbling(), 0.01, "warm or cool")],
)
def test_what_a_tumble_leaves_open_is_warned_of_and_in_the_variance(motion, swing_k, words):
    with pytest.warns(InputWarning, match=words):
        calibration = fit_tumble(readings(motion, swing_k), 5e4)
    errors, sigmas = errors_and_sigmas(calibration)
    assert calibration.quality["sigma_inside_nt"] < 0.5 and sigmas.max() > 10
    assert (np.abs(errors) < 4 * sigmas).all()


def test_an_unsteady_field_is_warned_of():
    with pytest.warns(InputWarning, match="away from iron"):
        fit_tumble(readings(tumbling(), noise_nt=8), 5e4)


@pytest.mark.parametrize(
    ("count", "field_nt", "words"),
    [(10, None, "for longer"), (1500, 50.0, "from 1,000"), (1500, 48_000.0, "reads about")],
)
def test_bad_input_is_refused(count, field_nt, words):
    with pytest.raises(InputError, match=words):
        fit_tumble(readings(tumbling())[:count], field_nt)


@pytest.fixture
def saved(tmp_path):
    calibration = fit_tumble(readings(tumbling()), 5e4)
    save_head_calibration(calibration, HeadSettings(), tmp_path / "head.json")
    return calibration, tmp_path / "head.json"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_the_file_holds_all_of_it_however_an_editor_saves_it(saved, encoding):
    calibration, path = saved
    path.write_text(path.read_text(), encoding=encoding, newline="\r\n")
    loaded = load_head_calibration(path, HeadSettings())
    assert np.allclose(errors_and_sigmas(loaded), errors_and_sigmas(calibration), rtol=0, atol=1e-8)
    with pytest.raises(InputError, match="head.bias_per_k"):
        load_head_calibration(path, HeadSettings(bias_per_k=-1e-3))


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"format_version": 2}, "upgrade"),
        ({"kind": "calibration"}, "not a qmag_nav head calibration"),
        ({"offset_nt": [1, 2]}, "offset_nt"),
        ({"matrix": np.zeros((3, 3)).tolist()}, "identity"),
        ({"covariance": (-np.eye(12)).tolist()}, "negative"),
        ({"temperature_c": None}, "temperature_c"),
        ({"head": {}}, "lacks"),
    ],
)
def test_a_damaged_file_is_refused(saved, change, words):
    path = saved[1]
    path.write_text(json.dumps(json.loads(path.read_text()) | change))
    with pytest.raises(InputError, match=words):
        load_head_calibration(path, HeadSettings())
