"""Regression inside larger programs: derivatives, loops, and other devices."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxkf import Gaussian, basis, fit_polynomial, fit_regression, recursive, regress

from . import dense

A, Z = dense.problem(0, rows=8, size=3)
RNG = np.random.default_rng(1)


def summary(mean, cov, log_likelihood):
    return jnp.sum(jnp.sin(mean)) + jnp.sum(jnp.cos(1 + cov)) + log_likelihood


def against_differences(function, point, tolerance, step=1e-5):
    """Compare the gradient, argument by argument, with central differences of the function."""
    both = jax.jit(jax.value_and_grad(function))
    for k, gradient in enumerate(both(point)[1]):
        direction = RNG.normal(size=np.shape(point[k]))
        ends = [[*point[:k], point[k] + h * direction, *point[k + 1 :]] for h in (step, -step)]
        slope = (both(ends[0])[0] - both(ends[1])[0]) / (2 * step)
        assert_allclose(np.sum(np.asarray(gradient) * direction), slope, rtol=tolerance)


@pytest.mark.slow
def test_first_and_second_derivatives_through_a_scan_with_singular_designs_and_zero_variances():
    def ours(A, z, noise_var, prior_var):
        post = regress(A[:2], z[:2], noise_var=noise_var, prior_var=prior_var)
        post, _ = jax.lax.scan(lambda post, row: (post.update(*row), None), post, (A[2:], z[2:]))
        return summary(post.mean, post.cov, post.log_likelihood)

    def theirs(A, z, noise_var, prior_var):
        return summary(*dense.posterior(A, z, noise_var, jnp.zeros(3), jnp.diag(prior_var), jnp))

    point = (A * [1, 1, 0], Z, np.array(0.3), np.array([2.0, 0.0, 1.0]))
    direction = tuple(RNG.normal(size=x.shape) for x in point)
    results = [
        jax.jit(lambda p, f=f: jax.jvp(jax.grad(f, (0, 1, 2, 3)), p, direction))(point)
        for f in (ours, theirs)
    ]
    for computed, expected in zip(*map(jax.tree.leaves, results), strict=True):
        assert_allclose(computed, expected, rtol=1e-8, atol=1e-9)


def test_derivatives_for_a_gaussian_prior_noisy_rows_gaps_and_predictions():
    def function(point):
        A, z, log_var, mean, root = point
        prior = Gaussian(mean, (root @ root.T).at[0].set(0).at[:, 0].set(0).at[0, 0].set(jnp.inf))
        post = regress(A, z, noise_var=jnp.exp(log_var), prior=prior)
        new = post.predict(A[1], 0.5)
        return summary(post.mean, post.cov, post.log_likelihood) + new.mean * new.std

    gaps = np.where(np.arange(8) == 3, np.nan, 1)
    point = [A * gaps[:, None], Z * gaps, RNG.normal(size=8), np.ones(3), RNG.normal(size=(3, 3))]
    against_differences(function, point, 1e-6)


@pytest.mark.slow
def test_a_fit_follows_its_data():
    def function(point):
        fit = fit_regression(*point, flat=[True, False, False])
        post = fit.posterior
        return summary(post.mean, post.cov, fit.log_likelihood) + fit.noise_var + fit.prior_var

    against_differences(function, [A, Z], 1e-6)


@pytest.mark.thorough
def test_float32_gradients_for_collinear_features_in_any_units():
    rng = np.random.default_rng(0)
    x = rng.uniform(-3, 3, 120)
    features = np.tanh(np.outer(x, rng.normal(size=12)) + rng.normal(size=12))
    z = np.sin(3 * x) + 0.1 * rng.normal(size=120)
    gradient = jax.jit(jax.grad(lambda A, z: jnp.log(fit_regression(A, z).noise_var)))
    direction, ends = rng.normal(size=features.shape), []
    for step in (1e-7, -1e-7):
        ends.append(np.log(fit_regression(features + step * direction, z).noise_var))
    for unit in (1.0, 1e5):
        ours = np.asarray(gradient(np.float32(features * unit), np.float32(z / unit))) * unit
        slope, size = (ends[0] - ends[1]) / 2e-7, np.linalg.norm(ours)
        assert_allclose(np.sum(ours * direction), slope, atol=1e-2 * size)
    assert np.isfinite(gradient(np.float32(features), np.zeros(120, np.float32))).all()


@pytest.mark.thorough
def test_a_polynomial_fit_follows_its_data():
    def function(point):
        fit = fit_polynomial(*point, max_order=2)
        return fit.log_likelihoods.sum() + fit.predict(0.5).std + fit.coefficients.sum()

    # Order 1 explains nothing here, so its prior variance sits at zero.
    x = np.linspace(-1, 1, 8)
    against_differences(function, [x, x**2 + 0.05 * Z], 1e-6)


@pytest.mark.filterwarnings("error")
def test_a_program_for_any_number_of_data_sets():
    means = jax.jit(jax.vmap(lambda z: regress(A, z, prior_var=2.0).mean))
    exported = jax.export.export(means)(*jax.export.symbolic_args_specs((Z[None],), "sets, _"))
    mean = dense.posterior(A, Z, 1.0, np.zeros(3), 2 * np.eye(3))[0]
    assert_allclose(exported.call(np.stack([Z, -Z])), [mean, -mean])


def everything(x, z, key):
    A = jnp.concatenate([basis.fourier(x, 1), basis.radial(x, [0.5], 0.2)], axis=1)
    prior = Gaussian(0.0, np.eye(4, dtype=np.float32) + 1)
    post = regress(A, z, prior=prior, path=True)
    state = recursive.rls_init(prior)
    return (
        post.merge(post).update(A, z).predict(A).interval(),
        post.sample(key),
        regress(basis.polynomial(x, 20), z),
        fit_regression(A, z),
        fit_polynomial(x, z, 3).coefficients,
        recursive.kalman_step(prior, (A[0], z[0])),
        recursive.co_update(state, (A[:2].T, z[:2]), forgetting=0.9)[0].information,
        recursive.estimate_gradient(jnp.sum, x[:2], key),
    )


@pytest.mark.parametrize(
    "function", [everything, jax.grad(lambda x, z, key: fit_regression(x[:, None], z).prior_var)]
)
@pytest.mark.slow
def test_float32_programs_for_accelerators(function):
    """With x64 on, so that any stray float64 would show."""
    data = jax.ShapeDtypeStruct((2, 70), np.float32)
    program = jax.jit(jax.vmap(function, (0, 0, None)))
    exported = jax.export.export(program, platforms=["cuda", "tpu"])(data, data, jax.random.key(0))
    text = exported.mlir_module()
    assert "callback" not in text
    # Python numbers arrive as float64 constants, which the compiler converts once and for all.
    assert not re.search(r"tensor<[\dx]+f64>|stablehlo\.(add|multiply|divide) .*f64", text)
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert products and all("precision = [HIGHEST, HIGHEST]" in line for line in products)
