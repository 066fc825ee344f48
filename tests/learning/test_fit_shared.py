"""One set of parameters for a panel."""

import jax
import numpy as np
import pytest
from scipy.optimize import minimize

import jaxkf
from jaxkf import components as c

rng = np.random.default_rng(0)
STEPS = rng.normal(0, 2, (301, 20))
PANEL = rng.normal(0, 100, (301, 1)) + STEPS.cumsum(axis=1) + rng.normal(size=(301, 20))
PANEL[:70] = np.nan


def dense_maximum():
    """From the changes of the series, which are a moving average."""
    changes = np.diff(PANEL[70:], axis=1)

    def loss(logs):
        r, q = np.exp(logs)
        cov = (q + 2 * r) * np.eye(19) - r * (np.eye(19, k=1) + np.eye(19, k=-1))
        squares = np.sum(changes.T * np.linalg.solve(cov, changes.T))
        return (squares + 231 * (np.linalg.slogdet(cov)[1] + 20 * np.log(2 * np.pi))) / 2

    found = minimize(loss, [0.0, 0.0], method="Nelder-Mead", options={"xatol": 1e-7})
    return [*np.exp(found.x), -found.fun]


@pytest.mark.parametrize(
    ("batch_size", "precision"), [(None, np.float64), (None, np.float32), (32, np.float64)]
)
@pytest.mark.slow
@pytest.mark.thorough_for("None-float64")
def test_the_maximum_of_the_summed_likelihood(batch_size, precision):
    panel = PANEL.astype(precision)
    fit = jaxkf.fit_shared(c.level(), panel, batch_size=batch_size, key=jax.random.key(0))
    assert fit.ok and fit.log_likelihood.dtype == precision
    found = [fit.params["observation_var"], fit.params["level_var"], fit.log_likelihood]
    np.testing.assert_allclose(found, dense_maximum(), 1e-2 if precision is np.float32 else 1e-5)
    np.testing.assert_allclose(fit.bic - fit.aic, (np.log(231 * 20) - 2) * (2 + 231), 1e-5)


@pytest.mark.slow
def test_hopeless_panels_get_their_status():
    assert jaxkf.fit_shared(c.level(), PANEL * np.nan).status.name == "NO_DATA"
    assert jaxkf.fit_shared(c.level(), PANEL * 0 + PANEL[:, :1]).status.name == "CONSTANT"


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match=r"Y must have shape \(N, T\)"):
        jaxkf.fit_shared(c.level(), PANEL[100])
    with pytest.raises(ValueError, match="batch_size needs a key"):
        jaxkf.fit_shared(c.level(), PANEL, batch_size=8)
    with pytest.raises(ValueError, match="devices must be"):
        jaxkf.fit_shared(c.level(), PANEL, devices=[])
