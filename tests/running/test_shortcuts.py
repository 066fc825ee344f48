"""Far from zero and with gaps at every other step, a shortcut changes the program and no answer."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxkf
from jaxkf import components as c
from jaxkf._fitting.structural import structural_job
from jaxkf._statespace.terms import likelihood_terms, terms_for_series
from jaxkf._switches import forcing

from .test_choices import PLAIN

STEPS = 32
rng = np.random.default_rng(0)
WHOLE = 0.3 * rng.normal(size=(2, STEPS, 1)).cumsum(axis=1) + rng.normal(size=(2, STEPS, 2))
GAPPY = WHOLE.copy()
GAPPY[:, ::2, 1] = np.nan


def sensors(offset):
    """Two sensors of one level, which is at the offset."""
    return jaxkf.LinearModel(1.0, 0.1, [[1.0], [1.0]], [1.0, 2.0], jaxkf.Gaussian(offset, 100.0))


def likelihood(offset, y):
    return jaxkf.log_likelihood(sensors(offset), y)


def traced_prior(offset, y):
    prior = jaxkf.Gaussian(offset, jnp.nan_to_num(0 * y[0, 0]) + 100.0)
    return jaxkf.log_likelihood(sensors(offset).replace(prior=prior), y)


def season(offset, y):
    spec = c.level() + c.seasonal(5)
    return jaxkf.smooth(spec.model(dict.fromkeys(spec.names, 0.5)), y[:, 1]).mean[:, 1:]


def matern(offset, y):
    spec = c.level() + c.matern(np.arange(STEPS) ** 1.1)
    return jaxkf.log_likelihood(spec.model(dict.fromkeys(spec.names, 0 * offset + 2)), y[:, 1])


def as_a_fit_sees_it(spec, form):
    def value(offset, y):
        job = structural_job(spec, {}, y[None, :, 1:], form)
        problem = job.models.problem(job.panel, None)
        params = problem.space.params(problem.space.guess)
        return problem.terms_for_series(problem.panel[0])(params).log_likelihood

    return value


# For each shortcut, a task that takes it, and the other choices that it needs.
TASKS = {
    "collapsed": (lambda offset, y: likelihood_terms(sensors(offset), y).log_likelihood, {}),
    "settled_gains": (likelihood, {"branches": True}),
    "well_conditioned": (likelihood, {"branches": True}),
    "shared_covariances": (likelihood, {}),
    "finite_prior": (traced_prior, {}),
    "lags": (season, {}),
    "in_the_step": (matern, {"entries": True}),
    "gains_in_advance": (as_a_fit_sees_it(c.level() + c.seasonal(3), "factored"), {}),
    "fewest_states": (as_a_fit_sees_it(c.arima((1, 1, 0)), "covariance"), {}),
}


@pytest.mark.parametrize("name", TASKS)
@pytest.mark.slow_except("collapsed")
def test_on_and_off(name):
    (task, others), programs = TASKS[name], []
    for value in True, False:
        with forcing(**PLAIN | others | {name: value}):
            function = jax.vmap(lambda *args: task(*args), (None, 0))
            programs.append(jax.jit(function).lower(0.0, GAPPY))
    assert programs[0].as_text() != programs[1].as_text(), "the shortcut was not taken"
    on, off = (program.compile() for program in programs)
    for Y in GAPPY, WHOLE:
        for offset in 0.0, 1013.0, -1e9:
            assert_allclose(on(offset, Y + offset), off(0.0, Y), 1e-6, 1e-5)


@pytest.mark.parametrize(("pressure", "wander"), [(1013.0, 1e-3), (101.3, 1.0)])
@pytest.mark.slow
def test_a_second_barometer_that_is_read_half_as_often(pressure, wander, dtype):
    rng, variances = np.random.default_rng(0), np.array([2.5e-3, 2.5e-3], dtype)
    y = pressure + rng.normal(0, wander**0.5, (400, 1)).cumsum(axis=0)
    y = (y + rng.normal(0, 0.05, (400, 2))).astype(dtype)
    y[::2, 1] = np.nan
    model = jaxkf.LinearModel(1, wander, [[1], [1]], variances, jaxkf.Gaussian(pressure, 100))
    fit = jaxkf.fit(model, y)
    assert fit.ok
    assert_allclose(fit.log_likelihood, jaxkf.log_likelihood(fit.model, y), atol=0.1)
    assert fit.log_likelihood > jaxkf.log_likelihood(model, y) - 0.1
    assert_allclose(fit.params["observation_cov"].sum(), variances.sum(), 0.25)


def test_a_search_keeps_the_outputs_that_its_start_counts():
    y = np.random.default_rng(0).normal(size=(20, 2))

    def model(variances):
        return jaxkf.LinearModel(0.5, 1.0, [[1.0], [1.0]], variances, jaxkf.Gaussian(0.0, 1.0))

    @jax.jit
    def value(start, variances):
        return terms_for_series(model(start), y, "factored", None)(model(variances)).log_likelihood

    one_blind, both_seen = np.array([2.0, np.inf]), np.array([2.0, 3.0])
    for variances in one_blind, both_seen:
        assert_allclose(value(variances / 2, variances), jaxkf.log_likelihood(model(variances), y))
    # Dropping an output would raise the likelihood, so an overflow must not pass for a gain.
    assert np.isnan(value(both_seen, one_blind))
