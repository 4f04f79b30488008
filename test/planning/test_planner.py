import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from route_maps import CENTRE, box, ground, line, place

from qmag_nav import FieldMap, InputError
from qmag_nav.fieldmap.grid import Grid
from qmag_nav.geo.frames import offset_m
from qmag_nav.planning import planner as search
from qmag_nav.planning.forecaster import Forecaster
from qmag_nav.planning.planner import plan_route
from qmag_nav.planning.vehicle import Vehicle

MAP = ground()
USUAL = Forecaster(MAP, Vehicle(20))
WEST, EAST = place(-4, 0), place(4, 0)


@pytest.fixture(autouse=True)
def narrow_beam(monkeypatch):
    monkeypatch.setattr(search, "_BEAM", (30, 150))


def kilometres(route, centre=CENTRE):
    """East and north, every 2 m."""
    return np.array(offset_m(*centre, *route.at(route.stations_m(2)))) / 1e3


def walled(open_from_km):
    return ground(
        lambda east, north: np.where((abs(east) < 0.3) & (north < open_from_km), np.nan, 1)
    )


def test_it_leaves_flat_ground_for_features_and_beats_routes_drawn_by_rule():
    forecaster = Forecaster(
        ground(lambda east, north: np.clip(north - 1, 0.01, 1)), Vehicle(20, noise_nt=20)
    )
    plan = plan_route(forecaster, WEST, EAST, 1.3)
    route = plan.best.route
    assert route.length_m <= 1.3 * 8000 and kilometres(route)[1].max() > 1.5
    assert plan.best.rms_error_m < 0.5 * plan.straight.rms_error_m
    drawn = [line((-4, 0), (-x, y), (x, y), (4, 0)) for x in (0.1, 1, 2) for y in (-2, 1, 2, 3)]
    errors_m = [forecaster.along(one).rms_error_m for one in drawn if one.length_m <= 1.3 * 8000]
    assert plan.best.rms_error_m < min(errors_m)


def test_with_no_detour_allowed_it_gives_the_straight_line():
    plan = plan_route(USUAL, WEST, EAST, 1.0)
    assert plan.best is plan.straight and plan.best.route.length_m == pytest.approx(8000)


def test_a_long_allowance_is_not_spent_on_loops():
    route = plan_route(USUAL, WEST, EAST, 5).best.route
    left_m = np.hypot(*offset_m(route.latitude, route.longitude, *EAST))
    assert np.all(left_m < np.minimum.accumulate(left_m) + 100)


def test_a_fast_aircraft_gets_gentle_turns():
    vehicle = Vehicle(120)
    route = plan_route(Forecaster(MAP, vehicle), WEST, EAST, 1.3).best.route
    east, north = offset_m(*CENTRE, *route.at(np.arange(0, route.length_m - 600, 500)))
    turns_rad = np.diff(np.unwrap(np.arctan2(np.diff(north), np.diff(east))))
    assert 0 < np.abs(turns_rad).max() < 1.3 * 500 / vehicle.turn_radius_m


def test_the_limit_is_met_or_refused_as_the_shortest_way_round_a_gap_says():
    forecaster = Forecaster(field_map := walled(3), Vehicle(20))
    shortest = (2 * math.hypot(3.67, 3.03) + 0.66) / 8
    with pytest.raises(InputError, match=r"gaps; give --max-detour 1\.(29|3|31) or .*--cross-gaps"):
        plan_route(forecaster, WEST, EAST, 1.2)
    plan = plan_route(forecaster, WEST, EAST, shortest + 0.015)
    route = plan.best.route
    assert np.isfinite(field_map.anomaly_at(*route.at(route.stations_m(2)))).all()
    assert route.length_m <= 8000 * (shortest + 0.015) and not plan.is_straight_clear


def test_a_gap_that_parts_the_ends_is_crossed_only_if_asked():
    forecaster = Forecaster(walled(9), Vehicle(20))
    with pytest.raises(InputError, match="No route within 4 times.*--cross-gaps"):
        plan_route(forecaster, WEST, EAST, 1.2)
    assert len(plan_route(forecaster, WEST, EAST, 1.2, cross_gaps=True).best.gaps) == 1


@settings(max_examples=3)
@given(st.integers(0, 2**31))
def test_no_route_enters_a_polygon_however_thin(seed):
    rng = np.random.default_rng(seed)
    low = rng.uniform((-3.5, -1.5), (2.5, 0.5), (5, 2))
    high = low + np.c_[10 ** rng.uniform(-2.3, 0, 5), rng.uniform(0.3, 1.5, 5)]
    avoid = [[box(*a, *b)] for a, b in zip(low, high, strict=True)]
    route = plan_route(USUAL, WEST, EAST, 1.5, avoid).best.route
    points = kilometres(route).T[:, None]
    assert not np.all((low < points) & (points < high), axis=2).any()
    assert route.length_m <= 12_000
    assert points[[0, -1], 0] == pytest.approx(np.array([[-4, 0], [4, 0]]), abs=1e-6)


def test_an_end_may_lie_right_beside_a_polygon_or_the_maps_edge():
    route = plan_route(
        USUAL, place(-4.97, 0), place(1.003, 0), 1.6, [[box(0, -1, 1, 1)]]
    ).best.route
    east, north = kilometres(route)
    assert not np.any((abs(east - 0.5) < 0.5) & (abs(north) < 1)) and east[-1] == pytest.approx(
        1.003
    )


def test_a_hole_in_a_polygon_is_open_but_has_no_way_out():
    ring = [[box(-3, -3, 3, 3), box(-2, -2, 2, 2)]]
    inside = plan_route(USUAL, place(-1.5, 0), place(1.5, 0), 3, ring).best.route
    assert np.abs(kilometres(inside)).max() < 2
    with pytest.raises(InputError, match="No route .* polygons; move an end.$"):
        plan_route(USUAL, place(0, 0), EAST, 1.2, ring)


@pytest.mark.parametrize("centre", [(-17, 180), (89.9, 30)])
def test_across_the_antimeridian_and_near_a_pole(centre):
    forecaster = Forecaster(ground(centre=centre), Vehicle(20))
    ends = place(-4, 0, centre), place(4, 0, centre)
    route = plan_route(forecaster, *ends, 1.2, [[box(-1, -1, 1, 1, centre)]]).best.route
    assert np.abs(kilometres(route, centre)).max(axis=0).min() > 0.9 and route.length_m <= 9600


def test_a_world_maps_seam_is_named():
    grid = Grid("EPSG:4326", (1, 0, -180, 0, -1, 20), (40, 360))
    world = FieldMap(np.resize(MAP.anomaly_nt, grid.shape), grid)
    with pytest.raises(InputError, match="--box"):
        plan_route(Forecaster(world, Vehicle(200)), (0, 172), (0, -172), 1.2)
    clipped = Forecaster(world.clip((-20, 160, 20, -160)), Vehicle(200))
    assert plan_route(clipped, (0, 172), (0, -172), 1.2).best.gaps == []


@pytest.mark.parametrize(
    ("start", "end", "detour", "words"),
    [
        (WEST, place(6, 0), 1.2, r"The end \(--to\) is off the map"),
        (WEST[::-1], EAST, 1.2, r"The start \(--from\) .* swapped"),
        (place(0, 0), EAST, 1.2, "in a gap"),
        (WEST, place(2.5, 2.5), 1.2, "inside a polygon"),
        (WEST, WEST, 1.2, "the same place"),
        (WEST, EAST, 0.2, "from 1 to 10"),
        (WEST, EAST, math.nan, "from 1 to 10"),
    ],
)
def test_what_cannot_be_planned_is_refused(start, end, detour, words):
    with pytest.raises(InputError, match=words):
        plan_route(Forecaster(walled(3), Vehicle(20)), start, end, detour, [[box(2, 2, 3, 3)]])
