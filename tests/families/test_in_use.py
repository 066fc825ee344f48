"""The families in the other public functions, and on data that they cannot fit."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxkf
from jaxkf import Status, components, families

from .grid import KINDS, exact, walk


def level(family, variance=0.02, prior=None):
    return jaxkf.LinearModel(1.0, variance, 1.0, 0.0, prior, family=family)


@pytest.mark.thorough
def test_single_steps_are_the_filter_with_several_outputs_and_a_flat_start():
    rng = np.random.default_rng(0)
    trials = rng.integers(0, 9, (12, 2)).astype(float)
    y = rng.binomial(trials.astype(int), 0.3).astype(float)
    y[3, 0] = np.nan
    H = [[1.0, 0.0], [1.0, 1.0]]
    model = jaxkf.LinearModel(np.eye(2), 0.1, H, 0.0, family=families.binomial(trials))
    filtered, state, total = jaxkf.filter(model, y), model.prior, 0.0
    for step, row in enumerate(y):
        state, share = jaxkf.update(
            model, jaxkf.predict(model, state) if step else state, row, step
        )
        total += share
    assert filtered.ok
    assert_allclose(state.cov, filtered.last.cov, 1e-8)
    assert_allclose(total, filtered.log_likelihood, 1e-8)
    assert abs(filtered.mean[-1] - jaxkf.smooth(model, y).mean[-1]).max() < 0.3
    assert np.all(filtered.expected.mean[4:] <= trials[4:])
    assert_allclose(filtered.innovations[4:], (y - filtered.expected.mean)[4:])


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.slow
def test_simulated_values_have_the_family_s_moments(kind):
    family, distribution, link = KINDS[kind]
    model = level(family(3.0), 0.0, jaxkf.Gaussian(float(link(3.0)), 0.0))
    y, truth = jaxkf.simulate(model, jax.random.key(0), 20_000)[1], distribution(link(3.0), 3.0)
    assert_allclose([y.mean(), y.var()], [truth.mean(), truth.var()], 0.05)
    assert_allclose(
        jaxkf.simulate(pickle.loads(pickle.dumps(model)), jax.random.key(0), 20_000)[1], y
    )


@pytest.mark.slow
def test_joint_draws_of_counts_agree_with_the_forecast():
    model, y = walk("negative_binomial", 3.0)
    ahead = jaxkf.forecast(model, y, 3)
    draws = np.asarray(ahead.sample(jax.random.key(0), 20_000))
    assert draws.shape == (20_000, 3, 1) and np.all(draws % 1 == 0)
    assert_allclose(draws.mean(axis=0), ahead.mean, 0.03)
    assert_allclose(draws.std(axis=0), ahead.std, 0.05)
    assert np.corrcoef(draws[:, :2, 0].T)[0, 1] > 0.1
    again = pickle.loads(pickle.dumps(ahead))
    assert_allclose(again.interval(0.8), ahead.interval(0.8))
    with pytest.raises(ValueError, match="inside the function"):
        again.sample(jax.random.key(0), 1)


@pytest.mark.slow
def test_paths_of_the_states_have_the_exact_moments():
    model, y = walk("poisson", 0.2)
    means, sds = exact("poisson", 0.2, model, y).smoothed
    paths = jaxkf.sample_paths(model, y, jax.random.key(0), 4000)[..., 0]
    assert np.max(abs(paths.mean(axis=0) - means) / sds) < 0.1
    assert_allclose(paths.std(axis=0), sds, 0.1)


@pytest.mark.slow
def test_exposure_for_the_steps_ahead():
    y, exposure = [4, 0, 9, 3], [1.0, 0.0, 2.0, 1.0]
    model = level(families.poisson(exposure), 0.0)
    ahead = jaxkf.forecast(model, y, 3, exposure=[1.0, 0.0, 10.0])
    assert_allclose(ahead.mean[:, 0], [4, 0, 40], 1e-3)
    assert np.all(np.array(ahead.interval())[:, 1] == 0)
    with pytest.raises(ValueError, match="exposure must have shape"):
        jaxkf.forecast(model, y, 3)
    constant = jaxkf.forecast(level(families.poisson(), 0.0), [4, 4, 4, 4], 3, exposure=2.0)
    assert_allclose(constant.mean, 8, 1e-3)


@pytest.mark.slow
def test_a_fit_finds_the_maximum_and_its_parts_add_up_to_the_signal():
    rng = np.random.default_rng(0)
    signal = 1.5 + rng.normal(0, 0.1, 120).cumsum() + np.tile([0.5, -0.5], 60)
    exposure = rng.uniform(1, 3, 126)
    y = rng.poisson(exposure[:120] * np.exp(signal) * rng.gamma(5, 0.2, 120)).astype(float)
    spec = components.level() + components.seasonal(2).fix(seasonal_var=0.0)
    fit = jaxkf.fit(spec.observed(families.negative_binomial(exposure=exposure)), y)
    assert fit.ok and fit.model.family.dispersion == fit.params["dispersion"]

    def height(dispersion, level_var):
        family = families.negative_binomial(dispersion, exposure[:120])
        return jaxkf.log_likelihood(spec.observed(family).model({"level_var": level_var}), y)

    best = np.array([fit.params["dispersion"], fit.params["level_var"]])
    assert_allclose(height(*best), fit.log_likelihood)
    assert all(
        height(*(best * (1 + x))) < fit.log_likelihood for x in 1e-3 * np.r_[np.eye(2), -np.eye(2)]
    )
    parts = fit.decompose(y)
    assert np.std(parts["level"].mean[:, 0] + parts["seasonal"].mean[:, 0] - signal) < 0.25
    assert jaxkf.forecast(pickle.loads(pickle.dumps(fit)).model, y, 6).ok


@pytest.mark.slow
def test_a_batch_of_fits_in_float32_with_some_that_cannot_be_fitted():
    rng = np.random.default_rng(0)
    Y = rng.poisson(np.exp(2 + rng.normal(0, 0.1, (100, 100)).cumsum(axis=1))).astype(np.float32)
    Y[0], Y[1, 5], Y[2, 5], Y[3] = 0, 2.5, -1, np.nan
    with jax.enable_x64(False):
        spec = components.level().observed(families.poisson())
        fits = jaxkf.batch(lambda y: jaxkf.fit(spec, y))(Y)
    assert fits.status[:4].name == ["UNBOUNDED", "INVALID_DATA", "INVALID_DATA", "NO_DATA"]
    assert np.all(fits.ok[4:]) and not any(np.isnan(x[0]).any() for x in jax.tree.leaves(fits))
    assert_allclose(np.median(fits.params["level_var"][4:]), 0.01, 0.15)


@pytest.mark.slow
def test_one_shape_is_learned_for_a_panel_from_a_model():
    rng = np.random.default_rng(0)
    Y = 1e6 * np.exp(rng.normal(0, 0.1, (40, 50)).cumsum(axis=1)) * rng.gamma(8, 1 / 8, (40, 50))
    fit = jaxkf.fit_shared(level(families.gamma()), Y)
    assert fit.ok and fit.params.keys() == {"shape", "transition_cov"}
    assert_allclose([fit.params["shape"], fit.params["transition_cov"]], [8, 0.01], 0.2)


@pytest.mark.slow
def test_what_a_custom_density_closes_over_is_learned():
    y = 1e4 + 30 * np.random.default_rng(0).normal(size=40)

    def build(variance):
        return level(
            families.custom(lambda y, s: jax.scipy.stats.norm.logpdf(y, s, variance**0.5)), 0.0
        )

    fit = jaxkf.fit(build, y, params=jaxkf.positive(100.0))
    assert fit.ok
    assert_allclose(fit.params, y.var(ddof=1), 1e-4)
    with pytest.raises(ValueError, match="sample\\(key, signal\\)"):
        jaxkf.forecast(fit.model, y, 1)


@pytest.mark.slow
def test_volatility_with_returns_of_exactly_zero():
    rng = np.random.default_rng(0)
    signal = -9 + np.sin(np.arange(200) / 20)
    y = np.round(np.exp(signal / 2) * rng.normal(size=200), 3)
    model = level(families.custom(lambda y, s: -(s + y**2 * jnp.exp(-s)) / 2))
    smoothed, filtered = jaxkf.smooth(model, y), jaxkf.filter(model, y)
    assert np.any(y == 0) and smoothed.ok and filtered.ok
    assert np.std(smoothed.mean[:, 0] - signal) < 0.4
    assert abs(smoothed.log_likelihood - filtered.log_likelihood) < 0.5


@pytest.mark.parametrize(
    "log_prob",
    [lambda y, s: -2.5 * jnp.log1p((y - s) ** 2 / 4), lambda y, s: -((y - s**2) ** 2) / 2],
    ids=["heavy tails", "two peaks"],
)
@pytest.mark.slow
def test_a_density_that_is_not_log_concave_says_so(log_prob):
    model, y = level(families.custom(log_prob)), 100 + np.random.default_rng(0).normal(size=12)
    found = jaxkf.smooth(model, y)
    assert found.status == Status.NOT_LOG_CONCAVE and np.isnan(found.log_likelihood)


@pytest.mark.slow
def test_a_weekday_that_is_always_zero(dtype):
    y = np.random.default_rng(0).poisson(20.0, 70).astype(dtype)
    y[6::7] = 0
    spec = (components.level() + components.seasonal(7)).observed(families.poisson())
    model = spec.fix(seasonal_var=0.0).model({"level_var": 1e-4})
    ahead = jaxkf.forecast(model, y, 7)
    assert ahead.status == Status.UNBOUNDED and np.isfinite(ahead.log_likelihood)
    assert_allclose(ahead.mean[:, 0], y.reshape(10, 7).mean(axis=0), 0.06, 1e-3)
    assert np.all(np.array(ahead.interval())[:, 6] == 0)
    for seed, mean in enumerate([0.7, 20.0, 20.0, 5000.0, 5000.0]):
        y = np.random.default_rng(seed).poisson(mean, 70) * (np.arange(70) % 7 < 6)
        assert jaxkf.forecast(model, y.astype(dtype), 7).status == Status.UNBOUNDED


@pytest.mark.slow
def test_an_output_of_zeros_leaves_another_its_uncertainty():
    y = np.c_[np.zeros(30), np.random.default_rng(0).poisson(20.0, 30)]
    model = jaxkf.LinearModel(np.eye(2), [0.01, 2.0], np.eye(2), 0.0, family=families.poisson())
    ahead = jaxkf.forecast(model, y, 60)
    assert ahead.status == Status.UNBOUNDED
    assert np.all(ahead.std[:, 0] < 1e-3) and np.all(np.diff(ahead.std[:, 1]) > 0)


@pytest.mark.slow
def test_separation_and_zeros_are_never_ok_and_never_nan():
    x = np.linspace(-1, 1, 20)
    spec = components.regression(np.c_[np.ones(20), x]).observed(families.binomial())
    for y, status in [(x > 0.1, "UNBOUNDED"), (x > 2, "UNBOUNDED"), (np.sin(9 * x) > 0, "OK")]:
        fit = jaxkf.fit(spec, y)
        assert fit.status.name == status
        for found in jaxkf.smooth(fit.model, y), jaxkf.filter(fit.model, y):
            assert found.status.name == status
            assert not np.isnan(
                [*found.mean.ravel(), *found.cov.ravel(), found.log_likelihood]
            ).any()


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: jaxkf.filter(level(families.poisson()), [1, 2.5]), "2.5 in row 1.*whole numbers"),
        (lambda: jaxkf.smooth(level(families.poisson()), [1, -1]), "-1 in row 1"),
        (lambda: jaxkf.forecast(level(families.gamma(1.0)), [1, 0], 1), "above zero"),
        (lambda: jaxkf.log_likelihood(level(families.binomial([3, 2])), [3, 3]), "to its trials"),
        (lambda: jaxkf.fit(level(families.poisson([1, 0])), [1, 1]), "where its exposure is 0"),
        (lambda: jaxkf.fit(components.level().observed(families.gamma()), [0, 1]), "above zero"),
        (lambda: jaxkf.update(level(families.poisson()), jaxkf.Gaussian(0, 1), 0.5), "whole"),
        (lambda: jaxkf.filter(level(families.gamma()), [1.0]), "shape is None"),
        (lambda: jaxkf.filter(level(families.poisson([1, 2, 3])), [1, 2]), "exposure must have"),
        (lambda: jaxkf.LinearModel(1, 1, 1, 1, family=families.poisson()), "must be 0.0"),
        (lambda: level(families.poisson), "as in jaxkf.families.poisson()"),
        (lambda: level(families.gamma([1.0, 2.0])), "shape must have shape"),
        (lambda: families.binomial(2.5), "whole numbers"),
        (lambda: families.poisson(-1), "zero or more"),
        (lambda: families.custom(lambda y: y), "log_prob failed"),
        (
            lambda: components.level().observed(families.poisson()).fix(observation_var=1),
            "no param",
        ),
    ],
)
def test_bad_input(call, words):
    with pytest.raises(ValueError, match=words):
        call()


@pytest.mark.slow
def test_outputs_that_share_a_flat_state_get_one_half_event_between_them():
    model = jaxkf.LinearModel(1.0, 0.0, np.ones((100, 1)), 0.0, family=families.binomial())
    found = jaxkf.filter(model, (np.arange(100) % 20 == 7)[None] * 1.0)
    assert found.ok and 0.04 < jax.nn.sigmoid(found.mean[0, 0]) < 0.07


@pytest.mark.parametrize("run", [jaxkf.smooth, jaxkf.filter])
@pytest.mark.slow
def test_a_gap_costs_no_gradient_whatever_the_range_of_a_custom_density(run):
    y = np.array([12.0, np.nan, 10.5, 14.0, 11.0])

    def height(var, custom):
        prior = jaxkf.Gaussian(0.0, var)
        if not custom:
            model = jaxkf.LinearModel(1.0, 0.1, 1.0, var, prior)
            return jaxkf.log_likelihood(model, np.log(y - 10))
        family = families.custom(
            lambda y, s: jax.scipy.stats.norm.logpdf(jnp.log(y - 10), s, var**0.5)
        )
        return run(jaxkf.LinearModel(1.0, 0.1, 1.0, 0.0, prior, family=family), y).log_likelihood

    assert_allclose(jax.grad(height)(0.5, True), jax.grad(height)(0.5, False), 1e-4)


@pytest.mark.parametrize("past", [2.0, np.full(4, 2.0), np.full((4, 2), 2.0)])
@pytest.mark.slow
def test_future_trials_of_any_shape(past):
    prior, y = jaxkf.Gaussian(0.0, 0.0), np.ones((4, 2))
    model = jaxkf.LinearModel(1.0, 0.0, [[1.0], [1.0]], 0.0, prior, family=families.binomial(past))
    for trials in 6, [6, 6, 6], np.full((3, 2), 6):
        assert_allclose(jaxkf.forecast(model, y, 3, trials=trials).mean, 3.0, 1e-6)
    for trials, words in (-3, "zero or more"), (2.5, "whole"), (np.ones((3, 3)), "shape"):
        with pytest.raises(ValueError, match=f"trials.*{words}"):
            jaxkf.forecast(model, y, 3, trials=trials)
