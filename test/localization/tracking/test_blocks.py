"""The state blocks, against their differential equations solved by SciPy."""

import numpy as np
import pytest
from scipy.linalg import expm

from qmag_nav import FieldMap, TrackerSettings
from qmag_nav.fieldmap.grid import Grid
from qmag_nav.localization.models import Leg, Waypoint
from qmag_nav.localization.tracking import constants
from qmag_nav.localization.tracking.acquisition.seeding import seeds
from qmag_nav.localization.tracking.model import Model
from qmag_nav.localization.tracking.terrain import Terrain

GRID = Grid("local", (100, 0, 0, 0, -100, 4000), (40, 40))
MAP = FieldMap(np.random.default_rng(0).normal(size=GRID.shape), GRID)
RATE = (9.81 / 6.371e6) ** 0.5
NAMES = [grade.name for grade in constants.GRADES.values()]


def at(time_s):
    return Waypoint(time_s, 0, 0, 0, time_s, 0, 2.0, 70.0)


def begun(name, **settings):
    model = Model(Terrain(MAP, 0), TrackerSettings(**settings))
    return model, seeds(model, np.zeros((1, 2)), NAMES.index(name), at(0))


@pytest.mark.parametrize("name", ["navigation-grade INS", "tactical INS"])
@pytest.mark.parametrize(("end_s", "legs"), [(2000, 1), (2000, 50), (-700, 3)])
def test_an_undisturbed_ins_swings_as_schulers_pendulum(name, end_s, legs):
    model, one = begun(name, drift_time_s=1e7)
    first = np.array([[0, 0], [0.3, -0.1], [0.2, 0.5]])  # place, drift and swing; east and north
    one.mean_of("velocity error")[0] = first[1:].ravel()
    for leg in range(legs):
        model.predict(one, Leg(at(end_s * leg / legs), at(end_s * (leg + 1) / legs)))
    (east_m, north_m), drift, _ = (
        expm(end_s * np.array([[0, 1, 0], [0, 0, RATE], [0, -RATE, 0]])) @ first
    )
    assert one.mean_of("position")[0] == pytest.approx([-north_m / 100, east_m / 100], abs=0.01)
    assert one.mean_of("velocity error")[0, :2] == pytest.approx(drift, abs=1e-3)


@pytest.mark.parametrize("name", NAMES)
def test_a_drift_that_nothing_checks_keeps_its_size(name):
    model, one = begun(name, odometry_grade=[*constants.GRADES][NAMES.index(name)])
    first = one.covariance_of("velocity error")[0].diagonal()[:2].copy()
    for leg in range(300):
        model.predict(one, Leg(at(leg), at(leg + 1)))
    assert one.covariance_of("velocity error")[0].diagonal()[:2] == pytest.approx(first, rel=0.1)


def test_an_unnamed_tactical_ins_begins_aligned_but_a_fault_of_that_size_comes_at_once():
    model, one = begun("tactical INS")
    assert one.covariance_of("velocity error")[0].diagonal() == pytest.approx(
        [0, 0, 9.5**2, 9.5**2]
    )
    one["grade"] = NAMES.index("wheels")
    model.space.relabel(one, at(100), grade=NAMES.index("tactical INS"))
    assert one.covariance_of("velocity error")[0, 0, 0] == pytest.approx(9.5**2)


def test_a_silence_of_one_period_spreads_the_place_as_short_legs_do():
    (model, whole), (_, parts) = begun("tactical INS"), begun("tactical INS")
    model.predict(whole, Leg(at(0), at(5000)))
    for leg in range(100):
        model.predict(parts, Leg(at(50 * leg), at(50 * leg + 50)))
    assert whole.covariance[0, 0, 0] == pytest.approx(parts.covariance[0, 0, 0], rel=0.2)


@pytest.mark.parametrize("distance", [0.1, 1.0, 3.0])
def test_the_maps_error_is_a_matern_process(distance):
    model, one = begun("ordinary INS")
    error, lengths = model.channels[0].error, distance / constants.ERROR_LENGTH
    assert error.noise(one, distance, 9.0)[0] == pytest.approx(
        9 * np.eye(2)
    )  # the first is all new
    one.covariance_of(error.name)[:] = np.eye(2)
    F = expm(np.array([[0, 1], [-1, -2]]) * lengths)
    assert error.transition(Leg(at(0), at(1), distance), one).F[0] == pytest.approx(F)
    assert error.noise(one, distance, 9.0)[0] == pytest.approx(9 * (np.eye(2) - F @ F.T))
