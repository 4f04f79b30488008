import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from surveys import lawnmower, rms, true_nt

from qmag_nav.mapping.survey.layers import LayerModel, Style
from qmag_nav.mapping.survey.levelling import level_lines
from qmag_nav.mapping.survey.points import (
    Points,
    average_along_lines,
    line_spacing_m,
    straight_lines,
)
from qmag_nav.mapping.survey.tiles import Nodes, make_tiles


def turned(x, y, angle):
    place = (x + 1j * y) * np.exp(1j * angle)
    return np.column_stack([place.real, place.imag])


@settings(max_examples=12)
@given(st.floats(0, 3.2), st.sampled_from([5.0, 25.0, 40.0]), st.integers(1, 3))
def test_the_spacing_is_found_at_any_angle_and_with_repeated_passes(angle, cell_m, passes):
    xy_m = np.tile(turned(*lawnmower(ties=2, step_m=10.0)[:2], angle), (passes, 1))
    xy_m += np.random.default_rng(0).normal(0, 2, xy_m.shape)
    assert line_spacing_m(xy_m, cell_m) == pytest.approx(100, rel=0.15)


@given(st.floats(0, 3.2))
def test_a_track_without_labels_is_cut_at_its_turns(angle):
    corners = np.array([(400 * (-1) ** (k // 2 + k % 2), 100 * (k // 2)) for k in range(12)])
    along = np.r_[0, np.cumsum(np.linalg.norm(np.diff(corners, axis=0), axis=1))]
    x, y = (np.interp(np.arange(0, along[-1], 7), along, axis) for axis in corners.T)
    line = straight_lines(turned(x, y, angle), None, 100.0)
    middle = np.abs(x) < 300
    assert len(set(zip(line[middle], y[middle], strict=True))) == len(set(line[middle])) == 6


def test_a_label_used_again_later_is_another_line():
    x, y, line = lawnmower()
    assert (straight_lines(np.column_stack([x, y]), line % 2, 100.0) == line).all()


def line_points(added_nt):
    x, y, line = lawnmower(ties=5, step_m=15.0)
    points = Points(np.column_stack([x, y]), 0 * x, true_nt(x, y) + added_nt(line), line)
    return average_along_lines(points, 15.0)


def test_levelling_takes_out_a_drifting_level_despite_a_wild_crossing():
    points = line_points(lambda line: 30 * np.sin(np.arange(len(line)) / 40))
    before_nt = points.anomaly_nt - true_nt(*points.xy_m.T)
    wild = (np.linalg.norm(points.xy_m - (0, 100), axis=1) < 25) & (points.line == 5)
    points.anomaly_nt[wild] += 400
    levelled, report = level_lines(points, 100.0)
    assert report.crossings == 45 and report.after_nt < 0.3 * report.before_nt
    assert (levelled.anomaly_nt - true_nt(*points.xy_m.T))[~wild].std() < 0.3 * before_nt.std()


def test_level_lines_are_left_alone():
    points = line_points(lambda line: np.random.default_rng(0).normal(0, 1, len(line)))
    levelled, report = level_lines(points, 100.0)
    assert not report.applied and (levelled.anomaly_nt == points.anomaly_nt).all()


def test_tiles_share_out_the_points_and_look_across_a_change_of_density():
    rng = np.random.default_rng(0)
    xy_m = np.r_[rng.uniform((0, 0), (50, 100), (3000, 2)), rng.uniform((50, 0), 100, (200, 2))]
    tiles = make_tiles(xy_m, Nodes(np.arange(101.0), np.arange(101.0), np.ones((101, 101), bool)))
    assert sorted(np.concatenate([tile.core for tile in tiles])) == list(range(len(xy_m)))
    assert sum(np.prod(tile.high_m - tile.low_m) for tile in tiles) == pytest.approx(100**2)
    for tile in tiles:
        assert set(tile.core) <= set(tile.window)
        assert tile.high_m[0] > 90 or xy_m[tile.window, 0].max() > tile.high_m[0] + 2


def test_a_narrow_dyke_is_followed_from_line_to_line():
    def dyke_nt(x, y):
        return 100 / (1 + ((x - 0.7 * y) / 60) ** 2)

    x, y, line = lawnmower(step_m=25.0)
    points = Points(np.column_stack([x, y]), 0 * x, dyke_nt(x, y), line)
    between = np.column_stack([np.arange(-200.0, 200, 10), np.full(40, 50.0)])
    with_strike, without = (
        rms(LayerModel(points, style).predict(between, np.zeros(40))[0] - dyke_nt(*between.T))
        for style in (Style(), Style(harmonic=True))
    )
    assert with_strike < 0.3 * without
