"""The single steps, against the batch formula and against each other."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

from jaxkf import Gaussian, condition
from jaxkf.recursive import co_update, estimate_gradient, kalman_step, rls_init, rls_step

from . import dense


def test_kalman_folding_rls_and_its_dual_are_map():
    A, z = dense.problem(0)
    z[[3, 4, 5]], A[3] = np.nan, np.nan
    R, kept = np.array([[0.5, 0.2], [0.2, 0.3]]), ~np.isnan(z)
    prior = Gaussian(np.arange(4.0), np.eye(4) + 0.5)
    weight = np.linalg.inv(block_diag(*[R] * 12)[np.ix_(kept, kept)])
    information = np.linalg.inv(prior.cov) + A[kept].T @ weight @ A[kept]
    pull = np.linalg.solve(prior.cov, prior.mean) + A[kept].T @ weight @ z[kept]

    H, y = A.reshape(12, 2, 4), z.reshape(12, 2)
    kalman, _ = jax.lax.scan(partial(kalman_step, noise_cov=R), prior, (H, y))
    rls, errors = jax.lax.scan(partial(rls_step, noise_cov=R), rls_init(prior), (H, y))
    dual = rls_init(prior)
    for column in zip(H.mT, y, strict=True):
        dual, _ = co_update(dual, column, R)
    for state in (kalman, rls, dual):
        assert_allclose(state.mean, np.linalg.solve(information, pull), rtol=1e-10)
        assert_allclose(state.cov, np.linalg.inv(information), rtol=1e-10)
    assert_allclose(rls.information, information, rtol=1e-10)
    assert_allclose(errors[0], y[0] - H[0] @ prior.mean)
    assert np.array_equal(np.isnan(errors), np.isnan(y))


def test_a_kalman_step_has_the_values_and_the_gradients_of_condition():
    def all_results(step, mean, P, a, R, z):
        state, log_evidence = step(Gaussian(mean, P), a, R, z)
        return jnp.concatenate([state.mean, state.cov.ravel(), log_evidence[None]])

    def folded(state, a, R, z):
        return kalman_step(state, (a, z), R)

    ours, theirs = (
        jax.jit(jax.jacfwd(lambda *xs, f=f: (all_results(f, *xs),) * 2, (0, 1, 2, 3), True))
        for f in (folded, condition)
    )
    rng = np.random.default_rng(0)
    for rank, z in (3, [1.0, -2.0]), (2, [0.5, 3.0]), (3, [np.nan, 1.0]):
        root, noise = rng.normal(size=(3, rank)), rng.normal(size=(2, 3))
        given = rng.normal(size=3), root @ root.T, rng.normal(size=(2, 3)), noise @ noise.T
        found, expected = (f(*given, np.array(z)) for f in (ours, theirs))
        jax.tree.map(lambda a, b: assert_allclose(a, b, 1e-8, 1e-10), found, expected)


def test_forgetting_from_a_flat_prior_is_exponentially_weighted_least_squares():
    A, z = dense.problem(1, size=2)
    state = rls_init(Gaussian([0.0, 0.0], np.inf))
    for row in zip(A, z, strict=True):
        state, _ = rls_step(state, row, 0.5, forgetting=0.9)
    weighted = A.T * 0.9 ** np.arange(24)[::-1] / 0.5
    assert_allclose(state.mean, np.linalg.solve(weighted @ A, weighted @ z), rtol=1e-11)
    assert_allclose(state.cov, np.linalg.inv(weighted @ A), rtol=1e-11)


def test_silence_does_not_wind_it_up(dtype):
    silence = np.zeros((50_000 if dtype == np.float32 else 400_000, 2))
    before, after = np.random.default_rng(0).normal(size=(2, 100, 2))
    A = np.concatenate([before, silence, after])
    z = np.concatenate([before @ [5, 5], silence[:, 0], after @ [2, -1]])

    def step(state, row):
        state, _ = rls_step(state, row, forgetting=0.998)
        return state, (state.mean, state.cov)

    _, path = jax.lax.scan(step, rls_init(Gaussian([0.0, 0.0], 1e4)), (A, z))
    means, covs = map(np.asarray, path)
    assert np.isfinite(means).all() and np.abs(covs).max() <= 1e4 * (1 + 1e-5)
    assert_allclose(covs[-101], 1e4 * np.eye(2), atol=0.1)
    assert np.array_equal(means[-101], means[99])
    assert_allclose(means[-1], [2, -1], atol=1e-4)


@pytest.mark.slow
def test_the_gradient_of_a_staircase():
    def objective(params):
        smooth = jnp.sum(params["w"] ** 2) + 3 * params["b"]
        return jnp.round(smooth * 1e3) / 1e3

    params = {"b": 1.0, "w": jnp.array([1.0, -2.0])}
    assert jax.grad(objective)(params)["b"] == 0
    gradient = estimate_gradient(objective, params, jax.random.key(0), samples=40, scale=0.1)
    assert_allclose([gradient["b"], *gradient["w"]], [3, 2, -4], atol=3e-3)
