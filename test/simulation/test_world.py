import math

import numpy as np
import pytest
from scipy import stats

from qmag_nav.errors import InputError
from qmag_nav.fieldmap.field_map import FieldMap
from qmag_nav.fieldmap.synthetic import synthetic_map
from qmag_nav.geo.frames import displace, offset_m
from qmag_nav.simulation.disturbances import map_error_nt
from qmag_nav.simulation.drift import InsOdometry
from qmag_nav.simulation.world import SimulationSettings, World

START_S = 1.75e9
EXACT = {"map_error_nt": 0, "variation_nt": 0}


@pytest.fixture(scope="module")
def ground():
    return synthetic_map(np.random.default_rng(3), shape=(120, 150))


def world_of(field_map, **settings):
    return World(field_map, SimulationSettings(**settings), START_S)


def summed_travel_m(world, times_s):
    latitude, longitude = world.place(times_s)
    east, north = offset_m(latitude[:-1], longitude[:-1], latitude[1:], longitude[1:])
    return np.append(0, np.cumsum(east + 1j * north))


def odometry_m(world, times_s):
    return np.array([complex(one.x_m, one.y_m) for one in map(world.odometry, times_s)])


def test_the_path_keeps_its_speed_and_points_where_it_goes(ground):
    world, times_s = world_of(ground), START_S + np.arange(0, 4000, 0.25)
    assert world.speed_mps == 60 and world.route.length_m < 50 * 4000
    velocity = np.diff(summed_travel_m(world, times_s)) / 0.25
    np.testing.assert_allclose(np.abs(velocity), 60, rtol=0.01)
    turned = velocity * np.exp(-1j * world.yaw_rad(times_s[:-1] + 0.125))
    assert np.abs(np.angle(turned)).max() < 0.02


@pytest.mark.parametrize("centre", [(47, 8), (-33, 180), (80, -40)])
def test_the_path_keeps_clear_of_gaps_and_edges_for_ever(centre):
    whole = synthetic_map(np.random.default_rng(1), shape=(90, 140), cell_m=500, centre=centre)
    anomaly_nt = whole.anomaly_nt.copy()
    anomaly_nt[30:50, 40:75] = np.nan
    world = world_of(FieldMap(anomaly_nt, whole.grid), seed=2)
    times_s = START_S + np.random.default_rng(0).uniform(0, 1e7, 5000)
    assert np.isfinite(world.field_nt(times_s, (0, 30, 0))).all()
    assert np.isfinite(world.field_map.anomaly_at(*world.place(times_s))).all()


@pytest.mark.parametrize("altitude_m", [math.nan, 450.0])
def test_an_exact_world_is_the_map_at_the_sensors_place(ground, altitude_m):
    world = world_of(ground, altitude_m=altitude_m, **EXACT)
    times_s = START_S + np.arange(0, 900, 7.0)
    lever_m = (20 + 30j) * np.exp(1j * world.yaw_rad(times_s))
    sensor = displace(*world.place(times_s), lever_m.real, lever_m.imag)
    expected_nt = ground.total_at(*sensor, times_s, world.altitude_m)
    np.testing.assert_allclose(world.field_nt(times_s, (20, 30, 0)), expected_nt, rtol=0, atol=0.02)
    assert world.odometry(START_S).z_m == world.altitude_m - 300


def test_the_array_stands_on_the_nodes_of_its_cell(ground):
    place = tuple(ground.grid.to_geodetic(40.2, 70.9))
    world = world_of(ground, scenario="array", place=place)
    nodes = ground.grid.to_geodetic(np.array([41, 41, 40, 40]), np.array([70, 71, 70, 71]))
    read_nt = [world.field_nt(START_S + 60, offset) for offset in world.sensor_offsets().values()]
    np.testing.assert_allclose(read_nt, ground.total_at(*nodes, START_S), rtol=0, atol=0.01)
    assert world.pose(START_S) == world.pose(START_S + 1000)


def test_a_seed_gives_one_world_and_a_storm_changes_only_the_variation(ground):
    quiet, again, other = world_of(ground), world_of(ground), world_of(ground, seed=2)
    stormy, times_s = world_of(ground, storm_nt=400), START_S + np.arange(0, 3600, 5.0)
    assert quiet.odometry(START_S + 50) == again.odometry(START_S + 50)
    assert quiet.pose(START_S) != other.pose(START_S)
    np.testing.assert_allclose(
        stormy.field_nt(times_s) - stormy.variation_nt(times_s),
        quiet.field_nt(times_s) - quiet.variation_nt(times_s),
    )
    assert np.ptp(stormy.variation_nt(times_s)) == pytest.approx(400, rel=0.05)
    assert np.ptp(quiet.variation_nt(START_S + np.arange(0, 86400, 60))) == pytest.approx(30, abs=5)


def test_map_error_is_correlated_heavy_tailed_and_follows_roughness(ground):
    anomaly_nt = ground.anomaly_nt * np.where(np.arange(150) < 75, 1, 4)
    error_nt = map_error_nt(anomaly_nt, 5.0, np.random.default_rng(0))
    smooth, rough = error_nt[:, :65], error_nt[:, 85:]
    assert np.sqrt(np.mean(error_nt**2)) == pytest.approx(5)
    assert rough.std() > 2 * smooth.std()
    assert stats.kurtosis(smooth, axis=None) > 2
    assert np.corrcoef(smooth[:-1].ravel(), smooth[1:].ravel())[0, 1] > 0.7


def test_the_ins_has_the_stated_velocity_error_and_correlation_time(ground):
    world = world_of(ground, speed_mps=50, drift_time_s=100, drift_fraction=0.02)
    times_s = np.array([0, 0.1, 100, 100.1])
    true_m, errors = world.travel_m(START_S + times_s), []
    for seed in range(400):
        ins = InsOdometry(world.route, 50, world.settings, np.random.default_rng(seed))
        errors.append(np.diff([ins.at(time_s)[0] for time_s in times_s] - true_m)[::2] / 0.1)
    first, later = np.transpose(errors)
    assert np.mean(np.abs(first) ** 2) / 2 == pytest.approx(1.0, rel=0.15)
    assert np.mean(first * later.conj()).real / 2 == pytest.approx(1 / math.e, abs=0.1)


def test_an_ins_without_drift_sums_the_true_travel(ground):
    world, times_s = world_of(ground, drift_fraction=0), START_S + np.arange(0, 3000, 1.0)
    np.testing.assert_allclose(odometry_m(world, times_s), summed_travel_m(world, times_s), atol=1)


def test_wheel_odometry_has_its_own_heading_a_scale_error_and_a_drift(ground):
    world = world_of(ground, scenario="robot")
    times_s = START_S + np.arange(0, 2.5 * world.route.length_m / world.speed_mps, 4.0)
    steps_m = np.diff(odometry_m(world, times_s))
    ratio = steps_m / np.diff(summed_travel_m(world, times_s))
    assert world.odometry(START_S).yaw_rad == pytest.approx(0, abs=1e-9)
    assert np.ptp(np.abs(ratio)) < 1e-3 and 0.015 <= abs(abs(ratio[0]) - 1) <= 0.03
    slope = np.polyfit(times_s[1:] - START_S, np.unwrap(np.angle(ratio)), 1)[0]
    assert abs(math.degrees(slope) * 60) == pytest.approx(0.5, rel=0.02)
    yaws_rad = np.array([world.odometry(time_s + 2).yaw_rad for time_s in times_s[:-1]])
    assert np.abs(np.angle(steps_m * np.exp(-1j * yaws_rad))).max() < 0.02
    assert world.odometry_report(START_S + 9).velocity[:2] == pytest.approx([10, 0], abs=0.35)


def test_a_place_or_a_map_with_no_room_is_refused(ground):
    with pytest.raises(InputError, match="off the map"):
        world_of(ground, place=(0, 0))
    with pytest.raises(InputError, match="too little unbroken ground"):
        world_of(synthetic_map(np.random.default_rng(0), shape=(4, 50)))
