"""The sum of Gaussians and the error model, against moments and filters written out in full."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import expm
from scipy.stats import norm

from qmag_nav.localization.tracking import residual
from qmag_nav.localization.tracking.hypotheses import BIAS, ERROR, SIZES, STATES, Hypotheses


def random_hypotheses(rng, count):
    found, roots = Hypotheses.zeros(count), rng.normal(size=(count, STATES, STATES))
    residual.begin(found, 0.0)
    found.mean = rng.normal(0, 0.5, (count, STATES))
    found.covariance = roots @ roots.transpose(0, 2, 1)
    found.log_odds, found.is_fresh, found.age = rng.normal(size=count), 0, 1
    return found


def moments(weights, means, covariances):
    mean = weights @ means
    spread = covariances + np.einsum("ni,nj->nij", means - mean, means - mean)
    return np.append(mean, np.tensordot(weights, spread, 1))


@given(seed=st.integers(0, 1000), count=st.integers(1, 300))
def test_merging_and_splitting_keep_the_odds_and_the_moments(seed, count):
    rng = np.random.default_rng(seed)
    before = random_hypotheses(rng, count)
    for after in (before.merged(0.4), before.split(rng.random(count) < 0.5)):
        np.testing.assert_allclose(after.total_log_odds(), before.total_log_odds())
        found, true = (moments(one.weights(), one.mean, one.covariance) for one in (after, before))
        np.testing.assert_allclose(found, true, atol=1e-9)


@given(seed=st.integers(0, 1000), distance=st.floats(0.1, 3), miss_nt=st.floats(-40, 40))
def test_a_step_is_a_bank_of_kalman_filters_on_a_matern_error(seed, distance, miss_nt):
    rng = np.random.default_rng(seed)
    state, slope = random_hypotheses(rng, 1), rng.normal(size=STATES)
    slope[BIAS : ERROR + 2] = 1, 1, 0
    errors, transition = slice(ERROR, ERROR + 2), np.eye(STATES)
    transition[errors, errors] = expm(
        np.array([[0, 1], [-1, -2]]) * distance / np.exp(state.log_length[0])
    )
    new = np.zeros((STATES, STATES))
    new[errors, errors] = 9 * (np.eye(STATES) - transition @ transition.T)[errors, errors]
    new[BIAS, BIAS] = 0.1
    mean, covariance = transition @ state.mean[0], transition @ state.covariance[0] @ transition.T

    noise = residual.carry(state, distance, np.array([9.0]), np.array([0.5]), np.array([0.1]))
    chances = state.sizes[0].copy()
    density = residual.correct(
        state, slope[None], np.array([miss_nt]), noise, 2.0, np.ones(1, bool)
    )

    priors = covariance + SIZES[:, None, None] * new
    variances = priors @ slope @ slope + 0.5 * SIZES + 2
    gains = priors @ slope / variances[:, None]
    chances *= norm.pdf(miss_nt, scale=np.sqrt(variances))
    posteriors = priors - np.einsum("ni,nj,n->nij", gains, gains, variances)
    true = moments(chances / chances.sum(), mean + gains * miss_nt, posteriors)
    np.testing.assert_allclose(density, np.log(chances.sum()), atol=1e-9)
    np.testing.assert_allclose(np.append(state.mean, state.covariance), true, atol=1e-7)
