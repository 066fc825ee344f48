"""What the fourth stored format added. Version 0.3.0 ran this to write its file."""

import pickle
from pathlib import Path

import jax
import numpy as np

import jaxkf
from jaxkf import components as c

from . import sample_2, sample_3
from .sample import Y

OUTPUTS = 40
# Forty outputs of one wave, with noise that needs no random numbers.
SIGNAL = np.outer(np.sin(np.arange(120) / 4), np.cos(np.arange(OUTPUTS)))
TRIALS = (SIGNAL.ravel() + np.sin(np.arange(SIGNAL.size) ** 2)).reshape(4, 30, OUTPUTS)


def saturate(x):
    return 3 * jax.numpy.tanh(x)


def models():
    prior, variances = jaxkf.Gaussian(0.0, 4.0), np.where(Y[:, None] > 4, np.inf, 1.0)
    family = jaxkf.families.poisson()
    return {
        "diagonal": jaxkf.LinearModel(1.0, 0.5, 1.0, jaxkf.diagonal(variances), prior),
        "counts": jaxkf.NonlinearModel(saturate, 0.1, saturate, 0.0, prior, family=family),
    }


def large_fit():
    parts = {
        "transition": 0.5 * np.eye(1),
        "observation": np.ones((OUTPUTS, 1)),
        "observation_cov": np.ones(OUTPUTS),
        "observation_offset": np.zeros(OUTPUTS),
        "prior": jaxkf.Gaussian(np.zeros(1), 1.0),
    }
    return jaxkf.fit_shared(jaxkf.LinearModel(transition_cov=1.0, **parts), TRIALS, params=parts)


def results():
    made, fit = models(), jaxkf.fit(c.level(), Y)
    forecasts = {
        "of a fit": fit.forecast(Y, 3),
        "of counts": jaxkf.fit(sample_3.specs()["poisson"], Y).forecast(Y, 3),
        **{name: jaxkf.auto_forecast(y, 4, period=4) for name, y in sample_3.SERIES.items()},
    }
    return {
        "models": made,
        "diagonal": jaxkf.diagonal([[1.0, 2.0]]),
        "log_likelihoods": {k: float(jaxkf.log_likelihood(x, Y)) for k, x in made.items()},
        "smoothed": jaxkf.smooth(made["diagonal"], Y, cross_cov=True),
        "forecasts": forecasts,
        "means": {name: np.array(x.mean) for name, x in forecasts.items()},
        "intervals": {name: np.array(x.interval(0.9)) for name, x in forecasts.items()},
        "large fit": large_fit(),
        "statuses": [jaxkf.Status.DEPENDENT_OUTPUTS, jaxkf.Status.UNKNOWN_EFFECT],
    }


def write(path):
    """Call this from outside the module, so that its functions are pickled under its own name."""
    jax.config.update("jax_enable_x64", True)
    contents = sample_2.contents() | {"third": sample_3.results(), "fourth": results()}
    Path(path).write_bytes(pickle.dumps(contents))
