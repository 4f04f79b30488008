"""The simulated world along a given route."""

import math

import numpy as np
import pytest
from route_maps import ground, line

from qmag_nav.geo.frames import offset_m
from qmag_nav.simulation.world import SimulationSettings, World

START_S = 1_715_000_000.0
MAP = ground()


def world_along(route, field_map=MAP, **settings):
    return World(field_map, SimulationSettings(speed_mps=50, **settings), START_S, route)


@pytest.mark.parametrize("centre", [(47, 8), (-17, 180)])
def test_the_vehicle_keeps_to_the_legs_and_turns_smoothly(centre):
    route = line((-4, 0), (2, 0), (2, 3), centre=centre)
    world, times_s = world_along(route, ground(centre=centre)), np.arange(0, 180, 0.25)
    assert np.hypot(*offset_m(*world.place(START_S + times_s), *route.at(50 * times_s))).max() < 0.5
    yaw_rad = world.yaw_rad(START_S + times_s)
    assert yaw_rad[[0, 400, 560, -1]] == pytest.approx([0, 0, math.pi / 2, math.pi / 2], abs=0.002)
    assert np.abs(np.diff(yaw_rad)).max() < math.radians(25 * 0.25)


@pytest.mark.parametrize(
    ("scenario", "end_m"), [("vehicle", (3000, 4000)), ("robot", (4000, -3000))]
)
def test_perfect_odometry_sums_the_legs(scenario, end_m):
    route = line((0, -2), (0, 2), (3, 2))
    world = world_along(route, scenario=scenario, drift_fraction=0, heading_drift_deg_per_min=0)
    last = world.odometry(START_S + 140)
    assert (last.x_m, last.y_m) == pytest.approx(end_m, abs=3)
    assert world.odometry_report(START_S + 140).velocity == pytest.approx([50, 0, 0], abs=0.01)


def test_a_closed_route_is_flown_in_laps():
    route = line((0, 0), (1, 0), (1, 1), (0, 1), (0, 0))
    world = world_along(route)
    assert world.pose(START_S + 90) == pytest.approx(world.pose(START_S + 10), abs=1e-5)
    assert world.yaw_rad(START_S + np.array([79.99, 80.01])) == pytest.approx(
        -math.pi / 4, abs=0.02
    )


def test_two_routes_meet_the_same_field_where_they_cross():
    worlds = [world_along(line(end, (0, 0)), variation_nt=0) for end in ((-4, 0), (0, 4))]
    first_nt, second_nt = (world.field_nt(START_S + 80) for world in worlds)
    assert first_nt == pytest.approx(second_nt, abs=0.02) and worlds[0].map_error_rms_nt > 1


def test_there_is_a_field_in_gaps_and_past_the_edge():
    holed = ground(lambda east, north: np.where(abs(east) < 1, np.nan, 1))
    field_nt = world_along(line((-4, 0), (8, 0)), holed).field_nt(START_S + np.arange(0, 240, 0.1))
    assert np.abs(np.diff(field_nt)).max() < 10
