import numpy as np
import pytest
from scipy import ndimage

from qmag_nav import SnapshotMatcher, open_map
from qmag_nav.errors import InputWarning
from qmag_nav.fieldmap.field_map import FieldMap
from qmag_nav.fieldmap.grid import Grid
from qmag_nav.fieldmap.prepared import write_prepared
from qmag_nav.fieldmap.synthetic import synthetic_map
from qmag_nav.geo.core_field import core_field_nt
from qmag_nav.geo.frames import offset_m

UTM = Grid(32633, (100, 0, 5e5, 0, -100, 5e6), (120, 150))


def dipoles_nt(grid, depth_m, rise_m):
    """Three vertical dipoles of 500 nT, in closed form."""
    place, z = grid.to_geodetic(*np.indices(grid.shape)), depth_m + rise_m
    total = 0
    for share in (0.2, 0.5, 0.8):
        source = grid.to_geodetic(share * grid.shape[0], (0.35 + 0.3 * share) * grid.shape[1])
        r2 = np.hypot(*offset_m(*source, *place)) ** 2
        total = total + 250 * depth_m**3 * (2 * z**2 - r2) / (z**2 + r2) ** 2.5
    return total


@pytest.mark.parametrize(
    "grid",
    [
        UTM,
        Grid(32633, (0.4, 0.3, 5e5, 0.3, -0.4, 5e6), (120, 150)),
        Grid(32633, (100, 40, 5e5, 0, -70, 5e6), (160, 150)),
        Grid(4326, (0.2, 0, 165, 0, -0.15, 70), (200, 150)),
        Grid(3031, (1e3, 0, -7e4, 0, -1e3, 6e4), (120, 150)),
    ],
    ids=["utm", "turned-half-metre", "sheared", "thirty-degrees-of-latitude", "pole"],
)
def test_continuation_matches_buried_dipoles(grid):
    depth_m, rise_m = 5 * grid.cell_size_m, 2 * grid.cell_size_m
    low = FieldMap(dipoles_nt(grid, depth_m, 0) + 70, grid, altitude_m=100)
    expected = dipoles_nt(grid, depth_m, rise_m) + 70
    high = low.at_altitude(100 + rise_m)
    error = high.anomaly_nt - FieldMap(expected, grid).anomaly_nt
    assert np.abs(error[15:-15, 15:-15]).max() < 0.002 * 500


def test_gaps_stay_gaps_and_do_not_pull_the_field_to_zero():
    values = dipoles_nt(UTM, 500, 0) + 300
    values[:, :25] = values[70:80, 100:120] = np.nan
    high = FieldMap(values, UTM, altitude_m=0).at_altitude(200).anomaly_nt
    np.testing.assert_array_equal(np.isnan(high), np.isnan(values))
    assert np.nanmax(np.abs(high - 300 - dipoles_nt(UTM, 500, 200))[10:-10]) < 1


def test_the_total_field_above_the_map_uses_the_continued_anomaly():
    field_map = FieldMap(dipoles_nt(UTM, 500, 0), UTM, altitude_m=100)
    place = UTM.to_geodetic(60, 75)
    expected = core_field_nt(*place, 400, 1.7e9) + dipoles_nt(UTM, 500, 300)[60, 75]
    assert field_map.total_at(*place, 1.7e9, 400) == pytest.approx(expected, abs=0.5)


def test_a_map_is_itself_at_or_below_its_altitude_or_without_one():
    values = dipoles_nt(UTM, 500, 0)
    level, unknown = FieldMap(values, UTM, altitude_m=100), FieldMap(values, UTM)
    assert level.at_altitude(100) is level.at_altitude(20) is level
    assert unknown.at_altitude(5000) is unknown
    assert level.error_below_nt(100) == unknown.error_below_nt(-5000) == 0


def test_a_draped_map_is_continued_from_its_highest_altitude():
    draped = FieldMap(dipoles_nt(UTM, 500, 0), UTM, altitude_m=400, altitude_span_m=(300, 900))
    assert draped.at_altitude(900) is draped
    assert draped.error_below_nt(300) == 0 < draped.error_below_nt(295)
    assert draped.at_altitude(1000).anomaly_nt.max() == pytest.approx(500 / 1.2**3, abs=2)


@pytest.mark.parametrize("depth_m", [30, 100, 300])
def test_the_error_below_a_map_is_warned_of_and_about_right(depth_m):
    low = synthetic_map(np.random.default_rng(3), altitude_m=0)
    high = low.at_altitude(depth_m)
    with pytest.warns(InputWarning, match=f"{depth_m} m below"):
        error_nt = high.error_below_nt(0)
    assert 0.9 < error_nt / np.std(high.anomaly_nt - low.anomaly_nt) < 1.4


@pytest.fixture(scope="module")
def ragged():
    """The middle of a map with ragged gaps cut from it, and the whole map."""
    rng, middle = np.random.default_rng(7), np.s_[60:200, 60:200]
    whole = synthetic_map(rng, shape=(260, 260), altitude_m=0)
    blobs = ndimage.gaussian_filter(rng.normal(size=(140, 140)), 10)
    is_gap = blobs / blobs.std() + 0.15 * rng.normal(size=blobs.shape) > 1.2
    values = np.where(is_gap, np.nan, whole.anomaly_nt[middle])
    return FieldMap(values, whole.grid.window(*middle), altitude_m=0), whole, middle


@pytest.mark.parametrize("rise_m", [20, 100, 400])
def test_the_stated_error_covers_the_true_one_beside_gaps_and_edges(ragged, rise_m):
    part, whole, middle = ragged
    high = part.at_altitude(rise_m)
    assert part.stated_error_nt is None and high.uncertainty_nt is None
    error_nt = np.abs(high.anomaly_nt - whole.at_altitude(rise_m).anomaly_nt[middle])
    cells_in = ndimage.distance_transform_edt(np.pad(np.isfinite(error_nt), 1))[1:-1, 1:-1]
    beside, inside = (cells_in > 0) & (cells_in < 3), cells_in > 20
    sigmas = error_nt / high.stated_error_nt
    assert 0.5 < np.quantile(sigmas[beside], 0.95) < 2.5
    assert np.quantile(sigmas[inside], 0.95) < 2.5
    assert np.median(high.stated_error_nt[beside]) > 1.5 * np.median(high.stated_error_nt[inside])


def test_that_error_adds_to_a_band_and_is_kept_by_a_prepared_part(ragged, tmp_path):
    part = ragged[0]
    high, band_nt = part.at_altitude(100), np.full(part.grid.shape, 3.0)
    banded = FieldMap(part.anomaly_nt, part.grid, altitude_m=0, uncertainty_nt=band_nt)
    expected_nt = np.hypot(3, high.continuation_error_nt)
    np.testing.assert_allclose(banded.at_altitude(100).uncertainty_nt, expected_nt, rtol=1e-6)
    write_prepared(high.clip(high.grid.box), {}, tmp_path / "high.qmap")
    opened = open_map(tmp_path / "high.qmap")
    np.testing.assert_array_equal(opened.stated_error_nt, high.continuation_error_nt)
    assert opened.uncertainty_nt is None
    assert not (opened.at_altitude(150).stated_error_nt < opened.stated_error_nt).any()


def test_that_error_is_turned_with_a_part_whose_north_lies_another_way():
    polar = Grid(3031, (1e3, 0, -7e4, 0, -1e3, 6e4), (120, 150))
    anomaly_nt = dipoles_nt(polar, 5e3, 0)
    anomaly_nt[::7, ::11] = np.nan
    high = FieldMap(anomaly_nt, polar, altitude_m=0).at_altitude(2e3)
    part = high.clip((-89.8, 80, -89.5, 100))
    assert part.grid.transform.a != high.grid.transform.a
    row, col = high.grid.to_pixel(*part.grid.to_geodetic(*np.indices(part.grid.shape)))
    expected_nt = high.stated_error_nt[np.rint(row).astype(int), np.rint(col).astype(int)]
    np.testing.assert_array_equal(part.stated_error_nt, expected_nt)


def test_a_snapshot_beside_a_gap_is_not_placed_elsewhere(ragged):
    part, whole, middle = ragged
    matcher, truth = SnapshotMatcher(part), whole.at_altitude(100)
    is_whole = ndimage.minimum_filter(np.isfinite(part.anomaly_nt), 3, mode="constant")
    beside = np.argwhere(is_whole & ~ndimage.minimum_filter(is_whole, 3, mode="constant"))
    statuses = []
    for row, col in beside[:: len(beside) // 40]:
        corners = part.grid.to_geodetic(row + np.array([1, 1, 0, 0]), col + np.array([0, 1, 0, 1]))
        found = matcher.match_corners(truth.total_at(*corners, 1.7e9), 0.01, 1.7e9, altitude_m=100)
        statuses.append(found.status)
        if found.status == "locked":
            pixel = part.grid.to_pixel(found.latitude, found.longitude)
            assert pixel == pytest.approx((row + 0.5, col + 0.5), abs=1)
    assert statuses.count("lost") <= 2
