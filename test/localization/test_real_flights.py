"""The tracker on real recordings in which a small flaw can mislead."""

import csv

import numpy as np
import pytest
from journeys import Journey
from scipy import ndimage

from qmag_nav import FieldMap
from qmag_nav.fieldmap.opening import open_map
from qmag_nav.geo.dates import parse_date
from qmag_nav.geo.frames import offset_m
from qmag_nav.localization.inputs import FieldReading, OdometrySample
from qmag_nav.recordings.stations.files import read_base_station
from qmag_nav.tracks.offline import localize


def columns(path, *names):
    with path.open() as file:
        rows = list(csv.DictReader(file))
    return [
        np.array([(parse_date if name == "time" else float)(row[name]) for row in rows])
        for name in names
    ]


def real_journey(real_data, name):
    folder = real_data / "flights/britain"
    time_s, field_nt, altitude_m, *velocity = columns(
        folder / f"{name}.csv", "time", "field_nt", "altitude_m", "vel_east_mps", "vel_north_mps"
    )
    odometry_m = np.cumsum(np.diff(time_s, prepend=time_s[0]) * velocity, axis=1)
    readings = np.c_[time_s, field_nt, altitude_m].tolist()
    return Journey(
        [[FieldReading(t, b, altitude_m=h)] for t, b, h in readings],
        [OdometrySample(*row) for row in np.c_[time_s, odometry_m.T].tolist()],
        np.transpose(columns(folder / f"{name}.truth.csv", "latitude", "longitude")).tolist(),
    )


@pytest.mark.parametrize("name", ["line012", "line046"])
def test_a_cold_start_on_britain_locks_and_is_not_misled(real_data, name):
    score = real_journey(real_data, name).track(open_map(real_data / "maps/britain_500m.tif"))
    assert np.median(score.error_m[score.locked]) < 1500
    assert not score.misled.any()


def test_a_look_alike_does_not_creep_to_a_lock_where_the_true_ground_is_missing(real_data):
    journey, whole = (
        real_journey(real_data, "line036"),
        open_map(real_data / "maps/britain_500m.tif"),
    )
    is_far = np.ones(whole.grid.shape, bool)
    is_far[tuple(np.rint(whole.grid.to_pixel(*np.transpose(journey.truth))).astype(int))] = False
    is_far = ndimage.distance_transform_edt(is_far) > 25_000 / whole.grid.cell_size_m
    cut = FieldMap(np.where(is_far, whole.anomaly_nt, np.nan), whole.grid)
    assert not journey.track(cut).locked.any()


def test_a_storm_over_flat_ground_does_not_pass_for_a_drift(real_data):
    journey = real_journey(real_data, "line010")
    station = read_base_station(real_data / "observatory/wic_storm_F_1s.csv.gz")
    shift_s = parse_date("2024-05-10T18:38:37Z") - journey.odometry[0].time_s
    storm_nt = station.variation_nt(np.array([one.time_s for one in journey.odometry]) + shift_s)
    stormy = journey.with_fields(lambda row, reading: reading.field_nt + storm_nt[row])
    score = stormy.track(open_map(real_data / "maps/britain_500m.tif"), start=journey.guess(500))
    assert np.ptp(storm_nt) > 50 and score.locked.any()
    assert not score.misled.any()


def test_a_walk_whose_survey_drifted_and_whose_odometry_jumps_is_not_misled(
    real_data, cli, tmp_path
):
    folder, path = real_data / "trials/loop-cross", tmp_path / "map.tif"
    assert cli("map", "grid", folder / "survey.csv.gz", "--cell-m=0.25", "--out", path).code == 0
    estimates = list(localize(folder / "run04.csv", open_map(path)))
    truth = columns(folder / "run04.truth.csv", "latitude", "longitude")
    places = np.transpose([(one.latitude, one.longitude) for one in estimates])
    locked = np.array([one.status == "locked" for one in estimates])
    apart_m = np.transpose(offset_m(*truth, *places))[locked]
    covariance = np.array([one.covariance_en_m2 for one in estimates])[locked]
    nees = np.einsum("ni,nij,nj->n", apart_m, np.linalg.inv(covariance), apart_m)
    assert locked.mean() > 0.5 and nees[np.hypot(*apart_m.T) > 2].max(initial=0) < 25
