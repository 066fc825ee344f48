"""One call of each kind. As a script, it first deletes the names of JAX that it is given."""

import importlib
import json
import sys

import jax
import jax.numpy as jnp
import numpy as np


def results():
    import jaxkf
    from jaxkf import components as c

    rng = np.random.default_rng(0)
    Y = rng.normal(size=(3, 24)).cumsum(axis=1) + rng.normal(size=(3, 24))
    Y[:, 5] = np.nan
    y, design = Y[0], np.vander(np.linspace(0, 1, 24), 3)

    def trend(q):
        return jaxkf.LinearModel([[1, 1], [0, 1]], [q, 0.1], [1, 0], 1.0)

    def swing(q):
        return jaxkf.NonlinearModel(jnp.sin, q, lambda x: x[0] * x[1], 1, jaxkf.Gaussian([1, 2], 1))

    def slopes(model):
        gradient = jax.grad(lambda q, y: jaxkf.log_likelihood(model(q), y))
        return jax.jit(jax.vmap(gradient, (None, 0)))(0.5, Y)

    found = {
        "filter": jaxkf.filter(trend(0.5), y).mean[2:],
        "smooth": jaxkf.smooth(trend(0.5), y).cov,
        "forecast": jaxkf.forecast(trend(0.5), y, 3).mean,
        "gradient": slopes(trend),
        "nonlinear gradient": slopes(swing),
        "fits": jaxkf.batch(lambda y: jaxkf.fit(c.level(), y).log_likelihood)(Y),
        "regression": jaxkf.fit_regression(design, y).posterior.mean,
    }
    return {name: np.asarray(x).tolist() for name, x in found.items()}


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for module, name in json.loads(sys.argv[1]):
        delattr(importlib.import_module(module), name)
    print(json.dumps(results()))
