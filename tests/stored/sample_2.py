"""What the second stored format added. Commit aac1fc8 ran this to write its file."""

import pickle
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxkf
from jaxkf import components as c

from . import sample
from .sample import A, Y

TIMES = np.array([0.0, 0.5, 0.7, 2.0, 3.5, 3.6, 5.0, 8.0])
WEIGHTS = np.array([[0.9, 0.1], [-0.2, 0.8]])


@jax.custom_jvp
def soft(x):
    return jnp.tanh(x)


soft.defjvps(lambda tangent, value, x: (1 - value**2) * tangent)


def move(x):
    return WEIGHTS @ x + 0.25 * jnp.sin(x)


def move_with_rules(x):
    return 0.5 * jax.nn.relu(WEIGHTS @ x) + soft(x)


def measure(x):
    return x[0] + 0.1 * x[1] ** 2


def nonlinear(transition):
    return jaxkf.NonlinearModel(transition, 0.1, measure, 0.5, jaxkf.Gaussian([1.0, 0.0], 1.0))


def trained(model):
    """The model with other weights than its function closes over, as after learning them."""
    halved = jax.tree.map(lambda x: x / 2 if x.ndim else x, model.transition)
    return model.replace(transition=halved)


def specs():
    return {
        "arima": c.arima((1, 1, 1), (0, 0, 1, 2), constant=True, noise=True),
        "matern": c.matern(TIMES) + c.regression(A[:, 1:]),
        "dates": c.matern(np.arange("2024-01-01", "2024-01-09", dtype="datetime64[D]"), 0.5),
        "student": c.level().fix(observation_dof=4.0),
    }


def models():
    values = {"ar": 0.5, "ma": 0.3}
    made = {
        name: spec.model({x: values.get(x.split("_")[-1], 0.7) for x in spec.names})
        for name, spec in specs().items()
    }
    return made | {
        "stationary": jaxkf.LinearModel(0.5, 1, 1, 1, jaxkf.stationary_prior(0.5, 1)),
        "nonlinear": nonlinear(move),
        "trained": trained(nonlinear(move)),
        "trained with rules": trained(nonlinear(move_with_rules)),
    }


def contents():
    made = models()
    future = {"times": [9.0, 11.0], "features": [8.0, 9.0]}
    return (sample.inputs() | sample.results()) | {
        "specs": specs(),
        "models": made,
        "log_likelihoods": {k: float(jaxkf.log_likelihood(x, Y)) for k, x in made.items()},
        "future": future,
        "matern forecast": jaxkf.forecast(made["matern"], Y, 2, **future),
        "matern fit": jaxkf.fit(specs()["matern"], Y),
        "student smoothed": jaxkf.smooth(made["student"], Y),
        "auto": (auto := jaxkf.auto_forecast(Y, 3, period=2)),
        "auto interval": np.array(auto.interval(0.9)),
        "disturbances": jaxkf.diagnostics.disturbances(made["stationary"], Y),
    }


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    Path(sys.argv[1]).write_bytes(pickle.dumps(contents()))
