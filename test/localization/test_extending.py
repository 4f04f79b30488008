"""A user's blocks and measurements, and the manual's example of them."""

import json
import re
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pytest
from journeys import Journey, survey_map

from qmag_nav import (
    Innovation,
    InputError,
    Measurement,
    StateBlock,
    Tracker,
    TrackerSettings,
    Transition,
)
from qmag_nav.geo.frames import displace, offset_m

MAP = survey_map()
MANUAL = Path(__file__).parents[2] / "docs/extending.md"
EXAMPLES = re.findall(r"```python\n(.*?)```", MANUAL.read_text("utf-8"), re.DOTALL)


@pytest.fixture(scope="module")
def manual():
    names = {}
    for example in EXAMPLES:
        exec(example, names)
    return names


@pytest.fixture(scope="module")
def journey():
    return Journey.simulate(MAP, 150, rate_hz=1, seed=1)


def followed(tracker, journey, measure):
    estimates = []
    for sample, readings, truth in zip(
        journey.odometry, journey.readings, journey.truth, strict=True
    ):
        tracker.add_odometry(sample)
        for measurement in measure(sample.time_s, truth[:2]):
            tracker.add_measurement(measurement)
        for reading in readings:
            tracker.add_reading(reading)
        estimates += tracker.update()
    return journey.score(estimates)


def test_the_manuals_beacon_is_short_and_narrows_the_track(manual, journey):
    assert len(EXAMPLES[0].splitlines()) < 40
    rng = np.random.default_rng(0)
    beacons = [
        displace(*MAP.grid.centre, *way_m) for way_m in ((5e3, 0), (-3e3, 4e3), (-2e3, -5e3))
    ]

    def ranges(time_s, truth):
        for beacon in beacons:
            error_m = 12 + rng.normal(0, 5) + 3000 * (rng.random() < 0.02)  # a bias, and outliers
            yield manual["BeaconRange"](
                time_s, beacon, np.hypot(*offset_m(*beacon, *truth)) + error_m
            )

    start = journey.guess(100, 60, -40)
    tracker = Tracker(MAP, start=start, blocks=[manual["RangeBias"]()])
    aided, alone = followed(tracker, journey, ranges), journey.track(MAP, start=start)
    assert aided.locked[75:].all() and not aided.misled.any()
    assert aided.error_m[75:].mean() < min(5, alone.error_m[75:].mean() / 3)
    (bias_m,), ((variance_m2,),) = tracker.state("range bias")
    assert abs(bias_m - 12) < 3 * variance_m2**0.5 < 6

    state, again = (
        json.loads(json.dumps(tracker.saved_state())),
        Tracker(MAP, blocks=[manual["RangeBias"]()]),
    )
    again.resume(state)
    again.add_odometry(replace(journey.odometry[-1], time_s=journey.odometry[-1].time_s + 0.01))
    again.add_reading(replace(journey.readings[-1][0], time_s=journey.odometry[-1].time_s + 0.01))
    assert again.update()[0].status == "locked"
    assert again.state("range bias")[0] == pytest.approx(bias_m, abs=0.5)


def test_the_manuals_motion_model_learns_a_drift_that_no_grade_allows(manual, journey):
    dragged = [replace(one, x_m=one.x_m - 30 * k) for k, one in enumerate(journey.odometry)]
    tracker = Tracker(MAP, start=journey.guess(30), blocks=[manual["River"]()])
    score = journey.score(replace(journey, odometry=dragged).feed(tracker))
    assert score.locked[-30:].all() and not score.misled.any()
    (speed_mps,), ((variance,),) = tracker.state("river")
    assert abs(speed_mps - 30) < 3 * variance**0.5 < 20


@dataclass
class Position(Measurement):
    time_s: float
    place: tuple
    H: dict
    R: np.ndarray
    outlier_chance: float = 0.0

    def innovation(self, latitude, longitude, gaussians):
        return Innovation(np.transpose(offset_m(latitude, longitude, *self.place)), self.H, self.R)


def first_estimate(journey, H, R, **options):
    tracker = Tracker(MAP, start=replace(journey.guess(20, 10, 0), trusted=True), **options)
    tracker.add_odometry(sample := journey.odometry[0])
    tracker.add_measurement(Position(sample.time_s, journey.truth[0][:2], H, R))
    tracker.add_reading(replace(journey.readings[0][0], field_nt=np.nan))
    return tracker.update()[0]


def test_a_measured_position_moves_a_guess_as_the_closed_form_says(journey):
    estimate = first_estimate(journey, {"position": np.eye(2)}, 20**2 * np.eye(2))
    found_m = offset_m(*journey.truth[0][:2], estimate.latitude, estimate.longitude)
    assert found_m == pytest.approx((5, 0), abs=0.3)


class Faulty(StateBlock):
    states = ("first", "second")

    def __init__(self, name="faulty", F=None):
        self.name, self.F = name, F

    def prior(self, start, gaussians):
        return np.zeros(2), np.eye(2)

    def transition(self, leg, gaussians):
        return Transition(self.F)


@pytest.mark.parametrize(
    ("H", "R", "blocks", "words"),
    [
        ({"place": np.eye(2)}, np.eye(2), [], "names no block 'place'; the blocks are position"),
        (
            {"position": np.ones(2)},
            np.eye(2),
            [],
            r"H of Position by 'position' must be shaped \(2, 2\)",
        ),
        ({"position": np.eye(2)}, -np.eye(2), [], "positive definite"),
        ({"position": np.eye(2) * np.nan}, np.eye(2), [], "not finite"),
        ({}, np.eye(2), [Faulty(F=0.9)], r"F of 'faulty' must be shaped \(2, 2\)"),
        ({}, np.eye(2), [Faulty("bias")], "Two state blocks are named 'bias'"),
    ],
)
def test_a_mistake_is_named(journey, H, R, blocks, words):
    with pytest.raises(InputError, match=words):
        first_estimate(journey, H, R, blocks=blocks)


class Wandering(StateBlock):
    """An eastward speed that starts at 0, and walks by 3 m/s in a second."""

    name, states = "wandering", ("speed_mps",)

    def prior(self, start, gaussians):
        return [0.0], [[0.0]]

    def transition(self, leg, gaussians):
        return Transition(Q=[[9 * leg.duration_s]], displacement=[[leg.moving_s], [0.0]])


def test_a_motion_models_noise_counts_while_the_readings_are_silent(journey):
    start = replace(journey.guess(1), trusted=True)
    settings = TrackerSettings(odometry_grade="navigation")
    tracker = Tracker(MAP, settings, start=start, blocks=[Wandering()])
    tracker.add_reading(journey.readings[0][0])
    for sample in journey.odometry[:61]:
        tracker.add_odometry(sample)
        tracker.update()
    assert tracker.latest().covariance_en_m2[0, 0] == pytest.approx(9 * 60**3 / 3, rel=0.01)
