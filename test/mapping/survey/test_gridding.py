import dataclasses

import numpy as np
import pytest
from scipy.interpolate import griddata
from surveys import FRAME, errors_nt, lawnmower, rms, survey_of, true_nt

from qmag_nav.compensation.base_station import BaseStation
from qmag_nav.errors import InputError, InputWarning
from qmag_nav.fieldmap.grid import bilinear
from qmag_nav.geo.core_field import core_field_nt
from qmag_nav.geo.frames import MapFrame
from qmag_nav.mapping.survey import tiles
from qmag_nav.mapping.survey.gridding import grid_survey
from qmag_nav.mapping.survey.settings import GriddingSettings

START_S = 1.7e9


def grid(survey, cell_m=25.0, **settings):
    return grid_survey(survey, GriddingSettings(cell_m=cell_m, **settings))


@pytest.fixture(scope="module")
def tiled():
    """Enough points for several tiles, and lines wide enough apart to miss some of the field."""
    x, y, line = lawnmower(lines=9, spacing_m=200.0, step_m=40.0)
    # On an exact lattice, rounding would decide which tile a point belongs to.
    x, y = (x, y) + np.random.default_rng(0).normal(0, 0.1, (2, len(x)))
    return x, y, line, grid(survey_of(x, y, line), 40.0)


def test_the_map_beats_linear_interpolation(tiled):
    x, y, _, gridded = tiled
    at = np.random.default_rng(2).uniform(-700, 700, (2, 500))
    linear_nt = griddata((x, y), true_nt(x, y), at.T) - true_nt(*at)
    assert rms(errors_nt(gridded.field_map, half_m=700)) < 0.6 * rms(linear_nt)
    assert gridded.spacing_m == pytest.approx(200, rel=0.1)
    assert (gridded.lines, gridded.removed_igrf) == (9, False)
    assert (gridded.field_map.altitude_m, gridded.field_map.altitude_span_m) == (100, None)


def test_the_band_matches_the_true_errors():
    gridded = grid(survey_of(*lawnmower(lines=9, ties=3, spacing_m=200.0, step_m=40.0)), 40.0)
    assert gridded.check.place_error_m < 2  # the crossings show that the places are exact
    field_map = gridded.field_map
    x, y = np.random.default_rng(3).uniform(-800, 800, (2, 2000))
    place = FRAME.to_geodetic(x, y)
    sigma_nt = bilinear(field_map.uncertainty_nt, *field_map.grid.to_pixel(*place))
    assert 0.4 < rms((field_map.anomaly_at(*place) - true_nt(x, y)) / sigma_nt) < 1.3
    from_line_m = np.abs((y + 100) % 200 - 100)
    assert np.median(sigma_nt[from_line_m > 80]) > 1.5 * np.median(sigma_nt[from_line_m < 20])
    assert gridded.check.within_2_sigma > 0.93
    assert (np.isnan(field_map.uncertainty_nt) == np.isnan(field_map.anomaly_nt)).all()


@pytest.mark.parametrize(("ties", "place_m", "level_nt"), [(0, 25, 0), (3, 25, 0), (0, 0, 15)])
def test_the_band_covers_lines_that_are_out_of_place_or_level(ties, place_m, level_nt):
    x, y, line = lawnmower(lines=9, ties=ties, spacing_m=200.0, step_m=40.0)
    rng = np.random.default_rng(0)
    (east_m, north_m), offset_nt = rng.normal(0, place_m, (2, 12)), rng.normal(0, level_nt, 12)
    read_nt = true_nt(x + east_m[line], y + north_m[line]) + offset_nt[line]
    field_map = grid(survey_of(x, y, line, added_nt=read_nt - true_nt(x, y)), 40.0).field_map
    x, y = rng.uniform(-800, 800, (2, 2000))
    place = FRAME.to_geodetic(x, y)
    sigma_nt = bilinear(field_map.uncertainty_nt, *field_map.grid.to_pixel(*place))
    assert 0.3 < rms((field_map.anomaly_at(*place) - true_nt(x, y)) / sigma_nt) < 1.3


def test_a_second_pass_does_not_flatter_the_check():
    x, y, line = lawnmower(lines=7, spacing_m=200.0, step_m=50.0)
    once = grid(survey_of(x, y, line), 50.0).check
    twice = grid(survey_of(np.r_[x, x], np.r_[y, y + 1], np.r_[line, line + 7]), 50.0).check
    assert twice.median_error_nt > 0.4 * once.median_error_nt


def test_worker_processes_give_the_same_map(tiled, monkeypatch):
    monkeypatch.setattr(tiles, "_PARALLEL_FROM", 1)
    x, y, line, alone = tiled
    again = grid(survey_of(x, y, line), 40.0, workers=2)
    np.testing.assert_allclose(again.field_map.anomaly_nt, alone.field_map.anomaly_nt, atol=0.05)


def test_ground_far_from_readings_is_a_gap():
    x, y, line = lawnmower(lines=5, spacing_m=50.0)
    survey = survey_of(np.r_[x - 400, x + 400], np.r_[y, y], np.r_[line, line + 5])
    places = FRAME.to_geodetic(np.array([-400, 0, 400]), 25)
    assert np.isnan(grid(survey).field_map.anomaly_at(*places)).tolist() == [False, True, False]
    assert np.isfinite(grid(survey, gap_m=400).field_map.anomaly_at(*places)).all()


def test_the_inside_of_a_loop_is_a_gap():
    turn = np.linspace(0, 2 * np.pi, 200)
    with pytest.warns(InputWarning, match="may stay a gap"):
        field_map = grid(survey_of(1500 * np.cos(turn), 1500 * np.sin(turn)), 30.0).field_map
    assert np.isnan(field_map.anomaly_at(*FRAME.to_geodetic(0, 0)))
    on_path_nt = field_map.anomaly_at(*FRAME.to_geodetic(0, 1500))
    assert on_path_nt == pytest.approx(true_nt(0, 1500), abs=1)


def test_igrf_and_a_storm_come_off_total_field():
    x, y, line = lawnmower()
    time_s = START_S + 10.0 * np.arange(len(x))
    base_s = np.arange(START_S - 60, time_s[-1] + 60)
    storm_nt = 150 * np.sin((base_s - START_S) / 200)
    added_nt = core_field_nt(*FRAME.to_geodetic(x, y), 100, START_S)
    added_nt += np.interp(time_s, base_s, storm_nt)
    station = BaseStation.from_record(base_s, 30_000 + storm_nt, level_nt=30_000)
    gridded = grid(survey_of(x, y, line, added_nt=added_nt, time_s=time_s, station=station))
    assert gridded.removed_igrf
    assert rms(errors_nt(gridded.field_map)) < 1.5


@pytest.mark.parametrize("ties", [0, 4])
def test_lines_with_offsets_are_levelled(ties):
    x, y, line = lawnmower(lines=13, ties=ties, spacing_m=60.0, step_m=50.0)
    survey = survey_of(x, y, line, added_nt=20.0 * (-1) ** line)
    levelled = grid(survey)
    assert levelled.levelling.applied == bool(ties)
    assert errors_nt(levelled.field_map).std() < (4 if ties else 7)
    assert (
        errors_nt(grid(survey, level=False).field_map).std()
        > 1.5 * errors_nt(levelled.field_map).std()
    )


def test_lines_at_two_heights_make_one_level_map():
    x, y, line = lawnmower(lines=11, spacing_m=80.0, step_m=40.0)
    survey = survey_of(x, y, line, z=np.where(line % 2, 140.0, 80.0))
    gridded = grid(survey, altitude_m=150)
    assert gridded.used_heights
    assert (gridded.field_map.altitude_m, gridded.field_map.altitude_span_m) == (150, None)
    change_nt = rms(true_nt(x, y, 110.0) - true_nt(x, y, 150.0))
    assert rms(errors_nt(gridded.field_map, 150.0)) < 0.15 * change_nt
    with pytest.raises(InputError, match="below the survey"):
        grid(survey, altitude_m=0)


def test_a_draped_survey_keeps_its_surface():
    x, y, line = lawnmower()
    field_map = grid(survey_of(x, y, line, z=150 + 0.2 * x)).field_map
    low_m, high_m = field_map.altitude_span_m
    assert low_m < 100 and high_m > 200 and field_map.altitude_m == pytest.approx(150, abs=5)
    x, y = np.random.default_rng(0).uniform(-250, 250, (2, 200))
    assert rms(field_map.anomaly_at(*FRAME.to_geodetic(x, y)) - true_nt(x, y, 150 + 0.2 * x)) < 2


def test_heights_that_are_noise_are_ignored():
    x, y, line = lawnmower()
    logged_m = np.random.default_rng(0).normal(100, 30, len(x))
    gridded = grid(survey_of(x, y, line, altitude_m=logged_m))
    assert not gridded.used_heights
    assert rms(errors_nt(gridded.field_map)) < 1.5


def test_shuffled_rows_without_labels_still_grid():
    x, y, _ = lawnmower()
    order = np.random.default_rng(0).permutation(len(x))
    gridded = grid(survey_of(x[order], y[order]))
    assert gridded.lines == 0 and gridded.check.points
    assert rms(errors_nt(gridded.field_map)) < 1.5


def test_bad_rows_are_counted_and_do_no_harm():
    x, y, line = lawnmower()
    survey = survey_of(x, y, line, added_nt=core_field_nt(*FRAME.to_geodetic(x, y), 100, START_S))
    survey.field_nt[[20, 30, 31, 50, 100]] = (
        np.nan,
        -99999,
        -99999,
        0.0,
        survey.field_nt[100] + 3000,
    )
    survey.latitude[150] = survey.longitude[150] = 0
    survey.altitude_m[170] = np.nan
    gridded = grid(survey.take(np.r_[0 : len(x), 5:10]), date="2023-11-14")
    causes = {"without a field": 3, "dropouts": 1, "spikes": 1, "without a place": 1, "repeated": 5}
    assert gridded.dropped == causes
    assert rms(errors_nt(gridded.field_map)) < 1.5


def test_a_survey_may_cross_the_antimeridian():
    x, y, line = lawnmower(lines=5)
    frame = MapFrame(-17.0, 180.0)
    latitude, longitude = frame.to_geodetic(x, y)
    survey = dataclasses.replace(survey_of(x, y, line), latitude=latitude, longitude=longitude)
    found_nt = grid(survey).field_map.anomaly_at(*frame.to_geodetic(30, 0))
    assert found_nt == pytest.approx(true_nt(30, 0), abs=1.5)


def test_one_line_without_heights_warns_of_both():
    x = np.arange(-300.0, 300, 10)
    with pytest.warns(InputWarning) as caught:
        field_map = grid(survey_of(x, 0 * x, altitude_m=None)).field_map
    assert ["no heights" in str(one.message) for one in caught] == [True, False]
    assert "too few lines" in str(caught[1].message)
    assert field_map.altitude_m is None


def test_a_constant_field_gives_a_constant_map():
    survey = survey_of(*lawnmower(lines=5, ties=2))
    field_map = grid(dataclasses.replace(survey, field_nt=np.full(len(survey.line), 7.0))).field_map
    assert field_map.anomaly_at(*FRAME.to_geodetic(10, 50)) == pytest.approx(7)


@pytest.mark.parametrize(
    ("added_nt", "settings", "message"),
    [
        (0, {"cell_m": 0.01}, "larger --cell-m"),
        (0, {"cell_m": 5000}, "smaller --cell-m"),
        (0, {"cell_m": np.nan}, "--cell-m"),
        (0, {"field": "total"}, "--units"),
        (5e4, {}, "--date"),
        (np.nan, {}, "0 usable readings"),
    ],
)
def test_what_cannot_be_gridded_is_refused(added_nt, settings, message):
    with pytest.raises(InputError, match=message):
        grid(survey_of(*lawnmower(), added_nt=added_nt), **settings)
