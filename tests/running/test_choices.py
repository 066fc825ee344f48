"""No plan and no shortcut changes an answer. Each is forced by name, against the dense Gaussian."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxkf
from jaxkf import components as c
from jaxkf._running import pooled_while
from jaxkf._statespace.terms import likelihood_terms
from jaxkf._switches import CHOICES, forcing

from ..statespace import exact, joint

# There are two states and their lags. The outputs see their differences, and never their sums.
F = np.array([[0.5, 0.25, 0.25, 0], [0.25, 0.5, 0, 0.25], [1, 0, 0, 0], [0, 1, 0, 0]])
H = np.array([[1, -1, 0, 0], [0.5, -0.5, 1, -1]])
PRIORS = {"flat": np.array([1e8, 1e8, np.inf, 1.0]), "finite": np.array([1e8, 1e8, 1e-10, 1.0])}
STEPS, SERIES = 36, 3
RATES = np.array([1.0, -0.5, 0.0, 0.0]), np.array([0.3, -0.8])


def variances(seed):
    """Those of the transition and of the outputs. The first few are the hardest."""
    known = [[1e-10, 1e-10, 1e-7, 1e-7], [1e-10, 1e8, 1e-10, 1.0], [1e-6, 1e-6, 1e-10, 1e-8]]
    drawn = 10 ** np.random.default_rng(seed).uniform(-10, 8, 4)
    both = np.array(known[seed]) if seed < len(known) else drawn
    return np.append(both[:2], [0.0, 0.0]), both[2:]


@functools.cache
def problem(seed, prior):
    """A model and series from it, with gaps if the seed is odd; and the last series' answers."""
    rng, (Q, R), P = np.random.default_rng(seed), variances(seed), PRIORS[prior]
    x, rows = rng.normal(size=(SERIES, 4)) * np.sqrt(np.minimum(P, 1e4)), []
    for _ in range(STEPS):
        rows.append(x @ H.T + rng.normal(size=(SERIES, 2)) * np.sqrt(R))
        x = x @ F.T + rng.normal(size=x.shape) * np.sqrt(Q)
    Y = np.stack(rows, axis=1)
    if seed % 2:
        Y[:, 1:][rng.random(Y[:, 1:].shape) < 0.03] = np.nan
    parts = exact.Parts(F, Q, H, R, P)
    value, mean, var = exact.smoothed(parts, Y[-1])
    answers = {"value": value, "slope": exact.slope(parts, Y[-1], RATES), "mean": mean, "var": var}
    return Q, R, Y, answers


def gradient(model_at, y):
    value, slope = jax.value_and_grad(lambda t: jaxkf.log_likelihood(model_at(t), y))(0.0)
    return {"value": value, "slope": slope}


def likelihood(model_at, y):
    return {"value": jaxkf.log_likelihood(model_at(0.0), y)}


def smoother(model_at, y):
    found = jaxkf.smooth(model_at(0.0), y)
    return {"value": found.log_likelihood, "mean": found.mean, "var": found.std**2}


@functools.cache
def program(task, traced_prior, choices):
    """A task over a batch, compiled under some choices, and its text."""

    def one_series(Q, R, P, y):
        def model_at(t):
            # The lags have no noise, and the loops are told so.
            of_Q = [Q[i] * jnp.exp(t * RATES[0][i]) for i in range(2)] + [0.0, 0.0]
            prior = jaxkf.Gaussian(np.zeros(4), P if traced_prior else PRIORS["flat"])
            return jaxkf.LinearModel(F, of_Q, H, R * jnp.exp(t * RATES[1]), prior)

        return task(model_at, y)

    Q, R, Y, _ = problem(0, "flat")
    axes = None, None, 0 if traced_prior else None, 0
    with forcing(**dict(choices)):
        lowered = jax.jit(jax.vmap(one_series, axes)).lower(Q, R, np.ones((SERIES, 4)), Y)
    return lowered.compile(), lowered.as_text()


def check(task, choices, *, traced_prior=False, seeds=range(6)):
    """Compare a task under some choices with the exact answers, and return its program's text."""
    run, text = program(task, traced_prior, tuple(sorted(choices.items())))
    for seed in seeds:
        prior = "finite" if traced_prior and seed % 3 else "flat"
        Q, R, Y, expected = problem(seed, prior)
        found = jax.tree.map(lambda x: x[-1], run(Q, R, np.tile(PRIORS[prior], (SERIES, 1)), Y))
        # Standard deviations 1e9 apart leave float64 seven digits of the smaller.
        errors = {"value": 1e-5, "slope": 1e-4, "var": 1e-5 * expected["var"]}
        errors["mean"] = 1e-5 * np.sqrt(expected["var"])
        for name, x in found.items():
            worst = np.max(abs(x - expected[name]) / errors[name])
            assert worst <= 1, f"the {name} of problem {seed} is {worst:.1g} times too far out"
    return text


OF_FITS = {"gains_in_advance": c.level() + c.seasonal(3), "fewest_states": c.arima((1, 1, 0))}
OF_FITS["brief"] = c.level() + c.seasonal(3)
PLAIN = dict.fromkeys(CHOICES, False) | {"compiler": True, "closed_form_score": True}
# For each choice, a task to which it matters, and the other choices that it needs.
NEEDS = {
    "compiler": (gradient, {}),
    "accelerator": (likelihood, {"series_last": True}),
    "entries": (gradient, {}),
    "unrolled_steps": (gradient, dict.fromkeys(["accelerator", "series_last", "entries"], True)),
    "delayed_qr": (smoother, {}),
    "branches": (gradient, {}),
    "lapack": (smoother, {}),
    "checkpoint": (gradient, {"closed_form_score": False}),
    "closed_form_score": (gradient, {}),
    "series_last": (likelihood, {}),
    "chunks": (likelihood, {}),
    "settled_gains": (gradient, {"branches": True}),
    "lags": (smoother, {}),
    "shared_covariances": (likelihood, {}),
    "finite_prior": (likelihood, {}),
}


TESTED_APART = *OF_FITS, "pool", "collapsed", "in_the_step", "well_conditioned", "large_fit"
TESTED_APART += ("closed_form_smoother",)


@pytest.mark.parametrize("name", [name for name in CHOICES if name not in TESTED_APART])
@pytest.mark.slow_except(
    "compiler",
    "closed_form",
    "branches",
    "settled",
    "lags",
    "shared",
    "series_last",
    "chunks",
    "unrolled",
)
def test_each_choice_on_and_off(name):
    task, others = NEEDS[name]
    on, off = (
        check(task, PLAIN | others | {name: value}, traced_prior=name == "finite_prior")
        for value in (True, False)
    )
    assert on != off, "the choice made no difference to the program"


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.slow
@pytest.mark.thorough_for("0", "2", "3", "4", "5")
def test_choices_together(seed):
    rng = np.random.default_rng(seed)
    choices = {name: bool(rng.random() < 0.6) for name in CHOICES}
    choices |= {"compiler": True, "accelerator": seed % 4 == 3, "entries": seed % 3 == 0}
    task = smoother if seed % 2 else gradient
    check(task, choices, traced_prior=seed == 4, seeds=range(12))


@pytest.mark.parametrize("name", OF_FITS)
@pytest.mark.slow
def test_each_shortcut_of_a_fit_on_and_off(name):
    rng, spec = np.random.default_rng(0), OF_FITS[name]
    for offset in 0, 0, 1e3, -1e6:
        y = rng.normal(size=24).cumsum() + rng.normal(size=24) + np.tile(rng.normal(size=3), 8)
        y[7:19:2] = np.nan if offset else y[7:19:2]
        unit, fits = 10 ** rng.uniform(-5, 4), []
        y *= unit
        for value in True, False:
            with forcing(**{name: value}):
                fits.append(jaxkf.fit(spec, y + offset * unit))
        for fit in fits:
            assert fit.ok
            assert_allclose(fit.log_likelihood, dense_log_likelihood(fit.model, y), 1e-8)
        assert_allclose(fits[0].log_likelihood, fits[1].log_likelihood, atol=1e-5)


@pytest.mark.slow
def test_collapsed_outputs_on_and_off():
    """The noise runs from 1e-10 to 1e8, and some rows have fewer values than factors."""
    rng, spec = np.random.default_rng(0), c.factors(6, count=2)
    y = rng.normal(size=(12, 6)) + 3
    y[rng.random(y.shape) < 0.3], y[4], y[7, 1:] = np.nan, np.nan, np.nan
    params = {
        "observation_var": np.array([1e-10, 1, 0.3, 1e8, 2, 1e-3]),
        "factors_loadings": rng.normal(size=(6, 2)),
        "factors_coefficients": np.array([[[0.5, 0.2], [0.0, -0.4]]]),
        "factors_constant": rng.normal(size=6),
    }
    found = []
    for value in True, False:
        with forcing(collapsed=value):
            run = jax.value_and_grad(lambda p: likelihood_terms(spec.model(p), y).log_likelihood)
            found.append(jax.jit(run)(params))
    model = spec.model(params)
    parts = {"F": model.transition, "Q": np.diag(model.transition_cov), "H": model.observation}
    parts |= {"R": np.diag(model.observation_cov), "c": np.zeros(3), "d": np.zeros(6)}
    parts |= {"mean": model.prior.mean, "P": model.prior.cov, "flat": np.zeros((3, 0))}
    assert_allclose([x[0] for x in found], joint.posterior(parts, y)[0], 1e-7)
    jax.tree.map(lambda a, b: assert_allclose(a, b, 1e-4, 1e-12), *found)


@pytest.mark.parametrize("case", ["alone", "beside a level", "two"])
@pytest.mark.slow_except("alone")
def test_matern_in_the_step_on_and_off(case):
    rng = np.random.default_rng(0)
    times = np.cumsum(10 ** rng.uniform(-6, 3, 20) * (rng.random(20) > 0.2))
    y = np.where(np.arange(20) % 9 == 1, np.nan, rng.normal(size=20))
    spec = {
        "alone": c.matern(times, 2.5),
        "beside a level": c.level() + c.matern(times),
        "two": c.matern(times, 0.5) + c.matern(times**0.5),
    }[case]
    names = list(spec._parameters())
    values, texts = 10 ** rng.uniform(-2, 2, (3, len(names))), []

    def model(row):
        return spec.model(dict(zip(names, row, strict=True)))

    for value in True, False:
        with forcing(in_the_step=value, entries=True):
            run = jax.jit(jax.vmap(lambda row: jaxkf.log_likelihood(model(row), y))).lower(values)
        expected = [jaxkf.log_likelihood(model(row), y) for row in values]
        assert_allclose(run.compile()(values), expected, 1e-11)
        texts.append(run.as_text())
    assert texts[0] != texts[1], "the choice made no difference to the program"


def test_a_root_is_left_out_only_where_that_loses_nothing():
    """Over wide ranges of every variance, with gaps, and with states that may grow unseen."""
    rng, turn = np.random.default_rng(0), np.linalg.qr(np.arange(16.0).reshape(4, 4) % 5)[0]

    def both(F, Q, R, y):
        def run(Q, form="factored"):
            model = jaxkf.LinearModel(F, Q, H, R, jaxkf.Gaussian(np.zeros(4), 1.0))
            return jaxkf.log_likelihood(model, y, form=form)

        return jax.value_and_grad(run)(Q), run(Q, "covariance")

    def draw():
        level, spread = rng.uniform(-12, 2), rng.choice([0.5, 2, 4])
        Q, R = (10 ** (level + rng.uniform(-spread, spread, size)) for size in (4, 2))
        Q = turn * Q @ turn.T
        y = rng.normal(size=(STEPS, 2)) * np.sqrt(R)
        y[rng.random(y.shape) < 0.2] = np.nan
        return F * rng.choice([0.8, 1.0, 1.7]), Q, R, y

    cases, found = [draw() for _ in range(200)], []
    for value in True, False:
        with forcing(**PLAIN | {"branches": True, "well_conditioned": value}):
            run = jax.jit(lambda *case: both(*case))
            found.append([run(*case) for case in cases])
    kinds = set()
    for ((value, slope), classical), ((expected, expected_slope), _) in zip(*found, strict=True):
        assert_allclose(value, expected, 1e-13, 1e-11)
        assert_allclose(slope, expected_slope, 0, 1e-9 * abs(expected_slope).max())
        kinds.add((bool(value == expected), bool(np.isclose(classical, expected, 1e-9, 0))))
    # Some took the shortcut, and the covariance form would have been wrong for others.
    assert {(False, True), (True, False)} <= kinds


@pytest.mark.slow
def test_a_pool_of_fits_on_and_off():
    rng, fits = np.random.default_rng(0), []
    Y = rng.normal(size=(7, 20)).cumsum(axis=1) + rng.normal(size=(7, 20))
    for value in True, False:
        with forcing(pool=value):
            fits.append(jax.jit(jax.vmap(lambda y: jaxkf.fit(c.level(), y)))(Y))
    assert_allclose(*(fit.log_likelihood for fit in fits), 1e-9)
    for i, y in enumerate(Y):
        model = c.level().model({name: float(x[i]) for name, x in fits[0].params.items()})
        assert_allclose(fits[0].log_likelihood[i], dense_log_likelihood(model, y), 1e-8)


def test_a_slow_series_does_not_hold_the_others():
    """Each series counts down from its own number, and the host counts the steps that are taken."""
    needs, steps = np.r_[400.0, 0.0, np.full(254, 10.0)], []

    def one(x):
        steps.append(x.size)
        return np.ones_like(x)

    def step(left):
        return left - jax.pure_callback(one, left, left, vmap_method="expand_dims")

    count_down = jax.vmap(lambda start: pooled_while(lambda left: left > 0, step, start))
    with forcing(pool=True):
        assert not jax.jit(count_down)(needs).any()
    assert sum(steps) / len(needs) < 12  # Without a pool it would be 400.


def dense_log_likelihood(model, y):
    cov, H = np.array(model.prior.cov), np.reshape(model.observation, (1, -1))
    flat, size = np.isinf(np.diagonal(cov)), len(cov)
    Q = np.asarray(model.transition_cov)
    parts = {"F": np.asarray(model.transition), "Q": Q if Q.ndim == 2 else np.diag(Q), "H": H}
    parts |= {"R": np.reshape(model.observation_cov, (1, 1)), "c": np.zeros(size), "d": np.zeros(1)}
    parts |= {"mean": np.zeros(size), "P": np.where(np.isinf(cov), np.nanvar(y), cov)}
    return joint.posterior(parts | {"flat": np.eye(size)[:, flat]}, y[:, None])[0]


def test_an_unknown_choice_is_refused():
    with pytest.raises(ValueError, match="no choice named gains"), forcing(gains=True):
        pass
