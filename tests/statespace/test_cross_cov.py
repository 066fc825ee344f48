"""The covariance of consecutive states, against one dense Gaussian."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxkf

from . import joint


def dense(parts, y):
    cov = joint.posterior(parts, y)[2]
    return np.stack([cov[t + 1, :, t] for t in range(len(y) - 1)])


@pytest.mark.slow_except("flat")
@pytest.mark.thorough_for("varying", "singular")
@pytest.mark.parametrize(
    ("problem", "options"),
    [
        pytest.param({"flat": 2}, {}, id="flat"),
        pytest.param({"flat": 1, "varying": "FQcH"}, {"form": "covariance"}, id="varying"),
        pytest.param({"singular": True}, {}, id="singular"),
    ],
)
def test_it_is_the_dense_gaussians(problem, options):
    for seed in range(3):
        parts, y = joint.random_problem(seed, 2, 2, **problem)
        y[:seed] = np.nan
        found = jaxkf.smooth(joint.model_of(parts), y, cross_cov=True, **options)
        assert_allclose(found.cross_cov, dense(parts, y), 1e-7, 1e-9)


@pytest.mark.slow
def test_a_nonlinear_model_has_it_too_and_in_float32():
    parts, y = joint.random_problem(0, 2, 2)
    F, Q, c, H, R, d, mean, P = (np.float32(parts[x]) for x in [*"FQcHRd", "mean", "P"])
    with jax.enable_x64(False):
        prior = jaxkf.Gaussian(mean, P)
        model = jaxkf.NonlinearModel(lambda x: F @ x + c, Q, lambda x: H @ x + d + 1e3, R, prior)
        found = jax.jit(lambda y: jaxkf.smooth(model, y, cross_cov=True))(np.float32(y + 1e3))
    assert_allclose(found.cross_cov, dense(parts, y), 2e-3, 2e-3)


@pytest.mark.slow
def test_a_curved_transition_has_that_of_the_unscented_smoother():
    def swing(x):
        return jnp.stack([x[0] + 0.3 * x[1], x[1] - 0.3 * jnp.sin(x[0])])

    Q, y = np.array([0.01, 0.05]), np.array([0.9, 0.7, np.nan, 0.1, -0.3])
    model = jaxkf.NonlinearModel(
        swing, Q, lambda x: jnp.sin(x[0]), 0.1, jaxkf.Gaussian([1, 0], 0.2)
    )
    filtered, smoothed = jaxkf.filter(model, y), jaxkf.smooth(model, y, cross_cov=True)
    for t in range(len(y) - 1):
        ahead = jaxkf.unscented_transform(
            jaxkf.Gaussian(filtered.mean[t], filtered.cov[t]), swing, Q
        )
        gain = ahead.cross_cov @ np.linalg.inv(ahead.cov)
        assert_allclose(smoothed.cross_cov[t], smoothed.cov[t + 1] @ gain.T, 1e-7, 1e-10)


def test_it_is_none_unless_asked_for():
    assert jaxkf.smooth(jaxkf.LinearModel(1.0, 1.0, 1.0, 1.0), [1.0, 2.0]).cross_cov is None
