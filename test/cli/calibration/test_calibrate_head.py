"""From a bare head to a valid field, and the aircraft's logs."""

import csv
import json

import numpy as np
import pytest
from heads import simulated

from qmag_nav.cli.options._head import head_settings
from qmag_nav.pipeline.head_messages import head_result_of
from qmag_nav.recordings.bags.reader import open_bag
from qmag_nav.sensing.head.estimator import HeadEstimator
from qmag_nav.simulation.attitudes import turning
from qmag_nav.simulation.head import HeadKit
from qmag_nav.studies.head import run_head


def test_measuring_and_tumbling_make_a_flawed_head_right(cli, tmp_path):
    config, out = tmp_path / "head.yaml", tmp_path / "head.json"
    config.write_text("simulated_head: {phase_error_deg: 15, half_pi_s: 5.0e-8}\n")
    options = ("--driver", "simulated-head", "--config", config)
    measured = cli("measure-sensor", *options, "--budget", 4)
    assert measured.code == 0 and not measured.err.strip()
    device = simulated(turning(30, tilt_deg=20), phase_error_deg=15, half_pi_s=5e-8)
    config.write_text(config.read_text() + measured.out + f"head: {{calibration: {out}}}\n")
    tumbled = cli("calibrate-head", *options, "--duration-s", 40, "--field-nt", 5e4, "--out", out)
    assert tumbled.code == 0 and "head.calibration" in tumbled.out
    assert json.loads(out.read_text())["format_version"] == 1
    run = run_head(HeadEstimator(*head_settings(config)), device, 30)
    assert run.valid_share > 0.9 and run.rms_nt < 30 and np.abs(run.scores).max() < 4


def test_an_aircrafts_bag_replays_and_calibrates_with_a_warning(cli, tmp_path):
    bag = tmp_path / "flight"
    options = ("--scenario", "aircraft", "--duration-s", 7, "--readings", "ramsey")
    assert cli("simulate", "--out", bag, *options).code == 0
    with open_bag(bag) as opened:
        results, estimates, vectors = (
            [message.content for message in opened.messages([f"/qmag/{topic}"])]
            for topic in ("head/result", "head/estimate", "mag_vector")
        )
    assert len(vectors) == sum(one.valid for one in estimates) > 60
    estimator = HeadKit.load(lambda kind: kind()).estimator(simulated(None))
    for recorded in estimates[:5]:
        for result in results:
            if result.window == recorded.window:
                estimator.absorb(head_result_of(result))
        assert estimator.finish_window().total.field_nt == pytest.approx(
            1e9 * recorded.total, abs=0.1
        )
    outcome = cli("calibrate-head", bag, "--out", tmp_path / "head.json")
    assert outcome.code == 0 and "attitudes of this tumble" in outcome.err
    assert "--sensor: head" in cli("calibrate-head", bag, "--sensor", "tail").err


def test_an_aircrafts_table_has_the_heads_vector_and_sigma(cli, tmp_path):
    options = ("--scenario", "aircraft", "--duration-s", 3, "--outage", "1,0.5")
    assert cli("simulate", "--out", tmp_path / "log.csv", *options).code == 0
    rows = list(csv.DictReader((tmp_path / "log.csv").read_text().splitlines()))
    full = [row for row in rows if row["field_nt"]]
    assert 15 < len(full) < len(rows) - 4
    for row in full:
        size_nt = np.linalg.norm([float(row[f"flux_{axis}_nt"]) for axis in "xyz"])
        assert size_nt == pytest.approx(float(row["field_nt"]), abs=0.01) and row["sigma_nt"]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ((), "either a bag"),
        (("--driver", "simulated"), "no vector head"),
        (("--driver", "swabian-head"), "swabian.address"),
        (("--driver", "simulated-head", "--preset", "cube"), "head.preset"),
        (("--driver", "simulated-head", "--duration-s", "nan"), "duration"),
        (("--driver", "simulated-head", "--field-nt", "50"), "from 1,000"),
    ],
)
def test_bad_input_gets_one_line_and_no_file(cli, tmp_path, options, words):
    outcome = cli("calibrate-head", "--out", tmp_path / "head.json", *options)
    assert outcome.code and words in outcome.err and len(outcome.err.strip().splitlines()) == 1
    assert not list(tmp_path.iterdir())


def test_an_aircrafts_manoeuvres_are_logged_by_its_head_alone(cli, tmp_path, monkeypatch):
    monkeypatch.setattr("qmag_nav.simulation.calibration_flight._BOX_S", 4.0)
    logs = []
    for scenario in ("vehicle", "aircraft"):
        options = ("--scenario", scenario, "--interference-nt", 500, "--manoeuvres")
        assert cli("simulate", "--out", tmp_path / "box.csv", *options).code == 0
        logs.append(np.genfromtxt(tmp_path / "box.csv", delimiter=",", names=True))
    scalar, head = logs
    misses_nt = head["field_nt"] - np.interp(head["time"], scalar["time"], scalar["field_nt"])
    assert 10 < np.sqrt(np.mean(misses_nt**2)) < 30
    sizes_nt = np.linalg.norm([head[f"flux_{axis}_nt"] for axis in "xyz"], axis=0)
    assert sizes_nt == pytest.approx(head["field_nt"], abs=0.01)
