"""What an encoder asks of the smoother: variances by step, of any size, and their derivatives."""

import equinox
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxkf
from jaxkf._switches import forcing

from . import joint


def test_the_slope_of_a_smoothed_variance_beside_a_precise_reading():
    def total(q, tiny):
        R = jaxkf.diagonal(jnp.array([[1.0], [1.0], [tiny], [1.0]]))
        model = jaxkf.LinearModel(0.9, q, 1.0, R, jaxkf.Gaussian(0.0, 1.0))
        return jnp.log(jaxkf.smooth(model, [1.0, 2.0, 0.0, 1.0]).cov).sum()

    with jax.enable_x64(False):
        slope = jax.jit(jax.grad(total))
        assert_allclose([slope(0.1, tiny) for tiny in (1e-7, 1e-9, 1e-14)], 22.963, 1e-4)


@pytest.mark.slow
@pytest.mark.thorough_for("mixed")
@pytest.mark.parametrize("closed_form", [False, True])
@pytest.mark.parametrize("outputs", ["own", "mixed"])
def test_gradients_in_float32_for_variances_from_1e_minus_10_to_1e4(outputs, closed_form):
    H = np.eye(3) if outputs == "own" else np.array([[1, 0.5, 0], [0.3, -1, 0.4]])

    def loss(mean, cov):
        return jnp.sum(jnp.sin(mean)) + jnp.sum(jnp.log(cov.diagonal(0, 1, 2)))

    def ours(F, log_q, log_r, y):
        R, prior = jaxkf.diagonal(jnp.exp(log_r)), jaxkf.Gaussian(np.zeros(3), 1.0)
        found = jaxkf.smooth(jaxkf.LinearModel(F, jnp.exp(log_q), H, R, prior), y)
        return loss(found.mean, found.cov)

    def dense(F, log_q, log_r, y):
        if outputs == "mixed":
            zeros, R = np.zeros(3), jax.vmap(jnp.diag)(jnp.exp(log_r))
            parts = {"F": F, "Q": jnp.diag(jnp.exp(log_q)), "H": H, "R": R, "P": np.eye(3)}
            parts |= {"c": zeros, "d": -y, "mean": zeros}
            return loss(*joint.smoothed(parts, np.zeros(y.shape), jnp)[1:])
        # Where a state itself is read, only the information form keeps a tiny variance's digits.
        size = 3 * len(y)
        changes = jnp.eye(size) - jnp.kron(jnp.eye(len(y), k=-1), F)
        weights = jnp.concatenate([jnp.ones(3), jnp.tile(jnp.exp(-log_q), len(y) - 1)])
        sensor, precisions = np.kron(np.eye(len(y)), H), jnp.exp(-log_r).ravel()
        cov = jnp.linalg.inv(
            changes.T @ jnp.diag(weights) @ changes + sensor.T @ jnp.diag(precisions) @ sensor
        )
        steps = np.arange(len(y))
        blocks = cov.reshape(len(y), 3, len(y), 3)[steps, :, steps]
        return loss(cov @ sensor.T @ (precisions * y.ravel()), blocks)

    slopes, right_slopes = (jax.jit(jax.grad(f, (0, 1, 2, 3))) for f in (ours, dense))
    for seed in range(10):
        rng = np.random.default_rng(seed)
        log_r = np.log(10) * rng.uniform(-10, 4, (8, len(H)))
        args = rng.normal(0, 0.4, (3, 3)), rng.normal(-1, 1, 3), log_r, rng.normal(size=log_r.shape)
        expected = right_slopes(*args)
        with jax.enable_x64(False), forcing(closed_form_smoother=closed_form):
            found = slopes(*map(np.float32, args))
        for ours_, right in zip(found, expected, strict=True):
            assert_allclose(ours_, right, 0.01, 1e-3 * np.max(np.abs(right)))


@pytest.mark.slow
@pytest.mark.thorough_for("constant")
@pytest.mark.parametrize("varying", ["FQcHRd", ""], ids=["varying", "constant"])
def test_the_closed_form_gives_the_dense_gaussians_derivatives_in_every_part(varying):
    parts, y = joint.random_problem(1, 3, 5, steps=5, varying=varying, singular=True)
    parts["R"] = np.broadcast_to(parts["R"].diagonal(0, -2, -1), y.shape)
    prior_cov, weights = parts.pop("P"), np.random.default_rng(0).normal(size=(5, 3, 3))

    def whole(parts):
        return parts | {"P": prior_cov, "Q": (parts["Q"] + parts["Q"].mT) / 2}

    def loss(value, mean, cov):
        return value + jnp.sum(jnp.sin(mean)) + jnp.sum(jnp.cos(weights * cov))

    def ours(parts, shift):
        model = joint.model_of(whole(parts) | {"R": jaxkf.diagonal(parts["R"])})
        found = jaxkf.smooth(model, y + shift)
        return loss(found.log_likelihood, found.mean, found.cov)

    def dense(parts, shift):
        R, d = jax.vmap(jnp.diag)(parts["R"]), jnp.broadcast_to(parts["d"], y.shape) - shift
        return loss(*joint.smoothed(whole(parts) | {"R": R, "d": d}, y, jnp))

    found, right = (jax.jit(jax.grad(f, (0, 1)))(parts, np.zeros(y.shape)) for f in (ours, dense))
    jax.tree.map(lambda a, b: assert_allclose(a, b, 1e-7, 1e-9), found, right)


@pytest.mark.thorough
def test_the_closed_form_gives_jaxs_own_derivatives_of_draws_and_second_derivatives():
    parts, y = joint.random_problem(2, 2, 2, steps=5)
    model = joint.model_of(parts | {"R": np.array([0.5, 2.0])})

    def of_draws(model):
        return jnp.sum(jnp.sin(jaxkf.sample_paths(model, y, jax.random.key(0), 2)))

    def of_moments(scale):
        found = jaxkf.smooth(model.replace(transition=scale * parts["F"]), y)
        return jnp.sum(found.mean * found.std) + found.log_likelihood

    found = []
    for closed_form in True, False:
        with forcing(closed_form_smoother=closed_form):
            both = jax.jit(lambda x: (jax.grad(of_draws)(x), jax.hessian(of_moments)(1.0)))
            found.append(both(model))
    jax.tree.map(lambda a, b: assert_allclose(a, b, 1e-7, 1e-9), *found)


@pytest.mark.slow_except("direct")
@pytest.mark.parametrize("how", ["direct", "traced"])
def test_an_infinite_variance_is_a_missing_value(how):
    parts, y = joint.random_problem(0, 2, 2, gaps=0)
    variances = np.random.default_rng(0).uniform(0.5, 2, y.shape)
    blind = np.where(np.isin(np.arange(y.size), [0, 5, 6, 7]).reshape(y.shape), np.inf, variances)
    gappy = np.where(np.isinf(blind), np.nan, y)
    value, mean, cov = joint.smoothed(parts | {"R": variances[:, None] * np.eye(2)}, gappy)

    def results(variances):
        model = joint.model_of(parts).replace(observation_cov=jaxkf.diagonal(variances))
        return jaxkf.smooth(model, y), jaxkf.filter(model, y).expected.std

    found, expected_std = (results if how == "direct" else jax.jit(results))(blind)
    assert found.ok
    assert_array_equal(np.isinf(expected_std), np.isinf(blind))
    for pair in (found.log_likelihood, value), (found.mean, mean), (found.cov, cov):
        assert_allclose(*pair, 1e-9)
    if how == "traced":
        slope = jax.grad(lambda x: results(x)[0].log_likelihood)(blind)
        assert_array_equal(slope == 0, np.isinf(blind))


@pytest.mark.slow
def test_a_sensor_that_never_says_anything_in_every_function():
    prior, y = jaxkf.Gaussian(0.0, 1.0), np.array([[1.0, 50.0], [2.0, -70.0]])
    one = jaxkf.LinearModel(1.0, 0.5, 1.0, 2.0, prior)
    both = jaxkf.LinearModel(1.0, 0.5, [[1.0], [1.0]], [2.0, np.inf], prior)
    assert_allclose(jax.jit(jaxkf.log_likelihood)(both, y), jaxkf.log_likelihood(one, y[:, 0]))
    ahead, expected = jaxkf.forecast(both, y, 2), jaxkf.forecast(one, y[:, 0], 2)
    assert_allclose(ahead.std, np.hstack([expected.std, np.full((2, 1), np.inf)]))
    assert_allclose(jaxkf.update(both, prior, y[0])[1], jaxkf.update(one, prior, 1.0)[1])
    assert_array_equal(np.isnan(jaxkf.simulate(both, jax.random.key(0), 1)[1]), [[False, True]])
    with pytest.raises(ValueError, match="transition_cov holds an infinite variance"):
        one.replace(transition_cov=np.inf)
    with pytest.raises(ValueError, match="variances"):
        jaxkf.diagonal([1.0, 2.0])


@pytest.mark.slow
def test_a_nonlinear_models_paths_have_its_smoothers_moments():
    def turned(x):
        return jnp.array([x[0] + 0.3 * x[1], x[1] - 0.3 * jnp.sin(x[0])])

    model = jaxkf.NonlinearModel(
        turned, 0.05, lambda x: x[0] ** 3, 0.3, jaxkf.Gaussian([1, 0], 0.1)
    )
    y = [1.0, 0.8, np.nan, 0.1, -0.3]
    paths = jaxkf.sample_paths(model, y, jax.random.key(0), 20_000, form="covariance")
    smoothed = jaxkf.smooth(model, y)
    assert np.max(abs(paths.mean(axis=0) - smoothed.mean) / smoothed.std) < 0.03
    assert_allclose(paths.std(axis=0), smoothed.std, 0.03)


@pytest.mark.slow
def test_the_arrays_of_a_module_are_learned_and_the_rest_is_kept(lenient):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(40, 1))
    y = 2 * x[:, 0] - 1 + 0.1 * rng.normal(size=40)
    line = equinox.nn.MLP(1, 1, 1, depth=0, key=jax.random.key(0))

    def build(p):
        offset = jax.vmap(p["line"])(x)
        return jaxkf.LinearModel(
            0.0, 0.0, 0.0, p["r"], jaxkf.Gaussian(0, 1), observation_offset=offset
        )

    params = {"line": line, "r": jaxkf.positive(1.0)}
    fit = jaxkf.fit(build, y, params=params, log_prior=lambda p: 0 * p["line"](x[0])[0])
    assert fit.ok and fit.params["line"].activation is line.activation
    assert_allclose(
        jax.vmap(fit.params["line"])(x)[:, 0], np.polyval(np.polyfit(x[:, 0], y, 1), x[:, 0]), 1e-4
    )
    assert "weight" in str(fit) and "activation" not in str(fit)
    assert fit.forecast(y, 1, observation_offset=[[3.0]]).ok
