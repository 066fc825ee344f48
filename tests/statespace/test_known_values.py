"""Cases in which filters are known to fail, through the linear and the sigma-point filter."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxkf

Y, NAN = [1, 3, 2, 5], np.nan
F, H, RANK_ONE = [[1, 1], [0, 1]], [[1, 0]], [[0.25, 0.5], [0.5, 1]]


def opaque(matrix, offset):
    """An affine function that cannot be recognised as one, so that sigma points must serve it."""
    return lambda x, *now: jnp.maximum(
        (now[0] if now else jnp.asarray(matrix, x.dtype)) @ x + jnp.asarray(offset, x.dtype), -1e30
    )


@pytest.fixture(params=["factored", "covariance", "unscented"])
def way(request):
    """A maker of models, and the options with which to run them."""

    def make(F, Q, H, R, P, offset=0):
        prior = jaxkf.Gaussian([0] * np.shape(F)[-1], P)
        if request.param != "unscented":
            return jaxkf.LinearModel(F, Q, H, R, prior, observation_offset=offset)
        inputs = F if np.ndim(F) == 3 else None
        return jaxkf.NonlinearModel(opaque(F, 0), Q, opaque(H, offset), R, prior, inputs=inputs)

    return make, {"form": "covariance"} if request.param == "covariance" else {}


def close(found, expected, tolerance=1e-9):
    assert_allclose(np.ravel(found), np.ravel(expected), tolerance, 1e-12)


@pytest.mark.parametrize("scale", [1, 1e-6, 1e6])
def test_level_in_any_units(way, scale):
    make, options = way
    model, y = make([[1]], scale**2, [[1]], scale**2, scale**2), np.multiply(Y, float(scale))
    filtered, smoothed = jaxkf.filter(model, y, **options), jaxkf.smooth(model, y, **options)
    close(filtered.log_likelihood, -8.65952263042 - 4 * np.log(scale))
    close(filtered.mean / scale, [0.5, 2, 2, 3.8529411765])
    close(smoothed.mean / scale, [1.0882352941, 2.2647058824, 2.7058823529, 3.8529411765])


def test_velocity(way):
    make, options = way
    smoothed = jaxkf.smooth(make(F, RANK_ONE, H, 1, 1), Y, **options)
    close(smoothed.log_likelihood, -8.10746198809)
    close(smoothed.mean[-1], [4.4924471299, 1.6122860020])
    close(smoothed.mean[0], [0.8615307150, 0.7311178248])
    close(jaxkf.log_likelihood(make(F, 0.1, H, 1, 1), Y, **options), -7.9597574154)


@pytest.mark.parametrize("way", ["factored", "unscented"], indirect=True)
@pytest.mark.slow_except("factored", "covariance")
def test_rounding_in_float32(way):
    make, _ = way
    with jax.enable_x64(False):
        model, y = make(F, 1e-8, H, 1e-4, 1e6), np.arange(200) / 2
        filtered, smoothed = jaxkf.filter(model, y), jaxkf.smooth(model, y)
        constant = jaxkf.filter(make([[1]], 0, [[1]], 1e-4, 1e8), [1, 2, 3])
    assert filtered.cov.dtype == np.float32
    close(filtered.log_likelihood, 696.475, 1e-5)
    close(filtered.mean[-1], [99.5, 0.5], 1e-5)
    close(np.diag(filtered.cov[-1]), [1.32234e-5, 1.41952e-7], 1e-4)
    close(np.diag(smoothed.cov[0]), [1.32234e-5, 1.31952e-7], 1e-4)
    close(constant.mean, [1, 1.5, 2], 1e-6)
    close(constant.cov, [1e-4, 5e-5, 1e-4 / 3], 1e-5)


@pytest.mark.slow_except("factored", "covariance")
def test_singular_covariances(way):
    make, options = way

    def value(q, r):
        return jaxkf.log_likelihood(make(F, [0, q], H, r, 0), Y, **options)

    found, gradient = jax.value_and_grad(value, (0, 1))(1.0, 1.0)
    close(found, -11.8404749037)
    close(gradient, [1.3125, 3.8125])
    close(jax.jacfwd(value, (0, 1))(1.0, 1.0), [1.3125, 3.8125])
    close(jaxkf.smooth(make(F, [0, 1], H, 1, 0), Y, **options).mean[:, 0], [0, 0, 1.75, 4.25])


def test_as_many_steps_as_outputs():
    eye, y = np.eye(2), [[1, 2], [3, 4]]
    model = jaxkf.LinearModel(eye, eye, eye, eye, jaxkf.Gaussian([0, 0], eye))
    for rows, mean, value in ((y, [2, 2.8], -9.58519204525), (y[:1], [0.5, 1], -3.78102424697)):
        filtered = jaxkf.filter(model, rows)
        close(filtered.mean[-1], mean)
        close(filtered.log_likelihood, value)


def test_entry_t_carries_step_t_to_the_next(way):
    make, options = way
    dt = np.array([1, 0.1, 3])[:, None, None]
    model = make(np.eye(2) + dt * np.eye(2, k=1), dt * np.eye(2), H, 1, 1)
    smoothed = jaxkf.smooth(model, Y, **options)
    close(smoothed.log_likelihood, -7.69178518176)
    close(smoothed.mean[:, 0], [0.8130271390, 2.1762574823, 2.2413184435, 4.9563697962])


def test_gaps(way):
    make, options = way
    model = make([[1]], 1, [[1], [1]], [[1, 0.5], [0.5, 2]], 1, offset=[1, -1])
    smoothed = jaxkf.smooth(model, [[1, 2], [NAN, 3], [NAN, NAN], [2, NAN]], **options)
    close(smoothed.log_likelihood, -10.0117656355)
    close(smoothed.mean, [0.82, 1.72, 1.48, 1.24])

    def value(q, r):
        return jaxkf.log_likelihood(make([[1]], q, [[1]], r, 1), [1, NAN, 2, 5], **options)

    found, gradient = jax.value_and_grad(value, (0, 1))(1.0, 1.0)
    close([found, *gradient], [-6.96587719446, 0.921052631579, 0.204986149584])


def test_nile(way):
    from statsmodels.datasets import nile

    make, options = way
    model = make([[1]], 1469.1, [[1]], 15099, np.inf)
    smoothed = jaxkf.smooth(model, nile.load().data["volume"].to_numpy(), **options)
    close(smoothed.log_likelihood, -633.464563649)
    close([smoothed.mean[0], smoothed.mean[-1]], [1111.668319, 798.370293])
    close([smoothed.cov[0], smoothed.cov[-1]], [4032.157942] * 2)


def test_a_line_far_from_the_origin():
    rows = np.stack([np.ones(10), np.linspace(1.9e14, 2.5e14, 10)], axis=1)
    filtered = jaxkf.filter(jaxkf.LinearModel(1, 0, rows[:, None], 1), np.linspace(1, 0, 10))
    assert_allclose(filtered.mean[-1], [25 / 6, -1 / 6e13], 1e-9)


@pytest.mark.parametrize("form", ["factored", "covariance"])
def test_observations_without_noise(form):
    line = jaxkf.LinearModel(F, 0, H, 0, jaxkf.Gaussian([0, 0], [3.0, 0.7]))
    straight = jaxkf.filter(line, [0.1, 0.4, 0.7, 1.0], form=form)
    bent = jaxkf.filter(line, [0.1, 0.4, 0.7, 2.0], form=form)
    close(straight.log_likelihood, -np.log(2 * np.pi * 2.1**0.5) - (0.01 / 3 + 0.09 / 0.7) / 2)
    assert straight.ok and np.all(straight.cov[1:] == 0)
    assert bent.status == jaxkf.Status.IMPOSSIBLE and bent.log_likelihood == -np.inf
