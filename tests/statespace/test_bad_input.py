"""Concrete faults raise and name their argument; traced ones become one series' status."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxkf

PARTS = dict(transition=np.eye(2), transition_cov=1.0, observation=[1, 0], observation_cov=1.0)


@pytest.mark.parametrize(
    "change, y, message",
    [
        (dict(transition=np.ones((2, 3))), [1], r"transition must have shape .* got \(2, 3\)"),
        (dict(transition=[[1, np.nan], [0, 1]]), [1], "transition holds a NaN"),
        (dict(observation=[1, 0, 0]), [1], "observation must have shape"),
        (dict(transition_cov=[1, 1, 1]), [1, 2, 3], "transition_cov must have shape"),
        (dict(transition_cov=[[1, 2], [2, 1]]), [1], "transition_cov is not positive semi"),
        (dict(transition_cov=np.inf), [1], "transition_cov holds an infinite variance"),
        (dict(observation_cov=-1), [1], "observation_cov holds a negative variance"),
        (dict(observation_cov=np.ones((5, 1, 1))), [1, 2], "observation_cov .* one entry a step"),
        (dict(prior=jaxkf.Gaussian([0, 0, 0], 1)), [1], "prior.mean must have shape"),
        (dict(prior=([0, 0], 1)), [1], "prior must be a jaxkf.Gaussian"),
        (dict(control=[1, 0]), [1], "control and inputs go together"),
        ({}, [[1, 2]], "y must have shape .* jax.vmap"),
        ({}, [], "y has no rows"),
        ({}, [1, np.inf], "y holds an infinite value"),
        ({}, ["a"], "y must be a rectangular array of real numbers"),
    ],
)
@pytest.mark.parametrize("run", [jaxkf.log_likelihood, jaxkf.smooth])
def test_concrete_faults(run, change, y, message):
    with pytest.raises(ValueError, match=message):
        run(jaxkf.LinearModel(**PARTS | change), y)


def test_an_unknown_form():
    with pytest.raises(ValueError, match='form must be "factored" or "covariance"'):
        jaxkf.filter(jaxkf.LinearModel(**PARTS), [1], form="sqrt")


def test_traced_faults_spoil_no_neighbour():
    def run(r, y):
        return jaxkf.filter(jaxkf.LinearModel(1, 1, 1, r, jaxkf.Gaussian(0, 1)), y)

    Y = np.array([[1, 3, 2, 5.0]] * 5)
    Y[3, 1], Y[4] = np.inf, np.nan
    results = jax.vmap(run)(jnp.array([1, -1, np.nan, 1, 1]), Y)
    assert results.status.name == ["OK", *["INVALID_MODEL"] * 2, "INVALID_DATA", "NO_DATA"]
    assert_allclose(results.log_likelihood, [-8.65952263042, np.nan, np.nan, np.nan, 0])


@pytest.mark.slow
def test_a_zero_that_is_replaced_or_differentiated_is_not_skipped():
    y, model = [1, 3, 2, 5], jaxkf.LinearModel(**PARTS, prior=jaxkf.Gaussian([0, 1], 1))
    moved = np.array([[1, 1e-6], [0, 1]])
    step = jaxkf.log_likelihood(model.replace(transition=moved), y) - jaxkf.log_likelihood(model, y)
    assert_allclose(jax.grad(jaxkf.log_likelihood)(model, y).transition[0, 1], step / 1e-6, 1e-4)
    swapped = jax.tree.map(lambda x: moved if x is model.transition else x, model)
    assert_allclose(jaxkf.log_likelihood(swapped, y) - jaxkf.log_likelihood(model, y), step, 1e-6)


def test_more_steps_or_draws_than_memory_holds_are_refused_at_once():
    level, key = jaxkf.LinearModel(1, 1, 1, 1, jaxkf.Gaussian(0, 1)), jax.random.key(0)
    sensors = level.replace(observation=np.ones((300, 1)))
    for call in (
        lambda: jaxkf.forecast(level, [1, 2], steps=10**9),
        lambda: jaxkf.forecast(sensors, np.ones((2, 300)), steps=10**5),
        lambda: jaxkf.auto_forecast([1, 2, 4], steps=10**9),
        lambda: jaxkf.simulate(level, key, 10**9),
        lambda: jaxkf.sample_paths(level, [1, 2], key, 10**9),
    ):
        with pytest.raises(ValueError, match="too many to hold in memory"):
            call()


@pytest.mark.parametrize("offset", [0.0, 1e9])
def test_a_contradiction_is_seen_far_from_zero(offset):
    exact = jaxkf.LinearModel(1, 0, 1, 0)
    assert jaxkf.filter(exact, [offset + 0.1, offset + 0.1]).ok
    assert jaxkf.filter(exact, [offset, offset + 1]).status == jaxkf.Status.IMPOSSIBLE
