"""Fits of simulated models from zeros and ones, in any units: is the status to be believed?"""

import itertools
from collections import Counter
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxkf

from .timing import table

DRAWS, STEPS = 10, 150
DT = np.random.default_rng(0).exponential(0.5, STEPS - 1)


def factor(p: Any) -> jaxkf.LinearModel:
    prior = jaxkf.Gaussian(0.0, 1 / (1 - p["phi"] ** 2))
    return jaxkf.LinearModel(p["phi"], 1.0, p["loadings"][:, None], p["noise"], prior)


def autoregression(p: Any) -> jaxkf.LinearModel:
    prior = jaxkf.Gaussian([0.0, 0.0], p["Q"])
    return jaxkf.LinearModel(p["F"], p["Q"], 1.0, 0.0, prior, transition_offset=p["offset"])


def continuous(p: Any) -> jaxkf.LinearModel:
    F = jnp.exp(-DT * p["rate"])[:, None, None]
    prior = jaxkf.Gaussian(0.0, p["var"])
    Q = -p["var"] * jnp.expm1(-2 * DT * p["rate"])[:, None, None]
    return jaxkf.LinearModel(F, Q, 1.0, p["noise"], prior, observation_offset=p["mean"])


def _plain(x: Any) -> Any:
    return x


# For each parameter: its true value and its constraint.
MODELS: dict[Callable[..., Any], dict[str, Any]] = {
    factor: {
        "phi": (0.8, jaxkf.stationary),
        "loadings": ([1, -0.7, 0.5, 0.9], _plain),
        "noise": ([0.5, 0.3, 1, 0.4], jaxkf.positive),
    },
    autoregression: {
        "F": ([[0.6, 0.3], [-0.2, 0.5]], _plain),
        "Q": ([[1, 0.4], [0.4, 0.8]], jaxkf.covariance),
        "offset": ([1, -2], _plain),
    },
    continuous: {
        "rate": (0.3, jaxkf.positive),
        "var": (2, jaxkf.positive),
        "noise": (0.3, jaxkf.positive),
        "mean": (5, _plain),
    },
}


def _naive(value: Any, constraint: Any, free: float) -> Any:
    if constraint is jaxkf.covariance:
        return constraint(np.eye(len(value)))
    start = {_plain: free, jaxkf.stationary: 0.0}.get(constraint, 1.0)
    return constraint(np.full(np.shape(value), start))


def outcomes(build: Callable[..., Any]) -> Counter[str]:
    """The reference is the fit from the true values, in the natural units."""
    parts, counts = MODELS[build], Counter[str]()
    truth = {name: np.array(value, float) for name, (value, *_) in parts.items()}
    for draw in range(DRAWS):
        y = np.asarray(jaxkf.simulate(build(truth), jax.random.key(draw), STEPS)[1])
        best = jaxkf.fit(build, y, params={k: parts[k][1](x) for k, x in truth.items()})
        for free, unit in itertools.product((0.0, 1.0), (1.0, 1e6, 1e-6)):
            params = {k: _naive(x, parts[k][1], free) for k, x in truth.items()}
            fit = jaxkf.fit(build, y * unit, params=params)
            reached = fit.log_likelihood + y.size * np.log(unit) > best.log_likelihood - 0.01
            counts[("reached" if reached else "short") + (", OK" if fit.ok else ", not OK")] += 1
    return counts


def main() -> None:
    kinds = ["reached, OK", "reached, not OK", "short, not OK", "short, OK"]
    rows = [[build.__name__, *map(outcomes(build).__getitem__, kinds)] for build in MODELS]
    table("Fits from zeros or ones, with y times 1, 1e6 or 1e-6", ["model", *kinds], rows)
