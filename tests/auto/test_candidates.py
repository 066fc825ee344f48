"""A candidate with features, against the dense Gaussian that it stands for."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxkf._auto import candidates, features, regression
from jaxkf._auto.preparation import Series, Settings
from jaxkf._pytree import assemble

T, STEPS = 40, 6
TIMES = np.arange(T + STEPS)


def dense_covariance(at, X, prior_vars):
    """That of the damped candidate, written as sums over its noises."""
    lags, since = TIMES[:, None] - TIMES[None], np.minimum.outer(TIMES, TIMES)
    climbs = np.append(0, np.cumsum(0.9**TIMES))  # The level, so long after a unit slope.
    kicks, phi = climbs[np.maximum(lags[:, 1:], 0)], 1 / (1 + np.exp(-at.persistence))
    C = np.exp(at.noise) * np.eye(len(TIMES)) + np.exp(at.level) * since
    C += np.exp(at.slope) * kicks @ kicks.T + 1e4 * np.outer(climbs[:-1], climbs[:-1])
    C += np.exp(at.passing) / (1 - phi**2) * phi ** abs(lags)
    for j in 1, 2:
        start = np.exp(at.season) / j / (1 + 1 / 2)
        drift = np.exp(at.season_noise) * j**-at.smoothness / (1 + 2**-at.smoothness) / 4
        C += (start + drift * since) * np.cos(2 * np.pi * j * lags / 5)
    C += X * prior_vars @ X.T
    return C - C[:1] - C[:, :1] + C[0, 0]  # This is for the changes since the first value.


@pytest.mark.slow
def test_whitened_features_give_the_dense_gaussian():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(T + STEPS, 4))
    X = np.column_stack([X, X[:, 0] + X[:, 1]]) - np.append(X[0], X[0, 0] + X[0, 1])
    z = rng.normal(size=T + STEPS).cumsum() + X @ [3, -2, 0, 0.1, 0]
    z, seen = z - z[0], (TIMES < T) & (TIMES % 11 > 0)
    at = candidates.Ratios(*rng.normal(size=8))
    settings = Settings(STEPS, STEPS, (5.0,), (0, 0, 1, 1, 2), True, False, None)

    @jax.jit
    def ours(point):
        waves = features.waves_for((5.0,), T + STEPS, np.dtype(float))[0]
        y = jnp.where(seen | (TIMES == 0), z, np.nan)
        series = assemble(Series, settings=settings, y=y, waves=waves, is_long=True)
        model = candidates.model_at(series, candidates.DAMPED, point)
        found = regression.innovations_of(model, X, np.where(seen, z, np.nan))
        return regression.regressed(*found, seen, settings.groups, jnp.ones(5)), found[0][T:]

    weights, errors = jax.tree.map(np.asarray, ours(np.array(at)))
    C = dense_covariance(at, X, weights.prior_vars)
    past, count = C[seen][:, seen], seen.sum()
    solved = np.linalg.solve(past, z[seen])
    scale = z[seen] @ solved / count
    height = -(count * np.log(2 * np.pi * np.e * scale) + np.linalg.slogdet(past)[1]) / 2
    assert_allclose([weights.scale, weights.log_likelihood], [scale, height], 1e-7)
    assert_allclose(errors @ np.append(weights.mean, -1), C[T:, seen] @ solved, 1e-7)
    loads = (X * weights.prior_vars)[seen]
    cov = np.diag(weights.prior_vars) - loads.T @ np.linalg.solve(past, loads)
    assert_allclose(weights.root @ weights.root.T, cov, 1e-6, 1e-9)
    assert weights.prior_vars[0] > 10 * weights.prior_vars[2]


@pytest.mark.parametrize("count", [5, 37])
def test_the_normal_equations_are_solved_by_blocks(count):
    rng = np.random.default_rng(0)
    columns, precisions = rng.normal(size=(50, count + 1)), rng.uniform(0.1, 2, count)
    gram = columns.T @ columns
    mean, root, log_det = jax.jit(regression.solve_ridge)(gram, precisions)
    A = gram[:-1, :-1] + np.diag(precisions)
    assert_allclose(mean, np.linalg.solve(A, gram[:-1, -1]), 1e-8)
    assert_allclose(root @ root.T, np.linalg.inv(A), 1e-8, 1e-12)
    assert_allclose(log_det, np.linalg.slogdet(A)[1])


def test_no_frequency_is_used_twice_and_the_shortest_period_drifts():
    drifting, fixed = features.waves_for(
        features.checked_periods([168, 24, 1]), 336, np.dtype(float)
    )
    assert set(drifting.periods) == {24} and set(fixed.periods) == {168}
    both = np.hstack([drifting.values, fixed.values])
    assert drifting.values.shape[1] == 23 and np.linalg.matrix_rank(both) == both.shape[1]
