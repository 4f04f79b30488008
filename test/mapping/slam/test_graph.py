"""The graph's algebra, against dense matrices and finite differences."""

import numpy as np
import pytest
from buildings import drive_through, laps, rigid_error_m
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from qmag_nav.mapping.slam._graph import Pins, PoseGraph
from qmag_nav.mapping.slam._least_squares import Normal
from qmag_nav.mapping.slam._matching import find_matches
from qmag_nav.mapping.slam._ties import Ties, bearings_of, ties_of
from qmag_nav.mapping.slam._trace import trace_of, walked


@given(st.integers(0, 1000), st.integers(1, 5))
def test_the_sparse_solution_is_the_dense_one(seed, shared):
    rng = np.random.default_rng(seed)
    dense = np.vstack([np.eye(30), rng.normal(size=(50, 30)) * (rng.random((50, 30)) < 0.1)])
    dense[30:, -shared:] = rng.normal(size=(50, shared))
    values, rows = rng.normal(size=80), rng.normal(size=(60, 30))
    normal = Normal(sparse.csr_matrix(dense), shared)
    assert normal.fit(values) == pytest.approx(np.linalg.lstsq(dense, values, rcond=None)[0])
    expected = rows @ np.linalg.inv(dense.T @ dense) @ rows.T
    assert normal.covariance(sparse.csr_matrix(rows)) == pytest.approx(expected)


@given(st.integers(0, 1000))
def test_fixed_unknowns_stay_and_the_others_are_fitted_without_them(seed):
    rng = np.random.default_rng(seed)
    dense, values = rng.normal(size=(50, 20)), rng.normal(size=50)
    is_free = np.r_[True, rng.random(17) < 0.5, True, True]
    found = Normal(sparse.csr_matrix(dense), 2, np.flatnonzero(is_free)).fit(values)
    assert found[is_free] == pytest.approx(np.linalg.lstsq(dense[:, is_free], values, None)[0])
    assert not found[~is_free].any()


@pytest.fixture
def lapped():
    drive, truth = drive_through(laps(3), 1)
    trace = trace_of(walked(drive))
    ties = ties_of(trace, [match for match in find_matches(trace) if match.evidence > 20])
    return PoseGraph(trace, bearings_of(trace)), ties, drive, truth


def test_the_ties_jacobian_is_their_slope(lapped):
    graph, ties, *_ = lapped
    graph.settle(ties)
    misses, rows = graph.tie_rows(ties)
    step = 1e-6 * np.random.default_rng(0).normal(size=rows.shape[1])
    graph.advance(step)
    change = (graph.tie_rows(ties)[0] - misses).ravel()
    assert np.linalg.norm(change - rows @ step) < 0.1 * np.linalg.norm(change)


def test_the_pins_jacobian_is_their_slope(lapped):
    graph, *_ = lapped
    steps, ones = np.arange(3, 900, 50), np.ones(18)
    pins = Pins(steps, graph.trace.place_m[steps] + 0.3j, 0.1 * ones, 0.2 * ones, 0.05 * ones)
    misses, rows = graph.pin_rows(pins)
    step = 1e-6 * np.random.default_rng(0).normal(size=rows.shape[1])
    graph.advance(step)
    assert (graph.pin_rows(pins)[0] - misses).ravel() == pytest.approx(rows @ step, abs=1e-9)


def test_the_laps_are_fixed_and_the_way_beyond_them_is_not():
    drive, _ = drive_through([*laps(3), 60, 60 + 30j], 1)
    trace = trace_of(walked(drive))
    ties = ties_of(trace, [match for match in find_matches(trace) if match.evidence > 20])
    graph = PoseGraph(trace, bearings_of(trace))
    for seed in range(10):
        graph.fix_known(ties, graph.draw(ties, graph.settle(ties), np.random.default_rng(seed)))
    normal = graph.settle(ties)
    can_move = normal.fit(np.ones(normal.jacobian.shape[0]))[: 3 * len(graph.place_m) : 3] != 0
    is_beyond = np.abs(graph.place_m) > 26  # the laps are 20 by 10 m
    assert is_beyond.any() and can_move[is_beyond].all() and can_move[~is_beyond].mean() < 0.5


def test_a_few_false_ties_do_not_bend_the_path(lapped):
    graph, ties, drive, truth = lapped
    graph.settle(ties)
    false = ties.take(np.arange(40, 46))
    false = false._replace(earlier=false.earlier // 2)
    graph.settle(Ties(*map(np.concatenate, zip(ties, false, strict=True))))
    place_m, _ = graph.moved(graph.trace.readings_at[0], drive.place_m)
    assert rigid_error_m(place_m, truth) < 0.3
