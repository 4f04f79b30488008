"""The ground robot's story: survey a hall, grid it, and find the robot in it again."""

import numpy as np
import pytest
from journeys import START_S, Journey

from qmag_nav.fieldmap.grid import bilinear
from qmag_nav.fieldmap.opening import open_map
from qmag_nav.fieldmap.synthetic import synthetic_map
from qmag_nav.fieldmap.writing import write_geotiff
from qmag_nav.mapping.survey.gridding import grid_survey
from qmag_nav.mapping.survey.settings import GriddingSettings
from qmag_nav.recordings.stations.files import read_base_station
from qmag_nav.recordings.surveys.files import read_survey
from qmag_nav.simulation.survey import hall_map, write_base_station, write_survey
from qmag_nav.simulation.world import SimulationSettings, World

ROBOT = {"scenario": "robot", "map_error_nt": 0.0}


@pytest.fixture(scope="module")
def hall():
    return hall_map()


@pytest.fixture(scope="module")
def surveyed(hall, tmp_path_factory):
    folder = tmp_path_factory.mktemp("hall")
    write_survey(folder / "survey.csv", hall, World(hall, SimulationSettings(**ROBOT), START_S))
    gridded = grid_survey(read_survey([folder / "survey.csv"]), GriddingSettings(cell_m=0.25))
    write_geotiff(gridded.field_map, folder / "hall.tif")
    return open_map(folder / "hall.tif")


def test_the_map_of_the_hall_is_as_good_as_its_band_says(hall, surveyed):
    place = hall.grid.to_geodetic(*np.indices(hall.grid.shape))
    error_nt = surveyed.anomaly_at(*place) - hall.anomaly_nt
    sigma_nt = bilinear(surveyed.uncertainty_nt, *surveyed.grid.to_pixel(*place))
    assert error_nt.std() < 0.05 * hall.anomaly_nt.std()
    assert 0.5 < np.sqrt(np.mean((error_nt / sigma_nt) ** 2)) < 1.2


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_the_robot_locks_within_half_a_metre_from_no_place_or_heading(hall, surveyed, seed):
    next_week_s = START_S + 7 * 86_400
    score = Journey.simulate(hall, 150, start_s=next_week_s, seed=seed, **ROBOT).track(surveyed)
    locked = score.status == "locked"
    assert locked[-100:].all()
    assert score.error_m[locked].max() < 0.5


def test_the_simulated_station_records_the_worlds_variation(tmp_path):
    field_map = synthetic_map(np.random.default_rng(0), shape=(60, 60))
    world = World(field_map, SimulationSettings(storm_nt=400), START_S)
    write_base_station(tmp_path / "base.csv", world, START_S, START_S + 600)
    time_s = START_S + np.arange(600.0)
    recorded_nt = read_base_station(tmp_path / "base.csv").variation_nt(time_s)
    assert np.ptp(recorded_nt) > 30
    assert np.std(recorded_nt - world.variation_nt(time_s)) < 0.2
