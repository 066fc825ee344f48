"""Stochastic volatility: returns whose log variance is an autoregression, as a custom family."""

import argparse
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from jax.scipy.stats import norm

import jaxkf
from jaxkf import components, families


def log_prob(y: jax.Array, log_variance: jax.Array) -> jax.Array:
    return norm.logpdf(y, scale=jnp.exp(log_variance / 2))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path(), help="folder for the picture")
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    jax.config.update("jax_enable_x64", True)

    rng = np.random.default_rng(0)
    truth = -9 + np.convolve(rng.normal(0, 0.2, 1299), 0.97 ** np.arange(300), "valid")
    returns = np.exp(truth / 2) * rng.normal(size=1000)

    # A level that does not move is the unknown mean of the log variance.
    spec = components.level().fix(level_var=0.0) + components.autoregression()
    fit = jaxkf.fit(spec.observed(families.custom(log_prob)), returns)
    log_variance = jaxkf.smooth(fit.model, returns).mean.sum(axis=1)
    print(fit)

    figure, ax = plt.subplots(figsize=(10, 4), layout="constrained")
    ax.plot(returns, color="0.7", linewidth=0.6, label="returns")
    ax.plot(2 * np.exp(truth / 2), "k", linewidth=1, label="two true standard deviations")
    ax.plot(2 * np.exp(log_variance / 2), "C3", label="as smoothed")
    ax.set(xlabel="day")
    ax.legend()
    figure.savefig(options.out / "volatility.png", dpi=120)


if __name__ == "__main__":
    main()
