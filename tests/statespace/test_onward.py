"""Online steps, forecasts, control inputs and draws, against the dense joint Gaussian."""

import jax
import numpy as np
import pytest
from jax.test_util import check_grads
from numpy.testing import assert_allclose

import jaxkf

from . import joint


@pytest.mark.parametrize("flat", [0, 3])
def test_steps_in_a_scan_equal_the_filter(flat):
    parts, y = joint.random_problem(0, n=3, m=1, steps=8, varying="FHd", flat=flat)
    model = joint.model_of(parts)

    def step(state, now):
        state, share = jaxkf.update(model, state, y=now[1], step=now[0])
        return jaxkf.predict(model, state, step=now[0]), share

    state, shares = jax.lax.scan(step, model.prior, (np.arange(7), y[:7]))
    state, last = jaxkf.update(model, state, y[7], step=7)
    value, mean, cov = joint.smoothed(parts, y)
    assert_allclose(shares.sum() + last, value, 1e-10)
    assert_allclose(state.mean, mean[-1], 1e-9)
    assert_allclose(state.cov, cov[-1], 1e-9)


@pytest.mark.slow
def test_a_filter_continued_while_still_flat_equals_one_run():
    parts, y = joint.random_problem(1, n=3, m=1, steps=8, flat=3, gaps=0)
    model = joint.model_of(parts)
    first = jaxkf.filter(model, y[:2])
    rest = jaxkf.filter(model.replace(prior=jaxkf.predict(model, first.last)), y[2:])
    value, mean, cov = joint.smoothed(parts, y)
    assert first.status == jaxkf.Status.UNIDENTIFIED and rest.ok
    assert_allclose(first.log_likelihood + rest.log_likelihood, value, 1e-10)
    assert_allclose(rest.mean[-1], mean[-1], 1e-9)
    assert_allclose(rest.cov[-1], cov[-1], 1e-9)


@pytest.mark.slow
def test_the_first_mean_is_the_same_every_way():
    level = jaxkf.LinearModel(1, 1, 1, 1, jaxkf.Gaussian(0, 1))
    assert_allclose(jaxkf.update(level, level.prior, 1)[0].mean, 0.5)
    assert_allclose(
        jaxkf.filter(level, [1, 3, 2, 5], parallel=True).mean[:, 0], [0.5, 2, 2, 65.5 / 17]
    )


def test_forecast_with_future_inputs():
    parts, y = joint.random_problem(2, n=2, m=2, steps=9, varying="H")
    B, u = np.array([[1.0, 0, 2], [0, -1, 1]]), np.random.default_rng(0).normal(size=(9, 3))
    whole = joint.model_of(parts).replace(control=B, inputs=u)
    past = whole.replace(inputs=u[:6], observation=parts["H"][:6])
    _, mean, cov = joint.smoothed(parts | {"c": parts["c"] + u @ B.T}, joint.until(y, 6))
    H = parts["H"][6:]
    for found in (
        jaxkf.forecast(whole, y[:6], 3),
        jaxkf.forecast(past, y[:6], 3, inputs=u[6:], observation=H),
    ):
        assert_allclose(found.mean, np.einsum("tij,tj->ti", H, mean[6:]) + parts["d"], 1e-9)
        assert_allclose(found.cov, H @ cov[6:] @ H.transpose(0, 2, 1) + parts["R"], 1e-9)
    with pytest.raises(ValueError, match="pass its future entries by name"):
        jaxkf.forecast(past, y[:6], 3, observation=H)


def assert_drawn_from(draws, mean, cov):
    draws, mean = np.reshape(draws, (len(draws), -1)), mean.ravel()
    cov = cov.reshape(len(mean), -1)
    std, error = np.sqrt(np.diag(cov)), 5 / np.sqrt(len(draws))
    assert np.all(abs(draws.mean(axis=0) - mean) < error * std)
    assert np.all(abs(np.cov(draws.T) - cov) < 1.5 * error * np.outer(std, std))


@pytest.mark.slow
def test_paths_have_the_joint_posterior():
    parts, y = joint.random_problem(3, n=2, m=2, steps=5, varying="Q", flat=1, singular=True)
    paths = jaxkf.sample_paths(joint.model_of(parts), y, jax.random.key(0), 20_000)
    assert_drawn_from(paths, *joint.posterior(parts, y)[1:])


def test_simulation_has_the_joint_prior():
    parts, y = joint.random_problem(4, n=2, m=2, steps=5, varying="FR", singular=True)
    keys = jax.random.split(jax.random.key(0), 20_000)
    states, drawn = jax.vmap(lambda key: jaxkf.simulate(joint.model_of(parts), key, 5))(keys)
    assert_drawn_from(states, *joint.posterior(parts, y * np.nan)[1:])
    noise = np.asarray(drawn[:, 3]) - np.asarray(states[:, 3]) @ parts["H"].T
    assert_drawn_from(noise, parts["d"], parts["R"][3])


@pytest.mark.slow
def test_the_stationary_prior_has_derivatives_of_both_modes_and_orders(lenient):
    rng = np.random.default_rng(0)
    F, root, c = 0.3 * rng.normal(size=(3, 3)), rng.normal(size=(3, 3)), rng.normal(size=3)

    def moments(F, root, c):
        g = jaxkf.stationary_prior(F, root @ root.T, c)
        return g.mean, g.cov

    check_grads(jax.jit(moments), (F, root, c), order=2, eps=1e-6)


def test_the_stationary_prior_is_a_fixed_point():
    parts, _ = joint.random_problem(0, n=4, m=1, singular=True)
    F, Q, c = parts["F"] * 0.999 / max(abs(np.linalg.eigvals(parts["F"]))), parts["Q"], parts["c"]
    g = jaxkf.stationary_prior(F, Q, c)
    assert_allclose(F @ g.mean + c, g.mean, 1e-10)
    assert_allclose(F @ g.cov @ F.T + Q, g.cov, 1e-10)
    with pytest.raises(ValueError, match="no stationary state"):
        jaxkf.stationary_prior(1.0, 1.0)


@pytest.mark.slow
def test_a_regression_goes_on_as_a_filter():
    rng = np.random.default_rng(0)
    A, z = rng.normal(size=(12, 3)), rng.normal(size=12)
    prior = jaxkf.Gaussian([1, 0, 0], np.cov(rng.normal(size=(3, 9))))
    early, whole = (jaxkf.regress(A[:rows], z[:rows], prior=prior) for rows in (6, 12))
    filtered = jaxkf.filter(jaxkf.LinearModel(1, 0, A[6:, None], 1, prior=early), z[6:])
    assert_allclose(filtered.mean[-1], whole.mean, 1e-10)
    assert_allclose(filtered.cov[-1], whole.cov, 1e-10)
    assert_allclose(early.log_likelihood + filtered.log_likelihood, whole.log_likelihood, 1e-10)
