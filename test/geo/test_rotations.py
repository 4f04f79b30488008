import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from qmag_nav.geo.rotations import attitude_matrices, from_euler, to_world
from qmag_nav.simulation.attitudes import in_body

QUARTER = math.pi / 2
angles = st.tuples(st.floats(-3.1, 3.1), st.floats(-1.5, 1.5), st.floats(-3.1, 3.1))


@pytest.mark.parametrize(
    ("attitude_rad", "body", "world"),
    [
        ((0, 0, QUARTER), (1, 0, 0), (0, 1, 0)),  # yaw turns the nose from east to north
        ((0, QUARTER, 0), (1, 0, 0), (0, 0, -1)),  # pitch lowers the nose
        ((QUARTER, 0, 0), (0, 1, 0), (0, 0, 1)),  # roll lifts the left wing
        ((QUARTER, QUARTER, QUARTER), (0, 1, 0), (0, 1, 0)),  # and they act in this order
    ],
)
def test_the_axes_and_the_order_are_those_of_ros(attitude_rad, body, world):
    assert from_euler(*attitude_rad).apply(body) == pytest.approx(world)
    assert to_world(np.array([attitude_rad]), np.array([body]))[0] == pytest.approx(world)


@given(angles)
def test_a_quaternion_and_an_array_agree_and_give_their_angles_back(attitude_rad):
    turn, rows = from_euler(*attitude_rad), np.array([attitude_rad])
    np.testing.assert_allclose(np.transpose(turn.axes), attitude_matrices(rows)[0], atol=1e-12)
    assert (*turn.tilt_rad, turn.yaw_rad) == pytest.approx(attitude_rad, abs=1e-9)
    assert in_body(np.array(turn.apply((1, 2, 3))), *rows.T)[0] == pytest.approx((1, 2, 3))


def test_an_unknown_tilt_is_level_and_an_unknown_yaw_leaves_only_up():
    attitude_rad = np.array([[np.nan, np.nan, QUARTER], [QUARTER, 0, np.nan]])
    world = to_world(attitude_rad, np.array([[1, 2, 3], [1, 2, 3]]))
    np.testing.assert_allclose(world, [[-2, 1, 3], [np.nan, np.nan, 2]])


def test_no_rows_give_no_rows():
    assert to_world(np.empty((0, 3)), np.empty((0, 3))).shape == (0, 3)
