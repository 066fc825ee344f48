"""One of every kind of thing that can be pickled. Release 0.1.0 ran this to write its file."""

import pickle
import sys
from pathlib import Path

import jax
import numpy as np

import jaxkf
from jaxkf import components as c

Y = np.array([1.0, 3.0, 2.0, 5.0, 4.0, 7.0, 6.0, 9.0])
A = np.stack([np.ones(8), np.arange(8.0)], axis=1)


def inputs():
    """What is made without computing anything."""
    prior = jaxkf.Gaussian([0.0, 1.0], [np.inf, 4.0])
    waves = c.fourier(5.5, 1) + c.cycle() + c.autoregression(2) + c.regression(A[:, 1:])
    return {
        "prior": prior,
        "model": jaxkf.LinearModel([[1, 1], [0, 1]], [0.5, 0.0], [1, 0], 2.0, prior),
        "components": (c.trend(damped=True) + c.seasonal(3) + waves).fix(slope_var=0.0),
        "level": c.level(),
        "rule": jaxkf.rules.gauss_hermite(4),
        "constraints": [
            jaxkf.positive(2.0),
            jaxkf.bounded(0.5, 0.0, 1.0),
            jaxkf.stationary(0.5),
            jaxkf.stationary(np.eye(2) / 2),
            jaxkf.covariance(np.eye(2)),
        ],
    }


def results():
    given = inputs()
    filtered, posterior = (
        jaxkf.filter(given["model"], Y),
        jaxkf.regress(A, Y, noise_var=1.0, path=True),
    )
    return {
        "filtered": filtered,
        "forecast": jaxkf.forecast(given["model"], Y, 2),
        "fit": jaxkf.fit(given["level"], Y),
        "posterior": posterior,
        "prediction": posterior.predict(A),
        "regression": jaxkf.fit_regression(A, Y),
        "polynomial": jaxkf.fit_polynomial(A[:, 1], Y, 2),
        "rls": jaxkf.recursive.rls_init(jaxkf.Gaussian([0.0, 0.0], 1.0)),
        "transformed": jaxkf.unscented_transform(jaxkf.Gaussian(1.0, 2.0), lambda x: x**2),
        "diagnostic": jaxkf.diagnostics.nis(filtered.standardized_innovations),
    }


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    Path(sys.argv[1]).write_bytes(pickle.dumps(inputs() | results()))
