import importlib.util
import io

import numpy as np
import pytest

from qmag_nav.sensing.learned import load_weights

PNG = b"\x89PNG"


def test_sense_writes_a_row_for_each_run_and_repeats_with_its_seed(cli, tmp_path):
    arguments = ["sense", "--field-nt", 48_123.4, "--budget", 0.3, "--repeat", 4, "--seed"]
    assert cli(*arguments, 3, "--out", tmp_path / "runs.csv").code == 0
    text = (tmp_path / "runs.csv").read_text()
    assert text.splitlines()[0] == "estimate_nt,sigma_nt,elapsed_s"
    fields, sigmas, elapsed = np.loadtxt(io.StringIO(text), delimiter=",", skiprows=1).T
    assert len(set(fields)) == 4
    assert (np.abs(fields - 48_123.4) < 4 * sigmas).all()
    assert ((elapsed > 0.298) & (elapsed <= 0.3)).all()
    assert cli(*arguments, 3).out == text != cli(*arguments, 4).out


def test_sense_flags_a_field_outside_the_range(cli):
    outcome = cli("sense", "--field-nt", 80_000, "--budget", 0.3, "--status")
    _, sigma, _, status = outcome.out.splitlines()[1].split(",")
    assert (float(sigma) > 10_000, status) == (True, "no_fringe")
    assert "outside the sensor's range" in outcome.err
    assert "1 of 1 estimates are not valid" in outcome.err


def test_sense_takes_the_sensor_from_a_config(cli, tmp_path):
    config = tmp_path / "sensor.yaml"
    config.write_text("sensor:\n  max_field_nt: 100000\nestimator:\n  budget_s: 0.3\n")
    outcome = cli("sense", "--field-nt", 80_000, "--config", config)
    assert float(outcome.out.splitlines()[1].split(",")[0]) == pytest.approx(80_000, abs=4)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("sense --field-nt nan", "finite"),
        ("sense --field-nt 5e4 --budget 0", "at least"),
        ("sense --field-nt 5e4 --budget 0.001", "two shots"),
        ("sense --field-nt 5e4 --budget 1e9", "at most"),
        ("sense --field-nt 5e4 --policy best", "two-stage"),
        ("sense --field-nt 5e4 --policy two-stage --weights absent.npz", "does not exist"),
        ("study crlb --classical fluxgate", "NAME=NT"),
        ("study crlb --budget -1", "above 0"),
        ("study sensing --out errors.csv", ".png"),
        ("train --fidelity-0 88", "at most 1"),
    ],
)
def test_bad_input_gets_one_line(cli, arguments, cause):
    outcome = cli(*arguments.split())
    assert outcome.code != 0
    assert cause in outcome.err
    assert len(outcome.err.splitlines()) == 1


def test_study_crlb_draws_and_prints_the_bounds(cli, tmp_path):
    outcome = cli("study", "crlb", "--classical", "fluxgate=0.1", "--out", tmp_path / "crlb.png")
    assert "0.0824 nT²" in outcome.out
    assert "fluxgate: 0.01 nT²" in outcome.out
    assert (tmp_path / "crlb.png").read_bytes().startswith(PNG)


def test_study_sensing_runs_every_policy(cli, tmp_path):
    outcome = cli("study", "sensing", "--runs", 2, "--budget", 0.1, "--out", tmp_path / "e.png")
    policies = [line.split()[0] for line in outcome.out.splitlines()[1:-1]]
    assert sorted(policies) == ["analytic", "bonato", "fixed-tau", "two-stage"]
    assert (tmp_path / "e.png").read_bytes().startswith(PNG)


def test_trained_weights_fit_their_sensor_and_no_other(cli, tmp_path):
    pytest.importorskip("torch", reason="training needs torch")
    config, weights = tmp_path / "lab.yaml", tmp_path / "lab.npz"
    config.write_text(
        "sensor: {t2_star_s: 0.0002}\n"
        "training: {classifier_steps: 50, subranges: 2, rounds: 2, decisions: 16}\n"
    )
    outcome = cli("train", "--config", config, "--out", weights)
    assert "round 1 of 2" in outcome.err
    assert load_weights(weights).sensor.t2_star_s == 2e-4
    assert (tmp_path / "lab.png").read_bytes().startswith(PNG)
    sense = ["sense", "--field-nt", 5e4, "--policy", "two-stage", "--weights", weights]
    assert "another sensor" not in cli(*sense, "--config", config).err
    assert "another sensor" in cli(*sense).err


def test_train_without_torch_names_the_remedy(cli, monkeypatch):
    real = importlib.util.find_spec
    monkeypatch.setattr(
        importlib.util,
        "find_spec",
        lambda name, *rest: None if name == "torch" else real(name, *rest),
    )
    assert "qmag_nav[train]" in cli("train").err
