"""The searches against a brute force written from the paper's equations."""

from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from snapshot_cases import ACROSS, DOWN, TIME_S, altered, in_degrees, rough_map

from qmag_nav.fieldmap.core_lattice import CoreField
from qmag_nav.geo.dates import parse_date
from qmag_nav.localization.snapshot.aliases import distinctive_cell, nearest_alias
from qmag_nav.localization.snapshot.cell_search import ALL_CORNERS, CellQuery, CellSearch
from qmag_nav.localization.snapshot.coarse_to_fine import coarse_to_fine
from qmag_nav.localization.snapshot.feature_index import TO_FEATURES
from qmag_nav.localization.snapshot.layers import MapLayers
from qmag_nav.localization.snapshot.map_index import MapIndex
from qmag_nav.localization.snapshot.misfit import Misfit
from qmag_nav.localization.snapshot.region import Region
from qmag_nav.localization.snapshot.settings import PIPELINES, MatchingSettings

KINDS = ("local", "continent", "gaps", "band", "flat", "tiny")
DATES = ("2025-06-01", "2025-09-01", "2029-12-01", "1965-01-01")


@cache
def indexed(kind):
    field_map = rough_map(shape=(2, 3) if kind == "tiny" else (90, 131))
    rng = np.random.default_rng(1)
    if kind == "continent":  # the core field changes very differently from end to end
        field_map = in_degrees(field_map, 160, 60, 0.3)
    elif kind == "gaps":
        anomaly_nt = np.where(rng.random((90, 131)) < 0.05, np.nan, field_map.anomaly_nt)
        anomaly_nt[20:50, :60] = np.nan
        field_map = altered(field_map, anomaly_nt)
    elif kind == "band":
        field_map = altered(field_map, uncertainty_nt=rng.exponential(0.5, (90, 131)))
    elif kind == "flat":
        field_map = altered(field_map, np.round(field_map.anomaly_nt / 500))
    return field_map, MapIndex.build(field_map, TIME_S)


@cache
def case(kind, date):
    """The search, and every cell's corners as (cells, 4)."""
    field_map, index = indexed(kind)
    time_s, (rows, cols) = parse_date(date), field_map.grid.shape
    core = CoreField(field_map.grid, time_s, field_map.altitude_m or 0.0)
    total_nt = field_map.anomaly_nt + core.at_pixel(*np.mgrid[:rows, :cols])
    row, col = np.mgrid[: rows - 1, : cols - 1].reshape(2, -1)
    nodes = row[:, None] + DOWN, col[:, None] + ACROSS
    band_nt = field_map.uncertainty_nt
    band_nt = np.zeros(len(row)) if band_nt is None else band_nt[nodes].max(axis=1).astype(float)
    return MapLayers(field_map, index).search(time_s), row, col, total_nt[nodes], band_nt


def stencil(metric, count):
    """The paper's T, for cells of 900 m by 700 m; with fewer sensors, plain differences."""
    if metric == "corner":
        return np.eye(count)
    if count < 4:
        return np.eye(count)[1:] - np.eye(count)[0]
    return np.array([[-1, 1, -1, 1], [-1, -1, 1, 1], [1, -1, -1, 1]]) / [[1800], [1400], [63e4]]


def brute_force(table_nt, band_nt, field_nt, covariance, metric):
    t = stencil(metric, len(field_nt))
    base = t @ covariance @ t.T
    each = base + band_nt[:, None, None] ** 2 * (t @ t.T) if band_nt.any() else base[None]
    residual = (field_nt - table_nt) @ t.T
    distance2 = (residual[:, None] @ np.linalg.inv(each) @ residual[..., None]).ravel()
    return distance2, distance2 + np.linalg.slogdet(each)[1] - np.linalg.slogdet(base)[1]


@settings(max_examples=300)
@given(
    kind=st.sampled_from(KINDS),
    date=st.sampled_from(DATES),
    metric=st.sampled_from(["corner", "gradient"]),
    count=st.sampled_from([4, 4, 4, 3, 2, 1]),
    sigma_nt=st.sampled_from([0.003, 0.3, 5.0]),
    common_nt=st.sampled_from([0.0, 0.0, 30.0]),
    miss_nt=st.sampled_from([0.0, 0.0, 20.0, 5000.0]),
    margin=st.sampled_from([0.0, 20.0]),
    limit=st.sampled_from([np.inf, 40.0]),
    has_region=st.booleans(),
    has_features=st.sampled_from([True, True, False]),
    seed=st.integers(0, 10**6),
)
def test_exact_search_is_a_full_scan(
    kind,
    date,
    metric,
    count,
    sigma_nt,
    common_nt,
    miss_nt,
    margin,
    limit,
    has_region,
    has_features,
    seed,
):
    search, row, col, table_nt, band_nt = case(kind, date)
    if not has_features:
        search = CellSearch(search.field, MapIndex(search.index.blocks))
    rng = np.random.default_rng(seed)
    corners = rng.permutation(4)[: max(count, 1 + (metric == "gradient"))]
    table_nt, size = table_nt[:, corners], len(corners)
    factor = sigma_nt * (
        np.eye(size) * rng.uniform(0.3, 1, size) + rng.normal(0, 0.4, (size, size))
    )
    covariance = factor @ factor.T + (0.1 * sigma_nt) ** 2 * np.eye(size)
    covariance += min(common_nt, 100 * sigma_nt) ** 2
    true_nt = rng.choice(table_nt[np.isfinite(table_nt).all(axis=1)])
    field_nt = rng.multivariate_normal(true_nt, covariance) + miss_nt * rng.standard_normal(size)
    region, allowed = None, np.ones(len(row), bool)
    if has_region:
        top, bottom = np.sort(rng.choice(row.max() + 2, 2, replace=False))
        left, right = np.sort(rng.choice(col.max() + 2, 2, replace=False))
        region = Region(top, bottom, left, right).where(lambda r, c: (r + c) % 3 > 0)
        allowed = (
            (top <= row) & (row < bottom) & (left <= col) & (col < right) & ((row + col) % 3 > 0)
        )

    distance2, cost = brute_force(table_nt, band_nt, field_nt, covariance, metric)
    allowed &= distance2 <= limit
    wanted = allowed & (cost <= cost[allowed].min(initial=np.inf) + margin)
    cells = row * search.field.shape[1] + col
    misfit = Misfit(field_nt, covariance, metric, np.eye(size) if kind == "band" else None)
    query = CellQuery(misfit, corners, region, margin, limit)
    for hits in (search.exact(query), search.scan(query)):
        order = np.argsort(hits.cells)
        assert hits.cells[order].tolist() == cells[wanted].tolist()
        assert hits.cost[order] == pytest.approx(cost[wanted], rel=1e-5, abs=1e-4)


@pytest.mark.parametrize("date", DATES)
@pytest.mark.parametrize("kind", ["local", "continent", "gaps"])
def test_drift_bounds_every_cell(kind, date):
    search = case(kind, date)[0]
    features = search.index.features
    true_nt = TO_FEATURES @ search.field.corners_nt(features.cells.astype(int), ALL_CORNERS)
    middle_nt, slack_nt = features.drift_nt(search.field)
    assert (np.abs(true_nt.T - features.features_nt - middle_nt) <= slack_nt).all()


def test_index_reads_few_cells_years_later(monkeypatch):
    search, _, _, table_nt, _ = case("local", "2029-12-01")
    read, score = [], Misfit.score
    monkeypatch.setattr(Misfit, "score", lambda m, p, b: read.append(p.shape[1]) or score(m, p, b))
    for field_nt in table_nt[::500]:
        search.exact(CellQuery(Misfit(field_nt, 0.09 * np.eye(4)), margin=20))
    assert max(read) < 10


@pytest.mark.parametrize("pipeline", PIPELINES)
@pytest.mark.parametrize("stride, seeds, window", [(4, 20, 4), (3, 5, 1), (1, 1, 0)])
def test_algorithm_1_step_by_step(pipeline, stride, seeds, window):
    search, row, col, table_nt, band_nt = case("gaps", DATES[0])
    chosen = MatchingSettings(metric=pipeline, stride=stride, seeds=seeds, window=window)
    region = Region(5, 80, 11, 120)
    inside = (row >= 5) & (row < 80) & (col >= 11) & (col < 120) & np.isfinite(table_nt).all(axis=1)
    rng, covariance = np.random.default_rng(2), np.diag([0.1, 0.2, 0.3, 0.4])
    for true in rng.choice(np.flatnonzero(inside), 5):
        field_nt = rng.multivariate_normal(table_nt[true], covariance)
        metrics = chosen.coarse_metric, chosen.fine_metric
        coarse, fine = (brute_force(table_nt, band_nt, field_nt, covariance, m)[0] for m in metrics)
        strided = np.flatnonzero(inside & ((row - 5) % stride == 0) & ((col - 11) % stride == 0))
        refined = np.zeros(len(row), bool)
        for seed in strided[np.argsort(coarse[strided])[:seeds]]:
            refined |= inside & (abs(row - row[seed]) <= window) & (abs(col - col[seed]) <= window)
        best = np.where(refined, fine, np.inf).argmin()
        first, second = (Misfit(field_nt, covariance, metric) for metric in metrics)
        hits = coarse_to_fine(search, CellQuery(second, region=region), first, chosen)
        assert divmod(hits.best, 131) == (row[best], col[best])


@pytest.mark.parametrize("box", [(45, 175, 52, -172), (45, 175, 52, 188), (-80, -179, 80, 179.9)])
def test_region_is_the_cells_centred_in_the_box(box):
    search, row, col, _, _ = case("continent", DATES[0])
    grid = search.field.field_map.grid
    latitude, longitude = grid.to_geodetic(row + 0.5, col + 0.5)
    inside = (box[0] <= latitude) & (latitude <= box[2])
    inside &= (longitude - box[1]) % 360 <= (box[3] - box[1]) % 360
    assert inside.any()
    assert np.array_equal(Region.of_box(grid, box).contains(row, col), inside)


def test_alias_is_the_nearest_other_cell():
    search, row, col, table_nt, _ = case("local", DATES[0])
    differences_nt = np.linalg.norm(table_nt - table_nt[777], axis=1)
    second = np.argsort(differences_nt)[1]
    cell, difference_nt = nearest_alias(search, row[777] * 131 + col[777], "corner")
    assert divmod(cell, 131) == (row[second], col[second])
    assert difference_nt == pytest.approx(differences_nt[second])


def test_distinctive_cell_beats_most():
    search, row, col, _, _ = case("local", DATES[0])
    top, left = distinctive_cell(search.field.field_map, TIME_S)
    usual_nt = [nearest_alias(search, cell, "gradient")[1] for cell in (row * 131 + col)[::400]]
    assert nearest_alias(search, top * 131 + left, "gradient")[1] > np.percentile(usual_nt, 90)
