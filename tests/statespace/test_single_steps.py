"""`predict` and `update` with a step's own parts, in loops long enough to take the quick way."""

import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxkf
from jaxkf._statespace import online

from . import joint

STEPS = 8


def test_parts_by_name_give_the_dense_gaussian_and_soon_skip_the_checks(monkeypatch):
    parts, y = joint.random_problem(0, 2, 2, STEPS, varying="FQcHd", flat=1)
    U, B = np.random.default_rng(0).normal(size=STEPS - 1), np.array([1.0, -2.0])
    model = joint.model_of(parts).replace(control=B, inputs=[0.0], transition=1.0)
    state, total = model.prior, 0.0
    for t in range(STEPS):
        if t == 5:
            monkeypatch.setattr(online, "_checked", None)
        state, value = jaxkf.update(model, state, y[t], t, observation=parts["H"][t])
        total += value
        if t < STEPS - 1:
            state = jaxkf.predict(model, state, step=t, inputs=U[t], transition=parts["F"][t])
    value, mean, cov = joint.smoothed(parts | {"c": parts["c"] + np.outer(U, B)}, y)
    for pair in (total, value), (state.mean, mean[-1]), (state.cov, cov[-1]):
        assert_allclose(*pair, 1e-9)


@pytest.mark.slow
def test_a_nonlinear_loop_with_counts_is_the_filter(dtype):
    rng = np.random.default_rng(0)
    inputs = {"dt": rng.uniform(0.5, 1, STEPS), "mode": rng.integers(0, 2, STEPS)}
    exposure, y = rng.uniform(1, 3, STEPS), [3, 5, 0, np.nan, 7, 2, 4, 1]

    def moved(x, u):
        return x - u["dt"] * jnp.array([0.1, 0.5], x.dtype)[u["mode"]] * jnp.sin(x)

    def model_for(rows):
        own, family = (
            {k: x[rows] for k, x in inputs.items()},
            jaxkf.families.poisson(exposure[rows]),
        )
        prior = jaxkf.Gaussian(0.5, 0.3)
        return jaxkf.NonlinearModel(moved, 0.1, jnp.sinh, 0.0, prior, inputs=own, family=family)

    model, expected = model_for(slice(1)), jaxkf.filter(model_for(slice(None)), y)
    state, close = model.prior, 1e-4 if dtype is np.float32 else 1e-10
    for t in range(STEPS):
        state, value = jaxkf.update(model, state, float(y[t]), exposure=exposure[t])
        assert_allclose(value, expected.log_likelihoods[t], close, close)
        assert_allclose(state.mean, expected.mean[t], close)
        state = jaxkf.predict(model, state, inputs={k: x[t] for k, x in inputs.items()})


def warmed_up():
    model = jaxkf.LinearModel(1.0, 1.0, 1.0, 1.0, jaxkf.Gaussian(0.0, 1.0))
    state = model.prior
    for _ in range(5):
        state, _ = jaxkf.update(model, state, 1.0, observation_cov=2.0)
    return model, state


def test_the_quick_way_hands_back_whatever_is_unusual():
    model, state = warmed_up()
    with pytest.raises(ValueError, match="negative variance"):
        jaxkf.update(model, state, 1.0, observation_cov=-2.0)
    with pytest.raises(ValueError, match="infinite value"):
        jaxkf.update(model, state, np.inf, observation_cov=2.0)
    with pytest.raises(ValueError, match="transition is no part of this half"):
        jaxkf.update(model, state, 1.0, transition=2.0)
    with pytest.raises(ValueError, match="no axis of steps"):
        jaxkf.update(model, state, 1.0, observation_cov=np.ones((3, 1, 1)))
    assert_allclose(jaxkf.update(model, state, 9.0, observation_cov=np.inf)[0].mean, state.mean)
    flat, own = jaxkf.Gaussian([0.0], np.inf), jaxkf.Gaussian([0.0], 6.0)
    for prior, mean in (flat, 4.0), (own, 3.0):
        assert_allclose(jaxkf.update(model, prior, 4.0, observation_cov=2.0)[0].mean, mean)
    slope = jax.grad(
        lambda x: jaxkf.update(model, jaxkf.Gaussian([x], 6.0), 4.0, observation_cov=2.0)[1]
    )
    assert_allclose(slope(0.0), 0.5)


@pytest.mark.slow
def test_a_loop_that_wanders_far_from_zero_turns_to_float64():
    with jax.enable_x64(False):
        model, state = warmed_up()
        for _ in range(2):
            state, _ = jaxkf.update(model, state, 1e9 + 0.25, observation_cov=1e-30)
        assert state.mean[0] == pytest.approx(1e9 + 0.25, abs=1e-3)


def test_the_quick_way_does_not_keep_a_model_alive():
    model = weakref.ref(warmed_up()[0])
    gc.collect()
    assert model() is None
