"""The weights that cancel what sensors share, against closed forms, and their lanes."""

import math

import numpy as np
import pytest
from journeys import START_S, survey_map

from qmag_nav.localization.tracking import constants
from qmag_nav.localization.tracking.sensors import contrasts
from qmag_nav.localization.tracking.sensors.roster import Roster
from qmag_nav.localization.tracking.steps import Trace
from qmag_nav.localization.tracking.terrain import Terrain

TERRAIN = Terrain(survey_map(), START_S)
LENGTH_M = constants.ERROR_LENGTH * TERRAIN.resolution_m


def second(arm_m, gone_m=1e5):
    """The contrast of a sensor with one at the centre of a vehicle that goes east, if any."""
    first = Trace.on_the_spot(0.0, np.zeros((1, 1)))
    traces = [first, first._replace(arms_m=np.array([arm_m], complex), lane=1)]
    _, *rest = contrasts.contrasted(traces, TERRAIN, 1 + 0j, gone_m)
    return rest[0].contrast if rest else None


@pytest.mark.parametrize("lengths", [0.05, 1.0, 3.0])
def test_a_pair_abreast_has_the_weight_of_a_regression(lengths):
    correlation = (1 + lengths) * math.exp(-lengths)
    weight, found = correlation / (1 + constants.OWN_SHARE), second(1j * lengths * LENGTH_M)
    assert found.weights == {0: pytest.approx(-weight)}
    assert found.error_share == pytest.approx(1 - 2 * weight * correlation + weight**2)
    assert found.new_ground == pytest.approx(min(found.error_share / constants.OTHER_GROUND, 1))


def test_a_far_sensor_is_read_alone_with_its_own_registration_error():
    found = second(100j * LENGTH_M)
    assert (found.weights, found.error_share) == ({}, pytest.approx(1))
    assert found.registration == pytest.approx([0, 1], abs=1e-6)


def test_a_follower_has_new_ground_only_until_it_reaches_the_start_of_its_leader():
    assert second(-10 * LENGTH_M, gone_m=0).new_ground == pytest.approx(1)
    assert second(-10 * LENGTH_M, gone_m=10 * LENGTH_M) is None


@pytest.mark.parametrize("seed", range(10))
def test_contrasts_have_independent_errors(seed):
    rng = np.random.default_rng(seed)
    places, own = rng.normal(0, 10 ** rng.uniform(-2, 1), (8, 3)), rng.uniform(1e-3, 1, 8)
    shared = contrasts.correlation(places, 1.0)
    weights, left = contrasts.whitened(shared, own)
    covariance = weights @ (shared + np.diag(own)) @ weights.T
    assert covariance == pytest.approx(np.diag(left + weights**2 @ own), abs=1e-9)
    assert np.triu(weights) == pytest.approx(np.eye(8), abs=1e-9)


def test_sensors_beyond_the_lanes_share_with_their_neighbours():
    roster = Roster()
    for k in range(32):
        roster.hear(f"s{k}", (0, k, 0), 0.0, has_vector=False)
    lanes = [roster.lanes[f"s{k}"] for k in range(32)]
    assert lanes[0] == 0 and np.count_nonzero(np.diff(lanes)) == 7
    assert np.bincount(lanes).max() <= 6
