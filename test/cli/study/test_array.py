"""`study array`, through the real tracker."""

import csv
import math

import numpy as np
import pytest
from journeys import START_S, survey_map

from qmag_nav import TrackerSettings
from qmag_nav.fieldmap.writing import write_geotiff
from qmag_nav.report.array_plot import plot_layouts
from qmag_nav.simulation.world import SimulationSettings, World
from qmag_nav.studies.array import ArrayStudy, Flight, summarised

MAP = survey_map()


@pytest.fixture
def study(cli, tmp_path):
    write_geotiff(MAP, tmp_path / "map.tif")
    common = "--map", tmp_path / "map.tif", "--out", tmp_path / "out", "--jobs", 1
    return lambda words: cli("study", "array", *common, *words.split())


def test_sensors_far_apart_do_better_than_one_and_no_better_than_the_bound(
    study, tmp_path, monkeypatch
):
    monkeypatch.setattr("qmag_nav.studies.array._STEPS", 40)
    outcome = study("--sensors 2 --spacing-m 400 --runs 2")
    assert outcome.code == 0 and "400 m" in outcome.out and (tmp_path / "out/layouts.png").exists()
    with (tmp_path / "out/flights.csv").open(encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    assert [(row["sensors"], row["is_misled"]) for row in rows] == [
        ("1", "False"),
        ("2", "False"),
    ] * 2
    figures = [[float(row[k]) for k in ("error_m", "bound_m", "first_lock_m")] for row in rows]
    one, two = np.reshape(figures, (2, 2, 3)).mean(axis=0)
    assert all(two < 0.9 * one)
    assert one[1] < one[0] < 4 * one[1] and two[1] < two[0] < 4 * two[1]


def test_the_usual_spacings_shrink_to_keep_many_sensors_on_the_map():
    settings = SimulationSettings()
    count, spacing_m = ArrayStudy(MAP, settings, TrackerSettings(), START_S, [32], (), 1).layouts[
        -1
    ]
    world, times_s = World(MAP, settings, START_S), START_S + np.arange(2000)
    for side in (-1, 1):
        assert np.isfinite(
            world.field_nt(times_s, (0, side * spacing_m * (count - 1) / 2, 0))
        ).all()


def test_runs_that_are_misled_or_never_lock_are_counted_and_drawn(tmp_path):
    flights = [
        Flight(1, 0, 0, 30, 3, math.inf, is_misled=True),
        Flight(1, 0, 1, 40, 4, 500, is_misled=False),
        Flight(2, 9, 0, 20, 2, 0, is_misled=False),
    ]
    assert summarised(flights)[0] == pytest.approx((1, 0, 50 / 2**0.5, 5 / 2**0.5, math.inf, 1))
    plot_layouts(flights, tmp_path / "layouts.png")


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--spacing-m 5000", "8 sensors to fit"),
        ("--spacing-m nan", "above 0"),
        ("--spacing-m 0", "above 0"),
        ("--sensors 1", "2 or more"),
        ("--sensors 1000", "--sensors"),
        ("--noise-nt 0", "--noise-nt must be"),
        (" ".join(f"--spacing-m {k}" for k in range(1, 40)), "over 100 layouts"),
    ],
    ids=lambda words: words[:20],
)
def test_bad_input_gets_one_line(study, tmp_path, words, message):
    outcome = study(words)
    assert outcome.code and message in outcome.err and outcome.err.count("\n") == 1
    assert not (tmp_path / "out").exists()
