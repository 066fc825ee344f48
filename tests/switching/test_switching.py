"""Switching models against statsmodels, FilterPy, the Kalman filter and every path of regimes."""

import itertools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from filterpy.kalman import IMMEstimator, KalmanFilter
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tsa.regime_switching.markov_regression import MarkovRegression

import jaxkf

SWITCHES = np.array([[0.9, 0.1], [0.25, 0.75]])
F, H = np.array([[1.0, 1.0], [0.0, 1.0]]), np.array([[1.0, 0.0]])
PRIOR = jaxkf.Gaussian([0.0, 1.0], [4.0, 1.0])
TRACK = np.cumsum(np.repeat([1.0, 1.0, -2.0, -2.0, 3.0], 6)) + np.sin(np.arange(30.0) ** 2) / 2


def levels(means, variances, switches, initial=None):
    """A model with no continuous state."""
    pairs = zip(means, variances, strict=True)
    known = jaxkf.Gaussian(0.0, 0.0)
    models = [jaxkf.LinearModel(0, 0, 0, v, known, observation_offset=m) for m, v in pairs]
    return jaxkf.SwitchingModel(models, switches, initial)


def tracker(noises=(0.01, 2.0), switches=SWITCHES, initial=None, prior=PRIOR):
    models = [jaxkf.LinearModel(F, [0.001, q], H, 0.3, prior) for q in noises]
    return jaxkf.SwitchingModel(models, switches, initial)


def two_levels(seed=0, steps=150):
    rng = np.random.default_rng(seed)
    high = np.cumsum(rng.random(steps) < 0.12) % 2
    return np.where(high, 2 + 1.5 * rng.normal(size=steps), -1 + 0.7 * rng.normal(size=steps))


def test_with_no_state_it_is_a_markov_regression():
    y, model = two_levels(), levels([-1.0, 2.0], [0.5, 2.0], SWITCHES)
    theirs = MarkovRegression(y, 2, switching_variance=True).smooth([0.9, 0.25, -1, 2, 0.5, 2])
    smoothed = jaxkf.smooth(model, y)
    assert smoothed.ok
    assert_allclose(smoothed.log_likelihood, theirs.llf, 1e-12)
    assert_allclose(smoothed.probabilities, theirs.smoothed_marginal_probabilities, atol=1e-12)


@pytest.mark.slow
def test_the_filter_is_filterpy_s_and_single_steps_are_the_filter(dtype):
    def regime(q):
        own = KalmanFilter(2, 1)
        own.x, own.P, own.F, own.H = PRIOR.mean.astype(float), PRIOR.cov.astype(float), F, H
        own.Q, own.R = np.diag([0.001, q]), np.array([[0.3]])
        return own

    # FilterPy switches once before its first update.
    first, rows = np.array([0.6, 0.4]), []
    theirs = IMMEstimator([regime(0.01), regime(2.0)], first, SWITCHES)
    for step, y in enumerate(TRACK):
        theirs.predict() if step else None
        theirs.update(y)
        rows.append((theirs.x.ravel().copy(), theirs.P.copy(), theirs.mu.copy()))

    model, y = tracker(initial=first @ SWITCHES), TRACK.astype(dtype)
    found, tolerance = jaxkf.filter(model, y), 1e-9 if dtype is np.float64 else 2e-4
    assert found.ok and found.mean.dtype == dtype
    for ours, column in zip(
        (found.mean, found.cov, found.probabilities), zip(*rows, strict=True), strict=True
    ):
        assert_allclose(ours, column, tolerance, tolerance)

    state, total = model.prior, 0.0
    for step, row in enumerate(y):
        state, share = jaxkf.update(model, jaxkf.predict(model, state) if step else state, row)
        total += share
    for name in "mean", "cov", "probabilities":
        assert_allclose(getattr(state, name), getattr(found.last, name), tolerance, tolerance)
    assert_allclose([total, found.log_likelihoods.sum()], found.log_likelihood, tolerance)


@pytest.mark.slow
def test_equal_regimes_are_the_kalman_filter_with_gaps_and_a_flat_start():
    y = np.c_[TRACK, TRACK[::-1] / 10]
    y[:2], y[3, 0], y[10:13], y[-2:] = np.nan, np.nan, np.nan, np.nan
    three = np.array([[1.0, 1.0, 0.0], [0.0, 1.0, 0.0], [0.0, 0.0, 0.5]])
    prior = jaxkf.Gaussian([0.0, 0.0, 0.0], [np.inf, np.inf, 1.0])
    plain = jaxkf.LinearModel(
        three, [0.0, 0.3, 1.0], [[1, 0, 1], [0, 0, 1]], [[1, 0.3], [0.3, 2]], prior
    )
    model = jaxkf.SwitchingModel([plain, plain], SWITCHES)
    for task in jaxkf.filter, jaxkf.smooth, lambda *x: jaxkf.forecast(*x, 3):
        ours, theirs = task(model, y), task(plain, y)
        known = np.isfinite(theirs.std)
        assert ours.ok
        assert_allclose(ours.mean[known], theirs.mean[known], 1e-8, 1e-8)
        assert_allclose(ours.cov, theirs.cov, 1e-8, 1e-8)
        assert_allclose(ours.log_likelihood, theirs.log_likelihood, 1e-10)
        assert_allclose(
            ours.probabilities, np.broadcast_to([5 / 7, 2 / 7], ours.probabilities.shape)
        )
        if task is jaxkf.filter:
            assert_allclose(
                ours.standardized_innovations[6:], theirs.standardized_innovations[6:], 1e-8
            )
    assert_allclose(ours.interval(0.9), theirs.interval(0.9), 1e-8)


def every_path(y, noises):
    """The exact smoothed probabilities and states, by dense Gaussians."""
    steps, weights, means = len(y), [], []
    powers = [np.linalg.matrix_power(F, k) for k in range(steps)]
    A = np.block([[powers[t - s] * (s <= t) for s in range(steps)] for t in range(steps)])
    paths = np.array(list(itertools.product((0, 1), repeat=steps)))
    for path in paths:
        shocks = np.r_[np.diag(PRIOR.cov), np.ravel([[0.001, noises[k]] for k in path[1:]])]
        mean, cov = A[:, :2] @ PRIOR.mean, A * shocks @ A.T
        S = cov[::2, ::2] + 0.3 * np.eye(steps)
        chance = [5 / 7, 2 / 7][path[0]] * np.prod(SWITCHES[path[:-1], path[1:]])
        weights.append(chance * stats.multivariate_normal.pdf(y, mean[::2], S))
        means.append(mean + cov[:, ::2] @ np.linalg.solve(S, y - mean[::2]))
    smoothed = np.average(means, 0, weights).reshape(steps, 2)
    return np.average(paths, 0, weights), smoothed


@pytest.mark.slow
def test_the_smoother_is_near_the_exact_one_and_ends_as_the_filter_does():
    y = np.full(30, np.nan)
    y[:9] = TRACK[8:17] - TRACK[8]
    turning, states = every_path(y[:9], (0.01, 2.0))
    smoothed, filtered = jaxkf.smooth(tracker(), y), jaxkf.filter(tracker(), y)
    assert_allclose(smoothed.mean[8:], filtered.mean[8:], 1e-9)
    for name, exact in ("mean", states), ("probabilities", np.c_[1 - turning, turning]):
        errors = [np.std(getattr(x, name)[:9] - exact) for x in (smoothed, filtered)]
        assert errors[0] < errors[1]
    assert np.all(abs(smoothed.mean[:9] - states) < smoothed.std[:9])


@pytest.mark.slow
def test_regimes_that_cannot_occur_give_no_nan(dtype):
    @jax.jit
    @jax.value_and_grad
    def run(p):
        noises, switches, initial = p
        models = [jaxkf.LinearModel(1.0, q, 1.0, q, jaxkf.Gaussian(0.0, 1.0)) for q in noises]
        model = jaxkf.SwitchingModel(models, switches, initial)
        return jaxkf.log_likelihood(model, TRACK.astype(dtype))

    alone = jaxkf.LinearModel(1.0, 2.0, 1.0, 2.0, jaxkf.Gaussian(0.0, 1.0))
    expected = jaxkf.log_likelihood(alone, TRACK.astype(dtype))
    for case in (
        ([2.0, 1.0], np.eye(2), [1.0, 0.0]),
        ([2.0, 1e-9], np.eye(2), [1.0, 1e-30]),
        ([0.0, 2.0], [[0.0, 1.0], [0.0, 1.0]], [0.0, 1.0]),
    ):
        value, gradient = run(tuple(np.array(x, dtype) for x in case))
        assert_allclose(value, expected, 1e-5)
        assert all(np.isfinite(x).all() for x in gradient)


@pytest.mark.slow
def test_a_batch_of_fits_reaches_statsmodels_maximum_and_pickles():
    def build(p):
        return levels(p["means"], p["variances"], p["switches"])

    params = {
        "means": np.array([-0.5, 1.0]),
        "variances": jaxkf.positive([1.0, 1.0]),
        "switches": jaxkf.probabilities([[0.8, 0.2], [0.2, 0.8]]),
    }
    Y = np.stack([two_levels(seed) for seed in range(3)])
    fits = pickle.loads(pickle.dumps(jaxkf.batch(lambda y: jaxkf.fit(build, y, params=params))(Y)))
    assert np.all(fits.ok)
    for i, y in enumerate(Y):
        theirs = MarkovRegression(y, 2, switching_variance=True).fit(disp=False)
        assert_allclose(fits.log_likelihood[i], theirs.llf, atol=1e-4)
        assert_allclose(fits.params["switches"][i, :, 0], theirs.params[:2], atol=1e-3)
        assert_allclose(fits.std_errors["switches"][i, :, 0], theirs.bse[:2], 0.02)
    one = jax.tree.map(lambda x: x[0], fits)
    assert_allclose(jaxkf.smooth(one.model, Y[0]).log_likelihood, one.log_likelihood)


@pytest.mark.slow
def test_simulation_and_joint_draws_follow_the_chain():
    model = levels([-5.0, 5.0], [1.0, 0.25], SWITCHES)
    path = jaxkf.simulate(model, jax.random.key(0), 20_000)
    (_, y), regimes = path, np.asarray(path.regimes)
    assert np.array_equal(y[:, 0] > 0, regimes == 1)
    assert_allclose([regimes[1:][regimes[:-1] == k].mean() for k in (0, 1)], SWITCHES[:, 1], 0.08)

    ahead = jaxkf.forecast(model, [-5.0, 5.0], 3)
    assert_allclose(
        ahead.probabilities, [np.linalg.matrix_power(SWITCHES, k)[1] for k in (1, 2, 3)]
    )
    draws = np.asarray(ahead.sample(jax.random.key(1), 20_000))
    assert_allclose(np.quantile(draws, [0.05, 0.95], axis=0), ahead.interval(0.9), atol=0.06)
    assert_allclose(np.mean(np.all(draws > 0, axis=1)), 0.75**3, 0.05)


@pytest.mark.slow
def test_nonlinear_regimes_with_an_angle_that_crosses_pi():
    def turning(rate):
        prior = jaxkf.Gaussian(3.0, 0.1)
        return jaxkf.NonlinearModel(
            lambda x: x + rate, 1e-4, lambda x: x, 1e-3, prior, state_angles=0, observation_angles=0
        )

    rates = np.repeat([0.0, 0.3, 0.0], 8)
    y = np.angle(np.exp(1j * (3.0 + np.cumsum(rates))))
    found = jaxkf.smooth(jaxkf.SwitchingModel([turning(0.0), turning(0.3)], SWITCHES), y)
    assert np.array_equal(found.probabilities.argmax(axis=1), rates > 0)
    assert abs(jnp.sin(found.mean[:, 0] - y)).max() < 0.02


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: tracker(switches=[[0.5, 0.4], [0.5, 0.6]]), "each row of switches must sum"),
        (lambda: tracker(switches=np.eye(3)), r"switches must have shape \(2, 2\)"),
        (lambda: tracker(initial=2), "an index below 2"),
        (lambda: jaxkf.SwitchingModel([tracker()], [[1.0]]), "list of LinearModel"),
        (
            lambda: tracker().replace(
                models=(tracker().models[0], levels([0], [1], [[1]]).models[0])
            ),
            "same states",
        ),
        (
            lambda: tracker().replace(models=(tracker().models[0], tracker(prior=None).models[0])),
            "flat in the same",
        ),
        (lambda: jaxkf.predict(tracker(), PRIOR), "state of this SwitchingModel"),
        (lambda: jaxkf.fit(tracker(), TRACK), "jaxkf.probabilities"),
        (lambda: jaxkf.filter(tracker(), TRACK, parallel=True), "parallel=True needs"),
        (lambda: jaxkf.probabilities([0.5, 0.6]), "sum to one"),
    ],
)
def test_bad_input(call, words):
    with pytest.raises(ValueError, match=words):
        call()


@pytest.mark.slow
def test_probabilities_have_no_units_when_a_regime_drops_a_flat_state():
    def run(unit, switches=SWITCHES, initial=None):
        models = [
            jaxkf.LinearModel(x, 0.1 * unit**2, H, 0.3 * unit**2) for x in (np.diag([1.0, 0.0]), F)
        ]
        model = jaxkf.SwitchingModel(models, switches, initial)
        return jaxkf.filter(model, unit * TRACK), models[0]

    small, large = (run(unit)[0] for unit in (1.0, 1000.0))
    assert small.ok and small.probabilities[5, 1] > 0.8
    assert_allclose(small.probabilities, large.probabilities, atol=1e-9)
    stays, still = run(1.0, np.eye(2), initial=[1.0, 0.0])
    assert_allclose(stays.log_likelihood, jaxkf.log_likelihood(still, TRACK), 1e-10)


@pytest.mark.slow
def test_the_smoother_beats_the_filter_and_is_calibrated_when_the_noise_is_small(dtype):
    turn = np.array([[np.cos(0.3), -np.sin(0.3)], [np.sin(0.3), np.cos(0.3)]])
    prior = jaxkf.Gaussian([5.0, 0.0], 1.0)
    models = [jaxkf.LinearModel(x, 1e-3, np.eye(2), 2.0, prior) for x in (np.eye(2), turn)]
    model = jaxkf.SwitchingModel(models, SWITCHES)

    def one(key):
        x, y = jaxkf.simulate(model, key, 80)
        found = jaxkf.smooth(model, y)
        errors = found.mean - x, jaxkf.filter(model, y).mean - x, (found.mean - x) / found.std
        return jnp.stack([jnp.mean(e**2) for e in errors])

    smoothed, filtered, scaled = jax.jit(jax.vmap(one))(
        jax.random.split(jax.random.key(0), 30)
    ).mean(0)
    assert smoothed < 0.6 * filtered and 0.6 < scaled < 1.4


@pytest.mark.slow
def test_the_smoother_s_gradient_is_that_of_finite_differences():
    def total(q):
        found = jaxkf.smooth(tracker((0.01, q)), TRACK)
        return jnp.sum(found.mean**2) / 100 + jnp.sum(found.std + found.probabilities[:, :1])

    run = jax.jit(jax.value_and_grad(total))
    assert_allclose(run(2.0)[1], (run(2 + 1e-6)[0] - run(2 - 1e-6)[0]) / 2e-6, 1e-4)


@pytest.mark.parametrize("e", [1e-12, 1e-30])
def test_the_first_regime_is_stationary_however_rare_the_switches(dtype, e):
    def first(switches):
        count = len(switches)
        return levels(
            np.zeros(count), np.ones(count), np.array(switches, dtype)
        ).prior.probabilities

    assert_allclose(first([[1 - e, e], [9 * e, 1 - 9 * e]]), [0.9, 0.1], 1e-5)
    # Two pairs mix quickly within themselves, and hardly ever with each other.
    pairs = [[0.5, 0.5, 0, 0], [0.5, 0.5, e, 0], [0, 0, 0.2, 0.8], [3 * e, 0, 0.8, 0.2]]
    assert_allclose(first(pairs), np.array([3, 3, 1, 1]) / 8, 1e-5)
    # The second regime is left for good: for the first, or three times as often for a cycle.
    parted = [[1, 0, 0, 0], [e, 1, 3 * e, 0], [0, 0, 0, 1], [0, 0, 1, 0]]
    assert_allclose(first(parted), np.array([10, 0, 11, 11]) / 32, 1e-5)


@pytest.mark.parametrize("season", [False, True])
@pytest.mark.slow_except("float32-False")
@pytest.mark.thorough_for("float64")
def test_equal_regimes_are_the_kalman_smoother_under_a_wide_prior(dtype, season):
    y = 0.01 * np.arange(60) + np.random.default_rng(0).normal(size=60)
    spec = jaxkf.components.trend() + jaxkf.components.seasonal(4) if season else None
    parts = spec and spec.model(dict.fromkeys(spec.names, 1.0))
    transition, observation = (parts.transition, parts.observation) if season else (F, H)
    noise = np.r_[1e-2, 1e-6, np.zeros(len(transition) - 2)]

    def plain(variance, dtype):
        prior = jaxkf.Gaussian(np.zeros(len(noise), dtype), variance)
        matrices = (np.asarray(x, dtype) for x in (transition, noise, observation))
        return jaxkf.LinearModel(*matrices, 1.0, prior)

    with jax.enable_x64(True):
        exact = jaxkf.smooth(plain(np.inf, np.float64), y)
        means, sds = np.asarray(exact.mean), np.asarray(exact.std)
    for variance in 1e5, 1e7:
        model = jaxkf.SwitchingModel([plain(variance, dtype)] * 2, SWITCHES)
        found = jaxkf.smooth(model, y.astype(dtype))
        assert found.ok and found.mean.dtype == dtype
        assert np.max(abs(np.asarray(found.mean) - means) / sds) < 0.02
        assert_allclose(found.std, sds, 0.02)
        assert_allclose(found.probabilities[:, 0], 5 / 7, 1e-3)


@pytest.mark.slow
@pytest.mark.thorough_for("float64")
def test_a_fit_is_indifferent_to_an_offset(dtype):
    def build(p):
        return levels(p["means"], p["variances"], p["switches"])

    y = two_levels()
    theirs = MarkovRegression(y, 2, switching_variance=True).fit(disp=False)
    far = -8e3 if dtype is np.float32 else 1e9
    cases = [(x, x + np.array([-0.5, 1.0])) for x in (0.0, 1e3, far)]
    # The starts need not know the offset.
    for offset, means in cases + [(x, np.array([-0.5, 1.0])) for x in (8.0, 1e4, far)]:
        params = {
            "means": means,
            "variances": jaxkf.positive([1.0, 1.0]),
            "switches": jaxkf.probabilities([[0.8, 0.2], [0.2, 0.8]]),
        }
        fit = jaxkf.fit(build, (y + offset).astype(dtype), params=params)
        assert fit.ok and fit.log_likelihood.dtype == dtype
        assert_allclose(fit.log_likelihood, theirs.llf, atol=0.02)
        found = np.r_[np.asarray(fit.params["means"], float) - offset, fit.params["variances"]]
        assert np.all(abs(found - theirs.params[2:]) < 0.05 * theirs.bse[2:])
        errors = np.r_[fit.std_errors["means"], fit.std_errors["variances"]]
        assert_allclose(errors, theirs.bse[2:], 0.03)


@pytest.mark.thorough
def test_an_intercept_beside_a_regressor_is_started_at_the_data():
    x = np.random.default_rng(1).normal(3.0, 1.0, (150, 1))

    def build(p):
        return levels([mean + p["slope"] * x for mean in p["means"]], p["variances"], SWITCHES)

    params = {"means": np.array([-0.5, 1.0]), "slope": 0.0, "variances": jaxkf.positive([1.0, 1.0])}
    near, far = (jaxkf.fit(build, two_levels() + x[:, 0] + a, params=params) for a in (0, 1e4))
    assert near.ok and far.ok
    assert_allclose(far.params["means"] - 1e4, near.params["means"], atol=0.01)
