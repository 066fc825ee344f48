"""Fits of many parameters. Small models are forced down their path, beside the general fit."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose

import jaxkf
from jaxkf import Status
from jaxkf._fitting import fits, large
from jaxkf._fitting.fits import job_of
from jaxkf._statespace.trials.passes import Trials
from jaxkf._switches import forcing

from ..statespace import joint

TRIALS, STEPS, OUTPUTS = 12, 20, 6
F = np.array([[0.8, 0.3], [-0.3, 0.8]])
H = np.vstack([np.eye(2), np.random.default_rng(0).normal(size=(OUTPUTS - 2, 2))])


def simulated(seed=0, H=H, trials=TRIALS, steps=STEPS):
    """The signals, and the inputs that pushed the first state."""
    rng, x = np.random.default_rng(seed), np.zeros((trials, steps, 2))
    U, x[:, 0] = rng.normal(size=(trials, steps, 1)), rng.normal(size=(trials, 2))
    for t in range(1, steps):
        x[:, t] = x[:, t - 1] @ F.T + 0.5 * rng.normal(size=(trials, 2)) + U[:, t - 1] * [0.7, 0]
    return x @ H.T + 0.5, U


def with_noise(signals, seed=1):
    return signals + 0.6 * np.random.default_rng(seed).normal(size=signals.shape)


def with_gaps(Y, kind):
    Y, rng = Y.copy(), np.random.default_rng(2)
    if kind == "scattered":
        Y[rng.random(Y.shape) < 0.2], Y[3] = np.nan, np.nan
    if kind == "shared":
        Y[:, 0], Y[:, 5:8], Y[:, 11, 2] = np.nan, np.nan, np.nan
    if kind == "rows":
        Y[rng.random(Y.shape[:2]) < 0.2] = np.nan
    Y[np.arange(Y.shape[1]) >= rng.integers(9, Y.shape[1] + 1, (len(Y), 1))] = np.nan
    return Y


def build(p, u):
    """The first two rows of H are fixed, so that every parameter is determined."""
    loadings = jnp.concatenate([jnp.eye(2, dtype=p["H"].dtype), p["H"]])
    prior = jaxkf.Gaussian(p["mean"], p.get("P", 1.0))
    more = {"control": p["B"], "inputs": u, "observation_offset": p["d"]}
    if "R" not in p:
        more["family"] = jaxkf.families.negative_binomial(p["dispersion"])
    return jaxkf.LinearModel(p["F"], p["Q"], loadings, p.get("R", 0.0), prior, **more)


def starts(**others):
    free = {"F": 0.5 * np.eye(2), "H": np.ones((OUTPUTS - 2, 2)), "B": np.zeros(2)}
    noise = {"Q": jaxkf.covariance(np.eye(2)), "R": jaxkf.positive(np.ones(OUTPUTS))}
    found = free | noise | {"d": np.zeros(OUTPUTS), "mean": np.zeros(2)} | others
    return {name: x for name, x in found.items() if x is not None}


@pytest.fixture
def only_large(monkeypatch):
    """The large fit is taken, and cannot go back to the general one."""
    monkeypatch.setattr(fits, "_on_devices", None)
    with forcing(large_fit=True):
        yield


def at_a_random_point(params, Y, U):
    job = job_of(build, params, Y, None, many=True, inputs=U)
    problem, panel = job.models.as_large(job.panel, job.length)
    data = large.prepared(Trials.have_same_gaps(np.isnan(Y)), False, problem, panel)
    point = data.starts[0] + np.random.default_rng(3).normal(0, 0.2, job.models.size)
    return problem.decode, point, large.likelihood(problem, data.trials, point, data.signal)


def slope_by_differences(function, point, step=1e-5):
    direction = np.random.default_rng(4).normal(size=point.shape)
    up, down = (function(point + x * direction) for x in (step, -step))
    return direction, (up - down) / (2 * step)


@pytest.mark.slow_except("shared")
@pytest.mark.thorough_for("rows")
@pytest.mark.parametrize("gaps", ["shared", "scattered", "rows"])
def test_the_likelihood_and_its_gradient_are_those_of_one_dense_gaussian(gaps):
    signals, U = simulated()
    Y, params = with_gaps(with_noise(signals), gaps), starts(P=jaxkf.covariance(np.eye(2)))
    if gaps == "rows":  # The noise is correlated, and one state has none.
        params |= {"R": jaxkf.covariance(np.eye(OUTPUTS)), "Q": jaxkf.positive(1.0)}
    decode, point, found = at_a_random_point(params, Y, U)

    def dense(point):
        p = jax.tree.map(np.asarray, decode(point))
        p["Q"], p["R"] = (
            x if x.ndim == 2 else x * np.eye(n) for x, n in ((p["Q"], 2), (p["R"], 6))
        )
        p["H"] = np.vstack([np.eye(2), p["H"]])
        series = ((y, u) for y, u in zip(Y, U, strict=True) if not np.isnan(y).all())
        return -sum(joint.posterior(p | {"c": u * p["B"]}, y)[0] for y, u in series)

    direction, slope = slope_by_differences(dense, np.asarray(point))
    assert_allclose(found.loss, dense(point), 1e-11)
    assert_allclose(found.gradient @ direction, slope, 1e-7)


@pytest.mark.slow
def test_under_a_family_they_are_those_of_laplaces_approximation():
    signals, U = simulated()
    Y = with_gaps(np.random.default_rng(1).poisson(np.exp(signals / 2)).astype(float), "scattered")
    decode, point, found = at_a_random_point(starts(R=None, dispersion=jaxkf.positive(0.2)), Y, U)

    @jax.jit
    def general(point):
        return -jax.vmap(lambda y, u: jaxkf.log_likelihood(build(decode(point), u), y))(Y, U).sum()

    direction, slope = slope_by_differences(general, np.asarray(point))
    assert_allclose(found.loss, general(point), 1e-8)
    assert_allclose(found.gradient @ direction, slope, 1e-5)


@pytest.mark.slow
def test_it_finds_the_maximum_and_the_errors_that_the_general_fit_does(capsys):
    signals, U = simulated(trials=30)
    Y = with_gaps(with_noise(signals), "none")
    U[np.isnan(Y[..., 0])] = np.nan
    expected = jaxkf.fit_shared(build, Y, params=starts(), inputs=U)
    assert expected.ok and not capsys.readouterr().err
    assert_allclose(expected.params["B"], [0.7, 0], atol=0.1)
    for dtype, close in (np.float64, 1e-3), (np.float32, 0.05):
        with forcing(large_fit=True), jax.enable_x64(dtype is np.float64):
            y, u = Y.astype(dtype), U.astype(dtype)
            fit = jaxkf.fit_shared(build, y, params=starts(), inputs=u, progress=True)
        assert fit.ok and fit.steps != expected.steps
        assert f"log-likelihood {float(fit.log_likelihood):.2f}" in capsys.readouterr().err
        (found, right), errors = map(flat, (fit.params, expected.params)), flat(expected.std_errors)
        assert np.max(abs(found - right) / errors) < close
        assert_allclose(flat(fit.std_errors), errors, 0.05)
        assert_allclose(*([x.log_likelihood, x.aic, x.bic] for x in (fit, expected)), atol=close)


def flat(tree):
    return np.concatenate([np.ravel(x).astype(float) for x in jax.tree.leaves(tree)])


def parts_to_learn(outputs, dtype=np.float64):
    """A start that knows nothing: two equal states that no output sees."""
    parts = {
        "transition": 0.5 * np.eye(2),
        "transition_cov": np.eye(2),
        "observation": np.zeros((outputs, 2)),
        "observation_cov": np.ones(outputs),
        "observation_offset": np.zeros(outputs),
        "control": np.zeros(2),
    }
    parts = {name: x.astype(dtype) for name, x in parts.items()}
    parts["prior"] = jaxkf.Gaussian(np.zeros(2, dtype), 1.0)
    return jaxkf.LinearModel(**parts, inputs=np.zeros(40, dtype)), parts


@pytest.mark.slow
def test_a_whole_system_is_learned_up_to_a_change_of_basis_in_any_units(monkeypatch):
    monkeypatch.setattr(fits, "_on_devices", None)
    loadings = np.random.default_rng(5).normal(size=(30, 2))
    signals, U = simulated(H=loadings, trials=50, steps=40)
    Y, heights = with_noise(signals), []
    with jax.enable_x64(False):
        model, parts = parts_to_learn(30, np.float32)
        for unit, origin in (1, 0), (1e3, 1e5), (1e-3, 0):
            y = (unit * Y + origin).astype(np.float32)
            fit = jaxkf.fit_shared(model, y, params=parts, inputs=U.astype(np.float32))
            assert fit.status == Status.RIDGE, (unit, fit.status)
            heights.append(float(fit.log_likelihood) + Y.size * np.log(unit))
            roots = np.sort(np.linalg.eigvals(fit.model.transition))
            assert_allclose(roots, np.sort(np.linalg.eigvals(F)), atol=0.03)
            assert_allclose(fit.params["observation_cov"], 0.36 * unit**2, 0.15)
            relative = fit.std_errors["observation_cov"] / fit.params["observation_cov"]
            assert_allclose(relative, (2 / 2000) ** 0.5, 0.25)
            assert np.isinf(fit.std_errors["observation"]).all()
    assert np.ptp(heights) < 0.5
    stored = pickle.loads(pickle.dumps(fit))
    assert stored.forecast(y[0], 2, inputs=np.zeros(2)).mean.shape == (2, 30)


def thirty_outputs(seed):
    loadings = np.random.default_rng(seed).normal(size=(30, 2))
    signals, U = simulated(seed, H=loadings, trials=50, steps=40)
    return with_noise(signals).astype(np.float32), U.astype(np.float32)


def learned(Y, U, **more):
    with jax.enable_x64(False):
        model, parts = parts_to_learn(30, np.float32)
        return jaxkf.fit_shared(model, Y, params=parts | more, inputs=U)


@pytest.mark.slow
@pytest.mark.thorough_for("True")
@pytest.mark.parametrize("with_offset", [False, True])
def test_inputs_far_from_zero_reach_the_same_maximum(with_offset, only_large):
    Y, U = thirty_outputs(5)
    more = {"transition_offset": np.zeros(2, np.float32)} if with_offset else {}
    usual = learned(Y, U - U.mean(), **more)
    for origin in 20, -300:
        fit = learned(Y, U + origin, **more)
        assert fit.status == Status.RIDGE
        assert abs(fit.log_likelihood - usual.log_likelihood) < 0.5, origin


@pytest.mark.slow
@pytest.mark.parametrize("value", [0.0, 5.3])
def test_an_output_that_never_moves_leaves_the_others_alone(value, only_large):
    Y, U = thirty_outputs(5)
    is_silent = np.arange(30) == 3
    fit, without = (learned(np.where(is_silent, np.float32(x), Y), U) for x in (value, np.nan))
    assert fit.status == Status.CONSTANT
    assert abs(fit.log_likelihood - without.log_likelihood) < 0.1
    assert_allclose(fit.model.observation[3], 0, atol=1e-5)
    assert_allclose(fit.model.observation_offset[3], value, atol=1e-4)


@pytest.mark.thorough
def test_a_neuron_that_never_fires_leaves_the_others_alone(only_large):
    signals, U = simulated()
    counts = np.random.default_rng(1).poisson(np.exp(signals / 2))
    params, is_silent = starts(R=None, dispersion=jaxkf.positive(0.2)), np.arange(OUTPUTS) == 3
    fit, without = (
        jaxkf.fit_shared(build, np.where(is_silent, x, counts), params=params, inputs=U)
        for x in (0, np.nan)
    )
    assert fit.status == Status.UNBOUNDED
    assert abs(fit.log_likelihood - without.log_likelihood) < 0.1
    assert 0.1 < np.exp(fit.params["d"][3]) * TRIALS * STEPS < 1


@pytest.mark.slow
def test_fixed_loadings_of_any_sign_give_the_maximum_of_free_ones(only_large):
    for seed in 0, 1, 2, 4, 5, 6:  # In seed 3 those two outputs see nearly the same state.
        Y, U = thirty_outputs(seed)
        params = starts(
            H=np.zeros((28, 2)),
            d=np.zeros(30),
            R=jaxkf.positive(np.ones(30)),
            P=jaxkf.covariance(np.eye(2)),
        )
        with jax.enable_x64(False):
            fit = jaxkf.fit_shared(build, Y, params=params, inputs=U)
        assert fit.log_likelihood > learned(Y, U).log_likelihood - 0.5, seed


@pytest.mark.thorough
def test_it_works_under_jit_and_has_the_derivatives_of_a_maximum(only_large):
    signals, U = simulated()
    Y = with_noise(signals)

    def results(scale):
        fit = jaxkf.fit_shared(build, Y * scale, params=starts(), inputs=U)
        return jnp.stack([fit.log_likelihood, fit.params["R"][0]])

    found, slopes = jax.jit(lambda x: jax.jvp(results, (x,), (1.0,)))(1.0)
    assert_allclose(found, results(1.0), 1e-5)
    assert_allclose(slopes, (results(1.01) - results(0.99)) / 0.02, 2e-3)


@pytest.mark.thorough
def test_an_output_without_noise_is_left_to_the_general_fit():
    signals, U = simulated()
    Y = with_noise(signals)
    Y[..., 0] = signals[..., 0]
    with forcing(large_fit=True):
        fit = jaxkf.fit_shared(build, Y, params=starts(), inputs=U)
    expected = jaxkf.fit_shared(build, Y, params=starts(), inputs=U)
    assert fit.ok
    assert_allclose(fit.log_likelihood, expected.log_likelihood, atol=1e-3)


@pytest.mark.thorough
@pytest.mark.parametrize("kind", ["function", "factors"])
def test_under_a_trace_a_strong_season_does_not_hide_that_float32_is_too_coarse(kind, only_large):
    rng, wave = np.random.default_rng(0), 30 * np.sin(np.arange(200) * 2.0)
    y = wave[:, None] * rng.uniform(1, 2, 12) + rng.normal(size=(200, 12))
    turn = np.array([[np.cos(2.0), np.sin(2.0)], [-np.sin(2.0), np.cos(2.0)]])

    def status(y):
        if kind == "factors":
            return jaxkf.fit(jaxkf.components.factors(12, 1, order=2), y).status
        parts = {"observation": rng.normal(size=(12, 2)), "observation_offset": np.zeros(12)}
        parts["observation_cov"] = np.ones(12)
        model = jaxkf.LinearModel(turn, 1e-4, **parts, prior=jaxkf.Gaussian(np.zeros(2), 1.0))
        return jaxkf.fit(model, y, params=parts).status

    with jax.enable_x64(False):
        near, far = map(jax.jit(status), np.array([y, y + 3e6], np.float32))
    assert near != Status.IMPRECISE and far == Status.IMPRECISE


@pytest.mark.thorough
def test_too_few_steps_and_a_constant_output_are_reported(only_large):
    signals, U = simulated(trials=30)
    Y = with_noise(signals)
    fit = jaxkf.fit_shared(build, Y, params=starts(), inputs=U, max_steps=3)
    assert fit.status == Status.NOT_CONVERGED and fit.steps == 3
    Y[..., 4] = 0
    assert jaxkf.fit_shared(build, Y, params=starts(), inputs=U).status == Status.CONSTANT


def test_bad_inputs_are_refused():
    signals, U = simulated()
    with pytest.raises(ValueError, match="first axis of 12 series"):
        jaxkf.fit_shared(build, signals, params=starts(), inputs=U[0])
    with pytest.raises(ValueError, match="inputs"):
        jaxkf.fit_shared(build, signals, params=starts(), inputs=np.where(U > 2, np.nan, U))
    with pytest.raises(ValueError, match="components take no inputs"):
        jaxkf.fit_shared(jaxkf.components.level(), signals[..., 0], inputs=U)


@pytest.mark.slow
def test_inputs_may_change_any_part_of_a_model():
    rng = np.random.default_rng(0)
    sizes = rng.uniform(0.5, 3, 70)
    Y = rng.normal(size=(70, 10)) * sizes[:, None]

    def noise(variance, size):
        return jaxkf.LinearModel(0.0, 0.0, 0.0, variance * size**2, jaxkf.Gaussian(0.0, 1.0))

    with forcing(large_fit=True):
        fit = jaxkf.fit_shared(noise, Y, params=jaxkf.positive(3.0), inputs=sizes)
    assert_allclose(ravel_pytree(fit.params)[0], np.mean((Y / sizes[:, None]) ** 2), 1e-5)
    assert_allclose(fit.model.observation_cov, fit.params * sizes[0] ** 2)
