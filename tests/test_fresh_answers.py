"""Whatever ran before, a user's function gives what it would in a fresh process."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxkf

Y = np.array([0.4, 1.3, 0.2, 0.9, 1.1])
OPERATIONS = [(jnp.sin, np.cos), (jnp.tanh, lambda x: np.cosh(x) ** -2)]


def function_of(number, array, operation, slope):
    """A function whose derivative rule is off by a factor, and its value and slope by hand."""
    forward, derivative = OPERATIONS[operation]
    rough = jax.custom_jvp(lambda x: x)
    rough.defjvp(lambda xs, ts: (rough(xs[0]), slope * ts[0]))

    def function(x):
        return number * forward(rough(x)) + jnp.mean(array * jnp.sum(x))

    def by_hand(x):
        value = number * float(forward(x)) + array.mean() * x
        return value, number * derivative(x) * slope + array.mean()

    return function, by_hand


def model_of(function):
    prior, rule = jaxkf.Gaussian(0.5, 1.0), jaxkf.rules.linearization()
    return jaxkf.NonlinearModel(function, 0.3, lambda x: x, 0.2, prior, rule=rule)


def extended_filter(by_hand):
    mean, var, total = 0.5, 1.0, 0.0
    for y in Y:
        spread = var + 0.2
        total -= (np.log(2 * np.pi * spread) + (y - mean) ** 2 / spread) / 2
        mean, slope = by_hand(mean + var / spread * (y - mean))
        var = slope**2 * var * 0.2 / spread + 0.3
    return total


def through_a_model(function, by_hand):
    return jaxkf.log_likelihood(model_of(function), Y), extended_filter(by_hand)


def through_batch(function, by_hand):
    found = jaxkf.batch(jax.value_and_grad(function))(Y)
    return found, np.transpose([by_hand(y) for y in Y])


def through_a_fit(function, by_hand):
    def build(b):
        offset = b + sum(jax.value_and_grad(function)(0.3))
        return jaxkf.LinearModel(
            0.0, 0.0, 0.0, 1.0, jaxkf.Gaussian(0.0, 1.0), observation_offset=offset
        )

    fit = jaxkf.fit(build, Y, params=1.0, log_prior=lambda b: b * jax.grad(function)(0.7))
    return fit.params, Y.mean() - sum(by_hand(0.3)) + by_hand(0.7)[1] / len(Y)


@pytest.mark.parametrize("through", [through_a_model, through_batch, through_a_fit])
@pytest.mark.slow_except("batch")
@pytest.mark.thorough_for("through_a_fit")
def test_changing_one_thing_at_a_time(through):
    rng = np.random.default_rng(0)
    now = {"number": 0.7, "array": rng.normal(size=3), "operation": 0, "slope": 2.0}
    changes = [
        lambda: {"number": rng.normal()},
        lambda: {"number": 1.0},
        lambda: {"array": rng.normal(size=now["array"].size)},
        lambda: {"array": np.append(now["array"][:-1], 50 * rng.random())},
        lambda: {"array": rng.normal(size=rng.choice([300, 5000]))},
        lambda: {"operation": 1 - now["operation"]},
        lambda: {"slope": rng.uniform(0.5, 1.5)},
    ]
    for change in [0, *rng.permutation(len(changes)), 0, 2, 3, 2]:
        now |= changes[change]()
        assert_allclose(*through(*function_of(**now)), 1e-6, err_msg=f"after change {change}")


def test_a_model_is_what_it_was_when_it_was_built(lenient):
    gain, shift = np.array([0.8]), 0.5
    model = model_of(lambda x: gain * jnp.sin(x) + shift)
    expected = extended_filter(lambda x: (0.8 * np.sin(x) + 0.5, 0.8 * np.cos(x)))
    gain[:], shift = 0.1, -3.0
    assert_allclose(jaxkf.log_likelihood(model, Y), expected)
    narrow = jaxkf.log_likelihood(model, Y.astype(np.float32))
    assert narrow.dtype == np.float32
    assert_allclose(narrow, expected, 1e-5)


def test_a_new_number_in_a_model_compiles_nothing_and_is_not_learned(compilations):
    first, second = (model_of(lambda x, dt=dt: x + dt * jnp.sin(x)) for dt in (0.1, 0.2))
    jaxkf.log_likelihood(first, Y)
    compilations.clear()
    found = jaxkf.log_likelihood(second, Y)
    assert not compilations
    assert_allclose(found, extended_filter(lambda x: (x + 0.2 * np.sin(x), 1 + 0.2 * np.cos(x))))
    assert jax.tree.leaves(jax.grad(jaxkf.log_likelihood)(second, Y).transition) == []


def test_a_leaf_of_a_function_has_a_true_derivative_or_is_not_there(lenient):
    gain, inside = np.array([0.8]), np.array([0.9])

    def model_with(gain, decay):
        damped = jax.custom_jvp(lambda x: inside * x)
        damped.defjvp(lambda xs, ts: (damped(xs[0]), inside * ts[0]))
        return model_of(lambda x: gain * jnp.sin(damped(decay * x)))

    def by_hand(a):
        return extended_filter(lambda x: (a * np.sin(0.81 * x), a * 0.81 * np.cos(0.81 * x)))

    slopes = jax.grad(jaxkf.log_likelihood)(model_with(gain, np.array(0.9)), Y)
    (slope,) = jax.tree.leaves(slopes.transition)
    assert_allclose(slope, (by_hand(0.8 + 1e-6) - by_hand(0.8 - 1e-6)) / 2e-6, 1e-6)


def test_an_array_that_an_earlier_model_used_may_be_deleted():
    def value():
        index = jnp.array([1, 0])
        prior = jaxkf.Gaussian([0.5, 1.0], 1.0)
        model = jaxkf.NonlinearModel(lambda x: jnp.sin(x[index]), 0.3, jnp.sum, 0.2, prior)
        return index, model

    index, model = value()
    expected = jaxkf.log_likelihood(model, Y)
    index.delete()
    _, model = value()
    assert_allclose(jaxkf.log_likelihood(model, Y), expected)
    assert_allclose(jaxkf.filter(model, Y).log_likelihood, expected)
