"""Starts from the periodogram, forecasts from new rows, and what components tell the filter."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxkf
from jaxkf import components as c
from jaxkf._components.starts import periodogram
from jaxkf._inputs import as_array
from jaxkf._statespace.system import initial_of

rng = np.random.default_rng(0)
X = np.c_[rng.normal(size=(15, 2)), np.arange(15) < 12]
Y = rng.normal(size=12)


@pytest.mark.thorough
def test_a_faint_cycle_on_a_walk_is_at_least_as_likely_as_the_truth():
    spec, rng = c.level() + c.cycle(5, 30), np.random.default_rng(1)
    walks, wave = rng.normal(0, 0.3, (24, 180)).cumsum(1), np.sin(2 * np.pi * np.arange(180) / 8.5)
    series = walks + 0.8 * wave + rng.normal(size=(24, 180))
    truth = spec.model(dict(zip(spec.names, [1.0, 0.09, 0.0, 8.5, 1.0], strict=True)))
    both = jax.jit(jax.vmap(lambda y: (jaxkf.fit(spec, y), jaxkf.log_likelihood(truth, y))))
    fits, least = both(series)
    assert np.all(fits.log_likelihood >= least)


@pytest.mark.parametrize("rows", [3, 300])
def test_the_periodogram_is_that_of_numpy(rows):
    series = np.random.default_rng(0).normal(size=(2, rows))
    found = jax.jit(periodogram)(series)
    assert_allclose(found, np.mean(abs(np.fft.rfft(series, 2 * len(found) - 2)) ** 2, 0) / rows)


def test_new_features_continue_or_replace_those_of_a_model():
    def model(features):
        spec = (
            c.regression(features[:, :2])
            + c.level()
            + c.regression(features[:, 2] * np.arange(len(features)))
        )
        return spec.model({"observation_var": 1.0, "level_var": 0.5})

    expected, new = jaxkf.forecast(model(X), Y, 3), X[12:] * np.c_[np.ones((3, 2)), 12:15]
    other = model(np.r_[X[:12], np.ones((5, 3))])
    for found in (
        jaxkf.forecast(pickle.loads(pickle.dumps(model(X[:12]))), Y, 3, features=new),
        jaxkf.forecast(other, Y, 3, features=new),
        jaxkf.forecast(other, Y, 3, observation=model(X).observation[12:]),
    ):
        assert_allclose([found.mean, found.std], [expected.mean, expected.std], 1e-12)
    for future, message in (
        ({}, "pass features= for the 3 steps"),
        ({"features": new[:, :2]}, r"features must have shape \(3, 3\)"),
        ({"features": new * np.nan}, "features holds a NaN"),
    ):
        with pytest.raises(ValueError, match=message):
            jaxkf.forecast(other, Y, 3, **future)
    with pytest.raises(ValueError, match="features is not a part"):
        jaxkf.forecast(other.replace(observation=np.ones((15, 1, 4))), Y, 3, features=new)


def test_a_feature_that_was_always_one_need_not_stay_so():
    model = c.regression(np.ones(12)).model({"observation_var": 1.0})
    ahead = jaxkf.forecast(model, Y, 2, features=[0.0, 3.0])
    assert_allclose(ahead.mean[:, 0], [0, 3 * Y.mean()], atol=1e-12)


@pytest.mark.parametrize("entries", [14, 15])
def test_future_inputs_replace_the_last_ones(entries):
    model = jaxkf.LinearModel(1.0, 1.0, 1.0, 1.0, control=[1.0], inputs=np.zeros(entries))
    inputs = np.r_[np.zeros(entries - 3), 1.0, 2.0, 3.0]
    expected = jaxkf.forecast(model.replace(inputs=inputs), Y, 3)
    assert_array_equal(jaxkf.forecast(model, Y, 3, inputs=inputs[-3:]).mean, expected.mean)
    with pytest.raises(ValueError, match="for another horizon"):
        jaxkf.forecast(model, Y, 6, inputs=np.ones(6))


def test_the_flat_states_are_known_when_the_prior_is_traced():
    spec, seen = (c.autoregression() + c.trend()).fix(level_var=0, slope_var=0), []
    params = dict.fromkeys(spec.names, 0.5)
    jax.eval_shape(lambda p: seen.append(initial_of(spec.model(p).prior).diffuse_states), params)
    assert seen == [(1, 2)]


@pytest.mark.parametrize("tracers", [1, 53])
def test_a_large_list_with_tracers_takes_few_operations(tracers):
    def rows(x):
        return [[x if i == j < tracers else i - j for j in range(53)] for i in range(53)]

    def matrix(x):
        return as_array("F", rows(x), np.float32)

    assert len(jax.make_jaxpr(matrix)(0.5).eqns) < 12
    value, slope = jax.jvp(matrix, (0.5,), (1.0,))
    assert_array_equal(value, rows(0.5))
    assert_array_equal(slope, np.diag(np.arange(53) < tracers))


def test_lists_may_hold_traced_rows_but_must_be_rectangular():
    found = jax.jit(lambda x: as_array("F", [x, np.ones(2), (x[1], 3)], float))(jnp.array([4, 5]))
    assert_array_equal(found, [[4, 5], [1, 1], [5, 3]])
    for bad in (lambda x: [[x, 1], [2]]), (lambda x: [x, 1j]), (lambda x: [x, None]):
        with pytest.raises(ValueError, match="F must be a rectangular array"):
            jax.jit(lambda x, bad=bad: as_array("F", bad(x), float))(1.0)
