"""The bound against closed forms, and its model of the map's error against the world's."""

import numpy as np
import pytest
from journeys import START_S, survey_map

from qmag_nav.simulation.world import SimulationSettings, World
from qmag_nav.studies._path_bound import ToldWorld, bound_m2, drift_covariance_m2


@pytest.mark.parametrize("shared_nt2", [0, 9])
def test_on_a_plane_information_adds_across_the_contours_alone(shared_nt2):
    times, sensors, prior_m2, slope, own_nt2 = 12, 3, 400.0, 0.3 - 0.4j, 4.0
    errors_nt2 = np.kron(np.eye(times), own_nt2 * np.eye(sensors) + shared_nt2)
    found = bound_m2(np.full((times,) * 2, prior_m2), np.full((times, sensors), slope), errors_nt2)
    information = np.arange(1, times + 1) * abs(slope) ** 2 / (own_nt2 / sensors + shared_nt2)
    assert found == pytest.approx(prior_m2 + 1 / (1 / prior_m2 + information))


def test_a_random_walk_settles_at_the_riccati_equations_root():
    times, walk_m2, noise_m2 = np.arange(1, 61), 2.0, 25.0
    slopes = np.tile([1, 1j], (60, 1))
    found = bound_m2(walk_m2 * np.minimum.outer(times, times), slopes, noise_m2 * np.eye(120))
    assert found[-1] == pytest.approx(np.sqrt(walk_m2**2 + 4 * walk_m2 * noise_m2) - walk_m2)


def test_drift_is_a_steady_velocity_at_first_and_a_random_walk_in_the_end():
    times_s = np.array([1.0, 2, 5])
    steady_m2, walk_m2 = (drift_covariance_m2(times_s, 3, one) for one in (1e6, 1e-6))
    assert steady_m2 == pytest.approx(9 * np.outer(times_s, times_s), rel=1e-4)
    assert walk_m2 == pytest.approx(18e-6 * np.minimum.outer(times_s, times_s), rel=1e-4)


@pytest.mark.parametrize("settings", [{}, {"map_error_nt": 20, "altitude_m": 500, "seed": 5}])
def test_the_worlds_map_error_is_a_draw_from_the_covariance(settings):
    field_map, times_s, lefts_m = survey_map(), START_S + np.arange(0, 600, 2.0), [-120, 0, 120]
    world = ToldWorld(field_map, SimulationSettings(**settings), START_S)
    exact = World(field_map, SimulationSettings(**settings | {"map_error_nt": 0}), START_S)
    error_nt = np.transpose(
        [world.field_nt(times_s, (0, y, 0)) - exact.field_nt(times_s, (0, y, 0)) for y in lefts_m]
    )
    covariance_nt2 = world.error_covariance_nt2(times_s, 1j * np.array(lefts_m))
    white = np.linalg.solve(np.linalg.cholesky(covariance_nt2), error_nt.ravel())
    assert np.mean(white**2) == pytest.approx(1, abs=0.2)
    assert np.mean(white**4) == pytest.approx(3, abs=1.2)  # the heavy tails are accounted for
