"""The nonlinear filter and smoother, against dynamax and the linear filter."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxkf

from ..statespace import joint

Y = np.sin(np.arange(20.0) / 3)[:, None]
PRIOR = jaxkf.Gaussian([0.3, 0.5], [[0.2, 0.05], [0.05, 0.3]])


def swing(length):
    return lambda x: x + 0.1 * jnp.stack([x[1], -9.8 / length * jnp.sin(x[0])])


def height(x):
    return jnp.sin(x[:1])


def pendulum(length=1.0, **options):
    return jaxkf.NonlinearModel(swing(length), [0.01, 0.02], height, 0.1, PRIOR, **options)


@pytest.mark.parametrize("extended", [False, True])
@pytest.mark.slow_except("True")
def test_against_dynamax(lenient, extended):
    from dynamax import nonlinear_gaussian_ssm as peer

    Q, R = jnp.diag(jnp.array([0.01, 0.02])), 0.1 * jnp.eye(1)
    params = peer.ParamsNLGSSM(PRIOR.mean, PRIOR.cov, swing(1.0), Q, height, R)
    y = jnp.asarray(Y)
    if extended:
        rule, expected = jaxkf.rules.linearization(), peer.extended_kalman_smoother(params, y)
    else:
        rule = jaxkf.rules.unscented(1.5, 2, 1)
        expected = peer.unscented_kalman_smoother(params, y, peer.UKFHyperParams(1.5, 2, 1))
    found = jaxkf.smooth(pendulum(rule=rule), Y)
    # dynamax adds 1e-9 to the diagonal of each matrix that it inverts.
    assert_allclose(found.log_likelihood, expected.marginal_loglik, 1e-6)
    assert_allclose(found.mean, expected.smoothed_means, atol=1e-6)
    assert_allclose(found.cov, expected.smoothed_covariances, atol=1e-6)


@pytest.mark.slow
def test_parameters_inside_functions_have_gradients():
    def value(length):
        return jaxkf.log_likelihood(pendulum(length), Y, form="covariance")

    slope = (value(jnp.array(1 + 1e-6)) - value(jnp.array(1 - 1e-6))) / 2e-6
    assert_allclose(jax.grad(value)(1.0), slope, 1e-6)


@pytest.mark.parametrize("n, disguised", [(3, False), (9, True)])
@pytest.mark.slow
@pytest.mark.thorough_for("9-True")
def test_linear_functions_give_the_linear_values_and_gradients(n, disguised):
    parts, y = joint.random_problem(0, n=n, m=2, singular=True)

    def value(p):
        def affine(A, b):
            return lambda x: jnp.maximum(A @ x + b, -1e30) if disguised else A @ x + b

        f, h, prior = (
            affine(p["F"], p["c"]),
            affine(p["H"], p["d"]),
            jaxkf.Gaussian(p["mean"], p["P"]),
        )
        return jaxkf.log_likelihood(jaxkf.NonlinearModel(f, p["Q"], h, p["R"], prior), y)

    found = jax.jit(jax.value_and_grad(value))(parts)
    expected = jax.jit(jax.value_and_grad(lambda p: joint.posterior(p, y, jnp)[0]))(parts)
    expected[1].update({k: (expected[1][k] + expected[1][k].T) / 2 for k in "PQR"})
    jax.tree.map(lambda a, b: assert_allclose(a, b, 1e-7, 1e-8), found, expected)


@pytest.mark.slow
def test_the_gradient_in_a_full_covariance_is_symmetric():
    def value(Q):
        model = jaxkf.NonlinearModel(jnp.sin, Q, jnp.prod, 1.0, jaxkf.Gaussian([0.0, 1.0], 1.0))
        return jaxkf.log_likelihood(model, np.array([0.5, 1.0, -0.3, 0.2]))

    gradient = jax.grad(value)(np.array([[1.0, 0.3], [0.3, 2.0]]))
    assert gradient[0, 1] == gradient[1, 0] != 0


@pytest.mark.slow
def test_noise_as_an_argument_and_inputs_by_name():
    dt, y = np.array([1, 0.1, 3, 2, 1]), [1, 3, 2, 5]
    push = np.stack([dt**2 / 2, dt], axis=1)
    F = np.eye(2) + dt[:, None, None] * np.eye(2, k=1)
    linear = jaxkf.LinearModel(F, 2 * push[:, :, None] * push[:, None], [1, 0], 9 * 0.5, PRIOR)

    def move(x, u, w):
        return jnp.stack([x[0] + u["dt"] * x[1] + u["dt"] ** 2 / 2 * w[0], x[1] + u["dt"] * w[0]])

    options = dict(inputs={"dt": dt[:3]}, transition_additive=False, observation_additive=False)
    model = jaxkf.NonlinearModel(move, [2], lambda x, v: x[0] + 3 * v, [0.5], PRIOR, **options)
    found = jaxkf.forecast(model, y, 2, inputs={"dt": dt[3:]})
    expected = jaxkf.forecast(linear, y, 2)
    jax.tree.map(assert_allclose, found, expected)
    key = jax.random.key(0)
    states, _ = jaxkf.simulate(model, key, 4)
    assert_allclose(np.diff(states[:, 0]), dt[:3] * (states[1:, 1] + states[:-1, 1]) / 2)


@pytest.mark.slow
def test_an_angle_that_goes_round_and_round():
    turned = 0.9 * np.arange(30) + np.random.default_rng(0).normal(0, 0.2, 30)
    F, prior = np.array([[1.0, 1], [0, 1]]), jaxkf.Gaussian([0, 1], 0.1)

    def wrap(angle):
        return jnp.arctan2(jnp.sin(angle), jnp.cos(angle))

    def turn(x):
        return jnp.stack([wrap(x[0] + x[1]), x[1]])

    model = jaxkf.NonlinearModel(turn, 0.01, lambda x: wrap(x[0]), 0.04, prior)
    found = jaxkf.smooth(model.replace(state_angles=0, observation_angles=0), wrap(turned))
    expected = jaxkf.smooth(jaxkf.LinearModel(F, 0.01, [1, 0], 0.04, prior), turned)
    assert_allclose(found.mean[:, 0], wrap(expected.mean[:, 0]), atol=1e-10)
    assert_allclose(found.cov, expected.cov, atol=1e-10)
    assert_allclose(found.log_likelihood, expected.log_likelihood)


def test_angles_meet_across_the_jump():
    prior = jaxkf.Gaussian(3.1, 0.01)
    model = jaxkf.NonlinearModel(
        lambda x: x, 1, lambda x: x, 0.01, prior, state_angles=0, observation_angles=0
    )
    filtered, (online, _) = jaxkf.filter(model, [-3.1]), jaxkf.update(model, prior, -3.1)
    assert_allclose(np.abs([filtered.mean[0], online.mean]), np.pi)
    assert_allclose([filtered.cov[0], online.cov], 0.005)
    assert_allclose(filtered.innovations, 2 * np.pi - 6.2)


WEIGHTS = np.array([[1.0, -0.5], [0.0, 2.0]])
FUNCTIONS = {
    "elementwise": lambda x: (
        jnp.tan(x / 4)
        + jnp.arcsin(x / 9) * jax.nn.sigmoid(x)
        + jnp.log1p(x**2) % 7
        + jnp.expm1(jnp.arccos(x / 9))
        + jnp.floor(x / 9 + 0.5)
    ),
    "indexing": lambda x: jnp.roll(x, 1).at[0].add(x[np.array([1, 0])].prod()).at[1].set(x[0] ** 3),
    "reductions": lambda x: WEIGHTS @ jnp.tanh(x) * jnp.linalg.norm(x + 3) + jnp.cumsum(x) / x.size,
    "branches": lambda x: (
        jnp.where(x[0] > x[1], jax.nn.softplus(x), jax.nn.relu(x))
        + jax.lax.cond(x[0] > 0, jnp.sin, jnp.cos, x)
    ),
    "library": lambda x: jnp.linalg.solve(jnp.eye(2) * 9 + jnp.outer(x, x), jnp.sort(x)),
}


@pytest.mark.parametrize("name", FUNCTIONS)
@pytest.mark.slow_except("indexing")
def test_any_function_means_the_same_entry_by_entry(name):
    fn, z = FUNCTIONS[name], np.array([0.4, 0.9])
    model = jaxkf.NonlinearModel(lambda x: x, 0.0, fn, 0.5, PRIOR)
    found = jax.vmap(lambda y: jaxkf.log_likelihood(model, y, form="covariance"))(
        np.tile(z, (3, 2, 1))
    )
    once, first = jaxkf.unscented_condition(PRIOR, fn, 0.5, z)
    assert_allclose(found, first + jaxkf.unscented_condition(once, fn, 0.5, z)[1], 1e-10)


def test_nan_gives_a_status_unless_that_output_is_unobserved():
    def run(start, y):
        prior = jaxkf.Gaussian(start, 0.01)
        sense = lambda x: jnp.concatenate([x, jnp.log(x)])  # noqa: E731
        return jaxkf.filter(jaxkf.NonlinearModel(lambda x: x, 0.0, sense, 1.0, prior), y)

    Y = np.array([[[1, 0]], [[1, 0]], [[1, np.nan]]])
    results = jax.vmap(run)(np.array([1.0, -1, -1]), Y)
    assert results.status.name == ["OK", "NOT_FINITE", "OK"]
    assert_allclose(results.mean[2], -1 + 2 * 0.01 / 1.01)


def test_a_closure_with_new_arrays_is_not_compiled_again(compilations):
    first, second = jnp.array(1.0), jnp.array(2.0)
    before = jaxkf.log_likelihood(pendulum(first), Y, form="covariance")
    compilations.clear()
    assert float(jaxkf.log_likelihood(pendulum(second), Y, form="covariance")) != float(before)
    assert not compilations


def test_precision_follows_the_data():
    model = pendulum()
    single, double = (jaxkf.log_likelihood(model, Y.astype(t)) for t in (np.float32, np.float64))
    assert single.dtype == np.float32
    assert_allclose(single, double, 1e-5)


@pytest.mark.parametrize(
    "change, message",
    [
        (
            dict(transition=lambda x: x[:1]),
            r"result of transition must have shape \(2,\); got \(1,\)",
        ),
        (dict(transition=np.eye(2)), "transition must be a function"),
        (dict(observation=lambda x: x[:, None]), "observation must return a real vector"),
        (dict(observation_cov=[1, 1]), "result of observation must have shape"),
        (dict(inputs=np.ones(19)), "transition failed on arguments"),
        (dict(inputs=0.1), "inputs must have one entry a step"),
        (dict(state_angles=[True, False]), "state_angles must be distinct indices"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(ValueError, match=message):
        pendulum().replace(**change)
