import json
import math
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from magnetic_flights import MOTOR, calibration, flight

from qmag_nav.compensation import _causes as causes
from qmag_nav.compensation.compensator import CompensationQueue, Compensator, load_calibration
from qmag_nav.compensation.file import Calibration, save_calibration
from qmag_nav.compensation.fit import fit_calibration
from qmag_nav.compensation.terms import term_names, vector_and_rate
from qmag_nav.errors import InputError
from qmag_nav.localization.inputs import FieldReading

DOWN = (0.0, 0.0, -50_000.0)


def shift(offset_nt, sensor_id=""):
    return Calibration(np.zeros(len(term_names())), 50_000.0, 1.0, offset_nt, sensor_id=sensor_id)


def streamed(calibrated, count, unit=1.0):
    log, correct = flight().log, Compensator(calibrated).correct
    extras = [{MOTOR: current_a} for current_a in log.extras[MOTOR][:count]]
    return list(map(correct, log.time_s, log.scalar_nt, unit * log.vector_nt, extras))


def test_the_stream_equals_the_whole_log_with_a_short_memory_and_in_any_unit(monkeypatch):
    monkeypatch.setattr(causes, "_KEPT_SAMPLES", 16)
    fit = fit_calibration(flight().log)
    for unit in (1.0, 1e-9):
        assert streamed(fit.calibration, 100, unit) == pytest.approx(
            fit.compensated_nt[:100], abs=1e-6
        )


@given(st.lists(st.floats(0.005, 0.5), min_size=30, max_size=30), st.floats(0, 1))
def test_a_parabola_is_followed_exactly_between_uneven_samples(steps_s, share):
    known_s = np.cumsum(steps_s)
    at_s = np.array([known_s[-2] + share * steps_s[-1]])
    value, rate = vector_and_rate(at_s, known_s, np.outer(known_s**2, [1, 2, 3]))
    assert value[0] == pytest.approx(at_s**2 * [1, 2, 3], abs=1e-6)
    assert rate[0] == pytest.approx(at_s * [2, 4, 6], abs=1e-6)


def test_the_queue_does_not_depend_on_which_stream_runs_ahead():
    log, results = flight().log, []
    for lead in (0, 8, -8):
        queue, done = CompensationQueue([calibration()]), []
        for step in range(-10, 70):
            if 0 <= (at := step + lead) < 60:
                queue.add_extra(MOTOR, log.time_s[at], log.extras[MOTOR][at])
                queue.add_vector(log.time_s[at], log.vector_nt[at])
            if 0 <= step < 59:
                queue.add_reading(FieldReading(log.time_s[step] + 0.03, log.scalar_nt[step]))
            done += queue.pop()
        results.append([reading.field_nt for reading in done])
    assert len(results[0]) == 59 and results[0] == results[1] == results[2]


def test_without_the_vector_sensor_readings_come_out_empty_and_resume_with_it():
    queue, done = CompensationQueue([shift(10.0)]), []
    for time_s in np.arange(0, 20, 0.5):
        if not 5 < time_s < 12:
            queue.add_vector(time_s, DOWN)
        queue.add_reading(FieldReading(time_s, 50_010.0))
        done += queue.pop()
        assert time_s - done[-1].time_s <= 3
    expected = [math.nan if 5 < reading.time_s < 12 else 50_000 for reading in done]
    assert [one.field_nt for one in done] == pytest.approx(expected, abs=0.01, nan_ok=True)
    assert queue.counts == {"no vector field to compensate with": 13}


def test_a_missing_extra_is_named():
    queue = CompensationQueue([calibration()])
    queue.add_vector(1.0, DOWN)
    queue.add_reading(FieldReading(1.0, 50_000.0))
    assert math.isnan(queue.pop()[0].field_nt) and MOTOR in next(iter(queue.counts))


def test_a_wild_stamp_or_vector_does_not_stop_the_compensator():
    compensator = Compensator(shift(0.0))
    compensator.add_vector(1e9, DOWN)
    compensator.add_vector(math.nan, DOWN)
    assert compensator.correct(1.0, 50_000.0, DOWN) == 50_000
    assert math.isnan(compensator.correct(2.0, 50_000.0, (0.0, 0.0, 17_000.0)))


@pytest.mark.parametrize(
    ("calibrations", "sensors", "fields_nt"),
    [
        ([shift(10, "a"), shift(20, "b")], ["b", "a", "c"], [49_980, 49_990, math.nan]),
        ([shift(10)], ["a"], [49_990]),
        ([shift(10, "a")], [""], [49_990]),
        ([shift(10)], ["a", "b"], [math.nan, math.nan]),
    ],
)
def test_a_calibration_serves_one_sensor(calibrations, sensors, fields_nt):
    queue = CompensationQueue(calibrations)
    queue.add_vector(0.0, DOWN)
    for sensor in sensors:
        queue.add_reading(FieldReading(0.0, 50_000.0, sensor_id=sensor))
    found_nt = [reading.field_nt for reading in queue.pop()]
    assert found_nt == pytest.approx(fields_nt, abs=0.1, nan_ok=True)


def test_a_saved_calibration_gives_the_same_readings(tmp_path):
    save_calibration(replace(calibration(), sensor_id="tail"), tmp_path / "vehicle.json")
    loaded = load_calibration(tmp_path / "vehicle.json")
    assert loaded.sensor_id == "tail" and streamed(loaded, 20) == streamed(calibration(), 20)


def test_format_1_keeps_its_meaning(tmp_path):
    """A magnet of 300 nT along z, in a field of 50,000 nT, worked out by hand."""
    names = "permanent_x permanent_y permanent_z induced_xy induced_xz induced_yz induced_xx-yy"
    names += " induced_zz eddy_xy eddy_xz eddy_yx eddy_yz eddy_zx eddy_zy eddy_xx-yy eddy_zz"
    stored = {
        "kind": "calibration",
        "format_version": 1,
        "field_nt": 50_000,
        "vector_gain": 1,
        "offset_nt": 300**2 / 100_000,
        "extras": {},
        "coefficients": dict.fromkeys(f"{names} lag_x lag_y lag_z".split(), 0)
        | {"permanent_z": 300},
    }
    (tmp_path / "old.json").write_text(json.dumps(stored))
    correct = Compensator(load_calibration(tmp_path / "old.json")).correct
    reading_nt = math.hypot(30_000, -40_000 + 300)
    assert correct(0.0, reading_nt, (30_000, 0, -40_000)) == pytest.approx(50_000, abs=1e-6)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ('"format_version": 1', '"format_version": 2', "upgrade"),
        ('"calibration"', '"weights"', "not a qmag_nav calibration"),
        ('"eddy_zz"', '"eddy_ww"', "lacks 'eddy_zz'"),
        ('"offset_nt": 0.0', '"offset_nt": NaN', "damaged"),
        ('"vector_gain": 1.0', '"vector_gain": 0', "scale of 0"),
        ("}", "", "damaged"),
    ],
)
def test_a_spoilt_file_is_refused(tmp_path, old, new, words):
    path = tmp_path / "vehicle.json"
    save_calibration(shift(0.0), path)
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(InputError, match=words):
        load_calibration(path)
