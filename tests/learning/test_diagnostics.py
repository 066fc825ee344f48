"""Diagnostics against statsmodels, and their false alarms under a true model."""

import jax
import numpy as np
import pytest
from scipy import stats
from statsmodels.stats.diagnostic import acorr_ljungbox

import jaxkf
from jaxkf import diagnostics

NOISE = np.random.default_rng(0).standard_t(8, size=(120, 2))


def test_ljung_box_and_normality_match_their_references(dtype):
    padded = np.pad(NOISE, ((3, 5), (0, 0)), constant_values=np.nan).astype(dtype)
    box, normal = jax.jit(
        lambda x: (diagnostics.ljung_box(x, lags=8, fitted=2), diagnostics.normality(x))
    )(padded)
    assert box.p_value.dtype == normal.p_value.dtype == dtype
    tolerance = 1e-4 if dtype is np.float32 else 1e-9
    for j in range(2):
        expected = acorr_ljungbox(NOISE[:, j], [8], model_df=2).to_numpy()[0]
        np.testing.assert_allclose([box.statistic[j], box.p_value[j]], expected, tolerance)
        found = [normal.statistic[j], normal.p_value[j]]
        np.testing.assert_allclose(found, stats.jarque_bera(NOISE[:, j]), tolerance)


def test_nees_is_the_mean_squared_mahalanobis_distance():
    rng = np.random.default_rng(1)
    roots = rng.normal(size=(20, 3, 3)) * np.array([1e-6, 1, 1e6])[:, None]
    white = rng.normal(size=(20, 3))
    errors, cov = np.einsum("tij,tj->ti", roots, white), roots @ roots.mT
    errors[0, 1], cov[1, 0, 0] = np.nan, np.inf
    found, total = diagnostics.nees(errors, cov), np.sum(white[2:] ** 2)
    np.testing.assert_allclose(found.statistic, total / 54, 1e-8)
    tail = min(stats.chi2.cdf(total, 54), stats.chi2.sf(total, 54))
    np.testing.assert_allclose(found.p_value, 2 * tail, 1e-6)
    singular = diagnostics.nees([[2.0, 2.0]], [np.ones((2, 2))])
    np.testing.assert_allclose(singular.statistic, 4.0)


@pytest.mark.slow
def test_a_true_model_raises_few_alarms_and_a_wrong_one_many():
    rng = np.random.default_rng(2)
    Y = rng.normal(size=(400, 200)).cumsum(axis=1) + rng.normal(size=(400, 200))
    Y[rng.random(Y.shape) < 0.2] = np.nan

    def alarms(y, level_var):
        filtered = jaxkf.filter(jaxkf.LinearModel(1.0, level_var, 1.0, 1.0), y)
        tests = diagnostics.ljung_box, diagnostics.normality, diagnostics.nis
        return [test(filtered).p_value < 0.05 for test in tests]

    run = jax.jit(jax.vmap(alarms, (0, None)))
    assert all(0.02 < np.mean(np.asarray(x)) < 0.09 for x in run(Y, 1.0))
    box, _, size = run(Y, 0.01)
    assert np.mean(np.asarray(box)) > 0.95 and np.mean(np.asarray(size)) > 0.95


@pytest.mark.parametrize("test", [diagnostics.ljung_box, diagnostics.normality, diagnostics.nis])
def test_no_observations_give_no_verdict(test):
    assert np.isnan(test(np.full(20, np.nan)).p_value)


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match="innovations must have shape"):
        diagnostics.nis(np.zeros((2, 3, 4)))
    with pytest.raises(ValueError, match="lags must exceed fitted"):
        diagnostics.ljung_box(NOISE, lags=2, fitted=2)
    with pytest.raises(ValueError, match="cov must have shape"):
        diagnostics.nees(NOISE, np.eye(2))
