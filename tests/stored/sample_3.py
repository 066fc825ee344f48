"""What the third stored format added. Commit 8dcddcc ran this to write its file."""

import pickle
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxkf
from jaxkf import components as c
from jaxkf import families

from . import sample_2
from .sample import Y

STEPS = np.arange(48)
PAIR = np.stack([np.sin(STEPS / 3) + np.cos(STEPS**2), np.sin(STEPS / 3) - np.sin(STEPS**2)], 1)
SERIES = {
    "logs": np.exp(0.1 * STEPS + 0.5 * np.sin(STEPS * np.pi / 2) + 0.3 * np.cos(STEPS**2)),
    "values": 5 * np.sin(STEPS * np.pi / 2) + np.cos(STEPS**2) + 40 * (STEPS == 20),
    "counts": np.floor(2.5 * np.cos(STEPS**2) ** 4),
}
DAYS = np.arange("2024-12-20", "2025-01-05", dtype="datetime64[D]")


def log_prob(y, signal):
    return -(signal + y**2 * jnp.exp(-signal)) / 2


def draw(key, signal):
    return jnp.exp(signal / 2) * jax.random.normal(key, signal.shape, signal.dtype)


def alternation(params):
    return jaxkf.LinearModel(-0.5, params["var"], 1.0, 0.0, jaxkf.Gaussian(0.0, 1.0))


def specs():
    return {
        "poisson": c.level().observed(families.poisson(exposure=2.0)),
        "negative binomial": c.level().observed(families.negative_binomial()),
        "binomial": c.level().observed(families.binomial(trials=12)),
        "gamma": c.level().observed(families.gamma()),
        "factors": c.factors(2),
        "vector autoregression": c.vector_autoregression(2),
        "across": c.level().across(2),
    }


def models():
    def level(q, r=1.0, **options):
        return jaxkf.LinearModel(1.0, q, 1.0, r, jaxkf.Gaussian(0.0, 4.0), **options)

    switches = [[0.9, 0.1], [0.2, 0.8]]
    return {
        "poisson": level(0.1, 0.0, family=families.poisson(exposure=2.0)),
        "negative binomial": level(0.1, 0.0, family=families.negative_binomial(0.3)),
        "binomial": level(0.1, 0.0, family=families.binomial(trials=12)),
        "gamma": level(0.1, 0.0, family=families.gamma(5.0)),
        "custom": level(0.1, 0.0, family=families.custom(log_prob, draw)),
        "student": level(0.1, observation_dof=4.0),
        "regimes": jaxkf.SwitchingModel([level(0.1), level(4.0)], switches),
    }


def results():
    made, given, key = models(), specs(), jax.random.key(0)
    forecasts = {name: jaxkf.forecast(model, Y, 3) for name, model in made.items()}
    autos = {name: jaxkf.auto_forecast(y, 4, period=4) for name, y in SERIES.items()}
    stacked = np.stack(list(SERIES.values()))
    autos["batch"] = jaxkf.batch(lambda y: jaxkf.auto_forecast(y, 4, period=4))(stacked)
    fits = {name: jaxkf.fit(given[name], Y) for name in ("poisson", "negative binomial")}
    fits |= {name: jaxkf.fit(given[name], PAIR) for name in list(given)[-3:]}
    own = c.custom("alternation", alternation, {"var": jaxkf.positive()})
    fits["custom component"] = jaxkf.fit(c.level() + own, Y)
    return {
        "specs": given,
        "models": made,
        "constraint": jaxkf.probabilities([[0.9, 0.1], [0.2, 0.8]]),
        "log_likelihoods": {k: float(jaxkf.log_likelihood(x, Y)) for k, x in made.items()},
        "filtered": {name: jaxkf.filter(made[name], Y) for name in ("poisson", "regimes")},
        "smoothed": {name: jaxkf.smooth(made[name], Y) for name in ("poisson", "regimes")},
        "simulated": {name: jaxkf.simulate(made[name], key, 5) for name in ("poisson", "regimes")},
        "forecasts": forecasts,
        "intervals": {name: np.array(x.interval(0.9)) for name, x in forecasts.items()},
        "fits": fits,
        "autos": autos,
        "auto points": {name: np.array(x.mean) for name, x in autos.items()},
        "auto intervals": {name: np.array(x.interval(0.9)) for name, x in autos.items()},
        "features": jaxkf.holiday_features(DAYS, {"sale": ["2024-12-27"]}),
    }


def write(path):
    """Call this from outside the module, so that its functions are pickled under its own name."""
    jax.config.update("jax_enable_x64", True)
    Path(path).write_bytes(pickle.dumps(sample_2.contents() | {"third": results()}))
