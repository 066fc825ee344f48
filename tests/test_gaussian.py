"""The Gaussian and its update, against the textbook equations and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxkf

PAIR = [1, 2], [[4, 1], [1, 2]]


def test_published_updates(dtype):
    tolerance = 100 * np.finfo(dtype).eps
    posterior, evidence = jaxkf.condition(jaxkf.Gaussian(0, 1), 1, 2, 0.5)
    assert posterior.mean.dtype == evidence.dtype == dtype
    assert_allclose([posterior.mean[0], posterior.cov[0, 0]], [1 / 6, 2 / 3], tolerance)
    assert_allclose(evidence, stats.norm.logpdf(0.5, 0, 3**0.5), tolerance)
    posterior, _ = jaxkf.condition(jaxkf.Gaussian(*PAIR), [1, 3], 2, 9)
    assert_allclose(posterior.mean, [22 / 15, 37 / 15], tolerance)
    assert_allclose(posterior.cov, np.array([[71, -19], [-19, 11]]) / 30, tolerance)


@pytest.mark.parametrize("seed", range(5))
def test_update_with_gaps_and_correlated_noise(seed):
    rng = np.random.default_rng(seed)
    m, H, z = rng.normal(size=4), rng.normal(size=(3, 4)), rng.normal(size=3)
    P, R = np.cov(rng.normal(size=(4, 3 + seed))), np.cov(rng.normal(size=(3, 9)))
    z[seed % 3] = np.nan
    posterior, evidence = jaxkf.condition(jaxkf.Gaussian(m, P), H, R, z)
    seen = ~np.isnan(z)
    H, z = H[seen], z[seen]
    S = H @ P @ H.T + R[seen][:, seen]
    K = P @ H.T @ np.linalg.inv(S)
    assert_allclose(posterior.mean, m + K @ (z - H @ m), 1e-10)
    assert_allclose(posterior.cov, P - K @ S @ K.T, atol=1e-12)
    assert_allclose(evidence, stats.multivariate_normal.logpdf(z, H @ m, S), 1e-10)


def test_a_chain_of_updates_remembers_what_is_known_of_flat_entries():
    once, _ = jaxkf.condition(jaxkf.Gaussian([0, 0], np.inf), [1, 1], 1, 1)
    assert np.isinf(once.std).all()
    twice, _ = jaxkf.condition(once, [1, 0], 1, 0.5)
    assert_allclose(twice.mean, [0.5, 0.5])
    assert_allclose(twice.cov, [[1, -1], [-1, 2]])


def test_density_interval_and_samples():
    g, points = jaxkf.Gaussian(*PAIR), np.array([[0.0, 1], [3, -1]])
    assert_allclose(g.log_prob(points), stats.multivariate_normal.logpdf(points, *PAIR))
    assert_allclose(g.interval(0.9), stats.norm.interval(0.9, [1, 2], np.sqrt([4, 2])))
    draws = g.sample(jax.random.key(0), 100_000)
    assert_allclose(draws.mean(axis=0), PAIR[0], atol=5 * 2 / len(draws) ** 0.5)
    assert_allclose(np.cov(draws.T), PAIR[1], atol=0.05)


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: jaxkf.Gaussian([0, 0], [1, -1]), "cov holds a negative variance"),
        (lambda: jaxkf.Gaussian([0, 0], [[1, 0.5], [0, 1]]), "cov is not symmetric"),
        (lambda: jaxkf.Gaussian([0, 0], [[1e-20, 2], [2, 1e20]]), "not positive semi-definite"),
        (lambda: jaxkf.Gaussian([0, 0], np.eye(3)), r"cov must have shape .* got \(3, 3\)"),
        (lambda: jaxkf.Gaussian("a", 1), "mean must be a rectangular array"),
        (lambda: jaxkf.Gaussian(0, np.inf).sample(jax.random.key(0)), "infinite variance"),
        (lambda: jaxkf.Gaussian(0, 1).interval(95), "level must lie between 0 and 1"),
        (lambda: jaxkf.condition(jaxkf.Gaussian(*PAIR), [1, 2, 3], 1, 0), "H must have shape"),
        (lambda: jaxkf.condition(jaxkf.Gaussian(*PAIR), [1, 2], 1, np.inf), "z holds an infinite"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_bad_traced_input_spoils_its_own_result_alone():
    update = jax.vmap(lambda R: jaxkf.condition(jaxkf.Gaussian(0, 1), 1, R, 0.5)[0].mean[0])
    assert_allclose(update(jnp.array([2.0, -2.0])), [1 / 6, np.nan])


def test_an_empty_gaussian_and_a_negative_shape_are_refused_by_name():
    with pytest.raises(ValueError, match="cov is empty"):
        jaxkf.Gaussian(0.0, np.zeros(0))
    with pytest.raises(ValueError, match="shape must be at least 0"):
        jaxkf.Gaussian(0.0, 1.0).sample(jax.random.key(0), (2, -1))
