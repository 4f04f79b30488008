"""The Gaussian-sum filter, against moments and Kalman filters written out in full."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import block_diag
from scipy.stats import multivariate_normal, norm

from qmag_nav.localization.mixture import GaussianSum, Layout, ScaledNoise

LAYOUT = Layout({"a": 2, "b": 3, "none": 0, "c": 1}, ["mode"], {"age": 1, "chances": 3})
SEEDS = st.integers(0, 1000)


def positive(rng, *shape):
    roots = rng.normal(size=(*shape, shape[-1]))
    return roots @ roots.swapaxes(-1, -2) + 0.1 * np.eye(shape[-1])


def drawn(rng, count):
    found = GaussianSum.zeros(LAYOUT, count)
    found.mean[:], found.covariance[:] = rng.normal(size=(count, 6)), positive(rng, count, 6)
    found.log_weight[:], found["mode"] = rng.normal(size=count), rng.integers(0, 3, count)
    found["age"], found["chances"] = rng.random(count), rng.dirichlet(np.ones(3), count)
    return found


def moments(weights, means, covariances):
    mean = weights @ means
    spread = covariances + np.einsum("ni,nj->nij", means - mean, means - mean)
    return np.append(mean, np.tensordot(weights, spread, 1))


@given(seed=SEEDS, count=st.integers(1, 300))
def test_merging_and_splitting_keep_the_weight_and_the_moments(seed, count):
    rng = np.random.default_rng(seed)
    before, keys = drawn(rng, count), rng.integers(-3, 3, count)
    rows = np.flatnonzero(rng.random(count) < 0.5)
    axes = before.covariance[rows, 0] / np.sqrt(before.covariance[rows, 0, :1])
    merged, split = before.merged(keys), before.split(rows, axes)
    assert len(merged) == len(set(zip(keys, before["mode"], strict=True)))
    assert len(split) == count + 2 * len(rows) and np.linalg.eigvalsh(split.covariance).min() > 0
    for after in (merged, split, before.collapsed()):
        assert after.log_total() == pytest.approx(before.log_total())
        assert after.weights() @ after["age"] == pytest.approx(before.weights() @ before["age"])
        found, true = (moments(one.weights(), one.mean, one.covariance) for one in (after, before))
        np.testing.assert_allclose(found, true, atol=1e-9)


@given(seed=SEEDS)
def test_a_prediction_is_the_kalman_filters(seed):
    rng = np.random.default_rng(seed)
    after = (before := drawn(rng, 4)).copy()
    own, coupling = rng.normal(size=(4, 3, 3)), rng.normal(size=(2, 3))
    Q, early = positive(rng, 4, 2), positive(rng, 3)
    after.predict({("b", "b"): own, ("a", "b"): coupling}, {("a", "a"): Q}, {("b", "b"): early})
    for k in range(4):
        F = block_diag(np.eye(2), own[k], 1)
        F[:2, 2:5] = coupling
        P = F @ (before.covariance[k] + block_diag(np.zeros((2, 2)), early, 0)) @ F.T
        np.testing.assert_allclose(after.mean[k], F @ before.mean[k], atol=1e-9)
        np.testing.assert_allclose(after.covariance[k], P + block_diag(Q[k], np.zeros((4, 4))))


@given(seed=SEEDS, innovation=st.floats(-40, 40))
def test_noise_of_unknown_size_is_a_bank_of_kalman_filters(seed, innovation):
    rng, scales = np.random.default_rng(seed), np.array([0.25, 1, 30])
    after = (before := drawn(rng, 2)).copy()
    h, Q = np.append(rng.normal(size=5), 0), block_diag(np.zeros((2, 2)), positive(rng, 3), 0)
    noise = ScaledNoise({("b", "b"): Q[2:5, 2:5]}, 0.5, scales, after["chances"])
    fit = after.update(np.array([innovation, np.nan]), {"a": h[:2], "b": h[2:5]}, 2.0, noise)

    priors = before.covariance[0] + scales[:, None, None] * Q
    variances = priors @ h @ h + 0.5 * scales + 2
    gains = priors @ h / variances[:, None]
    chances = before["chances"][0] * norm.pdf(innovation, scale=np.sqrt(variances))
    posteriors = priors - np.einsum("ni,nj,n->nij", gains, gains, variances)
    true = moments(chances / chances.sum(), before.mean[0] + gains * innovation, posteriors)
    np.testing.assert_allclose(fit.log_density, [np.log(chances.sum()), np.nan], atol=1e-9)
    np.testing.assert_allclose(np.append(after.mean[0], after.covariance[0]), true, atol=1e-7)
    np.testing.assert_allclose(after["chances"][0], chances / chances.sum(), atol=1e-12)
    unseen = before.covariance[1] + before["chances"][1] @ scales * Q
    np.testing.assert_allclose(after.covariance[1], unseen)


@given(seed=SEEDS, rows=st.integers(1, 4))
def test_a_vector_update_is_the_kalman_filters(seed, rows):
    rng = np.random.default_rng(seed)
    after = (before := drawn(rng, 3)).copy()
    H, R, innovation = (
        rng.normal(size=(3, rows, 5)),
        positive(rng, rows),
        rng.normal(size=(3, rows)),
    )
    density = after.update_vector(innovation, {"a": H[..., :2], "b": H[..., 2:]}, R)
    for k, (h, P) in enumerate(
        zip(np.pad(H, [(0, 0), (0, 0), (0, 1)]), before.covariance, strict=True)
    ):
        gain = P @ h.T @ np.linalg.inv(S := h @ P @ h.T + R)
        np.testing.assert_allclose(after.mean[k], before.mean[k] + gain @ innovation[k], atol=1e-8)
        np.testing.assert_allclose(after.covariance[k], P - gain @ h @ P, atol=1e-8)
        assert density[k] == pytest.approx(multivariate_normal(cov=S).logpdf(innovation[k]))


def test_an_outlier_hardly_moves_a_gaussian():
    after = (before := drawn(np.random.default_rng(0), 1)).copy()
    after.update_vector(np.array([[200.0]]), {"c": np.eye(1)}, np.eye(1), outliers=0.01)
    assert np.abs(after.mean - before.mean).max() < 0.03


def test_arrays_of_a_wrong_shape_are_refused():
    gaussians = drawn(np.random.default_rng(0), 3)
    with pytest.raises(ValueError, match="shapes"):
        gaussians.predict({("c", "c"): np.eye(2)}, {})
    with pytest.raises(ValueError, match="shapes"):
        gaussians.update(np.zeros(2), {"c": np.ones(1)}, 1.0)
