"""With no prior and no noise_var, `regress` is least squares, standard errors included."""

import pickle

import jax
import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import jaxkf

rng = np.random.default_rng(0)
A = np.c_[np.ones(30), rng.normal(size=(30, 2))]
NOISE = rng.normal(size=30)


@pytest.mark.parametrize("sd", [50.0, 1e-3])
def test_the_errors_come_from_the_residuals(sd, dtype):
    z = A @ [3.0, -1.0, 0.5] + sd * NOISE
    z[4] = np.nan
    peer = sm.OLS(z, A, missing="drop").fit()
    post = jaxkf.regress(A.astype(dtype), z.astype(dtype))
    assert post.ok
    assert_allclose(post.std, peer.bse, 1e-3)
    assert_allclose(post.noise_var, peer.scale, 1e-3)
    assert_allclose(post.predict(A[:2]).std, peer.get_prediction(A[:2]).se_obs, 1e-3)


def test_more_rows_give_what_all_at_once_would():
    z = 50 * NOISE * np.where(np.arange(30) < 10, 0.1, 1.0)
    whole, first, second = (jaxkf.regress(A[x], z[x]) for x in (np.s_[:], np.s_[:10], np.s_[10:]))
    stored, square = pickle.loads(pickle.dumps(first)), jaxkf.regress(A[:3], z[:3])
    for same in (
        stored.update(A[10:], z[10:]),
        first.merge(second),
        square.update(A[3:], z[3:]),
        jaxkf.regress(iter([(A[:10], z[:10]), (A[10:], z[10:])]), prior_var=np.inf),
    ):
        assert_allclose(same.cov, whole.cov, 1e-9)
        assert_allclose(same.log_likelihood, whole.log_likelihood, 1e-9)
    assert jaxkf.regress(A[:10], z[:10], prior=second).noise_var == second.noise_var


@pytest.mark.parametrize("offset", [1e7, -1.7e9])
def test_an_iterator_keeps_its_digits_without_x64(offset):
    def chunks():
        for rows in np.s_[:10], np.s_[10:]:
            assert not jax.enable_x64.value
            yield A[rows], offset + NOISE[rows]

    with jax.enable_x64(False):
        found = jaxkf.regress(chunks())
    assert found.ok
    assert_allclose(found.mean, np.linalg.lstsq(A, offset + NOISE)[0], rtol=0, atol=1e-4)


def test_rows_that_leave_no_residuals_give_no_error_bars():
    square = jaxkf.regress(A[:3], NOISE[:3])
    assert square.status == jaxkf.Status.TOO_SHORT and np.isnan(square.std).all()
    assert_allclose(square.mean, np.linalg.solve(A[:3], NOISE[:3]))
    exact = jaxkf.regress(A, A @ [1.0, 2.0, 3.0])
    assert exact.ok and exact.std.max() < 1e-13
    repeated = jaxkf.regress(A[:, [0, 1, 1]], NOISE)
    assert repeated.status == jaxkf.Status.UNIDENTIFIED
    assert_allclose(repeated.std, [sm.OLS(NOISE, A[:, :2]).fit().bse[0], np.inf, np.inf])


def test_the_errors_can_be_differentiated():
    def error(z):
        return jaxkf.regress(A, z).std[1]

    change = np.cos(np.arange(30))
    difference = (error(NOISE + 1e-6 * change) - error(NOISE - 1e-6 * change)) / 2e-6
    assert_allclose(jax.jit(jax.grad(error))(NOISE) @ change, difference, 1e-5)
