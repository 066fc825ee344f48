"""Bad input raises an error that names it or, under a trace, marks that series alone."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxkf
from jaxkf import Gaussian, Status, basis, fit_polynomial, fit_regression, recursive, regress

from . import dense

A, Z = dense.problem(0)
G = Gaussian(np.zeros(4), 1.0)


def spoil(array, value):
    array = np.array(array)
    array.flat[1] = value
    return array


@pytest.mark.parametrize("entry", [regress, fit_regression])
@pytest.mark.parametrize(
    ("message", "given"),
    [
        (r"A must have shape \(24, n\); got \(23, 4\)", {"A": A[1:]}),
        ("A must have shape", {"A": A[:, 0]}),
        ("A must have shape", {"A": A[:, :0]}),
        ("A holds a NaN", {"A": spoil(A, np.nan)}),
        ("A must be a rectangular", {"A": [[1, 2], [3]]}),
        ("z must have shape", {"z": Z[:, None]}),
        ("z holds an infinite", {"z": spoil(Z, np.inf)}),
        ("z has no rows", {"A": A[:0], "z": Z[:0]}),
        ("z is missing", {"z": None}),
        ("z is missing", {"A": A.tolist(), "z": None}),
        ("A has no rows", {"A": [], "z": None}),
        (r"A must have shape \(24, 4\)", {"A": [(A, Z), (A[:, :3], Z)], "z": None}),
        ("noise_var must be a positive", {"noise_var": -1}),
        ("noise_var must be a positive", {"noise_var": 0}),
        ("noise_var must be a positive", {"noise_var": spoil(np.ones(24), np.nan)}),
        ("noise_var must have shape", {"noise_var": np.ones(4)}),
        ("prior_var holds a negative", {"prior_var": -1}),
        ("prior_var must have shape", {"prior_var": np.eye(4)}),
        ("not both", {"prior_var": 1, "prior": G}),
        ("prior must be a jaxkf.Gaussian", {"prior": np.eye(4)}),
        ("prior.mean must have shape", {"prior": Gaussian([0, 0], 1)}),
    ],
)
def test_regression_arguments(entry, message, given):
    with pytest.raises(ValueError, match=message):
        entry(**{"A": A, "z": Z, **given})


@pytest.mark.parametrize(
    ("message", "call"),
    [
        ("path needs", lambda: regress([(A, Z)], path=True)),
        ("A must have shape", lambda: regress(A, Z).update(A[:, :3], Z)),
        ("A must have shape", lambda: regress(A, Z).predict(A[:, :3])),
        ("noise_var holds a negative", lambda: regress(A, Z).predict(A, -1.0)),
        ("different prior", lambda: regress(A, Z).merge(regress(A, Z, prior_var=1.0))),
        ("alpha is a precision", lambda: jaxkf.from_precisions(alpha=-1, beta=1)),
        ("flat must have shape", lambda: fit_regression(A, Z, flat=[True])),
        ("flat needs", lambda: fit_regression(A, Z, flat=[True] * 4, prior_var=1.0)),
        ("optimizer must be", lambda: fit_regression(A, Z, optimizer="adam")),
        ("max_steps must be", lambda: fit_regression(A, Z, max_steps=0)),
        ("x must have shape", lambda: fit_polynomial(Z[1:], Z)),
        ("x holds a NaN", lambda: fit_polynomial(spoil(Z, np.inf), Z)),
        ("z has no rows", lambda: fit_polynomial([], [])),
        ("max_order must be", lambda: fit_polynomial(Z, Z, 2.5)),
        ("prior_var must have shape", lambda: fit_polynomial(Z, Z, prior_var=[1, 2])),
        ("order must be", lambda: basis.polynomial(Z, -1)),
        ("domain must be", lambda: basis.legendre(Z, 2, (1, 1))),
        ("period must be", lambda: basis.fourier(Z, 2, 0)),
        ("width must have shape", lambda: basis.radial(Z, [0, 1], [1, 2, 3])),
        ("x must have shape", lambda: basis.radial(A, A[:, :2], 1)),
        ("features must return", lambda: basis.custom(Z, lambda x: np.eye(2))),
        ("a must have shape", lambda: recursive.kalman_step(G, (A[0, :3], 1.0))),
        ("row must be a pair", lambda: recursive.kalman_step(G, A[0])),
        ("not symmetric", lambda: recursive.kalman_step(G, (A[:2], Z[:2]), [[1, 0], [0.5, 1]])),
        ("semi-definite", lambda: recursive.kalman_step(G, (A[:2], Z[:2]), [[1, 2], [2, 1]])),
        ("state must come from", lambda: recursive.rls_step(G, (A[0], 1.0))),
        ("forgetting must", lambda: recursive.rls_step(recursive.rls_init(G), (A[0], 1), 1, 1.5)),
        ("positive definite", lambda: recursive.rls_step(recursive.rls_init(G), (A[0], 1), 0)),
        ("samples must", lambda: recursive.estimate_gradient(sum, Z, jax.random.key(0), samples=2)),
    ],
)
def test_other_arguments(message, call):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_bad_series_spoils_only_itself():
    good = {"A": A, "z": Z, "noise_var": np.ones(24), "prior_var": 2.0}
    cases = [
        ({}, Status.OK),
        ({"z": spoil(Z, np.inf)}, Status.INVALID_DATA),
        ({"A": spoil(A, np.nan)}, Status.INVALID_DATA),
        ({"noise_var": spoil(np.ones(24), -1)}, Status.INVALID_MODEL),
        ({"noise_var": spoil(np.ones(24), np.nan)}, Status.INVALID_MODEL),
        ({"prior_var": -2.0}, Status.INVALID_MODEL),
        ({"prior_var": np.nan}, Status.INVALID_MODEL),
        ({"A": A * 1e200}, Status.NOT_FINITE),
    ]
    given = {name: np.stack([{**good, **case}[name] for case, _ in cases]) for name in good}
    posts = jax.jit(jax.vmap(regress))(**given)
    assert posts.status.name == [status.name for _, status in cases]
    assert_allclose(posts.mean[0], dense.posterior(A, Z, 1.0, np.zeros(4), 2 * np.eye(4))[0])
    assert np.isnan(posts.mean[1:]).all() and np.isnan(posts.log_likelihood[1:]).all()
    with pytest.raises(ValueError, match="map over it with jax.vmap"):
        posts.predict(A)


@pytest.mark.slow
def test_a_row_with_infinite_noise_is_left_out():
    var = np.r_[np.inf, np.linspace(1, 2, 23)]
    mean, _, *_ = dense.posterior(A[1:], Z[1:], var[1:], np.zeros(4), 2 * np.eye(4))
    rest = regress(A[1:], Z[1:], noise_var=var[1:], prior_var=2.0)
    for run in regress, jax.jit(regress):
        found = run(A, Z, noise_var=var, prior_var=2.0)
        assert found.status.ok
        assert_allclose([*found.mean, found.log_likelihood], [*mean, rest.log_likelihood])
    assert_allclose(rest.update(A[:1], Z[:1], noise_var=[np.inf]).mean, mean)
    whole, part = (jaxkf.fit_polynomial(A[i:, 1], Z[i:], 2, noise_var=var[i:]) for i in (0, 1))
    assert_allclose(whole.log_likelihood, part.log_likelihood)


def test_a_prior_that_could_not_learn_its_noise_is_named():
    first = regress(A[:2], Z[:2])
    with pytest.raises(ValueError, match=r"prior could not learn its noise.*prior\.update"):
        regress(A[2:], Z[2:], prior=first)
    assert_allclose(first.update(A[2:], Z[2:]).cov, regress(A, Z).cov)


def test_a_whole_number_beyond_any_float_is_named():
    with jax.enable_x64(False), pytest.raises(ValueError, match="z is too large"):
        regress([[1.0], [2.0]], [1, 10**400])
